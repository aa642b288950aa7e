"""The constraints of monotone curves, which each Newton step meets exactly.

A curve has some twenty of them. Meeting them one at a time, as the bounds of a shape are met, would
cost a pass over the rows for each. They also leave the standard errors as those of a free curve.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from sarmcrm._estimation.parameters import PREFIXES, ParameterLayout
from sarmcrm._typing import Array

# In logs per standard deviation. No premium shows it, but rounding cannot reverse it.
LEAST_SLOPE = 1e-7


class Monotone(NamedTuple):
    """`rows @ x >= LEAST_SLOPE`. A move along `tilt` adds 1 to each of those slopes.

    `line` is the place of the curve's line among the user's parameters, and `sign` its direction.
    """

    name: str
    rows: sparse.csr_array
    tilt: Array
    line: int
    sign: float

    def on(self, indices: Array) -> Monotone:
        return self._replace(rows=self.rows[:, indices], tilt=self.tilt[indices])

    def room(self, x: Array) -> Array:
        return self.rows @ x - LEAST_SLOPE


def monotone_curves(layout: ParameterLayout, fixed: Collection[str]) -> Iterator[Monotone]:
    for side, formula in layout.formulas.items():
        for block, columns in formula.placed_blocks():
            if not len(rising := block.rising_rows()):
                continue
            name, at = PREFIXES[side] + block.term, layout.slices[side].start + columns
            if layout.marks(fixed)[at].any():
                raise ValueError(f"The parameters of {name} cannot be fixed, as it is monotone.")
            sign = rising[0, 0]
            tilt = sign * layout.from_user[:, at[:1]].toarray().ravel()
            yield Monotone(name, sparse.csr_array(rising) @ layout.basis[at], tilt, at[0], sign)


def shortest_move(normals: Array, needed: Array) -> Array:
    """The shortest v with `normals @ v >= needed`, by Lawson and Hanson's method."""
    if needed.max() <= 0:
        return np.zeros(normals.shape[1])
    sizes = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    unit = np.max(needed / sizes)
    matrix = np.vstack([normals.T, needed / unit]) / sizes
    target = np.eye(len(matrix))[-1]
    try:
        weights = optimize.nnls(matrix, target, maxiter=50 * len(needed))[0]
    except (RuntimeError, np.linalg.LinAlgError):  # some versions stall on nearly equal rows
        weights = optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14).x
    residuals = matrix @ weights - target
    return -unit * residuals[:-1] / residuals[-1]
