"""The bootstraps against fits of the same books, drawn by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sarmcrm
from sarmcrm.tests.books import redrawn
from sarmcrm.tests.helpers import (
    QUIET,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
    replication_generators,
)


def test_each_draw_is_the_fit_of_policies_drawn_with_replacement(paper_fit):
    outcome = paper_fit.bootstrap(4, **QUIET)
    mean, std, draws = outcome
    book = paper_book(size=1500)
    with ignoring():
        fits = [
            plain_model(*redrawn(*book, "policy_id", rng)).fit()
            for rng in replication_generators(4)
        ]
    by_hand = np.array([fit.params for fit in fits])
    assert outcome.n_failed == 0
    assert_allclose(draws, by_hand, atol=1e-5)
    assert_allclose([mean, std], [by_hand.mean(axis=0), by_hand.std(axis=0, ddof=1)], atol=1e-5)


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
        books = [redrawn(*copies, "holder", rng) for rng in replication_generators(3)]
        by_hand = [plain_model(*book, order=1).fit().params for book in books]
    assert_allclose(clustered.bootstrap(3, **QUIET)[2], by_hand, atol=1e-5)


def test_failed_replications_are_counted_and_reported():
    policies, claims = paper_book(size=300)
    policies["rare"] = policies.index == policies.n.idxmax()
    model = sarmcrm.StepwiseCRM.from_formula(
        "n ~ 1", policies, sev_formula="amount ~ rare", claims=claims, on="policy_id", order=1
    )
    with pytest.warns(ConvergenceWarning, match="of 20 replications failed"):
        outcome = model.fit().bootstrap(20, **QUIET)
    assert 0 < outcome.n_failed == 20 - len(outcome[2])


def test_the_null_bootstrap_ranks_the_wald_statistic_among_books_from_the_null(paper_fit):
    def wald(results):
        return results.wald_test("theta012 = 0").statistic

    null = plain_model(*paper_book(size=1500), coherent=True).fit(fixed={"theta012": 0})
    with ignoring():
        draws = [wald(plain_model(*null.simulate(rng)).fit()) for rng in replication_generators(12)]
    for nrep in (3, 6, 12):
        test = paper_fit.bootstrap_test({"theta012": 0}, nrep, **QUIET)
        assert test.statistic == pytest.approx(wald(paper_fit))
        assert test.pvalue == (1 + np.sum(np.array(draws[:nrep]) >= test.statistic)) / (1 + nrep)


def test_the_null_bootstrap_rejects_a_false_null(paper_fit):
    for null in ({"theta01": 0}, {"theta12": 0}):
        assert paper_fit.bootstrap_test(null, 19, **QUIET).pvalue == 1 / 20


def test_simulated_tables_refit_to_the_estimates(motor, results):
    policies, claims = results.simulate(rng=1)
    assert list(policies) == list(motor[0]) and list(claims) == list(motor[1])
    assert claims.equals(results.simulate(rng=1)[1])
    with ignoring(sarmcrm.BoundaryWarning):
        again = motor_model(policies, claims).fit()
    assert np.abs((again.params - results.params) / results.bse).max() < 4
