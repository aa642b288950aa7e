"""A quick run of the sweep over combinations of options."""

import pytest

from sarmcrm.tests import sweep


@pytest.mark.parametrize("number", range(6))
def test_a_combination_of_options_keeps_the_invariants(number):
    sweep.check([0, number])
