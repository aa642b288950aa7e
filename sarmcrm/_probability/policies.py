"""The joint law of counts and claims for many policies at once: moments and simulation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sarmcrm._probability.claim_sizes import ClaimSizes, Moment, variance
from sarmcrm._probability.counts import Counts
from sarmcrm._probability.kernels import Kernel
from sarmcrm._probability.latent import Latent
from sarmcrm._typing import Array, Numeric


@dataclass(frozen=True)
class Dependence:
    """Two kernels and their thetas, of which there are at least three."""

    count_kernel: Kernel
    claim_kernel: Kernel
    thetas: Array

    @property
    def latent(self) -> Latent:
        return Latent(self.count_kernel.pi, self.claim_kernel.pi)

    def draw(self, counts: Counts, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each policy's count, and each claim's cumulative hazard, in policy order."""
        latent = self.latent
        u = rng.random(size)
        n = counts.isf(1 - u)
        chance = latent.pi_n + (1 - latent.pi_n) * self.count_kernel.slope(u[n > 0])
        q = latent.draw_q(self.thetas, rng.random(len(chance)) < chance, rng)
        weight = np.repeat(q / latent.pi_x - 1, n[n > 0])
        return n, -np.log1p(-self._draw_uniforms(weight, rng))

    def _draw_uniforms(self, weight: Array, rng: np.random.Generator) -> Array:
        """Draw from the densities 1 + weight g'(u) by rejection, which suits any kernel."""
        ceiling = 1 + np.maximum(weight, -self.claim_kernel._odds * weight)
        u, rows = np.empty(len(weight)), np.arange(len(weight))
        while len(rows):
            u[rows] = proposal = np.maximum(rng.random(len(rows)), 1e-17)
            density = 1 + weight[rows] * self.claim_kernel.slope(proposal)
            rows = rows[rng.random(len(rows)) * ceiling[rows] > density]
        return u


@dataclass(frozen=True)
class Policies:
    """Independent policies that share their families and their dependence."""

    counts: Counts
    sizes: ClaimSizes
    dependence: Dependence

    def take(self, rows: Any) -> Policies:
        return Policies(self.counts.take(rows), self.sizes.take(rows), self.dependence)

    @cached_property
    def kappa(self) -> Numeric:
        return self.counts.kappa(self.dependence.count_kernel)

    @cached_property
    def first(self) -> Moment:
        return self.sizes.moment(1, self.dependence.claim_kernel)

    @cached_property
    def second(self) -> Moment:
        return self.sizes.moment(2, self.dependence.claim_kernel)

    @cached_property
    def _pairs(self) -> tuple[Numeric, Numeric]:
        """E[N (N - 1)] and E[N (N - 1) A(N)]."""
        mean = self.counts.mean()
        tilted = mean * self.counts.pair_tilt(self.dependence.count_kernel)
        return self.counts.var() + mean * (mean - 1), tilted

    def observed_mean(self) -> Numeric:
        return self.first.at(self.dependence.thetas[0] * self.kappa)

    def mean(self) -> Numeric:
        return self._if_exposed(self.observed_mean()) * self.counts.mean()

    def _if_exposed(self, moment: Numeric) -> Numeric:
        """A policy that cannot claim has a total of zero, however heavy the tail."""
        return np.where(self.counts.mean() > 0, moment, 0.0)

    def var(self) -> Numeric:
        """Var(S), from E[S^2] = E[N X_1^2] + E[N (N - 1) X_1 X_2]."""
        theta01, theta12, theta012 = self.dependence.thetas[:3]
        pairs, tilted_pairs = self._pairs
        squares = self.counts.mean() * self._if_exposed(self.second.at(theta01 * self.kappa))
        plain, tilted = self._if_exposed(self.first.plain), self.first.tilted
        with np.errstate(invalid="ignore"):
            products = pairs * (plain**2 + theta12 * tilted**2) + tilted_pairs * tilted * (
                2 * theta01 * plain + theta012 * tilted
            )
        infinite = np.isinf(squares) | np.isinf(pairs)
        return variance(np.where(infinite, np.inf, squares + products), self.mean())
