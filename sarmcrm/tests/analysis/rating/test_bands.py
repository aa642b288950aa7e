"""Default bands against the model's own premiums, between the fitted values too."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.rating import building
from sarmcrm._analysis.rating.axes import bands_between
from sarmcrm._analysis.rating.bands import checked_edges
from sarmcrm.tests.helpers import ignoring


def fit(terms, size=3000):
    """`kw` has twenty values ten apart, `x` any from 0.01 to 100, and `age` whole ones."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"kw": 10 * rng.integers(1, 21, size), "age": rng.integers(18, 80, size)})
    table["x"], table["sex"] = 10 ** rng.uniform(-2, 2, size), rng.choice(["f", "m"], size)
    log_mean = 0.006 * table.kw * (1 + (table.sex == "m")) + 0.2 * np.log(table.x) - table.age / 40
    table["n"] = rng.poisson(np.exp(log_mean))
    table["total"] = rng.gamma(2 * table.n, 100)
    with ignoring():
        model = sarmcrm.TotalsCRM.from_formula(f"n ~ {terms}", table, sev_formula="total ~ 1")
        return model.fit(fixed={"theta01": 0}), table


@pytest.mark.parametrize(
    "term",
    [
        "I(kw >= 113)",
        "I(kw > 110)",
        "I(kw / 10 < 11.5)",
        "pd.cut(kw, [0, 75, 100, np.inf])",
        "pd.cut(kw, [0, 75, 100, np.inf], right=False)",
        "I(kw == 100)",
        "I(np.log(kw) > 4.5)",
        "I((kw > 95) & (age < 40))",
        "C(kw // 45)",
        "np.where(kw > 115, 1.0, 0.0) + I(kw <= 20)",
    ],
)
def test_a_step_stands_where_the_formula_put_it(term):
    results, _ = fit(term)
    quotes = pd.DataFrame({"kw": np.arange(100, 2001) / 10, "age": 30})
    table = results.rating_table()
    assert_allclose(table.predict(quotes), results.predict(quotes), rtol=1e-9)
    back = sarmcrm.RatingTable.from_frame(table.to_frame(flat=True))
    assert back.predict(quotes).equals(table.predict(quotes))


def test_a_level_that_the_fit_never_saw_has_no_price_in_the_table_either():
    table = fit("pd.cut(kw, [0, 101, 105, 300])")[0].rating_table()
    for own in (table, sarmcrm.RatingTable.from_frame(table.to_frame(flat=True))):
        assert own.predict({"kw": [101, 106]}).notna().all()
        with pytest.raises(sarmcrm.DataError, match="has no factor"):
            own.predict({"kw": 103})


def test_each_variable_is_within_three_percent_between_its_fitted_values_too():
    results, policies = fit("kw * sex + np.log(x) + I(x > 2.5) + smooth(age)")
    table = results.rating_table()
    base = policies.iloc[[0]]
    grids = {
        "kw": np.arange(10, 201),
        "x": np.geomspace(*policies.x.agg(["min", "max"]), 999)[1:-1],
    }
    for name, values in (grids | {"age": np.arange(18, 80)}).items():
        for sex in "fm":
            quotes = base.iloc[[0] * len(values)].assign(sex=sex, **{name: values})
            ratios = table.predict(quotes) / results.predict(quotes)
            assert ratios.max() / ratios.min() < 1.03**2, name
    assert table.largest_error < 0.08


def test_too_few_bands_say_so(monkeypatch):
    monkeypatch.setattr(building, "MOST_BANDS", 22)
    with pytest.warns(sarmcrm.AccuracyWarning, match="within a band of 'kw'"):
        table = fit("kw * sex")[0].rating_table()
    assert "number of bands" in repr(table)


def test_a_lookup_has_no_values_in_between():
    rates = {kw: kw // 70 for kw in range(10, 201, 10)}
    results, policies = fit(f"kw.map({rates})")
    assert_allclose(results.rating_table().predict(policies), results.predict())


def test_a_joined_shrunk_factor_prices_a_new_level():
    results, _ = fit("shrink(sex + ':' + kw.astype(str))")
    quotes = pd.DataFrame({"sex": ["f", "x", "m"], "kw": [15, 20, 30]})
    assert_allclose(results.rating_table().predict(quotes), results.predict(quotes))


@settings(max_examples=50, derandomize=True)
@given(st.integers(-50, 50), st.integers(1, 9), st.sampled_from([10, 100, 1000]))
def test_edges_from_arange_are_the_decimals_that_they_stand_for(start, step, scale):
    edges = checked_edges(
        "x", np.arange(start / scale, (start + 19.5 * step) / scale, step / scale)
    )
    assert edges.tolist() == [(start + k * step) / scale for k in range(20)]
    assert {band.closed for band in bands_between(edges)} == {"left"}


def test_the_curve_of_a_mostly_zero_column_shows_the_rest():
    results, _ = fit("I(x * (x > 50))")
    policies = results._fitted.tables.policies.frame
    with ignoring():
        mostly_zero = policies.assign(x=policies.x * (policies.x > 50))[["n", "total", "x"]]
        refit = sarmcrm.TotalsCRM.from_formula("n ~ x", mostly_zero, sev_formula="total ~ 1").fit()
    levels = refit.relativities().xs("x").index
    assert levels[0] == 0 and len(levels) == 26 and levels[-1] > 95


def test_an_error_that_bands_cannot_cure_gets_a_warning():
    results, _ = fit("I(kw / age > 2.5)")
    with pytest.warns(sarmcrm.AccuracyWarning) as caught:
        table = results.rating_table()
    assert table.largest_error > 0.2
    assert any("a ratio" in str(w.message) for w in caught)
