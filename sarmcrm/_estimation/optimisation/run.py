"""Running an estimator's steps, from the start values to the estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.likelihood.assembly import Objective
from sarmcrm._estimation.optimisation import mixtures
from sarmcrm._estimation.optimisation.diverging import diverging_counts
from sarmcrm._estimation.optimisation.newton import TOLERANCE, Solution, ascent
from sarmcrm._estimation.optimisation.search import (
    LARGE_BOOK,
    ROUGH_TOLERANCE,
    Options,
    Progress,
    Search,
)
from sarmcrm._estimation.optimisation.start import (
    count_start,
    least_squares,
    severity_start,
    start_values,
)
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

_WARM_UP_TOLERANCE = 0.1  # of the log-likelihood, where 0.5 is one standard error
# On a large book the first count steps are taken on one policy in twelve, if that leaves each
# level enough claims to start well.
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
    search.is_warm = bool(warm_up)
    run_steps(search, equations.steps)
    return search


def run_steps(search: Search, steps: Sequence[Step], tolerance: float = TOLERANCE) -> None:
    for step in steps:
        search.finish(step, solve(search, step, tolerance))


def solve(search: Search, step: Step, tolerance: float = TOLERANCE) -> Solution:
    """Run the step's own solver, and leave a mixture's parts in order."""
    search.enter(step)
    solution = step.solver(search, step, tolerance)
    if set(search.layout.location) <= set(step.estimated):
        ordered = _parts_in_order(search, solution.x)
        if ordered is not None:
            return search.climb(step, ordered, tolerance)
    return solution


def severity_alone(equations: Equations, options: Options, progress: Progress) -> Search:
    """A search that starts the severity only, for steps that need nothing of the counts."""
    layout = equations.layout
    start = np.zeros(len(layout.names))
    start[layout.indices(layout.side(SEVERITY))] = severity_start(layout, equations.portfolio)
    return Search(equations, options, start, progress)


def _warm_counts(search: Search) -> None:
    layout, data = search.layout, search.equations.portfolio
    if len(data.counts) <= LARGE_BOOK or len(search.diverging) or layout.count.penalised_terms:
        return
    part = data.take(np.arange(0, len(data.counts), _THINNING))
    design = part.count_design_by_claimant
    claims = design.squares()
    claims[design.dense_columns] = np.count_nonzero(design.dense, axis=0)
    if claims.min() < _ENOUGH_CLAIMS:
        return
    step = search.equations.counts
    rough = search.climb(Equations(layout, part).counts, search.params, ROUGH_TOLERANCE)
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
    ordered[layout.indices(layout.spec.tail.measured_from_the_predictor)] -= shift
    return ordered
