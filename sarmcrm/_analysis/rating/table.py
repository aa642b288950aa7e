"""A rating table: a base premium, and factors that multiply it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating import flat, sheet_files, workbook
from sarmcrm._analysis.rating.grid import Grid
from sarmcrm._analysis.validating.rivals import RivalTerms
from sarmcrm._data.columns import private_copy
from sarmcrm._data.inputs import COUNT_INPUTS, Inputs
from sarmcrm._data.new_rows import as_frame, attached
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._display import paragraphs
from sarmcrm._exceptions import DataError
from sarmcrm._flags import checks_flags
from sarmcrm._typing import Array, ColumnName

_SHOWN_ROWS = 30  # of each table, in a notebook


def policy_multipliers(rows: Rows, inputs: Inputs, keywords: tuple[str, ...]) -> Array:
    """What each row's exposure and offsets do to its count and to its premium."""
    count, premium = multipliers = np.ones((2, len(rows)))
    for keyword in keywords:
        if keyword not in inputs.columns:
            continue
        name = inputs.columns[keyword]
        if name not in rows.frame:
            raise DataError(f"These rows need the column {name!r}, or the keyword {keyword}=.")
        values = inputs.read(keyword, rows)
        rows.refuse(np.isnan(values), f"Column {name!r} is missing", "Fill it in, or drop those.")
        factor = values if keyword == "exposure" else np.exp(values)
        premium *= factor
        if keyword in COUNT_INPUTS:
            count *= factor
    return multipliers


@checks_flags
class RatingTable:
    """A tariff as tables of factors, from `CRMResults.rating_table`, `from_frame` or `from_file`.

    A premium is the base premium, times the exposure, times one factor from each table.

    Attributes
    ----------
    base_premium : float
        The pure premium per unit of exposure where every factor is 1.
    tables : dict
        Maps a variable, or a tuple of interacting ones, to a DataFrame. Its index holds the levels,
        or the bands as intervals. Its columns are the exposure behind each row, and
        the factors on the count (the frequency), the severity and the premium. A shrunk factor has
        the row ``"(new level)"``.
    largest_error : float
        The largest relative difference from the model's premium on the fitted policies. It is NaN
        for a table that was read from a frame.

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
    >>> results = sarmcrm.StepwiseCRM.from_formula(
    ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
    ...     on="policy_id", exposure="years", among="claims", order=1,
    ... ).fit()
    >>> table = results.rating_table(bands={"age": [30, 50]})
    >>> list(table.tables), len(table.tables["age"])
    (['age', 'region'], 3)
    """

    def __init__(
        self,
        reader: RowReader | None,
        base: dict[ColumnName, object],
        base_values: Array,
        grids: list[Grid],
        largest_error: float,
        mean_error: float,
        multipliers: tuple[str, ...] = COUNT_INPUTS,
        balance: str = "",
        *,
        facts: Mapping[str, str] | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        self._reader, self._facts = reader, dict(facts or {})
        self._inputs = reader.inputs if reader else inputs or Inputs({})
        self._base = base
        self._grids = grids
        self._axes = [axis for grid in grids for axis in grid.axes]
        self._multipliers = multipliers
        self._mean_error = mean_error
        self._balance = balance
        self._base_frequency, self.base_premium = map(float, base_values)
        self.tables = {grid.key: grid.to_frame() for grid in grids}
        self._indexes = {key: table.index for key, table in self.tables.items()}
        self.largest_error = largest_error

    @classmethod
    def from_frame(cls, frame: Any) -> RatingTable:
        """The table that a flat frame describes, after any edits. It needs no fit.

        Parameters
        ----------
        frame : DataFrame
            As from ``to_frame(flat=True)``. It needs the columns variable and premium, with level
            or with lower and upper. Their case and order do not matter, nor do empty rows. Numbers
            may be text, with a decimal comma.

        Returns
        -------
        RatingTable

        Raises
        ------
        DataError
            For bands that overlap or leave a gap, a repeated level, or a factor that is not a
            positive number. It names the row.

        Examples
        --------
        >>> import pandas as pd, sarmcrm
        >>> table = sarmcrm.RatingTable.from_frame(pd.DataFrame(
        ...     [["(base premium)", None, None, 500], ["age", None, 25, 1.5], ["age", 25, None, 1]],
        ...     columns=["variable", "lower", "upper", "premium"],
        ... ))
        >>> table.predict({"age": [22, 40]}).tolist()
        [750.0, 500.0]
        """
        return cls._of_flat(private_copy(frame, "frame"), "the row at index")

    @classmethod
    def from_file(cls, path: Any, encoding: str | None = None) -> RatingTable:
        """Read a flat table as a spreadsheet saves it, and keep levels such as 01 and NA as text.

        Parameters
        ----------
        path : str, path or file
            A CSV file with any usual separator, or the first sheet of an .xlsx workbook, which
            needs openpyxl. See `from_frame` for its columns.
        encoding : str, optional
            That of a CSV file which is not in Unicode, such as "cp1250". Without it, such a file is
            read as "cp1252", with a warning.

        Returns
        -------
        RatingTable
        """
        return cls._of_flat(sheet_files.read(path, encoding), "row")

    @classmethod
    def _of_flat(cls, frame: pd.DataFrame, row_noun: str) -> RatingTable:
        base_premium, inputs, grids = flat.read(frame, row_noun)
        base_values = np.array([np.nan, base_premium])
        keywords = (*COUNT_INPUTS, *inputs.columns.keys() - COUNT_INPUTS)
        return cls(None, {}, base_values, grids, np.nan, np.nan, keywords, inputs=inputs)

    def predict(self, rows: Any, **inputs: Any) -> pd.Series:
        """Price from `base_premium` and the premium columns of `tables` alone.

        Parameters
        ----------
        rows : DataFrame
            The policies, with the rating variables and the exposure.
        **inputs
            `exposure`, `offset` and `sev_offset`, as in `CRMResults.predict`. `sev_offset` is
            refused if the premium does not follow it in proportion, as under a limit.

        Returns
        -------
        Series

        Warns
        -----
        ExtrapolationWarning
            If a number lies beyond the values that its table was built for, where the model's
            premium may go on rising or falling.
        """
        if refused := inputs.keys() - set(self._multipliers):
            raise TypeError(
                f"This rating table takes no {sorted(refused)}. Use the results' predict()."
            )
        new, given = attached(self._inputs, as_frame(rows), inputs)
        perils = self._reader.peril_columns if self._reader else []
        if of_claims := [name for name in perils if name in new.frame]:
            raise DataError(
                f"These rows have the claims' column {listed(of_claims)}, but a table prices the "
                "whole mix of the fitted claims. Drop it, or use the results' predict(). For a "
                "trend, refit with the year or the index as a column of the policies."
            )
        premiums = self.base_premium * policy_multipliers(new, given, self._multipliers)[1]
        for grid in self._grids:
            factors = self._own_order(grid)["premium"].to_numpy()[grid.places(new)]
            problem = f"The table of {grid.key!r} has no factor"
            new.refuse(np.isnan(factors), problem, "The fit saw nothing like them.")
            premiums *= factors
        for axis in self._axes:
            axis.warn_beyond_span(new)
        return pd.Series(premiums, new.frame.index, name="mean")

    def _own_order(self, grid: Grid) -> pd.DataFrame:
        """A table by its labels, since the user may have sorted it."""
        table, index = self.tables[grid.key], self._indexes[grid.key]
        return table if table.index is index else table.reindex(index)

    def _as_rival(self, rows: pd.DataFrame, terms: RivalTerms) -> Array:
        terms.refuse_annual()
        inputs = terms.inputs_for(self._inputs)
        is_a_rate = not (self._reader or self._inputs.columns.keys() & set(COUNT_INPUTS))
        if is_a_rate and terms.exposure is not None:
            inputs["exposure"] = terms.exposure
            terms.notes.append("names no exposure, and is taken as a rate per unit of the fit's.")
        own = {key: value for key, value in inputs.items() if key in self._multipliers}
        return self.predict(rows, **own).to_numpy()

    def to_frame(self, flat: bool = False) -> pd.DataFrame:
        """All the tables as one, with the columns variable and level before their own.

        Parameters
        ----------
        flat : bool
            Give plain text and numbers that hold everything needed to price, for CSV, Parquet, SQL
            and `from_frame`. The first rows hold the base premium and name the exposure's column.
            A band has `lower` and `upper`, which are blank at an open end, and its `closed` side.
            The further variables of a table are in `variable_2`, `level_2` and so on.

        Returns
        -------
        DataFrame
        """
        if flat:
            return self._to_flat()
        columns = ["variable", "level", "exposure", "count", "severity", "premium"]
        parts = []
        for key, table in self.tables.items():
            levels = pd.Series(table.index.tolist(), dtype=object)
            part = table.reset_index(drop=True).assign(variable=[key] * len(table), level=levels)
            parts.append(part[columns])
        frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)
        frame.attrs["base_premium"] = self.base_premium
        return frame

    def _to_flat(self) -> pd.DataFrame:
        columns = {k: v for k, v in self._inputs.columns.items() if k in self._multipliers}
        tables = [(grid.axes, self._own_order(grid)) for grid in self._grids]
        return flat.write(self.base_premium, Inputs(columns, self._inputs.constants), tables)

    def to_excel(self, path: Any) -> None:
        """Write a workbook with a cover sheet and one sheet per table. It needs XlsxWriter.

        Parameters
        ----------
        path : str, path, binary file or pandas.ExcelWriter
            A writer must have ``engine="xlsxwriter"``. The sheets are added to those it has.
        """
        workbook.write(path, {"": self._sheets()})

    def _sheets(self) -> workbook.Sheets:
        reader, columns = self._reader, self._inputs.columns
        rule = "Premium = base premium x the pure premium factor of the policy's row in each table"
        for keyword in self._multipliers:
            if keyword in columns:
                name = str(columns[keyword]).strip("<>")
                rule += f" x {name}" if keyword == "exposure" else f" x exp({name})"
        rule += (
            ". A band includes its 'from' or 'up to', and not its 'below' or 'above'; a blank end "
            "is open."
        )
        tables = [(grid.axes, self.tables[grid.key]) for grid in self._grids]
        if reader is None:
            return workbook.Sheets({"Base premium": self.base_premium, "Rule": rule}, tables)
        cover: dict[str, Any] = {
            "Base premium": self.base_premium,
            "Base frequency": self._base_frequency,
            "Base severity": self.base_premium / self._base_frequency,
            "Base profile": self._base_profile(),
            "Rule": rule,
            "Frequency formula": reader.count.text,
            "Severity formula": reader.severity.text,
            "Accuracy": self._accuracy(),
            "Balance": self._balance,
        }
        if reader.peril_columns:
            names = ", ".join(map(str, reader.peril_columns))
            cover["Mix of claims"] = f"The premiums average over {names} as in the fitted claims."
        if ranges := self._fitted_ranges():
            cover["Fitted ranges"] = f"{ranges}. An open band does not carry a trend beyond them."
        return workbook.Sheets(cover | self._facts, tables)

    def _base_profile(self) -> str:
        """A banded number is shown by its band, for which the base premium is an average."""
        texts = {name: f"{name} = {value}" for name, value in self._base.items()}
        base_row = Rows(pd.DataFrame([self._base]), "row")
        for axis in self._axes:
            if axis.edges is not None:
                band = axis.labels[axis.places(base_row)[0]]
                texts[axis.name] = f"{axis.name} in {band}"
        return ", ".join(texts.values())

    def _fitted_ranges(self) -> str:
        texts = []
        for axis in self._axes:
            if axis.span is not None:
                lowest, highest = axis.span
                texts.append(f"{axis.name} from {lowest:g} to {highest:g}")
        return ", ".join(texts)

    def _accuracy(self) -> str:
        return (
            f"On the fitted policies the tables differ from the model by {self._mean_error:.2%} on "
            f"average, and by {self.largest_error:.2%} at most."
        )

    def _in_words(self) -> list[str]:
        return [self._accuracy(), self._balance, *self._facts.values()] if self._reader else []

    def __repr__(self) -> str:
        sizes = ", ".join(f"{key} ({len(table):,} rows)" for key, table in self.tables.items())
        lines = [f"Base premium: {self.base_premium:,.2f}", f"Tables: {sizes or 'none'}"]
        return "\n".join([*lines, *self._in_words()])

    def _repr_html_(self) -> str:
        page = paragraphs([f"Base premium: {self.base_premium:,.2f}", *self._in_words()])
        for table in self.tables.values():
            page += table.to_html(max_rows=_SHOWN_ROWS, float_format="{:,.3f}".format)
        return page
