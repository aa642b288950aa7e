"""A mixture's parts in plain terms, and whether the data need them all."""

from __future__ import annotations

import numpy as np
from scipy import special

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.mixture_choice import pooled_bic, pooled_maxima, widest_spread
from sarmcrm._estimation.optimisation.mixtures import outlines
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._exceptions import NoDataError
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import Mixture
from sarmcrm._typing import Array

# Where a part's second moment is summed, in logs beyond the largest residual.
_BEYOND = np.linspace(-40, 60, 5001)
_RIVAL = 3.0  # in log-likelihood: the reach of a 95% region for a part's median and spread


def average_claim(fitted: FittedModel) -> Array:
    """The mean over claims of the severity design's row, and lastly of its offset."""

    def compute() -> Array:
        data = fitted.tables.portfolio
        weights = data.claim_weights / data.claim_total
        return np.append(data.severity_design.sums(weights), np.sum(weights * data.severity_offset))

    return fitted.remembered(Known.AVERAGE_CLAIM, compute)


def describe_parts(layout: ParameterLayout, params: Array, average: Array) -> Array:
    """One row per part: its weight, its median for the average claim, and its spread in logs."""
    form = layout.spec.severity_form
    assert isinstance(form, MixtureForm)
    parts = outlines(form, params[layout.indices(layout.severity_shapes)])
    parts[:, 1] = np.exp(parts[:, 1] + average_predictor(layout, params, average))
    return parts


def average_predictor(layout: ParameterLayout, params: Array, average: Array) -> float:
    return float(average[:-1] @ params[layout.slices[SEVERITY]] + average[-1])


def unsupported_part(fitted: FittedModel) -> str:
    """The text of a warning, if a part that the user spelt out has a tail with no data behind it.

    That is a part which is wider than a chosen one may be, and whose losses beyond the largest
    seen make up most of the claims' second moment.
    """

    def compute() -> str:
        layout, params, data = fitted.layout, fitted.estimates.params, fitted.tables.portfolio
        assert isinstance(form, MixtureForm)
        shapes = params[layout.indices(layout.severity_shapes)]
        predictor = data.severity_design.times(params[layout.slices[SEVERITY]])
        t = np.max(data.log_amounts - predictor - data.severity_offset) + _BEYOND
        # With t the log of a loss, a part adds odds * exp(2 t) * density to the second moment.
        logs = []
        for own, part in zip(form.forms, form.split(list(shapes))):
            with np.errstate(all="ignore"):
                density = own.log_density(Jet(t - part.log_scale), [Jet(s) for s in part.shapes])
            logs.append(2 * t + part.log_odds + np.nan_to_num(density.value, nan=-np.inf))
        unseen = special.softmax(logs)[:, _BEYOND > 0].sum(axis=1)
        k = int(unseen.argmax())
        spread = outlines(form, shapes)[k, 2]
        if unseen[k] < 0.5:
            return ""
        supported = widest_spread(layout, data)
        if spread <= supported:
            return ""
        return (
            f"The upper tail of part {k + 1} of the mixture has no data behind it. The part has a "
            f"spread of {spread:.2f}, where the larger claims support {supported:.2f}, and most of "
            "the variance comes from losses beyond any that were seen. Use sev_family='mixture', "
            "whose parts are bounded, or tail='pareto', or price with a limit=."
        )

    form = fitted.layout.spec.severity_form
    is_bounded = not isinstance(form, MixtureForm) or form.widest < np.inf
    if is_bounded or fitted.layout.spec.tail.replaces_large_losses or fitted.estimates.failures:
        return ""
    return fitted.remembered(Known.UNSUPPORTED_PART, compute)


def spare_part(fitted: FittedModel) -> str:
    """A note, if the pooled claims have a lower BIC with one part fewer."""

    def compute() -> str:
        layout, family = fitted.layout, fitted.layout.spec.severity_family
        if not isinstance(family, Mixture) or len(family.parts) < 2:
            return ""
        if fitted.estimates.fixed.keys() & layout.severity_shapes:
            return ""
        apart = fitted.independent().params
        own = layout
        layout, data = own.spec.sev_fit.for_choosing_a_family(own, fitted.tables.portfolio, apart)
        own_bic = pooled_bic(Equations(layout, data), apart if layout is own else None)
        # Parts of one family are interchangeable, so one of each family is tried.
        place_by_family = {part.name: k for k, part in enumerate(family.parts)}
        for name, k in place_by_family.items():
            fewer = Mixture(*family.parts[:k], *family.parts[k + 1 :])
            smaller = Equations(layout.with_spec(severity_family=fewer), data)
            if (gap := own_bic - pooled_bic(smaller)) > 0:
                return (
                    f"The data do not support all {len(family.parts)} parts of the mixture: with "
                    f"one {name} part fewer, the claims' BIC is lower by {gap:.1f}."
                )
        return ""

    return fitted.remembered(Known.SPARE_PART, compute)


def rival_maximum(fitted: FittedModel) -> str:
    """A note, if another set of parts describes the pooled claims about as well."""

    def compute() -> str:
        layout = fitted.layout
        is_mixture = isinstance(layout.spec.severity_form, MixtureForm)
        if not is_mixture or fitted.estimates.fixed.keys() & layout.severity_shapes:
            return ""
        data, apart = fitted.tables.portfolio, fitted.independent().params
        layout, data = layout.spec.sev_fit.for_choosing_a_family(layout, data, apart)
        heights = pooled_maxima(Equations(layout, data))
        if len(heights) < 2 or heights[0] - heights[1] > _RIVAL:
            return ""
        return (
            f"The mixture's likelihood has two maxima, only {heights[0] - heights[1]:.1f} apart on "
            "the pooled claims. The fit may be at either, and its errors describe that one alone, "
            "so do not interpret single parts. Check the prices with layer_costs()."
        )

    try:
        return fitted.remembered(Known.RIVAL_MAXIMUM, compute)
    except NoDataError:  # saved without their rows, by a version that did not look
        return ""
