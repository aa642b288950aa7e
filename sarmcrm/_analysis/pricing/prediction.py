"""Predictions for policies, with delta-method errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.fitted import FittedModel, NoDataError
from sarmcrm._analysis.laws import boundary_caveat
from sarmcrm._analysis.pricing.perils import PerilMix, peril_mix
from sarmcrm._analysis.pricing.priced_rows import (
    PricedRows,
    Question,
    limited_mean,
    read_priced_rows,
)
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.rows import listed
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import COUNT, PREFIXES, SEVERITY
from sarmcrm._exceptions import BoundaryWarning, ExtrapolationWarning, warn
from sarmcrm._probability.families.mixture import NARROWEST, WIDEST
from sarmcrm._probability.laws.policies import Perils
from sarmcrm._probability.totals.unseen import UnseenLosses
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array

_STEP = 1e-4
_SAMPLE_FOR_UNSEEN = 40


def fitted_mix(fitted: FittedModel) -> PerilMix:
    coefficients = fitted.estimates.params[fitted.layout.slices[SEVERITY]]
    return fitted.remembered(
        "perils", lambda: peril_mix(fitted.reader, fitted.tables, coefficients)
    )


def price(fitted: FittedModel, new: NewRows, question: Question) -> PricedRows:
    return read_priced_rows(fitted.layout, new, question, lambda: fitted_mix(fitted))


def largest_seen(fitted: FittedModel) -> tuple[float, float]:
    """The largest claim, and the largest scale of the severity that a claim had."""

    def compute() -> tuple[float, float]:
        data, at = fitted.tables.portfolio, fitted.layout.slices[SEVERITY]
        log_scales = data.severity_design.times(fitted.estimates.params[at]) + data.severity_offset
        return float(data.amounts.max()), float(np.exp(log_scales.max()))

    return fitted.remembered("largest", compute)


def unseen_losses(fitted: FittedModel, priced: PricedRows, params: Array) -> UnseenLosses | None:
    """For a sample of the rows, unless their limits keep them within what was seen."""
    try:
        amount, scale = largest_seen(fitted)
    except NoDataError:
        return None
    if not priced.complete.any() or np.all(priced.limit <= amount):
        return None
    sample = priced.sample(_SAMPLE_FOR_UNSEEN)
    policies = sample.policies(params)
    # A risk that is larger than any in the fit has larger losses by right.
    amount *= max(np.max(policies.perils.laws[0].scale) / scale, 1.0)
    return UnseenLosses(policies, sample.copies, amount)


def beyond_the_data(fitted: FittedModel, priced: PricedRows) -> str:
    """A warning's text, if most of these premiums is for losses larger than any that was seen."""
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
    if priced.kind.order > 1 and (caveat := boundary_caveat(fitted.estimates)):
        warn(caveat, BoundaryWarning)
    if priced.question.which == "mean" and (text := beyond_the_data(fitted, priced)):
        warn(text, ExtrapolationWarning)
    unseen = unseen_losses(fitted, priced, params) if priced.question.which == "var" else None
    if unseen and np.isfinite(unseen.policies.var()).all():  # an inf speaks for itself
        unseen.check_variance()
    return params


class Slope(NamedTuple):
    """Row i's prediction has the gradient `values[i] * design[i]` in a block's parameters."""

    block: str
    values: Array
    design: Design


def slopes(priced: PricedRows, params: Array, perils: Perils | None = None) -> list[Slope]:
    """By central differences in each predictor that matters. `perils` are those at `params`."""
    with slow_progress("the predictions' errors") as progress:
        return list(_slopes(priced, params, perils or priced.perils(params), progress))


def _slopes(
    priced: PricedRows, params: Array, perils: Perils, progress: Callable[[], object]
) -> Iterator[Slope]:
    layout, kind, count = priced.layout, priced.kind, priced.count_law(params)
    ones = Design.from_array(np.ones((int(priced.complete.sum()), 1)))

    def slope(sides_at: Callable[[float], tuple[Any, ...]]) -> Array:
        progress()
        up, down = (kind.value(priced.policies(*sides_at(step))) for step in (_STEP, -_STEP))
        with np.errstate(invalid="ignore"):
            return (up - down) / (2 * _STEP)

    def in_scalar(name: str, *kept: Any) -> Slope:
        unit = np.arange(len(params)) == layout.position(name)
        return Slope(name, slope(lambda step: (params + step * unit, *kept)), ones)

    def in_peril(k: int) -> Array:
        def moved(step: float) -> tuple[Any, ...]:
            laws = list(perils.laws)
            laws[k] = replace(laws[k], scale=laws[k].scale * np.exp(step))
            return params, count, Perils(perils.shares, tuple(laws))

        return slope(moved)

    if priced.count:
        in_mean = slope(lambda step: (params, replace(count, mu=count.mu * np.exp(step)), perils))
        yield Slope(COUNT, in_mean, priced.count.design)
        yield from (in_scalar(name, None, perils) for name in layout.count_shapes)
    if priced.severities:
        yield from (Slope(SEVERITY, in_peril(k), p.design) for k, p in enumerate(priced.severities))
        shapes = layout.side(SEVERITY)[1:] + layout.tail[1:]  # the tail's share is held
        yield from (in_scalar(name, count) for name in shapes)
        order = 2 if perils.is_layer and priced.question.which == "claimant" else kind.order
        if layout.spec.among == "claims" and priced.question.which in ("mean", "count", "observed"):
            order = 0  # the pooled claims have the margin's law
        names = layout.spec.copula.names(min(order, layout.spec.order))
        yield from (in_scalar(name, count, perils) for name in names)


def total_gradient(found: list[Slope], estimates: Estimates, weights: Any) -> Array:
    gradient = np.zeros(len(estimates.params))
    for block, values, design in found:
        gradient[estimates.layout.slices[block]] += design.sums(values * weights)
    return gradient


def _row_variances(found: list[Slope], estimates: Estimates) -> Array:
    at, variance = estimates.layout.slices, np.zeros(len(found[0].values))
    scalars = [slope for slope in found if slope.block not in PREFIXES]
    designs = [slope for slope in found if slope.block in PREFIXES]
    positions = estimates.layout.indices([slope.block for slope in scalars])
    if scalars:
        stacked = np.array([slope.values for slope in scalars])
        variance += np.sum(estimates.cov[np.ix_(positions, positions)] @ stacked * stacked, axis=0)
    for i, a in enumerate(designs):
        for position, b in zip(positions, scalars):
            variance += (
                2 * a.values * b.values * a.design.times(estimates.cov[at[a.block], position])
            )
        for b in designs[i:]:
            products = a.design.row_products(estimates.cov[at[a.block], at[b.block]], b.design)
            variance += (1 if a is b else 2) * a.values * b.values * products
    return variance


def _of_new_levels(found: list[Slope], estimates: Estimates, priced: PricedRows) -> Iterator[Array]:
    """A level that the fit never saw is as uncertain as the prior says."""
    for name, rows in priced.new_levels.items():
        values = sum(s.values for s in found if name.startswith(PREFIXES.get(s.block, "none")))
        yield values * rows * estimates.shrinkage[name].spread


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

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at the level ``1 - alpha``, which cover the error of estimation only.

        Every prediction is positive, so they are Wald intervals for its log.
        """
        predicted, se = self.predicted.to_numpy(), self.se.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            relative = np.where((predicted == 0) | np.isinf(predicted), 0.0, se / predicted)
            factor = np.exp(self._reference.isf(alpha / 2) * relative)
        return pd.concat([self.predicted / factor, self.predicted * factor], axis=1, keys=[0, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with the columns predicted, se, ci_lower and ci_upper."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            table, self.predicted.index, ["predicted", "se", "ci_lower", "ci_upper"]
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_with_errors(
    fitted: FittedModel, priced: PricedRows, average: bool
) -> tuple[pd.Series, pd.Series]:
    estimates, params = fitted.estimates, checked_params(fitted, priced)
    perils = priced.perils(params)  # their integrals serve the values and most of the slopes
    values = priced.values(params, perils)
    if not len(values):
        return priced.labelled(values), priced.labelled(values)
    found = slopes(priced, params, perils)
    relevant = [label for slope in found for label in estimates.layout.blocks[slope.block].labels]
    doubtful = [
        name for name, why in estimates.boundary.items() if not why.endswith((NARROWEST, WIDEST))
    ]
    if held := [name for name in doubtful if name in relevant]:
        warn(
            f"These errors treat {listed(held)} as known, being on a boundary, and so may be too "
            "small. bootstrap() shows how much they vary.",
            BoundaryWarning,
        )
    new_levels = list(_of_new_levels(found, estimates, priced))
    with np.errstate(invalid="ignore"):
        if average:
            weights = np.broadcast_to(priced.copies, values.shape)
            weights = weights / weights.sum()
            gradient = total_gradient(found, estimates, weights)
            # Rows may share a new level, so theirs are added as if they all did.
            variance = gradient @ estimates.cov @ gradient + sum(
                (weights @ s) ** 2 for s in new_levels
            )
            values = np.array([weights @ values])
        else:
            variance = _row_variances(found, estimates) + sum(s**2 for s in new_levels)
        errors = np.where(np.isinf(values), np.inf, np.sqrt(np.maximum(variance, 0)))
    if average:
        name = priced.question.which
        return pd.Series(values, ["average"], name=name), pd.Series(errors, ["average"], name=name)
    return priced.labelled(values), priced.labelled(errors)
