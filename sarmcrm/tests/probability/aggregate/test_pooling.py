"""The law of a book's total against exact series, a plain FFT and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sarmcrm
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm.tests.books import poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model

# Most fits here have known parameters, which the book that they were built on contradicts.
pytestmark = pytest.mark.filterwarnings("ignore::sarmcrm.ExtrapolationWarning")


@pytest.mark.parametrize("size", [12, 1500])
def test_book_total_matches_simulation(motor, results, size):
    book = motor[0][:size].assign(
        d=np.resize([0.0, 500.0], size), cap=np.resize([np.inf, 9e3, 6e3], size)
    )
    terms, runs = {"deductible": "d", "limit": "cap"}, 3_000_000 // size
    total = results.aggregate(book, **terms)
    fitted = results._fitted
    new = read_new_rows(fitted.reader, None, book, terms)
    law = price(fitted, new, Question()).policies(fitted.estimates.params)
    drawn = law.take(np.tile(np.arange(size), runs)).draw(size * runs, np.random.default_rng(0))
    draws = np.bincount(drawn.policy // size, drawn.amounts, runs)
    assert abs(draws.mean() - total.mean()) < 4 * stats.sem(draws)
    squares = (draws - total.mean()) ** 2
    assert abs(squares.mean() - total.var()) < 4 * stats.sem(squares)
    for level in (0.1, 0.5, 0.99):
        excess = np.maximum(draws - total.ppf(level), 0)
        assert abs(np.mean(excess == 0) - level) < 4 * stats.sem(excess == 0)
        assert abs(excess.mean() - total.stop_loss(total.ppf(level))) < 4 * stats.sem(excess)


def test_independent_book_is_one_compound_poisson_sum():
    policies, claims = paper_book(size=20_000)
    policies["years"] = np.linspace(0.5, 1.5, len(policies))
    with ignoring():
        results = plain_model(policies, claims, exposure="years").fit()
    mu, shape, rate = results.natural_params().estimate[["lambda", "alpha", "beta"]]
    table, n = results.risk_measures(levels=[0.995]), np.arange(35_000, 45_000)
    tail = stats.poisson.pmf(n, mu * len(policies)) @ stats.gamma.sf(
        table.independent["VaR 99.5%"] * rate, n * shape
    )
    assert tail == pytest.approx(0.005, rel=2e-3)
    assert table.naive["mean"] == pytest.approx(claims.amount.sum())
    assert table.fitted["std"] > 1.05 * table.naive["std"]


@pytest.fixture(scope="module")
def known_lognormal():
    policies, claims = paper_book(size=100)
    policies = policies.assign(years=1.0, size=0.0, own=0.0, cap=np.inf)
    columns = {"exposure": "years", "sev_offset": "size", "deductible": "own", "limit": "cap"}
    model = plain_model(policies, claims, sev_family="lognormal", **columns)
    with ignoring(sarmcrm.BalanceWarning):  # the parameters are not those of this book
        return model.fit(fixed=dict(zip(model.exog_names, [0, 0, np.log(1.5), 0, 0, 0])))


def exact_cdf(book, step, size=2**17):
    """A compound Poisson sum by a plain FFT, in which every policy keeps its own law."""
    edges, rates = (np.arange(size) + 0.5) * step, np.zeros(size)
    for years, log_size, own, cap in book.to_numpy():
        law, x = stats.lognorm(1.5, scale=np.exp(log_size)), edges[edges < cap - own]
        rates[: len(x) + 1] -= years * np.diff([1, *(law.sf(own + x) / law.sf(own)), 0])
    masses = np.fft.irfft(np.exp(np.fft.rfft(rates) - rates.sum()))
    return np.cumsum(masses)


@pytest.mark.parametrize("seed", range(3))
def test_a_property_books_tail_is_within_half_a_percent(known_lognormal, seed):
    rng = np.random.default_rng(seed)
    insured = rng.lognormal(3, 1.5, 300)
    book = pd.DataFrame(
        {
            "years": rng.gamma(2, 0.02, 300),
            "size": np.log(insured / 10) + rng.normal(0, 0.3, 300),
            "own": rng.choice([0.01, 0.25, 0.5, 1], 300),
            "cap": insured + 1,
        }
    )
    levels = [0.9, 0.99, 0.995, 0.999]
    ours = known_lognormal.aggregate(book, payment=True).ppf(levels)
    assert_allclose(ours, 0.1 * np.searchsorted(exact_cdf(book, 0.1), levels), rtol=0.005)


def test_a_books_atoms_at_its_limits_are_kept(known_lognormal):
    book = pd.DataFrame({"years": 0.05, "size": 3.0, "own": 0.0, "cap": [10.0, 25.0]})
    total = known_lognormal.aggregate(book)
    for cap in book.cap:
        one_capped_claim = np.exp(-0.1) * 0.05 * stats.lognorm.sf(cap, 1.5, scale=np.exp(3))
        assert total.cdf(cap) - total.cdf(cap - 1e-6) == pytest.approx(one_capped_claim, rel=1e-4)
    exact = exact_cdf(book.assign(own=1e-9), 0.002)
    assert_allclose(total.cdf([10, 24.9, 25, 35]), exact[[5000, 12_450, 12_500, 17_500]], atol=1e-5)


@pytest.mark.parametrize(("years", "rows"), [(1.5e7, 1), (1e6, 3)])
def test_the_value_at_risk_of_millions_of_claims(years, rows):
    results = quiet_fit(
        poisson_gamma_book(), fit={"fixed": {"theta01": 0}}, exposure="years", order=1
    )
    rate, size, shape = np.exp(results.params.iloc[:3])
    count = stats.poisson(rate * years * rows)
    n = np.arange(*count.interval(1 - 1e-12))
    chances, mean = count.pmf(n), count.mean() * size
    std = np.sqrt(mean * size * (1 + 1 / shape))

    def excess(z):
        return chances @ stats.gamma.sf(mean + z * std, n * shape, scale=size / shape) - 0.005

    total = results.aggregate(pd.DataFrame({"years": [years] * rows}))
    assert total.std() == pytest.approx(std, rel=1e-3)
    assert (total.ppf(0.995) - mean) / std == pytest.approx(optimize.brentq(excess, 2, 3), rel=2e-3)


def total_of_fleets(size_ratio):
    """200 overdispersed policies of ten claims on average, whose claims' means span this ratio."""
    policies, claims = paper_book(size=100)
    options = {"exposure": "years", "sev_offset": "size", "freq_family": "negbin", "order": 1}
    model = plain_model(policies.assign(years=1.0, size=0.0), claims, **options)
    with ignoring(sarmcrm.BalanceWarning):
        known = model.fit(fixed=dict.fromkeys(model.exog_names, 0.0) | {"freq_log_alpha": 1.0})
    sizes = np.linspace(-np.log(size_ratio), 0, 200)
    return known.aggregate(pd.DataFrame({"years": 10.0, "size": sizes}))


def test_policies_that_differ_too_much_to_be_pooled_warn():
    """Once pooled, a policy's claims are no longer all large or all small."""
    with pytest.warns(sarmcrm.AccuracyWarning, match=r"pooling them.*off by up to \d\.\d%"):
        total_of_fleets(size_ratio=1e6)


@pytest.mark.filterwarnings("error::sarmcrm.AccuracyWarning")
@pytest.mark.parametrize("size_ratio", [2, 1000])
def test_policies_that_pool_well_give_no_warning(size_ratio):
    """At a ratio of 1,000 pooling moves the moments, but a coarser pooling shows little error."""
    total_of_fleets(size_ratio)
