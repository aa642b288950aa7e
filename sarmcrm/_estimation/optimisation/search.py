"""A search in progress: its point, its constraints and its priors, and how one step is climbed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.likelihood import assembly
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.optimisation import newton, shrinkage
from sarmcrm._estimation.optimisation.constraints import CoherentSet, Constraints
from sarmcrm._estimation.optimisation.monotone import monotone_curves
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.parameters import Point
from sarmcrm._probability.copulas.copula import LinearSet
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

Progress = Callable[[str], object]
# A tolerance is the gain in log-likelihood that may be left. A gain of 0.5 is one standard error.
ROUGH_TOLERANCE = 1.0
LARGE_BOOK = 200_000  # policies, from where passes over the rows are worth saving
_FIRST_PRECISION = 10.0  # of a shrunk term: levels that differ by about 30%


@dataclass(frozen=True)
class Options:
    """`start` is in working parameters, and `fixed` in the user's.

    The penalised terms that have `precisions` here keep them, and are not tuned. A fit that is
    only to price, as a fold's is, can go without `errors`.
    """

    fixed: Mapping[str, float] = field(default_factory=dict)
    start: Array | None = None
    method: str = "newton"
    maxiter: int = 200
    precisions: Mapping[str, float] = field(default_factory=dict)
    errors: bool = True


class Search:
    """The state of a fit, from its start values to its last step.

    The `constraints` are on the whole vector, and grow as each step's set becomes known. `first`
    is the position of the first dependence parameter, and `interval` is its range.
    """

    def __init__(
        self,
        equations: Equations,
        options: Options,
        params: Array,
        progress: Progress = no_progress,
    ) -> None:
        self.equations, self.layout = equations, equations.layout
        self.options, self.progress = options, progress
        self.outcomes: list[tuple[Step, Solution]] = []
        self.modes: list[tuple[float, float]] = []  # each peak's first parameter and height
        self.diverging = np.empty((0, len(params)))
        self.precisions = {term.name: _FIRST_PRECISION for term in self.layout.penalised_terms}
        self.precisions.update(options.precisions)
        self.is_warm = False  # whether earlier rough fits have brought it near the answer
        self.has_circled = False  # whether a tuning of the priors has run out of rounds
        self.dispersions = dict.fromkeys(self.precisions, 1.0)

        layout, fixed = self.layout, options.fixed
        spec = layout.spec
        first = layout.first_dependence
        self.first = layout.position(first)
        second_step = spec.copula.step_names(2) if spec.order > 1 else ()
        self.interval = spec.copula.first_interval(self._held(second_step), spec.claims_allowed)
        low, high = self.interval
        if first in fixed and not low - 1e-9 <= fixed[first] <= high + 1e-9:
            raise ValueError(
                f"{first} cannot be fixed at {fixed[first]:g}: with this copula and the other "
                f"fixed values it must lie in [{low:g}, {high:g}]."
            )

        # The shapes and the first dependence parameter have bounds, unless they are fixed.
        ranges = {}
        for name, shape in layout.shapes.items():
            if name not in fixed:
                ranges[name] = shape.link.unbounded(np.array([shape.lower, shape.upper]))
        if first not in fixed:
            ranges[first] = self.interval
        lower, upper = np.reshape(list(ranges.values()), (-1, 2)).T
        bounded = layout.indices(ranges)
        box = LinearSet(np.eye(len(ranges)), lower, upper)
        self.constraints = Constraints.none(len(params)).holding(layout.rows_of(fixed))
        self.constraints = self.constraints.within(bounded, box)
        self.constraints = replace(self.constraints, curves=tuple(monotone_curves(layout, fixed)))
        self.params = params.copy()
        self.params[bounded] = np.clip(params[bounded], lower, upper)

    def _held(self, names: Sequence[str]) -> dict[int, float]:
        """The fixed values among these parameters, by their position in `names`."""
        fixed = self.options.fixed
        return {i: fixed[name] for i, name in enumerate(names) if name in fixed}

    def enter(self, step: Step) -> None:
        """Add a later step's admissible set to the constraints, and move to a point inside it."""
        spec, layout = self.layout.spec, self.layout
        if step.order < 2:
            return
        names = spec.copula.step_names(step.order)
        own = layout.indices(names)
        held = self._held(names)
        if layout.first_dependence in step.estimated:  # the set then moves with the first parameter
            curved = CoherentSet(spec.copula, layout.indices(layout.dependence), held)
            self.constraints = replace(self.constraints, curved=curved)
            self.params = self.constraints.restore(self.params)
            return
        earlier = self.params[self.first : own[0]]
        self.params = self.params.copy()
        self.params[own], region = spec.copula.step_set(earlier, held, spec.claims_allowed)
        if len(held) < len(names):
            self.constraints = self.constraints.within(own, region)

    def own_constraints(self, step: Step, hold_first: bool = False) -> Constraints:
        """The constraints in the step's own parameters."""
        constraints = self.constraints
        if hold_first:
            row = np.zeros(len(self.params))
            row[self.first] = 1
            constraints = constraints.holding(row)
        return constraints.on(self.layout.indices(step.estimated))

    def climb(
        self,
        step: Step,
        params: Array,
        tolerance: float = newton.TOLERANCE,
        hold_first: bool = False,
    ) -> Solution:
        """Maximise from `params`. The solution's x is whole; its derivatives are the step's own."""
        own = self.layout.indices(step.estimated)
        constraints = self.own_constraints(step, hold_first)
        # A held parameter needs no derivatives, and a dependence that is held at 0 needs no ranks.
        moving = tuple(name for name in step.estimated if name not in self.options.fixed)
        inner = np.searchsorted(own, self.layout.indices(moving))
        sides = dict.fromkeys(self.layout.blocks[name].side for name in step.estimated)

        def whole(x: Array) -> Array:
            moved = params.copy()
            moved[own] = x
            return moved

        def objective(x: Array) -> Objective:
            self.progress(", ".join(sides))
            point = Point(self.layout, whole(x), moving)
            value, gradient, hessian = assembly.objective(step.terms, point)
            if len(inner) < len(own):  # the held parameters get derivatives of zero
                padded_gradient = np.zeros(len(own))
                padded_hessian = Bordered(self.layout.partition(step.estimated))
                padded_gradient[inner] = gradient
                padded_hessian.add_rows_of(hessian, inner)
                gradient, hessian = padded_gradient, padded_hessian
            log_prior, slope, precision = self.layout.log_prior(whole(x), self.precisions)
            hessian.add_diagonal(-precision[own])
            return Objective(value + log_prior[own].sum(), gradient + slope[own], hessian)

        maxiter = self.options.maxiter
        is_costly = len(self.equations.portfolio.counts) > LARGE_BOOK
        solution = newton.maximize(
            objective, params[own], constraints, maxiter, tolerance, is_costly
        )
        return replace(solution, x=whole(solution.x))

    def released(self, step: Step, solution: Solution, most_gain: float = np.inf) -> Array:
        """Where one Newton step would take the solution, if no curve had to be monotone."""
        params, constraints = solution.x.copy(), self.own_constraints(step)
        if constraints.curves:
            own = self.layout.indices(step.estimated)
            free = replace(constraints, curves=()).at(params[own])
            move, gain = newton.ascent(solution.objective, params[own], free)
            params[own] += move * np.sqrt(min(most_gain / max(gain, 1e-300), 1))
        return params

    def maximise(self, step: Step, tolerance: float = newton.TOLERANCE) -> Solution:
        """Tune the step's priors, and climb from where the search stands."""
        shrinkage.tune(self, step, is_near=self.is_warm)
        return self.climb(step, self.params, tolerance)

    def finish(self, step: Step, solution: Solution) -> None:
        self.params = solution.x
        self.outcomes.append((step, solution))
