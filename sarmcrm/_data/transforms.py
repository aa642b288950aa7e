"""Functions that a formula can call, where patsy's own would not do.

patsy's C and standardize loop over rows in Python, and its bs fails outside the fitted range,
which for the severity is only that of the policies with claims.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from sarmcrm._exceptions import DataWarning, warn
from sarmcrm._typing import Array


@dataclass(frozen=True)
class Categorical:
    data: Any
    contrast: Any = None
    levels: Any = None


class _Standardize:
    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        x = np.asarray(x, dtype=float)
        self.mean = x.mean(axis=0) if center else 0.0
        self.spread = x.std(axis=0, ddof=ddof) if rescale else 1.0

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        return (np.asarray(x, dtype=float) - self.mean) / self.spread


class _Center(_Standardize):
    def memorize_chunk(self, x: Any) -> None:  # type: ignore[override]
        super().memorize_chunk(x, rescale=False)


class _BSpline:
    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        x = np.asarray(x, dtype=float)
        if knots is None:
            inner = (df or 0) - degree - include_intercept
            if inner < 0:
                raise ValueError(
                    f"bs needs knots, or a df of at least {degree + include_intercept}"
                )
            knots = np.quantile(x, np.linspace(0, 1, inner + 2)[1:-1])
        self.knots = np.asarray(knots, dtype=float)
        self.degree, self.include_intercept = degree, include_intercept
        self.lower_bound = float(x.min() if lower_bound is None else lower_bound)
        self.upper_bound = float(x.max() if upper_bound is None else upper_bound)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        inside = np.clip(np.asarray(x, dtype=float), self.lower_bound, self.upper_bound)
        if outside := np.count_nonzero(inside != x):
            warn(
                f"{outside:,} values of {getattr(x, 'name', 'a column')!r} lie outside the "
                f"spline's range [{self.lower_bound:g}, {self.upper_bound:g}], and get its value "
                "at the nearer end. Widen it with lower_bound= and upper_bound= in bs().",
                DataWarning,
            )
        return patsy.bs(inside, **vars(self))


BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {
    "C": Categorical,
    "bs": patsy.stateful_transform(_BSpline),
    "center": patsy.stateful_transform(_Center),
    "scale": patsy.stateful_transform(_Standardize),
    "standardize": patsy.stateful_transform(_Standardize),
}
