"""The law of a book's total: policies are pooled into cells of near-identical risks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.claim_sizes import ClaimSizes
from sarmcrm._probability.lattice import Cell, ClaimLattice
from sarmcrm._probability.policies import Policies
from sarmcrm._typing import Array

_MAX_SIZE_CLASSES = 48
_MAX_CELLS = 600


def _classes(columns: list[Array], most: int, within: Array | None = None) -> Array:
    """Label rows by bins of the log columns, as fine as `most` labels allow."""
    with np.errstate(divide="ignore"):
        logs = [np.clip(np.log(column), -750, 750) for column in columns]
    for width in (1e-9, *(0.02 * 1.3 ** np.arange(45))):
        labels = np.zeros(len(logs[0]), dtype=np.intp) if within is None else within
        for column in logs:
            bins, distinct = pd.factorize(np.floor(column / width), sort=True)
            labels, _ = pd.factorize(labels * len(distinct) + bins, sort=True)
        if labels.max() < most:
            break
    return labels


def _average(labels: Array, values: Array, weights: Array) -> Array:
    return np.bincount(labels, values * weights) / np.bincount(labels, weights)


def book_total(policies: Policies) -> Aggregate:
    """The law of the sum over policies. Its mean and variance are exact despite the pooling."""
    mu, *terms = np.broadcast_arrays(policies.counts.mu, *policies.sizes.terms)
    size_class = _classes(terms[:3], _MAX_SIZE_CLASSES)
    cell = _classes([mu], _MAX_CELLS, size_class)
    copies = np.bincount(cell)
    class_of_cell = size_class[np.unique(cell, return_index=True)[1]]
    sizes = ClaimSizes(policies.sizes.shape, *(_average(size_class, term, mu) for term in terms))
    counts = replace(policies.counts, mu=np.bincount(cell, mu) / copies)
    dependence = policies.dependence
    pooled = Policies(counts, sizes.take(class_of_cell), dependence)

    mean, var = np.sum(policies.mean()), np.sum(policies.var())
    pooled_mean, pooled_var = copies @ pooled.mean(), copies @ pooled.var()
    claims = [ClaimLattice(sizes.take(i), dependence.claim_kernel) for i in range(len(sizes.scale))]
    cells = [
        Cell(counts.take(i), claims[class_of_cell[i]], dependence, int(copies[i]))
        for i in range(len(copies))
    ]
    shift, stretch = 0.0, mean / pooled_mean if np.isfinite(mean) else 1.0
    # A shift would move the atom at zero, so only a book too large to have one gets it.
    if np.isfinite(var) and sum(c.copies * c.any_claim for c in cells) > 30:
        stretch = np.sqrt(var / pooled_var)
        shift = mean - stretch * pooled_mean
    if abs(stretch - 1) > 0.02:
        warn(
            "The policies' scales, deductibles and limits vary so much that pooling them changed "
            f"the spread by {abs(stretch - 1):.0%}. The mean and variance are exact, but tail "
            "figures may be off by a part of that.",
            AccuracyWarning,
        )
    return Aggregate(cells, mean, var, shift, stretch)
