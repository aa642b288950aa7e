"""Laws of the number of claims."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from sarmcrm._probability import jet
from sarmcrm._probability.family import Extra, Family, derivative_table
from sarmcrm._probability.jet import Jet
from sarmcrm._typing import Array, Numeric


class CountFamily(Family, ABC):
    """Base class of a count family: subclass it, and give `logpmf` and `cdf`.

    The linear predictor is the log of the mean `mu`.

    Attributes
    ----------
    shapes : tuple of str
        Names of the other parameters. Each is positive, and is estimated as
        ``freq_log_<shape>``.

    Examples
    --------
    >>> import numpy as np
    >>> from sarmcrm.families import CountFamily
    >>> class Geometric(CountFamily):
    ...     def logpmf(self, n, mu):
    ...         return n * np.log(mu) - (n + 1) * np.log1p(mu)
    ...     def cdf(self, n, mu):
    ...         return 1 - (mu / (1 + mu)) ** (n + 1)
    >>> float(Geometric().sf(0, 1.0))
    0.5
    """

    @abstractmethod
    def logpmf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Log probability of `n` claims; `n` and `mu` broadcast."""

    @abstractmethod
    def cdf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Probability of at most `n` claims; `n` and `mu` broadcast."""

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Probability of more than `n` claims. Optional: override it for an accurate tail."""
        return 1 - self.cdf(n, mu, *shapes)

    def start(self, n: Array, mu: Array) -> Sequence[float]:
        """Start values of the shapes, from the counts and their Poisson means. Optional."""
        return [1.0] * len(self.shapes)

    def logpmf_derivatives(self, n: Numeric, mu: Numeric, *shapes: float) -> tuple[Any, Any] | None:
        """Gradient and Hessian of `logpmf` in ``log(mu)`` and the log shapes. Optional.

        Returns
        -------
        gradient, hessian : nested sequences of arrays or numbers
            Indexed ``[i]`` and ``[i][j]``. The default, None, asks for numerical derivatives.
        """
        return None

    def _mean(self, mu: Numeric, *shapes: float) -> Numeric:
        return mu

    def _log_mass(self, n: Array, eta: Jet, extras: Sequence[Jet]) -> Jet:
        def value(eta: Numeric, *extras: float) -> Numeric:
            return self.logpmf(n, np.exp(eta), *self._natural(extras))

        args = [eta, *extras]
        at = [arg.value for arg in args]
        if not any(arg.first for arg in args):
            return Jet(value(*at))
        given = self.logpmf_derivatives(n, np.exp(at[0]), *self._natural(at[1:]))
        table = derivative_table(value(*at), *given) if given else jet.differences(value, at)
        return jet.compose(args, table)


class _BuiltInCount(CountFamily):
    """A family that defines `_log_mass` on jets, and `sf`."""

    def logpmf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        extras = [Jet(value) for value in self._unbounded(shapes)]
        return self._log_mass(np.asarray(n, dtype=np.intp), Jet(np.log(mu)), extras).value

    def cdf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return 1 - self.sf(n, mu, *shapes)


def _up_to(n: Array) -> Array:
    return np.arange(np.max(n, initial=0) + 1.0)


class Poisson(_BuiltInCount):
    """Poisson counts with mean `mu`; ``"poisson"``."""

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return special.gammainc(n + 1.0, mu)

    def _log_mass(self, n: Array, eta: Jet, extras: Sequence[Jet]) -> Jet:
        mu = np.exp(eta.value)
        value = n * eta.value - mu - special.gammaln(_up_to(n) + 1)[n]
        return eta.apply(value, lambda: (n - mu, -mu))


class NegativeBinomial(_BuiltInCount):
    r"""Negative binomial counts with variance :math:`\mu + \alpha \mu^2`; ``"negbin"``."""

    name = "negbin"
    shapes = ("alpha",)
    _extras: tuple[Extra, ...] = (
        Extra("alpha", lower=1e-8, at_lower="the Poisson law (no overdispersion)"),
    )

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        odds = shapes[0] * mu
        return special.betainc(n + 1.0, 1 / shapes[0], odds / (1 + odds))

    def start(self, n: Array, mu: Array) -> Sequence[float]:
        return [float(np.clip(np.sum((n - mu) ** 2 - n) / np.sum(mu**2), 0.05, 10))]

    def _log_mass(self, n: Array, eta: Jet, extras: Sequence[Jet]) -> Jet:
        log_alpha = extras[0]
        # Summing log(1 + k alpha) over k < n stays exact as alpha vanishes; gammaln does not.
        k = _up_to(n)
        factors = jet.softplus(log_alpha + np.log(k[1:]))
        rising = factors.linear(lambda a: np.concatenate([[0.0, 0.0], np.cumsum(a)])[: len(k)])
        constant = (rising - special.gammaln(k + 1)).take(n)
        return constant + eta * n - (jet.exp(-log_alpha) + n) * jet.softplus(eta + log_alpha)


class _ZeroInflated(_BuiltInCount):
    _base: CountFamily

    @property
    def _extras(self) -> tuple[Extra, ...]:
        limit = f"the {self._base.name!r} law (no excess zeros)"
        return (*self._base._extras, Extra("zero", 1e-8, 1 - 1e-8, limit, link="logit"))

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return (1 - shapes[-1]) * self._base.sf(n, mu, *shapes[:-1])

    def start(self, n: Array, mu: Array) -> Sequence[float]:
        excess = 1 - np.mean(n > 0) / np.mean(-np.expm1(-mu))
        return [*self._base.start(n, mu), float(np.clip(excess, 0.1, 0.9))]

    def _mean(self, mu: Numeric, *shapes: float) -> Numeric:
        return (1 - shapes[-1]) * mu

    def _log_mass(self, n: Array, eta: Jet, extras: Sequence[Jet]) -> Jet:
        base, logit = self._base._log_mass(n, eta, extras[:-1]), extras[-1]
        return base + jet.softplus(logit - base) * (n == 0) - jet.softplus(logit)


class ZeroInflatedPoisson(_ZeroInflated):
    """No claim with probability `zero`, and else Poisson with mean `mu`; ``"zip"``."""

    name = "zip"
    shapes = ("zero",)
    _base = Poisson()


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """No claim with probability `zero`, and else negative binomial with mean `mu`; ``"zinb"``."""

    name = "zinb"
    shapes = ("alpha", "zero")
    _base = NegativeBinomial()


COUNT_FAMILIES = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "zip": ZeroInflatedPoisson,
    "zinb": ZeroInflatedNegativeBinomial,
}
