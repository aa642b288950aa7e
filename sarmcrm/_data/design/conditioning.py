"""Checks on a design: that it is not too wide, and that it determines its coefficients."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from sarmcrm._arrays import slices
from sarmcrm._data.design.matrix import ROWS_AT_ONCE, Design
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, Numeric

# The most columns in one formula, not counting the largest factor. Their covariance is dense: at
# this size it takes gigabytes and about a minute.
MAX_COLUMNS = 6000
_FLOAT_BYTES = 8
# The memory checks allow for this many dense matrices at once, such as Hessians and covariances,
# and for this many borders between the largest factor and the other columns.
_SQUARES_HELD = 10
_BORDERS_HELD = 6
# Both are shares of a column's sum of squares that the earlier columns leave unexplained. Solving
# with a share of 1e-k loses about k of a float's 16 digits.
_WELL_CONDITIONED = 1e-6
_COLLINEAR = 1e-11
_INVOLVED = 1e-6  # a column with less relative weight in a collinearity is left out of the message


class Rotation(NamedTuple):
    """Well-conditioned working columns: column `columns[k]` becomes X `matrix[:, k]`."""

    columns: Array
    matrix: Array

    def apply(self, design: Design) -> Design:
        dense = np.empty((len(design), len(self.columns)), order="F")
        for rows in slices(len(design), ROWS_AT_ONCE):
            dense[rows] = design.dense[rows] @ self.matrix[design.dense_columns]
        coded = design.without(design.dense_columns)
        if coded.parts:
            for k, weights in enumerate(self.matrix.T):
                dense[:, k] += coded.times(weights)
        return Design(design.width, dense, self.columns, design.without(self.columns).parts)

    def inverse(self) -> Rotation:
        """The rotation that turns the working columns back into the user's."""
        # The whole map is [[A, 0], [B, I]], with the rotated columns first. Its inverse has A^-1
        # in place of A, and -B A^-1 in place of B.
        core = np.linalg.inv(self.matrix[self.columns])
        matrix = -self.matrix @ core
        matrix[self.columns] = core
        return Rotation(self.columns, matrix)

    def basis(self) -> sparse.csr_array:
        """The matrix that maps working coefficients to the user's."""
        kept = np.setdiff1d(np.arange(len(self.matrix)), self.columns)
        rows, columns = np.nonzero(self.matrix)
        values = np.append(np.ones(len(kept)), self.matrix[rows, columns])
        places = np.append(kept, rows), np.append(kept, self.columns[columns])
        return sparse.csr_array((values, places), (len(self.matrix),) * 2)


def _memory() -> float:
    """Bytes of memory on this computer, or in its container."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16.0 * 2**30  # a guess, where the system does not say, as on Windows
    try:
        container = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # there is no such file, or it says "max"
        return physical
    return min(physical, container)


def memory_budget() -> float:
    """Half of the memory, or of the address space if the process is allowed less."""
    memory = _memory()
    if sys.platform != "win32":
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        if allowed != resource.RLIM_INFINITY:
            memory = min(memory, allowed)
    return memory / 2


def refuse_wide_basis(rows: int, columns: int) -> None:
    """Refuse a spline's basis before it is built."""
    if columns > MAX_COLUMNS or _FLOAT_BYTES * rows * columns > memory_budget():
        raise DataError(
            f"it would have {columns:,} columns on {rows:,} rows. The limit is {MAX_COLUMNS:,} "
            "columns, and half of the memory. Use a smaller df."
        )


def refuse_dense(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse an array that, with the two copies made on the way, would not fit in memory."""
    needed = 3 * _FLOAT_BYTES * rows * columns
    budget = memory_budget()
    if needed > budget:
        raise ValueError(
            f"{what} would have {rows:,} rows and {columns:,} columns, and take "
            f"{needed / 2**30:,.1f} GiB where the limit is {budget / 2**30:.1f}, half of the "
            f"memory. {remedy}"
        )


def refuse_oversize_factors(levels: int, others: dict[str, dict[str, int]]) -> None:
    """Refuse a model whose two formulas together would not fit in memory.

    The largest factor has `levels` columns. `others` gives the width of every other term, for
    each formula.
    """
    by_side = [sum(widths.values()) for widths in others.values()]
    rest = sum(by_side)
    budget = memory_budget()
    # The largest factor's own square is sparse, so only its border counts.
    needed = _FLOAT_BYTES * (_SQUARES_HELD * rest**2 + _BORDERS_HELD * levels * rest)
    if max(by_side) <= MAX_COLUMNS and needed <= budget:
        return
    width, term = max((width, term) for w in others.values() for term, width in w.items())
    beside = f" beside the {levels:,} of its largest factor" if levels else ""
    raise DataError(
        f"The model would have {rest:,} columns{beside}; {term!r} alone gives {width:,}. "
        "Only one factor of the policies can be of any size. "
        f"For the other terms the limit is {MAX_COLUMNS:,} columns in each formula, and half of "
        f"the memory: they would take {needed / 2**30:,.1f} of {budget / 2**30:.1f} GiB. Group "
        "that term's levels, or leave it out."
    )


def refuse_oversize(
    rows: int, widths: dict[str, int], numeric: int, side: str, beside: int = 0
) -> None:
    """Refuse a design from each term's number of columns, before it is built.

    `numeric` of the columns are stored for every row. The covariance also spans the other
    formula's columns, of which there are `beside`.
    """
    columns = sum(widths.values())
    budget = memory_budget()
    needed = _FLOAT_BYTES * (rows * numeric + _SQUARES_HELD * (columns + beside) ** 2)
    widest = max(widths, key=lambda term: widths[term])
    if columns > MAX_COLUMNS or needed > budget:
        limit = (
            f"The limit is {MAX_COLUMNS:,} columns, and half of the memory: it would take "
            f"{needed / 2**30:,.1f} of {budget / 2**30:.1f} GiB"
        )
        if beside > 1:
            limit += f", with the other formula's {beside:,} columns"
    elif widths[widest] >= rows > 100:
        # A column for every row suggests a key used as a factor. A tiny table can get there by
        # chance, and is left to the check for collinear columns.
        limit = f"The limit is fewer columns than its {rows:,} rows"
    else:
        return
    raise DataError(
        f"The {side} design would have {columns:,} columns; {widest!r} alone gives "
        f"{widths[widest]:,}. {limit}. Group that term's levels, or leave it out. To allow for "
        "repeated policyholders, use cov_type='cluster' in place of a dummy for each."
    )


def _left_over(gram: Array) -> tuple[Array, Array, Array]:
    """The share of each column's sum of squares that the earlier columns leave unexplained.

    Also returns the Cholesky factor of the Gram matrix scaled to a unit diagonal, and the norms
    that scaled it.
    """
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    factor, stopped = linalg.lapack.dpotrf(gram / norms / norms[:, None])
    shares = np.diag(factor) ** 2
    if stopped:  # LAPACK gives the column at which it failed, counting from 1
        shares[stopped - 1 :] = 0
    return shares, factor, norms


def conditioning(design: Design, free: Array, names: Sequence[str], side: str) -> Rotation | None:
    """A rotation of the numeric columns, or None if the columns are good enough as they are.

    Only the `free` columns count: the others have a prior. Collinear ones raise a DataError.
    """
    if not len(free):
        return None
    least_share = _left_over(design.gram(free))[0].min()
    if least_share > _WELL_CONDITIONED:
        return None
    numeric = design.dense_columns
    matrix, residuals = _numeric_residuals(design, free, names, side)
    if not len(numeric):
        return None

    # The R of the residuals' QR decomposition, built up from one slice of rows at a time.
    triangle: Numeric = np.zeros((len(numeric), len(numeric)))
    for rows in slices(len(design), ROWS_AT_ONCE):
        triangle = np.linalg.qr(np.vstack([triangle, residuals[rows]]), mode="r")
    sizes = np.sqrt(design.squares())
    spreads = design.dense.std(axis=0) * np.sqrt(len(design))
    # A column is judged against its spread, so that a large mean does not condemn it. The bound
    # from its size catches what is only rounding, as in a constant column.
    redundant = np.abs(np.diag(triangle)) <= np.maximum(1e-7 * spreads, 1e-13 * sizes[numeric])
    if redundant.any():
        j = int(np.argmax(redundant))
        # The design times `relation` is all but zero.
        relation = matrix[:, j] - matrix[:, :j] @ np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        involved = np.flatnonzero(np.abs(relation) * sizes > _INVOLVED * sizes[numeric[j]])
        _refuse_collinear(names, numeric[j], involved[involved != numeric[j]], side)
    # The working columns are those of Q, scaled to a mean square of 1.
    inverse = linalg.solve_triangular(triangle, np.eye(len(numeric)))
    return Rotation(numeric, matrix @ inverse * np.sqrt(len(design)))


def _numeric_residuals(
    design: Design, free: Array, names: Sequence[str], side: str
) -> tuple[Array, Array]:
    """Regress the numeric columns on the free coded ones, which must not be collinear.

    Returns a matrix M and the residuals, which equal X M.
    """
    numeric = design.dense_columns
    coded = np.setdiff1d(free, numeric)
    matrix = np.zeros((design.width, len(numeric)))
    matrix[numeric, np.arange(len(numeric))] = 1
    residuals = design.dense.copy(order="F")
    if not len(coded):
        return matrix, residuals
    shares, factor, norms = _left_over(design.gram(coded))
    if shares.min() < _COLLINEAR:
        j = int(np.argmax(shares < _COLLINEAR))
        weights = linalg.solve_triangular(factor[:j, :j], factor[:j, j]) if j else np.empty(0)
        _refuse_collinear(names, coded[j], coded[:j][np.abs(weights) > _INVOLVED], side)
    for k in range(len(numeric)):
        for _ in range(2):  # the second pass removes what rounding left of the first
            move = np.zeros(design.width)
            moments = design.sums(residuals[:, k])[coded] / norms
            move[coded] = linalg.cho_solve((factor, False), moments) / norms
            matrix[:, k] -= move
            residuals[:, k] -= design.times(move)
    return matrix, residuals


def _refuse_collinear(names: Sequence[str], column: int, others: Array, side: str) -> None:
    name = names[column]
    relation = "is always zero"
    if len(others):
        relation = f"is a linear combination of {listed(names[j] for j in others)}"
    remedy = "Remove a term, or merge the levels involved."
    if name.startswith(("cr(", "cc(", "te(")) and "constraints=" not in name:
        remedy = "This spline spans the intercept: pass it constraints='center'."
    elif name.startswith("bs("):
        remedy = "Tied values can put a spline's knots together: lower its df, or give knots=."
    elif ":" in name:
        remedy += " If a number in it is far from zero, center() it."
    raise DataError(
        f"The {side} design has collinear columns: {name!r} {relation} on the rows in use, so its "
        f"coefficient cannot be estimated. {remedy}"
    )
