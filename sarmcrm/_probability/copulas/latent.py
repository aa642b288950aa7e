"""The latent Bernoulli law: which thetas are admissible, which are coherent, and the law of Q.

Thetas come in the order theta01, theta12, theta012, theta123, theta0123, ... Given I_0, they fix
the moments of Q (for k claims, the chance that all k indicators are 1). Every constraint on a
step's two thetas is then one interval for the next moment given I_0 = 0, and one given I_0 = 1.

With W = Q / pi_x - 1 and Z = I_0 / pi_n - 1 (the paper's sections 4.1 and 4.2),

    theta_{1..k} = E[W^k],    theta_{01..k} = E[Z W^k].
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import optimize

from sarmcrm._probability.copulas.canonical import canonical_moments, gauss_rule, last_moment
from sarmcrm._typing import Array

TOLERANCE = 1e-9  # how far rounding may leave a theta outside its set


def theta_names(order: int) -> list[str]:
    names = ["theta01"]
    for k in range(2, order + 1):
        claims = "".join(str(j) for j in range(1, k + 1))
        names += [f"theta{claims}", f"theta0{claims}"]
    return names


def order_of(thetas: Sequence[float] | Array) -> int:
    return (len(thetas) + 1) // 2


@dataclass(frozen=True)
class Latent:
    """The latent indicators for kernels with calibration probabilities `pi_n` and `pi_x`."""

    pi_n: float
    pi_x: float

    @property
    def weights(self) -> Array:
        """P(I_0 = 0) and P(I_0 = 1)."""
        return np.array([1 - self.pi_n, self.pi_n])

    @property
    def loadings(self) -> Array:
        """Maps a step's two thetas to E[W^k] given I_0 = 0 and given I_0 = 1."""
        return np.array([[1.0, -self.pi_n / (1 - self.pi_n)], [1.0, 1.0]])

    def interval(self) -> tuple[float, float]:
        """The range of theta01 = P(I_0 = I_1 = 1) / (pi_n pi_x) - 1, from Frechet's bounds."""
        both = self.pi_n * self.pi_x
        least, most = max(0, self.pi_n + self.pi_x - 1), min(self.pi_n, self.pi_x)
        return least / both - 1, most / both - 1

    def q_moments(self, thetas: Sequence[float] | Array) -> Array:
        """E[Q^k | I_0] for k from 0 to the order; one row for each value of I_0.

        As Q = pi_x (1 + W), it is pi_x^k times the sum over j of C(k, j) E[W^j | I_0].
        """
        w = self.loadings @ np.reshape([1.0, 0.0, 0.0, *thetas], (-1, 2)).T
        orders = range(w.shape[1])
        return w @ np.array([[comb(k, j) * self.pi_x**k for k in orders] for j in orders])

    def pmf(self, thetas: Sequence[float] | Array) -> Array:
        """P(I_0 = a, the first i of the k claim indicators are 1 and the rest 0), at [a, i].

        It is P(I_0 = a) E[Q^i (1 - Q)^(k - i) | I_0 = a], expanded in powers of Q.
        """
        k = order_of(thetas)
        signs = [
            [(-1) ** (j - i) * comb(k - i, j - i) if j >= i else 0 for i in range(k + 1)]
            for j in range(k + 1)
        ]
        return self.weights[:, None] * (self.q_moments(thetas) @ np.array(signs))

    def box(self, earlier: Sequence[float] | Array, claims: float) -> tuple[Array, Array]:
        """Bounds on `loadings @ next two thetas`, for a law of up to `claims` claims.

        An infinite `claims` asks for coherence.
        """
        moments = self.q_moments([*earlier, 0.0, 0.0])
        k = moments.shape[1] - 1
        ranges = np.array([_next_moment_range(row[:-1], claims) for row in moments])
        bounds = (ranges - moments[:, -1:]) / self.pi_x**k
        return bounds[:, 0], np.maximum(bounds[:, 0], bounds[:, 1])

    def polygon(self, earlier: Sequence[float] | Array, claims: float) -> Array:
        """The corners of the next two thetas' parallelogram, in order around it."""
        low, high = self.box(earlier, claims)
        corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
        return np.linalg.solve(self.loadings, corners.T).T

    def default_pair(self, theta01: float) -> tuple[float, float]:
        """theta12 and theta012 when claims are independent given I_0."""
        r = self.pi_n / (1 - self.pi_n)
        return r * theta01**2, (1 - r) * theta01**2

    def holds(self, thetas: Sequence[float] | Array, claims: float) -> bool:
        return bool(np.abs(self.nearest(thetas, claims) - thetas).max() <= 100 * TOLERANCE)

    def nearest(self, thetas: Sequence[float] | Array, claims: float = np.inf) -> Array:
        """Move each step's pair the least distance into its set. theta01, and so E[S], stays."""
        moved = [float(np.clip(thetas[0], *self.interval()))]
        for pair in np.reshape(thetas[1:], (-1, 2)):
            low, high = self.box(moved, claims)
            position = self.loadings @ pair
            if np.any(position < low) or np.any(position > high):
                pair = _nearest_on_outline(self.polygon(moved, claims), pair)
            moved += list(pair)
        return np.array(moved)

    def feasible_pair(
        self, earlier: Sequence[float] | Array, claims: float, held: Mapping[int, float]
    ) -> tuple[Array, float]:
        """A central point of the next step's set with the `held` coordinates, and its margin.

        The margin is negative where no such point exists.
        """
        low, high = self.box(earlier, claims)
        pair = np.linalg.solve(self.loadings, (low + high) / 2)
        pair[list(held)] = list(held.values())
        if len(held) == 1:
            ((i, value),) = held.items()
            ends = (np.array([low, high]) - self.loadings[:, i] * value) / self.loadings[:, 1 - i]
            left, right = ends.min(axis=0).max(), ends.max(axis=0).min()
            pair[1 - i] = (left + right) / 2
            return pair, float(right - left)
        position = self.loadings @ pair
        return pair, float(min((position - low).min(), (high - position).min()))

    def interval_given(self, held: Mapping[int, float], claims: float) -> tuple[float, float]:
        """The range of theta01 that leaves room for held values of theta12 or theta012."""

        def margin(theta01: float) -> float:
            return self.feasible_pair([theta01], claims, held)[1] + 1e-13

        ends = self.interval()
        centre = 0.0
        if margin(centre) < 0:
            options = {"xatol": 1e-12}
            centre = optimize.minimize_scalar(lambda t: -margin(t), bounds=ends, options=options).x
        if margin(centre) < -TOLERANCE:
            raise ValueError("No value of theta01 is admissible beside the fixed thetas.")
        if margin(centre) < 0:
            return centre, centre
        low, high = (e if margin(e) >= 0 else optimize.brentq(margin, centre, e) for e in ends)
        return (centre, centre) if high - low < 1e-5 else (low, high)

    def mixing_law(self, thetas: Array, size: int) -> list[tuple[Array, Array]]:
        """For each I_0, `size` Gauss points and weights for the law of Q."""
        return [gauss_rule(canonical_moments(row), size) for row in self.q_moments(thetas)]

    def draw_q(self, thetas: Array, indicator: Array, rng: np.random.Generator) -> Array:
        """Draw Q for policies with the given I_0, from coherent thetas."""
        q = np.empty(len(indicator))
        for value, moments in enumerate(self.q_moments(thetas)):
            rows = indicator == value
            canonical = canonical_moments(moments)
            mean, spread, *higher = canonical
            # A Beta law can match only two moments, and degenerates at the ends of their range.
            if higher or min(mean, 1 - mean, spread, 1 - spread) < TOLERANCE:
                points, weights = gauss_rule(canonical, 128)
                q[rows] = rng.choice(points, size=rows.sum(), p=weights)
            else:
                # A Beta(a, b) law has the spread 1 / (a + b + 1).
                total = 1 / spread - 1
                q[rows] = rng.beta(mean * total, (1 - mean) * total, size=rows.sum())
        return q


def _nearest_on_outline(corners: Array, point: Array) -> Array:
    edges = np.roll(corners, -1, axis=0) - corners
    along = np.sum((point - corners) * edges, axis=1) / np.maximum(np.sum(edges**2, axis=1), 1e-300)
    feet = corners + np.clip(along, 0, 1)[:, None] * edges
    return feet[np.argmin(np.sum((feet - point) ** 2, axis=1))]


def _next_moment_range(moments: Array, claims: float) -> tuple[float, float]:
    """The range of E[Q^k], given the lower moments, for `claims` exchangeable indicators."""
    k = len(moments)
    if np.isinf(claims):
        canonical = canonical_moments(moments)
        return last_moment([*canonical, 0.0]), last_moment([*canonical, 1.0])
    n = int(claims)
    if n == k:
        # Each pattern's probability is a known part, plus or minus the unknown moment.
        known = [
            sum((-1) ** (j - i) * comb(k - i, j - i) * moments[j] for j in range(i, k))
            for i in range(k + 1)
        ]
        return max(-p for p in known[k::-2]), min(known[k - 1 :: -2])
    # The law must leave room for later steps: it mixes draws from urns with 0 to n ones.
    urns = np.array([[comb(i, j) / comb(n, j) for i in range(n + 1)] for j in range(k + 1)])
    low, high = (optimize.linprog(s * urns[k], A_eq=urns[:k], b_eq=moments).fun for s in (1, -1))
    return low, -high
