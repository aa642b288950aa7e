"""Reading periods as whole numbers that are one apart.

A rating's *unit* is `YEARS` for years, dates and running numbers, or else the frequency of its
pandas Periods. It is None in files from before there were units, where every Period is its year.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array, ColumnName

YEARS = "years"
_LONGEST_GAP = 50  # the turn of a year is 89 in codes such as 2212, 2301, and 101 in 2021, 2122
_LONGEST_RUNNING_GAP = 6  # it is 7 in codes such as 224, 231
_REMEDY = (
    "Periods must be one apart: give years, dates, pandas Periods such as pd.Period('2022Q4'), or "
    "a running number."
)


def _values(rows: Rows, name: ColumnName) -> pd.Series:
    values = column(rows, name)
    rows.refuse(is_missing(values), f"The period {name!r} is missing", "Give every row its period.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if values.dtype == object:
        values = values.infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        return values
    return plain(values)


def unit_of(rows: Rows, name: ColumnName) -> str:
    values = _values(rows, name)
    if not isinstance(values.dtype, pd.PeriodDtype):
        return YEARS
    frequency = values.array.freqstr.replace("A-", "Y-")  # older pandas writes A for a year
    return YEARS if frequency in ("Y-DEC", "D") else frequency  # a day is a date


def read_periods(rows: Rows, name: ColumnName, unit: str | None) -> Array:
    """In `YEARS` a date stands for its year, as rows that start within a year overlap."""
    values = _values(rows, name)
    if unit not in (None, YEARS) and len(values):
        if unit_of(rows, name) != unit:
            raise DataError(
                f"The period {name!r} holds {listed(values.unique())}, but the rating was "
                f"estimated on pandas Periods of frequency {unit!r}. Write it in the same way, as "
                f"pd.PeriodIndex(values, freq={unit!r}) does."
            )
        return values.array.asi8 // values.array.freq.n
    if isinstance(values.dtype, pd.PeriodDtype) or values.dtype.kind == "M":
        return values.dt.year.to_numpy(np.int64)
    if len(values) and values.dtype.kind not in "if":
        raise DataError(
            f"The period {name!r} holds {listed(values.unique())}, but must hold years or dates, "
            "or pandas Periods of one frequency. Convert it with pd.to_numeric, pd.to_datetime or "
            "pd.PeriodIndex."
        )
    numbers = values.to_numpy(float)
    is_whole = np.isfinite(numbers) & (numbers == np.floor(numbers))
    rows.refuse(~is_whole, f"The period {name!r} is not a whole number", "Number the periods.")
    is_coded = np.abs(numbers) > (99_999 if unit is None else 9_999)
    rows.refuse(is_coded, f"The period {name!r} looks like a coded date", _REMEDY)
    return numbers.astype(np.int64)


def refuse_codes(periods: Array, name: ColumnName, unit: str | None) -> None:
    """Refuse a panel whose numbers are spaced as neither years nor a running number would be."""
    distinct = np.unique(periods)
    if unit != YEARS or len(distinct) < 2:
        return
    gaps = np.diff(distinct)
    if distinct[0] >= 1900 and distinct[-1] <= 2100:
        is_plain = gaps.max() <= _LONGEST_GAP
    else:
        is_plain = gaps.min() == 1 and gaps.max() <= _LONGEST_RUNNING_GAP
    if not is_plain:
        at = gaps.argmax()
        raise DataError(
            f"The period {name!r} jumps from {distinct[at]} to {distinct[at + 1]}, so it looks "
            f"like a code, and would be read as {gaps[at]} periods later. {_REMEDY}"
        )


def refuse_distant(rows: Rows, name: ColumnName, periods: Array, known: Array) -> None:
    """Refuse periods so far from the sorted `known` ones that they are on another scale."""
    is_far = (periods < known[0] - _LONGEST_GAP) | (periods > known[-1] + _LONGEST_GAP)
    problem = f"The period {name!r} is far from the record's, {known[0]} to {known[-1]},"
    rows.refuse(is_far, problem, "Write the periods of both in the same way.")


def doubt_merged_dates(rows: Rows, name: ColumnName, cell: Array) -> None:
    """Warn if most holders have several dates in a year, as quarters written as dates would."""
    dates = pd.Series(pd.factorize(_values(rows, name))[0]).groupby(cell).nunique()
    if np.mean(dates > 1) > 0.5:
        warn(
            f"Most holders have several dates in {name!r} within a year, and these count as one "
            "period. For shorter periods, convert the dates with .dt.to_period('Q') or 'M'. For "
            "years, use .dt.year.",
            DataWarning,
        )
