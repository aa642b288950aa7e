"""Shrunk levels against the effects from which their books were simulated."""

import numpy as np
import pytest

import sarmcrm
from sarmcrm.tests.books import INDEPENDENT, poisson_gamma_book, quiet_fit, shrunk_fit, thin_book
from sarmcrm.tests.helpers import reopened

TOO_NARROW = pytest.mark.xfail(
    reason="Capped claims understate the spread between thin levels.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize("sev_fit", ["joint", pytest.param("mean", marks=TOO_NARROW)])
def test_shrunk_intervals_cover_the_true_levels(sev_fit):
    policies, claims, effects = thin_book(500, 5000, 0.3)
    results = shrunk_fit(policies, claims, sev_fit=sev_fit)
    # Under a normal prior the log factors average 0. Under credibility the factors average 1.
    centred = effects[0], effects[1] - (sev_fit == "mean") * 0.3**2 / 2
    for side, truth in zip(("freq", "sev"), centred):
        intervals = results.conf_int().filter(like=f"{side}_shrink(make)[", axis=0)
        covered = (intervals[0] < truth) & (truth < intervals[1])
        assert 0.92 < covered.mean() < 0.98
        assert results._estimates.shrinkage[f"{side}_shrink(make)"].spread == pytest.approx(
            0.3, rel=0.2
        )


def test_thin_and_unseen_levels_are_priced_near_the_average(thin_fit):
    results, policies, _ = thin_fit
    claimless = policies.groupby("make").n.sum().idxmin()
    assert results.params[f"sev_shrink(make)[{claimless}]"] == pytest.approx(0, abs=1e-9)
    prediction = reopened(results, remove_data=True).get_prediction(
        {"x": 0, "make": [claimless, -1]}
    )
    prior = results._estimates.shrinkage["freq_shrink(make)"]
    information = results.predict(which="count").groupby(policies.make).sum()
    credibility = information / (information + prior.precision)
    variance = prior.spread**2 * (credibility**2).sum() / credibility.sum()
    average = np.exp(results.params[["freq_Intercept", "sev_Intercept"]].sum() + variance / 2)
    assert prediction.predicted[1] == pytest.approx(average)
    assert 0.5 * average < prediction.predicted[0] < average
    assert prediction.se[1] / average == pytest.approx(0.3 * np.sqrt(2), rel=0.2)


def test_a_factor_with_no_effect_shrinks_to_nothing():
    fits = [shrunk_fit(*thin_book(100, 3000, 0.0, rng)[:2]) for rng in range(5)]
    assert np.median([results.params.filter(like="shrink").std() for results in fits]) < 0.02
    assert np.median([results.df_modelwc for results in fits]) < 25


def test_shrunk_levels_are_covered_when_they_are_the_clusters():
    covered, clustered = [], {"cov_type": "cluster", "cov_kwds": {"groups": "k"}}
    for seed in range(8):
        tables = poisson_gamma_book(levels=30, spread=0.4, seed=seed)
        results = quiet_fit(
            tables, fit=clustered, formula="n ~ shrink(k)", exposure="years", order=1
        )
        rows = tables[0].drop_duplicates("k").assign(years=1.0)
        low, high = results.get_prediction(rows).conf_int().to_numpy().T
        covered.append(np.mean((low < rows.truth) & (rows.truth < high)))
    assert np.mean(covered) > 0.88


def test_effective_levels_on_the_edge_are_those_with_the_dependence_held():
    policies, claims = poisson_gamma_book(500, levels=8, spread=0.5)
    noise = np.random.default_rng(1).uniform(0.9, 1.1, len(claims))
    claims["amount"] = claims.groupby("policy_id").amount.transform("first") * noise
    options = {"estimator": sarmcrm.FullLikelihoodCRM, "formula": "n ~ shrink(k)"}
    free = quiet_fit((policies, claims), **options)
    assert "theta12" in free.on_boundary
    held = quiet_fit((policies, claims), fit={"fixed": INDEPENDENT}, **options)
    assert free.df_modelwc - 3 == pytest.approx(held.df_modelwc, abs=0.2)
