"""The rules that integrate a severity law."""

import numpy as np
import pytest

from sarmcrm._probability.laws.unit_severity import _LOBATTO


@pytest.mark.parametrize("power", [0, 2, 10, 18])
def test_lobattos_rule_is_real_and_exact_up_to_degree_19(power):
    """NumPy 2.5 gives a polynomial's roots as complex numbers, even if they are real."""
    nodes, weights = _LOBATTO
    assert nodes.dtype == weights.dtype == np.float64
    assert weights @ nodes**power == pytest.approx(2 / (power + 1), rel=1e-13)
