"""The equations that fit the severity's coefficients to the mean: sum of w x (ratio - 1) = 0.

They have no objective in closed form. But near an *anchor*, a point at which the ratios were worked
out, a ratio falls as exp(-e move), where e is its elasticity in the scale. That gives the objective

    -ratio (exp(-e move) - 1) / e - move,

whose slope and curvature at the anchor are those of the equations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import log_threshold, weighted_median
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.likelihood import ratios
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.likelihood.ratios import LOG_SCALE, Ratios
from sarmcrm._estimation.likelihood.terms import Chunk, Term
from sarmcrm._estimation.parameters import SEVERITY, Point
from sarmcrm._probability.calculus.jet import Jet, Variable, ordered
from sarmcrm._typing import Array

# A capped claim has an elasticity of 0. While solving, this floor keeps each move finite.
_LEAST_ELASTICITY = 0.1
# The levels of a shrunk factor see claims that are capped much lower, as one large claim says
# little of a thin level. The cap leaves out this share, or one claim per typical level if fewer.
_MOST_CAPPED_SHARE = 0.05
_THICK = 200  # claims in a typical level, from where it needs no cap of its own


class Anchor(NamedTuple):
    """The ratios at some `coefficients`.

    `ratios` are those for the shrunk levels, and `ratios + surplus` those for the other columns.
    `elasticity` is that of the ratios, and `of_means` that of the claims' expectations alone.
    `weight` scales the equations so that their variance equals their curvature, as a likelihood's.
    """

    coefficients: Array
    log_ratios: Jet
    ratios: Array
    surplus: Array
    elasticity: Array
    of_means: Array
    typical_elasticity: float
    weight: float


class MeanRatios:
    """What the two terms below share."""

    def __init__(self, margins: Margins) -> None:
        self.margins, self.data = margins, margins.portfolio
        self._last: tuple[object, Anchor] | None = None

    @cached_property
    def levels(self) -> dict[str, Array]:
        """For each shrunk factor, each claim's level."""
        found = {}
        for term in self.margins.layout.severity.penalised_terms:
            if term.block.has_one_column_per_level:
                design = self.data.severity_design.only(term.columns)
                found[term.name] = design.times(np.arange(float(design.width))).astype(np.intp)
        return found

    @cached_property
    def _thin(self) -> tuple[Array, float]:
        """The columns of the factors with thin levels, and the share of claims that they cap."""
        columns, share = [np.empty(0, np.intp)], 0.0
        for term in self.margins.layout.severity.penalised_terms:
            if term.name in self.levels:
                level, weights = self.levels[term.name], self.data.claim_weights
                typical = weighted_median(np.bincount(level, weights)[level], weights)
                if typical < _THICK:
                    columns.append(term.columns)
                    share = max(share, min(_MOST_CAPPED_SHARE, 1 / typical))
        return np.concatenate(columns), share

    @property
    def has_thin_levels(self) -> bool:
        return len(self._thin[0]) > 0

    @cached_property
    def other_columns(self) -> Design:
        return self.data.severity_design.without(self._thin[0])

    def at(self, point: Point) -> Anchor:
        key = point.params.tobytes(), tuple(point.slices)
        if self._last is None or self._last[0] != key:
            self._last = key, self.anchor(point, ratios.log_ratios)
        return self._last[1]

    def anchor(self, point: Point, log_ratios_at: Callable[[Margins, Point], Ratios]) -> Anchor:
        weights = self.data.claim_weights
        coefficients = point.coefficients(SEVERITY).copy()
        logs, log_means = log_ratios_at(self.margins, point)
        whole = np.exp(logs.value)
        average = np.average(whole, weights=weights)
        dispersion = np.average((whole / average - 1) ** 2, weights=weights)
        elasticity = np.broadcast_to(-logs.first[LOG_SCALE], whole.shape)
        typical = max(float(np.average(elasticity, weights=weights * whole)), _LEAST_ELASTICITY)
        of_means = np.maximum(log_means.first[LOG_SCALE], np.full(len(whole), _LEAST_ELASTICITY))
        of_levels = whole
        if self.levels:
            # Shrunk levels follow their own claims, so an average ratio of 1 would leave the total
            # short. This factor makes the intercept's equation say that the totals agree.
            balance = np.average(whole, weights=weights * np.exp(log_means.value))
            whole = of_levels = whole * (balance / average)
        if self.has_thin_levels:
            of_levels = balance * self._for_thin_levels(coefficients, logs.value, of_means)
            elasticity = of_means * (typical / np.average(of_means, weights=weights))
        weight = typical / max(float(dispersion), 1e-12)
        surplus = whole - of_levels
        return Anchor(coefficients, logs, of_levels, surplus, elasticity, of_means, typical, weight)

    def _for_thin_levels(self, coefficients: Array, logs: Array, elasticity: Array) -> Array:
        """The ratios, capped and made to average 1 as they are without the levels' factors."""
        weights, (_, share) = self.data.claim_weights, self._thin
        effects = self.data.severity_design.times(coefficients)
        effects = elasticity * (effects - self.other_columns.times(coefficients))
        cap = log_threshold(logs + effects, weights, round(share * weights.sum()))
        without = np.exp(np.minimum(logs + effects, cap))
        factors = np.exp(effects)
        # The factors themselves then average 1, as in Buehlmann and Straub's formula.
        return without / factors * (weights @ factors) / (weights @ without)


@dataclass(frozen=True, eq=False)
class RatioTerm(Term):
    """One row per claim. Without an `anchor`, each point is its own, and the derivatives exact."""

    shared: MeanRatios
    anchor: Anchor | None = None

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    def anchored(self, anchor: Anchor) -> RatioTerm:
        floored = np.maximum(anchor.elasticity, _LEAST_ELASTICITY)
        return replace(self, anchor=anchor._replace(elasticity=floored))

    def _move(self, point: Point, anchor: Anchor) -> Array:
        return self.design(SEVERITY).times(point.coefficients(SEVERITY) - anchor.coefficients)

    def ratios_at(self, point: Point) -> Array:
        assert self.anchor is not None
        return self.anchor.ratios * np.exp(-self.anchor.elasticity * self._move(point, self.anchor))

    def chunks(self, point: Point) -> Iterator[Chunk]:
        anchor = self.anchor or self.shared.at(point)
        if self.anchor:
            move = self._move(point, anchor)
            value, ratio = _falling(anchor.ratios, anchor.elasticity, move)
            value -= move
        else:
            value, ratio = np.zeros(len(anchor.ratios)), anchor.ratios
        eta = point.seed(SEVERITY, value)
        row = eta.apply(value, lambda: (ratio - 1, -anchor.elasticity * ratio))
        own = Variable(SEVERITY)
        if own in row.first:  # the equations move with the law's shapes too
            for shape, slope in anchor.log_ratios.first.items():
                if shape != LOG_SCALE:
                    row.second[ordered(own, shape)] = ratio * slope
        yield Chunk(row, slice(None), anchor.weight * self.shared.data.repeats)


@dataclass(frozen=True, eq=False)
class SurplusTerm(RatioTerm):
    """Gives back to the other columns what the thin levels' cap took off the ratios.

    It is about 0 on average, and so is its curvature. While solving, its positive rows are given
    one all the same, or a column with one huge claim would have no maximum.
    """

    has_some_columns = True

    def design(self, side: str) -> Design:
        return self.shared.other_columns

    def chunks(self, point: Point) -> Iterator[Chunk]:
        anchor = self.anchor or self.shared.at(point)
        value = curvature = np.zeros(len(anchor.surplus))
        slope = anchor.surplus
        if self.anchor:
            move = self._move(point, anchor)
            negative = np.minimum(anchor.surplus, 0)
            value, positive = _falling(anchor.surplus - negative, anchor.elasticity, move)
            value += negative * move
            slope, curvature = positive + negative, -anchor.elasticity * positive
        row = point.seed(SEVERITY, value).apply(value, lambda: (slope, curvature))
        yield Chunk(row, slice(None), anchor.weight * self.shared.data.repeats)


def _falling(start: Array, elasticity: Array, move: Array) -> tuple[Array, Array]:
    """The integral of start * exp(-elasticity * move) from 0 to the move, and that function."""
    change = start * np.expm1(-elasticity * move)
    return -change / elasticity, start + change
