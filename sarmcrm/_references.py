"""Pointing at the user's own modules, functions and classes by name."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Reference:
    """An importable object. It is looked up only when needed, so its absence harms nothing else."""

    module: str
    name: str = ""

    @classmethod
    def to(cls, target: Any) -> Reference:
        if isinstance(target, ModuleType):
            return cls(target.__name__)
        name = getattr(target, "__qualname__", getattr(target, "__name__", "<an object>"))
        if isinstance(target, np.ufunc):
            return cls("numpy" if hasattr(np, name) else "scipy.special", name)
        return cls(getattr(target, "__module__", None) or type(target).__module__, name)

    @property
    def is_portable(self) -> bool:
        """Whether another process can be expected to import it."""
        return self.module != "__main__" and "<" not in self.name

    def resolve(self) -> Any:
        try:
            module = importlib.import_module(self.module)
            return reduce(getattr, filter(None, self.name.split(".")), module)
        except (ImportError, AttributeError):
            raise ImportError(
                f"This needs {self}, which the model used but which cannot be imported here. "
                "Install or define it under that name, and try again."
            ) from None

    def __str__(self) -> str:
        return f"{self.module}.{self.name}".rstrip(".")
