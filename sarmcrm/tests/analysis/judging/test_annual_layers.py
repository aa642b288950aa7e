"""Annual terms as users meet them: prices, errors, validation, layers and the warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm import BalanceWarning, DataError
from sarmcrm._analysis.judging.annual_layers import _limited_sums
from sarmcrm.tests.helpers import ignoring, motor_model, reopened

QUOTES = pd.DataFrame({"age": [25, 60], "region": "city", "years": [1.0, 3.0], "own": [0, 4000.0]})


def members(sizes, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"n": rng.poisson(1.0, 6000)})
    owner = np.repeat(table.index, table.n)
    return table.assign(total=np.bincount(owner, sizes.rvs(len(owner), rng), len(table)))


def fit_totals(table):
    model = sarmcrm.TotalsCRM.from_formula("n ~ 1", table, sev_formula="total ~ 1")
    return model.fit(fixed={"theta01": 0})


def test_a_price_is_that_of_the_policys_own_law(results):
    terms = {"deductible": 200, "limit": 6000, "payment": True}
    prices = results.predict(QUOTES, annual_deductible="own", annual_limit=9000, **terms)
    for row, price in prices.items():
        total = results.get_distribution(QUOTES.loc[[row]], **terms).aggregate()
        assert price == pytest.approx(
            total.stop_loss(QUOTES.own[row]) - total.stop_loss(9000), 1e-3
        )
    bare = reopened(results, remove_data=True)
    assert_allclose(
        bare.predict(QUOTES, annual_deductible="own", annual_limit=9000, **terms), prices
    )


def test_the_error_follows_every_parameter(motor):
    """The gradient is taken in the parameters themselves, and through one policy's whole law."""
    results = motor_model(*motor, formula="n ~ 1", sev_formula="amount ~ 1", among="claims").fit()
    quote, fitted = QUOTES[1:], results._fitted
    params, root = fitted.estimates.params, np.linalg.cholesky(fitted.estimates.cov.rest)

    def price(at):
        moved = type(results)(results.model, fitted.with_params(at))
        return moved.get_distribution(quote).aggregate().stop_loss(12_000)

    slopes = [(price(params + 0.1 * move) - price(params - 0.1 * move)) / 0.2 for move in root.T]
    error = results.get_prediction(quote, annual_deductible=12_000).se.iloc[0]
    assert error == pytest.approx(np.linalg.norm(slopes), rel=0.01)


def test_the_rival_is_the_compound_poisson_gamma_law():
    table, later = members(stats.gamma(2, scale=50)), members(stats.gamma(2, scale=50), 1)
    results = fit_totals(table)
    check = results.validate(
        later, annual_deductible=150, annual_limit=400, against={"own": results}
    )
    averages = table[table.n > 0].eval("total / n").repeat(table.n[table.n > 0])
    shape, n = np.exp(results.params["sev_log_shape"]), np.arange(1, 30)[:, None]
    x = np.linspace(150, 400, 501)
    tails = stats.gamma.sf(x, n * shape, scale=averages.mean() / shape)
    price = integrate.simpson(stats.poisson.pmf(n[:, 0], table.n.mean()) @ tails, x=x)
    actual = (later.total.clip(150, 400) - 150).mean()
    assert shape == pytest.approx(2, rel=0.1)
    assert check.table.at["balance", "glm"] == pytest.approx(price / actual, rel=1e-4)
    assert check.table.at["balance", "own"] == pytest.approx(check.table.at["balance", "fitted"])
    folds = results.model.cross_validate(2, rng=0, annual_deductible=150, progress=False)
    assert folds.by().actual.sum() == pytest.approx((table.total - 150).clip(lower=0).sum())


def test_layers_of_totals_add_up(results, motor):
    _, claims = motor
    table = results.layer_costs([2000, 8000], annual=True)
    totals = claims.groupby("policy_id").amount.sum()
    assert table.actual.iloc[1] == pytest.approx((totals.clip(2000, 8000) - 2000).sum())
    assert table.policies.iloc[2] == (totals > 8000).sum()
    assert table.expected.sum() == pytest.approx(results.predict().sum())
    assert table.expected.iloc[2] == pytest.approx(results.predict(annual_deductible=8000).sum())
    apart = results._fitted.estimates.params * ~results.params.index.str.startswith("theta")
    without = type(results)(results.model, results._fitted.with_params(apart))
    assert_allclose(table.independent, without.layer_costs([2000, 8000], annual=True).expected)
    balanced = results.predict(annual_deductible=8000, balanced=True)
    assert balanced.sum() == pytest.approx(table.actual.iloc[2])
    assert results.plot_layers([2000, 8000], annual=True).axes[0].get_xlabel().count("total")


def test_limited_sums_are_those_of_the_totals():
    totals, weights, edges = np.array([0, 1, 3, 9.0]), np.array([5, 1, 2, 1.0]), np.array([0, 3, 5])
    capped = np.minimum(totals[:, None], edges)
    expected = [weights @ capped, weights @ capped**2, weights @ (totals[:, None] > edges)]
    assert_allclose(_limited_sums(totals, weights, edges), expected)


def test_a_layer_that_the_totals_contradict_warns_and_says_by_how_much():
    with ignoring():
        results = fit_totals(members(stats.lognorm(1.5, scale=50)))
    share = results.layer_costs([2000], annual=True).ratio.iloc[1]
    assert share < 0.1
    for own in (results, reopened(results, remove_data=True)):
        for deductible in (2000, 1e6):  # the second lies beyond every total
            with pytest.warns(BalanceWarning, match=r"expects about \d%"):
                own.predict({"row": [0]}, annual_deductible=deductible)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_law_gives_no_warning(seed):
    results = fit_totals(members(stats.gamma(0.7, scale=150), seed))
    terms = pd.DataFrame({"own": [10, 100, 300, 1000, 1e4]})
    assert results.predict(terms, annual_deductible="own").is_monotonic_decreasing


def test_bad_terms_are_refused_with_the_reason(results, experience_rating, renewals):
    book = sarmcrm.combine({"a": results, "b": results})
    for call, error, text in [
        (lambda: results.predict(QUOTES, annual_deductible=-1), DataError, "negative"),
        (lambda: results.predict(QUOTES, annual_deductible="own", annual_limit=9), DataError, "1"),
        (lambda: results.predict(QUOTES, annual_limit="none"), DataError, "no column 'none'"),
        (lambda: results.predict(QUOTES, "count", annual_limit=9), ValueError, "no meaning"),
        (lambda: results.aggregate(QUOTES, annual_limit=9), ValueError, "are for predict"),
        (lambda: book.predict(QUOTES, annual_limit=9), ValueError, "dict by cover"),
        (lambda: experience_rating.predict(renewals, annual_limit=9), ValueError, "proportion"),
    ]:
        with pytest.raises(error, match=text):
            call()
    own = results.predict(QUOTES, annual_limit=900)
    assert_allclose(book.predict(QUOTES, annual_limit={"a": 900}), own + results.predict(QUOTES))
    with pytest.warns(sarmcrm.DataWarning, match="'own' is missing"):
        gaps = results.predict(QUOTES.assign(own=[np.nan, 900]), annual_limit="own")
    assert_allclose(gaps, [np.nan, own[1]])


def test_absent_amounts_do_not_pass_for_a_wrong_law(training_book):
    policies, claims = training_book
    with ignoring():
        results = motor_model(policies, claims[::2], among="claims", order=1, mismatch="keep").fit()
    results.predict(QUOTES, annual_deductible=8000)
    with pytest.warns(sarmcrm.DataWarning, match="50% of the claims are open or have no amount"):
        results.predict(QUOTES, annual_deductible=8000, balanced=True)
