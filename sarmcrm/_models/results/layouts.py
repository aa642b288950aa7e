"""The summary as text for 80 columns, HTML, LaTeX and CSV. In each, a user's names stay text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

Table = list[list[str]]

_WIDTH = 79
_LEFT_WIDTH = 41  # of the first column of facts, with the gap after it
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
        """A spreadsheet would run a name such as "=1+1", unless an apostrophe comes first."""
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
        """The arguments of a SimpleTable: its cells, and then any headings and names of rows."""
        cells = [list(map(escape, row)) for row in self._rows]
        if not self._headed:
            return (cells,)
        header, *rows = cells
        numbers = [row[1:] for row in rows]
        names = [row[0] for row in rows]
        return numbers, header[1:], names

    def as_html(self, **options: Any) -> str:
        escaped = SimpleTable(*self._parts(html.escape), title=html.escape(self._title))
        return escaped.as_html(**options)

    def as_csv(self, **options: Any) -> str:
        return _csv([[self._title], *self._rows] if self._title else self._rows)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        if self._headed:
            rows.insert(1, r"\midrule")
        alignment = "r" if self._headed else "l"
        columns = "l" + alignment * (len(self._rows[0]) - 1)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)


def _cell(value: object, float_format: str) -> str:
    return float_format % value if isinstance(value, float) else str(value)


class FrameSummary(summary2.Summary):
    """statsmodels' layout of DataFrames, which hold the names unescaped."""

    def _as_tables(self) -> list[_Table]:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            rows = []
            if settings["header"]:
                corner = [""] if settings["index"] else []
                rows.append(corner + [str(name) for name in frame.columns])
            for row in frame.itertuples(index=settings["index"], name=None):
                rows.append([_cell(value, settings["float_format"]) for value in row])
            tables.append(_Table(rows, settings["header"]))
        return tables

    def as_html(self) -> str:
        tables = [table.as_html() for table in self._as_tables()]
        notes = [html.escape(note).replace("\n", "<br/>\n") for note in self.extra_txt]
        title = [f"<b>{html.escape(self.title)}</b>"] if self.title else []
        return "<br/>\n".join(title + tables + notes)

    def as_latex(self, label: str = "") -> str:
        lines = [
            r"\begin{table}",
            rf"\caption{{{_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
        ]
        lines += [table.as_latex_tabular() for table in self._as_tables()]
        notes = " \\newline\n".join(map(_latex, filter(None, self.extra_txt)))
        return "\n".join([*lines, r"\end{table}", r"\bigskip", notes])


def _fact_lines(facts: Table) -> list[str]:
    """Two facts stand side by side, unless one of them needs more than half of the line."""
    lines = []
    for left_name, left_value, right_name, right_value in facts:
        left = f"{left_name:<18}{left_value}"
        right = f"{right_name:<18}{right_value}".rstrip()
        if len(right) > _WIDTH - _LEFT_WIDTH:  # it may still fit without its padding
            right = f"{right_name} {right_value}"
        if len(left) < _LEFT_WIDTH - 1 and len(right) <= _WIDTH - _LEFT_WIDTH:
            lines.append(f"{left:<{_LEFT_WIDTH}}{right}".rstrip())
        else:
            lines += [line for line in (left, right) if line.strip()]
    return lines


def _table_lines(table: Table, least_widths: Sequence[int]) -> list[str]:
    """A rule, the headings, another rule, and the rows."""
    names, *columns = zip(*table)
    widths = [max(least, 1 + max(map(len, cells))) for least, cells in zip(least_widths, columns)]
    # A long name widens its table, so that each row stays on one line.
    name_width = max(min(_NAME_WIDTH, _WIDTH - sum(widths)), *map(len, names))
    rows = []
    for name, *cells in table:
        numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths))
        rows.append(f"{name:<{name_width}}{numbers}".rstrip())
    whole_width = max(name_width + sum(widths), _WIDTH)
    return ["=" * whole_width, rows[0], "-" * whole_width, *rows[1:]]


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
        lines = [self._title.center(_WIDTH).rstrip(), "=" * _WIDTH, *_fact_lines(self._facts)]
        estimates, *others = self._tables
        last = _table_lines(estimates, _COLUMN_WIDTHS)
        lines += last
        for table in others:
            last = _table_lines(table, [9] * len(table[0]))
            lines += last
        lines.append(last[0])  # the rule above the last table also closes it
        if self.extra_txt:
            lines.append(self.extra_txt)
        return "\n".join(lines)

    def as_html(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes)
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        tables = (table.as_latex_tabular(center=False) for table in self.tables)
        body = "\n\n".join([rf"\textbf{{{_latex(self._title)}}}", *tables])
        centred = f"\\begin{{center}}\n{body}\n\\end{{center}}"
        return "\n\n".join([centred, *map(_latex, self._notes)])

    def as_csv(self) -> str:
        tables = "".join(table.as_csv() for table in self.tables)
        return tables + _csv([note] for note in self._notes)

    def __repr__(self) -> str:
        return self.as_text()
