"""Row-wise values that carry their exact first two derivatives.

A likelihood term is written once, as a formula on jets, and the chain rule does the rest.

A jet in V variables holds V (V + 1) / 2 second derivatives, which is too many for a mixture. So a
jet can be wrapped as a *stage*: one new variable that stands for all of it. Later formulas then
work in a few stages, and the Hessian's assembly unwraps them with matrix products.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, count
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from sarmcrm._arrays import at_rows
from sarmcrm._typing import Array, Numeric, Selection


class Variable(NamedTuple):
    """What a derivative is taken in: a block of parameters, named `name`, or else a `stage`.

    Second derivatives are kept only where one of the two variables is `estimated`: a step needs
    no curvature among the parameters that it plugs in. `slot` tells a tuple's claims apart, and
    `column` singles out one coefficient of a block that has a design.
    """

    name: str
    estimated: bool = True
    slot: int = 0
    column: int = -1
    stage: Stage | None = None


Pair = tuple[Variable, Variable]
Gradient = dict[Variable, Numeric]
Key = TypeVar("Key")


def times(a: Numeric, b: Numeric) -> Numeric:
    # Seeds are the float 1, and skipping them saves a pass over the rows.
    if isinstance(a, float) and a == 1.0:
        return b
    if isinstance(b, float) and b == 1.0:
        return a
    return a * b


def accumulate(into: dict[Key, Numeric], key: Key, value: Numeric) -> None:
    into[key] = into[key] + value if key in into else value


def ordered(a: Variable, b: Variable) -> Pair:
    return (a, b) if a <= b else (b, a)


class Jet:
    """A value with its non-zero derivatives, each a scalar or an array with one entry per row."""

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
        value = operation(self.value)
        first = {key: operation(d) for key, d in self.first.items()}
        second = {key: operation(d) for key, d in self.second.items()}
        return Jet(value, first, second)

    def take(self, rows: Selection) -> Jet:
        """The jet at some of its rows. A jet that has stages must be `flattened` first."""
        assert not any(variable.stage for variable in self.first)
        return self.linear(lambda a: at_rows(a, rows))

    def with_value(self, value: Numeric) -> Jet:
        """The same derivatives at a value that was moved by a rounding error or a floor."""
        return Jet(value, self.first, self.second)

    def gradient(self) -> Gradient:
        """The first derivatives in the parameters, through all stages."""
        found: Gradient = {}
        for variable, slope in self.first.items():
            for parameter, inner in gradient_of(variable).items():
                accumulate(found, parameter, times(slope, inner))
        return found

    def flattened(self) -> Jet:
        """The value and gradient alone, which is all that a later step needs of an earlier one."""
        return Jet(self.value, self.gradient())

    def apply(self, value: Numeric, derivatives: Callable[[], tuple[Numeric, Numeric]]) -> Jet:
        """The jet of f(self), from the `value` of f. `derivatives` gives f' and f'' if needed."""
        if not self.first:
            return Jet(value)
        slope, curvature = derivatives()
        # The chain rule: d_a f = f' x_a, and d_ab f = f' x_ab + f'' x_a x_b.
        first = {key: times(slope, d) for key, d in self.first.items()}
        second = {key: times(slope, d) for key, d in self.second.items()}
        keys = sorted(self.first)
        for i, a in enumerate(keys):
            partners = [b for b in keys[i:] if a.estimated or b.estimated]
            if partners:
                scaled = times(curvature, self.first[a])
                for b in partners:
                    accumulate(second, (a, b), times(scaled, self.first[b]))
        return Jet(value, first, second)

    def __add__(self, other: Numeric) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first, second = dict(self.first), dict(self.second)
        for key, d in other.first.items():
            accumulate(first, key, d)
        for pair, d in other.second.items():
            accumulate(second, pair, d)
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
            return self.linear(lambda a: times(a, other))
        # The product rule: d_ab (x y) = x_ab y + y_ab x + x_a y_b + x_b y_a.
        first: dict[Variable, Numeric] = {}
        second: dict[Pair, Numeric] = {}
        for jet, factor in ((self, other.value), (other, self.value)):
            for key, d in jet.first.items():
                accumulate(first, key, times(d, factor))
            for pair, d in jet.second.items():
                accumulate(second, pair, times(d, factor))
        for a, da in self.first.items():
            for b, db in other.first.items():
                if a.estimated or b.estimated:
                    cross = times(da, db)
                    if a == b:  # the loops meet any other pair twice, once in each order
                        cross = 2 * cross
                    accumulate(second, ordered(a, b), cross)
        return Jet(times(self.value, other.value), first, second)

    __rmul__ = __mul__

    def __truediv__(self, other: Jet) -> Jet:
        inverse = 1 / other.value
        return self * other.apply(inverse, lambda: (-(inverse**2), 2 * inverse**3))


class Stage:
    """A jet that stands behind a single variable."""

    _serial = count(1)  # orders the stages among themselves

    def __init__(self, jet: Jet) -> None:
        self.jet = jet
        estimated = any(variable.estimated for variable in jet.first)
        # The fields of its `Variable`. The name sorts after those of the parameters.
        self._label = ("~", estimated, next(self._serial), -1)

    @property
    def variable(self) -> Variable:
        # Not stored, as a cycle would keep every chunk's arrays alive until a garbage collection.
        return Variable(*self._label, self)

    @cached_property
    def gradient(self) -> Gradient:
        return self.jet.gradient()

    def standing_for(self, value: Numeric) -> Jet:
        """A jet with this value, whose only variable is the stage."""
        if not self.jet.first:
            return Jet(value)
        return Jet(value, {self.variable: 1.0})


class _SumOverNodes(Stage):
    """The sum of a jet over its first axis."""

    @cached_property
    def gradient(self) -> Gradient:
        return {variable: d.sum(axis=0) for variable, d in self.jet.gradient().items()}


def gradient_of(variable: Variable) -> Gradient:
    return variable.stage.gradient if variable.stage else {variable: 1.0}


def staged(x: Jet) -> Jet:
    """The same jet, wrapped as a stage so that it has only one variable."""
    return Stage(x).standing_for(x.value)


def log_sum(terms: Sequence[Jet]) -> Jet:
    """L = log(sum of exp(t_k)), at a cost that is linear in the number of terms.

    With the shares r_k = exp(t_k - L), dL = sum of r_k dt_k, and the second derivative is
    sum of r_k (d2 t_k + dt_k dt_k') - dL dL'.
    """
    values = np.array(np.broadcast_arrays(*(term.value for term in terms)))
    value, shares = _log_sum_and_shares(values)
    stages: Gradient = {}
    for term, share in zip(terms, shares):
        if term.first:
            stages[Stage(term).variable] = share
    if not stages:
        return Jet(value)
    mean = Stage(Jet(value, stages)).variable
    second: dict[Pair, Numeric] = {(stage, stage): share for stage, share in stages.items()}
    second[mean, mean] = -1.0
    return staged(Jet(value, {mean: 1.0}, second))


def log_sum_over_nodes(terms: Jet) -> Jet:
    """L = log(sum of exp(t_k)), where k runs over the first axis.

    If t_k is the log density of the data and a latent node, the shares are the node's posterior.
    The score is then the posterior mean of dt, and the Hessian is the posterior mean of d2 t plus
    the posterior variance of dt.
    """
    value, posterior = _log_sum_and_shares(terms.value)
    if not terms.first:
        return Jet(value)
    mean = _SumOverNodes(terms * posterior)
    centred = {variable: d - mean.gradient[variable] for variable, d in terms.gradient().items()}
    deviation = Stage(Jet(terms.value, centred)).variable
    return staged(Jet(value, {mean.variable: 1.0}, {(deviation, deviation): posterior}))


def _log_sum_and_shares(values: Array) -> tuple[Array, Array]:
    # The floor avoids -inf less -inf, which is NaN, where every term is impossible.
    largest = np.maximum(values.max(axis=0), -1e300)
    shares = np.exp(values - largest)
    total = shares.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return largest + np.log(total), shares / total


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.apply(value, lambda: (value, value))


def log(x: Jet) -> Jet:
    def derivatives() -> tuple[Numeric, Numeric]:
        inverse = 1 / x.value
        return inverse, -inverse * inverse

    return x.apply(np.log(x.value), derivatives)


def sqrt(x: Jet) -> Jet:
    root = np.sqrt(x.value)
    return x.apply(root, lambda: (0.5 / root, -0.25 / root**3))


def log_one_minus_exp(x: Jet) -> Jet:
    """log(1 - exp(x)) for x < 0."""

    def derivatives() -> tuple[Numeric, Numeric]:
        odds = np.exp(x.value) / -np.expm1(x.value)
        return -odds, -odds * (1 + odds)

    # expm1 keeps the digits where exp(x) is near 1, and log1p where it is near 0.
    near_zero = np.log(-np.expm1(x.value))
    far = np.log1p(-np.exp(np.minimum(x.value, -0.5)))
    return x.apply(np.where(x.value > -0.5, near_zero, far), derivatives)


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
    """`yes` in the rows where the condition holds, and `no` in the others."""

    def choose(a: dict[Key, Numeric], b: dict[Key, Numeric]) -> dict[Key, Numeric]:
        return {key: np.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in a | b}

    value = np.where(condition, yes.value, no.value)
    return Jet(value, choose(yes.first, no.first), choose(yes.second, no.second))


def compose(args: Sequence[Jet], table: Sequence[Numeric]) -> Jet:
    """The jet of a function of `args`, from its derivatives laid out as `differences` does."""
    # This is Taylor's series to second order in the increments, which have the value zero.
    increments = [Jet(0.0, arg.first, arg.second) for arg in args]
    result = Jet(table[0])
    for step, slope in zip(increments, table[1:]):
        result += step * slope
    pairs = combinations_with_replacement(range(len(args)), 2)
    for (i, j), curvature in zip(pairs, table[1 + len(args) :]):
        weight = 0.5 if i == j else 1.0
        product = (increments[i] * increments[j]).second
        second = {key: times(weight * d, curvature) for key, d in product.items()}
        result += Jet(0.0, {}, second)
    return result


_STEP = 1e-4  # balances truncation against rounding for a second difference on a log scale


def differences(
    function: Callable[..., Numeric], at: Sequence[Numeric], step: float = _STEP
) -> list[Numeric]:
    """The value, the gradient and the Hessian's upper triangle by rows, by central differences."""

    def moved(sign: int, *which: int) -> Numeric:
        """The function one step up or down in the arguments at the positions `which`."""
        shifts = [sign * step if i in which else 0.0 for i in range(len(at))]
        return function(*(x + shift for x, shift in zip(at, shifts)))

    centre = function(*at)
    up = [moved(1, i) for i in range(len(at))]
    down = [moved(-1, i) for i in range(len(at))]
    bend = [a + b - 2 * centre for a, b in zip(up, down)]
    gradient = [(a - b) / (2 * step) for a, b in zip(up, down)]
    table = [centre, *gradient]
    for i, j in combinations_with_replacement(range(len(at)), 2):
        if i == j:
            table.append(bend[i] / step**2)
        else:
            # The bend along the diagonal is both axes' bends plus twice the mixed one.
            diagonal = moved(1, i, j) + moved(-1, i, j) - 2 * centre
            table.append((diagonal - bend[i] - bend[j]) / (2 * step**2))
    return table
