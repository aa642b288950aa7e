"""Newton's method under linear constraints, against SciPy's bounded least squares."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from sarmcrm._estimation.bordered import Bordered, Partition
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.optimisation import newton
from sarmcrm._estimation.optimisation.constraints import Constraints


@given(st.integers(0, 10**6))
def test_it_finds_the_maximum_of_a_quadratic_in_a_box(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(8, 4)), 3 * rng.normal(size=8)

    def objective(x):
        residuals, hessian = target - design @ x, Bordered(Partition(np.zeros(4, bool)))
        hessian.corner -= design.T @ design
        return Objective(-residuals @ residuals / 2, design.T @ residuals, hessian)

    box = Constraints(np.eye(4), -np.ones(4), np.ones(4), np.empty((0, 4)))
    solution = newton.maximize(objective, np.zeros(4), box, maxiter=50)
    assert not solution.failure
    assert_allclose(solution.x, optimize.lsq_linear(design, target, (-1, 1), "bvls").x, atol=1e-4)
