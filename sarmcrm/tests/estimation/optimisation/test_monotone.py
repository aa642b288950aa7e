"""Monotone curves against a general optimiser, and on data that do not share their direction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import make_lsq_spline

import sarmcrm
from sarmcrm._estimation.optimisation.monotone import shortest_move
from sarmcrm.tests.data.formulas.test_smooths import curved_book, smooth_model
from sarmcrm.tests.helpers import ignoring, plain_model, reopened

RISING = "smooth(age, monotone='increasing')"
AGES = pd.DataFrame({"age": np.linspace(10, 90, 4001)})


def dip(age):
    return 0.02 * age + 0.3 * np.sin(age / 5) - 1


@pytest.fixture(scope="module")
def book():
    return curved_book(dip, size=3000)


@pytest.fixture(scope="module")
def rising(book):
    return smooth_model(book, formula=f"n ~ {RISING}", sev_formula="amount ~ 1").fit()


def test_the_shortest_move_is_a_projection():
    normals, needed = np.array([[1.0, 0], [1, 1], [2, 2], [0, -1]]), np.array([1, 3, 6, -1.0])
    assert_allclose(shortest_move(normals, needed), [2, 1])
    assert not shortest_move(normals, -np.abs(needed)).any()


def test_it_is_the_best_spline_whose_coefficients_are_in_order(book, rising):
    """The conditions of Karush, Kuhn and Tucker hold, with the constraints built by SciPy."""
    design, found = rising.model.exog, rising.params.filter(like="freq_").to_numpy()
    age, order = book[0].age.to_numpy(), np.argsort(book[0].age.to_numpy())
    knots = np.pad(np.quantile(age, np.linspace(0, 1, 20)), 3, mode="edge")
    rises = np.diff(make_lsq_spline(age[order], design[order], knots).c, axis=0)
    binds = rises @ found < 1e-6
    assert (rises @ found).min() > 0 and 0 < binds.sum() < len(binds)
    precision = rising._estimates.shrinkage[f"freq_{RISING}"].precision
    score = design.T @ (book[0].n - np.exp(design @ found)) - precision * np.r_[0, 0, found[2:]]
    _, left = optimize.nnls(rises[binds].T, -score)
    assert left < 1e-3 * np.linalg.norm(score)


def test_it_keeps_the_free_curves_smoothness_band_and_test(book, rising):
    free = smooth_model(book, sev_formula="amount ~ 1").fit()
    (ours,), (theirs,) = (r._estimates.shrinkage.values() for r in (rising, free))
    assert ours.effective_levels == pytest.approx(theirs.effective_levels, rel=0.05)
    bands = [r.get_prediction(AGES[::200], which="count") for r in (rising, free)]
    assert_allclose(*(band.se / band.predicted for band in bands), rtol=0.15)
    assert rising.wald_test_terms().table.pvalue[f"freq_{RISING}"] < 1e-10


def test_the_table_the_saved_file_and_the_folds_are_monotone(book, rising):
    assert rising.rating_table().tables["age"].premium.is_monotonic_increasing
    loaded = reopened(rising)
    assert loaded.model.fit().predict(AGES).is_monotonic_increasing
    assert_allclose(loaded.predict(AGES), rising.predict(AGES))
    folds = rising.model.cross_validate(2, rng=0, progress=False)
    assert folds.table.at["gini", "fitted"] > 0.1
    with pytest.raises(ValueError, match="cannot be fixed"):
        rising.model.fit(fixed={f"freq_{RISING}[0]": 0})


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([600, 5000]), st.sampled_from([0, 0.2, 3]))
def test_it_is_monotone_everywhere_on_any_data(seed, size, rounding):
    policies, claims = curved_book(lambda age: np.sin(age / 6 + seed), size, seed)
    if rounding:
        policies["age"] = np.round(policies.age / 4 / rounding) * 4 * rounding
    formulas = {
        "formula": f"n ~ {RISING}",
        "sev_formula": "amount ~ smooth(age, monotone='decreasing')",
    }
    with ignoring():
        results = smooth_model((policies, claims), **formulas).fit()
    assert results.converged
    assert np.diff(results.predict(AGES, "count")).min() > -1e-14
    assert np.diff(results.predict(AGES, "severity")).max() < 1e-11


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": sarmcrm.StepwiseCRM, "among": "claims", "sev_fit": "mean", "order": 1},
        {"estimator": sarmcrm.FullLikelihoodCRM, "among": "claims"},
        {"estimator": sarmcrm.CompositeCRM},
    ],
)
def test_data_that_run_the_other_way_give_a_flat_curve_and_a_warning(book, options):
    formula = "amount ~ smooth(age, monotone='decreasing')"
    with ignoring(), pytest.warns(sarmcrm.BoundaryWarning, match="run the other way"):
        results = plain_model(*book, sev_formula=formula, **options).fit()
    assert results.converged
    assert np.ptp(np.log(results.predict(AGES, "severity"))) < 1e-4
    assert "other way" in " ".join(str(reopened(results, remove_data=True).summary()).split())


def test_a_table_with_a_second_banded_number_is_monotone_too(book):
    policies = book[0].assign(sex=np.resize(["f", "m"], len(book[0])))
    policies["value"] = policies.age / 10 + policies.n + np.resize([0, 0.3, 1.7], len(policies))
    formula = "n ~ smooth(age, by=sex, monotone='increasing') + value * sex"
    with ignoring():
        results = smooth_model((policies, book[1]), formula=formula, sev_formula="amount ~ 1").fit()
        table = results.rating_table(bands={"value": [6]})
    (factors,) = table.tables.values()
    for _, own in factors.premium.groupby(["value", "sex"], sort=False, observed=True):
        assert own.is_monotonic_increasing
    assert table.predict(policies).sum() == pytest.approx(results.predict().sum())
