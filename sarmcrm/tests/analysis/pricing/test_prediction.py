"""Predictions against the law on SciPy's margins, and where they are infinite or unsafe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm.tests.books import NEW_POLICIES
from sarmcrm.tests.helpers import PREDICTED_QUANTITIES, paper_book, plain_model


def test_predictions_match_the_law_on_scipy_margins(results):
    p = results.params
    mu = 4 * np.exp(p["freq_Intercept"] + p["freq_C(region)[T.town]"] + 60 * p["freq_age"])
    mean = np.exp(p["sev_Intercept"] + p["sev_C(region)[T.town]"] + 60 * p["sev_age"])
    alpha, shape = np.exp(p[["freq_log_alpha", "sev_log_shape"]])
    margins = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)), stats.gamma(shape, scale=mean / shape)
    law = sarmcrm.SarmanovCRM(*margins, *p[-3:])
    expected = [law.mean(), law.var(), mu, mean, law.observed.mean(), law.claimant.mean()]
    assert_allclose(
        [results.predict(NEW_POLICIES, which)["a"] for which in PREDICTED_QUANTITIES],
        expected,
        rtol=1e-8,
    )
    for row in (NEW_POLICIES.iloc[[1]], NEW_POLICIES.loc["a"], NEW_POLICIES.loc["a"].to_dict()):
        assert results.get_distribution(row).var() == pytest.approx(law.var())
    assert results.aggregate(NEW_POLICIES.iloc[[1]]).ppf(0.99) == pytest.approx(
        law.aggregate().ppf(0.99), rel=1e-5
    )


def test_many_rows_agree_with_single_ones(motor, results):
    for which in ("mean", "var"):
        assert_allclose(
            results.predict(which=which)[:5], results.predict(motor[0][:5], which), rtol=1e-8
        )
    assert results.get_distribution(3).mean() == pytest.approx(results.predict().iloc[3])
    assert results.fittedvalues.sum() == pytest.approx(motor[1].amount.sum(), rel=0.005)


def test_an_infinite_moment_is_predicted_as_inf():
    results = plain_model(*paper_book(severity=stats.lomax(0.8)), sev_family="lomax", order=1).fit()
    assert np.isposinf(results.get_prediction().summary_frame().iloc[0]).all()
    assert np.isposinf(results.predict(which="var")).all()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="variance rests mostly"):
        assert np.isfinite(results.predict(which="var", limit=1e6)).all()
    total = results.aggregate()
    with pytest.warns(sarmcrm.ExtrapolationWarning):
        assert total.tvar(0.99) == np.inf > total.ppf(0.99)


def test_a_premium_that_rests_on_unseen_losses_warns():
    book = paper_book(severity=stats.lomax(1.05), size=200)
    model = plain_model(*book, sev_family="lomax", among="claims", order=1)
    results = model.fit(fixed={"sev_log_shape": np.log(1.05)})
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="beyond"):
        results.predict()
    results.predict(limit=100)
