"""Ranking counts among claims, the claimant's law, and what a fit says of its own credibility."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm.families import CountFamily
from sarmcrm.kernels import FGM, HuangKotz
from sarmcrm.tests.helpers import (
    assert_mean,
    central_differences,
    ignoring,
    motor_model,
    notes_of,
    paper_book,
    plain_model,
)


class Geometric(CountFamily):
    def logpmf(self, n, mu):
        return n * np.log(mu) - (n + 1) * np.log1p(mu)

    def cdf(self, n, mu):
        return 1 - (mu / (1 + mu)) ** (n + 1)


def fitted_pmf(family, params, n):
    mu, alpha = np.exp(params["freq_Intercept"]), np.exp(params.get("freq_log_alpha", 0.0))
    poisson = family in ("poisson", "zip")
    law = stats.poisson(mu) if poisson else stats.nbinom(1 / alpha, 1 / (1 + alpha * mu))
    zero = 1 / (1 + np.exp(-params.get("freq_logit_zero", -np.inf)))
    return (1 - zero) * law.pmf(n) + zero * (n == 0)


@pytest.mark.parametrize("kernel", [FGM(), HuangKotz(2).mirror()], ids=repr)
@pytest.mark.parametrize("family", ["poisson", "negbin", "zip", "zinb", Geometric()], ids=str)
def test_the_objective_ranks_a_count_in_the_size_biased_law(family, kernel):
    policies, claims = paper_book(size=150)
    model = plain_model(
        policies, claims, among="claims", freq_family=family, freq_kernel=kernel, order=1
    )
    params = pd.Series(np.linspace(0.6, 0.2, model.nparams), model.exog_names)
    n = np.arange(400)
    mass = fitted_pmf(family, params, n)
    biased = n * mass / (n @ mass)
    tilt = np.diff(kernel.g(np.cumsum(biased)), prepend=0) / np.maximum(biased, 1e-300)
    shape = np.exp(params["sev_log_shape"])
    severity = stats.gamma(shape, scale=np.exp(params["sev_Intercept"]) / shape)
    own_tilt = tilt[policies.n[claims.policy_id]]
    bracket = 1 + params["theta01"] * own_tilt * (1 - 2 * severity.cdf(claims.amount))
    expected = np.log(mass[policies.n]).sum() + np.log(severity.pdf(claims.amount) * bracket).sum()
    assert model.loglike(params) == pytest.approx(expected, rel=1e-9)
    jacobian = central_differences(model.score, params, 1e-4)
    assert_allclose(model.hessian(params), jacobian, rtol=1e-4, atol=2e-3)


def test_the_pool_follows_the_margin_and_the_claimant_does_not():
    law = sarmcrm.SarmanovCRM(stats.nbinom(1, 0.4), stats.gamma(2), 0.6, 0.5, 0, among="claims")
    policies, claims = law.rvs(100_000, rng=0)
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert law.kappa == pytest.approx(0, abs=1e-12)
    assert law.mean() == pytest.approx(1.5 * 2)
    assert_mean(totals, law.mean())
    assert_mean((totals - law.mean()) ** 2, law.var())
    assert_mean(totals > law.aggregate().ppf(0.95), 0.05)
    assert_mean(claims.groupby("policy_id").amount.mean(), law.claimant.mean())
    assert law.claimant.mean() < 0.95 * law.observed.mean()


def test_claims_weighted_by_one_over_n_give_the_claimants_law_among_policies():
    law = sarmcrm.SarmanovCRM(stats.poisson(1.5), stats.gamma(2), -0.6, 0.5, 0)
    _, claims = law.rvs(60_000, rng=0)
    small = (claims.amount < law.claimant.ppf(0.3)).groupby(claims.policy_id).mean()
    assert_mean(small, 0.3)


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_observed_correlations_are_those_of_a_claims_table(method):
    law = sarmcrm.SarmanovCRM(stats.poisson(0.5), stats.gamma(2), 0.9, 0.9, 0)
    policies, claims = law.rvs(400_000, rng=0)
    claims["n"] = policies.n.to_numpy()[claims.policy_id]
    place = claims.groupby("policy_id").cumcount()
    first, second = (claims[(claims.n > 1) & (place == j)].reset_index() for j in (0, 1))
    two = first.n == 2
    simulated = [
        claims.n.corr(claims.amount, method),
        first.amount.corr(second.amount, method),
        first.amount[two].corr(second.amount[two], method),
    ]
    observed = law.correlations(method, observed=True)
    assert_allclose(observed, simulated, atol=4 / np.sqrt(two.sum()))
    assert law.correlations(method)["size_size"] > observed["size_size_given_two"] + 0.1


def test_margin_first_gives_the_premiums_of_the_two_glms(motor):
    policies, claims = (table[table.policy_id <= 4000] for table in motor)
    options = {"among": "claims", "freq_family": "poisson"}
    results = motor_model(policies, claims, sarmcrm.MarginFirstCRM, **options).fit()
    counts = sm.GLM.from_formula(
        "n ~ age + C(region)", policies, family=sm.families.Poisson(), exposure=policies.years
    ).fit(tol=1e-12)
    gamma = sm.families.Gamma(sm.families.links.Log())
    sizes = sm.GLM.from_formula("amount ~ age + C(region)", claims.merge(policies), family=gamma)
    premiums = counts.fittedvalues * sizes.fit(tol=1e-12).predict(policies)
    assert_allclose(results.predict(), premiums, rtol=1e-5)


def test_the_composite_refuses_with_the_reason():
    with pytest.raises(ValueError, match=r"among claims there is none.*StepwiseCRM"):
        plain_model(*paper_book(), sarmcrm.CompositeCRM, among="claims")
    with pytest.raises(ValueError, match="among must be"):
        plain_model(*paper_book(), among="claimants")


def test_a_wrong_family_fools_only_the_papers_setting_which_says_so():
    book = paper_book(0.14, (0, 0, 0), 15_000, severity=stats.lognorm(1.2))
    with pytest.warns(sarmcrm.SarmCRMWarning) as caught:
        paper = plain_model(*book, order=1).fit()
    assert any("among='claims'" in str(warning.message) for warning in caught)
    assert paper.params["theta01"] < -0.8
    assert abs(plain_model(*book, order=1, among="claims").fit().tvalues["theta01"]) < 3


@pytest.mark.parametrize("mu", [2, 10])
def test_the_papers_designs_are_free_of_the_warning(mu):
    notes = notes_of(plain_model(*paper_book(mu, size=1000), order=1).fit())
    assert notes.startswith("[1] theta01 means")
    assert "[2]" not in notes


def test_the_summary_shows_the_setting_the_balance_and_the_test():
    policies, claims = paper_book(severity=stats.lomax(2.5))
    results = plain_model(policies, claims, among="claims", sev_family="lognormal", order=1).fit()
    assert results.balance == pytest.approx(results.predict().sum() / claims.amount.sum())
    words = " ".join(str(results.summary()).split())
    assert "Ranked among: claims" in words
    assert f"Balance: {results.balance:.3f}" in words
    assert f"Independence p: {results.test_independence().pvalue:.3f}" in words
    assert "off by more than chance" in words


def test_a_boundary_between_claims_is_a_note_until_a_figure_uses_it():
    policies, claims = paper_book(thetas=(0, 0, 0), size=1000)
    claims["amount"] = claims.groupby("policy_id").amount.transform("first")
    claims["amount"] *= np.random.default_rng(0).uniform(0.9, 1.1, len(claims))
    results = plain_model(policies, claims, among="claims").fit()
    assert "theta12" in results.on_boundary
    assert "copula='gaussian'" in notes_of(results)
    results.get_prediction()
    for uses_it in (lambda: results.predict(which="var"), results.aggregate):
        with ignoring(), pytest.warns(sarmcrm.SarmCRMWarning) as caught:
            uses_it()
        assert sarmcrm.BoundaryWarning in {warning.category for warning in caught}


def test_a_base_level_without_claims_is_named():
    policies, claims = paper_book(size=1000)
    policies["zone"] = np.where(
        (policies.n == 0) & (policies.index < 100), 0, 1 + policies.index % 20
    )
    with ignoring():
        results = plain_model(policies, claims, formula="n ~ C(zone)", order=1).fit()
    assert "The base level 0 of C(zone) has no claims" in notes_of(results)
    assert "On a boundary" not in notes_of(results)
