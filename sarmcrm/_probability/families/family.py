"""What count and severity families share: shape parameters, their links, and look-up by name.

A public family states its law on arrays. Its *form* states the same law on jets, in the unbounded
parameters that a fit moves, and is what every other module works with.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._typing import Numeric

# A gradient indexed [i], and a Hessian indexed [i][j].
Derivatives = tuple[Sequence[Numeric], Sequence[Sequence[Numeric]]]


class Link(NamedTuple):
    """Maps a parameter to the whole line and back. `slope` is d natural / d unbounded."""

    prefix: str
    unbounded: Callable[[Numeric], Numeric]
    natural: Callable[[Numeric], Numeric]
    slope: Callable[[Numeric], Numeric]
    default_range: tuple[float, float]


def _logistic_slope(unbounded: Numeric) -> Numeric:
    return special.expit(unbounded) * special.expit(-unbounded)


LINKS = {
    "log": Link("log_", np.log, np.exp, np.exp, (1e-6, 1e6)),
    "logit": Link("logit_", special.logit, special.expit, _logistic_slope, (1e-8, 1 - 1e-8)),
    "identity": Link("", np.positive, np.positive, np.ones_like, (-1e6, 1e6)),
}


@dataclass(frozen=True)
class ShapeParameter:
    """A family's parameter besides its linear predictor.

    A fit stops at `lower` or `upper`, where the family has all but become the law named in
    `at_lower` or `at_upper`. A parameter with the logit link may have a `beta_prior`.
    """

    name: str
    lower: float = 1e-6
    upper: float = 1e6
    at_lower: str = "a degenerate law"
    at_upper: str = "a degenerate law"
    link: Link = LINKS["log"]
    beta_prior: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        return self.link.prefix + self.name


class Family:
    """Base of the count and the severity families."""

    shapes: tuple[str, ...] = ()
    links: Mapping[str, str] = MappingProxyType({})

    @property
    def name(self) -> str:
        """The name shown in summaries; by default the class's, in lower case."""
        return type(self).__name__.lower()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Form:
    """Base of the families' formulas on jets. `shapes` are always on the unbounded scale."""

    parameters: tuple[ShapeParameter, ...] = ()

    def natural(self, shapes: Sequence[Numeric]) -> list[Numeric]:
        return [p.link.natural(value) for p, value in zip(self.parameters, shapes)]

    def unbounded(self, natural: Sequence[Numeric]) -> list[Numeric]:
        return [p.link.unbounded(value) for p, value in zip(self.parameters, natural)]


def declared_parameters(family: Family, inherited: Form | None) -> tuple[ShapeParameter, ...]:
    """The shapes of a user's family. Those of a built-in parent keep its links and limits."""
    known = {}
    if inherited:
        known = {p.name: p for p in inherited.parameters}
    for name, link in family.links.items():
        if link not in LINKS or name not in family.shapes:
            raise ValueError(
                f"The family {family.name!r} has the link {link!r} for {name!r}. The links are "
                f"{list(LINKS)}, and its shapes are {list(family.shapes)}."
            )
        known[name] = ShapeParameter(name, *LINKS[link].default_range, link=LINKS[link])
    return tuple(known.get(name, ShapeParameter(name)) for name in family.shapes)


def overrides(family: Family, base: type, methods: Sequence[str]) -> bool:
    """Whether a subclass of a built-in family has replaced any of the given methods."""
    return any(getattr(type(family), name) is not getattr(base, name) for name in methods)


def differentiated(
    function: Callable[..., Numeric],
    derivatives: Callable[..., Derivatives | None],
    args: Sequence[Jet],
) -> Jet:
    """The jet of a user's function, from their derivatives or else from central differences."""
    at = [arg.value for arg in args]
    if not any(arg.first for arg in args):
        return Jet(function(*at))
    given = derivatives(*at)
    if not given:
        return jet.compose(args, jet.differences(function, at))
    gradient, hessian = given
    pairs = combinations_with_replacement(range(len(gradient)), 2)
    upper_triangle = [hessian[i][j] for i, j in pairs]
    return jet.compose(args, [function(*at), *gradient, *upper_triangle])


def choose(given: object, known: Mapping[str, Any], kind: type, keyword: str) -> Any:
    """The object that a name, a class or an instance stands for."""
    if isinstance(given, str) and given.lower() in known:
        return known[given.lower()]()
    if isinstance(given, type) and issubclass(given, kind):
        return given()
    if isinstance(given, kind):
        return given
    names = ", ".join(map(repr, known))
    given_class = given if isinstance(given, type) else type(given)
    if given_class.__module__.startswith("statsmodels"):
        raise ValueError(
            f"{keyword} cannot be statsmodels' {given_class.__name__} family, which describes "
            f"only a mean and a variance. Give the name of a whole law: one of {names}. The link "
            "is always the log."
        )
    raise ValueError(
        f"{keyword}={given!r} is not known. Use one of {names}, or a {kind.__name__} object."
    )
