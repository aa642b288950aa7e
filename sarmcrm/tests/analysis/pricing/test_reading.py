"""Rows with other deductibles or new levels, against the costs that they should get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import paper_book, plain_model


def test_a_lower_deductible_is_marked_as_an_extrapolation():
    policies, claims = paper_book(thetas=(0, 0, 0), size=10_000)
    options = {"mismatch": "recount", "among": "claims", "order": 1}
    results = plain_model(policies, claims[claims.amount > 0.5], deductible=0.5, **options).fit()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="below the one"):
        ground_up = results.get_prediction(which="count", deductible=0, average=True)
    assert abs(ground_up.predicted.iloc[0] - 2) < 3.5 * ground_up.se.iloc[0]


def test_rows_without_the_fits_column_take_the_keyword_as_their_own():
    policies, claims = paper_book()
    policies["own"] = np.resize([0.0, 0.01], len(policies))
    claims = claims[claims.amount > 0.01]
    results = plain_model(policies, claims, deductible="own", mismatch="recount").fit()
    keyword = results.predict(pd.DataFrame(index=[0]), deductible=1.0)
    assert_allclose(keyword, results.predict({"own": [1.0]}))
    assert results.predict({"own": [0.0]}, deductible=1.0).iloc[0] < 0.9 * keyword.iloc[0]


def test_a_new_level_gets_its_expected_cost(shrunk_makes):
    policies, claims, results = shrunk_makes
    new = results.get_prediction({"make": 999})
    assert new.predicted[0] == pytest.approx(claims.amount.sum() / len(policies), rel=0.05)
    assert new.conf_int()[0][0] > 0
    moved = policies.assign(make=policies.make.mask(policies.index < 25, 999))
    assert "25 policies had a level" in repr(results.validate(moved, claims))


def test_new_levels_cost_what_thin_known_ones_do():
    policies, claims = sarmcrm.datasets.simulated_renewals(holders=1500, rng=0)
    results = sarmcrm.StepwiseCRM.from_formula(
        "n ~ age + shrink(client)",
        policies,
        sev_formula="amount ~ 1",
        claims=claims,
        on="policy_id",
        among="claims",
        order=1,
    ).fit()
    as_new = results.predict(policies.assign(client=-1), which="count")
    assert as_new.sum() == pytest.approx(len(claims), rel=0.03)
