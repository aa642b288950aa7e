"""Where a term of a formula jumps, whatever function it is of a number."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating.axes import rounded
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.rows import Rows
from sarmcrm._typing import Array, ColumnName

_GRID = 500
_MOST_PARTNERS = 12  # combinations of the other columns that a term reads
_LEAST_JUMP = 1e-5  # of the term's range
_HALVINGS = 64
_MOST_ROUNDS = 6  # each finds one more step between two points of the grid


def steps_of(factor: Factor, name: ColumnName, distinct: Array, policies: Rows) -> Array:
    """The least value above each step, within the range of the `distinct` fitted values.

    A cell of the grid over which the term changes is halved towards its larger change. Only a
    step is left when the cell has shrunk to nothing.
    """
    term = _as_function(factor, name, policies)
    some = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), 4 * _GRID)).astype(int)]
    grid = np.union1d(some, np.linspace(distinct[0], distinct[-1], _GRID))
    on_grid = term(grid)
    scale = np.maximum(np.ptp(on_grid, axis=0), 1e-300)

    def change(one: Array, other: Array) -> Array:
        if factor.levels is not None:
            return 1.0 * np.any(one != other, axis=1)
        return np.max(np.abs(one - other) / scale, axis=1)

    low, high, found = grid[:-1], grid[1:], []
    for _ in range(_MOST_ROUNDS):
        cells, left, right = _narrowed(term, change, low, high)
        if not len(cells):
            break
        edges = np.array(list(map(_shortest_between, left, right)))
        # The step's own value belongs to the side whose value it has.
        at_edges = term(edges)
        is_lower = change(at_edges, term(left)) < change(at_edges, term(right))
        found.append(np.where(is_lower, np.nextafter(edges, np.inf), edges))
        low, high = np.append(low[cells], right), np.append(left, high[cells])
    return np.unique(np.concatenate([np.empty(0), *found]))


def _as_function(factor: Factor, name: ColumnName, policies: Rows) -> Callable[[Array], Array]:
    """The term at values of one column, with a set of results for each of some other columns'."""
    others = [other for other in dict.fromkeys(factor.columns.values()) if other != name]
    partners = pd.DataFrame(index=range(1))
    if others:
        partners = policies.frame[others].drop_duplicates().sort_values(others)
        spaced = np.linspace(0, len(partners) - 1, min(len(partners), _MOST_PARTNERS))
        partners = partners.iloc[spaced.astype(int)]

    def term(x: Array) -> Array:
        frame = partners.take(np.tile(np.arange(len(partners)), len(x))).reset_index(drop=True)
        frame[name] = np.repeat(x, len(partners))
        return factor.values(Rows(frame, "row")).reshape(len(x), -1)

    return term


def _narrowed(
    term: Callable[[Array], Array], change: Callable[[Array, Array], Array], low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """The cells that hold a step, and two neighbouring numbers around it in each."""
    cells, at_low, at_high = np.arange(len(low)), term(low), term(high)
    for _ in range(_HALVINGS):
        keep = change(at_low, at_high) > _LEAST_JUMP
        cells, low, high, at_low, at_high = (x[keep] for x in (cells, low, high, at_low, at_high))
        if not len(cells):
            break
        middle = (low + high) / 2
        at_middle = term(middle)
        is_left = change(at_low, at_middle) >= change(at_middle, at_high)
        low, high = np.where(is_left, low, middle), np.where(is_left, middle, high)
        at_low = np.where(is_left[:, None], at_low, at_middle)
        at_high = np.where(is_left[:, None], at_middle, at_high)
    return cells, low, high


def _shortest_between(low: float, high: float) -> float:
    """The number that the formula most likely named, up to its own rounding."""
    if low <= 0 <= high:
        return 0.0
    slack = high - low + 1e-14 * abs(high)
    candidates = (rounded(high, digits) for digits in range(1, 15))
    return next((x for x in candidates if abs(x - high) <= slack), rounded(high))
