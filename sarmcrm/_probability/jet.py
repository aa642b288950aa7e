"""Row-wise values that carry their exact first two derivatives.

A likelihood term is written once, as a formula on jets, and the chain rule does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sarmcrm._typing import Array, Numeric


class Variable(NamedTuple):
    """A linear predictor that derivatives are taken in.

    Second derivatives are kept only where one of the two variables is `estimated`: a step needs
    no curvature among the parameters that it plugs in. `slot` tells a tuple's claims apart.
    """

    name: str
    estimated: bool = True
    slot: int = 0


Pair = tuple[Variable, Variable]


def _times(a: Numeric, b: Numeric) -> Numeric:
    # Seeds are the float 1, and skipping them saves a pass over the rows.
    if isinstance(a, float) and a == 1.0:
        return b
    if isinstance(b, float) and b == 1.0:
        return a
    return a * b


def _accumulate(into: dict[Any, Numeric], key: Any, value: Numeric) -> None:
    into[key] = into[key] + value if key in into else value


def ordered(a: Variable, b: Variable) -> Pair:
    return (a, b) if a <= b else (b, a)


class Jet:
    """A value with its non-zero derivatives, each a scalar or an array with one entry a row."""

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # so that `array * jet` reaches __rmul__

    def __init__(
        self,
        value: Numeric,
        first: dict[Variable, Numeric] | None = None,
        second: dict[Pair, Numeric] | None = None,
    ) -> None:
        self.value = value
        self.first = first or {}
        self.second = second or {}

    def linear(self, operation: Callable[[Numeric], Numeric]) -> Jet:
        """Apply a linear operation, such as a sum over rows, to the value and each derivative."""
        return Jet(
            operation(self.value),
            {key: operation(d) for key, d in self.first.items()},
            {key: operation(d) for key, d in self.second.items()},
        )

    def take(self, rows: Array | slice) -> Jet:
        return self.linear(lambda a: a[rows] if np.ndim(a) else a)

    def apply(self, value: Numeric, derivatives: Callable[[], tuple[Numeric, Numeric]]) -> Jet:
        """The jet of f(self), from f and, only if they are needed, f' and f''."""
        if not self.first:
            return Jet(value)
        slope, curvature = derivatives()
        second = {key: _times(slope, d) for key, d in self.second.items()}
        keys = sorted(self.first)
        for i, a in enumerate(keys):
            partners = [b for b in keys[i:] if a.estimated or b.estimated]
            if partners:
                scaled = _times(curvature, self.first[a])
                for b in partners:
                    _accumulate(second, (a, b), _times(scaled, self.first[b]))
        return Jet(value, {key: _times(slope, d) for key, d in self.first.items()}, second)

    def __add__(self, other: Numeric) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first, second = dict(self.first), dict(self.second)
        for key, d in other.first.items():
            _accumulate(first, key, d)
        for pair, d in other.second.items():
            _accumulate(second, pair, d)
        return Jet(self.value + other.value, first, second)

    __radd__ = __add__

    def __neg__(self) -> Jet:
        return self.linear(lambda a: -a)

    def __sub__(self, other: Numeric) -> Jet:
        return self + -other

    def __rsub__(self, other: Numeric) -> Jet:
        return -self + other

    def __mul__(self, other: Numeric) -> Jet:
        if not isinstance(other, Jet):
            return self.linear(lambda a: _times(a, other))
        first: dict[Variable, Numeric] = {}
        second: dict[Pair, Numeric] = {}
        for jet, factor in ((self, other.value), (other, self.value)):
            for key, d in jet.first.items():
                _accumulate(first, key, _times(d, factor))
            for pair, d in jet.second.items():
                _accumulate(second, pair, _times(d, factor))
        for a, da in self.first.items():
            for b, db in other.first.items():
                if a.estimated or b.estimated:
                    cross = _times(da, db)
                    _accumulate(second, ordered(a, b), 2 * cross if a == b else cross)
        return Jet(_times(self.value, other.value), first, second)

    __rmul__ = __mul__

    def __truediv__(self, other: Jet) -> Jet:
        inverse = 1 / other.value
        return self * other.apply(inverse, lambda: (-(inverse**2), 2 * inverse**3))


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.apply(value, lambda: (value, value))


def log(x: Jet) -> Jet:
    def derivatives() -> tuple[Numeric, Numeric]:
        inverse = 1 / x.value
        return inverse, -inverse * inverse

    return x.apply(np.log(x.value), derivatives)


def softplus(x: Jet) -> Jet:
    """log(1 + exp(x)), without overflow."""
    small = np.exp(-np.abs(x.value))

    def derivatives() -> tuple[Numeric, Numeric]:
        large = 1 / (1 + small)
        return np.where(x.value > 0, large, small * large), small * large * large

    return x.apply(np.maximum(x.value, 0) + np.log1p(small), derivatives)


def gammaln(x: Jet) -> Jet:
    v = x.value
    return x.apply(special.gammaln(v), lambda: (special.digamma(v), special.zeta(2, v)))


def where(condition: Array, yes: Jet, no: Jet) -> Jet:
    def choose(a: dict[Any, Numeric], b: dict[Any, Numeric]) -> dict[Any, Numeric]:
        return {key: np.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in a | b}

    value = np.where(condition, yes.value, no.value)
    return Jet(value, choose(yes.first, no.first), choose(yes.second, no.second))


def compose(args: Sequence[Jet], table: Sequence[Numeric]) -> Jet:
    """The jet of a function of `args`, from its derivatives laid out as `differences` does."""
    increments = [Jet(0.0, arg.first, arg.second) for arg in args]
    result = Jet(table[0])
    for step, slope in zip(increments, table[1:]):
        result += step * slope
    pairs = combinations_with_replacement(range(len(args)), 2)
    for (i, j), curvature in zip(pairs, table[1 + len(args) :]):
        weight = 0.5 if i == j else 1.0
        product = (increments[i] * increments[j]).second
        result += Jet(0.0, {}, {key: _times(weight * d, curvature) for key, d in product.items()})
    return result


_STEP = 1e-4  # balances truncation against rounding for a second difference on a log scale


def differences(function: Callable[..., Numeric], at: Sequence[Numeric]) -> list[Numeric]:
    """Value, gradient and the Hessian's upper triangle by rows, from central differences."""

    def moved(sign: int, *which: int) -> Numeric:
        return function(*(x + sign * _STEP * (i in which) for i, x in enumerate(at)))

    centre = function(*at)
    up, down = ([moved(sign, i) for i in range(len(at))] for sign in (1, -1))
    bend = [a + b - 2 * centre for a, b in zip(up, down)]
    table = [centre, *((a - b) / (2 * _STEP) for a, b in zip(up, down))]
    for i, j in combinations_with_replacement(range(len(at)), 2):
        if i == j:
            table.append(bend[i] / _STEP**2)
        else:
            diagonal = moved(1, i, j) + moved(-1, i, j) - 2 * centre
            table.append((diagonal - bend[i] - bend[j]) / (2 * _STEP**2))
    return table
