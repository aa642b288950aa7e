"""Start values: a constant claim rate, a regression on log amounts, and no dependence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._data.design.matrix import Design
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.optimisation.linear import Curvature, natural_scale
from sarmcrm._estimation.optimisation.mixtures import lognormal_parts
from sarmcrm._estimation.parameters import COUNT, SEVERITY, ParameterLayout
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.mixture import MixtureForm, Part
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._typing import Array, Numeric


def least_squares(
    design: Design, columns: Array, *targets: Numeric, weights: Array | None = None
) -> Array:
    """For each target, its coefficients on the given columns, with zeros for the others."""
    gram = design.gram(columns) if weights is None else design.only(columns).cross(weights)
    scale = natural_scale(gram)
    # The small ridge settles the coefficients that these rows leave open.
    curvature = Curvature(gram * scale * scale[:, None] + 1e-11 * np.eye(len(columns)))
    coefficients = np.zeros((len(targets), design.width))
    for row, target in zip(coefficients, targets):
        weighted = target if weights is None else target * weights
        moments = design.sums(weighted)[columns]
        row[columns] = scale * curvature.solve(scale * moments)
    return coefficients


def count_start(layout: ParameterLayout, data: Portfolio) -> Array:
    """The coefficients of one claim rate for all policies, followed by the count's shapes."""
    form = layout.spec.count_form
    exposure = np.broadcast_to(np.exp(data.count_offset), len(data.counts))
    rate = np.sum(data.counts * data.weights) / np.sum(exposure * data.weights)
    (constant,) = least_squares(data.count_design, layout.count.free_columns, 1.0)
    weights = data.weights if np.ndim(data.weights) else None
    shapes = form.start(data.counts, rate * exposure, weights)
    # A zero-inflated law's mean is below its mu, so the rate is divided by the mean at mu = 1.
    coefficients = constant * np.log(rate / form.mean(1.0, *shapes))
    return np.array([*coefficients, *form.unbounded(shapes)])


class LogRegression(NamedTuple):
    """`constant` holds the coefficients that add 1 to the predictor of every claim."""

    slopes: Array
    constant: Array
    residuals: Array
    weights: Array


def regression_on_logs(layout: ParameterLayout, data: Portfolio) -> LogRegression:
    """Least squares on the terms that have no prior, leaving out claims on fixed amounts."""
    weights = data.claim_weights * (1.0 - np.isin(data.amounts, layout.spec.fixed_amounts))
    target = data.log_amounts - data.severity_offset
    unequal = None
    if np.ptp(weights):
        # A trace of weight still places a level whose claims are all on fixed amounts.
        unequal = weights + 1e-6 * data.claim_weights
    free = layout.severity.free_columns
    slopes, constant = least_squares(data.severity_design, free, target, 1.0, weights=unequal)
    residuals = target - data.severity_design.times(slopes)
    return LogRegression(slopes, constant, residuals, weights)


def severity_start(layout: ParameterLayout, data: Portfolio, parts: Array | None = None) -> Array:
    """The severity's coefficients, its shapes, the log odds of fixed amounts, and any shift.

    A mixture starts from the lognormal `parts`, or else from the likeliest that can be found.
    """
    form = layout.spec.severity_form
    slopes, constant, residuals, weights = regression_on_logs(layout, data)
    residuals = residuals[weights > 0]
    # A law that has a shift is started again, once the scales are known.
    if isinstance(form, MixtureForm) and not layout.spec.sev_fit.shifts:
        if parts is None:
            parts = lognormal_parts(residuals, weights[weights > 0], len(form.forms), form.widest)[
                0
            ]
        shift, shapes = _mixture_start(form, parts)
    else:
        shift, shapes = _family_start(form, residuals)
    log_odds = []
    for amount in layout.spec.fixed_amounts:
        # Half a claim keeps the log finite for a fixed amount that no claim is on.
        claims = max(data.claim_weights @ (data.amounts == amount), 0.5)
        log_odds.append(np.log(claims / weights.sum()))
    coefficients = slopes + shift * constant
    return np.array([*coefficients, *shapes, *log_odds, *np.zeros(len(layout.spec.sev_fit.shifts))])


def start_values(layout: ParameterLayout, data: Portfolio) -> Array:
    params = np.zeros(len(layout.names))
    params[layout.indices(layout.side(COUNT))] = count_start(layout, data)
    params[layout.indices(layout.side(SEVERITY))] = severity_start(layout, data)
    return params


def _family_start(form: SeverityForm, residuals: Array) -> tuple[float, Array]:
    """The log scale and the shapes of one family."""
    centred = np.exp(residuals - residuals.mean())
    shapes = np.array(form.unbounded(form.start(centred)))
    stride = len(residuals) // 2000 + 1  # the trials below need only a rough likelihood
    sample = np.sort(residuals)[::-stride]  # from the top, so that the largest claim is kept

    def misfit(shift: float) -> float:
        with np.errstate(all="ignore"):
            density = form.log_density(Jet(sample - shift), [Jet(shape) for shape in shapes])
            return float(np.nan_to_num(-density.value.sum(), nan=np.inf))

    # Families place their scale differently, so it is found by trial, from the mean downwards.
    log_mean = special.logsumexp(residuals) - np.log(len(residuals))
    around_mean = log_mean + np.std(residuals) * np.linspace(-3, 1, 17)
    trials = [*around_mean, residuals.mean()]
    return min(trials, key=misfit), shapes


def _mixture_start(form: MixtureForm, lognormal: Array) -> tuple[float, Array]:
    """Let each of the form's parts imitate one part of a lognormal mixture."""
    shares, means, spreads = lognormal
    # The families with a power tail get the parts that reach furthest. Within each of the two
    # groups, the parts are handed out by rising median.
    power_tails = sum(part.has_power_tail for part in form.forms)
    reach = means + 3 * spreads
    furthest = np.argsort(-reach)[:power_tails]
    by_median = np.argsort(means)
    heavy = iter(furthest[np.argsort(means[furthest])])
    light = iter(by_median[~np.isin(by_median, furthest)])
    normal_sample = special.ndtri((np.arange(400) + 0.5) / 400)  # quantiles, so it is not random
    parts = []
    for part in form.forms:
        k = next(heavy) if part.has_power_tail else next(light)
        log_scale, shapes = _family_start(part, means[k] + spreads[k] * normal_sample)
        parts.append(Part(np.log(shares[k]), log_scale, list(shapes)))
    return form.join(parts)
