"""Each treatment of defective rows against cleaning them by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError, DataWarning
from sarmcrm.tests.data.books import (
    CLAIMANT,
    DATED_CLAIMS,
    DATED_TOTALS,
    IDLE,
    ORPHANED,
    C,
    P,
    changed,
    dated_model,
    quiet_motor_fit,
)
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES, assert_same, fit, seeds
from sarmcrm.tests.helpers import ignoring, motor_model


def test_each_treatment_equals_cleaning_by_hand():
    clean, fewer = quiet_motor_fit(P, C), C[C.policy_id != CLAIMANT]
    for treated, expected, report in (
        (quiet_motor_fit(P, ORPHANED, orphans="drop"), clean, "Dropped 2 claims: orphans"),
        (quiet_motor_fit(changed(P, "n", 5), C, mismatch="recount"), clean, "Recounted 1 policy"),
        (
            quiet_motor_fit(P, changed(C, "amount", -3), nonpositive="drop"),
            quiet_motor_fit(changed(P, "n", 0), fewer),
            "nonpositive",
        ),
        (
            quiet_motor_fit(changed(P, "years", 0, IDLE), C),
            quiet_motor_fit(P[P.policy_id != IDLE], C),
            "zero exposure",
        ),
    ):
        assert_allclose(treated.params, expected.params)
        assert report in str(treated.data_report) and report in str(treated.summary())
    assert not clean.data_report


def test_an_absent_amount_leaves_the_count():
    with pytest.warns(DataWarning, match="Dropped 2 claims"):
        dropped = quiet_motor_fit(P, changed(C, "amount", np.nan))
    kept = quiet_motor_fit(P, C[C.policy_id != CLAIMANT], mismatch="keep")
    assert_allclose(dropped.params, kept.params)
    assert kept.llf_steps[0] == pytest.approx(quiet_motor_fit(P, C).llf_steps[0])
    assert kept.n_claims == len(C) - 2


@settings(max_examples=8)
@given(seeds, st.sampled_from(["age", "region", "garaged", "n", "years"]), st.booleans())
def test_dropped_policies_stay_aligned(seed, name, nullable):
    rng = np.random.default_rng(seed)
    policies = POLICIES.assign(
        shift=rng.normal(0, 0.1, len(POLICIES)), holder=rng.integers(200, size=len(POLICIES))
    )
    claims = CLAIMS.assign(trend=rng.normal(0, 0.1, len(CLAIMS))).sample(frac=1, random_state=seed)
    gone = rng.random(len(policies)) < 0.1

    def by_arrays(p, c):
        arrays = {
            "exposure": p.years,
            "offset": p["shift"].to_numpy(float),
            "sev_offset": c.trend.to_numpy(),
        }
        return fit(
            p, c, {"cov_type": "cluster", "cov_kwds": {"groups": p.holder.to_numpy()}}, **arrays
        )

    holed = policies.convert_dtypes() if nullable else policies.copy()
    holed[name] = holed[name].mask(gone)
    with pytest.warns(sarmcrm.DataWarning, match=f"Dropped {gone.sum()} policies"):
        results = by_arrays(holed, claims)
    assert_same(
        results,
        by_arrays(policies[~gone], claims[claims.policy_id.isin(policies.policy_id[~gone])]),
    )
    assert results.data_report.to_frame().rows.tolist() == [gone.sum(), policies.n[gone].sum()]


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (DATED_TOTALS, "totals by policy"),
        (pd.concat([DATED_CLAIMS, DATED_CLAIMS]), "rows were payments"),
        (
            DATED_CLAIMS.assign(
                amount=DATED_CLAIMS.amount.astype(str).mask(DATED_CLAIMS.index == 70, "#DIV/0!")
            ),
            rf"'#DIV/0!'.*1 claim \(policy_id {DATED_CLAIMS.policy_id[70]}\)",
        ),
    ],
    ids=["totals", "payments", "one bad cell"],
)
def test_a_mistaken_claims_table_is_named(claims, message):
    with pytest.raises(DataError, match=message):
        dated_model("age", claims=claims)


def test_dropped_recoveries_are_added_up(aliased_book):
    claims = aliased_book[1].assign(
        amount=aliased_book[1].amount.where(aliased_book[1].index >= 3, -1000.0)
    )
    with ignoring():
        report = motor_model(aliased_book[0], claims, nonpositive="drop").data_report
    assert "add up to -3,000" in " ".join(repr(report).split())
