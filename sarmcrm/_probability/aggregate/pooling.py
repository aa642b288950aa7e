"""The law of a book's total, with its policies pooled into cells.

A cell's claim is the mixture of its members' claims, each with its own limit. That is exact for
independent Poisson policies, and always for the chance of one large claim. What is approximate is
how one policy's claims add up, so the policies that drive the variance are not pooled at all, and
the result is moved to the exact mean and variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._exceptions import AccuracyWarning, warn
from sarmcrm._probability.aggregate.aggregate import Aggregate, TotalTable
from sarmcrm._probability.aggregate.claims import Member, PooledClaim
from sarmcrm._probability.aggregate.lattice import Cell
from sarmcrm._probability.aggregate.windows import tabulate
from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._probability.laws.policies import PolicyLaws
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, Numeric

_ACCURACY = 0.005  # of a value at risk; a larger estimated error gives a warning
_DRIVER_SHARE = 0.005  # of the book's variance, from which a policy stays unpooled
_HUGE_COUNT = 10_000  # of one policy; from here the lattice's size may fall short of its claims
_FINEST_BIN = 0.03  # of logs; a bin this wide loses under 0.01% of a claim's second moment
_ALL_BUT_SURE = 1 - 1e-12  # with a larger P(S > 0), a total has no atom at zero


class Fineness(NamedTuple):
    """Upper limits that trade the pooling's accuracy against its time.

    `drivers` counts the policies left unpooled, `mixtures` the pooled claims, `laws` the members
    of all those claims together, and `cells` the pooled cells.
    """

    drivers: int = 24
    mixtures: int = 10
    laws: int = 400
    cells: int = 80


_COARSE = Fineness(drivers=8, mixtures=4, laws=120, cells=24)  # only to estimate the error
# Pooling errs only in how one policy's claims add up, and here few policies have several.
_FOR_RARE_CLAIMS = Fineness(drivers=24, mixtures=3, laws=150, cells=24)


def total_of(policies: PolicyLaws, copies: Numeric = 1) -> Aggregate:
    """The law of the sum over policies, each of which stands for `copies` independent ones."""
    policies.count.require_modest_mean("tabulate")
    if np.ndim(policies.count.mu) == 0:
        policies = policies.as_a_book()
    with slow_progress("the total's law") as progress:
        book = _Book(policies, copies)
        fineness = _FOR_RARE_CLAIMS if book.has_rare_claims else Fineness()
        table, misfit = book.table(fineness, progress)
        # The check costs a second table, so it is run only if pooling visibly moved the moments.
        if misfit > _ACCURACY / 5:
            # Most of the error is in the coarser pooling, so the gap overstates the finer one's.
            # The tails shrink with P(S > 0), since a quantile within the atom at zero is 0.
            tails = np.array([0.05, 0.01, 0.005, 0.001]) * min(20 * table.any_claim, 1)
            coarse, _ = book.table(_COARSE, progress)
            error = np.max(np.abs(coarse.quantile(tails) / table.quantile(tails) - 1))
            if error > 2 * _ACCURACY:
                warn(
                    f"These policies differ so much that pooling them may put a value at risk off "
                    f"by up to {error:.1%}, as a coarser pooling shows. The mean and the variance "
                    "are exact.",
                    AccuracyWarning,
                )
    return Aggregate(table, book.mean, book.var)


class _Book:
    """The policies to be pooled. `risk` picks the drivers, and `claim_size` groups the rest."""

    def __init__(self, policies: PolicyLaws, copies: Numeric) -> None:
        self.policies, self.mu = policies, policies.count.mu
        self.copies = np.broadcast_to(copies, self.mu.shape)
        means, variances = policies.mean(), policies.var()
        self.mean = float(self.copies @ means)
        self.var = float(self.copies @ variances)
        if np.isfinite(self.var):
            self.risk = variances
            self.claim_size = means / self.mu
        else:
            # Infinite variances cannot rank the policies, so a Poisson E[N^2] times the squared
            # scale stands in for them.
            self.claim_size = np.broadcast_to(policies.perils.laws[0].scale, self.mu.shape)
            self.risk = self.mu * (1 + self.mu) * self.claim_size**2

    @property
    def has_rare_claims(self) -> bool:
        """Whether the typical claim is on a policy that expects fewer than 0.2 of them."""
        return bool(np.average(self.mu, weights=self.copies * self.mu) < 0.2)

    def table(self, fineness: Fineness, progress: Callable[[], object]) -> tuple[TotalTable, float]:
        """The table, and by what share pooling changed the mean or the standard deviation."""
        cells = self._cells(fineness)
        table = tabulate(cells, progress)
        if len(self.mu) <= fineness.drivers:
            return self._without_rounding(table), 0.0
        pooled_mean, pooled_var = np.sum([cell.moments() for cell in cells], axis=0)
        # The cells' moments stop at a hazard of 45, which cuts a heavy tail's short.
        law = self.policies.perils.laws[0]
        growth = 0 if np.all(np.isfinite(law.limit)) else law.unit.far_tail.growth
        # The r-th moment loses a share of about exp(-45 (1 - r growth)). It is matched only while
        # r growth < 0.8, where that share is about 1e-4 at most.
        mean_ratio = self.mean / pooled_mean if growth < 0.8 else 1.0
        spread_ratio = np.sqrt(self.var / pooled_var) if growth < 0.4 else mean_ratio
        misfit = max(abs(mean_ratio - 1), abs(spread_ratio - 1))
        # A shift would move the atom at zero, so only a book too large to have one gets it.
        if table.any_claim > _ALL_BUT_SURE:
            # The stretch sets the standard deviation, and the shift then sets the mean.
            table = table.moved((mean_ratio - spread_ratio) * pooled_mean, spread_ratio)
        elif abs(mean_ratio - 1) > 1e-6:
            table = table.moved(0.0, mean_ratio)
        return self._without_rounding(table), misfit

    def _without_rounding(self, table: TotalTable) -> TotalTable:
        """Take out the variance that comes from rounding a huge number of claims to the lattice.

        Such a total is nearly normal, and so is that noise, so narrowing the total removes it.
        """
        if self.mu.max() < _HUGE_COUNT or table.any_claim < _ALL_BUT_SURE:
            return table
        variance = table.variance()
        if variance <= self.var:
            return table
        stretch = np.sqrt(self.var / variance)
        return table.moved((1 - stretch) * self.mean, stretch)

    def _cells(self, fineness: Fineness) -> list[Cell]:
        everyone = np.arange(len(self.mu))
        total_risk = self.copies @ self.risk
        drivers = everyone
        if len(everyone) > fineness.drivers:
            riskiest = np.argpartition(-self.risk, fineness.drivers)[: fineness.drivers]
            drivers = riskiest[self.risk[riskiest] > _DRIVER_SHARE * total_risk]
        cells = []
        for i in drivers:
            (members,) = self._members(everyone[[i]], mixture=np.zeros(1, np.intp), most=1)
            levels = self._levels(self.mu[i], share=self.risk[i] / total_risk)
            cells.append(self._cell(self.mu[i], PooledClaim(members, levels), self.copies[i]))
        rest = np.delete(everyone, drivers)
        if len(rest):
            cells += self._pooled_cells(rest, fineness)
        return cells

    def _pooled_cells(self, rows: Array, fineness: Fineness) -> list[Cell]:
        """Group policies into mixtures by claim size, and each mixture into cells by mean count."""
        mu = self.mu[rows]
        mixture = _classes([self.claim_size[rows]], fineness.mixtures)
        levels = self._levels(np.average(mu, weights=mu), share=0.0)
        claims = [PooledClaim(m, levels) for m in self._members(rows, mixture, fineness.laws)]
        # A mean count matters through its square, so the small ones can share a bin.
        cell = _classes([mu + 0.2 * mu.mean()], fineness.cells, within=mixture)
        copies = np.bincount(cell, self.copies[rows])
        means = np.bincount(cell, self.copies[rows] * mu) / copies
        cells = []
        for mean, owner, number in zip(means, _owners(cell, mixture), copies):
            cells.append(self._cell(mean, claims[owner], number))
        return cells

    def _cell(self, mu: float, claim: PooledClaim, copies: float) -> Cell:
        count = replace(self.policies.count, mu=float(mu))
        return Cell(count, claim, self.policies.dependence.among, int(copies))

    def _levels(self, mu: float, share: float) -> LatentLevels:
        """The latent levels for a policy with this `share` of the book's variance.

        Latent levels for more claims give the policy's own total a truer shape, and cost time at
        every frequency. The smaller its share, the more the rest of the book smooths that shape
        out. The cut-offs are a judgement between the two.
        """
        count = replace(self.policies.count, mu=float(mu))
        if share < 0.05:  # a minor policy: its usual counts, up to a dozen
            claims = int(np.clip(count.isf(1e-3), 4, 12))
        else:
            # This covers all but 1e-7 of its claimants. Latent levels for fewer than three claims
            # serve only for moments, and may have negative chances.
            claims = max(int(count.isf(1e-7 * count.sf(0))), 3)
            if not share > 0.5:  # only a policy that dominates the book has no cap
                claims = min(claims, 48)
        return self.policies.dependence.levels(claims)

    def _members(self, rows: Array, mixture: Array, most: int) -> list[list[Member]]:
        """For each mixture, its members: the policies' perils, binned by all but the limit."""
        members: list[list[Member]] = [[] for _ in range(mixture.max() + 1)]
        claims = (self.copies * self.mu)[rows]
        claims = claims / np.bincount(mixture, claims)[mixture]  # as shares of their mixture
        perils = self.policies.perils.take(rows)
        for share, law in zip(*perils):
            weights = share * claims
            terms = {"scale": law.scale, "deductible": law.deductible, "attachment": law.attachment}
            varying = {name: term for name, term in terms.items() if np.ndim(term)}
            label = _classes(list(varying.values()), most // len(perils.laws), mixture)
            # The policies with one label share a law, whose terms are their weighted averages.
            total = np.bincount(label, weights)
            averages = {}
            for name, term in varying.items():
                averages[name] = np.bincount(label, term * weights) / total
            caps_by_label = _by_label(label, law.limit - law.retained, weights, mixture)
            for j, (caps, cap_weights, owner) in enumerate(caps_by_label):
                typical: dict[str, Numeric] = {name: float(averages[name][j]) for name in varying}
                shared = replace(law, limit=np.inf, **typical)
                members[owner].append(Member(shared, caps, cap_weights))
        return members


def _owners(label: Array, mixture: Array) -> Array:
    """The mixture that each label belongs to, from the label and the mixture of each policy."""
    owner = np.zeros(label.max() + 1, np.intp)
    owner[label] = mixture
    return owner


def _by_label(
    label: Array, caps: Numeric, weights: Array, mixture: Array
) -> list[tuple[Array, Array, int]]:
    """For each label, its distinct caps in rising order, their weights, and its mixture."""
    owner = _owners(label, mixture)
    if np.ndim(caps) == 0:
        totals = np.bincount(label, weights)
        return [(np.array([caps]), totals[[j]], k) for j, k in enumerate(owner)]
    sums = pd.Series(weights).groupby([label, caps]).sum()
    # The sums are sorted by label and then by cap, so each label is one run of them.
    starts = np.searchsorted(sums.index.get_level_values(0), np.arange(1, len(owner)))
    distinct_caps = np.split(sums.index.get_level_values(1).to_numpy(), starts)
    cap_weights = np.split(sums.to_numpy(), starts)
    return list(zip(distinct_caps, cap_weights, owner))


def _classes(columns: list[Array], most: int, within: Array | None = None) -> Array:
    """Label the rows by bins of the columns' logs, as finely as about `most` labels allow.

    Rows that differ in `within` never share a label.
    """
    with np.errstate(divide="ignore"):
        # No positive float has a log beyond 750, so this only gives 0 and inf a finite bin.
        logs = [np.clip(np.log(column), -750, 750) for column in columns]
    start = np.zeros(len(columns[0]), np.intp) if within is None else within
    most = max(most, 2 * (int(start.max()) + 1))

    def labelled(width: float, rows: slice) -> Array:
        labels = start[rows]
        for column in logs:
            bins, distinct = pd.factorize(np.floor(column[rows] / width))
            labels, _ = pd.factorize(labels * len(distinct) + bins)
        return labels

    # Each width is tried on at most 20,000 rows first. The whole book can show more labels than
    # that sample, so it is allowed twice as many. The first width pools only all but equal values.
    sample = slice(None, None, len(start) // 20_000 + 1)
    widths = np.append(1e-9, _FINEST_BIN * 1.3 ** np.arange(45))  # the last exceeds any range
    for width in widths:
        if labelled(width, sample).max() < most:
            labels = labelled(width, slice(None))
            if labels.max() < 2 * most:
                break
    return labels
