"""A tidy motor book and its fit, against which untidy copies of it are checked."""

import pandas as pd
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model

POLICIES, CLAIMS = sarmcrm.datasets.simulated_motor(2500, rng=0)
POLICIES["garaged"] = POLICIES.policy_id % 3 == 0
FORMULAS = {"formula": "n ~ age + region + garaged", "sev_formula": "amount ~ age + region"}
seeds = st.integers(0, 2**32 - 1)


def fit(policies=POLICIES, claims=CLAIMS, fit_options=None, **changes):
    """The fit of the tidy book or of a copy, with a check that the tables were left unchanged."""
    before = policies.copy(), claims.copy()
    with ignoring(sarmcrm.BoundaryWarning, sarmcrm.IdentificationWarning):
        results = motor_model(policies, claims, **FORMULAS | changes).fit(**fit_options or {})
    pd.testing.assert_frame_equal(policies, before[0])
    pd.testing.assert_frame_equal(claims, before[1])
    return results


CLEAN = fit()


def assert_same(results, expected=CLEAN):
    assert_allclose(results.params, expected.params, atol=1e-6)
    assert_allclose(results.bse, expected.bse, rtol=1e-5)


TEXT = ["object", "string", "string[pyarrow]", "category"]
