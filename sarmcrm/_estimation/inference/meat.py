"""The meat of the sandwich covariance (the paper's sections 3.3 and 3.4).

With J the Jacobian of the equations and M the sum over independent units of the outer product of
their scores, that covariance is J^-1 M J^-T.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sarmcrm._arrays import at_rows, slices
from sarmcrm._data.design.conditioning import memory_budget
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.likelihood.scores import ScorePart, add_outer_product, by_unit
from sarmcrm._estimation.parameters import COUNT, ParameterLayout
from sarmcrm._typing import Array, ColumnName, Numeric

# The memory for each pair of levels that share a cluster, with the copies that the sandwich makes.
_BYTES_PER_PAIR = 80
# Scores with a smaller share of nonzero entries are multiplied as a sparse matrix. Fuller ones are
# made dense, which is quicker per entry, in slices of about 32 MB.
_SPARSE_SHARE = 0.05
_VALUES_AT_ONCE = 4_000_000
_FEWEST_ROWS_AT_ONCE = 100
_DESCRIPTIONS = {
    "policy": "policy sandwich",
    "claim": "claim (INVALID)",
    "nonrobust": "inverse Hessian",
}


@dataclass(frozen=True, eq=False)
class Clustering:
    """The units that are taken as independent. `codes` labels the policies for "cluster".

    `columns` name the clusters in the policy table, if they came from it.
    """

    kind: str = "policy"
    codes: Array | None = None
    use_correction: bool = True
    groups: int = 0
    columns: tuple[ColumnName, ...] = ()

    def variance(self, influence: Array, weights: Numeric) -> float:
        """The variance of a sum over policies, from each one's influence and frequency weight."""
        if self.codes is None:
            return float(np.sum(weights * influence**2))
        return float(np.sum(np.bincount(self.codes, weights * influence) ** 2))

    @property
    def description(self) -> str:
        return _DESCRIPTIONS.get(self.kind) or f"cluster ({self.groups} groups)"

    def correction(self, policies: int, parameters: int) -> float:
        """statsmodels' small-sample factor for clusters."""
        if not self.groups or not self.use_correction:
            return 1.0
        return self.groups / (self.groups - 1) * (policies - 1) / max(policies - parameters, 1)


def sum_of_squares(
    parts: Sequence[ScorePart], layout: ParameterLayout, data: Portfolio, clustering: Clustering
) -> Bordered:
    """The meat: the sum over the clustering's units of the outer product of their scores."""
    total = Bordered(layout.partition(layout.blocks))
    if clustering.kind == "claim":
        for a, b in combinations_with_replacement(parts, 2):
            if a.term is b.term:
                add_outer_product(total, a, b, at_rows(data.weights, a.term.policy))
    elif clustering.codes is not None:
        _add_squares(total, by_unit(parts, clustering.codes, data.weights, len(total)))
    elif len(data.claim_level_columns):
        # A policy of weight w is w independent units, so its score is scaled by the root of w.
        # Above, all w copies fall in one cluster, and their scores add up.
        policies = np.arange(len(data.counts))
        _add_squares(total, by_unit(parts, policies, np.sqrt(data.weights), len(total)))
    else:
        _add_by_policy(total, parts, layout, data)
    return total


def _add_squares(total: Bordered, scores: Numeric) -> None:
    """Add Z' Z, where each row of the sparse Z is one unit's score."""
    levels, rest = total.partition.levels, total.partition.rest
    of_levels, of_rest = scores[:, levels], scores[:, rest]
    if len(levels):
        # Two levels are tied wherever a cluster holds both. Clusters can repeat a pair, so this
        # is an upper bound.
        levels_per_unit = np.diff(of_levels.indptr).astype(float)
        pairs = min(np.sum(levels_per_unit**2), float(len(levels)) ** 2)
        most = memory_budget() / _BYTES_PER_PAIR
        if pairs > most:
            raise ValueError(
                f"These clusters tie about {pairs:.2g} pairs of the large factor's levels, "
                f"and the limit is {most:.2g}. Use finer clusters, such as the "
                "policyholder or the factor itself."
            )
        total.add(levels, levels, of_levels.T @ of_levels)
        total.add(levels, rest, of_levels.T @ of_rest, mirrored=True)
    if of_rest.nnz < _SPARSE_SHARE * np.prod(of_rest.shape):
        total.corner += (of_rest.T @ of_rest).toarray()
        return
    rows_at_once = max(_VALUES_AT_ONCE // len(rest), _FEWEST_ROWS_AT_ONCE)
    for rows in slices(of_rest.shape[0], rows_at_once):
        block = of_rest[rows].toarray()
        total.corner += block.T @ block


def _add_by_policy(
    total: Bordered, parts: Sequence[ScorePart], layout: ParameterLayout, data: Portfolio
) -> None:
    """Add the policies' outer products, when no column varies between the claims of a policy.

    A policy then has one row in each design, so its score in a block is one number times that row.
    """
    count_side = layout.side(COUNT)
    # The parts of one block add up, unless one of them has only some of the block's columns.
    summed: dict[tuple[str, Design | None], ScorePart] = {}
    for part in parts:
        key = part.block, part.design if part.term.has_some_columns else None
        values = np.bincount(part.term.policy, part.values, len(data.counts))
        if key in summed:
            values += summed[key].values
        summed[key] = part._replace(values=values)

    of_all, of_claimants = {}, {}
    for key, part in summed.items():
        if part.design is None:
            design = by_claimant = None
        elif part.block in count_side:
            design, by_claimant = data.count_design, data.count_design_by_claimant
        elif part.term.has_some_columns:
            design, by_claimant = part.design, part.design.take(data.first_claims)
        else:
            design, by_claimant = data.severity_design, data.severity_design_by_claimant
        of_all[key] = part._replace(design=design)
        of_claimants[key] = part._replace(values=part.values[data.claimants], design=by_claimant)

    for a, b in combinations_with_replacement(summed, 2):
        if summed[a].block in count_side and summed[b].block in count_side:
            add_outer_product(total, of_all[a], of_all[b], data.weights)
        else:  # the other scores are zero for a policy without claims
            weights = at_rows(data.weights, data.claimants)
            add_outer_product(total, of_claimants[a], of_claimants[b], weights)
