"""The step that fits the tail, once the severity formula's coefficients are known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.search import Search
from sarmcrm._estimation.parameters import Point
from sarmcrm._estimation.threshold import (
    LEAST_IN_TAIL,
    SCALE,
    SHARE,
    THRESHOLD,
    XI,
    exact_weights,
    tail_threshold,
)
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._typing import Array


def _log_scales(equations: Equations, params: Array) -> Array:
    return equations.whole_margins.severity_predictor(Point(equations.layout, params)).value


def claims_in_tail(equations: Equations, params: Array) -> float:
    """The number of claims above the threshold, apart from those on fixed amounts."""
    layout, data = equations.layout, equations.portfolio
    residuals = data.log_amounts - _log_scales(equations, params)
    in_tail = residuals > params[layout.position(THRESHOLD)]
    in_tail &= ~np.isin(data.amounts, layout.spec.fixed_amounts)
    return float(np.sum(data.claim_weights * in_tail))


def _start(equations: Equations, params: Array, size: int) -> tuple[dict[str, float], float]:
    """The tail's four parameters, and the number of exact claims above its threshold."""
    layout, data = equations.layout, equations.portfolio
    log_scales = _log_scales(equations, params)
    weights = exact_weights(layout, data)
    residuals = data.log_amounts - log_scales
    threshold = tail_threshold(residuals, data.amounts, weights, size)
    in_tail = residuals > threshold

    # A claim that had the chance S of exceeding its deductible stands for 1 / S losses.
    losses = data.claim_weights * (1.0 - np.isin(data.amounts, layout.spec.fixed_amounts))
    log_seen = np.zeros(len(residuals))
    if np.any(data.deductible):
        log_deductibles = np.log(np.maximum(data.deductible, 1e-100))
        entries = np.minimum(log_deductibles - log_scales, threshold)
        shapes = Point(layout, params).scalars(layout.severity_shapes)
        log_seen = layout.spec.severity_form.log_survival(Jet(entries), shapes).value
    # Half a loss keeps the log finite for an empty tail, and the cap does so for the logit.
    log_share = np.log(losses[in_tail].sum() + 0.5) - special.logsumexp(-log_seen, b=losses)
    logit_share = log_share - np.log1p(-min(np.exp(log_share), 0.99))

    # xi starts at 0.38, near the default prior's mean. The median excess is then 0.8 of the scale.
    logit_xi = -0.5
    excess = np.expm1(residuals[in_tail & (weights > 0)] - threshold)
    scale = 1.0
    if len(excess):
        scale = np.clip(np.median(excess) / 0.8, 1e-4, 100)  # well inside the scale's bounds
    start = {SHARE: logit_share, THRESHOLD: threshold, SCALE: np.log(scale), XI: logit_xi}
    return start, weights[in_tail].sum()


def solve_tail(search: Search, step: Step, tolerance: float, size: int) -> Solution:
    """Put the threshold at a quantile of the residuals, and estimate the other parameters.

    The same Pareto law has another share and scale at any other threshold, so one of the four
    parameters must be held. The search holds the threshold. The standard errors hold the share
    instead, and let the threshold vary as a quantile does. A shift of the predictor then moves the
    threshold alone, and in a straight line.
    """
    layout = search.layout
    params = search.params.copy()
    start, exact_in_tail = _start(search.equations, params, size)
    if search.is_warm:  # an earlier turn has left better values
        start = {THRESHOLD: start[THRESHOLD]}
    for name, value in start.items():
        params[layout.position(name)] = search.options.fixed.get(name, value)

    share = layout.rows_of([SHARE])
    threshold = layout.rows_of([THRESHOLD])
    constraints = search.constraints
    search.constraints = constraints.holding(threshold)
    solution = search.climb(step, params, tolerance)
    search.constraints = constraints.holding(share)
    if exact_in_tail < LEAST_IN_TAIL / 2:
        return replace(solution, failure="too few claims lie above the tail's threshold")
    return solution
