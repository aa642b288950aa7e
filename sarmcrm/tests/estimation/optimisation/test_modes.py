"""The search for the highest mode, against SciPy's from many starts and the profile."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import sarmcrm
from sarmcrm import CompositeCRM
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


@pytest.mark.parametrize("seed", range(6))
def test_composite_returns_the_highest_mode(seed):
    policies, claims = paper_book(thetas=(0.5, 0.5, 0), size=500, rng=seed)

    def loss(p):
        mu, shape, mean = np.exp(p[:3])
        kappa, x = -(special.i0e(2 * mu) + special.i1e(2 * mu)), claims.amount.to_numpy()
        slope = 1 - 2 * special.gammainc(shape, x * shape / mean)
        pooled = stats.gamma.logpdf(x, shape, scale=mean / shape) + np.log1p(p[3] * kappa * slope)
        return -stats.poisson.logpmf(policies.n.to_numpy(), mu).sum() - pooled.sum()

    bounds = [(-3, 3)] * 3 + [(-1, 1)]
    best = min(
        optimize.minimize(loss, [0.7] * 3 + [t], bounds=bounds).fun
        for t in np.linspace(-0.95, 0.95, 7)
    )
    with ignoring():
        results = plain_model(policies, claims, CompositeCRM).fit()
    assert -best - 1e-6 < results.llf < -best + 1e-2
    assert results.llf == pytest.approx(-loss(results.params.to_numpy()[[0, 2, 1, 3]]))


def test_a_rival_mode_is_reported():
    """At low frequency the composite profile is often two-humped; each report must be real."""
    reported = 0
    for seed in range(25):
        with ignoring():
            results = plain_model(
                *paper_book(mu=0.5, size=1000, rng=seed), sarmcrm.CompositeCRM
            ).fit()
        if "second mode" in str(results.summary()):
            heights = np.pad(results.profile_theta01().to_numpy(), 1, constant_values=-np.inf)
            assert np.sum((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])) >= 2
            reported += 1
    assert reported


def test_profile_is_the_fit_at_each_fixed_theta01(paper_fit):
    profile = paper_fit.profile_theta01([-0.5, 0.8])
    for theta01, height in profile.items():
        with ignoring():
            assert height == pytest.approx(
                paper_fit.model.fit(fixed={"theta01": theta01}).llf_steps[1], abs=1e-3
            )
