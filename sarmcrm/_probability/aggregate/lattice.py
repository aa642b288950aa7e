"""The survival function of a total on one evenly spaced window, by FFT.

Given its latent level k, a policy is a classical compound sum. With phi_k a claim's transform,

    E[z^S] - 1 = sum over k of (phi_k - 1) * sum over n >= 0 of P(latent level k, N > n) phi_k^n.

A book's transform is the product of its policies'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from sarmcrm._arrays import slices
from sarmcrm._probability.aggregate.claims import PooledClaim
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._typing import Array

# The transform's period is twice the window, and it is damped by exp(-_DAMPING) over a period.
# That bounds aliasing by 2e-9 of the mass beyond the period, and rounding by 1e-12.
_DAMPING = 20.0
_NEGLIGIBLE = 36.0  # exp(-36) is a rounding error
_USABLE = 0.9  # of a window; undoing the damping magnifies rounding in the rest
_WIDEST_BLOCK = 4096  # frequencies at a time; it bounds memory, as each is held per latent level
_SHORT_SERIES = 27  # shorter ones save less time than another pass takes
_POWERS_AT_ONCE = 2**16  # stays in the processor's cache
# Only a count with a larger mean leaves its small values out of its table. At this mean a Poisson
# count could leave out just five of them, and a more dispersed one fewer.
_LARGE_MEAN = 50
# Strides are tried only where the least count exceeds this. The value is a judgement: below it the
# table is short, so strides would save little, while the plain sum needs no check of smoothness.
_STRIDES_FROM = 500


def _polynomials(coefficients: Array, points: Array) -> Array:
    """Evaluate each row's real polynomial at that row's complex points.

    The coefficients are cut into runs. A matrix product sums each run, and Horner's rule then
    joins the runs.
    """
    levels, degree = coefficients.shape
    # Runs of sqrt(degree) coefficients balance the two Python loops: one over the powers within a
    # run, and one over the runs.
    run = int(np.ceil(np.sqrt(degree)))
    padding = np.zeros((levels, -degree % run))
    runs = np.hstack([coefficients, padding]).reshape(levels, -1, run)
    result = np.zeros_like(points)
    points_at_once = max(_POWERS_AT_ONCE // (levels * run), 16)
    for columns in slices(points.shape[1], points_at_once):
        point = points[:, columns]
        powers = np.empty((levels, run, point.shape[1]), dtype=complex)
        powers[:, 0] = 1
        for k in range(1, run):
            np.multiply(powers[:, k - 1], point, out=powers[:, k])
        # The coefficients are real, so one real product serves the real and imaginary parts.
        parts = (runs @ powers.view(float)).view(complex)
        power_of_run = powers[:, -1] * point
        value = parts[:, -1]
        for j in range(parts.shape[1] - 2, -1, -1):
            value = value * power_of_run + parts[:, j]
        result[:, columns] = value
    return result


class Cell:
    """`copies` identical policies.

    `joint[k, j]` is P(latent level k, N = `least` + j + 1), and `tails[k, j]` is its sum from j on.
    """

    def __init__(self, count: CountLaw, claim: PooledClaim, among: str, copies: int) -> None:
        self.claim, self.copies = claim, copies
        self.mean_count = float(count.mean())
        n = count.support_range()
        # A large count is all but never small, so its table leaves out the counts up to `least`.
        self.least = 0
        if self.mean_count > _LARGE_MEAN:
            self.least = max(int(count.isf(1 - 1e-15)) - 1, 0)
        self.joint = count.table(claim.levels, among, n[self.least + 1 :]).joint
        self.tails = np.cumsum(self.joint[:, ::-1], axis=1)[:, ::-1]
        # The log of each term over a rounding error of the whole sum tells where a series can end.
        sizes = np.abs(self.tails) / max(self.tails[:, 0].sum(), 1e-300) * np.exp(_NEGLIGIBLE)
        self._reach = np.log(np.maximum(sizes[:, 0], 1))
        self._lengths = np.maximum(np.sum(sizes > 1, axis=1), 1)
        # At z = 0, E[z^S] is P(S = 0), and a claim's transform less one is minus its `reach`.
        self.any_claim = float(np.clip(-self.at_real_point(-claim.reach), 0, 1))

    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the cell's total."""
        n = self.least + 1.0 + np.arange(self.joint.shape[1])
        claims = self.joint @ n
        pairs = self.joint @ (n * (n - 1))
        mean = claims @ self.claim.mean
        # Given the latent level claims are independent, so a pair's mean product is a squared mean.
        square = claims @ self.claim.square + pairs @ self.claim.mean**2
        return float(self.copies * mean), float(self.copies * (square - mean**2))

    def at_real_point(self, claim_less_one: Array) -> float:
        """`_less_one` at a single real z."""
        (value,) = self._less_one(claim_less_one[:, None] + 0j)
        return float(value.real)

    def _less_one(self, claim_less_one: Array) -> Array:
        """One policy's E[z^S] - 1, from E[z^X] - 1 at each latent level (rows) and z (columns).

        Both are often near 1, so keeping the ones in would lose digits.
        """
        point = claim_less_one + 1
        # |phi^n| <= exp(-n decay), which tells how many terms count. The clip keeps the decay
        # positive and finite.
        largest = np.abs(point).max(axis=1)
        decay = -np.log(np.clip(largest, 1e-16, 1 - 1e-12))
        # At a latent level where even the least count's power has died out, only the -1 is left.
        alive = self.least * decay <= _NEGLIGIBLE
        dead = np.full(point.shape[1], -self.tails[~alive, 0].sum(), dtype=complex)
        if not alive.any():
            return np.full_like(dead, -1)  # exactly, so that the caller sees it has died out
        point, claim_less_one = point[alive], claim_less_one[alive]
        if self._stride > 1:
            log_point = special.log1p(claim_less_one)
            # Over one stride, a claim's transform may turn by a quarter of a circle at most.
            stride = int(min(self._stride, np.pi / 2 / np.abs(log_point).max()))
            if stride > 1:
                return self._by_strides(alive, log_point, stride) - 1
        # Latent levels need very different numbers of terms, so like ones are summed together.
        levels = np.flatnonzero(alive)
        lengths = np.minimum(self._reach[alive] / decay[alive] + 1, self._lengths[alive])
        classes = np.ceil(np.log(np.maximum(lengths, _SHORT_SERIES)) / np.log(3))
        terms = np.empty_like(point)
        for own in classes == np.unique(classes)[:, None]:
            tails = self.tails[levels[own], : int(lengths[own].max())]
            terms[own] = claim_less_one[own] * _polynomials(tails, point[own])
        if self.least:  # up to the least count, the tail is a constant and the series geometric
            off_zero = np.where(point == 0, -1 + 1e-16, claim_less_one)  # keeps the log finite
            log_power = self.least * special.log1p(off_zero)
            terms = terms * np.exp(log_power) + self.tails[alive, :1] * special.expm1(log_power)
        return terms.sum(axis=0) + dead

    @cached_property
    def _stride(self) -> int:
        """The longest stride at which a sum over the counts still gives the whole sum.

        A large count's pmf is so smooth that every few counts can stand for those in between.
        """
        if self.least <= _STRIDES_FROM:
            return 1
        for stride in (64, 32, 16, 8, 4):
            # To be safe, twice the stride must still give each latent level's whole chance.
            sparser = 2 * stride * self.joint[:, :: 2 * stride].sum(axis=1)
            if np.abs(sparser - self.tails[:, 0]).sum() < 1e-10:
                return stride
        return 1

    def _by_strides(self, levels: Array, log_point: Array, stride: int) -> Array:
        """E[z^S], where a claim's transform turns little from one stride to the next."""
        masses = self.joint[:, ::stride]
        masses = masses[levels] / masses.sum()
        series = _polynomials(masses, np.exp(stride * log_point))
        return np.sum(np.exp((self.least + 1) * log_point) * series, axis=0)

    def log_transform(self, claim_less_one: Array) -> Array:
        """log E[z^S] for the total of all the copies."""
        total = self._less_one(claim_less_one)
        # A transform of zero has no log, so it gets a finite one that is far below rounding.
        vanished = total == -1
        logs = special.log1p(np.where(vanished, 0, total))
        return self.copies * np.where(vanished, -10 * _NEGLIGIBLE, logs)


@dataclass(frozen=True)
class Window:
    """`survival[k]` is the mean of P(S > x) over the k-th step from `start`."""

    start: float
    step: float
    survival: Array

    @property
    def edges(self) -> Array:
        return self.start + self.step * np.arange(len(self.survival) + 1)

    @property
    def end(self) -> float:
        return self.start + self.step * len(self.survival)


def compute_window(cells: Sequence[Cell], start: float, end: float, size: int) -> Window:
    """The law of the total on [start, end], given that it all but surely exceeds `start`."""
    step = (end - start) / (_USABLE * size)
    cap = cells[0].claim.members[0].caps[-1]
    if len(cells) == 1 and step < cap < np.inf:
        step = cap / np.floor(cap / step)  # puts the atoms on the lattice
    shift = np.floor(start / step)
    damping = np.exp(-_DAMPING / (2 * size) * np.arange(size))
    # The FFT's points, on a circle just inside the unit one: that radius is the damping.
    log_z = -(_DAMPING + 2j * np.pi * np.arange(size + 1)) / (2 * size)
    z_less_one = special.expm1(log_z)

    # A large book's transform dies out at low frequencies, so the rest is never computed.
    log_total = np.full(size + 1, -np.inf, dtype=complex)
    spectra: dict[PooledClaim, Array] = {}
    low, high = 0, 64  # the next block of frequencies
    kept = 0  # the number of frequencies in `spectra`
    while low <= size:
        if low > 0:
            is_alive = log_total[low // 2 : low].real.max() > -_NEGLIGIBLE
            if not is_alive:
                break
        if high > kept:  # keeping every claim's whole spectrum could take gigabytes
            kept = max(16_384, 8 * high)
            for claim in dict.fromkeys(cell.claim for cell in cells):
                # E[z^X] - 1 is (z - 1) times the transform of the survival function.
                spectra[claim] = claim.transform(step, damping)[:, :kept] * z_less_one[:kept]
        block = slice(low, high)
        log_total[block] = -shift * log_z[block]  # moves the window's start to zero
        at_levels = {claim: claim.levels.for_claims(s[:, block]) for claim, s in spectra.items()}
        # Each cell can only shrink the transform, so the costly ones skip where it has died out.
        for cell in sorted(cells, key=lambda cell: cell.joint.size):
            alive = np.flatnonzero(log_total[block].real > -_NEGLIGIBLE)
            if len(alive):
                end_of_life = alive[-1] + 1
                own = cell.log_transform(at_levels[cell.claim][:, :end_of_life])
                log_total[low : low + end_of_life] += own
        low = high
        high += min(high, _WIDEST_BLOCK)
        if high == size:  # the last frequency joins this block, and needs none of its own
            high += 1
    log_total[:low] = special.expm1(log_total[:low])
    log_total[low:] = -1
    # The array now holds E[z^S] - 1, which over z - 1 is the survival function's transform.
    survival = fft.irfft(log_total / z_less_one)[:size] / damping
    return Window(shift * step, step, survival[: int(_USABLE * size) + 1])
