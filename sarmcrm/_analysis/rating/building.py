"""Turning a fit into a rating table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.balance import balance
from sarmcrm._analysis.pricing.prediction import checked_params
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._analysis.pricing.relativities import BaseProfile, Variable
from sarmcrm._analysis.rating.axes import Axis, axis_of_bands, axis_of_levels
from sarmcrm._analysis.rating.table import Grid, RatingTable, policy_multipliers
from sarmcrm._analysis.segment_balance import imbalance
from sarmcrm._data.inputs import COUNT_INPUTS, given_column
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import silenced
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

_MOST_LISTED = 30  # deductibles, limits or dates that get a row each
_MOST_CELLS = 1_000_000  # about the rows of a worksheet


@slow_progress("the rating table")
def rating_table(
    fitted: FittedModel,
    base: Mapping[ColumnName, object],
    bands: Mapping[ColumnName, Sequence[float]],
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
    multipliers = _multipliers(fitted)
    profile = BaseProfile(fitted, base, multipliers)
    variables = _rating_variables(profile)
    numbers = [name for name, v in variables.items() if _is_a_number(reader, v)]
    if unknown := [name for name in bands if name not in numbers]:
        raise ValueError(f"bands names {listed(unknown)}, but the numeric variables are {numbers}.")
    at_base = profile.rows()
    checked_params(fitted, at_base)
    base_values = _count_and_premium(fitted, at_base)[:, 0]
    if not np.isfinite(base_values).all():
        raise ValueError(
            "The base profile has no finite premium. Check any values in base=. If the severity "
            "has no finite mean, refit with limit=, or another family."
        )

    exposure = profile.exposure * tables.portfolio.weights
    with silenced():  # the fit has given the warnings about its own rows
        own_terms = {key: value for key, value in profile.keywords.items() if key == "limit"}
        new = read_new_rows(reader, tables, None, own_terms)
        model = _count_and_premium(fitted, price(fitted, new, Question()))
        totals = model * tables.portfolio.weights
        grids, cells = [], []
        for names in _interacting(reader, list(variables)):
            axes = [_axis(profile, variables[name], exposure, bands) for name in names]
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
    product = base_values[:, None] * policy_multipliers(new, multipliers)
    for grid, cell in zip(grids, cells):
        product = product * grid.factors[:, cell]
    # Each table keeps the total by itself. The base takes up what they leave together, which is
    # nothing if the tariff multiplies exactly.
    weights = tables.portfolio.weights * np.isfinite(product)
    correction = np.nansum(weights * model, axis=1) / np.nansum(weights * product, axis=1)
    base_values = base_values * correction
    product = product * correction[:, None]
    errors = np.abs(product[1] / model[1] - 1)
    mean_error = np.nansum(errors * exposure) / exposure.sum()
    largest_error = float(np.nanmax(errors))
    return RatingTable(
        reader,
        profile.base,
        base_values,
        grids,
        largest_error,
        float(mean_error),
        multipliers,
        _balance_in_words(fitted),
    )


def _balance_in_words(fitted: FittedModel) -> str:
    ratio, error, _ = balance(fitted)
    text = (
        f"The premiums of the fitted policies are {ratio:.1%} of their claims, with a sampling "
        f"error of {error:.1%}."
    )
    return f"{text} {imbalance(fitted)}".strip()


def _multipliers(fitted: FittedModel) -> tuple[str, ...]:
    """The inputs by which the table's premium may simply be multiplied.

    Under a limit, a deductible or fixed amounts, the premium does not follow `sev_offset` in
    proportion, so its column gets a table of its own.
    """
    reader = fitted.reader
    if reader.is_per_claim("sev_offset"):
        return COUNT_INPUTS
    if not fitted.has_terms:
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
    policies = priced.policies(fitted.estimates.params)
    values = policies.mean_count(), policies.mean()
    return np.array([priced.labelled(part).to_numpy() for part in values])


def _is_a_number(reader: RowReader, variable: Variable) -> bool:
    """Whether it is numeric, and no formula takes its values as labels."""
    return variable.values.dtype.kind in "if" and not reader.takes_as_labels(variable.name)


def _axis(
    profile: BaseProfile,
    variable: Variable,
    exposure: Array,
    bands: Mapping[ColumnName, Sequence[float]],
) -> Axis:
    reader = profile.fitted.reader
    name, values = variable.name, variable.values
    readers = reader.factors_reading(name)
    is_short_list = values.nunique() <= _MOST_LISTED
    if values.dtype.kind in "mM" and not is_short_list and not reader.takes_as_labels(name):
        raise ValueError(
            f"{name!r} holds dates or durations, so its table would have a row for each of them, "
            "and none for a new one. Compute the year or the month as a column, and fit that."
        )
    # A deductible or a limit from a short list is quoted at those values only.
    is_term = not readers and name in reader.inputs.columns_of(("deductible", "limit"))
    is_listed_term = is_term and name not in bands and is_short_list
    if _is_a_number(reader, variable) and not is_listed_term:
        return axis_of_bands(name, values, exposure, readers, bands.get(name), profile.base[name])
    return axis_of_levels(name, values, readers, profile.base[name])


def _interacting(reader: RowReader, names: list[ColumnName]) -> list[list[ColumnName]]:
    """The variables in groups, such that no term reads two groups."""
    ties = [set(reader.inputs.columns_of(("deductible", "limit")))]
    for formula in (reader.count, reader.severity):
        ties += map(formula.columns_read_by, formula.blocks)
    groups = [[name] for name in names]
    for tie in ties:
        tied = [group for group in groups if tie.intersection(group)]
        for group in tied[1:]:
            tied[0].extend(group)
            groups.remove(group)
    return [sorted(group, key=names.index) for group in groups]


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
        return _count_and_premium(fitted, profile.rows_with(changes)) / base_values[:, None]

    by_axis = np.unravel_index(np.arange(size), shape)
    typical = {axis.name: axis.typical.array.take(at) for axis, at in zip(axes, by_axis)}
    grid = Grid(axes, relativities(pd.DataFrame(typical)), np.zeros(size))
    cell = grid.places(policies)
    grid.exposure[:] = np.bincount(cell, exposure, size)
    if grid.has_bands:
        # A band's factor is the one that leaves its policies' total as the model has it.
        groups = policies.frame[names].groupby(names, dropna=False, observed=True, sort=False)
        codes = groups.ngroup().to_numpy()
        _, first = np.unique(codes, return_index=True)
        own = relativities(policies.frame[names].iloc[first])
        for factors, values, own_factors in zip(grid.factors, totals, own[:, codes]):
            with_factor = np.bincount(cell, values, size)
            without = np.bincount(cell, values / own_factors, size)
            np.divide(with_factor, without, out=factors, where=without > 0)
    return grid, cell
