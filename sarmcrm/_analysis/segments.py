"""Dividing policies into segments, and the sampling error of each segment's cost.

The error comes from the *expected* cost. One that came from the actual cost would be smallest just
where that cost is low, and would make a lucky segment look like a mispriced one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._typing import Array

_MOST_NUMERIC_LEVELS = 30  # a number with more values is cut into tenths of the exposure


class Segments(NamedTuple):
    """`members` holds each row's share in each segment."""

    members: sparse.csr_array
    labels: pd.Index

    @classmethod
    def of_codes(cls, codes: Array, labels: pd.Index) -> Segments:
        starts = np.arange(len(codes) + 1)
        shape = len(codes), len(labels)
        return cls(sparse.csr_array((np.ones(len(codes)), codes, starts), shape), labels)

    @classmethod
    def of_values(cls, values: pd.Series, exposure: Array, as_labels: bool = False) -> Segments:
        """A segment for each value, missing ones included, or bands of a number or a date."""
        is_number = values.dtype.kind in "ifmM" and not as_labels
        if is_number and values.nunique() > _MOST_NUMERIC_LEVELS:
            values = _bands(values, exposure)
        try:
            codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
        except TypeError:  # values that cannot be ordered or hashed are known by their text
            codes, labels = pd.factorize(values.map(str), sort=True)
        return cls.of_codes(codes, pd.Index(labels))


def _bands(values: pd.Series, exposure: Array) -> pd.Series:
    """Up to ten intervals with about the same exposure."""
    totals = pd.Series(exposure).groupby(values).sum()
    ends = np.searchsorted(totals.cumsum() / totals.sum(), np.arange(1, 10) / 10 - 1e-12)
    edges = totals.index[np.unique([0, *ends, len(totals) - 1])]
    return pd.cut(values, edges, include_lowest=True)


class Noise:
    """How far the rows' `actual` values scatter around their `expected` ones.

    A row that expects E from m claims has the variance E^2 (a / m + b), and two rows of one cluster
    have the correlation c. All three are estimated by moments, from the whole book.
    """

    def __init__(
        self, actual: Array, expected: Array, claims: Array, weights: Array, clustering: Clustering
    ) -> None:
        self.weights, self.clusters = weights, clustering.codes
        usable = (expected > 0) & (claims > 0) & np.isfinite(expected)
        expected = np.where(usable, expected, 0.0)
        # The values are balanced first, or an imbalance would inflate its own error.
        balance = (weights @ (actual * usable)) / max(weights @ expected, 1e-300)
        self.residuals = (actual / (balance or 1.0) - expected) * usable
        # In units of the mean claim, a squared residual has the mean a m + b m^2.
        m, units = claims[usable], expected[usable] / claims[usable]
        root = np.sqrt(weights[usable] / (m * (1 + m) ** 3))  # about one over that square's error
        terms = np.column_stack([m, m**2]) * root[:, None]
        squares = (self.residuals[usable] / units) ** 2 * root
        a = b = 0.0
        if len(m):
            a, b = optimize.nnls(*_reduced(terms, squares))[0]
        self.spreads = np.zeros(len(actual))
        self.spreads[usable] = units * np.sqrt(a * m + b * m**2)

    @cached_property
    def _correlation(self) -> float:
        def between_rows(values: Array) -> float:
            assert self.clusters is not None
            totals = np.bincount(self.clusters, self.weights * values)
            return float(totals @ totals - self.weights @ values**2)

        most = between_rows(self.spreads)
        has_pairs = most > 1e-9 * (self.weights @ self.spreads**2)
        squares = self.weights @ self.residuals**2
        if not has_pairs or not squares:
            return 0.0
        # Both sums are taken relative to their own squares, so that exact copies give exactly 1.
        most *= float(squares / (self.weights @ self.spreads**2))
        return float(np.clip(between_rows(self.residuals) / most, 0, 1))

    def errors(self, members: sparse.csr_array) -> Array:
        """The standard error of the actual total of each segment."""
        variances = (self.weights * self.spreads**2) @ members.power(2)
        if self.clusters is not None:
            places = self.clusters, np.arange(len(self.clusters))
            by_cluster = sparse.csr_array((self.weights * self.spreads, places)) @ members
            if_alike = np.ravel(by_cluster.power(2).sum(axis=0))
            variances = variances + self._correlation * (if_alike - variances)
        return np.sqrt(variances)


def _reduced(terms: Array, targets: Array) -> tuple[Array, Array]:
    """A least squares problem with the same solution, and as many rows as columns."""
    axes, triangle = np.linalg.qr(terms)
    return triangle, axes.T @ targets
