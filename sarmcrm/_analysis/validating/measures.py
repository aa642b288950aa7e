"""Measures of a tariff's quality. Each comes with every policy's influence on it.

The variance of a measure is the sum of the squared influences, and likewise for a difference.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._typing import Array

Measured = tuple[float, Array]
# Two tariffs that are nearly the same can differ beyond chance, by an amount that nobody cares for.
_NEGLIGIBLE = 1e-3
_SAME_BALANCE = 0.01
_TIED = 1e-10  # two premiums that are this close differ only by rounding
_RIVALS = {"glm": "the two GLMs", "tariff": "the tariff alone", "count_only": "rating on counts"}


class Outcomes(NamedTuple):
    """Each policy's total, exposure, weight and cluster; its count, and those expected."""

    actual: Array
    exposure: Array
    weights: Array
    clustering: Clustering
    counts: Array
    expected_counts: Array
    glm_counts: Array

    def take(self, rows: Array) -> Outcomes:
        arrays = {name: x[rows] for name, x in self._asdict().items() if isinstance(x, np.ndarray)}
        codes = self.clustering.codes
        clustering = replace(self.clustering, codes=None if codes is None else codes[rows])
        return self._replace(clustering=clustering, **arrays)

    def error(self, influence: Array) -> float:
        return float(np.sqrt(self.clustering.variance(influence, self.weights)))

    def share_below(self, rank: Array, amounts: Array) -> Array:
        """The share of `amounts` on policies of a lower rank, and half of that on tied ones."""
        shares = np.bincount(rank, self.weights * amounts)
        return ((np.cumsum(shares) - shares / 2) / shares.sum())[rank]

    def tenths(self, order_by: Array) -> sparse.csr_array:
        """Each policy's share in each tenth of the exposure.

        Tied policies that straddle two tenths are all divided alike, so their order cannot matter.
        """
        rank = _ranks(order_by)
        widths = np.bincount(rank, self.weights * self.exposure)
        widths *= 10 / widths.sum()
        starts = np.cumsum(widths) - widths
        columns = []
        for tenth in range(10):
            overlap = np.minimum(starts + widths, tenth + 1) - np.maximum(starts, tenth)
            columns.append(sparse.csr_array(np.clip(overlap / widths, 0, 1)[:, None]))
        return sparse.csr_array(sparse.hstack(columns))[rank]


def _ranks(values: Array) -> Array:
    """Ranks from 0 upwards. Values that differ only in their last digits are tied."""
    distinct, place = np.unique(values, return_inverse=True)
    steps = np.diff(distinct) > _TIED * np.abs(distinct[1:])
    return np.append(0, np.cumsum(steps))[place]


def mean(outcomes: Outcomes, values: Array) -> Measured:
    average = float(np.average(values, weights=outcomes.weights))
    return average, (values - average) / outcomes.weights.sum()


def balance(outcomes: Outcomes, premium: Array) -> Measured:
    total = outcomes.weights @ outcomes.actual
    ratio = outcomes.weights @ premium / total
    return ratio, (premium - ratio * outcomes.actual) / total


def gini(outcomes: Outcomes, premium: Array) -> Measured:
    """2 (sum of y F) / (sum of y) - 1, where F is the share of exposure at lower rates."""
    actual, exposure, weights = outcomes.actual, outcomes.exposure, outcomes.weights
    if np.isnan(premium).any() or not actual.any():
        return np.nan, premium * np.nan
    order = _ranks(premium / exposure)
    rank = outcomes.share_below(order, exposure)
    claims_above = 1 - outcomes.share_below(order, actual)
    mean_rank = np.average(rank, weights=weights * actual)
    through_claims = actual * (rank - mean_rank) / (weights @ actual)
    through_exposure = exposure * (claims_above - mean_rank) / (weights @ exposure)
    return 2 * mean_rank - 1, 2 * (through_claims + through_exposure)


def deviance(outcomes: Outcomes, premium: Array) -> Measured:
    """At the power 1.5, Tweedie's unit deviance is 4 (sqrt(y) - sqrt(mu))^2 / sqrt(mu)."""
    root = np.sqrt(premium)
    return mean(outcomes, 4 * (np.sqrt(outcomes.actual) - root) ** 2 / root)


@np.errstate(invalid="ignore", divide="ignore")  # a policy may have been priced at zero
def compare(
    outcomes: Outcomes, premiums: Mapping[str, Array], log_scores: Mapping[str, Array]
) -> pd.DataFrame:
    measures = {
        "balance": (balance, premiums),
        "gini": (gini, premiums),
        "deviance": (deviance, premiums),
        "log_score": (mean, log_scores),
    }
    rows = {}
    for name, (measure, values) in measures.items():
        ours, influence = measure(outcomes, values["fitted"])
        row = rows[name] = {"fitted": ours}
        for rival in rivals_in(premiums):
            row[rival], other = measure(outcomes, values[rival])
            row[_error_column(rival)] = outcomes.error(influence - other)
        row["difference"] = ours - row["glm"]
    order = ["fitted", "glm", "difference", "std_err"]
    for rival in rivals_in(premiums):
        if rival != "glm":
            order += [rival, _error_column(rival)]
    return pd.DataFrame(rows).T[order]


def rivals_in(premiums: Mapping[str, Array]) -> list[str]:
    return [name for name in premiums if name != "fitted"]


def title_of(rival: str, premiums: Mapping[str, Array]) -> str:
    """A user's own tariff may be called "tariff", unless an experience rating has taken that."""
    if rival == "fitted":
        return "this fit"
    is_ours = rival == "glm" or (rival in _RIVALS and _RIVALS.keys() <= premiums.keys())
    return _RIVALS[rival] if is_ours else repr(rival)


def _error_column(rival: str) -> str:
    return "std_err" if rival == "glm" else f"{rival}_std_err"


def verdicts(
    table: pd.DataFrame, outcomes: Outcomes, premiums: Mapping[str, Array]
) -> Iterator[str]:
    if not outcomes.actual.any():
        yield "There were no claims to judge the premiums by."
        return
    ratio, influence = balance(outcomes, premiums["fitted"])
    error = outcomes.error(influence)
    yield f"The premiums are {ratio:.1%} of the claims, with a sampling error of {error:.1%}."
    for rival in rivals_in(premiums):
        yield from _verdicts_against(table, rival, error / ratio, title_of(rival, premiums))


def _verdict_on_the_balance(ours: float, theirs: float, error: float) -> str:
    """Both ratios share the claims' relative `error`, so the claims could lie nearer to either.

    One of the two is better only if it stays the nearer with the claims moved by two errors.
    """
    if abs(np.log(ours / theirs)) < _SAME_BALANCE:
        return "All but equal to"
    if abs(np.log(ours * theirs)) / 2 <= 2 * error:
        return "Within chance of"
    return "Better than" if abs(np.log(ours)) < abs(np.log(theirs)) else "Worse than"


def _verdicts_against(
    table: pd.DataFrame, rival: str, error_of_claims: float, title: str
) -> Iterator[str]:
    measures_by_verdict: dict[str, list[str]] = {}
    balances = table.loc["balance", ["fitted", rival]]
    if balances.notna().all():
        ours, theirs = balances
        measures_by_verdict[_verdict_on_the_balance(ours, theirs, error_of_claims)] = ["balance"]
    for name, higher_is_better in (("gini", True), ("deviance", False), ("log_score", True)):
        ours, theirs, error = table.loc[name, ["fitted", rival, _error_column(rival)]]
        difference = ours - theirs
        if np.isnan(difference):
            continue
        if abs(difference) <= 2 * error:
            verdict = "Within chance of"
        elif abs(difference) < _NEGLIGIBLE * max(abs(ours), 1):
            verdict = "All but equal to"
        elif (difference > 0) == higher_is_better:
            verdict = "Better than"
        else:
            verdict = "Worse than"
        measures_by_verdict.setdefault(verdict, []).append(name)
    for verdict, names in measures_by_verdict.items():
        yield f"{verdict} {title}: {', '.join(names)}."
