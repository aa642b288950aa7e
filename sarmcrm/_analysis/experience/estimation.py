"""Estimating an experience rating from a fit: first the counts, and then the elasticity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sarmcrm._analysis.experience.counts import LOWER, UPPER, Maximum, Panel, maximise
from sarmcrm._analysis.experience.credibility import Credibility, mean_log_effect
from sarmcrm._analysis.experience.history import History, read_holders
from sarmcrm._analysis.experience.periods import (
    doubt_merged_dates,
    read_periods,
    refuse_codes,
    unit_of,
)
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.laws import (
    Predictor,
    count_law,
    laws_by_claim,
    ultimate_amounts,
)
from sarmcrm._analysis.pricing.kinds import find_kinds
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.columns import has_column, no_such_column
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.rows import listed
from sarmcrm._estimation.parameters import SEVERITY
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import DataError, silenced
from sarmcrm._typing import Array, ColumnName

_LEAST_EVIDENCE = 2.33  # standard errors: chance passes for persistence once in 100 books
# Below -1 a claim would lower the premium. Estimates beyond either end come from thin data.
_ELASTICITIES = (-1.0, 1.0)
_RANGES = {
    "prior_claims": (1 / UPPER[0], np.inf),
    "decay": (LOWER[1], UPPER[1]),
    "elasticity": _ELASTICITIES,
}


class Rating(NamedTuple):
    """An error is 0 if its parameter was fixed, and NaN where the `notes` say why there is none.

    `frequency` is the tariff's expected count for the average holder in one period. `unit` says
    how periods are read.
    """

    credibility: Credibility
    errors: Array
    notes: list[str]
    holders: int
    frequency: float
    unit: str | None = None


def read_panel(fitted: FittedModel, holder: ColumnName, period: ColumnName) -> Panel:
    rows, data = fitted.tables.policies, fitted.tables.portfolio
    for name in (holder, period):
        if not has_column(rows, name):
            error = no_such_column(name, "the policy table", list(rows.frame.columns))
            raise DataError(
                f"{error} If these results came from a file, note that it keeps only the "
                "model's own columns: estimate the rating before you save."
            )
    codes, holders = read_holders(rows, holder)
    unit = unit_of(rows, period)
    periods = read_periods(rows, period, unit)
    refuse_codes(periods, period, unit)
    if periods.min() == periods.max():
        raise DataError(
            f"The period {period!r} is the same on every row, so no holder has a past. Fit the "
            "model to two periods or more. A date stands for its calendar year, so give "
            "shorter periods as pandas Periods."
        )
    predictor = Predictor(data.count_design, data.count_offset)
    expected = count_law(fitted.layout, fitted.usable_params(), predictor).mean()
    history, cell = History.from_rows(
        holders, codes, periods, data.weights * data.counts, data.weights * expected
    )
    if not history.renewals:
        raise DataError(
            f"No holder in {holder!r} has two periods. Name the column that stays the same when a "
            "policy is renewed, such as the client's number."
        )
    doubt_merged_dates(rows, period, cell)
    return Panel(history, cell, data.counts.astype(float), expected, data.weights)


def estimate(fitted: FittedModel, panel: Panel, fixed: Mapping[str, float]) -> Rating:
    _check(fixed)
    history = panel.history
    notes = []
    # The counts' parameters are v = 1 / prior_claims, the decay, and the passing dispersion.
    start = np.array([1 / fixed.get("prior_claims", 2.0), fixed.get("decay", 0.8), 0.1])
    is_free = np.array(["prior_claims" not in fixed, "decay" not in fixed, True])
    if is_free[1] and not history.shows_decay:
        start[1], is_free[1] = 1.0, False
        notes.append("The decay is held at 1, as no row's past reaches back beyond one period.")
    counts = maximise(panel, start, is_free)
    v, decay, _ = counts.x
    holders = len(history.holders)
    frequency = float(history.expected.mean())
    if v == 0 or (is_free[0] and not _persists(counts)):
        note = (
            "The data show no persistence: a holder's past claims say no more about the next "
            "period than chance would. Every factor is 1."
        )
        if not is_free[0]:
            note = "prior_claims is held at infinity, so every factor is 1."
        credibility = Credibility(np.inf, fixed.get("decay", 1.0), fixed.get("elasticity", 0.0))
        return Rating(credibility, np.full(3, np.nan), [note], holders, frequency)

    influence = counts.influence(counts.is_inside)
    errors = np.sqrt(np.sum(influence**2, axis=1)) / [v**2, 1, 1]  # a = 1 / v
    for j, name in enumerate(("prior_claims", "decay")):
        if name not in fixed and not counts.is_inside[j]:
            errors[j] = np.nan
            if is_free[j]:
                notes.append(f"{name} is at the end of its range, and has no error.")
    elasticity = fixed.get("elasticity")
    errors[2] = 0.0  # from here on the third parameter is the elasticity
    if elasticity is None:
        slope, errors[2] = _elasticity(fitted, panel, counts, influence)
        elasticity = float(np.clip(slope, *_ELASTICITIES))
        if elasticity != slope:
            notes.append(
                f"The elasticity came out as {slope:.2f}, with an error of {errors[2]:.2f}, and is "
                f"held at {elasticity:g}, the end of its range. fixed={{'elasticity': 0}} rates on "
                "counts alone."
            )
            errors[2] = np.nan
        elif np.isnan(errors[2]):
            notes.append("The elasticity is held at 0, as the claims' holders have the same past.")
    credibility = Credibility(fixed.get("prior_claims", 1 / v), decay, elasticity)
    return Rating(credibility, errors, notes, holders, frequency)


def _check(fixed: Mapping[str, float]) -> None:
    for name, value in fixed.items():
        if name not in _RANGES:
            raise ValueError(f"fixed names {name!r}, but the parameters are {listed(_RANGES)}.")
        low, high = _RANGES[name]
        if value is None or not low <= value <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value!r}.")


def _persists(counts: Maximum) -> bool:
    """The decay is taken as known, since without persistence it has no meaning."""
    influence = counts.influence(np.array([True, False, counts.is_inside[2]]))
    return bool(counts.x[0] > _LEAST_EVIDENCE * np.linalg.norm(influence[0]))


def _log_residuals(fitted: FittedModel) -> Array:
    """The log of each claim over its expected size, or over its scale if it has no mean."""
    layout, params, data = fitted.layout, fitted.estimates.params, fitted.tables.portfolio
    laws = laws_by_claim(layout, params, data)
    means = laws.observed_mean()
    if not np.isfinite(means).all():
        return np.log(data.amounts / laws.perils.laws[0].scale)
    amounts = ultimate_amounts(layout, params, data, np.inf)
    return np.log(np.where(np.isfinite(amounts), amounts, data.amounts) / means)


def _peril_ratios(fitted: FittedModel) -> Array:
    """The expected size of each claim's kind, over that of any claim on its policy."""
    layout, params, tables = fitted.layout, fitted.estimates.params, fitted.tables
    data = tables.portfolio
    with silenced():  # these are the fitted rows, whose prices have their own warnings
        new = read_new_rows(fitted.reader, tables, None, fitted.reader.policy_terms)
        overall = price(fitted, new, Question("observed")).values(params)[data.policy]
    if np.isfinite(overall).all():
        return laws_by_claim(layout, params, data.on_policy_terms()).observed_mean() / overall
    kinds = find_kinds(fitted.reader, tables, params[layout.slices[SEVERITY]])
    return kinds.members @ np.exp(kinds.log_sizes - kinds.log_sizes.max())


def _working_residuals(ratios: Array, effect: Array, weights: Array) -> Array:
    """Residuals whose least squares line is that of a gamma GLM of the ratios on the effect.

    The log of an average grows with the number of claims in it, which would pose as an elasticity.
    """
    effect = effect - np.average(effect, weights=weights)

    def intercept(slope: float) -> float:
        return float(special.logsumexp(-slope * effect, b=weights * ratios / weights.sum()))

    # With the best intercept for each slope, the deviance is that intercept, up to constants.
    best = optimize.minimize_scalar(intercept)
    line = best.fun + best.x * effect
    return line + ratios * np.exp(-line) - 1


def _elasticity(
    fitted: FittedModel, panel: Panel, counts: Maximum, count_influence: Array
) -> tuple[float, float]:
    """The slope of the claims' log residuals on their holders' expected log T, and its error."""
    data = fitted.tables.portfolio
    v = counts.x[0]
    cell = panel.cell[data.policy]
    weights = data.claim_weights
    claims, expected, claims_slope, expected_slope = (sums[cell] for sums in counts.at.past)
    residuals = _log_residuals(fitted)
    effect = mean_log_effect(1 / v, claims, expected)
    if not fitted.support.has(Feature.CLAIM_CHECKS):
        residuals = _working_residuals(np.exp(residuals), effect, weights)
    if fitted.reader.peril_columns:
        # A renewal's perils are unknown, so a holder's mix of them is part of the elasticity.
        residuals += _working_residuals(_peril_ratios(fitted), effect, weights)
    residuals -= np.average(residuals, weights=weights)

    def regress(v: float, change_of_decay: float) -> tuple[float, Array]:
        effect = mean_log_effect(
            1 / v,
            claims + change_of_decay * claims_slope,
            expected + change_of_decay * expected_slope,
        )
        effect -= np.average(effect, weights=weights)
        if np.ptp(effect) < 1e-6:
            return 0.0, np.full(len(effect), np.nan)
        leverage = weights * effect / (weights @ effect**2)
        slope = float(leverage @ residuals)
        return slope, leverage * (residuals - slope * effect)

    slope, by_claim = regress(v, 0.0)
    influence = np.bincount(panel.history.holder[cell], by_claim, len(panel.history.holders))
    # The regressor rests on the two estimates from the counts, whose error is passed on.
    step = 1e-5
    in_v = (regress(v * (1 + step), 0.0)[0] - slope) / (v * step)
    in_decay = (regress(v, step)[0] - slope) / step
    influence += in_v * count_influence[0]
    influence += in_decay * count_influence[1]
    return slope, float(np.linalg.norm(influence))
