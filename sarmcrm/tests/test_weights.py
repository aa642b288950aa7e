"""Frequency weights against repeated rows, in every layer that reads them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_white_simple

import sarmcrm
from sarmcrm.tests.books import poisson_gamma_book, quiet_fit, tail_model, totals_model
from sarmcrm.tests.helpers import ignoring, motor_model


@pytest.fixture(scope="module")
def weighted_and_repeated(motor):
    policies = motor[0][:1200].assign(w=np.resize([1, 3, 2], 1200), holder=np.arange(1200) // 5)
    claims = motor[1][motor[1].policy_id <= 1200]
    repeated = policies.loc[policies.index.repeat(policies.w)].assign(row=lambda t: range(len(t)))
    return (policies, claims), (repeated, claims.merge(repeated[["policy_id", "row"]]))


@pytest.mark.parametrize(
    ("estimator", "options", "fit_options"),
    [
        (sarmcrm.StepwiseCRM, {"formula": "n ~ bs(age, df=4) + standardize(years)"}, {}),
        (sarmcrm.CompositeCRM, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "holder"}}),
        (sarmcrm.FullLikelihoodCRM, {"copula": "gaussian", "among": "claims"}, {}),
        (sarmcrm.MarginFirstCRM, {"sev_formula": "amount ~ shrink(region)"}, {}),
    ],
)
def test_weights_equal_repeated_rows(weighted_and_repeated, estimator, options, fit_options):
    with ignoring():
        ours = motor_model(*weighted_and_repeated[0], estimator, freq_weights="w", **options).fit(
            **fit_options
        )
        theirs = motor_model(*weighted_and_repeated[1], estimator, on="row", **options).fit(
            **fit_options
        )
        pairs = [
            [
                r.nobs,
                r.n_claims,
                r.llf,
                r.balance,
                r.test_independence().statistic,
                r.aggregate().ppf(0.99),
            ]
            for r in (ours, theirs)
        ]
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(*pairs, rtol=1e-4)


def test_weighted_bootstraps_equal_those_on_repeated_rows(weighted_and_repeated):
    options = {"among": "claims", "order": 1}
    ours = motor_model(*weighted_and_repeated[0], freq_weights="w", **options).fit()
    theirs = motor_model(*weighted_and_repeated[1], on="row", **options).fit()
    assert_allclose(*(r.bootstrap(3, rng=0, progress=False)[2] for r in (ours, theirs)), atol=1e-5)
    tests = [r.bootstrap_test({"sev_age": 0.004}, 9, rng=0, progress=False) for r in (ours, theirs)]
    assert tests[0].pvalue == tests[1].pvalue
    with pytest.raises(sarmcrm.DataError, match=r"fractional.*exposure="):
        motor_model(*weighted_and_repeated[0], freq_weights="years")


def test_weights_are_repeated_rows(pareto_book):
    policies, claims = pareto_book[0].assign(w=1 + pareto_book[0].index % 3), pareto_book[1]
    weighted = tail_model(policies, claims, freq_weights="w").fit()
    rows = policies.loc[policies.index.repeat(policies.w)].reset_index(drop=True)
    repeated = claims.merge(rows[["policy_id"]].reset_index(), on="policy_id")
    plain = tail_model(
        rows.assign(policy_id=rows.index), repeated.assign(policy_id=repeated["index"])
    ).fit()
    assert_allclose(weighted.params, plain.params, atol=1e-4)
    assert_allclose(weighted.bse, plain.bse, rtol=1e-3)


def test_weights_equal_repeated_rows_with_smooths_shrinkage_and_clusters(totals_table):
    totals_table = totals_table[:2500].assign(
        copies=lambda t: 1 + t.index % 3, broker=lambda t: t.index // 5
    )
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "broker"}}
    terms = "smooth(age) + shrink(region)"
    weighted = totals_model(totals_table, terms, freq_weights="copies").fit(**clusters)
    repeated = totals_model(
        totals_table.loc[totals_table.index.repeat(totals_table.copies)][::-1], terms
    ).fit(**clusters)
    ours, theirs = (
        r.get_prediction(totals_table[:9]).summary_frame() for r in (weighted, repeated)
    )
    assert_allclose(ours, theirs, rtol=1e-4)


def test_weights_reach_the_averages_and_the_sandwich_tools():
    policies, claims = poisson_gamma_book()
    policies["w"] = np.where(policies.years > 1, 5, 1)
    results = quiet_fit((policies, claims), exposure="years", freq_weights="w", order=1)
    shown = sarmcrm.compare_fits([results]).iloc[:, 0]
    assert shown["E[N]"] == pytest.approx(np.average(policies.n, weights=policies.w))
    assert_allclose(np.sqrt(np.diag(cov_white_simple(results, False))), results.bse, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="shrink"):
        cov_white_simple(quiet_fit((policies, claims), formula="n ~ shrink(k)", order=1))
