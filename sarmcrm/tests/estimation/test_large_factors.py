"""Designs without dummies, factors of many levels, credibility and frequency weights."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, plain_model, reopened


def thin_book(levels, size, spread, rng=0):
    rng = np.random.default_rng(rng)
    effects = rng.normal(0, spread, (2, levels))
    make = np.append(np.arange(levels), rng.integers(levels, size=size - levels))
    policies = pd.DataFrame({"policy_id": range(size), "make": make, "x": rng.normal(size=size)})
    policies["n"] = rng.poisson(0.5 * np.exp(effects[0, make] + 0.2 * policies.x))
    owner = policies.policy_id.repeat(policies.n).to_numpy()
    amounts = rng.gamma(2, 500 * np.exp(effects[1, make[owner]]))
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts}), effects


def shrunk_fit(policies, claims):
    formulas = {"formula": "n ~ x + shrink(make)", "sev_formula": "amount ~ shrink(make)"}
    return plain_model(policies, claims, among="claims", order=1, **formulas).fit()


@pytest.mark.parametrize(
    "terms",
    ["x + C(make) + b", "C(b, Sum) * x + C(make):x", "0 + b:C(make, Helmert) + bs(x, df=4)"],
)
def test_a_designs_products_are_those_of_its_dummies(terms):
    policies, claims, _ = thin_book(30, 1500, 0.1)
    policies["b"] = np.resize(["p", "q", "r"], 1500)
    design = plain_model(policies, claims, formula=f"n ~ {terms}")._tables.portfolio.count_design
    dense, rng = np.asarray(patsy.dmatrix(terms, policies)), np.random.default_rng(0)
    weights, matrix = rng.normal(size=1500), rng.normal(size=(dense.shape[1],) * 2)
    assert_allclose(design.times(matrix[0]), dense @ matrix[0], atol=1e-10)
    assert_allclose(design.sums(weights), weights @ dense, atol=1e-9)
    assert_allclose(design.cross(weights), (dense.T * weights) @ dense, atol=1e-9)
    assert_allclose(design.to_sparse().toarray(), dense, atol=1e-12)


CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "holder"}}


@pytest.mark.parametrize(
    ("estimator", "terms", "fit_options"),
    [
        (sarmcrm.StepwiseCRM, "shrink(make) + shrink(zone)", {}),
        (sarmcrm.StepwiseCRM, "C(make)", CLUSTERS),
        (sarmcrm.FullLikelihoodCRM, "shrink(make)", {"cov_type": "nonrobust"}),
        (sarmcrm.FullLikelihoodCRM, "shrink(make)", {"fixed": {"sev_shrink(make)[3]": 0.1}}),
    ],
)
def test_eliminating_the_levels_equals_the_dense_computation(
    monkeypatch, estimator, terms, fit_options
):
    policies, claims, _ = thin_book(25, 2000, 0.3)
    policies = policies.assign(
        year=2000 + policies.x, zone=policies.index % 7, holder=policies.index // 3
    )
    formulas = {"formula": f"n ~ year + {terms}", "sev_formula": f"amount ~ x + {terms}"}
    found = []
    for large in (200, 10):
        monkeypatch.setattr("sarmcrm._estimation.parameters.LARGE_FACTOR", large)
        with ignoring():
            results = plain_model(policies, claims, estimator, **formulas).fit(**fit_options)
            assert (results._estimates.cov.levels is None) == (large == 200)
            loaded = reopened(results, remove_data=True)
            found.append(
                [
                    results.params,
                    results.bse,
                    loaded.cov_params(),
                    loaded.get_prediction(policies[:5]).se,
                    loaded.get_prediction(policies, average=True).se,
                    results.wald_test_terms()
                    .table.dropna()
                    .statistic,  # on a boundary it has no use
                    [results.aic, results.test_independence().statistic],
                    results.model.hessian(results.params),
                ]
            )
    for dense, eliminated in zip(*found):
        assert_allclose(eliminated, dense, rtol=1e-3, atol=2e-5)


@pytest.fixture(scope="module")
def thin():
    policies, claims, effects = thin_book(500, 5000, 0.3)
    return shrunk_fit(policies, claims), policies, effects


def test_shrunk_intervals_cover_the_true_levels(thin):
    results, _, effects = thin
    for side, truth in zip(("freq", "sev"), effects):
        intervals = results.conf_int().filter(like=f"{side}_shrink(make)[", axis=0)
        covered = (intervals[0] < truth) & (truth < intervals[1])
        assert 0.92 < covered.mean() < 0.98
        assert results._estimates.shrinkage[f"{side}_shrink(make)"].spread == pytest.approx(
            0.3, rel=0.2
        )


def test_thin_and_unseen_levels_are_priced_near_the_average(thin):
    results, policies, _ = thin
    claimless = policies.groupby("make").n.sum().idxmin()
    assert results.params[f"sev_shrink(make)[{claimless}]"] == pytest.approx(0, abs=1e-9)
    prediction = reopened(results, remove_data=True).get_prediction(
        {"x": 0, "make": [claimless, -1]}
    )
    variance = sum(term.spread**2 for term in results._estimates.shrinkage.values())
    average = np.exp(results.params[["freq_Intercept", "sev_Intercept"]].sum() + variance / 2)
    assert prediction.predicted[1] == pytest.approx(average)
    assert 0.5 * average < prediction.predicted[0] < average
    assert prediction.se[1] / average == pytest.approx(0.3 * np.sqrt(2), rel=0.2)


def test_the_summary_gives_the_shrinkage_and_not_every_level(thin):
    results = thin[0]
    assert len(str(results.summary()).splitlines()) < 35
    assert "effective" in str(results.summary()) and "all_levels=True" in notes_of(results)
    assert "freq_shrink(make)[499]" in str(results.summary(all_levels=True))
    assert 200 < results.df_modelwc < 600


def test_a_factor_with_no_effect_shrinks_to_nothing():
    fits = [shrunk_fit(*thin_book(100, 3000, 0.0, rng)[:2]) for rng in range(5)]
    assert np.median([results.params.filter(like="shrink").std() for results in fits]) < 0.02
    assert np.median([results.df_modelwc for results in fits]) < 25


@pytest.fixture(scope="module")
def weighted(motor):
    policies = motor[0][:1200].assign(w=np.resize([1, 3, 2], 1200), holder=np.arange(1200) // 5)
    claims = motor[1][motor[1].policy_id <= 1200]
    repeated = policies.loc[policies.index.repeat(policies.w)].assign(row=lambda t: range(len(t)))
    return (policies, claims), (repeated, claims.merge(repeated[["policy_id", "row"]]))


@pytest.mark.parametrize(
    ("estimator", "options", "fit_options"),
    [
        (sarmcrm.StepwiseCRM, {"formula": "n ~ bs(age, df=4) + standardize(years)"}, {}),
        (sarmcrm.CompositeCRM, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "holder"}}),
        (sarmcrm.FullLikelihoodCRM, {"copula": "gaussian", "among": "claims"}, {}),
        (sarmcrm.MarginFirstCRM, {"sev_formula": "amount ~ shrink(region)"}, {}),
    ],
)
def test_weights_equal_repeated_rows(weighted, estimator, options, fit_options):
    with ignoring():
        ours = motor_model(*weighted[0], estimator, freq_weights="w", **options).fit(**fit_options)
        theirs = motor_model(*weighted[1], estimator, on="row", **options).fit(**fit_options)
        pairs = [
            [
                r.nobs,
                r.n_claims,
                r.llf,
                r.balance,
                r.test_independence().statistic,
                r.aggregate().ppf(0.99),
            ]
            for r in (ours, theirs)
        ]
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(*pairs, rtol=1e-4)


def test_weighted_bootstraps_equal_those_on_repeated_rows(weighted):
    options = {"among": "claims", "order": 1}
    ours = motor_model(*weighted[0], freq_weights="w", **options).fit()
    theirs = motor_model(*weighted[1], on="row", **options).fit()
    assert_allclose(*(r.bootstrap(3, rng=0, progress=False)[2] for r in (ours, theirs)), atol=1e-5)
    tests = [r.bootstrap_test({"sev_age": 0.004}, 9, rng=0, progress=False) for r in (ours, theirs)]
    assert tests[0].pvalue == tests[1].pvalue
    with pytest.raises(sarmcrm.DataError, match=r"fractional.*exposure="):
        motor_model(*weighted[0], freq_weights="years")


def test_a_factor_of_any_size_needs_no_dense_matrix(monkeypatch):
    policies, claims, _ = thin_book(8000, 30_000, 0.3)
    formulas = {"formula": "n ~ x + shrink(make)", "sev_formula": "amount ~ x + shrink(make)"}
    monkeypatch.setattr("sarmcrm._data.design.conditioning.memory_budget", lambda: 2e8)
    tracemalloc.start()
    with ignoring():
        results = plain_model(policies, claims, among="claims", order=1, **formulas).fit()
        loaded = reopened(results, remove_data=True)
        names = ["freq_x", "sev_shrink(make)[7]"]
        assert_allclose(np.diag(loaded.cov_params(column=names)), results.bse[names] ** 2)
        assert results.wald_test_terms().table.pvalue.notna().all()
        assert len(results.relativities()) > 7000
        assert results.summary().as_text().count("\n") < 50
        results.validate(policies, claims)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 7000**2 / 2
    with pytest.raises(ValueError, match="Use bse"):
        results.cov_params()


def test_a_second_factor_of_any_size_is_refused():
    policies, claims, _ = thin_book(8000, 30_000, 0.3)
    policies["postcode"] = policies.index % 7000
    with (
        pytest.raises(sarmcrm.DataError, match=r"'shrink\(postcode\)' alone gives 7,000"),
        ignoring(),
    ):
        plain_model(policies, claims, formula="n ~ shrink(make) + shrink(postcode)")


def test_a_test_of_many_levels_equals_the_dense_one():
    policies, claims, _ = thin_book(400, 8000, 0.3)
    with ignoring():
        results = plain_model(policies, claims, formula="n ~ x + shrink(make)", order=1).fit()
    levels = results.params.filter(like="shrink")
    dense = levels @ np.linalg.solve(results.cov_params().loc[levels.index, levels.index], levels)
    test = results.wald_test_terms().table.loc["freq_shrink(make)"]
    assert_allclose(test.statistic, dense, 1e-6)
    assert test.pvalue < 0.05
