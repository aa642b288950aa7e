"""sev_fit="mean" against a gamma GLM, against quadrature, and through all that uses a fit."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sarmcrm
from sarmcrm.tests.books import (
    TWO_PARTS,
    glm_book,
    glm_book_model,
    heavy_book,
    redrawn,
    tail_model,
    with_totals,
)
from sarmcrm.tests.helpers import (
    QUIET,
    central_differences,
    ignoring,
    plain_model,
    reopened,
    replication_generators,
)

COEFFICIENTS = ["sev_Intercept", "sev_x"]
GAMMA = sm.families.Gamma(sm.families.links.Log())
HEAP = 1200.0


def skewed_book(size=1500):
    """Lognormal losses that share a policy's risk, and whose shape changes with x."""
    policies, claims = glm_book(0, size)
    rng = np.random.default_rng(1)
    x, risk = policies.x.to_numpy()[claims.policy_id], rng.normal(0, 0.2, size)[claims.policy_id]
    policies["n"] = np.bincount(claims.policy_id, minlength=size)
    policies["copies"], policies["trend"] = rng.integers(1, 4, size), rng.normal(0, 0.1, size)
    return policies, claims.assign(amount=rng.lognormal(7 + 0.1 * x + risk, 0.6 + 0.1 * x))


def mean_fit(policies, claims, **options):
    with ignoring():
        results = glm_book_model(policies, claims, sev_fit="mean", **options).fit()
    assert results.converged
    return results


def assert_equal_to_the_glm(results, glm, **covariance):
    # Newton's method gives the errors the observed curvature, which the sandwich needs.
    expected = glm.fit(glm.fit(tol=1e-12).params, method="newton", **covariance)
    assert_allclose(results.params[COEFFICIENTS], expected.params, rtol=1e-5)
    assert_allclose(results.bse[COEFFICIENTS], expected.bse, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"copula": "gaussian"}, {"order": 2}, {"sev_family": "exponential"}],
    ids=str,
)
def test_a_plain_family_has_the_coefficients_and_errors_of_a_gamma_glm(options):
    policies, claims = skewed_book()
    rows = claims.merge(policies)
    glm = sm.GLM.from_formula("amount ~ x", rows, family=GAMMA, offset=rows.trend)
    by_policy = {"groups": rows.policy_id, "use_correction": False}
    results = mean_fit(policies, claims, sev_offset="trend", **options)
    assert_equal_to_the_glm(results, glm, cov_type="cluster", cov_kwds=by_policy)


@pytest.mark.parametrize("family", ["lognormal", "weibull"])
def test_a_family_whose_scale_is_not_its_mean_has_the_mean_claims_of_a_gamma_glm(family):
    policies, claims = skewed_book()
    rows, new = claims.merge(policies), pd.DataFrame({"x": range(4)})
    glm = sm.GLM.from_formula("amount ~ x", rows, family=GAMMA)
    by_policy = {"groups": rows.policy_id, "use_correction": False}
    glm = glm.fit(glm.fit().params, method="newton", cov_type="cluster", cov_kwds=by_policy)
    expected = glm.get_prediction(new)
    found = mean_fit(policies, claims, sev_family=family).get_prediction(new, "observed")
    assert_allclose(found.predicted, expected.predicted_mean, rtol=1e-4)
    assert_allclose(found.se, expected.se_mean, rtol=1e-3)


def test_totals_have_the_coefficients_and_errors_of_a_gamma_glm_of_the_averages():
    table = with_totals(*skewed_book())
    with ignoring():
        results = sarmcrm.TotalsCRM.from_formula("n ~ x", table, sev_formula="total ~ x").fit()
    rows = table[table.n > 0]
    glm = sm.GLM.from_formula("I(total / n) ~ x", rows, family=GAMMA, var_weights=rows.n)
    assert_equal_to_the_glm(results, glm, cov_type="HC0")


def book_with(terms):
    """The skewed book as it is seen under these terms, and the keywords that declare them."""
    policies, claims = skewed_book()
    policies["own"] *= "deductible" in terms
    options = {"deductible": "own"} if "deductible" in terms else {}
    if "fixed" in terms:
        claims.loc[::8, "amount"], options["fixed_amounts"] = HEAP, [HEAP]
    claims = claims[claims.amount > policies.own.to_numpy()[claims.policy_id]].copy()
    policies["cap"], claims["so_far"] = np.inf, np.inf
    if "limit" in terms:
        policies["cap"], options["limit"] = np.where(policies.index % 2, 6000.0, np.inf), "cap"
        claims["amount"] = np.minimum(claims.amount, policies.cap.to_numpy()[claims.policy_id])
    if "open" in terms:
        is_open = (claims.index % 16 == 1) & (claims.amount > 1000)
        claims.loc[is_open, ["amount", "so_far"]], options["limit"] = 1000.0, "so_far"
    if "weights" in terms:
        options["freq_weights"] = "copies"
    else:
        policies["copies"] = 1
    return policies, claims, options | {"tail": "pareto" if "tail" in terms else None}


def unit_density(params):
    """A lognormal at scale 1 with any Pareto tail, and the point where that starts."""
    body = stats.lognorm(np.exp(params["sev_log_sigma"]))
    if "sev_logit_tail_xi" not in params:
        return body.pdf, 1.0
    share, xi = special.expit(params[["sev_logit_tail_share", "sev_logit_tail_xi"]])
    start, spread = np.exp(params[["sev_log_tail_threshold", "sev_log_tail_scale"]])
    tail, below = stats.genpareto(xi, start, spread * start), body.cdf(start)
    return lambda z: np.where(
        z > start, share * tail.pdf(z), (1 - share) * body.pdf(z) / below
    ), start


def integral(function, *edges):
    """Gauss's rule on the log scale, between each two edges."""
    logs = np.log(np.unique(np.clip(edges, 1e-4, 1e5)))
    return sum(
        integrate.fixed_quad(lambda t: function(np.exp(t)) * np.exp(t), low, high, n=100)[0]
        for low, high in pairwise(logs)
    )


@pytest.mark.parametrize(
    "terms",
    [
        "deductible limit weights",
        "deductible open",
        "deductible fixed",
        "tail",
        "tail deductible limit fixed weights",
        "tail open fixed",
    ],
)
def test_the_equations_of_the_mean_hold_by_quadrature(terms):
    policies, claims, options = book_with(terms)
    params = mean_fit(policies, claims, sev_family="lognormal", **options).params
    density, kink = unit_density(params)
    odds = np.exp(params.filter(like="odds")).sum()
    rows = claims.merge(policies)
    rows["scale"] = np.exp(params["sev_Intercept"] + params["sev_x"] * rows.x)
    is_fixed, u = rows.amount == HEAP, np.inf
    others = rows.loc[rows.index.repeat(rows.copies * ~is_fixed)]
    k = np.quantile((others.amount - others.own) / others.scale, 0.5, method="inverted_cdf")
    if "tail" in terms:  # halfway, on the log scale, between two neighbouring losses
        losses = others.amount / (others.own + k * others.scale)
        falling = np.sort(losses)[::-1]
        below = falling[round(0.005 * len(falling))]
        u = np.sqrt(below * falling[falling > below].min())

    def mean_above(amount, rows):
        scale, own, limit = rows.iloc[0][["scale", "own", "cap"]]
        low, cap = amount / scale, min(u * (own / scale + k), limit / scale)
        edges = np.maximum([low, kink, cap, np.inf], low)
        heap = odds * (amount <= HEAP)
        cost = scale * integral(lambda z: np.minimum(z, cap) * density(z), *edges) + heap * HEAP
        if "tail" in terms:  # the chance beyond the last edge is not negligible here
            chance = 1 - integral(density, 0, min(kink, low), low)
            cost += scale * cap * (chance - integral(density, *edges))
            return cost / (chance + heap)
        return cost / (integral(density, *edges) + heap)

    seen = np.minimum(rows.amount, u * (rows.own + k * rows.scale)).mask(is_fixed, HEAP)
    ratios = seen * np.nan
    for (_, own, _, so_far), alike in rows.groupby(["x", "own", "cap", "so_far"]):
        ultimate = mean_above(so_far, alike) if so_far < np.inf else seen[alike.index]
        ratios[alike.index] = ultimate / mean_above(own, alike)
    averages = [np.average(ratios, weights=rows.copies * column) for column in (1, rows.x)]
    assert_allclose(averages, 1, atol=5e-5)


@pytest.mark.parametrize("terms", ["", "deductible limit weights", "deductible open fixed"])
def test_the_hessian_is_the_derivative_of_the_score(terms):
    policies, claims, options = book_with(terms)
    results = mean_fit(policies, claims, sev_family="lognormal", **options)
    model, params = results.model, results.params
    exact = model.hessian(params)
    sizes = np.sqrt(np.abs(np.outer(np.diag(exact), np.diag(exact))))
    assert_allclose(exact / sizes, central_differences(model.score, params) / sizes, atol=1e-3)


def test_with_a_tail_the_means_equations_move_with_the_shapes_as_the_hessian_says():
    policies, claims, options = book_with("tail deductible")
    results = mean_fit(policies, claims, sev_family="lognormal", **options)
    model, params = results.model, results.params
    shapes = ["sev_log_sigma", "sev_logit_tail_share", "sev_log_tail_scale", "sev_logit_tail_xi"]
    block = np.ix_(*map(params.index.get_indexer, (COEFFICIENTS, shapes)))
    numerical = central_differences(model.score, params)
    assert_allclose(model.hessian(params)[block], numerical[block], rtol=0.01)


def test_llf_is_the_log_likelihood_of_the_law_that_prices():
    policies, claims = glm_book(0, 1500)  # gamma claims, so that a lognormal needs a shift
    model = glm_book_model(policies, claims, sev_family="lognormal", sev_fit="mean")
    with ignoring():
        results = model.fit(fixed={"theta01": 0})
    assert abs(results.params["sev_log_shift"]) > 0.01
    rows, sigma = claims.merge(policies), np.exp(results.params["sev_log_sigma"])
    medians = results.predict(rows, "observed") / np.exp(sigma**2 / 2)
    expected = stats.lognorm.logpdf(rows.amount, sigma, scale=medians).sum()
    expected += stats.poisson.logpmf(model.endog, results.predict(which="count")).sum()
    found = [results.llf, model.loglike(results.params), model.loglikeobs(results.params).sum()]
    assert_allclose(found, expected, rtol=1e-9)


def test_the_shift_and_the_shape_maximise_the_likelihood_with_the_scales_held():
    policies, claims = skewed_book()
    model = glm_book_model(policies, claims, sev_family="lognormal", sev_fit="mean")
    with ignoring():
        params = model.fit(fixed={"theta01": 0}).params
    rows = claims.merge(policies)
    logs = np.log(rows.amount) - params["sev_Intercept"] - params["sev_x"] * rows.x
    expected = [logs.mean(), np.log(logs.std(ddof=0))]
    assert_allclose(params[["sev_log_shift", "sev_log_sigma"]], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "joint"),
        ({"sev_family": "mixture"}, "mean"),
        ({"tail": "pareto"}, "mean"),
        ({"sev_formula": "amount ~ shrink(x)"}, "mean"),
        ({"sev_family": TWO_PARTS}, "joint"),
        ({"formula": "~ shrink(x)"}, "joint"),
        ({"sev_formula": "amount ~ smooth(trend)"}, "joint"),
        ({"sev_family": "mixture", "among": "policies"}, "joint"),
        ({"tail": "pareto", "sev_fit": "joint"}, "joint"),
        ({"tail": "pareto", "estimator": sarmcrm.MarginFirstCRM}, "joint"),
    ],
    ids=str,
)
def test_the_defaults(options, expected):
    defaults = {"sev_formula": "amount ~ x", "among": "claims"}
    model = plain_model(*skewed_book(400), **defaults | options)
    assert model.sev_fit == expected
    assert ("sev_log_shift" in model.exog_names) == (expected == "mean")


def test_refusals_name_the_remedy():
    book = skewed_book(400)
    with pytest.raises(ValueError, match="needs among='claims'"):
        glm_book_model(*book, sev_fit="mean", among="policies")
    with pytest.raises(ValueError, match="'mean' or 'joint', not 'glm'"):
        glm_book_model(*book, sev_fit="glm")


@pytest.fixture(scope="module")
def tailed():
    policies, claims = heavy_book(1000, xi=0.3)
    book = policies.assign(client=policies.index // 4, year=policies.index % 4), claims
    return book, tail_model(*book).fit()


def test_the_values_of_a_joint_fit_serve_as_a_start(tailed):
    book, results = tailed
    with ignoring():
        joint = tail_model(*book, sev_fit="joint").fit().params
    for start in (joint, joint[::-1], joint.to_numpy()):
        again = results.model.fit(start_params=start)
        assert_allclose((again.params - results.params)[COEFFICIENTS], 0, atol=1e-3)


def test_each_draw_of_the_bootstrap_is_a_fit_to_the_mean():
    book = skewed_book(600)
    _, _, draws = mean_fit(*book, sev_family="lognormal").bootstrap(3, **QUIET)
    books = [redrawn(*book, "policy_id", rng) for rng in replication_generators(3)]
    assert_allclose(draws, [mean_fit(*b, sev_family="lognormal").params for b in books], atol=1e-4)


def test_simulated_tests_reject_what_is_false_and_no_more(tailed):
    _, results = tailed
    assert results.bootstrap_test("sev_x = 0", 9, **QUIET).pvalue == pytest.approx(1 / 10)
    near = {"sev_x": results.params["sev_x"] + results.bse["sev_x"] / 100}
    assert results.bootstrap_test(near, 9, **QUIET).pvalue > 0.5
    assert mean_fit(*skewed_book()).diagnose(9, **QUIET).table.pvalue["observed"] == 1 / 10
    assert results.diagnose(4, **QUIET).table.pvalue.notna().all()


def test_the_profile_peaks_at_the_estimate_with_the_curvature_of_its_step(tailed):
    _, results = tailed
    step = results.bse["theta01"] / 2
    low, peak, high = results.profile_theta01(results.params["theta01"] + step * np.arange(-1, 2))
    assert peak > max(low, high)
    assert abs(high - low) < 0.1 * (2 * peak - low - high)


def test_the_tails_plot_the_experience_and_a_saved_file(tailed):
    (policies, _), results = tailed
    assert all(axes.lines for axes in results.plot_tail().axes)
    pyplot.close("all")
    rows = policies[:5].assign(year=4)
    rating = results.experience("client", "year", fixed={"prior_claims": 3, "decay": 0.8})
    strangers = rows.assign(client=-1)
    assert_allclose(rating.predict(strangers), results.predict(rows), rtol=0.02)
    assert_allclose(reopened(rating).predict(rows), rating.predict(rows))
    for remove_data in (False, True):
        loaded = reopened(results, remove_data=remove_data)
        assert loaded.model.sev_fit == "mean"
        assert str(loaded.summary()) == str(results.summary())
        assert_allclose(*(r.get_prediction(rows).summary_frame() for r in (loaded, results)))
    assert_allclose(reopened(results).model.fit().params, results.params, atol=1e-6)
