"""Caps and rounding among the largest claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sarmcrm
from sarmcrm.tests.helpers import ignoring

LOSS = stats.lomax(1.6, scale=1000)
LOSSES = LOSS.ppf((np.arange(4000) + 0.5) / 4000)


def fit(amounts, limits=np.inf, **options):
    ids = np.arange(len(amounts))
    noise = np.random.default_rng(0).normal(size=len(ids))
    with ignoring():
        return sarmcrm.StepwiseCRM.from_formula(
            "n ~ 1",
            pd.DataFrame({"id": ids, "n": 1, "x": noise, "cap": limits}),
            sev_formula="amount ~ x",
            claims=pd.DataFrame({"id": ids, "amount": amounts}),
            on="id",
            among="claims",
            tail="pareto",
            **options,
        ).fit()


@pytest.mark.parametrize("uncapped", [0, 3])
def test_a_cap_is_not_taken_for_a_fixed_amount(uncapped):
    limit = np.where(np.arange(4000) < 4000 - uncapped, 10_000, np.inf)
    amounts = np.minimum(LOSSES, limit)
    with pytest.raises(sarmcrm.DataError, match=r"10,000.*pass limit="):
        fit(amounts, fixed_amounts="auto")
    assert fit(amounts, fixed_amounts=[10_000]).converged
    tail = fit(amounts, limit, fixed_amounts="auto", limit="cap").tail
    assert tail["xi_lower"] < 1 / 1.6 < tail["xi_upper"]


def test_the_threshold_does_not_split_rounded_losses():
    results = fit(np.where(LOSSES > 5000, LOSSES.round(-4), LOSSES))
    layer = results.predict(deductible=20_000, limit=50_000, payment=True).sum()
    assert layer == pytest.approx(np.clip(LOSSES - 20_000, 0, 30_000).sum(), rel=0.2)
