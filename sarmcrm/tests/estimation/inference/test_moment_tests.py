"""The tests of independence and of misfit, against books whose truth is known."""

import numpy as np
import pytest
from scipy import stats

import sarmcrm
from sarmcrm.tests.helpers import (
    central_differences,
    ignoring,
    influence_of_steps,
    motor_model,
    notes_of,
    paper_book,
    plain_model,
)


def test_misfit_fools_the_wald_test_but_not_the_independence_test(wrong_family_fit):
    assert wrong_family_fit.pvalues["theta01"] < 1e-6
    assert wrong_family_fit.test_independence().pvalue > 0.01
    assert "test_independence" in str(wrong_family_fit.summary())


def test_independence_test_has_power_and_the_sign_of_the_dependence(paper_fit, results):
    assert paper_fit.test_independence().statistic > 4
    assert results.test_independence().statistic < -4


def test_the_independence_statistic_allows_for_the_estimates_of_a_wrong_family():
    policies, claims = sarmcrm.datasets.simulated_motor(1000, 0, theta01=0, theta12=0.5)
    policies["x"] = policies.age / 50 - 1
    formulas = {"formula": "n ~ x", "sev_formula": "amount ~ x"}
    with ignoring():
        model = motor_model(policies, claims, sev_family="lognormal", order=1, **formulas)
        results = model.fit(fixed={"theta01": 0})
    n, x, years = policies[["n", "x", "years"]].to_numpy().T
    owner = np.searchsorted(policies.policy_id, claims.policy_id)

    def count_law(p, rows):
        size = np.exp(-p[2])
        return size, size / (size + (years * np.exp(p[0] + p[1] * x))[rows])

    def claim_law(p):
        return np.exp(p[5]), 0, np.exp(p[3] + p[4] * x[owner])

    def products(p):
        counts = np.arange(40)[:, None]
        masses = stats.nbinom.pmf(counts, *count_law(p, owner))
        tilts = 1 - 2 * masses.cumsum(axis=0) + masses
        kappa = np.average(tilts, axis=0, weights=counts * masses)
        contrast = tilts[n[owner].astype(int), range(len(owner))] - kappa
        slope = 1 - 2 * stats.lognorm.cdf(claims.amount, *claim_law(p))
        return np.bincount(owner, (contrast - contrast.mean()) * (slope - slope.mean()), len(n))

    def of_claims(p):
        return np.bincount(owner, stats.lognorm.logpdf(claims.amount, *claim_law(p)), len(n))

    steps = [
        (lambda p: stats.nbinom.logpmf(n, *count_law(p, ...)), [0, 1, 2]),
        (of_claims, [3, 4, 5]),
    ]
    found = results.params.to_numpy()[:6]
    influence, move = influence_of_steps(steps, found)
    assert move == pytest.approx(0, abs=1e-4)
    passed_on = influence @ central_differences(lambda p: products(p).sum(), found)
    z = products(found).sum() / np.linalg.norm(products(found) + passed_on)
    assert results.test_independence().statistic == pytest.approx(z, rel=1e-4)


def test_the_composite_notices_when_the_contrast_between_counts_disagrees():
    book = paper_book(thetas=(0, 0, 0), severity=stats.lognorm(1))
    with ignoring():
        results = plain_model(*book, sarmcrm.CompositeCRM).fit()
    assert abs(results._estimates.misfit_z) > 5
    assert "among='claims'" in notes_of(results)


@pytest.mark.parametrize("estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM])
@pytest.mark.parametrize("seed", range(4))
def test_without_a_contrast_between_counts_none_is_said_to_disagree(estimator, seed):
    policies, claims = paper_book(mu=0.3, rng=seed)
    single = policies[policies.n < 2]
    with ignoring():
        results = plain_model(single, claims, estimator, orphans="drop").fit()
    assert "disagree" not in results.summary().extra_txt
