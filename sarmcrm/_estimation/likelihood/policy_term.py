"""The joint density of all of a policy's claims given its count (the paper's section 2.2)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sarmcrm._arrays import group_starts, ragged_range
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.likelihood.terms import Chunk, Term, chunks_by_kind
from sarmcrm._estimation.parameters import COUNT, SEVERITY, Point
from sarmcrm._probability.calculus.jet import Gradient, Jet, Stage, Variable, staged
from sarmcrm._probability.copulas.ranks import ClaimGroups, Scores
from sarmcrm._typing import Array, Numeric


class WholePolicies(ClaimGroups):
    """Policies of any size. The one member holds all their claims, on its last axis."""

    whole_policies = True

    def __init__(self, scores: Scores, number: Array) -> None:
        self.members = [scores]
        self.number = number
        self._starts = group_starts(number)

    def add_up(self, values: Numeric) -> Array:
        """Sum over each policy's claims. A value that all claims share is counted for each."""
        claims = self._starts[-1] + self.number[-1]
        shape = (*np.shape(values)[:-1], claims)
        return np.add.reduceat(np.broadcast_to(values, shape), self._starts, axis=-1)

    def total(self, terms: Sequence[Jet]) -> Jet:
        (term,) = terms
        return PolicySum(term, self).standing_for(self.add_up(term.value))

    def repeat(self, values: Numeric) -> Numeric:
        return np.repeat(values, self.number, axis=-1)


class PolicySum(Stage):
    """The sum over each policy of a jet with one row per claim."""

    def __init__(self, jet: Jet, policies: WholePolicies) -> None:
        super().__init__(jet)
        self.policies = policies

    @cached_property
    def gradient(self) -> Gradient:
        return {variable: self.policies.add_up(d) for variable, d in self.jet.gradient().items()}


@dataclass(frozen=True, eq=False)
class PolicyTerm(Term):
    """log f(x_1, ..., x_k | N), one row per claimant.

    A derivative in the severity predictor can be summed over a policy's claims only in the columns
    that they share. Each other column is therefore a variable of its own.
    """

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.claimants

    def design(self, side: str) -> Design:
        data = self.margins.portfolio
        return data.count_design_by_claimant if side == COUNT else data.severity_design_by_claimant

    @cached_property
    def _varying_columns(self) -> dict[int, Array]:
        """The columns of the severity design that vary within a policy, by their position."""
        data = self.margins.portfolio
        return {int(j): data.severity_design.column(j) for j in data.claim_level_columns}

    @cached_property
    def _groups(self) -> list[tuple[Array, Array, Array]]:
        """For each chunk: its claimants, their numbers of claims, and those claims."""
        data = self.margins.portfolio
        number = data.claim_rows[data.claimants]
        interval = np.logical_or.reduceat(self.margins.holds_interval, data.first_claims)
        nodes = self.margins.spec.copula.nodes(number, interval, True)
        # Policies with a single claim get chunks of their own, which need no sums over claims.
        kinds = 2 * nodes + (number == 1)
        groups = []
        for rows in chunks_by_kind(kinds, nodes, number):
            owner, place = ragged_range(number[rows])
            groups.append((rows, number[rows], data.first_claims[rows][owner] + place))
        return groups

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, copula = self.margins, self.margins.spec.copula
        counts = margins.count_scores(point)
        values = point.scalars(point.layout.dependence)
        predictor = margins.severity_predictor(point)
        for rows, number, claims in self._groups:
            eta = self._by_column(predictor.take(claims), claims)
            ranks = margins.claim_ranks(point, eta, claims)
            scores = copula.claim_scores(ranks)
            groups = ClaimGroups([scores]) if number[0] == 1 else WholePolicies(scores, number)
            ratio = copula.log_ratio(counts.take(rows), groups, values)
            yield Chunk(groups.total([ranks.log_density]) + ratio, rows)

    def _by_column(self, eta: Jet, claims: Array) -> Jet:
        """The predictor, with a variable of its own for each column that varies within a policy."""
        if not eta.first or not self._varying_columns:
            return eta
        (shared,) = eta.first
        first = dict(eta.first)
        for j, column in self._varying_columns.items():
            first[Variable(SEVERITY, shared.estimated, column=j)] = column[claims]
        return staged(Jet(eta.value, first))
