"""A user's frozen SciPy laws, checked and put in the shape of our own margins."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.calculus.tails import tail_sums
from sarmcrm._probability.families.count_forms import CountForm
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._probability.laws.unit_severity import UnitSeverity
from sarmcrm._typing import Array, Numeric

Frozen: TypeAlias = Any  # SciPy has no public type for a frozen law

_TABULATED_UP_TO = 1e4  # a mean above this is left to the law's own survival function
_LONGEST_TABLE = 2**20  # bounds the time and memory that a heavy tail takes
_NO_MASS = 1e-40  # a table ends where its masses have fallen below this


class _TabulatedTail:
    """P(N > n) from a table of masses. Beyond the table, a heavy tail goes on as a power."""

    def __init__(self, masses: Array) -> None:
        self.power, beyond = 1.0, 0.0
        if masses[-1] > _NO_MASS:
            # Masses that fall as n^-(power + 1) drop by 2^(power + 1) over the table's second
            # half, and the sum of those beyond it is about n p(n) / power.
            drop = masses[len(masses) // 2] / masses[-1]
            self.power = max(float(np.log2(drop)) - 1, 1e-3)
            beyond = masses[-1] * len(masses) / self.power
        self.table = tail_sums(masses[1:]) + beyond

    def __call__(self, n: Numeric) -> Numeric:
        last = len(self.table) - 1
        inside = self.table[np.minimum(n, last).astype(np.intp)]
        return np.minimum(inside, 1) * np.maximum(n / last, 1) ** -self.power


class FrozenCountForm(CountForm):
    """A form that ignores its predictor, apart from broadcasting against it.

    Its tails come from a table of the pmf, since many of SciPy's discrete laws would sum it
    afresh for every count.
    """

    def __init__(self, frozen: Frozen) -> None:
        self.frozen, self._mean = frozen, float(frozen.mean())

    def log_mass(self, n: Array, eta: Jet, shapes: Sequence[Jet]) -> Jet:
        return Jet(self.frozen.logpmf(n) + np.zeros_like(eta.value))

    @cached_property
    def _masses(self) -> Array:
        size = 64
        while True:
            masses = self.frozen.pmf(np.arange(size))
            # The first test keeps a table from ending before it has reached the law's body.
            ended = masses.sum() > 0.5 and masses[size // 2 :].sum() < _NO_MASS
            if ended or size >= _LONGEST_TABLE:
                return masses
            size *= 4

    @cached_property
    def _tail(self) -> _TabulatedTail:
        return _TabulatedTail(self._masses)

    @cached_property
    def _size_biased_tail(self) -> _TabulatedTail:
        n = np.arange(len(self._masses))
        return _TabulatedTail(n * self._masses / self._mean)

    def tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        if self._mean > _TABULATED_UP_TO:
            return self.frozen.sf(n) + np.zeros_like(mu)
        return self._tail(n) + np.zeros_like(mu)

    def size_biased_tail(self, n: Numeric, mu: Numeric, *shapes: float) -> Numeric:
        if self._mean > _TABULATED_UP_TO:
            return super().size_biased_tail(n, mu)
        return self._size_biased_tail(n) + np.zeros_like(mu)


class FrozenCountLaw(CountLaw):
    form: FrozenCountForm

    def var(self) -> Numeric:
        return self.form.frozen.var()


class FrozenSeverity(UnitSeverity):
    def __init__(self, frozen: Frozen) -> None:
        self.frozen = frozen
        self.support = tuple(map(float, frozen.support()))

    def logpdf(self, z: Numeric) -> Numeric:
        return self.frozen.logpdf(z)

    def own_hazard(self, t: Array) -> Array:
        z = np.exp(t)
        below = self.frozen.cdf(z)
        from_cdf = np.log1p(-below)  # keeps the digits of a small rank
        from_sf = np.log(np.maximum(self.frozen.sf(z), 0))
        return -np.where(below < 0.5, from_cdf, from_sf)


def _require_frozen(law: Frozen, method: str, keyword: str, example: str) -> None:
    if callable(law) or not all(hasattr(law, name) for name in (method, "support", "isf")):
        raise TypeError(f"{keyword} must be a frozen scipy.stats law, such as {example}.")
    low = law.support()[0]
    if np.ndim(low) or not low >= 0:
        raise ValueError(f"{keyword} must be one law with valid parameters and no negative values.")


def as_count_law(count: Frozen) -> CountLaw:
    if isinstance(count, CountLaw):
        return count
    _require_frozen(count, "pmf", "count", "stats.poisson(0.5)")
    if not 0 < count.mean() < np.inf:
        raise ValueError("count must have a positive, finite mean.")
    # A law from rv_discrete(values=...) lists its points, which need not be whole numbers.
    family = getattr(count, "dist", None)
    listed = np.asarray(getattr(family, "xk", 0))
    if count.support()[0] % 1 or np.any(listed % 1):
        raise ValueError("count must be a law on the whole numbers, but it has mass between them.")
    return FrozenCountLaw(FrozenCountForm(count), float(count.mean()))


def as_severity_law(severity: Frozen) -> SeverityLaw:
    _require_frozen(severity, "pdf", "severity", "stats.gamma(2, scale=500)")
    with np.errstate(all="ignore"):
        below = severity.cdf(severity.support()[0] + np.geomspace(1e-6, 1e6, 13))
    if np.isnan(below).any() or np.any(np.diff(below) < -1e-6):
        raise ValueError(
            "severity cannot serve: its cdf is undefined or falls between 1e-6 and 1e6, and every "
            "moment here is an integral of it. Give a law with a sound cdf."
        )
    return SeverityLaw(FrozenSeverity(severity))
