"""A count's kappa and tilt against their definitions and the Bessel form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sarmcrm import SarmanovCRM
from sarmcrm.kernels import HuangKotz
from sarmcrm.tests.probability.books import each_law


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
