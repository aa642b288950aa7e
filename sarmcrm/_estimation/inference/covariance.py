"""A covariance that gives variances and tests without ever being formed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sarmcrm._arrays import slices
from sarmcrm._estimation.bordered import Partition
from sarmcrm._typing import Array, Numeric

_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class LevelErrors:
    """The error of the levels is e + `links` r, where r is the error of the rest.

    e has the sparse covariance `own`, and its covariance with r is `with_scores @ weights`.
    """

    own: Numeric
    links: Array
    with_scores: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """`rest` is the dense covariance of the parameters that are no levels of a large factor."""

    partition: Partition
    rest: Array
    levels: LevelErrors | None = None

    @classmethod
    def dense(cls, matrix: Array) -> Covariance:
        return cls(Partition(np.zeros(len(matrix), bool)), matrix)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.rest).all())

    @cached_property
    def diagonal(self) -> Array:
        if self.levels is None:
            return np.diag(self.rest)
        return self.of_combinations(sparse.csr_array(sparse.identity(len(self.partition))))

    def variance(self, position: int) -> float:
        """Of a parameter that is no level."""
        place = self.partition.place[position]
        return float(self.rest[place, place])

    def times(self, vectors: Array) -> Array:
        """V v, for a vector or for columns."""
        if self.levels is None:
            return self.rest @ vectors
        errors, levels, rest = self.levels, self.partition.levels, self.partition.rest
        of_levels = vectors[levels]
        on_rest = vectors[rest] + errors.links.T @ of_levels
        product = np.empty(vectors.shape)
        product[rest] = self.rest @ on_rest + errors.weights.T @ (errors.with_scores.T @ of_levels)
        product[levels] = errors.own @ of_levels + errors.with_scores @ (errors.weights @ on_rest)
        product[levels] += errors.links @ product[rest]
        return product

    def of_combinations(self, rows: Numeric) -> Array:
        """The variance g' V g for each row g of a sparse matrix."""
        variances = np.empty(rows.shape[0])
        for some in slices(len(variances), max(_VALUES_AT_ONCE // len(self.rest), 64)):
            variances[some] = self._of_combinations(rows[some])
        return variances

    def _of_combinations(self, rows: Numeric) -> Array:
        if self.levels is None:
            return np.ravel(rows.multiply(rows @ self.rest).sum(axis=1))
        errors, of_levels = self.levels, rows[:, self.partition.levels]
        on_rest = rows[:, self.partition.rest].toarray() + of_levels @ errors.links
        pulled = on_rest @ self.rest + 2 * (of_levels @ errors.with_scores) @ errors.weights
        own = np.ravel(of_levels.multiply(of_levels @ errors.own).sum(axis=1))
        return own + np.einsum("ij,ij->i", on_rest, pulled)

    def to_array(self) -> Array:
        if self.levels is None:
            return self.rest
        errors, levels, rest = self.levels, self.partition.levels, self.partition.rest
        with_rest = errors.with_scores @ errors.weights
        border = with_rest + errors.links @ self.rest
        inner = np.hstack([border, errors.links]) @ np.hstack([errors.links, with_rest]).T
        own = sparse.coo_array(errors.own)
        inner[own.row, own.col] += own.data
        matrix = np.empty((len(self.partition),) * 2)
        matrix[np.ix_(levels, levels)], matrix[np.ix_(rest, rest)] = inner, self.rest
        matrix[np.ix_(levels, rest)], matrix[np.ix_(rest, levels)] = border, border.T
        return matrix
