"""The count margin of one or many policies, and the tilts that it puts on their claims."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability import jet
from sarmcrm._probability.count_families import CountFamily
from sarmcrm._probability.jet import Jet
from sarmcrm._probability.kernels import Kernel
from sarmcrm._probability.numerics import tabulated
from sarmcrm._typing import Array, Numeric

# Series run over every count up to 2,000, and then over a grid that thins as their terms flatten.
_KNOTS = np.unique(np.append(np.arange(2000), np.round(2000 * 1.0005 ** np.arange(22_000))))
_KNOT_WEIGHTS = np.gradient(_KNOTS)


class FrozenCount(CountFamily):
    """A frozen SciPy law, as a family that ignores its predictor."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen

    def logpmf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return self.frozen.logpmf(n + np.zeros_like(mu))

    def cdf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return self.frozen.cdf(n + np.zeros_like(mu))

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return self.frozen.sf(n + np.zeros_like(mu))


@dataclass(frozen=True)
class Counts:
    """The law of N, with the methods of a frozen SciPy law. `mu` may have one entry a policy."""

    family: CountFamily
    mu: Numeric
    shapes: tuple[float, ...] = ()

    def take(self, rows: Any) -> Counts:
        return replace(self, mu=self.mu[rows]) if np.ndim(self.mu) else self

    def pmf(self, n: Numeric) -> Numeric:
        possible = np.greater_equal(n, 0) & np.equal(n, np.floor(n))
        whole = np.where(possible, n, 0).astype(np.intp)
        return np.exp(self.family.logpmf(whole, self.mu, *self.shapes)) * possible

    def sf(self, n: Numeric) -> Numeric:
        tail = self.family.sf(np.floor(np.maximum(n, 0)), self.mu, *self.shapes)
        return np.where(np.less(n, 0), 1.0, tail)[()]

    def cdf(self, n: Numeric) -> Numeric:
        return 1 - self.sf(n)

    def ppf(self, q: Numeric) -> Numeric:
        return self.isf(1 - np.asarray(q))

    def isf(self, tail: Numeric) -> Numeric:
        """The least n with P(N > n) <= tail."""
        shape = np.shape(tail)
        tail = np.ravel(tail)
        if np.ndim(self.mu) == 0 and len(tail) > 1:
            table = self.sf(np.arange(self.isf(tail.min()) + 1))
            return np.searchsorted(-table, -tail).reshape(shape)
        low, high = np.full(len(tail), -1), np.zeros(len(tail), dtype=np.int64)
        rows = np.arange(len(tail))
        while len(rows := rows[self.take(rows).sf(high[rows]) > tail[rows]]):
            low[rows], high[rows] = high[rows], 2 * high[rows] + 1
        rows = np.arange(len(tail))
        while len(rows := rows[high[rows] - low[rows] > 1]):
            middle = (low[rows] + high[rows]) // 2
            above = self.take(rows).sf(middle) > tail[rows]
            low[rows[above]], high[rows[~above]] = middle[above], middle[~above]
        return high.reshape(shape)[()]

    def mean(self) -> Numeric:
        return self.family._mean(self.mu, *self.shapes)

    def var(self) -> Numeric:
        if isinstance(self.family, FrozenCount):
            return self.family.frozen.var()
        return self.mean() * (self._series(lambda n, tail: 2 * n * tail) + 1 - self.mean())

    def tilt(self, kernel: Kernel, n: Numeric) -> Numeric:
        """A(n), the mean slope of the count kernel over the step of F_N at n."""
        return kernel._mean_slope(Jet(self.cdf(n - 1)), Jet(self.pmf(n))).value

    def kappa(self, kernel: Kernel) -> Numeric:
        """E[N A(N)] / E[N], summed by parts."""
        return self._series(lambda n, tail: tail * kernel._tail_slope(tail))

    def pair_tilt(self, kernel: Kernel) -> Numeric:
        """E[N (N - 1) A(N)] / E[N], summed by parts."""
        return self._series(lambda n, tail: 2 * n * tail * kernel._tail_slope(tail))

    def _series(self, term: Callable[[Array, Array], Array]) -> Numeric:
        """The sum over n of term(n, P(N > n)), divided by the mean."""

        def summed(eta: Array) -> list[Array]:
            return [replace(self, mu=np.exp(eta))._sum_directly(term)]

        return tabulated(summed, np.log(np.maximum(self.mu, 1e-100)), width=0.5)[0][()]

    def _sum_directly(self, term: Callable[[Array, Array], Array]) -> Array:
        total, rows = np.zeros(len(self.mu)), np.arange(len(self.mu))
        start, stop = 0, 8
        while len(rows) and start < len(_KNOTS):
            n = _KNOTS[start:stop]
            tail = self.family.sf(n, self.mu[rows, None], *self.shapes)
            total[rows] += term(n, tail) @ _KNOT_WEIGHTS[start:stop]
            rows = rows[tail[:, -1] > 1e-15]
            start, stop = stop, stop + min(stop // 2, 2048)
        if len(rows):
            warn("The count law has mass beyond 1e8 claims, which is left out.", AccuracyWarning)
        return total / self.mean()


def count_tilt(
    family: CountFamily, kernel: Kernel, n: Array, eta: Jet, extras: Sequence[Jet]
) -> Jet:
    """A(n) with its derivatives, for policies with n >= 1.

    F_N(n - 1) is summed from the pmf: that is exact for any family, at one term a claim.
    """
    starts = np.cumsum(n) - n
    policy = np.repeat(np.arange(len(n)), n)
    lower = np.arange(len(policy)) - starts[policy]
    masses = jet.exp(family._log_mass(lower, eta.take(policy), extras))
    below = masses.linear(lambda a: np.add.reduceat(a, starts))
    return kernel._mean_slope(below, jet.exp(family._log_mass(n, eta, extras)))


def size_biased_tilt(family: CountFamily, kernel: Kernel, eta: Jet, extras: Sequence[Jet]) -> Jet:
    """kappa_N with its derivatives, interpolated in the predictor."""

    def kappa(eta: Array, *extras: float) -> Array:
        return Counts(family, np.exp(eta), tuple(family._natural(extras))).kappa(kernel)

    args = [eta, *extras]
    at = [extra.value for extra in extras]
    if not any(arg.first for arg in args):
        return Jet(kappa(eta.value, *at))
    table = tabulated(lambda x: jet.differences(kappa, [x, *at]), eta.value, width=0.5)
    return jet.compose(args, table)
