"""A fit as a tariff: a base premium, and a multiplier for each level of each rating variable."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._analysis.annotated import annotated, index_of_pairs
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.pricing.errors import Errors, errors_of
from sarmcrm._analysis.pricing.prediction import checked_params
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.columns import as_dict, column, plain
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import columns_of
from sarmcrm._data.inputs import SEVERITY_INPUTS
from sarmcrm._data.new_rows import NewRows, read_new_rows, with_inputs
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import silenced
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

# The inputs that multiply a premium, with the value at which each leaves it as it is.
MULTIPLIERS = {"exposure": 1.0, "offset": 0.0, "sev_offset": 0.0}
_MOST_VALUES = 100  # a number with more is shown at a grid of its quantiles
_GRID = 25
_HEAVY = 0.1
_MOST_TEXTS = 1000  # a column of text with more is shown by the levels of its term
_EXACT = 1e-6  # above the error of the integrals behind a premium


@dataclass(frozen=True, eq=False)
class Variable:
    """`values` has one entry per policy, or one per claim. A row counts for its nearest level."""

    name: ColumnName
    values: pd.Series
    levels: pd.Series
    exposure: Array
    claims: Array
    is_curve: bool
    of_claims: bool
    labels: list[Any]


def _variable(
    fitted: FittedModel, name: ColumnName, exposure: Array, among: Array | None = None
) -> Variable:
    """A column of the policies may be described `among` some of them alone."""
    tables, reader, data = fitted.tables, fitted.reader, fitted.tables.portfolio
    of_claims = name in reader.claim_columns
    rows = tables.claims if of_claims else tables.policies
    values = plain(column(rows, name))
    claims = data.claim_weights if of_claims else data.counts * data.weights
    claims = np.broadcast_to(claims, len(values))
    if among is not None:
        values, exposure, claims = values[among], exposure[among], claims[among]
    as_labels = reader.takes_as_labels(name)
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    labels = None
    readers = {f.expression: f for f in reader.factors_reading(name)}
    if len(levels) > _MOST_TEXTS and values.dtype.kind == "O" and len(readers) == 1:
        # A term such as postcode.str[:3] has far fewer levels than its column has values.
        (factor,) = readers.values()
        if factor.levels is not None and factor.by_row and len(factor.columns) == 1:
            of_value = factor.values(Rows(pd.DataFrame({name: levels}), "row"))
            used, first, group = np.unique(of_value, return_index=True, return_inverse=True)
            codes, levels = group[codes], levels[first]
            labels = [factor.levels[j] for j in used]
    is_curve = values.dtype.kind in "ifM" and not as_labels and len(levels) > 2
    weights = claims if of_claims else exposure
    if is_curve and len(levels) > _MOST_VALUES:
        # A value that holds much of the book, such as 0, is shown once. The grid is for the rest.
        totals = np.bincount(codes, weights)
        is_heavy = totals > _HEAVY * totals.sum()
        shares = np.cumsum(totals * ~is_heavy) / totals[~is_heavy].sum()
        grid = np.searchsorted(shares, np.linspace(0.005, 0.995, _GRID))
        chosen = np.union1d(grid, np.flatnonzero(is_heavy))
        midpoints = (chosen[:-1] + chosen[1:]) / 2
        codes, levels = np.searchsorted(midpoints, codes), levels[chosen]
    claims = np.bincount(codes, claims, len(levels))
    if of_claims:
        exposure = np.full(len(levels), np.nan)
    else:
        exposure = np.bincount(codes, exposure, len(levels))
    levels = pd.Series(levels)
    labels = labels or levels.tolist()
    return Variable(name, values, levels, exposure, claims, is_curve, of_claims, labels)


def _default_base(variable: Variable) -> object:
    """A factor's level of most exposure, or a number's median."""
    if variable.is_curve:
        middle = np.searchsorted(np.cumsum(variable.exposure), variable.exposure.sum() / 2)
        return variable.levels.iloc[int(middle)]
    return variable.levels.iloc[int(variable.exposure.argmax())]


def _as_date(value: Any, variable: Variable) -> pd.Timestamp:
    """Text must be in ISO form, as 03/04/2025 could be either of two days."""
    try:
        if isinstance(value, int | float):
            raise ValueError
        date = pd.to_datetime(value, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError(
            f"{variable.name!r} holds dates, so base needs one such as '2025-07-01', not {value!r}."
        ) from None
    return date if date.tz else date.tz_localize(variable.values.dt.tz)


def checked_base(base: Any) -> dict[ColumnName, object]:
    base = as_dict(base, "base", "{'age': 40}")
    for name, value in base.items():
        if isinstance(value, list | np.ndarray | pd.Series):
            raise TypeError(f"base takes one value for {name!r}, not a {type(value).__name__}.")
    return base


class BaseProfile:
    """Prices for one unit of exposure, at a base profile with one variable changed.

    The `multipliers` are the inputs that are held at their neutral value. The columns of the other
    severity inputs are variables of the profile. `terms` and `payment` are keywords of `predict`.
    """

    def __init__(
        self,
        fitted: FittedModel,
        base: Mapping[ColumnName, object],
        multipliers: Collection[str] = tuple(MULTIPLIERS),
        terms: Mapping[str, Any] = MappingProxyType({}),
        payment: bool = False,
    ) -> None:
        self.fitted, self.question = fitted, Question(payment=payment)
        reader, tables, inputs = fitted.reader, fitted.tables, fitted.reader.inputs
        self.exposure = inputs.read("exposure", tables.policies) * np.ones(len(tables.policies))
        # Another limit replaces a policy's own. Its own deductible still defines its count.
        unused = {*multipliers, *terms.keys() & {"limit"}}
        own = inputs.columns_of(tuple(k for k in SEVERITY_INPUTS if k not in unused))
        given = [value for value in terms.values() if isinstance(value, str)]
        self.term_columns = [
            c for c in inputs.columns_of(("deductible", "limit")) if c in own
        ] + given
        policy_terms = [name for name in own if name not in reader.claim_columns] + given
        names = dict.fromkeys(reader.count.columns + reader.severity.columns + policy_terms)
        if unknown := [name for name in base if name not in names]:
            raise ValueError(f"base names {listed(unknown)}, but the variables are {list(names)}.")

        weighted_exposure = self.exposure * tables.portfolio.weights
        variables = [_variable(fitted, name, weighted_exposure) for name in names]
        self.variables = [variable for variable in variables if len(variable.levels) > 1]
        self.constants = [variable for variable in variables if len(variable.levels) == 1]
        defaults = {v.name: _default_base(v) for v in variables if not v.of_claims}
        self.base = defaults | dict(base)
        for variable in variables:
            if variable.name in base and variable.values.dtype.kind == "M":
                self.base[variable.name] = _as_date(base[variable.name], variable)

        self.keywords = {}
        for keyword in multipliers:
            # An offset that belongs to a claim is averaged over, as in a prediction.
            if keyword in inputs.columns and not reader.is_per_claim(keyword):
                self.keywords[keyword] = MULTIPLIERS[keyword]
        self.keywords |= reader.policy_terms | dict(terms)

    def rows(self, name: ColumnName = None, values: pd.Series | None = None) -> PricedRows:
        """The base profile itself, or one row for each of a variable's values."""
        if values is None:
            return self.rows_with(pd.DataFrame(index=range(1)))
        return self.rows_with(pd.DataFrame({name: values.array}))

    def rows_with(self, changes: pd.DataFrame, unseen: str = "raise") -> PricedRows:
        """The base with each row's changes. A limit below the deductible leaves no price."""
        size = len(changes)
        frame = pd.DataFrame({key: [value] for key, value in self.base.items()}, range(1))
        frame = frame.take(np.zeros(size, np.intp)).reset_index(drop=True)
        for name, values in changes.items():
            frame[name] = values.array
        reader = self.fitted.reader
        new = with_inputs(reader, frame, self.keywords)
        by_peril = reader.inputs.columns.get("deductible") in new.absent_claim_columns
        deductible = 0.0 if by_peril else new.inputs.read("deductible", new.rows)
        possible = new.inputs.read("limit", new.rows) > deductible
        possible = np.broadcast_to(possible, size).copy()
        question = self.question._replace(unseen=unseen, strict=unseen == "raise")
        priced = price(self.fitted, replace(new, rows=new.rows.where(possible)), question)
        possible[possible] = priced.complete
        return replace(priced, index=frame.index, complete=possible)

    def curves_by_level(self) -> Iterator[tuple[ColumnName, str, Variable, PricedRows]]:
        """For each level of a smooth's `by`: its column, a title, the values, and their rows."""
        reader, policies = self.fitted.reader, self.fitted.tables.policies
        exposure = self.exposure * self.fitted.tables.portfolio.weights
        pairs: dict[tuple[ColumnName, str], Factor] = {}
        for formula in (reader.count, reader.severity):
            for block in formula.blocks:
                if block.is_curve and len(block.factors) == 2:
                    smooth, group = (formula.factors[code] for code in block.factors)
                    if smooth.reads_only_from(policies) and group.reads_only_from(policies):
                        pairs |= {
                            (name, group.expression): group for name in smooth.columns.values()
                        }
        for (name, _), group in pairs.items():
            codes = group.values(policies)
            for level in np.unique(codes[codes >= 0]):
                variable = _variable(self.fitted, name, exposure, codes == level)
                member = np.full(len(variable.levels), np.argmax(codes == level))
                changes = policies.frame[columns_of([group])].iloc[member]
                changes = changes.reset_index(drop=True)
                changes[name] = variable.levels.array
                title = f"{group.code} = {(group.levels or ())[level]}"
                yield name, title, variable, self.rows_with(changes)

    def log_errors(
        self, priced: PricedRows, premiums: Array, base: Errors, base_premium: float
    ) -> Array:
        """The standard error of the log of each premium over the base premium."""
        estimates = self.fitted.estimates
        own = errors_of(estimates, priced, estimates.params).sources
        variances = np.zeros(len(premiums))
        # A row that names its peril has no error from the mix, though the base has.
        for source, at_base in zip_longest(own, base.sources):
            base_gradient = at_base.gradient(slice(1)) / base_premium
            if source is None:
                variances += at_base.variances(base_gradient)
                continue
            for rows in source.batches():
                gradient = source.gradient(rows).multiply(1 / premiums[rows, None])
                repeated = base_gradient[np.zeros(gradient.shape[0], np.intp)]
                variances[rows] += source.variances(sparse.csr_array(gradient) - repeated)
        return np.sqrt(np.maximum(variances, 0))

    def _relativities_at(self, variable: Variable, base_premium: float) -> Array:
        codes, distinct = pd.factorize(variable.values, use_na_sentinel=False)
        priced = self.rows(variable.name, pd.Series(distinct))
        premiums = priced.labelled(priced.values(self.fitted.estimates.params))
        return premiums.to_numpy()[codes] / base_premium

    def largest_errors(self, base_premium: float) -> tuple[float, float]:
        """How far the product of the relativities can be from the model's premium.

        The first figure is over the fitted policies. The second also gives each policy the
        claim-level values of each of its claims.
        """
        fitted, params, tables = self.fitted, self.fitted.estimates.params, self.fitted.tables
        inputs, policies = fitted.reader.inputs, tables.policies
        keywords = {k: v for k, v in self.keywords.items() if k == "limit"}
        product = base_premium * self.exposure * np.exp(inputs.read("offset", policies))
        if "sev_offset" in self.keywords:
            product *= np.exp(inputs.read("sev_offset", policies))
        for variable in self.variables:
            if not variable.of_claims:
                product *= self._relativities_at(variable, base_premium)
        new = read_new_rows(fitted.reader, tables, None, keywords)
        of_claims = [variable for variable in self.variables if variable.of_claims]
        for variable in of_claims:
            if variable.name in self.base:
                new.rows.frame[variable.name] = self.base[variable.name]

        def largest(product: Array, new: NewRows) -> float:
            premiums = price(fitted, new, Question()).values(params)
            return float(np.nanmax(np.abs(product / premiums - 1)))

        if not of_claims:
            return largest(product, new), 0.0
        policy = tables.portfolio.policy
        frame = new.rows.frame.iloc[policy].copy()
        by_claim = product[policy]
        for variable in of_claims:
            frame[variable.name] = variable.values.array
            by_claim *= self._relativities_at(variable, base_premium)
        own_kinds = replace(
            new,
            rows=replace(new.rows, frame=frame),
            count_design=tables.portfolio.count_design_by_claim,
        )
        return largest(product, new), largest(by_claim, own_kinds)


def _verdict(of_policies: float, of_claims: float, claim_columns: list[ColumnName]) -> str:
    if of_policies > _EXACT:
        return (
            "The relativities hold at the base profile, and do not multiply exactly: over the "
            f"fitted policies their product is off by up to {of_policies:.2%}."
        )
    if of_claims > _EXACT:
        return (
            f"The relativities of a policy's variables multiply, as each allows for its own mix of "
            f"{listed(claim_columns)}. Those of a claim's hold at the base profile only: over the "
            f"fitted claims the whole product is off by up to {of_claims:.2%}."
        )
    return "The relativities multiply exactly."


def _has_peril_interaction(reader: RowReader) -> bool:
    for block in reader.severity.blocks:
        columns = reader.severity.columns_read_by(block)
        if len(columns) > 1 and columns & set(reader.claim_columns):
            return True
    return False


@slow_progress("the relativities")
def relativities(
    fitted: FittedModel, base: Mapping[ColumnName, object], critical_value: float
) -> pd.DataFrame:
    estimates = fitted.estimates
    tariff = BaseProfile(fitted, base)
    at_base = tariff.rows()
    params = checked_params(fitted, at_base)
    (base_premium,) = at_base.values(params)
    (base_count,) = at_base.policies(params).mean_count()
    if np.isinf(base_premium):
        raise ValueError(
            "The fitted severity has no finite mean, so there are no premiums. Refit with limit=, "
            "or another family."
        )
    base_errors = errors_of(estimates, at_base, estimates.params)
    shown = [(v, tariff.rows(v.name, v.levels)) for v in tariff.variables]
    by_level: dict[ColumnName, dict[str, str]] = {}
    for name, title, variable, priced in tariff.curves_by_level():
        by_level.setdefault(name, {})[title] = f"{name} | {title}"
        shown.append((replace(variable, name=by_level[name][title]), priced))
    parts = {}
    for variable, priced in shown:
        premiums = priced.values(params)
        error = tariff.log_errors(priced, premiums, base_errors, base_premium)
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
    keys = [(v.name, level) for v, _ in shown for level in v.labels]
    table.index = index_of_pairs(keys)

    with silenced():
        largest, of_claims = tariff.largest_errors(base_premium)
    verdict = _verdict(largest, of_claims, fitted.reader.peril_columns)
    if _has_peril_interaction(fitted.reader):
        largest = max(largest, of_claims)
    profile = ", ".join(f"{name}={_shown(value)}" for name, value in tariff.base.items())
    return annotated(
        table,
        [
            f"The base premium is {base_premium:,.6g} per unit of exposure, at "
            f"{profile or 'any policy'}.",
            verdict,
        ],
        base_premium=float(base_premium),
        base=tariff.base,
        exact=largest <= _EXACT,
        largest_error=largest,
        curves=[variable.name for variable, _ in shown if variable.is_curve],
        by_level=by_level,
    )


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
