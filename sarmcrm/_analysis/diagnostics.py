"""Quantile residuals, their simulated envelopes, and the profile of theta01."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.bootstrap import refit, simulated_pvalue
from sarmcrm._analysis.fitted import Fitted, claim_laws, coherent_params, count_law
from sarmcrm._analysis.parallel import Run, replicate
from sarmcrm._analysis.simulation import Simulator
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import CountInputs
from sarmcrm._estimation.parameters import Layout
from sarmcrm._estimation.search import Options, Search
from sarmcrm._estimation.steps import Equations
from sarmcrm._typing import Array

KINDS = ("count", "observed", "conditional", "pair")


def residuals(
    layout: Layout, params: Array, data: Portfolio, kind: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Normal scores, and the policy ("count") or claim of each."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    # A stream of its own, or data simulated from the same seed would be correlated with it.
    rng = np.random.default_rng(rng.integers(2**63))
    if kind == "count":
        counts = count_law(layout, params, CountInputs(data.freq_design, data.freq_offset))
        tail = counts.sf(data.counts) + rng.random(len(data.counts)) * counts.pmf(data.counts)
        return _normal_scores(tail), np.arange(len(tail))

    law = claim_laws(layout, params, data)
    theta01, theta12, theta012 = law.dependence.thetas[:3]
    kernel, rows = law.dependence.claim_kernel, np.arange(len(data.policy))
    tail = np.exp(-law.sizes.hazard(data.amounts))
    if kind == "observed":
        weight = theta01 * law.kappa
    else:
        tilt = law.counts.tilt(law.dependence.count_kernel, data.counts[data.policy])
        weight = theta01 * tilt
    if kind == "pair":
        # A random pair of each policy: its first two rows could have been sorted by amount.
        shuffled = np.lexsort([rng.random(len(rows)), data.policy])
        starts = (np.cumsum(data.sizes) - data.sizes)[data.sizes >= 2]
        given, rows = shuffled[starts], shuffled[starts + 1]
        slope = np.where(data.censored, kernel._tail_slope(tail), kernel.slope(1 - tail))[given]
        joint = weight[rows] + (theta12 + theta012 * tilt[rows]) * slope
        weight, tail = joint / np.maximum(1 + weight[rows] * slope, 1e-300), tail[rows]
    tail = tail * (1 + weight * kernel._tail_slope(tail))
    # A censored claim is only known to lie somewhere in the tail beyond its limit.
    return _normal_scores(tail * np.where(data.censored[rows], rng.random(len(rows)), 1)), rows


def _normal_scores(tail: Array) -> Array:
    return -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))


def labelled_residuals(fitted: Fitted, kind: str, rng: np.random.Generator) -> pd.Series:
    book = fitted.book
    scores, rows = residuals(fitted.fit.layout, fitted.fit.params, book.portfolio, kind, rng)
    if kind == "count":
        return pd.Series(scores, book.policies.frame.index, name=kind)
    order = np.argsort(book.claim_rows[rows])
    return pd.Series(scores[order], book.claims.frame.index[rows[order]], name=kind)


def _anderson_darling(scores: Array) -> float:
    ordered, n = np.sort(scores), len(scores)
    logs = special.log_ndtr(ordered) + special.log_ndtr(-ordered[::-1])
    return float(-n - (2 * np.arange(n) + 1) @ logs / n)


def normal_grid(size: int) -> Array:
    """Normal quantiles at which to compare a sample of this size."""
    reach = -special.ndtri(1 / (size + 2))
    return np.linspace(-reach, reach, 81)


def _summaries(
    layout: Layout,
    params: Array,
    data: Portfolio,
    grids: dict[str, Array],
    rng: np.random.Generator,
) -> dict[str, tuple[float, Array]]:
    """For each kind of residual, its statistic and its quantiles on the grid."""
    found = {}
    for kind, grid in grids.items():
        scores, _ = residuals(layout, params, data, kind, rng)
        if not len(scores):
            scores = np.zeros(1)  # a simulated book may happen to have no pair
        found[kind] = _anderson_darling(scores), np.quantile(scores, special.ndtr(grid))
    return found


def _simulated(
    simulator: Simulator, options: Options, grids: dict[str, Array], rng: np.random.Generator
) -> dict[str, tuple[float, Array]]:
    portfolio, _ = simulator.draw(rng)
    params = refit(simulator.layout, portfolio, options).params
    return _summaries(simulator.layout, params, portfolio, grids, rng)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Residual checks calibrated by simulation, from `CRMResults.diagnose`.

    Attributes
    ----------
    table : DataFrame
        For each kind of residual, the Anderson-Darling `statistic` and its `pvalue`.
    envelopes : dict of DataFrame
        For each kind, the `observed` quantiles with a pointwise 95% band from `lower` to
        `upper`, indexed by the normal quantile.
    n_failed : int
        Replications that failed and were left out.
    """

    table: pd.DataFrame
    envelopes: dict[str, pd.DataFrame]
    n_failed: int

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format)


def diagnose(fitted: Fitted, run: Run) -> Diagnostics:
    layout, params, data = fitted.fit.layout, fitted.usable_params(), fitted.book.portfolio
    sizes = len(data.counts), len(data.policy), len(data.policy), int(np.sum(data.sizes >= 2))
    grids = {kind: normal_grid(size) for kind, size in zip(KINDS, sizes) if size}
    rng = np.random.default_rng(run.rng)
    observed = _summaries(layout, params, data, grids, rng)
    simulator = Simulator(layout, coherent_params(layout, params), fitted.recipe, fitted.book)
    task = partial(_simulated, simulator.to_send(), fitted.options, grids)
    draws, failed = replicate(task, Run(run.nrep, rng, run.n_jobs, run.progress), "diagnostics")
    table, envelopes = {}, {}
    for kind, (statistic, quantiles) in observed.items():
        statistics, curves = zip(*(draw[kind] for draw in draws))
        table[kind] = {"statistic": statistic, "pvalue": simulated_pvalue(statistic, statistics)}
        lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
        columns = {"observed": quantiles, "lower": lower, "upper": upper}
        envelopes[kind] = pd.DataFrame(columns, pd.Index(grids[kind], name="normal"))
    return Diagnostics(pd.DataFrame(table).T, envelopes, failed)


def profile_theta01(fitted: Fitted, values: Array | None) -> pd.Series:
    fit, layout = fitted.fit, fitted.fit.layout
    equations = Equations(layout, fitted.book.portfolio)
    fixed = {name: value for name, value in fit.fixed.items() if name not in layout.thetas}
    search = Search(equations, Options(fixed))
    low, high = search.interval
    estimate = fit.thetas[0]
    grid = np.unique(np.append(np.linspace(low, high, 41), estimate) if values is None else values)
    if grid[0] < low or grid[-1] > high:
        raise ValueError(f"Values of theta01 must lie in [{low:g}, {high:g}].")
    step = next(step for step in equations.steps if "theta01" in step.estimated)
    top = search.climber.climb(step, fit.params, hold_theta01=True)
    below = search.climber.trace(step, top, grid[grid < estimate][::-1], 1e-4)
    above = search.climber.trace(step, top, grid[grid >= estimate], 1e-4)
    heights = [solution.total.value for solution in below[::-1] + above]
    return pd.Series(heights, pd.Index(grid, name="theta01"), name="objective")
