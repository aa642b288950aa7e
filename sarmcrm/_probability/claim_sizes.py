"""The size of a claim under a policy's terms, and its moments.

Laws are handled through the cumulative hazard w = -log S(x). On that scale a deductible is a
shift, and the far tail is as easy to reach as the body.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from sarmcrm._probability.jet import Jet
from sarmcrm._probability.kernels import FGM, Kernel
from sarmcrm._probability.numerics import Table, invert
from sarmcrm._probability.severity_families import SeverityFamily
from sarmcrm._typing import Array, Numeric

_PANELS = [0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.4, 1, 2, 4, 8, 16, 32, 64, 128, 256, 690]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_BLOCK = 2048
_LEAST_HAZARD = 1e-17


class Shape(ABC):
    """A continuous law on the positive numbers, at scale 1."""

    @abstractmethod
    def logpdf(self, z: Numeric) -> Numeric: ...

    @abstractmethod
    def _hazard_of_log(self, t: Array) -> Array: ...

    def hazard(self, z: Numeric) -> Numeric:
        """The cumulative hazard -log S(z)."""
        inside = np.isfinite(z) & np.greater(z, 0)
        with np.errstate(all="ignore"):
            hazard = self._hazard_of_log(np.log(np.where(inside, z, 1.0)))
        return np.where(inside, hazard, np.maximum(z, 0.0))

    def _solve(self, hazard: Array) -> Array:
        """log(z) at the given cumulative hazards. Few laws have an inverse that reaches as far."""
        # The search runs on asinh(log z), which spans every float yet resolves the body finely.
        with np.errstate(all="ignore"):
            return np.sinh(invert(lambda y: self._hazard_of_log(np.sinh(y)), hazard, -7.25, 7.25))

    @cached_property
    def far_tail(self) -> tuple[float, float]:
        """The deepest hazard that can be trusted, and 1 / the tail index there."""
        depths = np.array([680.0, 300.0, 100.0, 50.0, 30.0, 23.0, 12.0])
        with np.errstate(all="ignore"):
            at, before = self._solve(np.array([depths, depths - 1]))
            sound = np.abs(self.hazard(np.exp(at)) - depths) < 1e-5
        i = int(np.argmax(sound)) if sound.any() else -1
        return float(depths[i]), float(at[i] - before[i])

    @cached_property
    def _table(self) -> Table:
        return Table(self._solve_in_logs, np.log(_LEAST_HAZARD), np.log(self.far_tail[0]), 0.4)

    def _solve_in_logs(self, log_hazard: Array) -> list[Array]:
        return [self._solve(np.exp(log_hazard))]

    def log_quantile(self, hazard: Numeric) -> Numeric:
        """log(z) at a cumulative hazard, as a power tail beyond the depth that can be trusted."""
        depth, growth = self.far_tail
        (within,) = self._table(np.log(np.clip(hazard, _LEAST_HAZARD, depth)))
        return within + growth * np.maximum(hazard - depth, 0)


class FamilyShape(Shape):
    def __init__(self, family: SeverityFamily, shapes: tuple[float, ...]) -> None:
        self.family, self.shapes = family, shapes

    def logpdf(self, z: Numeric) -> Numeric:
        return self.family.logpdf(z, *self.shapes)

    def _hazard_of_log(self, t: Array) -> Array:
        extras = [Jet(np.log(shape)) for shape in self.shapes]
        return -self.family._log_survival(Jet(t), extras).value


class FrozenShape(Shape):
    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen

    def logpdf(self, z: Numeric) -> Numeric:
        return self.frozen.logpdf(z)

    def _hazard_of_log(self, t: Array) -> Array:
        below = self.frozen.cdf(np.exp(t))
        return -np.where(below < 0.5, np.log1p(-below), self.frozen.logsf(np.exp(t)))


@dataclass(frozen=True)
class ClaimSizes:
    """The loss given that it exceeds `deductible`, capped at `limit`, less `retained`.

    Each of the four numbers may have one entry a policy. The methods are a frozen SciPy law's.
    """

    shape: Shape
    scale: Numeric = 1.0
    deductible: Numeric = 0.0
    limit: Numeric = np.inf
    retained: Numeric = 0.0

    @property
    def terms(self) -> tuple[Numeric, ...]:
        return self.scale, self.deductible, self.limit, self.retained

    def take(self, rows: Any) -> ClaimSizes:
        return ClaimSizes(self.shape, *(x[rows] if np.ndim(x) else x for x in self.terms))

    @cached_property
    def _entry_hazard(self) -> Numeric:
        return self.shape.hazard(self.deductible / self.scale) if np.any(self.deductible) else 0.0

    def hazard(self, loss: Numeric) -> Numeric:
        """The cumulative hazard of the uncapped loss."""
        return np.maximum(self.shape.hazard(loss / self.scale) - self._entry_hazard, 0)

    def at_hazard(self, hazard: Numeric) -> Numeric:
        with np.errstate(over="ignore", invalid="ignore"):
            z = np.exp(self.shape.log_quantile(hazard + self._entry_hazard))
        return np.clip(self.scale * z, self.deductible, self.limit) - self.retained

    def pdf(self, x: Numeric) -> Numeric:
        """The density below the limit; the rest of the mass is an atom at it."""
        loss = np.add(x, self.retained)
        outside = (loss < self.deductible) | (loss >= self.limit)
        log_density = self.shape.logpdf(np.where(outside, 1.0, loss / self.scale))
        return np.exp(np.where(outside, -np.inf, log_density + self._entry_hazard)) / self.scale

    def sf(self, x: Numeric) -> Numeric:
        loss = np.add(x, self.retained)
        return np.where(loss >= self.limit, 0.0, np.exp(-self.hazard(loss)))[()]

    def cdf(self, x: Numeric) -> Numeric:
        return 1 - self.sf(x)

    def ppf(self, q: Numeric) -> Numeric:
        with np.errstate(divide="ignore"):
            return self.at_hazard(-np.log1p(-np.asarray(q)))

    def mean(self) -> Numeric:
        return self.moment(1, FGM()).at(0.0)

    def var(self) -> Numeric:
        return variance(self.moment(2, FGM()).at(0.0), self.mean())

    def moment(self, power: int, kernel: Kernel) -> Moment:
        """E[X^power] and E[X^power g'(U)]."""
        scale, *terms = np.broadcast_arrays(*self.terms)
        if not np.any(self.deductible) and np.isinf(self.limit).all():
            plain, tilted = ClaimSizes(self.shape, np.ones(1))._integrate(power, kernel)[:, 0]
        else:
            relative = np.column_stack([np.ravel(term / scale) for term in terms])
            distinct, inverse = np.unique(relative, axis=0, return_inverse=True)
            parts = [
                ClaimSizes(self.shape, np.ones(len(block)), *block.T)._integrate(power, kernel)
                for block in np.array_split(distinct, len(distinct) // _BLOCK + 1)
            ]
            plain, tilted = np.hstack(parts)[:, inverse.ravel()].reshape(2, *scale.shape)
        return Moment((plain * scale**power)[()], (tilted * scale**power)[()])

    def _integrate(self, power: int, kernel: Kernel) -> Array:
        """Gauss panels over the hazard, then the atom at the limit or a power tail."""
        depth, growth = self.shape.far_tail
        capped = np.isfinite(self.limit) & (self.scale > 0)
        end = np.minimum(np.where(capped, self.hazard(self.limit), depth), _PANELS[-1])
        total = np.zeros((2, len(self.scale)))

        def weighted(hazard: Array) -> Array:
            log_z = self.shape.log_quantile(hazard + self._entry_hazard)
            with np.errstate(over="ignore"):
                log_z = np.minimum(log_z, np.log(self.limit))
                share = np.maximum(1 - self.retained * np.exp(-np.maximum(log_z, -700)), 0)
                return np.exp(np.minimum(power * log_z - hazard, 700)) * share**power

        for low, high in pairwise(_PANELS):
            half = (np.clip(end, low, high) - low) / 2
            if not half.any():
                break
            hazard = low + half * (_NODES[:, None] + 1)
            values = weighted(hazard) * half
            added = _WEIGHTS @ np.array([values, values * kernel.slope(-np.expm1(-hazard))])
            total += added
            if low >= 16 and np.all(added[0] < 1e-16 * total[0]):
                break
        decay = np.where(capped, 1.0, 1 - power * growth)
        infinite = decay < 1e-5
        rest = weighted(end) / np.where(infinite, 1.0, decay)
        total += [rest, rest * kernel._tail_slope(np.exp(-end))]
        return np.where(infinite, [[np.inf], [0.0]], total)

    def paid(self) -> ClaimSizes:
        """The same claims, net of the deductible."""
        return replace(self, retained=self.deductible)


@dataclass(frozen=True)
class Moment:
    """A moment of X and its kernel part. Where the moment is infinite, `tilted` is 0."""

    plain: Numeric
    tilted: Numeric

    def at(self, weight: Numeric) -> Numeric:
        """The moment under the density f_X (1 + weight g'(F_X))."""
        return self.plain + weight * self.tilted


def variance(second: Numeric, mean: Numeric) -> Numeric:
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(second), np.inf, np.maximum(second - mean**2, 0))[()]
