"""A quick run of the sweep over combinations of options."""

import pytest

from sarmcrm.tests import sweep


@pytest.mark.parametrize(
    ("number", "estimator"), list(enumerate(["StepwiseCRM", *sweep.OPTIONS["estimator"]]))
)
def test_a_combination_of_options_keeps_the_invariants(number, estimator):
    sweep.check([0, number], estimator=estimator)
