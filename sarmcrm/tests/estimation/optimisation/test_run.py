"""Searches from other starts, by other methods and in other units, against the usual one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sarmcrm
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES, fit
from sarmcrm.tests.helpers import ignoring, motor_model


def test_bfgs_and_start_values_reach_the_same_estimate(motor, results):
    model = motor_model(*motor)
    for options in ({"method": "bfgs"}, {"start_params": results.params * 0.8}):
        assert_allclose(model.fit(**options).params, results.params, atol=1e-4)


def test_a_fit_that_is_cut_short_says_so(motor, capsys):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"), ignoring():
        results = motor_model(*motor).fit(maxiter=1, disp=True)
    assert not results.converged
    assert "did not converge" in str(results.summary())
    assert "(standard errors)" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning):
        results.predict()


def test_the_shortcuts_of_a_large_book_change_no_estimate_or_error(motor, results, monkeypatch):
    for module in ("run", "search"):
        monkeypatch.setattr(f"sarmcrm._estimation.optimisation.{module}.LARGE_BOOK", 1000)
    warmed = results.model.fit()
    assert warmed.mle_retvals["iterations"] < results.mle_retvals["iterations"]
    assert ((warmed.params - results.params).abs() < 1e-3 * results.bse).all()
    assert ((warmed.bse / results.bse - 1).abs() < 1e-3).all()


@settings(max_examples=12)
@given(
    st.sampled_from([1e-6, 100.0]),
    st.sampled_from([(0, 2e7), (1e9, 1), (1e9, 1e5), (0, 1e-9)]),
    st.booleans(),
)
def test_units_change_neither_dependence_nor_tests(unit, affine, composite):
    estimator = sarmcrm.CompositeCRM if composite else sarmcrm.StepwiseCRM
    policies = POLICIES.assign(age=affine[0] + affine[1] * POLICIES.age)
    with ignoring():
        expected = fit(estimator=estimator)
        results = fit(policies, CLAIMS.assign(amount=CLAIMS.amount * unit), estimator=estimator)
    unitless = ~results.params.index.str.contains("Intercept|_age")
    assert_allclose(results.params[unitless], expected.params[unitless], atol=1e-4)
    assert_allclose(results.bse[unitless], expected.bse[unitless], rtol=1e-3)
    joint = "freq_age = 0, sev_age = 0, freq_region[T.town] = 0, sev_log_shape = 0"
    assert results.wald_test(joint).statistic == pytest.approx(
        expected.wald_test(joint).statistic, rel=1e-4
    )
    assert_allclose(
        results.predict(which="observed"), unit * expected.predict(which="observed"), rtol=1e-4
    )
