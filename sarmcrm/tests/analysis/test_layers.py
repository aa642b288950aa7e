"""Deductibles as layers, the tails of books with limits, and awkward SciPy laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm.tests.helpers import assert_mean, ignoring, paper_book, plain_model


@pytest.fixture(scope="module", params=["sarmanov", "gaussian"])
def fit(request):
    among = "policies" if request.param == "sarmanov" else "claims"
    return plain_model(*paper_book(), copula=request.param, among=among, coherent=True).fit()


def test_a_raised_deductible_prices_the_layer(fit):
    layer = fit.predict(deductible=1.5, limit=4, payment=True)
    assert_allclose(layer, fit.predict(limit=4) - fit.predict(limit=1.5), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::sarmcrm.BoundaryWarning")
def test_a_layers_law_is_that_of_the_losses_that_reach_it(fit):
    policies, claims = fit.get_distribution().rvs(150_000, rng=0)
    claims = claims[claims.amount > 1.5].assign(amount=lambda c: c.amount.clip(upper=4) - 1.5)
    counts = np.bincount(claims.policy_id, minlength=len(policies))
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    terms = {"deductible": 1.5, "limit": 4, "payment": True}
    law = fit.get_distribution(**terms)
    samples = {
        "count": counts,
        "mean": totals,
        "var": (totals - totals.mean()) ** 2,
        "claimant": claims.groupby("policy_id").amount.mean(),
    }
    for which, sample in samples.items():
        assert_mean(sample, fit.predict(which=which, **terms).iloc[0])
    assert_mean(samples["claimant"], law.claimant.mean())
    assert_mean(claims.amount[counts[claims.policy_id] == 1], law.conditional(1).mean())
    assert_mean(counts == 2, law.count.pmf(2))
    total = law.aggregate()
    for x in (0, 2.5 - 1e-6, 2.5, 6):
        assert_mean(totals <= x, total.cdf(x))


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


@pytest.fixture(scope="module")
def known_lognormal():
    policies, claims = paper_book(size=100)
    policies = policies.assign(years=1.0, size=0.0, own=0.0, cap=np.inf)
    columns = {"exposure": "years", "sev_offset": "size", "deductible": "own", "limit": "cap"}
    model = plain_model(policies, claims, sev_family="lognormal", **columns)
    return model.fit(fixed=dict(zip(model.exog_names, [0, 0, np.log(1.5), 0, 0, 0])))


def exact_cdf(book, step, size=2**17):
    """A compound Poisson sum by a plain FFT, in which every policy keeps its own law."""
    edges, rates = (np.arange(size) + 0.5) * step, np.zeros(size)
    for years, log_size, own, cap in book.to_numpy():
        law, x = stats.lognorm(1.5, scale=np.exp(log_size)), edges[edges < cap - own]
        rates[: len(x) + 1] -= years * np.diff([1, *(law.sf(own + x) / law.sf(own)), 0])
    masses = np.fft.irfft(np.exp(np.fft.rfft(rates) - rates.sum()))
    return np.cumsum(masses)


@pytest.mark.filterwarnings("ignore::sarmcrm.ExtrapolationWarning")  # these risks are far larger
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


@pytest.mark.parametrize(
    "severity",
    [
        stats.rv_histogram(([5, 0, 1], [1, 2, 100, 101]), density=False)(),
        stats.rv_histogram(([600, 300, 80, 5], [0, 1e3, 5e3, 25e3, 1e6]), density=False)(),
        stats.uniform(0, 100),
        stats.triang(0.3, 10, 90),
        stats.foldnorm(2),
        stats.mielke(2, 3),
    ],
    ids=["gap", "bands", "uniform", "triangle", "folded", "mielke"],
)
def test_banded_bounded_and_kinked_severities_are_exact(severity):
    law = sarmcrm.SarmanovCRM(stats.poisson(3), severity)
    assert law.mean() == pytest.approx(3 * severity.mean(), rel=1e-6)
    assert law.var() == pytest.approx(3 * severity.moment(2), rel=1e-5)
    levels = [0.2, 0.9, 0.9999, 1]
    assert_allclose(law.observed.ppf(levels), severity.ppf(levels), rtol=1e-7)


def test_laws_that_cannot_serve_and_absurd_sizes_are_refused(results):
    with pytest.raises(ValueError, match="whole numbers"):
        sarmcrm.SarmanovCRM(stats.poisson(0.5, loc=0.5), stats.expon())
    huge = sarmcrm.SarmanovCRM(stats.poisson(1e12), stats.expon())
    for call in (huge.aggregate, lambda: huge.rvs(10), lambda: results.bootstrap(10**9)):
        with pytest.raises(ValueError, match=r"limit|at most"):
            call()


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x.round(2), lambda x: x.astype("float32"), lambda x: x - 250.2 + 250.2 + 1e-9],
    ids=["cents", "float32", "noise"],
)
def test_an_amount_within_rounding_of_its_terms_is_on_them(spoil):
    policies, claims = paper_book(size=800, severity=stats.gamma(2, loc=240, scale=1000))
    terms = {"deductible": 250.20401, "limit": 3627.54405}
    amounts = claims.amount.clip(*terms.values())
    with ignoring():
        exact, rounded = (
            plain_model(policies, claims.assign(amount=x), order=1, **terms).fit()
            for x in (amounts, spoil(amounts))
        )
    assert_allclose(rounded.params, exact.params, atol=1e-4)


@pytest.mark.parametrize("severity", [stats.gamma(2), stats.lognorm(1)], ids=["gamma", "lognormal"])
def test_the_refit_under_independence_works_at_a_gb2s_limit(severity):
    with ignoring():
        results = plain_model(*paper_book(size=500, severity=severity), sev_family="gb2").fit()
        assert results.converged
        assert results.test_independence().statistic > 0
        assert results.risk_measures().naive["mean"] == pytest.approx(
            results.predict().sum(), rel=0.1
        )
