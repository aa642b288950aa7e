"""The probability law against quadrature, simulation and the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sarmcrm import SarmanovCRM
from sarmcrm.kernels import HuangKotz, admissible_polygon

KERNELS = HuangKotz(2), HuangKotz(0.7).mirror()
LAWS = {
    "fgm": SarmanovCRM(stats.poisson(2), stats.gamma(2, scale=3), 0.36, 0.5, 0.1),
    "kernels": SarmanovCRM(
        stats.nbinom(1.5, 0.4),
        stats.lognorm(0.7, scale=5),
        -0.3,
        *admissible_polygon(-0.3, *KERNELS, coherent=True).mean(axis=0),
        *KERNELS,
    ),
    "bounded": SarmanovCRM(stats.binom(6, 0.3), stats.uniform(1, 4), -0.8),
}
each_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def integral(function, law):
    edges = [*law.severity.ppf([0, 0.1, 0.5, 0.9, 0.999]), law.severity.support()[1]]
    return sum(integrate.quad(function, a, b)[0] for a, b in zip(edges, edges[1:]))  # noqa: RUF007


def test_figure_1_of_the_paper():
    law = SarmanovCRM(stats.poisson(0.5), stats.expon(scale=100), theta01=0.72)
    assert law.observed.mean() == pytest.approx(124.25, abs=0.005)
    assert law.correlations("spearman")["size_size"] == pytest.approx(0.72**2 / 3)
    _, claims = law.rvs(400_000, rng=0)
    grid = np.linspace(10, 600, 30)
    pooled = np.searchsorted(np.sort(claims.amount), grid) / len(claims)
    assert_allclose(pooled, law.observed.cdf(grid), atol=0.005)
    assert np.abs(pooled - law.severity.cdf(grid)).max() > 0.1


@pytest.mark.parametrize("mu", [1e-7, 0.01, 0.5, 10, 900, 5e4])
def test_poisson_kappa_is_the_bessel_form(mu):
    expected = -(special.i0e(2 * mu) + special.i1e(2 * mu))
    assert SarmanovCRM(stats.poisson(mu), stats.expon()).kappa == pytest.approx(expected, rel=1e-5)


@each_law
def test_kappa_and_tilt_follow_their_definitions(law):
    n = np.arange(200)
    steps = np.diff(law.freq_kernel.g(law.count.cdf(np.arange(-1, 200))))
    assert_allclose(law.tilt(n) * law.count.pmf(n), steps, atol=1e-13)
    assert law.kappa == pytest.approx(n @ steps / law.count.mean(), abs=1e-10)


def test_tilt_survives_a_count_of_vanishing_probability():
    law = SarmanovCRM(stats.poisson(1), stats.expon(), freq_kernel=HuangKotz(3))
    assert law.tilt(263) == pytest.approx(-3)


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


@each_law
def test_joint_densities_have_the_right_margins(law):
    x = law.severity.ppf(0.8)
    assert law.h1(np.arange(200), x).sum() == pytest.approx(law.severity.pdf(x))
    assert integral(lambda y: law.h2(3, x, y), law) == pytest.approx(law.h1(3, x))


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


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_correlations_match_simulation(method):
    law = SarmanovCRM(stats.poisson(1.5, loc=2), stats.gamma(3), 0.5, 0.6, 0.1, "fgm", "fgm")
    policies, claims = law.rvs(200_000, rng=2)
    place = claims.groupby("policy_id").cumcount()
    table = policies.assign(a=claims.amount[place == 0].values, b=claims.amount[place == 1].values)
    observed = table.corr(method)
    assert_allclose(law.correlations(method), [observed.n.a, observed.a.b], atol=0.009)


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


def test_incoherent_thetas_name_the_nearest_coherent_ones():
    law = SarmanovCRM(stats.poisson(1), stats.expon(), 0.4, 0.0, 0.0)
    assert not law.is_coherent
    for action in (lambda: law.rvs(5), law.aggregate):
        with pytest.raises(ValueError, match=r"nearest coherent point is .*theta12=0\.16"):
            action()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((stats.poisson(1), stats.expon(), 1.2), ValueError, "allow"),
        ((stats.poisson(1), stats.expon(), 0.8, 0, 0), ValueError, "not admissible"),
        ((stats.poisson(1), stats.norm()), ValueError, "negative"),
        ((stats.poisson, stats.expon()), TypeError, "frozen"),
        ((stats.expon(), stats.poisson(1)), TypeError, "frozen"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        SarmanovCRM(*arguments)
