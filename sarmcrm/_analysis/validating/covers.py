"""Judging the sum of several covers, and testing that their claims are independent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.segments import Noise
from sarmcrm._analysis.validating.scores import Scores
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.report import DataReport
from sarmcrm._data.rows import counted
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array


def _spread_out(scores: Scores, positions: Array, values: Array) -> Array:
    """A cover's values at these places in the user's table, and 0 where it has no exposure."""
    series = pd.Series(values, scores.positions)
    return series.reindex(positions, fill_value=0.0).to_numpy()


def added(covers: Mapping[str, Scores]) -> Scores:
    """The sum of the covers. A policy that one cover cannot price is left out of it."""
    parts = list(covers.values())
    unpriced = np.concatenate([part.unpriced for part in parts])
    everywhere = np.concatenate([part.positions for part in parts])
    positions, first = np.unique(everywhere, return_index=True)
    is_priced = ~np.isin(positions, unpriced)
    positions, first = positions[is_priced], first[is_priced]
    if not len(positions):
        raise DataError("No policy has a price for every cover.")

    def total(values: list[Array]) -> Array:
        return np.sum([_spread_out(part, positions, x) for part, x in zip(parts, values)], axis=0)

    def of_first_cover(values: list[Array]) -> Array:
        return np.concatenate(values)[first]

    outcomes = [part.outcomes for part in parts]
    weights = of_first_cover([own.weights for own in outcomes])
    for name, part in covers.items():
        own = _spread_out(part, positions, part.outcomes.weights)
        if np.any((own > 0) & (own != weights)):
            raise DataError(f"Cover {name!r} has other freq_weights than the covers before it.")
    frames = [part.policies.frame for part in parts]
    if all(np.array_equal(part.positions, positions) for part in parts):
        frame = frames[0]
    else:
        frame = pd.concat(frames).iloc[first]
    summed = outcomes[0]._replace(
        actual=total([own.actual for own in outcomes]),
        exposure=of_first_cover([own.exposure for own in outcomes]),
        weights=weights,
        clustering=_shared_clusters(parts, positions),
        counts=total([own.counts for own in outcomes]),
        expected_counts=total([own.expected_counts for own in outcomes]),
        glm_counts=total([own.glm_counts for own in outcomes]),
    )
    notes = [f"Cover {name!r}: {note}" for name, part in covers.items() for note in part.notes]
    if left_out := int(np.sum(~is_priced)):
        notes.append(f"The sum leaves out {counted(left_out, 'row')} that some cover dropped.")
    entries = []
    for name, part in covers.items():
        entries += [replace(e, reason=f"in cover {name!r}, {e.reason}") for e in part.entries]
    return Scores(
        replace(parts[0].policies, frame=frame),
        positions,
        summed,
        {name: total([part.premiums[name] for part in parts]) for name in parts[0].premiums},
        {name: total([part.log_scores[name] for part in parts]) for name in parts[0].log_scores},
        tuple(entries),
        notes,
        np.unique(unpriced),
        parts[0].size,
    )


def _shared_clusters(parts: list[Scores], positions: Array) -> Clustering:
    """Those of the first cover that has any. A policy outside that cover is its own cluster."""
    for part in parts:
        clustering = part.outcomes.clustering
        if clustering.codes is not None:
            codes = pd.Series(clustering.codes, part.positions).reindex(positions)
            own = pd.Series(-1 - np.arange(len(positions)), positions)
            return replace(clustering, codes=pd.factorize(codes.fillna(own))[0])
    return Clustering()


def _standardised(scores: Scores, measure: str) -> Array:
    """Residuals with a variance of about 1, from premiums that are balanced first."""
    outcomes = scores.outcomes
    actual, expected = outcomes.actual, scores.premiums["fitted"]
    if measure == "count":
        actual, expected = outcomes.counts, outcomes.expected_counts
    noise = Noise(actual, expected, outcomes.expected_counts, outcomes.weights, Clustering())
    return noise.residuals / np.where(noise.spreads > 0, noise.spreads, np.inf)


def independence(covers: Mapping[str, Scores]) -> pd.DataFrame:
    """For each pair of covers, the correlation of their residuals, and a test that it is 0."""
    rows = {}
    for names in combinations(covers, 2):
        shared = reduce(np.intersect1d, [covers[name].positions for name in names])
        if len(shared) < 2:
            continue
        one, other = (covers[name].only(shared) for name in names)
        outcomes = one.outcomes
        for measure in ("count", "cost"):
            a, b = _standardised(one, measure), _standardised(other, measure)
            size = outcomes.weights.sum()
            scale = max(np.sqrt((outcomes.weights @ a**2) * (outcomes.weights @ b**2)), 1e-300)
            correlation = outcomes.weights @ (a * b) / scale
            # Where few policies claim on both, the products understate their own error. That under
            # independence is then the larger, while theirs allows for clusters and for skewness.
            error = max(1 / np.sqrt(size), outcomes.error(a * b / scale - correlation / size))
            pvalue = 2 * stats.norm.sf(abs(correlation) / error)
            rows[(*names, measure)] = correlation, error, pvalue
    index = pd.MultiIndex.from_tuples(list(rows), names=["cover", "other", "measure"])
    return pd.DataFrame(list(rows.values()), index, ["correlation", "std_err", "pvalue"])


def _variance_ratio(total: Scores, covers: Mapping[str, Scores]) -> float:
    """The variance of the policies' totals, over the sum of their covers' variances."""
    residuals = []
    for scores in covers.values():
        actual, expected = scores.outcomes.actual, scores.premiums["fitted"]
        balanced = (
            expected * (scores.outcomes.weights @ actual) / (scores.outcomes.weights @ expected)
        )
        residuals.append(_spread_out(scores, total.positions, actual - balanced))
    together, apart = np.sum(residuals, axis=0) ** 2, np.sum(np.square(residuals), axis=0)
    return float(total.outcomes.weights @ together / (total.outcomes.weights @ apart))


def _verdict(table: pd.DataFrame, ratio: float) -> list[str]:
    if table.empty:
        return []
    clear = table[table["pvalue"] < 0.05 / len(table)]
    if clear.empty:
        return ["The covers' claims show no dependence, as their sum assumes."]
    one, other, measure = strongest = clear["correlation"].abs().idxmax()
    correlation = clear.loc[strongest, "correlation"]
    return [
        f"The covers are not independent: the {measure}s of {one!r} and {other!r} have a "
        f"correlation of {correlation:.3f} beyond their rating variables. Premiums still add up, "
        f"but these policies' totals have {ratio:.2f} times the variance of independent covers."
    ]


class CombinedValidation(Validation):
    """The `Validation` of the sum of several covers, from `CombinedResults.validate`.

    Attributes
    ----------
    covers : dict
        Maps each cover's name to its own `Validation`.
    independence : DataFrame
        For each pair of covers, the correlation between a policy's residuals in the two, with its
        standard error and a p-value for independence. One row is for counts, and one for costs.
    """

    def __init__(self, total: Scores, covers: Mapping[str, Scores]) -> None:
        self.covers = {name: scores.validation() for name, scores in covers.items()}
        self.independence = independence(covers)
        notes = _verdict(self.independence, _variance_ratio(total, covers))
        for name, own in self.covers.items():
            notes.append(f"Cover {name!r}: {' '.join(own._verdicts())}")
        report, notes = DataReport(total.entries), notes + total.notes
        super().__init__(
            total.outcomes, total.premiums, total.log_scores, total.policies, report, notes
        )
