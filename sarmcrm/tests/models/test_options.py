"""Options in combination: each pair works, or is refused with its reason."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.sandwich_covariance import cov_white_simple

import sarmcrm
from sarmcrm._estimation.estimators import ESTIMATORS
from sarmcrm._estimation.support import SUPPORT, Feature
from sarmcrm.tests.helpers import ignoring, notes_of, plain_model, reopened

INDEPENDENT = {"theta01": 0, "theta12": 0, "theta012": 0}


def book(size=2000, rate=0.6, levels=20, spread=0.0, seed=0):
    """Poisson counts and independent gamma amounts. `truth` is the premium for one year."""
    rng = np.random.default_rng(seed)
    level = rng.integers(levels, size=size)
    means = rate * np.exp(spread * rng.normal(size=levels))[level]
    policies = pd.DataFrame({"policy_id": range(size), "k": level.astype(str), "truth": 2 * means})
    policies = policies.assign(x=rng.normal(size=size), years=rng.uniform(0.5, 1.5, size))
    policies["n"] = rng.poisson(means * policies.years)
    owner = np.repeat(np.arange(size), policies.n)
    return policies, pd.DataFrame({"policy_id": owner, "amount": rng.gamma(2, 1, len(owner))})


def fitted(tables, estimator=sarmcrm.StepwiseCRM, fit=None, **options):
    with ignoring():
        return plain_model(*tables, estimator, **{"among": "claims"} | options).fit(**fit or {})


def likelihood(tables, formula="n ~ 1", fit=None, **options):
    fit = {"fixed": INDEPENDENT} | (fit or {})
    return fitted(tables, sarmcrm.FullLikelihoodCRM, fit, formula=formula, **options)


@pytest.mark.parametrize("feature", Feature)
@pytest.mark.parametrize("key", [key for key, e in ESTIMATORS.items() if not e.takes_totals])
def test_the_table_of_support_is_true(key, feature):
    options = {
        Feature.AMONG_CLAIMS: {"among": "claims"},
        Feature.GAUSSIAN: {"copula": "gaussian"},
        Feature.TAIL: {"tail": "pareto", "among": "claims"},
        Feature.SINGLE_CLAIM: {"limit": 30.0, "deductible": 1e-3, "sev_family": "mixture"},
        Feature.OTHER_LAWS: {"sev_family": "lognormal"},
        Feature.LATER_STEPS: {"pairs": "first"},
        Feature.NONROBUST: {"fit": {"cov_type": "nonrobust"}},
        Feature.BY_CLAIM: {"fit": {"cov_type": "claim"}},
    }.get(feature, {})
    tables, support = book(1500 if feature is Feature.TAIL else 300), SUPPORT[key]
    estimator = getattr(sarmcrm, support.model)

    def use():
        results = fitted(tables, estimator, **{"among": "policies"} | options)
        if feature is Feature.RATIO_TEST:
            with ignoring():
                fitted(tables, estimator, among="policies", formula="n ~ x").compare_lr_test(
                    results
                )
        return results.aic if feature is Feature.CRITERION else None

    if feature not in support.lacks:
        use()
        return
    with pytest.raises((ValueError, TypeError, NotImplementedError)) as caught:
        use()
    assert support.lacks[feature] in str(caught.value)


def test_shrunk_levels_are_covered_when_they_are_the_clusters():
    covered, clustered = [], {"cov_type": "cluster", "cov_kwds": {"groups": "k"}}
    for seed in range(8):
        tables = book(levels=30, spread=0.4, seed=seed)
        results = fitted(tables, fit=clustered, formula="n ~ shrink(k)", exposure="years", order=1)
        rows = tables[0].drop_duplicates("k").assign(years=1.0)
        low, high = results.get_prediction(rows).conf_int().to_numpy().T
        covered.append(np.mean((low < rows.truth) & (rows.truth < high)))
    assert np.mean(covered) > 0.88


def test_the_ratio_test_needs_nested_offsets():
    tables = book()
    large = likelihood(tables, "n ~ x", exposure="years")
    for small in (likelihood(tables), likelihood(tables, exposure="years", sev_offset="x")):
        for rival in (small, reopened(small, remove_data=True)):
            with pytest.raises(ValueError, match=r"differ in (exposure|sev_offset)"):
                large.compare_lr_test(rival)

    # An exposure is a coefficient of 1, in whatever order the rows come.
    free = likelihood(tables, "n ~ np.log(years)")
    held = likelihood([table[::-1] for table in tables], exposure="years")
    statistic, _, df = free.compare_lr_test(held)
    wald = free.wald_test((np.eye(len(free.params))[[1]], [1])).statistic
    assert (statistic, df) == (pytest.approx(wald, rel=0.05), 1)


def test_the_ratio_test_is_refused_under_clusters():
    tables, clustered = book(), {"cov_type": "cluster", "cov_kwds": {"groups": "k"}}
    with pytest.raises(ValueError, match="wald_test"):
        likelihood(tables, "n ~ x", clustered).compare_lr_test(likelihood(tables, fit=clustered))


def test_weights_reach_the_averages_and_the_sandwich_tools():
    policies, claims = book()
    policies["w"] = np.where(policies.years > 1, 5, 1)
    results = fitted((policies, claims), exposure="years", freq_weights="w", order=1)
    shown = sarmcrm.compare_fits([results]).iloc[:, 0]
    assert shown["E[N]"] == pytest.approx(np.average(policies.n, weights=policies.w))
    assert_allclose(np.sqrt(np.diag(cov_white_simple(results, False))), results.bse, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="shrink"):
        cov_white_simple(fitted((policies, claims), formula="n ~ shrink(k)", order=1))


def test_fits_with_open_claims_have_averages():
    policies, claims = book()
    claims["so_far"] = claims.amount.where(claims.index % 10 == 0, np.inf)
    results = fitted((policies, claims), limit="so_far", order=1)
    shown = sarmcrm.compare_fits([results]).iloc[:, 0]
    assert shown["E[X]"] == pytest.approx(np.exp(results.params["sev_Intercept"]))


def test_a_dict_of_functions_and_no_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    options = {"formula": "n ~ f(years)", "eval_env": {"f": np.log}, "order": 1}
    results = fitted(book(), fit={"disp": True}, **options)
    assert len(results.bootstrap(2, 0)[2]) == 2


def test_summary2_shows_names_as_text():
    policies, claims = book(levels=3)
    policies["k"] = policies.k.replace({"1": "<i>", "2": r"\input"})
    summary = fitted((policies, claims), formula="n ~ k", order=1).summary2()
    assert "freq_k[T.<i>]" in summary.tables[1].index
    assert "&lt;i&gt;" in summary.as_html() and "<i>" not in summary.as_html()
    assert r"\textbackslash{}input" in summary.as_latex() and r"\input" not in summary.as_latex()


def test_too_many_pairs_are_refused():
    results = fitted(book(6000, levels=520), formula="n ~ shrink(k)", order=1)
    with pytest.raises(ValueError, match="at most 125,000"):
        results.t_test_pairwise("freq_shrink(k)")


@pytest.mark.parametrize(("years", "rows"), [(1.5e7, 1), (1e6, 3)])
def test_the_value_at_risk_of_millions_of_claims(years, rows):
    results = fitted(book(), fit={"fixed": {"theta01": 0}}, exposure="years", order=1)
    rate, size, shape = np.exp(results.params.iloc[:3])
    count = stats.poisson(rate * years * rows)
    n = np.arange(*count.interval(1 - 1e-12))
    chances, mean = count.pmf(n), count.mean() * size
    std = np.sqrt(mean * size * (1 + 1 / shape))

    def excess(z):
        return chances @ stats.gamma.sf(mean + z * std, n * shape, scale=size / shape) - 0.005

    total = results.aggregate(pd.DataFrame({"years": [years] * rows}))
    assert total.std() == pytest.approx(std, rel=1e-3)
    assert (total.ppf(0.995) - mean) / std == pytest.approx(optimize.brentq(excess, 2, 3), rel=2e-3)


@pytest.mark.parametrize("copula", ["sarmanov", "gaussian"])
@pytest.mark.parametrize("name", ["StepwiseCRM", "MarginFirstCRM", "FullLikelihoodCRM"])
def test_without_a_comparison_of_counts_the_dependence_is_held(name, copula):
    policies, claims = book()
    tables = policies.assign(n=policies.n.clip(upper=1)), claims.drop_duplicates("policy_id")
    with pytest.warns(sarmcrm.DataWarning) as caught:
        results = plain_model(*tables, getattr(sarmcrm, name), among="claims", copula=copula).fit()
    assert any("is held at 0" in str(warning.message) for warning in caught)
    assert results.predict().sum() == pytest.approx(tables[1].amount.sum())
    assert "is held at 0" in notes_of(reopened(results, remove_data=True))
    assert not reopened(results).bootstrap(2, 0)[2].iloc[:, -1].any()


def test_independent_claims_are_not_called_too_dependent():
    notes = " ".join(notes_of(fitted(book(3000, 0.1, seed=seed))) for seed in range(8))
    assert "too few policies have two claims" in notes
    assert "copula='gaussian'" not in notes


def test_effective_levels_on_the_edge_are_those_with_the_dependence_held():
    policies, claims = book(500, levels=8, spread=0.5)
    noise = np.random.default_rng(1).uniform(0.9, 1.1, len(claims))
    claims["amount"] = claims.groupby("policy_id").amount.transform("first") * noise
    options = {"estimator": sarmcrm.FullLikelihoodCRM, "formula": "n ~ shrink(k)"}
    free = fitted((policies, claims), **options)
    assert "theta12" in free.on_boundary
    held = fitted((policies, claims), fit={"fixed": INDEPENDENT}, **options)
    assert free.df_modelwc - 3 == pytest.approx(held.df_modelwc, abs=0.2)
