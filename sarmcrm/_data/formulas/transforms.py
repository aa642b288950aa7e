"""Functions that a formula can call, where patsy's own would not do.

patsy's C and standardize loop over rows in Python, its splines keep their state under private
names, and its bs fails outside the fitted range, which for the severity is only that of the
policies with claims. The attributes of the transforms here are part of the saved format.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sarmcrm._data.columns import plain
from sarmcrm._data.design.conditioning import refuse_wide_basis
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import DataWarning, warn
from sarmcrm._typing import Array, Numeric

# The text of the formula that is being evaluated, for messages.
FORMULA: ContextVar[str] = ContextVar("formula", default="")
# What a transform can be fitted to, and the function that converts a column to that.
_TIME_KINDS = {
    "": ("numbers", "pd.to_numeric"),
    "M": ("dates", "pd.to_datetime"),
    "m": ("durations", "pd.to_timedelta"),
}
_B_SPLINE_KEYWORDS = ("knots", "degree", "include_intercept", "lower_bound", "upper_bound")


@dataclass(frozen=True)
class Categorical:
    """What C() and shrink() return: the data, marked to be taken as labels."""

    data: Any
    contrast: Any = None
    levels: Any = None
    shrunk: bool = False


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Categorical:
    if not isinstance(data, Categorical):
        return Categorical(data, contrast, levels)
    # In C(C(x, ...), ...) the outer settings win.
    if contrast is None:
        contrast = data.contrast
    if levels is None:
        levels = data.levels
    return Categorical(data.data, contrast, levels)


def shrink(data: Any) -> Categorical:
    if isinstance(data, Categorical):
        data = data.data
    return Categorical(data, shrunk=True)


def smooth(data: Any) -> Numeric:
    """The values are left as they are, for the term's block turns them into columns."""
    kind = getattr(getattr(data, "dtype", None), "kind", "O")
    if kind not in "iufb" or np.ndim(data) != 1:
        raise ValueError(
            "smooth() needs one column of numbers. Use shrink() for labels, and turn dates into "
            "years"
        )
    return data.astype(float)


def _time_kind(x: Numeric) -> str:
    """NumPy's letter for dates or durations, or an empty string for any other data."""
    kind = getattr(getattr(x, "dtype", None), "kind", "")
    return kind if kind in ("m", "M") else ""


def _floats(x: Numeric) -> Array:
    """The values as floats. Dates and durations count nanoseconds, whatever their column's unit."""
    if _time_kind(x):
        times = plain(pd.Series(x))
        ticks = times.to_numpy(f"{_time_kind(x)}8[{times.dt.unit}]").view(np.int64)
        nanoseconds_per_tick = 1 if times.dt.unit == "ns" else 1000  # plain() gives ns or us
        x = np.where(times.isna(), np.nan, ticks) * nanoseconds_per_tick
    x = np.asarray(x, dtype=float)
    if np.isnan(x).any():
        raise ValueError("it is given undefined values")
    return x


def _at_distinct_values(basis: Callable[[Array], Array], x: Array) -> Array:
    """Evaluate a basis once for each distinct value. The result is stored by column."""
    codes, distinct = pd.factorize(x.ravel())
    return np.asarray(basis(distinct)).T.take(codes, axis=1).T


def _check_knots(knots: Numeric, df: int | None, inner: int) -> None:
    if df is not None and len(knots) != inner:
        raise ValueError(f"df={df} needs {inner} knots, not {len(knots)}. Give only one of them")


def _quantile_knots(x: Array, inner: int) -> Array:
    """Knots that cut the values into parts of equal size, without the two ends."""
    return np.quantile(x, np.linspace(0, 1, inner + 2)[1:-1])


class _Transform:
    """As in patsy, `memorize_chunk` learns from the fitted rows, and `transform` applies that."""

    time_kind: str | None = None  # of the fitted values; older files did not keep it

    def memorize_finish(self) -> None:
        """All rows come in one chunk, so nothing is left to do."""

    def _fitted_floats(self, x: Numeric) -> Array:
        self.time_kind = _time_kind(x)
        return _floats(x)

    def _new_floats(self, x: Numeric) -> Array:
        """A date and a number are both floats here, so one must not pass for the other."""
        if self.time_kind is not None and self.time_kind != _time_kind(x):
            fitted, converter = _TIME_KINDS[self.time_kind]
            raise ValueError(
                f"it was fitted to {fitted}, but here gets {listed(pd.Series(x).unique())}. Give "
                f"it {fitted}; if they are held as text, {converter} converts them"
            )
        return _floats(x)


class _Standardize(_Transform):
    in_nanoseconds = False  # for a state that was learnt from numbers, or saved in format 1

    def memorize_chunk(
        self, x: Numeric, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        values = self._fitted_floats(x)
        self.mean = values.mean(axis=0) if center else 0.0
        self.spread = values.std(axis=0, ddof=ddof) if rescale else 1.0
        if _time_kind(x):
            self.in_nanoseconds = True

    def transform(self, x: Numeric, *args: object, **kwargs: object) -> Numeric:
        values = self._new_floats(x)
        if _time_kind(x) and not self.in_nanoseconds:
            values = values / self._format1_unit(_time_kind(x))
        values = (values - self.mean) / self.spread
        return pd.Series(values, x.index) if isinstance(x, pd.Series) else values

    def _format1_unit(self, kind: str) -> float:
        """The nanoseconds in the unit of time of a state that was first saved in format 1.

        That format kept the mean in whatever unit the column had. It cannot be converted when the
        file is opened: the state does not say whether it came from times or from plain numbers,
        even once it is saved again in a later format. Only the column at hand shows that.
        """
        if kind == "m" or not self.mean:
            raise ValueError("the fit did not keep its unit of time, so it must be refitted")
        # Recent dates are about 1e18 nanoseconds from 1970, and units are a thousand times apart.
        return 1000.0 ** round(math.log10(1e18 / math.fabs(self.mean)) / 3)


class _Center(_Standardize):
    def memorize_chunk(self, x: Numeric) -> None:  # type: ignore[override]
        super().memorize_chunk(x, rescale=False)


class _BSpline(_Transform):
    def memorize_chunk(
        self,
        x: Numeric,
        df: int | None = None,
        knots: Numeric = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        x = self._fitted_floats(x)
        # A basis has this many columns without inner knots, and each knot adds one.
        fewest_columns = degree + include_intercept
        inner = (df or 0) - fewest_columns
        refuse_wide_basis(len(x), df or np.size(knots) + degree)
        if knots is not None:
            _check_knots(knots, df, inner)
        elif inner < 0:
            raise ValueError(f"bs needs knots, or a df of at least {fewest_columns}")
        else:
            knots = _quantile_knots(x, inner)
        self.knots = np.asarray(knots, dtype=float)
        self.degree = degree
        self.include_intercept = include_intercept
        self.lower_bound = float(x.min()) if lower_bound is None else float(lower_bound)
        self.upper_bound = float(x.max()) if upper_bound is None else float(upper_bound)

    def transform(self, x: Numeric, *args: object, **kwargs: object) -> Array:
        values = self._new_floats(x)
        inside = np.clip(values, self.lower_bound, self.upper_bound)
        outside = np.count_nonzero(inside != values)
        if outside:
            where = f" in {FORMULA.get()!r}" if FORMULA.get() else ""
            warn(
                f"{outside:,} values of {getattr(x, 'name', 'a column')!r} lie outside the "
                f"spline's range [{self.lower_bound:g}, {self.upper_bound:g}]{where}, and get its "
                "value at the nearer end. The range is that of the fitted rows, which for "
                "sev_formula are only the policies with claims. Widen it with lower_bound= and "
                "upper_bound= in bs().",
                DataWarning,
            )
        settings = {name: getattr(self, name) for name in _B_SPLINE_KEYWORDS}
        return _at_distinct_values(partial(patsy.bs, **settings), inside)


def _constraint_rows(constraints: Numeric, free_basis: Callable[[], Array]) -> Array | None:
    """The constraints as a matrix. "center" makes the spline average zero on the fitted rows."""
    if constraints is None:
        return None
    if isinstance(constraints, str) and constraints == "center":
        return np.asarray(free_basis()).mean(axis=0)[None]
    return np.atleast_2d(np.asarray(constraints, dtype=float))


class _NaturalSpline(_Transform):
    """Its `knots` include the two ends. Each knot gives a column, and a constraint takes one."""

    basis = staticmethod(patsy.cr)
    free_ends = 2

    def memorize_chunk(
        self,
        x: Numeric,
        df: int | None = None,
        knots: Numeric = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Numeric = None,
    ) -> None:
        x = self._fitted_floats(x)
        refuse_wide_basis(len(x), df or np.size(knots))
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        tied = 0 if constraints is None else len(np.atleast_2d(constraints))
        inner = (df or 0) - self.free_ends + tied
        if knots is not None:
            _check_knots(knots, df, inner)
        elif inner < 0:
            raise ValueError(f"the spline needs knots, or a df of at least {self.free_ends - tied}")
        else:
            distinct = np.unique(x[(x >= low) & (x <= high)])
            knots = _quantile_knots(distinct, inner)
        self.knots = np.array([low, *np.unique(knots), high], dtype=float)
        self.constraints: Array | None = None  # so that _columns() first gives the free basis
        self.constraints = _constraint_rows(constraints, lambda: self._columns(x))

    def transform(self, x: Numeric, *args: object, **kwargs: object) -> Array:
        return self._columns(self._new_floats(x))

    def _columns(self, x: Array) -> Array:
        low, *inner, high = self.knots
        settings = {"lower_bound": low, "upper_bound": high, "constraints": self.constraints}
        return _at_distinct_values(partial(self.basis, knots=inner, **settings), x)


class _CyclicSpline(_NaturalSpline):
    basis = staticmethod(patsy.cc)
    free_ends = 1  # the two ends are the same point


class _TensorProduct(_Transform):
    def memorize_chunk(self, *bases: Array, constraints: Numeric = None) -> None:
        widths = [prod(np.shape(basis)[1:]) for basis in bases]  # 1 for a plain vector
        refuse_wide_basis(len(bases[0]), prod(widths))
        self.constraints = _constraint_rows(constraints, lambda: patsy.te(*bases))

    def transform(self, *bases: Array, **kwargs: object) -> Array:
        return patsy.te(*bases, constraints=self.constraints)


_OURS = {
    "C": categorical,
    "bs": patsy.stateful_transform(_BSpline),
    "cc": patsy.stateful_transform(_CyclicSpline),
    "center": patsy.stateful_transform(_Center),
    "cr": patsy.stateful_transform(_NaturalSpline),
    "scale": patsy.stateful_transform(_Standardize),
    "standardize": patsy.stateful_transform(_Standardize),
    "te": patsy.stateful_transform(_TensorProduct),
}
BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"shrink": shrink, "smooth": smooth}
_STAND_INS = {id(BUILTINS[name]): ours for name, ours in _OURS.items()}


def stand_in(function: Callable[..., Any]) -> Callable[..., Any]:
    """Our version of one of patsy's functions, by whatever name it was reached."""
    return _STAND_INS.get(id(function), function)
