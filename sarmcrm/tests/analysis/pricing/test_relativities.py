"""Relativities against the coefficients, and their products against the premiums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose


def test_a_factors_relativities_are_its_coefficients(spline_fit, training_book):
    table, policies = spline_fit.relativities(), training_book[0]
    rural = table.loc[("region", "rural")]
    assert (
        table.attrs["base"]["region"] == policies.groupby("region").years.sum().idxmax() == "town"
    )
    count, size = (f"{s}_C(region)[T.rural] - {s}_C(region)[T.town]" for s in ("freq", "sev"))
    test = spline_fit.t_test([f"{count} = 0", f"{size} = 0", f"{count} + {size} = 0"])
    assert_allclose(rural[["count", "severity", "premium"]], np.exp(test.effect), rtol=1e-8)
    assert_allclose(rural[["ci_lower", "ci_upper"]], np.exp(test.conf_int()[2]), rtol=1e-6)
    totals = policies[policies.region == "rural"][["years", "n"]].sum()
    assert_allclose(rural[["exposure", "claims"]], totals)


def product_of(table, policies):
    age, region = (table["premium"].xs(name) for name in ("age", "region"))
    return (
        table.attrs["base_premium"]
        * policies.years
        * policies.age.map(age)
        * policies.region.map(region)
    )


def test_among_claims_the_relativities_multiply_to_the_premiums(spline_fit, training_book):
    table = spline_fit.relativities(base={"age": 40, "region": "city"})
    assert table["premium"][("age", 40)] == pytest.approx(1)
    assert table.attrs["exact"] and "multiply exactly" in repr(table)
    assert_allclose(product_of(table, training_book[0]), spline_fit.predict(), rtol=1e-8)
    with pytest.raises(ValueError, match="'colour'"):
        spline_fit.relativities(base={"colour": "red"})


def test_where_they_do_not_multiply_the_largest_error_is_given(results, motor):
    table = results.relativities()
    error = (product_of(table, motor[0]) / results.predict() - 1).abs().max()
    assert table.attrs["largest_error"] == pytest.approx(error, rel=1e-6)
    assert not table.attrs["exact"] and f"{error:.2%}" in repr(table)
