"""Where the parameters may go."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sarmcrm._estimation.optimisation.monotone import Monotone
from sarmcrm._probability.copulas.copula import Copula, LinearSet
from sarmcrm._typing import Array

TOUCH = 1e-9  # a row this close to its bound counts as on it
_LONGEST_STEP = 3.0  # in a bounded parameter, all of which are on a log scale or of order one


class CoherentSet(NamedTuple):
    """A copula's curved set, for its parameters at `positions`."""

    copula: Copula
    positions: Array
    held: Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Constraints:
    """`lower <= rows @ x <= upper`, no move along `held`, and perhaps a `curved` set.

    The `curves` must stay monotone.
    """

    rows: Array
    lower: Array
    upper: Array
    held: Array
    curved: CoherentSet | None = None
    curves: tuple[Monotone, ...] = ()

    @classmethod
    def none(cls, size: int) -> Constraints:
        no_rows = np.empty((0, size))
        return cls(rows=no_rows, lower=np.empty(0), upper=np.empty(0), held=no_rows)

    def holding(self, rows: Array) -> Constraints:
        """These constraints, with `rows @ x` held where it is."""
        return replace(self, held=np.vstack([self.held, rows]))

    def within(self, positions: Array, region: LinearSet) -> Constraints:
        """These constraints, with the parameters at `positions` confined to a region."""
        rows = np.zeros((len(region.rows), self.rows.shape[1]))
        rows[:, positions] = region.rows
        lower = np.append(self.lower, region.lower)
        upper = np.append(self.upper, region.upper)
        return replace(self, rows=np.vstack([self.rows, rows]), lower=lower, upper=upper)

    def on(self, indices: Array) -> Constraints:
        """The constraints that involve the given coordinates, in those coordinates."""
        used = self.rows[:, indices].any(axis=1)
        held = self.held[:, indices]
        curved = self.curved
        if curved:
            curved = curved._replace(positions=np.searchsorted(indices, curved.positions))
        rows = self.rows[np.ix_(used, indices)]
        curves = tuple(curve.on(indices) for curve in self.curves if curve.tilt[indices].any())
        return Constraints(
            rows, self.lower[used], self.upper[used], held[held.any(axis=1)], curved, curves
        )

    def at(self, x: Array) -> Constraints:
        """These constraints, with the curved set's tangents at x added to the rows."""
        if self.curved is None:
            return self
        copula, positions, _ = self.curved
        return self.within(positions, copula.coherent_set(x[positions]))

    def restore(self, x: Array) -> Array:
        """A move along a tangent leaves the curved set by a little, which this undoes."""
        if self.curved is not None:
            copula, positions, held = self.curved
            x[positions] = copula.into_coherent_set(x[positions], held)
        return self.tilted(x)

    def tilted(self, x: Array) -> Array:
        """The point with each curve tilted just enough to be monotone."""
        for curve in self.curves:
            x = x - min(curve.room(x).min(), 0) * curve.tilt
        return x

    def slopes(self, x: Array, columns: Array) -> tuple[Array, Array]:
        """All the curves' rows, in some `columns`, and how far above its bound each one is."""
        rows = [curve.rows[:, columns].toarray() for curve in self.curves]
        room = [curve.room(x) for curve in self.curves]
        return np.vstack([np.empty((0, len(columns))), *rows]), np.concatenate([[], *room])

    def sides(self, x: Array) -> tuple[Array, Array]:
        """Which rows are at their lower bound, and which at their upper."""
        position = self.rows @ x
        return position <= self.lower + TOUCH, position >= self.upper - TOUCH

    def reach(self, x: Array, step: Array) -> float:
        """The longest multiple of a step that stays inside, and within the step limit."""
        speed = self.rows @ step
        moving = np.abs(speed) > 1e-12
        room = np.where(speed > 0, self.upper, self.lower) - self.rows @ x
        room = np.clip(room, -_LONGEST_STEP, _LONGEST_STEP)
        multiples = np.abs(room[moving] / speed[moving])
        # A step keeps the curves monotone by itself, but a longer one need not.
        return float(np.min(multiples, initial=1.0 if self.curves else np.inf))
