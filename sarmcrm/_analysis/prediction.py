"""Predictions for policies, with delta-method errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.fitted import coherent_params, count_law, dependence, size_law
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.recipe import CountInputs, SizeInputs
from sarmcrm._estimation.fit import Fit
from sarmcrm._estimation.parameters import Layout
from sarmcrm._estimation.terms import slices
from sarmcrm._exceptions import BoundaryWarning, warn
from sarmcrm._probability.policies import Policies
from sarmcrm._typing import Array

# Whether each kind of prediction needs the count side, and the size side.
_NEEDS = {
    "mean": (True, True),
    "var": (True, True),
    "count": (True, False),
    "severity": (False, True),
    "observed": (True, True),
}
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Target:
    """Rows read for one kind of prediction. A side that is not needed is None."""

    layout: Layout
    which: str
    payment: bool
    complete: Array
    counts: Any
    sizes: Any

    @classmethod
    def read(cls, layout: Layout, new: NewRows, which: str, payment: bool, strict: bool) -> Target:
        if which not in _NEEDS:
            raise ValueError(f"which must be one of {list(_NEEDS)}, not {which!r}.")
        count, size = _NEEDS[which]
        complete = new.complete(count, size, strict=strict)
        rows = new.rows.where(complete)
        counts: CountInputs | None = new.recipe.count_inputs(rows) if count else None
        sizes: SizeInputs | None = new.recipe.size_inputs(rows) if size else None
        return cls(layout, which, payment, complete, counts, sizes)

    def policies(self, params: Array) -> Policies:
        counts = self.counts and count_law(self.layout, params, self.counts)
        sizes = self.sizes and size_law(self.layout, params, self.sizes)
        if sizes and self.payment:
            sizes = sizes.paid()
        return Policies(counts, sizes, dependence(self.layout, params))

    def at(self, params: Array) -> Array:
        """The parameters to predict with: a variance needs a law for any number of claims."""
        return coherent_params(self.layout, params) if self.which == "var" else params

    def values(self, params: Array) -> Array:
        if not self.complete.any():
            return np.empty(0)
        law = self.policies(params)
        if self.which in ("count", "severity"):
            return law.counts.mean() if self.which == "count" else law.first.plain
        return {"mean": law.mean, "var": law.var, "observed": law.observed_mean}[self.which]()

    def slopes(self, params: Array) -> dict[str, Array]:
        """Each row's derivative in each predictor that matters, by central differences."""
        layout = self.layout
        thetas = {"mean": 1, "observed": 1, "var": 3}.get(self.which, 0)
        names = layout.count_side * bool(self.counts) + layout.size_side * bool(self.sizes)

        def moved(name: str, step: float) -> Array:
            if name in ("freq", "sev"):
                side = "counts" if name == "freq" else "sizes"
                inputs = getattr(self, side)
                shifted = {side: inputs._replace(offset=inputs.offset + step)}
                return replace(self, **shifted).values(params)
            return self.values(
                params + step * (np.arange(len(params)) == layout.slices[name].start)
            )

        with np.errstate(invalid="ignore"):
            return {
                name: (moved(name, _STEP) - moved(name, -_STEP)) / (2 * _STEP)
                for name in names + layout.thetas[:thetas]
            }

    def gradients(self, slopes: dict[str, Array], rows: slice) -> Array:
        gradient = np.zeros((rows.stop - rows.start, len(self.layout.names)))
        for name, slope in slopes.items():
            inputs = {"freq": self.counts, "sev": self.sizes}.get(name)
            gradient[:, self.layout.slices[name]] = slope[rows, None] * (
                inputs.design[rows] if inputs else 1
            )
        return gradient

    def labelled(self, values: Array, index: pd.Index) -> pd.Series:
        full = np.full(len(index), np.nan)
        full[self.complete] = values
        return pd.Series(full, index=index, name=self.which)


class Prediction:
    """Predictions with delta-method errors, from `CRMResults.get_prediction`.

    Attributes
    ----------
    predicted, se : Series
        The predictions and their standard errors, indexed like the rows. Where a prediction is
        infinite, so is its error.
    """

    def __init__(self, predicted: pd.Series, se: pd.Series) -> None:
        self.predicted, self.se = predicted, se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at the level ``1 - alpha``. They cover estimation error only."""
        margin = stats.norm.isf(alpha / 2) * self.se.to_numpy()
        margin = np.where(np.isinf(margin), 0.0, margin)
        return pd.concat([self.predicted - margin, self.predicted + margin], axis=1, keys=[0, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with the columns predicted, se, ci_lower and ci_upper."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            table, self.predicted.index, ["predicted", "se", "ci_lower", "ci_upper"]
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_with_errors(
    fit: Fit, params: Array, target: Target, index: pd.Index, average: bool
) -> Prediction:
    params = target.at(params)
    values, slopes = target.values(params), target.slopes(params)
    relevant = [fit.layout.names[j] for j in fit.layout.indices(slopes)]
    if held := [name for name in relevant if name in fit.boundary]:
        warn(
            f"These errors treat {', '.join(held)} as known, being on a boundary, and so may be "
            "too small. bootstrap() shows how much they vary.",
            BoundaryWarning,
        )
    gradients = (target.gradients(slopes, rows) for rows in slices(len(values)))
    with np.errstate(invalid="ignore"):
        if average:
            total = np.sum([gradient.sum(axis=0, keepdims=True) for gradient in gradients], axis=0)
            gradients, values = (g for g in [total / len(values)]), values.mean(keepdims=True)
        variances = [np.einsum("ij,ij->i", g @ fit.cov, g) for g in gradients]
        errors = np.where(np.isinf(values), np.inf, np.sqrt(np.concatenate([[], *variances])))
    if average:
        return Prediction(*(pd.Series(a, ["average"], name=target.which) for a in (values, errors)))
    return Prediction(target.labelled(values, index), target.labelled(errors, index))
