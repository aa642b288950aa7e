"""The simulated books."""

import numpy as np
import pandas as pd
import pytest

from sarmcrm import MarginFirstCRM, StepwiseCRM
from sarmcrm.datasets import simulated_fleets


def fit(estimator, policies, claims):
    return estimator.from_formula(
        "n ~ vehicle + area",
        policies,
        sev_formula="amount ~ vehicle + area",
        claims=claims,
        on="policy_id",
    ).fit()


@pytest.mark.parametrize("seed", range(3))
def test_the_default_fit_of_the_fleets_is_interior_and_finds_the_truth(seed):
    policies, claims = simulated_fleets(rng=seed)
    truth = pd.Series(policies.attrs["truth"])
    results = fit(StepwiseCRM, policies, claims)
    assert results.converged and results.is_coherent and not results.on_boundary
    assert set(truth.index) == set(results.params.index)
    assert (np.abs(results.params - truth) < 4 * results.bse).all()

    naive = fit(MarginFirstCRM, policies, claims)
    assert ((naive.params - truth) / naive.bse)["sev_Intercept"] > 4


def test_a_seed_fixes_the_fleets():
    for first, second in zip(simulated_fleets(50, rng=1), simulated_fleets(50, rng=1)):
        pd.testing.assert_frame_equal(first, second)
