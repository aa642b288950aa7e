"""Periods as people write them, against the same periods as years."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.experience.periods import read_periods
from sarmcrm._data.rows import Rows
from sarmcrm._models.saving import ratings
from sarmcrm._models.saving.values import Encoder, decode
from sarmcrm.tests.books import renewal_tariff
from sarmcrm.tests.helpers import reopened

WRITINGS = {
    "quarter": pd.period_range("2022Q3", periods=5, freq="Q"),
    "month": pd.period_range("2022-11", periods=5, freq="M"),
    "half": pd.period_range("2022-01", periods=5, freq="6M"),
    "yyyyq": pd.Index([20223, 20224, 20231, 20232, 20233]),
    "yyq": pd.Index([223, 224, 231, 232, 233]),
    "yymm": pd.Index([1911, 1912, 2001, 2002, 2003]),
    "season": pd.Index([2021, 2122, 2223, 2324, 2425]),
    "date": pd.date_range("2022-07-01", periods=5, freq="QS"),
}


@pytest.fixture(scope="module")
def book():
    policies, claims = sarmcrm.datasets.simulated_renewals(1500, rng=0)
    policies = policies.assign(**{k: v[policies.year - 2020] for k, v in WRITINGS.items()})
    return policies, renewal_tariff(policies, claims)


@pytest.mark.parametrize("name", ["quarter", "month", "half"])
def test_pandas_periods_are_one_apart(book, name):
    policies, results = book
    rating = reopened(results.experience("client", name))
    assert_allclose(
        rating.factors(policies), results.experience("client", "year").factors(policies)
    )
    with pytest.raises(sarmcrm.DataError, match="Write it in the same way"):
        rating.factors({"client": 1, name: 2024})


@pytest.mark.parametrize("name", ["yyyyq", "yyq", "yymm", "season"])
def test_codes_are_refused(book, name):
    with pytest.raises(sarmcrm.DataError, match="must be one apart"):
        book[1].experience("client", name)


def test_quarters_as_dates_and_another_scale_are_noticed(book):
    with pytest.warns(sarmcrm.DataWarning, match="to_period"):
        book[1].experience("client", "date")
    with pytest.raises(sarmcrm.DataError, match="far from the record's"):
        book[1].experience("client", "year").factors({"client": 1, "year": 25})


def test_a_file_without_a_unit_reads_years(book):
    policies, results = book
    state = decode(results.experience("client", "quarter").__reduce__()[1][1])
    del state["unit"]
    unit = ratings.read(Encoder(durable=True)(state))[2].unit
    assert_allclose(read_periods(Rows(policies, "row"), "quarter", unit), policies.quarter.dt.year)
