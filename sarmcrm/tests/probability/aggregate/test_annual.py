"""Annual layers against a series, a direct sum and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sarmcrm._probability.aggregate.annual import AnnualLayer, limited_total
from sarmcrm._probability.copulas.copula import Dependence
from sarmcrm._probability.copulas.gaussian import Gaussian
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import FGM
from sarmcrm._probability.families.count import NegativeBinomial, Poisson, count_form
from sarmcrm._probability.families.severity import Gamma, severity_form
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.policies import Perils, PolicyLaws
from sarmcrm._probability.laws.severity_law import FixedAmounts, SeverityLaw
from sarmcrm._probability.laws.unit_severity import family_severity

SHAPE = 1.5
UNIT = family_severity(severity_form(Gamma()), (np.log(SHAPE),))
NONE = Dependence(Sarmanov(FGM(), FGM()), np.zeros(1))


def poisson_gamma(mu, mean_claim, **terms):
    law = SeverityLaw(UNIT, np.asarray(mean_claim), **terms)
    return PolicyLaws(CountLaw(count_form(Poisson()), np.asarray(mu)), Perils.single(law), NONE)


def series(mu, mean_claim, x):
    """E[(S - x)+], as n gamma claims add up to a gamma."""
    n = np.arange(1, mu + 10 * np.sqrt(mu) + 20)
    above = [stats.gamma.sf(x, n * SHAPE + k, scale=mean_claim / SHAPE) for k in (0, 1)]
    return stats.poisson.pmf(n, mu) @ (n * mean_claim * above[1] - x * above[0])


def assert_accurate(prices, exact, premiums):
    assert np.all(np.abs(prices - exact) <= np.maximum(0.005 * exact, 1e-4 * premiums))


@pytest.mark.parametrize("frequency", [0.05, 3, 60])
def test_a_book_has_the_prices_of_the_series(frequency):
    rng = np.random.default_rng(0)
    mu, size = frequency * rng.lognormal(0, 0.5, 2000), rng.lognormal(7, 0.5, 2000)
    lower = 1000 * max(frequency, 1) * rng.choice([0, 0.3, 1, 4], 2000)
    upper = (lower + 500) * rng.choice([1.5, np.inf], 2000)
    prices = AnnualLayer(lower, upper).price(poisson_gamma(mu, size))[:150]
    top = np.minimum(upper, 1e12)
    exact = [series(*row[:3]) - series(*row[:2], row[3]) for row in zip(mu[:150], size, lower, top)]
    assert_accurate(prices, np.array(exact), (mu * size)[:150])


def test_a_very_large_policy_and_one_without_exposure():
    prices = AnnualLayer(5.05e6, np.inf).price(poisson_gamma([5000.0, 0.0], [1000.0, 1000.0]))
    assert prices == pytest.approx([series(5000, 1000, 5.05e6), 0], rel=0.005)


@pytest.mark.parametrize("net", [False, True])
def test_claims_that_all_reach_their_limit_are_counted(net):
    """Each claim then pays the same, so the total is a multiple of the count."""
    x = np.array([40.0, 100.0, 170.0, 700.0, 1050.0])
    policies = poisson_gamma(np.full(5, 7.0), np.full(5, 1e9), attachment=50, limit=150, net=net)
    n = np.arange(40)[:, None]
    exact = stats.poisson.pmf(n[:, 0], 7) @ np.minimum(n * (100 if net else 150), x)
    assert limited_total(policies, x) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "dependence",
    [
        Dependence(Sarmanov(FGM(), FGM()), np.array([0.6, 0.7, 0.0]), "policies"),
        Dependence(Gaussian(), np.array([-0.4, 0.4]), "claims"),
    ],
    ids=["sarmanov", "gaussian"],
)
def test_dependence_perils_and_terms_against_simulation(dependence):
    rng = np.random.default_rng(0)
    size, share = rng.lognormal(7, 0.2, 300), rng.uniform(0.2, 0.4, 300)
    fixed = FixedAmounts(np.array([600.0]), np.array([0.2]))
    small = SeverityLaw(UNIT, size, 100.0, 250.0, 4000.0, net=True, fixed=fixed)
    count = CountLaw(count_form(NegativeBinomial()), rng.uniform(2, 3, 300), (0.5,))
    perils = Perils((1 - share, share), (small, replace(small, scale=3 * size)))
    policies, layer = PolicyLaws(count, perils, dependence), AnnualLayer(5000.0, 15_000.0)
    draws = policies.take(7).draw(150_000, rng)
    paid = layer.paid(np.bincount(draws.policy, draws.amounts, 150_000))
    error = paid.std() / np.sqrt(len(paid))
    assert layer.price(policies)[7] == pytest.approx(paid.mean(), abs=3 * error)
    (apart,) = layer.price(replace(policies, dependence=NONE).take(np.array([7])))
    assert abs(apart - paid.mean()) > 10 * error


@settings(max_examples=4)
@given(st.floats(0.01, 20), st.floats(100, 20_000), st.sampled_from([1500.0, 4000.0, np.inf]))
def test_a_price_does_not_depend_on_the_other_rows(frequency, lower, limit):
    rng = np.random.default_rng(0)
    mu, size = frequency * rng.lognormal(0, 0.7, 500), rng.lognormal(7, 0.4, 500)
    policies, layer = poisson_gamma(mu, size, limit=limit), AnnualLayer(lower, 3 * lower)
    few = policies.take(np.arange(6))
    assert_accurate(layer.price(policies)[:6], layer.price(few), few.mean())
