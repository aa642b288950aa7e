"""A rating table as one frame of plain text and numbers, and back."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count, pairwise, takewhile
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating import sheet_files
from sarmcrm._analysis.rating.axes import MISSING, NEW_LEVEL, Axis
from sarmcrm._analysis.rating.grid import Grid
from sarmcrm._data.inputs import Inputs, given_column
from sarmcrm._exceptions import DataError

_BASE = "(base premium)"
_KEYWORDS = {f"({keyword})": keyword for keyword in ("exposure", "offset", "sev_offset")}
_EMPTY = "(empty)"  # a level whose text is empty
_NO_PRICE = "(no price)"
_SIDES = ("left", "right", "both", "neither")
_PARTS = ("variable", "level", "lower", "upper", "closed")
_MOST_CELLS = 5_000_000


def _heading(part: str, axis: int) -> str:
    return part if axis == 0 else f"{part}_{axis + 1}"


def write(
    base_premium: float, inputs: Inputs, tables: Sequence[tuple[list[Axis], pd.DataFrame]]
) -> pd.DataFrame:
    # The base's level is text, so that pandas reads the whole column as text and keeps 01.
    records: list[dict[str, Any]] = [{"variable": _BASE, "level": "(all)", "premium": base_premium}]
    for keyword, name in inputs.columns.items():
        records.append(
            {"variable": f"({keyword})", "level": str(inputs.constants.get(keyword, name))}
        )
    for axes, table in tables:
        for key, exposure, premium in zip(table.index, table["exposure"], table["premium"]):
            record = {"exposure": exposure, "premium": premium}
            for j, (axis, label) in enumerate(zip(axes, key if len(axes) > 1 else [key])):
                cells = {"variable": str(axis.name), **_cells(label, axis.edges is not None)}
                record |= {_heading(part, j): cell for part, cell in cells.items()}
            records.append(record if np.isfinite(premium) else record | {"note": _NO_PRICE})
    most = max((len(axes) for axes, _ in tables), default=1)
    headings = [_heading(part, j) for j in range(most) for part in _PARTS]
    headings += ["exposure", "premium"] + ["note"] * any("note" in record for record in records)
    frame = pd.DataFrame(records, columns=headings)
    for heading in headings:
        if not heading.startswith(("lower", "upper", "exposure", "premium")):
            frame[heading] = frame[heading].astype(object).where(frame[heading].notna(), None)
    return frame


def _cells(label: Any, is_banded: bool) -> dict[str, Any]:
    if not (is_banded and isinstance(label, pd.Interval)):
        return {"level": str(label) if str(label).strip() else _EMPTY}
    lower = np.nan if label.left == -np.inf else label.left
    upper = np.nan if label.right == np.inf else label.right
    return {"lower": lower, "upper": upper, "closed": label.closed}


class _Band(NamedTuple):
    """Each end is the least value above it, and the number that was written for it."""

    start: tuple[float, float]
    stop: tuple[float, float]


class _Row(NamedTuple):
    """One factor. It has a level or a band for each of its variables."""

    name: str
    keys: list[str | _Band]
    exposure: float
    premium: float


def _refuse(row: str, problem: str) -> NoReturn:
    raise DataError(f"In {row} of the rating table, {problem}")


def _is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def _text(cell: Any) -> str:
    """A blank in its column turns a level such as 3 into 3.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def read(frame: pd.DataFrame, noun: str) -> tuple[float, Inputs, list[Grid]]:
    """The base premium, the inputs that multiply it, and the tables. `noun` names a row's label."""
    headings = [str(heading).strip().casefold().replace(" ", "_") for heading in frame.columns]
    for needed in ("variable", "premium"):
        if headings.count(needed) != 1:
            raise DataError(
                f"A rating table needs one column {needed!r}, but its columns are "
                f"{list(frame.columns)}. See to_frame(flat=True)."
            )
    records = []
    for label, *cells in frame.astype(object).itertuples():
        if record := {h: cell for h, cell in zip(headings, cells) if not _is_blank(cell)}:
            records.append((f"{noun} {label!r}", record))
    factors: list[Any] = []
    others: list[Any] = []
    for _, record in records:
        is_base = str(record.get("variable")).strip().casefold() == _BASE
        (others if is_base else factors).append(record.get("premium"))
        others += [c for h, c in record.items() if h.startswith(("lower", "upper", "exposure"))]
    reader = _Reader(sheet_files.decimal_marks(factors, others))
    for name, record in records:
        reader.add(name, record)
    if reader.base is None:
        raise DataError(
            f"The rating table has no row whose variable is {_BASE!r}. to_frame writes one only "
            "with flat=True."
        )
    grids = [_grid(names, rows) for names, rows in reader.tables.items()]
    return reader.base, Inputs(reader.columns, reader.constants), grids


class _Reader:
    """Sorts the rows into the base premium, the inputs and the tables."""

    def __init__(self, marks: set[str]) -> None:
        self.marks = marks
        self.base: float | None = None
        self.columns: dict[str, str] = {}
        self.constants: dict[str, float] = {}
        self.tables: dict[tuple[str, ...], list[_Row]] = {}

    def add(self, row: str, record: dict[str, Any]) -> None:
        if "variable" not in record:
            if record.keys() & {"level", "lower", "upper", "premium"}:
                _refuse(row, "the variable is blank. Name it on every row.")
            return
        special = str(record["variable"]).strip().casefold()
        if (special == _BASE and self.base is not None) or _KEYWORDS.get(special) in self.columns:
            _refuse(row, f"{special} is given a second time. Keep one.")
        if special == _BASE:
            self.base = self._factor(row, record, self.marks)
        elif special in _KEYWORDS:
            self._add_input(row, _KEYWORDS[special], record)
        else:
            axes = list(takewhile(lambda j: _heading("variable", j) in record, count()))
            names = tuple(_text(record[_heading("variable", j)]).strip() for j in axes)
            is_unpriced = record.get("note") == _NO_PRICE and "premium" not in record
            # No factor is in the thousands, so its only mark is a decimal one.
            marks = sheet_files.decimal_marks([record.get("premium")], [])
            premium = np.nan if is_unpriced else self._factor(row, record, marks)
            exposure = sheet_files.number(record.get("exposure"), self.marks)
            keys = [self._key(row, record, j) for j in axes]
            self.tables.setdefault(names, []).append(_Row(row, keys, exposure, premium))

    def _add_input(self, row: str, keyword: str, record: dict[str, Any]) -> None:
        if "level" not in record:
            _refuse(row, f"the level must name the column that holds the {keyword}.")
        self.columns[keyword] = _text(record["level"]).strip()
        constant = sheet_files.number(record["level"], self.marks)
        if np.isfinite(constant):
            self.columns[keyword], self.constants[keyword] = given_column(keyword), constant

    def _factor(self, row: str, record: dict[str, Any], marks: set[str]) -> float:
        cell = record.get("premium", "")
        value = sheet_files.number(cell, marks)
        if not 0 < value < np.inf:
            _refuse(
                row, f"the premium is {cell!r}, and must be a positive number, plainly written."
            )
        return value

    def _key(self, row: str, record: dict[str, Any], axis: int) -> str | _Band:
        cells = {part: record.get(_heading(part, axis)) for part in _PARTS}
        is_band = any(cells[part] is not None for part in ("lower", "upper", "closed"))
        if cells["level"] is not None:
            if cells["lower"] is not None or cells["upper"] is not None:
                _refuse(row, "there is both a level and a band. Keep one.")
            level = _text(cells["level"])
            special = {_EMPTY: "", MISSING: MISSING, NEW_LEVEL: NEW_LEVEL}
            return special.get(level.strip().casefold(), level)
        if not is_band:
            _refuse(
                row,
                f"{cells['variable']!r} has neither a level nor a band. If the level is one that "
                "pandas reads as missing, such as NA, read the file with RatingTable.from_file.",
            )
        closed = str(cells["closed"] or "left").strip().casefold()
        if closed not in _SIDES:
            _refuse(row, f"closed is {cells['closed']!r}, and must be one of {list(_SIDES)}.")
        ends = []
        for part, default, sides in (
            ("lower", -np.inf, ("right", "neither")),
            ("upper", np.inf, ("right", "both")),
        ):
            value = default if cells[part] is None else sheet_files.number(cells[part], self.marks)
            if np.isnan(value):
                _refuse(row, f"{part} is {cells[part]!r}, and must be a number, plainly written.")
            is_above = closed in sides and np.isfinite(value)
            ends.append((float(np.nextafter(value, np.inf)) if is_above else value, value))
        if not (ends[0] < ends[1] or ends[0][0] == np.inf):
            _refuse(row, "the band is empty, as its upper end is not above its lower.")
        return _Band(*ends)


def _axis(name: str, rows: list[_Row], j: int) -> tuple[Axis, list[slice]]:
    """One variable of a table, and the labels that each row covers.

    The bands are cut at every row's ends, so one level may have other bands than the next.
    """
    keys = [row.keys[j] for row in rows]
    bands = [key for key in keys if isinstance(key, _Band)]
    levels = list(dict.fromkeys(key for key in keys if isinstance(key, str)))
    if not bands:
        places = {level: slice(i, i + 1) for i, level in enumerate(levels)}
        return Axis(name, levels, None), [places[str(key)] for key in keys]
    for row, key in zip(rows, keys):
        if isinstance(key, str) and key != MISSING:
            _refuse(row.name, f"{name!r} has the level {key!r}, while its other rows are bands.")
    ends = sorted({end for band in bands for end in band})
    if any(band.start[0] == np.inf for band in bands):  # the band of policies without a limit
        ends.append(ends[-1])
    labels: list[Any] = []
    for (start, lower), (stop, upper) in pairwise(ends):
        is_closed = start == lower, stop != upper
        if (np.isinf(lower) and is_closed[1]) or (
            np.isinf(upper) and not is_closed[0]
        ):  # an open end is written as the other end is
            is_closed = False, True
        side = {(1, 0): "left", (0, 1): "right", (1, 1): "both", (0, 0): "neither"}[is_closed]
        labels.append(pd.Interval(lower, upper, side))
    first = {end: place for place, end in reversed(list(enumerate(ends)))}
    spans = []
    for key in keys:
        start = len(labels) if isinstance(key, str) else first[key.start]
        stop = start + 1 if isinstance(key, str) else max(first[key.stop], start + 1)
        spans.append(slice(start, stop))
    edges = np.array([least for least, _ in ends])
    return Axis(name, labels + levels, None, edges[1:-1], ends=(edges[0], edges[-1])), spans


def _grid(names: tuple[str, ...], rows: list[_Row]) -> Grid:
    axes, spans = zip(*(_axis(name, rows, j) for j, name in enumerate(names)))
    shape = [len(axis.labels) for axis in axes]
    if len(set(names)) < len(names) or prod(shape) > _MOST_CELLS:
        _refuse(rows[0].name, f"the table of {names} repeats a variable, or is far too large.")

    def cell_in_words(place: Any) -> str:
        return " and ".join(f"{axis.name} {axis.labels[i]}" for axis, i in zip(axes, place))

    owner = np.full(shape, -1)
    for number, block in enumerate(zip(*spans)):
        if (owner[block] >= 0).any():
            place = [part.start for part in block] + np.argwhere(owner[block] >= 0)[0]
            fault = (
                "the bands overlap"
                if any(isinstance(k, _Band) for k in rows[number].keys)
                else "a level is repeated"
            )
            other = rows[owner[tuple(place)]].name
            _refuse(rows[number].name, f"{fault}: {cell_in_words(place)} is also in {other}.")
        owner[block] = number
    cells = owner.ravel()
    if (cells < 0).any():
        gap = int(np.argmax(cells < 0))
        later = cells[gap:][cells[gap:] >= 0]
        neighbour = rows[later[0] if len(later) else cells[gap - 1]]
        _refuse(
            neighbour.name,
            f"there is a gap beside it: no row has {cell_in_words(np.unravel_index(gap, shape))}. "
            "A band includes its lower end and not its upper, unless the column closed says so.",
        )
    premiums = np.array([row.premium for row in rows])[cells]
    exposure = (np.array([row.exposure for row in rows]) / np.bincount(cells))[cells]
    return Grid(list(axes), np.array([premiums * np.nan, premiums]), exposure)
