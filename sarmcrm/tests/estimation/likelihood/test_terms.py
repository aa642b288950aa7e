"""The stepwise objectives against the paper's densities and SciPy's laws."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sarmcrm
from sarmcrm._estimation.likelihood.tuples import TUPLES_PER_CLAIM, claim_tuples
from sarmcrm.kernels import FGM, HuangKotz
from sarmcrm.tests.helpers import central_differences, ignoring, paper_book, plain_model
from sarmcrm.tests.probability.own_families import Geometric


@pytest.mark.parametrize("pairs", ["all", "first"])
def test_objectives_are_the_papers_densities(pairs):
    policies, claims = paper_book(size=150)
    with ignoring():
        results = plain_model(policies, claims, pairs=pairs).fit()
    mu, shape, rate = results.natural_params().estimate[["lambda", "alpha", "beta"]]
    law = sarmcrm.SarmanovCRM(
        stats.poisson(mu), stats.gamma(shape, scale=1 / rate), *results.params[-3:]
    )
    n, third = claims.merge(policies).n, 0.0
    for _, x in claims.groupby("policy_id").amount:
        if len(x) > 1:
            a, b = np.array(list(permutations(x, 2))).T
            terms = np.log(law.h2(len(x), a, b) / law.h1(len(x), a))
            third += terms[0] if pairs == "first" else terms.sum() / 2 / (len(x) - 1)
    second = np.log(law.h1(n, claims.amount) / law.count.pmf(n)).sum()
    assert_allclose(results.llf_steps, [law.count.logpmf(policies.n).sum(), second, third])


@pytest.mark.parametrize("order", [2, 3])
def test_a_huge_policy_costs_linear_time_and_ignores_row_order(order):
    policies, claims = paper_book(size=800)
    extra = pd.DataFrame(
        {"policy_id": 0, "amount": stats.gamma(2).rvs(1500, random_state=0).round(2) + 0.01}
    )
    claims = pd.concat([claims, extra])
    options = {"mismatch": "recount", "freq_family": "negbin", "order": order}
    with ignoring():
        a, b = (
            plain_model(policies, c, **options).fit()
            for c in (claims, claims.sort_values("amount"))
        )
    assert_allclose(a.params, b.params, atol=1e-6)
    data = a.model._tables.portfolio
    members, weights = claim_tuples(data, order, "all")
    assert len(weights) <= TUPLES_PER_CLAIM * len(claims)
    per_claim = np.bincount(members.ravel(), np.tile(weights, order), len(claims))
    assert_allclose(per_claim, data.claim_rows[data.policy] >= order)


class TestPolicyTerms:
    @staticmethod
    def book(size):
        """Losses above a deductible, by SciPy's truncated normal, then capped."""
        parts = []
        for i, deductible in enumerate((0.5, 2.0)):
            above = stats.truncnorm((np.log(deductible) - 0.3) / 1.1, np.inf, 0.3, 1.1)
            policies, claims = paper_book(size=size, rng=i, severity=stats.uniform())
            claims["amount"] = np.minimum(np.exp(above.ppf(claims.amount)), 9.0)
            parts.append(
                [
                    t.assign(policy_id=t.policy_id + i * size, d=deductible)
                    for t in (policies, claims)
                ]
            )
        return [pd.concat(tables, ignore_index=True) for tables in zip(*parts)]

    def test_a_truncated_and_censored_truth_is_recovered(self):
        results = plain_model(
            *self.book(8000), sev_family="lognormal", deductible="d", limit=9
        ).fit()
        truth = [np.log(2), 0.3, np.log(1.1), 0.36, 0.36, 0]
        assert np.abs((results.params - truth) / results.bse).max() < 3.5

    def test_independence_matches_the_classical_likelihood(self):
        policies, claims = self.book(500)
        model = plain_model(
            policies, claims, sev_family="lognormal", deductible="d", limit=9, order=1
        )

        def loss(p):
            law = stats.lognorm(np.exp(p[1]), scale=np.exp(p[0]))
            seen = np.where(claims.amount < 9, law.logpdf(claims.amount), law.logsf(9))
            return -np.sum(seen - law.logsf(claims.d))

        best = optimize.minimize(loss, [0, 0])
        assert model.fit(fixed={"theta01": 0}).llf_steps[1] == pytest.approx(-best.fun, abs=1e-6)

    @pytest.mark.parametrize(
        ("terms", "message"),
        [
            ({"deductible": 1.0}, "below its deductible.*not the payment"),
            ({"limit": 5}, "above its limit"),
            ({"deductible": 0.2, "limit": 0.1}, "not above the deductible"),
            ({"deductible": -1}, "negative"),
        ],
    )
    def test_impossible_amounts_are_refused(self, terms, message):
        with pytest.raises(sarmcrm.DataError, match=message):
            plain_model(*self.book(50), **terms)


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
