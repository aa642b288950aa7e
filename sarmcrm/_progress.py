"""A line of progress on standard error, for calls that turn out to be slow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 4.0  # seconds before anything is shown


@contextmanager
def slow_progress(label: str, at_once: bool = False) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each evaluation, optionally with the name of the stage."""
    layout = f"{label}: {{elapsed}}, {{n}} evaluations {{desc}}"
    with tqdm(delay=0 if at_once else _PATIENCE, leave=at_once, bar_format=layout) as bar:

        def advance(stage: str = "") -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        yield advance
