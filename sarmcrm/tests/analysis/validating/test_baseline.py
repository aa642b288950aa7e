"""The two GLMs against statsmodels, and against a fit on books for which they are true."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sarmcrm.tests.books import glm_book, glm_book_model
from sarmcrm.tests.helpers import reopened


def limited(policies, claims):
    return policies, claims.assign(amount=claims.amount.clip(upper=1500))


def heaped(policies, claims):
    return policies, claims.assign(amount=claims.amount.mask(claims.index % 3 == 0, 900.0))


def truncated(policies, claims):
    return policies, claims[claims.amount > policies.own.to_numpy()[claims.policy_id]]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (limited, {"limit": 1500}),
        (heaped, {"fixed_amounts": "auto"}),
        (truncated, {"deductible": "own", "formula": "~ x * own"}),
    ],
)
def test_data_from_the_glms_give_a_draw_under_any_terms(change, options):
    results = glm_book_model(*change(*glm_book(0)), **options).fit()
    table = results.validate(*change(*glm_book(1)), limit=1200).table.loc[["deviance", "log_score"]]
    assert (table.difference.abs() < 3 * table.std_err).all()


def test_under_a_limit_the_glm_is_that_of_the_capped_amounts():
    policies, claims = glm_book(0)
    results, x = (
        glm_book_model(policies, claims, sev_family="lognormal").fit(),
        sm.add_constant(policies.x),
    )
    counts = np.bincount(claims.policy_id, minlength=len(policies))
    frequency = sm.GLM(counts, x, sm.families.Poisson()).fit().predict(x)
    gamma = sm.families.Gamma(sm.families.links.Log())
    bare = reopened(results, remove_data=True)
    for limit, tolerance in ((2500, 1e-6), (2700, 5e-3)):
        capped = claims.amount.clip(upper=limit).to_numpy()
        severity = sm.GLM(capped, x.to_numpy()[claims.policy_id], gamma).fit().predict(x)
        expected = (frequency * severity).groupby(policies.x).sum()
        assert_allclose(results.validate(policies, claims, limit).by("x").glm, expected, rtol=1e-6)
        assert_allclose(
            bare.validate(policies, claims, limit).by("x").glm, expected, rtol=tolerance
        )
