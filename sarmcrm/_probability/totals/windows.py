"""Covering a total's range with nested FFT windows, and joining them into one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sarmcrm._probability.totals.aggregate import TotalTable
from sarmcrm._probability.totals.atoms import atoms_of
from sarmcrm._probability.totals.lattice import Cell, Window, compute_window
from sarmcrm._typing import Array

_ZOOM = 8
_MAX_WINDOWS = 40
_SMEAR = 3  # lattice steps over which an atom is spread, to either side
_ROUGH_SIZE = 4096  # of the windows that only look for the total's upper end


def tabulate(cells: Sequence[Cell], progress: Callable[[], object]) -> TotalTable:
    with np.errstate(divide="ignore"):
        log_none = sum(cell.copies * np.log1p(-cell.any_claim) for cell in cells)
    any_claim = float(-np.expm1(log_none))
    single = len(cells) == 1 and cells[0].copies == 1 and not cells[0].least
    # The windows reach down to this tail probability. It is relative to P(S > 0), so that a policy
    # with rare claims is followed as far into its tail as any other.
    floor = (1e-10 if single else 1e-7) * any_claim
    windows = _cover(cells, any_claim, floor, progress)
    x, survival, edges, limited_means = _join(windows, any_claim, *atoms_of(cells))
    finest = windows[-1]
    # If over 0.1% of the positive totals lie in the first few steps, the lattice cannot show their
    # shape. `Aggregate` then warns of totals below `least`.
    unresolved = finest.start == 0 and finest.survival[_ZOOM] < any_claim * (1 - 1e-3)
    least = _ZOOM * finest.step if unresolved else 0.0
    return TotalTable(any_claim, x, survival, edges, limited_means, 10 * floor, least)


def _cover(
    cells: Sequence[Cell], any_claim: float, floor: float, progress: Callable[[], object]
) -> list[Window]:
    """Windows from the widest to the finest."""
    claims = sum(cell.copies * cell.mean_count for cell in cells)
    largest = max(cell.mean_count for cell in cells)
    # Rounding claims to the lattice adds variance; these sizes keep it near 0.02% of the total's.
    needed = max(8192 if len(cells) == 1 else 2048, 400 * np.sqrt(claims))
    # A large policy keeps a window from starting far from zero, so that it is some 8 times that
    # policy's mean wide. That matters less in a book whose spread is far above a Poisson sum's.
    mean, variance = np.sum([cell.moments() for cell in cells], axis=0)
    spread = np.sqrt(claims * variance) / mean if len(cells) > 1 else 1.0
    needed = max(needed, 60 * largest / max(spread / 4, 1))
    exponent = int(np.ceil(np.log2(needed)))
    size = 2 ** min(exponent, 21)
    rough = min(size, _ROUGH_SIZE)

    # The first guess at the upper end is six standard deviations above the mean. A heavy tail
    # inflates those, so the guess is kept within four zooms of a scale that needs no moments.
    claim_scale = max(np.quantile(cell.claim.knots, 0.4) for cell in cells)
    total_scale = (claims + 10) * claim_scale
    end = np.clip(mean + 6 * np.sqrt(abs(variance)), total_scale, _ZOOM**4 * total_scale)
    window = compute_window(cells, 0.0, end, rough)
    for _ in range(_MAX_WINDOWS):
        if window.survival[-1] < floor:
            break
        window = compute_window(cells, 0.0, _ZOOM * window.end, rough)

    windows: list[Window] = []
    for _ in range(_MAX_WINDOWS):
        progress()
        survival, edges = window.survival, window.edges
        beyond = np.flatnonzero(survival < floor)
        end = edges[min(beyond[0] + 2, len(survival))] if len(beyond) else window.end
        # Undoing the damping magnifies rounding in a large policy's transform, the more so the
        # further from zero the window starts.
        sure = edges[max(int(np.argmax(survival < 1 - 1e-8)) - 2, 0)]
        start = min(sure, end / (1 + 8 * largest / claims))
        # A window that is much wider than the total's range is only a guide to the next one.
        fits = end - start > 0.4 * (window.end - window.start)
        inner_end = start + (end - start) / _ZOOM
        # So far out, only a single huge claim counts, and a rough lattice serves.
        far_out = np.interp(inner_end / 2, edges[1:], survival) < 1e-3 * any_claim
        # A window keeps about 0.9 of its lattice, so this tells a full-sized one from a rough one.
        is_full_size = len(survival) > 0.8 * size
        if fits and (far_out or is_full_size):
            windows.append(window)
            end = inner_end
            # A finer window would hold under 0.2% of the positive totals.
            if np.interp(end, edges[1:], survival) > any_claim * (1 - 2e-3):
                break
        # This is the next window's `far_out`, as 16 is 2 * _ZOOM.
        next_far_out = np.interp(start + (end - start) / 16, edges[1:], survival) < 1e-3 * any_claim
        next_size = min(size, 8192) if next_far_out else size
        window = compute_window(cells, start, end, next_size)
    return windows or [window]


def _join(
    windows: Sequence[Window], any_claim: float, atoms: Array, masses: Array
) -> tuple[Array, Array, Array, Array]:
    """Knots of the survival function and of E[min(S, x)], each from the finest window there.

    The atoms are taken out, what is left is interpolated, and they are put back as jumps.
    """

    def atoms_above(x: Array) -> Array:
        return np.append(np.cumsum(masses[::-1])[::-1], 0.0)[np.searchsorted(atoms, x, "right")]

    start = np.array([windows[-1].start])
    x, smooth = [start], [any_claim - atoms_above(start)]
    # The total all but surely exceeds the start, so E[min(S, start)] is the start itself.
    edges, means = [start], [start]
    for window in reversed(windows):
        new = window.edges[:-1] >= edges[-1][-1]
        middles = window.edges[:-1] + window.step / 2
        if new.any():
            reach = _SMEAR * window.step
            # The lattice blurs a jump, so steps near an atom that matters give no knot.
            smeared = atoms_above(middles - reach) - atoms_above(middles + reach)
            clean = new & (smeared <= 1e-4 * np.abs(window.survival))
            x.append(middles[clean])
            smooth.append((window.survival - atoms_above(middles))[clean])
            edges.append(window.edges[1:][new])
            # E[min(S, x)] is the integral of the survival function up to x.
            means.append((window.start + window.step * np.cumsum(window.survival))[new])
    reached = atoms[atoms < edges[-1][-1]]
    grid, values = _with_kinks(np.concatenate(x), np.concatenate(smooth), reached)
    # A second knot just below each atom lets linear interpolation show the jump.
    knots = np.unique(np.concatenate([grid, reached * (1 - 1e-12), reached]))
    survival = np.interp(knots, grid, values) + atoms_above(knots)
    survival = np.minimum.accumulate(np.clip(survival, 0, any_claim))
    return knots, survival, np.concatenate(edges), np.concatenate(means)


def _with_kinks(grid: Array, values: Array, atoms: Array) -> tuple[Array, Array]:
    """Add a knot at each atom, where the density jumps, by carrying on the line to its left."""
    above = np.searchsorted(grid, atoms)
    inside = (above >= 3) & (above < len(grid))
    atoms, above = atoms[inside], above[inside]
    slope = (values[above - 1] - values[above - 2]) / (grid[above - 1] - grid[above - 2])
    carried = values[above - 1] + slope * (atoms - grid[above - 1])
    carried = np.clip(carried, values[above], values[above - 1])
    return np.insert(grid, above, atoms), np.insert(values, above, carried)
