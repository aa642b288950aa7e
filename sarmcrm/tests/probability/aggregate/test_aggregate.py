"""The law of one policy's total against exact series and simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sarmcrm import AccuracyWarning, SarmanovCRM
from sarmcrm.kernels import HuangKotz


def poisson_gamma(mu, shape, x):
    """Survival function and stop-loss premium of a compound Poisson-gamma sum."""
    n = np.arange(1, int(mu + 12 * np.sqrt(mu) + 40))[:, None]
    mass, tail = stats.poisson.pmf(n, mu), stats.gamma.sf(x, n * shape)
    premium = n * shape * stats.gamma.sf(x, n * shape + 1) - x * tail
    return (mass * tail).sum(axis=0), (mass * premium).sum(axis=0)


@pytest.mark.parametrize(("mu", "shape"), [(1e-3, 2), (0.3, 0.4), (2, 2), (40, 1), (3000, 0.7)])
def test_independence_matches_the_poisson_gamma_series(mu, shape):
    total = SarmanovCRM(stats.poisson(mu), stats.gamma(shape)).aggregate()
    assert total.atom == pytest.approx(np.exp(-mu))
    levels = 1 - (1 - total.atom) * np.array([0.99, 0.7, 0.3, 0.01, 1e-4, 1e-6])
    x = total.ppf(levels)
    tail, premium = poisson_gamma(mu, shape, x)
    assert_allclose(total.sf(x), tail, rtol=1e-3)
    assert_allclose(total.cdf(x), 1 - tail, atol=1e-5)
    assert_allclose(total.stop_loss(x), premium, rtol=2e-3)
    assert_allclose(total.tvar(levels), x + premium / tail, rtol=1e-3)


@pytest.mark.parametrize(
    "law",
    [
        SarmanovCRM(stats.poisson(2), stats.gamma(2), 0.36, 0.36, 0),
        SarmanovCRM(stats.poisson(30), stats.expon(), 0.5, 0.7, -0.1),
        SarmanovCRM(stats.nbinom(0.5, 0.1), stats.lognorm(1), -0.9, 1, 0),
        SarmanovCRM(stats.poisson(4), stats.gamma(3), 0.2, 0.2, 0, HuangKotz(2), HuangKotz(3)),
    ],
)
def test_dependent_tail_matches_simulation(law):
    policies, claims = law.rvs(200_000, rng=0)
    draws = np.bincount(claims.policy_id, claims.amount, len(policies))
    total = law.aggregate()
    for level in (0.6, 0.9, 0.995):
        quantile = total.ppf(level)
        assert abs(np.mean(draws <= quantile) - level) < 4 * stats.sem(draws <= quantile)
        tvar = quantile + np.maximum(draws - quantile, 0) / (1 - level)
        assert abs(tvar.mean() - total.tvar(level)) < 4 * stats.sem(tvar)
    x = np.linspace(0, total.ppf(1 - 1e-8), 200_001)
    second = integrate.trapezoid(2 * x * total.sf(x), x)
    assert second - law.mean() ** 2 == pytest.approx(law.var(), rel=1e-3)


def test_heavy_tail_keeps_its_mean():
    law = SarmanovCRM(stats.poisson(2), stats.lognorm(1.8, scale=1000), 0.5)
    total = law.aggregate()
    x = np.geomspace(1e-2, total.ppf(1 - 1e-8), 20_000)
    assert integrate.trapezoid(total.sf(x), x) == pytest.approx(law.mean(), rel=1e-3)


def test_infinite_mean_has_finite_quantiles():
    law = SarmanovCRM(stats.bernoulli(0.5), stats.lomax(0.7), 0.4)
    total = law.aggregate()
    assert total.mean() == total.tvar(0.99) == total.stop_loss(10) == np.inf
    assert_allclose(total.ppf([0.6, 0.9995]), law.conditional(1).ppf([0.2, 0.999]), rtol=1e-4)


def test_edges_and_warnings():
    total = SarmanovCRM(stats.poisson(0.1), stats.expon()).aggregate()
    assert total.cdf(-1) == total.ppf(0.5) == total.sf(np.inf) == 0
    assert total.cdf(0) == pytest.approx(total.atom)
    assert total.tvar(0.5) == pytest.approx(0.2)
    assert total.stop_loss(-1) == pytest.approx(1.1)
    with pytest.warns(AccuracyWarning):
        total.ppf(1 - 1e-13)
    with pytest.raises(ValueError, match="Levels"):
        total.ppf(99.5)


def test_a_large_dependent_policy_matches_its_series():
    """With theta12 = theta01^2 = 1, claims are the lesser or the greater of two exponentials."""
    count = stats.poisson(5000)
    total = SarmanovCRM(count, stats.expon(), 1, 1, 0).aggregate()
    n = np.arange(4300, 5700)
    few = np.diff(1 - count.sf(np.append(n[0] - 1, n)) ** 2)
    for x in (2400, 2500, 2600):  # the policies with the greater claims are all far above
        assert total.cdf(x) == pytest.approx(few @ stats.gamma.cdf(2 * x, n) / 2, abs=5e-5)


def test_a_pickle_that_names_the_folders_former_name_opens(paper_fit):
    total = paper_fit.aggregate()
    content = pickle.dumps(total, 2).replace(b"_probability.aggregate.", b"_probability.totals.")
    assert b"totals.unseen" in content
    assert pickle.loads(content).cdf(total.mean()) == total.cdf(total.mean())
