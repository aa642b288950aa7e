"""The fitted tail against SciPy's maximum, and its errors against a sandwich by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from sarmcrm.families import Mixture
from sarmcrm.tests.books import heavy_book, independent_book, tail_model
from sarmcrm.tests.helpers import central_differences, ignoring, influence_of_steps


def test_the_tail_maximises_scipys_density_with_the_prior(pareto_book, tail_fit):
    policies, claims = pareto_book
    predictor = (
        tail_fit.params["sev_Intercept"] + tail_fit.params["sev_x"] * policies.x[claims.policy_id]
    )
    predictor += tail_fit.params["sev_log_shift"]  # the likelihood's own location
    z = np.sort(claims.amount.to_numpy() / np.exp(predictor.to_numpy()))
    size, threshold = (
        round(min(0.05 * len(z), 3 * len(z) ** 0.5)),
        tail_fit.params.filter(like="thresh"),
    )
    excess = z[-size:] / np.exp(threshold.iloc[0]) - 1
    assert tail_fit.tail["claims"] == size and excess[0] > 0

    def loss(x):
        prior = 4 * np.log(x[0]) + 5 * np.log1p(-x[0])
        return -stats.genpareto.logpdf(excess, x[0], scale=x[1]).sum() - prior

    found = optimize.minimize(loss, [0.5, 1], bounds=[(0.01, 0.99), (0.01, 9)], tol=1e-12).x
    assert_allclose(
        [tail_fit.tail["xi"], tail_fit.tail["scale"] / tail_fit.tail["threshold"]], found, rtol=1e-4
    )
    assert special.expit(tail_fit.params["sev_logit_tail_share"]) == pytest.approx(size / len(z))


@pytest.mark.parametrize(("claims", "size"), [(200, 20), (1000, 50), (6400, 240)])
def test_the_tail_holds_a_twentieth_of_the_claims_within_its_two_bounds(claims, size):
    book = independent_book(stats.genpareto.rvs(0.4, size=claims, random_state=0))
    with ignoring():
        results = tail_model(*book, sev_formula="amount ~ 1").fit(fixed={"theta01": 0})
    assert results.tail["claims"] == size


def test_a_claim_that_is_censored_for_the_body_is_on_no_fixed_amount():
    losses = 1000 * stats.genpareto.rvs(0.4, size=1100, random_state=0)
    free = np.sort(losses[losses > 100])[::-1]
    amounts = np.append(free, [30_000.0] * 40)
    options = {"sev_formula": "amount ~ 1", "deductible": 100.0, "fixed_amounts": [30_000]}
    with ignoring():
        results = tail_model(*independent_book(amounts), **options).fit(fixed={"theta01": 0})
    mean, shape, odds = np.exp(results.params.iloc[1:4])
    body, size = stats.gamma(shape, scale=mean / shape), round(0.05 * len(amounts))
    cap = stats.gmean(free[size - 1 : size + 1])
    by_hand = size * body.logsf(cap) + body.logpdf(free[size:]).sum() + 40 * np.log(odds)
    by_hand -= len(amounts) * np.log(body.sf(100) + odds)
    assert results.llf_steps[1] == pytest.approx(by_hand)


def test_the_estimates_and_errors_are_those_of_a_censored_body_and_a_pareto_tail():
    policies, claims = heavy_book(1500)
    results = tail_model(policies, claims, sev_fit="joint").fit(fixed={"theta01": 0})
    shapes = ["log_shape", "log_tail_threshold", "log_tail_scale", "logit_tail_xi"]
    names = [f"sev_{name}" for name in ("Intercept", "x", *shapes)]
    found = results.params[names].to_numpy()
    share = special.expit(results.params["sev_logit_tail_share"])
    amounts, owner = claims.amount.to_numpy(), claims.policy_id.to_numpy()
    design = sm.add_constant(policies.x.to_numpy()[owner])
    size = round(0.05 * len(amounts))

    # The body is censored halfway between two residuals of a regression on logs.
    pilot = sm.OLS(np.log(amounts), design).fit()
    caps = np.exp(pilot.fittedvalues + np.sort(pilot.resid)[-size - 1 :][:2].mean())
    cuts = np.exp(design @ found[:2] + found[3])  # which stay fixed in money

    def body(p):
        shape, scale = np.exp(p[2]), np.exp(design @ p[:2] - p[2])
        exact = stats.gamma.logpdf(amounts, shape, scale=scale)
        censored = stats.gamma.logsf(caps, shape, scale=scale)
        return np.bincount(owner, np.where(amounts > caps, censored, exact))

    def tail(p):
        threshold, xi = np.exp(design @ p[:2] + p[3]), special.expit(p[5])
        scale = threshold * np.exp(p[4])
        above = np.log(share) + stats.genpareto.logpdf(amounts, xi, threshold, scale)
        below = np.log1p(-share * (1 + xi * (cuts - threshold) / scale) ** (-1 / xi))
        prior = 4 * np.log(xi) + 5 * np.log1p(-xi)
        return np.bincount(owner, np.where(amounts > cuts, above, below)), prior

    # The prior is a last unit.
    steps = [
        (lambda p: np.append(body(p), 0), [0, 1, 2]),
        (lambda p: np.append(*tail(p)), [3, 4, 5]),
    ]
    influence, move = influence_of_steps(steps, found)
    assert_allclose(move, 0, atol=1e-5)
    # Its score has the variance of its curvature, or its own square if that is larger.
    xi = special.expit(found[5])
    influence[-1] *= max(np.sqrt(9 * xi * (1 - xi)) / abs(4 - 9 * xi), 1)
    covariance = influence.T @ influence
    assert_allclose(results.cov_params().loc[names, names], covariance, rtol=1e-3, atol=1e-7)

    error = np.sqrt(covariance[5, 5])
    interval = special.expit(stats.norm.interval(0.95, found[5], error))
    shown = results.tail[["xi_std_err", "xi_lower", "xi_upper"]]
    assert_allclose(shown, [xi * (1 - xi) * error, *interval], rtol=1e-3)

    def layer(p):
        """The expected payment from 20,000 to 200,000 at x = 0. The last of p is the count's."""
        threshold = np.exp(p[0] + p[3])
        law = stats.genpareto(special.expit(p[5]), threshold, threshold * np.exp(p[4]))
        return np.exp(p[6]) * share * integrate.fixed_quad(law.sf, 2e4, 2e5, n=60)[0]

    names.append("freq_Intercept")
    gradient = central_differences(layer, results.params[names])
    price = results.get_prediction({"x": 0.0}, deductible=2e4, limit=2e5, payment=True)
    assert_allclose(price.predicted, layer(results.params[names].to_numpy()), rtol=1e-5)
    assert_allclose(price.se**2, gradient @ results.cov_params().loc[names, names] @ gradient, 1e-3)


@pytest.mark.parametrize(
    ("family", "sev_fit"),
    [
        ("lognormal", "joint"),
        ("weibull", "joint"),
        (Mixture("gamma", "lognormal"), "joint"),
        ("lognormal", None),  # here the mean does not determine the scale
    ],
)
def test_a_tail_is_recovered_under_deductibles_limits_and_fixed_amounts(family, sev_fit):
    policies, claims = heavy_book(8000)
    policies["floor"] = np.where(policies.index % 2, 200.0, 1500.0)
    claims.loc[::7, "amount"] = 30_000.0  # a fixed amount that lies within the tail
    claims = claims[claims.amount > policies.floor.to_numpy()[claims.policy_id]]
    claims = claims.assign(amount=claims.amount.clip(upper=1e5))
    options = {"deductible": "floor", "limit": 1e5, "fixed_amounts": [3e4], "mismatch": "recount"}
    options["sev_fit"] = sev_fit
    with ignoring():
        results = tail_model(
            policies, claims, formula="n ~ C(floor) * x", sev_family=family, order=2, **options
        ).fit()
    assert results.converged
    assert abs(results.tail["xi"] - 0.6) < 3 * results.tail["xi_std_err"]
    layers = results.layer_costs([5000, 3e4])
    assert (abs(layers.expected - layers.actual) < 3 * layers.std_err).all()
