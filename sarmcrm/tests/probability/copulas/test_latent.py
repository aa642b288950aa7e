"""The latent law against its moments, the stated inequalities and SciPy's Beta law."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm._probability.copulas.latent import Latent
from sarmcrm.kernels import HuangKotz, admissible_interval, admissible_polygon, latent_pmf
from sarmcrm.tests.probability.books import powers

shares = st.floats(0, 1)


@given(powers, powers, shares, st.booleans())
def test_polygon_corners_are_laws_with_the_right_moments(p, q, share, coherent):
    kernels = {"freq_kernel": HuangKotz(p), "sev_kernel": HuangKotz(q)}
    low, high = admissible_interval(**kernels)
    theta01 = low + share * (high - low)
    z0, z1 = (np.array([-1, 1 / k.pi - 1]) for k in kernels.values())
    for pair in admissible_polygon(theta01, **kernels, coherent=coherent):
        pmf = latent_pmf(theta01, *pair, **kernels)
        factors = [("abc->", ()), ("abc,a,b->", (z0, z1)), ("abc,b,c->", (z1, z1))]
        moments = [
            np.einsum(rule, pmf, *z) for rule, z in [*factors, ("abc,a,b,c->", (z0, z1, z1))]
        ]
        assert_allclose(moments, [1, theta01, *pair], atol=1e-9)
        assert coherent or pmf.min() < 1e-12


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(-1, 1))
def test_fgm_coherence_is_the_stated_inequality(theta01, theta12, theta012):
    latent, thetas = Latent(0.5, 0.5), [theta01, theta12, theta012]
    margin = min(theta12 - abs(theta012) - theta01**2, 1 - theta12 - abs(theta012))
    if abs(margin) > 1e-6:
        assert latent.holds(thetas, np.inf) == (margin > 0)
    assert latent.holds(latent.nearest(thetas), np.inf)


def test_mixing_law_is_beta():
    latent = Latent(0.5, 0.5)
    thetas = np.array([0.2, 0.3, 0.05])
    for (points, weights), (_, mean, second) in zip(
        latent.mixing_law(thetas, 6), latent.q_moments(thetas)
    ):
        total = mean * (1 - mean) / (second - mean**2) - 1
        beta = stats.beta(mean * total, (1 - mean) * total)
        assert_allclose([weights @ points**k for k in range(9)], [beta.moment(k) for k in range(9)])


@pytest.mark.parametrize(("claims", "corner"), list(product([3, 4, np.inf], range(4))))
def test_each_step_leaves_room_for_the_next(claims, corner):
    latent = Latent(0.4, 0.7)
    thetas = [0.1, *latent.polygon([0.1], claims)[corner]]
    for pair in latent.polygon(thetas, claims):
        assert latent.pmf([*thetas, *pair]).min() > -1e-9
