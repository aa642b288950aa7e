"""A table that says in words what it holds."""

from __future__ import annotations

import textwrap
from typing import Any

import pandas as pd

from sarmcrm._display import paragraphs


def _readable(value: float) -> str:
    size = abs(value)
    if size >= 1e12 or 0 < size < 0.01:
        return f"{value:.3g}"
    if size >= 1000 or size == 0:
        return f"{value:,.0f}"
    return f"{value:.3f}"


class AnnotatedTable(pd.DataFrame):
    """A DataFrame that prints `attrs["notes"]` below itself. What is cut from it is a plain one."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __repr__(self) -> str:
        lines = [self.to_string(max_rows=pd.get_option("display.max_rows"), float_format=_readable)]
        for note in self.attrs.get("notes", ()):
            lines.append(textwrap.fill(note, 79, subsequent_indent="  "))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        page = self.to_html(max_rows=pd.get_option("display.max_rows"), float_format=_readable)
        return page + paragraphs(self.attrs.get("notes", ()))

    def __reduce__(self) -> tuple[object, ...]:
        return pd.DataFrame, (), self.__getstate__()  # a pickle must name no private class of ours


def annotated(table: pd.DataFrame, notes: list[str], **facts: object) -> pd.DataFrame:
    result = AnnotatedTable(table)
    result.attrs = {"notes": notes, **facts}
    return result


def index_of_pairs(keys: list[tuple[Any, Any]]) -> pd.MultiIndex:
    """Built from codes in order of appearance, as levels of mixed types cannot be sorted."""
    uniques, codes = [], []
    for side in (0, 1):
        labels = pd.Index([key[side] for key in keys], dtype=object, tupleize_cols=False)
        own_codes, own_uniques = pd.factorize(labels)
        codes.append(own_codes)
        uniques.append(own_uniques)
    return pd.MultiIndex(uniques, codes, names=["variable", "level"])
