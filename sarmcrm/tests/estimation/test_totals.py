"""TotalsCRM: against the GLMs and the truth, what it refuses, and what it works with."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._estimation.support import SUPPORT, Feature
from sarmcrm.tests.helpers import assert_mean, central_differences, ignoring, notes_of, reopened


def with_totals(policies, claims):
    totals = claims.groupby("policy_id").amount.sum()
    return policies.assign(total=policies.policy_id.map(totals).fillna(0))


def totals_model(table, terms="age + region", **options):
    options = {"exposure": "years", "sev_formula": f"total ~ {terms}"} | options
    return sarmcrm.TotalsCRM.from_formula(f"n ~ {terms}", table, **options)


@pytest.fixture(scope="module")
def table():
    return with_totals(*sarmcrm.datasets.simulated_motor(6000, rng=0))


@pytest.fixture(scope="module")
def results(table):
    return totals_model(table, freq_family="negbin").fit()


def test_without_dependence_it_equals_two_glms(table):
    found = totals_model(table).fit(fixed={"theta01": 0})
    counts = sm.GLM.from_formula(
        "n ~ age + region", table, family=sm.families.Poisson(), exposure=table.years
    )
    claimants, gamma = table[table.n > 0], sm.families.Gamma(sm.families.links.Log())
    sizes = sm.GLM.from_formula(
        "I(total / n) ~ age + region", claimants, family=gamma, var_weights=claimants.n
    )
    for prefix, glm in (("freq_", counts), ("sev_", sizes)):
        glm = glm.fit(cov_type="HC0", tol=1e-12)
        names = prefix + glm.params.index
        assert_allclose(found.params[names], glm.params, atol=1e-6)
        assert_allclose(found.bse[names], glm.bse, rtol=1e-4)
    assert_allclose(*found.validate(table).table.loc["deviance", ["fitted", "glm"]], rtol=1e-6)


def test_the_equations_are_solved_and_their_jacobian_is_exact(results):
    model = results.model
    assert np.abs(model.score(results.params) * results.bse).max() < 1e-3
    numerical = central_differences(model.score, results.params, 1e-6)
    assert_allclose(model.hessian(results.params), numerical, rtol=1e-4, atol=1e-2)


def test_it_recovers_the_parameters_of_its_own_simulations(results):
    draws = [totals_model(results.simulate(seed)[0]).fit().params for seed in range(12)]
    for name in ("theta01", "sev_Intercept"):
        assert_mean([params[name] for params in draws], results.params[name])


def test_a_wrong_family_is_not_taken_for_dependence():
    rng, z = np.random.default_rng(0), []
    for _ in range(20):
        n = rng.poisson(2, 1500)
        totals = np.bincount(np.repeat(np.arange(1500), n), rng.lognormal(0, 1, n.sum()), 1500)
        found = totals_model(pd.DataFrame({"n": n, "total": totals, "years": 1.0}), "1").fit()
        z.append([found.tvalues["theta01"], found.test_independence().statistic])
    assert np.corrcoef(np.transpose(z))[0, 1] > 0.95
    assert_mean(np.array(z)[:, 0], 0)


def test_weights_equal_repeated_rows_with_smooths_shrinkage_and_clusters(table):
    table = table[:2500].assign(copies=lambda t: 1 + t.index % 3, broker=lambda t: t.index // 5)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "broker"}}
    terms = "smooth(age) + shrink(region)"
    weighted = totals_model(table, terms, freq_weights="copies").fit(**clusters)
    repeated = totals_model(table.loc[table.index.repeat(table.copies)][::-1], terms).fit(
        **clusters
    )
    ours, theirs = (r.get_prediction(table[:9]).summary_frame() for r in (weighted, repeated))
    assert_allclose(ours, theirs, rtol=1e-4)


def test_the_results_give_what_totals_can_support(table, results):
    assert_allclose(results.balance, results.predict().sum() / table.total.sum())
    assert results.relativities().attrs["exact"]
    assert "assume gamma claims" in repr(results.risk_measures(table[:300])).replace("\n  ", " ")
    assert_allclose(results.bootstrap(40, rng=0, progress=False)[1], results.bse, rtol=0.45)
    assert results.bootstrap_test({"theta01": 0}, 9, rng=0, progress=False).pvalue == 0.1
    loaded = reopened(results, remove_data=True)
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_allclose(loaded.validate(table).table, results.validate(table).table)


def test_experience_rating_finds_the_elasticity_from_totals():
    table = with_totals(*sarmcrm.datasets.simulated_renewals(8000, rng=0))
    found = totals_model(table, "age", exposure=None, freq_family="negbin").fit()
    rating = found.experience("client", "year")
    assert abs(rating.params.elasticity + 0.4) < 3.5 * rating.bse.elasticity < 0.15
    assert "tariff" in rating.validate(table).table


@pytest.mark.parametrize(
    ("feature", "use"),
    [
        (Feature.AMONG_POLICIES, lambda t, r: totals_model(t, among="policies")),
        (Feature.GAUSSIAN, lambda t, r: totals_model(t, copula="gaussian")),
        (Feature.OTHER_LAWS, lambda t, r: totals_model(t, sev_family="lognormal")),
        (Feature.TAIL, lambda t, r: totals_model(t, tail="pareto")),
        (Feature.SINGLE_CLAIM, lambda t, r: totals_model(t, sev_family="mixture")),
        (Feature.SINGLE_CLAIM, lambda t, r: totals_model(t, deductible=100)),
        (Feature.SINGLE_CLAIM, lambda t, r: r.predict(t, limit=100)),
        (Feature.SINGLE_CLAIM, lambda t, r: r.validate(t, limit=100)),
        (Feature.CLAIM_CHECKS, lambda t, r: r.layer_costs()),
        (Feature.CLAIM_CHECKS, lambda t, r: r.quantile_residuals()),
        (Feature.LATER_STEPS, lambda t, r: totals_model(t, order=2)),
        (Feature.BY_CLAIM, lambda t, r: r.model.fit(cov_type="claim")),
        (Feature.CRITERION, lambda t, r: r.aic),
    ],
)
def test_what_needs_single_claims_is_refused(table, results, feature, use):
    with pytest.raises((ValueError, TypeError, NotImplementedError)) as caught:
        use(table, results)
    assert SUPPORT["totals"].lacks[feature] in str(caught.value)


@pytest.mark.parametrize(
    ("n", "total", "reason"),
    [
        (0, 50.0, "is not zero, but the count"),
        (2, 0.0, "closed unpaid"),
        (1, -5.0, "is negative"),
        (1, np.nan, "is missing"),
    ],
)
def test_a_bad_row_is_named(table, n, total, reason):
    table = table.copy()
    table.loc[7, ["n", "total"]] = n, total
    with pytest.raises(sarmcrm.DataError, match=rf"{reason}.* 1 policy \(index 7\)"):
        totals_model(table)


def test_claims_closed_at_zero_can_count_as_none(table):
    unpaid = table.assign(total=table.total.where(table.index % 10 > 0, 0))
    found = totals_model(unpaid, nonpositive="drop").fit()
    recounted = totals_model(unpaid.assign(n=unpaid.n * (unpaid.total > 0))).fit()
    assert_allclose(found.params, recounted.params)
    assert "nonpositive" in notes_of(found)


def test_theta01_is_held_where_no_policy_has_two_claims(table):
    with ignoring():
        found = totals_model(table[table.n < 2]).fit()
    assert found.params["theta01"] == 0
    assert "theta01 is held at 0" in notes_of(found)


def test_averages_in_place_of_totals_are_suspected(table):
    with pytest.warns(sarmcrm.BoundaryWarning, match="holds totals and not averages"):
        totals_model(table.assign(total=table.total / table.n.clip(1))).fit()


def test_later_messages_name_rows_by_their_labels(table):
    table = table.assign(years=table.years.where(table.index != table.n.idxmax(), 0.0))
    with pytest.raises(sarmcrm.DataError, match=f"<row> {table.n.idxmax() + 100_000}"):
        totals_model(table.set_axis(table.index + 100_000))
