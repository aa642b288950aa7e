"""Maximising one step within the whole parameter vector, and tracing its profile in theta01."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sarmcrm._estimation import assembly, newton
from sarmcrm._estimation.assembly import Total
from sarmcrm._estimation.newton import Constraints, Solution
from sarmcrm._estimation.parameters import Layout, Point
from sarmcrm._estimation.steps import Step
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Climber:
    """`constraints` are on the whole vector, and `progress` hears of every evaluation."""

    layout: Layout
    constraints: Constraints
    method: str
    maxiter: int
    progress: Callable[[str], object]

    @property
    def theta01(self) -> int:
        return self.layout.slices["theta01"].start

    def holding(self, rows: Array) -> Climber:
        return replace(self, constraints=self.constraints.holding(rows))

    def _on(self, own: Array, hold_theta01: bool) -> Constraints:
        held = np.eye(len(self.layout.names))[[self.theta01] * hold_theta01]
        return self.constraints.holding(held).on(own)

    def climb(
        self,
        step: Step,
        params: Array,
        tolerance: float = newton.TOLERANCE,
        hold_theta01: bool = False,
    ) -> Solution:
        """Maximise from `params`. The solution's x is whole; its derivatives are the step's own."""
        own = self.layout.indices(step.estimated)
        constraints = self._on(own, hold_theta01)

        def whole(x: Array) -> Array:
            moved = params.copy()
            moved[own] = x
            return moved

        def objective(x: Array) -> Total:
            self.progress(", ".join(step.estimated))
            total = assembly.total(step.terms, Point(self.layout, whole(x), step.estimated))
            return Total(total.value, total.gradient[own], total.hessian[np.ix_(own, own)])

        x = params[own]
        if self.method == "bfgs" and tolerance == newton.TOLERANCE:
            x = newton.quasi_newton(objective, x, constraints, self.maxiter)
        solution = newton.maximize(objective, x, constraints, self.maxiter, tolerance)
        return replace(solution, x=whole(solution.x))

    def trace(self, step: Step, start: Solution, path: Array, tolerance: float) -> list[Solution]:
        """Maximise at each theta01 on a path, following the ridge from one to the next."""
        solutions, last = [], start
        for theta01 in path:
            guess = self.along_ridge(step, last, theta01)
            solutions.append(self.climb(step, guess, tolerance, hold_theta01=True))
            if np.isfinite(solutions[-1].total.value):
                last = solutions[-1]
        return solutions

    def along_ridge(self, step: Step, solution: Solution, theta01: float) -> Array:
        """Parameters at another theta01, the step's last, with the others' first-order response."""
        own, total = self.layout.indices(step.estimated), solution.total
        guess = solution.x.copy()
        if np.isfinite(total.value):
            constraints = self._on(own, hold_theta01=True)
            pull = total.gradient + (theta01 - guess[self.theta01]) * total.hessian[-1]
            move, _ = newton.ascent(total._replace(gradient=pull), guess[own], constraints)
            guess[own] += move * min(1.0, constraints.reach(guess[own], move))
        guess[self.theta01] = theta01
        return guess
