"""Correlations against those of simulated tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm import SarmanovCRM


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_correlations_match_simulation(method):
    law = SarmanovCRM(stats.poisson(1.5, loc=2), stats.gamma(3), 0.5, 0.6, 0.1, "fgm", "fgm")
    policies, claims = law.rvs(200_000, rng=2)
    place = claims.groupby("policy_id").cumcount()
    table = policies.assign(a=claims.amount[place == 0].values, b=claims.amount[place == 1].values)
    observed = table.corr(method)
    assert_allclose(law.correlations(method), [observed.n.a, observed.a.b], atol=0.009)


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_observed_correlations_are_those_of_a_claims_table(method):
    law = sarmcrm.SarmanovCRM(stats.poisson(0.5), stats.gamma(2), 0.9, 0.9, 0)
    policies, claims = law.rvs(400_000, rng=0)
    claims["n"] = policies.n.to_numpy()[claims.policy_id]
    place = claims.groupby("policy_id").cumcount()
    first, second = (claims[(claims.n > 1) & (place == j)].reset_index() for j in (0, 1))
    two = first.n == 2
    simulated = [
        claims.n.corr(claims.amount, method),
        first.amount.corr(second.amount, method),
        first.amount[two].corr(second.amount[two], method),
    ]
    observed = law.correlations(method, observed=True)
    assert_allclose(observed, simulated, atol=4 / np.sqrt(two.sum()))
    assert law.correlations(method)["size_size"] > observed["size_size_given_two"] + 0.1
