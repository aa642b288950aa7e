"""The warning of a trend that only the severity has."""

import numpy as np
import pandas as pd
import pytest

import sarmcrm


def fit(count, size, **options):
    rng = np.random.default_rng(0)
    t = np.arange(3000) % 5
    columns = {"year": t, "exercice": 2020 + t, "log_index": 0.1 * t, "vehicle_year": 2000 + t}
    policies = pd.DataFrame(columns | {"id": np.arange(3000)})
    owner = np.repeat(policies.id, rng.poisson(1, 3000)).to_numpy()
    losses = rng.gamma(2, 500 * np.exp(0.1 * t[owner]))
    claims = pd.DataFrame({"id": owner, "amount": losses})[losses > 500]
    policies["n"] = np.bincount(claims.id, minlength=3000)
    options |= {"claims": claims, "on": "id", "among": "claims", "order": 1, "deductible": 500}
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {count}", policies, sev_formula=f"amount ~ {size}", **options
    ).fit()


@pytest.mark.filterwarnings("ignore::sarmcrm.BalanceWarning")
@pytest.mark.parametrize(
    ("size", "options"), [("year", {}), ("exercice", {}), ("1", {"sev_offset": "log_index"})]
)
def test_a_trend_above_a_deductible_needs_one_in_the_frequency(size, options):
    with pytest.warns(sarmcrm.DataWarning, match="frequency has none"):
        results = fit("1", size, **options)
    results.remove_data()
    assert "Inflation" in str(results.summary())
    assert "Inflation" not in str(fit("year", size, **options).summary())


def test_the_year_of_a_vehicle_is_no_trend():
    assert "Inflation" not in str(fit("1", "vehicle_year").summary())
