"""The errors of predictions against numerical derivatives and a sample's own error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm.tests.books import NEW_POLICIES, PERIL_GROUPS, fit_with_terms, peril_book
from sarmcrm.tests.helpers import PREDICTED_QUANTITIES, central_differences


@pytest.mark.parametrize("which", PREDICTED_QUANTITIES)
def test_errors_are_the_delta_method(results, which):
    jacobian = central_differences(
        lambda p: results.model.predict(p, NEW_POLICIES, which), results.params, 1e-6
    )
    frame = results.get_prediction(NEW_POLICIES, which).summary_frame(alpha=0.1)
    assert list(frame.index) == ["b", "a"]
    assert_allclose(frame.se**2, np.diag(results.cov_params(jacobian)), rtol=1e-5)
    log_margin = stats.norm.ppf(0.95) * frame.se / frame.predicted
    assert_allclose(np.log(frame.ci_upper / frame.predicted), log_margin)
    average = results.get_prediction(NEW_POLICIES, which, average=True)
    assert "ci_lower" in repr(average)
    assert_allclose(average.se**2, results.cov_params(jacobian.mean(axis=0)), rtol=1e-5)


def test_the_error_of_the_mix_reaches_the_premium():
    shares, means = np.array([[0.95, 0.05]] * 2), np.array([500, 20_000])
    policies, claims = peril_book(shares, means)
    error = fit_with_terms(policies, claims, "1", "peril").get_prediction(PERIL_GROUPS).se[0]
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert error == pytest.approx(stats.sem(totals), rel=0.05)
