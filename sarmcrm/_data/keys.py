"""Finding each claim's policy."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.report import Rows, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array


def match_claims(policies: Rows, claims: Rows) -> Array:
    """Each claim's row in the policy table, or -1 where it has none."""
    pairs = [_comparable(policies, claims, key) for key in policies.keys]
    known, wanted = (_index(side) for side in zip(*pairs))
    if not known.is_unique:
        policies.refuse(
            known.duplicated(keep=False),
            f"The key {listed(policies.keys)} is duplicated",
            "The policy table needs one row a key: remove the repeats, or add a column such as "
            "the year to on=.",
        )
    rows = known.get_indexer(wanted)
    if (rows < 0).any():
        _refuse_near_misses(pairs, rows < 0, claims)
    return rows


def _index(columns: Any) -> pd.Index:
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _key_column(rows: Rows, key: Any) -> pd.Series:
    series = column(rows, key)
    by_index = replace(rows, keys=())
    problem, remedy = f"The key {key!r} is missing", "Fill the keys in, or remove those rows."
    by_index.refuse(is_missing(series), problem, remedy)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = pd.Series(series.cat.categories.take(series.cat.codes))
    series = plain(series)
    if series.dtype.kind == "f":
        by_index.refuse(np.isinf(series.to_numpy()), problem, remedy)
    elif series.dtype.kind not in "bimM":
        series = series.astype(object)
        by_index.refuse(series.to_numpy() == "", problem, remedy)
    return series


def _comparable(policies: Rows, claims: Rows, key: Any) -> list[pd.Series]:
    """One key column of both tables in one dtype, so that no digit is lost in comparing."""
    pair = [_key_column(rows, key) for rows in (policies, claims)]
    for rows, series in zip((policies, claims), pair):
        if series.dtype.kind == "f":
            exact = 2.0**24 if str(rows.frame[key].dtype).lower() == "float32" else 2.0**53
            rows.refuse(
                np.abs(series.to_numpy()) >= exact,
                f"The key {key!r} is a float too large to keep all its digits",
                "Read that column as integers or as text in both tables.",
            )
    kinds = {series.dtype.kind for series in pair}
    if kinds == {"i", "f"} and all((series % 1 == 0).all() for series in pair):
        return [series.astype(np.int64) for series in pair]
    return pair if pair[0].dtype == pair[1].dtype else [series.astype(object) for series in pair]


def _as_text(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return re.sub(r"^(\d+)\.0*$", r"\1", str(value))


_SLIPS = {
    "type (text in one table, numbers or dates in the other)": _as_text,
    "spaces": lambda text: "".join(text.split()),
    "case": str.casefold,
    "leading zeros": lambda text: re.sub(r"(?<!\d)0+(?=\d)", "", text),
}


def _refuse_near_misses(pairs: list[list[pd.Series]], unmatched: Array, claims: Rows) -> None:
    """Claims that only look like orphans must not be dropped as orphans."""
    if all(series.dtype.kind in "if" for pair in pairs for series in pair):
        return
    tidy = [[known, wanted[unmatched]] for known, wanted in pairs]
    causes, found = [], np.zeros(unmatched.sum(), dtype=bool)
    for cause, mend in _SLIPS.items():
        tidy = [[series.map(mend).astype(object) for series in pair] for pair in tidy]
        known, wanted = (_index(side) for side in zip(*tidy))
        matched = wanted.isin(known)
        if matched.sum() > found.sum():
            causes.append(cause)
            found = matched
    if causes:
        near = unmatched.copy()
        near[unmatched] = found
        raise DataError(
            f"The key {listed(claims.keys)} of {claims.describe(near)} fails to match a policy "
            f"only through {' and '.join(causes)}. Write the keys the same way in both tables; "
            "orphans='drop' would throw real claims away."
        )
