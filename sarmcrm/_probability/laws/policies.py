"""The joint law of counts and claims for many policies at once: moments and simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows
from sarmcrm._probability.copulas.copula import INDEPENDENT, Dependence, LatentLevels
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._typing import Array, Numeric, Selection

MOST_SIMULATED_CLAIMS = 200_000_000  # about 10 GB while they are drawn


class Perils(NamedTuple):
    """Kinds of claim. Each claim is of a kind drawn with these shares, and is ranked within it.

    A share may have one entry per policy.
    """

    shares: tuple[Numeric, ...]
    laws: tuple[SeverityLaw, ...]

    @classmethod
    def single(cls, law: SeverityLaw) -> Perils:
        return cls((1.0,), (law,))

    def map(self, change: Callable[[SeverityLaw], SeverityLaw]) -> Perils:
        return Perils(self.shares, tuple(map(change, self.laws)))

    def take(self, rows: Selection | int) -> Perils:
        shares = tuple(at_rows(share, rows) for share in self.shares)
        return Perils(shares, tuple(law.take(rows) for law in self.laws))

    def average(self, value: Callable[[SeverityLaw], Numeric]) -> Numeric:
        if len(self.laws) == 1:
            return value(self.laws[0])
        return sum(share * value(law) for share, law in zip(self.shares, self.laws))

    def moment(self, levels: LatentLevels, power: int) -> Array:
        return self.average(lambda law: law.moment(levels, power))

    def is_finite(self, power: int) -> Numeric:
        """Whether the moment exists for every kind of claim that has a share."""
        infinite_share = self.average(lambda law: 1.0 * ~law.is_finite(power))
        return infinite_share == 0

    @property
    def is_layer(self) -> bool:
        return any(law.is_layer for law in self.laws)

    def mean_at(self, levels: LatentLevels, weights: Numeric, power: int = 1) -> Numeric:
        """A moment of a claim that reaches the layer, with these weights on the latent levels."""
        with np.errstate(invalid="ignore", divide="ignore"):
            total = (weights * self.moment(levels, power)).sum(axis=0)
            reaching = (weights * self.moment(levels, 0)).sum(axis=0)
            mean = total / reaching
        return np.where(self.is_finite(power), mean, np.inf)[()]

    def margin_mean(self) -> Numeric:
        """E[X], for a loss that reaches the layer."""
        return self.mean_at(INDEPENDENT, 1.0)


class DrawnClaims(NamedTuple):
    n: Array
    policy: Array
    amounts: Array


@dataclass(frozen=True, eq=False)
class PolicyLaws:
    """Independent policies that share their families and their dependence.

    With Y a claim's payment and L the latent level, every moment is a sum over L, such as

        E[S] = sum over k of E[N; L = k] E[Y | L = k].
    """

    count: CountLaw
    perils: Perils
    dependence: Dependence

    def take(self, rows: Selection | int) -> PolicyLaws:
        return replace(self, count=self.count.take(rows), perils=self.perils.take(rows))

    def as_a_book(self) -> PolicyLaws:
        """One policy's law, with its numbers as arrays of one entry."""
        count = replace(self.count, mu=np.array([self.count.mu]))
        perils = self.perils.map(lambda law: replace(law, scale=np.array([law.scale])))
        return PolicyLaws(count, perils, self.dependence)

    def _expected(self, what: str, levels: LatentLevels) -> Array:
        return self.count.expected(what, levels, self.dependence.among)

    def total_of_powers(self, power: int) -> Numeric:
        """E[sum over claims of Y^power]. With no exposure it is 0, however heavy the tail."""
        levels = self.dependence.pooled_levels()
        total = (self._expected("claims", levels) * self.perils.moment(levels, power)).sum(axis=0)
        return np.where(self.perils.is_finite(power) | (self.count.mu == 0), total, np.inf)[()]

    def mean(self) -> Numeric:
        """E[S]; for the Sarmanov copula it is the paper's closed form of section 4.3."""
        return self.total_of_powers(1)

    def mean_count(self) -> Numeric:
        """The expected number of claims that reach the layer."""
        return self.total_of_powers(0) if self.perils.is_layer else self.count.mean()

    def var(self) -> Numeric:
        """Var(S), from E[S^2] = E[N Y_1^2] + E[N (N - 1) Y_1 Y_2]."""
        levels = self.dependence.levels(2)
        pairs = self._expected("pairs", levels)
        products = (pairs * self.perils.moment(levels, 1) ** 2).sum(axis=0)
        second = np.where(np.isinf(self.count.var()), np.inf, self.total_of_powers(2) + products)
        mean = self.mean()
        variances = np.array(variance(second, mean))
        # E[S^2] is good to about 1e-7, which is too little where E[S]^2 takes nearly all of it.
        has_cancelled = (self.count.mu > 10_000) & (variances < 1e-4 * mean**2)
        for row in np.flatnonzero(has_cancelled):
            variances.flat[row] = self.take(int(row))._variance_about_the_mean()
        return variances[()]

    def _variance_about_the_mean(self) -> float:
        """Var(S) of one policy, as a sum over its counts and latent levels.

        With m a claim's mean at a latent level, it is E[sum of Y^2] + E[(N m - E[S])^2 - N m^2].
        """
        count = self.count
        levels = self.dependence.levels(2)
        n = np.arange(count.isf(1 - 1e-15), count.isf(1e-15) + 1)
        joint = count.table(levels, self.dependence.among, n).joint
        claim = self.perils.moment(levels, 1).reshape(-1, 1)
        mean = np.sum(joint * n * claim)
        between = np.sum(joint * ((n * claim - mean) ** 2 - n * claim**2))
        # The table leaves out N = 0, which the last term adds.
        return float(self.total_of_powers(2) + between + count.pmf(0) * mean**2)

    def _as_if_exposed(self) -> CountLaw:
        """The count with a minute mean in place of zero, where a claim's law has a limit."""
        if np.all(self.count.mu > 0):
            return self.count
        return replace(self.count, mu=np.maximum(self.count.mu, 1e-100))

    def observed_mean(self) -> Numeric:
        """E[Y], the mean of a claim drawn from the pool."""
        levels = self.dependence.pooled_levels()
        weights = self._as_if_exposed().expected("claims", levels, self.dependence.among)
        return self.perils.mean_at(levels, weights)

    def claimant_mean(self) -> Numeric:
        """E[X | N > 0], the mean of a claim of a random policy that has one."""
        count = self._as_if_exposed()
        among = self.dependence.among
        if not self.perils.is_layer:
            levels = self.dependence.levels(1)
            return self.perils.mean_at(levels, count.expected("claimants", levels, among))
        # A claimant of the layer has some loss in it, so each latent level is weighted by
        # 1 - E[(1 - reach)^N]. That is a product over all claims, which needs more latent levels.
        levels = self.dependence.levels(12)
        reach = np.clip(self.perils.moment(levels, 0), 1e-300, 1 - 1e-16)
        weights = np.zeros_like(reach)
        n = 1
        while np.max(count.sf(n - 1) / count.sf(0)) > 1e-10:
            joint = count.pmf(n) * count.levels_given(n, levels, among)
            weights += joint * -np.expm1(n * np.log1p(-reach))
            n += 1
        return self.perils.mean_at(levels, weights / reach)

    def draw_hazards(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return draw_hazards(self.count, self.dependence, size, rng)

    def draw(self, size: int, rng: np.random.Generator) -> DrawnClaims:
        """The payments of the claims that reach the layer, in policy order."""
        n, hazards = self.draw_hazards(size, rng)
        policy = np.repeat(np.arange(size), n)
        kinds = np.zeros(len(policy), np.intp)
        if len(self.perils.laws) > 1:
            kinds = draw_kinds(self.perils.shares, policy, rng)
        amounts = np.empty(len(policy))
        reaches = np.empty(len(policy), bool)
        for kind, peril in enumerate(self.perils.laws):
            rows = np.flatnonzero(kinds == kind)
            law = peril.take(policy[rows])
            loss = law.loss_at(hazards[rows])
            amounts[rows] = law.payment(loss)
            reaches[rows] = (loss > law.attachment) | (law.attachment == law.deductible)
        policy = policy[reaches]
        return DrawnClaims(np.bincount(policy, minlength=size), policy, amounts[reaches])


def draw_kinds(shares: Sequence[Numeric], policy: Array, rng: np.random.Generator) -> Array:
    """The kind of each claim, from the shares of its `policy`."""
    # The kind is the number of shares that a uniform draw can pay for in full.
    left = rng.random(len(policy))
    kinds = np.zeros(len(policy), np.intp)
    for share in shares[:-1]:
        left -= at_rows(share, policy)
        kinds += left > 0
    return kinds


def draw_hazards(
    count: CountLaw, dependence: Dependence, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each policy's count, and each claim's cumulative hazard, in policy order."""
    expected = size * np.mean(count.mean())
    if expected > MOST_SIMULATED_CLAIMS:
        raise ValueError(
            f"That would simulate about {expected:.3g} claims, and the limit is "
            f"{MOST_SIMULATED_CLAIMS:,}. Check the mean count, or draw fewer policies at a time."
        )
    n, ranks = count.draw(size, dependence.among, rng)
    return n, dependence.copula.draw_hazards(dependence.values, ranks, n[n > 0], rng)


def variance(second: Numeric, mean: Numeric) -> Numeric:
    """The variance from the first two moments. It is infinite if the second moment is."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(second), np.inf, np.maximum(second - mean**2, 0))[()]


def limited_to(policies: PolicyLaws, limit: float) -> PolicyLaws:
    """The same policies with each loss capped at `limit` too, or at a deductible above it."""

    def capped(law: SeverityLaw) -> SeverityLaw:
        cap = np.maximum(limit, law.attachment * (1 + 1e-12))
        return replace(law, limit=np.minimum(law.limit, cap))

    return replace(policies, perils=policies.perils.map(capped))


def limited_mean(policies: PolicyLaws, limit: float) -> Array:
    """E[S] with each loss capped at `limit` too, which may lie below a deductible."""
    if np.isinf(limit):
        return policies.mean()
    mean = limited_to(policies, limit).mean()
    for share, law in zip(*policies.perils):
        if not law.net and np.any(limit < law.attachment):
            # `limited_to` stopped at the attachment, so each claim is still that much too large.
            claims = replace(policies, perils=Perils.single(law)).mean_count()
            mean = mean - np.maximum(law.attachment - limit, 0) * share * claims
    return mean
