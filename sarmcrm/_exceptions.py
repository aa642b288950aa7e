"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar


class DataError(ValueError):
    """The tables cannot be used as they are. The message gives the cause and a remedy."""


class NoExposureError(DataError):
    """No row is exposed. Private: a sum of covers leaves such a cover out."""


class NoDataError(ValueError):
    """The fitted rows are needed, but the results were saved without them or had them removed."""


class SarmCRMWarning(UserWarning):
    """Base of every warning of this package."""


class BoundaryWarning(SarmCRMWarning):
    """An estimate lies on the edge of its range, where Wald inference fails."""


class IdentificationWarning(SarmCRMWarning):
    """The data do not pin a dependence parameter down, or misfit may be posing as dependence."""


class CoherenceWarning(SarmCRMWarning):
    """The thetas are clearly those of no model for any number of claims, so the nearest is used."""


class DataWarning(SarmCRMWarning):
    """The tables can be fitted, but something in them weakens the result."""


class BalanceWarning(SarmCRMWarning):
    """The premiums miss the claims of the fitted policies, in total or in a segment."""


class ExtrapolationWarning(SarmCRMWarning):
    """A figure rests on the fitted law where the data cannot check it, or contradict it."""


class AccuracyWarning(SarmCRMWarning):
    """A numerical result may be less accurate than documented."""


# Tracebacks and warning filters should show the public name.
for _public in (DataError, NoDataError, SarmCRMWarning, *SarmCRMWarning.__subclasses__()):
    _public.__module__ = "sarmcrm"


_SILENCED: ContextVar[bool] = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep this package's warnings back, in this thread alone: the process's filters are shared."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


_SUBJECT: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning, and each error about the user's input, with what it concerns."""
    token = _SUBJECT.set(f"{_SUBJECT.get()}{subject}: ")
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1:
            error.args = (f"{subject}: {error}",)
        raise
    finally:
        _SUBJECT.reset(token)


def about_cover(name: str) -> AbstractContextManager[None]:
    return about(f"Cover {name!r}")


_WRAPPERS = ("contextlib", "functools")  # their decorators stand between the user and a method


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    if _SILENCED.get():
        return
    # The outermost of our frames is the call that the user made, whatever libraries lie between.
    frame, depth, level = inspect.currentframe(), 1, 1
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("sarmcrm._") or (module in _WRAPPERS and depth == level):
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)
