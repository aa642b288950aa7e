"""What counts as a holder's past, against sums by hand, and the panels that are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.experience.history import History
from sarmcrm._data.rows import Rows
from sarmcrm.tests.books import renewal_tariff
from sarmcrm.tests.helpers import ignoring, plain_model, reopened


@given(st.integers(0, 10**6), st.floats(0.01, 1))
def test_only_the_past_counts_in_any_order(seed, decay):
    rng = np.random.default_rng(seed)
    holder, period, claims = rng.integers(5, size=30), rng.integers(9, size=30), rng.random(30)
    history, cell = History.from_rows(pd.RangeIndex(5), holder, period, claims, 2 * claims)
    asked = pd.DataFrame(
        {"h": [*holder, *rng.integers(7, size=9)], "t": [*period, *rng.integers(-1, 12, 9)]}
    )
    gaps = asked.t.to_numpy()[:, None] - period
    weights = (
        (asked.h.to_numpy()[:, None] == holder) * (gaps > 0) * decay ** np.maximum(gaps - 1, 0)
    )
    assert_allclose(history.past_of(Rows(asked, "row"), "h", "t", decay)[0], weights @ claims)
    assert_allclose(history.past(decay).expected[cell], 2 * weights[:30] @ claims)


def test_dates_text_keys_and_another_order_change_nothing(
    renewal_book, experience_rating, renewals
):
    def rewritten(rows):
        start = pd.to_datetime(rows.year.astype(str) + "-03-01")
        return rows.assign(year=start, client="c" + rows.client.astype(str))

    other = renewal_tariff(rewritten(renewal_book[0])[::-1], renewal_book[1]).experience(
        "client", "year"
    )
    assert_allclose(other.predict(rewritten(renewals)), experience_rating.predict(renewals), 1e-6)
    with pytest.raises(sarmcrm.DataError, match="not priced as a new holder"):
        other.factors({"client": " C7", "year": 2025})
    assert_allclose(
        reopened(other).factors(rewritten(renewals)), experience_rating.factors(renewals), 1e-6
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"year": 2020}, "on every row"),
        ({"client": lambda p: p.policy_id}, "No holder in 'client' has two"),
        ({"client": lambda p: p.client.where(p.index != 3)}, r"missing for 1 policy \(policy_id 3"),
        ({"year": lambda p: p.year.where(p.index != 3)}, "period 'year' is missing"),
        ({"year": lambda p: p.year.astype(str)}, "must hold years or dates"),
        ({"year": lambda p: p.year / 2}, "not a whole number"),
        ({"year": lambda p: 100 * p.year + 1}, "looks like a coded date"),
        ({"client": lambda p: p.client + 2.0**60}, "too large to be exact"),
    ],
)
def test_a_bad_panel_is_refused(changes, reason):
    policies, claims = sarmcrm.datasets.simulated_renewals(300, rng=0)
    with pytest.raises(sarmcrm.DataError, match=reason):
        renewal_tariff(policies.assign(**changes), claims).experience("client", "year")


def test_weights_count_in_a_history_too(renewal_book, renewals):
    policies = renewal_book[0].assign(
        copies=1 + renewal_book[0].client % 3, year=renewal_book[0].year.astype("category")
    )
    with ignoring():
        results = plain_model(
            policies, renewal_book[1], freq_weights="copies", among="claims", order=1
        ).fit()
    rating = results.experience("client", "year")
    assert_allclose(rating.factors(renewals, policies), rating.factors(renewals))
    with pytest.raises(sarmcrm.DataError, match="Add the column 'copies'"):
        rating.factors(renewals, renewal_book[0])


def test_a_history_cannot_undo_a_cap_as_the_recount_did(renewal_book):
    options = {"formula": "np.minimum(n, 1) ~ 1", "mismatch": "recount", "among": "claims"}
    with ignoring():
        rating = plain_model(*renewal_book, order=1, **options).fit().experience("client", "year")
    policies = renewal_book[0]
    with pytest.warns(sarmcrm.DataWarning, match="refit with a plain column"):
        rating.factors(policies[:5], history=policies)
