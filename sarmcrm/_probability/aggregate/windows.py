"""Covering a total's range with nested FFT windows, and joining them into one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sarmcrm._probability.aggregate.aggregate import TotalTable
from sarmcrm._probability.aggregate.atoms import atoms_of
from sarmcrm._probability.aggregate.lattice import Cell, Window, compute_window
from sarmcrm._probability.calculus.tails import tail_sums
from sarmcrm._typing import Array

_ZOOM = 8  # each window is about this many times narrower than the one before
_MAX_WINDOWS = 40  # only a guard against an endless search, as so many zooms span a factor of 1e36
_SMEAR = 3  # lattice steps over which an atom is spread, to either side
_ROUGH_SIZE = 4096  # of the windows that only look for the total's upper end
_FAR_OUT_SIZE = 8192  # of the windows in the far tail, where only a single huge claim counts
# This bounds a window's time and memory; one complex array of this size takes 34 MB. Where a policy
# would need more, `pooling` takes out the variance that the coarser rounding adds.
_LARGEST_SIZE = 2**21
# The windows reach down to these tail probabilities. A window's rounding errors are about 1e-12, so
# one policy is followed nearly as far as they allow. For a book, or a policy with very many claims,
# each further window costs more, and stopping earlier is a judgement in favour of time.
_FLOOR_OF_ONE_POLICY, _FLOOR_OF_A_BOOK = 1e-10, 1e-7
# A window is kept if the total's range fills this share of it, and is otherwise computed again on
# that range. A larger share would waste less of the lattice, and cost more windows.
_LEAST_FILL = 0.4


def tabulate(cells: Sequence[Cell], progress: Callable[[], object]) -> TotalTable:
    with np.errstate(divide="ignore"):
        log_none = sum(cell.copies * np.log1p(-cell.any_claim) for cell in cells)
    any_claim = float(-np.expm1(log_none))
    single = len(cells) == 1 and cells[0].copies == 1 and not cells[0].least
    # The floor is relative to P(S > 0), so that a policy with rare claims is followed as far into
    # its tail as any other.
    relative_floor = _FLOOR_OF_ONE_POLICY if single else _FLOOR_OF_A_BOOK
    floor = relative_floor * any_claim
    windows = _cover(cells, any_claim, floor, progress)
    atoms, masses = atoms_of(cells)
    x, survival, edges, limited_means = _join(windows, any_claim, atoms, masses)
    finest = windows[-1]
    # If over 0.1% of the positive totals lie in the first few steps, the lattice cannot show their
    # shape. `Aggregate` then warns of totals below `least`.
    unresolved = finest.start == 0 and finest.survival[_ZOOM] < any_claim * (1 - 1e-3)
    least = _ZOOM * finest.step if unresolved else 0.0
    # The table vouches only for tails of ten times the floor, which lie well inside the windows.
    return TotalTable(any_claim, x, survival, edges, limited_means, 10 * floor, least)


def _lattice_size(
    cells: Sequence[Cell], claims: float, largest: float, mean: float, variance: float
) -> int:
    """The size of a full window, for `claims` expected claims, at most `largest` per policy."""
    is_book = len(cells) > 1
    smallest = 2048 if is_book else 8192
    # Rounding claims to the lattice adds variance; these sizes keep it near 0.02% of the total's.
    needed = max(smallest, 400 * np.sqrt(claims))
    # A large policy keeps a window from starting far from zero, so that it is some 8 times that
    # policy's mean wide. That matters less in a book whose spread is far above a Poisson sum's.
    spread = np.sqrt(claims * variance) / mean if is_book else 1.0
    needed = max(needed, 60 * largest / max(spread / 4, 1))
    exponent = int(np.ceil(np.log2(needed)))
    return min(2**exponent, _LARGEST_SIZE)


def _guess_upper_end(cells: Sequence[Cell], claims: float, mean: float, variance: float) -> float:
    """Six standard deviations above the mean.

    A heavy tail inflates those, so the guess is kept within four zooms of a scale that needs no
    moments.
    """
    # This is a large claim: with no limit, some 40% of the knots lie below a hazard of 6.
    claim_scale = max(np.quantile(cell.claim.knots, 0.4) for cell in cells)
    total_scale = (claims + 10) * claim_scale
    return np.clip(mean + 6 * np.sqrt(abs(variance)), total_scale, _ZOOM**4 * total_scale)


def _survival_at(window: Window, x: float) -> float:
    return np.interp(x, window.edges[1:], window.survival)


def _cover(
    cells: Sequence[Cell], any_claim: float, floor: float, progress: Callable[[], object]
) -> list[Window]:
    """Windows that cover the total's range, from the widest to the finest."""
    claims = sum(cell.copies * cell.mean_count for cell in cells)
    largest = max(cell.mean_count for cell in cells)
    mean, variance = np.sum([cell.moments() for cell in cells], axis=0)
    size = _lattice_size(cells, claims, largest, mean, variance)
    far_out = 1e-3 * any_claim  # the tail probability below which a small lattice serves

    # Zoom out until a rough window reaches the floor.
    rough = min(size, _ROUGH_SIZE)
    end = _guess_upper_end(cells, claims, mean, variance)
    window = compute_window(cells, 0.0, end, rough)
    for _ in range(_MAX_WINDOWS):
        if window.survival[-1] < floor:
            break
        window = compute_window(cells, 0.0, _ZOOM * window.end, rough)

    # Zoom back in towards the lower end, and keep the windows that are fine enough.
    windows: list[Window] = []
    for _ in range(_MAX_WINDOWS):
        progress()
        # The total's range in this window, with two steps to spare at either end.
        survival, edges = window.survival, window.edges
        beyond = np.flatnonzero(survival < floor)
        end = window.end
        if len(beyond):
            end = edges[min(beyond[0] + 2, len(survival))]
        first_drop = int(np.argmax(survival < 1 - 1e-8))
        surely_exceeded = edges[max(first_drop - 2, 0)]
        # Undoing the damping magnifies rounding in a large policy's transform, the more so the
        # further from zero the window starts.
        start = min(surely_exceeded, end / (1 + 8 * largest / claims))

        fits = end - start > _LEAST_FILL * (window.end - window.start)
        inner_end = start + (end - start) / _ZOOM  # the next window takes over below this
        is_far_out = _survival_at(window, inner_end / 2) < far_out
        # A window keeps about 0.9 of its lattice, so this tells a full-sized one from a rough one.
        is_full_size = len(survival) > 0.8 * size
        if fits and (is_far_out or is_full_size):
            windows.append(window)
            end = inner_end
            # Stop if a finer window would hold under 0.2% of the positive totals.
            if _survival_at(window, end) > any_claim * (1 - 2e-3):
                break
        next_size = size
        if _survival_at(window, start + (end - start) / (2 * _ZOOM)) < far_out:
            next_size = min(size, _FAR_OUT_SIZE)
        window = compute_window(cells, start, end, next_size)
    return windows or [window]


def _join(
    windows: Sequence[Window], any_claim: float, atoms: Array, masses: Array
) -> tuple[Array, Array, Array, Array]:
    """Knots of the survival function and of E[min(S, x)], each from the finest window there.

    The atoms are taken out, what is left is interpolated, and they are put back as jumps.
    """

    def atoms_above(x: Array) -> Array:
        return tail_sums(masses)[np.searchsorted(atoms, x, "right")]

    start = np.array([windows[-1].start])
    x = [start]
    smooth = [any_claim - atoms_above(start)]  # the survival function at x, without the atoms
    # The total all but surely exceeds the start, so E[min(S, start)] is the start itself.
    edges, means = [start], [start]
    for window in reversed(windows):
        new = window.edges[:-1] >= edges[-1][-1]  # the steps that no finer window has covered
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
    left, further_left = above - 1, above - 2
    slope = (values[left] - values[further_left]) / (grid[left] - grid[further_left])
    carried = values[left] + slope * (atoms - grid[left])
    carried = np.clip(carried, values[above], values[left])  # a survival function cannot rise
    return np.insert(grid, above, atoms), np.insert(values, above, carried)
