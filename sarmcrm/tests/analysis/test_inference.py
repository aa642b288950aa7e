"""Misfit checks, bootstraps, diagnostics and plots."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, paper_book, plain_model

QUIET = {"progress": False, "rng": 0}


@pytest.fixture(scope="module")
def paper():
    return plain_model(*paper_book(size=1500)).fit()


@pytest.fixture(scope="module")
def misfit():
    book = paper_book(mu=0.3, thetas=[0], size=20_000, severity=stats.lognorm(1))
    with pytest.warns(sarmcrm.IdentificationWarning, match="misfit"):
        return plain_model(*book, order=1).fit()


def test_misfit_fools_the_wald_test_but_not_the_independence_test(misfit):
    assert misfit.pvalues["theta01"] < 1e-6
    assert misfit.test_independence().pvalue > 0.01
    assert "test_independence" in str(misfit.summary())


def test_independence_test_has_power_and_the_sign_of_the_dependence(paper, results):
    assert paper.test_independence().statistic > 4
    assert results.test_independence().statistic < -4


def test_independence_statistic_is_standard_normal_under_a_wrong_family_with_covariates():
    statistics = []
    for seed in range(120):
        policies, claims = sarmcrm.datasets.simulated_motor(1500, seed, theta01=0, theta12=0.5)
        with ignoring():
            model = motor_model(policies, claims, sev_family="lognormal", order=1)
            statistics.append(model.fit(fixed={"theta01": 0}).test_independence().statistic)
    assert stats.kstest(statistics, "norm").pvalue > 0.01


def test_a_thin_contrast_between_counts_is_noted():
    def notes(fixed=None, **design):
        with ignoring():
            return notes_of(plain_model(*paper_book(**design), order=1).fit(fixed=fixed))

    assert "rests on the shape" in notes(mu=0.1, size=5000)
    assert "rests on the shape" not in notes({"theta01": 0}, mu=0.1, size=5000)
    assert "rests on the shape" not in notes(mu=2, size=1000)


def test_the_composite_notices_when_the_contrast_between_counts_disagrees():
    book = paper_book(thetas=(0, 0, 0), severity=stats.lognorm(1))
    with ignoring():
        results = plain_model(*book, sarmcrm.CompositeCRM).fit()
    assert abs(results._estimates.misfit_z) > 5
    assert "among='claims'" in notes_of(results)


@pytest.mark.parametrize("estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM])
@pytest.mark.parametrize("seed", range(4))
def test_without_a_contrast_between_counts_none_is_said_to_disagree(estimator, seed):
    policies, claims = paper_book(mu=0.3, rng=seed)
    single = policies[policies.n < 2]
    with ignoring():
        results = plain_model(single, claims, estimator, orphans="drop").fit()
    assert "disagree" not in results.summary().extra_txt


def test_a_rival_mode_is_reported():
    """At low frequency the composite profile is often two-humped; each report must be real."""
    reported = 0
    for seed in range(25):
        with ignoring():
            results = plain_model(
                *paper_book(mu=0.5, size=1000, rng=seed), sarmcrm.CompositeCRM
            ).fit()
        if "second mode" in str(results.summary()):
            heights = np.pad(results.profile_theta01().to_numpy(), 1, constant_values=-np.inf)
            assert np.sum((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])) >= 2
            reported += 1
    assert reported


def test_profile_is_the_fit_at_each_fixed_theta01(paper):
    profile = paper.profile_theta01([-0.5, 0.8])
    for theta01, height in profile.items():
        with ignoring():
            assert height == pytest.approx(
                paper.model.fit(fixed={"theta01": theta01}).llf_steps[1], abs=1e-3
            )


def test_bootstrap_errors_agree_with_the_sandwich(paper):
    outcome = paper.bootstrap(200, **QUIET)
    mean, std, draws = outcome
    assert draws.shape == (200, 6) and outcome.n_failed == 0
    assert_allclose(std, paper.bse, rtol=0.2)  # four Monte Carlo errors
    assert np.abs((mean - paper.params) / paper.bse).max() < 0.3


def test_cluster_bootstrap_resamples_clusters():
    policies, claims = paper_book(size=400)
    copies = [
        pd.concat([t.assign(holder=t.policy_id, policy_id=t.policy_id + 400 * k) for k in range(4)])
        for t in (policies, claims)
    ]
    with ignoring():
        model = plain_model(*copies, order=1)
        clustered = model.fit(
            cov_type="cluster", cov_kwds={"groups": "holder", "use_correction": False}
        )
        assert_allclose(clustered.bse, 2 * clustered.bsejhj, rtol=1e-6)
    assert_allclose(clustered.bootstrap(100, **QUIET)[1], clustered.bse, rtol=0.28)


def test_failed_replications_are_counted_and_reported():
    policies, claims = paper_book(size=300)
    policies["rare"] = policies.index == policies.n.idxmax()
    model = sarmcrm.StepwiseCRM.from_formula(
        "n ~ 1", policies, sev_formula="amount ~ rare", claims=claims, on="policy_id", order=1
    )
    with pytest.warns(ConvergenceWarning, match="of 20 replications failed"):
        outcome = model.fit().bootstrap(20, **QUIET)
    assert 0 < outcome.n_failed == 20 - len(outcome[2])


def test_null_bootstrap_agrees_with_the_wald_test_in_the_interior(paper):
    test = paper.bootstrap_test({"theta012": 0}, 199, **QUIET)
    wald = paper.wald_test("theta012 = 0")
    assert test.statistic == pytest.approx(wald.statistic)
    assert test.pvalue == pytest.approx(wald.pvalue, abs=0.12)
    for null in ({"theta01": 0}, {"theta12": 0}):
        assert paper.bootstrap_test(null, 19, **QUIET).pvalue == 1 / 20


def test_workers_do_not_change_the_numbers(paper, capsys):
    serial = paper.bootstrap(6, rng=3, n_jobs=1)[2]
    assert "6/6" in capsys.readouterr().err
    assert serial.equals(paper.bootstrap(6, rng=3, n_jobs=2, progress=False)[2])
    assert not capsys.readouterr().err
    assert not serial.equals(paper.bootstrap(6, rng=4, progress=False)[2])


def test_a_dask_cluster_gives_the_same_numbers(results):
    distributed = pytest.importorskip("distributed")

    def resample():
        test = results.bootstrap_test({"theta012": 0}, 4, **QUIET)
        return results.bootstrap(4, **QUIET)[2], test.pvalue

    draws, pvalue = resample()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        remote = resample()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert draws.equals(remote[0]) and pvalue == remote[1]


@pytest.mark.parametrize("kind", ["count", "observed", "conditional", "pair"])
def test_residuals_are_normal_under_the_model_even_with_censoring(kind):
    policies, claims = paper_book(thetas=(0.6, 0.7, 0.1), size=6000)
    claims = claims.assign(amount=np.minimum(claims.amount, 4)).sort_values("amount")
    residuals = plain_model(policies, claims, limit=4).fit().quantile_residuals(kind, rng=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    if kind == "conditional":
        assert residuals.index.equals(claims.index)
        assert abs(np.corrcoef(residuals, claims.merge(policies, how="left").n)[0, 1]) < 0.04


def test_simulated_pvalues_tell_a_right_model_from_a_wrong_one(paper, misfit):
    assert paper.diagnose(39, **QUIET).table.pvalue.min() > 1 / 40
    wrong = misfit.diagnose(19, **QUIET)
    assert wrong.table.pvalue["observed"] == 1 / 20
    band = wrong.envelopes["observed"]
    assert band.observed.iloc[-1] > band.upper.iloc[-1]


def test_plots_show_the_fit(paper):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure, axes = pyplot.subplots(3)
    for plot, ax in zip(
        (paper.plot_densities, paper.plot_severity_by_count, paper.plot_profile), axes
    ):
        assert plot(ax=ax) is figure
    x, y = axes[0].lines[1].get_data()
    assert_allclose(y, paper.get_distribution().observed.pdf(x) * x * np.log(10))
    observed, fitted = (axes[1].lines[i].get_ydata()[:4] for i in (0, -2))
    assert_allclose(np.array(observed, float), fitted, rtol=0.12)
    x, y = axes[2].lines[0].get_data()
    assert x[np.argmax(y)] == paper.params["theta01"]
    assert len(paper.plot_diagnostics(paper.diagnose(5, **QUIET)).axes) == 4
    own = pyplot.figure()
    assert paper.plot_diagnostics(fig=own) is own
    pyplot.close("all")


def test_a_missing_extra_is_named(paper, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"sarmcrm\[plot\]"):
        paper.plot_profile()
