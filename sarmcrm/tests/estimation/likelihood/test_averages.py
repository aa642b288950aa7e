"""The terms for average claims against two GLMs, SciPy's densities and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from sarmcrm.tests.books import totals_model
from sarmcrm.tests.helpers import assert_mean, central_differences, influence_of_steps


def test_without_dependence_it_equals_two_glms(totals_table):
    found = totals_model(totals_table).fit(fixed={"theta01": 0})
    counts = sm.GLM.from_formula(
        "n ~ age + region", totals_table, family=sm.families.Poisson(), exposure=totals_table.years
    )
    claimants, gamma = totals_table[totals_table.n > 0], sm.families.Gamma(sm.families.links.Log())
    sizes = sm.GLM.from_formula(
        "I(total / n) ~ age + region", claimants, family=gamma, var_weights=claimants.n
    )
    for prefix, glm in (("freq_", counts), ("sev_", sizes)):
        glm = glm.fit(cov_type="HC0", tol=1e-12)
        names = prefix + glm.params.index
        assert_allclose(found.params[names], glm.params, atol=1e-6)
        assert_allclose(found.bse[names], glm.bse, rtol=1e-4)
    assert_allclose(
        *found.validate(totals_table).table.loc["deviance", ["fitted", "glm"]], rtol=1e-6
    )


def test_the_equations_are_solved_and_their_jacobian_is_exact(totals_fit):
    model = totals_fit.model
    assert np.abs(model.score(totals_fit.params) * totals_fit.bse).max() < 1e-3
    numerical = central_differences(model.score, totals_fit.params, 1e-6)
    assert_allclose(model.hessian(totals_fit.params), numerical, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize(("rate", "has_many_singles"), [(1.5, True), (4, False)])
def test_the_objectives_and_errors_are_those_of_scipys_densities(rate, has_many_singles):
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=400), rng.uniform(0.8, 1.2, 400)
    n = rng.poisson(rate * years * np.exp(0.2 * x))
    total = rng.gamma(2 * n, np.exp(0.3 * x - 0.03 * n))
    results = totals_model(
        pd.DataFrame({"n": n, "total": total, "x": x, "years": years}), "x", sev_fit="joint"
    ).fit()
    assert (np.sum(n == 1) >= 50) == has_many_singles
    k = n.clip(1)
    average = np.where(n > 0, total / k, 1)

    def frequency(p):
        return years * np.exp(p[0] + p[1] * x)

    def mean(p):
        # The count of a claim's policy is 1 plus a Poisson count.
        tilt = 1 - stats.poisson.cdf([n - 1, n - 2], frequency(p)).sum(axis=0)
        gini = 2 * special.betainc(np.exp(p[4]), np.exp(p[4]) + 1, 0.5) - 1
        return np.exp(p[2] + p[3] * x) * (1 - p[5] * tilt * gini)

    def gamma(shape, mean):
        return stats.gamma.logpdf(average, shape, scale=mean / shape)

    used = n == 1 if has_many_singles else n > 0
    steps = [
        (lambda p: stats.poisson.logpmf(n, frequency(p)), [0, 1]),
        (lambda p: used * gamma(k * np.exp(p[4]), mean(p)), [4]),
        (lambda p: n * (gamma(np.exp(p[4]), mean(p)) - gamma(np.exp(p[4]), average)), [2, 3, 5]),
    ]
    found = results.params.to_numpy()
    assert_allclose(results.model.loglikeobs(found), sum(step(found) for step, _ in steps))
    influence, move = influence_of_steps(steps, found)
    assert_allclose(move / results.bse, 0, atol=0.01)  # the shape is one turn behind the mean
    assert_allclose(results.cov_params(), influence.T @ influence, rtol=1e-3, atol=1e-7)


def test_weights_count_towards_enough_single_claims(totals_table):
    table = totals_table[:200].assign(copies=3)
    assert 50 / 3 < np.sum(table.n == 1) < 50
    weighted = totals_model(table, "1", freq_weights="copies")
    repeated = totals_model(pd.concat([table] * 3, ignore_index=True), "1")
    params = [-1, 7.5, 0.5, 0.2]
    assert_allclose(weighted.loglike(params), repeated.loglike(params))


def test_it_recovers_the_parameters_of_its_own_simulations(totals_fit):
    draws = [totals_model(totals_fit.simulate(seed)[0]).fit().params for seed in range(12)]
    for name in ("theta01", "sev_Intercept"):
        assert_mean([params[name] for params in draws], totals_fit.params[name])


def test_the_independence_statistic_sets_the_tilts_against_the_averages(totals_table):
    n, totals = totals_table.n.to_numpy(), totals_table.total.to_numpy()
    results = totals_model(totals_table, "1", exposure=None).fit()

    def products(p):
        """p is the log of the frequency, and of the mean claim."""
        tilt = 1 - stats.poisson.cdf([n - 1, n - 2], np.exp(p[0])).sum(axis=0)
        return (tilt - np.average(tilt, weights=n)) * (n - totals / np.exp(p[1]))

    found = np.log([n.mean(), totals.sum() / n.sum()])
    influence = [(n - n.mean()) / n.sum(), totals / totals.sum() - n / n.sum()]
    passed_on = central_differences(lambda p: products(p).sum(), found) @ influence
    z = products(found).sum() / np.linalg.norm(products(found) + passed_on)
    assert results.test_independence().statistic == pytest.approx(z, rel=1e-5)


def test_a_wrong_family_is_not_taken_for_dependence():
    rng, z = np.random.default_rng(0), []
    for _ in range(20):
        n = rng.poisson(2, 1500)
        totals = np.bincount(np.repeat(np.arange(1500), n), rng.lognormal(0, 1, n.sum()), 1500)
        found = totals_model(pd.DataFrame({"n": n, "total": totals, "years": 1.0}), "1").fit()
        z.append([found.tvalues["theta01"], found.test_independence().statistic])
    assert np.corrcoef(np.transpose(z))[0, 1] > 0.95
    assert_mean(np.array(z)[:, 0], 0)
