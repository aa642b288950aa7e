"""The keywords that give a number for each row: exposure, offsets, weights and policy terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sarmcrm._data.columns import column, numbers
from sarmcrm._data.rows import Rows
from sarmcrm._typing import ColumnName, Numeric

COUNT_INPUTS = ("exposure", "offset")
SEVERITY_INPUTS = ("sev_offset", "deductible", "limit")
ALL_INPUTS = (*COUNT_INPUTS, *SEVERITY_INPUTS, "freq_weights")
ANNUAL_INPUTS = ("annual_deductible", "annual_limit")  # only prices take these, and no fit
_NEUTRAL = {
    "exposure": 1.0,
    "offset": 0.0,
    "sev_offset": 0.0,
    "deductible": 0.0,
    "limit": np.inf,
    "freq_weights": 1.0,
    "annual_deductible": 0.0,
    "annual_limit": np.inf,
}


def given_column(keyword: str) -> str:
    """The name under which an array or a number from the user joins our copy of a table."""
    return f"<{keyword}>"


@dataclass(frozen=True)
class Inputs:
    """The column of each keyword in use, and the value of each that was given as one number."""

    columns: Mapping[str, ColumnName]
    constants: Mapping[str, float] = field(default_factory=dict)

    def columns_of(self, keywords: tuple[str, ...]) -> list[ColumnName]:
        return [self.columns[keyword] for keyword in keywords if keyword in self.columns]

    def label(self, keyword: str) -> str:
        """How a message refers to the keyword. It names the column only if the user did."""
        name = self.columns.get(keyword, given_column(keyword))
        return keyword if str(name).startswith(f"<{keyword}") else f"The {keyword} {name!r}"

    def read(self, keyword: str, rows: Rows) -> Numeric:
        """The keyword's values, or its neutral value if it is not in use."""
        if keyword not in self.columns:
            return _NEUTRAL[keyword]
        label = self.label(keyword)
        series = column(rows, self.columns[keyword])
        values = numbers(series, rows, label, allow_inf=keyword.endswith("limit"))
        if keyword not in ("offset", "sev_offset"):
            rows.refuse(values < 0, f"{label} is negative", "Correct or remove those rows.")
        return values

    def count_offset(self, rows: Rows) -> Numeric:
        with np.errstate(divide="ignore"):
            return np.log(self.read("exposure", rows)) + self.read("offset", rows)

    def severity_terms(self, rows: Rows) -> tuple[Numeric, Numeric, Numeric]:
        """The offset, the deductible and the limit."""
        offset, deductible, limit = (self.read(keyword, rows) for keyword in SEVERITY_INPUTS)
        rows.refuse(
            np.broadcast_to(limit <= deductible, len(rows)),
            f"{self.label('limit')} is not above the deductible",
            "Give both on the scale of the loss: the limit is the deductible plus the largest "
            "payment. Use inf for no limit.",
        )
        return offset, deductible, limit

    @property
    def has_annual_terms(self) -> bool:
        return bool(self.columns_of(ANNUAL_INPUTS))

    def annual_terms(self, rows: Rows) -> tuple[Numeric, Numeric]:
        """The annual deductible and the annual limit."""
        deductible, limit = (self.read(keyword, rows) for keyword in ANNUAL_INPUTS)
        rows.refuse(
            np.broadcast_to(limit <= deductible, len(rows)),
            f"{self.label('annual_limit')} is not above the annual deductible",
            "The annual limit is the top of the layer: the annual deductible plus the largest "
            "payment. Use inf for no limit.",
        )
        return deductible, limit


def annual_keywords(deductible: object, limit: object) -> dict[str, Any]:
    """Those that were given."""
    given = zip(ANNUAL_INPUTS, (deductible, limit))
    return {keyword: value for keyword, value in given if value is not None}


def refuse_annual_terms(keywords: Mapping[str, object], reason: str) -> None:
    for keyword in ANNUAL_INPUTS:
        if keywords.get(keyword) is not None:
            raise ValueError(f"{keyword}= cannot be used here. {reason}")
