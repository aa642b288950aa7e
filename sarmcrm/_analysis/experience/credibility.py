"""What a holder's past does to the frequency and to the premium.

A holder has an effect T on the frequency, gamma with mean 1 and shape a, and claims scaled by
T ** g. After weighted claims n against an expected mu, T is gamma with shape A = a + n and rate
B = a + mu.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._typing import Array, Numeric


class Credibility(NamedTuple):
    """`prior_claims` is a, which is infinite if nothing persists, and `elasticity` is g."""

    prior_claims: float
    decay: float
    elasticity: float

    def factors(self, claims: Array, expected: Array) -> dict[str, Array]:
        a = self.prior_claims
        power = 1 + self.elasticity
        if np.isinf(a):
            return {name: np.ones(np.shape(claims)) for name in ("count", "severity", "premium")}

        def moment(shape: Numeric, rate: Numeric) -> Numeric:
            """E[T ** (1 + g)] = Gamma(A + 1 + g) / (Gamma(A) B ** (1 + g))."""
            return special.poch(shape, power) / rate**power

        count = (a + claims) / (a + expected)
        # The tariff's premium already holds the mean over all holders.
        premium = moment(a + claims, a + expected) / moment(a, a)
        premium = np.where(expected + claims > 0, premium, 1.0)
        return {"count": count, "severity": premium / count, "premium": premium}


def mean_log_effect(prior_claims: float, claims: Numeric, expected: Numeric) -> Numeric:
    """E[log T] for the holder of a claim. A large T has more claims, which adds 1 to its shape."""
    return special.digamma(prior_claims + claims + 1) - np.log(prior_claims + expected)
