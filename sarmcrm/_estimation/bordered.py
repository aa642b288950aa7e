"""Square matrices whose size is linear in the levels of a large factor.

A policy is in one level of a factor, so two levels share no curvature. The matrix of the levels
against each other is sparse, and only their *border* with the other parameters is dense.
Eliminating the levels leaves a small dense problem in the rest. A model without a large factor
has no levels, and its matrix is all `corner`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sarmcrm._typing import Array, Numeric

_NO_CURVATURE = 1e-12  # eliminating a level divides by its curvature, so this counts as zero
# A pair is positive definite if its correlation is below 1. This keeps it clear of singular.
_LARGEST_CORRELATION = 0.999


class Partition:
    """Splits coordinates into `levels` and the `rest`. `place` numbers each within its group."""

    def __init__(self, is_level: Array) -> None:
        self.is_level = is_level
        self.levels = np.flatnonzero(is_level)
        self.rest = np.flatnonzero(~is_level)
        self.place = np.empty(len(is_level), np.intp)
        self.place[self.levels] = np.arange(len(self.levels))
        self.place[self.rest] = np.arange(len(self.rest))

    def __len__(self) -> int:
        return len(self.is_level)

    def joined(self, of_levels: Array, of_rest: Array) -> Array:
        whole = np.empty(len(self))
        whole[self.levels] = of_levels
        whole[self.rest] = of_rest
        return whole


def _index(rows: Array, columns: Array) -> tuple[Numeric, Numeric]:
    """A block's index. Consecutive positions become a slice, which is several times quicker."""

    def as_run(positions: Array) -> Numeric:
        is_run = len(positions) > 1 and np.all(positions[1:] - positions[:-1] == 1)
        return slice(positions[0], positions[-1] + 1) if is_run else positions

    first, second = as_run(rows), as_run(columns)
    if isinstance(first, slice) or isinstance(second, slice):
        return first, second
    return rows[:, None], columns


class Bordered:
    """`inner` is levels by levels, `upper` levels by rest, and `corner` rest by rest.

    `lower` is the transpose of the block of rest by levels. In a symmetric matrix it is the same
    array as `upper`. Without levels, `inner` is None.
    """

    def __init__(self, partition: Partition, symmetric: bool = True) -> None:
        levels, rest = len(partition.levels), len(partition.rest)
        self.partition = partition
        self.symmetric = symmetric
        self.inner: Numeric = sparse.csr_array((levels, levels)) if levels else None
        self.upper = np.zeros((levels, rest))
        self.corner = np.zeros((rest, rest))
        self.lower = self.upper if symmetric else np.zeros((levels, rest))

    def __len__(self) -> int:
        return len(self.partition)

    def add(self, rows: Array, columns: Array, block: Numeric, mirrored: bool = False) -> None:
        """Add a dense or a sparse block at the given positions, and if `mirrored` its transpose."""
        if self.inner is None:
            block = block.toarray() if sparse.issparse(block) else block
            self.corner[rows[:, None], columns] += block
            if mirrored:
                self.corner[columns[:, None], rows] += block.T
            return
        self._add(rows, columns, block)
        if mirrored:
            self._add(columns, rows, block.T)

    def _add(self, rows: Array, columns: Array, block: Numeric) -> None:
        is_level, place = self.partition.is_level, self.partition.place
        for axis, positions in enumerate((rows, columns)):
            kinds = is_level[positions]
            if kinds.any() and not kinds.all():  # levels and others are added apart
                block = sparse.csr_array(block) if sparse.issparse(block) else block
                for some in (np.flatnonzero(kinds), np.flatnonzero(~kinds)):
                    if axis == 0:
                        self._add(rows[some], columns, block[some])
                    else:
                        self._add(rows, columns[some], block[:, some])
                return
        if not len(rows) or not len(columns):
            return
        # The block now lies within one of the four parts.
        level_rows, level_columns = is_level[rows[0]], is_level[columns[0]]
        rows, columns = place[rows], place[columns]
        if level_rows and level_columns:
            entries = sparse.coo_array(block)
            places = rows[entries.row], columns[entries.col]
            self.inner = self.inner + sparse.csr_array((entries.data, places), self.inner.shape)
            return
        if level_columns and self.symmetric:
            return  # `lower` is `upper`, which gets these values from the block's transpose
        block = block.toarray() if sparse.issparse(block) else block
        if level_columns:
            self.lower[_index(columns, rows)] += block.T
        elif level_rows:
            self.upper[_index(rows, columns)] += block
        else:
            self.corner[_index(rows, columns)] += block

    def add_rows_of(self, other: Bordered, positions: Array, chosen: Array | None = None) -> None:
        """Add the `chosen` rows of a symmetric matrix whose coordinates are at `positions` here."""
        levels = positions[other.partition.levels]
        rest = positions[other.partition.rest]
        if chosen is None:
            chosen = np.ones(len(other), bool)
        own_levels = np.flatnonzero(chosen[other.partition.levels])
        own_rest = np.flatnonzero(chosen[other.partition.rest])
        self.add(rest[own_rest], rest, other.corner[own_rest])
        if other.inner is not None:
            every_level = np.arange(len(levels))
            all_the_rest = np.arange(len(rest))
            self.add(levels[own_levels], levels, other.inner[own_levels])
            self.add(levels[own_levels], rest, other.upper[_index(own_levels, all_the_rest)])
            self.add(rest[own_rest], levels, other.upper[_index(every_level, own_rest)].T)

    def add_diagonal(self, values: Array) -> None:
        self.corner[np.diag_indices(len(self.corner))] += values[self.partition.rest]
        if self.inner is not None:
            diagonal = sparse.dia_array((values[self.partition.levels], 0), self.inner.shape)
            self.inner = sparse.csr_array(self.inner + diagonal)

    def scale(self, factor: float) -> None:
        self.corner *= factor
        self.upper *= factor
        if not self.symmetric:
            self.lower *= factor
        if self.inner is not None:
            self.inner = self.inner * factor

    def diagonal(self) -> Array:
        if self.inner is None:
            return np.diag(self.corner)
        return self.partition.joined(self.inner.diagonal(), np.diag(self.corner))

    def is_finite(self) -> bool:
        # One NaN or infinity spoils a sum, which needs no temporary array.
        of_levels = 0.0 if self.inner is None else self.inner.sum() + self.upper.sum()
        return bool(np.isfinite(self.corner.sum() + of_levels))

    def row(self, position: int) -> Array:
        """The row of a coordinate that is not a level."""
        place = self.partition.place[position]
        return self.partition.joined(self.lower[:, place], self.corner[place])

    def to_array(self) -> Array:
        if self.inner is None:
            return self.corner
        levels, rest = self.partition.levels, self.partition.rest
        matrix = np.empty((len(self), len(self)))
        matrix[np.ix_(levels, levels)] = self.inner.toarray()
        matrix[np.ix_(levels, rest)] = self.upper
        matrix[np.ix_(rest, levels)] = self.lower.T
        matrix[np.ix_(rest, rest)] = self.corner
        return matrix

    def partitioned(self, partition: Partition) -> Bordered:
        """The same matrix with other coordinates as its levels."""
        if partition is self.partition:
            return self
        levels, rest = self.partition.levels, self.partition.rest
        moved = Bordered(partition, self.symmetric)
        moved.add(levels, levels, self.inner)
        moved.add(levels, rest, self.upper)
        moved.add(rest, levels, self.lower.T)
        moved.add(rest, rest, self.corner)
        return moved

    def ready_to_eliminate(self, held: Array) -> Bordered:
        """The same matrix, with the levels that cannot be eliminated moved among the rest.

        Those are the levels that a constraint in `held` involves, and those without curvature.
        """
        if self.inner is None:
            return self
        is_level = self.partition.is_level
        stays = is_level & ~held.any(axis=0) & (np.abs(self.diagonal()) > _NO_CURVATURE)
        return self if np.array_equal(stays, is_level) else self.partitioned(Partition(stays))


def inverse_of_pairs(inner: Numeric, definite: bool = False) -> Numeric:
    """The inverse of a sparse matrix that ties each level to one other at most.

    That other is the same level in the other formula. With `definite`, a pair that is not positive
    definite is first made so.
    """
    size = inner.shape[0]
    entries = sparse.coo_array(inner)
    ties = (entries.row != entries.col) & (entries.data != 0)
    partner = np.arange(size)  # a level without a tie is its own partner, with 0 across
    partner[entries.row[ties]] = entries.col[ties]
    partner[entries.col[ties]] = entries.row[ties]
    across = np.zeros(size)
    across[entries.row[ties]] = entries.data[ties]
    own = inner.diagonal()
    if definite:
        own = np.abs(own)
        largest = _LARGEST_CORRELATION * np.sqrt(own * own[partner])
        across = np.clip(across, -largest, largest)
    # The inverse of [[a, b], [c, d]] is [[d, -b], [-c, a]] / (a d - b c).
    determinant = own * own[partner] - across * across[partner]
    values = np.append(own[partner], -across) / np.tile(determinant, 2)
    places = np.tile(np.arange(size), 2), np.append(np.arange(size), partner)
    inverse = sparse.csr_array((values, places), inner.shape)
    inverse.eliminate_zeros()
    return inverse


@dataclass(frozen=True, eq=False)
class Eliminated:
    """Minus a Hessian, [[A, B], [B', D]], with its levels eliminated.

    The rest then have the curvature D - B' A^-1 B, and a move m of theirs is best met by the move
    A^-1 (g - B m) of the levels, whose gradient is g.
    """

    hessian: Bordered

    @cached_property
    def _inverse(self) -> Numeric:
        return inverse_of_pairs(-self.hessian.inner, definite=True)

    @cached_property
    def links(self) -> Array:
        """-A^-1 B: how the levels follow a move of the rest."""
        hessian = self.hessian
        return hessian.upper if hessian.inner is None else self._inverse @ hessian.upper

    @cached_property
    def complement(self) -> Array:
        """The Hessian of the rest, once the levels have followed."""
        hessian = self.hessian
        if hessian.inner is None:
            return hessian.corner
        return hessian.corner + hessian.upper.T @ self.links

    def pull(self, gradient: Array) -> Array:
        """The gradient of the rest, once the levels have followed."""
        partition = self.hessian.partition
        return gradient[partition.rest] + gradient[partition.levels] @ self.links

    def whole_move(self, move: Array, gradient: Array | None = None) -> Array:
        """A `move` of the rest, joined with the levels' best response to it."""
        partition = self.hessian.partition
        if self.hessian.inner is None:
            return move
        own = 0.0 if gradient is None else self._inverse @ gradient[partition.levels]
        return partition.joined(own + self.links @ move, move)

    def variances(self, root: Array) -> Array:
        """The diagonal of the inverse, if `root @ root.T` is the inverse for the rest."""
        of_rest = np.sum(root**2, axis=1)
        if self.hessian.inner is None:
            return of_rest
        through_rest = self.links @ root
        of_levels = self._inverse.diagonal() + np.einsum("ij,ij->i", through_rest, through_rest)
        return self.hessian.partition.joined(of_levels, of_rest)
