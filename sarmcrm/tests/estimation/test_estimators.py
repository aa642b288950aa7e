"""The estimators against statsmodels, the paper and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel

import sarmcrm
from sarmcrm import CompositeCRM, MarginFirstCRM, StepwiseCRM
from sarmcrm.kernels import latent_pmf
from sarmcrm.tests.books import each_estimator
from sarmcrm.tests.helpers import (
    central_differences,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
    with_prefix,
)


@each_estimator
def test_independence_matches_statsmodels_glms_and_their_robust_errors(motor, estimator):
    policies, claims = motor
    model = motor_model(*motor, estimator, freq_family="poisson")
    assert isinstance(model, GenericLikelihoodModel)
    with ignoring(sarmcrm.BoundaryWarning):
        ours = model.fit(fixed={"theta01": 0})
    counts = smf.glm(
        "n ~ age + C(region)", policies, family=sm.families.Poisson(), exposure=policies.years
    )
    joined, gamma = claims.merge(policies), sm.families.Gamma(sm.families.links.Log())
    by_policy = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": joined.policy_id, "use_correction": False},
    }
    theirs = {
        "freq_": counts.fit(cov_type="HC0"),
        "sev_": smf.glm("amount ~ age + C(region)", joined, family=gamma).fit(
            tol=1e-12, **by_policy
        ),
    }
    for prefix, fit in theirs.items():
        assert_allclose(with_prefix(ours.params, prefix)[fit.params.index], fit.params, atol=1e-6)
        assert_allclose(with_prefix(ours.bse, prefix)[fit.params.index], fit.bse, rtol=1e-5)


def test_counts_match_statsmodels_negative_binomial(motor, results):
    model = smf.negativebinomial("n ~ age + C(region)", motor[0], exposure=motor[0].years)
    theirs = model.fit(disp=False, method="newton", start_params=[-0.4, -0.4, -0.2, -0.01, 0.6])
    assert_allclose(
        with_prefix(results.params, "freq_"),
        [*theirs.params[:-1], np.log(theirs.params["alpha"])],
        atol=1e-6,
    )
    assert results.llf_steps[0] == pytest.approx(theirs.llf, abs=1e-6)


@pytest.mark.parametrize("estimator", [StepwiseCRM, CompositeCRM])
def test_a_simulated_truth_is_recovered(motor, estimator):
    results = motor_model(*motor, estimator).fit()
    truth = pd.Series(motor[0].attrs["truth"])[results.params.index]
    assert np.abs((results.params - truth) / results.bse).max() < 3.5


def test_naive_fit_is_biased_as_the_paper_says():
    book = paper_book(thetas=(0.8, 0.8, 0), size=40_000)
    with ignoring(sarmcrm.BoundaryWarning, sarmcrm.BalanceWarning):
        fits = [plain_model(*book, estimator).fit() for estimator in (MarginFirstCRM, StepwiseCRM)]
    naive, right = (fit.natural_params().loc["alpha"] for fit in fits)
    assert abs(naive.estimate - 2.209) < 4 * naive.std_err  # table 2 of the paper
    assert abs(right.estimate - 2) < 4 * right.std_err
    table = sarmcrm.compare_fits(fits).xs("estimate", axis=1, level=1)
    assert table.loc["E[X]", "MarginFirstCRM"] > 1.1 * table.loc["E[X]", "StepwiseCRM"]


def test_a_book_without_pairs_gives_two_steps_and_says_why():
    book = sarmcrm.SarmanovCRM(stats.bernoulli(0.4), stats.gamma(2)).rvs(2000, rng=0)
    with (
        pytest.warns(sarmcrm.DataWarning, match="Step 3 is absent"),
        ignoring(sarmcrm.IdentificationWarning),
    ):
        results = plain_model(*book).fit()
    assert len(results.llf_steps) == 2
    assert results.params.index[-1] == "theta01"
    assert "no policy has two claims" in str(results.summary())


def test_higher_orders_recover_a_truth_and_stack():
    truth = [0.2, 0.4, 0.0, 0.15, 0.1]
    law = sarmcrm.SarmanovCRM(stats.poisson(5), stats.gamma(2), *truth[:3], higher=truth[3:])
    book = law.rvs(8000, rng=0)
    results = plain_model(*book, order=3).fit()
    assert list(results.params.index[-2:]) == ["theta123", "theta0123"]
    assert np.abs((results.params[-5:] - truth) / results.bse[-5:]).max() < 3.5
    assert_allclose(results.params[:-2], plain_model(*book).fit().params, atol=1e-6)


@pytest.mark.parametrize("coherent", [False, True])
def test_fourth_order_is_admissible_and_its_jacobian_is_right(coherent):
    model = plain_model(*paper_book(mu=4, size=150), order=4, coherent=coherent)
    with ignoring():
        results = model.fit()
    assert results.converged
    # The pmf is floored at zero, so it adds up to 1 only if none of it was negative.
    assert latent_pmf(*results.params[3:]).sum() == pytest.approx(1)
    assert results.is_coherent == coherent  # so few policies put the free estimate outside
    params = [1.4, 0.7, 0.6, 0.2, 0.3, 0.0, 0.05, 0.05, 0.2, 0.0]
    assert_allclose(
        model.hessian(params), central_differences(model.score, params, 1e-4), atol=2e-3, rtol=1e-4
    )


def test_margin_first_gives_the_premiums_of_the_two_glms(motor):
    policies, claims = (table[table.policy_id <= 4000] for table in motor)
    options = {"among": "claims", "freq_family": "poisson"}
    results = motor_model(policies, claims, sarmcrm.MarginFirstCRM, **options).fit()
    counts = sm.GLM.from_formula(
        "n ~ age + C(region)", policies, family=sm.families.Poisson(), exposure=policies.years
    ).fit(tol=1e-12)
    gamma = sm.families.Gamma(sm.families.links.Log())
    sizes = sm.GLM.from_formula("amount ~ age + C(region)", claims.merge(policies), family=gamma)
    premiums = counts.fittedvalues * sizes.fit(tol=1e-12).predict(policies)
    assert_allclose(results.predict(), premiums, rtol=1e-5)
