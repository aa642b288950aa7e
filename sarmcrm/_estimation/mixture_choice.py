"""Choosing a mixture of lognormal parts: how many there are, and how wide each may be."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from sarmcrm._arrays import weighted_median
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.optimisation.mixtures import are_alike, lognormal_parts, outlines
from sarmcrm._estimation.optimisation.run import severity_alone, solve
from sarmcrm._estimation.optimisation.search import Options, Progress, Search
from sarmcrm._estimation.optimisation.start import regression_on_logs, severity_start
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.tail import Tail
from sarmcrm._probability.copulas.copula import INDEPENDENT
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import Lognormal, Mixture, bounded_mixture
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

MOST_PARTS = 6
_MOST_STARTS = 4  # in the search for a second maximum, as each costs a fit of the severity
# A part may be this much wider than the upper half of the claims, so that the bound leaves a
# single lognormal law alone, even in a small sample.
_ROOM = 1.25
_LEAST_BOUND = 0.15  # leaves room above the least spread of a part
# Under a heavy tail a sample's total is often short of its expectation, but seldom by more.
_MOST_BALANCE = 1.3
_TIGHTENING = 0.85  # of the widest part, in each round; six rounds can more than halve it
_MOST_ROUNDS = 6


@np.errstate(all="ignore")
def _pooled_fit(equations: Equations, progress: Progress) -> Array:
    """A rough fit of the severity alone. A BIC needs its height only to about 0.01."""
    search = severity_alone(equations, Options(maxiter=60), progress)
    return solve(search, equations.pooled_claims, tolerance=0.01).x


def _predictor(layout: ParameterLayout, params: Array, data: Portfolio) -> Array:
    return data.severity_design.times(params[layout.slices[SEVERITY]]) + data.severity_offset


def pooled_bic(equations: Equations, params: Array | None = None) -> float:
    """The BIC of the severity alone, up to a term that is the same for every family.

    Without `params` the severity is fitted first.
    """
    if params is None:
        params = _pooled_fit(equations, no_progress)
    penalty = len(equations.layout.severity_shapes) * np.log(equations.portfolio.claim_total)
    return float(penalty - 2 * equations.objective(equations.pooled_claims, params))


@np.errstate(all="ignore")
def pooled_maxima(equations: Equations) -> list[float]:
    """The heights of the distinct maxima of a mixture's pooled likelihood, the highest first."""
    layout, data = equations.layout, equations.portfolio
    form = layout.spec.severity_form
    assert isinstance(form, MixtureForm)
    _, _, residuals, weights = regression_on_logs(layout, data)
    used = weights > 0
    starts: list[Array] = []
    # The usual starts lean towards the large claims, so their mirror images are tried too.
    for sign in (1, -1):
        ends = lognormal_parts(sign * residuals[used], weights[used], len(form.forms), form.widest)
        for parts in ends * np.array([[1], [sign], [1]]):
            if not any(are_alike(parts, other) for other in starts):
                starts.append(parts)
    heights: list[float] = []
    maxima: list[Array] = []
    for parts in starts[:_MOST_STARTS] if len(starts) > 1 else []:
        params = np.zeros(len(layout.names))
        params[layout.indices(layout.side(SEVERITY))] = severity_start(layout, data, parts)
        search = Search(equations, Options(maxiter=60), params, no_progress)
        top = solve(search, equations.pooled_claims, tolerance=1e-3)
        found = outlines(form, top.x[layout.indices(layout.severity_shapes)]).T
        if not top.failure and not any(are_alike(found, other) for other in maxima):
            heights.append(float(top.objective.value))
            maxima.append(found)
    return sorted(heights, reverse=True)


def widest_spread(
    layout: ParameterLayout, data: Portfolio, progress: Progress = no_progress
) -> float:
    """The largest sigma of a part that the larger claims support.

    A lognormal part is symmetric in logs, so one that is wide enough for a claim of a cent also
    predicts claims of billions. The bound therefore looks at the upper half of the log residuals
    alone. Without deductibles and limits it is a multiple of their root mean square distance from
    the median. With them it is the same figure as the maximum of a half-normal likelihood.
    """
    single = layout.with_spec(severity_family=Lognormal(), tail=Tail(), sev_fit=SeverityFit())
    params = _pooled_fit(Equations(single, data), progress)
    sigma = np.exp(params[single.position(single.severity_shapes[0])])
    predictor = _predictor(single, params, data)
    weights = data.claim_weights * ~np.isin(data.amounts, layout.spec.fixed_amounts)
    residuals = data.log_amounts - predictor
    with np.errstate(divide="ignore"):
        entries = np.log(data.deductible) - predictor

    # A deductible raises the median of what is seen, by about as much as in the lognormal fit.
    raised_by = -sigma * special.ndtri_exp(special.log_ndtr(-entries / sigma) - np.log(2))
    median = weighted_median(residuals - raised_by, weights)
    upper = (residuals > median) & (weights > 0)
    distances = residuals[upper] - median
    starts = np.maximum(entries[upper] - median, 0)
    censored = data.censored[upper]
    if censored.all():  # nothing shows how far the larger claims spread
        return max(_ROOM * sigma, _LEAST_BOUND)

    def misfit(log_spread: float) -> float:
        """Minus the half-normal log-likelihood, with truncation at `starts` and censoring."""
        z = distances / np.exp(log_spread)
        logs = np.where(censored, special.log_ndtr(-z), -z * z / 2 - log_spread)
        return -weights[upper] @ (logs - special.log_ndtr(-starts / np.exp(log_spread)))

    # Spreads from 0.05 to 12 reach below the least bound, and above that of any real claims.
    found = optimize.minimize_scalar(misfit, bounds=(-3, 2.5), options={"xatol": 1e-8})
    return max(_ROOM * float(np.exp(found.x)), _LEAST_BOUND)


def _least_bic(
    layout: ParameterLayout, data: Portfolio, widest: float, progress: Progress
) -> tuple[ParameterLayout, Array]:
    fits, criteria = [], []
    for parts in range(1, MOST_PARTS + 1):
        candidate = layout.with_spec(severity_family=bounded_mixture(parts, widest))
        equations = Equations(candidate, data)
        params = _pooled_fit(equations, progress)
        fits.append((candidate, params))
        criteria.append(pooled_bic(equations, params))
        if np.nanargmin(criteria) < len(criteria) - 2:  # two more parts have not helped
            break
    return fits[int(np.nanargmin(criteria))]


def _pooled_balance(layout: ParameterLayout, params: Array, data: Portfolio) -> float:
    """The expected over the actual total of the claims that are on no fixed amount."""
    unit = FamilySeverity(layout.spec.severity_form, params[layout.indices(layout.severity_shapes)])
    scale = np.exp(_predictor(layout, params, data))
    law = SeverityLaw(unit, scale, data.deductible, data.deductible, data.limit)
    weights = data.claim_weights * ~np.isin(data.amounts, layout.spec.fixed_amounts)
    return float(weights @ law.moment(INDEPENDENT, 1)[0] / (weights @ data.amounts))


def choose_mixture(
    layout: ParameterLayout, data: Portfolio, progress: Progress = no_progress
) -> Mixture:
    """The bounded lognormal mixture with the least BIC on the pooled claims.

    BIC judges the body of the law. If its choice expects far more than was claimed, the bound is
    tightened and the choice made again. A Pareto tail replaces the part of the law that does that.
    """
    layout, data = layout.spec.sev_fit.for_choosing_a_family(layout, data)
    widest = widest_spread(layout, data, progress)
    tried = []
    for _ in range(_MOST_ROUNDS):
        chosen, params = _least_bic(layout, data, widest, progress)
        balance = (
            1.0 if layout.spec.tail.replaces_large_losses else _pooled_balance(chosen, params, data)
        )
        tried.append((balance, chosen.spec.severity_family))
        if not balance > _MOST_BALANCE:  # NaN ends the search too
            break
        sigmas = [name for name in chosen.severity_shapes if "sigma" in name]
        widest = max(_TIGHTENING * np.exp(params[chosen.indices(sigmas)].max()), _LEAST_BOUND)
    _, mixture = min(tried, key=lambda outcome: outcome[0])
    assert isinstance(mixture, Mixture)
    return mixture
