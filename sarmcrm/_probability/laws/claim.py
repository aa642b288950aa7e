"""The public law of one claim."""

from __future__ import annotations

import numpy as np

from sarmcrm._probability.calculus.interpolation import ASINH_LOG_RANGE, invert
from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._probability.laws.policies import Perils, variance
from sarmcrm._typing import Array, Numeric


class ClaimLaw:
    r"""The law of one claim: the margin, tilted by what is known of its policy.

    With the Sarmanov copula its density is :math:`f_X(x) (1 + w\, g'(F_X(x)))`. Get one from a
    law's `observed`, `claimant` or `conditional`. The methods take numbers or arrays.
    """

    def __init__(self, perils: Perils, levels: LatentLevels, weights: Array) -> None:
        self._perils, self._levels = perils, levels
        # The weights of the latent levels are scaled so that the claim surely reaches the layer.
        self._weights = weights / (weights @ perils.moment(levels, 0))
        self._on_basis = self._weights @ levels.claim_mix

    def pdf(self, x: Numeric) -> Numeric:
        """The density. Fixed amounts and a policy limit hold the rest of the mass."""
        basis = self._perils.average(lambda law: law.density_basis(self._levels, x))
        return np.tensordot(self._on_basis, basis, 1)[()]

    def sf(self, x: Numeric) -> Numeric:
        """The survival function."""
        basis = self._perils.average(lambda law: law.tail_basis(self._levels, x))
        return np.clip(np.tensordot(self._on_basis, basis, 1), 0, 1)[()]

    def cdf(self, x: Numeric) -> Numeric:
        """The distribution function."""
        return 1 - self.sf(x)

    def ppf(self, q: Numeric) -> Numeric:
        """The quantile function, for `q` in [0, 1]."""
        q = np.asarray(q, dtype=float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError("Levels must lie in [0, 1].")

        def cdf_less_one(y: Array) -> Array:
            return -self.sf(np.exp(np.sinh(y)))

        x = np.exp(np.sinh(invert(cdf_less_one, q - 1, *ASINH_LOG_RANGE)))
        # The search ends within rounding of an amount that has mass, which is then made exact.
        for law in self._perils.laws:
            atoms, _ = law.atom_basis(self._levels)
            for atom in atoms:
                x = np.where(np.isclose(x, atom, rtol=1e-12, atol=0), atom, x)
        lowest, highest = self._support()
        x = np.where(q == 0, lowest, np.clip(x, lowest, highest))
        return np.where(q == 1, highest, x)[()]

    def _support(self) -> tuple[float, float]:
        """The least and the largest payment."""
        ends = []
        for law in self._perils.laws:
            losses = np.append(law.fixed.amounts, law.scale * np.array(law.unit.support))
            ends.append(law.payment(np.maximum(losses, law.attachment)))
        payments = np.concatenate(ends)
        return payments.min(), payments.max()

    def mean(self) -> float:
        """The mean, or ``inf``."""
        return self.moment(1)

    def var(self) -> float:
        """The variance, or ``inf``."""
        return float(variance(self.moment(2), self.mean()))

    def moment(self, order: int) -> float:
        """The raw moment of a positive whole `order`, or ``inf``."""
        return float(self._perils.mean_at(self._levels, self._weights, order))


def perils_of(severity: ClaimLaw) -> Perils:
    """The margin behind a fitted law's `severity`, for building another law on it."""
    return severity._perils
