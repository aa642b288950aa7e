"""The Gaussian copula of Oh, Ahn and Lee (2021).

The normal score Z_0 of the count's rank has the correlation rho01 with each claim's score z_j, and
two claims have rho12. The latent level is the claims' common factor W, a standard normal:

    z_j = sqrt(rho12) W + sqrt(1 - rho12) e_j,    Z_0 = a W + sqrt(1 - a^2) e_0,

with a = rho01 / sqrt(rho12). So it is a law for any number of claims if rho01^2 <= rho12 < 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from sarmcrm._probability.calculus import jet, normal
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas import gaussian_density
from sarmcrm._probability.copulas.copula import Copula, LatentLevels, LinearSet
from sarmcrm._probability.copulas.ranks import NO_MASS, ClaimGroups, ClaimRanks, CountRanks, Scores
from sarmcrm._typing import Array, Numeric

LARGEST_RHO12 = 0.99
_OPEN_END = 1e3  # a normal score that stands for infinity
_SHARPEST_STEP = 0.2  # the least sd of Z_0 given W that the grid of W resolves without widening
_RANK_ON_DEDUCTIBLE = 1e-3  # for a loss equal to its deductible, whose rank of 0 has no score
_LARGEST_HAZARD = 1e5  # stands for infinity, and keeps a claim's normal score finite
_LEAST_RANK = 1e-14  # a mixture's 1 - F cannot tell smaller ranks apart


def _on_first_axis(per_level: Array, values: Numeric) -> Array:
    """One number per latent level, on an axis in front of those of `values`."""
    return per_level.reshape((-1,) + (1,) * np.ndim(values))


class GaussianLevels(LatentLevels):
    """The trapezoid rule over W, which converges geometrically for such smooth integrands."""

    def __init__(self, rho01: float, rho12: float, claims: int) -> None:
        self.loading = np.sqrt(rho12)
        self.noise = np.sqrt(1 - rho12)
        self.a = rho01 / self.loading
        self.step_sd = np.sqrt(max(1 - self.a**2, _SHARPEST_STEP**2))
        # The share of step_sd^2 that is due to widening the step; see `count_basis`.
        self.excess = 1 - (1 - self.a**2) / self.step_sd**2
        # The integrand's narrowest factor is a normal density of this precision.
        precision = 1 + (self.a / self.step_sd) ** 2 + claims * rho12 / (1 - rho12)
        # Moments need the far values of W that carry a heavy tail, and the aggregate only the
        # likely ones. The spacing is in sds of that narrowest factor, and the reach in those of W.
        if claims <= 2:
            spacing, reach = 0.8, 12.0
        else:
            spacing, reach = 1.1, 6.5
        step = max(spacing / np.sqrt(precision), 0.03)  # the floor bounds the grid's size
        steps_per_side = np.ceil(reach / step)
        self.w = step * np.arange(-steps_per_side, steps_per_side + 1)
        self.weights = np.exp(normal.log_pdf(self.w))
        self.weights /= self.weights.sum()
        self.count_mix = self.claim_mix = np.eye(len(self.w))
        self.count_key = self.claim_key = (rho01, rho12, claims)

    def count_basis(self, tail: Numeric) -> Array:
        """P(W) P(Z_0 > z | W), where the second factor is Phi(x) with x = (a W - z) / sd.

        Near a = 1 that step is too sharp for a grid. It is then widened, and the Gram-Charlier
        series takes the `excess` variance back out.
        """
        z = np.clip(-special.ndtri(tail), -40, 40)  # only tails of 0 and 1 have scores beyond 40
        x = (self.a * _on_first_axis(self.w, z) - z) / self.step_sd
        above = special.ndtr(x)
        if self.excess > 1e-12:
            d = self.excess
            series = [0, d / 2, 0, -(d**2) / 8, 0, d**3 / 48]
            above += np.exp(normal.log_pdf(x)) * np.polynomial.hermite_e.hermeval(x, series)
        return _on_first_axis(self.weights, z) * above

    def given_count(self, tail: Numeric, mass: Numeric) -> Array:
        # Ranks beyond the grid are moved to its end, and a vanishing interval is widened.
        tail = np.clip(tail, 1e-28, 1 - 2e-9)
        top = np.minimum(tail + np.maximum(mass, 1e-9 * tail), 1.0)
        joint = self.count_basis(top) - self.count_basis(tail)
        return joint / joint.sum(axis=0)

    def _standardised(self, hazard: Numeric) -> tuple[Array, Array]:
        """A claim's normal score z, and its own noise e = (z - loading W) / noise at each W."""
        z = -special.ndtri_exp(-np.clip(hazard, 1e-300, _LARGEST_HAZARD))
        return z, (z - self.loading * _on_first_axis(self.w, z)) / self.noise

    def tail_basis(self, hazard: Numeric) -> Array:
        _, given = self._standardised(hazard)
        if np.max(hazard, initial=0) < 600:  # nothing can overflow, and this is quicker
            return special.ndtr(-given) * np.exp(hazard)
        return np.exp(special.log_ndtr(-given) + np.minimum(hazard, _LARGEST_HAZARD))

    def density_basis(self, hazard: Numeric) -> Array:
        z, given = self._standardised(hazard)
        return np.exp((z * z - given * given) / 2) / self.noise

    # Both mixes are the identity, so the products are skipped.

    def for_counts(self, basis: Array) -> Array:
        return basis

    def for_claims(self, basis: Array) -> Array:
        return basis


class Gaussian(Copula):
    name = "gaussian"
    title = "Gaussian"
    max_order = 2
    claim_score_variance = 1.0

    def step_names(self, order: int) -> tuple[str, ...]:
        return ("rho01",) if order == 1 else ("rho12",)

    def first_interval(self, held: Mapping[int, float], claims: float) -> tuple[float, float]:
        rho12 = held.get(0, LARGEST_RHO12)
        if not 0 <= rho12 <= LARGEST_RHO12:
            raise ValueError(f"rho12 must lie in [0, {LARGEST_RHO12}], and cannot be {rho12:g}.")
        return -np.sqrt(rho12), np.sqrt(rho12)

    def step_set(
        self, earlier: Array, held: Mapping[int, float], claims: float
    ) -> tuple[Array, LinearSet]:
        least = min(earlier[0] ** 2, LARGEST_RHO12)
        start = held.get(0, least + 0.1 * (LARGEST_RHO12 - least))  # a little inside the range
        region = LinearSet(np.ones((1, 1)), np.array([least]), np.array([LARGEST_RHO12]))
        return np.array([start]), region

    def coherent_set(self, values: Array) -> LinearSet:
        # The first row is the tangent of rho12 >= rho01^2 at the present rho01.
        rows = np.array([[-2 * values[0], 1.0], [0.0, 1.0]])
        lower = np.array([-(values[0] ** 2), -np.inf])
        upper = np.array([np.inf, LARGEST_RHO12])
        return LinearSet(rows, lower, upper)

    def into_coherent_set(self, values: Array, held: Mapping[int, float]) -> Array:
        return values if held else self.nearest_coherent(values)

    def nearest_coherent(self, values: Array) -> Array:
        rho01 = np.clip(values[0], -0.9999, 0.9999)
        return np.array([rho01, *np.clip(values[1:], rho01**2, 0.9999)])

    def completed(self, values: Array) -> Array:
        return values if len(values) > 1 else np.array([values[0], values[0] ** 2])

    def count_scores(self, ranks: CountRanks) -> Scores:
        """The normal scores of F(n - 1) and of F(n), each from its smaller tail."""
        below, above = ranks.log_below, ranks.log_above
        up_to = _log_add(below, ranks.log_mass)
        from_here = _log_add(above, ranks.log_mass)
        low = _score(below, from_here)
        # F(n - 1) = 0 has a log near NO_MASS, and not minus infinity.
        nothing_below = below.value < 0.9 * NO_MASS
        low = jet.where(nothing_below, Jet(-_OPEN_END), low)
        return Scores((low, _score(up_to, above)))

    def claim_scores(self, ranks: ClaimRanks) -> Scores:
        """The normal scores at the two ends of a claim's ranks."""
        # A loss that was recorded as exactly its deductible was in truth a little above it.
        on_deductible = (ranks.log_from.value == 0) & ~ranks.interval
        log_from = _floored(ranks.log_from - _RANK_ON_DEDUCTIBLE * on_deductible)
        low = normal.score_of_tail(log_from)
        if not ranks.interval.any():
            return Scores((low, low))
        # A fixed amount holds a share of P(X >= x), and its ranks end where the rest begins.
        # The other claims get a placeholder of -1, as their `high` is replaced or never read.
        fixed = ranks.interval & ~ranks.censored
        log_share = (ranks.log_density - log_from) * fixed
        below_one = np.minimum(log_share.value, -1e-14)
        log_share = log_share.with_value(np.where(fixed, below_one, -1.0))
        high = normal.score_of_tail(log_from + jet.log_one_minus_exp(log_share))
        high = jet.where(ranks.censored, Jet(_OPEN_END), high)
        return Scores((low, high), ranks.interval)

    def log_ratio(self, count: Scores, claims: ClaimGroups, values: Sequence[Jet]) -> Jet:
        return gaussian_density.log_ratio(count, claims, values)

    def nodes(self, number: Array, has_interval: Array, whole_policies: bool) -> Array:
        return gaussian_density.nodes(number, has_interval)

    def count_score_tail(self, tail: Numeric) -> Numeric:
        """The integral of z phi(z) above a point is phi at that point."""
        return np.exp(normal.log_pdf(special.ndtri(tail)))

    def levels(self, values: Array, claims: int) -> LatentLevels:
        rho01, rho12 = float(values[0]), float(values[1])
        # One claim's law is free of rho12, so take one that keeps both sides smooth.
        if claims == 1:
            rho12 = abs(rho01)
        return GaussianLevels(rho01, max(rho12, 0.9 * rho01**2, 1e-12), claims)

    def draw_hazards(
        self, values: Array, ranks: Array, n: Array, rng: np.random.Generator
    ) -> Array:
        rho01, rho12 = self.completed(values)
        count_score = special.ndtri(np.clip(ranks, 1e-300, 1 - 1e-16))
        # Given Z_0, a policy's claims still share the variance rho12 - rho01^2.
        shared = np.sqrt(max(rho12 - rho01**2, 0)) * rng.standard_normal(len(n))
        z = np.repeat(rho01 * count_score + shared, n)
        z += np.sqrt(1 - rho12) * rng.standard_normal(len(z))
        return -special.log_ndtr(-z)


def _log_add(a: Jet, b: Jet) -> Jet:
    """log(exp(a) + exp(b)), without a stage, and from the larger so that nothing cancels."""
    a_larger = a.value > b.value
    larger = jet.where(a_larger, a, b)
    smaller = jet.where(a_larger, b, a)
    return larger + jet.softplus(smaller - larger)


def _score(log_below: Jet, log_above: Jet) -> Jet:
    """The normal score of a rank, from the smaller of its two tails, which keeps more digits."""
    upper_half = log_above.value < log_below.value
    smaller = jet.where(upper_half, log_above, log_below)
    return normal.score_of_tail(smaller) * np.where(upper_half, 1.0, -1.0)


def _floored(log_from: Jet) -> Jet:
    """Lift ranks to `_LEAST_RANK`, since a rank of zero has a score of minus infinity."""
    at_bottom = log_from.value > -_LEAST_RANK
    if not at_bottom.any():
        return log_from
    return jet.where(at_bottom, Jet(-_LEAST_RANK), log_from)
