"""A design matrix, with the few products that fitting and prediction need.

A factor is held as each row's level and a small matrix that codes the levels. So a product costs a
pass or two over the rows for each pair of parts, however many levels there are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sarmcrm._arrays import at_rows, slices
from sarmcrm._typing import Array, Numeric, Selection

_MERGED_LEVELS = 256  # a table of two such parts still fits in the processor's cache
_LARGEST_TABLE = 4_000_000  # cells; a larger table of two parts is mostly empty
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
        """The coding for products: dense if it is small, as a sparse product has a fixed cost."""
        return self.coding.toarray() if self.levels <= _DENSE_CODING else self.coding

    def scaled(self, values: Numeric) -> Numeric:
        return values if self.scale is None else values * self.scale

    def sums(self, weights: Array) -> Array:
        return np.bincount(self.codes, self.scaled(weights), self.levels)

    def table(self, weights: Array, other: Coded) -> Numeric:
        """The sum of the weights over each pair of levels."""
        weights, shape = other.scaled(self.scaled(weights)), (self.levels, other.levels)
        # The two designs' rows of one claim often hold the same factor.
        if self.levels == other.levels and np.array_equal(self.codes, other.codes):
            sums = np.bincount(self.codes, weights, self.levels)
            is_small = self.levels <= _DENSE_CODING
            return np.diag(sums) if is_small else sparse.dia_array((sums, 0), shape)
        if self.levels * other.levels > _LARGEST_TABLE:
            return sparse.csr_array((weights, (self.codes, other.codes)), shape)
        cells = self.codes * other.levels
        cells += other.codes
        return np.bincount(cells, weights, self.levels * other.levels).reshape(shape)

    def joined(self, other: Coded) -> Coded:
        """Two small factors as one, whose levels are the pairs of theirs."""
        first, second = np.divmod(np.arange(self.levels * other.levels), other.levels)
        coding = sparse.csr_array(sparse.hstack([self.coding[first], other.coding[second]]))
        codes = self.codes * other.levels + other.codes
        return Coded(np.append(self.columns, other.columns), codes, coding)


def merged(parts: Sequence[Coded]) -> tuple[Coded, ...]:
    """Fewer parts with the same columns."""
    found: list[Coded] = []
    for part in sorted(parts, key=lambda part: part.levels):
        last = found[-1] if found else None
        plain = last is not None and last.scale is None and part.scale is None
        if last and plain and (last.levels == 1 or last.levels * part.levels <= _MERGED_LEVELS):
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
            if len(own := np.flatnonzero(~np.isin(part.columns, columns))):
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

    def cross(self, weights: Numeric, other: Design | None = None) -> Array:
        """X' diag(w) Y, where Y is by default X."""
        same, other = other is None or other is self, self if other is None else other
        weights, result = np.broadcast_to(weights, len(self)), np.zeros((self.width, other.width))

        def add(rows: Array, columns: Array, block: Numeric, mirrored: bool) -> None:
            places: Numeric = np.ix_(rows, columns)
            if sparse.issparse(block):
                entries = sparse.coo_array(block)
                places, block = (rows[entries.row], columns[entries.col]), entries.data
            result[places] += block
            if mirrored:
                result[places[::-1]] += block

        for rows in slices(len(self), _ROWS_AT_ONCE):
            block = (self.dense[rows].T * weights[rows]) @ other.dense[rows]
            add(self.dense_columns, other.dense_columns, block, False)
        for part, block in self._dense_against(weights, other):
            add(self.dense_columns, part.columns, block, same)
        if not same:
            for part, block in other._dense_against(weights, self):
                add(part.columns, other.dense_columns, block.T, False)
        for i, left in enumerate(self.parts):
            for right in other.parts[i if same else 0 :]:
                block = left.matrix.T @ left.table(weights, right) @ right.matrix
                add(left.columns, right.columns, block, same and left is not right)
        return result

    def _dense_against(self, weights: Array, other: Design) -> Iterator[tuple[Coded, Array]]:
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
            pairs = np.unique((ours.codes * ours.levels + theirs.codes)[ours.codes != theirs.codes])
            change = abs(ours.coding[pairs // ours.levels] - ours.coding[pairs % ours.levels])
            rescaled = ours.scale is not None and np.any(ours.scale != theirs.scale)
            found.append(ours.columns[(np.ravel(change.sum(axis=0)) > 0) | rescaled])
        return np.unique(np.concatenate(found))

    @cached_property
    def gram(self) -> Array:
        """X' X."""
        return self.cross(1.0)
