"""The claim of a pool of policies, in the form that a lattice needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, interpolate

from sarmcrm._probability.copulas.copula import Levels
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._typing import Array

# Knots as hazards. Beyond 45 a claim is rarer than any tail that the FFT can show.
_HAZARDS = np.concatenate([np.geomspace(1e-12, 1, 200, endpoint=False), np.arange(1, 45, 0.1)])
_MOST_EXACT_CAPS = 200  # more caps than this are each too light to need a knot
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


class Member(NamedTuple):
    """Policies that share one `law` but for their largest payments, `caps`, in rising order."""

    law: SeverityLaw
    caps: Array
    weights: Array

    def weight_above(self, x: Array) -> Array:
        above = np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)
        return above[np.searchsorted(self.caps, x, "right")]


class PooledClaim:
    """A payment drawn from the members, whose weights add up to 1. Arrays are on the levels' basis.

    Its survival function is a cubic between knots, and every jump is a knot. So its integral, the
    limited mean, spreads a claim over any lattice without changing its mean.
    """

    def __init__(self, members: Sequence[Member], levels: Levels) -> None:
        self.members, self.levels = members, levels
        self.knots = self._knots()
        widths = np.diff(self.knots)
        x = self.knots[:-1] + widths * _NODES[:, None]
        survival = sum(m.law.tail_basis(levels, x) * m.weight_above(x) for m in members)
        # The coefficients are for t in [0, 1] across a piece, so that no power can overflow.
        powers = np.einsum("pn,bni->pib", _TO_POWERS, survival) * widths[:, None]
        self._area = interpolate.PPoly(powers, np.arange(len(self.knots))).antiderivative()
        self.reach = np.sum([m.law.moment(levels, 0) * m.weights.sum() for m in members], axis=0)

        weights = np.polynomial.legendre.leggauss(4)[1][:, None] * widths / 2
        # E[Y] is the integral of P(Y > x), and E[Y^2] is that of 2 x P(Y > x).
        self.mean = levels.for_claims(np.sum(survival * weights, axis=(1, 2)))
        self.square = levels.for_claims(np.sum(survival * (2 * x * weights), axis=(1, 2)))

    def _knots(self) -> Array:
        by_scale = sorted((member.law for member in self.members), key=lambda law: law.scale)
        knots = [np.zeros(1)]
        for law in dict.fromkeys([by_scale[0], by_scale[-1]]):
            losses = law.loss_at(_HAZARDS + law.hazard(law.attachment, "left"))
            knots.append(losses - law.retained)
            knots.append(law.scale * np.exp(law.unit.panel_edges[:-8]) - law.retained)
        for law in by_scale:
            knots.append(np.append(law.fixed.amounts, law.attachment) - law.retained)
        caps = np.unique(np.concatenate([member.caps for member in self.members]))
        stride = len(caps) // _MOST_EXACT_CAPS + 1
        knots.append(caps[::-stride])  # from the top, so that the largest cap is always a knot
        joined = np.concatenate(knots)
        last = min(caps[-1], joined[np.isfinite(joined)].max(), 1e100)
        joined = np.unique(np.clip(joined, 0, last))
        return joined[(joined == 0) | (joined > 1e-100)]

    def transform(self, step: float, damping: Array) -> Array:
        """The Fourier transform of the mean survival function in each cell of a lattice."""
        cells = int(min(len(damping), self.knots[-1] / step + 1))
        places = np.interp(np.arange(cells + 1) * step, self.knots, np.arange(len(self.knots)))
        survival = np.diff(self._area(places), axis=0).T / step
        return fft.rfft(survival * damping[:cells], 2 * len(damping))

    def atoms(self) -> tuple[Array, Array]:
        """The payments that have mass, and that mass at each level."""
        places, masses = [np.empty(0)], [np.empty((self.levels.claim_mix.shape[1], 0))]
        for member in self.members:
            if np.isinf(member.caps[0]) and not len(member.law.fixed.amounts):
                continue
            amounts, mass = member.law.atom_basis(self.levels)
            places.append(amounts)
            masses.append(mass * member.weight_above(amounts))
            finite = np.isfinite(member.caps)
            just_below = np.nextafter(member.caps[finite], 0) * (1 - 1e-14)
            uncapped = replace(member.law, limit=np.inf)
            places.append(member.caps[finite])
            masses.append(uncapped.tail_basis(self.levels, just_below) * member.weights[finite])
        return np.concatenate(places), self.levels.for_claims(np.hstack(masses))
