"""The terms for average claims against two GLMs, numerical derivatives and simulation."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sarmcrm.tests.books import totals_model
from sarmcrm.tests.helpers import assert_mean, central_differences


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


def test_it_recovers_the_parameters_of_its_own_simulations(totals_fit):
    draws = [totals_model(totals_fit.simulate(seed)[0]).fit().params for seed in range(12)]
    for name in ("theta01", "sev_Intercept"):
        assert_mean([params[name] for params in draws], totals_fit.params[name])


def test_a_wrong_family_is_not_taken_for_dependence():
    rng, z = np.random.default_rng(0), []
    for _ in range(20):
        n = rng.poisson(2, 1500)
        totals = np.bincount(np.repeat(np.arange(1500), n), rng.lognormal(0, 1, n.sum()), 1500)
        found = totals_model(pd.DataFrame({"n": n, "total": totals, "years": 1.0}), "1").fit()
        z.append([found.tvalues["theta01"], found.test_independence().statistic])
    assert np.corrcoef(np.transpose(z))[0, 1] > 0.95
    assert_mean(np.array(z)[:, 0], 0)
