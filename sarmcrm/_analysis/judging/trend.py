"""A trend that the severity has and the frequency lacks, above a deductible."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._data.rows import listed
from sarmcrm._typing import ColumnName

# Nothing declares a column to be time, so its name and its values must tell.
_TIME = {"year", "yr", "quarter", "period", "date", "time", "t", "trend", "inflation", "cpi"}
_NOT_TIME = {"age", "birth", "built", "construction", "model", "veh", "vehicle", "car", "licence"}


def _is_time(fitted: FittedModel, name: ColumnName, is_offset: bool) -> bool:
    tables = fitted.tables
    rows = tables.claims if name in fitted.reader.claim_columns else tables.policies
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))}
    if words & _NOT_TIME or name not in rows.frame:
        return False
    values = rows.frame[name]
    if words & _TIME or (is_offset and "index" in words) or values.dtype.kind == "M":
        return bool(values.nunique() > 1)
    if isinstance(values.dtype, pd.PeriodDtype):
        return True
    return values.dtype.kind in "iuf" and bool(1970 <= values.min() < values.max() <= 2100)


def lone_trend(fitted: FittedModel) -> str:
    """A warning, if the count ignores that inflation lifts losses over a deductible."""
    reader = fitted.reader

    def trends(columns: list[ColumnName], keyword: str) -> list[ColumnName]:
        offsets = reader.inputs.columns_of((keyword,))
        return [name for name in columns + offsets if _is_time(fitted, name, name in offsets)]

    def compute() -> str:
        if not np.any(fitted.tables.portfolio.deductible):
            return ""
        names = trends(reader.severity.columns, "sev_offset")
        if not names or set(names) & set(reader.count.columns):
            return ""
        if trends(reader.count.columns, "offset"):
            return ""
        return (
            f"The severity has a trend in {listed(names)}, and the frequency has none. Inflation "
            "pushes more losses over the deductible, which the frequency does not learn from the "
            "severity, so next year's premiums will be too low. Put the year in the frequency "
            "formula too."
        )

    return (
        fitted.remembered(Known.LONE_TREND, compute)
        if "deductible" in reader.inputs.columns
        else ""
    )
