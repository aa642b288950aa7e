"""The bread of the sandwich covariance: minus the inverse of the equations' Jacobian."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from sarmcrm._estimation.optimisation.linear import FreeSpace, natural_scale
from sarmcrm._typing import Array

_LARGE = 600  # parameters; up to here a dense inverse takes no time
_LARGEST_BLOCK = 4  # one level's coefficients, in both formulas


class Bread:
    """`matrix` is the bread on the moves that `held` allows, or NaN where it is singular."""

    def __init__(self, jacobian: Array, held: Array) -> None:
        self._arrow = None
        if not np.isfinite(jacobian.sum()):
            self.matrix = np.full_like(jacobian, np.nan)
            return
        self._space = FreeSpace(held, natural_scale(jacobian))
        reduced = self._space.reduced(jacobian)
        np.negative(reduced, out=reduced)
        self._arrow = _ArrowInverse.of(reduced)
        inverse = self._arrow.to_array() if self._arrow else _inverse(reduced)
        self.matrix = self._space.expanded(inverse)

    @property
    def is_singular(self) -> bool:
        return bool(np.isnan(self.matrix).any())

    def around(self, meat: Array) -> Array:
        """The sandwich B M B'."""
        if self._arrow:
            return self._space.expanded(self._arrow.around(self._space.reduced(meat)))
        covariance = self.matrix @ meat @ self.matrix.T
        return (covariance + covariance.T) / 2

    def held_on(self, edges: Array) -> tuple[Array, Array]:
        """U and E such that (I - U E) B is the bread that also holds the `edges`."""
        edges = linalg.orth(edges.T).T
        edges[np.abs(edges) < 1e-14] = 0
        pulled = self.matrix @ edges.T
        return pulled @ np.linalg.pinv(edges @ pulled, rcond=1e-13), edges


def _inverse(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    factors, pivots, singular = linalg.lapack.dgetrf(matrix)
    if singular or linalg.lapack.dgecon(factors, np.abs(matrix).sum(axis=0).max())[0] <= 1e-15:
        return np.full_like(matrix, np.nan)
    work = 64 * len(factors)  # enough for LAPACK's blocked algorithm
    return linalg.lapack.dgetri(factors, pivots, work, overwrite_lu=True)[0]


class _ArrowInverse:
    """The inverse, as S + U V, of a matrix with tiny blocks on its diagonal and a dense border.

    A factor of many levels gives that shape. With the blocks A, the border's columns B, its rows C
    and its corner D, S = A^-1 is sparse, U = (-S B, I), and V = (D - C S B)^-1 (-C S, I).
    """

    def __init__(self, matrix: Array, border: Array, blocks: sparse.csr_array) -> None:
        self.blocks, unit = blocks, np.eye(len(border))
        self.left, right = -(blocks @ matrix[:, border]), -(matrix[border] @ blocks)
        self.left[border], right[:, border] = unit, unit
        self.right = _inverse(matrix[border] @ self.left) @ right

    @classmethod
    def of(cls, matrix: Array) -> _ArrowInverse | None:
        """None if the matrix is small, or has no such shape."""
        if len(matrix) <= _LARGE:
            return None
        entries = np.count_nonzero(matrix, axis=0) + np.count_nonzero(matrix, axis=1)
        is_level = entries <= 2 * np.median(entries)
        levels = np.flatnonzero(is_level)
        if np.median(entries) > len(matrix) / 2 or is_level.all():
            return None
        inner = sparse.csc_matrix(matrix)[levels][:, levels]
        inverse = _inverse_by_blocks(inner)
        if inverse is None:
            return None
        places = levels[inverse.row], levels[inverse.col]
        return cls(
            matrix,
            np.flatnonzero(~is_level),
            sparse.csr_array((inverse.data, places), matrix.shape),
        )

    def to_array(self) -> Array:
        return _plus_sparse(self.left @ self.right, self.blocks)

    def around(self, meat: Array) -> Array:
        """(S + U V) M (S + U V)' = S M S' + U W' + W U', with W = S M V' + U V M V' / 2."""
        pulled = meat @ self.right.T
        w = self.blocks @ pulled + self.left @ (self.right @ pulled) / 2
        low_rank = np.hstack([self.left, w]) @ np.hstack([w, self.left]).T
        return _plus_sparse(low_rank, self.blocks @ sparse.csr_array(meat) @ self.blocks.T)


def _inverse_by_blocks(matrix: sparse.csc_matrix) -> sparse.coo_array | None:
    """One solve gives the j-th column of every block's inverse, as the blocks do not meet."""
    _, block = csgraph.connected_components(matrix, directed=False)
    if np.bincount(block).max() > _LARGEST_BLOCK:
        return None
    members = sparse.csr_array((np.ones(len(block)), (np.arange(len(block)), block)))
    pairs = sparse.coo_array(members @ members.T)
    place = np.bincount(pairs.row, pairs.col < pairs.row).astype(np.intp)
    try:
        columns = splu(matrix).solve(np.eye(_LARGEST_BLOCK)[place])
    except RuntimeError:  # a block is singular
        return None
    if np.abs(columns).max() > 1e8:
        return None
    return sparse.coo_array((columns[pairs.row, place[pairs.col]], (pairs.row, pairs.col)))


def _plus_sparse(dense: Array, other: sparse.csr_array) -> Array:
    entries = sparse.coo_array(other)
    dense[entries.row, entries.col] += entries.data
    return dense
