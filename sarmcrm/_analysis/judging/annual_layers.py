"""The fitted policies' own totals against the model's law of them, by layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.annotated import annotated
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.judging.balance import (
    FittedCosts,
    by_layer,
    edges_with_claims,
    layer_edges,
)
from sarmcrm._analysis.judging.under_terms import (
    obstacle_to,
    smoothed_totals,
    terms_in,
    under_terms,
)
from sarmcrm._exceptions import BalanceWarning, DataWarning, silenced, warn
from sarmcrm._probability.aggregate.annual import AnnualLayer, limited_total
from sarmcrm._probability.calculus.tails import tail_sums
from sarmcrm._probability.copulas.copula import Dependence
from sarmcrm._typing import Array

_BOOKS, _MOST_DRAWS = 10, 500_000  # simulated books, and policies and claims in all of them
_EDGES_PER_DECADE = 15
_ENOUGH_TOTALS = 10  # a layer that fewer reach is judged by the highest one that has them
_CHANCE, _MATERIAL = 0.002, 0.1  # a miss must be this unlikely, and this large a share


def annual_layer_costs(fitted: FittedModel, limits: Sequence[float] | float | None) -> pd.DataFrame:
    priced, totals = under_terms(fitted, {}, payment=False)
    policies = priced.policies(priced.coherent(fitted.usable_params()))
    copula, among = policies.dependence.copula, policies.dependence.among
    apart = replace(policies, dependence=Dependence(copula, np.zeros(1), among))
    edges = layer_edges(edges_with_claims(totals[totals > 0]) if limits is None else limits)
    costs = FittedCosts(fitted)

    def actual(x: float) -> Array:
        return np.minimum(totals, x)

    table = by_layer(costs, edges, lambda x: limited_total(policies, x), actual)
    without = by_layer(costs, edges, lambda x: limited_total(apart, x), actual)
    table.insert(1, "independent", without["expected"])
    reaching = [int(np.sum((totals > lower) * costs.data.weights)) for lower in edges[:-1]]
    table.insert(0, "policies", reaching)
    notes = [
        "Each row is a layer: the part of every policy's total that lies between lower and upper. "
        "The column policies counts the totals that reach it. independent is what the same "
        "frequency and severity would cost without dependence. std_err is the sampling error of "
        "the actual cost, and understates that error if few totals reach the layer.",
        "ratio is the layer's expected cost over its actual cost. limited_ratio is the same for "
        "whole totals, limited to the layer's upper end.",
    ]
    if text := smoothed_totals(costs.data):
        notes.append(text)
        warn(text, DataWarning)
    return annotated(table, notes)


def _limited_sums(totals: Array, weights: Array, edges: Array) -> list[Array]:
    """At each edge x, the sums of min(S, x) and of its square, and the weight above x."""
    place = np.searchsorted(edges, totals)
    above = tail_sums(np.bincount(place, weights, len(edges) + 1))[1:-1]
    capped = np.minimum(totals, edges[-1])
    below = [np.cumsum(np.bincount(place, weights * capped**k, len(edges) + 1)) for k in (1, 2)]
    return [below[0][:-1] + above * edges, below[1][:-1] + above * edges**2, above]


@silenced()
def evidence(fitted: FittedModel, terms: Mapping[str, Any], payment: bool) -> list[Any]:
    """The actual and the simulated totals, summed up so that any layer can be judged without them.

    A simulation is far quicker than pricing every layer, and also shows what chance can do.
    """
    if smoothed_totals(fitted.tables.portfolio):
        return []
    priced, totals = under_terms(fitted, terms, payment)
    policies = priced.policies(priced.coherent(fitted.estimates.params))
    weights = np.broadcast_to(fitted.tables.portfolio.weights, totals.shape).astype(float)
    book, claims = weights.sum(), weights @ policies.count.mean()
    size = int(min(_BOOKS, _MOST_DRAWS / (book + claims)) * book) + 1
    rows = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) * book / size)
    drawn = policies.take(rows).draw(size, np.random.default_rng(0))
    simulated = np.bincount(drawn.policy, drawn.amounts, size)

    positive = totals[totals > 0] if totals.any() else np.ones(1)
    ends = np.log10([np.quantile(positive, 0.1), 2 * positive.max()])
    rungs = np.arange(*np.ceil(_EDGES_PER_DECADE * ends))
    edges = np.append(0, 10 ** (rungs / _EDGES_PER_DECADE))
    actual, _, reaching = _limited_sums(totals, weights, edges)
    expected, squares, _ = _limited_sums(simulated, np.full(size, book / size), edges)
    return [edges, actual, reaching, expected, squares, book / size]


def remembered_evidence(fitted: FittedModel, terms: dict[str, Any], payment: bool) -> list[Any]:
    """Under the call's terms per claim if the fitted policies can have them, or else their own."""
    known = fitted.known.setdefault(Known.ANNUAL_LAYERS, {})
    if fitted.kept_tables is not None and obstacle_to(fitted, terms):
        terms = {}
    key = repr(sorted((name, str(value)) for name, value in terms.items())) + "net" * payment
    if key not in known and fitted.kept_tables is not None:
        known[key] = evidence(fitted, terms, payment)
    return known.get(key) or known.get("[]", [])


def warn_if_contradicted(
    fitted: FittedModel, layer: AnnualLayer, inputs: Mapping[str, Any], payment: bool
) -> None:
    terms = terms_in(inputs, ("deductible", "limit"))
    if not (found := remembered_evidence(fitted, terms, payment)):
        return
    edges, actual, reaching, expected, squares, weight = found
    lower, upper = np.broadcast_arrays(*map(np.atleast_1d, layer))
    # Layers that begin and end between the same edges are judged as one.
    codes = np.searchsorted(edges, lower) * (len(edges) + 1) + np.searchsorted(edges, upper)
    first = ~pd.Series(codes).duplicated().to_numpy() & ((lower > 0) | np.isfinite(upper))
    highest = edges[max(np.sum(reaching >= _ENOUGH_TOTALS) - 1, 0)]
    asked = lower[first]
    lower, upper = np.minimum(asked, float(f"{highest:.2g}")), upper[first]

    def between(sums: Array) -> Array:
        return np.interp(upper, edges, sums) - np.interp(lower, edges, sums)

    cost, mean = between(actual), between(expected)
    # One more simulated total at the top allows for what so few draws can miss.
    width = np.minimum(upper, edges[-1] / 2) - lower
    square = np.maximum(between(squares) - 2 * lower * mean, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (square + weight * width**2) * (1 + weight)
        ample = mean + weight * width
        too_high = stats.gamma.sf(cost, ample**2 / variance, scale=variance / ample)
        variance = square * (1 + weight)
        too_low = stats.gamma.cdf(cost, mean**2 / variance, scale=variance / mean)
        misses = np.where(np.fmin(too_high, too_low) < _CHANCE, np.abs(mean / cost - 1), 0)
    if np.any(misses > _MATERIAL):
        worst = np.nanargmax(misses)
        top = f"and below {upper[worst]:,.6g} " if upper[worst] < np.inf else ""
        text = (
            f"The fitted policies contradict this price. Of their totals' actual cost above "
            f"{lower[worst]:,.6g} {top}the model expects about {mean[worst] / cost[worst]:.0%}, "
            "which is beyond chance. "
        )
        if asked[worst] > lower[worst]:
            text += f"Too few of them exceed {asked[worst]:,.6g} to judge that layer itself. "
        advice = "See layer_costs(annual=True), and try another frequency or severity family."
        warn(text + advice, BalanceWarning)
