"""Sarmanov kernels: the shape of the dependence in one coordinate (the paper's section 4.1)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import choose
from sarmcrm._typing import Array, Numeric

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_NARROW = 1e-5  # below this width a difference quotient loses more than a Gauss rule does


class Kernel(ABC):
    r"""A kernel :math:`g = \pi (F_2 - F_1)` of two cdfs with :math:`(1-\pi) F_1 + \pi F_2 = u`.

    To make your own, use `CalibratedPair`.

    Attributes
    ----------
    pi : float
        The calibration probability.
    """

    pi: float

    def g(self, u: Numeric) -> Numeric:
        """The kernel at `u` in [0, 1]."""
        return self._derivative(np.clip(u, 0.0, 1.0), 0)

    def slope(self, u: Numeric) -> Numeric:
        """The derivative :math:`g'` at `u` in [0, 1]."""
        return self._derivative(np.clip(u, 0.0, 1.0), 1)

    def mirror(self) -> Kernel:
        r"""The mirror image :math:`g(1 - u) (1 - \pi) / \pi`, whose `pi` is :math:`1 - \pi`.

        It moves the dependence to the other tail, and a positive theta keeps its meaning.
        """
        return Mirror(self)

    # The rest is for the copula. The underscores keep it out of the public interface.

    @abstractmethod
    def _derivative(self, u: Numeric, order: int) -> Numeric:
        """The kernel's derivative of order 0 to 3."""

    @property
    def _odds(self) -> float:
        return self.pi / (1 - self.pi)

    def _jet(self, u: Jet, order: int) -> Jet:
        """The kernel's derivative of order 0 or 1, on jets."""
        at = np.clip(u.value, 0.0, 1.0)

        def next_two() -> tuple[Numeric, Numeric]:
            return self._derivative(at, order + 1), self._derivative(at, order + 2)

        return u.apply(self._derivative(at, order), next_two)

    def _slope(self, u: Jet) -> Jet:
        """g'(u), on jets."""
        return self._jet(u, 1)

    def _mean_slope(self, low: Jet, width: Jet) -> Jet:
        """The mean of g' over [low, low + width], which tends to g' as the width vanishes."""
        narrow = width.value < _NARROW
        # Adding `narrow` avoids a division by zero, in rows that the Gauss rule then replaces.
        quotient = (self._jet(low + width, 0) - self._jet(low, 0)) / (width + narrow)
        if not np.any(narrow):
            return quotient
        gauss = Jet(0.0)
        for node, weight in zip(_GAUSS_NODES, _GAUSS_WEIGHTS):
            gauss += self._slope(low + width * ((node + 1) / 2)) * (weight / 2)
        return jet.where(narrow, gauss, quotient)


class FGM(Kernel):
    """The Farlie-Gumbel-Morgenstern kernel :math:`g(u) = u (1 - u)`; ``"fgm"``."""

    pi = 0.5

    def mirror(self) -> Kernel:
        """The kernel itself, which is symmetric."""
        return self

    def _derivative(self, u: Numeric, order: int) -> Numeric:
        if order == 0:
            return u * (1 - u)
        if order == 1:
            return 1 - 2 * u
        return -2.0 if order == 2 else 0.0

    def _slope(self, u: Jet) -> Jet:
        return u * -2.0 + 1.0

    def _mean_slope(self, low: Jet, width: Jet) -> Jet:
        return self._slope(low) - width

    def __repr__(self) -> str:
        return "FGM()"


class HuangKotz(Kernel):
    r"""The kernel :math:`g(u) = u (1 - u^p)`, with :math:`\pi = p / (p + 1)`.

    Parameters
    ----------
    p : float
        Positive. 1 is FGM, and larger values move the dependence to the upper tail.

    Examples
    --------
    >>> from sarmcrm.kernels import HuangKotz
    >>> HuangKotz(3).pi, HuangKotz(3).mirror().pi
    (0.75, 0.25)
    """

    def __init__(self, p: float) -> None:
        if not 0 < p < np.inf:
            raise ValueError(f"p must be a positive number, not {p!r}.")
        self.p = float(p)
        self.pi = self.p / (self.p + 1)

    def _derivative(self, u: Numeric, order: int) -> Numeric:
        p = self.p
        if order == 0:
            return u * (1 - u**p)
        if order == 1:
            return 1 - (p + 1) * u**p
        factor = -(p + 1) * p
        if order == 3:
            factor *= p - 1
        # For a small p these have a pole at 0, which the vanishing derivatives of u cancel.
        return factor * np.maximum(u, 1e-16) ** (p + 1 - order)

    def __repr__(self) -> str:
        return f"HuangKotz({self.p:g})"


class Mirror(Kernel):
    """The result of `Kernel.mirror`."""

    def __init__(self, original: Kernel) -> None:
        self.original = original
        self.pi = 1 - original.pi

    def mirror(self) -> Kernel:
        return self.original

    def _derivative(self, u: Numeric, order: int) -> Numeric:
        return (-1) ** order * self._odds * self.original._derivative(1 - u, order)

    def __repr__(self) -> str:
        return f"{self.original!r}.mirror()"


def _table_nodes(size: int) -> Array:
    """Chebyshev points on [0, 1], which crowd towards the ends, where a slope can be singular."""
    return np.sin(np.linspace(0, np.pi / 2, size)) ** 2


class CalibratedPair(Kernel):
    r"""A kernel from your own two distribution functions on [0, 1].

    Parameters
    ----------
    cdf1, cdf2 : callable
        Vectorised cdfs with continuous densities, such that
        ``(1 - pi) * cdf1(u) + pi * cdf2(u) == u``. If `cdf2` is the law of the smaller values,
        a positive theta means positive dependence.
    pi : float, optional
        The calibration probability. By default it is solved for.
    pdf1, pdf2 : callable, optional
        The densities. Without them :math:`g'` comes from a table of 513 points.

    Raises
    ------
    ValueError
        If the functions are not cdfs, not calibrated, or not smooth.

    Examples
    --------
    >>> from sarmcrm.kernels import CalibratedPair
    >>> kernel = CalibratedPair(lambda u: u**2, lambda u: 2 * u - u**2)
    >>> round(kernel.pi, 9), round(float(kernel.slope(0.25)), 9)
    (0.5, 0.5)
    """

    _densities: tuple[Callable[[Array], Array], ...] = ()

    def __init__(
        self,
        cdf1: Callable[[Array], Array],
        cdf2: Callable[[Array], Array],
        pi: float | None = None,
        *,
        pdf1: Callable[[Array], Array] | None = None,
        pdf2: Callable[[Array], Array] | None = None,
    ) -> None:
        u = _table_nodes(1025)
        first, second = (np.asarray(cdf(u), dtype=float) for cdf in (cdf1, cdf2))
        pi = _calibration(u, first, second, pi)
        kernel = pi * (second - first)
        # The table takes every other point, so that those in between can test it.
        self._tabulate(pi, kernel[::2])
        if np.abs(self.g(u) - kernel).max() > 1e-6:
            raise ValueError(
                "The cdfs are not smooth enough: a likelihood needs continuous densities. "
                "Round off the point where a density jumps."
            )
        if (pdf1 is None) != (pdf2 is None):
            raise ValueError("Give both pdf1 and pdf2, or neither.")
        if pdf1 is not None and pdf2 is not None:
            inner = u[64:-64]  # about 0.01 to 0.99, as the table's slope can be poor at the ends
            given_slope = pi * (pdf2(inner) - pdf1(inner))
            if np.abs(given_slope - self.slope(inner)).max() > 1e-2:
                raise ValueError("pdf1 and pdf2 are not the derivatives of cdf1 and cdf2.")
            self._densities = (pdf1, pdf2)

    def _tabulate(self, pi: float, table: Array) -> None:
        self.pi, self._table = pi, table
        # A quintic leaves the third derivative smooth, which the likelihood's Hessian needs.
        spline = interpolate.make_interp_spline(_table_nodes(len(table)), table, k=5)
        self._pieces = interpolate.PPoly.from_spline(spline)

    def _derivative(self, u: Numeric, order: int) -> Numeric:
        if order != 1:
            return self._pieces(u, order)[()]
        if self._densities:
            pdf1, pdf2 = self._densities
            return self.pi * (pdf2(u) - pdf1(u))
        # Outside this range, one of the two densities would be negative.
        return np.clip(self._pieces(u, 1), -self._odds, 1.0)

    def __repr__(self) -> str:
        return f"CalibratedPair(pi={self.pi:.4g})"


def _is_cdf(values: Array) -> bool:
    """Whether the values rise from 0 to 1, up to rounding."""
    has_right_ends = abs(values[0]) < 1e-9 and abs(values[-1] - 1) < 1e-9
    return bool(has_right_ends and np.all(np.diff(values) > -1e-12))


def _calibration(u: Array, first: Array, second: Array, pi: float | None) -> float:
    """Check two cdfs by their values at `u`, and return their calibration probability."""
    for name, cdf in (("cdf1", first), ("cdf2", second)):
        if cdf.shape != u.shape or not _is_cdf(cdf):
            raise ValueError(f"{name} must take an array and rise from 0 at u = 0 to 1 at u = 1.")
    gap = second - first
    if np.abs(gap).max() < 1e-8:
        raise ValueError("cdf1 and cdf2 are the same law, which can carry no dependence.")
    if pi is None:  # the least squares solution of first + pi * gap = u
        pi = gap @ (u - first) / (gap @ gap)
    pi = float(pi)
    error = np.abs(first + pi * gap - u)
    if not 0 < pi < 1 or error.max() > 1e-8:
        raise ValueError(
            f"The pair is not calibrated: (1 - pi) * cdf1(u) + pi * cdf2(u) must equal u for a pi "
            f"in (0, 1), but with pi = {pi:.6g} it is off by {error.max():.3g} "
            f"at u = {u[error.argmax()]:.3g}."
        )
    return pi


def as_kernel(given: str | Kernel, keyword: str) -> Kernel:
    return choose(given, {"fgm": FGM}, Kernel, keyword)


def tail_slope(kernel: Kernel, tail: Numeric) -> Numeric:
    """The mean of g' over the last `tail` of [0, 1], that is -g(1 - tail) / tail."""
    return kernel._mean_slope(Jet(1 - tail), Jet(tail)).value


def kernel_record(kernel: Kernel) -> dict[str, Any]:
    """A kernel as plain data. These keys are part of the saved format."""
    if isinstance(kernel, Mirror):
        return {"kind": "mirror", "of": kernel_record(kernel.original)}
    if isinstance(kernel, HuangKotz):
        return {"kind": "huang-kotz", "p": kernel.p}
    if isinstance(kernel, CalibratedPair):
        return {"kind": "table", "pi": kernel.pi, "table": kernel._table}
    if isinstance(kernel, FGM):
        return {"kind": "fgm"}
    raise TypeError(f"{kernel!r} cannot be saved. Define your own kernel as a CalibratedPair.")


def kernel_from_record(record: dict[str, Any]) -> Kernel:
    if record["kind"] == "mirror":
        return kernel_from_record(record["of"]).mirror()
    if record["kind"] == "table":
        kernel = object.__new__(CalibratedPair)  # only the table is saved, and not the cdfs
        kernel._tabulate(record["pi"], record["table"])
        return kernel
    if record["kind"] == "huang-kotz":
        return HuangKotz(record["p"])
    return FGM()
