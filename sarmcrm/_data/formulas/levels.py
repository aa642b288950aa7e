"""A factor's levels: finding, matching and coding them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from sarmcrm._data.columns import as_written
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

Level: TypeAlias = str | int | float
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0*)?")
_INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")
_BAND_OF_DATES = re.compile(r"[(\[]\d{4}-[-+\d:. ]+, \d{4}-[-+\d:. ]+[)\]]")


def labelled(value: object) -> Level:
    """A value as a level. Intervals, dates and the like become text, which any version can read."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _comparable(level: Level) -> Level:
    """A form in which (30, 50] equals (30.0, 50.0], and a date equals its own midnight."""
    if isinstance(level, float) and not level.is_integer():  # it may be a widened float32
        return float(as_written(np.array(level), np.dtype(np.float32)))
    if not isinstance(level, str):
        return level
    if _BAND_OF_DATES.fullmatch(level):  # pandas 2.0 prints neither midnight nor a UTC offset
        return re.sub(r"( 00:00:00)?([-+]\d\d:\d\d)?(?=[,)\]])", "", level)
    if _INTERVAL.fullmatch(level):
        return re.sub(r"\.0(?=[,)\]])", "", level)
    return level.removesuffix(" 00:00:00")


def places_of(found: Sequence[Level], known: Sequence[Level]) -> Array:
    """The place of each found level among the known, or -1."""
    exact = {level: i for i, level in enumerate(known)}
    if all(x in exact for x in found):
        return np.array([exact[x] for x in found], dtype=np.intp)
    alike = {_comparable(level): i for i, level in enumerate(known)}
    places = []
    for level in found:
        nearest = alike.get(_comparable(level), -1)
        places.append(exact.get(level, nearest))
    return np.array(places, dtype=np.intp)


def natural_order(labels: Sequence[Any]) -> list[int]:
    """The order that puts P2 before P10. Labels that are not sorted text keep their own order."""
    if not all(isinstance(label, str) for label in labels) or list(labels) != sorted(labels):
        return list(range(len(labels)))

    def key(place: int) -> list[Any]:
        pieces: list[Any] = re.split(r"([0-9]+)", labels[place])
        pieces[1::2] = map(int, pieces[1::2])  # every second piece is a run of digits
        return pieces

    return sorted(range(len(labels)), key=key)


def spelling(level: Level) -> str:
    """A form in which labels are equal if they differ only in case, spaces or Unicode form."""
    text = unicodedata.normalize("NFKC", str(level)).casefold()
    return "".join(text.split())


def near_misses(new: Sequence[Level], known: Sequence[Level]) -> dict[Level, Level]:
    """The new levels that are known ones written in another way, each with the known one."""

    def loosely(level: Level) -> str:
        text = spelling(_comparable(level))
        whole = _WHOLE_NUMBER.fullmatch(text)
        return whole[1] if whole else text

    by_text = {loosely(level): level for level in known}
    near = {}
    for level in new:
        text = loosely(level)
        if text in by_text:
            near[level] = by_text[text]
    # Text can also spell a known number in ways that only parsing finds, such as "1.50" or "1e3".
    numbers = {level for level in known if not isinstance(level, str)}
    if numbers:
        values = pd.to_numeric(pd.Series(new, dtype=object), errors="coerce").tolist()
        near = {level: value for level, value in zip(new, values) if value in numbers} | near
    return near


def _sorted_codes(series: pd.Series) -> tuple[Array, Any]:
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.hasnans:
        # Its own codes serve if every category is in use, which saves hashing the rows.
        codes = series.cat.codes.to_numpy(np.intp)
        if np.bincount(codes, minlength=len(series.cat.categories)).all():
            return codes, series.cat.categories
    return pd.factorize(series, sort=True)


def factorize(series: pd.Series, code: str) -> tuple[Array, list[Level]]:
    """Codes and the levels in use: sorted, or in a categorical's own order."""
    try:
        codes, found = _sorted_codes(series)
    except TypeError:  # the labels cannot be sorted together, so show one of each type
        kinds = {type(value): value for value in series.unique()}
        clashing = list(kinds.values())
    else:
        levels = [labelled(value) for value in found.tolist()]
        texts = [str(level) for level in levels]
        twice = pd.Index(texts).duplicated(keep=False)  # such as 1 and "1"
        clashing = [level for level, repeated in zip(levels, twice) if repeated]
    if clashing:
        raise DataError(
            f"{code!r} mixes labels of different types, such as {listed(clashing)}. Give the "
            "column one type: read_csv takes dtype=str."
        )
    return codes, levels


def coding(
    levels: Sequence[Level], contrast: Any, full_rank: bool
) -> tuple[sparse.csr_array, list[str]]:
    """patsy's contrast matrix and column suffixes. The usual one is built without its zeros."""
    if isinstance(contrast, type):
        contrast = contrast()
    # These two contrasts name a level, which we may hold as its text.
    for kind, setting in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        if type(contrast) is kind and (given := getattr(contrast, setting)) is not None:
            (place,) = places_of([labelled(given)], levels)
            if place >= 0:
                given = levels[place]
            contrast = kind(given)
    if contrast is not None and type(contrast) is not patsy.Treatment:
        if hasattr(contrast, "code_with_intercept"):
            code = contrast.code_with_intercept if full_rank else contrast.code_without_intercept
            contrast = code(list(levels))
        elif not isinstance(contrast, patsy.ContrastMatrix):
            names = [f"[custom{j}]" for j in range(np.shape(contrast)[1])]
            contrast = patsy.ContrastMatrix(contrast, names)
        return sparse.csr_array(contrast.matrix), list(contrast.column_suffixes)

    kept = np.arange(len(levels))
    mark = ""
    if not full_rank:
        base = _reference(levels, getattr(contrast, "reference", None))
        kept = np.delete(kept, base)
        mark = "T."
    ones = np.ones(len(kept)), (kept, np.arange(len(kept)))
    suffixes = [f"[{mark}{levels[i]}]" for i in kept.tolist()]
    return sparse.csr_array(ones, (len(levels), len(kept))), suffixes


def _reference(levels: Sequence[Level], given: Any) -> int:
    """The place of the reference level, which may be given as a level or else as a place."""
    if given is None:
        return 0
    if given in levels:
        return levels.index(given)
    if isinstance(given, int) and -len(levels) <= given < len(levels):
        return given
    raise patsy.PatsyError(f"the reference {given!r} is not among the levels {listed(levels)}")
