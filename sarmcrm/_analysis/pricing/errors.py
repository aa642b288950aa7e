"""The delta method for predictions.

A prediction is uncertain through the fit's parameters, through the mix of perils, and through any
level that the fit never saw. The three are independent of each other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sarmcrm._analysis.pricing.priced_rows import PricedRows
from sarmcrm._arrays import slices
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._probability.laws.policies import Perils
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, Numeric, Selection

_ROWS_AT_ONCE = 16_384


class Slope(NamedTuple):
    """Row i's prediction has the gradient `values[i] * design[i]` in a block's parameters.

    A single parameter has no design.
    """

    block: str
    values: Array
    design: Design | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """Some estimates, and the slopes of the predictions in them."""

    estimates: Estimates
    slopes: list[Slope]

    def gradient(self, rows: Selection) -> sparse.csr_array:
        """One row for each prediction, and one column for each parameter."""
        layout, entries = self.estimates.layout, []
        for block, values, design in self.slopes:
            start = layout.slices[block].start
            values = values[rows]
            if design is None:
                entries.append((values, np.arange(len(values)), np.full(len(values), start)))
            else:
                row, column, entry = design.take(rows).entries()
                entries.append((entry * values[row], row, start + column))
        entry, row, column = map(np.concatenate, zip(*entries))
        return sparse.csr_array((entry, (row, column)), (len(values), len(layout.names)))

    def total_gradient(self, weights: Numeric) -> Array:
        layout = self.estimates.layout
        gradient = np.zeros(len(layout.names))
        for block, values, design in self.slopes:
            weighted = values * weights
            total = weighted.sum() if design is None else design.sums(weighted)
            gradient[layout.slices[block]] += total
        return gradient

    def total_variance(self, weights: Numeric) -> float:
        gradient = self.total_gradient(weights)
        return float(gradient @ self.estimates.cov.times(gradient))

    def variances(self, gradient: sparse.csr_array) -> Array:
        return self.estimates.cov.of_combinations(gradient)

    def batches(self) -> Iterator[slice]:
        return slices(len(self.slopes[0].values), _ROWS_AT_ONCE)


@dataclass(frozen=True, eq=False)
class Errors:
    """`sources` begins with the fit's own estimates."""

    priced: PricedRows
    sources: list[Source]

    def _in_predictor(self, side: str) -> Numeric:
        return sum(slope.values for slope in self.sources[0].slopes if slope.block == side)

    def row_variances(self) -> Array:
        variances = np.zeros(int(self.priced.complete.sum()))
        for source in self.sources:
            for rows in source.batches():
                variances[rows] += source.variances(source.gradient(rows))
        for side, spread, codes, _ in self.priced.new_levels:
            variances += (self._in_predictor(side) * spread) ** 2 * (codes >= 0)
        return variances

    def variance_of_new_levels(self, weights: Numeric) -> float:
        """Rows of one new level share its error, and different levels are independent."""
        variance = 0.0
        for side, spread, codes, _ in self.priced.new_levels:
            slopes = np.broadcast_to(self._in_predictor(side) * weights, codes.shape)
            by_level = np.bincount(codes + 1, slopes)  # the known levels all have the code -1
            variance += spread**2 * np.sum(by_level[1:] ** 2)
        return variance

    def total_variance(self, weights: Numeric) -> float:
        of_estimates = sum(source.total_variance(weights) for source in self.sources)
        return of_estimates + self.variance_of_new_levels(weights)


def errors_of(
    estimates: Estimates, priced: PricedRows, params: Array, perils: Perils | None = None
) -> Errors:
    """By central differences in each predictor that matters. `perils` are those at `params`."""
    with slow_progress("the predictions' errors") as progress:
        differences = _Differences(priced, params, perils or priced.perils(params), progress)
        sources = [Source(estimates, list(differences.in_parameters()))]
        if priced.mix:
            slope = Slope(SEVERITY, differences.in_mix(priced.mix.slopes), priced.mix.design)
            sources.append(Source(priced.mix.regression, [slope]))
    return Errors(priced, sources)


class _Differences:
    """Each side that a step leaves alone is reused, with the integrals that it remembers."""

    def __init__(
        self, priced: PricedRows, params: Array, perils: Perils, progress: Callable[[], object]
    ) -> None:
        self.priced, self.params, self.perils, self.progress = priced, params, perils, progress
        self.count = priced.count_law(params)

    def _slope(self, sides_at: Callable[[float], tuple[Any, ...]]) -> Array:
        self.progress()
        priced, step = self.priced, self.priced.quantity.step
        up = priced.quantity.value(priced.policies(*sides_at(step)))
        down = priced.quantity.value(priced.policies(*sides_at(-step)))
        with np.errstate(invalid="ignore"):
            return (up - down) / (2 * step)

    def _in_scalar(self, name: str, *kept: Any) -> Slope:
        unit = np.arange(len(self.params)) == self.priced.layout.position(name)
        return Slope(name, self._slope(lambda step: (self.params + step * unit, *kept)))

    def _in_mean_count(self) -> Array:
        def sides_at(step: float) -> tuple[Any, ...]:
            return self.params, replace(self.count, mu=self.count.mu * np.exp(step)), self.perils

        return self._slope(sides_at)

    def _in_scale(self, kind: int) -> Array:
        def sides_at(step: float) -> tuple[Any, ...]:
            laws = list(self.perils.laws)
            laws[kind] = replace(laws[kind], scale=laws[kind].scale * np.exp(step))
            return self.params, self.count, Perils(self.perils.shares, tuple(laws))

        return self._slope(sides_at)

    def in_mix(self, share_slopes: Array) -> Array:
        def sides_at(step: float) -> tuple[Any, ...]:
            shares = tuple(np.array(self.perils.shares) + step * share_slopes)
            return self.params, self.count, Perils(shares, self.perils.laws)

        return self._slope(sides_at)

    def in_parameters(self) -> Iterator[Slope]:
        priced, layout, count, perils = self.priced, self.priced.layout, self.count, self.perils
        if priced.count:
            yield Slope(COUNT, self._in_mean_count(), priced.count.design)
            for name in layout.count_shapes:
                yield self._in_scalar(name, None, perils)
        if not priced.claims:
            return
        for kind, claim in enumerate(priced.claims):
            yield Slope(SEVERITY, self._in_scale(kind), claim.predictor.design)
        for name in layout.loss_parameters:
            yield self._in_scalar(name, count)
        which = priced.question.which
        order = priced.quantity.order
        if perils.is_layer and which == "claimant":
            order = 2  # who reaches a layer depends on how a policy's claims depend on each other
        if layout.spec.among == "claims" and order == 1 and which != "claimant":
            order = 0  # the pooled claims have the margin's law
        for name in layout.spec.copula.names(min(order, layout.spec.order)):
            yield self._in_scalar(name, count, perils)
