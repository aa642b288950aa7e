"""Turning a fit into a rating table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.under_terms import balance_under, divisor
from sarmcrm._analysis.pricing.prediction import checked_params
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._analysis.pricing.relativities import BaseProfile, Variable
from sarmcrm._analysis.rating.axes import Axis, axis_of_levels
from sarmcrm._analysis.rating.bands import MOST_BANDS, TOLERANCE, Banding, Curve, checked_edges
from sarmcrm._analysis.rating.grid import Grid
from sarmcrm._analysis.rating.table import RatingTable, policy_multipliers
from sarmcrm._analysis.segment_balance import imbalance
from sarmcrm._data.inputs import COUNT_INPUTS, given_column
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import AccuracyWarning, silenced, warn
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

_MOST_LISTED = 30  # deductibles, limits or dates that get a row each
_MOST_CELLS = 1_000_000  # about the rows of a worksheet
_DEFAULT_CELLS = 100_000  # default bands stop splitting at this size of a table
_NOTABLE_SPREAD = 0.08
_GROSS_ERROR = 0.25  # the paper's own model leaves about 10%, which the table just notes


@slow_progress("the rating table")
def rating_table(
    fitted: FittedModel,
    base: Mapping[ColumnName, object],
    bands: Mapping[ColumnName, Sequence[float]],
    terms: Mapping[str, Any],
    payment: bool,
    balanced: bool,
) -> RatingTable:
    reader, tables = fitted.reader, fitted.tables
    if reader.from_arrays:
        raise ValueError(
            "A rating table reads columns, so the model must be built by from_formula."
        )
    if of_claims := [name for name in base if name in reader.claim_columns]:
        raise ValueError(
            f"base names {listed(of_claims)}, but a table prices the whole mix of claims. To set "
            "the year or a price index, refit with it as a column of the policies."
        )
    for keyword, value in terms.items():
        if np.ndim(value) or isinstance(value, bool):
            raise TypeError(f"A table's {keyword} must be one amount, or the name of a column.")
    with silenced():  # the fit has given the warnings about its own rows
        new = read_new_rows(reader, tables, None, reader.policy_terms | dict(terms))
        model = _count_and_premium(fitted, price(fitted, new, Question(payment=payment)))
    multipliers = _multipliers(fitted, bool(terms))
    profile = BaseProfile(fitted, base, multipliers, terms, payment)
    variables = _rating_variables(profile)
    numbers = [name for name, v in variables.items() if _is_a_number(fitted, v)]
    if unknown := [name for name in bands if name not in numbers]:
        raise ValueError(f"bands names {listed(unknown)}, but the numeric variables are {numbers}.")
    at_base = profile.rows()
    checked_params(fitted, at_base)
    base_values = _count_and_premium(fitted, at_base)[:, 0]
    if not np.isfinite(base_values).all():
        raise ValueError(
            "The base profile has no finite premium. Check any values in base=. If the severity "
            "has no finite mean, pass limit=, or refit with another family."
        )

    exposure = profile.exposure * tables.portfolio.weights
    with silenced():
        totals = model * tables.portfolio.weights
        grids, cells = [], []
        spreads: dict[ColumnName, float] = {}
        for names in _interacting(profile, list(variables)):
            axes, own = _axes(profile, [variables[name] for name in names], exposure, bands)
            spreads |= own
            grid, cell = _grid(profile, axes, base_values, totals, exposure)
            grids.append(grid)
            cells.append(cell)

    # Each table is scaled to be 1 on the row that holds the base profile.
    base_row = Rows(pd.DataFrame([profile.base]), "row")
    for grid in grids:
        if grid.has_bands:
            at_base_row = grid.factors[:, grid.places(base_row)].copy()
            grid.factors[:] /= at_base_row
            base_values = base_values * at_base_row[:, 0]
    product = base_values[:, None] * policy_multipliers(new.rows, new.inputs, multipliers)
    for grid, cell in zip(grids, cells):
        product = product * grid.factors[:, cell]
    # Each table keeps the total by itself. The base takes up what they leave together, which is
    # nothing if the tariff multiplies exactly.
    weights = tables.portfolio.weights * np.isfinite(product)
    correction = np.nansum(weights * model, axis=1) / np.nansum(weights * product, axis=1)
    base_values = base_values * correction
    product = product * correction[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.abs(product[1] / model[1] - 1)
    mean_error = np.nansum(errors * exposure) / exposure.sum()
    largest_error = float(np.nanmax(errors))
    facts = _terms_in_words(reader, terms, payment)
    if coarse := {name: spread for name, spread in spreads.items() if spread > 1.01 * TOLERANCE}:
        facts["Coarse bands"] = (
            f"The limit on the number of bands leaves premiums that differ by up to "
            f"{max(coarse.values()):.0%} within a band of {listed(coarse)}. Give your own bands "
            "for the values that matter."
        )
        if max(coarse.values()) > _NOTABLE_SPREAD:
            warn(facts["Coarse bands"], AccuracyWarning)
    of_bands = np.prod([1 + max(spread, TOLERANCE) for spread in spreads.values()]) - 1
    if not bands and largest_error > max(of_bands, _NOTABLE_SPREAD):
        facts["Inexact"] = (
            f"Some fitted policies are {largest_error:.0%} off the model, which finer bands would "
            "not cure. Factors do not multiply exactly under a low limit, a deductible, fixed "
            "amounts or among='policies', and bands cannot follow a step in a ratio or a sum of "
            "columns. Raise the limit, or make that ratio a column of its own."
        )
        if largest_error > _GROSS_ERROR:
            warn(facts["Inexact"], AccuracyWarning)
    ratio, error, _ = balance_under(fitted, terms, payment)
    text = (
        f"The premiums of the fitted policies are {ratio:.1%} of their claims, with a sampling "
        f"error of {error:.1%}."
    )
    if not np.isfinite(ratio):
        text = "The fitted claims cannot show whether these premiums balance."
    if balanced:
        base_values[1] /= divisor(fitted, terms, payment, is_fitted=True)
        text = (
            f"The premiums are balanced to the fitted claims. The model's were {ratio:.1%} of them."
        )
    text = f"{text} {imbalance(fitted)}".strip()
    return RatingTable(
        reader,
        profile.base,
        base_values,
        grids,
        largest_error,
        float(mean_error),
        multipliers,
        text,
        facts=facts,
    )


def _terms_in_words(reader: RowReader, terms: Mapping[str, Any], payment: bool) -> dict[str, str]:
    """For the workbook's cover."""
    if not terms and not reader.inputs.columns.keys() & {"deductible", "limit"}:
        return {}
    text = "Losses above the deductible, capped at the limit."
    if payment:
        text += " The deductible is taken off them, so these are the insurer's payments."
    elif "deductible" in terms or "deductible" in reader.inputs.columns:
        text += " The deductible is not taken off them, so these are not the insurer's payments."
    for keyword, value in terms.items():
        amount = f"in the column {value}" if isinstance(value, str) else f"{value:,.10g}"
        text += f" The {keyword} is {amount}."
    return {"Basis": text}


def _multipliers(fitted: FittedModel, has_other_terms: bool) -> tuple[str, ...]:
    """The inputs by which the table's premium may simply be multiplied.

    Under a limit, a deductible or fixed amounts, the premium does not follow `sev_offset` in
    proportion, so its column gets a table of its own.
    """
    reader = fitted.reader
    if reader.is_per_claim("sev_offset"):
        return COUNT_INPUTS
    if not (fitted.has_terms or has_other_terms):
        return (*COUNT_INPUTS, "sev_offset")
    if reader.inputs.columns.get("sev_offset") == given_column("sev_offset"):
        raise ValueError(
            "With deductibles, limits or fixed amounts, the premium does not follow sev_offset in "
            "proportion, so it needs a table of its own. Refit with sev_offset as the name of a "
            "column of the policies."
        )
    return COUNT_INPUTS


def _rating_variables(profile: BaseProfile) -> dict[ColumnName, Variable]:
    """A column with one value gets a table too, or a policy with another would pass unnoticed."""
    not_columns = [given_column(keyword) for keyword in profile.fitted.reader.inputs.columns]
    constants = [variable for variable in profile.constants if variable.name not in not_columns]
    return {v.name: v for v in (*profile.variables, *constants) if not v.of_claims}


def _count_and_premium(fitted: FittedModel, priced: PricedRows) -> Array:
    if not priced.complete.any():
        return np.full((2, len(priced.complete)), np.nan)
    policies = priced.policies(fitted.estimates.params)
    values = policies.mean_count(), policies.mean()
    return np.array([priced.labelled(part).to_numpy() for part in values])


def _takes_new_levels(fitted: FittedModel, name: ColumnName) -> bool:
    """Whether any new value of the column gives a new level of a shrunk factor, and nothing else.

    That holds for the column itself, and for columns that a term joins without losing any part.
    """
    readers, policies = fitted.reader.factors_reading(name), fitted.tables.policies
    for factor in readers:
        if not (factor.shrunk and factor.reads_only_from(policies)):
            return False
        if not factor.is_plain:
            columns = list(dict.fromkeys(factor.columns.values()))
            combinations = len(policies.frame[columns].drop_duplicates())
            if len(columns) < 2 or combinations != len(factor.levels or ()):
                return False
    return bool(readers)


def _is_a_number(fitted: FittedModel, variable: Variable) -> bool:
    """Whether it is numeric, and no formula takes its values as labels."""
    name = variable.name
    is_label = fitted.reader.takes_as_labels(name) or _takes_new_levels(fitted, name)
    return variable.values.dtype.kind in "if" and not is_label


def _has_bands(profile: BaseProfile, variable: Variable, is_given: bool) -> bool:
    reader, name, values = profile.fitted.reader, variable.name, variable.values
    is_short_list = values.nunique() <= _MOST_LISTED
    if values.dtype.kind in "mM" and not is_short_list and not reader.takes_as_labels(name):
        raise ValueError(
            f"{name!r} holds dates or durations, so its table would have a row for each of them, "
            "and none for a new one. Compute the year or the month as a column, and fit that."
        )
    # A deductible or a limit from a short list is quoted at those values only.
    is_term = not reader.factors_reading(name) and name in profile.term_columns
    is_listed_term = is_term and not is_given and is_short_list
    return _is_a_number(profile.fitted, variable) and not is_listed_term


def _axes(
    profile: BaseProfile,
    variables: list[Variable],
    exposure: Array,
    bands: Mapping[ColumnName, Sequence[float]],
) -> tuple[list[Axis], dict[ColumnName, float]]:
    """The axes of one table, and the spread of premiums that each one's default bands leave."""
    fitted, axes, waiting, spreads = profile.fitted, {}, [], {}
    for variable in variables:
        name, values, base = variable.name, variable.values, profile.base[variable.name]
        if not _has_bands(profile, variable, name in bands):
            axes[name] = axis_of_levels(name, values, base, _takes_new_levels(fitted, name))
            continue
        banding = Banding(name, values, exposure, fitted.reader.factors_reading(name))
        if name in bands:
            axes[name] = banding.axis(checked_edges(name, bands[name]), base)
        else:
            waiting.append(banding)
    room = _DEFAULT_CELLS / prod(len(axis.labels) for axis in axes.values())
    for banding in waiting:
        name, most = banding.name, min(int(room ** (1 / len(waiting))) + 1, MOST_BANDS)
        curve = _curve(profile, name, [v for v in variables if v.name != name])
        edges, spreads[name] = banding.default_edges(fitted.tables.policies, curve, most)
        axes[name] = banding.axis(edges, profile.base[name])
    return [axes[variable.name] for variable in variables], spreads


def _curve(profile: BaseProfile, name: ColumnName, partners: list[Variable]) -> Curve:
    """One variable's log premiums, at the base and at each level of its `partners`."""
    base = {variable.name: profile.base[variable.name] for variable in partners}
    settings = [base]
    for variable in partners:
        levels = variable.levels.dropna()
        number = min(len(levels), 3 if variable.is_curve else _MOST_LISTED)
        for level in levels.iloc[np.linspace(0, len(levels) - 1, number).astype(int)]:
            settings.append(base | {variable.name: level})
    others = pd.DataFrame(settings, range(len(settings)))

    def curve(values: Array) -> Array:
        changes = others.take(np.tile(np.arange(len(others)), len(values))).reset_index(drop=True)
        changes[name] = np.repeat(values, len(others))
        _, premiums = _count_and_premium(profile.fitted, profile.rows_with(changes, "nan"))
        return np.log(np.maximum(premiums, 1e-300)).reshape(len(values), -1)

    return curve


def _interacting(profile: BaseProfile, names: list[ColumnName]) -> list[list[ColumnName]]:
    """The variables in groups, such that no term reads two groups."""
    reader = profile.fitted.reader
    ties = [set(profile.term_columns)]
    for formula in (reader.count, reader.severity):
        ties += map(formula.columns_read_by, formula.blocks)
    groups = [[name] for name in names]
    for tie in ties:
        tied = [group for group in groups if tie.intersection(group)]
        for group in tied[1:]:
            tied[0].extend(group)
            groups.remove(group)
    return [sorted(group, key=names.index) for group in groups]


def _is_monotone(fitted: FittedModel, name: ColumnName) -> bool:
    return any(
        len(block.rising_rows()) and formula.factors[block.factors[0]].reads_any_of([name])
        for formula in fitted.layout.formulas.values()
        for block in formula.blocks
    )


def _grid(
    profile: BaseProfile, axes: list[Axis], base_values: Array, totals: Array, exposure: Array
) -> tuple[Grid, Array]:
    """The table of some variables, and each fitted policy's row in it.

    `totals` holds those policies' expected counts and premiums, times their weights.
    """
    fitted = profile.fitted
    policies = fitted.tables.policies
    names = [axis.name for axis in axes]
    shape = [len(axis.labels) for axis in axes]
    if (size := prod(shape)) > _MOST_CELLS:
        raise ValueError(
            f"The table of {names} would have {size:,} rows, and the limit is {_MOST_CELLS:,}. "
            "Give wider bands, or fit fewer interactions."
        )

    def relativities(changes: pd.DataFrame) -> Array:
        return _count_and_premium(fitted, profile.rows_with(changes, "nan")) / base_values[:, None]

    by_axis = np.unravel_index(np.arange(size), shape)
    typical = {a.name: pd.Series(a.typical).array.take(at) for a, at in zip(axes, by_axis)}
    grid = Grid(axes, relativities(pd.DataFrame(typical)), np.zeros(size))
    cell = grid.places(policies)
    grid.exposure[:] = np.bincount(cell, exposure, size)
    if grid.has_bands:
        # A band's factor is the one that leaves its policies' total as the model has it.
        groups = policies.frame[names].groupby(names, dropna=False, observed=True, sort=False)
        codes = groups.ngroup().to_numpy()
        _, first = np.unique(codes, return_index=True)
        own = relativities(policies.frame[names].iloc[first])
        # With a second banded number, each cell's own mix of it could undo a monotone curve. The
        # cells along such a curve then share one correction of their typical factors.
        has_two = sum(axis.edges is not None for axis in axes) > 1
        is_along = [has_two and _is_monotone(fitted, name) for name in names]
        shared = np.ravel_multi_index(
            [at * (not is_so) for at, is_so in zip(by_axis, is_along)], shape
        )
        for factors, values, own_factors in zip(grid.factors, totals, own[:, codes]):
            wanted = np.bincount(shared[cell], values, size)
            found = np.bincount(shared[cell], values / own_factors * factors[cell], size)
            factors *= np.divide(wanted, found, out=np.ones(size), where=found > 0)[shared]
    return grid, cell
