"""How much of a total's variance and tail is due to losses that are larger than any seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import integrate

from sarmcrm._exceptions import ExtrapolationWarning, warn
from sarmcrm._probability.laws.policies import PolicyLaws, limited_to
from sarmcrm._typing import Array, Numeric

_REACH = 1e6  # losses are followed up to this multiple of the largest seen, or to their limit


@dataclass(frozen=True, eq=False)
class UnseenLosses:
    """The losses above `largest` of some `policies`, each of which stands for `copies`."""

    policies: PolicyLaws
    copies: Numeric
    largest: float

    @cached_property
    def _limited(self) -> PolicyLaws:
        return limited_to(self.policies, self.largest)

    @cached_property
    def _means(self) -> tuple[float, float]:
        """With and without the unseen losses."""
        whole, limited = (np.sum(self.copies * p.mean()) for p in (self.policies, self._limited))
        return float(whole), float(limited)

    @cached_property
    def _rates(self) -> tuple[Array, Array]:
        """Amounts from the largest seen upwards, and how many losses are expected above each."""
        policies, dependence = self.policies, self.policies.dependence
        highest_limit = max(np.max(law.limit) for law in policies.perils.laws)
        # The grid stops just short of the limit, since no payment exceeds the limit itself.
        end = np.clip(highest_limit * (1 - 1e-9), self.largest, _REACH * self.largest)
        amounts = np.geomspace(self.largest, end, 57)
        levels = dependence.pooled_levels()
        claims = policies.count.expected("claims", levels, dependence.among) * self.copies
        gross = policies.perils.map(lambda law: replace(law, net=False))
        tails = gross.average(lambda law: law.tail_basis(levels, amounts[:, None]))
        # For each amount x, sum over the latent levels k and the policies i.
        return amounts, np.einsum("ki,kxi->x", claims, levels.for_claims(tails))

    def _warn(self, figure: str) -> None:
        warn(
            f"{figure} rests mostly on losses beyond {self.largest:,.6g}, and the fit saw none so "
            "large. It shows the fitted tail, and not the data. Pass limit= with the most that a "
            "loss can cost, or with that amount to see what the data alone support.",
            ExtrapolationWarning,
        )

    def check_variance(self) -> None:
        """Warn if unseen losses make up most of the variance."""
        whole = np.sum(self.copies * self.policies.var())
        limited = np.sum(self.copies * self._limited.var())
        if limited < whole / 2:
            self._warn("The variance is infinite, as it" if np.isinf(whole) else "The variance")

    def check_tail(self, measure: str, tails: Numeric, values: Numeric, mean: float) -> None:
        """Warn if unseen losses make up most of the margin of a VaR or a TVaR over the mean.

        Far enough out, a bad year is one with a single huge loss. So we find the loss that the book
        meets with the same chance, and compare its excess over the largest seen with that margin.
        """
        amounts, rates = self._rates
        tails = np.maximum(tails, 1e-300)
        log_loss = np.interp(-np.log(tails), -np.log(rates + 1e-300), np.log(amounts))
        loss = np.exp(log_loss)
        if measure == "TVaR":
            # A TVaR adds the expected excess over that loss, divided by the tail probability.
            below = integrate.cumulative_trapezoid(rates * amounts, np.log(amounts), initial=0)
            loss = loss + np.interp(loss, amounts, below[-1] - below) / tails
        # These policies are a sample, whose mean may be off by more than a large book's margin.
        whole, limited = self._means
        margin = values - (limited * mean / whole if 0 < whole < np.inf else limited)
        is_in_the_tail = (tails <= 0.1) & np.isfinite(values) & (margin > 0)
        if np.any(is_in_the_tail & (loss - self.largest > margin / 2)):
            self._warn(f"The {measure}")
