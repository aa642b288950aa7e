"""Small helpers for arrays whose rows come in groups, such as the claims of policies."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sarmcrm._typing import Array, Numeric, Selection


def at_rows(values: Numeric, rows: Selection | int) -> Numeric:
    """Rows of an array. A scalar stands for all rows."""
    return values[rows] if np.ndim(values) else values


def slices(size: int, step: int) -> Iterator[slice]:
    """Slices that cover `size` rows, `step` at a time."""
    for start in range(0, size, step):
        yield slice(start, min(start + step, size))


def group_starts(lengths: Array) -> Array:
    """Where each group begins, in a table sorted by group."""
    return np.cumsum(lengths) - lengths


def ragged_range(lengths: Array) -> tuple[Array, Array]:
    """The group of each row, and its place 0, 1, ... within that group."""
    group = np.repeat(np.arange(len(lengths)), lengths)
    return group, np.arange(len(group)) - group_starts(lengths)[group]


def group_members(lengths: Array, chosen: Array) -> tuple[Array, Array]:
    """The chosen groups' rows in a table sorted by group, and each row's place in `chosen`."""
    owner, place = ragged_range(lengths[chosen])
    return group_starts(lengths)[chosen][owner] + place, owner


def weighted_median(values: Array, weights: Array) -> float:
    """The lower median, as if each value were repeated `weights` times."""
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])
