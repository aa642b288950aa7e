"""Calling each of several covers with its own share of the keywords."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sarmcrm._data.rows import listed
from sarmcrm._exceptions import about_cover

Cover = TypeVar("Cover")
Value = TypeVar("Value")


def for_each_cover(
    covers: Mapping[str, Cover], call: Callable[..., Value], /, **keywords: Any
) -> dict[str, Value]:
    """A keyword that is a dict has a value by cover. A cover that it lacks keeps its default."""
    by_cover = {key: value for key, value in keywords.items() if isinstance(value, Mapping)}
    for key, values in by_cover.items():
        if unknown := [name for name in values if name not in covers]:
            raise ValueError(f"{key}= names {listed(unknown)}, but the covers are {list(covers)}.")
    shared = {key: value for key, value in keywords.items() if key not in by_cover}
    found = {}
    for name, cover in covers.items():
        own = {key: values[name] for key, values in by_cover.items() if name in values}
        with about_cover(name):
            found[name] = call(cover, **shared, **own)
    return found
