"""A whole fit: estimates, covariance and findings. It warns of nothing; its caller does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation import sandwich
from sarmcrm._estimation.moment_tests import MomentTest
from sarmcrm._estimation.parameters import Layout
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.search import Options, Search
from sarmcrm._estimation.steps import Equations
from sarmcrm._estimation.verdict import judge
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything is in working parameters.

    `cov` holds the estimates that are on a boundary there; `released_cov` lets the thetas go, as
    tests on them need. `modes` are the (theta01, objective) of the local maxima found, the
    highest first.
    """

    layout: Layout
    params: Array
    cov: Array
    released_cov: Array
    fixed: dict[str, float]
    boundary: dict[str, str]
    objectives: tuple[float, ...]
    penalty: float
    failures: tuple[str, ...]
    iterations: int
    modes: tuple[tuple[float, float], ...]
    misfit_z: float

    @property
    def user_params(self) -> Array:
        params = self.layout.basis @ self.params
        for name, value in self.fixed.items():
            params[self.layout.names.index(name)] = value
        return params

    @property
    def thetas(self) -> Array:
        return self.user_params[self.layout.indices(self.layout.thetas)]


def estimate(
    layout: Layout, portfolio: Portfolio, options: Options, progress: Callable[[str], object] = str
) -> Search:
    """The estimates alone."""
    search = Search(Equations(layout, portfolio), options, progress)
    search.run()
    return search


def _jacobian(search: Search) -> Array:
    """The first step plugs nothing in, so the optimiser's last Hessian is its block."""
    steps = [step for step, _ in search.outcomes]
    _, jacobian = search.equations.stacked(search.params, steps[1:], steps[0].estimated)
    first = search.layout.indices(steps[0].estimated)
    jacobian[np.ix_(first, first)] = search.outcomes[0][1].total.hessian
    return jacobian


@np.errstate(all="ignore")  # a failed fit may have no finite covariance; `failures` says so
def fit(
    layout: Layout,
    portfolio: Portfolio,
    options: Options,
    clustering: Clustering,
    progress: Callable[[str], object] = str,
) -> Fit:
    search = estimate(layout, portfolio, options, progress)
    progress("standard errors")
    equations, params = search.equations, search.params
    verdict = judge(search)
    jacobian = _jacobian(search)
    meat = sandwich.meat(equations, params, clustering)
    meat *= clustering.correction(len(portfolio.counts), len(params) - len(options.fixed))
    bread = sandwich.bread(jacobian, np.vstack([verdict.held, verdict.theta_edges]))
    released = sandwich.bread(jacobian, verdict.held)

    failed = verdict.failures
    if not failed and np.isnan(bread).any():
        failed = ("the Jacobian is singular, so there are no standard errors",)
    misfit_z = np.nan
    # The check reads theta01's own score, so it says nothing where the user has tied theta01 down.
    tied = "theta01" in options.fixed or (
        "theta01" in verdict.boundary and search.interval != layout.spec.latent.interval()
    )
    if not failed and not tied and layout.spec.estimator != "margin-first":
        steps = [step for step in equations.steps if step not in equations.tuples]
        misfit_z = MomentTest(equations, steps, params, bread, clustering).misfit()
    return Fit(
        layout,
        params,
        sandwich.sandwich(bread, meat),
        sandwich.sandwich(released, meat),
        dict(options.fixed),
        verdict.boundary,
        tuple(
            equations.objective(step, params) if step in equations.tuples else solution.total.value
            for step, solution in search.outcomes
        ),
        float(np.trace(bread @ meat)),
        failed,
        sum(solution.iterations for _, solution in search.outcomes),
        tuple(search.modes),
        misfit_z,
    )


@dataclass(frozen=True, eq=False)
class IndependentFit:
    """The two margins fitted apart, as analysts do today, and the z statistic of that assumption.

    Where `failure` gives a reason, neither is usable.
    """

    params: Array
    z: float
    failure: str


@np.errstate(all="ignore")
def fit_independent(layout: Layout, portfolio: Portfolio, clustering: Clustering) -> IndependentFit:
    equations = Equations(layout, portfolio)
    search = Search(equations, Options())
    steps = [equations.counts, equations.pooled_sizes]
    for step in steps:
        search.finish(step, search.climber.climb(step, search.params))
    verdict = judge(search)
    if verdict.failures:
        return IndependentFit(search.params, np.nan, verdict.failures[0])
    thetas = np.eye(len(search.params))[layout.indices(layout.thetas)]
    bread = sandwich.bread(_jacobian(search), np.vstack([verdict.held, thetas]))
    z = MomentTest(equations, steps, search.params, bread, clustering).independence()
    return IndependentFit(search.params, z, "")
