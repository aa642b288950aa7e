import numpy as np
import pandas as pd
import pytest

from sarmcrm import BalanceWarning, DataWarning, ExtrapolationWarning
from sarmcrm.tests.books import peril_book
from sarmcrm.tests.helpers import ignoring, plain_model, reopened


def peril_fit(tables, terms, **options):
    formulas = {"formula": "n ~ group", "sev_formula": f"amount ~ {terms}"}
    policies, claims = tables
    policies = policies.assign(n=np.bincount(claims.policy_id, minlength=len(policies)))
    with ignoring():
        return plain_model(policies, claims, among="claims", order=1, **formulas | options).fit()


def test_a_row_that_names_a_peril_is_no_premium():
    results = peril_fit(peril_book([[0.9, 0.1]] * 2, [500, 5000], 2000), "peril")
    row = {"group": "a", "peril": "y"}
    with pytest.warns(DataWarning, match="frequency of all kinds"):
        results.predict(row)
    assert results.predict(row, "observed")[0] == pytest.approx(5000, rel=0.2)


def test_three_perils_that_interact_get_the_advice():
    tables = peril_book([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]], [500, 2000, 5000], 2000)
    with pytest.warns(BalanceWarning, match="each peril by itself"):
        peril_fit(tables, "peril * group").predict()


def test_a_heavy_peril_beside_a_light_one_gets_the_advice():
    policies, claims = peril_book([[0.8, 0.2]] * 2, [500, 5000], 4000)
    is_heavy = claims.peril == "y"
    claims.loc[is_heavy, "amount"] *= np.random.default_rng(0).lognormal(0, 1.2, is_heavy.sum())
    with pytest.warns(BalanceWarning, match="heavier tail"):
        peril_fit((policies, claims), "peril", sev_family="lognormal").predict()


def test_a_difference_in_the_mix_that_is_left_out_widens_the_interval():
    covered = []
    for seed in range(12):
        tables = peril_book([[0.94, 0.06], [0.97, 0.03]], [500, 10_000], 600, seed)
        low, high = peril_fit(tables, "peril").get_prediction({"group": "b"}).conf_int().iloc[0]
        covered.append(low < 0.97 * 500 + 0.03 * 10_000 < high)
    assert sum(covered) >= 10


def test_a_quote_in_a_gap_of_a_smooth_is_a_guess():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 20, 500), rng.uniform(80, 100, 500))
    policies = pd.DataFrame({"policy_id": range(1000), "x": x, "n": rng.poisson(1, 1000)})
    claims = policies.loc[policies.index.repeat(policies.n), ["policy_id"]]
    claims["amount"] = rng.gamma(2, 500, len(claims))
    fit = plain_model(policies, claims, formula="n ~ smooth(x)", among="claims", order=1).fit()
    results = reopened(fit, remove_data=True)
    results.get_prediction(pd.DataFrame({"x": [10, 21, 90]}))
    with pytest.warns(ExtrapolationWarning, match="no value between 19.9"):
        results.get_prediction({"x": 30})


def test_a_date_in_base_may_be_text_and_simulate_explains_its_argument():
    policies, claims = peril_book([[0.9, 0.1]] * 2, [500, 500], 800)
    policies["start"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(policies.index, "D")
    results = peril_fit((policies, claims), "1", formula="n ~ start.dt.year")
    by_text = results.relativities({"start": "2025-07-01"}).attrs["base_premium"]
    assert by_text == pytest.approx(results.predict({"start": pd.Timestamp("2025-07-01")})[0])
    with pytest.raises(ValueError, match="holds dates"):
        results.relativities({"start": "01/07/2025"})
    with pytest.raises(TypeError, match="get_distribution"):
        results.simulate(policies)
