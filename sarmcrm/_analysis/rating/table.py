"""A rating table: a base premium, and factors that multiply it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating import workbook
from sarmcrm._analysis.rating.axes import Axis
from sarmcrm._data.inputs import COUNT_INPUTS
from sarmcrm._data.new_rows import NewRows, read_new_rows
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._display import paragraphs
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName

_SHOWN_ROWS = 30  # of each table, in a notebook


@dataclass(frozen=True, eq=False)
class Grid:
    """The table of one variable, or of several that interact. The last axis varies fastest.

    `factors` has a row for the count and one for the premium.
    """

    axes: list[Axis]
    factors: Array
    exposure: Array

    @property
    def has_bands(self) -> bool:
        return any(axis.edges is not None for axis in self.axes)

    @property
    def key(self) -> Any:
        names = tuple(axis.name for axis in self.axes)
        return names if len(names) > 1 else names[0]

    def places(self, rows: Rows) -> Array:
        shape = [len(axis.labels) for axis in self.axes]
        return np.ravel_multi_index(tuple(axis.places(rows) for axis in self.axes), shape)

    def to_frame(self) -> pd.DataFrame:
        labels = [pd.Index(axis.labels, name=axis.name) for axis in self.axes]
        index = labels[0]
        if len(labels) > 1:  # from codes, as labels of mixed types cannot be sorted
            codes = np.unravel_index(np.arange(len(self.exposure)), [len(side) for side in labels])
            index = pd.MultiIndex(labels, codes, names=self.key)
        count, premium = self.factors
        columns = {"count": count, "severity": premium / count, "premium": premium}
        return pd.DataFrame({"exposure": self.exposure, **columns}, index)


def policy_multipliers(new: NewRows, keywords: tuple[str, ...]) -> Array:
    """What each row's exposure and offsets do to its count and to its premium."""
    count, premium = multipliers = np.ones((2, len(new.rows)))
    for keyword in keywords:
        if keyword not in new.inputs.columns:
            continue
        name = new.inputs.columns[keyword]
        if name not in new.rows.frame:
            raise DataError(f"These rows need the column {name!r}, or the keyword {keyword}=.")
        values = new.inputs.read(keyword, new.rows)
        remedy = "Fill it in, or drop those."
        new.rows.refuse(np.isnan(values), f"Column {name!r} is missing", remedy)
        factor = values if keyword == "exposure" else np.exp(values)
        premium *= factor
        if keyword in COUNT_INPUTS:
            count *= factor
    return multipliers


class RatingTable:
    """A tariff as tables of factors, from `CRMResults.rating_table`.

    A premium is the base premium, times the exposure, times one factor from each table.

    Attributes
    ----------
    base_premium : float
        The pure premium per unit of exposure where every factor is 1.
    tables : dict
        Maps a variable, or a tuple of interacting ones, to a DataFrame. Its index holds the levels,
        or bands that include their lower edge. Its columns are the exposure behind each row, and
        the factors on the count (the frequency), the severity and the premium. A shrunk factor has
        the row ``"(new level)"``.
    largest_error : float
        The largest relative difference from the model's premium on the fitted policies.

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

    _balance = ""  # a table from an older pickle does not know it

    def __init__(
        self,
        reader: RowReader,
        base: dict[ColumnName, object],
        base_values: Array,
        grids: list[Grid],
        largest_error: float,
        mean_error: float,
        multipliers: tuple[str, ...] = COUNT_INPUTS,
        balance: str = "",
    ) -> None:
        self._reader = reader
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
        new = read_new_rows(self._reader, None, rows, inputs)
        if of_claims := [name for name in self._reader.peril_columns if name in new.rows.frame]:
            raise DataError(
                f"These rows have the claims' column {listed(of_claims)}, but a table prices the "
                "whole mix of the fitted claims. Drop it, or use the results' predict(). For a "
                "trend, refit with the year or the index as a column of the policies."
            )
        premiums = self.base_premium * policy_multipliers(new, self._multipliers)[1]
        for grid in self._grids:
            # By label, since the user may have sorted the table.
            factors = self.tables[grid.key]["premium"].reindex(self._indexes[grid.key])
            premiums *= factors.to_numpy()[grid.places(new.rows)]
        for axis in self._axes:
            axis.warn_beyond_span(new.rows)
        return pd.Series(premiums, new.rows.frame.index, name="mean")

    def to_frame(self) -> pd.DataFrame:
        """All the tables as one, with the columns variable and level before their own."""
        columns = ["variable", "level", "exposure", "count", "severity", "premium"]
        parts = []
        for key, table in self.tables.items():
            levels = pd.Series(table.index.tolist(), dtype=object)
            part = table.reset_index(drop=True).assign(variable=[key] * len(table), level=levels)
            parts.append(part[columns])
        frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)
        frame.attrs["base_premium"] = self.base_premium
        return frame

    def to_excel(self, path: Any) -> None:
        """Write a workbook with a cover sheet and one sheet per table. It needs XlsxWriter.

        Parameters
        ----------
        path : str, path, binary file or pandas.ExcelWriter
            A writer must have ``engine="xlsxwriter"``. The sheets are added to those it has.
        """
        workbook.write(path, {"": self._sheets()})

    def _sheets(self) -> workbook.Sheets:
        reader, columns = self._reader, self._reader.inputs.columns
        rule = "Premium = base premium x the pure premium factor of the policy's row in each table"
        for keyword in self._multipliers:
            if keyword in columns:
                name = str(columns[keyword]).strip("<>")
                rule += f" x {name}" if keyword == "exposure" else f" x exp({name})"
        cover: dict[str, Any] = {
            "Base premium": self.base_premium,
            "Base frequency": self._base_frequency,
            "Base severity": self.base_premium / self._base_frequency,
            "Base profile": self._base_profile(),
            "Rule": f"{rule}. A band includes its 'from' and not its 'below'; a blank end is open.",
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
        if columns.keys() & {"deductible", "limit"}:
            cover["Basis"] = (
                "Losses above the deductible, capped at the limit. The deductible is not taken off "
                "them, so these are not the insurer's payments."
            )
        return workbook.Sheets(cover, [(grid.axes, self.tables[grid.key]) for grid in self._grids])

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

    def __repr__(self) -> str:
        sizes = ", ".join(f"{key} ({len(table):,} rows)" for key, table in self.tables.items())
        lines = [f"Base premium: {self.base_premium:,.2f}", f"Tables: {sizes or 'none'}"]
        return "\n".join([*lines, self._accuracy(), self._balance]).rstrip()

    def _repr_html_(self) -> str:
        page = paragraphs(
            [f"Base premium: {self.base_premium:,.2f}", self._accuracy(), self._balance]
        )
        for table in self.tables.values():
            page += table.to_html(max_rows=_SHOWN_ROWS, float_format="{:,.3f}".format)
        return page
