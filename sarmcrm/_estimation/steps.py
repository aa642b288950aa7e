"""The three estimators, each as a list of steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation import assembly
from sarmcrm._estimation.parameters import Layout, Point
from sarmcrm._estimation.terms import ClaimTerm, CountTerm, Margins, Term, TupleTerm
from sarmcrm._typing import Array


@dataclass(frozen=True)
class Step:
    """Maximise the sum of `terms` over the `estimated` predictors, earlier steps plugged in."""

    terms: tuple[Term, ...]
    estimated: tuple[str, ...]


class Equations:
    """An estimator's stacked estimating equations on one portfolio, in working parameters."""

    def __init__(self, layout: Layout, portfolio: Portfolio) -> None:
        self.layout, self.portfolio = layout, portfolio
        self.margins = margins = Margins(layout, portfolio)
        self.counts = Step((CountTerm(margins),), layout.count_side)
        self.pooled_sizes = Step((ClaimTerm(margins, None),), layout.size_side)
        claim_side = (*layout.size_side, "theta01")
        if layout.spec.estimator == "margin-first":
            self.claims = Step((ClaimTerm(margins, "count", density=False),), ("theta01",))
            self.steps = [self.counts, self.pooled_sizes, self.claims]
        elif layout.spec.estimator == "composite":
            self.claims = Step((ClaimTerm(margins, "pooled"),), claim_side)
            self.steps = [
                Step(self.counts.terms + self.claims.terms, layout.count_side + claim_side)
            ]
        else:
            self.claims = Step((ClaimTerm(margins, "count"),), claim_side)
            self.steps = [self.counts, self.claims]
        self.tuples = [
            Step((TupleTerm(margins, k),), layout.thetas[2 * k - 3 : 2 * k - 1])
            for k in range(2, layout.spec.order + 1)
        ]
        self.steps += self.tuples

    def point(self, params: Array, step: Step | None = None) -> Point:
        return Point(self.layout, params, step.estimated if step else ())

    def objective(self, step: Step, params: Array) -> float:
        return assembly.total(step.terms, self.point(params)).value

    def objectives(self, params: Array) -> tuple[float, ...]:
        return tuple(self.objective(step, params) for step in self.steps)

    def objective_by_policy(self, params: Array) -> Array:
        terms = [term for step in self.steps for term in step.terms]
        return assembly.values_by_policy(terms, self.point(params), len(self.portfolio.counts))

    def stacked(
        self, params: Array, steps: list[Step] | None = None, earlier: tuple[str, ...] = ()
    ) -> tuple[Array, Array]:
        """The estimating function and its block-triangular Jacobian, in the steps' rows."""
        score, jacobian = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for step in self.steps if steps is None else steps:
            own = self.layout.indices(step.estimated)
            result = assembly.total(step.terms, Point(self.layout, params, step.estimated, earlier))
            score[own], jacobian[own] = result.gradient[own], result.hessian[own]
            earlier += step.estimated
        return score, jacobian

    def scores(self, params: Array, unit: Array) -> Array:
        """The estimating function summed within units; `unit` labels the policies from 0."""
        scores = np.zeros((unit.max() + 1, len(params)))
        for step in self.steps:
            point = self.point(params, step)
            for chunk in assembly.chunks(step.terms, point):
                assembly.add_by_unit(scores, unit[chunk.policy], *assembly.row_scores(chunk, point))
        return scores
