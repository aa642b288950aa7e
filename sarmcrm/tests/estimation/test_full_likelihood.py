"""The full likelihood and the Gaussian copula, against brute-force integration and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm import FullLikelihoodCRM, GaussianCRM
from sarmcrm._estimation.likelihood import assembly
from sarmcrm._estimation.parameters import Point
from sarmcrm.families import Mixture
from sarmcrm.kernels import FGM, HuangKotz
from sarmcrm.tests.helpers import (
    assert_mean,
    central_differences,
    ignoring,
    paper_book,
    plain_model,
)

AMOUNTS = [
    [],
    [0.7],
    [1.5],
    [4.0],
    [0.4, 2.2],
    [1.5, 4.0],
    [0.3, 0.9, 3.1],
    [0.5, 1.5, 4.0, 4.0, 2.7],
]
POLICIES = pd.DataFrame({"policy_id": range(len(AMOUNTS)), "n": map(len, AMOUNTS)})
CLAIMS = pd.DataFrame(
    {"policy_id": POLICIES.policy_id.repeat(POLICIES.n), "amount": np.concatenate(AMOUNTS)}
)
TERMS = {"deductible": 0.2, "limit": 4.0, "fixed_amounts": [1.5]}
COUNT, SEVERITY, FIXED_SHARE = stats.poisson(1.3), stats.lognorm(0.9, scale=1.2), 0.15


def count_ranks(n, among):
    shift = among == "claims"  # a claim sees one more than a Poisson count
    return COUNT.cdf(n - 1 - shift), COUNT.cdf(n - shift)


def claim_ranks(x, with_terms):
    """The two ends of a claim's ranks, and its density if they are one."""
    if not with_terms:
        return SEVERITY.cdf(x), SEVERITY.cdf(x), SEVERITY.pdf(x)
    seen = FIXED_SHARE + (1 - FIXED_SHARE) * SEVERITY.sf(0.2)
    low = 1 - (FIXED_SHARE * (x <= 1.5) + (1 - FIXED_SHARE) * SEVERITY.sf(x)) / seen
    high = {4.0: 1.0, 1.5: low + FIXED_SHARE / seen}.get(x, low)
    return low, high, (1 - FIXED_SHARE) * SEVERITY.pdf(x) / seen


def sarmanov_policy(count, claims, kernel, thetas):
    """The sum over I_0 of an integral over the Beta law of Q."""
    tilt, total = 1 - sum(count), 0.0
    for sign in (-1, 1):
        mean = kernel.pi * (1 + sign * thetas[0])
        variance = kernel.pi**2 * (thetas[1] + sign * thetas[2] - thetas[0] ** 2)
        size = mean * (1 - mean) / variance - 1

        def product(q):
            w = q / kernel.pi - 1
            return np.prod(
                [
                    f * (1 + w * kernel.slope(a))
                    if a == b
                    else b - a + w * (kernel.g(b) - kernel.g(a))
                    for a, b, f in claims
                ]
            )

        total += (1 + sign * tilt) / 2 * stats.beta(mean * size, (1 - mean) * size).expect(product)
    return total


def gaussian_policy(count, claims, rho01, rho12):
    w, norm = np.linspace(-9, 9, 18_001), stats.norm
    a = rho01 / np.sqrt(rho12)
    given, of_count = norm(np.sqrt(rho12) * w, np.sqrt(1 - rho12)), norm(a * w, np.sqrt(1 - a * a))
    integrand = norm.pdf(w) * (of_count.cdf(norm.ppf(count[1])) - of_count.cdf(norm.ppf(count[0])))
    for low, high, density in claims:
        z = norm.ppf(low)
        if low == high:
            integrand *= density * given.pdf(z) / norm.pdf(z)
        else:
            integrand *= given.cdf(norm.ppf(high)) - given.cdf(z)
    return integrate.trapezoid(integrand, w) / (count[1] - count[0])


@pytest.mark.parametrize("among", ["policies", "claims"])
@pytest.mark.parametrize("with_terms", [False, True])
@pytest.mark.parametrize(
    ("kernel", "values"),
    [
        (FGM(), [0.3, 0.4, 0.05]),
        (HuangKotz(2), [-0.15, 0.1, 0.02]),
        (None, [-0.4, 0.35]),
        (None, [0.69, 0.5]),
    ],
    ids=str,
)
def test_each_policy_matches_brute_force_integration(kernel, values, with_terms, among):
    options = {"sev_kernel": kernel} if kernel else {"copula": "gaussian"}
    options |= {"among": among, "sev_family": "lognormal", **(TERMS if with_terms else {})}
    model = plain_model(POLICIES, CLAIMS, FullLikelihoodCRM, **options)
    odds = [FIXED_SHARE / (1 - FIXED_SHARE)] if with_terms else []
    expected = COUNT.logpmf(POLICIES.n)
    for i, amounts in list(enumerate(AMOUNTS))[1:]:
        ranks = count_ranks(len(amounts), among), [claim_ranks(x, with_terms) for x in amounts]
        density = (
            sarmanov_policy(*ranks, kernel, values) if kernel else gaussian_policy(*ranks, *values)
        )
        expected[i] += np.log(density)
    assert_allclose(
        model.loglikeobs([*np.log([1.3, 1.2, 0.9, *odds]), *values]), expected, atol=1e-6
    )


@pytest.mark.parametrize(
    ("estimator", "copula", "values"),
    [
        (FullLikelihoodCRM, "sarmanov", [0.3, 0.5, 0.05]),
        (FullLikelihoodCRM, "gaussian", [0.3, 0.4]),
        (sarmcrm.StepwiseCRM, "gaussian", [-0.3, 0.4]),
        (sarmcrm.MarginFirstCRM, "gaussian", [0.3]),
    ],
)
def test_derivatives_are_exact_with_mixtures_terms_and_claim_covariates(estimator, copula, values):
    rng = np.random.default_rng(0)
    model = plain_model(
        POLICIES.assign(x=rng.normal(size=len(POLICIES))),
        CLAIMS.assign(k=rng.normal(size=len(CLAIMS))),
        estimator,
        formula="n ~ x",
        sev_formula="amount ~ x + k",
        copula=copula,
        freq_family="negbin",
        sev_family=Mixture("lognormal", "gamma"),
        among="claims",
        **TERMS,
    )
    params = np.append(np.linspace(0.1, -0.2, model.nparams - len(values)), values)
    assert_allclose(model.hessian(params), central_differences(model.score, params), atol=2e-5)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-9)
    if estimator is FullLikelihoodCRM:
        assert_allclose(model.score(params), central_differences(model.loglike, params), atol=1e-5)


def test_the_hessian_is_sound_on_and_near_the_edge_of_the_coherent_set():
    model = plain_model(*paper_book(size=500), FullLikelihoodCRM)
    inside, *near = (
        model.hessian([0.7, 0.7, 0.7, 0.3, 0.34, gap - 0.25]) for gap in (1e-3, 1e-6, 0)
    )
    for hessian in near:
        assert_allclose(hessian, inside, rtol=0.05, atol=2)


def test_the_objective_keeps_its_slope_up_to_the_edge_of_the_coherent_set():
    model = plain_model(*paper_book(size=500), FullLikelihoodCRM)
    (step,) = model._equations.steps
    layout = model._equations.layout

    def at(gap):
        point = Point(layout, np.array([0.7, 0.7, 0.7, 0.3, 0.75 - gap, 0.25]), step.estimated)
        return assembly.objective(step.terms, point)

    edge, before = at(0), at(5e-6)
    assert (edge.value - before.value) / 5e-6 == pytest.approx(edge.gradient[4], rel=0.02)


def test_a_policy_of_50_000_claims_is_finite_and_right():
    size = 50_000
    u = np.random.default_rng(0).beta(1.3, 1, size)
    policies = pd.DataFrame({"policy_id": [0], "n": size})
    claims = pd.DataFrame({"policy_id": 0, "amount": stats.expon.ppf(u)})
    margins = stats.poisson.logpmf(size, size) - claims.amount.sum()
    options = {"sev_family": "exponential", "estimator": FullLikelihoodCRM}
    # With theta01 = theta012 = 0 and theta12 = 1/3, W is uniform on [-1, 1].
    w = np.linspace(-0.45, -0.3, 151)
    logs = np.array([np.log1p(x * (1 - 2 * u)).sum() for x in w])
    expected = margins + logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), w) / 2)
    sarmanov = plain_model(policies, claims, **options)
    assert sarmanov.loglike([np.log(size), 0, 0, 1 / 3, 0]) == pytest.approx(expected, abs=1e-3)
    gaussian = plain_model(policies, claims, copula="gaussian", **options)
    assert np.isfinite(gaussian.hessian([np.log(size) - 0.5, 0, 0.3, 0.4])).all()


@pytest.mark.parametrize(
    ("rho01", "rho12", "among"), [(-0.4, 0.5, "claims"), (0.6, None, "policies")]
)
def test_gaussian_moments_and_quantiles_match_an_independent_simulation(rho01, rho12, among):
    law = GaussianCRM(stats.poisson(2), stats.gamma(2), rho01, rho12, among)
    rng, size = np.random.default_rng(0), 100_000
    n = rng.poisson(2, size)
    ranks = stats.poisson(2, loc=int(among == "claims"))
    score = stats.norm.ppf(np.clip(ranks.cdf(n) - rng.random(size) * ranks.pmf(n), 1e-12, 1))
    shared = rho01 * score + np.sqrt(law.rho12 - rho01**2) * rng.normal(size=size)
    z = np.repeat(shared, n) + np.sqrt(1 - law.rho12) * rng.normal(size=n.sum())
    by_hand = np.bincount(np.repeat(np.arange(size), n), stats.gamma(2).isf(stats.norm.sf(z)), size)
    _, claims = law.rvs(size, rng=1)
    total = law.aggregate()
    for totals in (by_hand, np.bincount(claims.policy_id, claims.amount, size)):
        assert_mean(totals, law.mean())
        assert_mean((totals - law.mean()) ** 2, law.var())
        for level in (0.5, 0.99):
            assert_mean(totals <= total.ppf(level), level)


def test_gaussian_refusals():
    with pytest.raises(ValueError, match=r"rho01\*\*2 <= rho12"):
        GaussianCRM(stats.poisson(2), stats.gamma(2), 0.8, 0.3)
    with pytest.raises(ValueError, match="closed form only for the Sarmanov"):
        plain_model(POLICIES, CLAIMS, sarmcrm.CompositeCRM, copula="gaussian")


@pytest.fixture(scope="module")
def gaussian_book():
    return GaussianCRM(stats.poisson(2), stats.gamma(2), -0.3, 0.5).rvs(2000, rng=0)


@pytest.fixture(scope="module")
def gaussian_fit(gaussian_book):
    return plain_model(*gaussian_book, FullLikelihoodCRM, copula="gaussian").fit()


def test_a_gaussian_truth_is_recovered_and_ranked_first(gaussian_book, gaussian_fit):
    truth = [np.log(2), np.log(2), np.log(2), -0.3, 0.5]
    stepwise = plain_model(*gaussian_book, copula="gaussian").fit()
    for results in (gaussian_fit, stepwise):
        assert np.abs((results.params - truth) / results.bse).max() < 3.5
    with ignoring():
        sarmanov = plain_model(*gaussian_book, FullLikelihoodCRM).fit()
    assert sarmcrm.rank_fits([sarmanov, gaussian_fit]).index[0] == "gaussian"
    assert "copula='gaussian'" in str(sarmanov.summary())


def test_criteria_and_errors_are_those_of_a_true_likelihood(gaussian_fit):
    model, params = gaussian_fit.model, gaussian_fit.params
    assert gaussian_fit.aic == pytest.approx(-2 * model.loglike(params) + 2 * 5)
    assert gaussian_fit.bic == pytest.approx(-2 * model.loglike(params) + 5 * np.log(2000))
    nonrobust = model.fit(cov_type="nonrobust")
    assert_allclose(nonrobust.cov_params(), np.linalg.inv(-model.hessian(params)), rtol=1e-5)
    assert_allclose(nonrobust.bse, gaussian_fit.bse, rtol=0.1)


def test_everything_after_a_gaussian_fit_works(gaussian_fit):
    for kind in ("count", "conditional"):
        residuals = gaussian_fit.quantile_residuals(kind, rng=0)
        assert abs(residuals.std() - 1) < 0.05
    assert stats.kstest(gaussian_fit.quantile_residuals("pair", rng=0), "norm").pvalue > 0.001
    law = gaussian_fit.get_distribution()
    assert isinstance(law, GaussianCRM)
    assert gaussian_fit.aggregate().var() == pytest.approx(2000 * law.var())
    _, spread, _ = gaussian_fit.bootstrap(20, rng=0, progress=False)
    assert_allclose(spread, gaussian_fit.bse, rtol=0.6)


def test_the_likelihood_ratio_and_its_references():
    policies, claims = paper_book(size=600, thetas=(0.1, 0.4, 0))
    policies["x"] = np.random.default_rng(0).normal(size=600)
    options = {"estimator": FullLikelihoodCRM, "copula": "gaussian"}
    model = plain_model(policies, claims, **options)
    small, wide = model.fit(), plain_model(policies, claims, formula="n ~ x", **options).fit()
    statistic, pvalue, df = wide.compare_lr_test(small)
    assert statistic == pytest.approx(wide.tvalues["freq_x"] ** 2, rel=0.2, abs=0.01)
    assert (pvalue, df) == (pytest.approx(stats.chi2.sf(statistic, 1)), 1)
    with ignoring():
        negbin = plain_model(policies, claims, freq_family="negbin", **options).fit()
        independent = model.fit(fixed={"rho01": 0, "rho12": 0})
    assert negbin.compare_lr_test(small)[1] == 1  # it ends on the Poisson
    law = sarmcrm.GaussianCRM(stats.nbinom(8, 0.8), stats.gamma(2), 0.1, 0.2)
    spread = law.rvs(600, rng=0)
    negbin, poisson = (
        plain_model(*spread, freq_family=f, **options).fit() for f in ("negbin", "poisson")
    )
    statistic, pvalue, _ = negbin.compare_lr_test(poisson)
    assert statistic > 1
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="boundary"):
        small.compare_lr_test(independent)
    with pytest.raises(ValueError, match="not nested"):
        wide.compare_lr_test(plain_model(policies, claims, sev_family="weibull", **options).fit())
    with pytest.raises(NotImplementedError, match="composite"):
        wide.compare_lr_test(plain_model(policies, claims).fit())
