"""The mix of perils against books with known costs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataWarning
from sarmcrm._analysis.fitted import Known
from sarmcrm.tests.books import NEW_POLICIES, PERIL_GROUPS, fit_with_terms, peril_book
from sarmcrm.tests.helpers import (
    assert_mean,
    ignoring,
    motor_model,
    paper_book,
    plain_model,
    reopened,
)


def assert_covered(prediction, truth):
    assert (abs(prediction.predicted - truth) < 3.5 * prediction.se).all(), prediction


@pytest.mark.parametrize("sev_terms", ["peril", "group + peril"])
def test_the_mix_follows_the_rating_variables(sev_terms):
    shares, means = np.array([[0.8, 0.17, 0.03], [0.5, 0.25, 0.25]]), [300, 1000, 8000]
    policies, claims = peril_book(shares, means)
    results = fit_with_terms(policies, claims, "group", sev_terms)
    assert_covered(results.get_prediction(PERIL_GROUPS), shares @ means)
    premiums, table = results.predict(PERIL_GROUPS), results.relativities(base={"group": "a"})
    assert table.premium["group", "b"] == pytest.approx(premiums[1] / premiums[0])
    simulated = results.simulate(rng=0)[1]
    totals = np.bincount(simulated.policy_id, simulated.amount, len(policies))
    assert_mean(totals[1::2], premiums[1])
    assert_allclose(reopened(results, remove_data=True).predict(PERIL_GROUPS), premiums)
    assert results.aggregate(policies[:200]).mean() == pytest.approx(100 * premiums.sum())


def test_the_mix_follows_the_deductible():
    shares, means = np.array([[0.75, 0.25]] * 2), np.array([300, 4000])
    policies, losses = peril_book(shares, means, 12_000)
    policies["floor"] = np.where(policies.group == "a", 200.0, 900.0)
    claims = losses[losses.amount > policies.floor.to_numpy()[losses.policy_id]]
    results = fit_with_terms(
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
    results = fit_with_terms(policies, claims, "group", "peril", deductible="floor")
    assert_covered(results.get_prediction(PERIL_GROUPS, payment=True), 350 * np.exp(-0.8) + 600)
    assert results.relativities().attrs["base_premium"] == pytest.approx(
        results.predict(PERIL_GROUPS)[0]
    )
    assert results.validate(policies, claims).table.fitted["balance"] == pytest.approx(1, abs=0.01)


def test_a_numeric_claim_column_is_averaged_over_all_claims_and_is_not_saved():
    policies, claims = peril_book(np.ones((2, 1)), [1000])
    claims["delay"] = np.random.default_rng(1).exponential(size=len(claims))
    claims["amount"] *= np.exp(0.4 * claims.delay)
    results = fit_with_terms(policies, claims, "1", "delay")
    for terms in ({}, {"deductible": 15_000, "payment": True}):
        by_claim = results.predict(claims[["delay"]], **terms).mean()
        assert results.predict(PERIL_GROUPS, **terms)[0] == pytest.approx(by_claim, rel=0.01)
    content = pickle.dumps(reopened(results, remove_data=True)._fitted.known[Known.PERIL_MIX].kinds)
    assert not any(value.tobytes() in content for value in claims.delay.to_numpy())


def test_a_claim_level_column_is_averaged_over_the_fitted_mix():
    policies, claims = paper_book()
    claims["cause"] = np.where(np.arange(len(claims)) % 4, "glass", "fire")
    claims["amount"] *= np.where(claims.cause == "fire", 10, 1)
    results = plain_model(policies, claims, sev_formula="amount ~ cause", coherent=True).fit()
    with pytest.warns(DataWarning, match="all kinds together"):
        fire, glass = results.predict({"cause": ["fire", "glass"]})
    share = np.mean(claims.cause == "fire")
    assert_allclose(results.predict(), share * fire + (1 - share) * glass)
    assert_allclose(
        reopened(results, remove_data=True).predict(policies[:1]), results.predict()[:1]
    )
    simulated = pd.concat(results.simulate(rng=r)[1].assign(run=r) for r in range(10))
    totals = simulated.groupby(["run", "policy_id"]).amount.sum()
    totals = np.append(totals, np.zeros(10 * len(policies) - len(totals)))
    with ignoring(sarmcrm.BoundaryWarning):
        total = results.aggregate(policies[:1])
    assert_mean((totals - total.mean()) ** 2, total.var())
    assert_mean(totals > total.ppf(0.95), 0.05)
    ratio = results.relativities()["severity"].xs("cause")
    assert ratio["fire"] / ratio["glass"] == pytest.approx(fire / glass)


def test_a_claim_level_column_can_be_given(motor):
    claims = motor[1].assign(cause=np.resize(["fire", "theft"], len(motor[1])))
    results = motor_model(motor[0], claims, sev_formula="amount ~ age + C(region) + cause").fit()
    assert len(results.predict(which="count")) == len(motor[0])
    theft, fire = (NEW_POLICIES.assign(cause=cause) for cause in ("theft", "fire"))
    ratio = results.predict(theft, "observed") / results.predict(fire, "observed")
    assert_allclose(ratio, np.exp(results.params["sev_cause[T.theft]"]))
    assert set(results.simulate(rng=0)[1].cause) == {"fire", "theft"}
