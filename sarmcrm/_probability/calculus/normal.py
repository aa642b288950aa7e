"""The standard normal law on jets, accurate far into both tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._typing import Numeric

LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


def log_pdf(z: Numeric) -> Numeric:
    return -z * z / 2 - LOG_ROOT_TWO_PI


def _hazard(z: Numeric) -> Numeric:
    """phi(z) / (1 - Phi(z))."""
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))


def log_survival(z: Jet) -> Jet:
    def derivatives() -> tuple[Numeric, Numeric]:
        hazard = _hazard(z.value)
        return -hazard, hazard * (z.value - hazard)

    return z.apply(special.log_ndtr(-z.value), derivatives)


def score_of_tail(log_tail: Jet) -> Jet:
    """The z that has the given log(1 - Phi(z)): the inverse of `log_survival`."""
    z = -special.ndtri_exp(log_tail.value)

    def derivatives() -> tuple[Numeric, Numeric]:
        mills = 1 / _hazard(z)
        return -mills, mills * (z * mills - 1)

    return log_tail.apply(z, derivatives)


def log_mass_value(low: Numeric, high: Numeric) -> Numeric:
    """log(Phi(high) - Phi(low)), taken in the tail where the interval lies."""
    mirrored = low + high > 0
    outer = special.log_ndtr(np.where(mirrored, -low, high))
    inner = special.log_ndtr(np.where(mirrored, -high, low))
    # The cap keeps the log finite where the two ends are equal after rounding.
    return outer + np.log(-np.expm1(np.minimum(inner - outer, -1e-300)))


def log_mass(low: Jet, high: Jet) -> Jet:
    """log(Phi(high) - Phi(low)). An open end must be a large number, and not infinite."""
    value = log_mass_value(low.value, high.value)
    if not low.first and not high.first:
        return Jet(value)
    # The density at each end over the mass gives the slopes, and from them the curvatures.
    at_low = np.exp(log_pdf(low.value) - value)
    at_high = np.exp(log_pdf(high.value) - value)
    curvatures = [
        at_low * (low.value - at_low),
        at_low * at_high,
        -at_high * (high.value + at_high),
    ]
    return jet.compose([low, high], [value, -at_low, at_high, *curvatures])


def truncated_moments(low: Numeric, high: Numeric) -> tuple[Numeric, Numeric]:
    """The mean and the variance of a standard normal that lies between two finite bounds."""
    log_total = log_mass_value(low, high)
    at_low = np.exp(log_pdf(low) - log_total)
    at_high = np.exp(log_pdf(high) - log_total)
    mean = np.clip(at_low - at_high, low, high)
    variance = 1 + low * at_low - high * at_high - mean**2
    # Rounding can leave the possible range: no more than the whole normal's variance, nor than a
    # uniform law's on the interval.
    largest = np.minimum(1, (high - low) ** 2 / 12)
    return mean, np.clip(variance, 0, largest)
