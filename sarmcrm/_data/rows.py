"""A table whose rows can be named in a message."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName, Selection

_SHOWN = 4
_SEARCHED = 1000  # rows looked through for distinct keys, as claims share theirs


def counted(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def listed(values: Iterable[Any], total: int | None = None) -> str:
    """The first few values, as Python would write them."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    values = list(values)
    more = ", ..." if (total or len(values)) > _SHOWN else ""
    return ", ".join(repr(plain(value)) for value in values[:_SHOWN]) + more


@dataclass(frozen=True)
class Rows:
    """A table, with the words and the keys by which messages point at its rows."""

    frame: pd.DataFrame
    noun: str
    keys: Sequence[ColumnName] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def where(self, keep: Array) -> Rows:
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def take(self, positions: Selection) -> Rows:
        return replace(self, frame=self.frame.iloc[positions])

    def examples(self, mask: Array) -> str:
        positions = np.flatnonzero(mask)
        some = self.frame.iloc[positions[:_SEARCHED]]
        if not self.keys or not set(self.keys) <= set(self.frame):
            return f"index {listed(some.index, len(positions))}"
        distinct = dict.fromkeys(zip(*(some[name] for name in self.keys)))
        keys = [key if len(key) > 1 else key[0] for key in distinct]
        unsearched = len(positions) - len(some)
        return f"{'/'.join(map(str, self.keys))} {listed(keys, len(keys) + unsearched)}"

    def describe(self, mask: Array) -> str:
        return f"{counted(int(mask.sum()), self.noun)} ({self.examples(mask)})"

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        if mask.any():
            raise DataError(f"{problem} for {self.describe(mask)}. {remedy}")
