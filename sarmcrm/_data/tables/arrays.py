"""The array interface: arrays become two small tables, and take the same path as any others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import is_foreign_table, numbers, one_value_per_row, private_copy
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import ParsedFormula
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, counted
from sarmcrm._data.tables.raw import RawTables
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

KEY = "policy_id"


def from_arrays(endog: Any, exog: Any, amounts: Any, policy_index: Any, exog_sev: Any) -> RawTables:
    policies = _table(endog, "endog", "policy", "n")
    claims = _table(amounts, "amounts", "claim", "amount")
    policies.frame[KEY] = np.arange(len(policies))
    given_index = one_value_per_row(policy_index, claims, "policy_index")
    position = numbers(given_index, claims, "policy_index")
    claims.refuse(
        position % 1 != 0,  # true of NaN too
        "policy_index is missing or fractional",
        "It must give each claim's row in endog, counting from 0.",
    )
    position = position.astype(np.int64)
    claims.frame[KEY] = position

    freq = _design(exog, policies, "exog")
    freq_columns = {f"freq_{name}": values for name, values in freq.items()}
    sev = _design(exog_sev, claims, "exog_sev")
    sev_columns, by_claim = [], {}
    # A position outside the table is reported later, as an orphan.
    own_policy = np.clip(position, 0, len(policies) - 1)
    for name, values in sev.items():
        # A column that repeats one of the policy's is known for the policies without claims too,
        # and so is a constant.
        source = _twin(values, freq_columns, own_policy)
        if source is None:
            source = f"sev_{name}"
            if len(values) and np.all(values == values[0]):
                policies.frame[source] = values[0]
            else:
                by_claim[source] = values
        sev_columns.append(source)
    return RawTables(
        _extended(policies, freq_columns),
        _extended(claims, by_claim),
        _formula("n", list(freq_columns), list(freq)),
        _formula("amount", sev_columns, list(sev)),
        from_arrays=True,
    )


def _twin(by_claim: Array, policy_columns: dict[str, Array], policy: Array) -> str | None:
    """The first column of the policies that gives every claim the same value as `by_claim`."""
    for name, by_policy in policy_columns.items():
        if np.array_equal(by_policy[policy], by_claim):
            return name
    return None


def _table(values: Any, keyword: str, noun: str, name: str) -> Rows:
    if np.ndim(values) != 1:
        raise DataError(f"{keyword} must have one dimension, not the shape {np.shape(values)}.")
    return Rows(pd.Series(values, copy=True).to_frame(name), noun)


def _extended(rows: Rows, columns: dict[str, Array]) -> Rows:
    added = pd.DataFrame(columns, index=rows.frame.index)
    return Rows(pd.concat([rows.frame, added], axis=1), rows.noun, (KEY,))


def _design(given: Any, rows: Rows, keyword: str) -> dict[str, Array]:
    """A design's columns by name. Unnamed ones are called as in statsmodels."""
    if given is None:
        return {}
    if is_foreign_table(given):  # it has names, but no index to compare
        given = private_copy(given, keyword)
        if len(given) == len(rows):
            given = given.set_axis(rows.frame.index)
    named = isinstance(given, pd.DataFrame | pd.Series)
    frame = pd.DataFrame(given)
    if len(frame) != len(rows):
        raise DataError(
            f"{keyword} has {counted(len(frame), 'row')}, but there are "
            f"{counted(len(rows), rows.noun)}. It needs one row per {rows.noun}."
        )
    if not frame.columns.is_unique:
        raise DataError(f"{keyword} has columns of the same name. Rename them.")
    if named and not rows.frame.index.equals(pd.RangeIndex(len(rows))):
        one_value_per_row(frame.iloc[:, 0], rows, keyword)  # refuses an index that differs
    columns: dict[str, Array] = {}
    for label, series in frame.items():
        values = numbers(series, rows, f"Column {label!r} of {keyword}")
        if named:
            name = str(label)
        elif "const" not in columns and np.all(values[~np.isnan(values)] == 1):
            name = "const"
        else:
            numbered = len(columns.keys() - {"const"})
            name = f"x{numbered + 1}"
        columns[name] = values
    return columns


def _formula(response: str, columns: Sequence[str], names: Sequence[str]) -> ParsedFormula:
    """A formula with one term per column, under the given `names`, or else only a constant."""

    def factor(name: str) -> Factor:
        return Factor(f"Q({name!r})", f"Q({name!r})", {name: name}, {})

    factors = [factor(name) for name in columns]
    terms = tuple((f.code,) for f in factors) or ((),)  # the empty term is the intercept
    right_side = " + ".join(names) or "1"
    text = f"{response} ~ {right_side}"
    by_code = {f.code: f for f in factors}
    return ParsedFormula(text, factor(response), terms, by_code, tuple(names) or None)


def new_table(reader: RowReader, exog: Any, exog_sev: Any) -> pd.DataFrame:
    """New rows for a model that was built from arrays, one row per policy in both designs."""
    parts: list[pd.DataFrame] = []
    for formula, given, keyword in (
        (reader.count, exog, "exog"),
        (reader.severity, exog_sev, "exog_sev"),
    ):
        if given is None:
            continue
        width = len(formula.names)
        if is_foreign_table(given):
            given = private_copy(given, keyword)
        if isinstance(given, pd.DataFrame):
            by_name = given.rename(columns=str)
            if set(formula.names) <= set(by_name):  # otherwise its columns count by position
                given = by_name[list(formula.names)]
        elif np.ndim(given) == 1:
            # A vector is the design's only column if it has just one, and otherwise one row.
            shape = (-1, 1) if width == 1 else (1, -1)
            given = np.reshape(np.asarray(given), shape)
        frame = pd.DataFrame(given)
        if frame.shape[1] != width or (parts and len(frame) != len(parts[0])):
            raise DataError(
                f"{keyword} has the shape {frame.shape}, but needs one row per new policy and the "
                f"columns {list(formula.names)}."
            )
        parts.append(frame.set_axis(formula.columns or ["Intercept"], axis=1))
    table = parts[0].copy()
    for name, series in parts[-1].items():
        table[name] = series.array
    return table
