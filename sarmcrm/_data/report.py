"""Telling the user which rows are at fault, and what was done about them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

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
    keys: Sequence[Any] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def where(self, keep: Array) -> Rows:
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def examples(self, mask: Array) -> str:
        positions = np.flatnonzero(mask)
        some = self.frame.iloc[positions[:_SEARCHED]]
        if not self.keys:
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


@dataclass(frozen=True)
class Entry:
    action: str
    unit: str
    rows: int
    reason: str
    examples: str = ""

    def __str__(self) -> str:
        examples = f" ({self.examples})" if self.examples else ""
        return (
            f"{self.action.capitalize()} {counted(self.rows, self.unit)}: {self.reason}{examples}."
        )


@dataclass(frozen=True)
class DataReport:
    """What was dropped, recounted or found amiss in the tables, and why. Print it to read it."""

    _entries: tuple[Entry, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row a finding, with the columns action, unit, rows, reason and examples."""
        columns = [field.name for field in fields(Entry)]
        return pd.DataFrame([astuple(entry) for entry in self._entries], columns=columns)

    def _without_examples(self) -> DataReport:
        return DataReport(tuple(replace(entry, examples="") for entry in self._entries))

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        lines = (textwrap.fill(str(entry), 78, subsequent_indent="  ") for entry in self._entries)
        return "\n".join(lines) or "Nothing was dropped or recounted."
