"""The law of a total: nested FFT windows, joined into one distribution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.lattice import Cell, Window, compute_window
from sarmcrm._typing import Array, Numeric

_ZOOM = 8
_MAX_WINDOWS = 40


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
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        mean: float,
        var: float,
        shift: float = 0.0,
        stretch: float = 1.0,
    ) -> None:
        self._mean, self._var = float(mean), float(var)
        with np.errstate(divide="ignore"):
            log_atom = sum(cell.copies * np.log1p(-cell.any_claim) for cell in cells)
        self.atom, self._any_claim = float(np.exp(log_atom)), float(-np.expm1(log_atom))
        single = len(cells) == 1 and cells[0].copies == 1
        floor = (1e-10 if single else 1e-7) * self._any_claim
        windows = _cover(cells, self._any_claim, floor)
        jumps = cells[0].atoms() if single else (np.empty(0), np.empty(0))
        x, self._survival, edges, limited_means = _join(windows, self._any_claim, *jumps)
        self._x, self._edges = (np.maximum(shift + stretch * a, 0) for a in (x, edges))
        self._limited_means = np.maximum(shift + stretch * limited_means, 0)
        self._floor = max(10 * floor, self._survival[-1])
        finest = windows[-1]
        unresolved = finest.start == 0 and finest.survival[8] < self._any_claim * (1 - 1e-3)
        self._least = 8 * finest.step if unresolved else 0.0

    def mean(self) -> float:
        """E[S], or ``inf``."""
        return self._mean

    def var(self) -> float:
        """Var(S), or ``inf``."""
        return self._var

    def std(self) -> float:
        """The standard deviation of S, or ``inf``."""
        return float(np.sqrt(self._var))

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
        tail = 1 - np.asarray(q, dtype=float)
        if not np.all((tail >= 0) & (tail <= 1)):
            raise ValueError("Levels must lie in [0, 1]: write 0.995 for 99.5%.")
        self._check_depth(np.where(tail == 0, 1.0, tail))
        x = np.interp(-tail, -self._survival, self._x)
        x = np.where(tail >= self._any_claim, 0.0, np.where(tail == 0, np.inf, x))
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
        quantile = self.ppf(q)
        return quantile + self._stop_loss(quantile) / (1 - np.asarray(q))

    def _stop_loss(self, retention: Numeric) -> Numeric:
        limited = np.interp(retention, self._edges, self._limited_means)
        premium = np.maximum(self._mean - np.minimum(limited, retention), 0)
        return np.where(np.isposinf(retention), 0.0, premium)[()]

    def _tail(self, x: Numeric) -> Numeric:
        self._check_resolution(x)
        tail = np.interp(x, self._x, self._survival, left=self._any_claim)
        return np.where(np.less(x, 0), 1.0, np.where(np.isposinf(x), 0.0, tail))[()]

    def _check_depth(self, tail: Numeric) -> None:
        if np.any(tail <= 0.99 * self._floor) or np.any(tail <= self._survival[-1]):
            warn(
                f"Tail probabilities below {self._floor:.0e} are beyond the accuracy of the FFT. "
                "Treat the figures for that far tail as rough.",
                AccuracyWarning,
            )

    def _check_resolution(self, x: Numeric) -> None:
        if np.any(np.greater(x, 0) & np.less(x, self._least)):
            warn(f"Totals below {self._least:.3g} are finer than the FFT grid.", AccuracyWarning)

    def __repr__(self) -> str:
        return f"<Aggregate: mean {self._mean:.6g}, std {self.std():.6g}, atom {self.atom:.4g}>"


def _cover(cells: Sequence[Cell], any_claim: float, floor: float) -> list[Window]:
    """Windows from the widest to the finest."""
    claims = sum(cell.expected_claims for cell in cells)
    largest = max(cell.expected_claims / cell.copies for cell in cells)
    # Rounding claims to the lattice adds variance; these sizes keep it near 0.02% of the total's.
    needed = max(8192 if len(cells) == 1 else 2048, 400 * np.sqrt(claims), 40 * largest)
    size = 2 ** min(int(np.ceil(np.log2(needed))), 21)
    end = (claims + 10) * max(np.quantile(cell.claim.knots, 0.4) for cell in cells)
    window = compute_window(cells, 0.0, end, size)
    windows: list[Window] = []
    for _ in range(_MAX_WINDOWS):
        if window.survival[-1] < floor:
            break
        window = compute_window(cells, 0.0, _ZOOM * window.end, size)
    for _ in range(_MAX_WINDOWS):
        survival, edges = window.survival, window.edges
        beyond = np.flatnonzero(survival < floor)
        end = edges[min(beyond[0] + 2, len(survival))] if len(beyond) else window.end
        # Undoing the damping magnifies rounding in a large policy's transform, the more so the
        # further from zero the window starts.
        start = min(
            edges[max(int(np.argmax(survival < 1 - 1e-8)) - 2, 0)], end / (1 + 8 * largest / claims)
        )
        if end - start > 0.4 * (window.end - window.start):
            windows.append(window)
            end = start + (end - start) / _ZOOM
            if np.interp(end, edges[1:], survival) > any_claim * (1 - 2e-3):
                break
        window = compute_window(cells, start, end, size)
    return windows or [window]


def _join(
    windows: Sequence[Window], any_claim: float, atoms: Array, masses: Array
) -> tuple[Array, Array, Array, Array]:
    """Knots of the survival function and of E[min(S, x)], each from the finest window there."""

    def atoms_above(x: Array) -> Array:
        return np.append(np.cumsum(masses[::-1])[::-1], 0.0)[np.searchsorted(atoms, x, "right")]

    start = np.array([windows[-1].start])
    x, smooth, edges, means = [start], [any_claim - atoms_above(start)], [start], [start]
    for window in reversed(windows):
        new = window.edges[:-1] >= edges[-1][-1]
        middles = window.edges[:-1][new] + window.step / 2
        if len(middles):
            x.append(middles)
            smooth.append(window.survival[new] - atoms_above(middles))
            edges.append(window.edges[1:][new])
            means.append((window.start + window.step * np.cumsum(window.survival))[new])
    grid = np.concatenate(x)
    reached = atoms[atoms < grid[-1]]
    knots = np.unique(np.concatenate([grid, reached * (1 - 1e-12), reached]))
    survival = np.interp(knots, grid, np.concatenate(smooth)) + atoms_above(knots)
    survival = np.minimum.accumulate(np.clip(survival, 0, any_claim))
    return knots, survival, np.concatenate(edges), np.concatenate(means)
