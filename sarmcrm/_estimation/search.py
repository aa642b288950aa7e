"""Running the steps: the constraints of each, and the search over the modes in theta01."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import interpolate, linalg

from sarmcrm._estimation import assembly, newton
from sarmcrm._estimation.assembly import Total
from sarmcrm._estimation.newton import Constraints, Solution
from sarmcrm._estimation.start import diverging_counts, start_values
from sarmcrm._estimation.steps import Equations, Step
from sarmcrm._typing import Array

_GRID = np.array([0.2, 0.45, 0.72, 0.97])  # shares of the way from 0 to each end of the interval
_ROUGH = 0.1  # the gain that may be left to a quadratic forecast on that grid
_RIVAL = 10.0  # a mode whose rough height is this close to the best is climbed as well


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
        self.iterations = 0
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

    def climb(
        self,
        step: Step,
        params: Array,
        tolerance: float = newton.TOLERANCE,
        hold_theta01: bool = False,
    ) -> Solution:
        """Maximise one step from `params`. The solution's x is the whole parameter vector."""
        own = self.layout.indices(step.estimated)
        constraints = self.constraints
        if hold_theta01:
            constraints = constraints.holding(np.eye(len(params))[[self.theta01]])
        constraints = constraints.on(own)

        def whole(x: Array) -> Array:
            moved = params.copy()
            moved[own] = x
            return moved

        def objective(x: Array) -> Total:
            self.progress(", ".join(step.estimated))
            total = assembly.total(step.terms, self.equations.point(whole(x), step))
            return Total(total.value, total.gradient[own], total.hessian[np.ix_(own, own)])

        x, maxiter = params[own], self.options.maxiter
        if self.options.method == "bfgs" and tolerance == newton.TOLERANCE:
            x = newton.quasi_newton(objective, x, constraints, maxiter)
        solution = newton.maximize(objective, x, constraints, maxiter, tolerance)
        self.iterations += solution.iterations
        return replace(solution, x=whole(solution.x))

    def finish(self, step: Step, solution: Solution) -> None:
        self.params = solution.x
        self.outcomes.append((step, solution))

    def run(self) -> None:
        equations = self.equations
        counts = self.climb(equations.counts, self.params)
        self.params = counts.x
        for step in equations.steps:
            if step is equations.counts:
                self.finish(step, counts)
            elif step in equations.tuples:
                self.finish(step, self.climb(step, self._enter_polygon(step)))
            elif "sev" in step.estimated and "theta01" in step.estimated:
                self.finish(step, self._highest_mode(step))
            else:
                self.finish(step, self.climb(step, self.params))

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
        claims = self.equations.claims
        if "theta01" in self.options.fixed or np.ptp(self.interval) == 0:
            starts = [self.params]
        else:
            starts = self._peaks()
            if self.options.start is not None:
                starts.append(self.params)
        solutions = [
            self.climb(claims, start, 1e-3 if step is not claims else newton.TOLERANCE)
            for start in starts
        ]
        if step is not claims:
            solutions = [self.climb(step, solution.x) for solution in solutions]
        solutions.sort(key=lambda solution: -solution.total.value)
        for solution in solutions:
            theta01 = float(solution.x[self.theta01])
            if all(abs(theta01 - other) > 0.05 for other, _ in self.modes):
                self.modes.append((theta01, solution.total.value))
        return solutions[0]

    def trace(self, step: Step, start: Solution, path: Array, tolerance: float) -> list[Solution]:
        """Maximise a step at each theta01 on a path, following the ridge from one to the next."""
        solutions: list[Solution] = []
        last = start
        for theta01 in path:
            guess = self._along_ridge(step, last, theta01)
            solutions.append(self.climb(step, guess, tolerance, hold_theta01=True))
            if np.isfinite(solutions[-1].total.value):
                last = solutions[-1]
        return solutions

    def _along_ridge(self, step: Step, solution: Solution, theta01: float) -> Array:
        """Parameters at another theta01, the step's last, with the others' first-order response."""
        own, total = self.layout.indices(step.estimated), solution.total
        guess = solution.x.copy()
        if np.isfinite(total.value):
            constraints = self.constraints.holding(np.eye(len(guess))[[self.theta01]]).on(own)
            pull = total.gradient + (theta01 - guess[self.theta01]) * total.hessian[-1]
            move, _ = newton.ascent(total._replace(gradient=pull), guess[own], constraints)
            guess[own] += move * min(1.0, constraints.reach(guess[own], move))
        guess[self.theta01] = theta01
        return guess

    def _peaks(self) -> list[Array]:
        """Start values near each local maximum of a coarse profile in theta01."""
        claims, (low, high) = self.equations.claims, self.interval
        start = self.params.copy()
        start[self.theta01] = centre = 0.0 if low < 0 < high else (low + high) / 2
        if centre == 0:
            start = self.climb(self.equations.pooled_sizes, start, 1e-2).x
        middle = self.climb(claims, start, _ROUGH, hold_theta01=True)
        left, right = (
            self.trace(claims, middle, centre + _GRID * (end - centre), _ROUGH)
            for end in (low, high)
        )
        profile = [s for s in [*left[::-1], middle, *right] if np.isfinite(s.total.value)]
        if len(profile) < 2:
            return [start]
        thetas = np.array([s.x[self.theta01] for s in profile])
        heights = np.array([s.total.value + s.gain for s in profile])
        slopes = np.array([s.total.gradient[-1] + s.total.hessian[-1] @ s.step for s in profile])
        curve = interpolate.CubicHermiteSpline(thetas, heights, slopes)
        peaks = [t for t in curve.derivative().roots(extrapolate=False) if curve(t, 2) < 0]
        peaks += [t for t, rising in ((low, slopes[0] < 0), (high, slopes[-1] > 0)) if rising]
        peaks = [t for t in peaks if curve(t) > max(curve(peaks)) - _RIVAL] or [
            thetas[heights.argmax()]
        ]
        return [
            self._along_ridge(claims, profile[np.abs(thetas - peak).argmin()], peak)
            for peak in np.clip(peaks, thetas[0], thetas[-1])
        ]
