"""The rating table against the model's premiums."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import fit_for_rating


def test_a_tariff_of_factors_is_exact_even_for_a_new_level(rating_book):
    results = fit_for_rating(
        rating_book, "cover * region + shrink(make) + pd.cut(age, [0, 30, 55, 120])"
    )
    table, rows = results.rating_table(), rating_book[0].assign(make=rating_book[0].make + 5)
    assert set(table.tables) == {("cover", "region"), "make", "age"}
    assert table.largest_error < 1e-10
    assert_allclose(table.predict(rows), results.predict(rows))
    assert_allclose(table.base_premium, results.relativities().attrs["base_premium"])
    assert len(table.to_frame()) == 12 + 31 + 3
    assert_allclose(table.tables["make"].exposure.sum(), rating_book[0].years.sum())


def test_bands_keep_the_total_and_state_their_error(rating_book, curved_fit):
    table = curved_fit.rating_table(base={"age": 45}, bands={"age": [30, 50, 500]})
    banded, exact = table.predict(rating_book[0]), curved_fit.predict()
    assert_allclose(banded.sum(), exact.sum())
    assert_allclose(table.largest_error, (banded / exact - 1).abs().max())
    assert_allclose(table.tables["age"].loc[30, ["count", "severity", "premium"]], 1)
    assert np.isfinite(table.to_frame().premium).all()
    assert curved_fit.rating_table().largest_error < table.largest_error


def test_bad_requests_are_refused(rating_book, curved_fit, monkeypatch):
    table = curved_fit.rating_table()
    for changes, reason in (
        ({"cover": "P3"}, "which the table lacks"),
        ({"make": "7"}, "not priced as new"),
        ({"age": np.nan}, "is missing"),
    ):
        with pytest.raises(sarmcrm.DataError, match=reason):
            table.predict(rating_book[0].assign(**changes))
    with pytest.raises(ValueError, match="rising order"):
        curved_fit.rating_table(bands={"age": [50, 30]})
    with pytest.raises(ValueError, match="the numeric variables are"):
        curved_fit.rating_table(bands={"make": [5]})
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(ImportError, match=r"sarmcrm\[excel\]"):
        table.to_excel("unwritten.xlsx")


def test_listed_limits_are_levels_and_a_sorted_table_prices_the_same(rating_book):
    policies = rating_book[0].assign(cap=np.resize([3000, 10_000, np.inf], 6000))
    amounts = np.minimum(
        rating_book[1].amount, rating_book[1].policy_id.map(policies.set_index("policy_id").cap)
    )
    results = fit_for_rating(
        (policies, rating_book[1].assign(amount=amounts)), "region + I(value >= 8000)", limit="cap"
    )
    table = results.rating_table()
    premiums = table.predict(policies)
    assert_allclose(premiums.sum(), results.predict().sum())
    assert table.tables["value"].index[1].left == 8000
    table.tables["region"] = table.tables["region"].sort_values("premium")
    assert_allclose(table.predict(policies), premiums)
    with pytest.raises(sarmcrm.DataError, match="which the table lacks"):
        table.predict(policies.assign(cap=500.0))
    assert np.isfinite(results.rating_table(bands={"cap": [5000]}).predict(policies)).all()


@pytest.fixture(scope="module")
def trend_fit(rating_book):
    """Claims of 2020 to 2023, which rise by 10% a year."""
    policies, claims = rating_book
    policies = policies.assign(year=2020 + policies.policy_id % 4)
    claims = claims.assign(amount=claims.amount * 1.1 ** (claims.policy_id % 4))
    return fit_for_rating((policies, claims), "region", sev_formula="amount ~ year")


@pytest.mark.parametrize(
    ("year", "options"),
    [
        (2025, {"base": {"year": 2025}}),
        (2017, {"base": {"year": 2017}}),
        (2025, {"bands": {"year": [2024, 2025]}}),
        (2025, {"bands": {"year": [2024]}, "base": {"year": 2025}}),
        (2025, {"bands": {"year": [2021, 2023]}, "base": {"year": 2025}}),
    ],
)
def test_a_year_beyond_the_data_keeps_its_trend(trend_fit, year, options):
    quote = pd.DataFrame({"region": ["town"], "year": year, "years": 1.0})
    table = trend_fit.rating_table(**options)
    assert_allclose(table.predict(quote), trend_fit.predict(quote))
    if "base" in options:
        assert_allclose(table.base_premium, trend_fit.predict(quote))


def test_the_years_up_to_the_base_keep_their_trend_too(trend_fit):
    for base, years in ((2026, [2024, 2025]), (2017, [2018, 2019])):
        quotes = pd.DataFrame({"region": "town", "year": years, "years": 1.0})
        table = trend_fit.rating_table(base={"year": base})
        assert_allclose(table.predict(quotes), trend_fit.predict(quotes))


def test_a_future_band_of_a_decimal_year_is_priced_at_its_middle(rating_book):
    policies, claims = rating_book
    policies = policies.assign(year=2020 + policies.policy_id % 48 / 12)
    claims = claims.assign(amount=claims.amount * 1.1 ** (claims.policy_id % 48 / 12))
    results = fit_for_rating((policies, claims), "region", sev_formula="amount ~ year")
    quote = pd.DataFrame({"region": ["town"], "year": 2024.1, "years": 1.0})
    table = results.rating_table(bands={"year": [2022, 2024, 2025]})
    assert_allclose(table.predict(quote), results.predict(quote.assign(year=2024.5)))
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="a band of their own"):
        results.rating_table(base={"year": 2025}).predict(quote)


def test_a_base_that_no_policy_has_gets_a_row(rating_book):
    policies = rating_book[0].assign(year=2020 + rating_book[0].policy_id % 4)
    results = fit_for_rating(
        (policies, rating_book[1]), "shrink(year)", sev_formula="amount ~ year"
    )
    quote = pd.DataFrame({"year": [2025], "years": 1.0})
    table = results.rating_table(base={"year": 2025})
    assert_allclose(table.predict(quote), results.predict(quote))


def test_an_open_band_warns_only_where_the_model_is_not_flat(trend_fit, rating_book, curved_fit):
    quote = pd.DataFrame({"region": ["town"], "year": 2025, "years": 1.0})
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="from 2020 to 2023"):
        trend_fit.rating_table().predict(quote)
    table, policy = curved_fit.rating_table(), rating_book[0][:1]
    oldest = policy.assign(age=rating_book[0].age.max())
    assert_allclose(table.predict(policy.assign(age=150)), table.predict(oldest))


def test_a_table_by_day_is_refused(rating_book):
    policies, claims = rating_book
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(policies.policy_id % 700, "D")
    results = fit_for_rating((policies.assign(start=start), claims), "center(start)")
    with pytest.raises(ValueError, match="Compute the year or the month"):
        results.rating_table()


def test_under_a_limit_a_price_index_gets_a_table_of_its_own(rating_book):
    policies, claims = rating_book
    policies = policies.assign(index=4.6012345 + policies.policy_id % 4 / 10)
    amounts = np.minimum(claims.amount * np.exp(claims.policy_id % 4 / 10), 4000)
    options = {"sev_formula": "amount ~ 1", "sev_offset": "index", "limit": 4000}
    results = fit_for_rating((policies, claims.assign(amount=amounts)), "1", **options)
    quote = pd.DataFrame({"index": [5.2], "years": 1.0})
    table = results.rating_table(base={"index": 5.2})
    assert_allclose(table.predict(quote), results.predict(quote))
    assert {4.7, 4.8, 4.9, 5} <= set(table.tables["index"].index.left)
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="'index' was fitted from"):
        results.rating_table().predict(quote)
    with pytest.raises(TypeError, match="takes no"):
        table.predict(quote, sev_offset=5.3)


def test_under_a_limit_a_price_index_without_a_column_is_refused(rating_book):
    policies, claims = rating_book
    book = policies, claims.assign(amount=claims.amount.clip(upper=4000))
    for index in (0.1, policies.policy_id.to_numpy() % 4 / 10):
        results = fit_for_rating(book, "region", sev_offset=index, limit=4000)
        with pytest.raises(ValueError, match="sev_offset as the name of a column"):
            results.rating_table()


def test_a_column_of_the_claims_is_not_ignored(rating_book):
    policies, claims = rating_book
    claims = claims.assign(index=claims.policy_id % 4 / 10)
    table = fit_for_rating((policies, claims), "region", sev_offset="index").rating_table()
    with pytest.raises(sarmcrm.DataError, match="whole mix of the fitted claims"):
        table.predict(policies.assign(index=0.5))
    with pytest.raises(TypeError, match="takes no"):
        table.predict(policies, sev_offset=0.5)


def test_another_value_of_a_constant_column_does_not_pass_unnoticed(rating_book):
    policies = rating_book[0].assign(cap=4000.0, index=0.0)
    claims = rating_book[1].assign(amount=rating_book[1].amount.clip(upper=4000))
    results = fit_for_rating((policies, claims), "region", limit="cap", sev_offset="index")
    table = results.rating_table()
    with pytest.raises(sarmcrm.DataError, match="which the table lacks"):
        table.predict(policies.assign(cap=2000.0))
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="'index' was fitted from 0 to 0"):
        table.predict(policies.assign(index=0.3))
