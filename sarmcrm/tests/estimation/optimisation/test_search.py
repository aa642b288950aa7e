"""Fixed, held and constrained parameters, against offsets and the exact admissible sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import poisson_gamma_book, totals_model
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, paper_book, plain_model, reopened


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
    # The gap is within chance, so the summary's note is all that is said.
    assert free.get_distribution().mean() == pytest.approx(free.predict().iloc[0])


def test_claims_that_clearly_repel_each_other_warn_of_coherence():
    policies, claims = paper_book(thetas=(0, 0, 0))
    place = claims.groupby("policy_id").cumcount()
    before = claims.amount.shift().rank(pct=True)[place % 2 == 1]
    claims.loc[before.index, "amount"] = np.quantile(claims.amount, 1 - before)
    with ignoring():
        results = plain_model(policies, claims, among="claims").fit()
    with ignoring(sarmcrm.BoundaryWarning), pytest.warns(sarmcrm.CoherenceWarning, match="nearest"):
        results.predict(which="var")


@pytest.mark.parametrize("copula", ["sarmanov", "gaussian"])
@pytest.mark.parametrize("name", ["StepwiseCRM", "MarginFirstCRM", "FullLikelihoodCRM"])
def test_without_a_comparison_of_counts_the_dependence_is_held(name, copula):
    policies, claims = poisson_gamma_book()
    tables = policies.assign(n=policies.n.clip(upper=1)), claims.drop_duplicates("policy_id")
    with pytest.warns(sarmcrm.DataWarning) as caught:
        results = plain_model(*tables, getattr(sarmcrm, name), among="claims", copula=copula).fit()
    assert any("is held at 0" in str(warning.message) for warning in caught)
    assert results.predict().sum() == pytest.approx(tables[1].amount.sum())
    assert "is held at 0" in notes_of(reopened(results, remove_data=True))
    assert not reopened(results).bootstrap(2, 0)[2].iloc[:, -1].any()


def test_theta01_is_held_where_no_policy_has_two_claims(totals_table):
    with ignoring():
        found = totals_model(totals_table[totals_table.n < 2]).fit()
    assert found.params["theta01"] == 0
    assert "theta01 is held at 0" in notes_of(found)
