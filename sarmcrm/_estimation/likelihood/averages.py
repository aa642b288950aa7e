"""The terms for a book that has only each policy's average claim.

With gamma claims and FGM kernels, E[X | N = n] = mu (1 - theta01 A(n) G), where G is the gamma's
Gini coefficient (the paper's section 4.3).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sarmcrm._arrays import at_rows, slices
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.likelihood.margins import CHUNK
from sarmcrm._estimation.likelihood.terms import Chunk, Term
from sarmcrm._estimation.parameters import Point
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._typing import Array

_ENOUGH_SINGLE_CLAIMS = 50  # they give the shape to about 20%, and G to 7%


def has_enough_single_claims(data: Portfolio) -> bool:
    return bool(np.sum(data.weights * (data.counts == 1)) >= _ENOUGH_SINGLE_CLAIMS)


class _AverageTerm(Term):
    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    def _log_ratios(self, point: Point, log_shape: Jet) -> Iterator[tuple[slice, Jet]]:
        """The log of each average over its mean, given the count."""
        margins, data = self.margins, self.margins.portfolio
        (theta01,) = point.scalars([point.layout.first_dependence])
        shape = jet.exp(log_shape)
        # G = Gamma(shape + 1/2) / (sqrt(pi) Gamma(shape + 1))
        gini = jet.exp(jet.gammaln(shape + 0.5) - jet.gammaln(shape + 1.0)) * np.pi**-0.5
        eta = margins.severity_predictor(point)
        for rows in slices(len(data.amounts), CHUNK):
            log_ratio = data.log_amounts[rows] - eta.take(rows)
            if theta01.value or theta01.first:  # a theta01 that is held at 0 needs no ranks
                (tilt,) = margins.count_scores(point).take(data.claimant[rows]).jets
                log_ratio -= jet.log(1.0 - tilt * (theta01 * gini))
            yield rows, log_ratio


@dataclass(frozen=True, eq=False)
class MeanTerm(_AverageTerm):
    """The gamma quasi-likelihood of the averages, which needs only their mean to be right."""

    def chunks(self, point: Point) -> Iterator[Chunk]:
        (log_shape,) = point.scalars(point.layout.severity_shapes)
        repeats = self.margins.portfolio.repeats
        for rows, log_ratio in self._log_ratios(point, log_shape):
            # With r an average over its mean, log(r) - r + 1 is minus half the gamma's deviance.
            value = (log_ratio - jet.exp(log_ratio) + 1.0) * jet.exp(log_shape)
            yield Chunk(value, rows, at_rows(repeats, rows))


@dataclass(frozen=True, eq=False)
class ShapeTerm(_AverageTerm):
    """The log density of the average of n independent claims: a gamma with n times the shape.

    A policy's claims are not independent, so only single claims are used if there are enough.
    """

    @cached_property
    def _counts(self) -> tuple[Array, Array, Array]:
        """The distinct counts, each claim row's place among them, and each row's weight."""
        data = self.margins.portfolio
        counts = data.counts[data.policy]
        distinct, place = np.unique(counts, return_inverse=True)
        # Each average counts once. Older files repeat it on a row for each of its claims.
        weights = 1.0 * (counts == 1) if has_enough_single_claims(data) else data.repeats / counts
        return distinct, place, weights

    def chunks(self, point: Point) -> Iterator[Chunk]:
        data = self.margins.portfolio
        distinct, place, weights = self._counts
        (log_shape,) = point.scalars(point.layout.severity_shapes)
        log_shapes = log_shape + np.log(distinct)
        shapes = jet.exp(log_shapes)
        constants = shapes * log_shapes - jet.gammaln(shapes)
        for rows, log_ratio in self._log_ratios(point, log_shape):
            own = place[rows]
            value = shapes.take(own) * (log_ratio - jet.exp(log_ratio)) + constants.take(own)
            yield Chunk(value - data.log_amounts[rows], rows, at_rows(weights, rows))
