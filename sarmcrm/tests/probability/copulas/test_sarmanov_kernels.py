"""Kernels against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm.kernels import FGM, CalibratedPair, HuangKotz
from sarmcrm.tests.probability.books import powers

U = np.linspace(0, 1, 201)


@given(powers, st.booleans())
def test_kernel_comes_from_a_calibrated_pair(p, mirrored):
    kernel = HuangKotz(p).mirror() if mirrored else HuangKotz(p)
    for cdf in (U - kernel.g(U), U + kernel.g(U) * (1 - kernel.pi) / kernel.pi):
        assert_allclose(cdf[[0, -1]], [0, 1], atol=1e-12)
        assert np.diff(cdf).min() > -1e-12
    inner = U[1:-1]
    numerical = (kernel.g(inner + 1e-7) - kernel.g(inner - 1e-7)) / 2e-7
    assert_allclose(kernel.slope(inner), numerical, atol=1e-6)


@pytest.mark.parametrize("closed", [False, True])
def test_a_users_pair_reproduces_huang_kotz(closed):
    densities = {"pdf1": lambda u: 3 * u**2, "pdf2": lambda u: 1.5 * (1 - u**2)} if closed else {}
    pair = CalibratedPair(lambda u: u**3, lambda u: (3 * u - u**3) / 2, **densities)
    assert pair.pi == pytest.approx(2 / 3)
    assert_allclose(pair.g(U), HuangKotz(2).g(U), atol=1e-12)
    assert_allclose(pair.slope(U), HuangKotz(2).slope(U), atol=1e-8)
    assert_allclose(HuangKotz(1).mirror().g(U), FGM().g(U), atol=1e-15)


@pytest.mark.parametrize(
    ("cdf1", "cdf2", "message"),
    [
        (lambda u: u**2, np.sqrt, "not calibrated"),
        (lambda u: u / 2, lambda u: u, "rise from 0"),
        (lambda u: u, lambda u: u, "same law"),
        (stats.uniform(0.3, 0.7).cdf, stats.uniform(0, 0.3).cdf, "not smooth"),
    ],
)
def test_bad_pairs_are_refused(cdf1, cdf2, message):
    with pytest.raises(ValueError, match=message):
        CalibratedPair(cdf1, cdf2)
