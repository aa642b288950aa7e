"""A fitted tail in plain terms, and how it moves with its threshold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.parts import average_claim, average_predictor
from sarmcrm._analysis.laws import sampled_laws
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.optimisation.run import solve
from sarmcrm._estimation.optimisation.search import Options, Search
from sarmcrm._estimation.optimisation.tail_search import claims_in_tail
from sarmcrm._estimation.spliced_tail import SplicedTail
from sarmcrm._estimation.threshold import (
    LEAST_IN_TAIL,
    SCALE,
    SHARE,
    THRESHOLD,
    XI,
    exact_weights,
)
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array

_THRESHOLDS = 12


def _threshold(fitted: FittedModel, params: Array) -> float:
    """The threshold in money, for the average claim."""
    layout = fitted.layout
    log_scale = average_predictor(layout, params, average_claim(fitted))
    return float(np.exp(log_scale + params[layout.position(THRESHOLD)]))


def describe_tail(fitted: FittedModel, critical_value: float) -> pd.Series | None:
    layout, estimates = fitted.layout, fitted.estimates
    if not isinstance(layout.spec.tail, SplicedTail):
        return None
    scale_at, xi_at = layout.indices([SCALE, XI])
    logit_xi = estimates.params[xi_at]
    error = np.sqrt(abs(estimates.cov.variance(xi_at)))
    if XI in estimates.boundary:
        error = np.nan
    xi = special.expit(logit_xi)
    threshold = _threshold(fitted, estimates.params)
    figures = {
        "share": estimates.tail_claims / fitted.summary.claims,
        "claims": estimates.tail_claims,
        "threshold": threshold,
        "scale": threshold * np.exp(estimates.params[scale_at]),
        "xi": xi,
        "xi_std_err": xi * (1 - xi) * error,
        "xi_lower": special.expit(logit_xi - critical_value * error),
        "xi_upper": special.expit(logit_xi + critical_value * error),
    }
    return pd.Series(figures, name="tail")


def what_xi_implies(tail: pd.Series) -> str:
    start = f"With xi = {tail['xi']:.2f}, an unlimited loss has a finite mean"
    if tail["xi"] >= 0.5:
        return (
            f"{start} and an infinite variance. An unlimited premium then rests in part on losses "
            "larger than any that were seen, so pass limit= for prices and capital."
        )
    if tail["xi_upper"] >= 0.5:
        return (
            f"{start} and a finite variance. But its interval reaches 0.5, from where the variance "
            "is infinite, so pass limit= for capital."
        )
    return f"{start} and a finite variance, as it has for any xi below 0.5."


def too_heavy_for_the_prior(estimates: Estimates) -> str:
    """The text of a warning, if the claims alone would put xi above 1, where the prior cannot go.

    At the estimate the likelihood's slope is minus the prior's. With the variance (1 + xi)^2 / k
    of an estimate from k claims, one Newton step gives xi without the prior.
    """
    layout = estimates.layout
    if XI in estimates.fixed or not estimates.tail_claims:
        return ""
    at = layout.position(XI)
    xi = special.expit(estimates.params[at])
    _, prior_slopes, _ = layout.log_prior(estimates.params, estimates.precisions)
    slope = -prior_slopes[at] / (xi * (1 - xi))  # in xi, and not in its logit
    error = (1 + xi) / np.sqrt(estimates.tail_claims)
    if xi + slope * error**2 < 1 + 2 * error:
        return ""
    return (
        "The largest claims point to a xi above 1, where a loss has no finite mean, and only the "
        f"prior holds it at {xi:.2f}. Its interval is then not valid, and high layers are "
        "underpriced even with a limit. See layer_costs(), and try 'burr' without a tail."
    )


def by_threshold(fitted: FittedModel) -> pd.DataFrame:
    """The tail refitted at other thresholds, from a fifth of its claims to five times as many.

    The costs are those of the part of a claim above the fitted threshold's amount, per claim.
    """
    layout, data = fitted.layout, fitted.tables.portfolio
    params = fitted.usable_params()
    tail = layout.spec.tail
    if not isinstance(tail, SplicedTail):
        raise ValueError("This fit has no tail. Refit with tail='pareto' and among='claims'.")
    size = tail.size(data)
    xi_at = layout.position(XI)
    fewest = max(size / 5, LEAST_IN_TAIL)
    half_of_the_claims = exact_weights(layout, data).sum() / 2
    most = max(min(5 * size, half_of_the_claims), size)
    sizes = np.geomspace(fewest, most, _THRESHOLDS)
    attachment = _threshold(fitted, params)

    def cost_above(params: Array) -> tuple[float, float]:
        laws = sampled_laws(layout, params, data, data.claim_weights)

        def mean_claim(limit: float) -> float:
            return np.mean(limited_mean(laws, limit) / laws.count.mean())

        below = mean_claim(attachment)
        return mean_claim(np.inf) - below, mean_claim(data.amounts.max()) - below

    rows = {}
    with slow_progress("the tail at other thresholds") as progress, np.errstate(all="ignore"):
        for number in np.unique(np.append(sizes.round(), size)):
            settings = replace(tail.settings, share=min(number / data.claim_total, 0.5))
            equations = Equations(layout.with_spec(tail=SplicedTail(settings)), data)
            search = Search(equations, Options(fitted.options.fixed), params, progress)
            solution = solve(search, equations.tail_steps[0])
            if not solution.failure:
                # The likelihood jumps in the threshold, which is left out of the curvature.
                smooth = [tail.names.index(name) for name in (SHARE, SCALE, XI)]
                curvature = -solution.objective.hessian.corner[np.ix_(smooth, smooth)]
                rows[number] = [
                    _threshold(fitted, solution.x),
                    claims_in_tail(equations, solution.x),
                    solution.x[xi_at],
                    np.sqrt(np.linalg.inv(curvature)[-1, -1]),
                    *cost_above(solution.x),
                ]
    names = ["threshold", "claims", "logit_xi", "error", "cost", "limited_cost"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=names)
    # The fit's own error allows for clusters and for the earlier steps, so the others follow it.
    table["error"] *= np.sqrt(abs(fitted.estimates.cov.variance(xi_at))) / table.loc[size, "error"]
    excess = np.maximum(data.amounts - attachment, 0)
    actual = np.sum(data.claim_weights * excess) / data.claim_total
    table.attrs = {"threshold": attachment, "actual": actual, "largest": data.amounts.max()}
    return table
