"""How a model reads rows: its formulas, and the columns that hold exposure and policy terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.inputs import COUNT_INPUTS, SEVERITY_INPUTS, Inputs
from sarmcrm._data.tables.cleaning import Treatments
from sarmcrm._typing import ColumnName


def response_name(response: Factor | None) -> str:
    """The name of a left-hand side. It is empty if there is none, and claim rows are counted."""
    return "" if response is None else str(response.bare_column or response.code)


@dataclass(frozen=True, eq=False)
class RowReader:
    """What is needed to read new rows. It holds none of the fitted rows.

    `keys` are the key columns of the policy table, and `claim_keys` those of the claim table.
    `claim_columns` are the columns that the severity side reads and only the claims hold.
    """

    count: Formula
    severity: Formula
    count_response: Factor | None
    amount_response: Factor
    keys: tuple[ColumnName, ...]
    claim_keys: tuple[ColumnName, ...]
    inputs: Inputs
    claim_columns: tuple[ColumnName, ...]
    treatments: Treatments
    from_arrays: bool = False

    @property
    def count_name(self) -> str:
        return response_name(self.count_response)

    @property
    def amount_name(self) -> str:
        return response_name(self.amount_response)

    @property
    def peril_columns(self) -> list[ColumnName]:
        """The claims' own columns that move their size, such as the cause of a loss."""
        needed = self.severity.columns + self.inputs.columns_of(("sev_offset", "deductible"))
        return [name for name in self.claim_columns if name in needed]

    def is_per_claim(self, keyword: str) -> bool:
        """Whether an input such as "limit" comes from a column that only the claims have."""
        return self.inputs.columns.get(keyword) in self.claim_columns

    @property
    def policy_terms(self) -> dict[str, Any]:
        """The keywords that price a policy on its own terms, and its claims at their ultimate size.

        A limit per claim holds each open claim's amount so far, and is no term of its policy.
        """
        return {"limit": np.inf} if self.is_per_claim("limit") else {}

    def factors_reading(self, name: ColumnName) -> list[Factor]:
        factors = [*self.count.factors.values(), *self.severity.factors.values()]
        return [factor for factor in factors if name in factor.columns.values()]

    def takes_as_labels(self, name: ColumnName) -> bool:
        return self.count.takes_as_labels(name) or self.severity.takes_as_labels(name)

    @property
    def count_columns(self) -> list[ColumnName]:
        return list(dict.fromkeys(self.count.columns + self.inputs.columns_of(COUNT_INPUTS)))

    @property
    def severity_columns(self) -> list[ColumnName]:
        return list(dict.fromkeys(self.severity.columns + self.inputs.columns_of(SEVERITY_INPUTS)))
