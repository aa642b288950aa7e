"""A design matrix, with the few products that fitting and prediction need.

A factor is held as each row's level and a small matrix that codes the levels. So a product costs a
pass or two over the rows for each pair of parts, however many levels there are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sarmcrm._arrays import at_rows, slices
from sarmcrm._typing import Array, Numeric, Selection

_MERGED_LEVELS = 256  # a table of two such parts still fits in the processor's cache
_LARGEST_TABLE = 500_000  # cells; a larger table of two parts is mostly empty
_DENSE_CODING = 150  # columns or levels, up to which dense products are preferred to sparse ones
ROWS_AT_ONCE = 32_768  # this bounds the temporary arrays of a pass over the rows


@dataclass(frozen=True, eq=False)
class Coded:
    """The `columns` of a design whose i-th row is `scale[i] * coding[codes[i]]`."""

    columns: Array
    codes: Array
    coding: sparse.csr_array
    scale: Numeric = None

    @property
    def levels(self) -> int:
        return self.coding.shape[0]

    @cached_property
    def matrix(self) -> Numeric:
        """The coding for products: dense if it is narrow, as a sparse product has a fixed cost."""
        return self.coding.toarray() if len(self.columns) <= _DENSE_CODING else self.coding

    def scaled(self, values: Numeric) -> Numeric:
        return values if self.scale is None else values * self.scale

    def sums(self, weights: Array) -> Array:
        """The sum of the scaled weights in each level."""
        return np.bincount(self.codes, self.scaled(weights), self.levels)

    @cached_property
    def _by_level(self) -> tuple[Array, Array]:
        """The rows in order of their level, and where each level begins."""
        starts = np.append(0, np.cumsum(np.bincount(self.codes, minlength=self.levels)))
        return np.argsort(self.codes, kind="stable"), starts

    def _has_the_codes_of(self, other: Coded) -> bool:
        ours, theirs = self.codes, other.codes
        if ours is theirs:
            return True
        # The first rows nearly always settle it.
        may_be = self.levels == other.levels and np.array_equal(ours[:100], theirs[:100])
        return may_be and np.array_equal(ours, theirs)

    def cross(self, weights: Array, other: Coded) -> Numeric:
        """X' diag(w) Y, from the sum of the weights over each pair of levels."""
        if other.levels > self.levels:
            return other.cross(weights, self).T
        weights = other.scaled(self.scaled(weights))
        shape = self.levels, other.levels
        table: Numeric
        # Both parts often hold the same factor, and the table is then diagonal.
        if self._has_the_codes_of(other):
            sums = np.bincount(self.codes, weights, self.levels)
            is_small = self.levels <= _DENSE_CODING
            table = np.diag(sums) if is_small else sparse.dia_array((sums, 0), shape)
        elif self.levels * other.levels > _LARGEST_TABLE or sparse.issparse(other.matrix):
            # Each row gets an entry of its own. The product adds up those that share a cell.
            order, starts = self._by_level
            table = sparse.csr_array((weights[order], other.codes[order], starts), shape)
        else:
            cells = self.codes.astype(np.int32), other.codes.astype(np.int32)
            table = sparse.coo_array((weights, cells), shape).toarray()  # adds up within cells
        return self.matrix.T @ (table @ other.matrix)

    def beside(self, other: Coded) -> Coded:
        """Two parts as one, if every row has the code 0, which is empty, in one of them."""
        codes = np.where(other.codes > 0, other.codes + self.levels, self.codes)
        coding = sparse.csr_array(sparse.block_diag([self.coding, other.coding]))
        return Coded(np.append(self.columns, other.columns), codes, coding)

    def joined(self, other: Coded) -> Coded:
        """Two small factors as one, whose levels are the pairs of theirs."""
        first, second = np.divmod(np.arange(self.levels * other.levels), other.levels)
        coding = sparse.csr_array(sparse.hstack([self.coding[first], other.coding[second]]))
        codes = other.codes
        if self.levels > 1:  # the intercept's codes are all 0
            codes = self.codes * other.levels
            codes += other.codes
        return Coded(np.append(self.columns, other.columns), codes, coding)


class CrossBlock(NamedTuple):
    """A dense or sparse block of a product. If `mirrored`, the product holds its transpose too."""

    rows: Array
    columns: Array
    values: Numeric
    mirrored: bool


def merged(parts: Sequence[Coded]) -> tuple[Coded, ...]:
    """The same columns in fewer parts, as small unscaled ones are joined."""

    def can_join(first: Coded, second: Coded) -> bool:
        unscaled = first.scale is None and second.scale is None
        return unscaled and first.levels * second.levels <= _MERGED_LEVELS

    found: list[Coded] = []
    for part in sorted(parts, key=lambda part: part.levels):
        if found and can_join(found[-1], part):
            found[-1] = found[-1].joined(part)
        else:
            found.append(part)
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Design:
    """`dense` holds the `dense_columns`, stored by column. The other columns are in `parts`."""

    width: int
    dense: Array
    dense_columns: Array
    parts: tuple[Coded, ...] = ()
    _grams: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_array(cls, matrix: Array) -> Design:
        return cls(matrix.shape[1], np.asfortranarray(matrix), np.arange(matrix.shape[1]))

    def __len__(self) -> int:
        return len(self.dense)

    def take(self, rows: Selection) -> Design:
        # Taking from the transpose keeps the result stored by column.
        dense = self.dense[rows] if isinstance(rows, slice) else self.dense.T.take(rows, axis=1).T
        parts = []
        for part in self.parts:
            parts.append(replace(part, codes=part.codes[rows], scale=at_rows(part.scale, rows)))
        return replace(self, dense=dense, parts=tuple(parts))

    def without(self, columns: Array) -> Design:
        """The same design, with zeros in the given columns."""
        kept = ~np.isin(self.dense_columns, columns)
        parts = []
        for part in self.parts:
            own = np.flatnonzero(~np.isin(part.columns, columns))
            if len(own):
                parts.append(replace(part, columns=part.columns[own], coding=part.coding[:, own]))
        dense = self.dense if kept.all() else np.asfortranarray(self.dense[:, kept])
        return Design(self.width, dense, self.dense_columns[kept], tuple(parts))

    def times(self, coefficients: Array) -> Array:
        """X b."""
        result = np.dot(self.dense, coefficients[self.dense_columns])  # quicker than @ if narrow
        for part in self.parts:
            by_level = part.matrix @ coefficients[part.columns]
            for rows in slices(len(result), ROWS_AT_ONCE):
                values = by_level.take(part.codes[rows])
                result[rows] += values if part.scale is None else values * part.scale[rows]
        return result

    def column(self, j: int) -> Array:
        is_chosen = np.arange(self.width) == j
        return self.times(is_chosen.astype(float))

    def sums(self, weights: Numeric) -> Array:
        """X' w."""
        weights = np.broadcast_to(weights, len(self))
        result = np.zeros(self.width)
        result[self.dense_columns] = weights @ self.dense
        for part in self.parts:
            result[part.columns] += part.sums(weights) @ part.matrix
        return result

    def cross_blocks(self, weights: Numeric, other: Design | None = None) -> Iterator[CrossBlock]:
        """The blocks of X' diag(w) Y, where Y is by default X.

        In that case the product is symmetric, so each block off the diagonal comes only once.
        """
        if other is None:
            other = self
        same = other is self
        weights = np.broadcast_to(weights, len(self))
        dense = np.zeros((len(self.dense_columns), len(other.dense_columns)))
        if dense.size:
            for rows in slices(len(self), ROWS_AT_ONCE):
                dense += (self.dense[rows].T * weights[rows]) @ other.dense[rows]
        yield CrossBlock(self.dense_columns, other.dense_columns, dense, False)
        for part, block in self._dense_against(weights, other):
            yield CrossBlock(self.dense_columns, part.columns, block, same)
        if not same:
            for part, block in other._dense_against(weights, self):
                yield CrossBlock(part.columns, other.dense_columns, block.T, False)
        for i, left in enumerate(self.parts):
            partners = other.parts[i:] if same else other.parts
            for right in partners:
                block = left.cross(weights, right)
                yield CrossBlock(left.columns, right.columns, block, same and left is not right)

    def cross(self, weights: Numeric) -> Array:
        """X' diag(w) X as a dense matrix. It is not meant for a design with a large factor."""
        result = np.zeros((self.width, self.width))
        for rows, columns, block, mirrored in self.cross_blocks(weights):
            block = block.toarray() if sparse.issparse(block) else block
            result[np.ix_(rows, columns)] += block
            if mirrored:
                result[np.ix_(columns, rows)] += block.T
        return result

    def _dense_against(self, weights: Array, other: Design) -> Iterator[tuple[Coded, Array]]:
        """Each part of `other`, with the weighted product of our dense columns and that part."""
        if not len(self.dense_columns) or not other.parts:
            return
        sums = [np.empty((len(self.dense_columns), part.levels)) for part in other.parts]
        for j, values in enumerate(self.dense.T):
            weighted = values * weights
            for part, table in zip(other.parts, sums):
                table[j] = part.sums(weighted)
        for part, table in zip(other.parts, sums):
            yield part, table @ part.matrix

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the entries that can differ from zero."""
        size = len(self)
        rows = [np.tile(np.arange(size), len(self.dense_columns))]
        columns = [np.repeat(self.dense_columns, size)]
        values = [self.dense.ravel("F")]
        for part in self.parts:
            block = sparse.coo_array(part.coding[part.codes])
            rows.append(block.row)
            columns.append(part.columns[block.col])
            if part.scale is None:
                values.append(block.data)
            else:
                values.append(block.data * part.scale[block.row])
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)

    def to_sparse(self) -> sparse.csr_array:
        rows, columns, values = self.entries()
        return sparse.csr_array((values, (rows, columns)), (len(self), self.width))

    def to_array(self) -> Array:
        matrix = np.zeros((len(self), self.width), order="F")
        matrix[:, self.dense_columns] = self.dense
        for part in self.parts:
            for j, values in zip(part.columns, part.coding.toarray().T):
                matrix[:, j] += part.scaled(values.take(part.codes))
        return matrix

    def differing_columns(self, other: Design) -> Array:
        """The columns in which two selections of one design's rows differ."""
        found = [self.dense_columns[(self.dense != other.dense).any(axis=0)]]
        for ours, theirs in zip(self.parts, other.parts):
            # The codings are compared once for each distinct pair of unequal levels.
            pair_codes = ours.codes * ours.levels + theirs.codes
            pairs = np.unique(pair_codes[ours.codes != theirs.codes])
            our_level, their_level = np.divmod(pairs, ours.levels)
            change = abs(ours.coding[our_level] - ours.coding[their_level])
            recoded = np.ravel(change.sum(axis=0)) > 0
            rescaled = ours.scale is not None and np.any(ours.scale != theirs.scale)
            found.append(ours.columns[recoded | rescaled])
        return np.unique(np.concatenate(found))

    def only(self, columns: Array) -> Design:
        """The design of the given columns alone, which must be in rising order."""
        if len(columns) == self.width:
            return self
        others = np.setdiff1d(np.arange(self.width), columns, assume_unique=True)
        kept = self.without(others)
        # Each column's new number is its place among `columns`.
        parts = tuple(replace(p, columns=np.searchsorted(columns, p.columns)) for p in kept.parts)
        return Design(len(columns), kept.dense, np.searchsorted(columns, kept.dense_columns), parts)

    def gram(self, columns: Array) -> Array:
        """X' X in the given columns."""
        key = columns.tobytes()
        if key not in self._grams:
            self._grams[key] = self.only(columns).cross(1.0)
        return self._grams[key]

    def squared(self) -> Design:
        """The design whose entries are the squares of these."""
        parts = []
        for part in self.parts:
            scale = None if part.scale is None else part.scale**2
            parts.append(replace(part, coding=part.coding.power(2), scale=scale))
        return replace(self, dense=self.dense**2, parts=tuple(parts))

    def squares(self) -> Array:
        """The diagonal of X' X."""
        return self.squared().sums(1.0)
