"""Experience rating: its estimates, its factors, what counts as the past, and bad input."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm._analysis.experience import counts
from sarmcrm._analysis.experience.estimation import read_panel
from sarmcrm._analysis.experience.history import History
from sarmcrm._data.rows import Rows
from sarmcrm.tests.helpers import central_differences, ignoring, notes_of, plain_model, reopened

TRUTH = pd.Series({"prior_claims": 1.5, "decay": 0.8, "elasticity": -0.4})


def tariff(policies, claims):
    with ignoring():
        options = {"freq_family": "negbin", "among": "claims", "order": 1}
        return plain_model(policies, claims, formula="n ~ age", **options).fit()


@pytest.fixture(scope="module")
def book():
    return sarmcrm.datasets.simulated_renewals(8000, rng=0)


@pytest.fixture(scope="module")
def rating(book):
    return tariff(*book).experience("client", "year")


@pytest.fixture(scope="module")
def renewals(book):
    return book[0][:50].assign(year=2025)


def test_the_parameters_are_recovered(rating):
    assert ((rating.params - TRUTH).abs() < 3.5 * rating.bse).all()
    assert (rating.bse < 0.1).all()


def test_the_likelihood_is_scipys_negative_binomial(book):
    policies = book[0].sample(frac=0.7, random_state=0)  # which leaves gaps
    claims = book[1][book[1].policy_id.isin(policies.policy_id)]
    panel, x = (
        read_panel(tariff(policies, claims)._fitted, "client", "year"),
        np.array([0.6, 0.7, 0.2]),
    )

    def log_likelihood(x):
        past = panel.history.past(x[1])
        shape, rate = 1 / x[0] + past.claims[panel.cell], 1 / x[0] + past.expected[panel.cell]
        size = 1 / (1 / shape + x[2] * (1 + 1 / shape))
        return stats.nbinom.logpmf(
            panel.counts, size, size / (size + panel.expected * shape / rate)
        ).sum()

    assert_allclose(panel.evaluate(x).gradient, central_differences(log_likelihood, x), 1e-5)


def test_a_large_book_gets_the_same_answer_from_a_sample(rating, monkeypatch):
    monkeypatch.setattr(counts, "_SAMPLED_ROWS", 8000)
    sampled = rating.results.experience("client", "year")
    assert ((sampled.params - rating.params).abs() < 0.1 * rating.bse).all()


def test_the_factors_are_the_posterior_means(book, rating, renewals):
    rating = rating.results.experience("client", "year", fixed={"decay": 1})
    prior = stats.gamma(rating.params.prior_claims, scale=1 / rating.params.prior_claims)
    power = 1 + rating.params.elasticity
    for client, factors in rating.factors(renewals[:4]).iterrows():
        own = book[0][book[0].client == client]
        mu = rating.results.predict(own, "count").to_numpy()

        def moment(k, own=own, mu=mu):
            return integrate.quad(
                lambda t: t**k * prior.pdf(t) * stats.poisson.pmf(own.n, mu * t).prod(),
                0,
                30,
                epsabs=0,
            )[0]

        assert_allclose(factors["count"], moment(1) / moment(0), 1e-6)
        assert_allclose(
            factors.premium, moment(power) / moment(0) / prior.expect(lambda t: t**power), 1e-6
        )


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


def test_dates_text_keys_and_another_order_change_nothing(book, rating, renewals):
    def rewritten(rows):
        start = pd.to_datetime(rows.year.astype(str) + "-03-01")
        return rows.assign(year=start, client="c" + rows.client.astype(str))

    other = tariff(rewritten(book[0])[::-1], book[1]).experience("client", "year")
    assert_allclose(other.predict(rewritten(renewals)), rating.predict(renewals), 1e-6)
    with pytest.raises(sarmcrm.DataError, match="not priced as a new holder"):
        other.factors({"client": " C7", "year": 2025})
    assert_allclose(reopened(other).factors(rewritten(renewals)), rating.factors(renewals), 1e-6)


def test_a_file_without_data_needs_a_history(book, rating, renewals):
    file = io.BytesIO()
    rating.save(file, remove_data=True)
    assert len(file.getvalue()) < 8000
    loaded = pickle.loads(file.getvalue())
    with pytest.raises(ValueError, match="Pass history="):
        loaded.predict(renewals)
    assert_allclose(loaded.predict(renewals, history=book[0]), rating.predict(renewals))
    assert notes_of(loaded) == notes_of(rating)


def test_the_table_gives_a_holders_factor(rating):
    history = pd.DataFrame({"client": 1, "year": [2023, 2024], "age": 40, "n": 1})
    table = rating.table(frequency=rating.results.predict(history, "count")[0])
    assert_allclose(rating.factors({"client": 1, "year": 2025}, history).premium, table.loc[2, 2])
    assert len(rating.plot_table().axes[0].texts) == 5


def test_it_beats_the_tariff_on_the_next_year():
    policies, claims = sarmcrm.datasets.simulated_renewals(10_000, rng=1)
    past, last = (
        (rows, claims[claims.policy_id.isin(rows.policy_id)])
        for rows in (policies[policies.year < 2024], policies[policies.year == 2024])
    )
    rating = tariff(*past).experience("client", "year")
    validation = rating.validate(*last)
    deviance = validation.table.loc["deviance"]
    assert deviance.fitted < min(deviance.tariff, deviance.count_only)
    assert_allclose(deviance.tariff, rating.results.validate(*last).table.fitted.deviance)
    assert_allclose(validation.by("year").expected, rating.predict(last[0]).sum())
    assert "Better than the tariff alone" in validation.summary()


def test_without_persistence_every_factor_is_one(book, renewals):
    shuffled = np.random.default_rng(0).permutation(book[0].client)
    rating = tariff(book[0].assign(client=shuffled), book[1]).experience("client", "year")
    assert (rating.factors(renewals) == 1).all(axis=None)
    assert "no persistence" in notes_of(rating)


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
        tariff(policies.assign(**changes), claims).experience("client", "year")


def test_weights_count_in_a_history_too(book, renewals):
    policies = book[0].assign(copies=1 + book[0].client % 3, year=book[0].year.astype("category"))
    with ignoring():
        results = plain_model(
            policies, book[1], freq_weights="copies", among="claims", order=1
        ).fit()
    rating = results.experience("client", "year")
    assert_allclose(rating.factors(renewals, policies), rating.factors(renewals))
    with pytest.raises(sarmcrm.DataError, match="Add the column 'copies'"):
        rating.factors(renewals, book[0])
