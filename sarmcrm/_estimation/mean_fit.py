"""``sev_fit="mean"``: the coefficients from the mean, and all else from the likelihood.

A covariate only rescales one common shape. Where the shape differs between segments, a likelihood
lines up their peaks and not their means, and so misprices them. A gamma GLM does not.

The likelihood keeps a location of its own, the *shift*. Without it the shapes would bend to undo
the mean's intercept. The law that prices has no shift.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.formulas.formula import CONSTANT
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.credibility import Credibility
from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.likelihood import ratios
from sarmcrm._estimation.likelihood.mean import MeanRatios, RatioTerm, SurplusTerm
from sarmcrm._estimation.likelihood.ratios import LOG_SCALE
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.run import severity_alone, solve
from sarmcrm._estimation.optimisation.search import Options, Search
from sarmcrm._estimation.optimisation.start import severity_start
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout, Point, Specification
from sarmcrm._estimation.priors import Prior
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.support import Feature
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

SHIFT = "sev_log_shift"
_MOST_ANCHORS = 100
_MOST_TURNS = 40
_LONGEST_MOVE = 2.0  # of a log scale, from one anchor to the next
# Moves are measured as gains are: half their squared length in standard errors.
_SETTLED = 1e-7
_LAST_TURN = 1e-4  # the turn after so short a one would be far shorter still
_NEARLY_SETTLED = 1e-2  # a seventh of a standard error, which is still no failure
_ROUGH = 0.1
_FURTHEST = 15.0  # a log scale that has moved so far is running off
_MOST_FALLING = 0.05  # the share of claims
_NO_SOLUTION = (
    "the mean claim does not determine the scale of some segment, as above a high deductible; try "
    "sev_fit='joint', or fewer terms in sev_formula"
)
_NO_MEAN = (
    "the severity family has no finite mean to fit the coefficients to; add tail='pareto' or a "
    "limit=, or choose another family"
)


class MeanFit(SeverityFit):
    name = "mean"
    parameters = (ShapeParameter("shift", 1e-30, 1e30),)
    shifts = (SHIFT,)

    def check(self, spec: Specification) -> None:
        spec.estimator.support.require(Feature.MEAN_FIT)
        if spec.among == "policies":
            raise ValueError(
                "sev_fit='mean' needs among='claims'. It fits the mean of the pooled claims, and "
                "among policies the severity formula does not describe those."
            )

    def prior_for(self, block: Block) -> Prior:
        return Credibility() if block.has_one_column_per_level else Prior()

    def completed(self, equations: Equations, steps: list[Step]) -> list[Step]:
        """The mean comes after the counts, and takes turns with the steps that fit the law."""
        counts, *others = steps
        later = equations.layout.loss_parameters + equations.layout.spec.tail.held
        if not ratios.law_matters(equations.whole_margins):
            later = ()
        partners = [step for step in others if set(step.estimated) & {SHIFT, *later}]
        solver = partial(_take_turns, partners=partners)
        return [counts, replace(_mean_step(equations), later=later, solver=solver), *others]

    def for_choosing_a_family(
        self, layout: ParameterLayout, data: Portfolio, params: Array | None = None
    ) -> tuple[ParameterLayout, Portfolio]:
        if params is None:
            if np.any(data.deductible):  # the mean's equations would need the family already
                return layout.with_spec(sev_fit=SeverityFit()), data
            equations = Equations(layout, data)
            search = severity_alone(equations, Options(), no_progress)
            _settle(search, _mean_step(equations), _ROUGH, is_pilot=True)
            params = search.params
        return _with_scales_held(layout, data, params)

    def balance_advice(self, spec: Specification) -> str:
        if spec.fixed_amounts:
            return (
                "Fixed amounts put a floor under every segment's mean claim, so refit without "
                "fixed_amounts=, or fit each cover by itself"
            )
        return "Fit each cover by itself, or add the missing term to the formulas"


SEVERITY_FITS = {fit.name: fit for fit in (SeverityFit(), MeanFit())}


def _mean_step(equations: Equations) -> Step:
    margins = equations.whole_margins
    shared = MeanRatios(margins)
    kinds = (RatioTerm, SurplusTerm) if shared.has_thin_levels else (RatioTerm,)
    return Step(tuple(kind(margins, shared) for kind in kinds), (SEVERITY,), has_objective=False)


def _with_scales_held(
    layout: ParameterLayout, data: Portfolio, params: Array
) -> tuple[ParameterLayout, Portfolio]:
    """A joint model whose only coefficient is a shift of the scales at `params`."""
    scales = data.severity_design.times(params[layout.slices[SEVERITY]]) + data.severity_offset
    ones = Design.from_array(np.ones((len(scales), 1)))
    joint = replace(layout.with_spec(sev_fit=SeverityFit()), severity=CONSTANT)
    return joint, replace(data, severity_design=ones, severity_offset=scales)


def _settle(
    search: Search, step: Step, tolerance: float, is_pilot: bool = False
) -> tuple[Solution, float]:
    """Solve the equations with the law as it stands. The second result is the length of the move.

    The shift takes up the average move, which keeps the likelihood near its maximum.
    """
    layout, data = search.layout, search.equations.portfolio
    at = layout.slices[SEVERITY]
    terms = [term for term in step.terms if isinstance(term, RatioTerm)]
    log_ratios = ratios.log_ratios_to_the_scale if is_pilot else ratios.log_ratios
    first = search.params[at].copy()

    def moves_from(coefficients: Array) -> tuple[Array, float]:
        moves = data.severity_design.times(search.params[at] - coefficients)
        information = anchor.weight * anchor.typical_elasticity
        return moves, information * float(data.claim_weights @ moves**2) / 2

    for _ in range(_MOST_ANCHORS):
        anchor = terms[0].shared.anchor(Point(layout, search.params), log_ratios)
        near = replace(step, terms=tuple(term.anchored(anchor) for term in terms))
        solution = search.maximise(near, tolerance / 100)
        if solution.failure:
            has_no_mean = not np.isfinite(anchor.weight) or not anchor.ratios.any()
            return replace(solution, failure=_NO_MEAN if has_no_mean else solution.failure), 0.0
        search.params = solution.x.copy()
        moves, length = moves_from(anchor.coefficients)
        if length < tolerance:
            break
        if np.abs(moves_from(first)[0]).max() > _FURTHEST and not is_pilot:
            search.params[at] = first
            return replace(solution, x=search.params, failure=_NO_SOLUTION), 0.0
        share = min(1.0, _LONGEST_MOVE / np.abs(moves).max())
        search.params[at] = anchor.coefficients + share * (solution.x[at] - anchor.coefficients)
    else:
        if length > _NEARLY_SETTLED:
            solution = replace(solution, failure=_NO_SOLUTION)
    # Above a deductible a smaller scale leaves the fixed amounts a larger share, so the mean claim
    # can fall as the scale rises. The equations then have several roots.
    is_falling = np.broadcast_to(anchor.log_ratios.first[LOG_SCALE], anchor.ratios.shape) > 0
    if layout.fixed_odds and np.average(is_falling, weights=data.claim_weights) > _MOST_FALLING:
        solution = replace(solution, failure=_NO_SOLUTION)
    moves, length = moves_from(first)
    if SHIFT not in search.options.fixed:
        search.params[layout.position(SHIFT)] -= np.average(moves, weights=data.claim_weights)
    return replace(solution, x=search.params), length


def _start_the_law(search: Search) -> None:
    """Start values for the shift and the shapes, from the residuals of the pilot's scales."""
    layout = search.layout
    joint, data = _with_scales_held(layout, search.equations.portfolio, search.params)
    names = (SHIFT, *layout.severity_shapes, *layout.fixed_odds)
    for name, value in zip(names, severity_start(joint, data)):
        if name not in search.options.fixed:
            shape = layout.shapes[name]
            lower, upper = shape.link.unbounded(np.array([shape.lower, shape.upper]))
            search.params[layout.position(name)] = np.clip(value, lower, upper)


def _start_from_the_likelihood(search: Search) -> None:
    """Above a deductible, the mean says little of the scale until the law is nearly right."""
    layout = search.layout
    _start_the_law(search)
    joint = Step(search.equations.pooled_claims.terms, layout.side(SEVERITY))
    constraints = search.constraints
    search.constraints = constraints.holding(layout.rows_of([SHIFT]))
    search.params = search.climb(joint, search.params, _ROUGH).x
    search.constraints = constraints


def _take_turns(search: Search, step: Step, tolerance: float, partners: list[Step]) -> Solution:
    """Fit the mean and the law in turn. The `partners` are solved in full after this."""
    settled = max(tolerance, _SETTLED)
    if not step.later:
        solution, _ = _settle(search, step, settled)
        if search.options.start is None:
            _start_the_law(search)
        return solution
    equations, constraints = search.equations, search.constraints
    is_far = search.options.start is None
    if is_far and np.any(equations.portfolio.deductible):
        _start_from_the_likelihood(search)
    elif is_far:
        _settle(search, step, _ROUGH, is_pilot=True)
        _start_the_law(search)
    left = _ROUGH  # the gain that a turn may leave: each is only as exact as the next needs
    for _ in range(_MOST_TURNS):
        # The dependence is costly and moves the law little, so it waits until the scales are near.
        for partner in (equations.pooled_claims, *equations.tail_steps) if is_far else partners:
            search.params = solve(search, partner, left).x
        search.constraints, search.is_warm = constraints, True
        solution, length = _settle(search, step, max(left / 1000, settled) if is_far else settled)
        if solution.failure or (not is_far and max(length, left) <= _LAST_TURN):
            return solution
        is_far = is_far and length > 1
        if not is_far:
            left = max(min(left, length) / 1000, settled)
    if length > _NEARLY_SETTLED:
        return replace(solution, failure="the mean and the severity's shape did not settle")
    return solution
