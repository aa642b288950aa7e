"""Running an estimator's steps, from the start values to the estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from sarmcrm._estimation.estimators import Equations, Step
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.likelihood.terms import ClaimTerm
from sarmcrm._estimation.optimisation import mixtures, modes, shrinkage
from sarmcrm._estimation.optimisation.diverging import diverging_counts
from sarmcrm._estimation.optimisation.newton import TOLERANCE, Solution, ascent
from sarmcrm._estimation.optimisation.search import Options, Progress, Search
from sarmcrm._estimation.optimisation.start import count_start, least_squares, start_values
from sarmcrm._estimation.optimisation.tail_search import solve_tail
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

# A tolerance is the gain in log-likelihood that may be left. A gain of 0.5 is one standard error.
_WARM_UP_TOLERANCE = 0.1
_ROUGH_TOLERANCE = 1.0
_SAME_MODE = 0.05  # two climbs that end this close in the dependence have found the same peak
# On a larger book the first count steps are taken on one policy in twelve, if that leaves each
# level enough claims to start well.
_LARGE_BOOK = 200_000
_THINNING = 12
_ENOUGH_CLAIMS = 20


def begin(equations: Equations, options: Options, progress: Progress = no_progress) -> Search:
    """A search at a start that respects the fixed values, and holds what would diverge."""
    layout, data = equations.layout, equations.portfolio
    start = start_values(layout, data) if options.start is None else options.start
    search = Search(equations, options, start, progress)
    at, held = layout.slices[COUNT], search.constraints.held
    directions, move = diverging_counts(data, layout.count.free_columns)
    diverging = np.zeros((len(directions), len(start)))
    diverging[:, at] = directions
    if len(held) and len(directions):
        # A fixed coefficient stops the directions that would change it.
        diverging = linalg.null_space(held @ diverging.T).T @ diverging
        move = move @ linalg.pinv(diverging[:, at]) @ diverging[:, at]
    if len(diverging):
        search.params[at] = count_start(layout, data)[: len(move)] + move
        search.constraints = search.constraints.holding(diverging)
        search.diverging = diverging
    if len(held):
        gap = np.array(list(options.fixed.values())) - held @ search.params
        search.params += _least_change(equations, held, gap)
        for name in layout.blocks.keys() & options.fixed.keys():
            search.params[layout.position(name)] = options.fixed[name]
    return search


def _least_change(equations: Equations, rows: Array, change: Array) -> Array:
    """The move that changes `rows @ params` as asked, and the predictors least."""
    data = equations.portfolio
    # With the metric M = X'X / n, that move is M^-1 R' (R M^-1 R')^-1 change.
    pulled = rows.T.copy()
    for side, design in ((COUNT, data.count_design), (SEVERITY, data.severity_design)):
        at = equations.layout.slices[side]
        if rows[:, at].any():
            # Of the penalised columns, only those that are fixed need to move.
            free = equations.layout.formulas[side].free_columns
            columns = np.union1d(free, np.flatnonzero(rows[:, at].any(axis=0)))
            is_penalised = ~np.isin(columns, free)
            metric = design.gram(columns) / len(design) + np.diag(is_penalised.astype(float))
            pulled[at.start + columns] = np.linalg.solve(metric, pulled[at.start + columns])
    return pulled @ np.linalg.solve(rows @ pulled, change)


def run(equations: Equations, options: Options, progress: Progress = no_progress) -> Search:
    search = begin(equations, options, progress)
    _warm_counts(search)
    constraints = search.constraints
    warm_up = equations.estimator.warm_up(equations)
    for step in warm_up:
        search.params = solve(search, step, _WARM_UP_TOLERANCE).x
    search.constraints = constraints  # the warm-up's own constraints and modes do not last
    search.modes = []
    for step in equations.steps:
        if step.later:
            _take_turns(search, step, equations.steps[-1])
        search.finish(step, solve(search, step, warm=bool(warm_up)))
    return search


def _take_turns(search: Search, step: Step, later: Step) -> None:
    """Two steps that read each other's estimates, though only weakly, settle within a round."""
    constraints = search.constraints
    # Each turn is only as exact as the next needs: a crude mean is enough for a first shape, and
    # that shape for a nearly final mean. The caller then solves both steps in full.
    for turn, tolerance in ((later, 100.0), (step, 0.01), (later, 1e-5)):
        search.params = solve(search, turn, tolerance).x
    search.constraints = constraints


def solve(search: Search, step: Step, tolerance: float = TOLERANCE, warm: bool = False) -> Solution:
    if step in search.equations.tail_steps:
        return solve_tail(search, step)
    search.enter(step)
    pooled = search.equations.pooled_claims
    moves_severity = SEVERITY in step.estimated
    is_free = search.layout.dependence[0] not in search.options.fixed
    if step.has_modes and is_free and np.ptp(search.interval) > 0:
        shrinkage.tune(search, pooled)
        solution = _highest_mode(search, step, tolerance)
        if search.layout.penalised_terms:
            search.params = solution.x
            shrinkage.tune(search, step, is_near=True)
            solution = search.climb(step, search.params, tolerance)
    else:
        uses_ranks = step is not pooled and not search.layout.spec.estimator.takes_totals
        is_cold = not warm and search.options.start is None
        if moves_severity and uses_ranks and is_cold:
            # Ranks are costly, and the pooled claims give a good start without them.
            search.params = search.climb(pooled, search.params, _ROUGH_TOLERANCE).x
        shrinkage.tune(search, step, is_near=warm)
        solution = search.climb(step, search.params, tolerance)
    if moves_severity:
        ordered = _parts_in_order(search, solution.x)
        if ordered is not None:
            return search.climb(step, ordered, tolerance)
    return solution


def _warm_counts(search: Search) -> None:
    layout, data = search.layout, search.equations.portfolio
    if len(data.counts) <= _LARGE_BOOK or len(search.diverging) or layout.count.penalised_terms:
        return
    part = data.take(np.arange(0, len(data.counts), _THINNING))
    design = part.count_design_by_claimant
    claims = design.squares()
    claims[design.dense_columns] = np.count_nonzero(design.dense, axis=0)
    if claims.min() < _ENOUGH_CLAIMS:
        return
    step = search.equations.counts
    rough = search.climb(Equations(layout, part).counts, search.params, _ROUGH_TOLERANCE)
    if rough.failure:
        return
    # A Hessian costs several gradients, so two steps on the whole book borrow the part's.
    search.params = rough.x
    own = layout.indices(step.estimated)
    constraints = search.own_constraints(step)
    hessian = rough.objective.hessian
    hessian.scale(_THINNING)
    for _ in range(2):
        gradient = np.zeros(len(own))
        for score in search.equations.score_parts(search.params, [step]):
            gradient[score.at] += score.total(data.weights)
        move, _ = ascent(Objective(0.0, gradient, hessian), search.params[own], constraints)
        search.params[own] += move * min(1.0, constraints.reach(search.params[own], move))


def _highest_mode(search: Search, step: Step, tolerance: float) -> Solution:
    """Climb each promising peak of the profile in the first dependence parameter."""
    term = next(term for term in step.terms if isinstance(term, ClaimTerm))
    starts = modes.peak_starts(search, term)
    if search.options.start is not None:
        starts.append(search.params)
    solutions = [search.climb(step, start, tolerance) for start in starts]
    solutions.sort(key=lambda solution: -solution.objective.value)
    for solution in solutions:
        value = float(solution.x[search.first])
        if all(abs(value - other) > _SAME_MODE for other, _ in search.modes):
            search.modes.append((value, solution.objective.value))
    return solutions[0]


def _parts_in_order(search: Search, params: Array) -> Array | None:
    form = search.layout.spec.severity_form
    if not isinstance(form, MixtureForm) or not np.isfinite(params).all():
        return None
    shapes = params[search.layout.indices(search.layout.severity_shapes)]
    return with_parts_reordered(search, params, mixtures.by_rising_median(form, shapes))


def with_parts_reordered(search: Search, params: Array, order: Sequence[int]) -> Array | None:
    """The same mixture with its parts in another order, unless something ties them down."""
    layout, design = search.layout, search.equations.portfolio.severity_design
    form = layout.spec.severity_form
    at = layout.indices(layout.severity_shapes)
    assert isinstance(form, MixtureForm)
    tied = search.constraints.held[:, np.append(layout.indices([SEVERITY]), at)].any()
    if tied or list(order) == sorted(order):
        return None
    # The predictor is the scale of the first part, so it shifts when another part comes first.
    parts = form.split(list(params[at]))
    shift, shapes = form.join([parts[k] for k in order])
    (constant,) = least_squares(design, layout.severity.free_columns, 1.0)
    # A design that spans no constant cannot take up the shift.
    if shift and np.abs(design.times(constant) - 1).max() > 1e-6:
        return None
    ordered = params.copy()
    ordered[layout.slices[SEVERITY]] += shift * constant
    lower = form.unbounded([shape.lower for shape in form.parameters])
    upper = form.unbounded([shape.upper for shape in form.parameters])
    ordered[at] = np.clip(shapes, lower, upper)
    if layout.tail:  # the threshold is measured from the predictor
        ordered[layout.position(layout.tail[1])] -= shift
    return ordered
