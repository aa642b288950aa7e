"""Expected against actual cost on the fitted policies: in all, and by layer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._analysis.annotated import annotated
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import laws_by_claim, ultimate_amounts
from sarmcrm._analysis.pricing.prediction import beyond_the_data
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._exceptions import DataError, silenced
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._typing import Array


class Balance(NamedTuple):
    """Expected over claimed, the relative error of the claimed total, and a note on the tail."""

    ratio: float
    error: float
    tail_note: str


class FittedCosts:
    """Expected and actual totals by policy.

    Amounts that are absent count as average ones, and open claims at their expected ultimate size.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.data = data = fitted.tables.portfolio
        reader, params = fitted.reader, fitted.estimates.params
        # The counts can exceed the claim rows, where amounts are absent.
        self.gross_up = np.sum(data.weights * data.counts) / data.claim_total
        self.tail_note = ""
        self.priced: PricedRows | None = None
        try:
            with silenced():
                new = read_new_rows(reader, fitted.tables, None, reader.policy_terms)
                priced = price(fitted, new, Question())
            self.policies = priced.policies(params)
            self.tail_note = beyond_the_data(fitted, priced)
            self.priced = priced
        except (DataError, ImportError):
            # A policy has no price of its own, as when a term depends on the other rows. Each
            # claim that occurred is then expected at its own terms.
            self.policies = laws_by_claim(fitted.layout, params, data.on_policy_terms())

    def expected(self, limit: float) -> Array:
        means = limited_mean(self.policies, limit)
        if self.priced:
            return means
        return self._by_policy(means / self.policies.count.mean())

    def expected_counts(self) -> Array:
        return self.policies.mean_count() if self.priced else self.data.counts.astype(float)

    def actual(self, limit: float) -> Array:
        layout, params = self.fitted.layout, self.fitted.estimates.params
        return self._by_policy(ultimate_amounts(layout, params, self.data, limit))

    def _by_policy(self, values: Array) -> Array:
        return self.gross_up * self.data.sum_by_policy(values)

    def compare(self, expected: Array, actual: Array) -> tuple[float, float, float]:
        """The two totals, and the sampling error of the actual."""
        expected_total = np.sum(self.data.weights * expected)
        actual_total = np.sum(self.data.weights * actual)
        # The premiums are balanced first, or an imbalance would inflate its own error.
        centre = expected * actual_total / expected_total if 0 < expected_total < np.inf else 0.0
        variance = self.fitted.clustering.variance(actual - centre, self.data.weights)
        return expected_total, actual_total, np.sqrt(variance)


def balance(fitted: FittedModel) -> Balance:
    @np.errstate(all="ignore")  # a fit that failed may have any parameters
    def compute() -> Balance:
        costs = FittedCosts(fitted)
        expected, actual, error = costs.compare(costs.expected(np.inf), costs.actual(np.inf))
        ratio = np.inf if np.isinf(expected) else expected / actual
        return Balance(float(ratio), float(error / actual), costs.tail_note)

    return fitted.remembered(Known.BALANCE, compute)


def round_edges(amounts: Array) -> list[float]:
    """Round amounts from the median claim to beyond the largest, about three times apart."""
    ladder = np.outer(10.0 ** np.arange(-12, 16), [1, 3]).ravel()
    first, last = np.searchsorted(ladder, [np.median(amounts), amounts.max()])
    return ladder[first : last + 1].tolist()


def edges_with_claims(amounts: Array) -> list[float]:
    """Round amounts that leave about ten of these or more in the highest layer."""
    shares = np.array([0.5, 0.25, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001])
    quantiles = np.quantile(amounts, 1 - shares[shares * len(amounts) >= 10])
    edges = [float(f"{quantile:.2g}") for quantile in quantiles]
    return [edge for edge in edges if np.sum(amounts > edge) >= 5]


def layer_edges(limits: Sequence[float] | float) -> Array:
    inner = list(limits) if isinstance(limits, Iterable) else [limits]
    if any(isinstance(limit, str) or not limit >= 0 for limit in inner):
        raise ValueError(f"limits must be positive amounts, such as [1000, 5000], not {limits!r}.")
    return np.unique([0, *inner, np.inf])


def by_layer(
    costs: FittedCosts,
    edges: Array,
    expected_up_to: Callable[[float], Array],
    actual_up_to: Callable[[float], Array],
) -> pd.DataFrame:
    rows = []
    expected_below = actual_below = np.zeros(1)
    for upper in edges[1:]:
        # A layer costs what is paid up to its upper end, less what is paid up to its lower.
        expected, actual = expected_up_to(upper), actual_up_to(upper)
        rows.append(costs.compare(np.maximum(expected - expected_below, 0), actual - actual_below))
        expected_below, actual_below = expected, actual
    index = pd.MultiIndex.from_arrays([edges[:-1], edges[1:]], names=["lower", "upper"])
    table = pd.DataFrame(rows, index, ["expected", "actual", "std_err"])
    table["ratio"] = table["expected"] / table["actual"].where(table["actual"] > 0)
    table["limited_ratio"] = table["expected"].cumsum() / table["actual"].cumsum()
    table["expected_over_actual"] = table["ratio"]
    return table


def layer_costs(fitted: FittedModel, limits: Sequence[float] | float | None) -> pd.DataFrame:
    fitted.usable_params()
    costs = FittedCosts(fitted)
    amounts = costs.data.amounts
    edges = layer_edges(round_edges(amounts) if limits is None else limits)
    reaching = [np.sum((amounts > lower) * costs.data.claim_weights) for lower in edges[:-1]]
    table = by_layer(costs, edges, costs.expected, costs.actual)
    table.insert(0, "claims", reaching)
    notes = [
        "Each row is a layer: the part of every loss that lies between lower and upper. The column "
        "claims counts the losses that reach it. std_err is the sampling error of the actual cost, "
        "and understates that error if few losses reach the layer.",
        "ratio is the layer's expected cost over its actual cost. limited_ratio is the same for "
        "whole losses, limited to the layer's upper end.",
    ]
    if number := int(np.sum(costs.data.is_open * costs.data.claim_weights)):
        notes.append(f"{number:,} open claims count in actual at their expected ultimate size.")
    return annotated(table.astype({"claims": int}), notes)
