"""The count families' formulas on jets. The linear predictor eta is log(mu)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from sarmcrm._arrays import group_starts, ragged_range
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import LINKS, Form, ShapeParameter
from sarmcrm._typing import Array, Numeric


class CountForm(Form, ABC):
    """The methods on jets take unbounded shapes, and the others take natural ones."""

    @abstractmethod
    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        """log P(N = n)."""

    @abstractmethod
    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """P(N > n)."""

    def start(self, n: Array, mu: Array, weights: Array | None = None) -> Sequence[float]:
        """Start values of the shapes, from the counts and their Poisson means."""
        return []

    def log_mean(self, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        """log E[N], which differs from eta only under zero inflation."""
        return eta

    def plain_log_mass(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """log P(N = n), without derivatives."""
        constants = [Jet(value) for value in self.unbounded(shapes)]
        eta = Jet(np.log(mu))
        return self.log_mass(np.asarray(n, np.intp), eta, constants).value

    def mass(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return np.exp(self.plain_log_mass(n, mu, *shapes))

    def mean(self, mu: Numeric, *shapes: float) -> Numeric:
        constants = [Jet(value) for value in self.unbounded(shapes)]
        return mu * np.exp(self.log_mean(Jet(0.0), constants).value)

    def size_biased_tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """P(N* > n) = 1 - (sum over j <= n of j p(j)) / E[N].

        N* is the count of the policy that a random claim belongs to.
        """
        n, mu = np.broadcast_arrays(np.asarray(n, np.intp), mu)
        # Each distinct mean gets one run of terms, up to the largest n that is asked of it.
        means, which = np.unique(mu.ravel(), return_inverse=True)
        lengths = np.ones(len(means), np.intp)
        np.maximum.at(lengths, which, n.ravel() + 1)
        law, j = ragged_range(lengths)
        shares = j * self.mass(j, means[law], *shapes) / self.mean(means, *shapes)[law]
        # Each law's sum is taken back out at the next one's start, so rounding does not build up.
        starts = group_starts(lengths)
        shares[starts[1:]] -= np.add.reduceat(shares, starts)[:-1]
        running = np.cumsum(shares)
        below = running[starts[which] + n.ravel()] - running[starts[which]]
        return np.clip(1 - below, 0, 1).reshape(n.shape)


def _up_to(n: Array) -> Array:
    """The counts from 0 to the largest n, on which a function of n alone is tabulated."""
    return np.arange(np.max(n, initial=0) + 1.0)


class PoissonForm(CountForm):
    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        """n eta - mu - log n!"""
        mu = np.exp(eta.value)
        value = n * eta.value - mu - special.gammaln(_up_to(n) + 1)[n]
        return eta.apply(value, lambda: (n - mu, -mu))

    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return special.gammainc(n + 1.0, mu)

    def size_biased_tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """N* - 1 has the same Poisson law as N."""
        return np.where(np.less(n, 1), 1.0, special.gammainc(np.maximum(n, 1.0), mu))


class NegativeBinomialForm(CountForm):
    parameters = (
        ShapeParameter("alpha", lower=1e-8, at_lower="the Poisson law (no overdispersion)"),
    )

    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        """(sum over k < n of log(1 + k alpha)) - log n! + n eta - (n + 1/alpha) log(1 + alpha mu)

        The sum stays exact as alpha vanishes, which a difference of log gammas does not.
        """
        log_alpha = shapes[0]
        k = _up_to(n)

        def running_sums(terms: Array) -> Array:
            # The terms start at k = 1, so the sums for n = 0 and n = 1 are empty.
            return np.concatenate([[0.0, 0.0], np.cumsum(terms)])[: len(k)]

        rising = jet.softplus(log_alpha + np.log(k[1:])).linear(running_sums)
        constant = (rising - special.gammaln(k + 1)).take(n)
        return constant + eta * n - (jet.exp(-log_alpha) + n) * jet.softplus(eta + log_alpha)

    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        odds = shapes[0] * mu
        return special.betainc(n + 1.0, 1 / shapes[0], odds / (1 + odds))

    def size_biased_tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """N* - 1 is negative binomial too, with the size 1 / alpha + 1 and the same odds."""
        odds = shapes[0] * mu
        beyond = special.betainc(np.maximum(n, 1.0), 1 / shapes[0] + 1, odds / (1 + odds))
        return np.where(np.less(n, 1), 1.0, beyond)

    def start(self, n: Array, mu: Array, weights: Array | None = None) -> Sequence[float]:
        """The moment estimate, kept where the likelihood is well curved."""
        # E[(N - mu)^2 - N] = alpha mu^2
        excess = np.average((n - mu) ** 2 - n, weights=weights)
        alpha = excess / np.average(mu**2, weights=weights)
        return [float(np.clip(alpha, 0.05, 10))]


class ZeroInflatedForm(CountForm):
    """The count is 0 with the probability `zero`, and otherwise follows the `base` law."""

    def __init__(self, base: CountForm, base_name: str) -> None:
        self.base = base
        limit = f"the {base_name!r} law (no excess zeros)"
        zero = ShapeParameter("zero", 1e-8, 1 - 1e-8, limit, link=LINKS["logit"])
        self.parameters = (*base.parameters, zero)

    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        """log((p(n) + odds [n = 0]) / (1 + odds))"""
        base = self.base.log_mass(n, eta, shapes[:-1])
        log_odds = shapes[-1]
        return base + jet.softplus(log_odds - base) * (n == 0) - jet.softplus(log_odds)

    def log_mean(self, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        return eta - jet.softplus(shapes[-1])

    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return (1 - shapes[-1]) * self.base.tail(n, mu, *shapes[:-1])

    def size_biased_tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """The extra zeros have no claims, so N* has the same law as under the base."""
        return self.base.size_biased_tail(n, mu, *shapes[:-1])

    def start(self, n: Array, mu: Array, weights: Array | None = None) -> Sequence[float]:
        """`zero` starts at the shortfall of claimants against a Poisson law, away from 0 and 1."""
        claiming = np.average(n > 0, weights=weights)
        poisson_claiming = np.average(-np.expm1(-mu), weights=weights)
        zero = float(np.clip(1 - claiming / poisson_claiming, 0.1, 0.9))
        return [*self.base.start(n, mu, weights), zero]
