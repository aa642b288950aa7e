"""Envelopes and p-values for the residuals, from simulating and refitting whole books."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.residuals import KINDS, residuals
from sarmcrm._analysis.laws import coherent_params, is_nearly_coherent
from sarmcrm._analysis.resampling.bootstrap import refit, simulated_pvalue
from sarmcrm._analysis.resampling.parallel import ReplicationPlan, replicate
from sarmcrm._analysis.resampling.simulation import Simulator, unweighted
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.optimisation.search import Options
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._typing import Array


def _anderson_darling(scores: Array) -> float:
    """A^2 = -n - (sum over i of (2 i - 1) log(u_i (1 - u_{n + 1 - i}))) / n, for sorted ranks u."""
    ordered, n = np.sort(scores), len(scores)
    logs = special.log_ndtr(ordered) + special.log_ndtr(-ordered[::-1])
    return float(-n - (2 * np.arange(n) + 1) @ logs / n)


def normal_grid(size: int) -> Array:
    """Normal quantiles at which to compare a sample of this size."""
    reach = -special.ndtri(1 / (size + 2))
    return np.linspace(-reach, reach, 81)


def _summaries(
    layout: ParameterLayout,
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

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3f}".format)


def diagnose(fitted: FittedModel, plan: ReplicationPlan) -> Diagnostics:
    layout, params = fitted.layout, fitted.usable_params()
    tables, _ = unweighted(fitted.tables, fitted.clustering)
    data = tables.portfolio
    claims, pairs = len(data.policy), int(np.sum(data.claim_rows >= 2))
    sizes = len(data.counts), claims, claims, pairs  # in the order of KINDS
    grids = {kind: normal_grid(size) for kind, size in zip(KINDS, sizes) if size}
    rng = np.random.default_rng(plan.rng)
    observed = _summaries(layout, params, data, grids, rng)
    coherent = coherent_params(layout, params, quiet=is_nearly_coherent(fitted.estimates))
    simulator = Simulator.of(fitted, coherent).for_replications()
    task = partial(_simulated, simulator, fitted.options, grids)
    draws, failed = replicate(task, replace(plan, rng=rng), "diagnostics")
    table, envelopes = {}, {}
    for kind, (statistic, quantiles) in observed.items():
        statistics, curves = zip(*(draw[kind] for draw in draws))
        table[kind] = {"statistic": statistic, "pvalue": simulated_pvalue(statistic, statistics)}
        lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
        columns = {"observed": quantiles, "lower": lower, "upper": upper}
        envelopes[kind] = pd.DataFrame(columns, pd.Index(grids[kind], name="normal"))
    return Diagnostics(pd.DataFrame(table).T, envelopes, failed)
