"""A line of progress on standard error, for calls that turn out to be slow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 4.0  # seconds before anything is shown
_OUTER: ContextVar[Callable[..., None] | None] = ContextVar("progress", default=None)


@contextmanager
def slow_progress(label: str, at_once: bool = False) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each piece of work, optionally with the name of the stage.

    Within another, it reports to that one: a call can be slow though none of its parts is.
    """
    if outer := _OUTER.get():
        yield lambda stage="": outer(label)
        return
    layout = f"{label}: {{elapsed}}, step {{n}} {{desc}}"
    with tqdm(delay=0 if at_once else _PATIENCE, leave=at_once, bar_format=layout) as bar:

        def advance(stage: str = "") -> None:
            bar.set_description_str(stage and f"({stage})", refresh=False)
            bar.update()

        token = _OUTER.set(advance)
        try:
            yield advance
        finally:
            _OUTER.reset(token)
