"""Predictions, simulation and book totals against SciPy laws, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm import DataError
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm.tests.helpers import (
    central_differences,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
)

WHICH = ["mean", "var", "count", "severity", "observed", "claimant"]
NEW = pd.DataFrame({"age": [25, 60], "region": ["town", "town"], "years": [0.5, 4]}, ["b", "a"])


def test_predictions_match_the_law_on_scipy_margins(results):
    p = results.params
    mu = 4 * np.exp(p["freq_Intercept"] + p["freq_C(region)[T.town]"] + 60 * p["freq_age"])
    mean = np.exp(p["sev_Intercept"] + p["sev_C(region)[T.town]"] + 60 * p["sev_age"])
    alpha, shape = np.exp(p[["freq_log_alpha", "sev_log_shape"]])
    margins = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)), stats.gamma(shape, scale=mean / shape)
    law = sarmcrm.SarmanovCRM(*margins, *p[-3:])
    expected = [law.mean(), law.var(), mu, mean, law.observed.mean(), law.claimant.mean()]
    assert_allclose([results.predict(NEW, which)["a"] for which in WHICH], expected, rtol=1e-8)
    for row in (NEW.iloc[[1]], NEW.loc["a"], NEW.loc["a"].to_dict()):
        assert results.get_distribution(row).var() == pytest.approx(law.var())
    assert results.aggregate(NEW.iloc[[1]]).ppf(0.99) == pytest.approx(
        law.aggregate().ppf(0.99), rel=1e-5
    )


@pytest.mark.parametrize("which", WHICH)
def test_errors_are_the_delta_method(results, which):
    jacobian = central_differences(
        lambda p: results.model.predict(p, NEW, which), results.params, 1e-6
    )
    frame = results.get_prediction(NEW, which).summary_frame(alpha=0.1)
    assert list(frame.index) == ["b", "a"]
    assert_allclose(frame.se**2, np.diag(results.cov_params(jacobian)), rtol=1e-5)
    log_margin = stats.norm.ppf(0.95) * frame.se / frame.predicted
    assert_allclose(np.log(frame.ci_upper / frame.predicted), log_margin)
    average = results.get_prediction(NEW, which, average=True)
    assert "ci_lower" in repr(average)
    assert_allclose(average.se**2, results.cov_params(jacobian.mean(axis=0)), rtol=1e-5)


def test_many_rows_agree_with_single_ones(motor, results):
    for which in ("mean", "var"):
        assert_allclose(
            results.predict(which=which)[:5], results.predict(motor[0][:5], which), rtol=1e-8
        )
    assert results.get_distribution(3).mean() == pytest.approx(results.predict().iloc[3])
    assert results.fittedvalues.sum() == pytest.approx(motor[1].amount.sum(), rel=0.005)


def test_new_rows_bring_their_own_exposure(motor, results):
    with pytest.raises(DataError, match="add a column 'years', or pass exposure="):
        results.predict(NEW.drop(columns="years"))
    assert_allclose(
        results.predict(NEW, "count", exposure=1) * NEW.years, results.predict(NEW, "count")
    )
    assert results.predict(NEW, exposure=0).eq(0).all()
    assert results.predict(NEW[["age", "region"]], "severity").notna().all()
    from_array = motor_model(*motor, exposure=motor[0].years.to_numpy()).fit()
    with pytest.raises(DataError, match="pass exposure="):
        from_array.predict(motor[0])
    assert_allclose(from_array.predict(NEW, exposure="years"), results.predict(NEW))


def test_bad_new_rows_get_a_reason(results):
    with pytest.raises(DataError, match=r"C\(region\).*'moon'.*never saw"):
        results.predict(NEW.assign(region=["town", "moon"]))
    with pytest.raises(DataError, match="no column 'age'"):
        results.predict(NEW.drop(columns="age"))
    with pytest.raises(DataError, match="numeric in the fit"):
        results.predict(NEW.assign(age=["25", "60"]))
    with pytest.raises(DataError, match="infinite"):
        results.predict(NEW.assign(age=[np.inf, 60]))
    with pytest.warns(sarmcrm.DataWarning, match="'age' is missing for 1 row"):
        assert list(results.predict(NEW.assign(age=[np.nan, 60])).isna()) == [True, False]
    with pytest.raises(TypeError, match="exposre"):
        results.predict(NEW, exposre=1)
    assert results.predict(NEW[:0]).empty


@pytest.mark.parametrize("payment", [False, True])
def test_policy_terms_match_quadrature_and_simulation(payment):
    book = paper_book(severity=stats.expon(loc=1))
    results = plain_model(*book, order=1, deductible=1.0).fit()
    shape, rate, mu = results.natural_params().estimate[["alpha", "beta", "lambda"]]
    base, terms = (
        stats.gamma(shape, scale=1 / rate),
        {"deductible": 1.0, "limit": 3.5, "payment": payment},
    )
    law = results.get_distribution(**terms)
    weight = law.theta01 * law.kappa

    def survival(x):
        tail = base.sf(x) / base.sf(1.0)
        return tail - weight * tail * (1 - tail)

    expected = mu * (integrate.quad(survival, 1.0, 3.5)[0] + (not payment))
    assert results.predict(**terms).iloc[0] == pytest.approx(expected, rel=1e-8)
    policies, claims = law.rvs(300_000, rng=0)
    totals, total, cap = (
        np.bincount(claims.policy_id, claims.amount, len(policies)),
        law.aggregate(),
        3.5 - payment,
    )
    assert totals.var() == pytest.approx(law.var(), rel=0.02)
    for x in (cap - 1e-6, cap, 5.0, 2 * cap):
        assert abs(total.cdf(x) - np.mean(totals <= x)) < 4 * stats.sem(totals <= x)
    assert total.ppf(total.cdf(cap) - 0.01) == pytest.approx(cap)


def test_an_infinite_moment_is_predicted_as_inf():
    results = plain_model(*paper_book(severity=stats.lomax(0.8)), sev_family="lomax", order=1).fit()
    assert np.isposinf(results.get_prediction().summary_frame().iloc[0]).all()
    assert np.isposinf(results.predict(which="var")).all()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="variance rests mostly"):
        assert np.isfinite(results.predict(which="var", limit=1e6)).all()
    total = results.aggregate()
    with pytest.warns(sarmcrm.ExtrapolationWarning):
        assert total.tvar(0.99) == np.inf > total.ppf(0.99)


def test_a_claim_level_column_can_be_given(motor):
    claims = motor[1].assign(cause=np.resize(["fire", "theft"], len(motor[1])))
    results = motor_model(motor[0], claims, sev_formula="amount ~ age + C(region) + cause").fit()
    assert len(results.predict(which="count")) == len(motor[0])
    ratio = results.predict(NEW.assign(cause="theft")) / results.predict(NEW.assign(cause="fire"))
    assert_allclose(ratio, np.exp(results.params["sev_cause[T.theft]"]))
    assert set(results.simulate(rng=0)[1].cause) == {"fire", "theft"}


def test_simulated_tables_refit_to_the_estimates(motor, results):
    policies, claims = results.simulate(rng=1)
    assert list(policies) == list(motor[0]) and list(claims) == list(motor[1])
    assert claims.equals(results.simulate(rng=1)[1])
    with ignoring(sarmcrm.BoundaryWarning):
        again = motor_model(policies, claims).fit()
    assert np.abs((again.params - results.params) / results.bse).max() < 4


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
