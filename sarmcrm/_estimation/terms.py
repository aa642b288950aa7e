"""The terms that objectives are made of. Each yields its rows as jets, a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sarmcrm._data.portfolio import Portfolio, at_rows
from sarmcrm._estimation.parameters import Layout, Point
from sarmcrm._estimation.tuples import claim_tuples
from sarmcrm._probability import jet
from sarmcrm._probability.counts import count_tilt, size_biased_tilt
from sarmcrm._probability.jet import Jet, Variable
from sarmcrm._typing import Array

CHUNK = 12_000  # rows at a time: bounds memory, and keeps the jets in the processor's cache


def slices(size: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK, size)) for start in range(0, size, CHUNK))


@dataclass(frozen=True)
class Chunk:
    """Some rows of a term, their policies, and the design behind each variable (None for 1)."""

    jet: Jet
    policy: Array
    design: Callable[[Variable], Array | None]


class Term(Protocol):
    def chunks(self, point: Point) -> Iterator[Chunk]: ...


class Margins:
    """The quantities of single claims and policies from which terms are built."""

    def __init__(self, layout: Layout, portfolio: Portfolio) -> None:
        self.layout, self.spec, self.portfolio = layout, layout.spec, portfolio
        self._memo: dict[str, tuple[object, Jet]] = {}

    def _remembered(self, name: str, signature: object, compute: Callable[[], Jet]) -> Jet:
        """Later steps hold the earlier ones fixed, and need not recompute them."""
        if name not in self._memo or self._memo[name][0] != signature:
            self._memo[name] = signature, compute()
        return self._memo[name][1]

    def tilt(self, point: Point, kind: str) -> Jet:
        """A(N) for kind "count" or kappa_N for "pooled", with one row a claim."""
        side = self.layout.count_side
        return self._remembered(kind, point.signature(side), lambda: self._tilt(point, kind))

    def _tilt(self, point: Point, kind: str) -> Jet:
        data, family, kernel = self.portfolio, self.spec.count_family, self.spec.count_kernel
        first_claims = np.searchsorted(data.policy, data.claimants)
        linear = (data.freq_design_by_claim @ point.coefficients("freq"))[first_claims]
        eta = point.seed("freq", linear + at_rows(data.freq_offset, data.claimants))
        extras = point.scalars(self.layout.count_side[1:])
        if kind == "count":
            tilt = count_tilt(family, kernel, data.counts[data.claimants], eta, extras)
        else:
            tilt = size_biased_tilt(family, kernel, eta, extras)
        return tilt.take(data.claimant)

    def claim_parts(self, point: Point, rows: slice, slope: bool = True) -> tuple[Jet, Jet]:
        """log f_X and g'(F_X) under the policy terms. The slope is 0 if it is not asked for."""
        data, family, kernel = self.portfolio, self.spec.severity_family, self.spec.claim_kernel
        linear = data.sev_design[rows] @ point.coefficients("sev") + at_rows(data.sev_offset, rows)
        minus_eta = -point.seed("sev", linear)
        extras = point.scalars(self.layout.size_side[1:])
        t = minus_eta + data.log_amounts[rows]
        density = family._log_density(t, extras)
        censored, deductible = data.censored[rows], at_rows(data.deductible, rows)
        log_density, log_tail = density - data.log_amounts[rows], Jet(0.0)
        if slope or censored.any():
            log_tail = family._log_survival(t, extras, density)
        if censored.any():
            log_density = jet.where(censored, log_tail, log_density)
        if np.any(truncated := deductible > 0):
            entry = minus_eta + np.log(np.where(truncated, deductible, data.amounts[rows]))
            log_entry = family._log_survival(entry, extras) * truncated
            log_density, log_tail = log_density - log_entry, log_tail - log_entry
        if not slope:
            return log_density, Jet(0.0)
        tail = jet.exp(log_tail)
        u = 1 - tail
        slopes = kernel._slope(u)
        if censored.any():
            slopes = jet.where(censored, kernel._mean_slope(u, tail), slopes)
        return log_density, slopes

    def slopes(self, point: Point) -> Jet:
        """g'(F_X) for all claims."""

        def compute() -> Jet:
            parts = [
                self.claim_parts(point, rows)[1] for rows in slices(len(self.portfolio.policy))
            ]
            value = np.concatenate([part.value for part in parts])
            # Only plugged in, so first derivatives are all there is.
            return Jet(
                value, {k: np.concatenate([p.first[k] for p in parts]) for k in parts[0].first}
            )

        return self._remembered("slopes", point.signature(self.layout.size_side), compute)

    def claim_chunk(self, value: Jet, rows: slice) -> Chunk:
        data = self.portfolio

        def design(variable: Variable) -> Array | None:
            if variable.name == "freq":
                return data.freq_design_by_claim[rows]
            return data.sev_design[rows] if variable.name == "sev" else None

        return Chunk(value, data.policy[rows], design)


@dataclass(frozen=True)
class CountTerm:
    """log p_N, one row a policy."""

    margins: Margins

    def chunks(self, point: Point) -> Iterator[Chunk]:
        extras = point.scalars(self.margins.layout.count_side[1:])
        return (self._chunk(point, extras, r) for r in slices(len(self.margins.portfolio.counts)))

    def _chunk(self, point: Point, extras: Sequence[Jet], rows: slice) -> Chunk:
        data = self.margins.portfolio
        design = data.freq_design[rows]
        eta = point.seed(
            "freq", design @ point.coefficients("freq") + at_rows(data.freq_offset, rows)
        )
        value = self.margins.spec.count_family._log_mass(data.counts[rows], eta, extras)
        policy = np.arange(rows.start, rows.stop)
        return Chunk(value, policy, lambda variable: design if variable.name == "freq" else None)


def log_bracket(bracket: Jet) -> Jet:
    """On the admissible set's edge a bracket can round to zero or below, where the log is -inf."""
    return jet.log(Jet(np.maximum(bracket.value, 0.0), bracket.first, bracket.second))


@dataclass(frozen=True)
class ClaimTerm:
    """log f_X + log(1 + theta01 * tilt * g'(F_X)), one row a claim.

    `tilt` is "count", "pooled", or None for the first part alone; `density` False is the second.
    """

    margins: Margins
    tilt: str | None
    density: bool = True
    weights: Array | None = None

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins = self.margins
        (theta01,) = point.scalars(["theta01"])
        tilt = self.tilt and (theta01.value or theta01.first) and margins.tilt(point, self.tilt)
        for rows in slices(len(margins.portfolio.policy)):
            value, slope = margins.claim_parts(point, rows, slope=bool(tilt))
            if not self.density:
                value = Jet(np.zeros_like(value.value))
            if tilt:
                value += log_bracket(theta01 * tilt.take(rows) * slope + 1.0)
            yield margins.claim_chunk(
                value if self.weights is None else value * self.weights[rows], rows
            )


def bracket(slopes: Sequence[Jet], tilt: Jet, thetas: Sequence[Jet]) -> Jet:
    """The density of some claims given N, over the product of their f_X.

    It is 1 + sum over j of e_j (theta_{1..j} + A theta_{01..j}), where e_j is the j-th elementary
    symmetric polynomial of the slopes.
    """
    symmetric = [Jet(1.0)]
    for slope in slopes:
        raised = [e * slope for e in symmetric]
        symmetric = [symmetric[0], *(a + b for a, b in zip(symmetric[1:], raised)), raised[-1]]
    total = thetas[0] * (tilt * symmetric[1]) + 1.0
    for e, alone, with_count in zip(symmetric[2:], thetas[1::2], thetas[2::2]):
        total += (alone + with_count * tilt) * e
    return total


@dataclass(frozen=True)
class TupleTerm:
    """The log density of a claim given N and k - 1 others, one row a tuple of k claims.

    Only the joint bracket involves this step's thetas, so the rest is added only to plain values.
    """

    margins: Margins
    k: int

    @cached_property
    def _tuples(self) -> tuple[Array, Array]:
        return claim_tuples(self.margins.portfolio, self.k, self.margins.spec.pairs)

    def chunks(self, point: Point) -> Iterator[Chunk]:
        margins, data = self.margins, self.margins.portfolio
        all_slopes, all_tilts = margins.slopes(point), margins.tilt(point, "count")
        thetas = point.scalars(margins.layout.thetas[: 2 * self.k - 1])
        if plain := not point.estimated and not point.plugged:
            parts = (
                margins.claim_parts(point, rows, False)[0] for rows in slices(len(data.policy))
            )
            log_density = np.concatenate([part.value for part in parts])
        # The paper predicts the last claim of the first tuple. Unordered tuples take each in turn.
        targets = [self.k - 1] if margins.spec.pairs == "first" else range(self.k)
        for rows in slices(len(self._tuples[1])):
            members, weights = self._tuples[0][:, rows], self._tuples[1][rows]
            slopes = [_in_slot(all_slopes.take(claims), j) for j, claims in enumerate(members)]
            tilt = all_tilts.take(members[0])
            value = log_bracket(bracket(slopes, tilt, thetas))
            for j in targets if plain else ():
                given = log_bracket(bracket(slopes[:j] + slopes[j + 1 :], tilt, thetas))
                value += (log_density[members[j]] - given) * (1 / len(targets))
            yield Chunk(value * weights, data.policy[members[0]], self._designs(members))

    def _designs(self, members: Array) -> Callable[[Variable], Array | None]:
        data = self.margins.portfolio
        designs = {"freq": data.freq_design_by_claim, "sev": data.sev_design}
        return lambda v: at_rows(designs[v.name], members[v.slot]) if v.name in designs else None


def _in_slot(slope: Jet, slot: int) -> Jet:
    """Each claim of a tuple has its own row of the severity design; the shapes are shared."""
    first = {v._replace(slot=slot) if v.name == "sev" else v: d for v, d in slope.first.items()}
    return Jet(slope.value, first)
