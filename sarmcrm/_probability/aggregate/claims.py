"""The claim of a pool of policies, in the form that a lattice needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, interpolate

from sarmcrm._probability.calculus.tails import tail_sums
from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._typing import Array

# Knots as hazards. Beyond 45 a claim is rarer than any tail that the FFT can show.
_HAZARDS = np.concatenate([np.geomspace(1e-12, 1, 200, endpoint=False), np.arange(1, 45, 0.1)])
_MOST_EXACT_CAPS = 200  # more caps than this are each too light to need a knot
# Four Gauss points in each piece both fix its cubic and integrate it.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_GAUSS_NODES + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


class Member(NamedTuple):
    """Policies that share one `law` but for their largest payments, `caps`, in rising order."""

    law: SeverityLaw
    caps: Array
    weights: Array

    def weight_above(self, x: Array) -> Array:
        """The weight of the policies whose cap exceeds x."""
        return tail_sums(self.weights)[np.searchsorted(self.caps, x, "right")]


class PooledClaim:
    """A payment drawn from the members, whose weights add up to 1.

    Its survival function is a cubic between knots, and every jump is a knot. So its integral, the
    limited mean, spreads a claim over any lattice without changing its mean.

    `reach`, `mean` and `square` are its moments of order 0, 1 and 2 at each latent level.
    """

    def __init__(self, members: Sequence[Member], levels: LatentLevels) -> None:
        self.members, self.levels = members, levels
        self.knots = self._knots()
        widths = np.diff(self.knots)
        x = self.knots[:-1] + widths * _NODES[:, None]
        # The axes are the latent levels' basis, the node and the piece.
        survival = sum(m.law.tail_basis(levels, x) * m.weight_above(x) for m in members)
        # The coefficients are for t in [0, 1] across a piece, so that no power can overflow.
        powers = np.einsum("pn,bni->pib", _TO_POWERS, survival) * widths[:, None]
        self._area = interpolate.PPoly(powers, np.arange(len(self.knots))).antiderivative()
        reaches = [m.law.moment(levels, 0) * m.weights.sum() for m in members]
        self.reach = np.sum(reaches, axis=0)

        weights = _GAUSS_WEIGHTS[:, None] * widths / 2
        # E[Y] is the integral of P(Y > x), and E[Y^2] is that of 2 x P(Y > x).
        self.mean = levels.for_claims(np.sum(survival * weights, axis=(1, 2)))
        self.square = levels.for_claims(np.sum(survival * (2 * x * weights), axis=(1, 2)))

    def _knots(self) -> Array:
        laws = [member.law for member in self.members]
        by_scale = sorted(laws, key=lambda law: law.scale)
        knots = [np.zeros(1)]
        # The smallest and the largest scale give the knots for the smooth part of all members.
        for law in dict.fromkeys([by_scale[0], by_scale[-1]]):
            losses = law.loss_at(_HAZARDS + law.hazard(law.attachment, "left"))
            knots.append(losses - law.retained)
            # The panels mark the law's kinks. The last eight lie at hazards of 50 or more.
            knots.append(law.scale * np.exp(law.unit.panel_edges[:-8]) - law.retained)
        # The survival function jumps at each fixed amount and cap, and bends at each attachment.
        for law in by_scale:
            knots.append(np.append(law.fixed.amounts, law.attachment) - law.retained)
        caps = np.unique(np.concatenate([member.caps for member in self.members]))
        stride = len(caps) // _MOST_EXACT_CAPS + 1
        knots.append(caps[::-stride])  # from the top, so that the largest cap is always a knot
        joined = np.concatenate(knots)
        # Knots stay between 1e-100 and 1e100, so that their squares stay in a float's range.
        last = min(caps[-1], joined[np.isfinite(joined)].max(), 1e100)
        joined = np.unique(np.clip(joined, 0, last))
        return joined[(joined == 0) | (joined > 1e-100)]

    def transform(self, step: float, damping: Array) -> Array:
        """The Fourier transform of the mean survival function in each cell of a lattice."""
        cells = int(min(len(damping), self.knots[-1] / step + 1))
        edges = np.arange(cells + 1) * step
        # `_area` measures an amount by its place among the knots.
        places = np.interp(edges, self.knots, np.arange(len(self.knots)))
        survival = np.diff(self._area(places), axis=0).T / step
        return fft.rfft(survival * damping[:cells], 2 * len(damping))

    def atoms(self) -> tuple[Array, Array]:
        """The payments that have mass, and that mass at each latent level."""
        places = [np.empty(0)]
        masses = [np.empty((self.levels.claim_mix.shape[1], 0))]
        for member in self.members:
            if np.isinf(member.caps[0]) and not len(member.law.fixed.amounts):
                continue
            amounts, mass = member.law.atom_basis(self.levels)
            places.append(amounts)
            masses.append(mass * member.weight_above(amounts))
            # A cap holds the mass of all the payments that would have reached it.
            finite = np.isfinite(member.caps)
            just_below = np.nextafter(member.caps[finite], 0) * (1 - 1e-14)
            uncapped = replace(member.law, limit=np.inf)
            places.append(member.caps[finite])
            masses.append(uncapped.tail_basis(self.levels, just_below) * member.weights[finite])
        return np.concatenate(places), self.levels.for_claims(np.hstack(masses))
