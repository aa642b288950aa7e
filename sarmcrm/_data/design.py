"""Checks on a design matrix: that it fits in memory, and that it determines its coefficients."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from sarmcrm._data.report import listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

MAX_COLUMNS = 2000
_BLOCK = 32_768


def _memory() -> float:
    """Bytes of memory on this computer, or in its container."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16.0 * 2**30
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def refuse_oversize(rows: int, widths: dict[str, int], part: str) -> None:
    """Refuse a design from the number of columns of each term, before it is built."""
    columns, budget = sum(widths.values()), _memory() / 2
    if columns > MAX_COLUMNS or 8 * rows * columns > budget:
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The {part} design would have {columns:,} columns and take "
            f"{8 * rows * columns / 2**30:,.1f} GiB; {widest!r} alone gives {widths[widest]:,}. "
            f"The limit is {MAX_COLUMNS:,} columns and half of the memory ({budget / 2**30:.1f} "
            "GiB). Group that term's levels, or leave it out. To allow for repeated "
            "policyholders, use cov_type='cluster' in place of a dummy for each."
        )


def conditioning_basis(matrix: Array, names: Sequence[str], part: str) -> Array | None:
    """A basis in which the columns are orthogonal, or None if they are good enough as they are.

    Raises a DataError if they are collinear.
    """
    gram = matrix.T @ matrix
    norms = np.sqrt(np.diag(gram))
    if norms.all() and linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-6:
        return None
    triangle: Any = np.zeros_like(gram)
    for start in range(0, len(matrix), _BLOCK):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + _BLOCK]]), mode="r")
    spreads = np.array([np.linalg.norm(values - values.mean()) for values in matrix.T])
    redundant = np.abs(np.diag(triangle)) <= np.maximum(1e-7 * spreads, 1e-13 * norms)
    if redundant.any():
        j = int(np.argmax(redundant))
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * norms[:j]
        others = [name for name, share in zip(names, shares) if share > 1e-6 * norms[j]]
        relation = f"is a linear combination of {listed(others)}" if others else "is always zero"
        raise DataError(
            f"The {part} design has collinear columns: {names[j]!r} {relation} on the rows in use, "
            "so its coefficient cannot be estimated. Remove a term, or merge the levels involved."
        )
    return linalg.solve_triangular(triangle, np.eye(len(gram))) * np.sqrt(len(matrix))


def change_basis(matrix: Array, basis: Array | None) -> Array:
    """Overwrite the matrix with `matrix @ basis`, without a second copy of it."""
    if basis is not None:
        for start in range(0, len(matrix), _BLOCK):
            matrix[start : start + _BLOCK] = matrix[start : start + _BLOCK] @ basis
    return matrix
