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

# Borders are worked through in slices, so that no temporary array is as large as one of them.
_COLUMNS_AT_ONCE = 16
_ROWS_AT_ONCE = 8192
_SINGULAR = 1e-15  # a reciprocal condition number at which an inverse has hardly a correct digit


class Bread:
    """The bread on the moves that `held` allows. `core` is K, or NaN where it is singular.

    The Jacobian's borders are overwritten, as they are the largest arrays of a fit.
    """

    def __init__(self, jacobian: Bordered, held: Array) -> None:
        jacobian = jacobian.ready_to_eliminate(held)
        self.partition = jacobian.partition
        self._complement = -jacobian.corner  # D, which becomes D - C S B
        self._scale = natural_scale(jacobian.corner)
        self._links = jacobian.upper  # becomes -S B
        self._pulls = jacobian.lower  # becomes (-C S)'
        self._inverse: Numeric = None  # S, if there are levels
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
        bread = copy.copy(self)
        edges = edges[:, self.partition.rest]
        if self.is_singular:
            bread.core = self._core(np.vstack([self._held, edges]))
            return bread
        # Holding E turns K into K - K E' (E K E')^+ E K, which needs no new inverse of K's size.
        # The pseudo-inverse passes over an edge that is held already.
        edges = linalg.orth(edges.T).T
        edges[np.abs(edges) < 1e-14] = 0  # what rounding left where the zeros were
        pulled = self.core @ edges.T
        pulls = pulled @ np.linalg.pinv(edges @ pulled, rcond=1e-13)
        bread.core = self.core - pulls @ (edges @ self.core)
        return bread

    def diagonal(self) -> Array:
        if self._inverse is None:
            return np.diag(self.core)
        of_levels = self._inverse.diagonal()
        for rows in slices(len(of_levels), _ROWS_AT_ONCE):
            through_rest = self._links[rows] @ self.core
            of_levels[rows] += np.einsum("ij,ij->i", through_rest, self._pulls[rows])
        return self.partition.joined(of_levels, np.diag(self.core))

    def after(self, gradient: Array) -> Array:
        """g' times the bread."""
        of_levels = gradient[self.partition.levels]
        of_rest = (gradient[self.partition.rest] + of_levels @ self._links) @ self.core
        own = 0.0 if self._inverse is None else of_levels @ self._inverse
        return self.partition.joined(own + self._pulls @ of_rest, of_rest)

    def as_covariance(self) -> Covariance:
        """The bread as the covariance of a likelihood's estimates. Its Jacobian is symmetric."""
        if self._inverse is None:
            return Covariance(self.partition, self.core)
        # The levels' own error is then uncorrelated with the rest, so these two are empty.
        with_scores = np.empty((len(self._links), 0))
        weights = np.empty((0, len(self.core)))
        levels = LevelErrors(self._inverse, self._links, with_scores, weights)
        return Covariance(self.partition, self.core, levels)


class Sandwich:
    """The products with the meat M that the covariance and the trace of bread times meat need.

    None of them involves K, so they serve for every bread that `holding` derives from this one.
    The meat's border is overwritten.
    """

    def __init__(self, bread: Bread, meat: Bordered) -> None:
        meat = meat.partitioned(bread.partition)
        inverse = bread._inverse
        self._of_rest = self._for_trace = meat.corner  # V M V', and V M U
        if inverse is None:
            return
        # These are the rows of M V' for the rest and for the levels. The second is built in place
        # of the meat's border.
        of_rest = meat.corner + meat.upper.T @ bread._pulls
        of_levels = meat.upper
        for columns in slices(len(of_rest), _COLUMNS_AT_ONCE):
            of_levels[:, columns] += meat.inner @ bread._pulls[:, columns]
        self._of_rest = of_rest + bread._pulls.T @ of_levels
        self._for_trace = of_rest.T + of_levels.T @ bread._links
        _multiply_in_place(inverse, of_levels)
        self._with_scores = of_levels
        self._own = inverse @ meat.inner @ inverse.T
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
    """The inverse, or NaN throughout if the matrix is singular to working precision."""
    if not matrix.size:
        return matrix
    factors, pivots, singular = linalg.lapack.dgetrf(matrix)
    if singular:
        return np.full_like(matrix, np.nan)
    one_norm = np.abs(matrix).sum(axis=0).max()
    reciprocal_condition, _ = linalg.lapack.dgecon(factors, one_norm)
    if reciprocal_condition <= _SINGULAR:
        return np.full_like(matrix, np.nan)
    work = 64 * len(factors)  # enough for LAPACK's blocked algorithm
    return linalg.lapack.dgetri(factors, pivots, work, overwrite_lu=True)[0]
