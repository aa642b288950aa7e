"""Finding the peaks of the profile in theta01, which can have more than one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import interpolate, linalg

from sarmcrm._estimation.climber import Climber
from sarmcrm._estimation.start import least_squares
from sarmcrm._estimation.steps import Equations, Step
from sarmcrm._estimation.terms import ClaimTerm, Margins
from sarmcrm._typing import Array

_GRID = np.array([0.2, 0.45, 0.72, 0.97])  # shares of the way from 0 to each end of the interval
_ROUGH = 0.1  # the gain that may be left to a quadratic forecast on that grid
_RIVAL = 10.0  # a peak whose rough height is this close to the best is climbed as well
_SKETCH = 4000  # claims in the sketch of a large book
_TILT_CLASSES = 6


def peak_starts(
    climber: Climber, equations: Equations, params: Array, interval: tuple[float, float]
) -> list[Array]:
    """Parameters at each promising peak, with the count parameters as they are."""
    (low, high), theta01 = interval, climber.theta01
    start = params.copy()
    start[theta01] = centre = 0.0 if low < 0 < high else (low + high) / 2
    start = climber.climb(equations.pooled_sizes, start, 1.0).x
    step, rival = equations.claims, _RIVAL
    if (thinning := len(equations.portfolio.policy) / _SKETCH) > 3:
        climber, step = _sketch(climber, equations, start)
        rival *= thinning

    middle = climber.climb(step, start, _ROUGH, hold_theta01=True)
    left, right = (
        climber.trace(step, middle, centre + _GRID * (end - centre), _ROUGH) for end in interval
    )
    profile = [s for s in [*left[::-1], middle, *right] if np.isfinite(s.total.value)]
    if len(profile) < 2:
        return [start]
    thetas = np.array([s.x[theta01] for s in profile])
    heights = np.array([s.total.value + s.gain for s in profile])
    slopes = np.array([s.total.gradient[-1] + s.total.hessian[-1] @ s.step for s in profile])
    curve = interpolate.CubicHermiteSpline(thetas, heights, slopes)
    peaks = [t for t in curve.derivative().roots(extrapolate=False) if curve(t, 2) < 0]
    peaks += [t for t, rises in ((thetas[0], slopes[0] < 0), (thetas[-1], slopes[-1] > 0)) if rises]
    peaks = [t for t in peaks if curve(t) > max(curve(peaks)) - rival] or [thetas[heights.argmax()]]
    guesses = (climber.along_ridge(step, profile[np.abs(thetas - t).argmin()], t) for t in peaks)
    found = {round(x[theta01], 2): x for x in (climber.climb(step, g, 1e-3).x for g in guesses)}
    return list(found.values())


def _sketch(climber: Climber, equations: Equations, params: Array) -> tuple[Climber, Step]:
    """A small weighted stand-in for the claim step, on which the profile has the same shape.

    That shape is set by the joint law of tilts and residuals, so one claim stands for each run of
    neighbours in both. Runs shrink to single claims in the tails, where each can matter.
    """
    layout, data = equations.layout, equations.portfolio
    (term,) = equations.claims.terms
    assert isinstance(term, ClaimTerm) and term.tilt
    point = equations.point(params)
    tilt = np.broadcast_to(equations.margins.tilt(point, term.tilt).value, len(data.policy))
    residuals = data.log_amounts - data.sev_design @ point.coefficients("sev") - data.sev_offset
    cuts = np.quantile(tilt[:: len(tilt) // _SKETCH], np.linspace(0, 1, _TILT_CLASSES + 1)[1:-1])
    classes = np.searchsorted(cuts, tilt)
    chosen, weights = [], []
    for members in (np.flatnonzero(classes == c) for c in range(_TILT_CLASSES)):
        angles = np.linspace(0, np.pi / 2, 2 + _SKETCH * len(members) // len(tilt))
        edges = np.unique(np.round(len(members) * np.sin(angles) ** 2).astype(np.intp))
        chosen.append(members[np.argsort(residuals[members])][(edges[:-1] + edges[1:]) // 2])
        weights.append(np.diff(edges))
    order = np.argsort(rows := np.concatenate(chosen))
    margins = Margins(layout, data.with_claims(rows[order]))
    sketch = replace(term, margins=margins, weights=np.concatenate(weights)[order])

    # So few claims would overfit the coefficients. They may only shift, and offset the tilt.
    moves = least_squares(data.sev_design, 1.0, tilt)
    still = linalg.null_space(moves, rcond=1e-8).T
    held = still @ np.eye(len(params))[layout.slices["sev"]]
    return climber.holding(held), Step((sketch,), equations.claims.estimated)
