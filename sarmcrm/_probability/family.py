"""What count and severity families share: named extra parameters and look-up by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special

from sarmcrm._typing import Numeric


@dataclass(frozen=True)
class Extra:
    """A family's parameter besides its linear predictor.

    A fit stops at `lower` or `upper`, where the family has all but become the law named in
    `at_lower` or `at_upper`.
    """

    name: str
    lower: float = 1e-6
    upper: float = 1e6
    at_lower: str = "a degenerate law"
    at_upper: str = "a degenerate law"
    link: str = "log"

    @property
    def label(self) -> str:
        return f"{self.link}_{self.name}"

    def unbounded(self, natural: Numeric) -> Numeric:
        return np.log(natural) if self.link == "log" else special.logit(natural)

    def natural(self, unbounded: Numeric) -> Numeric:
        return np.exp(unbounded) if self.link == "log" else special.expit(unbounded)


class Family:
    """Base of the count and the severity families."""

    shapes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The name shown in summaries; by default the class's, in lower case."""
        return type(self).__name__.lower()

    @property
    def _extras(self) -> tuple[Extra, ...]:
        return tuple(Extra(shape) for shape in self.shapes)

    def _natural(self, unbounded: Sequence[Numeric]) -> list[Numeric]:
        return [extra.natural(value) for extra, value in zip(self._extras, unbounded)]

    def _unbounded(self, natural: Sequence[Numeric]) -> list[Numeric]:
        return [extra.unbounded(value) for extra, value in zip(self._extras, natural)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def derivative_table(value: Numeric, gradient: Any, hessian: Any) -> list[Numeric]:
    """Lay a user's derivatives out as `jet.compose` takes them."""
    pairs = combinations_with_replacement(range(len(gradient)), 2)
    return [value, *gradient, *(hessian[i][j] for i, j in pairs)]


def choose(given: Any, known: Mapping[str, Any], kind: type, keyword: str) -> Any:
    """The object that a name, a class or an instance stands for."""
    if isinstance(given, str) and given.lower() in known:
        return known[given.lower()]()
    if isinstance(given, type) and issubclass(given, kind):
        return given()
    if isinstance(given, kind):
        return given
    raise ValueError(
        f"{keyword}={given!r} is not known. Use one of {', '.join(map(repr, known))}, "
        f"or a {kind.__name__} object."
    )
