"""Reading one column, whatever its dtype, as plain NumPy data."""

from __future__ import annotations

import datetime
import difflib
import re
from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sarmcrm._data.rows import REPEATS, ROW_KEY, Rows, counted, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

# Numbers as people write them, such as "$1,200.50", "(35)", "1 200,5 €" or "12%".
_NUMBER_AS_TEXT = re.compile(r"\s*[-+(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[$€£%)]?\s*")
# Matching text is slow, so only the start of a column is searched.
_SEARCHED_ROWS = 5000
_MATCHED_VALUES = 200
_SEARCHED_FOR_SAMPLES = 100_000  # distinct values; only a message needs this many
# NumPy's letter for each answer of pandas' infer_dtype.
_INFERRED_KINDS = {
    "floating": "f",
    "decimal": "f",
    "mixed-integer-float": "f",
    "integer-na": "f",
    "integer": "i",
    "boolean": "b",
    "date": "M",
    "datetime": "M",
    "timedelta": "m",
}
TEXT_REMEDY = (
    "Convert it to numbers, minding which mark is the decimal one: pandas.read_csv takes "
    "thousands= and decimal=."
)


def no_such_column(name: Any, where: str, available: Any) -> DataError:
    available = [column for column in available if column not in (ROW_KEY, REPEATS)]
    close = difflib.get_close_matches(str(name), [str(column) for column in available], 1)
    hint = f"Add it, or correct the name. The columns are [{listed(available)}]."
    if close:
        hint = f"Did you mean {close[0]!r}?"
    return DataError(f"There is no column {name!r} in {where}. {hint}")


def has_column(rows: Rows, name: Any) -> bool:
    if not isinstance(name, Hashable):
        raise DataError(
            f"The name of one column is needed, not a {type(name).__name__}. To use several "
            "columns, or values of your own, put them in one column of the table first."
        )
    return name in rows.frame.columns


def column(rows: Rows, name: Any) -> pd.Series:
    if not has_column(rows, name):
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
    kind = _kind(series)
    if kind in "mM":
        times = pd.to_datetime(series) if kind == "M" else pd.to_timedelta(series)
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
    dtype = bool if kind == "b" else np.int64
    return pd.Series(series.to_numpy(dtype), name=series.name, copy=False)


def as_written(values: Array, narrow: np.dtype[Any]) -> Array:
    """The short decimals that values of a `narrow` float type stand for.

    A float32 holds 0.7 as 0.699999988, which would fall on the wrong side of ``>= 0.7``.
    """
    digits = np.finfo(narrow).precision
    written = values
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(values))) + 1  # digits before the decimal point
        for kept in (digits + 1, digits):  # the shorter decimal wins
            # 1e22 is the largest power of ten that a float holds exactly.
            scale = 10.0 ** np.clip(kept - leading, 0, 22)
            rounded = np.round(values * scale) / scale
            written = np.where(rounded.astype(narrow) == values, rounded, written)
    return written


def is_integer(series: pd.Series) -> bool:
    """Whether a column holds integers, with or without gaps."""
    return _kind(series) in "iu"


def zone_of(series: pd.Series) -> Any:
    return portable_zone(getattr(series.dtype, "tz", None))


def portable_zone(zone: Any) -> Any:
    """A time zone's name if pandas can rebuild it from that, and else the object."""
    if isinstance(zone, datetime.timezone):  # its own name may be anything
        return str(datetime.timezone(zone.utcoffset(None)))
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone or ""


def _sorted_levels(series: pd.Series) -> pd.Series:
    """Sort unordered categories, which Arrow and polars list in the order of the rows."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.cat.ordered:
        return series
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def _is_unsupported(dtype: Any) -> bool:
    """Whether pandas can hold such a column, but cannot group by it or even test its type."""
    return str(dtype) in ("float16", "halffloat[pyarrow]", "string_view[pyarrow]")


def _supported(series: pd.Series) -> pd.Series:
    """Half-precision floats as float64, and Arrow's string views as its ordinary strings."""
    if not _is_unsupported(series.dtype):
        return series
    if str(series.dtype).startswith("string_view"):
        strings = series.array.__arrow_array__().cast("large_string")
        return pd.Series(pd.arrays.ArrowExtensionArray(strings), series.index, name=series.name)
    return plain(series).set_axis(series.index)


def _from_arrow(series: pd.Series) -> pd.Series:
    """Convert with Arrow's own method, which keeps a dictionary's order and a time zone."""
    if str(series.dtype).startswith(("string", "large_string")):
        return _supported(series).astype(pd.StringDtype("pyarrow"))
    converted = series.array.__arrow_array__().to_pandas()
    return _sorted_levels(converted.rename(series.name))


def _kind(series: pd.Series) -> str:
    """NumPy's letter for what a column holds, even if it holds it as Python objects."""
    if series.dtype != object:
        return series.dtype.kind
    inferred = types.infer_dtype(series, skipna=True)
    if inferred in ("mixed", "mixed-integer"):  # such as Decimals beside floats
        present = series.dropna()
        if all(isinstance(value, Number) for value in present):
            return "f"
        if all(isinstance(value, datetime.date) for value in present):
            return "M"
    return _INFERRED_KINDS.get(inferred, "O")


def numbers_as_text(series: pd.Series) -> list[str]:
    """Samples of a text column if most of its values look like numbers, and else nothing."""
    if series.dtype.kind in "biufmM" or isinstance(series.dtype, pd.CategoricalDtype):
        return []
    values = series.iloc[:_SEARCHED_ROWS].dropna().unique()[:_MATCHED_VALUES]
    numeric = [value for value in values if _looks_like_a_number(str(value))]
    if 2 * len(numeric) <= len(values):
        return []
    return _text_samples(series)


def _text_samples(series: pd.Series) -> list[str]:
    """A few of the strings in a column, led by those that are no numbers at all."""
    distinct = series.unique()[:_SEARCHED_FOR_SAMPLES]
    texts = [value for value in distinct if isinstance(value, str)]
    return sorted(texts, key=_looks_like_a_number)[:3]


def _looks_like_a_number(text: str) -> bool:
    return bool(_NUMBER_AS_TEXT.fullmatch(text))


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
    # If no cell is worse than a number written as text, the whole column is at fault.
    if not bad.any() or all(map(_looks_like_a_number, series[bad][:_MATCHED_VALUES].astype(str))):
        bad = np.ones(len(series), bool)
        remedy = TEXT_REMEDY
    samples = _text_samples(series[bad])
    held = f"text, such as {listed(samples)}," if samples else listed(series[bad][:3])
    rows.refuse(bad, f"{label} must be numeric, but holds {held}", remedy)


def refuse_infinite(values: Array, rows: Rows, label: str) -> None:
    remedy = "Correct those values, or set them to NaN and use missing='drop'."
    rows.refuse(np.isinf(values), f"{label} is infinite", remedy)


def one_value_per_row(given: Any, rows: Rows, keyword: str) -> pd.Series:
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
    return _supported(pd.Series(given)).set_axis(rows.frame.index)


def is_foreign_table(value: Any) -> bool:
    """Whether it is a table of polars, Arrow or the like."""
    return hasattr(type(value), "to_pandas") and len(getattr(value, "shape", ())) == 2


def _declared_types(table: Any) -> dict[str, str]:
    """The name of each column's type in a polars or Arrow table."""
    schema = getattr(table, "schema", None)
    if isinstance(schema, Mapping):  # polars
        return {name: str(dtype).lower() for name, dtype in schema.items()}
    names = getattr(schema, "names", ())
    dtypes = getattr(schema, "types", ())
    return {name: str(dtype) for name, dtype in zip(names, dtypes)}


def _from_foreign(table: Any) -> Any:
    declared = _declared_types(table)
    for name, dtype in declared.items():
        if dtype in ("int128", "uint128"):  # Arrow has no such type
            narrow = table[name].cast(int, strict=False)  # null wherever a value is too large
            if narrow.null_count() == table[name].null_count():
                table = table.with_columns(narrow)
            else:
                table = table.with_columns(table[name].cast(str))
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
    # From pandas 3 on, an edit copies the data first, so a shallow copy is enough.
    copy_on_write = int(pd.__version__.split(".")[0]) >= 3
    frame = frame.copy(deep=not copy_on_write)
    for place, dtype in enumerate(frame.dtypes):  # by place, as the names need not be unique
        if _is_unsupported(dtype):
            frame.isetitem(place, _supported(frame.iloc[:, place]).array)
    return frame


def as_dict(value: Any, keyword: str, example: str) -> dict[Any, Any]:
    """A keyword that takes a dict. None stands for an empty one."""
    try:
        return {} if value is None else dict(value)
    except (TypeError, ValueError):
        raise TypeError(f"{keyword} must be a dict such as {example}, not {value!r}.") from None
