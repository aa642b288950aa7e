"""Laws on [0, 1] through their canonical moments.

The k-th canonical moment p_k is the position, from 0 to 1, of the k-th moment in the range that
the lower moments leave it. The first is the mean, and the second, here `spread`, is the variance
over mean (1 - mean). The law's orthogonal polynomials follow from zeta_k = p_k (1 - p_{k-1}).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from sarmcrm._typing import Array


def _zeta(canonical: Sequence[float] | Array) -> Array:
    return np.asarray(canonical) * (1 - np.append(0.0, canonical[:-1]))


def _last_moment(canonical: Sequence[float]) -> float:
    """The k-th moment from k canonical moments, by Skibinsky's recursion."""
    zeta = _zeta(canonical)
    row = np.ones(len(zeta))
    while len(row) > 1:
        row = np.cumsum(zeta[: len(row)] * row)[1:]
    return float(zeta[0] * row[0])


def next_moment_range(canonical: Sequence[float]) -> tuple[float, float]:
    """The least and the largest value that the next ordinary moment can take."""
    return _last_moment([*canonical, 0.0]), _last_moment([*canonical, 1.0])


def canonical_moments(moments: Array) -> list[float]:
    """The canonical moments, from the ordinary ones starting with the zeroth."""
    canonical: list[float] = []
    for moment in moments[1:]:
        low, high = next_moment_range(canonical)
        # Where the lower moments leave no range beyond rounding, any position gives the same law.
        position = (moment - low) / (high - low) if high - low > 1e-14 else 0.0
        canonical.append(float(np.clip(position, 0, 1)))
    return canonical


def _jacobi_matrix(canonical: Sequence[float], size: int) -> tuple[Array, Array]:
    """The diagonal and the off-diagonal of the orthonormal polynomials' recurrence matrix.

    The canonical moments that are not given are those of the Beta law with this mean and spread.
    """
    mean, spread = canonical[:2]
    # The Beta law's p_{2j - 1} and p_{2j}, which are then interleaved as p_3, p_4, ...
    j = np.arange(2, size + len(canonical))
    odd = (mean * (1 - spread) + (j - 1) * spread) / ((2 * j - 3) * spread + 1)
    even = j * spread / ((2 * j - 2) * spread + 1)
    beta = np.column_stack([odd, even]).ravel()
    extended = [*canonical, *beta[len(canonical) - 2 :]]
    zeta = np.append(0.0, _zeta(extended))
    diagonal = zeta[0 : 2 * size : 2] + zeta[1 : 2 * size : 2]
    beside = np.sqrt(zeta[1 : 2 * size - 2 : 2] * zeta[2 : 2 * size - 1 : 2])
    return diagonal, beside


def gauss_rule(canonical: Sequence[float], size: int) -> tuple[Array, Array]:
    """Points and weights that are exact up to the degree 2 size - 1 (Golub and Welsch)."""
    diagonal, beside = _jacobi_matrix(canonical, size)
    points, vectors = linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    weights = vectors[0] ** 2
    used = weights > 1e-15  # a degenerate law has fewer points
    return np.clip(points[used], 0, 1), weights[used] / weights[used].sum()


def beta_rule_in_logs(mean: float, spread: float, size: int) -> Array:
    """The Gauss rule of a proper Beta law, in two rows: points less the mean, and log weights.

    A policy with many claims can put its posterior on a point of minute weight, which an
    eigenvector would lose. So each weight is 1 / (sum of the squared orthonormal polynomials).
    """
    _, beside = _jacobi_matrix([mean, spread], size)
    # The diagonal less the mean, in closed form: a narrow law would lose its digits otherwise.
    degree = np.arange(1, size)
    total = 1 / spread - 1  # a + b, for Beta(a, b)
    shifts = 2 * degree * (degree + total - 1) / ((2 * degree + total) * (2 * degree + total - 2))
    diagonal = (1 - 2 * mean) * np.append(0.0, shifts)
    points = linalg.eigvalsh_tridiagonal(diagonal, beside)
    # The three-term recurrence gives each polynomial at the points, from the two before it.
    before, current = np.zeros(size), np.ones(size)
    log_total = np.zeros(size)
    for j in range(size - 1):
        after = ((points - diagonal[j]) * current - beside[j - 1] * before) / beside[j]
        # Both are kept in units of the root of the sum so far, so nothing overflows.
        growth = 1 + after * after
        log_total += np.log(growth)
        root = np.sqrt(growth)
        before, current = current / root, after / root
    return np.array([points, -log_total])
