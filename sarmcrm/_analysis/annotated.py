"""A table that says in words what it holds."""

from __future__ import annotations

import html
import textwrap

import pandas as pd


def _readable(value: float) -> str:
    if abs(value) >= 1e12 or 0 < abs(value) < 0.01:
        return f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == 0 else f"{value:.3f}"


class AnnotatedTable(pd.DataFrame):
    """A DataFrame that prints `attrs["notes"]` below itself. What is cut from it is a plain one."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __repr__(self) -> str:
        notes = (
            textwrap.fill(note, 79, subsequent_indent="  ") for note in self.attrs.get("notes", ())
        )
        table = self.to_string(max_rows=pd.get_option("display.max_rows"), float_format=_readable)
        return "\n".join([table, *notes])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return "".join(
            [
                self.to_html(max_rows=pd.get_option("display.max_rows"), float_format=_readable),
                *notes,
            ]
        )

    def __reduce__(self) -> tuple[object, ...]:
        return pd.DataFrame, (), self.__getstate__()  # a pickle must name no private class of ours


def annotated(table: pd.DataFrame, notes: list[str], **facts: object) -> pd.DataFrame:
    result = AnnotatedTable(table)
    result.attrs = {"notes": notes, **facts}
    return result
