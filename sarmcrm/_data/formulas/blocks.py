"""A term's block of columns, which owns its part of the design and says what has a prior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from sarmcrm._data.design.matrix import Coded
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Columns that are products of factors; `contrasts` is None for each numeric one."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[sparse.csr_array | None, ...]
    width: int
    is_penalised: bool = False

    def penalised_columns(self, columns: Array) -> Array:
        """Of the block's `columns`, those that share one normal prior."""
        return columns if self.is_penalised else columns[:0]

    @property
    def has_a_column_a_level(self) -> bool:
        """Whether it is one factor, with no row in two of its columns."""
        if len(self.contrasts) != 1 or self.contrasts[0] is None:
            return False
        return bool(np.diff(self.contrasts[0].indptr).max() <= 1)

    def parts(self, values: Mapping[str, Array], columns: Array, size: int) -> Iterator[Coded]:
        """One part for each combination of the numeric factors' columns."""
        codes = np.zeros(size, np.intp)
        stride, choices = 1, []
        for code, contrast in zip(self.factors, self.contrasts):  # the first varies fastest
            if contrast is None:
                choices.append(range(values[code].shape[1]))
            else:
                # The remainder sends an unseen level's code of -1 to the contrast's last row.
                codes += stride * (values[code] % contrast.shape[0])
                stride *= contrast.shape[0]
                choices.append(range(1))
        for picks in product(*choices):
            scale, matrix = None, sparse.csr_array([[1.0]])
            for code, contrast, j in zip(self.factors, self.contrasts, picks):
                if contrast is None:
                    scale = values[code][:, j] if scale is None else scale * values[code][:, j]
                    contrast = sparse.csr_array(np.eye(values[code].shape[1])[[j]])
                matrix = sparse.csr_array(sparse.kron(contrast, matrix))
            matrix.eliminate_zeros()
            used = np.unique(matrix.indices)
            yield Coded(columns[used], codes, matrix[:, used], scale)
