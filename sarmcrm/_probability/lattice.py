"""The survival function of a total on one evenly spaced window, by FFT.

Given I_0 and Q a policy is a classical compound sum, so its transform is a mixture of
generating functions. A book's is the product of its policies'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, interpolate, special

from sarmcrm._probability.claim_sizes import ClaimSizes
from sarmcrm._probability.counts import Counts
from sarmcrm._probability.kernels import Kernel
from sarmcrm._probability.policies import Dependence
from sarmcrm._typing import Array

# The transform's period is twice the window, and it is damped by exp(-_DAMPING) over a period.
# That bounds aliasing by 2e-9 of the mass beyond the period, and rounding by 1e-12.
_DAMPING = 20.0
_HAZARDS = np.concatenate([np.geomspace(1e-12, 1, 600, endpoint=False), np.arange(1, 45, 0.025)])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class ClaimLattice:
    """Spreads a claim over a lattice so that its mean is kept, however coarse the step."""

    def __init__(self, sizes: ClaimSizes, kernel: Kernel) -> None:
        def survivals(x: Array) -> Array:
            tail = np.exp(-sizes.hazard(x + sizes.retained))
            return np.stack([tail, tail * kernel._tail_slope(tail)], axis=-1)

        self.cap = float(sizes.limit - sizes.retained)
        self.at_cap = survivals(np.array(self.cap))
        knots = np.unique(np.append(0.0, np.minimum(sizes.at_hazard(_HAZARDS), 1e150)))
        self.knots = knots = knots[(knots == 0) | (knots > 1e-100)]
        half = np.diff(knots) / 2
        inside = survivals(knots[:-1] + half * (_NODES[:, None] + 1))
        areas = np.tensordot(_WEIGHTS, inside, 1) * half[:, None]
        limited_means = np.vstack([[0.0, 0.0], np.cumsum(areas, axis=0)])
        self._limited_mean = interpolate.CubicHermiteSpline(knots, limited_means, survivals(knots))

    def transform(self, step: float, damping: Array) -> Array:
        """Transforms of the mean survival function in each cell, and of its kernel part."""
        cells = int(min(len(damping), self.knots[-1] / step + 1))
        edges = np.minimum(np.arange(cells + 1) * step, self.knots[-1])
        survival = np.diff(self._limited_mean(edges), axis=0).T / step
        return fft.rfft(survival * damping[:cells], 2 * len(damping))


def _polynomial(coefficients: Array, point: Array) -> Array:
    """A long real polynomial at complex points: matrix products inside Horner's rule."""
    run = int(np.clip(np.sqrt(2 * len(coefficients)), 1, max(2**21 // point.size, 1)))
    powers = np.empty((run + 1, point.size), dtype=complex)
    powers[0] = 1
    for k in range(run):
        np.multiply(powers[k], point.ravel(), out=powers[k + 1])
    runs = np.append(coefficients, np.zeros(-len(coefficients) % run)).reshape(-1, run)[::-1]
    result = np.zeros(point.size, dtype=complex)
    for start in range(0, len(runs), run):
        for part in (runs[start : start + run] @ powers[:-1].view(float)).view(complex):
            result *= powers[-1]
            result += part
    return result.reshape(point.shape)


class Cell:
    """`copies` identical policies. Each branch is one value of I_0, with its law of N and of W."""

    def __init__(
        self, counts: Counts, claim: ClaimLattice, dependence: Dependence, copies: int = 1
    ) -> None:
        self.claim, self.copies = claim, copies
        self.any_claim = float(counts.sf(0))
        self.expected_claims = copies * float(counts.mean())
        n = np.arange(counts.isf(max(1e-13 * self.any_claim, 1e-15)) + 1)
        tail = counts.sf(n)
        # A sharply peaked count shows each point of the rule for Q as a bump, so needs more.
        peak = np.max(n[1:] * -np.diff(tail), initial=0) / max(self.any_claim, 1e-300)
        points = int(min(len(n) // 2 + 1, 6 + 8 * peak, 256))
        latent = dependence.latent
        tilted = tail * dependence.count_kernel._tail_slope(tail)
        self.branches = [
            (tail + z * tilted, q / latent.pi_x - 1, chance * weights)
            for z, chance, (q, weights) in zip(
                (-1, 1 / latent.pi_n - 1),
                latent.weights,
                latent.mixing_law(dependence.thetas, points),
            )
        ]
        if not dependence.thetas.any():
            self.branches = [(tail, np.zeros(1), np.ones(1))]

    def log_transform(self, plain: Array, tilted: Array) -> Array:
        """Log E[z^S], from E[z^X] - 1 and its kernel part. Ones are kept out, for accuracy."""
        total = np.zeros_like(plain)
        for tail, w, weights in self.branches:
            claim = plain + w[:, None] * tilted
            point = claim + 1
            decay = -np.log(np.clip(np.abs(point).max(), 1e-16, 1 - 1e-12))
            series = _polynomial(tail[: int(36 / decay) + 1], point)
            total += np.einsum("i,ij->j", weights, claim * series)
        return self.copies * special.log1p(np.where(total == -1, 1e-16 - 1, total))

    def atoms(self) -> tuple[Array, Array]:
        """Where one policy's total has mass because all its claims are capped, and how much."""
        n = np.arange(1, len(self.branches[0][0]))
        plain, tilted = self.claim.at_cap
        mass = sum(
            -np.diff(tail) * (weights @ (plain + w[:, None] * tilted) ** n)
            for tail, w, weights in self.branches
        )
        kept = np.asarray(mass) > 1e-14
        return n[kept] * self.claim.cap, np.asarray(mass)[kept]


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
    step = (end - start) / (0.9 * size)
    cap = cells[0].claim.cap
    if len(cells) == 1 and step < cap < np.inf:
        step = cap / np.floor(cap / step)  # puts the atoms on the lattice
    shift = np.floor(start / step)
    damping = np.exp(-_DAMPING / (2 * size) * np.arange(size))
    log_z = -(_DAMPING + 2j * np.pi * np.arange(size + 1)) / (2 * size)
    z_less_one = special.expm1(log_z)

    # A large book's transform dies out at low frequencies, so the rest is never computed.
    log_total = np.full(size + 1, -np.inf, dtype=complex)
    spectra: dict[ClaimLattice, Array] = {}
    low, high, kept = 0, 64, 0
    while low <= size and (low == 0 or log_total[low // 2 : low].real.max() > -36):
        if high > kept:
            kept = 8192 if high <= 8192 else 8 * high
            spectra = {
                claim: (claim.transform(step, damping) * z_less_one)[:, :kept].copy()
                for claim in dict.fromkeys(cell.claim for cell in cells)
            }
        block = slice(low, high)
        parts = (cell.log_transform(*spectra[cell.claim][:, block]) for cell in cells)
        log_total[block] = sum(parts, -shift * log_z[block])
        low, high = high, 2 * high + (2 * high == size)
    survival = fft.irfft(special.expm1(log_total) / z_less_one)[:size] / damping
    return Window(shift * step, step, survival[: int(0.9 * size) + 1])
