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

from sarmcrm._probability.copulas.canonical import canonical_moments, gauss_rule, next_moment_range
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
        least = max(0, self.pi_n + self.pi_x - 1)
        most = min(self.pi_n, self.pi_x)
        return least / both - 1, most / both - 1

    def q_moments(self, thetas: Sequence[float] | Array) -> Array:
        """E[Q^k | I_0] for k from 0 to the order; one row for each value of I_0.

        As Q = pi_x (1 + W), it is pi_x^k times the sum over j of C(k, j) E[W^j | I_0].
        """
        # The thetas pair up by order, after E[W^0] = 1, E[Z] = 0 and E[W] = 0.
        pairs = np.reshape([1.0, 0.0, 0.0, *thetas], (-1, 2))
        w_moments = self.loadings @ pairs.T
        to_q = np.zeros((len(pairs), len(pairs)))
        for k in range(len(pairs)):
            for j in range(k + 1):
                to_q[j, k] = comb(k, j) * self.pi_x**k
        return w_moments @ to_q

    def pmf(self, thetas: Sequence[float] | Array) -> Array:
        """P(I_0 = a, the first i of the k claim indicators are 1 and the rest 0), at [a, i].

        It is P(I_0 = a) E[Q^i (1 - Q)^(k - i) | I_0 = a], expanded in powers of Q.
        """
        k = order_of(thetas)
        expansion = np.zeros((k + 1, k + 1))
        for i in range(k + 1):
            for j in range(i, k + 1):
                expansion[j, i] = _coefficient(k, i, j)
        return self.weights[:, None] * (self.q_moments(thetas) @ expansion)

    def box(self, earlier: Sequence[float] | Array, claims: float) -> tuple[Array, Array]:
        """Bounds on `loadings @ next two thetas`, for a law of up to `claims` claims.

        An infinite `claims` asks for coherence.
        """
        # The next moment of Q is its value at two zero thetas, plus pi_x^k times that of W.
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
        """Whether the thetas describe a law of `claims` claims, up to rounding."""
        distance = np.abs(self.nearest(thetas, claims) - thetas).max()
        return bool(distance <= 100 * TOLERANCE)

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
            (fixed,) = held
            left, right = self.free_range(low, high, fixed, held[fixed])
            pair[1 - fixed] = (left + right) / 2
            return pair, float(right - left)
        position = self.loadings @ pair
        margin = min((position - low).min(), (high - position).min())
        return pair, float(margin)

    def free_range(self, low: Array, high: Array, fixed: int, value: float) -> tuple[float, float]:
        """The range of a step's other theta within a `box`, if the one at `fixed` has `value`."""
        room = np.array([low, high]) - self.loadings[:, fixed] * value
        # Each I_0 gives an interval, whose ends a negative loading swaps. Both must hold.
        ends = room / self.loadings[:, 1 - fixed]
        return ends.min(axis=0).max(), ends.max(axis=0).min()

    def interval_given(self, held: Mapping[int, float], claims: float) -> tuple[float, float]:
        """The range of theta01 that leaves room for held values of theta12 or theta012."""

        def margin(theta01: float) -> float:
            _, room = self.feasible_pair([theta01], claims, held)
            return room + 1e-13  # so that rounding cannot push a point on the edge outside

        def towards(end: float) -> float:
            """The last theta01 with room, on the way from the centre to an end."""
            return end if margin(end) >= 0 else optimize.brentq(margin, centre, end)

        ends = self.interval()
        centre = 0.0
        if margin(centre) < 0:
            options = {"xatol": 1e-12}
            centre = optimize.minimize_scalar(lambda t: -margin(t), bounds=ends, options=options).x
        if margin(centre) < -TOLERANCE:
            raise ValueError("No value of theta01 is admissible beside the fixed thetas.")
        if margin(centre) < 0:
            return centre, centre
        low, high = towards(ends[0]), towards(ends[1])
        if high - low < 1e-5:  # a single point, which only the slack in `margin` may have widened
            return centre, centre
        return low, high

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


def _coefficient(k: int, i: int, j: int) -> int:
    """The coefficient of Q^j in Q^i (1 - Q)^(k - i), for j >= i."""
    return (-1) ** (j - i) * comb(k - i, j - i)


def _nearest_on_outline(corners: Array, point: Array) -> Array:
    """Project the point onto each edge of a polygon, and take the nearest of those feet."""
    edges = np.roll(corners, -1, axis=0) - corners
    squared_lengths = np.maximum(np.sum(edges**2, axis=1), 1e-300)  # corners may coincide
    along = np.sum((point - corners) * edges, axis=1) / squared_lengths
    feet = corners + np.clip(along, 0, 1)[:, None] * edges
    squared_distances = np.sum((feet - point) ** 2, axis=1)
    return feet[np.argmin(squared_distances)]


def _next_moment_range(moments: Array, claims: float) -> tuple[float, float]:
    """The range of E[Q^k], given the lower moments, for `claims` exchangeable indicators."""
    k = len(moments)
    if np.isinf(claims):
        return next_moment_range(canonical_moments(moments))
    n = int(claims)
    if n == k:
        # The chance of a pattern with i ones is a known part plus (-1)^(k - i) E[Q^k]. It cannot
        # be negative, so the patterns bound E[Q^k] from below and from above in turn.
        known = []
        for i in range(k + 1):
            known.append(sum(_coefficient(k, i, j) * moments[j] for j in range(i, k)))
        return -min(known[k::-2]), min(known[k - 1 :: -2])
    # The law must leave room for later steps: it mixes draws from urns with 0 to n ones.
    # `urns[j, i]` is the chance that j draws from the urn with i ones are all ones.
    urns = np.empty((k + 1, n + 1))
    for j in range(k + 1):
        urns[j] = [comb(i, j) / comb(n, j) for i in range(n + 1)]
    low = optimize.linprog(urns[k], A_eq=urns[:k], b_eq=moments).fun
    high = -optimize.linprog(-urns[k], A_eq=urns[:k], b_eq=moments).fun
    return low, high
