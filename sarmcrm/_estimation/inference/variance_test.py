"""The score test that a shrunk factor has no effect, which is that its levels' variance is 0.

A Wald test of the shrunk levels has little power, as their errors include the prior's. Here the
levels are set to 0, and u is a cluster's score in a level. With U_j the sum of u in level j,

    T = sum over levels of (U_j^2 - v_j),    where v_j is the sum of u^2,

holds only the products of different clusters. Without an effect it has the mean 0, and the variance
2 sum of (v_j^2 - sum of u^4). It is referred to a chi-squared law by Satterthwaite's rule.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sarmcrm._arrays import at_rows
from sarmcrm._estimation.optimisation.search import Search
from sarmcrm._estimation.priors import Penalty
from sarmcrm._typing import Array


def variance_test(search: Search, term: Penalty, clusters: Array | None) -> tuple[float, float]:
    """A chi-squared statistic and its degrees of freedom, or NaN if no level has two clusters."""
    scores, copies = _scores_without_effect(search, term, clusters)
    totals = copies @ scores
    squares = scores.multiply(scores)
    own, fourths = copies @ squares, copies @ squares.multiply(squares)

    # The intercept takes up the overall score, which leaves the covariance diag(v) - v v' / sum(v).
    shares = own / own.sum()
    totals = totals - shares * totals.sum()
    mean = own.sum() - shares @ own
    variance = 2 * (own @ own - 2 * shares @ own**2 + (shares @ own) ** 2)
    of_products = variance * (1 - fourths.sum() / (own @ own))
    if not of_products > 1e-6 * variance > 0:
        return np.nan, np.nan
    df = max(np.round(2 * mean**2 / variance), 1.0)
    z = (totals @ totals - mean) / np.sqrt(of_products)
    return float(max(df + z * np.sqrt(2 * df), 0)), float(df)


def _scores_without_effect(
    search: Search, term: Penalty, clusters: Array | None
) -> tuple[sparse.csr_array, Array]:
    """A row for each cluster and a column for each level, and the number of copies of each row."""
    data, params = search.equations.portfolio, search.params.copy()
    params[term.columns] = 0
    steps = [
        step
        for step, _ in search.outcomes
        if term.columns[0] in search.layout.indices(step.estimated)
    ]
    copies = data.weights * np.ones(len(data.counts))
    if clusters is not None:
        copies = np.ones(clusters.max() + 1)
    scores = sparse.csr_array((len(copies), len(term.columns)))
    for part in search.equations.score_parts(params, steps):
        if part.design is None or not part.at.start <= term.columns[0] < part.at.stop:
            continue
        rows, levels, entries = part.design.only(term.columns - part.at.start).entries()
        values, units = entries * part.values[rows], part.term.policy[rows]
        if clusters is not None:
            values, units = values * at_rows(data.weights, units), clusters[units]
        scores += sparse.coo_array((values, (units, levels)), scores.shape).tocsr()
    return scores, copies
