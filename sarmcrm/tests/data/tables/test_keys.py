"""Keys of any type, size and place, against plain integer keys."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarmcrm import DataError
from sarmcrm.tests.data.books import (
    AWKWARD_CLAIMS,
    DATED_CLAIMS,
    DATED_POLICIES,
    awkward_model,
    dated_model,
)
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES, TEXT, assert_same, fit

NUMERIC = [
    "int64",
    "int32",
    "uint64",
    "float64",
    "Int64",
    "Float64",
    "int64[pyarrow]",
    "object",
    "category",
]


@given(st.sampled_from(NUMERIC), st.sampled_from(NUMERIC))
def test_numeric_keys_of_any_two_dtypes(left, right):
    assert_same(fit(POLICIES.astype({"policy_id": left}), CLAIMS.astype({"policy_id": right})))


@settings(max_examples=10)
@given(st.sampled_from(TEXT), st.sampled_from(TEXT))
def test_text_keys_of_any_two_dtypes(left, right):
    tables = zip((POLICIES, CLAIMS), (left, right))
    assert_same(
        fit(*(t.assign(policy_id=t.policy_id.map("P{}".format).astype(d)) for t, d in tables))
    )


@pytest.mark.parametrize(
    ("base", "left", "right"),
    [
        (2**53, "int64", "Int64"),
        (2**60, "uint64", "int64"),
        (2**63, "uint64", "object"),
        (2**70, "object", "object"),
    ],
)
def test_keys_above_the_precision_of_floats(base, left, right):
    def shifted(table, dtype):
        return table.assign(
            policy_id=pd.array([base + key for key in table.policy_id.tolist()], dtype)
        )

    assert_same(fit(shifted(POLICIES, left), shifted(CLAIMS, right)))


def test_keys_over_several_columns():
    def split(table, dtype):
        parts = {
            "holder": (table.policy_id // 4).astype(dtype),
            "year": (table.policy_id % 4).astype(str),
        }
        return table.assign(**parts).drop(columns="policy_id")

    assert_same(fit(split(POLICIES, int), split(CLAIMS, float), on=["holder", "year"]))


def test_keys_in_the_index_under_other_names_and_as_dates():
    expected = dated_model("age").fit().params
    renamed = DATED_CLAIMS.rename(columns={"policy_id": "pol"})
    indexed = dated_model(
        "age", DATED_POLICIES.set_index("policy_id"), renamed, on={"policy_id": "pol"}
    )
    assert_allclose(indexed.fit().params, expected)
    dated = DATED_CLAIMS.merge(DATED_POLICIES[["policy_id", "day"]]).assign(
        day=lambda t: t.day.dt.date
    )
    assert_allclose(dated_model("age", claims=dated, on="day").fit().params, expected)


def test_row_numbers_are_no_key():
    with pytest.raises(DataError, match="only numbers its rows"):
        awkward_model("1", claims=AWKWARD_CLAIMS[["amount"]], on=None, mismatch="recount")
