"""Other tariffs in a validation, their impact, and frequency and severity apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model


@pytest.fixture(scope="module")
def simpler(training_book):
    formulas = {"formula": "n ~ region", "sev_formula": "amount ~ 1"}
    return motor_model(*training_book, among="claims", order=1, **formulas).fit()


@pytest.fixture(scope="module")
def review(spline_fit, hold_out, simpler):
    policies = hold_out[0].assign(in_force=1.4 * simpler.predict(hold_out[0]))
    against = {"current": "in_force"}
    return spline_fit.validate(policies, hold_out[1], against=against, rescale=True), policies


def test_every_kind_of_tariff_gives_its_own_validations_figures(spline_fit, hold_out, simpler):
    policies, claims = hold_out
    policies = policies.assign(age=policies.age.mask(np.arange(len(policies)) < 5))
    premiums, table = simpler.predict(policies, limit=5000), simpler.rating_table(limit=5000)
    typed = sarmcrm.RatingTable.from_frame(table.to_frame(flat=True).drop(index=1))
    against = {"column": "own", "series": premiums, "list": premiums.tolist(), "table": table}
    against |= {"typed": typed, "results": simpler, "tariff": sarmcrm.combine({"all": simpler})}
    with ignoring(sarmcrm.DataWarning):
        ours = spline_fit.validate(policies.assign(own=premiums), claims, 5000, against=against)
        theirs = simpler.validate(policies[5:], claims, 5000, orphans="drop").table
    for name in against:
        assert_allclose(ours.table[name][:3], theirs.fitted[:3], rtol=1e-8, err_msg=name)
    assert "'tariff': " in ours.summary()


def test_the_error_of_a_difference_is_that_of_a_mean(review, spline_fit, hold_out):
    validation, policies = review
    actual = policies.policy_id.map(hold_out[1].groupby("policy_id").amount.sum()).fillna(0)
    ours = spline_fit.predict(policies)
    theirs = policies.in_force * ours.sum() / policies.in_force.sum()
    one, other = (4 * (np.sqrt(actual) - np.sqrt(mu)) ** 2 / np.sqrt(mu) for mu in (ours, theirs))
    row = validation.table.loc["deviance"]
    assert_allclose(row[["current", "current_std_err"]], [other.mean(), (one - other).sem(ddof=0)])

    bands = pd.cut(ours / theirs - 1, [-1, -0.1, 0.1, np.inf], right=False)
    sums = pd.DataFrame({"years": policies.years, "actual": actual, "theirs": theirs})
    sums = sums.groupby(bands, observed=True).sum()
    impact = validation.impact("current", [-0.1, 0.1])
    assert_allclose(impact.exposure, sums.years)
    assert_allclose(impact.actual_over_current, sums.actual / sums.theirs)
    reverse = validation.impact("fitted", [1 / 1.1 - 1, 1 / 0.9 - 1], proposed="current")
    assert_allclose(reverse.actual_over_current[::-1], impact.actual_over_current)
    assert validation.plot_impact("current").axes and validation.plot_double_lift("current").axes


def test_frequency_and_severity_multiply_to_the_cost(review, spline_fit, hold_out):
    validation, policies = review
    count, size, cost = (validation.by("region", which) for which in ("count", "severity", "mean"))
    assert_allclose(count.ratio * size.ratio, cost.ratio)
    expected = spline_fit.predict(policies, "count").groupby(policies.region, observed=True).sum()
    assert_allclose(count.expected, expected)
    amounts = hold_out[1].merge(policies).groupby("region", observed=True).amount
    assert_allclose(size.actual, amounts.mean())
    rows = hold_out[1].merge(policies).assign(gap=lambda c: c.amount - amounts.transform("mean"))
    by_policy = rows.groupby(["region", "policy_id"], observed=True).gap.sum()
    clustered = np.sqrt((by_policy**2).groupby(level=0, observed=True).sum()) / amounts.size()
    assert_allclose(size.std_err, clustered, rtol=0.2)


def test_an_experience_rating_takes_and_is_a_rival(experience_rating, renewal_book):
    rating = experience_rating
    validation = rating.validate(*renewal_book, against={"plain": rating.results, "own": rating})
    assert_allclose(validation.table.plain[:3], validation.table.tariff[:3])
    assert_allclose(validation.table.own[:3], validation.table.fitted[:3])


@pytest.mark.parametrize(
    ("against", "message"),
    [
        ("n", "must be a dict"),
        ({"glm": "age"}, "another name"),
        ({"now": "n"}, "'now'.*not a positive number"),
        ({"now": "region"}, "'now'.*numeric"),
        ({"now": [1, 2]}, "2 premiums"),
        ({"now": 5}, "column's name"),
    ],
)
def test_a_tariff_that_cannot_be_judged_is_refused(spline_fit, hold_out, against, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spline_fit.validate(*hold_out, against=against)


def test_a_rival_keeps_its_own_exposure(spline_fit, training_book, hold_out):
    def fit(exposure):
        policies = training_book[0].assign(months=12 * training_book[0].years)
        options = {"among": "claims", "order": 1, "exposure": exposure, "sev_formula": "amount ~ 1"}
        with ignoring():
            return motor_model(policies, training_book[1], formula="n ~ region", **options).fit()

    fits = {"months": fit("months"), "none": fit(None)}
    against = fits | {f"{name} table": own.rating_table() for name, own in fits.items()}
    policies = hold_out[0].assign(months=12 * hold_out[0].years)
    table = spline_fit.validate(policies, hold_out[1], exposure="years", against=against).table
    for name in against:
        expected = fits[name.split()[0]].predict(policies).sum() / hold_out[1].amount.sum()
        assert table.at["balance", name] == pytest.approx(expected, rel=1e-6)
