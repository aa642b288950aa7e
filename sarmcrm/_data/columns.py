"""Reading one column, whatever its dtype, as plain NumPy data."""

from __future__ import annotations

import datetime
import difflib
import re
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sarmcrm._data.rows import Rows, counted, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

_NUMBER_AS_TEXT = re.compile(r"\s*[-+(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[$€£%)]?\s*")
TEXT_REMEDY = (
    "Convert it to numbers, minding which mark is the decimal one: pandas.read_csv takes "
    "thousands= and decimal=."
)


def no_such_column(name: Any, where: str, available: Any) -> DataError:
    close = difflib.get_close_matches(str(name), [str(column) for column in available], 1)
    hint = f"Add it, or correct the name. The columns are [{listed(available)}]."
    if close:
        hint = f"Did you mean {close[0]!r}?"
    return DataError(f"There is no column {name!r} in {where}. {hint}")


def column(rows: Rows, name: Any) -> pd.Series:
    if name not in rows.frame.columns:
        where = "the new rows" if rows.noun == "row" else f"the {rows.noun} table"
        raise no_such_column(name, where, rows.frame.columns)
    series = rows.frame[name]
    if series.ndim > 1:
        raise DataError(f"The {rows.noun} table has several columns {name!r}. Keep only one.")
    return series


def is_missing(series: pd.Series) -> Array:
    if types.is_float_dtype(series.dtype):  # nullable floats can hold NaN beside NA
        return np.isnan(series.to_numpy(float, na_value=np.nan))
    return series.isna().to_numpy()


def plain(series: pd.Series, *, exact: bool = False) -> pd.Series:
    """A column as bool, int64, float64, nanosecond dates or durations, categorical or text.

    Missing values turn integers into floats, and booleans into objects. A float32 becomes the
    decimal that it stands for, unless `exact`. Dates too far off for nanoseconds get microseconds.
    """
    series = series.reset_index(drop=True)
    if isinstance(series.dtype, pd.ArrowDtype):
        series = _from_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series
    kind = _kind_of_objects(series) if series.dtype == object else series.dtype.kind
    if kind in "mM":
        times = (pd.to_datetime if kind == "M" else pd.to_timedelta)(series)
        try:
            return times.dt.as_unit("ns")
        except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            return times.dt.as_unit("us")
    if kind not in "biuf":
        return series
    if kind == "f" or series.hasnans:
        if kind == "b":
            return series.astype(object).where(series.notna(), np.nan)
        if series.dtype == object:
            series = series.where(series.notna(), np.nan)
        floats = series.to_numpy(float, na_value=np.nan)
        if series.dtype.kind == "f" and series.dtype.itemsize < 8 and not exact:
            floats = as_written(floats, np.dtype(f"f{series.dtype.itemsize}"))
        return pd.Series(floats, name=series.name, copy=False)
    # Such integers do not fit in an int64.
    if kind in "iu" and len(series) and int(series.max()) >= 2**63:
        return series.astype(object)
    values = series.to_numpy(bool if kind == "b" else np.int64)
    return pd.Series(values, name=series.name, copy=False)


def as_written(values: Array, narrow: np.dtype[Any]) -> Array:
    """0.7 for the 0.699999988 of a float32, which would fall on the wrong side of ``>= 0.7``."""
    digits, written = np.finfo(narrow).precision, values
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(values))) + 1
        for kept in (digits + 1, digits):  # the shorter decimal wins
            # 1e22 is the largest power of ten that a float holds exactly.
            scale = 10.0 ** np.clip(kept - leading, 0, 22)
            rounded = np.round(values * scale) / scale
            written = np.where(rounded.astype(narrow) == values, rounded, written)
    return written


def is_integer(series: pd.Series) -> bool:
    """Whether a column holds integers, with or without gaps."""
    return (_kind_of_objects(series) if series.dtype == object else series.dtype.kind) in "iu"


def zone_of(series: pd.Series) -> Any:
    """A column's time zone: its name if pandas can rebuild it from that, and else the object."""
    zone = getattr(series.dtype, "tz", None)
    if isinstance(zone, datetime.timezone):  # its own name may be anything
        return str(datetime.timezone(zone.utcoffset(None)))
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone or ""


def _sorted_levels(series: pd.Series) -> pd.Series:
    """An unordered dictionary lists its values as the rows happen to bring them."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.cat.ordered:
        return series
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def _from_arrow(series: pd.Series) -> pd.Series:
    """Arrow's own conversion keeps a dictionary's order and a time zone."""
    if str(series.dtype).startswith(("string", "large_string")):
        return series.astype(pd.StringDtype("pyarrow"))
    return _sorted_levels(series.array.__arrow_array__().to_pandas().rename(series.name))


def _kind_of_objects(series: pd.Series) -> str:
    """NumPy's letter for what a column of Python objects holds."""
    inferred = types.infer_dtype(series, skipna=True)
    if inferred in ("mixed", "mixed-integer"):  # such as Decimals beside floats
        present = series.dropna()
        if all(isinstance(value, Number) for value in present):
            return "f"
        return "M" if all(isinstance(value, datetime.date) for value in present) else "O"
    kinds = dict.fromkeys(("floating", "decimal", "mixed-integer-float", "integer-na"), "f")
    kinds |= {"integer": "i", "boolean": "b", "date": "M", "datetime": "M", "timedelta": "m"}
    return kinds.get(inferred, "O")


def numbers_as_text(series: pd.Series) -> list[str]:
    """Samples of a text column if most of its values look like numbers, and else nothing."""
    if series.dtype.kind in "biufmM" or isinstance(series.dtype, pd.CategoricalDtype):
        return []
    values = series.iloc[:5000].dropna().unique()[:200]
    numeric = [value for value in values if _NUMBER_AS_TEXT.fullmatch(str(value))]
    if 2 * len(numeric) <= len(values):
        return []
    return _text_samples(series)


def _text_samples(series: pd.Series) -> list[str]:
    """A few of the strings in a column, led by those that are no numbers at all."""
    texts = (value for value in series.unique()[:100_000] if isinstance(value, str))
    return sorted(texts, key=lambda text: bool(_NUMBER_AS_TEXT.fullmatch(text)))[:3]


def numbers(series: pd.Series, rows: Rows, label: str, *, allow_inf: bool = False) -> Array:
    """A column that must be numeric, as floats with NaN where it is missing."""
    if isinstance(series.dtype, pd.ArrowDtype):
        series = _from_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    absent = is_missing(series)
    present = plain(series[~absent] if absent.any() else series, exact=True)
    if len(present) and present.dtype.kind not in "bif":
        _refuse_other_than_numbers(present, rows.where(~absent), label)
    values = np.full(len(series), np.nan)
    values[~absent] = present.to_numpy(float)
    if not allow_inf:
        refuse_infinite(values, rows, label)
    return values


def _refuse_other_than_numbers(series: pd.Series, rows: Rows, label: str) -> None:
    if series.dtype.kind in "mM":
        raise DataError(
            f"{label} must be numeric, but holds dates or durations. Turn it into a number, for "
            "instance by dividing by pd.Timedelta(days=365.25)."
        )
    bad = pd.to_numeric(series.astype(object), errors="coerce").isna().to_numpy()
    remedy = "Correct those cells or set them to NaN, and convert the column to numbers."
    if not bad.any() or all(map(_NUMBER_AS_TEXT.fullmatch, series[bad][:200].astype(str))):
        bad, remedy = np.ones(len(series), bool), TEXT_REMEDY
    samples = _text_samples(series[bad])
    held = f"text, such as {listed(samples)}," if samples else f"{listed(series[bad][:3])}"
    rows.refuse(bad, f"{label} must be numeric, but holds {held}", remedy)


def refuse_infinite(values: Array, rows: Rows, label: str) -> None:
    remedy = "Correct those values, or set them to NaN and use missing='drop'."
    rows.refuse(np.isinf(values), f"{label} is infinite", remedy)


def one_value_a_row(given: Any, rows: Rows, keyword: str) -> pd.Series:
    """A number or an array, as a column for the table."""
    if np.ndim(given) == 0:
        return pd.Series(given, index=rows.frame.index)
    if np.ndim(given) != 1 or len(given) != len(rows):
        raise DataError(
            f"{keyword} has shape {np.shape(given)}, but there are "
            f"{counted(len(rows), rows.noun)}. Give one value per row, or a column name."
        )
    if isinstance(given, pd.Series) and not given.index.equals(rows.frame.index):
        raise DataError(
            f"{keyword} is a Series whose index differs from the {rows.noun} table's, so its rows "
            "are ambiguous. Pass a column name, or .to_numpy() to match by position."
        )
    return pd.Series(given).set_axis(rows.frame.index)


def is_foreign_table(value: Any) -> bool:
    """Whether it is a table of polars, Arrow or the like."""
    return hasattr(type(value), "to_pandas") and len(getattr(value, "shape", ())) == 2


def _from_foreign(table: Any) -> Any:
    schema = getattr(table, "schema", None)
    if isinstance(schema, Mapping):  # polars
        declared = {name: str(dtype).lower() for name, dtype in schema.items()}
    else:
        declared = dict(zip(getattr(schema, "names", ()), map(str, getattr(schema, "types", ()))))
    for name, dtype in declared.items():
        if dtype in ("int128", "uint128"):  # Arrow has no such type
            narrow = table[name].cast(int, strict=False)
            fits = narrow.null_count() == table[name].null_count()
            table = table.with_columns(narrow if fits else table[name].cast(str))
    frame = table.to_pandas()
    if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
        return frame
    for name, series in list(frame.items()):
        if isinstance(series.dtype, pd.CategoricalDtype):
            frame[name] = _sorted_levels(series)
        elif re.fullmatch(r"u?int\d+", declared.get(name, "")) and series.hasnans:
            # Its nulls have made it a float, which is exact up to 2**53.
            frame[name] = series.astype("Int64") if series.abs().max() < 2**53 else series
    return frame


def private_copy(frame: Any, keyword: str) -> pd.DataFrame:
    """A copy that later edits by the user cannot reach, and that we may add columns to."""
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame)
    elif not isinstance(frame, pd.DataFrame) and hasattr(type(frame), "to_pandas"):
        frame = _from_foreign(frame)
    if not isinstance(frame, pd.DataFrame):
        kind = f"{type(frame).__module__.split('.')[0]}.{type(frame).__name__}"
        lazy = " Call its .collect() first." if hasattr(frame, "collect") else ""
        raise TypeError(f"{keyword} must be a pandas, polars or Arrow table, not {kind}.{lazy}")
    copy_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame.copy(deep=not copy_on_write)
