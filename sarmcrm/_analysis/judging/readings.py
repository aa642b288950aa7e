"""Two readings of a fit for its summary: what the dependence means, and which terms overlap."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sarmcrm._analysis.contrasts import covariance_between
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import laws_by_claim
from sarmcrm._estimation.parameters import PREFIXES
from sarmcrm._probability.laws.policies import limited_to
from sarmcrm._typing import Array, ColumnName

_ALIASED = 0.95  # a correlation of two terms' estimates, which triples their errors
_MOST_COLUMNS = 300  # a wider formula is not searched for aliases


def second_claim_effect(fitted: FittedModel) -> float:
    """E[X | N = 2] / E[X | N = 1], at the median frequency of the policies behind the claims."""

    @np.errstate(all="ignore")
    def compute() -> float:
        data = fitted.tables.portfolio
        laws = laws_by_claim(fitted.layout, fitted.estimates.params, data)
        order = np.argsort(laws.count.mu, kind="stable")
        running = np.cumsum(data.claim_weights[order])
        median = order[np.searchsorted(running, running[-1] / 2)]
        # Capped at the largest claim, the mean is finite and rests on no unseen losses.
        typical = limited_to(laws.take(np.array([median, median])), data.amounts.max())
        levels = typical.dependence.levels(1)
        weights = typical.count.levels_given(np.array([1, 2]), levels, typical.dependence.among)
        with_one, with_two = typical.perils.mean_at(levels, weights)
        return float(with_two / with_one)

    return fitted.remembered(Known.SECOND_CLAIM_EFFECT, compute)


def meaning_of_the_dependence(fitted: FittedModel) -> str:
    first, estimates = fitted.layout.first_dependence, fitted.estimates
    if estimates.fixed.get(first) == 0:
        return ""
    change = second_claim_effect(fitted) - 1
    direction = "larger" if change > 0 else "smaller"
    text = (
        f"{first} means that the claims of a typical policy with two claims are {abs(change):.1%} "
        f"{direction} than those of a policy with one."
    )
    at = fitted.layout.position(first)
    is_chance = abs(estimates.params[at]) < 2 * estimates.user_errors[at]
    return f"{text} That is within chance." if is_chance else text


class _Term(NamedTuple):
    """A term with the columns that it `reads`, and its `places` among the correlations."""

    name: str
    reads: set[ColumnName]
    places: Array
    whitener: Array


def aliased_terms(fitted: FittedModel) -> Iterator[str]:
    """Pairs of terms on different columns whose estimates can all but stand in for each other."""
    layout, estimates = fitted.layout, fitted.estimates
    for side, formula in layout.formulas.items():
        free = layout.slices[side].start + formula.free_columns
        free = free[estimates.user_errors[free] > 0]
        # With few clusters the covariance is singular, whatever the terms.
        if len(free) > _MOST_COLUMNS or 0 < fitted.clustering.groups < 3 * len(free):
            continue
        errors = estimates.user_errors[free]
        rows = layout.unit_rows(free) / errors[:, None]
        correlations = covariance_between(estimates, rows, rows)
        terms = []
        for block, columns in formula.placed_blocks():
            reads = formula.columns_read_by(block)
            own = np.flatnonzero(np.isin(free, layout.slices[side].start + columns))
            if reads and len(own):
                whitener = _whitener(correlations[np.ix_(own, own)])
                terms.append(_Term(PREFIXES[side] + block.term, reads, own, whitener))

        for first, second in combinations(terms, 2):
            if first.reads & second.reads:
                continue
            # The largest correlation between any combination of one term and any of the other.
            between = correlations[np.ix_(first.places, second.places)]
            largest = linalg.svdvals(first.whitener.T @ between @ second.whitener)[0]
            if largest > _ALIASED:
                yield (
                    f"{first.name} and {second.name} are nearly aliased: their estimates have a "
                    f"correlation of {min(largest, 1):.3f}. The premiums are sound, but neither "
                    "term can be read alone. Consider leaving one out."
                )


def _whitener(correlations: Array) -> Array:
    """The combinations of a term's estimates that are uncorrelated, and have a variance of 1."""
    variances, axes = np.linalg.eigh(correlations)
    varies = variances > 1e-8
    return axes[:, varies] / np.sqrt(variances[varies])
