"""How a model reads rows: its formulas, and the columns that hold exposure and policy terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sarmcrm._data.columns import column, numbers
from sarmcrm._data.formula import Formula
from sarmcrm._data.report import Rows
from sarmcrm._typing import Array, Numeric

POLICY_INPUTS = ("exposure", "offset")
CLAIM_INPUTS = ("sev_offset", "deductible", "limit")
_NEUTRAL = {"exposure": 1.0, "offset": 0.0, "sev_offset": 0.0, "deductible": 0.0, "limit": np.inf}


def given_column(keyword: str) -> str:
    """The name under which an array or a number from the user joins our copy of a table."""
    return f"<{keyword}>"


def read_input(inputs: Mapping[str, Any], keyword: str, rows: Rows) -> Numeric:
    """The values of one of the five keywords, or its neutral value if it is not in use."""
    if keyword not in inputs:
        return _NEUTRAL[keyword]
    name = inputs[keyword]
    label = keyword if name == given_column(keyword) else f"The {keyword} {name!r}"
    values = numbers(column(rows, name), rows, label, allow_inf=keyword == "limit")
    if "offset" not in keyword:
        rows.refuse(values < 0, f"{label} is negative", "Correct or remove those rows.")
    return values


class CountInputs(NamedTuple):
    design: Array
    offset: Numeric


class SizeInputs(NamedTuple):
    design: Array
    offset: Numeric
    deductible: Numeric
    limit: Numeric


def count_offset(inputs: Mapping[str, Any], rows: Rows) -> Numeric:
    with np.errstate(divide="ignore"):
        return np.log(read_input(inputs, "exposure", rows)) + read_input(inputs, "offset", rows)


def size_terms(inputs: Mapping[str, Any], rows: Rows) -> tuple[Numeric, Numeric, Numeric]:
    offset, deductible, limit = (read_input(inputs, keyword, rows) for keyword in CLAIM_INPUTS)
    rows.refuse(
        np.broadcast_to(limit <= deductible, len(rows)),
        f"The limit {inputs.get('limit')!r} is not above the deductible",
        "Give both on the scale of the loss: the limit is the deductible plus the largest "
        "payment. Use inf for no limit.",
    )
    return offset, deductible, limit


@dataclass(frozen=True)
class Recipe:
    """What is needed to read new rows. It holds none of the fitted rows.

    `inputs` maps each keyword in use to its column. `claim_columns` are those on the severity
    side that only the claims hold. `count` and `amount` name the responses, and `computed` those
    that are expressions and not columns.
    """

    freq: Formula
    sev: Formula
    keys: tuple[Any, ...]
    count: str
    amount: str
    computed: tuple[str, ...]
    inputs: dict[str, Any]
    claim_columns: tuple[Any, ...]
    from_arrays: bool = False

    @property
    def count_columns(self) -> list[Any]:
        return columns_in_use(self.freq.columns, self.inputs, POLICY_INPUTS)

    @property
    def size_columns(self) -> list[Any]:
        return columns_in_use(self.sev.columns, self.inputs, CLAIM_INPUTS)

    def count_inputs(self, rows: Rows) -> CountInputs:
        return CountInputs(self.freq.matrix(rows), count_offset(self.inputs, rows))

    def size_inputs(self, rows: Rows) -> SizeInputs:
        return SizeInputs(self.sev.matrix(rows), *size_terms(self.inputs, rows))


def columns_in_use(
    formula_columns: list[Any], inputs: Mapping[str, Any], keywords: tuple[str, ...]
) -> list[Any]:
    return list(dict.fromkeys([*formula_columns, *(inputs[k] for k in keywords if k in inputs)]))
