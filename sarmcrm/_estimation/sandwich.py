"""The sandwich covariance of stacked estimating equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sarmcrm._data.portfolio import at_rows
from sarmcrm._estimation import assembly
from sarmcrm._estimation.newton import free_directions, natural_scale
from sarmcrm._estimation.steps import Equations
from sarmcrm._estimation.terms import CountTerm
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Clustering:
    """The units that are taken as independent. `codes` labels the policies for "cluster"."""

    kind: str = "policy"
    codes: Array | None = None
    use_correction: bool = True
    groups: int = 0

    @property
    def description(self) -> str:
        if self.kind == "cluster":
            return f"cluster ({self.groups} groups)"
        return "policy sandwich" if self.kind == "policy" else "claim (INVALID)"

    def correction(self, policies: int, parameters: int) -> float:
        """statsmodels' small-sample factor for clusters."""
        if not self.groups or not self.use_correction:
            return 1.0
        return self.groups / (self.groups - 1) * (policies - 1) / max(policies - parameters, 1)


def meat(equations: Equations, params: Array, clustering: Clustering) -> Array:
    """The sum over units of the outer product of their scores."""
    if clustering.codes is not None:
        scores = equations.scores(params, clustering.codes)
        return scores.T @ scores
    data, size = equations.portfolio, len(params)
    # Most policies have no claims, so one row of one term. Only the others need a row of sums.
    place = np.cumsum(data.sizes > 0) - 1
    sums = np.zeros((len(data.claimants) if clustering.kind == "policy" else 0, size))
    outer = np.zeros((size, size))
    for step in equations.steps:
        point = equations.point(params, step)
        for term in step.terms:
            for chunk in term.chunks(point):
                scores, run = assembly.row_scores(chunk, point)
                if clustering.kind == "policy" and not isinstance(term, CountTerm):
                    assembly.add_by_unit(sums, place[chunk.policy], scores, run)
                    continue
                outer[run, run] += scores.T @ scores
                if clustering.kind == "policy":
                    claiming = np.flatnonzero(data.sizes[chunk.policy])
                    shared = at_rows(scores, claiming)
                    sums[place[chunk.policy[claiming]], run] += shared
                    outer[run, run] -= shared.T @ shared
    return outer + sums.T @ sums


def bread(jacobian: Array, held: Array) -> Array:
    """Minus the inverse Jacobian on the moves that `held` allows; NaN where that is singular."""
    if np.isfinite(jacobian).all():
        basis = free_directions(held, natural_scale(jacobian))
        reduced = -basis.T @ jacobian @ basis
        if not basis.size or np.linalg.cond(reduced) < 1e14:
            return basis @ np.linalg.solve(reduced, basis.T)
    return np.full_like(jacobian, np.nan)


def sandwich(bread: Array, meat: Array) -> Array:
    covariance = bread @ meat @ bread.T
    return (covariance + covariance.T) / 2
