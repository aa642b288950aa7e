"""The estimates of an experience rating against SciPy, statsmodels and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sarmcrm
from sarmcrm.tests.books import renewal_tariff, totals_model, with_totals
from sarmcrm.tests.helpers import central_differences, influence_of_steps, notes_of

TRUTH = pd.Series({"prior_claims": 1.5, "decay": 0.8, "elasticity": -0.4})


def test_the_parameters_are_recovered(experience_rating):
    assert ((experience_rating.params - TRUTH).abs() < 3.5 * experience_rating.bse).all()
    assert (experience_rating.bse < 0.1).all()


@pytest.mark.parametrize("from_totals", [False, True])
def test_the_estimates_and_errors_are_those_of_a_calculation_by_hand(from_totals):
    policies, claims = sarmcrm.datasets.simulated_renewals(1200, rng=0)
    policies = policies[policies.index % 7 > 0].reset_index(drop=True)  # which leaves gaps
    claims = claims[claims.policy_id.isin(policies.policy_id)]
    # Tripling some rows' claims adds a dispersion that does not persist.
    claims = claims.loc[claims.index.repeat(np.where(claims.policy_id % 11, 1, 3))]
    policies["n"] *= np.where(policies.policy_id % 11, 1, 3)
    row = pd.Index(policies.policy_id).get_indexer(claims.policy_id)
    if from_totals:
        table = with_totals(policies, claims)
        tariff = totals_model(table, "age", exposure=None, freq_family="negbin").fit()
        amounts = (table.total / table.n).to_numpy()[row]
    else:
        tariff, amounts = renewal_tariff(policies, claims), claims.amount.to_numpy()
    rating = tariff.experience("client", "year")

    n, expected = policies.n.to_numpy(), tariff.predict(which="count").to_numpy()
    holder = pd.factorize(policies.client)[0]
    rows = policies[["client", "year"]].reset_index()
    pairs = rows.merge(rows, on="client").query("year_x > year_y")
    now, then = pairs.index_x.to_numpy(), pairs.index_y.to_numpy()
    skipped = (pairs.year_x - pairs.year_y - 1).to_numpy()

    def posterior(p):
        """The gamma's shape and rate. p is prior_claims, the decay and the passing dispersion."""
        return (p[0] + np.bincount(now, p[1] ** skipped * x[then], len(n)) for x in (n, expected))

    def by_holder(p):
        shape, rate = posterior(p)
        size = 1 / ((1 + 1 / shape) * (1 + p[2]) - 1)
        mean = expected * shape / rate
        return np.bincount(holder, stats.nbinom.logpmf(n, size, size / (size + mean)))

    bounds = [(0.1, 9), (0.1, 1), (1e-3, 9)]
    found = optimize.minimize(
        lambda p: -by_holder(p).sum(), [1, 0.5, 0.5], bounds=bounds, tol=1e-13
    ).x
    influence, _ = influence_of_steps([(by_holder, [0, 1, 2])], found)

    def design(p):
        shape, rate = posterior(p)
        return sm.add_constant((special.digamma(shape + 1) - np.log(rate))[row])

    ratios = amounts / tariff.predict(which="observed").to_numpy()[row]
    response = np.log(ratios)
    if from_totals:
        gamma = sm.families.Gamma(sm.families.links.Log())
        glm = sm.GLM(ratios, design(found), gamma).fit(tol=1e-12)
        response = np.log(glm.mu) + glm.resid_working
    line = sm.OLS(response, design(found)).fit()
    own = np.bincount(holder[row], np.linalg.pinv(design(found))[1] * line.resid, len(influence))
    passed_on = central_differences(lambda p: sm.OLS(response, design(p)).fit().params[1], found)
    influence[:, 2] = own + influence @ passed_on
    assert_allclose(rating.params, [*found[:2], line.params[1]], rtol=1e-3)
    assert_allclose(rating.bse, np.linalg.norm(influence, axis=0), rtol=2e-3)


def test_a_weight_is_so_many_rows_of_the_same_holder():
    policies, claims = sarmcrm.datasets.simulated_renewals(1200, rng=0)
    policies["copies"] = 1 + (policies.client % 4 == 0)
    twice = policies.policy_id[policies.copies == 2]
    repeated = [
        pd.concat([t, t[t.policy_id.isin(twice)].eval("policy_id = -1 - policy_id")])
        for t in (policies, claims)
    ]
    ours = renewal_tariff(policies, claims, freq_weights="copies").experience("client", "year")
    theirs = renewal_tariff(*repeated).experience("client", "year")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-4)


def test_without_persistence_every_factor_is_one(renewal_book, renewals):
    shuffled = np.random.default_rng(0).permutation(renewal_book[0].client)
    rating = renewal_tariff(renewal_book[0].assign(client=shuffled), renewal_book[1]).experience(
        "client", "year"
    )
    assert (rating.factors(renewals) == 1).all(axis=None)
    assert "no persistence" in notes_of(rating)


def test_experience_rating_finds_the_elasticity_from_totals():
    table = with_totals(*sarmcrm.datasets.simulated_renewals(8000, rng=0))
    found = totals_model(table, "age", exposure=None, freq_family="negbin").fit()
    rating = found.experience("client", "year")
    assert abs(rating.params.elasticity + 0.4) < 3.5 * rating.bse.elasticity < 0.15
    assert "tariff" in rating.validate(table).table
