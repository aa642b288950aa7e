"""Awkward SciPy laws as margins, against their own moments and quantiles."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm


@pytest.mark.parametrize(
    "severity",
    [
        stats.rv_histogram(([5, 0, 1], [1, 2, 100, 101]), density=False)(),
        stats.rv_histogram(([600, 300, 80, 5], [0, 1e3, 5e3, 25e3, 1e6]), density=False)(),
        stats.uniform(0, 100),
        stats.triang(0.3, 10, 90),
        stats.foldnorm(2),
        stats.mielke(2, 3),
    ],
    ids=["gap", "bands", "uniform", "triangle", "folded", "mielke"],
)
def test_banded_bounded_and_kinked_severities_are_exact(severity):
    law = sarmcrm.SarmanovCRM(stats.poisson(3), severity)
    assert law.mean() == pytest.approx(3 * severity.mean(), rel=1e-6)
    assert law.var() == pytest.approx(3 * severity.moment(2), rel=1e-5)
    levels = [0.2, 0.9, 0.9999, 1]
    assert_allclose(law.observed.ppf(levels), severity.ppf(levels), rtol=1e-7)


def test_laws_that_cannot_serve_and_absurd_sizes_are_refused(results):
    with pytest.raises(ValueError, match="whole numbers"):
        sarmcrm.SarmanovCRM(stats.poisson(0.5, loc=0.5), stats.expon())
    huge = sarmcrm.SarmanovCRM(stats.poisson(1e12), stats.expon())
    for call in (huge.aggregate, lambda: huge.rvs(10), lambda: results.bootstrap(10**9)):
        with pytest.raises(ValueError, match=r"limit|at most"):
            call()
