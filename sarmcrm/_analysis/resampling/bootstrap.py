"""The bootstrap over policies or clusters, and the parametric bootstrap under a null."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.contrasts import Contrast, HypothesisTest
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.hypotheses import held_values
from sarmcrm._analysis.resampling.parallel import ReplicationError, ReplicationPlan, replicate
from sarmcrm._analysis.resampling.simulation import Simulator, repeated_rows, unweighted
from sarmcrm._arrays import group_members
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.fit import fit
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.optimisation import mixtures
from sarmcrm._estimation.optimisation.boundaries import judge
from sarmcrm._estimation.optimisation.diverging import diverging_counts
from sarmcrm._estimation.optimisation.run import run, with_parts_reordered
from sarmcrm._estimation.optimisation.search import Options, Search
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._typing import Array


class BootstrapResult(tuple[pd.Series, pd.Series, pd.DataFrame]):
    """The tuple ``(mean, std, draws)``, from `CRMResults.bootstrap`.

    Attributes
    ----------
    n_failed : int
        Replications that failed. They are not among the draws.
    """

    n_failed: int


def _require_enough_claims(layout: ParameterLayout, portfolio: Portfolio) -> None:
    if portfolio.claim_rows.max() < layout.spec.order or np.ptp(portfolio.amounts) == 0:
        raise ReplicationError("too few claims were drawn")


@np.errstate(all="ignore")
def refit(layout: ParameterLayout, portfolio: Portfolio, options: Options) -> Search:
    _require_enough_claims(layout, portfolio)
    search = run(Equations(layout, portfolio), options)
    if failures := judge(search).failures:
        raise ReplicationError(f"the fit failed ({failures[0]})")
    return search


def _resample(data: Portfolio, codes: Array | None, rng: np.random.Generator) -> Portfolio:
    if codes is not None:
        sizes = np.bincount(codes)
        rows, _ = group_members(sizes, rng.integers(len(sizes), size=len(sizes)))
        return data.take(np.argsort(codes, kind="stable")[rows])
    chosen = rng.integers(data.policy_total, size=data.policy_total)
    if not np.ndim(data.weights):
        return data.take(chosen)
    rows, weights = np.unique(repeated_rows(data)[chosen], return_counts=True)
    return replace(data.take(rows), weights=weights.astype(float))


def _resampled_params(
    layout: ParameterLayout,
    data: Portfolio,
    codes: Array | None,
    options: Options,
    diverging: int,
    fitted_params: Array,
    rng: np.random.Generator,
) -> Array:
    search = refit(layout, _resample(data, codes, rng), options)
    if len(search.diverging) > diverging:
        raise ReplicationError("a rare level was drawn without claims")
    return layout.basis @ _with_parts_like(search, fitted_params)


def _with_parts_like(search: Search, fitted_params: Array) -> Array:
    """A draw's parameters, with a mixture's parts numbered as the fit's are.

    Numbering by median would swap two parts whose medians are close from one draw to the next.
    """
    layout, design = search.layout, search.equations.portfolio.severity_design
    form = layout.spec.severity_form
    if not isinstance(form, MixtureForm):
        return search.params

    def outlines(params: Array) -> Array:
        parts = mixtures.outlines(form, params[layout.indices(layout.severity_shapes)])
        parts[:, 1] += design.times(params[layout.slices[SEVERITY]]).mean()
        return parts

    order = mixtures.matching(form, outlines(fitted_params), outlines(search.params))
    reordered = with_parts_reordered(search, search.params, order)
    return search.params if reordered is None else reordered


def bootstrap(fitted: FittedModel, plan: ReplicationPlan) -> BootstrapResult:
    layout, data, codes = fitted.layout, fitted.tables.portfolio, fitted.clustering.codes
    if codes is None:
        repeated_rows(data)  # refuses at once what is too large to draw
    diverging = len(diverging_counts(data, layout.count.free_columns)[0])
    task = partial(
        _resampled_params, layout, data, codes, fitted.options, diverging, fitted.estimates.params
    )
    rows, failed = replicate(task, plan, "bootstrap")
    draws = pd.DataFrame(rows, columns=layout.names).assign(**fitted.options.fixed)
    result = BootstrapResult((draws.mean(), draws.std(), draws))
    result.n_failed = failed
    return result


def _null_statistic(
    simulator: Simulator,
    layout: ParameterLayout,
    options: Options,
    clustering: Clustering,
    null: Mapping[str, float],
    rng: np.random.Generator,
) -> float:
    portfolio = simulator.draw_as_fitted(rng)
    _require_enough_claims(layout, portfolio)
    result = fit(layout, portfolio, options, clustering)
    statistic, _ = Contrast.parse(result, null).wald(released=True)
    if result.failures or np.isnan(statistic):
        reason = result.failures[0] if result.failures else "no statistic"
        raise ReplicationError(f"the fit failed ({reason})")
    return statistic


def bootstrap_test(fitted: FittedModel, hypothesis: Any, plan: ReplicationPlan) -> HypothesisTest:
    layout, options = fitted.layout, fitted.options
    null = held_values(fitted, hypothesis)
    if not null:
        raise ValueError("The null must hold a parameter, as in {'theta012': 0}.")
    fitted.usable_params()
    observed, _ = Contrast.parse(fitted.estimates, null).wald(released=True)
    if np.isnan(observed):
        raise ValueError(f"There is no Wald statistic for {list(null)}. See the summary's notes.")

    # Only a coherent model can be simulated, so the null is fitted within that set.
    coherent = layout.with_spec(coherent=True)
    held = {**options.fixed, **null}
    try:
        params = refit(coherent, fitted.tables.portfolio, replace(options, fixed=held)).params
    except ReplicationError as error:
        raise ValueError(f"The model could not be fitted under the null: {error}.") from None
    _, clustering = unweighted(fitted.tables, fitted.clustering)
    simulator = replace(Simulator.of(fitted, params), layout=coherent).for_replications()
    if not held.keys() & layout.later_dependence and not layout.spec.estimator.is_likelihood:
        layout = layout.with_spec(order=1)  # later steps cannot matter
    task = partial(_null_statistic, simulator, layout, options, clustering, null)
    draws, failed = replicate(task, plan, "null bootstrap")
    return HypothesisTest(
        observed,
        simulated_pvalue(observed, draws),
        ", ".join(f"{name} = {value:g}" for name, value in null.items()),
        f"{len(draws)} books simulated under the null ({failed} more failed)",
        failed,
    )


def simulated_pvalue(observed: float, draws: Sequence[float]) -> float:
    """The observed book counts as one more draw, so the p-value is never 0."""
    as_large = np.sum(np.asarray(draws) >= observed - 1e-9)  # ties, up to rounding, count
    return float((1 + as_large) / (1 + len(draws)))
