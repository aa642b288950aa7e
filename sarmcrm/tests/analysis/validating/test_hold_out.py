"""Scores on other tables against SciPy's densities, clean tables and ultimate costs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm.tests.books import glm_book, glm_book_model
from sarmcrm.tests.helpers import motor_model, reopened


def test_the_log_score_is_the_full_likelihood(results, hold_out):
    """With no dependence it is the sum of two log densities that SciPy knows."""
    policies, claims = hold_out
    apart = results.model.fit(fixed={"theta01": 0, "theta12": 0, "theta012": 0})
    size, shape = np.exp([-apart.params["freq_log_alpha"], apart.params["sev_log_shape"]])
    chance = size / (size + apart.predict(policies, "count"))
    scale = apart.predict(claims.merge(policies), "severity") / shape
    total = stats.nbinom.logpmf(policies.n, size, chance).sum()
    total += stats.gamma.logpdf(claims.amount, shape, scale=scale).sum()
    assert_allclose(apart.validate(*hold_out).table["fitted"]["log_score"], total / len(policies))

    full = motor_model(*hold_out, sarmcrm.FullLikelihoodCRM)
    table = results.validate(*hold_out).table
    assert table["fitted"]["log_score"] == pytest.approx(full.loglikeobs(results.params).mean())


def test_validation_with_a_limit_on_untidy_tables_and_without_the_fits_data(spline_fit, hold_out):
    policies, claims = hold_out
    orphaned = pd.concat([claims, claims[:1].assign(policy_id=-1)])
    with pytest.raises(sarmcrm.DataError, match="matches no policy"):
        spline_fit.validate(policies, orphaned)
    limited = reopened(spline_fit, remove_data=True).validate(
        policies, orphaned, 3000, orphans="drop"
    )
    pd.testing.assert_frame_equal(limited.table, spline_fit.validate(policies, claims, 3000).table)
    balance = spline_fit.predict(policies, limit=3000).sum() / claims.amount.clip(upper=3000).sum()
    assert limited.table["fitted"]["balance"] == pytest.approx(balance)
    assert len(limited.data_report) == 1


def test_absent_amounts_count_as_their_own_policys():
    policies, claims = glm_book(0)
    policies["n"] = np.bincount(claims.policy_id, minlength=len(policies))
    results = glm_book_model(policies, claims[::2], formula="n ~ x", mismatch="keep").fit()
    table = results.validate(policies, claims[::2]).by("x")
    ultimate = claims.amount.groupby(policies.x.to_numpy()[claims.policy_id]).sum()
    assert_allclose(table.actual, ultimate, rtol=0.08)
