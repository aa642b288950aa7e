"""Residuals and their simulated p-values, under a right model and a wrong one."""

import numpy as np
import pytest
from scipy import stats

from sarmcrm.tests.helpers import QUIET, paper_book, plain_model


@pytest.mark.parametrize("kind", ["count", "observed", "conditional", "pair"])
def test_residuals_are_normal_under_the_model_even_with_censoring(kind):
    policies, claims = paper_book(thetas=(0.6, 0.7, 0.1), size=6000)
    claims = claims.assign(amount=np.minimum(claims.amount, 4)).sort_values("amount")
    residuals = plain_model(policies, claims, limit=4).fit().quantile_residuals(kind, rng=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    if kind == "conditional":
        assert residuals.index.equals(claims.index)
        assert abs(np.corrcoef(residuals, claims.merge(policies, how="left").n)[0, 1]) < 0.04


def test_simulated_pvalues_tell_a_right_model_from_a_wrong_one(paper_fit, wrong_family_fit):
    assert paper_fit.diagnose(39, **QUIET).table.pvalue.min() > 1 / 40
    wrong = wrong_family_fit.diagnose(19, **QUIET)
    assert wrong.table.pvalue["observed"] == 1 / 20
    band = wrong.envelopes["observed"]
    assert band.observed.iloc[-1] > band.upper.iloc[-1]
