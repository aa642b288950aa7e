"""Attributes that a fit may lack. Asking for one gives the reason, and `hasattr` says False."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from sarmcrm._exceptions import NoDataError


class UnavailableError(NotImplementedError, ValueError, AttributeError):
    """These results do not have that member."""


class _NeedsDataError(UnavailableError, NoDataError):
    """The member is unavailable because the fitted rows are gone."""


def unavailable(reason: str) -> property:
    def refuse(self: object) -> None:
        raise UnavailableError(reason)

    return property(refuse, doc=f"Not available. {reason}")


def conditional(compute: Callable[[Any], Any]) -> Any:
    """A property that may need the fitted rows, or something that cannot be imported."""

    @wraps(compute)
    def get(self: object) -> Any:
        try:
            return compute(self)
        except NoDataError as error:
            raise _NeedsDataError(str(error)) from None
        except (ValueError, ImportError) as error:
            raise UnavailableError(str(error)) from None

    return property(get)
