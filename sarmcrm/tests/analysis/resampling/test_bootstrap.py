"""The bootstraps against the sandwich and the Wald test, and the books that they draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sarmcrm
from sarmcrm.tests.helpers import QUIET, ignoring, motor_model, paper_book, plain_model


def test_bootstrap_errors_agree_with_the_sandwich(paper_fit):
    outcome = paper_fit.bootstrap(200, **QUIET)
    mean, std, draws = outcome
    assert draws.shape == (200, 6) and outcome.n_failed == 0
    assert_allclose(std, paper_fit.bse, rtol=0.2)  # four Monte Carlo errors
    assert np.abs((mean - paper_fit.params) / paper_fit.bse).max() < 0.3


def test_cluster_bootstrap_resamples_clusters():
    policies, claims = paper_book(size=400)
    copies = [
        pd.concat([t.assign(holder=t.policy_id, policy_id=t.policy_id + 400 * k) for k in range(4)])
        for t in (policies, claims)
    ]
    with ignoring():
        model = plain_model(*copies, order=1)
        clustered = model.fit(
            cov_type="cluster", cov_kwds={"groups": "holder", "use_correction": False}
        )
        assert_allclose(clustered.bse, 2 * clustered.bsejhj, rtol=1e-6)
    assert_allclose(clustered.bootstrap(100, **QUIET)[1], clustered.bse, rtol=0.28)


def test_failed_replications_are_counted_and_reported():
    policies, claims = paper_book(size=300)
    policies["rare"] = policies.index == policies.n.idxmax()
    model = sarmcrm.StepwiseCRM.from_formula(
        "n ~ 1", policies, sev_formula="amount ~ rare", claims=claims, on="policy_id", order=1
    )
    with pytest.warns(ConvergenceWarning, match="of 20 replications failed"):
        outcome = model.fit().bootstrap(20, **QUIET)
    assert 0 < outcome.n_failed == 20 - len(outcome[2])


def test_null_bootstrap_agrees_with_the_wald_test_in_the_interior(paper_fit):
    test = paper_fit.bootstrap_test({"theta012": 0}, 199, **QUIET)
    wald = paper_fit.wald_test("theta012 = 0")
    assert test.statistic == pytest.approx(wald.statistic)
    assert test.pvalue == pytest.approx(wald.pvalue, abs=0.12)
    for null in ({"theta01": 0}, {"theta12": 0}):
        assert paper_fit.bootstrap_test(null, 19, **QUIET).pvalue == 1 / 20


def test_simulated_tables_refit_to_the_estimates(motor, results):
    policies, claims = results.simulate(rng=1)
    assert list(policies) == list(motor[0]) and list(claims) == list(motor[1])
    assert claims.equals(results.simulate(rng=1)[1])
    with ignoring(sarmcrm.BoundaryWarning):
        again = motor_model(policies, claims).fit()
    assert np.abs((again.params - results.params) / results.bse).max() < 4
