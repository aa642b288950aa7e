"""Solving with a curvature matrix that may be large, nearly singular or indefinite."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from sarmcrm._typing import Array, Numeric

_LEAST_PIVOT = 1e-13  # of a matrix with a unit diagonal
_SMALL = 300  # up to this size dense algebra costs little


def natural_scale(hessian: Array) -> Array:
    """The units in which each parameter has a curvature of one."""
    curvature = np.abs(np.diag(hessian))
    return 1 / np.sqrt(np.where(curvature > 1e-200, curvature, 1.0))


class FreeSpace:
    """A basis of the moves that leave `rows @ x` alone, orthonormal in units of `scale`."""

    def __init__(self, rows: Array, scale: Array) -> None:
        # A row with a single entry pins its parameter. Only the parameters that the other rows
        # touch need a null space, and all the rest keep their own axes.
        single = np.count_nonzero(rows, axis=1) == 1
        pinned = rows[single].any(axis=0)
        mixed = rows[~single] * scale * ~pinned
        mixed = mixed[mixed.any(axis=1)]
        touched = mixed.any(axis=0)
        is_small = len(scale) <= _SMALL
        axes = np.diag(scale) if is_small else sparse.csc_array(sparse.diags(scale))
        self.basis: Numeric = axes[:, np.flatnonzero(~pinned & ~touched)]
        if touched.any():
            unit_rows = mixed[:, touched] / np.linalg.norm(mixed, axis=1, keepdims=True)
            within = axes[:, np.flatnonzero(touched)] @ linalg.null_space(unit_rows)
            if is_small:
                self.basis = np.hstack([self.basis, within])
            else:
                self.basis = sparse.csc_array(sparse.hstack([self.basis, sparse.csc_array(within)]))
        # Without any rows the basis is diagonal, and scaling is cheaper than a matrix product.
        self._scale = None if len(rows) else scale

    def reduced(self, matrix: Array) -> Array:
        """B' M B, with B the basis."""
        if self._scale is not None:
            scaled = matrix * self._scale
            scaled *= self._scale[:, None]
            return scaled
        return self.basis.T @ matrix @ self.basis

    def expanded(self, matrix: Array) -> Array:
        """B M B', with B the basis."""
        if self._scale is not None:
            return self.reduced(matrix)
        return self.basis @ matrix @ self.basis.T


class Curvature:
    """A symmetric matrix with a diagonal near one, made positive definite if it is not.

    Taking its absolute eigenvalues gives an uphill step where the objective is not concave. The
    inverse is then `root @ root.T`. `least` is the least of Cholesky's pivots, or 0 if that fails.
    """

    def __init__(self, matrix: Array) -> None:
        try:
            factor = np.linalg.cholesky(matrix)
            self.least = float(np.min(np.diag(factor), initial=1.0) ** 2)
        except np.linalg.LinAlgError:
            self.least = 0.0
        if self.least < _LEAST_PIVOT:
            values, axes = np.linalg.eigh(matrix)
            self.root = axes / np.sqrt(np.maximum(np.abs(values), _LEAST_PIVOT))
        elif len(factor):
            # With A = L L', the inverse of L' is a root of the inverse of A.
            inverse_factor, _ = linalg.lapack.dtrtri(factor, lower=True)
            self.root = inverse_factor.T
        else:  # LAPACK refuses an empty matrix
            self.root = factor

    def whitened(self, vectors: Array) -> Array:
        """For each column v, a column w with w' w = v' A^-1 v."""
        return self.root.T @ vectors

    def solve(self, vector: Array) -> Array:
        return self.root @ self.whitened(vector)


def flat_directions(matrix: Array) -> Array:
    """As columns, the directions in which a matrix with a diagonal near one is not positive."""
    # Cholesky's pivots clear a well-determined matrix without the cost of its eigenvectors.
    if Curvature(matrix).least > 1e-9:
        return np.empty((len(matrix), 0))
    values, axes = np.linalg.eigh(matrix)
    axes[np.abs(axes) < 1e-9] = 0  # rounding must not involve other parameters in a direction
    return axes[:, values < 1e-12]
