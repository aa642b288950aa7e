"""Laws and strategies that the tests of several modules use."""

import pytest
from hypothesis import strategies as st
from scipy import integrate, stats

from sarmcrm import SarmanovCRM
from sarmcrm.kernels import HuangKotz, admissible_polygon

powers = st.floats(0.3, 5)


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
