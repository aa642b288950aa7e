"""Pointing at the user's own modules, functions and classes by name."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

# Where a function that does not know its own home is most often found.
_LIBRARIES = ("numpy", "scipy.special", "scipy.stats", "patsy", "pandas", "builtins")


@dataclass(frozen=True)
class Reference:
    """An importable object. It is looked up only when needed, so its absence harms nothing else."""

    module: str
    name: str = ""

    @classmethod
    def to(cls, target: Any) -> Reference:
        """A name that resolves to this very object, or else one that resolves to nothing."""
        if isinstance(target, ModuleType):
            return cls(target.__name__)
        for reference in _candidates(target):
            if reference._leads_to(target):
                return reference
        home = getattr(target, "__module__", None) or type(target).__module__
        name = getattr(target, "__name__", type(target).__name__)
        return cls(home, f"<{name}>")  # the brackets mark a name that cannot be imported

    def _leads_to(self, target: object) -> bool:
        try:
            return self.module in sys.modules and self.resolve() is target
        except ImportError:
            return False

    @property
    def is_portable(self) -> bool:
        """Whether another process can be expected to import it."""
        return self.module != "__main__" and "<" not in self.name

    def resolve(self) -> Any:
        try:
            target = importlib.import_module(self.module)
            for attribute in self.name.split("."):
                if attribute:  # a module's own name is empty
                    target = getattr(target, attribute)
            return target
        except (ImportError, AttributeError):
            raise ImportError(
                f"This needs {self}, which the model used but which cannot be imported here. "
                "Install or define it under that name, and try again."
            ) from None

    def __str__(self) -> str:
        return f"{self.module}.{self.name}".rstrip(".")


def _candidates(target: Any) -> Iterator[Reference]:
    """Names that may lead to the object: first its own, and then any in the loaded modules.

    Its own name is only a candidate, because a decorator can make it false.
    """
    home = str(getattr(target, "__module__", ""))
    name = getattr(target, "__qualname__", None)
    if isinstance(name, str):
        for module in (*_LIBRARIES, home):
            yield Reference(module, name)
    # Its home is searched first, and __main__ last, since another process cannot import that.
    others = sorted(sys.modules, key=lambda module: (module == "__main__", module != home))
    for module in (*_LIBRARIES, *others):
        # Our private modules may move, and __mp_main__ is multiprocessing's name for __main__.
        if module.startswith(("sarmcrm._", "__mp_main__")):
            continue
        members = getattr(sys.modules.get(module), "__dict__", {})
        for attribute, value in list(members.items()):
            if value is target:
                yield Reference(module, attribute)


def resolved(value: Any) -> Any:
    return value.resolve() if isinstance(value, Reference) else value
