"""Finding each claim's policy."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, no_such_column, plain
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

_DIAGNOSED_CLAIMS = 1000  # near misses that are examined to name their cause


def match_claims(policies: Rows, claims: Rows) -> Array:
    """Each claim's row in the policy table, or -1 where it has none."""
    pairs = [_comparable(policies, claims, keys) for keys in zip(policies.keys, claims.keys)]
    known = _index([ours for ours, _ in pairs])
    wanted = _index([theirs for _, theirs in pairs])
    if not known.is_unique:
        policies.refuse(
            known.duplicated(keep=False),
            f"The key {listed(policies.keys)} is duplicated",
            "The policy table needs one row per key: remove the repeats, or add a column such as "
            "the year to on=.",
        )
    rows = known.get_indexer(wanted)
    if (rows < 0).any():
        _refuse_near_misses(pairs, rows < 0, claims)
    return rows


def _index(columns: Any) -> pd.Index:
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _key_column(rows: Rows, key: Any) -> pd.Series:
    if key not in rows.frame:
        error = no_such_column(key, f"the {rows.noun} table", rows.frame.columns)
        raise DataError(
            f"{error} If the tables name it differently, pass on={{'id': 'policy_id'}}."
        )
    series = column(rows, key)
    by_index = replace(rows, keys=())  # a message cannot name a row by the key that it lacks
    problem = f"The key {key!r} is missing"
    remedy = "Fill the keys in, or remove those rows."
    by_index.refuse(is_missing(series), problem, remedy)
    series = plain(series, exact=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = series.cat.categories.take(series.cat.codes)
        series = plain(pd.Series(labels))
    if series.dtype.kind == "f":
        by_index.refuse(np.isinf(series.to_numpy()), problem, remedy)
    elif series.dtype.kind not in "bimM":
        series = series.astype(object)
        by_index.refuse(series.to_numpy() == "", problem, remedy)
    return series


def _comparable(policies: Rows, claims: Rows, keys: tuple[Any, Any]) -> list[pd.Series]:
    """One key column of both tables in one dtype, so that no digit is lost in comparing."""
    pair = [_key_column(rows, key) for rows, key in zip((policies, claims), keys)]
    kinds = {series.dtype.kind for series in pair}
    has_zone = [bool(getattr(series.dtype, "tz", None)) for series in pair]
    if kinds == {"M"} and has_zone[0] != has_zone[1]:
        raise DataError(
            f"The key {keys[0]!r} has a time zone in only one of the tables. Remove it with "
            ".dt.tz_localize(None), or give both the same."
        )
    for rows, key, series in zip((policies, claims), keys, pair):
        if series.dtype.kind == "f":
            # From these sizes on, a float32 and a float64 no longer hold every integer.
            exact = 2.0**24 if str(rows.frame[key].dtype).lower() == "float32" else 2.0**53
            rows.refuse(
                np.abs(series.to_numpy()) >= exact,
                f"The key {key!r} is a float too large to keep all its digits",
                "Read that column as integers or as text in both tables.",
            )
    if kinds == {"i", "f"} and all((series % 1 == 0).all() for series in pair):
        return [series.astype(np.int64) for series in pair]
    if pair[0].dtype == pair[1].dtype:
        return pair
    return [series.astype(object) for series in pair]


_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
# The ways in which one key gets written differently, each with the function that undoes it.
_SLIPS: dict[str, Callable[[Any], Any]] = {
    "spaces": lambda text: "".join(text.split()),
    "case": str.casefold,
    "leading zeros": lambda text: _ZEROS.sub("", text),
}


def _tidied(value: Any, unmended: str = "") -> str:
    """A key as text, with every kind of slip mended except the one named in `unmended`."""
    text = str(value).removesuffix(" 00:00:00").removesuffix(".0")
    for slip, mend in _SLIPS.items():
        if slip != unmended:
            text = mend(text)
    return text


def _refuse_near_misses(pairs: list[list[pd.Series]], unmatched: Array, claims: Rows) -> None:
    """Claims that only look like orphans must not be dropped as orphans."""
    if all(series.dtype.kind in "if" for pair in pairs for series in pair):
        return
    known = _index([ours.map(_tidied) for ours, _ in pairs])
    wanted = _index([theirs[unmatched].map(_tidied) for _, theirs in pairs])
    near = unmatched.copy()
    found = wanted.isin(known)
    near[unmatched] = found
    if not near.any():
        return
    # Pair each near miss with the first policy that it matches once both are tidied.
    firsts = np.flatnonzero(~known.duplicated())
    partners = firsts[known[firsts].get_indexer(wanted[found][:_DIAGNOSED_CLAIMS])]
    couples: list[tuple[Any, Any]] = []
    for ours, theirs in pairs:
        couples.extend(zip(ours.iloc[partners], theirs[near]))
    causes = []
    for slip in _SLIPS:  # a slip is a cause if some couple still differs when it is left in
        if any(_tidied(a, slip) != _tidied(b, slip) for a, b in couples):
            causes.append(slip)
    if not causes or any(isinstance(a, str) != isinstance(b, str) for a, b in couples):
        causes.insert(0, "type (text in one table, numbers or dates in the other)")
    raise DataError(
        f"The key {listed(claims.keys)} of {claims.describe(near)} fails to match a policy "
        f"only through {' and '.join(causes)}. Write the keys the same way in both tables; "
        "orphans='drop' would throw real claims away."
    )
