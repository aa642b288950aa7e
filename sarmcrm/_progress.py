"""A line of progress on standard error, for calls that turn out to be slow."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 4.0  # seconds before anything is shown
_OUTER: ContextVar[Callable[..., None] | None] = ContextVar("progress", default=None)


def _has_standard_error() -> bool:
    """Whether there is one to write to. A program without a console, as under pythonw, has none."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def can_redraw() -> bool:
    """Only a terminal or a notebook can replace a line. A log would keep every version of it."""
    if not _has_standard_error():
        return False
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


def log_line(text: str) -> None:
    """Print a plain line in place of a progress bar, where none can be drawn."""
    if _has_standard_error() and not can_redraw():
        print(text, file=sys.stderr)


@contextmanager
def slow_progress(label: str, at_once: bool = False) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each piece of work, optionally with the name of the stage.

    Nothing shows for the first seconds, unless `at_once`. Inside another such block it reports to
    the outer one, since a call can be slow though none of its parts is.
    """
    if outer := _OUTER.get():
        yield lambda stage="": outer(label)
        return
    layout = f"{label}: {{elapsed}}, step {{n}} {{desc}}"
    delay = 0 if at_once else _PATIENCE
    logged_stages = {""}
    with tqdm(delay=delay, leave=at_once, bar_format=layout, disable=not can_redraw()) as bar:

        def advance(stage: str = "") -> None:
            description = f"({stage})" if stage else ""
            bar.set_description_str(description, refresh=False)
            bar.update()
            # Progress that was asked for but cannot be redrawn is a plain line for each new stage.
            if at_once and stage not in logged_stages:
                logged_stages.add(stage)
                log_line(f"{label} ({stage})")

        token = _OUTER.set(advance)
        try:
            yield advance
        finally:
            _OUTER.reset(token)


def no_progress(stage: str = "") -> None:
    """Stands in for the function of `slow_progress` where no progress is to be shown."""
