"""The public law of a total."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, special

from sarmcrm._display import facts_table
from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.aggregate.unseen import UnseenLosses
from sarmcrm._typing import Array, Numeric


class TotalTable(NamedTuple):
    """P(S > x) at the knots `x`, and E[min(S, x)] at the `edges`.

    `any_claim` is P(S > 0). The table is accurate down to tail probabilities of `floor`, and down
    to totals of `least`.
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

        def move(values: Array) -> Array:
            return np.maximum(shift + stretch * values, 0)

        return self._replace(
            x=move(self.x), edges=move(self.edges), limited_means=move(self.limited_means)
        )

    def variance(self) -> float:
        """The variance of a total that has no atom at zero."""
        # The far ends are mostly rounding errors, which the squares would magnify.
        x = np.clip(self.x, self.quantile(1 - 1e-5), self.quantile(1e-6))
        masses = -np.diff(self.survival)
        middles = (x[1:] + x[:-1]) / 2
        # The mass between two knots is uniform, which adds its width squared over 12.
        spreads = (middles - np.average(middles, weights=masses)) ** 2 + np.diff(x) ** 2 / 12
        return float(np.average(spreads, weights=masses))

    def quantile(self, tail: Numeric) -> Array:
        """The total that is exceeded with the probability `tail`."""
        return np.where(tail >= self.any_claim, 0.0, np.interp(-tail, -self.survival, self.x))


class Aggregate:
    """The law of the total S of one policy or of a book.

    Get one from `SarmanovCRM.aggregate` or `CRMResults.aggregate`.

    Attributes
    ----------
    atom : float
        P(S = 0).
    shock : float
        The size of the shock that is common to all policies, or 0 if they are independent.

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

    shock = 0.0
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
        """The quantile, or value at risk, at probabilities `q` in [0, 1]."""
        return self._checked("VaR", q, self._quantile(q))

    def _checked(self, measure: str, q: Numeric, values: Numeric) -> Numeric:
        if self._unseen:
            self._unseen.check_tail(measure, 1 - np.asarray(q), values, self._mean)
        return values

    def _quantile(self, q: Numeric) -> Numeric:
        tail = 1 - np.asarray(q, dtype=float)
        if not np.all((tail >= 0) & (tail <= 1)):
            raise ValueError("Levels must lie in [0, 1]: write 0.995 for 99.5%.")
        self._check_depth(np.where(tail == 0, 1.0, tail))  # q = 1 is not read from the table
        from_table = np.interp(-tail, -self._table.survival, self._table.x)
        x = np.where(tail == 0, np.inf, from_table)
        x = np.where(tail >= self._table.any_claim, 0.0, x)
        self._check_resolution(x)
        return x[()]

    def stop_loss(self, retention: Numeric) -> Numeric:
        """The stop-loss premium E[max(S - retention, 0)], or ``inf``."""
        self.sf(retention)  # warns where the retention is out of reach
        return self._stop_loss(retention)

    def tvar(self, q: Numeric) -> Numeric:
        """The tail value at risk: the mean of the quantiles above probabilities `q` in [0, 1)."""
        if np.any(np.equal(q, 1)):
            raise ValueError("The tail value at risk needs a level below 1.")
        quantile = self._quantile(q)
        mean_excess = self._stop_loss(quantile) / (1 - np.asarray(q))
        return self._checked("TVaR", q, quantile + mean_excess)

    def _measures(self, probabilities: list[float]) -> pd.Series:
        """A column of the table of risk measures."""
        tails = zip(probabilities, self.ppf(probabilities), self.tvar(probabilities))
        variance = self.var()
        rows = {"mean": self.mean(), "var": variance, "std": np.sqrt(variance)}
        for probability, var, tvar in tails:
            rows |= {f"VaR {100 * probability:g}%": var, f"TVaR {100 * probability:g}%": tvar}
        return pd.Series(rows)

    def _stop_loss(self, retention: Numeric) -> Numeric:
        limited = np.interp(retention, self._table.edges, self._table.limited_means)
        premium = np.maximum(self._mean - np.minimum(limited, retention), 0)
        return np.where(np.isposinf(retention), 0.0, premium)[()]

    def _tail(self, x: Numeric) -> Numeric:
        self._check_resolution(x)
        from_table = np.interp(x, self._table.x, self._table.survival, left=self._table.any_claim)
        tail = np.where(np.isposinf(x), 0.0, from_table)
        return np.where(np.less(x, 0), 1.0, tail)[()]

    def _check_depth(self, tail: Numeric) -> None:
        # The margin of 1% lets a request for the floor itself pass, however 1 - q was rounded.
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

    def _repr_html_(self) -> str:
        facts = {
            "mean": f"{self._mean:,.2f}",
            "standard deviation": f"{np.sqrt(self._var):,.2f}",
            "chance of no claim": f"{self.atom:.4g}",
        }
        return facts_table("The law of the total", facts)


# The three-point Gauss rule for a standard normal.
MIXING_NODES = (-np.sqrt(3), 0.0, np.sqrt(3))
_MIXING_WEIGHTS = np.array([1, 4, 1]) / 6


def stretched(total: Aggregate, factor: float) -> Aggregate:
    """The law of factor * S."""
    return Aggregate(total._table.moved(0.0, factor), factor * total._mean, factor**2 * total._var)


def _blending_weights(z: Array) -> Array:
    """For each z, the weights on the values at `MIXING_NODES` that give the value at z.

    Between the nodes the values follow a parabola. Outside them they go on in a straight line, as
    a parabola would run away.
    """
    low, _, high = MIXING_NODES
    to_parabola = np.linalg.inv(np.vander(MIXING_NODES, 3))
    blend = np.vander(np.clip(z, low, high), 3) @ to_parabola
    blend += np.outer(np.maximum(z / high - 1, 0), [0, -1, 1])
    blend += np.outer(np.maximum(z / low - 1, 0), [1, -1, 0])
    return blend


def mixed_over_normal(totals: Sequence[Aggregate]) -> Aggregate:
    """The law of S, if it has the three given laws where a standard normal is at MIXING_NODES.

    At other values of that normal, the logs of the mean and of each quantile are interpolated.
    """
    z = np.linspace(-5.5, 5.5, 221)  # leaves out a chance of 4e-8, well below the result's floor
    chances = special.softmax(-(z**2) / 2)
    blend = _blending_weights(z)

    def at_each_z(values: Sequence[Numeric]) -> Array:
        return np.exp(blend @ np.log(np.maximum(values, 1e-100)))

    # The law at each z is held as P(S > 0), and as the quantiles of a positive total at `tails`.
    tables = [total._table for total in totals]
    tails = special.ndtr(np.linspace(5.5, -5.3, 1500))
    any_claim = np.minimum(at_each_z([table.any_claim for table in tables]), 1)
    quantiles = at_each_z([table.quantile(tails * table.any_claim) for table in tables])
    quantiles = np.maximum.accumulate(quantiles, axis=1)  # interpolation can make them cross

    # Those laws are mixed on common knots, which are dense where their quantiles are.
    knots = np.quantile(quantiles, np.linspace(0, 1, 6000))
    x = np.append(0.0, np.unique(knots))
    survival = np.zeros(len(x))
    for chance, claiming, row in zip(chances, any_claim, quantiles):
        survival += chance * claiming * np.interp(x, row, tails, left=1.0, right=0.0)
    limited_means = integrate.cumulative_trapezoid(survival, x, initial=0)

    means = at_each_z([total.mean() for total in totals])
    mean = chances @ means
    # Gauss's rule averages the variances, and needs no value beyond the nodes.
    mean_of_variances = _MIXING_WEIGHTS @ [total._var for total in totals]
    variance_of_means = chances @ (means - mean) ** 2
    central = tables[1]
    floor = max(central.floor, 1e-6)
    table = TotalTable(float(survival[0]), x, survival, x, limited_means, floor, central.least)
    return Aggregate(table, mean, mean_of_variances + variance_of_means)
