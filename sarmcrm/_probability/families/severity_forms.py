"""The severity families' formulas on jets.

Each is a scale family, so the likelihood needs only the law of t = log(amount) - predictor.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from sarmcrm._probability.calculus import jet, normal
from sarmcrm._probability.calculus.interpolation import tabulated
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm._probability.calculus.tails import log_beta_tail, log_gamma_tail
from sarmcrm._probability.families.family import Form, ShapeParameter
from sarmcrm._typing import Array

_T = Variable("t")


class SeverityForm(Form, ABC):
    """A form gives `log_density`, and either `log_survival` on jets or `log_tail` on arrays."""

    # The (name, lower, upper) of the shapes in a part of a mixture. These limits keep the standard
    # deviation of t near or above 0.1.
    limits_as_part: tuple[tuple[str, float, float], ...] = ()
    has_power_tail = False
    has_unit_mean = False  # whatever its shapes, so that the scale is the mean

    @abstractmethod
    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        """The log density of t."""

    def start(self, z: Array) -> Sequence[float]:
        """Natural start values of the shapes, from amounts with a geometric mean of 1."""
        return []

    def kinks(self, shapes: Sequence[float]) -> list[float]:
        """The values of t at which the density is known to jump."""
        return []

    def log_tail(self, t: Array, *shapes: float) -> Array:
        """log P(T > t), without derivatives."""
        return self.log_survival(Jet(t), [Jet(shape) for shape in shapes]).value

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        """log P(T > t), from `log_tail`.

        Only the derivatives in the shapes are numerical. With the hazard h = f / S, that in t is
        -h, and the derivative of this in any variable is -h (d log f - d log S).
        """
        at = [shape.value for shape in shapes]

        def value_alone(x: Array) -> list[Array]:
            return [self.log_tail(x, *at)]

        def with_shape_derivatives(x: Array) -> list[Array]:
            return jet.differences(partial(self.log_tail, x), at)

        if not t.first and not any(shape.first for shape in shapes):
            (value,) = tabulated(value_alone, t.value)
            return Jet(value)
        value, *in_shapes = tabulated(with_shape_derivatives, t.value)
        slopes, curvatures = in_shapes[: len(at)], in_shapes[len(at) :]

        # Fresh variables give the gradient of log f in t and in the shapes themselves.
        own = [Variable("shape", estimated=False, slot=i) for i in range(len(at))]
        seeds = [Jet(shape, {variable: 1.0}) for shape, variable in zip(at, own)]
        density = self.log_density(Jet(t.value, {_T: 1.0}), seeds)
        in_t = -np.exp(density.value - value)
        gradient = [in_t, *slopes]
        hessian_row_of_t = []
        for variable, slope in zip([_T, *own], gradient):
            hessian_row_of_t.append(in_t * (density.first[variable] - slope))
        return jet.compose([t, *shapes], [value, *gradient, *hessian_row_of_t, *curvatures])


def _log_spread(z: Array) -> float:
    """The standard deviation of the log amounts, with a floor in case they are all equal."""
    return max(float(np.std(np.log(z))), 1e-3)


class ExponentialForm(SeverityForm):
    """S(z) = exp(-z)"""

    has_unit_mean = True

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return t - jet.exp(t)

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return -jet.exp(t)


class GammaForm(SeverityForm):
    """f(z) = a^a z^(a - 1) exp(-a z) / Gamma(a), which has the mean 1"""

    parameters = (
        ShapeParameter("shape", lower=1e-4, at_lower="a law with no mass above the deductible"),
    )
    limits_as_part = (("shape", 1e-2, 100),)
    has_unit_mean = True

    def start(self, z: Array) -> Sequence[float]:
        """Minka's closed approximation to the maximum likelihood estimate."""
        # This is log(mean) - mean(log), whose second term is zero here.
        gap = max(float(np.log(np.mean(z))), 1e-6)
        return [(3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        """a (t - z) + a log(a) - log Gamma(a)"""
        shape = jet.exp(shapes[0])
        z = np.exp(t.value)
        core = t.apply(t.value - z, lambda: (1 - z, -z))
        return shape * core + (shape * shapes[0] - jet.gammaln(shape))

    def log_tail(self, t: Array, *shapes: float) -> Array:
        return log_gamma_tail(np.exp(shapes[0]), np.exp(t + shapes[0]))


class LognormalForm(SeverityForm):
    """S(z) = 1 - Phi(log(z) / sigma)"""

    parameters = (ShapeParameter("sigma", upper=12, at_upper="a Pareto law above the deductible"),)
    limits_as_part = (("sigma", 0.1, 12),)

    def start(self, z: Array) -> Sequence[float]:
        return [_log_spread(z)]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        (log_sigma,) = shapes
        precision = jet.exp(log_sigma * -2)
        return t * t * (precision * -0.5) - (log_sigma + normal.LOG_ROOT_TWO_PI)

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return normal.log_survival(t * jet.exp(-shapes[0]))


class WeibullForm(SeverityForm):
    """S(z) = exp(-z^shape)"""

    parameters = (ShapeParameter("shape", 0.05, at_lower="a Pareto law above the deductible"),)
    limits_as_part = (("shape", 0.05, 12.8),)

    def start(self, z: Array) -> Sequence[float]:
        # The log of a Weibull claim has the standard deviation pi / (sqrt(6) shape).
        from_spread = np.pi / np.sqrt(6) / _log_spread(z)
        # With z^shape at most exp(5), one huge claim cannot dominate the first Newton steps.
        cap = 5 / max(np.log(z.max()), 1e-3)
        return [min(from_spread, cap)]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        power = t * jet.exp(shapes[0])
        return power - jet.exp(power) + shapes[0]

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return -jet.exp(t * jet.exp(shapes[0]))


class LomaxForm(SeverityForm):
    """S(z) = (1 + z)^(-shape)"""

    has_power_tail = True
    parameters = (ShapeParameter("shape", upper=1e4, at_upper="the 'exponential' family"),)

    def start(self, z: Array) -> Sequence[float]:
        return [2.0]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return t - (jet.exp(shapes[0]) + 1) * jet.softplus(t) + shapes[0]

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return -jet.exp(shapes[0]) * jet.softplus(t)


def _logistic_power(z: Array) -> float:
    """The power of the log-logistic law that has the amounts' spread."""
    return np.pi / np.sqrt(3) / _log_spread(z)


_SHARP_PARETO = "a Pareto law with a sharp lower end"


class BurrForm(SeverityForm):
    """S(z) = (1 + z^c)^(-k)"""

    has_power_tail = True
    parameters = (
        ShapeParameter("c", 0.02, 500, at_upper=_SHARP_PARETO),
        ShapeParameter("k", 1e-3, 1e3, _SHARP_PARETO, "the 'weibull' family"),
    )
    limits_as_part = (("c", 0.02, 12.8),)

    def start(self, z: Array) -> Sequence[float]:
        return [_logistic_power(z), 1.0]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        log_c, log_k = shapes
        power = t * jet.exp(log_c)
        return power - (jet.exp(log_k) + 1) * jet.softplus(power) + (log_c + log_k)

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        log_c, log_k = shapes
        return -jet.exp(log_k) * jet.softplus(t * jet.exp(log_c))


_PEAKED = "a double Pareto law with a sharp peak"


class GB2Form(SeverityForm):
    """f(z) = a z^(a p - 1) / (B(p, q) (1 + z^a)^(p + q))"""

    has_power_tail = True
    parameters = (
        ShapeParameter("a", 0.02, 100, "the 'lognormal' family", _PEAKED),
        ShapeParameter(
            "p", 1e-3, 100, _PEAKED, "an inverse generalised gamma law, such as 'lognormal'"
        ),
        ShapeParameter(
            "q", 1e-3, 100, _PEAKED, "a generalised gamma law, such as 'gamma' or 'lognormal'"
        ),
    )
    limits_as_part = (("a", 0.02, 6), ("p", 1e-3, 6), ("q", 1e-3, 6))

    def start(self, z: Array) -> Sequence[float]:
        return [_logistic_power(z), 1.0, 1.0]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        a, p, q = (jet.exp(shape) for shape in shapes)
        constant = shapes[0] + jet.gammaln(p + q) - jet.gammaln(p) - jet.gammaln(q)
        return t * (a * p) - (p + q) * jet.softplus(t * a) + constant

    def log_tail(self, t: Array, *shapes: float) -> Array:
        a, p, q = np.exp(shapes)
        return log_beta_tail(p, q, a * t)
