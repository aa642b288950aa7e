"""The tests of independence and of misfit, against books whose truth is known."""

import pytest
from scipy import stats

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, paper_book, plain_model


def test_misfit_fools_the_wald_test_but_not_the_independence_test(wrong_family_fit):
    assert wrong_family_fit.pvalues["theta01"] < 1e-6
    assert wrong_family_fit.test_independence().pvalue > 0.01
    assert "test_independence" in str(wrong_family_fit.summary())


def test_independence_test_has_power_and_the_sign_of_the_dependence(paper_fit, results):
    assert paper_fit.test_independence().statistic > 4
    assert results.test_independence().statistic < -4


def test_independence_statistic_is_standard_normal_under_a_wrong_family_with_covariates():
    statistics = []
    for seed in range(120):
        policies, claims = sarmcrm.datasets.simulated_motor(1500, seed, theta01=0, theta12=0.5)
        with ignoring():
            model = motor_model(policies, claims, sev_family="lognormal", order=1)
            statistics.append(model.fit(fixed={"theta01": 0}).test_independence().statistic)
    assert stats.kstest(statistics, "norm").pvalue > 0.01


def test_the_composite_notices_when_the_contrast_between_counts_disagrees():
    book = paper_book(thetas=(0, 0, 0), severity=stats.lognorm(1))
    with ignoring():
        results = plain_model(*book, sarmcrm.CompositeCRM).fit()
    assert abs(results._estimates.misfit_z) > 5
    assert "among='claims'" in notes_of(results)


@pytest.mark.parametrize("estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM])
@pytest.mark.parametrize("seed", range(4))
def test_without_a_contrast_between_counts_none_is_said_to_disagree(estimator, seed):
    policies, claims = paper_book(mu=0.3, rng=seed)
    single = policies[policies.n < 2]
    with ignoring():
        results = plain_model(single, claims, estimator, orphans="drop").fit()
    assert "disagree" not in results.summary().extra_txt
