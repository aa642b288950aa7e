"""The rows of a rating table for one variable: its levels, or the bands of a number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.levels import labelled, natural_order, near_misses, places_of
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, ExtrapolationWarning, warn
from sarmcrm._typing import Array, ColumnName

NEW_LEVEL, MISSING = "(new level)", "(missing)"
_FEW_VALUES = 15  # a number with no more gets a band for each
# Shares of the exposure below each edge. They crowd at the ends, where curves are steepest.
_SHARES = np.array([0.1, 0.3, 1, 2.5, *range(5, 100, 5), 97.5, 99, 99.7, 99.9]) / 100


@dataclass(frozen=True, eq=False)
class Axis:
    """`labels` name the rows, and `typical` is the value at which the model prices each.

    With `edges`, the first rows are bands that hold their lower edge and not their upper. `span`
    is the range of the fitted values, if the model's premium may go on changing beyond it.
    """

    name: ColumnName
    labels: list[Any]
    typical: pd.Series
    edges: Array | None = None
    span: tuple[float, float] | None = None

    def places(self, rows: Rows) -> Array:
        """Each policy's row."""
        values = column(rows, self.name)
        is_absent = is_missing(values)
        if self.edges is not None:
            values = plain(values)
            if len(values) and values.dtype.kind not in "ifb":
                raise DataError(f"Column {self.name!r} was numeric in the fit, but here is not.")
            places = np.searchsorted(self.edges, values.to_numpy(float), "right")
        else:
            places = self._places_of_levels(rows, plain(values))
        if MISSING not in self.labels:
            rows.refuse(is_absent, f"Column {self.name!r} is missing", "Fill it in, or drop those.")
            return places
        return np.where(is_absent, self.labels.index(MISSING), places)

    def warn_beyond_span(self, rows: Rows) -> None:
        """Warn of values beyond the fitted ones, unless the table was built to price them."""
        if self.edges is None or self.span is None:
            return
        lowest, highest = self.span
        values = plain(column(rows, self.name)).to_numpy(float)
        band = np.searchsorted(self.edges, values, "right")
        lower = np.append(-np.inf, self.edges)[band]
        upper = np.append(self.edges, np.inf)[band]
        is_closed = np.isfinite(lower) & np.isfinite(upper)
        has_own_band = is_closed & ((lower > highest) | (upper <= lowest))
        is_priced_exactly = np.isclose(values, self.typical.to_numpy(float)[band], 1e-12, 0)
        is_beyond = (values < lowest) | (values > highest)
        is_in_doubt = is_beyond & ~has_own_band & ~is_priced_exactly
        if is_in_doubt.any():
            warn(
                f"{self.name!r} was fitted from {lowest:g} to {highest:g}, and lies beyond that "
                f"for {rows.describe(is_in_doubt)}. The table does not carry a trend on to there, "
                "as the model may. To price such values, such as next year, give them a band of "
                f"their own with bands={{{self.name!r}: [...]}}.",
                ExtrapolationWarning,
            )

    def _places_of_levels(self, rows: Rows, values: pd.Series) -> Array:
        codes, distinct = pd.factorize(values)
        found = [labelled(value) for value in distinct]
        places = np.append(places_of(found, self.labels), 0)  # a missing value has the code -1
        new = [level for level, place in zip(found, places) if place < 0]
        if not new:
            return places[codes]
        problem = f"Column {self.name!r} has the level {listed(new)}, which the table lacks,"
        if near := near_misses(new, self.labels):
            remedy = f"Write it as the known {listed(near.values())}: it is not priced as new."
            rows.refuse(places[codes] < 0, problem, remedy)
        if NEW_LEVEL not in self.labels:
            rows.refuse(places[codes] < 0, problem, f"Use one of {listed(self.labels)}.")
        return np.where(places < 0, self.labels.index(NEW_LEVEL), places)[codes]


def axis_of_levels(
    name: ColumnName, values: pd.Series, readers: Sequence[Factor], base: Any
) -> Axis:
    """`readers` are the formulas' factors that read the column, and `base` is its base value."""
    distinct = pd.Series(pd.factorize(values, sort=True)[1])
    labels: list[Any] = [labelled(value) for value in distinct]
    order = natural_order(labels)
    labels = [labels[j] for j in order]
    typical = distinct.iloc[order].tolist()
    # A base that no fitted policy has, such as a new limit, needs a row too.
    if pd.notna(base) and places_of([labelled(base)], labels)[0] < 0:
        labels, typical = [*labels, labelled(base)], [*typical, base]
    if values.hasnans:
        labels, typical = [*labels, MISSING], [*typical, np.nan]
    if readers and all(factor.shrunk and factor.is_plain for factor in readers):
        labels, typical = [*labels, NEW_LEVEL], [*typical, NEW_LEVEL]
    return Axis(name, labels, pd.Series(typical))


def axis_of_bands(
    name: ColumnName,
    values: pd.Series,
    exposure: Array,
    readers: Sequence[Factor],
    given: Any,
    base: Any,
) -> Axis:
    """`given` holds the user's edges, if any, and `base` is the value in the base profile."""
    totals = pd.Series(exposure).groupby(values.to_numpy()).sum()
    distinct = totals.index.to_numpy()
    shares = totals.cumsum().to_numpy() / totals.sum()
    if given is None:
        edges = _default_edges(name, distinct, shares, readers)
    else:
        edges = _checked(name, given)
    base = np.nan if pd.isna(base) else base
    edges = np.union1d(edges, _edges_for_the_base(base, distinct, edges))
    labels = list(pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf], closed="left"))

    bounds = [0, *np.searchsorted(distinct, edges), len(distinct)]
    typical = []
    for band, (start, end) in zip(labels, pairwise(bounds)):
        if start < end:  # the band holds fitted policies, and their median typifies it
            middle = (shares[start] + shares[end - 1]) / 2
            place = np.clip(np.searchsorted(shares, middle), start, end - 1)
            typical.append(distinct[place])
        else:
            typical.append(_typical_of_empty(band, base, _are_whole(distinct)))
    if values.hasnans:
        labels, typical = [*labels, MISSING], [*typical, np.nan]
    # Steps and smooths are flat beyond the data, so for them an open band is right.
    is_flat = readers and all(factor.levels is not None or factor.is_smooth for factor in readers)
    span = None if is_flat else (distinct[0], distinct[-1])
    return Axis(name, labels, pd.Series(typical), edges, span)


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


def _typical_of_empty(band: pd.Interval, base: float, is_whole: bool) -> float:
    """The value that prices a band without policies: the base, its middle, or its only edge."""
    if band.left <= base < band.right or base == band.left:  # the latter for an infinite base
        return base
    if np.isinf(band.left):
        return band.right
    if np.isinf(band.right):
        return band.left
    return max(np.floor(band.mid), band.left) if is_whole else band.mid


def _checked(name: ColumnName, given: Any) -> Array:
    try:
        edges = np.array(given, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or not np.isfinite(edges).all() or np.any(np.diff(edges) <= 0):
        raise DataError(
            f"The bands of {name!r} must be a list of finite inner edges in rising order, such as "
            f"[25, 40, 65], not {given!r}."
        )
    return edges


def _roundest(below: float, value: float) -> float:
    """The number with the fewest digits that parts two neighbouring values."""
    for digits in range(1, 16):
        edge = float(f"{value:.{digits}g}")
        if below < edge <= value:
            return edge
    return float(value)


def _default_edges(
    name: ColumnName, distinct: Array, shares: Array, readers: Sequence[Factor]
) -> Array:
    if readers and all(f.levels is not None and len(f.columns) == 1 for f in readers):
        # The formulas cut the number themselves, as pd.cut does, so the bands follow theirs.
        rows = Rows(pd.DataFrame({name: distinct}), "row")
        changes = np.any([np.diff(factor.values(rows)) != 0 for factor in readers], axis=0)
        return np.array(list(map(_roundest, distinct[:-1][changes], distinct[1:][changes])))
    if len(distinct) <= _FEW_VALUES:
        if _are_whole(distinct):
            return distinct[1:].astype(float)
        # An edge with all the digits of a value could lose that value to rounding in a workbook.
        return np.array(list(map(_roundest, distinct[:-1], distinct[1:])))

    quantiles = np.unique(distinct[np.searchsorted(shares, _SHARES)]).astype(float)
    finite = np.unique([distinct[0], *quantiles, distinct[-1]])
    finite = finite[np.isfinite(finite)]
    # Each edge is rounded to 1, 2 or 5 times a power of ten, within the gap to its neighbours.
    gaps = np.minimum(np.diff(finite)[1:], np.diff(finite)[:-1])
    ladder = np.outer(10.0 ** np.arange(-15, 16), [1, 2, 5]).ravel()
    steps = ladder[np.searchsorted(ladder, gaps * (1 + 1e-9), "right") - 1]
    rounded = np.round(finite[1:-1] / steps) * steps
    edges = [float(f"{edge:.12g}") for edge in rounded]  # 0.3, and not 0.30000000000000004

    # A value that holds a fifth of the book, such as the best bonus level, gets a band of its own.
    is_heavy = np.diff(shares, prepend=0) > 0.2
    edges += [*distinct[is_heavy], *distinct[1:][is_heavy[:-1]]]
    edges += list(distinct[np.isinf(distinct)])  # and so do policies without a limit

    # No band may be empty: edges with the same values below them are one, and the outer ones go.
    candidates = np.unique(edges)
    values_below, first = np.unique(np.searchsorted(distinct, candidates), return_index=True)
    return candidates[first[(values_below > 0) & (values_below < len(distinct))]]
