"""Cutting a number into the bands of a rating table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating.axes import MISSING, Axis, bands_between, rounded
from sarmcrm._analysis.rating.steps import steps_of
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName

# Gives the log premiums at some values, with a column for each of some other variables' values.
Curve = Callable[[Array], Array]

TOLERANCE = 0.03  # between the highest and the lowest premium in a default band
MOST_BANDS = 300
_FEW_VALUES = 15  # a number with no more gets a band for each
# Shares of the exposure below each edge. They crowd at the ends, where curves are steepest.
_SHARES = np.array([0.1, 0.3, 1, 2.5, *range(5, 100, 5), 97.5, 99, 99.7, 99.9]) / 100
_PROBES = 9  # in each band
_MOST_ROUNDS = 20


class Banding:
    """The fitted values of one numeric column. `readers` are the terms that read it."""

    def __init__(
        self, name: ColumnName, values: pd.Series, exposure: Array, readers: Sequence[Factor]
    ) -> None:
        self.name, self.readers, self.has_gaps = name, readers, values.hasnans
        totals = pd.Series(exposure).groupby(values.to_numpy()).sum()
        self.distinct = totals.index.to_numpy()
        self.finite = self.distinct[np.isfinite(self.distinct)].astype(float)
        self.shares = totals.cumsum().to_numpy() / totals.sum()
        self.is_whole = _are_whole(self.distinct)

    def axis(self, edges: Array, base: Any) -> Axis:
        """`base` is the value in the base profile."""
        distinct, shares = self.distinct, self.shares
        base = np.nan if pd.isna(base) else base
        edges = np.union1d(edges, _edges_for_the_base(base, distinct, edges))
        labels: list[Any] = bands_between(edges)
        bounds = [0, *np.searchsorted(distinct, edges), len(distinct)]
        typical = []
        for band, (start, end) in zip(pairwise([-np.inf, *edges, np.inf]), pairwise(bounds)):
            if start < end:  # the band holds fitted policies, and their median typifies it
                middle = (shares[start] + shares[end - 1]) / 2
                typical.append(distinct[np.clip(np.searchsorted(shares, middle), start, end - 1)])
            else:
                typical.append(_typical_of_empty(*band, base, self.is_whole))
        if self.has_gaps:
            labels, typical = [*labels, MISSING], [*typical, np.nan]
        # Steps and smooths are flat beyond the data, so for them an open band is right.
        is_flat = self.readers and all(f.levels is not None or f.is_smooth for f in self.readers)
        span = None if is_flat else (distinct[0], distinct[-1])
        return Axis(self.name, labels, pd.Series(typical), edges, span)

    def default_edges(self, policies: Rows, curve: Curve, most: int) -> tuple[Array, float]:
        """The edges, and the largest spread of premiums that is left within a band."""
        steps = self._steps(policies)
        edges = steps
        if not (self.readers and all(factor.levels is not None for factor in self.readers)):
            by_exposure = self._by_exposure()
            if self.is_whole:  # a band between a step and the next whole number would be idle
                by_exposure = by_exposure[~np.isin(by_exposure, np.ceil(steps))]
            edges = np.union1d(steps, by_exposure)
        try:
            return self._refined(edges, curve, most)
        except DataError:  # a term has no value between the fitted ones
            return edges, 0.0

    def _steps(self, policies: Rows) -> Array:
        found = [np.empty(0)]
        for factor in self.readers:
            if factor.is_plain or not factor.reads_only_from(policies) or len(self.finite) < 2:
                continue
            try:
                steps = steps_of(factor, self.name, self.finite, policies)
            except DataError:  # it has no value between the fitted ones, as a lookup has not
                steps = self._between_all_values()
                if len(factor.columns) == 1:
                    values = factor.values(Rows(pd.DataFrame({self.name: self.distinct}), "row"))
                    steps = steps[np.diff(values.reshape(len(values), -1), axis=0).any(axis=1)]
            if factor.levels is not None or len(steps) <= MOST_BANDS:
                found.append(steps)
        return np.unique(np.concatenate(found))

    def _between_all_values(self) -> Array:
        if self.is_whole:
            return self.distinct[1:].astype(float)
        # An edge with all the digits of a value could lose that value to rounding in a workbook.
        return np.array(list(map(_roundest, self.distinct[:-1], self.distinct[1:])))

    def _by_exposure(self) -> Array:
        distinct, shares = self.distinct, self.shares
        if len(distinct) <= _FEW_VALUES:
            return self._between_all_values()
        quantiles = np.unique(distinct[np.searchsorted(shares, _SHARES)]).astype(float)
        finite = np.unique([distinct[0], *quantiles, distinct[-1]])
        finite = finite[np.isfinite(finite)]
        # Each edge is rounded to 1, 2 or 5 times a power of ten, within the gap to its neighbours.
        gaps = np.minimum(np.diff(finite)[1:], np.diff(finite)[:-1])
        ladder = np.outer(10.0 ** np.arange(-15, 16), [1, 2, 5]).ravel()
        steps = ladder[np.searchsorted(ladder, gaps * (1 + 1e-9), "right") - 1]
        edges = [rounded(edge, 12) for edge in np.round(finite[1:-1] / steps) * steps]

        # A value that holds a fifth of the book, such as the best bonus level, gets its own band.
        is_heavy = np.diff(shares, prepend=0) > 0.2
        for upper in np.flatnonzero(is_heavy[1:] | is_heavy[:-1]) + 1:
            below, value = distinct[upper - 1 : upper + 1]
            edges.append(value if rounded(value) == value else _roundest(below, value))
        edges += list(distinct[np.isinf(distinct)])  # and so do policies without a limit

        # Edges with the same values below them are one, and the outer ones go.
        candidates = np.unique(edges)
        values_below, first = np.unique(np.searchsorted(distinct, candidates), return_index=True)
        return candidates[first[(values_below > 0) & (values_below < len(distinct))]]

    def _refined(self, edges: Array, curve: Curve, most: int) -> tuple[Array, float]:
        """Split the bands until each is within the tolerance, between the fitted values too."""
        if len(self.finite) < 2:
            return edges, 0.0
        allowed, start = np.log1p(TOLERANCE), edges
        for _ in range(_MOST_ROUNDS):
            probes = self._probes(edges)
            logs = curve(probes.ravel()).reshape(*probes.shape, -1)
            spreads = np.nan_to_num(np.fmax.reduce(logs, 1) - np.fmin.reduce(logs, 1)).max(axis=1)
            if spreads.max() <= allowed:
                break
            moves = np.nan_to_num(np.abs(np.diff(logs, axis=1))).max(axis=2)
            new = []
            for band in np.flatnonzero(spreads > allowed):
                new += self._splits(probes[band], moves[band], spreads[band] / (0.85 * allowed))
            finer = np.union1d(edges, new)
            if len(finer) == len(edges):
                break
            edges = finer
            if len(edges) >= max(most, len(start) + 1):  # start again, and ask for less
                allowed, edges = allowed * 1.1 * len(edges) / most, start
        return edges, float(np.expm1(spreads.max()))

    def _probes(self, edges: Array) -> Array:
        """A row of values across each band, within the fitted range. Whole numbers stay whole."""
        lowest, highest = self.finite[[0, -1]]
        inner = edges[(lowest < edges) & (edges <= highest)]
        low, high = np.append(lowest, inner), np.append(np.nextafter(inner, -np.inf), highest)
        if self.is_whole:
            has_whole = np.ceil(low) <= np.floor(high)
            low, high = np.ceil(low[has_whole]), np.floor(high[has_whole])
            return np.round(np.linspace(low, high, _PROBES, axis=1))
        margin = 1e-9 * (high - low)  # a step may lie a rounding error from its edge
        return np.linspace(low + margin, high - margin, _PROBES, axis=1)

    def _splits(self, probes: Array, moves: Array, pieces: float) -> list[float]:
        """Round edges that cut the curve's movement across a band into about equal pieces."""
        pieces = min(np.ceil(pieces), _PROBES)
        progress = np.append(0, np.cumsum(moves + 1e-12))
        targets = np.arange(1, pieces) + np.array([[-0.08], [0.08]])
        lows, highs = np.interp(targets / pieces * progress[-1], progress, probes)
        if self.is_whole:
            lows, highs = np.ceil(lows) - 1, np.ceil(highs)
        return list(map(_roundest, lows, highs))


def _are_whole(values: Array) -> bool:
    return bool(np.all(values == np.floor(values)))


def _edges_for_the_base(base: float, distinct: Array, edges: Array) -> list[float]:
    """A base beyond the data, such as next year, must not share a band with fitted values."""
    if base > distinct[-1]:
        lower, upper = distinct[-1], base
    elif base < distinct[0]:
        lower, upper = base, distinct[0]
    else:
        return []
    if np.any((lower < edges) & (edges <= upper)):
        return []
    if _are_whole(np.append(distinct, base)) and upper - lower <= _FEW_VALUES:
        return list(np.arange(lower + 1, upper + 1))  # each year in between gets a band too
    return [_roundest(lower, upper)]


def _typical_of_empty(left: float, right: float, base: float, is_whole: bool) -> float:
    """The value that prices a band without policies: the base, its middle, or its only edge."""
    if left <= base < right or base == left:  # the latter for an infinite base
        return base
    if np.isinf(left):
        return right
    if np.isinf(right) or right == np.nextafter(left, np.inf):
        return left
    middle = (left + right) / 2
    return np.floor(middle) if is_whole and np.floor(middle) >= left else middle


def checked_edges(name: ColumnName, given: Any) -> Array:
    try:
        edges = np.array(given, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or not np.isfinite(edges).all() or np.any(np.diff(edges) <= 0):
        raise DataError(
            f"The bands of {name!r} must be a list of finite inner edges in rising order, such as "
            f"[25, 40, 65], not {given!r}."
        )
    # np.arange gives 1.2000000000000002 for 1.2, and 1e-16 for 0.
    is_zero = np.abs(edges) < 1e-12 * np.diff(edges).min() if len(edges) > 1 else False
    return np.unique([rounded(edge, 13) for edge in np.where(is_zero, 0, edges)])


def _roundest(below: float, value: float) -> float:
    """The number with the fewest digits that is above `below`, and not above `value`."""
    if np.isinf(value):
        return value
    if below < 0 <= value:
        return 0.0
    highest_power = int(np.floor(np.log10(max(abs(below), abs(value)))))
    for power in range(highest_power, highest_power - 15, -1):
        edge = rounded(np.floor(value / 10.0**power + 1e-9) * 10.0**power)
        if below < edge <= value:
            return edge
    return rounded(value)
