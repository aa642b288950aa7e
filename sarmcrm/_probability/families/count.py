"""The public count families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families import count_forms as forms
from sarmcrm._probability.families.count_forms import CountForm
from sarmcrm._probability.families.family import (
    Derivatives,
    Family,
    declared_parameters,
    differentiated,
    overrides,
)
from sarmcrm._typing import Array, Numeric


class CountFamily(Family, ABC):
    """Base class of a count family: subclass it, and give `logpmf` and `cdf`.

    The linear predictor is the log of the mean `mu`.

    Attributes
    ----------
    shapes : tuple of str
        Names of the other parameters. Each is positive, and is estimated as
        ``freq_log_<shape>``.
    links : dict, optional
        For a shape that is not just positive: ``"logit"`` if it lies in (0, 1), or
        ``"identity"`` if it can be any number.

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

    def logpmf_derivatives(self, n: Numeric, mu: Numeric, *shapes: float) -> Derivatives | None:
        """Gradient and Hessian of `logpmf` in ``log(mu)`` and the log shapes. Optional.

        Returns
        -------
        gradient, hessian : nested sequences of arrays or numbers
            Indexed ``[i]`` and ``[i][j]``. The default, None, asks for numerical derivatives.
        """
        return None


class _BuiltInCount(CountFamily):
    _form: ClassVar[CountForm]

    def logpmf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Log probability of `n` claims; `n` and `mu` broadcast."""
        return self._form.plain_log_mass(n, mu, *shapes)

    def cdf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Probability of at most `n` claims; `n` and `mu` broadcast."""
        # If a subclass has replaced only one of `cdf` and `sf`, the other must follow it.
        if overrides(self, _BuiltInCount, ["sf"]):
            return 1 - self.sf(n, mu, *shapes)
        return 1 - self._form.tail(n, mu, *shapes)

    def sf(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        """Probability of more than `n` claims."""
        if overrides(self, _BuiltInCount, ["cdf"]) and not overrides(self, _BuiltInCount, ["sf"]):
            return 1 - self.cdf(n, mu, *shapes)
        return self._form.tail(n, mu, *shapes)

    def start(self, n: Array, mu: Array) -> Sequence[float]:
        """Start values of the shapes, from the counts and their Poisson means."""
        own = self._form.start(n, mu)
        added_by_subclass = len(self.shapes) - len(own)
        return list(own) + [1.0] * added_by_subclass


class Poisson(_BuiltInCount):
    """Poisson counts with mean `mu`; ``"poisson"``."""

    _form = forms.PoissonForm()


class NegativeBinomial(_BuiltInCount):
    r"""Negative binomial counts with variance :math:`\mu + \alpha \mu^2`; ``"negbin"``."""

    name = "negbin"
    shapes = ("alpha",)
    _form = forms.NegativeBinomialForm()


class ZeroInflatedPoisson(_BuiltInCount):
    """No claim with probability `zero`, and otherwise Poisson with mean `mu`; ``"zip"``."""

    name = "zip"
    shapes = ("zero",)
    _form = forms.ZeroInflatedForm(forms.PoissonForm(), "poisson")


class ZeroInflatedNegativeBinomial(_BuiltInCount):
    """No claim with probability `zero`, otherwise negative binomial with mean `mu`; ``"zinb"``."""

    name = "zinb"
    shapes = ("alpha", "zero")
    _form = forms.ZeroInflatedForm(forms.NegativeBinomialForm(), "negbin")


COUNT_FAMILIES = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "zip": ZeroInflatedPoisson,
    "zinb": ZeroInflatedNegativeBinomial,
}


class _UserForm(CountForm):
    """The form of a user's own family, which calls that family's public methods."""

    def __init__(self, family: CountFamily) -> None:
        self.family = family
        self.inherited = family._form if isinstance(family, _BuiltInCount) else None
        self.parameters = declared_parameters(family, self.inherited)

    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        def value(eta: Numeric, *shapes: float) -> Numeric:
            return self.family.logpmf(n, np.exp(eta), *self.natural(shapes))

        def derivatives(eta: Numeric, *shapes: float) -> Derivatives | None:
            return self.family.logpmf_derivatives(n, np.exp(eta), *self.natural(shapes))

        return differentiated(value, derivatives, [eta, *shapes])

    def log_mean(self, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        return self.inherited.log_mean(eta, shapes) if self.inherited else eta

    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        return self.family.sf(n, mu, *shapes)

    def start(self, n: Array, mu: Array, weights: Array | None = None) -> Sequence[float]:
        return self.family.start(n, mu)


def count_form(family: CountFamily) -> CountForm:
    """The exact formulas of a built-in family, unless a subclass has changed its law."""
    changed = ["logpmf", "cdf", "sf", "start"]
    if isinstance(family, _BuiltInCount) and not overrides(family, _BuiltInCount, changed):
        return family._form
    return _UserForm(family)
