"""Tuning the priors of a step, by climbing it and asking each penalised term for a better one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarmcrm._estimation.bordered import Eliminated
from sarmcrm._estimation.equations import Step
from sarmcrm._estimation.likelihood.scores import ScorePart
from sarmcrm._estimation.likelihood.terms import Term
from sarmcrm._estimation.optimisation.linear import Curvature, natural_scale
from sarmcrm._estimation.optimisation.newton import TOLERANCE, Solution
from sarmcrm._estimation.parameters import LARGE_FACTOR
from sarmcrm._estimation.priors import LARGEST_PRECISION, LEAST_PRECISION, Penalty
from sarmcrm._typing import Array

if TYPE_CHECKING:
    from sarmcrm._estimation.optimisation.search import Search

_ROUNDS = 30  # the most refits that tuning may cost
_SETTLED = 1e-3  # a move in a log precision that is too small to be worth another round
# Moves that shrink by a smaller ratio than this settle within a few rounds, and need no jump.
_CRAWLING = 0.3
# A series' sum explodes as its ratio nears 1, and that ratio is only estimated from two moves. So a
# jump goes at most this far beyond the plain move, which is a factor of e in the precision.
_LONGEST_JUMP = 1.0
# Freeing a truly monotone curve gains less than this. One Newton step is no guide much further.
_BY_CHANCE = 10.0

# The lengths of a likelihood term's design rows, within the columns of a named penalised term.
_RowLengths = dict[tuple[Term, str], Array]


@dataclass(frozen=True, eq=False)
class Round:
    """A climbed step, and what it shows of each penalised term."""

    search: Search
    step: Step
    solution: Solution
    row_lengths: _RowLengths

    def _places(self, term: Penalty) -> Array:
        return np.searchsorted(self.search.layout.indices(self.step.estimated), term.columns)

    @cached_property
    def _all_variances(self) -> Array:
        return _variances(self.search, self.step, self.solution)

    @cached_property
    def _scores(self) -> list[ScorePart]:
        return self.search.equations.score_parts(self.search.params, [self.step])

    @cached_property
    def params(self) -> Array:
        """A monotone curve is as smooth as the free one would be, and so has the same errors."""
        return self.search.released(self.step, self.solution, _BY_CHANCE)

    def variances(self, term: Penalty) -> Array:
        return self._all_variances[self._places(term)]

    def dispersion(self, term: Penalty) -> float:
        """The variance of the term's scores, over what its curvature suggests."""
        curvatures = -self.solution.objective.hessian.diagonal()[self._places(term)]
        # The curvatures include the prior's precision, which is no information from the data.
        information = np.sum(curvatures - self.search.precisions[term.name])
        return _squared_scores(self.search, self._scores, term, self.row_lengths) / information


def tune(search: Search, step: Step, is_near: bool = False) -> None:
    """Climb the step, and set the precisions of its shrunk terms, until both stand still."""
    # From near the answer a rough climb would stand still, and keep a trace of the path there.
    tolerance = 1e-6 if is_near else 1e-4
    if search.has_circled:
        tolerance = TOLERANCE
    layout = search.layout
    own = layout.indices(step.estimated)
    terms = [term for term in layout.penalised_terms if term.columns[0] in own]
    terms = [term for term in terms if term.name not in search.options.precisions]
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
        climbed = Round(search, step, solution, row_lengths)
        change = 0.0
        for term in terms:
            old = search.precisions[term.name]
            new, dispersion = term.prior.retuned(term, climbed)
            move = np.log(new / old)
            jump = _sum_of_moves(moves[term.name], move)
            if jump is not None:
                new = float(np.clip(old * np.exp(jump), LEAST_PRECISION, LARGEST_PRECISION))
            # Only many thin levels crawl. A first move, or a jump, says nothing of the next.
            is_guide = len(term.columns) > LARGE_FACTOR and number > 0 and jump is None
            moves[term.name] = move if is_guide else np.inf
            search.precisions[term.name] = new
            search.dispersions[term.name] = dispersion
            change = max(change, abs(move))
        if change < _SETTLED:
            return
    # Rough climbs lag behind a small change of a prior, which can send the update round in circles.
    search.has_circled = True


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
    search: Search, scores: list[ScorePart], term: Penalty, row_lengths: _RowLengths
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
