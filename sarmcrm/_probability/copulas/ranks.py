"""The ranks of observed counts and claims, on jets: all that a copula's density sees of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows, group_starts, ragged_range
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.count_forms import CountForm
from sarmcrm._typing import Array, Numeric, Selection

NO_MASS = -1e5  # a log probability that is zero in every sum, and keeps derivatives finite
_SMALL_TAIL = np.log(1e-4)  # below this, 1 - F would lose more than four digits
_LONGEST_TAIL = 2**20  # the most terms in a tail's sum, which bounds its time and memory


@dataclass(frozen=True, eq=False)
class CountRanks:
    """Counts n >= 1, each of which holds the ranks from F(n - 1) to F(n).

    Among policies, F is the count's own law. Among claims, it is that of p*(n) = n p(n) / E[N].
    Both are summed from the pmf, which is exact for any family, at one term per claim.
    """

    form: CountForm
    n: Array
    eta: Jet
    shapes: Sequence[Jet]
    among: str

    def _log_masses(self, n: Array, policies: Selection) -> Jet:
        eta = self.eta.take(policies)
        log_mass = self.form.log_mass(n, eta, self.shapes)
        if self.among == "policies":
            return log_mass
        log_n = np.where(n > 0, np.log(np.maximum(n, 1)), NO_MASS)
        return log_mass + log_n - self.form.log_mean(eta, self.shapes)

    def _log_sum(self, first: Array, lengths: Array, policies: Array) -> Jet:
        """The log of each policy's sum of `lengths` masses, from the count `first` upwards."""
        owner, place = ragged_range(lengths)
        starts = group_starts(lengths)
        terms = self._log_masses(first[owner] + place, policies[owner])
        largest = np.maximum.reduceat(terms.value, starts)
        scaled = jet.exp(terms - largest[owner])
        sums = scaled.linear(lambda a: np.add.reduceat(a, starts))
        return jet.log(sums) + largest

    @cached_property
    def log_mass(self) -> Jet:
        return self._log_masses(self.n, slice(None))

    @cached_property
    def log_below(self) -> Jet:
        """log F(n - 1)."""
        return self._log_sum(np.zeros_like(self.n), self.n, np.arange(len(self.n)))

    @cached_property
    def log_above(self) -> Jet:
        """log(1 - F(n)), which a small tail gets from summing upwards."""
        up_to = jet.log_sum([self.log_below, self.log_mass]).value
        is_small = up_to > np.log1p(-np.exp(_SMALL_TAIL))
        total = self._log_sum(np.zeros_like(self.n), self.n + 1, np.arange(len(self.n)))
        # The cap keeps the log finite. It touches only small tails, which are replaced below.
        total = total.with_value(np.minimum(total.value, -1e-8))
        above = jet.log_one_minus_exp(total)
        if not is_small.any():
            return above
        small = np.flatnonzero(is_small)
        summed = self._log_sum(self.n[small] + 1, self._tail_lengths(small), small)
        place = np.zeros(len(self.n), np.intp)
        place[small] = np.arange(len(small))
        return jet.where(is_small, summed.take(place), above)

    def _tail_lengths(self, policies: Array) -> Array:
        """How many terms it takes for the pmf to fall by exp(-36), which is a rounding error."""
        constants = [Jet(shape.value) for shape in self.shapes]
        plain = replace(self, eta=Jet(self.eta.value), shapes=constants)
        n = self.n[policies]
        lengths = np.full(len(policies), 8)
        floor = plain._log_masses(n + 1, policies).value - 36
        while True:
            short = plain._log_masses(n + lengths, policies).value > floor
            short &= lengths < _LONGEST_TAIL
            if not short.any():
                return lengths
            lengths[short] *= 2


class ClaimRanks(NamedTuple):
    """Claims under their own deductible and limit.

    `log_from` is log P(X >= x). A claim that is `censored`, or on a fixed amount, holds an
    `interval` of ranks, and its `log_density` is the log of that interval's width.
    """

    log_density: Jet
    log_from: Jet
    interval: Array
    censored: Array


class Scores(NamedTuple):
    """A copula's own functions of some ranks, and which of those ranks are intervals."""

    jets: tuple[Jet, ...]
    interval: Numeric = False

    def map(self, operation: Callable[[Jet], Jet]) -> Scores:
        return Scores(tuple(map(operation, self.jets)), self.interval)

    def take(self, rows: Selection) -> Scores:
        jets = tuple(part.take(rows) for part in self.jets)
        return Scores(jets, at_rows(self.interval, rows))


class ClaimGroups:
    """Groups of claims, as tuples: `members[j]` holds the j-th claim of each."""

    whole_policies = False

    def __init__(self, members: Sequence[Scores]) -> None:
        self.members = members
        self.number: Numeric = len(members)

    def total(self, terms: Sequence[Jet]) -> Jet:
        """Each group's sum, from one term for each of `members`."""
        return sum(terms[1:], terms[0])

    def repeat(self, values: Numeric) -> Numeric:
        """Line up one value per group with the rows of `members`."""
        return values
