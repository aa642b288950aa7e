"""A term's block of columns, which owns its part of the design and says what has a prior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np
from scipy import sparse

from sarmcrm._data.design.matrix import Coded
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Columns that are products of factors. `contrasts` holds None for each numeric factor."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[sparse.csr_array | None, ...]
    width: int
    is_penalised: bool = False

    # Whether its penalised columns are the bends of one curve, and not the levels of a factor.
    is_curve: ClassVar[bool] = False

    def penalised_columns(self, columns: Array) -> Array:
        """Of the block's `columns`, those that share one prior."""
        return columns if self.is_penalised else columns[:0]

    def tested_columns(self, columns: list[int], effective: float) -> list[int]:
        """The columns that a test of the term uses, if its prior leaves it `effective` ones."""
        return columns

    def residual_share(self, effective: Array, units: Array) -> Array:
        """By how much fitting each column shrinks the squared residuals of its `units`."""
        return effective / np.maximum(units, 1)

    def rising_rows(self) -> Array:
        """Combinations of its coefficients that must not be negative. Each has the first one."""
        return np.empty((0, self.width))

    def unconstrained(self) -> Block:
        return self

    @property
    def has_one_column_per_level(self) -> bool:
        """Whether it is one factor, with no row in two of its columns."""
        if len(self.contrasts) != 1 or self.contrasts[0] is None:
            return False
        columns_per_level = np.diff(self.contrasts[0].indptr)
        return bool(columns_per_level.max() <= 1)

    def parts(self, values: Mapping[str, Array], columns: Array, size: int) -> Iterator[Coded]:
        """One part for each combination of the numeric factors' columns."""
        # The factors with levels share one code, which numbers the combinations of their levels.
        codes = np.zeros(size, np.intp)
        stride = 1
        choices = []
        for code, contrast in zip(self.factors, self.contrasts):  # the first varies fastest
            if contrast is None:
                choices.append(range(values[code].shape[1]))
            else:
                own = values[code]
                if own.min(initial=0) < 0:  # an unseen level's -1 goes to the last row
                    own = own % contrast.shape[0]
                codes = own if stride == 1 else codes + stride * own
                stride *= contrast.shape[0]
                choices.append(range(1))
        for picks in product(*choices):
            scale = None
            matrix = sparse.csr_array([[1.0]])
            for code, contrast, j in zip(self.factors, self.contrasts, picks):
                if contrast is None:
                    # A number goes into the scale, and acts as one level that picks its column j.
                    numbers = values[code]
                    scale = numbers[:, j] if scale is None else scale * numbers[:, j]
                    contrast = sparse.csr_array(np.eye(numbers.shape[1])[[j]])
                matrix = sparse.csr_array(sparse.kron(contrast, matrix))
            matrix.eliminate_zeros()
            used = np.unique(matrix.indices)
            yield Coded(columns[used], codes, matrix[:, used], scale)
