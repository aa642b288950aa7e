"""The public law of one policy against the paper and quadrature, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm import SarmanovCRM
from sarmcrm.tests.probability.books import each_law, integral


def test_figure_1_of_the_paper():
    law = SarmanovCRM(stats.poisson(0.5), stats.expon(scale=100), theta01=0.72)
    assert law.observed.mean() == pytest.approx(124.25, abs=0.005)
    assert law.correlations("spearman")["size_size"] == pytest.approx(0.72**2 / 3)
    _, claims = law.rvs(400_000, rng=0)
    grid = np.linspace(10, 600, 30)
    pooled = np.searchsorted(np.sort(claims.amount), grid) / len(claims)
    assert_allclose(pooled, law.observed.cdf(grid), atol=0.005)
    assert np.abs(pooled - law.severity.cdf(grid)).max() > 0.1


@each_law
def test_joint_densities_have_the_right_margins(law):
    x = law.severity.ppf(0.8)
    assert law.h1(np.arange(200), x).sum() == pytest.approx(law.severity.pdf(x))
    assert integral(lambda y: law.h2(3, x, y), law) == pytest.approx(law.h1(3, x))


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
