"""The count of one or many policies, and its joint law with the latent levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows
from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.calculus.interpolation import tabulated
from sarmcrm._probability.copulas.copula import INDEPENDENT, LatentLevels
from sarmcrm._probability.families.count_forms import CountForm
from sarmcrm._typing import Array, Numeric, Selection

# Series run over every count up to 2,000, and then over a grid that thins as their terms flatten.
# That grid ends just above 1e8, and each knot is weighted by the number of counts it stands for.
_THINNING_GRID = np.round(2000 * 1.0005 ** np.arange(22_000))
_KNOTS = np.unique(np.append(np.arange(2000), _THINNING_GRID))
_KNOT_WEIGHTS = np.gradient(_KNOTS)
LARGEST_MEAN = 1e7  # of a count that is tabulated; such a table takes 80 MB per latent level

# Weights c(n) with c(0) = 0, whose mean over policies is wanted.
_WEIGHTS: dict[str, Callable[[Array], Array]] = {
    "claimants": lambda n: np.minimum(n, 1.0),
    "claims": lambda n: n,
    "pairs": lambda n: n * (n - 1),
}


class CountTable(NamedTuple):
    """`joint[k, n]` is P(latent level k, N = n) for n >= 1, and zero at n = 0."""

    n: Array
    joint: Array


@dataclass(frozen=True, eq=False)
class CountLaw:
    """The law of N, with the methods of a frozen SciPy law. `mu` may have one entry per policy."""

    form: CountForm
    mu: Numeric
    shapes: tuple[float, ...] = ()
    _sums: dict[Hashable, Array] = field(default_factory=dict, init=False, repr=False)

    def take(self, rows: Selection | int) -> CountLaw:
        return replace(self, mu=at_rows(self.mu, rows))

    def pmf(self, n: Numeric) -> Numeric:
        possible = np.greater_equal(n, 0) & np.equal(n, np.floor(n))
        return self.form.mass(np.where(possible, n, 0), self.mu, *self.shapes) * possible

    def sf(self, n: Numeric) -> Numeric:
        tail = self.form.tail(np.floor(np.maximum(n, 0)), self.mu, *self.shapes)
        return np.where(np.less(n, 0), 1.0, tail)[()]

    def cdf(self, n: Numeric) -> Numeric:
        return 1 - self.sf(n)

    def ppf(self, q: Numeric) -> Numeric:
        return self.isf(1 - np.asarray(q))

    def isf(self, tail: Numeric) -> Numeric:
        """The least n with P(N > n) <= tail, by doubling and then by bisection."""
        shape = np.shape(tail)
        tail = np.ravel(tail)
        if np.ndim(self.mu) == 0 and len(tail) > 1:
            # Many tails of one law are looked up in a table between the two extreme answers.
            first = self.isf(tail.max())
            last = self.isf(tail.min())
            table = self.sf(np.arange(first, last + 1))
            return first + np.searchsorted(-table, -tail).reshape(shape)
        # Once the doubling ends, each answer lies in (low, high].
        low = np.full(len(tail), -1)
        high = np.zeros(len(tail), dtype=np.int64)
        rows = np.arange(len(tail))
        while len(rows):
            rows = rows[self.take(rows).sf(high[rows]) > tail[rows]]
            low[rows] = high[rows]
            high[rows] = 2 * high[rows] + 1
        rows = np.flatnonzero(high - low > 1)
        while len(rows):
            middle = (low[rows] + high[rows]) // 2
            above = self.take(rows).sf(middle) > tail[rows]
            low[rows[above]] = middle[above]
            high[rows[~above]] = middle[~above]
            rows = rows[high[rows] - low[rows] > 1]
        return high.reshape(shape)[()]

    def mean(self) -> Numeric:
        return self.form.mean(self.mu, *self.shapes)

    def var(self) -> Numeric:
        """E[N (N - 1)] + E[N] - E[N]^2."""
        pairs = self.expected("pairs", INDEPENDENT, "policies")[0]
        return pairs + self.mean() * (1 - self.mean())

    def rank_tail(self, n: Numeric, among: str) -> Numeric:
        """The share of policies, or of claims, whose count exceeds n."""
        if among == "policies":
            return self.sf(n)
        return self.form.size_biased_tail(np.maximum(n, 0), self.mu, *self.shapes)

    def rank_mass(self, n: Numeric, among: str) -> Numeric:
        """p(n), or among claims p*(n) = n p(n) / E[N]."""
        if among == "policies":
            return self.pmf(n)
        return n * self.pmf(n) / self.mean()

    def levels_given(self, n: Numeric, levels: LatentLevels, among: str) -> Array:
        """P(latent level | N = n), with the latent levels on the first axis."""
        return levels.given_count(self.rank_tail(n, among), self.rank_mass(n, among))

    def expected(self, what: str, levels: LatentLevels, among: str) -> Array:
        """The expected "claimants", "claims" or "pairs" of a policy, at each latent level."""
        if what == "claims" and levels is INDEPENDENT:
            return np.asarray(self.mean())[None]
        key = (what, levels.count_key, among)
        if key not in self._sums:
            self._sums[key] = self.per_claim(what, levels.count_basis, among) * self.mean()
        return levels.for_counts(self._sums[key])

    def per_claim(self, what: str, basis: Callable[[Array], Array], among: str) -> Array:
        """E[c(N) times the mean of G' over the count's ranks] / E[N], for each function G.

        Summed by parts, with R the tail of the ranks, this is the sum over n >= 0 of
        (c(n + 1) - c(n)) G(R(n)) / E[N]. Among claims c(n) first becomes c(n) E[N] / n, as a
        policy's chance is that multiple of its ranks' width.
        """

        def with_total(eta: Array) -> list[Array]:
            sums = replace(self, mu=np.exp(eta))._sum_by_parts(_WEIGHTS[what], basis, among)
            # The table judges its accuracy on its first function, so that one involves all sums.
            return [np.abs(sums).sum(axis=0), *sums]

        eta = np.log(np.maximum(self.mu, 1e-100))
        _, *sums = tabulated(with_total, eta, width=0.5)
        return np.array(sums)

    def kappa(self, score_tail: Callable[[Array], Array], among: str) -> Array:
        """The paper's kappa_N = E[N A(N)] / E[N] (section 4.3), from a `count_score_tail`."""
        return self.per_claim("claims", lambda tail: score_tail(tail)[None], among)[0]

    def _sum_by_parts(
        self, weight: Callable[[Array], Array], basis: Callable[[Array], Array], among: str
    ) -> Array:
        def per_rank(n: Array) -> Array:
            return weight(n) if among == "policies" else weight(n) / np.maximum(n, 1)

        functions = len(basis(np.zeros(1)))
        total = np.zeros((functions, len(self.mu)))
        # The knots are taken in growing blocks, and a policy drops out once its tail is spent.
        rows = np.arange(len(self.mu))
        start, stop = 0, 8
        while len(rows) and start < len(_KNOTS):
            n = _KNOTS[start:stop]
            law = replace(self, mu=self.mu[rows, None])
            increments = (per_rank(n + 1) - per_rank(n)) * _KNOT_WEIGHTS[start:stop]
            total[:, rows] += basis(law.rank_tail(n, among)) @ increments
            rows = rows[law.sf(n[-1])[:, 0] > 1e-15]
            start, stop = stop, stop + min(stop // 2, 2048)
        if len(rows):
            warn("The count law has mass beyond 1e8 claims, which is left out.", AccuracyWarning)
        return total / self.mean() if among == "policies" else total

    def require_modest_mean(self, purpose: str) -> None:
        if np.max(self.mean()) > LARGEST_MEAN:
            raise ValueError(
                f"A policy with a mean count of {np.max(self.mean()):.3g} is too large to "
                f"{purpose}: the limit is {LARGEST_MEAN:,.0f}. Check the exposure's unit."
            )

    def support_range(self) -> Array:
        """One policy's counts, up to where the rest is lost in rounding."""
        self.require_modest_mean("tabulate")
        # The neglected tail is relative to P(N > 0), so that rare claims keep their precision.
        neglected = max(1e-13 * self.sf(0), 1e-15)
        last = max(int(self.isf(neglected)), 1)
        last = min(last, 3 * int(LARGEST_MEAN))  # bounds the memory that a heavy tail takes
        return np.arange(last + 1)

    def table(self, levels: LatentLevels, among: str, n: Array | None = None) -> CountTable:
        """One policy's joint law of latent level and count, on a run of counts, by default all."""
        n = self.support_range() if n is None else n
        tails = self.rank_tail(np.append(n[0] - 1, n), among)
        joint_tails = levels.for_counts(levels.count_basis(tails))
        joint = -np.diff(joint_tails, axis=1)
        if among == "claims":
            joint *= self.mean() / np.maximum(n, 1)  # from p*(n) back to p(n)
        return CountTable(n, joint * (n > 0))

    def draw(self, size: int, among: str, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each policy's count, and the rank of each count that is not zero."""
        self.require_modest_mean("simulate")
        u = rng.random(size)
        n = self.isf(1 - u)
        claiming = np.flatnonzero(n)
        if among == "policies":
            return n, u[claiming]
        # Among claims a count holds another interval of ranks, in which a point is drawn afresh.
        law = self.take(claiming)
        positive = n[claiming]
        within = rng.random(len(claiming)) * law.rank_mass(positive, among)
        return n, np.clip(1 - law.rank_tail(positive, among) - within, 0, 1)
