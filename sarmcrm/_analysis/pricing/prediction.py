"""Predictions for policies, with delta-method errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.contrasts import critical_value
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import boundary_caveat
from sarmcrm._analysis.pricing.errors import Slope, errors_of
from sarmcrm._analysis.pricing.priced_rows import PricedRows
from sarmcrm._data.rows import listed
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.optimisation.boundaries import Cause
from sarmcrm._estimation.parameters import SEVERITY
from sarmcrm._exceptions import BoundaryWarning, ExtrapolationWarning, NoDataError, warn
from sarmcrm._probability.aggregate.annual import capped_at
from sarmcrm._probability.aggregate.unseen import UnseenLosses
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._typing import Array, Numeric

_SAMPLE_FOR_UNSEEN = 40  # rows; they decide only whether to warn, in every prediction


def largest_seen(fitted: FittedModel) -> tuple[float, float]:
    """The largest claim, and the largest scale of the severity that a claim had."""

    def compute() -> tuple[float, float]:
        data, at = fitted.tables.portfolio, fitted.layout.slices[SEVERITY]
        log_scales = data.severity_design.times(fitted.estimates.params[at]) + data.severity_offset
        return float(data.amounts.max()), float(np.exp(log_scales.max()))

    return fitted.remembered(Known.LARGEST_CLAIM, compute)


def unseen_losses(fitted: FittedModel, priced: PricedRows, params: Array) -> UnseenLosses | None:
    """For a sample of the rows, unless their limits keep them within what was seen."""
    try:
        amount, scale = largest_seen(fitted)
    except NoDataError:
        return None
    if not priced.complete.any() or all(np.all(c.limit <= amount) for c in priced.claims):
        return None
    sample = priced.sample(_SAMPLE_FOR_UNSEEN)
    policies = sample.policies(params)
    if sample.annual:
        policies = replace(policies, perils=capped_at(policies.perils, sample.annual.upper))
    # A risk that is larger than any in the fit has larger losses by right.
    largest_scale = max(np.max(law.scale) for law in policies.perils.laws)
    amount *= max(largest_scale / scale, 1.0)
    return UnseenLosses(policies, sample.copies, amount)


def beyond_the_data(fitted: FittedModel, priced: PricedRows) -> str:
    """The text of a warning, if most of the premium is for losses larger than any that was seen."""
    unseen = unseen_losses(fitted, priced, fitted.estimates.params)
    if unseen is None:
        return ""
    policies, amount = unseen.policies, unseen.largest
    whole = np.sum(unseen.copies * policies.mean())
    within = np.sum(unseen.copies * limited_mean(policies, amount))
    if not np.isfinite(whole) or within >= whole / 2:
        return ""
    return (
        f"About {1 - within / whole:.0%} of the premium is for the part of losses beyond "
        f"{amount:,.6g}, and the fit saw none so large. That is the family's tail, and not the "
        "data's. See layer_costs(), and price with a limit= if the cover has one."
    )


def checked_params(fitted: FittedModel, priced: PricedRows) -> Array:
    """The parameters to predict with, after the warnings that this kind of prediction needs."""
    params = priced.at(fitted.usable_params())
    if priced.quantity.order > 1 and (caveat := boundary_caveat(fitted.estimates)):
        warn(caveat, BoundaryWarning)
    if priced.question.which == "mean" and (text := beyond_the_data(fitted, priced)):
        warn(text, ExtrapolationWarning)
    if priced.question.which == "var":
        unseen = unseen_losses(fitted, priced, params)
        if unseen and np.isfinite(unseen.policies.var()).all():  # an inf speaks for itself
            unseen.check_variance()
    return params


class Prediction:
    """Predictions with delta-method errors, from `CRMResults.get_prediction`.

    Attributes
    ----------
    predicted, se : Series
        The predictions and their standard errors, indexed like the rows. Where a prediction is
        infinite, so is its error.
    """

    def __init__(self, predicted: pd.Series, se: pd.Series, reference: Any = None) -> None:
        self.predicted, self.se, self._reference = predicted, se, reference or stats.norm

    @property
    def predicted_mean(self) -> pd.Series:
        """The same as `predicted`, under the name that statsmodels' GLM gives it."""
        return self.predicted

    @property
    def se_mean(self) -> pd.Series:
        """The same as `se`, under the name that statsmodels' GLM gives it."""
        return self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at the level ``1 - alpha``, which cover the error of estimation only.

        Every prediction is positive, so they are Wald intervals for its log.
        """
        predicted, se = self.predicted.to_numpy(), self.se.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            relative = np.where((predicted == 0) | np.isinf(predicted), 0.0, se / predicted)
            factor = np.exp(critical_value(self._reference, alpha) * relative)
        return pd.concat([self.predicted / factor, self.predicted * factor], axis=1, keys=[0, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with the columns predicted, se, ci_lower and ci_upper."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        columns = ["predicted", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(table, self.predicted.index, columns)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def _warn_of_boundaries(estimates: Estimates, slopes: list[Slope]) -> None:
    used: set[str] = set()
    for slope in slopes:
        used.update(estimates.layout.blocks[slope.block].labels)
    # A part of a mixture at either end of its spread is an ordinary way to fit claims.
    held = [
        name
        for name, boundary in estimates.boundary.items()
        if name in used and boundary.cause is not Cause.PART_LIMIT
    ]
    if held:
        warn(
            f"These errors treat {listed(held)} as known, being on a boundary, and so may be too "
            "small. bootstrap() shows how much they vary.",
            BoundaryWarning,
        )


def predict_with_errors(
    fitted: FittedModel, priced: PricedRows, average: bool
) -> tuple[pd.Series, pd.Series]:
    estimates = fitted.estimates
    params = checked_params(fitted, priced)
    perils = priced.perils(params)  # their integrals serve the values and most of the slopes
    values = priced.values(params, perils)
    if not len(values):
        return priced.labelled(values), priced.labelled(values)
    found = errors_of(estimates, priced, params, perils)
    _warn_of_boundaries(estimates, found.sources[0].slopes)
    with np.errstate(invalid="ignore"):
        if average:
            weights = np.broadcast_to(priced.copies, values.shape)
            weights = weights / weights.sum()
            variance: Numeric = found.total_variance(weights)
            values = np.array([weights @ values])
        else:
            variance = found.row_variances()
        errors = np.where(np.isinf(values), np.inf, np.sqrt(np.maximum(variance, 0)))
    if average:
        name = priced.question.which
        return pd.Series(values, ["average"], name=name), pd.Series(errors, ["average"], name=name)
    return priced.labelled(values), priced.labelled(errors)
