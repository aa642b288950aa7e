"""Score-type tests that set the contrast between counts against the severity's shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.inference.bread import Bread
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.likelihood import assembly
from sarmcrm._estimation.likelihood.scores import ScorePart, projected
from sarmcrm._estimation.likelihood.terms import Chunk, Term
from sarmcrm._estimation.parameters import COUNT, SEVERITY, Point
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class _ClaimRows(Term):
    jet: Jet

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    def chunks(self, point: Point) -> Iterator[Chunk]:
        yield Chunk(self.jet, slice(None), self.margins.portfolio.repeats)


class MomentTest:
    """z statistics for sums over claims, allowing for the estimates behind `bread` and `scores`.

    The equations must be the Sarmanov copula's, whose scores are the tilt A and the slope g'.
    """

    def __init__(
        self,
        equations: Equations,
        params: Array,
        bread: Bread,
        scores: Sequence[ScorePart],
        clustering: Clustering,
    ) -> None:
        layout = equations.layout
        self.equations = equations
        self.data = equations.portfolio
        self.bread, self.scores, self.clustering = bread, scores, clustering
        plugged = (*layout.side(COUNT), *layout.side(SEVERITY), layout.first_dependence)
        self.point = Point(layout, params, plugged=plugged)
        self.slope = layout.spec.estimator.size_score(equations.margins, self.point)
        (self.tilt,) = equations.margins.count_scores(self.point).take(self.data.claimant).jets

    def _contrast(self) -> Jet:
        (kappa,) = self.equations.margins.pooled_scores(self.point).take(self.data.claimant).jets
        return self.tilt - kappa

    def independence(self) -> float:
        """The z of (A - kappa)(g' - mean g'), whose mean is 0 under independence for any severity.

        The contrast is centred too. That leaves the sum as it is, and accounts for the mean of
        g' being estimated.
        """
        if np.ptp(self.data.counts[self.data.claimants]) == 0:
            return np.nan
        weights = self.data.claim_weights
        contrast = self._contrast()
        contrast = contrast - np.average(contrast.value, weights=weights)
        slope = self.slope - np.average(self.slope.value, weights=weights)
        return self._z(contrast * slope)

    def misfit(self, second_tilt: str) -> float:
        """The z of the score of a second tilt beside theta01's, which a right model lacks."""
        if np.ptp(self.tilt.value) == 0:  # the two tilts are then one, and z would be 0 / 0
            return np.nan
        (theta01,) = self.point.scalars([self.point.layout.first_dependence])
        score = self.slope / (theta01 * self.tilt * self.slope + 1.0)
        if second_tilt == "contrast":
            score = score * self._contrast()
        return self._z(score)

    def _z(self, rows: Jet) -> float:
        data, policies = self.data, len(self.data.counts)
        total = assembly.objective([_ClaimRows(self.equations.margins, rows)], self.point)
        gradient = np.zeros(len(self.point.params))
        gradient[self.point.active] = total.gradient
        # A policy moves the total through its own claims, and through the estimates.
        direction = self.bread.after(gradient)
        influence = data.sum_by_policy(rows.value)
        influence += projected(self.scores, direction, policies)
        variance = self.clustering.variance(influence, data.weights)
        factor = self.clustering.correction(data.policy_total, len(direction))
        return float(total.value / np.sqrt(factor * variance))


def contrast_information(equations: Equations, params: Array) -> float:
    """What the contrast between counts alone says of the first dependence parameter.

    It is about the sum over claims of (A - kappa)^2 E[g'^2], and rests on no severity family.
    """
    layout, data, spec = equations.layout, equations.portfolio, equations.layout.spec
    point = Point(layout, params)
    n = data.counts[data.claimants]
    shapes = spec.count_form.natural(list(params[layout.indices(layout.count_shapes)]))
    frequency = np.exp(equations.margins.claimant_predictor(point).value)
    law = CountLaw(spec.count_form, frequency, tuple(shapes))
    tilt = spec.copula.tilt(law.rank_tail(n, spec.among), law.rank_mass(n, spec.among))
    (kappa,) = equations.margins.pooled_scores(point).jets
    squares = ((tilt - kappa.value) ** 2)[data.claimant]
    return float(np.sum(squares * data.claim_weights) * spec.copula.claim_score_variance)
