"""A table whose rows can be named in a message."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName, Numeric, Selection

_SHOWN = 4  # values that a message lists before it trails off
_SEARCHED = 1000  # rows that are searched for distinct keys, since several claims can share one
# Our own columns in a book of totals: each row's label, and the claims that a row stands for.
ROW_KEY = "<row>"
REPEATS = "<claims>"


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 policy" or "1,200 policies"."""
    if number != 1:
        noun = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun}"


def listed(values: Iterable[Any], total: int | None = None) -> str:
    """The first few values, as Python would write them. Give `total` if these are not all."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    values = list(values)
    more = ", ..." if (total or len(values)) > _SHOWN else ""
    shown = [repr(plain(value)) for value in values[:_SHOWN]]
    return ", ".join(shown) + more


@dataclass(frozen=True)
class Rows:
    """A table, with the words and the keys by which messages point at its rows."""

    frame: pd.DataFrame
    noun: str
    keys: Sequence[ColumnName] = ()

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def repeats(self) -> Numeric:
        return self.frame[REPEATS].to_numpy() if REPEATS in self.frame else 1

    def number(self, mask: Array) -> int:
        """The policies or claims that the marked rows stand for."""
        return int(np.sum(mask * self.repeats))

    def where(self, keep: Array) -> Rows:
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def own_copy(self, keep: Array) -> Rows:
        """The marked rows, in a table that we may add columns to."""
        return replace(self, frame=self.frame[keep].copy(deep=False))

    def take(self, positions: Selection) -> Rows:
        return replace(self, frame=self.frame.iloc[positions])

    def examples(self, mask: Array) -> str:
        """The first few marked rows, by their keys if the table has them, or else by index."""
        positions = np.flatnonzero(mask)
        some = self.frame.iloc[positions[:_SEARCHED]]
        has_own_labels = self.noun == "policy" and ROW_KEY in self.keys
        if not self.keys or has_own_labels or not set(self.keys) <= set(self.frame):
            return f"index {listed(some.index, len(positions))}"
        distinct = dict.fromkeys(zip(*(some[name] for name in self.keys)))
        keys = [key if len(key) > 1 else key[0] for key in distinct]
        unsearched = len(positions) - len(some)
        key_names = "row" if ROW_KEY in self.keys else "/".join(map(str, self.keys))
        return f"{key_names} {listed(keys, len(keys) + unsearched)}"

    def describe(self, mask: Array) -> str:
        return f"{counted(self.number(mask), self.noun)} ({self.examples(mask)})"

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that points at the marked rows, if there are any."""
        if mask.any():
            raise DataError(f"{problem} for {self.describe(mask)}. {remedy}")


def table_names(tables: Sequence[Rows]) -> str:
    """The tables as a message names them, as in "the claim or the policy table"."""
    nouns = " or the ".join(rows.noun for rows in tables)
    return f"the {nouns} table"
