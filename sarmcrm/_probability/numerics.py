"""Vectorised interpolation, inversion and tail functions that SciPy lacks."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from sarmcrm._typing import Array, Numeric

Functions = Callable[[Array], Sequence[Array]]

_DEGREE = 7
_NODES = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
# Closed forms, since LAPACK's inverses round differently in workers with fewer threads.
_OTHERS = np.array([np.delete(_NODES, j) for j in range(len(_NODES))])
_TO_POWERS = np.transpose(
    [np.poly(x - 0.5) / np.prod(node - x) for node, x in zip(_NODES, _OTHERS)]
)
_TO_LAST_CHEBYSHEV = chebyshev.chebvander(2 * _NODES - 1, _DEGREE)[:, -1] * 2 / len(_NODES)


class Table:
    """Smooth, costly functions on [low, high], as polynomials on panels of a given width.

    On a panel where the first function would be off by more than about 1e-10, it calls them.
    """

    def __init__(self, function: Functions, low: float, high: float, width: float) -> None:
        self.function, self.width, self.first = function, width, np.floor(low / width)
        nodes = (np.arange(self.first, np.floor(high / width) + 1) + _NODES[:, None]) * width
        values = np.reshape(function(nodes.ravel()), (-1, *nodes.shape))
        finite = np.isfinite(values).all(axis=(0, 1))
        values = np.where(finite, values, 0.0)
        size = np.abs(values[0]).max(axis=0) + 1e-2
        self.rough = ~finite | (np.abs(_TO_LAST_CHEBYSHEV @ values[0]) > 3e-9 * size)
        self.coefficients = _TO_POWERS @ values

    def __call__(self, x: Numeric) -> list[Array]:
        shape, x = np.shape(x), np.ravel(x)
        position = x / self.width - self.first
        panel = np.minimum(position.astype(np.intp), len(self.rough) - 1)
        position -= panel + 0.5
        results = [_horner(table, panel, position) for table in self.coefficients]
        if self.rough.any() and (rows := self.rough[panel]).any():
            for result, exact in zip(results, self.function(x[rows])):
                result[rows] = exact
        return [result.reshape(shape) for result in results]


def tabulated(function: Functions, x: Numeric, width: float = 0.25) -> list[Array]:
    """Evaluate functions at many points, through a `Table` where that saves work."""
    low, high = (np.min(x), np.max(x)) if np.size(x) else (0.0, np.inf)
    if low == high:
        return [np.full(np.shape(x), column[0]) for column in function(np.ravel(x)[:1])]
    table = None
    while ((high - low) / width + 2) * len(_NODES) < np.size(x) / 2:
        table = Table(function, low, high, width)
        if not table.rough.any():
            break
        width /= 2
    return table(x) if table else [np.reshape(c, np.shape(x)) for c in function(np.ravel(x))]


def _horner(coefficients: Array, panel: Array, position: Array) -> Array:
    result = coefficients[0].take(panel)
    for row in coefficients[1:]:
        result *= position
        result += row.take(panel)
    return result


def invert(increasing: Callable[[Array], Array], target: Numeric, low: float, high: float) -> Array:
    """Solve increasing(x) = target on [low, high] for every target at once, by bisection."""
    x = np.full(np.shape(target), (low + high) / 2)
    step = (high - low) / 4
    for _ in range(56):
        x = x + np.where(increasing(x) < target, step, -step)
        step /= 2
    return x


_UNDERFLOW = 1e-280


def log_gamma_tail(shape: float, z: Numeric) -> Array:
    """Log of the regularised upper incomplete gamma function, finite where that underflows."""
    z = np.asarray(z, dtype=float)
    result = np.empty(z.shape)
    low = z < shape
    result[low] = np.log1p(-special.gammainc(shape, z[low]))
    with np.errstate(divide="ignore"):
        result[~low] = np.log(special.gammaincc(shape, z[~low]))
    far = (result < np.log(_UNDERFLOW)) & np.isfinite(z)
    if far.any():
        x = fraction = z[far]
        for k in range(20, 0, -1):  # Legendre's continued fraction
            fraction = x + 2 * k - 1 - shape - k * (k - shape) / fraction
        result[far] = shape * np.log(x) - x - special.gammaln(shape) - np.log(fraction)
    return result


def log_beta_tail(p: float, q: float, logit: Numeric) -> Array:
    """Log of P(B > expit(logit)) for B ~ Beta(p, q), accurate in both tails."""
    logit = np.asarray(logit, dtype=float)
    result = np.empty(logit.shape)
    low = logit < np.log(p / q)
    result[low] = np.log1p(-np.exp(_log_beta_cdf(p, q, logit[low])))
    result[~low] = _log_beta_cdf(q, p, -logit[~low])
    return result


def _log_beta_cdf(p: float, q: float, logit: Array) -> Array:
    x = special.expit(logit)
    value = special.betainc(p, q, x)
    far = (value < _UNDERFLOW) | (x < _UNDERFLOW)
    result = np.log(np.where(far, 1.0, value))
    if far.any():
        front = p * special.log_expit(logit[far]) + q * special.log_expit(-logit[far])
        series = special.hyp2f1(p + q, 1, p + 1, x[far])
        result[far] = front - np.log(p) - special.betaln(p, q) + np.log(series)
    return result
