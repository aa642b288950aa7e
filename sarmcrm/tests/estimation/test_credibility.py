"""The factors of shrink() in the severity, against Buehlmann and Straub's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sarmcrm._estimation.credibility import variance_components
from sarmcrm.tests.books import quiet_fit


def book_of_levels(levels, size, spread):
    """At most one skewed claim on each policy."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"policy_id": range(size), "k": rng.integers(levels, size=size)})
    claims = policies[rng.random(size) < 0.8]
    amounts = rng.lognormal(7 + rng.normal(0, spread, levels)[claims.k], 0.8)
    return policies, claims[["policy_id"]].assign(amount=amounts)


def shrunk(book):
    options = {"formula": "~ 1", "sev_formula": "amount ~ shrink(k)", "order": 1}
    return quiet_fit(book, fit={"fixed": {"theta01": 0}}, **options)


def components(values, level, sizes):
    """The two variances, from units of these sizes. That between levels lists every pair."""
    totals = sizes.groupby(level).sum()
    means = (sizes * values).groupby(level).sum() / totals
    within = sizes @ (values - level.map(means)) ** 2 / (len(values) - len(means))
    level, sizes, total = level.to_numpy(), sizes.to_numpy(), totals.sum()
    first, second = np.nonzero(np.triu(level[:, None] == level, 1))
    shares = sizes[first] * sizes[second] / totals[level[first]].to_numpy()
    gaps = values.to_numpy() - np.average(values, weights=sizes)
    covariance = np.average(gaps[first] * gaps[second], weights=shares)
    return within, (covariance + within / total) / (1 - totals @ totals / total**2)


@pytest.mark.parametrize(("levels", "is_thin"), [(8, False), (300, True)])
def test_the_factors_are_those_of_buehlmann_and_straub(levels, is_thin):
    book = book_of_levels(levels, 3000, 0.3)
    rows = book[1].merge(book[0])
    amounts = rows.amount
    if is_thin:  # capped between the two claims around the 95th percentile
        number = round(0.05 * len(rows))
        amounts = amounts.clip(upper=np.sqrt(amounts.nlargest(number + 1)[-2:].prod()))
    ratios = amounts / amounts.mean()
    within, between = components(ratios, rows.k, pd.Series(1.0, rows.index))
    n, means = ratios.groupby(rows.k).size(), ratios.groupby(rows.k).mean()
    credibility = n / (n + within / between)
    collective = np.average(means, weights=credibility)
    expected = collective + credibility * (means - collective)
    expected *= rows.amount.sum() / (n @ expected)
    found = shrunk(book).predict(pd.DataFrame({"k": n.index}), "observed")
    assert_allclose(found, expected, rtol=2e-3)
    assert n.to_numpy() @ found == pytest.approx(rows.amount.sum(), rel=1e-4)


def test_noise_is_shrunk_away_and_the_total_is_kept():
    book = book_of_levels(1000, 2500, 0.0)
    results, rows = shrunk(book), book[1].merge(book[0])
    means = results.predict(rows, "observed")
    assert means.sum() == pytest.approx(rows.amount.sum(), rel=1e-4)
    assert np.log(means).std() < np.log(rows.groupby("k").amount.mean()).std() / 10


def test_the_units_are_policies_and_a_weight_is_a_number_of_them():
    rng = np.random.default_rng(0)
    policy = np.sort(rng.integers(200, size=500))
    level, copies = 3 * (policy % 20), 1 + policy % 3
    ratios = rng.gamma(2, 1 + level / 30)
    rows = pd.DataFrame({"ratio": ratios, "level": level, "copies": copies}).groupby(policy)
    units = rows.mean().assign(claims=rows.size())
    units = units.loc[units.index.repeat(units.copies.astype(int))].reset_index()
    found = variance_components(ratios, level, policy, copies.astype(float))
    assert_allclose(found, components(units.ratio, units.level, units.claims))


@pytest.mark.parametrize("level", [[0, 0, 0], [0, 1, 2]])
def test_levels_that_cannot_be_told_from_noise_get_no_variance(level):
    ratios = np.array([0.5, 1.0, 3.0])
    found = variance_components(ratios, np.array(level), np.arange(3), np.ones(3))
    assert_allclose(found, [ratios.var(), 0])
