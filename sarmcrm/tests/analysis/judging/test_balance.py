"""Expected and actual costs, in all and by layer, against sums by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sarmcrm.tests.books import glm_book, glm_book_model
from sarmcrm.tests.helpers import motor_model


def test_balanced_premiums_add_up_to_the_claims(training_book):
    results = motor_model(*training_book, among="claims", sev_family="lognormal", order=1).fit()
    assert results.balance > 1.05
    assert results.predict(balanced=True).sum() == pytest.approx(training_book[1].amount.sum())


def test_layer_costs_match_sums_by_hand(two_part_book, mixture_fit):
    policies, claims = two_part_book
    row = mixture_fit.layer_costs([500, 5000]).loc[(500, 5000)]
    in_layer = np.bincount(claims.policy_id, claims.amount.clip(500, 5000) - 500, len(policies))
    assert row["actual"] == pytest.approx(in_layer.sum())
    assert row["claims"] == np.sum(claims.amount > 500)
    assert row["expected"] == pytest.approx(
        (mixture_fit.predict(limit=5000) - mixture_fit.predict(limit=500)).sum()
    )
    assert row["std_err"] == pytest.approx(np.sqrt(len(policies)) * in_layer.std())


def test_open_claims_count_at_their_ultimate_size():
    policies, claims = glm_book(0)
    so_far = np.random.default_rng(1).exponential(3000, len(claims))
    seen = claims.assign(amount=np.minimum(claims.amount, so_far))
    seen["so_far"] = np.where(so_far < claims.amount, so_far, np.inf)
    results = glm_book_model(policies, seen, limit="so_far").fit()
    assert results.layer_costs().actual.sum() == pytest.approx(claims.amount.sum(), rel=0.02)
    assert results.balance == pytest.approx(1, abs=0.01)
    assert_allclose(results.validate(policies, seen).table.loc["balance"][:2], 1, atol=0.01)


def test_each_ratio_has_a_name_that_tells(aliased_book, aliased_fit):
    layers, groups = (
        aliased_fit.layer_costs([1000]),
        aliased_fit.validate(*aliased_book).by("power"),
    )
    assert_allclose(layers.expected_over_actual, layers.expected / layers.actual)
    assert_allclose(groups.actual_over_expected, groups.actual / groups.expected)
