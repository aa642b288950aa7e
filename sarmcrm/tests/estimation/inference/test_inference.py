"""The sandwich against numerical derivatives, statsmodels and the paper."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.kernels import HuangKotz
from sarmcrm.tests.books import each_estimator
from sarmcrm.tests.helpers import (
    central_differences,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
    with_prefix,
)


def test_cluster_errors_match_statsmodels(motor):
    policies = motor[0].assign(holder=motor[0].policy_id // 300)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": policies.holder}}
    theirs = smf.poisson("n ~ age + C(region)", policies, exposure=policies.years).fit(
        disp=0, **options
    )
    model = motor_model(policies, motor[1], freq_family="poisson", order=1)
    with ignoring():
        by_array = model.fit(**options)
        by_name = model.fit(cov_type="cluster", cov_kwds={"groups": "holder"})
    assert_allclose(by_array.bse, by_name.bse)
    ratio = np.sqrt((len(policies) - 4) / (len(policies) - 10))  # we count all parameters
    assert_allclose(with_prefix(by_name.bse, "freq_"), theirs.bse * ratio, rtol=1e-6)


@each_estimator
def test_sandwich_is_built_from_policy_scores_and_the_whole_jacobian(estimator):
    model = plain_model(*paper_book(), estimator, freq_kernel=HuangKotz(1.5))
    with ignoring(sarmcrm.IdentificationWarning):
        results = model.fit()
    assert_allclose(model.score(results.params), 0, atol=5e-3)
    influence = np.linalg.solve(
        central_differences(model.score, results.params, 1e-4), model.score_obs(results.params).T
    )
    assert_allclose(results.cov_params(), influence @ influence.T, rtol=2e-3, atol=1e-9)
    assert model.loglikeobs(results.params).sum() == pytest.approx(results.llf)


def test_claim_level_errors_are_too_small_as_in_the_paper():
    model = plain_model(*paper_book(mu=10), order=1)
    invalid = model.fit(cov_type="claim")
    assert invalid.bse["theta01"] / model.fit().bse["theta01"] == pytest.approx(0.72, abs=0.03)
    assert "INVALID" in str(invalid.summary())


def test_criteria_and_errors_are_those_of_a_true_likelihood(gaussian_fit):
    model, params = gaussian_fit.model, gaussian_fit.params
    assert gaussian_fit.aic == pytest.approx(-2 * model.loglike(params) + 2 * 5)
    assert gaussian_fit.bic == pytest.approx(-2 * model.loglike(params) + 5 * np.log(2000))
    nonrobust = model.fit(cov_type="nonrobust")
    assert_allclose(nonrobust.cov_params(), np.linalg.inv(-model.hessian(params)), rtol=1e-5)
    assert_allclose(nonrobust.bse, gaussian_fit.bse, rtol=0.1)


def test_penalty_counts_parameters_only_for_a_true_likelihood():
    independent, dependent = (
        plain_model(*paper_book(mu=8, thetas=(0, theta12, 0), size=5000), order=1).fit(
            fixed={"theta01": 0}
        )
        for theta12 in (0, 0.9)
    )
    assert independent.df_modelwc == pytest.approx(3, abs=0.15)
    assert dependent.df_modelwc > 4.5
    scores = dependent.model.score_obs(dependent.params)[:, :3]
    trace = np.trace(np.linalg.solve(-dependent.hessv[:3, :3], scores.T @ scores))
    height = dependent.model.loglike(dependent.params)
    criteria = [dependent.aic, dependent.clic, dependent.bic]
    assert_allclose(criteria, -2 * height + trace * np.array([2, 2, np.log(5000)]), rtol=1e-9)
