"""Reading the rows to predict for. Nothing is taken from the fitted rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, one_value_a_row, private_copy
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.inputs import COUNT_INPUTS, SEVERITY_INPUTS, Inputs, given_column
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._data.tables.arrays import new_table
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array, ColumnName, Numeric

_KEYWORDS = (*COUNT_INPUTS, *SEVERITY_INPUTS, "freq_weights")


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict for. `inputs` are the fit's, but for the keywords of this call.

    `count_design` is set if these are the fitted policies.
    """

    reader: RowReader
    rows: Rows
    inputs: Inputs
    count_design: Design | None = None

    def one(self, position: int, given: Mapping[str, Any]) -> NewRows:
        design = self.count_design
        if design:
            design = design.take(np.array([position]))
        return with_inputs(self.reader, self.rows.frame.iloc[[position]].copy(), given, design)

    @property
    def absent_claim_columns(self) -> list[ColumnName]:
        """What the severity formula or its terms read from claims, and these rows lack."""
        needed = self.reader.severity.columns + self.inputs.columns_of(("sev_offset",))
        needed += self.reader.inputs.columns_of(("deductible",))
        return [c for c in self.reader.claim_columns if c in needed and c not in self.rows.frame]

    def own_deductible(self, rows: Rows) -> Numeric:
        """The deductible above which the fit's count counts. A keyword may ask for another."""
        fitted = self.reader.inputs
        if "deductible" in fitted.constants:
            return fitted.constants["deductible"]
        name = fitted.columns.get("deductible")
        if name is None or name in rows.frame:
            own = np.asarray(fitted.read("deductible", rows))
            return np.where(np.isnan(own), self.inputs.read("deductible", rows), own)[()]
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
        """Which rows hold all that the count side, the severity side or both need."""
        gaps: dict[ColumnName, Array] = {}
        if count:
            gaps |= self._gaps(self.reader.count, COUNT_INPUTS)
        if severity:
            for name, absent in self._gaps(self.reader.severity, SEVERITY_INPUTS).items():
                gaps[name] = absent | gaps.get(name, False)
        complete = np.ones(len(self.rows), dtype=bool)
        for name, absent in gaps.items():
            if strict:
                self.rows.refuse(
                    absent, f"Column {name!r} is missing", "Fill it in, or drop those."
                )
            elif absent.any():
                where = self.rows.describe(absent)
                warn(
                    f"Column {name!r} is missing for {where}: the result there is NaN.", DataWarning
                )
            complete &= ~absent
        return complete

    def _gaps(self, formula: Formula, keywords: tuple[str, ...]) -> dict[ColumnName, Array]:
        averaged = self.absent_claim_columns
        gaps: dict[ColumnName, Array] = {}
        names = self.inputs.columns_of(keywords)
        for name in formula.columns + names:
            if name not in self.rows.frame and name not in averaged:
                self._refuse_absent(name)
        for factor in formula.factors.values():
            if set(factor.columns.values()) & set(averaged):
                names += factor.columns.values()
                continue
            undefined, filled = factor.missing(self.rows)
            if filled.any() and not factor.handles_gaps:
                if factor.hides_new_gaps:
                    names += factor.columns.values()
                elif self.count_design is None:  # the fit has said so of its own rows
                    warn(
                        f"{factor.code!r} gives a value where its column is missing, for "
                        f"{self.rows.describe(filled)}. Use fillna() to choose that value.",
                        DataWarning,
                    )
            for name, absent in undefined.items():
                gaps[name] = absent | gaps.get(name, False)
        return gaps | {n: is_missing(column(self.rows, n)) for n in names if n not in averaged}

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
        column(self.rows, name)


def read_new_rows(
    reader: RowReader, tables: FittedTables | None, exog: Any, given: Mapping[str, Any]
) -> NewRows:
    """`exog`, or the fitted policies if it is None, with any keywords' values attached."""
    given = dict(given)
    exog_sev, design = given.pop("exog_sev", None), None
    if exog_sev is not None and not reader.from_arrays:
        raise TypeError("exog_sev is for models built from arrays. Put the columns in exog.")
    if exog is None:
        if tables is None:
            raise ValueError("The fitted rows were removed from these results. Pass new rows.")
        frame, design = tables.policies.frame.copy(deep=False), tables.portfolio.count_design
        if exog_sev is not None:
            for name, series in new_table(reader, None, exog_sev).items():
                frame[name] = one_value_a_row(series.to_numpy(), tables.policies, "exog_sev").array
    elif reader.from_arrays:
        frame = new_table(reader, exog, exog_sev)
    elif isinstance(exog, pd.Series):
        frame = pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    elif isinstance(exog, dict) and all(np.ndim(value) == 0 for value in exog.values()):
        frame = pd.DataFrame([exog])
    else:
        frame = private_copy(exog, "exog")
    return with_inputs(reader, frame, given, design)


def with_inputs(
    reader: RowReader, frame: pd.DataFrame, given: Mapping[str, Any], design: Design | None = None
) -> NewRows:
    unknown = [keyword for keyword in given if keyword not in _KEYWORDS]
    if unknown:
        raise TypeError(f"Unknown keyword {listed(unknown)}. The known ones are {_KEYWORDS}.")
    rows, columns = Rows(frame, "row"), dict(reader.inputs.columns)
    for keyword, number in reader.inputs.constants.items():
        # One number held for every fitted row, so it holds for these too. A weight only counts.
        if keyword != "freq_weights" and columns[keyword] not in frame:
            frame[columns[keyword]] = number
    for keyword, value in given.items():
        if value is not None:
            columns[keyword] = given_column(f"{keyword}=")  # the fit's own column must stay
            series = column(rows, value) if isinstance(value, str) else value
            frame[columns[keyword]] = one_value_a_row(series, rows, keyword).array
    return NewRows(reader, rows, replace(reader.inputs, columns=columns), design)
