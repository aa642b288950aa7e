"""The mean of a loss between two amounts, with its first derivatives, for many claims at once.

At scale 1, with S the survival function and R(z) the integral of S from z upwards,

    E[min(Z, c); Z > d] = d S(d) + R(d) - R(c).

So one table of R serves every deductible d and every cap c.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._probability.laws.unit_severity import family_severity
from sarmcrm._typing import Array, Numeric

_CELLS_PER_PANEL = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_DEEPEST = 600.0  # a hazard; a float holds little beyond it
_HEAVIEST = 0.98  # one over a power tail's index; nearer to 1, the table misses part of the mean


class CappedMean:
    """For caps whose logs lie from `lowest` to `highest`. The latter may be infinite.

    The `shapes` may carry first derivatives, and so may the logs that the methods take.
    """

    def __init__(
        self, form: SeverityForm, shapes: Sequence[Jet], lowest: float, highest: float
    ) -> None:
        self.form, self.shapes = form, shapes
        unit = family_severity(form, tuple(float(shape.value) for shape in shapes))
        self.is_infinite = np.isinf(highest) and unit.far_tail.growth > _HEAVIEST
        edges = unit.panel_edges
        # R may stop at any point beyond the caps, as only its differences are needed then.
        end = min(edges[-1], max(highest, edges[0]) + 2)
        edges = np.concatenate([[min(lowest, edges[0]) - 1], edges[edges < end], [end]])
        places = np.arange(_CELLS_PER_PANEL * (len(edges) - 1) + 1) / _CELLS_PER_PANEL
        knots = np.unique(np.interp(places, np.arange(len(edges)), edges))

        # With t = log(z), each cell adds the integral of exp(t) S to the R of all lower knots.
        half = np.diff(knots) / 2
        t = (knots[:-1] + half * (_NODES[:, None] + 1)).ravel()
        areas = jet.exp(self._log_survival(Jet(t)) + t)
        weights = _WEIGHTS[:, None] * half

        def from_above(values: Numeric) -> Array:
            values = np.nan_to_num(np.broadcast_to(values, t.shape)).reshape(weights.shape)
            return np.cumsum(np.sum(weights * values, axis=0)[::-1])[::-1]

        rest = areas.linear(from_above)
        log_survival = self._log_survival(Jet(knots[:-1])).value
        sound = (log_survival > -_DEEPEST) & (rest.value > 0) & np.isfinite(rest.value)
        self.knots = knots[:-1][sound]
        self._log_rest = jet.log(rest.take(sound))
        slopes = -np.exp(self.knots + log_survival[sound] - self._log_rest.value)
        self._curve = CubicHermiteSpline(self.knots, self._log_rest.value, slopes)

    def _log_survival(self, t: Jet) -> Jet:
        return self.form.log_survival(t, self.shapes).flattened()

    def _within(self, t: Jet) -> Jet:
        inside = np.clip(t.value, self.knots[0], self.knots[-1])
        return (t * (1.0 * (inside == t.value))).with_value(inside)

    def _rest(self, t: Jet) -> Jet:
        in_shapes: dict[Variable, Numeric] = {}
        for variable, slopes in self._log_rest.first.items():
            in_shapes[variable] = np.interp(t.value, self.knots, slopes)
        in_t = t.apply(self._curve(t.value), lambda: (self._curve(t.value, 1), 0.0))
        return jet.exp(in_t + Jet(0.0, in_shapes))

    def parts(self, log_deductible: Jet, log_cap: Jet) -> tuple[Jet, Jet]:
        """E[min(Z, c); Z > d], and P(Z > d)."""
        low, high = self._within(log_deductible), self._within(log_cap)
        log_chance = self._log_survival(low)
        expected = jet.exp(low + log_chance) + self._rest(low) - self._rest(high)
        if self.is_infinite:
            expected = expected + np.inf
        return expected, jet.exp(log_chance)
