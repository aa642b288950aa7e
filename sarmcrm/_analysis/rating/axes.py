"""The rows of a rating table for one variable: its levels, or the bands of a number."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.formulas.levels import labelled, natural_order, near_misses, places_of
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, ExtrapolationWarning, warn
from sarmcrm._typing import Array, ColumnName

NEW_LEVEL, MISSING = "(new level)", "(missing)"
_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True, eq=False)
class Axis:
    """`labels` name the rows, and `typical` is the value at which the model prices each.

    With `edges`, the first rows are bands, and an edge is the least value of the band above it.
    `span` is the range of the fitted values, if the model's premium may go on changing beyond it.
    An axis that was read from a frame has no `typical` values, and all its levels are text. Its
    bands may stop short, and then cover the values from `ends[0]` and below `ends[1]`.
    """

    name: ColumnName
    labels: list[Any]
    typical: pd.Series | None
    edges: Array | None = None
    span: tuple[float, float] | None = None
    ends: tuple[float, float] | None = None

    def places(self, rows: Rows) -> Array:
        """Each policy's row."""
        values = column(rows, self.name)
        is_absent = is_missing(values)
        if self.edges is not None:
            values = plain(values)
            if len(values) and values.dtype.kind not in "ifb":
                raise DataError(f"The table has bands of {self.name!r}, but here it is no number.")
            x = values.to_numpy(float)
            places = np.searchsorted(self.edges, x, "right")
            if self.ends:
                is_outside = (x < self.ends[0]) | (x >= self.ends[1]) & (self.ends[1] < np.inf)
                problem = f"Column {self.name!r} lies outside the table's bands"
                rows.refuse(is_outside, problem, "Add a band, or leave an outer end blank.")
        else:
            places = self._places_of_levels(rows, plain(values))
        if MISSING not in self.labels:
            rows.refuse(is_absent, f"Column {self.name!r} is missing", "Fill it in, or drop those.")
            return places
        return np.where(is_absent, self.labels.index(MISSING), places)

    def warn_beyond_span(self, rows: Rows) -> None:
        """Warn of values beyond the fitted ones, unless the table was built to price them."""
        if self.edges is None or self.span is None or self.typical is None:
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
        if self.typical is None:
            found = _as_labels(found, self.labels)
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


def _as_labels(found: list[Any], labels: list[str]) -> list[Any]:
    """Numbers and booleans as the text that stands for them, such as "01", "1,5" or "TRUE"."""
    if all(isinstance(level, str) for level in found):
        return found
    meanings: dict[Any, list[str]] = {}
    for label in labels:
        with suppress(ValueError):
            text = label.strip().casefold().replace(",", ".")
            number = int(text) if text.isdigit() else None  # a long code has no exact float
            meanings.setdefault(
                _TRUTHS[text] if text in _TRUTHS else number or float(text), []
            ).append(label)
    unique = {value: texts[0] for value, texts in meanings.items() if len(texts) == 1}
    return [level if isinstance(level, str) else unique.get(level, str(level)) for level in found]


def axis_of_levels(name: ColumnName, values: pd.Series, base: Any, takes_new: bool) -> Axis:
    """`base` is the value in the base profile."""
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
    if takes_new:
        new = values.max() + 1 if values.dtype.kind in "if" else NEW_LEVEL
        if values.dtype.kind in "if" and pd.notna(base):
            new = max(new, base + 1)
        labels, typical = [*labels, NEW_LEVEL], [*typical, new]
    return Axis(name, labels, pd.Series(typical))


def bands_between(edges: Array) -> list[pd.Interval]:
    """The bands as they are shown. An edge just above a short number is shown as that number."""
    below = np.nextafter(edges, -np.inf)
    is_above = np.array([x == 0 or rounded(edge) != edge for edge, x in zip(edges, below)], bool)
    ends = [-np.inf, *np.where(is_above, below, edges).tolist(), np.inf]
    # An infinite end is written as its band's other end is.
    is_above = np.pad(is_above, 1, "edge") if len(edges) else np.zeros(2, bool)
    sides = {(0, 0): "left", (1, 1): "right", (0, 1): "both", (1, 0): "neither"}
    return [
        pd.Interval(left, right, sides[closure])
        for (left, right), closure in zip(pairwise(ends), pairwise(is_above.tolist()))
    ]


def rounded(value: float, digits: int = 15) -> float:
    """A spreadsheet keeps 15 digits, so a table's edges have no more."""
    return float(f"{value:.{digits}g}")
