"""Each claim over its expectation under the fitted law, with both capped alike.

With s a claim's scale, the cap is u s, or its limit if that is lower. u is the 99.5th percentile of
y / s. Above a deductible d, losses grow with d too, so d + k s takes the place of s, where k s is
the median excess. A claim on a fixed amount is no large loss, and is not capped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import log_threshold, weighted_median
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.parameters import SEVERITY, Point
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm._probability.laws.capped_mean import CappedMean
from sarmcrm._typing import Array, Numeric

CAPPED_SHARE = 0.005
LOG_SCALE = Variable("log scale", estimated=False)
# Fixed amounts put a floor under every mean, and the claims of a segment can lie below it. So that
# its scale still has a solution, they count here for at most this multiple of the other losses, or
# of their own multiple of those in the whole book if that is more.
_MOST_OF_FIXED = 9.0
_NO_AMOUNT = 1e-250  # stands in for 0, to keep logs finite


class Ratios(NamedTuple):
    """Both carry first derivatives in `LOG_SCALE`, and in the shapes that are plugged in."""

    logs: Jet
    log_means: Jet


def log_scales(margins: Margins, point: Point) -> Array:
    data = margins.portfolio
    return data.severity_design.times(point.coefficients(SEVERITY)) + data.severity_offset


def _log_cap(margins: Margins, log_residuals: Array, weights: Array) -> float:
    """log u. Only a mixture or a tail is capped, so a plain family has a gamma GLM's equations."""
    if not margins.spec.has_large_losses:
        return np.inf
    return log_threshold(log_residuals, weights, round(CAPPED_SHARE * weights.sum()))


def law_matters(margins: Margins) -> bool:
    """Whether a claim's capped expectation is anything but its scale."""
    spec, data = margins.spec, margins.portfolio
    has_terms = spec.fixed_amounts or np.any(data.deductible) or np.isfinite(data.limit).any()
    return bool(has_terms or not spec.loss_form.has_unit_mean)


def log_ratios_to_the_scale(margins: Margins, point: Point) -> Ratios:
    """The answer where the law does not matter, and a start where it does."""
    data = margins.portfolio
    eta = log_scales(margins, point)
    residuals = data.log_amounts - eta
    cap = _log_cap(margins, residuals, data.claim_weights)
    logs = Jet(np.minimum(residuals, cap), {LOG_SCALE: -1.0 * (residuals < cap)})
    return Ratios(logs, Jet(eta, {LOG_SCALE: 1.0}))


def log_ratios(margins: Margins, point: Point) -> Ratios:
    if not law_matters(margins):
        return log_ratios_to_the_scale(margins, point)
    layout, data = margins.layout, margins.portfolio
    eta = Jet(log_scales(margins, point), {LOG_SCALE: 1.0})
    limit = data.on_policy_terms().limit
    is_fixed = margins.fixed_place >= 0
    weights = data.claim_weights * ~is_fixed

    def in_scales(amount: Numeric) -> Jet:
        """The log of an amount over the scale. Where that is one number, it stays one."""
        if not np.any(amount) or np.isinf(amount).all():
            return Jet(np.array([np.log(max(np.max(amount), _NO_AMOUNT))]))
        return np.log(np.clip(amount, _NO_AMOUNT, 1 / _NO_AMOUNT)) - eta

    log_cap = in_scales(limit)
    if margins.spec.has_large_losses:
        typical = Jet(np.zeros(1))  # the log of (d + k s) / s
        if np.any(data.deductible):
            k = weighted_median((data.amounts - data.deductible) / np.exp(eta.value), weights)
            typical = jet.log(jet.exp(in_scales(data.deductible)) + max(k, _NO_AMOUNT))
        log_u = _log_cap(margins, data.log_amounts - eta.value - typical.value, weights)
        log_cap = _lesser(log_cap, typical + log_u)
    is_open_ended = not margins.spec.has_large_losses and np.isinf(limit).any()
    highest = np.inf if is_open_ended else log_cap.value.max()
    shapes = point.scalars(layout.severity_shapes + layout.spec.tail.names)
    table = CappedMean(layout.spec.loss_form, shapes, min(log_cap.value.min(), 0.0), highest)
    odds = [jet.exp(log_odds) for log_odds in point.scalars(layout.fixed_odds)]

    costs = np.bincount(is_fixed, data.claim_weights * data.amounts, 2)
    most_of_fixed = _MOST_OF_FIXED * max(costs[1] / costs[0], 1.0)

    def log_mean_above(amount: Numeric) -> Jet:
        """The log of E[capped loss | it reaches the amount], over the scale."""
        expected, chance = table.parts(_lesser(in_scales(amount), log_cap), log_cap)
        if odds:
            of_fixed = Jet(0.0)
            for fixed, own in zip(layout.spec.fixed_amounts, odds):
                reaching = own * (1.0 * (fixed >= amount))
                of_fixed += reaching * np.minimum(fixed, limit)
                chance += reaching
            expected += _lesser(of_fixed * jet.exp(-eta), expected * most_of_fixed)
        return jet.log(expected) - jet.log(chance)

    own = data.log_amounts - eta
    seen = jet.where(is_fixed, own, _lesser(own, log_cap))
    if data.is_open.any():  # such a claim counts at what it is expected to come to
        seen = jet.where(data.is_open, log_mean_above(data.amounts), seen)
    log_mean = log_mean_above(data.deductible)
    return Ratios(seen - log_mean, log_mean + eta)


def _lesser(a: Jet, b: Jet) -> Jet:
    return jet.where(a.value <= b.value, a, b)
