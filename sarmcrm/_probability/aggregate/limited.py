"""E[min(S, x)] for the total S of a policy, with one transform of its claim for every frequency.

Given the latent level k, let t[k, n] be what claim n + 1 adds to E[min(S, x)]. Then

    E[min(S, x)] = sum over k and n >= 0 of P(latent level k, N > n) t[k, n].

With phi a claim's transform, that claim adds phi^n times its own survival function's transform to
the total's. The sum of the total's survival function up to x is a fixed linear form of the latter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, special

from sarmcrm._probability.aggregate.claims import Member, PooledClaim
from sarmcrm._probability.copulas.copula import Dependence
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.policies import Perils
from sarmcrm._typing import Array

_DAMPING = 20.0  # over a period of 2 x, as on the lattice of a book
_LEAST_STEPS = 512
_RARE = 1e-8  # a chance of more claims, among claimants, that is left out
_NEGLIGIBLE = 1e-10  # of a claim's mean, for one term of a transform
_POWERS_AT_ONCE = 2**17


class Counts:
    """Policies that differ in their mean count, and a lattice that is fine enough for all."""

    def __init__(self, count: CountLaw, dependence: Dependence) -> None:
        claimants = np.maximum(count.sf(0), 1e-7)
        most = np.maximum(count.isf(_RARE * claimants), 2)
        busiest = count.take(int(np.argmax(count.mu)))
        mean, variance = float(busiest.mean()), max(float(busiest.var()), 1e-100)
        # The more the count varies, the more it smooths the kink of min(S, x), and the fewer
        # latent levels and steps are needed.
        self.levels = dependence.levels(_doubled(8, min(2 * mean**2 / variance, 128)))
        # Rounding to m steps moves the result by about mean^2 / (30 m^2 sd) of E[S].
        self.steps = _doubled(_LEAST_STEPS, 50 * mean / variance**0.25)
        self._tails = []
        for row, last in enumerate(most):
            table = count.take(row).table(self.levels, dependence.among, np.arange(1, last + 1))
            self._tails.append(np.cumsum(table.joint[:, ::-1], axis=1)[:, ::-1])
        self._claims = [tails.sum(axis=1) for tails in self._tails]

    def shares_below(self, perils: Perils, x: float, rows: Sequence[int] | Array) -> Array:
        """E[min(S, x)] / E[S] for some of the policies, which all have these perils."""
        members = []
        for share, law in zip(*perils):
            cap = np.array([law.limit - law.retained])
            members.append(Member(replace(law, limit=np.inf), cap, np.array([share])))
        claim = PooledClaim(members, self.levels)
        added = _added(claim, x, self.steps, max(self._tails[row].shape[1] for row in rows))
        shares = np.ones(len(rows))
        for j, row in enumerate(rows):
            tails, mean = self._tails[row], self._claims[row] @ claim.mean
            if mean > 1e-250 * x:  # or else no claim reaches the layer
                shares[j] = np.sum(tails * added[:, : tails.shape[1]]) / mean
        return shares


def _doubled(start: int, needed: float) -> int:
    """Sizes go by doubling, so that a small move in a parameter hardly ever changes them."""
    return int(start * 2 ** np.ceil(np.log2(max(needed / start, 1))))


def _added(claim: PooledClaim, x: float, steps: int, claims: int) -> Array:
    """t[k, n] for n below `claims`, on a lattice of `steps` that reaches x."""
    step = x / steps
    # The heaviest atom goes on the lattice, as rounding would blur the kinks at its multiples.
    places, masses = claim.atoms()
    is_inside = (places > 2 * step) & (places < x)
    if is_inside.any():
        atom = places[is_inside][np.argmax(masses[:, is_inside].sum(axis=0))]
        step = atom / np.floor(atom / step)
    below_x = np.clip(x / step - np.arange(steps), 0, 1)
    damping = np.exp(-_DAMPING / (2 * steps) * np.arange(steps))
    log_z = -(_DAMPING + 2j * np.pi * np.arange(steps + 1)) / (2 * steps)
    survival = claim.levels.for_claims(claim.transform(step, damping))
    phi = 1 + survival * special.expm1(log_z)
    # By Parseval's identity. A real transform lists each frequency but the two ends only once.
    weights = np.conj(fft.rfft(below_x / damping, 2 * steps)) * step / steps
    weights[[0, -1]] /= 2
    terms = survival * weights
    least = _NEGLIGIBLE * claim.mean[:, None]

    added = np.zeros((len(phi), claims))
    levels, n = np.arange(len(phi)), 0
    powers = np.empty(0)
    while n < claims:
        # High frequencies die out first, and so do the latent levels whose claims soon fill x.
        is_alive = np.abs(terms) > least
        rows, columns = np.flatnonzero(is_alive.any(axis=1)), np.flatnonzero(is_alive.any(axis=0))
        if not len(rows):
            break
        if n == 0 or len(rows) * (columns[-1] + 1) < terms.size / 2:
            alive = rows, slice(columns[-1] + 1)
            terms, phi, least, levels = terms[alive], phi[alive], least[rows], levels[rows]
            run = min(max(_POWERS_AT_ONCE // terms.size, 4), 64, claims - n)
            powers = np.ones((len(rows), run + 1, terms.shape[1]), complex)
            for j in range(run):
                np.multiply(powers[:, j], phi, out=powers[:, j + 1])
        block = (powers[:, :-1] @ terms[:, :, None])[:, : claims - n, 0].real
        added[levels, n : n + block.shape[1]] = block
        terms = terms * powers[:, -1]
        n += block.shape[1]
    return added
