"""A policy's moments and draws against quadrature and each other."""

import numpy as np
import pytest
from scipy import stats

from sarmcrm import SarmanovCRM
from sarmcrm.tests.probability.books import LAWS, each_law


@each_law
def test_variance_matches_quadrature_of_h1_and_h2(law):
    nodes, weights = np.polynomial.legendre.leggauss(120)
    low, high = np.log(law.severity.ppf([1e-12, 1 - 1e-14]))
    x = np.exp(low + (high - low) * (nodes + 1) / 2)
    dx = weights * x * (high - low) / 2
    n = np.arange(90)
    single = law.h1(n[:, None], x)
    double = law.h2(n[:, None, None], x[:, None], x) @ (x * dx) @ (x * dx)
    mean = n @ single @ (x * dx)
    assert law.mean() == pytest.approx(mean, rel=1e-7)
    assert law.var() == pytest.approx(
        n @ single @ (x**2 * dx) + n * (n - 1) @ double - mean**2, rel=1e-6
    )


@each_law
def test_simulation_matches_the_closed_forms(law):
    policies, claims = law.rvs(300_000, rng=1)
    total = np.bincount(claims.policy_id, claims.amount, len(policies))
    for values, expected in ((total, law.mean()), ((total - law.mean()) ** 2, law.var())):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)
    first = claims.drop_duplicates("policy_id").merge(policies)
    assert stats.kstest(first.amount[first.n == 2], law.conditional(2).cdf).pvalue > 1e-3


def test_higher_thetas_are_simulated():
    law = SarmanovCRM(stats.binom(3, 1), stats.uniform(), 0, 0.4, 0, higher=(0.2, 0))
    slopes = 1 - 2 * law.rvs(400_000, rng=3)[1].amount.to_numpy().reshape(-1, 3)
    estimates = 27 * slopes.prod(axis=1)
    assert abs(estimates.mean() - 0.2) < 4 * stats.sem(estimates)


def test_seed_fixes_the_draw():
    a, b, c = (LAWS["fgm"].rvs(50, rng=seed)[1] for seed in (4, 4, 5))
    assert a.equals(b)
    assert not a.equals(c)


@pytest.mark.parametrize(
    ("severity", "mean", "var"),
    [
        (stats.lomax(0.9), False, False),
        (stats.lomax(1), False, False),
        (stats.lomax(2), True, False),
        (stats.lomax(2.01), True, True),
        (stats.fisk(1.5), True, False),
        (stats.burr12(2, 0.4), False, False),
        (stats.lognorm(3), True, True),
        (stats.invgamma(2.5), True, True),
    ],
)
def test_infinite_moments_are_inf(severity, mean, var):
    law = SarmanovCRM(stats.poisson(1), severity, 0.3)
    assert (law.mean() < np.inf, law.var() < np.inf) == (mean, var)
    assert not np.isnan([law.mean(), law.var()]).any()
    if var:
        independent = SarmanovCRM(stats.poisson(1), severity)
        assert independent.var() == pytest.approx(severity.moment(2), rel=1e-4)
