"""The profile in the first dependence parameter, which can have more than one peak."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import interpolate

from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._estimation.estimators import Equations, Step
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
_TILT_CLASSES = 6


def _own_place(search: Search, step: Step) -> int:
    return int(np.searchsorted(search.layout.indices(step.estimated), search.first))


def trace(
    search: Search, step: Step, start: Solution, path: Array, tolerance: float
) -> list[Solution]:
    """Maximise at each value on a path, following the ridge from one to the next."""
    solutions, last = [], start
    for value in path:
        guess = _along_ridge(search, step, last, value)
        solutions.append(search.climb(step, guess, tolerance, hold_first=True))
        if np.isfinite(solutions[-1].objective.value):
            last = solutions[-1]
    return solutions


def _along_ridge(search: Search, step: Step, solution: Solution, value: float) -> Array:
    """The parameters at another value of the first, with the others' first-order response."""
    own = search.layout.indices(step.estimated)
    at, guess = solution.objective, solution.x.copy()
    if np.isfinite(at.value):
        constraints = search.own_constraints(step, hold_first=True).at(guess[own])
        shift = value - guess[search.first]
        pull = at.gradient + shift * at.hessian.row(_own_place(search, step))
        move, _ = newton.ascent(at._replace(gradient=pull), guess[own], constraints)
        guess[own] += move * min(1.0, constraints.reach(guess[own], move))
    guess[search.first] = value
    return search.constraints.restore(guess)


def peak_starts(search: Search, term: ClaimTerm) -> list[Array]:
    """Parameters at each promising peak of a claim term, with the count parameters as they are."""
    layout, (low, high) = search.layout, search.interval
    start = search.params.copy()
    start[search.first] = 0.0 if low < 0 < high else (low + high) / 2
    start = search.climb(search.equations.pooled_claims, start, 1.0).x
    thinning = len(term.policy) / _SKETCH
    holds_coefficients = search.constraints.held[:, layout.slices[SEVERITY]].any()
    if thinning <= 3 or holds_coefficients:
        return _peaks(search, term, start, _RIVAL)

    small, small_term, moves = _sketch(search, term, start)
    starts = []
    # The sketch's heights are those of the whole book, so its margin grows with the thinning.
    for peak in _peaks(small, small_term, small.params, _RIVAL * thinning):
        starts.append(layout.carried_over(small.layout, peak))
        shifts = peak[small.layout.slices[SEVERITY]]
        starts[-1][layout.slices[SEVERITY]] = start[layout.slices[SEVERITY]] + shifts @ moves
    return starts


def _peaks(search: Search, term: ClaimTerm, start: Array, rival: float) -> list[Array]:
    step = Step((term,), (*search.layout.side(SEVERITY), search.layout.dependence[0]))
    first, place = search.first, _own_place(search, step)
    centre = start[first]
    middle = search.climb(step, start, _ROUGH, hold_first=True)
    left, right = (
        trace(search, step, middle, centre + _GRID * (end - centre), _ROUGH)
        for end in search.interval
    )
    profile = [s for s in [*left[::-1], middle, *right] if np.isfinite(s.objective.value)]
    if len(profile) < 2:
        return [start]
    values = np.array([s.x[first] for s in profile])
    # The climbs were rough, so heights and slopes are forecast for one more Newton step.
    heights = np.array([s.objective.value + s.gain for s in profile])
    slopes = np.array(
        [s.objective.gradient[place] + s.objective.hessian.row(place) @ s.step for s in profile]
    )
    curve = interpolate.CubicHermiteSpline(values, heights, slopes)
    peaks = [t for t in curve.derivative().roots(extrapolate=False) if curve(t, 2) < 0]
    if slopes[0] < 0:
        peaks.append(values[0])
    if slopes[-1] > 0:
        peaks.append(values[-1])
    peaks = [t for t in peaks if curve(t) > max(curve(peaks)) - rival]
    if not peaks:
        peaks = [values[heights.argmax()]]
    found = {}
    for peak in peaks:
        guess = _along_ridge(search, step, profile[np.abs(values - peak).argmin()], peak)
        top = search.climb(step, guess, 1e-3).x
        found[round(top[first], 2)] = top  # climbs that end on the same peak count once
    return list(found.values())


def _sketch(search: Search, term: ClaimTerm, params: Array) -> tuple[Search, ClaimTerm, Array]:
    """A small weighted stand-in for a claim term, on which the profile has the same shape.

    That shape is set by the joint law of tilts and residuals, so one claim stands for each run of
    neighbours in both. Runs shrink to single claims in the tails, where each can matter. So few
    claims would overfit the coefficients, which may only make the returned `moves`: to shift, and
    to offset the tilt.
    """
    layout, data, point = search.layout, search.equations.portfolio, Point(search.layout, params)
    assert term.count_scores is not None
    tilt = term.count_scores(term.margins, point).jets[-1].value[data.claimant]
    predictor = term.margins.severity_predictor(point).value
    residuals = data.log_amounts - predictor
    cuts = np.quantile(tilt[:: len(tilt) // _SKETCH], np.linspace(0, 1, _TILT_CLASSES + 1)[1:-1])
    classes = np.searchsorted(cuts, tilt)
    frequency = data.claim_weights
    chosen, weights = [], []
    for members in (np.flatnonzero(classes == c) for c in np.unique(classes)):
        members = members[np.argsort(residuals[members])]
        angles = np.linspace(0, np.pi / 2, 2 + _SKETCH * len(members) // len(tilt))
        edges = np.unique(np.round(len(members) * np.sin(angles) ** 2).astype(np.intp))
        chosen.append(members[(edges[:-1] + edges[1:]) // 2])
        weights.append(np.add.reduceat(frequency[members], edges[:-1]))
    order = np.argsort(np.concatenate(chosen))
    rows = np.concatenate(chosen)[order]

    moves = least_squares(
        data.severity_design, layout.severity.free_columns, 1.0, tilt - tilt.mean()
    )
    some = data.with_claims(rows)
    columns = np.column_stack([some.severity_design.times(move) for move in moves])
    useful = np.abs(columns).max(axis=0) > 1e-6
    some = replace(
        some,
        severity_design=Design.from_array(columns[:, useful]),
        severity_offset=predictor[rows],
        weights=1.0,
    )
    names = tuple(np.array(["<shift>", "<tilt>"])[useful])
    equations = Equations(replace(layout, severity=Formula("", {}, (), names)), some)
    fixed = {n: value for n, value in search.options.fixed.items() if n in layout.blocks}
    small = Search(equations, Options(fixed), equations.layout.carried_over(layout, params))
    small_term = replace(term, margins=equations.margins, weights=np.concatenate(weights)[order])
    return small, small_term, moves[useful]
