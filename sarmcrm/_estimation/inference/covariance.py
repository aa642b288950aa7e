"""A covariance that gives variances and tests without ever being formed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sarmcrm._arrays import slices
from sarmcrm._estimation.bordered import Partition
from sarmcrm._typing import Array, Numeric

_VALUES_AT_ONCE = 2_000_000  # keeps a dense temporary to about 16 MB
_FEWEST_ROWS_AT_ONCE = 64  # however wide they are, as each pass has a fixed cost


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
    """`rest` is the dense covariance of all parameters but the levels of a large factor."""

    partition: Partition
    rest: Array
    levels: LevelErrors | None = None

    @classmethod
    def dense(cls, matrix: Array) -> Covariance:
        is_level = np.zeros(len(matrix), bool)
        return cls(Partition(is_level), matrix)

    @classmethod
    def unknown(cls, partition: Partition) -> Covariance:
        return cls(partition, np.broadcast_to(np.nan, (len(partition.rest),) * 2))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.rest).all())

    @cached_property
    def diagonal(self) -> Array:
        if self.levels is None:
            return np.diag(self.rest)
        identity = sparse.csr_array(sparse.identity(len(self.partition)))
        return self.of_combinations(identity)

    def variance(self, position: int) -> float:
        """The variance of a parameter that is not a level."""
        place = self.partition.place[position]
        return float(self.rest[place, place])

    def times(self, vectors: Array) -> Array:
        """The covariance times a vector, or times each column of a matrix."""
        if self.levels is None:
            return self.rest @ vectors
        errors, levels, rest = self.levels, self.partition.levels, self.partition.rest
        of_levels = vectors[levels]
        # v' times the error is of_levels' e + on_rest' r, in the terms of LevelErrors.
        on_rest = vectors[rest] + errors.links.T @ of_levels
        product = np.empty(vectors.shape)
        product[rest] = self.rest @ on_rest + errors.weights.T @ (errors.with_scores.T @ of_levels)
        product[levels] = errors.own @ of_levels + errors.with_scores @ (errors.weights @ on_rest)
        product[levels] += errors.links @ product[rest]
        return product

    def of_combinations(self, rows: Numeric) -> Array:
        """The variance g' V g for each row g of a sparse matrix."""
        variances = np.empty(rows.shape[0])
        rows_at_once = max(_VALUES_AT_ONCE // len(self.rest), _FEWEST_ROWS_AT_ONCE)
        for some in slices(len(variances), rows_at_once):
            variances[some] = self._of_combinations(rows[some])
        return variances

    def _of_combinations(self, rows: Numeric) -> Array:
        if self.levels is None:
            return np.ravel(rows.multiply(rows @ self.rest).sum(axis=1))
        # With a = of_levels and b = on_rest, g' times the error is a' e + b' r. Its variance is
        # a' Var(e) a + (b' Var(r) + 2 a' Cov(e, r)) b.
        errors = self.levels
        of_levels = rows[:, self.partition.levels]
        on_rest = rows[:, self.partition.rest].toarray() + of_levels @ errors.links
        pulled = on_rest @ self.rest + 2 * (of_levels @ errors.with_scores) @ errors.weights
        own = np.ravel(of_levels.multiply(of_levels @ errors.own).sum(axis=1))
        return own + np.einsum("ij,ij->i", on_rest, pulled)

    def to_array(self) -> Array:
        if self.levels is None:
            return self.rest
        errors, levels, rest = self.levels, self.partition.levels, self.partition.rest
        with_rest = errors.with_scores @ errors.weights  # Cov(e, r)
        border = with_rest + errors.links @ self.rest
        # The levels' block is border links' + links with_rest' + own. One product gives the first
        # two, without a second matrix of that size.
        inner = np.hstack([border, errors.links]) @ np.hstack([errors.links, with_rest]).T
        own = sparse.coo_array(errors.own)
        inner[own.row, own.col] += own.data
        matrix = np.empty((len(self.partition),) * 2)
        matrix[np.ix_(levels, levels)] = inner
        matrix[np.ix_(levels, rest)] = border
        matrix[np.ix_(rest, levels)] = border.T
        matrix[np.ix_(rest, rest)] = self.rest
        return matrix
