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
        self._scale = None if len(rows) else scale

    def reduced(self, matrix: Array) -> Array:
        if self._scale is not None:
            scaled = matrix * self._scale
            scaled *= self._scale[:, None]
            return scaled
        return self.basis.T @ matrix @ self.basis

    def expanded(self, matrix: Array) -> Array:
        if self._scale is not None:
            return self.reduced(matrix)
        return self.basis @ matrix @ self.basis.T


def _diagonal_run(matrix: Array) -> Array:
    """The longest run of coordinates with no curvature between them: one factor's levels."""
    if len(matrix) > _SMALL:
        breaks = np.r_[0, np.flatnonzero(np.diag(matrix, 1)) + 1, len(matrix)]
        longest = np.argmax(np.diff(breaks))
        run = slice(breaks[longest], breaks[longest + 1])
        block = matrix[run, run]
        if np.count_nonzero(block) == len(block) and np.diag(block).min() > _LEAST_PIVOT:
            return np.arange(run.start, run.stop)
    return np.empty(0, np.intp)


class Curvature:
    """A symmetric matrix with a diagonal near one, made positive definite if it is not.

    A diagonal block is eliminated first, so that a factor of many levels costs little. Taking the
    absolute eigenvalues of what is left gives an uphill step where the objective is not concave.
    """

    def __init__(self, matrix: Array) -> None:
        self.run = _diagonal_run(matrix)
        self.rest = np.setdiff1d(np.arange(len(matrix)), self.run) if len(self.run) else slice(None)
        self.pivots = matrix[self.run, self.run]
        self.links = matrix[:, self.rest][self.run] / self.pivots[:, None]
        complement = matrix[:, self.rest][self.rest] - (self.links.T * self.pivots) @ self.links
        # With R = root, the inverse of the complement is R R'.
        try:
            factor = np.linalg.cholesky(complement)
            self.least = float(np.min(np.diag(factor), initial=1.0) ** 2)
        except np.linalg.LinAlgError:
            self.least = 0.0
        self.is_modified = self.least < _LEAST_PIVOT
        if self.is_modified:
            values, axes = np.linalg.eigh(complement)
            self.root = axes / np.sqrt(np.maximum(np.abs(values), _LEAST_PIVOT))
        else:
            self.root = linalg.lapack.dtrtri(factor, lower=True)[0].T if len(factor) else factor

    def whitened(self, vectors: Array) -> Array:
        """Columns w with w' w = v' A^-1 v."""
        left = vectors[self.rest] - self.links.T @ vectors[self.run]
        return np.concatenate([(vectors[self.run].T / np.sqrt(self.pivots)).T, self.root.T @ left])

    def solve(self, vector: Array) -> Array:
        solution = np.empty_like(vector)
        solution[self.rest] = self.root @ self.whitened(vector)[len(self.run) :]
        solution[self.run] = vector[self.run] / self.pivots - self.links @ solution[self.rest]
        return solution

    def inverse_diagonal(self) -> Array:
        diagonal = np.empty(len(self.run) + len(self.root))
        diagonal[self.rest] = np.sum(self.root**2, axis=1)
        diagonal[self.run] = 1 / self.pivots + np.sum((self.links @ self.root) ** 2, axis=1)
        return diagonal


def flat_directions(matrix: Array) -> Array:
    """As columns, the directions in which a matrix with a diagonal near one is not positive."""
    if Curvature(matrix).least > 1e-9:
        return np.empty((len(matrix), 0))
    values, axes = np.linalg.eigh(matrix)
    axes[np.abs(axes) < 1e-9] = 0
    return axes[:, values < 1e-12]
