"""Laws of the size of a claim.

Each is a scale family, so the likelihood needs only the law of t = log(amount) - predictor.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from sarmcrm._probability import jet
from sarmcrm._probability.family import Extra, Family, derivative_table
from sarmcrm._probability.jet import Jet
from sarmcrm._probability.numerics import log_beta_tail, log_gamma_tail, tabulated
from sarmcrm._typing import Array, Numeric


class SeverityFamily(Family, ABC):
    """Base class of a severity family: subclass it, and give `logpdf` and `cdf`.

    The methods describe the law at scale 1. A claim is ``exp(linear predictor)`` times a
    draw `z` from it.

    Attributes
    ----------
    shapes : tuple of str
        Names of the other parameters. Each is positive, and is estimated as
        ``sev_log_<shape>``.

    Examples
    --------
    >>> from scipy import stats
    >>> from sarmcrm.families import SeverityFamily
    >>> class LogLogistic(SeverityFamily):
    ...     shapes = ("power",)
    ...     def logpdf(self, z, power):
    ...         return stats.fisk.logpdf(z, power)
    ...     def cdf(self, z, power):
    ...         return stats.fisk.cdf(z, power)
    >>> LogLogistic().name
    'loglogistic'
    """

    @abstractmethod
    def logpdf(self, z: Numeric, *shapes: float) -> Numeric:
        """Log density at the array `z`."""

    @abstractmethod
    def cdf(self, z: Numeric, *shapes: float) -> Numeric:
        """Distribution function at the array `z`."""

    def logsf(self, z: Numeric, *shapes: float) -> Numeric:
        """Log of ``1 - cdf``. Optional: override it for an accurate tail beyond 1e-10."""
        return np.log(np.maximum(1 - self.cdf(z, *shapes), 1e-17))

    def start(self, z: Array) -> Sequence[float]:
        """Start values of the shapes, from amounts with a geometric mean of 1. Optional."""
        return [1.0] * len(self.shapes)

    def logpdf_derivatives(self, z: Numeric, *shapes: float) -> tuple[Any, Any] | None:
        """Gradient and Hessian of `logpdf` in ``log(z)`` and the log shapes. Optional.

        Returns
        -------
        gradient, hessian : nested sequences of arrays or numbers
            Indexed ``[i]`` and ``[i][j]``. The default, None, asks for numerical derivatives.
        """
        return None

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        """Log density of t = log(z)."""

        def value(t: Numeric, *extras: float) -> Numeric:
            return self.logpdf(np.exp(t), *np.exp(extras))

        args = [t, *extras]
        at = [arg.value for arg in args]
        if not any(arg.first for arg in args):
            return t + value(*at)
        given = self.logpdf_derivatives(np.exp(at[0]), *np.exp(at[1:]))
        table = derivative_table(value(*at), *given) if given else jet.differences(value, at)
        return t + jet.compose(args, table)

    def _log_tail(self, t: Array, *extras: float) -> Array:
        return self.logsf(np.exp(t), *np.exp(extras))

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        """Log survival function of t, which must be linear in its one variable.

        Only the derivatives in the shapes are numerical. Those in t follow from the density.
        """
        at = [extra.value for extra in extras]
        if not t.first and not any(extra.first for extra in extras):
            return Jet(tabulated(lambda x: [self._log_tail(x, *at)], t.value)[0])
        table = tabulated(lambda x: jet.differences(lambda *s: self._log_tail(x, *s), at), t.value)
        result = jet.compose(extras, table)
        for variable, slope in t.first.items():
            density = log_density or self._log_density(t, extras)
            hazard = np.exp(density.value - result.value) * -slope
            first = {**result.first, variable: hazard}
            mixed = {
                jet.ordered(variable, other): hazard * (density.first[other] - d)
                for other, d in first.items()
                if variable.estimated or other.estimated
            }
            result = Jet(result.value, first, result.second | mixed)
        return result


class _BuiltInSeverity(SeverityFamily):
    """A family that defines `_log_density`, and `_log_survival` or `_log_tail`."""

    def _evaluate(self, method: Any, z: Numeric, shapes: Sequence[float]) -> Numeric:
        with np.errstate(over="ignore"):
            t = Jet(np.log(np.maximum(z, 1e-300)))
            return method(t, [Jet(np.log(shape)) for shape in shapes]).value

    def logpdf(self, z: Numeric, *shapes: float) -> Numeric:
        inside = self._evaluate(lambda t, s: self._log_density(t, s) - t, z, shapes)
        return np.where(np.less(z, 0), -np.inf, inside)[()]

    def logsf(self, z: Numeric, *shapes: float) -> Numeric:
        inside = self._evaluate(self._log_survival, z, shapes)
        return np.where(np.less_equal(z, 0), 0.0, inside)[()]

    def cdf(self, z: Numeric, *shapes: float) -> Numeric:
        return -np.expm1(self.logsf(z, *shapes))


def _log_spread(z: Array) -> float:
    return max(float(np.std(np.log(z))), 1e-3)


class Exponential(_BuiltInSeverity):
    """Exponential claims; ``"exponential"``. The predictor is the log of the mean."""

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        return t - jet.exp(t)

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        return -jet.exp(t)


class Gamma(_BuiltInSeverity):
    """Gamma claims with a `shape`; ``"gamma"``. The predictor is the log of the mean."""

    shapes = ("shape",)
    _extras = (Extra("shape", lower=1e-4, at_lower="a law with no mass above the deductible"),)

    def start(self, z: Array) -> Sequence[float]:
        gap = max(float(np.log(np.mean(z))), 1e-6)
        return [(3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        shape, z = jet.exp(extras[0]), np.exp(t.value)
        core = t.apply(t.value - z, lambda: (1 - z, -z))
        return shape * core + (shape * extras[0] - jet.gammaln(shape))

    def _log_tail(self, t: Array, *extras: float) -> Array:
        return log_gamma_tail(np.exp(extras[0]), np.exp(t + extras[0]))


class Lognormal(_BuiltInSeverity):
    """Lognormal claims with `sigma`; ``"lognormal"``. The predictor is the log of the median."""

    shapes = ("sigma",)
    _extras = (Extra("sigma", upper=12, at_upper="a Pareto law above the deductible"),)

    def start(self, z: Array) -> Sequence[float]:
        return [_log_spread(z)]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        return t * t * (jet.exp(extras[0] * -2) * -0.5) - (extras[0] + np.log(2 * np.pi) / 2)

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        w = t * jet.exp(-extras[0])

        def derivatives() -> tuple[Numeric, Numeric]:
            hazard = np.sqrt(2 / np.pi) / special.erfcx(w.value / np.sqrt(2))
            return -hazard, hazard * (w.value - hazard)

        return w.apply(special.log_ndtr(-w.value), derivatives)


class Weibull(_BuiltInSeverity):
    r"""Weibull claims, :math:`S(z) = \exp(-z^{shape})`; ``"weibull"``."""

    shapes = ("shape",)
    _extras = (Extra("shape", lower=0.05, at_lower="a Pareto law above the deductible"),)

    def start(self, z: Array) -> Sequence[float]:
        # Capped so that one huge claim cannot dominate the first Newton steps.
        return [min(np.pi / np.sqrt(6) / _log_spread(z), 5 / max(np.log(z.max()), 1e-3))]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        power = t * jet.exp(extras[0])
        return power - jet.exp(power) + extras[0]

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        return -jet.exp(t * jet.exp(extras[0]))


class Lomax(_BuiltInSeverity):
    r"""Lomax (Pareto II) claims, :math:`S(z) = (1 + z)^{-shape}`; ``"lomax"``."""

    shapes = ("shape",)
    _extras = (Extra("shape", upper=1e4, at_upper="the 'exponential' family"),)

    def start(self, z: Array) -> Sequence[float]:
        return [2.0]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        return t - (jet.exp(extras[0]) + 1) * jet.softplus(t) + extras[0]

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        return -jet.exp(extras[0]) * jet.softplus(t)


def _logistic_power(z: Array) -> float:
    return np.pi / np.sqrt(3) / _log_spread(z)


class Burr(_BuiltInSeverity):
    r"""Burr XII claims, :math:`S(z) = (1 + z^c)^{-k}`; ``"burr"``."""

    shapes = ("c", "k")
    _extras = (
        Extra("c", 0.02, 500, at_upper="a Pareto law with a sharp lower end"),
        Extra("k", 1e-3, 1e3, "a Pareto law with a sharp lower end", "the 'weibull' family"),
    )

    def start(self, z: Array) -> Sequence[float]:
        return [_logistic_power(z), 1.0]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        power = t * jet.exp(extras[0])
        return power - (jet.exp(extras[1]) + 1) * jet.softplus(power) + (extras[0] + extras[1])

    def _log_survival(self, t: Jet, extras: Sequence[Jet], log_density: Jet | None = None) -> Jet:
        return -jet.exp(extras[1]) * jet.softplus(t * jet.exp(extras[0]))


_PEAKED = "a double Pareto law with a sharp peak"


class GB2(_BuiltInSeverity):
    r"""Generalised beta claims of the second kind; ``"gb2"``.

    .. math:: f(z) = \frac{a z^{ap - 1}}{B(p, q) (1 + z^a)^{p + q}}
    """

    shapes = ("a", "p", "q")
    _extras = (
        Extra("a", 0.02, 100, "the 'lognormal' family", _PEAKED),
        Extra("p", 1e-3, 100, _PEAKED, "an inverse generalised gamma law, such as 'lognormal'"),
        Extra("q", 1e-3, 100, _PEAKED, "a generalised gamma law, such as 'gamma' or 'lognormal'"),
    )

    def start(self, z: Array) -> Sequence[float]:
        return [_logistic_power(z), 1.0, 1.0]

    def _log_density(self, t: Jet, extras: Sequence[Jet]) -> Jet:
        a, p, q = (jet.exp(extra) for extra in extras)
        constant = extras[0] + jet.gammaln(p + q) - jet.gammaln(p) - jet.gammaln(q)
        return t * (a * p) - (p + q) * jet.softplus(t * a) + constant

    def _log_tail(self, t: Array, *extras: float) -> Array:
        a, p, q = np.exp(extras)
        return log_beta_tail(p, q, a * t)


SEVERITY_FAMILIES = {
    "exponential": Exponential,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "lomax": Lomax,
    "burr": Burr,
    "gb2": GB2,
}
