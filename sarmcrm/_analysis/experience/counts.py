"""The likelihood of each row's count given its holder's past, and its maximum.

The count is negative binomial with mean mu A / B and dispersion 1 / A + c (1 + 1 / A), where c is
the dispersion that does not persist. The parameters are (v, decay, c), with v = 1 / a, so that no
persistence at all is the plain point v = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._analysis.experience.history import History, Past
from sarmcrm._arrays import at_rows, slices
from sarmcrm._estimation.bordered import Bordered, Partition
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.optimisation import newton
from sarmcrm._estimation.optimisation.constraints import TOUCH, Constraints
from sarmcrm._typing import Array, Numeric

# At a dispersion below 1e-5 the slope would be lost to rounding, and the law is all but Poisson.
LOWER = np.array([0.0, 0.01, 1e-5])
UPPER = np.array([100.0, 1.0, 100.0])
_SAMPLED_ROWS = 150_000  # a larger book is first solved on a sample of its holders
_ROWS_AT_ONCE = 32_768  # keeps the arrays in the processor's cache
_MOST_STEPS = 100
_LAST_STEPS = 8  # on the whole book, from the sample's maximum
_CLOSE_ENOUGH = 1e-3  # a step that promises this gain is a twentieth of a standard error


class Evaluation(NamedTuple):
    """`scores` has a row for each parameter, and a column for each holder."""

    value: float
    scores: Array
    past: Past

    @property
    def gradient(self) -> Array:
        return self.scores.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Panel:
    """The fitted rows, each with its `cell` in the history."""

    history: History
    cell: Array
    counts: Array
    expected: Array
    weights: Numeric

    def evaluate(self, x: Array) -> Evaluation:
        past = self.history.past(decay=x[1])
        value = 0.0
        scores = np.empty((3, len(self.cell)))
        for rows in slices(len(self.cell), _ROWS_AT_ONCE):
            own_past = Past(*(sums[self.cell[rows]] for sums in past))
            values, slopes = _log_likelihood(x, self.counts[rows], self.expected[rows], own_past)
            weights = at_rows(self.weights, rows)
            value += np.sum(weights * values)
            scores[:, rows] = weights * slopes
        holder = self.history.holder[self.cell]
        by_holder = [np.bincount(holder, by_row, len(self.history.holders)) for by_row in scores]
        return Evaluation(value, np.array(by_holder), past)

    def sample(self) -> Panel:
        every = len(self.cell) // _SAMPLED_ROWS
        if every < 2:
            return self
        history = self.history
        rows = np.flatnonzero((history.holder % every == 0)[self.cell])
        cell, weights = self.cell[rows], at_rows(self.weights, rows)
        counts, expected = self.counts[rows], self.expected[rows]
        history, cell = History.from_rows(
            history.holders[::every],
            history.holder[cell] // every,
            history.period[cell],
            weights * counts,
            weights * expected,
        )
        # Its weights make it stand for the whole book.
        return Panel(history, cell, counts, expected, weights * len(self.cell) / len(rows))


def _log_likelihood(x: Array, n: Array, expected: Array, past: Past) -> tuple[Array, Array]:
    """Each row's log-likelihood up to a constant, and its slopes in the three parameters."""
    v, _, c = x
    shape = 1 + v * past.claims  # A / a
    rate = 1 + v * past.expected  # B / a
    mean = expected * shape / rate
    dispersion = c + (1 + c) * v / shape

    # With the size r and the mean m, log p(n) = -(r + n) log(1 + m / r) for no claims. Claims add
    # log(Gamma(n + r) / Gamma(r)) + n log(m / r), and most rows are spared those costly functions.
    size = 1 / dispersion
    log_odds = np.log1p(dispersion * mean)
    value = -(size + n) * log_odds
    with_claims = np.flatnonzero(n)
    k, r = n[with_claims], size[with_claims]
    log_gamma_ratio = special.gammaln(k) - special.betaln(k, r)
    value[with_claims] += log_gamma_ratio + k * np.log(mean[with_claims] / r)

    in_log_mean = (n - mean) / (1 + dispersion * mean)
    digammas = np.zeros(len(n))
    digammas[with_claims] = special.digamma(k + r) - special.digamma(r)
    in_dispersion = size * (size * (log_odds - digammas) + in_log_mean)

    # The chain rule, through the shape and the rate.
    in_shape = (in_log_mean - in_dispersion * (1 + c) * v / shape) / shape
    in_rate = -in_log_mean / rate
    in_v = in_shape * past.claims + in_rate * past.expected + in_dispersion * (1 + c) / shape
    in_decay = v * (in_shape * past.claims_slope + in_rate * past.expected_slope)
    return value, np.array([in_v, in_decay, in_dispersion * (1 + v / shape)])


class Maximum(NamedTuple):
    """`is_inside` marks the parameters that are neither held nor on a bound."""

    x: Array
    is_inside: Array
    curvature: Array
    at: Evaluation

    def influence(self, chosen: Array) -> Array:
        """Each holder's influence on the `chosen` parameters, with the others taken as known."""
        influence = np.zeros(self.at.scores.shape)
        bread = np.linalg.pinv(self.curvature[np.ix_(chosen, chosen)])
        influence[chosen] = bread @ self.at.scores[chosen]
        return influence


def maximise(panel: Panel, start: Array, is_free: Array) -> Maximum:
    """Climb on a sample, and finish on the whole book with the sample's curvature."""
    sample = panel.sample()
    found, _ = _climb(sample, start, is_free)
    if sample is panel:
        return found
    finished, went_well = _climb(panel, found.x, is_free, found.curvature)
    if went_well:
        return finished
    # The sample is not like the book, as when a few fleets are most of it.
    return _climb(panel, finished.x, is_free)[0]


def _climb(
    panel: Panel, start: Array, is_free: Array, borrowed: Array | None = None
) -> tuple[Maximum, bool]:
    """The maximum, and whether it was reached with no step downhill.

    A `borrowed` curvature saves three passes over the rows in every four.
    """
    values = []

    @lru_cache(maxsize=1)  # the last point is wanted again, with its scores
    def evaluate(*point: float) -> tuple[Array, Array, Evaluation]:
        x = np.select([point <= LOWER + TOUCH, point >= UPPER - TOUCH], [LOWER, UPPER], point)
        at = panel.evaluate(x)
        values.append(at.value)
        return x, _curvature(panel, x, at.gradient) if borrowed is None else borrowed, at

    def objective(x: Array) -> Objective:
        _, curvature, at = evaluate(*x)
        hessian = Bordered(Partition(is_level=np.zeros(3, bool)))
        hessian.corner -= curvature
        return Objective(at.value, at.gradient, hessian)

    axes = np.eye(3)
    box = Constraints(axes[is_free], LOWER[is_free], UPPER[is_free], held=axes[~is_free])
    effort = (_MOST_STEPS, 1e-12) if borrowed is None else (_LAST_STEPS, _CLOSE_ENOUGH)
    solution = newton.maximize(objective, start, box, *effort)
    x, curvature, at = evaluate(*np.where(is_free, solution.x, start))
    went_well = not solution.failure and bool(np.all(np.diff(values) > -1e-7))
    return Maximum(x, is_free & (x > LOWER) & (x < UPPER), curvature, at), went_well


def _curvature(panel: Panel, x: Array, gradient: Array) -> Array:
    """Minus the Hessian, by forward differences, as x may be on its lower bound."""
    step = 1e-4
    slopes = np.array([gradient - panel.evaluate(x + move).gradient for move in step * np.eye(3)])
    return (slopes + slopes.T) / (2 * step)
