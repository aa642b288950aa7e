"""Newton's method under constraints. It is indifferent to units, and can end on an edge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from sarmcrm._estimation.bordered import Eliminated
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.optimisation.constraints import TOUCH, Constraints
from sarmcrm._estimation.optimisation.linear import Curvature, FreeSpace, natural_scale
from sarmcrm._estimation.optimisation.monotone import shortest_move
from sarmcrm._typing import Array

TOLERANCE = 1e-9  # of the gain in log-likelihood that a further step promises
_STALL = 1e-5  # a promised gain this small may be lost in the rounding of a large sum
# A step this short, which promises this little, lands on the maximum to about its own square, and
# changes the Hessian by less than 0.1%.
_SHORT_STEP, _SMALL_GAIN = 1e-3, 1e-4
_STILL_MOVING = 0.05  # a longer step in a bounded parameter is more than a last correction


@dataclass(frozen=True, eq=False)
class Solution:
    """`step` is the move that Newton's method would make next, and `gain` what it promises."""

    x: Array
    objective: Objective
    step: Array
    gain: float
    iterations: int
    failure: str = ""


def ascent(at: Objective, x: Array, constraints: Constraints) -> tuple[Array, float]:
    """The Newton step that crosses no active constraint, and the gain that it promises.

    With curvature A, gradient g and inward normals N, it is A^-1 (g + N m) for the multipliers
    m >= 0 that make it shortest: a non-negative least squares problem. Monotone curves are
    then met exactly, by the change to that step that loses least.
    """
    hessian = at.hessian.ready_to_eliminate(constraints.held)
    reduced = Eliminated(hessian)
    rest = hessian.partition.rest  # the parameters that remain once a large factor is eliminated
    at_lower, at_upper = constraints.sides(x)
    normals = np.vstack([constraints.rows[at_lower], -constraints.rows[at_upper]])[:, rest]
    slopes, room = constraints.slopes(x, rest)
    scale = natural_scale(hessian.corner)
    gradient = reduced.pull(at.gradient)

    def on_face(rows: Array) -> tuple[FreeSpace, Curvature, Array]:
        """The moves that keep these rows fixed too, and the curvature and gradient in them."""
        space = FreeSpace(np.vstack([constraints.held[:, rest], rows]), scale)
        return space, Curvature(-space.reduced(reduced.complement)), space.basis.T @ gradient

    def best_step(space: FreeSpace, curvature: Curvature, pull: Array) -> Array:
        step = space.basis @ curvature.solve(pull)
        if len(slopes) and len(pull):
            moves = space.basis @ curvature.root  # each has a curvature of 1
            step = step + moves @ shortest_move(slopes @ moves, -room - slopes @ step)
        return step

    # First try the step that ignores the inequalities.
    space, curvature, pull = on_face(normals[:0])
    step = best_step(space, curvature, pull)
    if len(pull) and np.any(normals @ step < -1e-12):
        pushes = curvature.whitened(space.basis.T @ np.vstack([normals, slopes[room < TOUCH]]).T)
        sizes = np.maximum(np.linalg.norm(pushes, axis=0), 1e-300)
        target = -curvature.whitened(pull)
        found = optimize.lsq_linear(pushes / sizes, target, bounds=(0, np.inf), method="bvls")
        binding = found.x[: len(normals)] > 0
        # The face has its own curvature, which is often definite where the whole is not.
        while True:
            step = best_step(*on_face(normals[binding]))
            blocked = (normals @ step < -1e-12) & ~binding
            if not blocked.any():
                break
            binding |= blocked
    step = reduced.whole_move(step, at.gradient)
    # On a quadratic, the full Newton step gains half of what its first slope suggests.
    return step, float(at.gradient @ step / 2)


def _is_finite(at: Objective) -> bool:
    return bool(np.isfinite(at.value + at.gradient.sum())) and at.hessian.is_finite()


def maximize(
    objective: Callable[[Array], Objective],
    x: Array,
    constraints: Constraints,
    maxiter: int,
    tolerance: float = TOLERANCE,
    is_costly: bool = False,
) -> Solution:
    """Climb from a feasible x to a local maximum.

    If the objective `is_costly`, a very short last step is taken without evaluating it again.
    """
    x = constraints.tilted(x)
    at = objective(x)
    if not _is_finite(at):
        failure = "the objective is not finite at the start values"
        return Solution(x, at._replace(value=-np.inf), np.zeros(len(x)), 0.0, 0, failure)
    for iteration in range(maxiter + 1):
        here = constraints.at(x)
        step, gain = ascent(at, x, here)
        solution = Solution(x, at, step, gain, iteration)
        # A parameter on its way to a family's limit gains ever less, but must still get there.
        travelling = tolerance <= TOLERANCE and np.any(np.abs(here.rows @ step) > _STILL_MOVING)
        is_last = iteration == maxiter
        if gain < tolerance and (is_last or not travelling):
            return solution
        if is_last:
            break
        is_short = gain < _SMALL_GAIN and np.abs(step).max() < _SHORT_STEP
        if is_costly and is_short and here.curved is None and here.reach(x, step) >= 1:
            forecast = at._replace(value=at.value + gain)
            return Solution(here.tilted(x + step), forecast, np.zeros(len(x)), 0.0, iteration + 1)
        moved = _line_search(objective, solution, here)
        if moved is None:
            if gain >= _STALL:
                failure = "no step along Newton's direction raises the objective"
                return replace(solution, failure=failure)
            return solution
        x, at = moved
        # If so small a promise ends in a loss, only rounding is left.
        if gain < _STALL and not travelling and at.value < solution.objective.value:
            return solution
    return replace(solution, failure=f"it reached maxiter={maxiter}")


def _line_search(
    objective: Callable[[Array], Objective], start: Solution, constraints: Constraints
) -> tuple[Array, Objective] | None:
    """The next point along Newton's step and its objective, or None if no length will do."""
    step, gain = start.step, start.gain
    height = start.objective.value
    reach = constraints.reach(start.x, step)
    # A step is not refused for a loss that is within the objective's rounding.
    noise = 1e-13 * abs(height) + 1e-10

    def moved(length: float) -> tuple[Array, Objective]:
        x = constraints.restore(start.x + length * step)
        return x, objective(x)

    length = min(1.0, reach)
    for _ in range(30):  # by then the step has shrunk to about 1e-14 of itself
        x, trial = moved(length)
        # Armijo's rule: the step must bring a small share of the gain that it promised.
        if _is_finite(trial) and trial.value - height >= 1e-3 * gain * length - noise:
            break
        length /= 3
    else:
        return None
    # On a quadratic the slope at the full step is zero. Where a third of it is left, as on the
    # way to a family's limit, longer steps save iterations. The first slope is twice the gain.
    while 1 <= length < min(reach, 8) and trial.gradient @ step > 0.65 * gain:
        longer = min(3 * length, reach)
        further_x, further = moved(longer)
        if not _is_finite(further) or further.value <= trial.value:
            break
        length, x, trial = longer, further_x, further
    return x, trial
