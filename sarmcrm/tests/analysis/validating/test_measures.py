"""The measures against computations by hand, and their errors against their spread."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm._analysis.validating import measures
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm.tests.books import glm_book, glm_book_model


def test_validation_matches_hand_computations_and_statsmodels_glms(
    spline_fit, training_book, hold_out, spline_validation
):
    (policies, claims), (new, new_claims) = training_book, hold_out
    poisson, gamma = sm.families.Poisson(), sm.families.Gamma(sm.families.links.Log())
    counts = sm.GLM.from_formula(
        spline_fit.model.formula, policies, family=poisson, exposure=policies.years
    )
    sizes = sm.GLM.from_formula(spline_fit.model.sev_formula, claims.merge(policies), family=gamma)
    mu, mean = (
        counts.fit(tol=1e-12).predict(new, exposure=new.years),
        sizes.fit(tol=1e-12).predict(new),
    )
    actual = new.policy_id.map(new_claims.groupby("policy_id").amount.sum()).fillna(0)
    tweedie, deviances = sm.families.Tweedie(var_power=1.5), []
    for column, premium in (("fitted", spline_fit.predict(new)), ("glm", mu * mean)):
        rate = (premium / new.years).round(6)
        curve = pd.concat([new.years, actual], axis=1).groupby(rate).sum().cumsum()
        x, y = np.vstack([[0, 0], curve / curve.iloc[-1]]).T
        deviances.append(tweedie.resid_dev(actual.to_numpy(), premium.to_numpy()) ** 2)
        gini = 1 - np.diff(x) @ (y[1:] + y[:-1])
        expected = [premium.sum() / actual.sum(), gini, deviances[-1].mean()]
        assert_allclose(spline_validation.table[column][:3], expected, rtol=1e-5)
    error = stats.sem(deviances[0] - deviances[1], ddof=0)
    assert spline_validation.table["std_err"]["deviance"] == pytest.approx(error, rel=1e-3)
    means = mean[new_claims.policy_id - 1]
    shape = stats.gamma.fit(sizes.endog / sizes.fit().fittedvalues, floc=0)[0]
    score = stats.gamma.logpdf(new_claims.amount, shape, scale=means / shape).sum()
    score += stats.poisson.logpmf(new.n, mu).sum()
    assert spline_validation.table["glm"]["log_score"] == pytest.approx(score / len(new), rel=1e-6)


def test_the_errors_of_the_differences_match_their_spread_over_hold_outs(spline_fit):
    tables = [
        spline_fit.validate(*sarmcrm.datasets.simulated_motor(1500, rng=r)).table for r in range(40)
    ]
    spread = np.std([table["difference"] for table in tables], axis=0)
    assert_allclose(np.mean([table["std_err"] for table in tables], axis=0), spread, rtol=0.4)


def test_copies_within_a_cluster_add_no_precision():
    book = glm_book(0, 1500)
    errors = []
    for copies in (1, 3):
        tables = [
            pd.concat(
                t.assign(holder=t.policy_id, policy_id=t.policy_id + 5000 * k)
                for k in range(copies)
            )
            for t in book
        ]
        results = glm_book_model(*tables).fit(cov_type="cluster", cov_kwds={"groups": "holder"})
        validation = results.validate(*tables)
        in_money = [*results.layer_costs([1000]).std_err, *validation.by("x").std_err]
        errors.append([*np.divide(in_money, copies), validation.table.std_err["deviance"]])
    assert_allclose(*errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        (1.23, 1.0, "Worse than"),
        (0.8, 1.0, "Worse than"),
        (1.0, 1.23, "Better than"),
        (1.23, 1.225, "All but equal to"),
        (1.03, 1.0, "Within chance of"),
        (1.2, 1 / 1.2, "Within chance of"),
    ],
)
def test_the_verdict_covers_the_balance(spline_validation, ours, theirs, verdict):
    """The claims are made to have a sampling error of 2%."""
    actual, ones = 1 + np.resize([-0.2, 0.2], 100), np.ones(100)
    outcomes = measures.Outcomes(actual, ones, ones, Clustering(), ones, ones, ones)
    table = spline_validation.table.copy()
    table.loc["balance", ["fitted", "glm"]] = ours, theirs
    first, *others = measures.verdicts(
        table, outcomes, {"fitted": ours * ones, "glm": theirs * ones}
    )
    assert f"{ours:.1%} of the claims, with a sampling error of {0.02 * ours:.1%}" in first
    (line,) = (line for line in others if "balance" in line)
    assert line.startswith(f"{verdict} the two GLMs")
