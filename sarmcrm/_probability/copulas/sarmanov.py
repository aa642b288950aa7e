"""The Sarmanov copula (the paper's section 4).

Its latent level is (I_0, Q). With W = Q / pi_x - 1, a claim has the density f_X (1 + W g'(F_X)),
and

    P(I_0 = 1 | N = n) = pi_n + (1 - pi_n) A(n),

where the tilt A(n) is the mean of g_0' over the count's ranks. The thetas fix the first moments of
Q given I_0, and a Beta law gives the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas import sarmanov_density
from sarmcrm._probability.copulas.copula import Copula, LatentLevels, LinearSet
from sarmcrm._probability.copulas.latent import Latent, order_of, theta_names
from sarmcrm._probability.copulas.ranks import ClaimGroups, ClaimRanks, CountRanks, Scores
from sarmcrm._probability.copulas.sarmanov_kernels import Kernel, tail_slope
from sarmcrm._typing import Array, Numeric

_MOST_POINTS = 256  # in a Gauss rule for Q; more would not change the aggregate visibly


class SarmanovLevels(LatentLevels):
    """The latent levels have the chances `count_mix @ (1, A)`, and the values `w` of W."""

    def __init__(self, copula: Sarmanov, count_mix: Array, w: Array) -> None:
        self.copula = copula
        self.count_key = copula.count_kernel
        self.claim_kernel = self.claim_key = copula.claim_kernel
        self.count_mix = count_mix
        self.claim_mix = np.column_stack([np.ones(len(w)), w])

    def count_basis(self, tail: Numeric) -> Array:
        return np.array([tail, self.copula.count_score_tail(tail)])

    def given_count(self, tail: Numeric, mass: Numeric) -> Array:
        tilt = self.copula.tilt(tail, mass)
        return self.for_counts(np.array([np.ones_like(tilt), tilt]))

    def tail_basis(self, hazard: Numeric) -> Array:
        slope = tail_slope(self.claim_kernel, np.exp(-hazard))
        return np.array([np.ones_like(slope), slope])

    def density_basis(self, hazard: Numeric) -> Array:
        slope = self.claim_kernel.slope(-np.expm1(-hazard))
        return np.array([np.ones_like(slope), slope])


class Sarmanov(Copula):
    name = "sarmanov"
    title = "Sarmanov"
    max_order = 9  # beyond it the names of the thetas would be ambiguous
    stronger_choice = "copula='gaussian'"

    def __init__(self, count_kernel: Kernel, claim_kernel: Kernel) -> None:
        self.count_kernel, self.claim_kernel = count_kernel, claim_kernel
        self.latent = Latent(count_kernel.pi, claim_kernel.pi)

    def step_names(self, order: int) -> tuple[str, ...]:
        return tuple(theta_names(order)[-2:])

    @property
    def facts(self) -> dict[str, str]:
        kernels = {"Count kernel": self.count_kernel, "Severity kernel": self.claim_kernel}
        return {label: repr(kernel).replace("FGM()", "FGM") for label, kernel in kernels.items()}

    def first_interval(self, held: Mapping[int, float], claims: float) -> tuple[float, float]:
        if held:
            return self.latent.interval_given(held, claims)
        return self.latent.interval()

    def step_set(
        self, earlier: Array, held: Mapping[int, float], claims: float
    ) -> tuple[Array, LinearSet]:
        pair, margin = self.latent.feasible_pair(earlier, claims, held)
        if margin < -1e-7:
            names = self.step_names(order_of(earlier) + 1)
            raise ValueError(
                f"The fixed values of {' and '.join(names[i] for i in held)} are not "
                "admissible beside the earlier thetas. Fix those too, or choose other values."
            )
        return pair, LinearSet(self.latent.loadings, *self.latent.box(earlier, claims))

    def coherent_set(self, values: Array) -> LinearSet:
        """Given I_0, with m = E[W] = c theta01 and W in [-1, r]: m^2 <= E[W^2] <= r + (r - 1) m."""
        c = self.latent.loadings[:, 1]
        top = 1 / self.latent.pi_x - 1  # r
        mean = c * values[0]
        # Each side has one row per value of I_0. The parabola is replaced by its tangent at m.
        above_parabola = np.column_stack([-2 * mean * c, self.latent.loadings])
        below_line = np.column_stack([(1 - top) * c, self.latent.loadings])
        return LinearSet(
            np.vstack([above_parabola, below_line]),
            np.array([*-(mean**2), -np.inf, -np.inf]),
            np.array([np.inf, np.inf, top, top]),
        )

    def into_coherent_set(self, values: Array, held: Mapping[int, float]) -> Array:
        loadings = self.latent.loadings
        pair = values[1:].copy()
        low, high = self.latent.box(values[:1], np.inf)
        if not held:
            pair = np.linalg.solve(loadings, np.clip(loadings @ pair, low, high))
        elif len(held) == 1:
            (fixed,) = held
            free = 1 - fixed
            left, right = self.latent.free_range(low, high, fixed, pair[fixed])
            pair[free] = np.clip(pair[free], left, right)
        return np.array([values[0], *pair])

    def nearest_coherent(self, values: Array) -> Array:
        return self.latent.nearest(values)

    def is_at_its_strongest(self, values: Array) -> bool:
        if np.isclose(values[0], self.latent.interval(), atol=1e-6).any():
            return True
        if len(values) == 1:
            return False
        # Two claims are most alike where E[W^2] is at its ceiling, for either value of I_0.
        _, ceiling = self.latent.box(values[:1], np.inf)
        second_moments = self.latent.loadings @ values[1:3]
        return bool(np.any(second_moments > ceiling - 1e-6))

    def completed(self, values: Array) -> Array:
        if len(values) > 1:
            return values
        return np.array([values[0], *self.latent.default_pair(values[0])])

    def count_scores(self, ranks: CountRanks) -> Scores:
        """The tilt A(n) = (g_0(F(n)) - g_0(F(n - 1))) / p(n)."""
        below, mass = jet.exp(ranks.log_below), jet.exp(ranks.log_mass)
        return Scores((self.count_kernel._mean_slope(below, mass),))

    def claim_scores(self, ranks: ClaimRanks) -> Scores:
        """The slope g'(F_X(x)), or its mean over an interval of ranks."""
        u = 1 - jet.exp(ranks.log_from)
        slope = self.claim_kernel._slope(u)
        if ranks.interval.any():
            # An exact claim gets a placeholder width of 1, as its density could overflow.
            width = jet.exp(ranks.log_density * ranks.interval)
            slope = jet.where(ranks.interval, self.claim_kernel._mean_slope(u, width), slope)
        return Scores((slope,))

    def log_ratio(self, count: Scores, claims: ClaimGroups, values: Sequence[Jet]) -> Jet:
        return sarmanov_density.log_ratio(self.latent, count.jets[0], claims, values)

    def nodes(self, number: Array, has_interval: Array, whole_policies: bool) -> Array:
        return sarmanov_density.rule_size(number) if whole_policies else np.ones_like(number)

    def count_score_tail(self, tail: Numeric) -> Numeric:
        return tail * tail_slope(self.count_kernel, tail)

    def tilt(self, tail: Numeric, mass: Numeric) -> Numeric:
        below = 1 - tail - mass
        return np.asarray(self.count_kernel._mean_slope(Jet(below), Jet(mass)).value)

    @cached_property
    def claim_score_variance(self) -> float:
        """E[g'(U)^2], which is 1/3 for FGM."""
        nodes, weights = np.polynomial.legendre.leggauss(64)
        return float(weights @ self.claim_kernel.slope((nodes + 1) / 2) ** 2 / 2)

    def levels(self, values: Array, claims: int) -> LatentLevels:
        if claims <= 2:
            # Three values of W carry E[W | A] = theta01 A and E[W^2 | A] = theta12 + theta012 A.
            w = np.array([-1.0, 0.0, 1 / self.latent.pi_x - 1])
            moments = [[1.0, 0.0], [0.0, values[0]], [values[1], values[2]]]
            powers = np.vander(w, increasing=True).T
            return SarmanovLevels(self, np.linalg.solve(powers, moments), w)
        # A product over n claims is a polynomial of degree n in Q, so n / 2 + 1 points are exact.
        # For a large n it is a bump of width 1 / sqrt(n), which far fewer points resolve.
        points = int(min(claims // 2 + 1, 6 + 3.2 * np.sqrt(claims), _MOST_POINTS))
        pi_n = self.latent.pi_n
        # P(I_0 = 0 | n) and P(I_0 = 1 | n), as coefficients of 1 and A(n).
        chances = [[1 - pi_n, pi_n - 1], [pi_n, 1 - pi_n]]
        mixes, w_values = [], []
        for (q, weights), chance in zip(self.latent.mixing_law(values, points), chances):
            mixes.append(np.outer(weights, chance))
            w_values.append(q / self.latent.pi_x - 1)
        return SarmanovLevels(self, np.vstack(mixes), np.concatenate(w_values))

    def draw_hazards(
        self, values: Array, ranks: Array, n: Array, rng: np.random.Generator
    ) -> Array:
        latent, kernel = self.latent, self.claim_kernel
        chance = latent.pi_n + (1 - latent.pi_n) * self.count_kernel.slope(ranks)
        indicator = rng.random(len(chance)) < chance
        q = latent.draw_q(self.completed(values), indicator, rng)
        w = np.repeat(q / latent.pi_x - 1, n)

        # Rejection from the density 1 + W g'(u) suits any kernel, as -odds <= g' <= 1.
        ceiling = 1 + np.maximum(w, -kernel._odds * w)
        u = np.empty(len(w))
        waiting = np.arange(len(w))
        while len(waiting):
            u[waiting] = np.maximum(rng.random(len(waiting)), 1e-17)
            density = 1 + w[waiting] * kernel.slope(u[waiting])
            waiting = waiting[rng.random(len(waiting)) * ceiling[waiting] > density]
        return -np.log1p(-u)
