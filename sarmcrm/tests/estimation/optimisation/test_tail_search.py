"""The fitted tail against SciPy's maximum, and its errors against their spread over books."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sarmcrm.families import Mixture
from sarmcrm.tests.books import heavy_book, tail_model
from sarmcrm.tests.helpers import ignoring


def test_the_tail_maximises_scipys_density_with_the_prior(pareto_book, tail_fit):
    policies, claims = pareto_book
    predictor = (
        tail_fit.params["sev_Intercept"] + tail_fit.params["sev_x"] * policies.x[claims.policy_id]
    )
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


def test_the_errors_match_the_spread_over_books():
    fits = [tail_model(*heavy_book(1500, rng=seed)).fit() for seed in range(60)]
    quote = {"x": 0.0}
    layers = [r.get_prediction(quote, deductible=2e4, limit=2e5, payment=True) for r in fits]
    logs = [np.log(layer.predicted[0]) for layer in layers]
    errors = [layer.se[0] / layer.predicted[0] for layer in layers]
    assert np.std(logs) / np.mean(errors) == pytest.approx(1, abs=0.28)  # three standard errors
    thresholds = [(r.params.iloc[5], r.bse.iloc[5]) for r in fits]
    values, errors = np.transpose(thresholds)
    assert np.std(values) / np.mean(errors) == pytest.approx(1, abs=0.28)


@pytest.mark.parametrize("family", ["lognormal", "weibull", Mixture("gamma", "lognormal")])
def test_a_tail_is_recovered_under_deductibles_limits_and_fixed_amounts(family):
    policies, claims = heavy_book(8000)
    policies["floor"] = np.where(policies.index % 2, 200.0, 1500.0)
    claims.loc[::7, "amount"] = 30_000.0  # a fixed amount that lies within the tail
    claims = claims[claims.amount > policies.floor.to_numpy()[claims.policy_id]]
    claims = claims.assign(amount=claims.amount.clip(upper=1e5))
    options = {"deductible": "floor", "limit": 1e5, "fixed_amounts": [3e4], "mismatch": "recount"}
    with ignoring():
        results = tail_model(
            policies, claims, formula="n ~ C(floor) * x", sev_family=family, order=2, **options
        ).fit()
    assert results.converged
    assert abs(results.tail["xi"] - 0.6) < 3 * results.tail["xi_std_err"]
    layers = results.layer_costs([5000, 3e4])
    assert (abs(layers.expected - layers.actual) < 3 * layers.std_err).all()
