"""The size of a shock that is common to all policies: given, or estimated from past periods.

Each period's log(actual / expected) is taken as normal, with the variance tau^2 plus its own
process variance. A few periods often show no shock by chance, so tau has a half-normal prior.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.judging.balance import FittedCosts
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._analysis.segments import Noise, Segments
from sarmcrm._data.columns import column, is_missing, no_such_column, plain
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.rows import Rows, listed
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import DataError, NoDataError, about_cover, silenced
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._typing import Array, ColumnName

PRIOR_SCALE = 0.1
_LARGEST = 1.0  # a larger number is surely a percentage
_TAUS = (np.arange(1000) + 0.5) / 1000
_MOST_PERIODS = 120
_LEAST_CLAIMS = 10  # that a period must expect, for its log ratio to be about normal
_BETWEEN_PERIODS = 0.8  # the share of a column's variance from which it stands for time
_GIVE_A_NUMBER = "Or give the shock as a number, such as shock=0.1."


class Shock(NamedTuple):
    size: float
    note: str


NO_SHOCK = Shock(
    0.0,
    "The policies are taken as independent, so a large book looks too safe. shock= adds a good or "
    "bad year that is common to them all.",
)


class Periods(NamedTuple):
    """A fit's past. `costs` has the columns claims, actual, expected and variance.

    `trends` holds each period's mean of the columns through which the fit follows time in a line.
    If it `has_levels` for time instead, all periods are expected at the last one's level.
    """

    costs: pd.DataFrame
    trends: pd.DataFrame
    has_levels: bool


def shock_from(given: Any, fits: Mapping[str, FittedModel], exog: Any) -> Shock:
    """`fits` are the covers by name. A single fit has the name ""."""
    if given is None:
        return NO_SHOCK
    if isinstance(given, str):
        return _estimated(given, fits, exog)
    if isinstance(given, bool) or not isinstance(given, Real):
        raise TypeError(
            f"shock must be a number such as 0.1, or the name of a period column, not {given!r}. "
            "All policies and covers share one shock."
        )
    size = float(given)
    if not 0 <= size <= _LARGEST:
        raise ValueError(
            f"shock must lie between 0 and {_LARGEST:g}, and cannot be {size:g}. It is the "
            "standard deviation of the log of a year's level, so write 0.1 for about 10%."
        )
    return Shock(size, f"fitted includes a shock of {size:.3g}, as given.") if size else NO_SHOCK


def _estimated(name: str, fits: Mapping[str, FittedModel], exog: Any) -> Shock:
    pasts, designs = [], []
    for cover, fitted in fits.items():
        with about_cover(cover) if cover else nullcontext():
            pasts.append(past := _periods(fitted, name))
            designs.append(_design(past, fitted, exog))
    sizes = np.array([past.costs["expected"].mean() for past in pasts])
    leverage = _leverage(pasts, designs, sizes / sizes.sum())

    # The largest cover with a past sets the periods and the trend. Those that share them add to it.
    for lead in np.argsort(-sizes):
        periods = pasts[lead].costs.index
        shared = [past.costs for past in pasts if past.costs.index.equals(periods)]
        costs = sum(shared[1:], shared[0])
        is_usable = costs["claims"].to_numpy() >= _LEAST_CLAIMS
        if is_usable.sum() >= 2:
            break
    else:
        raise DataError(
            f"A shock shows only in how periods differ, and {name!r} has fewer than two that "
            f"expect {_LEAST_CLAIMS} claims or more. Fit more periods. {_GIVE_A_NUMBER}"
        )
    costs, design = costs[is_usable], designs[lead][is_usable]
    ratios = np.maximum(costs["actual"] / costs["expected"], 0.01).to_numpy()
    variances = np.log1p(costs["variance"] / costs["expected"] ** 2).to_numpy()
    chances = posterior(np.log(ratios), variances, design)
    square, mean = chances @ _TAUS**2, chances @ _TAUS
    size = float(np.sqrt(square * (1 + leverage)))
    if size > _LARGEST:
        raise DataError(
            f"These rows lie so far along the trend in {name!r} that their level is unknown. "
            f"Check their {name!r}. {_GIVE_A_NUMBER}"
        )
    note = (
        f"fitted includes a shock of {size:.3g}. The {len(costs)} periods of {name!r} give "
        f"{np.sqrt(square):.3g}, and the rest is for the error in the level that they set."
    )
    is_vague = square - mean**2 > PRIOR_SCALE**2 * (1 - 2 / np.pi) / 2  # half the prior's variance
    if is_vague or len(costs) - np.linalg.matrix_rank(design, 1e-8) < 2:
        note += f" It rests mostly on the prior, which has a scale of {PRIOR_SCALE}."
    return Shock(size, note)


def _design(past: Periods, fitted: FittedModel, exog: Any) -> Array:
    """A level and the trends, which are centred so that the priced rows have the level alone."""
    columns = [np.ones(len(past.costs))]
    for name, means in past.trends.items():
        rows = read_new_rows(fitted.reader, fitted.kept_tables, exog, {}).rows
        centred = means.to_numpy() - np.nanmean(_as_numbers(rows, name))
        columns.append(centred / np.linalg.norm(centred))
    return np.column_stack(columns)


def _leverage(pasts: list[Periods], designs: list[Array], shares: Array) -> float:
    """The variance that past shocks put into the premiums' level, in units of their own.

    Each cover's level is a weighted sum of the past shocks, and counts by its share of the book.
    """
    weights = []
    for past, design, share in zip(pasts, designs, shares):
        own = np.eye(len(design))[-1] if past.has_levels else np.linalg.pinv(design, 1e-8)[0]
        weights.append(pd.Series(share * own, past.costs.index))
    return float(np.sum(pd.concat(weights).groupby(level=0).sum() ** 2))


def posterior(logs: Array, variances: Array, design: Array) -> Array:
    """The chance of each of `_TAUS`. The fit has set the level and any trend, which are `design`.

    So only the contrasts that are free of them carry evidence, as in restricted likelihood.
    """
    contrasts = linalg.null_space(design.T, 1e-8)
    own, axes = np.linalg.eigh(contrasts.T @ (variances[:, None] * contrasts))
    squares, totals = (logs @ contrasts @ axes) ** 2, own + _TAUS[:, None] ** 2
    log_likelihood = -np.sum(np.log(totals) + squares / totals, axis=1) / 2
    return special.softmax(log_likelihood - (_TAUS / PRIOR_SCALE) ** 2 / 2)


def _as_numbers(rows: Rows, name: ColumnName) -> Array:
    values = plain(column(rows, name))
    if values.dtype.kind == "M":
        values = values.dt.year + values.dt.dayofyear / 366
    return values.to_numpy(float)


def _periods(fitted: FittedModel, name: str) -> Periods:
    """They are remembered, and so outlive the rows."""
    known = fitted.remembered(Known.PERIODS, dict[str, list[Any]])
    if name not in known:
        if fitted.kept_tables is None:
            raise NoDataError(
                f"shock={name!r} needs the fitted rows, unless it was used before they were "
                f"removed. {_GIVE_A_NUMBER}"
            )
        with silenced():
            known[name] = list(_read_periods(fitted, name))
    return Periods(*known[name])


def _period_of_each_policy(policies: Rows, name: str) -> tuple[Array, pd.Index]:
    if name not in policies.frame:
        where = "the fitted policies, of which saved results keep only the columns that they read"
        raise DataError(f"shock: {no_such_column(name, where, policies.frame)} {_GIVE_A_NUMBER}")
    values = column(policies, name)
    policies.refuse(is_missing(values), f"The period {name!r} is missing", "Fill it in.")
    values = plain(values)
    if values.dtype.kind == "M":
        values = values.dt.year
    codes, labels = pd.factorize(values, sort=True)
    if len(labels) > _MOST_PERIODS:
        raise DataError(
            f"{name!r} has {len(labels):,} values, which is too many for periods. Name a column "
            "such as the year."
        )
    texts = pd.Index([str(label).removesuffix(".0") for label in labels])
    if not texts.str.contains(r"\d").any():
        raise DataError(
            f"{name!r} holds {listed(texts)}, which are no periods. Name a column such as the year."
        )
    return codes, texts


def _columns_of_time(
    fitted: FittedModel, codes: Array
) -> tuple[dict[ColumnName, Array], list[Any]]:
    """The formulas' columns that follow the period: those fitted as a line, and the others."""
    reader, policies = fitted.reader, fitted.tables.policies
    lines, others = {}, []
    for name in dict.fromkeys(reader.count.columns + reader.severity.columns):
        if name in reader.claim_columns:
            continue
        if plain(column(policies, name)).dtype.kind not in "ifbM":
            values, _ = pd.factorize(column(policies, name))
        else:
            values = _as_numbers(policies, name)
        series = pd.Series(values).replace([-np.inf, np.inf], np.nan)
        means = series.groupby(codes).mean().to_numpy()
        if not np.var(means[codes]) > _BETWEEN_PERIODS * series.var(ddof=0) > 0:
            continue
        is_line = not reader.takes_as_labels(name)
        for factor in reader.factors_reading(name):
            is_line = is_line and factor.levels is None and not factor.is_smooth
            if is_line and not factor.reads_any_of(reader.claim_columns):
                is_line = factor.values(policies).shape[1] == 1
        if is_line:
            lines[name] = means
        else:
            others.append(name)
    return lines, others


def _read_periods(fitted: FittedModel, name: str) -> Periods:
    tables, data = fitted.tables, fitted.tables.portfolio
    codes, labels = _period_of_each_policy(tables.policies, name)
    cap = np.inf
    if fitted.support.has(Feature.SINGLE_CLAIM):  # one huge claim is no shock
        cap = float(np.quantile(np.repeat(data.amounts, data.claim_weights.astype(int)), 0.995))
    costs = FittedCosts(fitted)
    actual, expected, claims = costs.actual(cap), costs.expected(cap), costs.expected_counts()
    weights = data.weights * np.ones(len(codes))
    members, _ = Segments.of_codes(codes, labels)
    # Clusters are left out, as those that lie within a period would absorb the shock.
    errors = Noise(actual, expected, claims, weights, Clustering()).errors(members)
    lines, others = _columns_of_time(fitted, codes)
    if others:
        frame = tables.policies.frame.copy(deep=False)
        for other in others:
            frame[other] = frame[other].array.take(np.full(len(frame), codes.argmax()))
        new = read_new_rows(fitted.reader, None, frame, fitted.reader.policy_terms)
        policies = price(fitted, new, Question()).policies(fitted.estimates.params)
        own, expected = expected, limited_mean(policies, cap)
        errors = errors * ((weights * expected) @ members) / ((weights * own) @ members)
    by_policy = {"claims": claims, "actual": actual, "expected": expected}
    totals = {key: (weights * values) @ members for key, values in by_policy.items()}
    table = pd.DataFrame(totals | {"variance": errors**2}, labels)
    return Periods(table, pd.DataFrame(lines, labels), bool(others))
