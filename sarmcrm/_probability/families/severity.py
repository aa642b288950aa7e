"""The public severity families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families import severity_forms as forms
from sarmcrm._probability.families.family import (
    Derivatives,
    Family,
    choose,
    declared_parameters,
    differentiated,
    overrides,
)
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity_forms import SeverityForm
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
    links : dict, optional
        For a shape that is not just positive: ``"logit"`` if it lies in (0, 1), or
        ``"identity"`` if it can be any number.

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
        # The floor lies below the least positive value of 1 - cdf, and keeps the log finite.
        return np.log(np.maximum(1 - self.cdf(z, *shapes), 1e-17))

    def start(self, z: Array) -> Sequence[float]:
        """Start values of the shapes, from amounts with a geometric mean of 1. Optional."""
        return [1.0] * len(self.shapes)

    def logpdf_derivatives(self, z: Numeric, *shapes: float) -> Derivatives | None:
        """Gradient and Hessian of `logpdf` in ``log(z)`` and the log shapes. Optional.

        Returns
        -------
        gradient, hessian : nested sequences of arrays or numbers
            Indexed ``[i]`` and ``[i][j]``. The default, None, asks for numerical derivatives.
        """
        return None


class _BuiltInSeverity(SeverityFamily):
    _form: SeverityForm

    def _evaluate(
        self, formula: Callable[..., Jet], z: Numeric, shapes: Sequence[float]
    ) -> Numeric:
        """The value of one of the form's formulas at t = log(z)."""
        with np.errstate(over="ignore"):
            t = Jet(np.log(np.maximum(z, 1e-300)))
            constants = [Jet(shape) for shape in self._form.unbounded(shapes)]
            return formula(t, constants).value

    def _own_logsf(self, z: Numeric, shapes: Sequence[float]) -> Numeric:
        inside = self._evaluate(self._form.log_survival, z, shapes)
        return np.where(np.less_equal(z, 0), 0.0, inside)[()]

    def logpdf(self, z: Numeric, *shapes: float) -> Numeric:
        """Log density at the array `z`."""

        def log_density_of_z(t: Jet, constants: Sequence[Jet]) -> Jet:
            return self._form.log_density(t, constants) - t  # as dt / dz = exp(-t)

        inside = self._evaluate(log_density_of_z, z, shapes)
        return np.where(np.less(z, 0), -np.inf, inside)[()]

    def logsf(self, z: Numeric, *shapes: float) -> Numeric:
        """Log of ``1 - cdf``."""
        # If a subclass has replaced only one of `cdf` and `logsf`, the other must follow it.
        base = _BuiltInSeverity
        if overrides(self, base, ["cdf"]) and not overrides(self, base, ["logsf"]):
            return SeverityFamily.logsf(self, z, *shapes)
        return self._own_logsf(z, shapes)

    def cdf(self, z: Numeric, *shapes: float) -> Numeric:
        """Distribution function at the array `z`."""
        if overrides(self, _BuiltInSeverity, ["logsf"]):
            return -np.expm1(self.logsf(z, *shapes))
        return -np.expm1(self._own_logsf(z, shapes))

    def start(self, z: Array) -> Sequence[float]:
        """Start values of the shapes, from amounts with a geometric mean of 1."""
        own = self._form.start(z)
        added_by_subclass = len(self.shapes) - len(own)
        return list(own) + [1.0] * added_by_subclass


class Exponential(_BuiltInSeverity):
    """Exponential claims; ``"exponential"``. The predictor is the log of the mean."""

    _form = forms.ExponentialForm()


class Gamma(_BuiltInSeverity):
    """Gamma claims with a `shape`; ``"gamma"``. The predictor is the log of the mean."""

    shapes = ("shape",)
    _form = forms.GammaForm()


class Lognormal(_BuiltInSeverity):
    """Lognormal claims with `sigma`; ``"lognormal"``. The predictor is the log of the median."""

    shapes = ("sigma",)
    _form = forms.LognormalForm()


class Weibull(_BuiltInSeverity):
    r"""Weibull claims, :math:`S(z) = \exp(-z^{shape})`; ``"weibull"``."""

    shapes = ("shape",)
    _form = forms.WeibullForm()


class Lomax(_BuiltInSeverity):
    r"""Lomax (Pareto II) claims, :math:`S(z) = (1 + z)^{-shape}`; ``"lomax"``."""

    shapes = ("shape",)
    _form = forms.LomaxForm()


class Burr(_BuiltInSeverity):
    r"""Burr XII claims, :math:`S(z) = (1 + z^c)^{-k}`; ``"burr"``."""

    shapes = ("c", "k")
    _form = forms.BurrForm()


class GB2(_BuiltInSeverity):
    r"""Generalised beta claims of the second kind; ``"gb2"``.

    .. math:: f(z) = \frac{a z^{ap - 1}}{B(p, q) (1 + z^a)^{p + q}}
    """

    shapes = ("a", "p", "q")
    _form = forms.GB2Form()


SEVERITY_FAMILIES = {
    "exponential": Exponential,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "lomax": Lomax,
    "burr": Burr,
    "gb2": GB2,
}


class Mixture(_BuiltInSeverity):
    r"""A finite mixture of severity families, which share the linear predictor.

    .. math:: f(z) = \sum_k w_k\, f_k(z / s_k) / s_k

    The first part has :math:`s_1 = 1`, and so is the one that the predictor scales. Each later
    part `k` has ``log_odds_k``, the log of :math:`w_k / w_1`, and ``log_scale_k``. Every part has
    its family's shapes, with its number appended. In a fit, parts of one family are numbered by
    increasing median, and no part is narrower than a lognormal with a `sigma` of about 0.1.

    Parameters
    ----------
    *parts : str or SeverityFamily
        One to ten families. A Lomax or Burr part gives a power tail.

    Attributes
    ----------
    parts : tuple of SeverityFamily

    Examples
    --------
    >>> from sarmcrm.families import Mixture
    >>> Mixture("lognormal", "lomax").shapes
    ('sigma_1', 'odds_2', 'scale_2', 'shape_2')
    """

    def __init__(self, *parts: str | SeverityFamily) -> None:
        self.parts: tuple[SeverityFamily, ...] = tuple(
            choose(part, SEVERITY_FAMILIES, SeverityFamily, "A mixture's part") for part in parts
        )
        if not 1 <= len(parts) <= 10 or any(isinstance(part, Mixture) for part in self.parts):
            raise ValueError("A mixture needs one to ten parts, none of them a mixture.")
        self._form = MixtureForm([severity_form(part) for part in self.parts])
        self.shapes = tuple(parameter.name for parameter in self._form.parameters)

    @property
    def name(self) -> str:
        """The name shown in summaries, such as ``"mixture(2 lognormal, lomax)"``."""
        counted = []
        for name, number in Counter(part.name for part in self.parts).items():
            counted.append(name if number == 1 else f"{number} {name}")
        return f"mixture({', '.join(counted)})"

    def __repr__(self) -> str:
        return f"Mixture({', '.join(map(repr, self.parts))})"


def bounded_mixture(parts: int, widest: float) -> Mixture:
    """A mixture of lognormal parts, none of which may have a sigma above `widest`."""
    mixture = Mixture(*["lognormal"] * parts)
    mixture._form = MixtureForm([forms.LognormalForm()] * parts, widest)
    return mixture


class _UserForm(SeverityForm):
    """The form of a user's own family, which calls that family's public methods."""

    def __init__(self, family: SeverityFamily) -> None:
        self.family = family
        inherited = family._form if isinstance(family, _BuiltInSeverity) else None
        self.parameters = declared_parameters(family, inherited)

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        def value(t: Numeric, *shapes: float) -> Numeric:
            return self.family.logpdf(np.exp(t), *self.natural(shapes))

        def derivatives(t: Numeric, *shapes: float) -> Derivatives | None:
            return self.family.logpdf_derivatives(np.exp(t), *self.natural(shapes))

        return t + differentiated(value, derivatives, [t, *shapes])

    def log_tail(self, t: Array, *shapes: float) -> Array:
        return self.family.logsf(np.exp(t), *self.natural(shapes))

    def start(self, z: Array) -> Sequence[float]:
        given = self.family.start(z)
        if overrides(self.family, SeverityFamily, ["start"]):
            return given
        return self.natural([0.0] * len(given))  # the middle of each link's range


def severity_form(family: SeverityFamily) -> SeverityForm:
    """The exact formulas of a built-in family, unless a subclass has changed its law."""
    changed = ["logpdf", "cdf", "logsf", "start"]
    if isinstance(family, _BuiltInSeverity) and not overrides(family, _BuiltInSeverity, changed):
        return family._form
    return _UserForm(family)
