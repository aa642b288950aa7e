"""The terms that objectives are made of. Each yields its rows as jets, a chunk at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows, slices
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.likelihood.margins import CHUNK, Margins
from sarmcrm._estimation.likelihood.tuples import claim_tuples
from sarmcrm._estimation.parameters import COUNT, SEVERITY, Point
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.ranks import ClaimGroups, Scores
from sarmcrm._typing import Array, Numeric, Selection

_NODE_VALUES = 150_000  # claims times quadrature nodes in a chunk


class Chunk(NamedTuple):
    """Some of a term's `rows`, with their values as a jet, and their weights.

    Usually these are also the rows of the term's designs. If a row is a tuple of claims, then
    `members[slot]` gives the designs' rows for the variables in that slot.
    """

    jet: Jet
    rows: Selection
    weights: Numeric = 1.0
    members: Array | None = None


@dataclass(frozen=True, eq=False)
class Term(ABC):
    margins: Margins

    has_some_columns: ClassVar[bool] = False  # whether its design leaves columns out

    @property
    @abstractmethod
    def policy(self) -> Array:
        """The term's unit: the policy that each of its rows belongs to."""

    def design(self, side: str) -> Design:
        """The design of one side. By default it has one row per claim."""
        data = self.margins.portfolio
        return data.count_design_by_claim if side == COUNT else data.severity_design

    @abstractmethod
    def chunks(self, point: Point) -> Iterator[Chunk]: ...


def chunks_by_kind(kinds: Array, nodes: Array, claims: Numeric) -> Iterator[Array]:
    """Split groups of claims into chunks of one kind each, which a copula can take together.

    Each group has a kind, a number of quadrature `nodes` and a number of `claims`. A chunk is an
    array of the groups' positions.
    """
    claims = np.broadcast_to(claims, kinds.shape)
    for kind in np.flatnonzero(np.bincount(kinds)):
        chosen = np.flatnonzero(kinds == kind)
        room = min(CHUNK, _NODE_VALUES // nodes[chosen[0]])  # in claims per chunk
        chunk = (np.cumsum(claims[chosen]) - 1) // room
        yield from np.split(chosen, np.flatnonzero(np.diff(chunk)) + 1)


class CountTerm(Term):
    """log p_N, one row per policy."""

    @property
    def policy(self) -> Array:
        return np.arange(len(self.margins.portfolio.counts))

    def design(self, side: str) -> Design:
        return self.margins.portfolio.count_design

    def chunks(self, point: Point) -> Iterator[Chunk]:
        data, form = self.margins.portfolio, self.margins.spec.count_form
        shapes = point.scalars(point.layout.count_shapes)
        linear = data.count_design.times(point.coefficients(COUNT)) + data.count_offset
        for rows in slices(len(linear), 2 * CHUNK):
            eta = point.seed(COUNT, linear[rows])
            yield Chunk(form.log_mass(data.counts[rows], eta, shapes), rows)


@dataclass(frozen=True, eq=False)
class ClaimTerm(Term):
    """log f_X + log(f(x | N) / f_X), one row per claim.

    For the Sarmanov copula the ratio is 1 + theta01 A(N) g'(F_X) (section 4.3). `count_scores`
    gives A(N), or kappa_N for the pooled density f_Y. If it is None, the ratio is left out, and if
    `density` is False, log f_X is left out.
    """

    count_scores: Callable[[Margins, Point], Scores] | None = None
    density: bool = True
    weights: Numeric = 1.0

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    @cached_property
    def _rows(self) -> list[Selection]:
        interval = self.margins.holds_interval
        if not interval.any():
            return list(slices(len(interval), CHUNK))
        nodes = np.ones(len(interval), np.intp)
        if self.count_scores:  # only the ratio can need quadrature
            nodes = self.margins.spec.copula.nodes(nodes, interval, False)
        # Censored claims need the survival function, so the others are spared it.
        kinds = 2 * nodes + self.margins.portfolio.censored
        return list(chunks_by_kind(kinds, nodes, claims=1))

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, copula = self.margins, self.margins.spec.copula
        (first,) = point.scalars([point.layout.first_dependence])
        count = None
        # A dependence that is held at 0 has a ratio of 1, and needs no ranks.
        if self.count_scores and (first.value or first.first):
            count = self.count_scores(margins, point)
        eta = margins.severity_predictor(point)
        for rows in self._rows:
            ranks = margins.claim_ranks(point, eta.take(rows), rows, tail=count is not None)
            value = ranks.log_density if self.density else Jet(np.zeros(len(ranks.interval)))
            if count is not None:
                own_count = count.take(margins.portfolio.claimant[rows])
                claims = ClaimGroups([copula.claim_scores(ranks)])
                value += copula.log_ratio(own_count, claims, [first])
            repeats = at_rows(margins.portfolio.repeats, rows)
            yield Chunk(value, rows, at_rows(self.weights, rows) * repeats)


@dataclass(frozen=True, eq=False)
class TupleTerm(Term):
    """The log density of a claim given N and k - 1 others, one row per k-tuple (section 3.4).

    Only the joint density of all k involves this step's parameters. The rest matters only for the
    reported value, and is skipped while parameters are being estimated.
    """

    k: int

    @cached_property
    def _tuples(self) -> tuple[Array, Array]:
        return claim_tuples(self.margins.portfolio, self.k, self.margins.spec.pairs)

    @cached_property
    def policy(self) -> Array:
        members, _ = self._tuples
        return self.margins.portfolio.policy[members[0]]

    @cached_property
    def _rows(self) -> list[Array]:
        members, _ = self._tuples
        interval = np.logical_or.reduce(self.margins.holds_interval[members])
        number = np.full(len(interval), self.k)
        nodes = self.margins.spec.copula.nodes(number, interval, False)
        return list(chunks_by_kind(kinds=nodes, nodes=nodes, claims=1))

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, copula = self.margins, self.margins.spec.copula
        all_scores, log_density = margins.claim_scores(point)
        all_counts = margins.count_scores(point)
        values = point.scalars(copula.names(self.k))
        # The paper predicts the last claim of the first tuple. Unordered tuples take each in turn.
        targets = [self.k - 1] if margins.spec.pairs == "first" else range(self.k)
        all_members, weights = self._tuples
        for rows in self._rows:
            members = all_members[:, rows]
            scores = [_in_slot(all_scores.take(claims), j) for j, claims in enumerate(members)]
            count = all_counts.take(margins.portfolio.claimant[members[0]])
            value = copula.log_ratio(count, ClaimGroups(scores), values)
            if not point.slices:
                for j in targets:
                    others = ClaimGroups(scores[:j] + scores[j + 1 :])
                    given = copula.log_ratio(count, others, values)
                    value += (log_density[members[j]] - given) * (1 / len(targets))
            yield Chunk(value, rows, weights[rows], members)


def _in_slot(scores: Scores, slot: int) -> Scores:
    """Each claim of a tuple has its own row of the severity design; the shapes are shared."""

    def moved(score: Jet) -> Jet:
        first = {}
        for variable, slope in score.first.items():
            if variable.name == SEVERITY:
                variable = variable._replace(slot=slot)
            first[variable] = slope
        return Jet(score.value, first)

    return scores.map(moved)
