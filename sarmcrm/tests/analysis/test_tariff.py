"""Relativities, perils, validation and capital, against hand computations and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm.tests.helpers import (
    assert_mean,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
    reopened,
)

QUOTES = pd.DataFrame({"age": [25, 60], "region": ["city", "moon"], "years": 1.0})


@pytest.fixture(scope="module")
def fitted_rows(motor):
    return [table[table.policy_id <= 8000] for table in motor]


@pytest.fixture(scope="module")
def hold_out(motor):
    return [table[table.policy_id > 24_000] for table in motor]


@pytest.fixture(scope="module")
def fit(fitted_rows):
    formula = "n ~ bs(age, df=4, lower_bound=17, upper_bound=90) + C(region)"
    return motor_model(*fitted_rows, formula=formula, among="claims", order=1).fit()


@pytest.fixture(scope="module")
def validation(fit, hold_out):
    return fit.validate(*hold_out)


def test_a_factors_relativities_are_its_coefficients(fit, fitted_rows):
    table, policies = fit.relativities(), fitted_rows[0]
    rural = table.loc[("region", "rural")]
    assert (
        table.attrs["base"]["region"] == policies.groupby("region").years.sum().idxmax() == "town"
    )
    count, size = (f"{s}_C(region)[T.rural] - {s}_C(region)[T.town]" for s in ("freq", "sev"))
    test = fit.t_test([f"{count} = 0", f"{size} = 0", f"{count} + {size} = 0"])
    assert_allclose(rural[["count", "severity", "premium"]], np.exp(test.effect), rtol=1e-8)
    assert_allclose(rural[["ci_lower", "ci_upper"]], np.exp(test.conf_int()[2]), rtol=1e-6)
    totals = policies[policies.region == "rural"][["years", "n"]].sum()
    assert_allclose(rural[["exposure", "claims"]], totals)


def product_of(table, policies):
    age, region = (table["premium"].xs(name) for name in ("age", "region"))
    return (
        table.attrs["base_premium"]
        * policies.years
        * policies.age.map(age)
        * policies.region.map(region)
    )


def test_among_claims_the_relativities_multiply_to_the_premiums(fit, fitted_rows):
    table = fit.relativities(base={"age": 40, "region": "city"})
    assert table["premium"][("age", 40)] == pytest.approx(1)
    assert table.attrs["exact"] and "multiply exactly" in repr(table)
    assert_allclose(product_of(table, fitted_rows[0]), fit.predict(), rtol=1e-8)
    with pytest.raises(ValueError, match="'colour'"):
        fit.relativities(base={"colour": "red"})


def test_where_they_do_not_multiply_the_largest_error_is_given(results, motor):
    table = results.relativities()
    error = (product_of(table, motor[0]) / results.predict() - 1).abs().max()
    assert table.attrs["largest_error"] == pytest.approx(error, rel=1e-6)
    assert not table.attrs["exact"] and f"{error:.2%}" in repr(table)


def test_balanced_premiums_add_up_to_the_claims(fitted_rows):
    results = motor_model(*fitted_rows, among="claims", sev_family="lognormal", order=1).fit()
    assert results.balance > 1.05
    assert results.predict(balanced=True).sum() == pytest.approx(fitted_rows[1].amount.sum())


def test_unseen_levels(fit):
    with pytest.raises(sarmcrm.DataError, match=r"'moon'.*unseen='base'"):
        fit.predict(QUOTES)
    expected = fit.predict(QUOTES.replace("moon", "town"))
    assert_allclose(fit.predict(QUOTES, unseen="base"), expected)
    assert_allclose(fit.predict(QUOTES, unseen="nan"), [expected[0], np.nan])


def test_a_claim_level_column_is_averaged_over_the_fitted_mix():
    policies, claims = paper_book()
    claims["cause"] = np.where(np.arange(len(claims)) % 4, "glass", "fire")
    claims["amount"] *= np.where(claims.cause == "fire", 10, 1)
    results = plain_model(policies, claims, sev_formula="amount ~ cause", coherent=True).fit()
    fire, glass = results.predict({"cause": ["fire", "glass"]})
    share = np.mean(claims.cause == "fire")
    assert_allclose(results.predict(), share * fire + (1 - share) * glass)
    assert_allclose(
        reopened(results, remove_data=True).predict(policies[:1]), results.predict()[:1]
    )
    simulated = pd.concat(results.simulate(rng=r)[1].assign(run=r) for r in range(10))
    totals = simulated.groupby(["run", "policy_id"]).amount.sum()
    totals = np.append(totals, np.zeros(10 * len(policies) - len(totals)))
    with ignoring(sarmcrm.BoundaryWarning):
        total = results.aggregate(policies[:1])
    assert_mean((totals - total.mean()) ** 2, total.var())
    assert_mean(totals > total.ppf(0.95), 0.05)
    ratio = results.relativities()["severity"].xs("cause")
    assert ratio["fire"] / ratio["glass"] == pytest.approx(fire / glass)


def test_validation_matches_hand_computations_and_statsmodels_glms(
    fit, fitted_rows, hold_out, validation
):
    (policies, claims), (new, new_claims) = fitted_rows, hold_out
    poisson, gamma = sm.families.Poisson(), sm.families.Gamma(sm.families.links.Log())
    counts = sm.GLM.from_formula(
        fit.model.formula, policies, family=poisson, exposure=policies.years
    )
    sizes = sm.GLM.from_formula(fit.model.sev_formula, claims.merge(policies), family=gamma)
    mu, mean = (
        counts.fit(tol=1e-12).predict(new, exposure=new.years),
        sizes.fit(tol=1e-12).predict(new),
    )
    actual = new.policy_id.map(new_claims.groupby("policy_id").amount.sum()).fillna(0)
    tweedie, deviances = sm.families.Tweedie(var_power=1.5), []
    for column, premium in (("fitted", fit.predict(new)), ("glm", mu * mean)):
        rate = (premium / new.years).round(6)
        curve = pd.concat([new.years, actual], axis=1).groupby(rate).sum().cumsum()
        x, y = np.vstack([[0, 0], curve / curve.iloc[-1]]).T
        deviances.append(tweedie.resid_dev(actual.to_numpy(), premium.to_numpy()) ** 2)
        gini = 1 - np.diff(x) @ (y[1:] + y[:-1])
        expected = [premium.sum() / actual.sum(), gini, deviances[-1].mean()]
        assert_allclose(validation.table[column][:3], expected, rtol=1e-5)
    error = stats.sem(deviances[0] - deviances[1], ddof=0)
    assert validation.table["std_err"]["deviance"] == pytest.approx(error, rel=1e-3)
    means = mean[new_claims.policy_id - 1]
    shape = stats.gamma.fit(sizes.endog / sizes.fit().fittedvalues, floc=0)[0]
    score = stats.gamma.logpdf(new_claims.amount, shape, scale=means / shape).sum()
    score += stats.poisson.logpmf(new.n, mu).sum()
    assert validation.table["glm"]["log_score"] == pytest.approx(score / len(new), rel=1e-6)


def test_the_log_score_is_the_full_likelihood(results, hold_out):
    """With no dependence it is the sum of two log densities that SciPy knows."""
    policies, claims = hold_out
    apart = results.model.fit(fixed={"theta01": 0, "theta12": 0, "theta012": 0})
    size, shape = np.exp([-apart.params["freq_log_alpha"], apart.params["sev_log_shape"]])
    chance = size / (size + apart.predict(policies, "count"))
    scale = apart.predict(claims.merge(policies), "severity") / shape
    total = stats.nbinom.logpmf(policies.n, size, chance).sum()
    total += stats.gamma.logpdf(claims.amount, shape, scale=scale).sum()
    assert_allclose(apart.validate(*hold_out).table["fitted"]["log_score"], total / len(policies))

    full = motor_model(*hold_out, sarmcrm.FullLikelihoodCRM)
    table = results.validate(*hold_out).table
    assert table["fitted"]["log_score"] == pytest.approx(full.loglikeobs(results.params).mean())


def test_the_errors_of_the_differences_match_their_spread_over_hold_outs(fit):
    tables = [fit.validate(*sarmcrm.datasets.simulated_motor(1500, rng=r)).table for r in range(40)]
    spread = np.std([table["difference"] for table in tables], axis=0)
    assert_allclose(np.mean([table["std_err"] for table in tables], axis=0), spread, rtol=0.4)


def test_actual_against_expected(fit, hold_out, validation):
    policies, claims = hold_out
    table = validation.by("region")
    assert_allclose(table["actual"], claims.merge(policies).groupby("region").amount.sum())
    assert_allclose(table["expected"], fit.predict(policies).groupby(policies.region).sum())
    deciles = validation.by()
    assert_allclose(deciles["exposure"], policies.years.sum() / 10, rtol=0.005)
    assert (deciles["expected"] / deciles["exposure"]).is_monotonic_increasing
    assert len(validation.by("years")) <= 10
    assert "Better than the two GLMs: log_score" in validation.summary()


def test_validation_with_a_limit_on_untidy_tables_and_without_the_fits_data(fit, hold_out):
    policies, claims = hold_out
    orphaned = pd.concat([claims, claims[:1].assign(policy_id=-1)])
    with pytest.raises(sarmcrm.DataError, match="matches no policy"):
        fit.validate(policies, orphaned)
    limited = reopened(fit, remove_data=True).validate(policies, orphaned, 3000, orphans="drop")
    pd.testing.assert_frame_equal(limited.table, fit.validate(policies, claims, 3000).table)
    balance = fit.predict(policies, limit=3000).sum() / claims.amount.clip(upper=3000).sum()
    assert limited.table["fitted"]["balance"] == pytest.approx(balance)
    assert len(limited.data_report) == 1


def test_parameter_risk_matches_drawing_the_parameters():
    results = plain_model(*paper_book(size=300), among="claims", order=1).fit(fixed={"theta01": 0})
    rng, draws = np.random.default_rng(0), 400_000
    drawn = rng.multivariate_normal(results.params[:3], results.cov_params().iloc[:3, :3], draws)
    mu, mean, shape = np.exp(drawn).T
    totals = rng.gamma(rng.poisson(1000 * mu) * shape, mean / shape)
    book = pd.DataFrame(index=range(1000))
    total = results.aggregate(book, parameter_risk=True)
    assert total.std() == pytest.approx(totals.std(), rel=0.01)
    assert total.std() > 1.8 * results.aggregate(book).std()
    assert_allclose(total.ppf([0.01, 0.995]), np.quantile(totals, [0.01, 0.995]), rtol=0.002)
    table = results.risk_measures(book, parameter_risk=True)
    assert table["fitted"]["TVaR 99.5%"] == pytest.approx(np.sort(totals)[-2000:].mean(), rel=0.002)
    assert "naive: both margins refitted" in repr(table)


@pytest.mark.parametrize(("family", "words"), [("lognormal", "own total"), ("gamma", "spread")])
def test_a_law_under_which_the_fitted_book_is_implausible_warns(family, words):
    policies, claims = paper_book(size=2000)
    claims.loc[0, "amount"] = claims.amount.sum() / 2
    results = plain_model(policies, claims, sev_family=family, among="claims", order=1).fit()
    with pytest.warns(sarmcrm.ExtrapolationWarning) as caught:
        results.aggregate()
    assert any(words in str(warning.message) for warning in caught)


def test_plots_draw_the_tables_figures(fit, validation):
    age, _ = (ax for ax in fit.plot_relativities().axes if ax.get_ylabel() == "relativity")
    assert_allclose(age.lines[2].get_ydata(), fit.relativities()["premium"].xs("age"))
    deciles = validation.by()
    drawn = {line.get_label(): line.get_ydata() for line in validation.plot_lift().axes[0].lines}
    assert_allclose(drawn["this fit"], deciles["expected"] / deciles["exposure"])
    assert len(validation.plot_double_lift().axes[0].get_xticks()) == 10
    ratios = fit.plot_layers([1000, 3000]).axes[0].lines[0].get_ydata()
    assert_allclose(ratios.astype(float), 1 / fit.layer_costs([1000, 3000])["expected_over_actual"])
    observed, fitted = fit.plot_survival().axes[0].lines
    body = observed.get_ydata() > 0.05
    at_claims = np.interp(observed.get_xdata(), *fitted.get_data())
    assert_allclose(at_claims[body], observed.get_ydata()[body], rtol=0.1)
    pyplot.close("all")
