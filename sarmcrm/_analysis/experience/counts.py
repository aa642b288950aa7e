"""The likelihood of each row's count given its holder's past, and its maximum.

The count is negative binomial with mean mu A / B and dispersion 1 / A + c (1 + 1 / A), where c is
the dispersion that does not persist. The parameters are (v, decay, c), with v = 1 / a, so that no
persistence at all is the plain point v = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sarmcrm._analysis.experience.history import History, Past
from sarmcrm._arrays import at_rows, slices
from sarmcrm._typing import Array, Numeric

# At a dispersion below 1e-5 the slope would be lost to rounding, and the law is all but Poisson.
LOWER = np.array([0.0, 0.01, 1e-5])
UPPER = np.array([100.0, 1.0, 100.0])
_SAMPLED_ROWS = 150_000  # a larger book is first solved on a sample of its holders
_ROWS_AT_ONCE = 32_768  # keeps the arrays in the processor's cache
_MOST_STEPS = 8  # of Newton's method, which starts next to the maximum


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
    """Search a sample, and finish on the whole book by Newton steps with the sample's curvature."""
    sample = panel.sample()
    x = _search(sample, start, is_free)
    curvature = _curvature(sample, x)
    at = panel.evaluate(x)
    # The steps end when they promise less gain than this. 1e-3 is a twentieth of a standard error.
    tolerance = 1e-12 if sample is panel else 1e-3
    for _ in range(_MOST_STEPS):
        gradient, step = at.gradient, np.zeros(3)
        is_blocked = np.where(gradient < 0, x <= LOWER, x >= UPPER)
        moves = is_free & ~is_blocked
        step[moves] = np.linalg.pinv(curvature[np.ix_(moves, moves)]) @ gradient[moves]
        if 0 <= gradient @ step / 2 < tolerance:
            break
        moved = np.clip(x + step, LOWER, UPPER)
        trial = panel.evaluate(moved)
        if trial.value >= at.value - 1e-7:
            x, at = moved, trial
        elif sample is panel:
            break
        else:  # the sample is not like the book, as when a few fleets are most of it
            sample = panel
            x = _search(panel, x, is_free)
            curvature = _curvature(panel, x)
            at = panel.evaluate(x)
    return Maximum(x, is_free & (x > LOWER) & (x < UPPER), curvature, at)


def _search(panel: Panel, start: Array, is_free: Array) -> Array:
    # Per claim, the loss is of order 1 in any book, as the optimiser's tolerances assume.
    claims = np.sum(panel.weights * panel.counts) + 1

    def loss(x: Array) -> tuple[float, Array]:
        at = panel.evaluate(x)
        return -at.value / claims, -at.gradient / claims

    bounds = optimize.Bounds(np.where(is_free, LOWER, start), np.where(is_free, UPPER, start))
    options = {"ftol": 1e-12, "gtol": 1e-7}
    return optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x


def _curvature(panel: Panel, x: Array) -> Array:
    """Minus the Hessian, by forward differences, as x may be on its lower bound."""
    step = 1e-4
    gradient = panel.evaluate(x).gradient
    slopes = np.array([gradient - panel.evaluate(x + move).gradient for move in step * np.eye(3)])
    return (slopes + slopes.T) / (2 * step)
