"""Estimating how far a factor's levels are drawn towards zero.

The levels b have the prior N(0, s^2), and the objective the penalty p |b|^2 / 2. The score of a
composite or misspecified likelihood has d times the variance that its Hessian H suggests, so the
right precision is p = d / s^2. With V the inverse of the penalised H, the Fellner-Schall update is

    s^2 = |b|^2 / (sum of e_j),    where e_j = 1 - p V_jj is level j's effective number.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, stats

from sarmcrm._data.formulas.formula import PenalisedTerm
from sarmcrm._estimation.bordered import Eliminated
from sarmcrm._estimation.estimators import Step
from sarmcrm._estimation.likelihood.scores import ScorePart
from sarmcrm._estimation.likelihood.terms import Term
from sarmcrm._estimation.optimisation.linear import Curvature, natural_scale
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.search import Search
from sarmcrm._estimation.parameters import LARGE_FACTOR
from sarmcrm._typing import Array

LARGEST_PRECISION = 1e8  # levels within 0.01% of each other: no effect
_LEAST_PRECISION = 0.04  # at a dispersion of 1, a prior sd of 5: next to no shrinkage
_ROUNDS = 30  # the most refits that tuning may cost
_SETTLED = 1e-3  # a move in a log precision that is too small to be worth another round
# Moves that shrink by a smaller ratio than this settle within a few rounds, and need no jump.
_CRAWLING = 0.3
# A series' sum explodes as its ratio nears 1, and that ratio is only estimated from two moves. So a
# jump goes at most this far beyond the plain move, which is a factor of e in the precision.
_LONGEST_JUMP = 1.0

# The lengths of a likelihood term's design rows, within the columns of a named penalised term.
_RowLengths = dict[tuple[Term, str], Array]


def tune(search: Search, step: Step, is_near: bool = False) -> None:
    """Climb the step, and set the precisions of its shrunk terms, until both stand still."""
    # From near the answer a rough climb would stand still, and keep a trace of the path there.
    tolerance = 1e-6 if is_near else 1e-4
    layout = search.layout
    own = layout.indices(step.estimated)
    terms = [term for term in layout.penalised_terms if term.columns[0] in own]
    if not terms:
        return
    # Each term's last move in its log precision, or infinity if that is no guide to the next.
    moves = {term.name: np.inf for term in terms}
    row_lengths: _RowLengths = {}
    for number in range(_ROUNDS):
        solution = search.climb(step, search.params, tolerance)
        if solution.failure:
            return
        search.params = solution.x
        variances = _variances(search, step, solution)
        curvatures = -solution.objective.hessian.diagonal()
        scores = search.equations.score_parts(search.params, [step])
        change = 0.0
        for term in terms:
            at = np.searchsorted(own, term.columns)
            old = search.precisions[term.name]
            # The curvatures include the prior's precision, which is no information from the data.
            information = np.sum(curvatures[at] - old)
            squared_scores = _squared_scores(search, scores, term, row_lengths)
            dispersion = max(squared_scores / information, 1.0)
            new = _fixed_point(search.params[term.columns], variances[at], old, dispersion)
            move = np.log(new / old)
            jump = _sum_of_moves(moves[term.name], move)
            if jump is not None:
                new = float(np.clip(old * np.exp(jump), _LEAST_PRECISION, LARGEST_PRECISION))
            # Only many thin levels crawl. A first move, or a jump, says nothing of the next.
            is_guide = len(term.columns) > LARGE_FACTOR and number > 0 and jump is None
            moves[term.name] = move if is_guide else np.inf
            search.precisions[term.name] = new
            search.dispersions[term.name] = dispersion
            change = max(change, abs(move))
        if change < _SETTLED:
            return


def _sum_of_moves(last: float, move: float) -> float | None:
    """If the moves in a log precision crawl or swing, the sum of their geometric series."""
    if abs(move) < _SETTLED or abs(move) < _CRAWLING * abs(last) or last == 0:
        return None
    ratio = move / last
    if ratio >= 1:  # the series has no sum
        return None
    longest = abs(move) + _LONGEST_JUMP
    return float(np.clip(move / (1 - ratio), -longest, longest))


def _variances(search: Search, step: Step, solution: Solution) -> Array:
    """The diagonal of V, with every parameter that has a bound taken as known."""
    constraints = search.own_constraints(step)
    hessian = solution.objective.hessian
    is_bounded = constraints.rows.any(axis=0)
    holds_just_one = np.count_nonzero(constraints.held, axis=1) == 1
    is_held = constraints.held[holds_just_one].any(axis=0)
    has_curvature = hessian.diagonal() < 0
    known = is_bounded | is_held | ~has_curvature

    hessian = hessian.ready_to_eliminate(known[None])
    reduced = Eliminated(hessian)
    free = ~known[hessian.partition.rest]
    scale = natural_scale(hessian.corner)[free]
    curvature = Curvature(-reduced.complement[np.ix_(free, free)] * scale * scale[:, None])
    root = np.zeros((len(free), len(scale)))
    root[free] = curvature.root * scale[:, None]
    return reduced.variances(root)


def _squared_scores(
    search: Search, scores: list[ScorePart], term: PenalisedTerm, row_lengths: _RowLengths
) -> float:
    """The sum over policies of the squared length of the score in the term's coefficients.

    `row_lengths` is filled on first use, as the designs stay the same from round to round.
    """
    data = search.equations.portfolio
    by_policy = np.zeros(len(data.counts))
    for part in scores:
        if part.design is not None and part.at.start <= term.columns[0] < part.at.stop:
            values = part.values
            if not term.block.has_one_column_per_level:  # a level's row has the length 1
                key = part.term, term.name
                if key not in row_lengths:
                    own = part.design.only(term.columns - part.at.start)
                    row_lengths[key] = np.sqrt(own.squared().times(np.ones(own.width)))
                values = values * row_lengths[key]
            by_policy += np.bincount(part.term.policy, values, len(by_policy))
    return float(np.sum(by_policy**2 * data.weights))


def _fixed_point(levels: Array, variances: Array, precision: float, dispersion: float) -> float:
    """Repeat the update as if the levels were independent, which needs no new fit.

    A level with the information h has the raw estimate b (h + p) / h, and e = h / (h + p).
    """
    known = variances > 0
    information = np.maximum(1 / variances[known] - precision, 0)
    pulls = levels[known] * (information + precision)

    def change(log_precision: float) -> float:
        """How far one update moves the log precision: to d (sum of e) / |b|^2."""
        inverse = 1 / (information + np.exp(log_precision))
        squares = max(np.sum((pulls * inverse) ** 2), 1e-300)
        updated = dispersion * (information @ inverse) / squares
        return np.log(max(updated, 1e-300)) - log_precision

    # The update can crawl for thousands of rounds. It ends at the nearest root in its direction,
    # which steps of a half in the log precision bracket.
    lowest, highest = np.log([_LEAST_PRECISION, LARGEST_PRECISION])
    start = np.log(precision)
    direction = 1.0 if change(start) > 0 else -1.0
    while True:
        end = float(np.clip(start + direction / 2, lowest, highest))
        if direction * change(end) <= 0:
            return float(np.exp(optimize.brentq(change, start, end, xtol=1e-9)))
        if end in (lowest, highest):
            return LARGEST_PRECISION if end == highest else _LEAST_PRECISION
        start = end


def expected_variance(information: Array, precision: float, dispersion: float) -> float:
    """The s^2 for standard errors: the mean of its estimate's normal law, cut off at zero.

    On thin levels the estimate is often near zero by chance, and intervals from it are too narrow.
    Raw levels have the variances v = s^2 + d / h, so that Var(estimate) = 2 / (sum of 1 / v^2).
    """
    estimate = dispersion / precision
    inverse_variances = information / (estimate * information + dispersion)
    error = np.sqrt(2 / max(np.sum(inverse_variances**2), 1.0))
    z = estimate / error
    return float(estimate + error * stats.norm.pdf(z) / stats.norm.cdf(z))
