"""Taking in the user's two tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, no_such_column, one_value_per_row, private_copy
from sarmcrm._data.formulas.formula import ParsedFormula
from sarmcrm._data.formulas.parsing import parse_formula
from sarmcrm._data.inputs import SEVERITY_INPUTS, Inputs, given_column
from sarmcrm._data.rows import REPEATS, Rows, table_names
from sarmcrm._data.tables.keys import match_claims
from sarmcrm._data.tables.subset import Subset, chosen_rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName

Keys = ColumnName | Sequence[ColumnName] | Mapping[ColumnName, ColumnName]


@dataclass(frozen=True)
class RawTables:
    """Private copies of the user's tables, and the formulas to fit on them."""

    policies: Rows
    claims: Rows
    count: ParsedFormula
    severity: ParsedFormula
    from_arrays: bool = False
    subset: Subset | None = None

    def within(self, subset: Any) -> RawTables:
        """The chosen policies with their claims. A claim without any policy stays an orphan."""
        if subset is None:
            return self
        chosen = chosen_rows(self.policies, subset)
        own = (self._owners < 0) | chosen[self._owners]
        policies, claims = self.policies.own_copy(chosen), self.claims.own_copy(own)
        return replace(self, policies=policies, claims=claims, subset=Subset(chosen, own))

    def only(self, chosen: Array) -> RawTables:
        """The marked policies with their claims, as tables in their own right."""
        own = (self._owners >= 0) & chosen[self._owners]
        policies, claims = self.policies.own_copy(chosen), self.claims.own_copy(own)
        return replace(self, policies=policies, claims=claims, subset=None)

    @cached_property
    def _owners(self) -> Array:
        return match_claims(self.policies, self.claims)


def keyed_rows(table: Any, keyword: str, noun: str, keys: Sequence[ColumnName]) -> Rows:
    """Our own copy of a table. A key that is a level of its index becomes a column too."""
    frame = private_copy(table, keyword)
    for key in keys:
        if key not in frame.columns and key in frame.index.names:
            frame[key] = frame.index.get_level_values(key)
    return Rows(frame, noun, tuple(keys))


def from_formulas(
    formula: str, data: Any, sev_formula: str, claims: Any, on: Keys, caller: Mapping[str, Any]
) -> RawTables:
    if isinstance(on, Mapping):
        keys = list(on)
        claim_keys = list(on.values())
    elif isinstance(on, list | tuple):
        keys = claim_keys = list(on)
    else:
        keys = claim_keys = [on]
    policies = keyed_rows(data, "data", "policy", keys)
    claims = keyed_rows(claims, "claims", "claim", claim_keys)
    # None is the name of an unnamed index, which keyed_rows has then made a column.
    if claim_keys == [None] and None in claims.frame and _numbers_the_rows(claims.frame.index):
        raise DataError(
            "on=None would join by the index, but the claim table's only numbers its rows. Give "
            "each claim its policy's key in a column, and name that column in on=."
        )
    count = parse_formula(formula, [policies], caller)
    severity = parse_formula(sev_formula, [claims, policies], caller)
    if severity.response is None:
        raise DataError(f"sev_formula must name the amounts, as in 'amount {sev_formula.strip()}'.")
    return RawTables(policies, claims, count, severity)


def _numbers_the_rows(index: pd.Index) -> bool:
    """Whether an index counts from 0 or 1, even after some rows were dropped or shuffled."""
    if index.dtype.kind != "i" or not index.is_unique or not len(index):
        return False
    return bool(index.min() >= 0 and index.max() < 2 * len(index))  # up to half may be gone


def attach_inputs(given: Mapping[str, Any], policies: Rows, claims: Rows) -> Inputs:
    """Find each keyword's column. A number or an array is added to our copy of a table."""
    given = {keyword: value for keyword, value in given.items() if value is not None}
    columns = {}
    for keyword, value in given.items():
        columns[keyword] = _attach(keyword, value, policies, claims)
    constants = {}
    for keyword, value in given.items():
        if np.ndim(value) == 0 and not isinstance(value, str) and np.isreal(value):
            constants[keyword] = float(value)
    return Inputs(columns, constants)


def _attach(keyword: str, value: Any, policies: Rows, claims: Rows) -> ColumnName:
    # The claim rows of a book of totals are ours, so no keyword can refer to them.
    may_be_by_claim = keyword in SEVERITY_INPUTS and REPEATS not in claims.frame
    tables = [policies, claims] if may_be_by_claim else [policies]
    if isinstance(value, str):
        if not any(value in rows.frame for rows in tables):
            available = [name for rows in tables for name in rows.frame]
            raise no_such_column(value, f"{table_names(tables)}, for {keyword}=", available)
        return value
    # An array belongs to the table of its length. If both have that length and its values vary,
    # it must be a column of one of them.
    fitting = [rows for rows in tables if np.ndim(value) == 1 and len(value) == len(rows)]
    if len(fitting) > 1 and len(pd.unique(np.asarray(value))) > 1:
        name = getattr(value, "name", None)
        fitting = [
            rows for rows in fitting if name in rows.frame and column(rows, name).equals(value)
        ]
        if not fitting:
            raise DataError(
                f"There are as many claims as policies, so it is unclear which {keyword} belongs "
                "to. Pass a column name."
            )
    rows = fitting[0] if fitting else policies
    rows.frame[given_column(keyword)] = one_value_per_row(value, rows, keyword).array
    return given_column(keyword)
