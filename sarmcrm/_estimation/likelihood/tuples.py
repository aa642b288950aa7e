"""Choosing the pairs, triples, ... of claims within a policy that a later step uses."""

from __future__ import annotations

from itertools import combinations
from math import comb

import numpy as np

from sarmcrm._arrays import group_starts
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._typing import Array

TUPLES_PER_CLAIM = 32  # beyond so many, further tuples add cost and hardly any precision
_AFFORDABLE = 500_000  # a book with no more tuples than this is never sampled
_SEED = 0


def claim_tuples(portfolio: Portfolio, k: int, pairs: str) -> tuple[Array, Array]:
    """Rows of the claims in each tuple, with shape (k, tuples), and each tuple's weight.

    With "all", a policy with n claims has the total weight n / k: 1 / (n - 1) for each pair.
    """
    sizes = portfolio.claim_rows
    starts = group_starts(sizes)
    if pairs == "first":
        members = starts[sizes >= k] + np.arange(k)[:, None]
        return members, np.ones(members.shape[1])
    members_by_size, weights = [], []
    distinct, repeats = np.unique(sizes[sizes >= k], return_counts=True)
    # Python's integers cannot overflow, however many tuples there are.
    policies_by_size = dict(zip(distinct.tolist(), repeats.tolist()))
    all_tuples = sum(comb(n, k) * policies for n, policies in policies_by_size.items())
    affordable = all_tuples <= _AFFORDABLE
    for n in policies_by_size:
        rows = starts[sizes == n][:, None] + np.arange(n)
        if affordable or comb(n, k) <= TUPLES_PER_CLAIM * n:
            places = np.fromiter(combinations(range(n), k), (np.intp, k))
            tuples = rows[:, places]
        else:
            tuples = _sample(_in_canonical_order(portfolio, rows), k)
        policies, per_policy, _ = tuples.shape
        members_by_size.append(tuples.reshape(-1, k).T)
        weights.append(np.full(policies * per_policy, n / k / per_policy))
    return np.hstack(members_by_size), np.concatenate(weights)


def _in_canonical_order(portfolio: Portfolio, rows: Array) -> Array:
    """Sort claims within policies, and then policies, by their values alone."""
    flat = rows.ravel()
    # Claims are sorted by amount, and their covariates and policy terms break the ties.
    design = portfolio.severity_design.take(flat)
    # The working basis can depend on row order by its signs and last digits, so both are dropped.
    ties = list(np.abs(design.dense.T).astype(np.float32))
    ties += [part.codes for part in design.parts]
    for term in (portfolio.severity_offset, portfolio.deductible, portfolio.limit):
        if np.ndim(term):
            ties.append(term[flat])
    keys = np.array([*ties, portfolio.amounts[flat]]).reshape(-1, *rows.shape)
    rows = np.take_along_axis(rows, np.lexsort(keys), axis=1)
    amounts = portfolio.amounts[rows]
    return rows[np.lexsort([amounts[:, 0], amounts[:, -1], amounts.sum(axis=1)])]


def _sample(rows: Array, k: int) -> Array:
    """A uniform sample of tuples in which every claim appears equally often.

    The claims are shuffled onto a circle, and a few patterns of gaps are slid around it.
    """
    n = rows.shape[1]
    rng = np.random.default_rng([_SEED, n])
    if k == 2:
        gaps = np.arange(1, TUPLES_PER_CLAIM + 1)[:, None]
    else:
        draws = [rng.choice(n - 1, k - 1, replace=False) for _ in range(TUPLES_PER_CLAIM)]
        gaps = 1 + np.array(draws)
    patterns = np.column_stack([np.zeros(len(gaps), dtype=int), gaps])
    places = (np.arange(n)[:, None, None] + patterns).reshape(-1, k) % n
    return rng.permuted(rows, axis=1)[:, places]
