"""Actual against expected cost in each segment of the fitted policies, and when to warn of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.annotated import annotated, index_of_pairs
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.judging.balance import FittedCosts
from sarmcrm._analysis.laws import Predictor, count_law, laws_by_claim, ultimate_amounts
from sarmcrm._analysis.segments import Noise, Segments
from sarmcrm._analysis.validating.baseline import baseline, glm_claim_means, glm_premiums
from sarmcrm._arrays import log_threshold
from sarmcrm._data.columns import column, plain
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.likelihood.ratios import CAPPED_SHARE
from sarmcrm._estimation.optimisation.start import least_squares
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import silenced
from sarmcrm._probability.laws.policies import PolicyLaws, limited_mean
from sarmcrm._typing import Array, ColumnName

TOTAL: tuple[ColumnName, object] = ("(total)", "")
_LEAST_MISS = 0.05
_FALSE_ALARMS = 0.03  # of sound fits: half for the total, and half shared among the segments
_FEWEST_CLAIMS = 30  # expected in a segment; the cost of fewer is too skewed to judge
# Premiums this close to the GLMs' are theirs, and so is any miss.
_SAME_PREMIUM = 0.02
# The quick look at the claims lets a little more through than the full check would warn of.
_SUSPECT_MISS, _SUSPECT_Z = 0.04, 0.8


class _Rows(NamedTuple):
    """Policies, or claims. `figures` are summed by segment, and include the actual cost."""

    figures: dict[str, Array]
    weights: Array
    noise: Noise

    def by(self, segments: Segments) -> pd.DataFrame:
        members, labels = segments
        sums = {name: (self.weights * values) @ members for name, values in self.figures.items()}
        return pd.DataFrame(sums, labels).assign(std_err=self.noise.errors(members))


def _variables(fitted: FittedModel) -> list[ColumnName]:
    reader = fitted.reader
    terms = reader.inputs.columns_of(("deductible", "limit"))
    names = reader.count.columns + reader.severity.columns
    names += [name for name in terms if name not in reader.claim_columns]
    return list(dict.fromkeys(names))


def _policies(fitted: FittedModel, costs: FittedCosts, limit: float, **more: Array) -> _Rows:
    ones = np.ones(len(costs.data.counts))
    exposure = fitted.reader.inputs.read("exposure", fitted.tables.policies) * ones
    actual, expected, claims = costs.actual(limit), costs.expected(limit), costs.expected_counts()
    figures = {"exposure": exposure, "claims": costs.data.counts, "expected_claims": claims}
    figures |= {"actual": actual, "expected": expected, **more}
    weights = costs.data.weights * ones
    return _Rows(figures, weights, Noise(actual, expected, claims, weights, fitted.clustering))


def _claims(fitted: FittedModel, laws: PolicyLaws, limit: float, **more: Array) -> _Rows:
    """The claims that occurred, each against its own expected size."""
    data, clusters = fitted.tables.portfolio, fitted.clustering.codes
    actual = ultimate_amounts(fitted.layout, fitted.estimates.params, data, limit)
    expected, ones = _mean_claims(laws, limit), np.ones(len(actual))
    figures = {"exposure": ones * np.nan, "claims": ones, "expected_claims": ones}
    figures |= {"actual": actual, "expected": expected, **more}
    if clusters is None and np.ndim(data.weights):  # a policy's copies are not one cluster
        clustering = Clustering()
    else:
        clustering = Clustering(
            "cluster", data.policy if clusters is None else clusters[data.policy]
        )
    weights = data.claim_weights * ones
    return _Rows(figures, weights, Noise(actual, expected, ones, weights, clustering))


def _mean_claims(laws: PolicyLaws, limit: float) -> Array:
    return limited_mean(laws, limit) / laws.count.mean()


def _laws(fitted: FittedModel) -> PolicyLaws:
    data = fitted.tables.portfolio.on_policy_terms()
    return laws_by_claim(fitted.layout, fitted.estimates.params, data)


def _table(
    fitted: FittedModel, names: Sequence[ColumnName], policies: _Rows | None, claims: _Rows | None
) -> pd.DataFrame:
    """The total, and then each variable's segments. `claims` serve where `policies` cannot."""
    tables, reader = fitted.tables, fitted.reader
    whole = policies or claims
    assert whole is not None
    everyone = Segments.of_codes(np.zeros(len(whole.weights), np.intp), pd.Index([""]))
    parts, keys = [whole.by(everyone)], [TOTAL]
    for name in names:
        if name in reader.claim_columns:
            rows, values = claims, column(tables.claims, name)
        elif policies:
            rows, values = policies, column(tables.policies, name)
        else:
            rows, values = claims, column(tables.policies, name).iloc[tables.portfolio.policy]
        assert rows is not None
        volume = rows.weights * np.nan_to_num(rows.figures["exposure"], nan=1.0)
        segments = Segments.of_values(plain(values), volume, reader.takes_as_labels(name))
        if len(segments.labels) > 1:
            parts.append(rows.by(segments))
            keys += [(name, label) for label in segments.labels]
    return pd.concat(parts, ignore_index=True).set_axis(index_of_pairs(keys))


def segment_balance(
    fitted: FittedModel, variables: Sequence[ColumnName] | None, limit: float | None
) -> pd.DataFrame:
    fitted.usable_params()
    if limit is not None:
        fitted.support.require(Feature.SINGLE_CLAIM)
        if isinstance(limit, str) or np.ndim(limit) or not limit > 0:
            raise ValueError(f"limit must be one positive amount, not {limit!r}.")
    cap = limit or np.inf
    if variables is None:
        variables = _variables(fitted)
    names = [variables] if isinstance(variables, str) else list(variables)
    policies = _policies(fitted, FittedCosts(fitted), cap)
    if np.isinf(policies.figures["expected"]).any():
        raise ValueError("The fitted severity has no finite mean. Pass limit=.")
    notes = ["std_err is the sampling error of the actual cost, as the expected cost implies it."]
    claims = None
    if set(names) & set(fitted.reader.claim_columns):
        claims = _claims(fitted, _laws(fitted), cap)
        notes.append("For a column of the claims, expected is that of the claims that occurred.")
    if limit:
        notes.append(f"Each loss is limited to {limit:,.0f}.")
    table = _table(fitted, names, policies, claims).drop(columns="expected_claims")
    table["actual_over_expected"] = table["actual"] / table["expected"]
    return annotated(table.astype({"claims": int}), notes)


def _misses(table: pd.DataFrame, least: float, share_of_z: float = 1.0) -> pd.DataFrame:
    """The segments that miss by over `least` and beyond chance, with the clearest first."""
    table = table[table["expected_claims"] >= _FEWEST_CLAIMS]
    is_total = np.array([key == TOTAL for key in table.index], bool)
    critical = stats.norm.isf(_FALSE_ALARMS / 4 / np.where(is_total, 1, len(table)))
    # A cost is skewed: it is often far above its mean, and seldom far below.
    ratio = table["actual"] / table["expected"]
    gap = np.where(ratio > 1, np.log(ratio), 2 * (np.sqrt(ratio) - 1))
    z = gap * table["expected"] / table["std_err"]
    is_missed = (z.abs() > share_of_z * critical) & ((1 / ratio - 1).abs() > least)
    return table[is_missed].iloc[np.argsort(-z[is_missed].abs().to_numpy())]


def _is_suspect(fitted: FittedModel, laws: PolicyLaws, cap: float) -> bool:
    """A quick look, which needs no design of the policies' severity and no GLMs."""
    layout, params, data = fitted.layout, fitted.estimates.params, fitted.tables.portfolio
    counts = count_law(layout, params, Predictor(data.count_design, data.count_offset)).mean()
    if abs(np.sum(data.weights * counts) / np.sum(data.weights * data.counts) - 1) > _SAME_PREMIUM:
        return True
    means = _mean_claims(laws, np.inf)
    if np.isfinite(means).all():
        # One step of a gamma GLM from this fit shows how far the GLM's mean claims are from it.
        ratios = ultimate_amounts(layout, params, data, np.inf) / means
        design, free = data.severity_design, layout.severity.free_columns
        weights = data.claim_weights if np.ndim(data.weights) or np.ndim(data.repeats) else None
        (step,) = least_squares(design, free, ratios - 1, weights=weights)
        total = np.average(ratios, weights=data.claim_weights * means)
        if max(np.abs(design.times(step)).max(), abs(total - 1)) < _SUSPECT_MISS:
            return False
    table = _table(fitted, _variables(fitted), None, _claims(fitted, laws, cap))
    return not _misses(table, _SUSPECT_MISS, _SUSPECT_Z).empty


def _unshared_misses(fitted: FittedModel, laws: PolicyLaws, cap: float) -> pd.DataFrame:
    """The misses that two GLMs with the same formulas do not have."""
    costs = FittedCosts(fitted)
    policies = None
    has_glms = not np.isnan(baseline(fitted).params).any()
    limits = {"glm": cap, "glm_premium": np.inf} if has_glms else {}
    if costs.priced:
        of_glms = {key: glm_premiums(fitted, costs.priced, at)[0] for key, at in limits.items()}
        policies = _policies(fitted, costs, cap, premium=costs.expected(np.inf), **of_glms)
    claims = None
    if not costs.priced or fitted.reader.peril_columns:
        of_glms = {key: glm_claim_means(fitted, at) for key, at in limits.items()}
        claims = _claims(fitted, laws, cap, premium=_mean_claims(laws, np.inf), **of_glms)
    misses = _misses(_table(fitted, _variables(fitted), policies, claims), _LEAST_MISS)
    if not has_glms:
        return misses
    ours, theirs = (np.log(misses[name] / misses["actual"]) for name in ("expected", "glm"))
    is_shared = np.sign(ours) * (ours - theirs) < np.log1p(_LEAST_MISS) - _SAME_PREMIUM / 2
    is_shared |= np.abs(np.log(misses["premium"] / misses["glm_premium"])) < _SAME_PREMIUM
    return misses[~is_shared]


def _cap(fitted: FittedModel) -> float:
    """A round amount near the 99.5th percentile, so that no single claim decides the verdict."""
    if not fitted.support.has(Feature.SINGLE_CLAIM):
        return np.inf
    data = fitted.tables.portfolio
    size = round(CAPPED_SHARE * data.claim_total)
    return float(f"{np.exp(log_threshold(data.log_amounts, data.claim_weights, size)):.2g}")


def _in_words(fitted: FittedModel, misses: pd.DataFrame, cap: float) -> Iterator[str]:
    (name, level), worst = next(iter(misses.iterrows()))
    shown = f"{level:g}" if isinstance(level, float) else level
    where = "in total" if (name, level) == TOTAL else f"where {name} is {shown}"
    start = f"With each loss limited to {cap:,.0f}, the" if np.isfinite(cap) else "The"
    yield (
        f"{start} premiums are {worst['expected'] / worst['actual']:.2f} times the claims {where} "
        f"(a sampling error of {worst['std_err'] / worst['expected']:.1%}). Two GLMs with the same "
        "formulas do not miss by so much."
    )
    if len(misses) > 1:
        yield f"In all, {len(misses)} rows of segment_balance() are off by over {_LEAST_MISS:.0%}."
    spec = fitted.layout.spec
    of_count = worst["expected_claims"] / max(worst["claims"], 1)
    if np.log(of_count) / np.log(worst["expected"] / worst["actual"]) > 0.5:
        yield (
            f"The frequency is the cause, as it expects {of_count:.2f} times the number of claims. "
            "Add a term or a smooth() to its formula. With freq_family='poisson' it balances on "
            "each level of a factor."
        )
    elif Known.MEAN_FAILED in fitted.known:
        yield "Fit each cover by itself, or try a simpler severity family."
    else:
        yield f"{spec.sev_fit.balance_advice(spec)}."


def imbalance(fitted: FittedModel) -> str:
    """The text of a warning, if the premiums miss the fitted claims in total or in a segment."""

    @np.errstate(all="ignore")
    @silenced()
    def compute() -> str:
        if fitted.estimates.failures:
            return ""
        laws, cap = _laws(fitted), _cap(fitted)
        if not _is_suspect(fitted, laws, cap):
            return ""
        misses = _unshared_misses(fitted, laws, cap)
        return "" if misses.empty else " ".join(_in_words(fitted, misses, cap))

    return fitted.remembered(Known.IMBALANCE, compute)
