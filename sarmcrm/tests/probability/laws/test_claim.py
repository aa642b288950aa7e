"""The laws of one claim against quadrature and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm.tests.helpers import assert_mean
from sarmcrm.tests.probability.books import each_law, integral


@each_law
def test_claim_laws_match_quadrature(law):
    for claim in (law.observed, law.conditional(1), law.conditional(5)):
        assert integral(claim.pdf, law) == pytest.approx(1, abs=1e-7)
        for order in (1, 2):
            moment = integral(lambda x, c=claim, k=order: x**k * c.pdf(x), law)
            assert claim.moment(order) == pytest.approx(moment, rel=1e-7)
        q = np.array([0.001, 0.3, 0.999])
        assert_allclose(claim.cdf(claim.ppf(q)), q, atol=1e-10)
        below = integrate.quad(claim.pdf, law.severity.support()[0], claim.ppf(0.3))[0]
        assert below == pytest.approx(0.3, abs=1e-7)


def test_the_pool_follows_the_margin_and_the_claimant_does_not():
    law = sarmcrm.SarmanovCRM(stats.nbinom(1, 0.4), stats.gamma(2), 0.6, 0.5, 0, among="claims")
    policies, claims = law.rvs(100_000, rng=0)
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert law.kappa == pytest.approx(0, abs=1e-12)
    assert law.mean() == pytest.approx(1.5 * 2)
    assert_mean(totals, law.mean())
    assert_mean((totals - law.mean()) ** 2, law.var())
    assert_mean(totals > law.aggregate().ppf(0.95), 0.05)
    assert_mean(claims.groupby("policy_id").amount.mean(), law.claimant.mean())
    assert law.claimant.mean() < 0.95 * law.observed.mean()


def test_claims_weighted_by_one_over_n_give_the_claimants_law_among_policies():
    law = sarmcrm.SarmanovCRM(stats.poisson(1.5), stats.gamma(2), -0.6, 0.5, 0)
    _, claims = law.rvs(60_000, rng=0)
    small = (claims.amount < law.claimant.ppf(0.3)).groupby(claims.policy_id).mean()
    assert_mean(small, 0.3)
