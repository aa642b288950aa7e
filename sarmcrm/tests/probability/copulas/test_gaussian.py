"""The Gaussian copula against a simulation by hand, and the fits that use it against the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm import FullLikelihoodCRM, GaussianCRM
from sarmcrm.tests.books import TINY_CLAIMS, TINY_POLICIES, redrawn
from sarmcrm.tests.helpers import assert_mean, ignoring, plain_model, replication_generators


@pytest.mark.parametrize(
    ("rho01", "rho12", "among"), [(-0.4, 0.5, "claims"), (0.6, None, "policies")]
)
def test_gaussian_moments_and_quantiles_match_an_independent_simulation(rho01, rho12, among):
    law = GaussianCRM(stats.poisson(2), stats.gamma(2), rho01, rho12, among)
    rng, size = np.random.default_rng(0), 100_000
    n = rng.poisson(2, size)
    ranks = stats.poisson(2, loc=int(among == "claims"))
    score = stats.norm.ppf(np.clip(ranks.cdf(n) - rng.random(size) * ranks.pmf(n), 1e-12, 1))
    shared = rho01 * score + np.sqrt(law.rho12 - rho01**2) * rng.normal(size=size)
    z = np.repeat(shared, n) + np.sqrt(1 - law.rho12) * rng.normal(size=n.sum())
    by_hand = np.bincount(np.repeat(np.arange(size), n), stats.gamma(2).isf(stats.norm.sf(z)), size)
    _, claims = law.rvs(size, rng=1)
    total = law.aggregate()
    for totals in (by_hand, np.bincount(claims.policy_id, claims.amount, size)):
        assert_mean(totals, law.mean())
        assert_mean((totals - law.mean()) ** 2, law.var())
        for level in (0.5, 0.99):
            assert_mean(totals <= total.ppf(level), level)


def test_gaussian_refusals():
    with pytest.raises(ValueError, match=r"rho01\*\*2 <= rho12"):
        GaussianCRM(stats.poisson(2), stats.gamma(2), 0.8, 0.3)
    with pytest.raises(ValueError, match="closed form only for the Sarmanov"):
        plain_model(TINY_POLICIES, TINY_CLAIMS, sarmcrm.CompositeCRM, copula="gaussian")


def test_a_gaussian_truth_is_recovered_and_ranked_first(gaussian_book, gaussian_fit):
    truth = [np.log(2), np.log(2), np.log(2), -0.3, 0.5]
    stepwise = plain_model(*gaussian_book, copula="gaussian").fit()
    for results in (gaussian_fit, stepwise):
        assert np.abs((results.params - truth) / results.bse).max() < 3.5
    with ignoring():
        sarmanov = plain_model(*gaussian_book, FullLikelihoodCRM).fit()
    assert sarmcrm.rank_fits([sarmanov, gaussian_fit]).index[0] == "gaussian"
    assert "copula='gaussian'" in str(sarmanov.summary())


def test_everything_after_a_gaussian_fit_works(gaussian_book, gaussian_fit):
    for kind in ("count", "conditional"):
        residuals = gaussian_fit.quantile_residuals(kind, rng=0)
        assert abs(residuals.std() - 1) < 0.05
    assert stats.kstest(gaussian_fit.quantile_residuals("pair", rng=0), "norm").pvalue > 0.001
    law = gaussian_fit.get_distribution()
    assert isinstance(law, GaussianCRM)
    assert gaussian_fit.aggregate().var() == pytest.approx(2000 * law.var())
    books = [redrawn(*gaussian_book, "policy_id", rng) for rng in replication_generators(2)]
    fits = [plain_model(*book, FullLikelihoodCRM, copula="gaussian").fit() for book in books]
    draws = gaussian_fit.bootstrap(2, rng=0, progress=False)[2]
    assert_allclose(draws, [fit.params for fit in fits], atol=1e-5)
