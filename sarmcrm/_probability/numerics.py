"""Vectorised interpolation, inversion and tail functions that SciPy lacks."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from sarmcrm._typing import Array, Numeric

_DEGREE = 7
_NODES = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES - 0.5))
_TO_LAST_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))[-1]


def tabulated(
    function: Callable[[Array], Sequence[Array]], x: Numeric, width: float = 0.25
) -> list[Array]:
    """Evaluate smooth, costly functions at many points through piecewise polynomials.

    Panels start at `width` and are halved until the first function is right to about 1e-10.
    Where that would save nothing, the functions are evaluated directly.
    """
    shape = np.shape(x)
    x = np.ravel(x)
    low, high = (x.min(), x.max()) if x.size else (0.0, np.inf)
    if low == high:
        return [np.full(shape, column[0]) for column in function(x[:1])]
    while ((high - low) / width + 2) * len(_NODES) < x.size / 2:
        first = np.floor(low / width)
        panels = np.arange(first, np.floor(high / width) + 1)
        nodes = (panels + _NODES[:, None]) * width
        tables = [np.reshape(column, nodes.shape) for column in function(nodes.ravel())]
        if not all(np.isfinite(table).all() for table in tables):
            break
        size = np.abs(tables[0]).max(axis=0) + 1e-2
        if np.all(np.abs(_TO_LAST_CHEBYSHEV @ tables[0]) < 3e-9 * size):
            position = x / width - first
            panel = np.minimum(position.astype(np.intp), len(panels) - 1)
            position -= panel + 0.5
            return [_horner(_TO_POWERS @ t, panel, position).reshape(shape) for t in tables]
        width /= 2
    return [np.reshape(column, shape) for column in function(x)]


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
