"""Solvers for the steps that need more than a climb from where the search stands."""

from __future__ import annotations

import numpy as np

from sarmcrm._estimation.equations import Step
from sarmcrm._estimation.likelihood.terms import ClaimTerm
from sarmcrm._estimation.optimisation import modes, shrinkage
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.search import ROUGH_TOLERANCE, Search

_SAME_MODE = 0.05  # two climbs that end this close in the dependence have found the same peak


def from_pooled_fit(search: Search, step: Step, tolerance: float) -> Solution:
    """Ranks are costly, and the pooled claims give a good start without them."""
    if not search.is_warm and search.options.start is None:
        pooled = search.equations.pooled_claims
        search.params = search.climb(pooled, search.params, ROUGH_TOLERANCE).x
    return search.maximise(step, tolerance)


def highest_mode(search: Search, step: Step, tolerance: float) -> Solution:
    """For a step whose profile in the first dependence parameter can have several peaks."""
    if search.layout.first_dependence in search.options.fixed or np.ptp(search.interval) == 0:
        return from_pooled_fit(search, step, tolerance)
    shrinkage.tune(search, search.equations.pooled_claims)
    solution = _climb_the_peaks(search, step, tolerance)
    if not search.layout.penalised_terms:
        return solution
    search.params = solution.x
    shrinkage.tune(search, step, is_near=True)
    return search.climb(step, search.params, tolerance)


def _climb_the_peaks(search: Search, step: Step, tolerance: float) -> Solution:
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


def in_turns_with_the_last(search: Search, step: Step, tolerance: float) -> Solution:
    """Two steps that read each other's estimates, though only weakly, settle within a round."""
    last = search.equations.steps[-1]
    # Each turn is only as exact as the next needs: a crude mean is enough for a first shape, and
    # that shape for a nearly final mean. The last step is solved in full when its own turn comes.
    for turn, rough in ((last, 100.0), (step, 0.01), (last, 1e-5)):
        search.params = search.maximise(turn, rough).x
    return search.maximise(step, tolerance)
