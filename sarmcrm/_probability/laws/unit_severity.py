"""A continuous severity law at scale 1.

It is handled through the cumulative hazard h = -log S(z), as a function of t = log(z). On that
scale a deductible is a shift, and the far tail is as easy to reach as the body.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._probability.calculus.interpolation import ASINH_LOG_RANGE, Table, invert
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._typing import Array, Numeric

# Edges of the panels of an integral, as hazards. They crowd towards 0, where a kernel can have a
# singular slope, and end where a probability underflows.
PANEL_HAZARDS = np.concatenate(
    [
        [1e-13, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.04, 0.12, 0.3, 0.6, 1, 1.7, 2.7, 4, 6],
        [9, 13, 18, 25, 35, 50, 70, 100, 150, 220, 320, 470, 680],
    ]
)
PANEL_NODES, PANEL_WEIGHTS = np.polynomial.legendre.leggauss(10)
# Lobatto's rule has a panel's two ends among its nodes, and so sees a kink that is close to one.
# The others are the roots of P_10', which is a multiple of the Jacobi polynomial P_9^(1, 1).
_LOBATTO_NODES = np.concatenate([[-1.0], special.roots_jacobi(9, 1, 1)[0], [1.0]])
_LOBATTO_WEIGHTS = 2 / (10 * 11 * special.eval_legendre(10, _LOBATTO_NODES) ** 2)
_GAUSS = PANEL_NODES, PANEL_WEIGHTS
_LOBATTO = _LOBATTO_NODES, _LOBATTO_WEIGHTS
_LEAST_HAZARD = 1e-17  # a rank that no float can tell from zero


class FarTail(NamedTuple):
    """Beyond the hazard `depth`, which is reached at `t`, t grows by `growth` per unit of hazard.

    That is a power tail with the index 1 / growth. A bounded law has a growth of 0.
    """

    depth: float
    t: float
    growth: float


class UnitSeverity(ABC):
    support: tuple[float, ...] = (0.0, np.inf)
    kinks: Sequence[float] = ()

    @abstractmethod
    def logpdf(self, z: Numeric) -> Numeric: ...

    @abstractmethod
    def own_hazard(self, t: Array) -> Array:
        """The hazard as the law computes it, which may be noise far in the tail."""

    def hazard(self, t: Numeric) -> Numeric:
        """The hazard at any t, as a power tail beyond the depth that can be trusted."""
        far = self.far_tail
        finite = np.isfinite(t)
        with np.errstate(all="ignore"):
            if far.depth == PANEL_HAZARDS[-1] or far.growth == 0:
                hazard = self.own_hazard(np.where(finite, t, 0.0))
            else:
                hazard = self.own_hazard(np.where(finite, np.minimum(t, far.t), 0.0))
                hazard = hazard + np.maximum(t - far.t, 0) / far.growth
        return np.where(finite, hazard, np.maximum(t, 0.0))

    def solve(self, hazard: Array) -> Array:
        """t at the given hazards. Few laws have an inverse of their own that reaches as far."""
        with np.errstate(all="ignore"):
            asinh_t = invert(lambda y: self.own_hazard(np.sinh(y)), hazard, *ASINH_LOG_RANGE)
            return np.sinh(asinh_t)

    @cached_property
    def far_tail(self) -> FarTail:
        if np.isfinite(self.support[1]):
            return FarTail(PANEL_HAZARDS[-1], float(np.log(self.support[1])), 0.0)
        # A tail that is computed as 1 - cdf is sound down to about the last two of these.
        depths = np.array([PANEL_HAZARDS[-1], 300.0, 100.0, 50.0, 30.0, 23.0, 12.0])
        with np.errstate(all="ignore"):
            at, before = self.solve(np.array([depths, depths - 1]))
            # A depth is sound if the law attains it, before exp(t) comes near to overflowing.
            sound = (np.abs(self.own_hazard(at) - depths) < 1e-5) & (at < 700)
        i = int(np.argmax(sound)) if sound.any() else -1  # the deepest sound one, or else the last
        return FarTail(float(depths[i]), float(at[i]), float(at[i] - before[i]))

    @cached_property
    def _table(self) -> Table:
        low, high = np.log(_LEAST_HAZARD), np.log(self.far_tail.depth)
        return Table(self._solve_in_logs, low, high, width=0.4)

    def _solve_in_logs(self, log_hazard: Array) -> list[Array]:
        return [self.solve(np.exp(log_hazard))]

    def log_quantile(self, hazard: Numeric) -> Numeric:
        """The t at a hazard: the inverse of `hazard`."""
        far = self.far_tail
        (within,) = self._table(np.log(np.clip(hazard, _LEAST_HAZARD, far.depth)))
        if far.growth == 0:
            return np.minimum(within, far.t)
        return within + far.growth * np.maximum(hazard - far.depth, 0)

    @cached_property
    def panel_edges(self) -> Array:
        """Values of t between which z S(z) is smooth, so that a Gauss rule integrates it.

        Panels are halved until their rule agrees with their halves', which isolates each kink,
        gap or sharp part of a mixture.
        """
        far = self.far_tail
        edges = np.append(self.solve(np.minimum(PANEL_HAZARDS, far.depth)), self.kinks)
        edges = np.unique(np.minimum(edges, far.t))

        def log_area(low: Array, high: Array, rule: tuple[Array, Array]) -> Array:
            """The log of the integral of z S(z) over t, on each panel."""
            nodes, weights = rule
            half = (high - low) / 2
            t = low + half * (nodes[:, None] + 1)
            logs = np.maximum(t - self.hazard(t), -1e4)
            top = logs.max(axis=0)
            return top + np.log(weights @ np.exp(logs - top) * half + 1e-300)

        low, high = edges[:-1], edges[1:]
        found = [edges]
        # Errors count against the area up to a panel's end, or the median if that is more.
        so_far = np.logaddexp.accumulate(log_area(low, high, _GAUSS))
        # The hazard at the median is log(2), or about 0.7.
        so_far = np.maximum(so_far, self.solve(np.array(0.7)))
        for _ in range(40):  # so many halvings leave 1e-12 of a panel
            middle = (low + high) / 2
            whole = log_area(low, high, _GAUSS)
            halves = np.logaddexp(log_area(low, middle, _LOBATTO), log_area(middle, high, _LOBATTO))
            rough = np.abs(np.exp(whole - so_far) - np.exp(halves - so_far)) > 1e-11
            if not rough.any() or rough.sum() > 2000:  # so many rough panels are noise, not kinks
                break
            found.append(middle[rough])
            low = np.append(low[rough], middle[rough])
            high = np.append(middle[rough], high[rough])
            so_far = np.tile(so_far[rough], 2)
        return np.unique(np.concatenate(found))


class FamilySeverity(UnitSeverity):
    """A family at given shapes, on the unbounded scale."""

    def __init__(self, form: SeverityForm, shapes: Array) -> None:
        self.form = form
        self.shapes = [Jet(float(shape)) for shape in shapes]
        self.kinks = form.kinks(list(shapes))

    def logpdf(self, z: Numeric) -> Numeric:
        with np.errstate(over="ignore"):
            t = np.log(np.maximum(z, 1e-300))
            return self.form.log_density(Jet(t), self.shapes).value - t

    def own_hazard(self, t: Array) -> Array:
        return -self.form.log_survival(Jet(t), self.shapes).value


@lru_cache(maxsize=128)  # a delta method asks for the same few shapes again and again
def family_severity(form: SeverityForm, shapes: tuple[float, ...]) -> FamilySeverity:
    return FamilySeverity(form, np.array(shapes))
