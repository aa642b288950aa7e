"""Score-type tests that set the contrast between counts against the severity's shape."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sarmcrm._estimation import assembly
from sarmcrm._estimation.parameters import Point
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.steps import Equations, Step
from sarmcrm._estimation.terms import Chunk, Margins, slices
from sarmcrm._probability.jet import Jet
from sarmcrm._typing import Array


@dataclass(frozen=True)
class _Rows:
    """A jet with one row a claim, as a term."""

    margins: Margins
    jet: Jet

    def chunks(self, point: Point) -> Iterator[Chunk]:
        for rows in slices(len(self.jet.value)):
            yield self.margins.claim_chunk(self.jet.take(rows), rows)


class MomentTest:
    """z statistics for sums over claims, allowing for the parameters that `steps` estimated."""

    def __init__(
        self,
        equations: Equations,
        steps: list[Step],
        params: Array,
        bread: Array,
        clustering: Clustering,
    ) -> None:
        self.equations, self.steps = equations, steps
        self.bread, self.clustering = bread, clustering
        plugged = [name for step in steps for name in step.estimated]
        self.point = Point(equations.layout, params, plugged=plugged)
        self.slope = equations.margins.slopes(self.point)
        self.tilt = equations.margins.tilt(self.point, "count")

    def _contrast(self) -> Jet:
        return self.tilt - self.equations.margins.tilt(self.point, "pooled")

    def independence(self) -> float:
        """Of (A - kappa)(g' - mean g'), which has mean zero under independence for any severity.

        The contrast is centred too. That leaves the sum as it is, and accounts for the mean of
        g' being estimated.
        """
        contrast = self._contrast()
        if np.ptp(self.equations.portfolio.counts[self.equations.portfolio.claimants]) == 0:
            return np.nan
        centred = [part - np.mean(part.value) for part in (contrast, self.slope)]
        return self._z(centred[0] * centred[1])

    def misfit(self) -> float:
        """Of the score for a second tilt beside theta01's, which a right model does not need."""
        if np.ptp(self.tilt.value) == 0:  # the two tilts are then one, and z would be 0 / 0
            return np.nan
        (theta01,) = self.point.scalars(["theta01"])
        score = self.slope / (theta01 * self.tilt * self.slope + 1.0)
        # The composite fit has used the shape alone, so there the contrast is what is left to ask.
        composite = self.equations.layout.spec.estimator == "composite"
        return self._z(score * self._contrast() if composite else score)

    def _z(self, rows: Jet) -> float:
        equations, data = self.equations, self.equations.portfolio
        total = assembly.total([_Rows(equations.margins, rows)], self.point)
        influence = np.bincount(data.policy, rows.value, len(data.counts))
        direction = total.gradient @ self.bread
        for step in self.steps:
            point = equations.point(self.point.params, step)
            influence += assembly.projected_scores(step.terms, point, direction, len(influence))
        if self.clustering.codes is not None:
            influence = np.bincount(self.clustering.codes, influence)
        factor = self.clustering.correction(len(data.counts), len(direction))
        return float(total.value / np.sqrt(factor * influence @ influence))
