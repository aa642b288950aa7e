"""The bootstrap over policies or clusters, and the parametric bootstrap under a null."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.contrasts import Contrast, HypothesisTest
from sarmcrm._analysis.fitted import Fitted
from sarmcrm._analysis.parallel import ReplicationError, Run, replicate
from sarmcrm._analysis.simulation import Simulator
from sarmcrm._data.portfolio import Portfolio, members
from sarmcrm._estimation.fit import estimate, fit
from sarmcrm._estimation.parameters import Layout
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.search import Options, Search
from sarmcrm._estimation.start import diverging_counts
from sarmcrm._estimation.verdict import judge
from sarmcrm._typing import Array


class BootstrapResult(tuple[pd.Series, pd.Series, pd.DataFrame]):
    """The tuple ``(mean, std, draws)``, from `CRMResults.bootstrap`.

    Attributes
    ----------
    n_failed : int
        Replications that failed. They are not among the draws.
    """

    n_failed: int


def require_enough_claims(layout: Layout, portfolio: Portfolio) -> None:
    if portfolio.sizes.max() < layout.spec.order or np.ptp(portfolio.amounts) == 0:
        raise ReplicationError("too few claims were drawn")


def refit(layout: Layout, portfolio: Portfolio, options: Options) -> Search:
    require_enough_claims(layout, portfolio)
    search = estimate(layout, portfolio, options)
    if failures := judge(search).failures:
        raise ReplicationError(f"the fit failed ({failures[0]})")
    return search


def _resampled(
    layout: Layout, data: Portfolio, codes: Array | None, options: Options, diverging: int, rng: Any
) -> Array:
    if codes is None:
        chosen = rng.integers(len(data.counts), size=len(data.counts))
    else:
        sizes = np.bincount(codes)
        rows, _ = members(sizes, rng.integers(len(sizes), size=len(sizes)))
        chosen = np.argsort(codes, kind="stable")[rows]
    search = refit(layout, data.take(chosen), options)
    if len(search.diverging) > diverging:
        raise ReplicationError("a rare level was drawn without claims")
    return layout.basis @ search.params


def bootstrap(fitted: Fitted, run: Run) -> BootstrapResult:
    layout, data = fitted.fit.layout, fitted.book.portfolio
    diverging = len(diverging_counts(data)[0])
    task = partial(_resampled, layout, data, fitted.clustering.codes, fitted.options, diverging)
    rows, failed = replicate(task, run, "bootstrap")
    draws = pd.DataFrame(rows, columns=layout.names).assign(**fitted.fit.fixed)
    result = BootstrapResult((draws.mean(), draws.std(), draws))
    result.n_failed = failed
    return result


def _null_statistic(
    simulator: Simulator,
    layout: Layout,
    options: Options,
    clustering: Clustering,
    null: Mapping[str, float],
    rng: np.random.Generator,
) -> float:
    portfolio, _ = simulator.draw(rng)
    require_enough_claims(layout, portfolio)
    result = fit(layout, portfolio, options, clustering)
    statistic, _ = Contrast.parse(result, null).wald(released=True)
    if result.failures or np.isnan(statistic):
        raise ReplicationError(f"the fit failed ({(*result.failures, 'no statistic')[0]})")
    return statistic


def bootstrap_test(fitted: Fitted, null: Mapping[str, float], run: Run) -> HypothesisTest:
    layout, options = fitted.fit.layout, fitted.options
    null = layout.checked(null, "The null")
    if not null:
        raise ValueError("The null must hold a parameter, as in {'theta012': 0}.")
    fitted.usable_params()
    observed, _ = Contrast.parse(fitted.fit, null).wald(released=True)
    if np.isnan(observed):
        raise ValueError(f"There is no Wald statistic for {list(null)}. See the summary's notes.")

    # Only a coherent model can be simulated, so the null is fitted within that set.
    coherent = replace(layout, spec=replace(layout.spec, coherent=True))
    search = estimate(
        coherent, fitted.book.portfolio, replace(options, fixed={**options.fixed, **null})
    )
    if failures := judge(search).failures:
        raise ValueError(f"The model could not be fitted under the null: {failures[0]}.")
    simulator = Simulator(coherent, search.params, fitted.recipe, fitted.book).to_send()
    if not {*null, *options.fixed} & {*layout.thetas[1:]}:
        layout = replace(layout, spec=replace(layout.spec, order=1))  # later steps cannot matter
    task = partial(_null_statistic, simulator, layout, options, fitted.clustering, null)
    draws, failed = replicate(task, run, "null bootstrap")
    return HypothesisTest(
        observed,
        simulated_pvalue(observed, draws),
        ", ".join(f"{name} = {value:g}" for name, value in null.items()),
        f"{len(draws)} books simulated under the null ({failed} more failed)",
        failed,
    )


def simulated_pvalue(observed: float, draws: Any) -> float:
    return float((1 + np.sum(np.asarray(draws) >= observed - 1e-9)) / (1 + len(draws)))
