"""The estimators against statsmodels, brute force and simulation."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sarmcrm
from sarmcrm import CompositeCRM, MarginFirstCRM, StepwiseCRM
from sarmcrm._estimation.likelihood.tuples import TUPLES_PER_CLAIM, claim_tuples
from sarmcrm.kernels import HuangKotz, latent_pmf
from sarmcrm.tests.helpers import (
    central_differences,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
)

each_estimator = pytest.mark.parametrize("estimator", [StepwiseCRM, CompositeCRM, MarginFirstCRM])


def part(series, prefix):
    return series[series.index.str.startswith(prefix)].rename(lambda name: name[len(prefix) :])


@each_estimator
def test_independence_matches_statsmodels_glms_and_their_robust_errors(motor, estimator):
    policies, claims = motor
    model = motor_model(*motor, estimator, freq_family="poisson")
    assert isinstance(model, GenericLikelihoodModel)
    with ignoring(sarmcrm.BoundaryWarning):
        ours = model.fit(fixed={"theta01": 0})
    counts = smf.glm(
        "n ~ age + C(region)", policies, family=sm.families.Poisson(), exposure=policies.years
    )
    joined, gamma = claims.merge(policies), sm.families.Gamma(sm.families.links.Log())
    by_policy = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": joined.policy_id, "use_correction": False},
    }
    theirs = {
        "freq_": counts.fit(cov_type="HC0"),
        "sev_": smf.glm("amount ~ age + C(region)", joined, family=gamma).fit(
            tol=1e-12, **by_policy
        ),
    }
    for prefix, fit in theirs.items():
        assert_allclose(part(ours.params, prefix)[fit.params.index], fit.params, atol=1e-6)
        assert_allclose(part(ours.bse, prefix)[fit.params.index], fit.bse, rtol=1e-5)


def test_counts_match_statsmodels_negative_binomial(motor, results):
    model = smf.negativebinomial("n ~ age + C(region)", motor[0], exposure=motor[0].years)
    theirs = model.fit(disp=False, method="newton", start_params=[-0.4, -0.4, -0.2, -0.01, 0.6])
    assert_allclose(
        part(results.params, "freq_"),
        [*theirs.params[:-1], np.log(theirs.params["alpha"])],
        atol=1e-6,
    )
    assert results.llf_steps[0] == pytest.approx(theirs.llf, abs=1e-6)


def test_cluster_errors_match_statsmodels(motor):
    policies = motor[0].assign(holder=motor[0].policy_id // 300)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": policies.holder}}
    theirs = smf.poisson("n ~ age + C(region)", policies, exposure=policies.years).fit(
        disp=0, **options
    )
    model = motor_model(policies, motor[1], freq_family="poisson", order=1)
    with ignoring():
        by_array = model.fit(**options)
        by_name = model.fit(cov_type="cluster", cov_kwds={"groups": "holder"})
    assert_allclose(by_array.bse, by_name.bse)
    ratio = np.sqrt((len(policies) - 4) / (len(policies) - 10))  # we count all parameters
    assert_allclose(part(by_name.bse, "freq_"), theirs.bse * ratio, rtol=1e-6)


@pytest.mark.parametrize("estimator", [StepwiseCRM, CompositeCRM])
def test_a_simulated_truth_is_recovered(motor, estimator):
    results = motor_model(*motor, estimator).fit()
    truth = pd.Series(motor[0].attrs["truth"])[results.params.index]
    assert np.abs((results.params - truth) / results.bse).max() < 3.5


@each_estimator
def test_sandwich_is_built_from_policy_scores_and_the_whole_jacobian(estimator):
    model = plain_model(*paper_book(), estimator, freq_kernel=HuangKotz(1.5))
    with ignoring(sarmcrm.IdentificationWarning):
        results = model.fit()
    assert_allclose(model.score(results.params), 0, atol=5e-3)
    influence = np.linalg.solve(
        central_differences(model.score, results.params, 1e-4), model.score_obs(results.params).T
    )
    assert_allclose(results.cov_params(), influence @ influence.T, rtol=2e-3, atol=1e-9)
    assert model.loglikeobs(results.params).sum() == pytest.approx(results.llf)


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


def test_naive_fit_is_biased_as_the_paper_says():
    book = paper_book(thetas=(0.8, 0.8, 0), size=40_000)
    with ignoring(sarmcrm.BoundaryWarning):
        fits = [plain_model(*book, estimator).fit() for estimator in (MarginFirstCRM, StepwiseCRM)]
    naive, right = (fit.natural_params().loc["alpha"] for fit in fits)
    assert abs(naive.estimate - 2.209) < 4 * naive.std_err  # table 2 of the paper
    assert abs(right.estimate - 2) < 4 * right.std_err
    table = sarmcrm.compare_fits(fits).xs("estimate", axis=1, level=1)
    assert table.loc["E[X]", "MarginFirstCRM"] > 1.1 * table.loc["E[X]", "StepwiseCRM"]


def test_claim_level_errors_are_too_small_as_in_the_paper():
    model = plain_model(*paper_book(mu=10), order=1)
    invalid = model.fit(cov_type="claim")
    assert invalid.bse["theta01"] / model.fit().bse["theta01"] == pytest.approx(0.72, abs=0.03)
    assert "INVALID" in str(invalid.summary())


@each_estimator
def test_arrays_give_the_formulas_answer(motor, estimator):
    policies, claims = motor
    rows = claims.policy_id.to_numpy() - 1
    design = sm.add_constant(policies.age.to_numpy())
    offsets = {"offset": np.log(policies.years.to_numpy()), "sev_offset": np.full(len(rows), 2.0)}
    with ignoring():
        expected = motor_model(*motor, estimator, formula="~ age", sev_formula="amount ~ age").fit()
        arrays = {"amounts": claims.amount, "policy_index": rows, "exog_sev": design[rows]}
        results = estimator(policies.n, design, **arrays, **offsets, freq_family="negbin").fit()
    assert list(results.params.index[:2]) == ["freq_const", "freq_x1"]
    assert_allclose(
        results.params + 2 * (results.params.index == "sev_const"), expected.params, atol=1e-5
    )
    assert_allclose(results.bse, expected.bse, rtol=1e-4)
    new = results.predict(
        design[:3], exog_sev=design[:3], offset=offsets["offset"][:3], sev_offset=2
    )
    assert_allclose(new, expected.predict()[:3], rtol=1e-5)


def test_bfgs_and_start_values_reach_the_same_estimate(motor, results):
    model = motor_model(*motor)
    for options in ({"method": "bfgs"}, {"start_params": results.params * 0.8}):
        assert_allclose(model.fit(**options).params, results.params, atol=1e-4)


def test_a_fit_that_is_cut_short_says_so(motor, capsys):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"), ignoring():
        results = motor_model(*motor).fit(maxiter=1, disp=True)
    assert not results.converged
    assert "did not converge" in str(results.summary())
    assert "(standard errors)" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning):
        results.predict()


def test_fixing_a_coefficient_is_an_offset(motor):
    policies = motor[0].assign(shift=-0.01 * motor[0].age)
    held = motor_model(*motor).fit(fixed={"freq_age": -0.01})
    moved = motor_model(policies, motor[1], formula="n ~ C(region)", offset="shift").fit()
    assert (held.params["freq_age"], held.bse["freq_age"]) == (-0.01, 0)
    assert_allclose(held.params.drop("freq_age"), moved.params, atol=1e-5)
    assert_allclose(held.bse.drop("freq_age"), moved.bse, rtol=1e-4)


def test_fixing_theta12_narrows_theta01():
    model = plain_model(*paper_book(thetas=(0.9, 0.9, 0)))
    with pytest.warns(sarmcrm.BoundaryWarning):
        results = model.fit(fixed={"theta12": 0, "theta012": 0})
    assert results.params["theta01"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"theta1": 0}}, "the parameters are"),
        ({"fixed": {"theta01": 1.5}}, r"\[-1, 1\]"),
        ({"fixed": {"theta12": 3}}, "admissible"),
        ({"cov_type": "nonrobust"}, "not valid"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_kwds": {"groups": "n"}}, "does not take"),
        ({"method": "nm"}, "admissible set"),
        ({"start_params": [1.0]}, "one finite value"),
    ],
)
def test_bad_fit_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plain_model(*paper_book(size=50)).fit(**options)


def test_estimates_reach_the_edge_of_the_admissible_set():
    policies, claims = paper_book(thetas=[0])
    claims["amount"] *= claims.merge(policies).n ** 2
    with pytest.warns(sarmcrm.BoundaryWarning), ignoring(sarmcrm.IdentificationWarning):
        results = plain_model(policies, claims, sev_family="lognormal").fit()
    assert results.converged
    assert_allclose(results.params[-3:], [1, 1, 0], atol=1e-9)
    assert results.on_boundary == ["theta01", "theta12", "theta012"]


def test_coherent_fit_stays_in_the_exact_set():
    policies, claims = paper_book(thetas=(0.6, 0.36, 0), rng=1)
    first, second = (claims.groupby("policy_id").cumcount() == j for j in (0, 1))
    small = claims.policy_id[first & (claims.amount < 0.4)]
    claims.loc[second & claims.policy_id.isin(small), "amount"] += 0.5  # makes claims repel
    with ignoring():
        free, held = (plain_model(policies, claims, coherent=c).fit() for c in (False, True))
    assert (free.is_coherent, held.is_coherent) == (False, True)
    assert "not coherent" in str(free.summary())
    theta01, theta12, theta012 = held.params[-3:]
    assert theta12 - abs(theta012) == pytest.approx(theta01**2)
    assert held.llf_steps[2] < free.llf_steps[2]
    with pytest.warns(sarmcrm.CoherenceWarning, match="nearest"):
        assert free.get_distribution().mean() == pytest.approx(free.predict().iloc[0])


def test_a_book_without_pairs_gives_two_steps_and_says_why():
    book = sarmcrm.SarmanovCRM(stats.bernoulli(0.4), stats.gamma(2)).rvs(2000, rng=0)
    with (
        pytest.warns(sarmcrm.DataWarning, match="Step 3 is absent"),
        ignoring(sarmcrm.IdentificationWarning),
    ):
        results = plain_model(*book).fit()
    assert len(results.llf_steps) == 2
    assert results.params.index[-1] == "theta01"
    assert "no policy has two claims" in str(results.summary())


def test_confounded_pair_thetas_leave_the_other_errors_intact():
    book = sarmcrm.SarmanovCRM(stats.binom(2, 0.5), stats.gamma(2), 0.2, 0.3, 0).rvs(4000, rng=0)
    with pytest.warns(sarmcrm.BoundaryWarning, match="apart"):
        results = plain_model(*book).fit()
    assert_allclose(results.bse[:-2], plain_model(*book, order=1).fit().bse)


def test_higher_orders_recover_a_truth_and_stack():
    truth = [0.2, 0.4, 0.0, 0.15, 0.1]
    law = sarmcrm.SarmanovCRM(stats.poisson(5), stats.gamma(2), *truth[:3], higher=truth[3:])
    book = law.rvs(8000, rng=0)
    results = plain_model(*book, order=3).fit()
    assert list(results.params.index[-2:]) == ["theta123", "theta0123"]
    assert np.abs((results.params[-5:] - truth) / results.bse[-5:]).max() < 3.5
    assert_allclose(results.params[:-2], plain_model(*book).fit().params, atol=1e-6)


@pytest.mark.parametrize("coherent", [False, True])
def test_fourth_order_is_admissible_and_its_jacobian_is_right(coherent):
    model = plain_model(*paper_book(mu=4, size=150), order=4, coherent=coherent)
    with ignoring():
        results = model.fit()
    assert results.converged
    # The pmf is floored at zero, so it adds up to 1 only if none of it was negative.
    assert latent_pmf(*results.params[3:]).sum() == pytest.approx(1)
    assert results.is_coherent == coherent  # so few policies put the free estimate outside
    params = [1.4, 0.7, 0.6, 0.2, 0.3, 0.0, 0.05, 0.05, 0.2, 0.0]
    assert_allclose(
        model.hessian(params), central_differences(model.score, params, 1e-4), atol=2e-3, rtol=1e-4
    )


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


def test_a_start_from_a_thinned_book_changes_no_estimate(motor, results, monkeypatch):
    monkeypatch.setattr("sarmcrm._estimation.optimisation.run._LARGE_BOOK", 1000)
    warmed = results.model.fit()
    assert warmed.mle_retvals["iterations"] < results.mle_retvals["iterations"]
    assert ((warmed.params - results.params).abs() < 1e-3 * results.bse).all()
