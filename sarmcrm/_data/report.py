"""Telling the user what was done to the tables."""

from __future__ import annotations

import textwrap
from dataclasses import astuple, dataclass, fields

import pandas as pd

from sarmcrm._data.rows import counted


@dataclass(frozen=True)
class Entry:
    """One finding: the `action` taken on so many `rows`, each a `unit` (a policy or a claim)."""

    action: str
    unit: str
    rows: int
    reason: str
    examples: str = ""

    def __str__(self) -> str:
        examples = f" ({self.examples})" if self.examples else ""
        rows = counted(self.rows, self.unit)
        return f"{self.action.capitalize()} {rows}: {self.reason}{examples}."


@dataclass(frozen=True)
class DataReport:
    """What was dropped, recounted or found amiss in the tables, and why. Print it to read it."""

    _entries: tuple[Entry, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row per finding, with the columns action, unit, rows, reason and examples."""
        columns = [field.name for field in fields(Entry)]
        return pd.DataFrame([astuple(entry) for entry in self._entries], columns=columns)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        lines = (textwrap.fill(str(entry), 78, subsequent_indent="  ") for entry in self._entries)
        return "\n".join(lines) or "Nothing was dropped or recounted."
