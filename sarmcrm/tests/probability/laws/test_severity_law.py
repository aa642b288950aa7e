"""Claims under deductibles, limits and fixed amounts, against quadrature and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sarmcrm.tests.helpers import assert_mean, paper_book, plain_model


@pytest.fixture(scope="module", params=["sarmanov", "gaussian"])
def coherent_fit(request):
    among = "policies" if request.param == "sarmanov" else "claims"
    return plain_model(*paper_book(), copula=request.param, among=among, coherent=True).fit()


def test_a_raised_deductible_prices_the_layer(coherent_fit):
    layer = coherent_fit.predict(deductible=1.5, limit=4, payment=True)
    assert_allclose(
        layer, coherent_fit.predict(limit=4) - coherent_fit.predict(limit=1.5), rtol=1e-7
    )


@pytest.mark.filterwarnings("ignore::sarmcrm.BoundaryWarning")
def test_a_layers_law_is_that_of_the_losses_that_reach_it(coherent_fit):
    policies, claims = coherent_fit.get_distribution().rvs(150_000, rng=0)
    claims = claims[claims.amount > 1.5].assign(amount=lambda c: c.amount.clip(upper=4) - 1.5)
    counts = np.bincount(claims.policy_id, minlength=len(policies))
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    terms = {"deductible": 1.5, "limit": 4, "payment": True}
    law = coherent_fit.get_distribution(**terms)
    samples = {
        "count": counts,
        "mean": totals,
        "var": (totals - totals.mean()) ** 2,
        "claimant": claims.groupby("policy_id").amount.mean(),
    }
    for which, sample in samples.items():
        assert_mean(sample, coherent_fit.predict(which=which, **terms).iloc[0])
    assert_mean(samples["claimant"], law.claimant.mean())
    assert_mean(claims.amount[counts[claims.policy_id] == 1], law.conditional(1).mean())
    assert_mean(counts == 2, law.count.pmf(2))
    total = law.aggregate()
    for x in (0, 2.5 - 1e-6, 2.5, 6):
        assert_mean(totals <= x, total.cdf(x))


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


def test_a_fixed_amount_does_not_move_with_the_predictor(two_part_book):
    results = plain_model(
        *two_part_book, sev_offset=0.0, fixed_amounts=[1000], among="claims", order=1
    ).fit()
    one, two = (results.predict(which="severity", sev_offset=np.log(k)).iloc[0] for k in (1, 2))
    assert 2 * one - two == pytest.approx(1000 * np.mean(two_part_book[1].amount == 1000), rel=0.02)
