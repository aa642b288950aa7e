"""Refusing text for a yes-or-no keyword, as Python would take "False" for true."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def as_flag(value: object, keyword: str) -> bool:
    if isinstance(value, str | bytes):
        raise TypeError(f"{keyword} must be True or False, not the text {value!r}.")
    return bool(value)


def checks_flags(cls: Class) -> Class:
    """Make the class's public methods check each parameter that is annotated as a bool."""
    for name, method in list(vars(cls).items()):
        is_public = name == "__init__" or not name.startswith("_")
        if is_public and inspect.isfunction(method):
            setattr(cls, name, _checking(method))
    return cls


def _checking(method: Callable[..., Any]) -> Callable[..., Any]:
    places = {}
    for place, parameter in enumerate(inspect.signature(method).parameters.values()):
        if parameter.annotation in (bool, "bool", "bool | None"):
            places[parameter.name] = place
    if not places:
        return method

    @wraps(method)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for keyword, place in places.items():
            as_flag(args[place] if place < len(args) else kwargs.get(keyword), keyword)
        return method(*args, **kwargs)

    return checked
