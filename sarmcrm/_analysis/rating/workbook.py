"""A rating table as an Excel workbook. Text is always written as text, never as a formula."""

from __future__ import annotations

import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.openfile import get_file_obj

from sarmcrm._analysis.rating.axes import Axis
from sarmcrm._files import replacing

_COVER = "Cover"
_COVER_WIDTH = 90  # of its column of text, in characters
_LINE_HEIGHT = 15  # points
_LONGEST_NAME = 31  # of a sheet, in UTF-16 units
_OTHER_FORMATS = (".csv", ".txt", ".parquet", ".xls", ".xlsb", ".xlsm", ".ods")
# The words for a band's ends, each with its side and whether it belongs to the band.
_ENDS = {
    "from": ("left", True),
    "above": ("left", False),
    "below": ("right", False),
    "up to": ("right", True),
}
_HEADINGS = {
    "exposure": "exposure",
    "count": "frequency",
    "severity": "severity",
    "premium": "pure premium",
}


class Sheets(NamedTuple):
    """One tariff: the facts on its first sheet, and its tables."""

    cover: Mapping[str, Any]
    tables: Sequence[tuple[list[Axis], pd.DataFrame]]


def write(path: Any, tariffs: Mapping[str, Sheets]) -> None:
    """A tariff's name begins the names of its sheets. A single one has the name ""."""
    if isinstance(path, pd.ExcelWriter):
        if path.engine != "xlsxwriter":
            raise ValueError(
                f"to_excel cannot add sheets to an ExcelWriter whose engine is {path.engine!r}. "
                "Open it with engine='xlsxwriter', or pass a path."
            )
        _add_tariffs(path.book, tariffs)
        return
    if str(path).lower().endswith(_OTHER_FORMATS):
        raise ValueError(
            f"to_excel writes an .xlsx workbook, so {str(path)!r} would be misnamed. For another "
            "format, write to_frame() with pandas."
        )
    try:
        import xlsxwriter
    except ImportError:
        raise ImportError(
            "to_excel needs XlsxWriter. Install it, or sarmcrm with its extra: sarmcrm[excel]."
        ) from None
    # It is built in memory, as XlsxWriter leaves its own temporary files behind if a write fails.
    content = io.BytesIO()
    book = xlsxwriter.Workbook(content, {"in_memory": True})
    _add_tariffs(book, tariffs)
    book.close()
    with replacing(path) as file, get_file_obj(file, "wb") as opened:
        opened.write(content.getvalue())


def _add_tariffs(book: Any, tariffs: Mapping[str, Sheets]) -> None:
    for tariff, (cover, tables) in tariffs.items():
        titles = [" x ".join(str(axis.name) for axis in axes) for axes, _ in tables]
        wanted = [tariff or _COVER, *(f"{tariff[:14]} {title}" for title in titles)]
        existing = [sheet.get_name() for sheet in book.worksheets()]
        first, *names = _sheet_names(wanted, existing)
        _write_cover(book, book.add_worksheet(first), cover, dict(zip(names, titles)))
        for name, (axes, table) in zip(names, tables):
            _write_table(book, book.add_worksheet(name), axes, table)


def _sheet_names(titles: Sequence[str], existing: Sequence[str]) -> list[str]:
    """Excel ignores case in them, forbids some characters, and reserves "History"."""
    taken, names = {"history", *map(str.casefold, existing)}, []
    for title in titles:
        stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", title).strip() or "table"
        name, number = _cut(stem, _LONGEST_NAME), 1
        while name.casefold() in taken:
            number += 1
            suffix = f"_{number}"
            name = _cut(stem, _LONGEST_NAME - len(suffix)) + suffix
        taken.add(name.casefold())
        names.append(name)
    return names


def _cut(text: str, units: int) -> str:
    """The first UTF-16 units of a text. An emoji takes two, and is dropped if only one fits."""
    return text.encode("utf-16-le")[: 2 * units].decode("utf-16-le", "ignore")


def _write_cell(sheet: Any, row: int, place: int, value: Any, look: Any = None) -> None:
    """A cell stays blank for an open end of a band, or for a combination that cannot be priced."""
    if value is None:
        return
    # Excel keeps 15 digits, so a longer code is text too.
    is_number = isinstance(value, float) or (type(value) is int and abs(value) < 1e15)
    if not is_number:
        sheet.write_string(row, place, str(value), look)
    elif np.isfinite(value):
        sheet.write_number(row, place, value, look)


def _write_cover(
    book: Any, sheet: Any, cover: Mapping[str, Any], sheets: Mapping[str, str]
) -> None:
    bold = book.add_format({"bold": True, "valign": "top"})
    plain = book.add_format(
        {"text_wrap": True, "align": "left", "valign": "top", "num_format": "#,##0.00##"}
    )
    sheet.hide_gridlines(2)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.set_column(0, 0, 33)
    sheet.set_column(1, 1, _COVER_WIDTH)
    sheet.write_string(0, 0, "Rating table", book.add_format({"bold": True, "font_size": 15}))
    for row, (label, value) in enumerate(cover.items(), 2):
        sheet.write_string(row, 0, label, bold)
        _write_cell(sheet, row, 1, value, plain)
        # Not every spreadsheet program makes a row taller to fit its wrapped text.
        lines = textwrap.wrap(str(value), _COVER_WIDTH)
        sheet.set_row(row, _LINE_HEIGHT * max(len(lines), 1))
    sheet.write_row(len(cover) + 3, 0, ["Sheet", "Rating variables"], bold)
    for row, (name, title) in enumerate(sheets.items(), len(cover) + 4):
        sheet.write_string(row, 0, name)
        sheet.write_string(row, 1, title)


def _write_table(book: Any, sheet: Any, axes: list[Axis], table: pd.DataFrame) -> None:
    columns: list[tuple[str, list[Any], Any]] = []
    left = book.add_format({"align": "left"})
    for j, axis in enumerate(axes):
        labels = table.index.get_level_values(j).tolist()
        if axis.edges is None:
            columns.append((str(axis.name), labels, left))
            continue
        for word, end in _ENDS.items():
            edges = [_edge(label, *end) for label in labels]
            if any(edge is not None for edge in edges):
                columns.append((f"{axis.name} {word}", edges, left))
    for name, heading in _HEADINGS.items():
        if table[name].isna().all():  # a table that was typed in has only the premium's factors
            continue
        digits = "#,##0.0" if name == "exposure" else "0.0000"
        look = book.add_format({"num_format": digits})
        columns.append((heading, table[name].tolist(), look))

    for place, (heading, values, look) in enumerate(columns):
        align = "left" if look is left else "right"
        style = {"bold": True, "bottom": 1, "bg_color": "#E4EEF5", "align": align}
        sheet.write_string(0, place, heading, book.add_format(style))
        texts = [value for value in values if isinstance(value, str)]
        widest = max(len(text) for text in [heading, "0,000,000.0", *texts])
        sheet.set_column(place, place, min(widest + 3, 60))
        for row, value in enumerate(values, 1):
            _write_cell(sheet, row, place, value, look)
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(1, 0)


def _edge(label: Any, side: str, is_closed: bool) -> Any:
    """A band of infinite values, as of policies without a limit, must not look open."""
    if not isinstance(label, pd.Interval):
        return label if is_closed == (side == "left") else None
    if getattr(label, f"closed_{side}") != is_closed:
        return None
    return "infinite" if label.left == np.inf else float(getattr(label, side))
