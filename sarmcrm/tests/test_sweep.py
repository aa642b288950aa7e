"""A quick run of the sweep over combinations of options."""

import pytest

from sarmcrm.tests import sweep


@pytest.mark.parametrize(
    ("number", "estimator"), [(2, "StepwiseCRM"), (3, "FullLikelihoodCRM"), (5, "TotalsCRM")]
)
def test_a_combination_of_options_keeps_the_invariants(number, estimator):
    sweep.check([0, number], estimator=estimator)
