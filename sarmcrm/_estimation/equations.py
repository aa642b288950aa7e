"""An estimator's steps on one portfolio, and their stacked estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.likelihood import assembly, scores
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.likelihood.terms import ClaimTerm, CountTerm, Term
from sarmcrm._estimation.parameters import COUNT, ParameterLayout, Point
from sarmcrm._typing import Array

if TYPE_CHECKING:
    from sarmcrm._estimation.optimisation.newton import Solution
    from sarmcrm._estimation.optimisation.search import Search


def _maximise(search: Search, step: Step, tolerance: float) -> Solution:
    return search.maximise(step, tolerance)


@dataclass(frozen=True, eq=False)
class Step:
    """Maximise the sum of `terms` over the `estimated` blocks, with earlier steps plugged in.

    `order` is that of the last dependence parameters among them, or 0. The terms also read the
    `later` blocks, with whose steps the `solver` then takes turns. A solver is given the search,
    the step, and the gain in the objective that it may leave. Unless it `has_objective`, the step
    is only a set of equations, and adds nothing to a likelihood.
    """

    terms: tuple[Term, ...]
    estimated: tuple[str, ...]
    order: int = 0
    later: tuple[str, ...] = ()
    solver: Callable[[Search, Step, float], Solution] = _maximise
    has_objective: bool = True


class Equations:
    """An estimator's stacked estimating equations on one portfolio, in working parameters."""

    def __init__(self, layout: ParameterLayout, portfolio: Portfolio) -> None:
        self.layout, self.portfolio = layout, portfolio
        self.estimator = layout.spec.estimator
        self.whole_margins = Margins(layout, portfolio)
        self.counts = Step((CountTerm(self.whole_margins),), layout.side(COUNT))

    @cached_property
    def margins(self) -> Margins:
        """The margins in which the severity family is fitted. They leave out any tail."""
        return self.layout.spec.tail.body_margins(self.whole_margins)

    @cached_property
    def pooled_claims(self) -> Step:
        layout = self.layout
        estimated = {*layout.location, *layout.severity_shapes, *layout.fixed_odds}
        return Step((ClaimTerm(self.margins),), layout.in_order(estimated))

    @cached_property
    def tail_steps(self) -> list[Step]:
        return self.layout.spec.tail.steps(self)

    @cached_property
    def steps(self) -> list[Step]:
        return self.layout.spec.sev_fit.completed(self, self.estimator.steps(self))

    @cached_property
    def steps_if_independent(self) -> list[Step]:
        return self.layout.spec.sev_fit.completed(self, self.estimator.steps_if_independent(self))

    def objective(self, step: Step, params: Array) -> float:
        return assembly.objective(
            step.terms, Point(self.layout, self.layout.as_priced(params))
        ).value

    def objectives(self, params: Array) -> tuple[float, ...]:
        return tuple(self.objective(step, params) for step in self.steps if step.has_objective)

    def objective_by_policy(self, params: Array) -> Array:
        terms = [term for step in self.steps if step.has_objective for term in step.terms]
        point = Point(self.layout, self.layout.as_priced(params))
        return assembly.values_by_policy(terms, point, len(self.portfolio.counts))

    def stacked(
        self, params: Array, steps: list[Step] | None = None, earlier: tuple[str, ...] = ()
    ) -> tuple[Array, Bordered]:
        """The estimating function and its block-triangular Jacobian, in the steps' rows."""
        layout = self.layout
        if steps is None:
            steps = self.steps
        score = np.zeros(len(params))
        jacobian = Bordered(layout.partition(layout.blocks), symmetric=False)
        for step in steps:
            point = Point(layout, params, step.estimated, earlier + step.later)
            result = assembly.objective(step.terms, point)
            own = layout.indices(step.estimated)
            is_own = np.isin(point.active, own)
            score[own] = result.gradient[is_own]
            jacobian.add_rows_of(result.hessian, point.active, is_own)
            earlier += step.estimated
        return score, jacobian

    def score_parts(self, params: Array, steps: list[Step] | None = None) -> list[scores.ScorePart]:
        if steps is None:
            steps = self.steps
        parts = []
        for step in steps:
            for term in step.terms:
                # Blocks that are only plugged in get no second derivatives, and scores need none.
                point = Point(self.layout, params, plugged=step.estimated)
                parts += scores.score_parts(term, point)
        return parts
