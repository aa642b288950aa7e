"""Giving a new column the type that the fit saw, so that a term cannot tell how it was typed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._data.columns import is_integer, plain, zone_of
from sarmcrm._typing import ColumnName


class ColumnType(NamedTuple):
    """`kind` is NumPy's letter, or "c" for a categorical."""

    kind: str
    categories: tuple[ColumnName, ...] = ()
    ordered: bool = False
    time_zone: Any = ""

    @classmethod
    def of(cls, series: pd.Series) -> ColumnType:
        """The type of a column. Integers and booleans keep theirs even if they have gaps."""
        integers = is_integer(series)
        series = plain(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return cls("c", tuple(series.cat.categories.tolist()), bool(series.cat.ordered))
        if integers and series.dtype.kind == "f":
            return cls("i")
        if series.dtype == object and pd.api.types.infer_dtype(series) == "boolean":
            return cls("b")
        return cls(series.dtype.kind, time_zone=zone_of(series))

    def conform(self, series: pd.Series) -> pd.Series:
        """The column in this type. If it cannot take it, it is left for the term to refuse."""
        if self.kind == "c":
            return self._as_categorical(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = plain(series.astype(object))
        kind = series.dtype.kind
        if self.kind == "f" and kind in "bi":
            return series.astype(float)
        if self.kind == "i" and (kind == "b" or (kind == "f" and _are_whole(series))):
            return series.astype(np.int64)
        if self.kind == "b" and kind in "if" and series.isin([0, 1]).all():
            return series.astype(bool)
        if self.time_zone and getattr(series.dtype, "tz", None):
            return series.dt.tz_convert(self.time_zone)
        return series

    def with_gaps(self, series: pd.Series) -> pd.Series:
        """Integers or booleans that have gaps, in pandas' nullable type."""
        if self.kind == "i" and series.dtype.kind == "f" and _are_whole(series.dropna()):
            return series.astype("Int64")
        if self.kind == "b" and series.hasnans and series.dropna().isin([0, 1]).all():
            return series.astype("boolean")
        return series

    def _as_categorical(self, series: pd.Series) -> pd.Series:
        codes, found = pd.factorize(series)
        places = {category: i for i, category in enumerate(self.categories)}
        for value in found:  # a category that the fit never saw comes last
            places.setdefault(value, len(places))
        recoding = [places[value] for value in found]
        recoding.append(-1)  # a missing value has the code -1, which picks this last entry
        codes = np.array(recoding, np.intp)[codes]
        values = pd.Categorical.from_codes(codes, list(places), self.ordered)
        return pd.Series(values, name=series.name)


def _are_whole(series: pd.Series) -> bool:
    """Whether all values are whole numbers, and small enough for a float to hold exactly."""
    values = series.to_numpy()
    return bool(np.all((values == np.floor(values)) & (np.abs(values) < 2**53)))
