"""Reading one column, whatever its dtype, as plain NumPy data."""

from __future__ import annotations

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sarmcrm._data.report import Rows, counted, listed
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
        raise no_such_column(name, f"the {rows.noun} table", rows.frame.columns)
    series = rows.frame[name]
    if series.ndim > 1:
        raise DataError(f"The {rows.noun} table has several columns {name!r}. Keep only one.")
    return series


def is_missing(series: pd.Series) -> Array:
    if types.is_float_dtype(series.dtype):  # nullable floats can hold NaN beside NA
        return np.isnan(series.to_numpy(float, na_value=np.nan))
    return series.isna().to_numpy()


def plain(series: pd.Series) -> pd.Series:
    """A column with no missing values, as bool, int64, float64, categorical or text."""
    series = series.reset_index(drop=True)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series
    if isinstance(dtype, pd.ArrowDtype):
        series = pd.Series(series.to_numpy(), name=series.name)
    kind = series.dtype.kind
    if series.dtype == object:
        numeric = {"floating": "f", "decimal": "f", "mixed-integer-float": "f", "integer": "i"}
        kind = {**numeric, "boolean": "b"}.get(types.infer_dtype(series), "O")
    if kind not in "biuf":
        return series
    if kind in "iu" and len(series) and int(series.max()) >= 2**63:
        return series.astype(object)
    values = series.to_numpy({"b": bool, "f": np.float64}.get(kind, np.int64))
    return pd.Series(values, name=series.name, copy=False)


def numbers_as_text(series: pd.Series) -> list[str]:
    """Samples of a text column if most of its values look like numbers, and else nothing."""
    if series.dtype.kind in "biufmM" or isinstance(series.dtype, pd.CategoricalDtype):
        return []
    values = series.iloc[:5000].unique()[:200]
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
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    absent = is_missing(series)
    present = plain(series[~absent] if absent.any() else series)
    if len(present) and present.dtype.kind not in "bif":
        samples = _text_samples(present)
        held = f"text, such as {listed(samples)}," if samples else f"{present.dtype} values"
        raise DataError(
            f"{label} must be numeric, but holds {held} for {rows.describe(~absent)}. {TEXT_REMEDY}"
        )
    values = np.full(len(series), np.nan)
    values[~absent] = present.to_numpy(float)
    if not allow_inf:
        refuse_infinite(values, rows, label)
    return values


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
            f"{counted(len(rows), rows.noun)}. Give one value a row, or a column name."
        )
    if isinstance(given, pd.Series) and not given.index.equals(rows.frame.index):
        raise DataError(
            f"{keyword} is a Series whose index differs from the {rows.noun} table's, so its rows "
            "are ambiguous. Pass a column name, or .to_numpy() to match by position."
        )
    return pd.Series(given).set_axis(rows.frame.index)


def private_copy(frame: Any, keyword: str) -> pd.DataFrame:
    """A copy that later edits by the user cannot reach, and that we may add columns to."""
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{keyword} must be a pandas DataFrame, not {type(frame).__name__}.")
    copy_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame.copy(deep=not copy_on_write)
