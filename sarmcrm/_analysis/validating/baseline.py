"""The two GLMs that a fit is judged against, fitted as their own users would fit them.

Their premium comes from a gamma GLM of the amounts as they are judged, and so capped at the limit
of the validation. Where there are deductibles, limits or fixed amounts, that GLM has as its offset
the price under a gamma law that was fitted with them. The log score is that law's. Independent
Poisson and gamma data then give a draw, whatever their terms.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import laws_by_claim, ultimate_amounts
from sarmcrm._analysis.pricing.priced_rows import PricedRows
from sarmcrm._estimation.independent import fit_apart, glm_specification
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._estimation.support import Feature
from sarmcrm._probability.laws.policies import Perils, limited_mean
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, Numeric

_ROUND_LIMITS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)  # times a power of ten
_WIDE = 1000  # a formula with more columns gets powers of ten alone, to save time and space


class Baseline(NamedTuple):
    """The fitted GLMs.

    `params` are those of the Poisson and the gamma law. `capped` maps a limit to the coefficients
    of the GLM of the amounts up to it. A limit above the `largest` claim caps nothing.
    """

    params: Array
    largest: float
    capped: dict[float, Array]


def glm_layout(layout: ParameterLayout) -> ParameterLayout:
    return replace(layout, spec=glm_specification(layout.spec.fixed_amounts))


def baseline(fitted: FittedModel) -> Baseline:
    def compute() -> Baseline:
        data = fitted.tables.portfolio
        with slow_progress("the two GLMs") as progress:
            params = fit_apart(glm_layout(fitted.layout), data, progress, near=fitted.estimates)
        return Baseline(params, float(data.amounts.max()), {})

    return fitted.remembered(Known.BASELINE, compute)


def _offset(fitted: FittedModel, limit: float) -> Numeric:
    data = fitted.tables.portfolio
    if not fitted.has_terms:
        return data.severity_offset
    laws = laws_by_claim(glm_layout(fitted.layout), baseline(fitted).params, data.on_policy_terms())
    return np.log(limited_mean(laws, limit) / laws.count.mean())


def _fit_capped(fitted: FittedModel, limit: float) -> Array:
    glms = glm_layout(fitted.layout)
    params = baseline(fitted).params
    data = fitted.tables.portfolio
    if not fitted.has_terms and np.isinf(limit):
        return params[glms.slices[SEVERITY]]
    offset = _offset(fitted, limit)
    amounts = ultimate_amounts(glms, params, data, limit)
    plain = glms.with_spec(fixed_amounts=())
    data = replace(data, amounts=amounts, severity_offset=offset, deductible=0.0, limit=np.inf)
    with slow_progress("the GLM of capped claims") as progress:
        return fit_apart(plain, data, progress, with_counts=False)[plain.slices[SEVERITY]]


def _round_limits(fitted: FittedModel, largest: float) -> list[float]:
    """Round limits, from one that caps about 40% of the claims up to the largest claim."""
    steps = _ROUND_LIMITS if len(fitted.layout.severity.names) <= _WIDE else (1,)
    # They are read from text, so that 1.5e4 is exactly the number that a user types.
    limits = [float(f"{step}e{power}") for power in range(-12, 16) for step in steps]
    lowest = np.quantile(fitted.tables.portfolio.amounts, 0.6)
    first, last = np.searchsorted(limits, [lowest, largest])
    return limits[max(first - 1, 0) : last]


def keep_round_limits(fitted: FittedModel) -> None:
    """Fit the GLM at round limits among the larger claims, for results that lose their data."""
    glms = baseline(fitted)
    if fitted.kept_tables is None or np.isnan(glms.params).any():
        return
    limits = _round_limits(fitted, glms.largest) if fitted.support.has(Feature.SINGLE_CLAIM) else []
    for limit in (*limits, np.inf):
        if limit not in glms.capped:
            glms.capped[limit] = _fit_capped(fitted, limit)


def _coefficients(fitted: FittedModel, limit: float) -> tuple[Array | None, str]:
    """The coefficients of the GLM of amounts up to a limit, and a note if they are not exact."""
    glms = baseline(fitted)
    limit = np.inf if limit >= glms.largest else limit
    if limit not in glms.capped and fitted.kept_tables is not None:
        return _fit_capped(fitted, limit), ""
    if limit in glms.capped:
        return glms.capped[limit], ""
    kept = sorted(glms.capped)
    above = int(np.searchsorted(kept, limit))
    if above == 0:
        return None, "These results were saved without their data, and with no GLM for this limit."
    low, high = kept[above - 1], kept[above]
    share = np.log(limit / low) / np.log(min(high, glms.largest) / low)
    note = "As the data were removed, the GLM for this limit is interpolated between round ones."
    return (1 - share) * glms.capped[low] + share * glms.capped[high], note


def glm_premiums(fitted: FittedModel, priced: PricedRows, limit: float) -> tuple[Array, str]:
    """The premiums of the rows, or NaN, and a note on them."""
    coefficients, note = _coefficients(fitted, limit)
    premiums = np.zeros(len(priced.index))
    if coefficients is None:
        return premiums * np.nan, note
    as_glms = replace(priced, layout=glm_layout(fitted.layout))
    policies = as_glms.policies(baseline(fitted).params)
    for claim, share, law in zip(priced.claims, *policies.perils):
        price = limited_mean(replace(policies, perils=Perils.single(law)), limit)
        if not fitted.has_terms:
            # The GLM gives the whole mean claim, and the law only what a new deductible changes.
            ground_up = replace(law, deductible=0.0, attachment=0.0)
            full_cover = replace(policies, perils=Perils.single(ground_up))
            mean_claim = limited_mean(full_cover, limit) / policies.count.mean()
            price = price / mean_claim * np.exp(claim.predictor.offset)
        premiums += share * price * np.exp(claim.predictor.design.times(coefficients))
    return premiums, note


def glm_claim_means(fitted: FittedModel, limit: float) -> Array:
    """What the gamma GLM expects of each fitted claim, up to a limit."""
    coefficients, _ = _coefficients(fitted, limit)
    assert coefficients is not None  # the claims are at hand
    return np.exp(
        fitted.tables.portfolio.severity_design.times(coefficients) + _offset(fitted, limit)
    )
