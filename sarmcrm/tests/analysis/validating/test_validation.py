"""Actual against expected cost by group, checked by pandas' own grouping."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sarmcrm.tests.books import glm_book, glm_book_model


def test_actual_against_expected(spline_fit, hold_out, spline_validation):
    policies, claims = hold_out
    table = spline_validation.by("region")
    assert_allclose(table["actual"], claims.merge(policies).groupby("region").amount.sum())
    assert_allclose(table["expected"], spline_fit.predict(policies).groupby(policies.region).sum())
    deciles = spline_validation.by()
    assert_allclose(deciles["exposure"], policies.years.sum() / 10, rtol=0.005)
    assert (deciles["expected"] / deciles["exposure"]).is_monotonic_increasing
    assert len(spline_validation.by("years")) <= 10
    assert "Better than the two GLMs: log_score" in spline_validation.summary()


def test_deciles_ignore_row_order_and_by_takes_any_column():
    policies, claims = glm_book(0)
    results = glm_book_model(policies, claims).fit()
    number = policies.policy_id
    policies = policies.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(number, "D"),
        mixed=number.mod(3).map({0: "a", 1: 2, 2: None}),
        gaps=number.where(number % 7 > 0) / 3,
        nullable=number.mod(2).astype("Int64"),
    )
    validation = results.validate(policies, claims)
    by_cost = policies.iloc[np.argsort(np.bincount(claims.policy_id, claims.amount, len(policies)))]
    assert_allclose(results.validate(by_cost, claims).by(), validation.by())
    assert_allclose(validation.by().exposure, len(policies) / 10)
    for name, groups in {"x": 4, "day": 10, "mixed": 3, "gaps": 11, "nullable": 2}.items():
        table = validation.by(name)
        assert len(table) == groups and table.actual.sum() == pytest.approx(claims.amount.sum())
