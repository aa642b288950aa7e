"""The mix of perils and the levels that a fit never saw, against books with known costs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm._analysis.fitted import Known
from sarmcrm.tests.helpers import assert_mean, plain_model, reopened

GROUPS = pd.DataFrame({"group": ["a", "b"]})


def fit(policies, claims, terms, sev_terms, **options):
    formulas = {"formula": f"~ {terms}", "sev_formula": f"amount ~ {sev_terms}"}
    return plain_model(policies, claims, among="claims", order=1, **formulas, **options).fit()


def peril_book(shares, means, size=6000, rng=0):
    """One loss a policy on average. Row g of `shares` is group g's mix of exponential perils."""
    rng = np.random.default_rng(rng)
    group = np.arange(size) % 2
    owner = np.repeat(np.arange(size), rng.poisson(1, size))
    peril = np.sum(rng.random((len(owner), 1)) > np.cumsum(shares, axis=1)[group[owner]], axis=1)
    policies = pd.DataFrame({"policy_id": range(size), "group": np.array(["a", "b"])[group]})
    claims = pd.DataFrame({"policy_id": owner, "peril": np.array(list("xyz"))[peril]})
    return policies, claims.assign(amount=rng.exponential(np.array(means)[peril]))


def assert_covered(prediction, truth):
    assert (abs(prediction.predicted - truth) < 3.5 * prediction.se).all(), prediction


@pytest.mark.parametrize("sev_terms", ["peril", "group + peril"])
def test_the_mix_follows_the_rating_variables(sev_terms):
    shares, means = np.array([[0.8, 0.17, 0.03], [0.5, 0.25, 0.25]]), [300, 1000, 8000]
    policies, claims = peril_book(shares, means)
    results = fit(policies, claims, "group", sev_terms)
    assert_covered(results.get_prediction(GROUPS), shares @ means)
    premiums, table = results.predict(GROUPS), results.relativities(base={"group": "a"})
    assert table.premium["group", "b"] == pytest.approx(premiums[1] / premiums[0])
    simulated = results.simulate(rng=0)[1]
    totals = np.bincount(simulated.policy_id, simulated.amount, len(policies))
    assert_mean(totals[1::2], premiums[1])
    assert_allclose(reopened(results, remove_data=True).predict(GROUPS), premiums)
    assert results.aggregate(policies[:200]).mean() == pytest.approx(100 * premiums.sum())


def test_the_mix_follows_the_deductible():
    shares, means = np.array([[0.75, 0.25]] * 2), np.array([300, 4000])
    policies, losses = peril_book(shares, means, 12_000)
    policies["floor"] = np.where(policies.group == "a", 200.0, 900.0)
    claims = losses[losses.amount > policies.floor.to_numpy()[losses.policy_id]]
    results = fit(
        policies, claims, "C(floor)", "peril", deductible="floor", sev_family="exponential"
    )
    truth = [shares[0] @ (np.exp(-floor / means) * (means + floor)) for floor in (200, 900)]
    assert_covered(results.get_prediction(policies[:2]), truth)
    with pytest.warns(sarmcrm.ExtrapolationWarning):
        assert_covered(results.get_prediction(policies[:2], deductible=0), shares @ means)


def test_a_deductible_by_peril_is_averaged_over():
    policies, losses = peril_book(np.array([[0.7, 0.3]] * 2), [500, 2000])
    losses["floor"] = np.where(losses.peril == "x", 400.0, 0.0)
    claims = losses[losses.amount > losses.floor]
    results = fit(policies, claims, "group", "peril", deductible="floor")
    assert_covered(results.get_prediction(GROUPS, payment=True), 350 * np.exp(-0.8) + 600)
    assert results.relativities().attrs["base_premium"] == pytest.approx(results.predict(GROUPS)[0])
    assert results.validate(policies, claims).table.fitted["balance"] == pytest.approx(1, abs=0.01)


def test_the_error_of_the_mix_reaches_the_premium():
    shares, means = np.array([[0.95, 0.05]] * 2), np.array([500, 20_000])
    policies, claims = peril_book(shares, means)
    error = fit(policies, claims, "1", "peril").get_prediction(GROUPS).se[0]
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert error == pytest.approx(stats.sem(totals), rel=0.05)


def test_a_numeric_claim_column_is_averaged_over_all_claims_and_is_not_saved():
    policies, claims = peril_book(np.ones((2, 1)), [1000])
    claims["delay"] = np.random.default_rng(1).exponential(size=len(claims))
    claims["amount"] *= np.exp(0.4 * claims.delay)
    results = fit(policies, claims, "1", "delay")
    for terms in ({}, {"deductible": 15_000, "payment": True}):
        by_claim = results.predict(claims[["delay"]], **terms).mean()
        assert results.predict(GROUPS, **terms)[0] == pytest.approx(by_claim, rel=0.01)
    content = pickle.dumps(reopened(results, remove_data=True)._fitted.known[Known.PERIL_MIX].kinds)
    assert not any(value.tobytes() in content for value in claims.delay.to_numpy())


@pytest.fixture(scope="module")
def makes():
    rng = np.random.default_rng(0)
    make, effects = rng.integers(150, size=15_000), rng.normal(0, 0.7, 150)
    owner = np.repeat(np.arange(15_000), rng.poisson(0.5 * np.exp(effects[make])))
    policies = pd.DataFrame({"policy_id": range(15_000), "make": make})
    claims = pd.DataFrame({"policy_id": owner, "amount": rng.gamma(2, 500, len(owner))})
    return policies, claims, fit(policies, claims, "shrink(make)", "1")


def test_a_new_level_gets_its_expected_cost(makes):
    policies, claims, results = makes
    new = results.get_prediction({"make": 999})
    assert new.predicted[0] == pytest.approx(claims.amount.sum() / len(policies), rel=0.05)
    assert new.conf_int()[0][0] > 0
    moved = policies.assign(make=policies.make.mask(policies.index < 25, 999))
    assert "25 policies had a level" in repr(results.validate(moved, claims))


def test_capital_allows_for_each_new_level_apart(makes):
    results, risks = makes[2], []
    for levels in ([999] * 16, range(1000, 1016)):
        rows = pd.DataFrame({"make": levels})
        known, risky = (
            results.aggregate(rows, freq_weights=200, parameter_risk=x) for x in (False, True)
        )
        assert risky.mean() == pytest.approx(known.mean(), rel=1e-3)
        risks.append(np.sqrt(risky.var() - known.var()) / known.mean())
    assert_allclose(risks, [np.sqrt(np.expm1(0.7**2)), 0.7 / 4], rtol=0.2)
