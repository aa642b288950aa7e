"""Keeping BLAS to one thread.

Rounding then cannot depend on the number of workers. And on small matrices its threads gain
nothing, but wait for each other whenever another program holds a core.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Finding the libraries takes longer than a small fit, so it is done once."""
    return ThreadpoolController()


class OneBlasThread:
    """The limit belongs to the process: the first thread to come sets it, the last restores it."""

    lock, users = threading.Lock(), 0
    limits: Any = None

    @classmethod
    @contextmanager
    def held(cls) -> Iterator[None]:
        with cls.lock:
            if not cls.users:
                cls.limits = _controller().limit(limits=1, user_api="blas")
            cls.users += 1
        try:
            yield
        finally:
            with cls.lock:
                cls.users -= 1
                if not cls.users:
                    cls.limits.restore_original_limits()
