"""The probability laws that a vector of working parameters implies."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._arrays import at_rows
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import COUNT, SEVERITY, ParameterLayout
from sarmcrm._exceptions import CoherenceWarning, warn
from sarmcrm._probability.copulas.copula import Dependence
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.policies import Perils, PolicyLaws
from sarmcrm._probability.laws.severity_law import FixedAmounts, SeverityLaw
from sarmcrm._probability.laws.unit_severity import family_severity
from sarmcrm._typing import Array, Numeric, Selection

_CHANCE = 3.0  # standard errors
_SAMPLED_CLAIMS = 400  # enough for a plot, in which each stands for 0.25% of the claims


class Predictor(NamedTuple):
    design: Design
    offset: Numeric

    def take(self, rows: Selection) -> Predictor:
        return Predictor(self.design.take(rows), at_rows(self.offset, rows))

    def exponential(self, coefficients: Array) -> Array:
        return np.exp(self.design.times(coefficients) + self.offset)


def count_law(layout: ParameterLayout, params: Array, predictor: Predictor) -> CountLaw:
    form = layout.spec.count_form
    shapes = form.natural(list(params[layout.indices(layout.count_shapes)]))
    return CountLaw(form, predictor.exponential(params[layout.slices[COUNT]]), tuple(shapes))


def fixed_amounts(layout: ParameterLayout, params: Array) -> FixedAmounts:
    # The odds are against the continuous family, whose own log odds are therefore 0.
    log_odds = np.append(params[layout.indices(layout.fixed_odds)], 0.0)
    chances = special.softmax(log_odds)[:-1]
    return FixedAmounts(np.array(layout.spec.fixed_amounts), chances)


def ground_up_law(layout: ParameterLayout, params: Array) -> SeverityLaw:
    """The severity at scale 1, before any policy terms."""
    shapes = params[layout.indices(layout.severity_shapes + layout.spec.tail.names)]
    unit = family_severity(layout.spec.loss_form, tuple(shapes))
    return SeverityLaw(unit, fixed=fixed_amounts(layout, params))


def severity_law(
    layout: ParameterLayout,
    params: Array,
    predictor: Predictor,
    deductible: Numeric,
    limit: Numeric,
) -> SeverityLaw:
    scale = predictor.exponential(params[layout.slices[SEVERITY]])
    law = ground_up_law(layout, params)
    return SeverityLaw(law.unit, scale, deductible, deductible, limit, fixed=law.fixed)


def dependence(layout: ParameterLayout, params: Array) -> Dependence:
    values = params[layout.indices(layout.dependence)]
    return Dependence(layout.spec.copula, values, layout.spec.among)


def is_within_chance(estimates: Estimates, other: Array) -> bool:
    """Whether the estimated dependence may differ from the values `other` by chance alone."""
    at, released = estimates.layout.indices(estimates.layout.dependence), estimates.released_cov
    places = released.partition.place[at]
    gaps = np.abs(estimates.params[at] - other)
    errors = np.sqrt(np.abs(released.rest[places, places]))
    return bool(np.all((gaps < 1e-7) | (gaps < _CHANCE * errors)))


def is_nearly_coherent(estimates: Estimates) -> bool:
    """Independence is on the edge of the coherent set, so sound fits often fall just outside."""
    given = dependence(estimates.layout, estimates.params)
    return given.is_coherent or is_within_chance(estimates, given.nearest_coherent().values)


def coherent_params(layout: ParameterLayout, params: Array, quiet: bool = False) -> Array:
    """The parameters with the nearest coherent dependence. A move warns, unless `quiet`."""
    given = dependence(layout, params)
    nearest = given.nearest_coherent()
    moved = params.copy()
    moved[layout.indices(layout.dependence)] = nearest.values
    if not (quiet or given.is_coherent):
        warn(
            f"The estimate {given.describe(4)} is not coherent, so the nearest coherent point is "
            f"used: {nearest.describe(4)}. coherent=True estimates within that set.",
            CoherenceWarning,
        )
    return moved


def boundary_caveat(estimates: Estimates) -> str:
    """The text of a warning, if a clear dependence between claims is on a boundary."""
    layout = estimates.layout
    names = [name for name in layout.later_dependence if name in estimates.boundary]
    # With few pairs of claims an estimate reaches the edge by chance, which the summary notes.
    without = estimates.params * ~layout.marks(layout.later_dependence)
    if not names or is_within_chance(estimates, without[layout.indices(layout.dependence)]):
        return ""
    return (
        f"This variance or tail uses {', '.join(names)}, whose estimate is on a boundary. The "
        "claims of one policy may depend on each other more than it can express, or less."
    )


def laws_by_claim(layout: ParameterLayout, params: Array, data: Portfolio) -> PolicyLaws:
    """The law of each fitted claim's policy, with one row per claim."""
    of_claims = Predictor(data.count_design_by_claim, at_rows(data.count_offset, data.policy))
    count = count_law(layout, params, of_claims)
    predictor = Predictor(data.severity_design, data.severity_offset)
    severity = severity_law(layout, params, predictor, data.deductible, data.limit)
    return PolicyLaws(count, Perils.single(severity), dependence(layout, params))


def sampled_laws(
    layout: ParameterLayout, params: Array, data: Portfolio, weights: Array
) -> PolicyLaws:
    """The laws of a few claims, spread evenly by their scale, whose average stands for all."""
    laws = laws_by_claim(layout, params, data)
    order = np.argsort(laws.perils.laws[0].scale, kind="stable")
    shares = np.cumsum(weights[order]) / weights.sum()
    middles = (np.arange(_SAMPLED_CLAIMS) + 0.5) / _SAMPLED_CLAIMS
    return laws.take(order[np.searchsorted(shares, middles)])


def ultimate_amounts(
    layout: ParameterLayout, params: Array, data: Portfolio, limit: Numeric
) -> Array:
    """Each amount up to `limit`. An open claim gets its mean, given that it exceeds its amount."""
    amounts = np.minimum(data.amounts, limit)
    rows = np.flatnonzero(data.is_open & (data.amounts < limit))
    if len(rows):
        laws = laws_by_claim(layout, params, data).take(rows)
        cap = at_rows(limit, rows)
        beyond = laws.perils.map(lambda law: replace(law, attachment=amounts[rows], limit=cap))
        amounts[rows] = np.fmax(replace(laws, perils=beyond).observed_mean(), amounts[rows])
    return amounts
