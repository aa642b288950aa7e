"""Laws that are built from other totals' laws: a sum of covers, and a shock common to all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, signal, special

from sarmcrm._exceptions import about_cover
from sarmcrm._probability.aggregate.aggregate import Aggregate, TotalTable
from sarmcrm._typing import Array, Numeric

_SIZE = 2**13  # of a window's lattice; with the zoom, it puts a total within 0.05% of its place
_ZOOM = 8
_MOST_WINDOWS = 14
_LOG_GRID = 2**15
_REACH = 6.0  # of the shock, in standard deviations


class Survival(NamedTuple):
    """P(S > x) at the knots `x`. It is flat before the first, and 0 after the last."""

    x: Array
    chances: Array

    @classmethod
    def of(cls, total: Aggregate) -> Survival:
        return cls(total._table.x, total._table.survival)

    @classmethod
    def size_biased(cls, total: Aggregate) -> Survival:
        """The law with the density s f(s) / E[S]. Its tail is E[S; S > x] / E[S]."""
        x, chances = cls.of(total)
        above = x * chances + _area_above(x, chances) + _beyond_the_table(total)
        return cls(x, np.minimum.accumulate(above / above[0]))

    def at(self, x: Numeric) -> Numeric:
        return np.interp(x, self.x, self.chances, right=0.0)

    @property
    def lowest(self) -> float:
        """A total that is all but surely reached."""
        return float(self.x[max(int(np.argmax(self.chances < 1 - 1e-8)) - 1, 0)])


def _area_above(x: Array, chances: Array) -> Array:
    """Summed from the top, so that the body's rounding does not swamp a small tail."""
    return -integrate.cumulative_trapezoid(chances[::-1], x[::-1], initial=0)[::-1]


def _beyond_the_table(total: Aggregate) -> float:
    """The part of the mean that a heavy tail has beyond the last knot."""
    return float(total._stop_loss(total._table.x[-1]))


def _convolved(laws: Sequence[Survival]) -> Survival:
    """The law of a sum of independent totals, on windows that shrink towards its lower end."""
    starts = [law.lowest for law in laws]
    width = sum(law.x[-1] - start for law, start in zip(laws, starts))
    any_claim = 1 - np.prod([1 - law.chances[0] for law in laws])
    x, chances = np.empty(0), np.empty(0)
    for _ in range(_MOST_WINDOWS):
        edges = (np.arange(_SIZE) + 0.5) * (width / (_SIZE - len(laws)))
        masses = np.ones(1)
        for law, start in zip(laws, starts):
            own = -np.diff(law.at(start + edges), prepend=1.0)
            masses = signal.fftconvolve(masses, own)[:_SIZE]
        finer, coarser = 1 - np.cumsum(masses), x > edges[-1]
        x, chances = np.append(edges, x[coarser]), np.append(finer, chances[coarser])
        if finer[_SIZE // _ZOOM] > any_claim * (1 - 2e-3):  # a finer window would hold very little
            break
        width /= _ZOOM
    chances = np.minimum.accumulate(np.clip(np.append(any_claim, chances), 0, any_claim))
    return Survival(sum(starts) + np.append(0.0, x), chances)


def _times_lognormal(law: Survival, log_mean: float, spread: float) -> Survival:
    """The law of S exp(log_mean + spread Z), by a convolution on the log scale."""
    if not spread:
        return law
    any_claim = law.chances[0]
    lowest, median = np.interp(-any_claim * np.array([1 - 1e-7, 0.5]), -law.chances, law.x)
    low = np.log(max(lowest, 1e-6 * median)) - _REACH * spread
    logs, step = np.linspace(low, np.log(law.x[-1]) + _REACH * spread, _LOG_GRID, retstep=True)
    half = int(np.ceil(_REACH * spread / step))
    weights = np.diff(special.ndtr((np.arange(-half, half + 2) - 0.5) * step / spread))
    padded = np.pad(law.at(np.exp(logs)), half, "edge")
    chances = signal.fftconvolve(padded, weights / weights.sum(), "valid")
    chances = np.minimum.accumulate(np.clip(np.append(any_claim, chances), 0, any_claim))
    return Survival(np.append(0.0, np.exp(logs + log_mean)), chances)


def _shocked_sum(totals: Sequence[Aggregate], shock: float) -> tuple[TotalTable, float, float]:
    """The table, the mean and the variance of exp(shock Z - shock^2 / 2) times the sum."""
    mean = sum(total._mean for total in totals)
    variance = sum(total._var for total in totals)
    if shock:
        variance += np.expm1(shock**2) * (variance + mean**2)
    laws = [Survival.of(total) for total in totals]
    summed = _convolved(laws) if len(laws) > 1 else laws[0]
    x, chances = _times_lognormal(summed, -(shock**2) / 2, shock)
    above = _area_above(x, chances)
    if np.isinf(mean):
        limited_means = x[0] + above[0] - above
    else:
        limited_means = np.maximum(mean - above - sum(map(_beyond_the_table, totals)), 0)
    floor = max(total._floor for total in totals)
    least = max(total._table.least for total in totals)
    return TotalTable(chances[0], x, chances, x, limited_means, floor, least), mean, variance


def shocked(total: Aggregate, shock: float) -> Aggregate:
    if not shock:
        return total
    law = Aggregate(*_shocked_sum([total], shock))
    law.shock, law._unseen = shock, total._unseen
    return law


class CombinedAggregate(Aggregate):
    """The law of the total of several covers, from `CombinedResults.aggregate`.

    It has the members of `Aggregate`, and divides the TVaR among the covers.

    Attributes
    ----------
    covers : dict
        Maps each cover's name to the `Aggregate` of its own total, before any shock. A cover that
        no row bought is left out.
    """

    def __init__(self, covers: Mapping[str, Aggregate | None], shock: float) -> None:
        self.covers = {name: total for name, total in covers.items() if total}
        self._names, self.shock = list(covers), shock
        super().__init__(*_shocked_sum(list(self.covers.values()), shock))

    def tvar_shares(self, q: float) -> pd.Series:
        """Each cover's share of the TVaR at the probability `q`.

        That is its share of the claims, on average over the years whose total exceeds the VaR. The
        shares add up to 1, and are NaN if the TVaR is infinite.
        """
        if np.ndim(q) or not 0 <= q < 1:
            raise ValueError(f"q must be one probability below 1, such as 0.995, not {q!r}.")
        shares = pd.Series(0.0, self._names, name="share")
        if np.isinf(self._mean):
            return shares * np.nan
        # With F the shock and A a cover, E[F A; F S > v] is E[A] times the chance of F S > v when
        # both F and A are size-biased. That adds shock^2 to the mean of log F.
        var = self._quantile(q)
        laws = {name: Survival.of(total) for name, total in self.covers.items()}
        for name, total in self.covers.items():
            biased = _convolved(list((laws | {name: Survival.size_biased(total)}).values()))
            chance = _times_lognormal(biased, self.shock**2 / 2, self.shock).at(var)
            shares[name] = total._mean * chance
        return shares / shares.sum()

    def var(self) -> float:
        """Var(S), or ``inf``."""
        for name, total in self.covers.items():
            if total._var >= self._var / 2:
                with about_cover(name):
                    total.var()  # warns if that rests on unseen losses
        return self._var

    def _checked(self, measure: str, q: Numeric, values: Numeric) -> Numeric:
        for name, total in self.covers.items():
            others = sum(other._mean for key, other in self.covers.items() if key != name)
            if np.isfinite(others):
                with about_cover(name):
                    total._checked(measure, q, values - others)
        return values

    def _measures(self, probabilities: list[float]) -> pd.Series:
        column = super()._measures(probabilities)
        for probability in probabilities:
            for name, share in self.tvar_shares(probability).items():
                column[f"{name}: share of TVaR {100 * probability:g}%"] = share
        return column
