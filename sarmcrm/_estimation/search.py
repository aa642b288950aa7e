"""Running the steps: where each starts, and what constrains it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from sarmcrm._estimation.climber import Climber
from sarmcrm._estimation.modes import peak_starts
from sarmcrm._estimation.newton import Constraints, Solution
from sarmcrm._estimation.start import diverging_counts, start_values
from sarmcrm._estimation.steps import Equations, Step
from sarmcrm._typing import Array


@dataclass(frozen=True)
class Options:
    """`start` is in working parameters, and `fixed` in the user's."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    start: Array | None = None
    method: str = "newton"
    maxiter: int = 200


class Search:
    """One fit in progress. `constraints` grow as each step's admissible set becomes known."""

    def __init__(
        self,
        equations: Equations,
        options: Options,
        progress: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.equations, self.layout = equations, equations.layout
        self.options, self.progress = options, progress
        self.modes: list[tuple[float, float]] = []
        self.outcomes: list[tuple[Step, Solution]] = []
        layout, fixed = self.layout, options.fixed
        size = len(layout.names)
        self.theta01 = layout.names.index("theta01")
        self.constraints = Constraints(
            np.empty((0, size)),
            np.empty(0),
            np.empty(0),
            layout.basis[[layout.names.index(name) for name in fixed]],
        )
        for name, extra in layout.extras.items():
            self._bound(name, extra.unbounded(extra.lower), extra.unbounded(extra.upper))
        self.interval = layout.spec.latent.interval()
        if held := self._held(layout.thetas[1:3]):
            self.interval = layout.spec.latent.interval_given(held, layout.spec.claims_allowed)
        low, high = self.interval
        if not low - 1e-9 <= fixed.get("theta01", low) <= high + 1e-9:
            raise ValueError(
                f"theta01 cannot be fixed at {fixed['theta01']:g}: with these kernels and the "
                f"other fixed values it must lie in [{low:g}, {high:g}]."
            )
        self._bound("theta01", low, high)
        self.params = self._start()

    def _held(self, names: Sequence[str]) -> dict[int, float]:
        return {i: self.options.fixed[n] for i, n in enumerate(names) if n in self.options.fixed}

    def _bound(self, name: str, low: float, high: float) -> None:
        if name not in self.options.fixed:
            self._constrain([name], np.ones((1, 1)), [low], [high])

    def _constrain(self, names: Sequence[str], loadings: Array, low: object, high: object) -> None:
        old = self.constraints
        rows = np.zeros((len(loadings), old.rows.shape[1]))
        rows[:, self.layout.indices(names)] = loadings
        self.constraints = Constraints(
            np.vstack([old.rows, rows]), np.r_[old.lower, low], np.r_[old.upper, high], old.held
        )

    def _start(self) -> Array:
        layout, options, data = self.layout, self.options, self.equations.portfolio
        params = start_values(layout, data) if options.start is None else options.start.copy()
        bounded = self.constraints.rows.argmax(axis=1)
        params[bounded] = np.clip(params[bounded], self.constraints.lower, self.constraints.upper)

        freq, held = layout.slices["freq"], self.constraints.held
        directions, move = diverging_counts(data)
        self.diverging = np.zeros((len(directions), len(params)))
        self.diverging[:, freq] = directions
        if len(held) and len(directions):
            # A fixed coefficient stops the directions that would change it.
            free = linalg.null_space(held @ self.diverging.T)
            self.diverging = free.T @ self.diverging
            move = move @ linalg.pinv(self.diverging[:, freq]) @ self.diverging[:, freq]
        if len(self.diverging):
            if options.start is not None:
                params[freq] = start_values(layout, data)[freq]
            params[freq] += move
            self.constraints = self.constraints.holding(self.diverging)
        if len(held):
            params += self._least_change(held, list(options.fixed.values()) - held @ params)
        return params

    def _least_change(self, rows: Array, change: Array) -> Array:
        """The move that changes `rows @ params` as asked, and the predictors least."""
        data, metric = self.equations.portfolio, np.eye(rows.shape[1])
        for name, design in (("freq", data.freq_design), ("sev", data.sev_design)):
            if rows[:, (at := self.layout.slices[name])].any():
                metric[at, at] = design.T @ design / len(design)
        pulled = np.linalg.solve(metric, rows.T)
        return pulled @ np.linalg.solve(rows @ pulled, change)

    @property
    def climber(self) -> Climber:
        options = self.options
        return Climber(
            self.layout, self.constraints, options.method, options.maxiter, self.progress
        )

    def finish(self, step: Step, solution: Solution) -> None:
        self.params = solution.x
        self.outcomes.append((step, solution))

    def run(self) -> None:
        equations = self.equations
        self._warm_counts()
        for step in equations.steps:
            if step in equations.tuples:
                self.params = self._enter_polygon(step)
            if "sev" in step.estimated and "theta01" in step.estimated:
                self.finish(step, self._highest_mode(step))
            else:
                self.finish(step, self.climber.climb(step, self.params))

    def _warm_counts(self) -> None:
        """Take the first, rough Newton steps for the counts on a part of a large book."""
        equations, data = self.equations, self.equations.portfolio
        if len(data.counts) > 200_000 and not len(self.diverging):
            part = data.take(np.arange(0, len(data.counts), 12))
            # A level that is rare in the part could start far off.
            if np.all(np.count_nonzero(part.freq_design_by_claim, axis=0) >= 20):
                equations = Equations(self.layout, part)
                self.params = self.climber.climb(equations.counts, self.params, 1.0).x

    def _enter_polygon(self, step: Step) -> Array:
        """Add a later step's admissible set to the constraints, and return a point inside it."""
        spec, own = self.layout.spec, self.layout.indices(step.estimated)
        earlier, params = self.params[self.theta01 : own[0]], self.params.copy()
        held = self._held(step.estimated)
        params[own], margin = spec.latent.feasible_pair(earlier, spec.claims_allowed, held)
        if margin < -1e-7:
            raise ValueError(
                f"The fixed values of {' and '.join(step.estimated[i] for i in held)} are not "
                "admissible beside the earlier thetas. Fix those too, or choose other values."
            )
        if len(held) < 2:
            box = spec.latent.box(earlier, spec.claims_allowed)
            self._constrain(step.estimated, spec.latent.loadings, *box)
        return params

    def _highest_mode(self, step: Step) -> Solution:
        """Climb each promising peak of the profile in theta01, and keep the highest."""
        climber, equations = self.climber, self.equations
        if step is not equations.claims:
            self.params = climber.climb(equations.counts, self.params, 1.0).x
        starts = [self.params]
        if "theta01" not in self.options.fixed and np.ptp(self.interval) > 0:
            given = starts if self.options.start is not None else []
            starts = given + peak_starts(climber, equations, self.params, self.interval)
        solutions = [climber.climb(step, start) for start in starts]
        solutions.sort(key=lambda solution: -solution.total.value)
        for solution in solutions:
            theta01 = float(solution.x[self.theta01])
            if all(abs(theta01 - other) > 0.05 for other, _ in self.modes):
                self.modes.append((theta01, solution.total.value))
        return solutions[0]
