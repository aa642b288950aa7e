"""The bread of the sandwich covariance: minus the inverse of the equations' Jacobian.

With minus the Jacobian as [[A, B], [C, D]] in the levels and the rest, and S = A^-1, the bread is

    [[S, 0], [0, 0]] + U K V,   where U = (-S B; I),  V = (-C S, I)  and  K = (D - C S B)^-1.

Constraints touch only the rest, and so change K alone.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import linalg

from sarmcrm._arrays import slices
from sarmcrm._estimation.bordered import Bordered, inverse_of_pairs
from sarmcrm._estimation.inference.covariance import Covariance, LevelErrors
from sarmcrm._estimation.optimisation.linear import FreeSpace, natural_scale
from sarmcrm._typing import Array, Numeric

_COLUMNS_AT_ONCE = 16


class Bread:
    """The bread on the moves that `held` allows. `core` is K, or NaN where it is singular.

    The Jacobian's borders are overwritten, as they are the largest arrays of a fit.
    """

    def __init__(self, jacobian: Bordered, held: Array) -> None:
        jacobian = jacobian.ready_to_eliminate(held)
        self.partition, self._complement = jacobian.partition, -jacobian.corner
        self._scale = natural_scale(jacobian.corner)
        self._links, self._pulls = jacobian.upper, jacobian.lower  # become -S B and (-C S)'
        self._inverse: Numeric = None
        if jacobian.inner is not None:
            self._inverse = inverse_of_pairs(-jacobian.inner)
            _multiply_in_place(self._inverse, self._links)
            self._complement -= jacobian.lower.T @ self._links
            _multiply_in_place(self._inverse.T, self._pulls)
        self._held = held[:, self.partition.rest]
        self.core = self._core(self._held)

    def _core(self, held: Array) -> Array:
        if not np.isfinite(self._complement.sum()):
            return np.full_like(self._complement, np.nan)
        space = FreeSpace(held, self._scale)
        return space.expanded(_inverse(space.reduced(self._complement)))

    @property
    def is_singular(self) -> bool:
        return bool(np.isnan(self.core).any())

    def holding(self, edges: Array) -> Bread:
        """The bread that also holds the `edges`."""
        if not len(edges):
            return self
        bread, edges = copy.copy(self), edges[:, self.partition.rest]
        if self.is_singular:
            bread.core = self._core(np.vstack([self._held, edges]))
            return bread
        edges = linalg.orth(edges.T).T
        edges[np.abs(edges) < 1e-14] = 0
        pulled = self.core @ edges.T
        pulls = pulled @ np.linalg.pinv(edges @ pulled, rcond=1e-13)
        bread.core = self.core - pulls @ (edges @ self.core)
        return bread

    def diagonal(self) -> Array:
        if self._inverse is None:
            return np.diag(self.core)
        of_levels = self._inverse.diagonal()
        for rows in slices(len(of_levels), 8192):
            of_levels[rows] += np.einsum(
                "ij,ij->i", self._links[rows] @ self.core, self._pulls[rows]
            )
        return self.partition.joined(of_levels, np.diag(self.core))

    def after(self, gradient: Array) -> Array:
        """g' times the bread."""
        of_levels = gradient[self.partition.levels]
        of_rest = (gradient[self.partition.rest] + of_levels @ self._links) @ self.core
        own = 0.0 if self._inverse is None else of_levels @ self._inverse
        return self.partition.joined(own + self._pulls @ of_rest, of_rest)

    def as_covariance(self) -> Covariance:
        """Of a likelihood, whose Jacobian is symmetric."""
        if self._inverse is None:
            return Covariance(self.partition, self.core)
        nothing = np.empty((len(self._links), 0)), np.empty((0, len(self.core)))
        return Covariance(
            self.partition, self.core, LevelErrors(self._inverse, self._links, *nothing)
        )


class Sandwich:
    """What B M B' and tr(B M) need of the meat M, whatever K is. Its border is overwritten."""

    def __init__(self, bread: Bread, meat: Bordered) -> None:
        meat, inverse = meat.partitioned(bread.partition), bread._inverse
        self._of_rest = self._for_trace = meat.corner  # V M V', and V M U
        if inverse is None:
            return
        # T = M V' has these rows for the rest, and the meat's border becomes those for the levels.
        of_rest, of_levels = meat.corner + meat.upper.T @ bread._pulls, meat.upper
        for columns in slices(len(of_rest), _COLUMNS_AT_ONCE):
            of_levels[:, columns] += meat.inner @ bread._pulls[:, columns]
        self._of_rest = of_rest + bread._pulls.T @ of_levels
        self._for_trace = of_rest.T + of_levels.T @ bread._links
        _multiply_in_place(inverse, of_levels)
        self._with_scores, self._own = of_levels, inverse @ meat.inner @ inverse.T
        self._trace_of_levels = inverse.multiply(meat.inner).sum()

    def covariance(self, bread: Bread) -> Covariance:
        rest = bread.core @ self._of_rest @ bread.core.T
        levels = None
        if bread._inverse is not None:
            levels = LevelErrors(self._own, bread._links, self._with_scores, bread.core.T)
        return Covariance(bread.partition, (rest + rest.T) / 2, levels)

    def trace(self, bread: Bread) -> float:
        of_levels = 0.0 if bread._inverse is None else self._trace_of_levels
        return float(of_levels + np.einsum("ij,ji->", bread.core, self._for_trace))


def _multiply_in_place(left: Numeric, matrix: Array) -> None:
    for columns in slices(matrix.shape[1], _COLUMNS_AT_ONCE):
        matrix[:, columns] = left @ matrix[:, columns]


def _inverse(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    factors, pivots, singular = linalg.lapack.dgetrf(matrix)
    if singular or linalg.lapack.dgecon(factors, np.abs(matrix).sum(axis=0).max())[0] <= 1e-15:
        return np.full_like(matrix, np.nan)
    work = 64 * len(factors)  # enough for LAPACK's blocked algorithm
    return linalg.lapack.dgetri(factors, pivots, work, overwrite_lu=True)[0]
