"""Small helpers for arrays whose rows come in groups, such as the claims of policies."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sarmcrm._typing import Array, Numeric, Selection

_SAME_RESIDUAL = 1e-9  # claims that are tied up to rounding stay on one side of a threshold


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


def log_threshold(residuals: Array, weights: Array, size: int) -> float:
    """A point between two residuals, with a weight of `size` above it, or less if they are tied."""
    residuals, weights = residuals[weights > 0], weights[weights > 0]
    if len(residuals) > size + 1:  # a weight is at least 1, so the others need no sorting
        largest = np.argpartition(-residuals, size)[: size + 1]
        residuals, weights = residuals[largest], weights[largest]
    order = np.argsort(-residuals)
    falling = residuals[order]
    running = np.cumsum(weights[order])
    number_above = int(np.searchsorted(running, size, "right"))
    highest_below = falling[min(number_above, len(falling) - 1)]
    above = falling[falling > highest_below + _SAME_RESIDUAL]
    lowest_above = above.min(initial=highest_below + 1)
    return float((highest_below + lowest_above) / 2)
