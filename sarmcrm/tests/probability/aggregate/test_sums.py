"""Sums of covers and a common shock, against series for compound Poisson-gamma laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sarmcrm
from sarmcrm._probability.aggregate.sums import CombinedAggregate, shocked

Z, CHANCES = special.roots_hermitenorm(120)
CHANCES = CHANCES / CHANCES.sum()


def compound(mean, severity):
    return sarmcrm.SarmanovCRM(stats.poisson(mean), severity, 0).aggregate()


@pytest.mark.parametrize("shock", [0, 0.15])
@pytest.mark.parametrize("means", [(0.3, 0.05), (40, 6)])
def test_the_sum_and_its_shares_equal_the_series(means, shock):
    """Gammas of one scale add their shapes, and share their total in proportion to them."""
    shapes = 1.0, 7.0
    covers = {name: compound(m, stats.gamma(a)) for name, m, a in zip("ab", means, shapes)}
    total = CombinedAggregate(covers, shock)
    i, j = (n.ravel()[1:] for n in np.meshgrid(np.arange(110), np.arange(40)))
    chances = stats.poisson.pmf(i, means[0]) * stats.poisson.pmf(j, means[1])
    shape = i * shapes[0] + j * shapes[1]
    factors = np.exp(shock * Z - shock**2 / 2)[:, None] if shock else np.ones((1, 1))
    weights = CHANCES if shock else np.ones(1)

    def excess(x):
        return weights @ special.gammaincc(shape, x / factors) @ chances - 0.005

    var = optimize.brentq(excess, 1, 1000, rtol=1e-7)
    above = weights @ (factors * special.gammaincc(shape + 1, var / factors))
    parts = np.array([(chances * above) @ (n * a) for n, a in zip((i, j), shapes)]) / 0.005
    assert total.ppf(0.995) == pytest.approx(var, rel=5e-4)
    assert total.tvar(0.995) == pytest.approx(parts.sum(), rel=1e-3)
    assert_allclose(total.tvar_shares(0.995), parts / parts.sum(), atol=1e-3)
    assert total.atom == pytest.approx(np.exp(-sum(means)), abs=1e-9)
    second = np.exp(shock**2) * chances @ (shape * (shape + 1))
    assert total.var() == pytest.approx(second - (chances @ shape) ** 2, rel=1e-6)


@pytest.mark.parametrize("index", [1.3, 0.8])
def test_two_halves_of_a_heavy_book_add_up_to_the_whole(index):
    half, whole = (compound(mean, stats.lomax(index)) for mean in (50, 100))
    total, levels = CombinedAggregate({"a": half, "b": half}, 0), [0.1, 0.5, 0.995, 0.9999]
    assert_allclose(total.ppf(levels), whole.ppf(levels), rtol=2e-3)
    assert_allclose(total.tvar(levels), whole.tvar(levels), rtol=2e-3)
    assert_allclose(total.tvar_shares(0.99), 0.5 if index > 1 else np.nan)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.001, 1), st.floats(0.01, 3000))
def test_a_shock_keeps_the_mean_and_raises_the_tvar(shock, mean):
    total = compound(mean, stats.gamma(2))
    law = shocked(total, shock)
    assert np.mean(law.ppf((np.arange(99_000) + 0.5) / 100_000)) * 0.99 + law.tvar(0.99) / 100 == (
        pytest.approx(total.mean(), rel=2e-3)
    )
    assert law.tvar(0.995) > total.tvar(0.995) * (1 - 1e-3)
