"""How results show in a notebook. A user's text is always escaped."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)


def facts_table(title: str, facts: Mapping[str, str]) -> str:
    rows = ""
    for name, value in facts.items():
        rows += f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
    return f"<table><caption>{html.escape(title)}</caption>{rows}</table>"


class Report(str):
    """Text that shows as it prints, and not as one quoted line."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"

    def __reduce__(self) -> tuple[object, ...]:
        return str, (str(self),)  # a pickle must name no private class of ours
