"""Fits of the two margins apart, as analysts make them today."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.estimators import MarginFirst
from sarmcrm._estimation.fit import Estimates, penalised_jacobian
from sarmcrm._estimation.inference.bread import Bread
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.inference.moment_tests import MomentTest
from sarmcrm._estimation.mean_fit import MeanFit
from sarmcrm._estimation.optimisation.boundaries import judge
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.run import begin, run_steps, severity_alone
from sarmcrm._estimation.optimisation.search import Options, Progress
from sarmcrm._estimation.optimisation.start import severity_start
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout, Specification
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import FGM
from sarmcrm._probability.families.count import Poisson
from sarmcrm._probability.families.severity import Gamma
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array

# Near a family's limit the last iterations crawl along a ridge. With this little left to gain,
# the fitted law no longer changes.
_CRAWLING = 1e-3


@dataclass(frozen=True, eq=False)
class IndependentFit:
    """The fit's own margins refitted apart, and the z statistic of that assumption.

    Where `failure` gives a reason, neither is usable.
    """

    params: Array
    z: float
    failure: str


def _forgiving_a_crawl(solution: Solution) -> Solution:
    is_crawling = solution.gain < _CRAWLING and np.isfinite(solution.objective.value)
    return replace(solution, failure="") if is_crawling else solution


@np.errstate(all="ignore")
def fit_independent(
    estimates: Estimates,
    portfolio: Portfolio,
    clustering: Clustering,
    progress: Progress = no_progress,
) -> IndependentFit:
    layout = own = estimates.layout
    if not isinstance(own.spec.copula, Sarmanov):  # the test is on ranks, whatever the copula
        layout = own.with_spec(copula=Sarmanov(FGM(), FGM()))
    equations = Equations(layout, portfolio)
    steps = equations.steps_if_independent
    near = layout.carried_over(own, estimates.params)
    near[layout.indices(layout.dependence)] = 0
    # The fit's own margins are the quickest start. If that fails, a fresh one gets more patience.
    for options in (Options(start=near), Options(maxiter=2000)):
        search = begin(equations, replace(options, precisions=estimates.precisions), progress)
        run_steps(search, steps)
        search.outcomes = [(step, _forgiving_a_crawl(found)) for step, found in search.outcomes]
        failure = next((found.failure for _, found in search.outcomes if found.failure), "")
        if not failure:
            break
    else:
        return IndependentFit(own.carried_over(layout, search.params), np.nan, failure)
    held = np.vstack([judge(search, allow_flat=True).held, layout.rows_of(layout.dependence)])
    bread = Bread(penalised_jacobian(search), held)
    scores = equations.score_parts(search.params, steps)
    z = MomentTest(equations, search.params, bread, scores, clustering).independence()
    return IndependentFit(own.carried_over(layout, search.params), z, "")


def glm_specification(fixed_amounts: tuple[float, ...] = ()) -> Specification:
    """A Poisson and a gamma regression, fitted apart."""
    copula = Sarmanov(FGM(), FGM())
    return Specification(MarginFirst(), Poisson(), Gamma(), copula, "claims", fixed_amounts)


@np.errstate(all="ignore")
def fit_apart(
    layout: ParameterLayout,
    data: Portfolio,
    progress: Progress,
    with_counts: bool = True,
    near: Estimates | None = None,
) -> Array:
    """The parameters of the two margins, or of the severity alone. NaN if a fit fails.

    Another fit of the same formulas that is `near` gives the start.
    """
    own = layout
    if any(term.block.has_one_column_per_level for term in layout.severity.penalised_terms):
        layout = own.with_spec(sev_fit=MeanFit())  # a careful user would give it credibility
    equations = Equations(layout, data)
    counts, *of_severity = equations.steps_if_independent
    if with_counts:
        search = begin(equations, Options(start=_start_near(layout, data, near)), progress)
        run_steps(search, [counts])
    else:
        search = severity_alone(equations, Options(), progress)
    run_steps(search, of_severity)
    if any(solution.failure for _, solution in search.outcomes):
        return np.full(len(own.names), np.nan)
    return own.carried_over(layout, search.params)


def _start_near(layout: ParameterLayout, data: Portfolio, near: Estimates | None) -> Array | None:
    """A prior is tuned along the way, and so must not depend on where another fit ended."""
    if near is None or near.failures or near.fixed or layout.penalised_terms:
        return None
    start = layout.carried_over(near.layout, near.params)
    start[layout.indices(layout.dependence)] = 0
    if (
        near.layout.loss_parameters != layout.loss_parameters
        or near.layout.spec.severity_family.name != "gamma"
    ):
        start[layout.indices(layout.side(SEVERITY))] = severity_start(layout, data)
    return start
