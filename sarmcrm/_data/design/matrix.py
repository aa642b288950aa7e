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
_DENSE_CODING = 150  # levels
_ROWS_AT_ONCE = 32_768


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
        return np.bincount(self.codes, self.scaled(weights), self.levels)

    @cached_property
    def _by_level(self) -> tuple[Array, Array]:
        """The rows in order of their level, and where each level begins."""
        starts = np.append(0, np.cumsum(np.bincount(self.codes, minlength=self.levels)))
        return np.argsort(self.codes, kind="stable"), starts

    def cross(self, weights: Array, other: Coded) -> Numeric:
        """X' diag(w) Y, from the sum of the weights over each pair of levels."""
        if other.levels > self.levels:
            return other.cross(weights, self).T
        weights, shape = other.scaled(self.scaled(weights)), (self.levels, other.levels)
        table: Numeric
        # The two designs' rows of one claim often hold the same factor.
        if self.levels == other.levels and np.array_equal(self.codes, other.codes):
            sums = np.bincount(self.codes, weights, self.levels)
            is_small = self.levels <= _DENSE_CODING
            table = np.diag(sums) if is_small else sparse.dia_array((sums, 0), shape)
        elif self.levels * other.levels > _LARGEST_TABLE or sparse.issparse(other.matrix):
            order, starts = self._by_level
            table = sparse.csr_array((weights[order], other.codes[order], starts), shape)
        else:
            cells = self.codes * other.levels
            cells += other.codes
            table = np.bincount(cells, weights, self.levels * other.levels).reshape(shape)
        return self.matrix.T @ (table @ other.matrix)

    def joined(self, other: Coded) -> Coded:
        """Two small factors as one, whose levels are the pairs of theirs."""
        first, second = np.divmod(np.arange(self.levels * other.levels), other.levels)
        coding = sparse.csr_array(sparse.hstack([self.coding[first], other.coding[second]]))
        codes = self.codes * other.levels + other.codes
        return Coded(np.append(self.columns, other.columns), codes, coding)


class CrossBlock(NamedTuple):
    """A dense or a sparse block of a product. If it is `mirrored`, its transpose is one too."""

    rows: Array
    columns: Array
    values: Numeric
    mirrored: bool


def merged(parts: Sequence[Coded]) -> tuple[Coded, ...]:
    """Fewer parts with the same columns."""
    found: list[Coded] = []
    for part in sorted(parts, key=lambda part: part.levels):
        last = found[-1] if found else None
        plain = last is not None and last.scale is None and part.scale is None
        if last and plain and last.levels * part.levels <= _MERGED_LEVELS:
            found[-1] = last.joined(part)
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
        dense = self.dense[rows] if isinstance(rows, slice) else self.dense.T.take(rows, axis=1).T
        parts = (replace(p, codes=p.codes[rows], scale=at_rows(p.scale, rows)) for p in self.parts)
        return replace(self, dense=dense, parts=tuple(parts))

    def without(self, columns: Array) -> Design:
        """The same design, with zeros in the given columns."""
        kept, parts = ~np.isin(self.dense_columns, columns), []
        for part in self.parts:
            own = np.flatnonzero(~np.isin(part.columns, columns))
            if len(own):
                parts.append(replace(part, columns=part.columns[own], coding=part.coding[:, own]))
        dense = self.dense if kept.all() else np.asfortranarray(self.dense[:, kept])
        return Design(self.width, dense, self.dense_columns[kept], tuple(parts))

    def times(self, coefficients: Array) -> Array:
        """X b."""
        result = self.dense @ coefficients[self.dense_columns]
        for part in self.parts:
            result += part.scaled((part.matrix @ coefficients[part.columns]).take(part.codes))
        return result

    def column(self, j: int) -> Array:
        return self.times(1.0 * (np.arange(self.width) == j))

    def sums(self, weights: Numeric) -> Array:
        """X' w."""
        weights, result = np.broadcast_to(weights, len(self)), np.zeros(self.width)
        result[self.dense_columns] = weights @ self.dense
        for part in self.parts:
            result[part.columns] += part.sums(weights) @ part.matrix
        return result

    def cross_blocks(self, weights: Numeric, other: Design | None = None) -> Iterator[CrossBlock]:
        """The blocks of X' diag(w) Y, where Y is by default X."""
        if other is None:
            other = self
        same = other is self
        weights = np.broadcast_to(weights, len(self))
        dense = np.zeros((len(self.dense_columns), len(other.dense_columns)))
        for rows in slices(len(self) if dense.size else 0, _ROWS_AT_ONCE):
            dense += (self.dense[rows].T * weights[rows]) @ other.dense[rows]
        yield CrossBlock(self.dense_columns, other.dense_columns, dense, False)
        for part, block in self._dense_against(weights, other):
            yield CrossBlock(self.dense_columns, part.columns, block, same)
        if not same:
            for part, block in other._dense_against(weights, self):
                yield CrossBlock(part.columns, other.dense_columns, block.T, False)
        for i, left in enumerate(self.parts):
            for right in other.parts[i if same else 0 :]:
                block = left.cross(weights, right)
                yield CrossBlock(left.columns, right.columns, block, same and left is not right)

    def cross(self, weights: Numeric) -> Array:
        """X' diag(w) X as a dense matrix, which suits no design with a large factor."""
        result = np.zeros((self.width, self.width))
        for rows, columns, block, mirrored in self.cross_blocks(weights):
            block = block.toarray() if sparse.issparse(block) else block
            result[np.ix_(rows, columns)] += block
            if mirrored:
                result[np.ix_(columns, rows)] += block.T
        return result

    def _dense_against(self, weights: Array, other: Design) -> Iterator[tuple[Coded, Array]]:
        if not len(self.dense_columns):
            return
        sums = [np.empty((len(self.dense_columns), part.levels)) for part in other.parts]
        for j, values in enumerate(self.dense.T if other.parts else ()):
            weighted = values * weights
            for part, table in zip(other.parts, sums):
                table[j] = part.sums(weighted)
        for part, table in zip(other.parts, sums):
            yield part, table @ part.matrix

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the entries that can differ from zero."""
        size = len(self)
        rows = [np.tile(np.arange(size), len(self.dense_columns))]
        columns, values = [np.repeat(self.dense_columns, size)], [self.dense.ravel("F")]
        for part in self.parts:
            block = sparse.coo_array(part.coding[part.codes])
            rows.append(block.row)
            columns.append(part.columns[block.col])
            values.append(block.data if part.scale is None else block.data * part.scale[block.row])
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
            pair_codes = ours.codes * ours.levels + theirs.codes
            pairs = np.unique(pair_codes[ours.codes != theirs.codes])
            change = abs(ours.coding[pairs // ours.levels] - ours.coding[pairs % ours.levels])
            rescaled = ours.scale is not None and np.any(ours.scale != theirs.scale)
            found.append(ours.columns[(np.ravel(change.sum(axis=0)) > 0) | rescaled])
        return np.unique(np.concatenate(found))

    def only(self, columns: Array) -> Design:
        """The design of the given columns alone, which must be in rising order."""
        if len(columns) == self.width:
            return self
        kept = self.without(np.setdiff1d(np.arange(self.width), columns, assume_unique=True))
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
        parts = tuple(
            replace(p, coding=p.coding.power(2), scale=None if p.scale is None else p.scale**2)
            for p in self.parts
        )
        return replace(self, dense=self.dense**2, parts=parts)

    def squares(self) -> Array:
        """The diagonal of X' X."""
        return self.squared().sums(1.0)
