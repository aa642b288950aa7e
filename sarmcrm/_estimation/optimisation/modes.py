"""The profile in the first dependence parameter, which can have more than one peak."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import interpolate

from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.likelihood.terms import ClaimTerm
from sarmcrm._estimation.optimisation import newton
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.search import Options, Search
from sarmcrm._estimation.optimisation.start import least_squares
from sarmcrm._estimation.parameters import SEVERITY, Point
from sarmcrm._typing import Array

_GRID = np.array([0.2, 0.45, 0.72, 0.97])  # shares of the way from 0 to each end of the interval
_ROUGH = 0.1  # the gain that may be left to a quadratic forecast on that grid
_RIVAL = 10.0  # a peak whose rough height is this close to the best is climbed as well
_SKETCH = 4000  # claims in the sketch of a large book
_TILT_CLASSES = 6  # of the sketch; more of them resolve the tilts better, and the residuals worse


def _own_place(search: Search, step: Step) -> int:
    """The position of the first dependence parameter among the step's own parameters."""
    own = search.layout.indices(step.estimated)
    return int(np.searchsorted(own, search.first))


def trace(
    search: Search, step: Step, start: Solution, path: Array, tolerance: float
) -> list[Solution]:
    """Maximise at each value on a path, following the ridge from one to the next."""
    solutions = []
    last = start
    for value in path:
        guess = _along_ridge(search, step, last, value)
        solution = search.climb(step, guess, tolerance, hold_first=True)
        solutions.append(solution)
        if np.isfinite(solution.objective.value):
            last = solution
    return solutions


def _along_ridge(search: Search, step: Step, solution: Solution, value: float) -> Array:
    """Move the first dependence parameter to `value`, and let the others follow to first order."""
    own = search.layout.indices(step.estimated)
    at = solution.objective
    guess = solution.x.copy()
    if np.isfinite(at.value):
        constraints = search.own_constraints(step, hold_first=True).at(guess[own])
        shift = value - guess[search.first]
        # This is the gradient after the shift, as the Hessian forecasts it.
        pull = at.gradient + shift * at.hessian.row(_own_place(search, step))
        move, _ = newton.ascent(at._replace(gradient=pull), guess[own], constraints)
        guess[own] += move * min(1.0, constraints.reach(guess[own], move))
    guess[search.first] = value
    return search.constraints.restore(guess)


def peak_starts(search: Search, term: ClaimTerm) -> list[Array]:
    """Parameters at each promising peak of a claim term, with the count parameters as they are."""
    layout = search.layout
    low, high = search.interval
    start = search.params.copy()
    start[search.first] = 0.0 if low < 0 < high else (low + high) / 2
    start = search.climb(search.equations.pooled_claims, start, 1.0).x
    thinning = len(term.policy) / _SKETCH
    # A sketch saves little on a small book, and its own coefficients cannot respect fixed ones.
    holds_coefficients = search.constraints.held[:, layout.slices[SEVERITY]].any()
    if thinning <= 3 or holds_coefficients:
        return _peaks(search, term, start, _RIVAL)

    small, small_term, moves = _sketch(search, term, start)
    starts = []
    # The sketch's heights are those of the whole book, so its margin grows with the thinning.
    for peak in _peaks(small, small_term, small.params, _RIVAL * thinning):
        params = layout.carried_over(small.layout, peak)
        shifts = peak[small.layout.slices[SEVERITY]]
        params[layout.slices[SEVERITY]] = start[layout.slices[SEVERITY]] + shifts @ moves
        starts.append(params)
    return starts


def _peaks(search: Search, term: ClaimTerm, start: Array, rival: float) -> list[Array]:
    """Scan the profile on a grid, and climb each peak that is within `rival` of the highest."""
    step = Step((term,), (*search.layout.side(SEVERITY), search.layout.first_dependence))
    first = search.first
    centre = start[first]
    low, high = search.interval
    middle = search.climb(step, start, _ROUGH, hold_first=True)
    left = trace(search, step, middle, centre + _GRID * (low - centre), _ROUGH)
    right = trace(search, step, middle, centre + _GRID * (high - centre), _ROUGH)
    profile = [s for s in [*left[::-1], middle, *right] if np.isfinite(s.objective.value)]
    if len(profile) < 2:
        return [start]
    values = np.array([s.x[first] for s in profile])
    found = {}
    for peak in _interpolated_peaks(profile, values, _own_place(search, step), rival):
        nearest = profile[np.abs(values - peak).argmin()]
        guess = _along_ridge(search, step, nearest, peak)
        top = search.climb(step, guess, 1e-3).x
        found[round(top[first], 2)] = top  # climbs that end on the same peak count once
    return list(found.values())


def _interpolated_peaks(
    profile: list[Solution], values: Array, place: int, rival: float
) -> list[float]:
    """Where a cubic through the profile at `values` peaks, within `rival` of its highest."""
    # The climbs were rough, so heights and slopes are forecast for one more Newton step.
    heights, slopes = [], []
    for solution in profile:
        at = solution.objective
        heights.append(at.value + solution.gain)
        slopes.append(at.gradient[place] + at.hessian.row(place) @ solution.step)
    curve = interpolate.CubicHermiteSpline(values, heights, slopes)
    peaks = [t for t in curve.derivative().roots(extrapolate=False) if curve(t, 2) < 0]
    # An end of the grid counts as a peak if the profile still rises towards it.
    if slopes[0] < 0:
        peaks.append(values[0])
    if slopes[-1] > 0:
        peaks.append(values[-1])
    highest = max(curve(peaks), default=np.inf)
    promising = [t for t in peaks if curve(t) > highest - rival]
    return promising or [values[np.argmax(heights)]]


def _representatives(tilt: Array, residuals: Array, frequency: Array) -> tuple[Array, Array]:
    """About `_SKETCH` claims, in row order, and the weight of the claims that each stands for.

    Within each class of tilts, one claim stands for a run of neighbouring residuals. The runs
    shrink to single claims in the tails, where each claim can matter.
    """
    sample = tilt[:: len(tilt) // _SKETCH]
    cuts = np.quantile(sample, np.linspace(0, 1, _TILT_CLASSES + 1)[1:-1])
    classes = np.searchsorted(cuts, tilt)
    chosen, weights = [], []
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        members = members[np.argsort(residuals[members])]
        # The squared sines of evenly spaced angles crowd towards both ends.
        angles = np.linspace(0, np.pi / 2, 2 + _SKETCH * len(members) // len(tilt))
        edges = np.round(len(members) * np.sin(angles) ** 2)
        edges = np.unique(edges.astype(np.intp))
        chosen.append(members[(edges[:-1] + edges[1:]) // 2])
        weights.append(np.add.reduceat(frequency[members], edges[:-1]))
    rows = np.concatenate(chosen)
    order = np.argsort(rows)
    return rows[order], np.concatenate(weights)[order]


def _sketch(search: Search, term: ClaimTerm, params: Array) -> tuple[Search, ClaimTerm, Array]:
    """A small weighted stand-in for a claim term, on which the profile has the same shape.

    That shape is set by the joint law of tilts and residuals, which a few claims can represent. So
    few claims would overfit the severity coefficients. These may therefore make only the returned
    `moves`: one that shifts every claim alike, and one that offsets the tilt.
    """
    layout, data = search.layout, search.equations.portfolio
    point = Point(layout, params)
    assert term.count_scores is not None
    tilt = term.count_scores(term.margins, point).jets[-1].value[data.claimant]
    predictor = term.margins.severity_predictor(point).value
    residuals = data.log_amounts - predictor
    rows, weights = _representatives(tilt, residuals, data.claim_weights)

    moves = least_squares(
        data.severity_design, layout.severity.free_columns, 1.0, tilt - tilt.mean()
    )
    some = data.with_claims(rows)
    columns = np.column_stack([some.severity_design.times(move) for move in moves])
    useful = np.abs(columns).max(axis=0) > 1e-6  # the design may be unable to make a move
    some = replace(
        some,
        severity_design=Design.from_array(columns[:, useful]),
        severity_offset=predictor[rows],
        weights=1.0,
    )
    names = tuple(np.array(["<shift>", "<tilt>"])[useful])
    small_layout = replace(layout, severity=Formula("", {}, (), names))
    equations = Equations(small_layout, some)
    fixed = {n: value for n, value in search.options.fixed.items() if n in layout.blocks}
    small = Search(equations, Options(fixed), small_layout.carried_over(layout, params))
    small_term = replace(term, margins=equations.margins, weights=weights)
    return small, small_term, moves[useful]
