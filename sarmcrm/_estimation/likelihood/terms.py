"""The terms that objectives are made of. Each yields its rows as jets, a chunk at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
    """The term's `rows`, each with a weight.

    They are also the rows of its designs, unless `members` gives those for each variable's slot.
    """

    jet: Jet
    rows: Selection
    weights: Numeric = 1.0
    members: Array | None = None


@dataclass(frozen=True, eq=False)
class Term(ABC):
    margins: Margins

    @property
    @abstractmethod
    def policy(self) -> Array:
        """The term's unit: the policy that each of its rows belongs to."""

    def design(self, side: str) -> Design:
        """By default, with one row per claim."""
        data = self.margins.portfolio
        return data.count_design_by_claim if side == COUNT else data.severity_design

    @abstractmethod
    def chunks(self, point: Point) -> Iterator[Chunk]: ...


def like_chunks(kinds: Array, nodes: Array, claims: Numeric) -> Iterator[Array]:
    """Positions of groups of claims, in chunks of one kind that a copula can take together."""
    claims = np.broadcast_to(claims, kinds.shape)
    for kind in np.flatnonzero(np.bincount(kinds)):
        chosen = np.flatnonzero(kinds == kind)
        room = min(CHUNK, _NODE_VALUES // nodes[chosen[0]])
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
            yield Chunk(
                form.log_mass(data.counts[rows], point.seed(COUNT, linear[rows]), shapes), rows
            )


@dataclass(frozen=True, eq=False)
class ClaimTerm(Term):
    """log f_X + log(f(x | N) / f_X), one row per claim.

    For the Sarmanov copula the ratio is 1 + theta01 A(N) g'(F_X) (section 4.3). `count_scores`
    gives A(N), or kappa_N for the pooled density f_Y, or is None for the first part alone.
    `density` False is the second part alone.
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
        nodes = self.margins.spec.copula.nodes(np.ones(len(interval), np.intp), interval, False)
        if not interval.any():
            return list(slices(len(nodes), CHUNK))
        # Censored claims need the survival function, so the others are spared it.
        nodes = nodes if self.count_scores else np.ones_like(nodes)
        return list(like_chunks(2 * nodes + self.margins.portfolio.censored, nodes, 1))

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, copula = self.margins, self.margins.spec.copula
        (first,) = point.scalars(point.layout.dependence[:1])
        count = None
        if self.count_scores and (first.value or first.first):
            count = self.count_scores(margins, point)
        eta = margins.severity_predictor(point)
        for rows in self._rows:
            ranks = margins.claim_ranks(point, eta.take(rows), rows, tail=count is not None)
            value = ranks.log_density if self.density else Jet(np.zeros(len(ranks.interval)))
            if count is not None:
                own_count = count.take(margins.portfolio.claimant[rows])
                value += copula.log_ratio(
                    own_count, ClaimGroups([copula.claim_scores(ranks)]), [first]
                )
            yield Chunk(value, rows, at_rows(self.weights, rows))


@dataclass(frozen=True, eq=False)
class TailTerm(Term):
    """The log density of a claim with the tail spliced on, one row per claim.

    The `body`'s step has counted each claim already, so its density is taken off plain values.
    """

    body: Margins

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    def chunks(self, point: Point) -> Iterator[Chunk]:
        eta = self.margins.severity_predictor(point)
        threshold = point.params[point.layout.position(point.layout.tail[1])]
        in_tail = self.margins.portfolio.log_amounts - eta.value > threshold
        ones = np.ones(len(in_tail), np.intp)
        for rows in like_chunks(ones * in_tail, ones, 1):
            value = self.margins.claim_ranks(point, eta.take(rows), rows, tail=False).log_density
            if not point.slices:
                value -= self.body.claim_ranks(point, eta.take(rows), rows, tail=False).log_density
            yield Chunk(value, rows)


@dataclass(frozen=True, eq=False)
class TupleTerm(Term):
    """The log density of a claim given N and k - 1 others, one row a tuple of k (section 3.4).

    Only the joint density involves this step's parameters, so the rest is added to plain values.
    """

    k: int

    @cached_property
    def _tuples(self) -> tuple[Array, Array]:
        return claim_tuples(self.margins.portfolio, self.k, self.margins.spec.pairs)

    @cached_property
    def policy(self) -> Array:
        return self.margins.portfolio.policy[self._tuples[0][0]]

    @cached_property
    def _rows(self) -> list[Array]:
        interval = np.logical_or.reduce(self.margins.holds_interval[self._tuples[0]])
        nodes = self.margins.spec.copula.nodes(np.full(len(interval), self.k), interval, False)
        return list(like_chunks(nodes, nodes, 1))

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, copula = self.margins, self.margins.spec.copula
        all_scores, log_density = margins.claim_scores(point)
        all_counts = margins.count_scores(point)
        values = point.scalars(copula.names(self.k))
        # The paper predicts the last claim of the first tuple. Unordered tuples take each in turn.
        targets = [self.k - 1] if margins.spec.pairs == "first" else range(self.k)
        for rows in self._rows:
            members = self._tuples[0][:, rows]
            scores = [_in_slot(all_scores.take(claims), j) for j, claims in enumerate(members)]
            count = all_counts.take(margins.portfolio.claimant[members[0]])
            value = copula.log_ratio(count, ClaimGroups(scores), values)
            for j in () if point.slices else targets:
                given = copula.log_ratio(count, ClaimGroups(scores[:j] + scores[j + 1 :]), values)
                value += (log_density[members[j]] - given) * (1 / len(targets))
            yield Chunk(value, rows, self._tuples[1][rows], members)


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
