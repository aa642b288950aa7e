"""A whole fit: estimates, covariance and checks. It warns of nothing; its caller does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sarmcrm._arrays import at_rows
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.inference.bread import Bread, Sandwich
from sarmcrm._estimation.inference.covariance import Covariance
from sarmcrm._estimation.inference.meat import Clustering, sum_of_squares
from sarmcrm._estimation.inference.moment_tests import MomentTest, contrast_information
from sarmcrm._estimation.inference.variance_test import variance_test
from sarmcrm._estimation.optimisation.boundaries import Boundary, Ending, judge
from sarmcrm._estimation.optimisation.run import run
from sarmcrm._estimation.optimisation.search import Options, Progress, Search
from sarmcrm._estimation.parameters import COUNT, PREFIXES, SEVERITY, TAIL, ParameterLayout
from sarmcrm._estimation.priors import Penalty, expected_variance
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._progress import no_progress
from sarmcrm._typing import Array, Numeric

_CLEARLY = 3.0  # standard errors


class Shrinkage(NamedTuple):
    """A shrunk term's penalty, its levels' prior standard deviation, and their effective number.

    A factor also has a chi-squared `statistic` on `df` degrees of freedom, that it has no effect.
    `spread_left` is the share of the levels' variance that the intercept has not taken up.
    """

    precision: float
    spread: float
    effective_levels: float
    statistic: float = np.nan
    df: float = np.nan
    spread_left: float = 1.0


@dataclass(frozen=True, eq=False)
class Estimates:
    """The outcome of a fit, in the working parameters.

    Attributes
    ----------
    cov, released_cov
        The first treats an estimate on a boundary as known. The second lets the dependence vary
        even there, as tests of it need.
    fixed
        The parameters that were held. A tail's share counts as one.
    effective_parameters
        The penalty of an information criterion.
    modes
        The first dependence parameter and the objective at each local maximum, the highest first.
    misfit_z, contrast_share
        Whether the severity's shape disagrees with the contrast between counts on that parameter,
        and the share of its precision that the contrast gives. Both are NaN if they do not apply.
    opposed
        The monotone curves whose data clearly run the other way.
    tail_claims
        The number of claims above a tail's threshold.
    """

    layout: ParameterLayout
    params: Array
    cov: Covariance
    released_cov: Covariance
    fixed: dict[str, float]
    boundary: dict[str, Boundary]
    objectives: tuple[float, ...]
    effective_parameters: float
    failures: tuple[str, ...]
    iterations: int
    modes: tuple[tuple[float, float], ...]
    misfit_z: float = np.nan
    contrast_share: float = np.nan
    shrinkage: dict[str, Shrinkage] = field(default_factory=dict)
    tail_claims: float = 0.0
    opposed: tuple[str, ...] = ()

    @cached_property
    def user_params(self) -> Array:
        params = self.layout.basis @ self.params
        for name, value in self.fixed.items():
            params[self.layout.names.index(name)] = value
        return params

    @cached_property
    def user_errors(self) -> Array:
        """0 for a fixed parameter, and NaN for one on a boundary."""
        errors = np.sqrt(np.abs(self.cov.of_combinations(self.layout.basis)))
        errors[self.layout.marks(self.fixed)] = 0
        errors[self.layout.marks(self.boundary)] = np.nan
        return errors

    @property
    def dependence_values(self) -> Array:
        return self.user_params[self.layout.indices(self.layout.dependence)]

    @property
    def precisions(self) -> dict[str, float]:
        return {name: term.precision for name, term in self.shrinkage.items()}


def penalised_jacobian(search: Search) -> Bordered:
    """The first step plugs nothing in, so the optimiser's last Hessian is its block."""
    (first, solution), *later = search.outcomes
    later_steps = [step for step, _ in later]
    _, jacobian = search.equations.stacked(search.params, later_steps, first.estimated)
    own = search.layout.indices(first.estimated)
    _, _, precisions = search.layout.log_prior(search.params, search.precisions)
    precisions[own] = 0  # that Hessian already has its own priors
    jacobian.add_diagonal(-precisions)
    jacobian.add_rows_of(solution.objective.hessian, own)
    return jacobian


@np.errstate(all="ignore")  # a failed fit may have no finite covariance; `failures` says so
def fit(
    layout: ParameterLayout,
    portfolio: Portfolio,
    options: Options,
    clustering: Clustering,
    progress: Progress = no_progress,
) -> Estimates:
    estimator = layout.spec.estimator
    equations = Equations(layout, portfolio)
    search = run(equations, options, progress)
    params = search.params
    progress("standard errors")
    ending = judge(search)
    fixed = dict(options.fixed)
    for name in layout.spec.tail.held:
        fixed[name] = float(params[layout.position(name)])
    free = len(params) - len(fixed) - len(layout.penalised)
    unknown = Covariance.unknown(layout.partition(layout.blocks))
    point = Estimates(
        layout=layout,
        params=params,
        cov=unknown,
        released_cov=unknown,
        fixed=fixed,
        boundary=ending.boundary,
        objectives=(),
        effective_parameters=np.nan,
        failures=ending.failures,
        iterations=sum(solution.iterations for _, solution in search.outcomes),
        modes=tuple(search.modes),
        shrinkage={term.name: _prior_of(search, term) for term in layout.penalised_terms},
        tail_claims=layout.spec.tail.claims(equations, params),
    )
    if not options.errors:
        return point

    # The covariance is the sandwich H^-1 J H^-T. Its bread H is the Jacobian of the equations.
    jacobian = penalised_jacobian(search)
    curvatures = jacobian.diagonal()
    released = Bread(jacobian, ending.held)
    # On an edge the objective need not be concave across it, so the released bread can be wild.
    bread = released.holding(ending.dependence_edges)
    bread_diagonal = bread.diagonal()
    shrinkage = _shrinkage(search, bread_diagonal, clustering)

    # Its meat J is the variance of the scores: those of the clusters, and those of the priors.
    scores = equations.score_parts(params)
    meat = sum_of_squares(scores, layout, portfolio, clustering)
    meat.scale(clustering.correction(portfolio.policy_total, free))
    priors = _prior_variances(search, curvatures, bread_diagonal, clustering)
    meat.add_diagonal(priors)
    progress("standard errors")
    sandwich = Sandwich(released, meat)
    covariance = Bread.as_covariance if clustering.kind == "nonrobust" else sandwich.covariance
    released_cov = covariance(released)
    cov = released_cov if bread is released else covariance(bread)

    if estimator.is_likelihood:
        effective = free + sum(term.effective_levels for term in shrinkage.values())
    else:  # the trace of H^-1 J, without the priors' part of J
        effective = float(sandwich.trace(bread) - bread_diagonal @ priors)
        effective -= len(layout.spec.sev_fit.shifts)  # the law that is judged has none
    failures = ending.failures
    if not failures and bread.is_singular:
        failures = ("the Jacobian is singular, so there are no standard errors",)

    misfit_z = contrast_share = np.nan
    if not failures and _may_rest_on_shape(search, ending):
        variance = released_cov.variance(search.first)
        contrast_share = contrast_information(equations, params) * variance
        if estimator.misfit_check and isinstance(layout.spec.copula, Sarmanov):
            earlier = [part for part in scores if part.at.start <= search.first]
            test = MomentTest(equations, params, bread, earlier, clustering)
            misfit_z = test.misfit(estimator.misfit_check)
    return replace(
        point,
        cov=cov,
        released_cov=released_cov,
        objectives=_objectives(search),
        effective_parameters=effective,
        failures=failures,
        misfit_z=misfit_z,
        contrast_share=contrast_share,
        shrinkage=shrinkage,
        opposed=() if failures else tuple(_opposed(search, cov)),
    )


def _opposed(search: Search, cov: Covariance) -> Iterator[str]:
    """The curves whose line would have the wrong sign beyond chance, if they were free."""
    layout = search.layout
    for curve in search.constraints.curves:
        line = layout.basis[[curve.line]]
        (error,) = np.sqrt(np.abs(cov.of_combinations(line)))
        for step, solution in search.outcomes[::-1]:
            if curve.line in layout.indices(step.estimated):
                if curve.sign * (line @ search.released(step, solution))[0] < -_CLEARLY * error:
                    yield curve.name
                break


def _objectives(search: Search) -> tuple[float, ...]:
    """Each step's objective, without the priors.

    The optimiser's own value is reused where it can be. It cannot where it includes a prior, where
    a later step or a shift has moved it, or where a step of pairs has left out the parts of their
    density that it does not move.
    """
    layout = search.layout
    later_blocks = (*layout.later_dependence, *layout.side(TAIL))
    values = []
    for step, solution in search.outcomes:
        if not step.has_objective:
            continue
        is_shifted = layout.spec.sev_fit.shifts and step is not search.equations.counts
        is_partial = set(step.estimated) <= set(later_blocks)
        if layout.penalised_terms or step.later or is_shifted or is_partial:
            values.append(search.equations.objective(step, search.params))
        else:
            values.append(solution.objective.value)
    return tuple(values)


def _may_rest_on_shape(search: Search, ending: Ending) -> bool:
    """The checks read the first parameter's own score, so it must not be tied down by the user."""
    spec, first = search.layout.spec, search.layout.first_dependence
    narrowed = search.interval != spec.copula.first_interval({}, spec.claims_allowed)
    tied = first in search.options.fixed or (first in ending.boundary and narrowed)
    return spec.estimator.rests_on_shape and spec.among == "policies" and not tied


def _shrinkage(
    search: Search, bread_diagonal: Array, clustering: Clustering
) -> dict[str, Shrinkage]:
    found = {}
    for term in search.layout.penalised_terms:
        precision = search.precisions[term.name]
        # A level counts for the share of its precision that comes from the data, not the prior.
        effective = max(float(np.sum(1 - precision * bread_diagonal[term.columns])), 0.0)
        test = () if term.block.is_curve else variance_test(search, term, clustering.codes)
        found[term.name] = _prior_of(search, term, effective, *test)
    return found


def _prior_of(search: Search, term: Penalty, effective: float = np.nan, *test: float) -> Shrinkage:
    """A thin level of the counts is fitted to its mean, and a well known one to its median.

    The intercept weighs the levels by their credibilities e, so it holds the share
    1 - (sum of e^2) / (sum of e) of what their spread adds to the mean.
    """
    precision = search.precisions[term.name]
    spread = float(np.sqrt(search.dispersions[term.name] / precision))
    shrinkage = Shrinkage(precision, spread, effective, *test)
    if not term.name.startswith(PREFIXES[COUNT]):
        return shrinkage
    _, counts = search.outcomes[0]  # its parameters begin with those of the counts
    e = np.clip(1 + precision / counts.objective.hessian.diagonal()[term.columns], 1e-12, 1)
    return shrinkage._replace(spread_left=float(e @ e / e.sum()))


def _independent_units(design: Design, weights: Numeric, clusters: Array | None) -> Array:
    """For each column, its number of policies, or its effective number of clusters.

    With U a cluster's weight in the column, the latter is (sum of U)^2 / (sum of U^2).
    """
    if clusters is None:
        return design.sums(weights)
    rows, columns, values = design.entries()
    values = np.abs(values) * at_rows(weights, rows)
    # The conversion adds up the entries of one cluster and column.
    table = sparse.coo_array((values, (clusters[rows], columns))).tocsr()
    sums = np.bincount(table.indices, table.data, design.width)
    squares = np.bincount(table.indices, table.data**2, design.width)
    return sums**2 / np.where(squares > 0, squares, 1)


def _prior_variances(
    search: Search, curvatures: Array, bread_diagonal: Array, clustering: Clustering
) -> Array:
    """The variance of each prior's score, which is added to the meat.

    If the true levels of a term have the variance s^2, and its penalty is p, that is p^2 s^2. A
    level that is fitted to m independent units also makes their residuals too small, by the share
    e / m, where e is its effective number of parameters. That loss is added back.
    """
    layout, data = search.layout, search.equations.portfolio
    # Under any other prior, the variance of its score is its precision. Where the data pull far
    # from that prior, the square of the score is larger, and is the better guide to the bias.
    _, slopes, precisions = layout.log_prior(search.params, search.precisions)
    variances = np.maximum(precisions, slopes**2)
    if not layout.penalised_terms:
        return variances
    clusters = clustering.codes
    clusters_of_claims = None if clusters is None else clusters[data.policy]
    shares_of_policy = data.claim_weights / data.known_claims[data.policy]
    members = np.zeros(len(curvatures))
    members[layout.slices[COUNT]] = _independent_units(data.count_design, data.weights, clusters)
    members[layout.slices[SEVERITY]] = _independent_units(
        data.severity_design, shares_of_policy, clusters_of_claims
    )
    for term in layout.penalised_terms:
        at, precision = term.columns, search.precisions[term.name]
        dispersion = search.dispersions[term.name]
        information = np.maximum(-curvatures[at] - precision, 0)
        effective = 1 - precision * bread_diagonal[at]
        lost = dispersion * information * term.block.residual_share(effective, members[at])
        variances[at] = precision**2 * expected_variance(information, precision, dispersion) + lost
    return variances
