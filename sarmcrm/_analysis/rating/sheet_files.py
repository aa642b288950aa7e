"""Reading cells and numbers as spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._exceptions import DataError, DataWarning, warn

_SEPARATORS = ",;\t|"
# One mark and then three digits, which may be decimals or thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_NO_HEADER = (
    "No row of this file has the heading 'variable'. It must hold a flat table, as from "
    "to_frame(flat=True). The workbook of to_excel is for reading, and cannot be read back."
)


def read(path: Any, encoding: str | None = None) -> pd.DataFrame:
    """The cells below the header, as text or as a workbook's own values, by their row's number."""
    content = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    if isinstance(content, bytes) and content.startswith(b"PK"):
        sheet = pd.read_excel(io.BytesIO(content), header=None, dtype=object, na_filter=False)
        candidates: Iterable[list[list[Any]]] = [sheet.to_numpy().tolist()]
    else:
        text = (
            _decoded(content, encoding) if isinstance(content, bytes) else content.lstrip("\ufeff")
        )
        # A level may begin with a space, so spaces are dropped only if the headings have them too.
        is_spaced = bool(re.search(r"[,;\t|] +premium\b", text, re.IGNORECASE))
        candidates = (
            list(
                csv.reader(
                    io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=is_spaced
                )
            )
            for separator in _SEPARATORS
        )
    for rows in candidates:
        for number, row in enumerate(rows[:20], 1):  # a title may stand above the header
            if len(row) > 1 and "variable" in [str(cell).strip().casefold() for cell in row]:
                return _below_the_header(row, rows[number:], number + 1)
    raise DataError(_NO_HEADER)


def _below_the_header(header: list[Any], rows: list[list[Any]], first: int) -> pd.DataFrame:
    width = len(header)
    for number, row in enumerate(rows, first):
        if any(str(cell).strip() for cell in row[width:]):
            raise DataError(
                f"Row {number} has more cells than the header. Put quotes around a number or a "
                "level that holds the separator."
            )
    padded = [(row + [""] * width)[:width] for row in rows]
    return pd.DataFrame(padded, range(first, first + len(rows)), header, dtype=object)


def _decoded(content: bytes, encoding: str | None) -> str:
    if encoding:
        return content.decode(encoding).lstrip("\ufeff")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        warn(
            "This file is not in UTF-8, and is read as Western European. In another encoding, "
            "levels with accents would not be recognised. Pass encoding=, such as 'cp1252'.",
            DataWarning,
        )
        return content.decode("cp1252", "replace")  # Excel's plain CSV on Windows


def _bare(text: str) -> str:
    return re.sub(r"[\s'\u2019]", "", text).replace("\u2212", "-")


def decimal_marks(factors: Iterable[Any], others: Iterable[Any]) -> set[str]:
    """The marks that some cell can only mean as a decimal one. No factor is in the thousands."""
    texts = [_bare(cell) for cell in others if isinstance(cell, str)]
    texts = [text for text in texts if not _AMBIGUOUS.fullmatch(text)]
    texts += [_bare(cell) for cell in factors if isinstance(cell, str)]
    marks = [re.findall("[.,]", text) for text in texts]
    return {own[-1] for own in marks if own and own.count(own[-1]) == 1}


def number(cell: Any, marks: set[str]) -> float:
    """A cell's value, or NaN if it has none or is ambiguous, given the decimal `marks` in use."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
        return float(cell) if is_number else np.nan
    text = _bare(cell)
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        if _AMBIGUOUS.fullmatch(text):
            if len(marks) > 1 or (not marks and mark == ","):
                return np.nan
            if marks and mark not in marks:
                text = text.replace(mark, "")
        else:
            text = text.replace(mark, "")
    try:
        return float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        return np.nan
