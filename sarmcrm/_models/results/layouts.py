"""The summary as text for 80 columns, HTML, LaTeX and CSV. In each, a user's names stay text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

Table = list[list[str]]

_WIDTH = 79
_COLUMN_WIDTHS = (10, 9, 8, 9, 9, 9)
_NAME_WIDTH = _WIDTH - sum(_COLUMN_WIDTHS)
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: Iterable[list[str]]) -> str:
    def as_text(cell: str) -> str:
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if is_formula else cell

    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return file.getvalue()


class _Table(SimpleTable):
    def __init__(self, rows: Table, headed: bool, title: str = "") -> None:
        self._rows, self._headed, self._title = rows, headed, title
        super().__init__(*self._parts(str), title=title)

    def _parts(self, escape: Callable[[str], str]) -> tuple[Any, ...]:
        header, *rows = cells = [[escape(cell) for cell in row] for row in self._rows]
        if not self._headed:
            return (cells,)
        return [row[1:] for row in rows], header[1:], [row[0] for row in rows]

    def as_html(self, **options: Any) -> str:
        return SimpleTable(*self._parts(html.escape), title=html.escape(self._title)).as_html(
            **options
        )

    def as_csv(self, **options: Any) -> str:
        return _csv([[self._title], *self._rows] if self._title else self._rows)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        if self._headed:
            lines.insert(1, r"\midrule")
        columns = "l" + ("r" if self._headed else "l") * (len(self._rows[0]) - 1)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class FrameSummary(summary2.Summary):
    """statsmodels' layout of DataFrames, which hold the names unescaped."""

    def _as_tables(self) -> list[_Table]:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            number = settings["float_format"]
            rows = [
                [number % cell if isinstance(cell, float) else str(cell) for cell in row]
                for row in frame.itertuples(index=settings["index"], name=None)
            ]
            if settings["header"]:
                rows.insert(0, [""] * settings["index"] + [str(name) for name in frame.columns])
            tables.append(_Table(rows, settings["header"]))
        return tables

    def as_html(self) -> str:
        notes = (html.escape(note).replace("\n", "<br/>\n") for note in self.extra_txt)
        return "<br/>\n".join([*(table.as_html() for table in self._as_tables()), *notes])

    def as_latex(self, label: str = "") -> str:
        lines = [
            r"\begin{table}",
            rf"\caption{{{_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
        ]
        lines += [table.as_latex_tabular() for table in self._as_tables()]
        notes = " \\newline\n".join(map(_latex, filter(None, self.extra_txt)))
        return "\n".join([*lines, r"\end{table}", r"\bigskip", notes])


class CRMSummary(Summary):
    def __init__(self, title: str, facts: Table, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title, self._facts, self._tables = title, facts, tables
        self.tables = [_Table(facts, False, title), *(_Table(table, True) for table in tables)]
        self._notes = [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
        self._set_extra_text()

    def _set_extra_text(self) -> None:
        wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        self.extra_txt = "\n".join(map(wrap.fill, self._notes)) or None

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        self._notes += etext
        self._set_extra_text()

    def as_text(self) -> str:
        lines = [self._title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        for left, value, right, other in self._facts:
            first, second = f"{left:<18}{value}", f"{right:<18}{other}".rstrip()
            if len(first) < 40 and len(second) <= _WIDTH - 41:
                lines.append(f"{first:<41}{second}".rstrip())
            else:
                lines += [line for line in (first, second) if line.strip()]
        rule = ""
        for table in self._tables:
            least = _COLUMN_WIDTHS if table is self._tables[0] else (9,) * len(table[0])
            names, *columns = zip(*table)
            widths = [max(width, 1 + max(map(len, cells))) for width, cells in zip(least, columns)]
            # A long name widens its table, so that each row stays on one line.
            name_width = max(min(_NAME_WIDTH, _WIDTH - sum(widths)), *map(len, names))
            width = max(name_width + sum(widths), _WIDTH)
            lines.append(rule := "=" * width)
            for i, (name, *cells) in enumerate(table):
                numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths))
                lines.append(f"{name:<{name_width}}{numbers}".rstrip())
                if i == 0:
                    lines.append("-" * width)
        return "\n".join([*lines, rule, *filter(None, [self.extra_txt])])

    def as_html(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes)
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        tables = (table.as_latex_tabular(center=False) for table in self.tables)
        body = "\n\n".join([rf"\textbf{{{_latex(self._title)}}}", *tables])
        return "\n\n".join(
            [f"\\begin{{center}}\n{body}\n\\end{{center}}", *map(_latex, self._notes)]
        )

    def as_csv(self) -> str:
        return "".join(table.as_csv() for table in self.tables) + _csv(
            [note] for note in self._notes
        )

    def __repr__(self) -> str:
        return self.as_text()
