"""Parameters on the scale on which people quote them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.numdiff import approx_fprime

from sarmcrm._analysis.contrasts import Contrast
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.parts import average_claim, describe_parts
from sarmcrm._analysis.laws import fixed_amounts
from sarmcrm._analysis.terms import constant_names
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import COUNT, SEVERITY, ParameterLayout
from sarmcrm._probability.families.family import LINKS, Link
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import Exponential, Gamma
from sarmcrm._typing import Array

_LOG, _LOGIT = LINKS["log"], LINKS["logit"]
_PART_LINKS = {"weight": _LOGIT, "median": _LOG, "spread": _LOG}


class Figure(NamedTuple):
    """A figure on its unbounded scale, with its standard error there and the link back.

    `gradient` is that of the unbounded figure, in the user's parameters.
    """

    label: str
    value: float
    error: float
    link: Link
    gradient: Array


def natural_figures(fitted: FittedModel) -> list[Figure]:
    return [*_linear(fitted.estimates), *_parts(fitted), *_fixed_amounts(fitted.estimates)]


def natural_params(fitted: FittedModel, critical_value: float) -> pd.DataFrame:
    table = {}
    for label, value, error, link, _ in natural_figures(fitted):
        with np.errstate(over="ignore"):
            ends = link.natural(value + critical_value * np.array([-error, error]))
        table[label] = [link.natural(value), error * link.slope(value), *ends]
    return pd.DataFrame(table, ["estimate", "std_err", "ci_lower", "ci_upper"], dtype=float).T


def linked_sums(layout: ParameterLayout) -> Iterator[tuple[str, dict[str, int], Link]]:
    """Each figure that is a link away from a sum of parameters, with their weights in that sum."""
    family = layout.spec.severity_family
    intercepts = {}
    for side, formula in layout.formulas.items():
        if len(formula.names) == 1 and layout.blocks[side].labels[0] in constant_names(layout):
            intercepts[side] = layout.blocks[side].labels[0]

    if COUNT in intercepts:
        yield "lambda", {intercepts[COUNT]: 1}, _LOG
    if SEVERITY in intercepts:
        # The paper's beta is a rate: the shape over the mean.
        if isinstance(family, Gamma):
            yield "alpha", {"sev_log_shape": 1}, _LOG
            yield "beta", {"sev_log_shape": 1, intercepts[SEVERITY]: -1}, _LOG
        elif isinstance(family, Exponential):
            yield "beta", {intercepts[SEVERITY]: -1}, _LOG
        else:
            yield "sev_scale", {intercepts[SEVERITY]: 1}, _LOG
    for name, shape in layout.shapes.items():
        if name not in layout.fixed_odds:
            yield name.removesuffix(shape.label) + shape.name, {name: 1}, shape.link
    for name in layout.dependence:
        yield name, {name: 1}, LINKS["identity"]


def _linear(estimates: Estimates) -> Iterator[Figure]:
    layout = estimates.layout
    for label, weights, link in linked_sums(layout):
        row = sum(weight * layout.marks([name]) for name, weight in weights.items())
        contrast = Contrast(estimates, np.atleast_2d(row).astype(float), np.zeros(1))
        if contrast.touches(estimates.boundary)[0]:
            error = np.nan
        elif weights.keys() <= estimates.fixed.keys():
            error = 0.0
        else:
            error = contrast.errors()[0]
        yield Figure(label, contrast.effect[0], error, link, contrast.rows[0])


def _gradient(estimates: Estimates, function: Callable[[Array], Array], at: Array) -> Array:
    """One row for each value of a function, with its slopes in the parameters at `at`."""

    def of_those(values: Array) -> Array:
        params = estimates.params.copy()
        params[at] = values
        return function(params)

    gradient = np.zeros((len(function(estimates.params)), len(estimates.params)))
    if len(at):  # a single exponential part has no shapes
        slopes = approx_fprime(estimates.params[at], of_those, epsilon=2e-5, centered=True)
        gradient[:, at] = slopes.reshape(-1, len(at))
    return gradient


def _in_user_params(layout: ParameterLayout, gradient: Array) -> Array:
    """What rounding left in a slope of zero must not involve a parameter that is on a boundary."""
    return np.where(np.abs(gradient) > 1e-7, gradient, 0.0) @ layout.from_user


def _errors(estimates: Estimates, gradient: Array) -> Array:
    return np.sqrt(np.maximum(estimates.cov.of_combinations(sparse.csr_array(gradient)), 0))


def _parts(fitted: FittedModel) -> Iterator[Figure]:
    """The weight, the median and the spread of each part of a mixture."""
    layout, estimates = fitted.layout, fitted.estimates
    if not isinstance(layout.spec.severity_form, MixtureForm):
        return
    average = average_claim(fitted)

    def unbounded(params: Array) -> Array:
        weights, medians, spreads = describe_parts(layout, params, average).T
        weights = weights.clip(1e-15, 1 - 1e-15)  # a single part has a weight of 1
        return np.column_stack(
            [_LOGIT.unbounded(weights), np.log(medians), np.log(spreads)]
        ).ravel()

    gradient = _gradient(estimates, unbounded, layout.indices(layout.severity_shapes))
    gradient[1::3, layout.slices[SEVERITY]] = average[:-1]  # log medians move with the predictor
    errors = _errors(estimates, gradient)
    errors[errors <= 1e-9] = np.nan  # such a figure is held, as at the bound of a spread
    found = zip(unbounded(estimates.params), errors, _in_user_params(layout, gradient))
    for k in range(1, len(layout.spec.severity_form.forms) + 1):
        for name, link in _PART_LINKS.items():
            value, error, slopes = next(found)
            yield Figure(f"sev_part_{k}_{name}", value, error, link, slopes)


def _fixed_amounts(estimates: Estimates) -> Iterator[Figure]:
    """The probability of each fixed amount."""
    layout = estimates.layout
    if not layout.fixed_odds:
        return

    def unbounded(params: Array) -> Array:
        return _LOGIT.unbounded(fixed_amounts(layout, params).chances)

    gradient = _gradient(estimates, unbounded, layout.indices(layout.fixed_odds))
    found = zip(unbounded(estimates.params), _errors(estimates, gradient), gradient)
    for amount, (value, error, slopes) in zip(layout.spec.fixed_amounts, found):
        yield Figure(f"sev_probability[{amount:.15g}]", value, error, _LOGIT, slopes)
