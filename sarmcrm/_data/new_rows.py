"""Reading the rows to predict for. Nothing is taken from the fitted rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, one_value_per_row, private_copy
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.inputs import (
    ALL_INPUTS,
    ANNUAL_INPUTS,
    COUNT_INPUTS,
    SEVERITY_INPUTS,
    Inputs,
    given_column,
    refuse_annual_terms,
)
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._data.tables.arrays import new_table
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._exceptions import DataError, DataWarning, NoDataError, warn
from sarmcrm._typing import Array, ColumnName, Numeric


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict for. `inputs` are those of the fit, updated by this call's keywords.

    `count_design` is set if these are the fitted policies.
    """

    reader: RowReader
    rows: Rows
    inputs: Inputs
    count_design: Design | None = None

    def one(self, position: int, given: Mapping[str, Any]) -> NewRows:
        """The row at `position` alone, with the keywords in `given`."""
        design = self.count_design
        if design:
            design = design.take(np.array([position]))
        frame = self.rows.frame.iloc[[position]].copy()
        return with_inputs(self.reader, frame, given, design)

    def with_annual_terms(self, given: Mapping[str, Any]) -> NewRows:
        return replace(self, inputs=attach_annual_terms(self.inputs, self.rows, given))

    @property
    def absent_claim_columns(self) -> list[ColumnName]:
        """The columns that the severity side reads from the claims, and that these rows lack."""
        needed = self.reader.severity.columns + self.inputs.columns_of(("sev_offset",))
        needed += self.reader.inputs.columns_of(("deductible",))
        return [c for c in self.reader.claim_columns if c in needed and c not in self.rows.frame]

    def own_deductible(self, rows: Rows) -> Numeric:
        """The deductible above which the fitted count model counts claims.

        A keyword may ask for the price at another one. It stands in for a row's own deductible
        only where the row has none.
        """
        fitted = self.reader.inputs
        if "deductible" in fitted.constants:
            return fitted.constants["deductible"]
        name = fitted.columns.get("deductible")
        if name is None or name in rows.frame:
            own = np.asarray(fitted.read("deductible", rows))
            filled = np.where(np.isnan(own), self.inputs.read("deductible", rows), own)
            return filled[()]  # a scalar stays a scalar
        return self.inputs.read("deductible", rows)

    def copies(self, rows: Rows) -> Numeric:
        """The number of policies that each row stands for."""
        if self.inputs.columns.get("freq_weights") not in rows.frame:
            return 1.0
        weights = self.inputs.read("freq_weights", rows)
        remedy = "A weight is the number of identical policies."
        rows.refuse(weights != np.floor(weights), "freq_weights is missing or fractional", remedy)
        return weights

    def complete(self, count: bool, severity: bool, *, strict: bool) -> Array:
        """Which rows hold all that the count side, the severity side or both need.

        A missing value is an error if `strict`, and otherwise a warning.
        """
        gaps: dict[ColumnName, Array] = {}
        if count:
            gaps |= self._gaps(self.reader.count, COUNT_INPUTS)
        if severity:
            for name, absent in self._gaps(
                self.reader.severity, SEVERITY_INPUTS + ANNUAL_INPUTS
            ).items():
                gaps[name] = absent | gaps.get(name, False)
        complete = np.ones(len(self.rows), dtype=bool)
        for name, absent in gaps.items():
            problem = f"Column {name!r} is missing"
            if strict:
                self.rows.refuse(absent, problem, "Fill it in, or drop those.")
            elif absent.any():
                where = self.rows.describe(absent)
                warn(f"{problem} for {where}: the result there is NaN.", DataWarning)
            complete &= ~absent
        return complete

    def _gaps(self, formula: Formula, keywords: tuple[str, ...]) -> dict[ColumnName, Array]:
        """For each column that one side reads, the rows that it leaves without a value."""
        averaged = self.absent_claim_columns  # the price averages over these, so none is needed
        gaps: dict[ColumnName, Array] = {}
        needed_in_full = self.inputs.columns_of(keywords)
        for name in formula.columns + needed_in_full:
            if name not in self.rows.frame and name not in averaged:
                self._refuse_absent(name)
        for factor in formula.factors.values():
            if factor.reads_any_of(averaged):  # it cannot be tried on these rows
                needed_in_full += factor.columns.values()
                continue
            undefined, filled = factor.missing(self.rows)
            if filled.any() and not factor.handles_gaps:
                if factor.hides_new_gaps:
                    needed_in_full += factor.columns.values()
                elif self.count_design is None:  # the fit has already warned about its own rows
                    warn(
                        f"{factor.code!r} gives a value where its column is missing, for "
                        f"{self.rows.describe(filled)}. Use fillna() to choose that value.",
                        DataWarning,
                    )
            for name, absent in undefined.items():
                gaps[name] = absent | gaps.get(name, False)
        for name in needed_in_full:
            if name not in averaged:
                gaps[name] = is_missing(column(self.rows, name))
        return gaps

    def _refuse_absent(self, name: ColumnName) -> None:
        for keyword, source in self.inputs.columns.items():
            if source == name:
                place = "" if name == given_column(keyword) else f"add a column {name!r}, or "
                raise DataError(
                    f"The model was fitted with {keyword}=, so these rows need their own: "
                    f"{place}pass {keyword}= with a number, a column or an array."
                )
        if self.reader.from_arrays:
            raise DataError("This needs both exog and exog_sev, each with one row per policy.")
        column(self.rows, name)  # raises the usual error for an absent column


def read_new_rows(
    reader: RowReader, tables: FittedTables | None, exog: Any, given: Mapping[str, Any]
) -> NewRows:
    """`exog`, or the fitted policies if it is None, with any keywords' values attached."""
    given = dict(given)
    exog_sev = given.pop("exog_sev", None)
    design = None
    if exog_sev is not None and not reader.from_arrays:
        raise TypeError("exog_sev is for models built from arrays. Put the columns in exog.")
    if exog is None:
        if tables is None:
            raise NoDataError("The fitted rows were removed from these results. Pass new rows.")
        frame = tables.policies.frame.copy(deep=False)
        design = tables.portfolio.count_design
        if exog_sev is not None:
            for name, series in new_table(reader, None, exog_sev).items():
                values = one_value_per_row(series.to_numpy(), tables.policies, "exog_sev")
                frame[name] = values.array
    elif reader.from_arrays:
        frame = new_table(reader, exog, exog_sev)
    else:
        frame = as_frame(exog)
    return with_inputs(reader, frame, given, design)


def as_frame(exog: Any) -> pd.DataFrame:
    """Our own copy of a table, or of one row that was given as a Series or a dict."""
    if isinstance(exog, pd.Series):
        return pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    if isinstance(exog, dict) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame([exog])
    return private_copy(exog, "exog")


def with_inputs(
    reader: RowReader, frame: pd.DataFrame, given: Mapping[str, Any], design: Design | None = None
) -> NewRows:
    return NewRows(reader, *attached(reader.inputs, frame, given), design)


def attached(inputs: Inputs, frame: pd.DataFrame, given: Mapping[str, Any]) -> tuple[Rows, Inputs]:
    """Add the keywords' values to `frame`, which must be our own copy, as columns."""
    reason = "Annual terms are for predict, get_prediction and validate. For one policy's law "
    refuse_annual_terms(given, reason + "under them, see get_distribution().aggregate().")
    unknown = [keyword for keyword in given if keyword not in ALL_INPUTS]
    if unknown:
        raise TypeError(f"Unknown keyword {listed(unknown)}. The known ones are {ALL_INPUTS}.")
    rows = Rows(frame, "row")
    columns = dict(inputs.columns)
    for keyword, number in inputs.constants.items():
        # A number that held for every fitted row holds for these too. The weight is the exception:
        # it counted the fitted policies, and says nothing about new ones.
        if keyword != "freq_weights" and columns[keyword] not in frame:
            frame[columns[keyword]] = number
    for keyword, value in given.items():
        if value is not None:
            # The "=" keeps this name apart from the fit's own column, which is still needed.
            columns[keyword] = given_column(f"{keyword}=")
            series = column(rows, value) if isinstance(value, str) else value
            frame[columns[keyword]] = one_value_per_row(series, rows, keyword).array
    return rows, replace(inputs, columns=columns)


def attach_annual_terms(inputs: Inputs, rows: Rows, given: Mapping[str, Any]) -> Inputs:
    """A column keeps its name, for the messages. Other values join the rows, which are our copy."""
    columns = dict(inputs.columns)
    for keyword, value in given.items():
        if isinstance(value, str):
            column(rows, value)  # refuses an absent column
            columns[keyword] = value
        elif isinstance(value, bool | Mapping):
            raise TypeError(f"{keyword} must be an amount or a column's name, not {value!r}.")
        else:
            columns[keyword] = given_column(keyword)
            rows.frame[columns[keyword]] = one_value_per_row(value, rows, keyword).array
    return replace(inputs, columns=columns)
