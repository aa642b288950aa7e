"""Newton's method under linear constraints. It is indifferent to units, and can end on an edge."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg, optimize

from sarmcrm._estimation.assembly import Total
from sarmcrm._typing import Array

TOLERANCE = 1e-9  # of the gain in log-likelihood that a further step promises
_TOUCH = 1e-9
_LONGEST_STEP = 3.0  # in a bounded parameter, all of which are on a log scale or of order one


@dataclass(frozen=True, eq=False)
class Constraints:
    """`lower <= rows @ x <= upper`, and no move along `held`."""

    rows: Array
    lower: Array
    upper: Array
    held: Array

    def holding(self, rows: Array) -> Constraints:
        return Constraints(self.rows, self.lower, self.upper, np.vstack([self.held, rows]))

    def on(self, indices: Array) -> Constraints:
        """The constraints that involve the given coordinates, in those coordinates."""
        used, held = self.rows[:, indices].any(axis=1), self.held[:, indices]
        rows = self.rows[np.ix_(used, indices)]
        return Constraints(rows, self.lower[used], self.upper[used], held[held.any(axis=1)])

    def sides(self, x: Array) -> tuple[Array, Array]:
        """Which rows are at their lower bound, and which at their upper."""
        position = self.rows @ x
        return position <= self.lower + _TOUCH, position >= self.upper - _TOUCH

    def reach(self, x: Array, step: Array) -> float:
        """The longest multiple of a step that stays inside, and within the step limit."""
        speed = self.rows @ step
        moving = np.abs(speed) > 1e-12
        room = np.where(speed > 0, self.upper, self.lower) - self.rows @ x
        room = np.clip(room, -_LONGEST_STEP, _LONGEST_STEP)
        return float(np.min(np.abs(room[moving] / speed[moving]), initial=np.inf))


@dataclass(frozen=True, eq=False)
class Solution:
    """`step` is the move that Newton's method would make next, and `gain` what it promises."""

    x: Array
    total: Total
    step: Array
    gain: float
    iterations: int
    failure: str = ""


def free_directions(rows: Array, scale: Array) -> Array:
    """A basis of the moves that leave `rows @ x` alone, orthonormal in units of `scale`."""
    single = np.count_nonzero(rows, axis=1) == 1
    pinned = rows[single].any(axis=0)
    mixed = rows[~single] * scale * ~pinned
    mixed = mixed[mixed.any(axis=1)]
    touched = mixed.any(axis=0)
    basis = np.eye(len(scale))[:, ~pinned & ~touched]
    if touched.any():
        unit_rows = mixed[:, touched] / np.linalg.norm(mixed, axis=1, keepdims=True)
        basis = np.hstack([basis, np.eye(len(scale))[:, touched] @ linalg.null_space(unit_rows)])
    return basis * scale[:, None]


def natural_scale(hessian: Array) -> Array:
    curvature = np.abs(np.diag(hessian))
    return 1 / np.sqrt(np.where(curvature > 1e-200, curvature, 1.0))


def _subsets(items: Sequence[int]) -> Iterator[list[int]]:
    return (list(c) for size in range(len(items) + 1) for c in combinations(items, size))


def ascent(total: Total, x: Array, constraints: Constraints) -> tuple[Array, float]:
    """The best Newton step over the faces that meet at x. Few constraints are ever active."""
    at_lower, at_upper = constraints.sides(x)
    scale = natural_scale(total.hessian)
    best, best_gain = np.zeros(len(x)), 0.0
    for face in _subsets(np.flatnonzero(at_lower | at_upper).tolist()):
        basis = free_directions(np.vstack([constraints.held, constraints.rows[face]]), scale)
        curvature, axes = np.linalg.eigh(-basis.T @ total.hessian @ basis)
        axes = basis @ axes
        # Taking absolute curvatures gives an uphill step where the objective is not concave.
        step = axes @ (total.gradient @ axes / np.maximum(np.abs(curvature), 1e-13))
        speed = constraints.rows @ step
        blocked = (at_lower & (speed < -1e-12)) | (at_upper & (speed > 1e-12))
        if not blocked.any() and (gain := total.gradient @ step / 2) > best_gain:
            best, best_gain = step, float(gain)
    return best, best_gain


def _is_finite(total: Total) -> bool:
    return all(np.isfinite(part).all() for part in total)


def maximize(
    objective: Callable[[Array], Total],
    x: Array,
    constraints: Constraints,
    maxiter: int,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Climb from a feasible x to a local maximum."""
    total = objective(x)
    if not _is_finite(total):
        failure = "the objective is not finite at the start values"
        return Solution(x, total._replace(value=-np.inf), np.zeros(len(x)), 0.0, 0, failure)
    failure = f"it reached maxiter={maxiter}"
    for iteration in range(maxiter + 1):
        step, gain = ascent(total, x, constraints)
        # A parameter on its way to a family's limit gains ever less, but must still get there.
        travelling = tolerance <= TOLERANCE and np.any(np.abs(constraints.rows @ step) > 0.05)
        if gain < tolerance and not (travelling and iteration < maxiter):
            return Solution(x, total, step, gain, iteration)
        if iteration == maxiter:
            break
        moved = _line_search(objective, x, total, step, gain, constraints.reach(x, step))
        if moved is None:
            failure = "" if gain < 1e-5 else "no step along Newton's direction raises the objective"
            break
        x, total = moved
    return Solution(x, total, step, gain, iteration, failure)


def _line_search(
    objective: Callable[[Array], Total],
    x: Array,
    total: Total,
    step: Array,
    gain: float,
    reach: float,
) -> tuple[Array, Total] | None:
    noise = 1e-13 * abs(total.value) + 1e-10
    length = min(1.0, reach)
    for _ in range(30):
        trial = objective(x + length * step)
        if _is_finite(trial) and trial.value - total.value >= 1e-3 * gain * length - noise:
            break
        length /= 3
    else:
        return None
    # Where the slope has barely dropped, as on the way to a limit, longer steps save iterations.
    while 1 <= length < min(reach, 8) and trial.gradient @ step > 0.65 * gain:
        longer = min(3 * length, reach)
        further = objective(x + longer * step)
        if not _is_finite(further) or further.value <= trial.value:
            break
        length, trial = longer, further
    return x + length * step, trial


def quasi_newton(
    objective: Callable[[Array], Total], x: Array, constraints: Constraints, maxiter: int
) -> Array:
    """SciPy's constrained BFGS method (SLSQP), which uses curvature only to scale the start."""
    start = objective(x)
    basis = free_directions(constraints.held, natural_scale(start.hessian))
    if not _is_finite(start) or not basis.size:
        return x

    def loss(z: Array) -> tuple[float, Array]:
        total = objective(x + basis @ z)
        if not _is_finite(total):
            return 1e100, np.zeros(len(z))
        return start.value - total.value, -total.gradient @ basis

    position = constraints.rows @ x
    bounds = constraints.lower - position, constraints.upper - position
    within = [optimize.LinearConstraint(constraints.rows @ basis, *bounds)] if len(position) else []
    z = np.zeros(basis.shape[1])
    options = {"maxiter": maxiter, "ftol": 1e-10}
    found = optimize.minimize(
        loss, z, jac=True, method="SLSQP", constraints=within, options=options
    )
    moved = x + basis @ found.x
    reached = constraints.rows @ moved
    inside = (reached >= constraints.lower - _TOUCH) & (reached <= constraints.upper + _TOUCH)
    return moved if found.fun < 0 and inside.all() else x
