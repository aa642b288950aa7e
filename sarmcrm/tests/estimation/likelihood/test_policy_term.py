"""The full likelihood against brute-force integration and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm import FullLikelihoodCRM
from sarmcrm._estimation.likelihood import assembly
from sarmcrm._estimation.parameters import Point
from sarmcrm.families import Mixture
from sarmcrm.kernels import FGM, HuangKotz
from sarmcrm.tests.books import TINY_AMOUNTS, TINY_CLAIMS, TINY_POLICIES
from sarmcrm.tests.helpers import central_differences, paper_book, plain_model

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
    model = plain_model(TINY_POLICIES, TINY_CLAIMS, FullLikelihoodCRM, **options)
    odds = [FIXED_SHARE / (1 - FIXED_SHARE)] if with_terms else []
    expected = COUNT.logpmf(TINY_POLICIES.n)
    for i, amounts in list(enumerate(TINY_AMOUNTS))[1:]:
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
        TINY_POLICIES.assign(x=rng.normal(size=len(TINY_POLICIES))),
        TINY_CLAIMS.assign(k=rng.normal(size=len(TINY_CLAIMS))),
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
