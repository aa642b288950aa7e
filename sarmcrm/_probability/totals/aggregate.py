"""The public law of a total."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.totals.unseen import UnseenLosses
from sarmcrm._typing import Array, Numeric


class TotalTable(NamedTuple):
    """P(S > x) at the knots `x`, and E[min(S, x)] at the `edges`.

    It is accurate down to tail probabilities of `floor`, and to totals of `least`.
    """

    any_claim: float
    x: Array
    survival: Array
    edges: Array
    limited_means: Array
    floor: float
    least: float

    def moved(self, shift: float, stretch: float) -> TotalTable:
        """The table of shift + stretch * S."""
        x, edges, means = (
            np.maximum(shift + stretch * values, 0)
            for values in (self.x, self.edges, self.limited_means)
        )
        return self._replace(x=x, edges=edges, limited_means=means)

    def variance(self) -> float:
        """Of a total without an atom at zero. Its far ends, where rounding rules, are drawn in."""
        x = np.clip(self.x, self.quantile(1 - 1e-5), self.quantile(1e-6))
        masses, middles = -np.diff(self.survival), (x[1:] + x[:-1]) / 2
        # The mass between two knots is uniform, which adds its width squared over 12.
        spreads = (middles - np.average(middles, weights=masses)) ** 2 + np.diff(x) ** 2 / 12
        return float(np.average(spreads, weights=masses))

    def quantile(self, tail: Numeric) -> Array:
        return np.where(tail >= self.any_claim, 0.0, np.interp(-tail, -self.survival, self.x))


class Aggregate:
    """The law of the total S of one policy or of a book.

    Get one from `SarmanovCRM.aggregate` or `CRMResults.aggregate`.

    Attributes
    ----------
    atom : float
        P(S = 0).

    Notes
    -----
    The law is computed by damped FFTs on windows that shrink eightfold towards the lower end, so
    a heavy tail and the body both get a fine grid. The mean and the variance come from closed
    forms, and `stop_loss` and `tvar` use that mean, so they include the tail beyond the last
    window. Probabilities are good to about 1e-5, and to about 0.1% of a tail probability. A tail
    beyond 1e-9 (1e-6 for a book) gives an `AccuracyWarning`.

    For a fitted model, a variance, VaR or TVaR that rests mostly on losses larger than any that
    the fit saw gives an `ExtrapolationWarning`.
    """

    _unseen: UnseenLosses | None = None

    def __init__(self, table: TotalTable, mean: float, var: float) -> None:
        self._table, self._mean, self._var = table, float(mean), float(var)
        self.atom = 1 - table.any_claim
        self._floor = max(table.floor, table.survival[-1])

    def mean(self) -> float:
        """E[S], or ``inf``."""
        return self._mean

    def var(self) -> float:
        """Var(S), or ``inf``."""
        if self._unseen:
            self._unseen.check_variance()
        return self._var

    def std(self) -> float:
        """The standard deviation of S, or ``inf``."""
        return float(np.sqrt(self.var()))

    def cdf(self, x: Numeric) -> Numeric:
        """P(S <= x), for a number or an array `x`."""
        return 1 - self._tail(x)

    def sf(self, x: Numeric) -> Numeric:
        """P(S > x), for a number or an array `x`."""
        tail = self._tail(x)
        self._check_depth(np.where(np.isinf(x), 1.0, tail))
        return tail

    def ppf(self, q: Numeric) -> Numeric:
        """The quantile, or value at risk, at levels `q` in [0, 1]."""
        return self._checked("VaR", q, self._quantile(q))

    def _checked(self, measure: str, q: Numeric, values: Numeric) -> Numeric:
        if self._unseen:
            self._unseen.check_tail(measure, 1 - np.asarray(q), values)
        return values

    def _quantile(self, q: Numeric) -> Numeric:
        tail = 1 - np.asarray(q, dtype=float)
        if not np.all((tail >= 0) & (tail <= 1)):
            raise ValueError("Levels must lie in [0, 1]: write 0.995 for 99.5%.")
        self._check_depth(np.where(tail == 0, 1.0, tail))
        x = np.interp(-tail, -self._table.survival, self._table.x)
        x = np.where(tail >= self._table.any_claim, 0.0, np.where(tail == 0, np.inf, x))
        self._check_resolution(x)
        return x[()]

    def stop_loss(self, retention: Numeric) -> Numeric:
        """The stop-loss premium E[max(S - retention, 0)], or ``inf``."""
        self.sf(retention)  # warns where the retention is out of reach
        return self._stop_loss(retention)

    def tvar(self, q: Numeric) -> Numeric:
        """The tail value at risk: the mean of the quantiles above the levels `q` in [0, 1)."""
        if np.any(np.equal(q, 1)):
            raise ValueError("The tail value at risk needs a level below 1.")
        quantile = self._quantile(q)
        return self._checked("TVaR", q, quantile + self._stop_loss(quantile) / (1 - np.asarray(q)))

    def _stop_loss(self, retention: Numeric) -> Numeric:
        limited = np.interp(retention, self._table.edges, self._table.limited_means)
        premium = np.maximum(self._mean - np.minimum(limited, retention), 0)
        return np.where(np.isposinf(retention), 0.0, premium)[()]

    def _tail(self, x: Numeric) -> Numeric:
        self._check_resolution(x)
        tail = np.interp(x, self._table.x, self._table.survival, left=self._table.any_claim)
        return np.where(np.less(x, 0), 1.0, np.where(np.isposinf(x), 0.0, tail))[()]

    def _check_depth(self, tail: Numeric) -> None:
        if np.any(tail <= 0.99 * self._floor) or np.any(tail <= self._table.survival[-1]):
            warn(
                f"Tail probabilities below {self._floor:.0e} are beyond the accuracy of the FFT. "
                "Treat the figures for that far tail as rough.",
                AccuracyWarning,
            )

    def _check_resolution(self, x: Numeric) -> None:
        if np.any(np.greater(x, 0) & np.less(x, self._table.least)):
            warn(
                f"Totals below {self._table.least:.3g} are finer than the FFT grid.",
                AccuracyWarning,
            )

    def __repr__(self) -> str:
        std = np.sqrt(self._var)
        return f"<Aggregate: mean {self._mean:.6g}, std {std:.6g}, atom {self.atom:.4g}>"


MIXING_NODES = (-np.sqrt(3), 0.0, np.sqrt(3))


def stretched(total: Aggregate, factor: float) -> Aggregate:
    """The law of factor * S."""
    return Aggregate(total._table.moved(0.0, factor), factor * total._mean, factor**2 * total._var)


def mixed_over_normal(totals: Sequence[Aggregate]) -> Aggregate:
    """The law of S, if it has the three given laws where a standard normal is at MIXING_NODES.

    Between the nodes, the logs of the mean and of each quantile are quadratic in that normal.
    Outside them they go on in a straight line, as a parabola would run away.
    """
    z = np.linspace(-5.5, 5.5, 221)
    # A row of `blend` weighs the three nodes' values to give the value at one z.
    chances = special.softmax(-(z**2) / 2)
    low, _, high = MIXING_NODES
    blend = np.vander(np.clip(z, low, high), 3) @ np.linalg.inv(np.vander(MIXING_NODES, 3))
    blend += np.outer(np.maximum(z / high - 1, 0), [0, -1, 1])
    blend += np.outer(np.maximum(z / low - 1, 0), [1, -1, 0])

    def between(values: Sequence[Numeric]) -> Array:
        return np.exp(blend @ np.log(np.maximum(values, 1e-100)))

    tables = [total._table for total in totals]
    tails = special.ndtr(np.linspace(5.5, -5.3, 1500))  # of a total that is positive
    any_claim = np.minimum(between([table.any_claim for table in tables]), 1)
    quantiles = between([table.quantile(tails * table.any_claim) for table in tables])
    quantiles = np.maximum.accumulate(quantiles, axis=1)
    x = np.append(0.0, np.unique(np.quantile(quantiles, np.linspace(0, 1, 6000))))
    survival = np.zeros(len(x))
    for chance, claiming, row in zip(chances, any_claim, quantiles):
        survival += chance * claiming * np.interp(x, row, tails, left=1.0, right=0.0)
    limited_means = integrate.cumulative_trapezoid(survival, x, initial=0)

    means = between([total.mean() for total in totals])
    mean = chances @ means
    # The nodes with these weights are Gauss's rule, which needs no value beyond them.
    var = np.array([1, 4, 1]) / 6 @ [total._var for total in totals] + chances @ (means - mean) ** 2
    floor, least = max(tables[1].floor, 1e-6), tables[1].least
    table = TotalTable(float(survival[0]), x, survival, x, limited_means, floor, least)
    return Aggregate(table, mean, var)
