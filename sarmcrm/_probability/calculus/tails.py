"""Tail sums, and logs of tail probabilities that stay accurate where SciPy's underflow."""

import numpy as np
from scipy import special

from sarmcrm._typing import Array, Numeric

# Below this a probability is about to lose digits, so an asymptotic form takes over.
_UNDERFLOW = 1e-280


def tail_sums(masses: Array) -> Array:
    """The sum of the masses from each position on, followed by a zero for the end."""
    return np.append(np.cumsum(masses[::-1])[::-1], 0.0)


def log_gamma_tail(shape: float, z: Numeric) -> Array:
    """Log of the regularised upper incomplete gamma function, finite where that underflows."""
    z = np.asarray(z, dtype=float)
    result = np.empty(z.shape)
    low = z < shape  # below the mean, the cdf keeps the digits of a tail that is near 1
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
    low = logit < np.log(p / q)  # below the mean; above it, 1 - B is Beta(q, p)
    result[low] = np.log1p(-np.exp(_log_beta_cdf(p, q, logit[low])))
    result[~low] = _log_beta_cdf(q, p, -logit[~low])
    return result


def _log_beta_cdf(p: float, q: float, logit: Array) -> Array:
    x = special.expit(logit)
    value = special.betainc(p, q, x)
    far = (value < _UNDERFLOW) | (x < _UNDERFLOW)
    result = np.log(np.where(far, 1.0, value))
    if far.any():
        # The cdf is x^p (1 - x)^q 2F1(p + q, 1; p + 1; x) / (p B(p, q)).
        front = p * special.log_expit(logit[far]) + q * special.log_expit(-logit[far])
        series = special.hyp2f1(p + q, 1, p + 1, x[far])
        result[far] = front - np.log(p) - special.betaln(p, q) + np.log(series)
    return result
