"""A fit as a tariff: a base premium, and a multiplier for each level of each rating variable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.annotated import annotated
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.pricing.prediction import checked_params, price, slopes
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._data.columns import column, plain
from sarmcrm._data.new_rows import read_new_rows, with_inputs
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import silenced
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

_MOST_VALUES = 100  # a number with more is shown at a grid of its quantiles
_GRID = 25
_EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class _Variable:
    """`values` has one entry a policy, or one a claim. A row counts for its nearest level."""

    name: ColumnName
    values: pd.Series
    levels: pd.Series
    exposure: Array
    claims: Array
    is_curve: bool
    of_claims: bool


def _variable(fitted: FittedModel, name: ColumnName, exposure: Array) -> _Variable:
    tables, reader, data = fitted.tables, fitted.reader, fitted.tables.portfolio
    of_claims = name in reader.claim_columns
    values = plain(column(tables.claims if of_claims else tables.policies, name))
    factors = [f for side in (reader.count, reader.severity) for f in side.factors.values()]
    as_labels = any(
        f.levels is not None and f.is_plain and name in f.columns.values() for f in factors
    )
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    is_curve = values.dtype.kind in "ifM" and not as_labels and len(levels) > 2
    claims = np.broadcast_to(
        data.claim_weights if of_claims else data.counts * data.weights, len(values)
    )
    weights = claims if of_claims else exposure
    if is_curve and len(levels) > _MOST_VALUES:
        shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
        chosen = np.unique(np.searchsorted(shares, np.linspace(0.005, 0.995, _GRID)))
        codes, levels = np.searchsorted((chosen[:-1] + chosen[1:]) / 2, codes), levels[chosen]
    claims = np.bincount(codes, claims, len(levels))
    exposure = (
        np.full(len(levels), np.nan) if of_claims else np.bincount(codes, exposure, len(levels))
    )
    return _Variable(name, values, pd.Series(levels), exposure, claims, is_curve, of_claims)


def _default_base(variable: _Variable) -> object:
    """A factor's level of most exposure, or a number's median."""
    if variable.is_curve:
        middle = np.searchsorted(np.cumsum(variable.exposure), variable.exposure.sum() / 2)
        return variable.levels.iloc[int(middle)]
    return variable.levels.iloc[int(variable.exposure.argmax())]


class _Tariff:
    """Prices for one unit of exposure, at a base profile with one variable changed."""

    def __init__(self, fitted: FittedModel, base: Mapping[ColumnName, object]) -> None:
        self.fitted, reader, tables = fitted, fitted.reader, fitted.tables
        inputs = reader.inputs
        self.exposure = inputs.read("exposure", tables.policies) * np.ones(len(tables.policies))
        terms = [
            c for c in inputs.columns_of(("deductible", "limit")) if c not in reader.claim_columns
        ]
        names = dict.fromkeys(reader.count.columns + reader.severity.columns + terms)
        self.variables = [
            _variable(fitted, n, self.exposure * tables.portfolio.weights) for n in names
        ]
        if unknown := [name for name in base if name not in names]:
            raise ValueError(f"base names {listed(unknown)}, but the variables are {list(names)}.")
        defaults = {v.name: _default_base(v) for v in self.variables if not v.of_claims}
        self.base = defaults | dict(base)
        neutral = {"exposure": 1.0, "offset": 0.0, "sev_offset": 0.0}
        self.keywords = {
            keyword: value for keyword, value in neutral.items() if keyword in inputs.columns
        }
        if inputs.columns.get("limit") in reader.claim_columns:
            self.keywords["limit"] = np.inf
        self.variables = [v for v in self.variables if len(v.levels) > 1]

    def rows(self, name: ColumnName = None, values: pd.Series | None = None) -> PricedRows:
        """A row for each value that can go with the base's other terms."""
        size = 1 if values is None else len(values)
        frame = pd.DataFrame({key: [value] * size for key, value in self.base.items()}, range(size))
        if values is not None:
            frame[name] = values.array
        reader = self.fitted.reader
        new = with_inputs(reader, frame, self.keywords)
        possible = new.inputs.read("limit", new.rows) > new.inputs.read("deductible", new.rows)
        possible = np.broadcast_to(possible, size).copy()
        priced = price(self.fitted, replace(new, rows=new.rows.where(possible)), Question())
        return replace(priced, index=frame.index, complete=possible)

    def log_gradient(self, priced: PricedRows, premiums: Array) -> Array:
        estimates = self.fitted.estimates
        gradient = np.zeros((len(premiums), len(estimates.params)))
        for block, values, design in slopes(priced, estimates.params):
            gradient[:, estimates.layout.slices[block]] += (
                design.to_array() * (values / premiums)[:, None]
            )
        return gradient

    def largest_error(self, base_premium: float) -> float:
        """Of the product of the relativities at each fitted policy's own values."""
        fitted, params = self.fitted, self.fitted.estimates.params
        inputs, policies = fitted.reader.inputs, fitted.tables.policies
        keywords = {k: v for k, v in self.keywords.items() if k in ("limit", "sev_offset")}
        product = base_premium * self.exposure * np.exp(inputs.read("offset", policies))
        if inputs.columns.get("sev_offset") in policies.frame:
            product *= np.exp(inputs.read("sev_offset", policies))
            del keywords["sev_offset"]
        for variable in self.variables:
            if not variable.of_claims:
                codes, distinct = pd.factorize(variable.values, use_na_sentinel=False)
                priced = self.rows(variable.name, pd.Series(distinct))
                product *= priced.labelled(priced.values(params)).to_numpy()[codes] / base_premium
        new = read_new_rows(fitted.reader, fitted.tables, None, keywords)
        for variable in self.variables:
            if variable.of_claims and variable.name in self.base:
                new.rows.frame[variable.name] = self.base[variable.name]
        return float(np.nanmax(np.abs(product / price(fitted, new, Question()).values(params) - 1)))


@slow_progress("the relativities")
def relativities(
    fitted: FittedModel, base: Mapping[ColumnName, object] | None, critical_value: float
) -> pd.DataFrame:
    tariff, estimates = _Tariff(fitted, base or {}), fitted.estimates
    at_base = tariff.rows()
    params = checked_params(fitted, at_base)
    (base_premium,), (base_count,) = at_base.values(params), at_base.policies(params).mean_count()
    if np.isinf(base_premium):
        raise ValueError(
            "The fitted severity has no finite mean, so there are no premiums. Refit with limit=, "
            "or another family."
        )
    base_gradient = tariff.log_gradient(at_base, np.array([base_premium]))
    parts = {}
    for variable in tariff.variables:
        priced = tariff.rows(variable.name, variable.levels)
        premiums = priced.values(params)
        gradient = tariff.log_gradient(priced, premiums) - base_gradient
        error = np.sqrt(np.maximum(np.sum(gradient @ estimates.cov * gradient, axis=1), 0))
        count = priced.policies(params).mean_count() / base_count
        error[np.abs(np.log(count)) > 20] = np.nan  # a level without claims has no interval
        premium = premiums / base_premium
        columns = {
            "count": count,
            "severity": premium / count,
            "premium": premium,
            "ci_lower": premium * np.exp(-critical_value * error),
            "ci_upper": premium * np.exp(critical_value * error),
        }
        columns = {name: priced.labelled(values).to_numpy() for name, values in columns.items()}
        columns = {"exposure": variable.exposure, "claims": variable.claims.astype(int), **columns}
        parts[variable.name] = pd.DataFrame(columns)
    names = ["exposure", "claims", "count", "severity", "premium", "ci_lower", "ci_upper"]
    table = pd.concat(parts.values()) if parts else pd.DataFrame(columns=names)
    keys = [(v.name, level) for v in tariff.variables for level in v.levels.tolist()]
    table.index = _index(keys)

    with silenced():
        error = tariff.largest_error(base_premium)
    profile = ", ".join(f"{name}={_shown(value)}" for name, value in tariff.base.items())
    verdict = "The relativities multiply exactly."
    if error > _EXACT:
        verdict = (
            "The relativities hold at the base profile, and do not multiply exactly: over the "
            f"fitted policies their product is off by up to {error:.2%}."
        )
    return annotated(
        table,
        [
            f"The base premium is {base_premium:,.6g} a unit of exposure, at "
            f"{profile or 'any policy'}.",
            verdict,
        ],
        base_premium=float(base_premium),
        base=tariff.base,
        exact=error <= _EXACT,
        largest_error=error,
        curves=[variable.name for variable in tariff.variables if variable.is_curve],
    )


def _index(keys: list[tuple[Any, Any]]) -> pd.MultiIndex:
    """Built from codes in order of appearance, as levels of mixed types cannot be sorted."""
    sides = [
        pd.factorize(pd.Index([key[j] for key in keys], dtype=object, tupleize_cols=False))
        for j in (0, 1)
    ]
    return pd.MultiIndex(
        [side[1] for side in sides], [side[0] for side in sides], names=["variable", "level"]
    )


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
