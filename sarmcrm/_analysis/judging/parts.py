"""A mixture's parts in plain terms, and whether the data need them all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._estimation.estimators import Equations
from sarmcrm._estimation.independent import pooled_bic
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import Mixture
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm._typing import Array

# The median, and the two quantiles that are one standard deviation from it in a normal law.
_HAZARDS = -special.log_ndtr(np.array([0.0, 1.0, -1.0]))


def average_claim(fitted: FittedModel) -> Array:
    """The mean over claims of the severity design's row, and lastly of its offset."""

    def compute() -> Array:
        data = fitted.tables.portfolio
        weights = np.broadcast_to(data.claim_weights, data.amounts.shape) / data.claim_total
        return np.append(data.severity_design.sums(weights), np.sum(weights * data.severity_offset))

    return fitted.remembered("average claim", compute)


def describe_parts(layout: ParameterLayout, params: Array, average: Array) -> Array:
    """One row a part: its weight, its median for the average claim, and the spread of its logs."""
    form = layout.spec.severity_form
    assert isinstance(form, MixtureForm)
    parts = form.split(list(params[layout.indices(layout.severity_shapes)]))
    predictor = average[:-1] @ params[layout.slices[SEVERITY]] + average[-1]
    weights, rows = special.softmax([part.log_odds for part in parts]), []
    for own, part, weight in zip(form.forms, parts, weights):
        median, low, high = FamilySeverity(own, np.array(part.shapes)).solve(_HAZARDS)
        rows.append([weight, np.exp(predictor + part.log_scale + median), (high - low) / 2])
    return np.array(rows)


def spare_part(fitted: FittedModel) -> str:
    """A note, if the pooled claims have a lower BIC with one part fewer."""

    def compute() -> str:
        layout, family = fitted.layout, fitted.layout.spec.severity_family
        if (
            not isinstance(family, Mixture)
            or len(family.parts) < 2
            or fitted.estimates.fixed.keys() & layout.severity_shapes
        ):
            return ""
        data = fitted.tables.portfolio
        height = Equations(layout, data)
        own = -2 * height.objective(height.pooled_claims, fitted.independent().params)
        own += len(family.shapes) * np.log(data.claim_total)
        for name, k in {part.name: k for k, part in enumerate(family.parts)}.items():
            fewer = Mixture(*family.parts[:k], *family.parts[k + 1 :])
            smaller = replace(layout, spec=replace(layout.spec, severity_family=fewer))
            if (gap := own - pooled_bic(smaller, data)) > 0:
                return (
                    f"The data do not support all {len(family.parts)} parts of the mixture: with "
                    f"one {name} part fewer, the claims' BIC is lower by {gap:.1f}."
                )
        return ""

    return fitted.remembered("spare part", compute)
