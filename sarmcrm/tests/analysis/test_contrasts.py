"""Wald, t and one-sided tests against their formulas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sarmcrm
from sarmcrm.tests.books import poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model


def test_wald_and_t_tests_follow_their_formulas(results):
    pair = ["theta12", "theta012"]
    gap = results.params[pair] - [0.5, -0.1]
    expected = gap @ np.linalg.solve(results.cov_params(column=pair), gap)
    test = results.wald_test("theta12 = 0.5, theta012 = -0.1")
    assert isinstance(test.statistic, float)
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 2)))
    assert results.f_test((np.eye(13)[-2:], [0.5, -0.1])).fvalue == pytest.approx(expected / 2)
    assert results.wald_test("theta12 = theta012 = 0").df_denom == 2
    assert_allclose(results.t_test(np.eye(13)).pvalue, results.pvalues)
    assert "c0" in str(results.t_test("theta01 = -0.5"))
    with pytest.warns(ValueWarning, match="independent"):
        assert results.wald_test("theta12 = 0, 2 * theta12 = 0").df_denom == 1
    with pytest.raises(ValueError, match="The parameters are"):
        results.wald_test("age = 0")


def test_term_and_pairwise_tests_match_statsmodels(motor):
    theirs = smf.poisson("n ~ age + C(region)", motor[0], exposure=motor[0].years).fit(
        disp=0, cov_type="HC0"
    )
    with ignoring():
        ours = motor_model(*motor, freq_family="poisson", order=1).fit()
    table = ours.wald_test_terms(combine_terms=["region"]).table
    assert_allclose(
        table.statistic[:3], theirs.wald_test_terms(scalar=True).table.statistic, rtol=1e-5
    )
    assert list(table.df_constraint[["sev_C(region)", "theta01", "region"]]) == [2, 1, 4]
    frames = ours.t_test_pairwise("freq_C(region)"), theirs.t_test_pairwise("C(region)")
    pd.testing.assert_frame_equal(
        *(f.result_frame for f in frames), rtol=1e-4, check_index_type=False
    )
    severity = ours.t_test_pairwise("sev_C(region)").result_frame
    assert severity.coef["rural-city"] == ours.params["sev_C(region)[T.rural]"]


def test_boundary_gets_a_mark_and_spoils_no_other_test():
    with pytest.warns(sarmcrm.BoundaryWarning, match="theta12"):
        results = plain_model(*paper_book(thetas=(0.97, 1, 0), size=400)).fit()
    assert results.pvalues[results.on_boundary].isna().all()
    assert "boundary" in next(
        line for line in str(results.summary()).splitlines() if line.startswith("theta12")
    )
    assert results.wald_test("sev_log_shape = 0").statistic == pytest.approx(
        results.tvalues["sev_log_shape"] ** 2
    )
    assert results.cov_params(np.eye(6)[2]) == pytest.approx(results.bse["sev_log_shape"] ** 2)
    for test in (results.wald_test, results.t_test):
        with pytest.warns(sarmcrm.BoundaryWarning, match="bootstrap_test"):
            assert np.isnan(test("theta12 = 0").pvalue)


def test_one_sided_reference_halves_the_pvalue(results):
    assert results.boundary_test("theta12").pvalue == pytest.approx(results.pvalues["theta12"] / 2)
    assert results.boundary_test("theta01").pvalue == 1
    smaller = results.boundary_test("theta01", -0.4, alternative="smaller")
    assert smaller.pvalue == pytest.approx(results.t_test("theta01 = -0.4").pvalue / 2)


def test_cov_p_replaces_the_sandwich_even_with_a_boundary_in_it(clustered_fit):
    cov = 4 * clustered_fit.cov_params()
    cov["theta01"] = cov.loc["theta01"] = np.nan
    halved = clustered_fit.tvalues["sev_age"] / 2
    assert clustered_fit.t_test("sev_age", cov_p=cov).tvalue.item() == pytest.approx(halved)
    assert clustered_fit.wald_test("sev_age", cov_p=cov).statistic == pytest.approx(halved**2)


def test_too_many_pairs_are_refused():
    results = quiet_fit(poisson_gamma_book(6000, levels=520), formula="n ~ shrink(k)", order=1)
    with pytest.raises(ValueError, match="at most 125,000"):
        results.t_test_pairwise("freq_shrink(k)")
