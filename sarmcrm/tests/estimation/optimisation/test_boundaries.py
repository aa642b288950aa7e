"""Fits that end on a boundary, against the simpler models that they reduce to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm import DataWarning
from sarmcrm.tests.data.books import C, P, quiet_motor_fit
from sarmcrm.tests.helpers import ignoring, notes_of, paper_book, plain_model


def test_estimates_reach_the_edge_of_the_admissible_set():
    policies, claims = paper_book(thetas=[0])
    claims["amount"] *= claims.merge(policies).n ** 2
    with pytest.warns(sarmcrm.BoundaryWarning), ignoring(sarmcrm.IdentificationWarning):
        results = plain_model(policies, claims, sev_family="lognormal").fit()
    assert results.converged
    assert_allclose(results.params[-3:], [1, 1, 0], atol=1e-9)
    assert results.on_boundary == ["theta01", "theta12", "theta012"]


def test_confounded_pair_thetas_leave_the_other_errors_intact():
    book = sarmcrm.SarmanovCRM(stats.binom(2, 0.5), stats.gamma(2), 0.2, 0.3, 0).rvs(4000, rng=0)
    with pytest.warns(sarmcrm.BoundaryWarning, match="apart"):
        results = plain_model(*book).fit()
    assert_allclose(results.bse[:-2], plain_model(*book, order=1).fit().bse)


@pytest.mark.parametrize(
    ("family", "severity", "limit", "parameter"),
    [
        ("lomax", stats.gamma(2), "exponential", "sev_log_shape"),
        ("burr", stats.beta(2, 3), "weibull", "sev_log_k"),
        ("gb2", stats.loguniform(1, 100), "generalised gamma", "sev_log_"),
    ],
)
def test_a_fit_stops_at_its_familys_limit_and_says_so(family, severity, limit, parameter):
    model = plain_model(*paper_book(thetas=[0], severity=severity), sev_family=family, order=1)
    with pytest.warns(sarmcrm.BoundaryWarning) as caught, ignoring(sarmcrm.BalanceWarning):
        results = model.fit(fixed={"theta01": 0})
    assert results.converged
    assert any(limit in str(warning.message) for warning in caught)
    assert any(name.startswith(parameter) for name in results.on_boundary)


@pytest.mark.parametrize("family", ["negbin", "zip", "zinb"])
def test_underdispersed_counts_give_the_poisson_answer(family):
    book = sarmcrm.SarmanovCRM(stats.binom(5, 0.3), stats.gamma(2), 0.2, 0.4, 0).rvs(3000, rng=0)
    poisson = plain_model(*book, order=1).fit()
    with pytest.warns(sarmcrm.BoundaryWarning):
        wider = plain_model(*book, freq_family=family, order=1).fit()
    assert set(wider.on_boundary) == set(wider.params.index) - set(poisson.params.index)
    assert_allclose(wider.params[poisson.params.index], poisson.params, atol=1e-5)
    assert_allclose(wider.bse[poisson.params.index], poisson.bse, rtol=1e-4)


@pytest.mark.parametrize("level", ["zzz", "aaa"], ids=["other", "reference"])
@pytest.mark.parametrize("estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM])
def test_a_claimless_count_level_warns_and_spoils_nothing_else(level, estimator):
    policies = P.assign(region=P.region.mask((P.n == 0) & (P.index % 20 == 0), level))
    options = {"sev_formula": "amount ~ age", "estimator": estimator}
    with (
        pytest.warns(DataWarning, match=f"'{level}'.*diverges"),
        ignoring(sarmcrm.IdentificationWarning),
    ):
        results = quiet_motor_fit(policies, C, **options)
        expected = quiet_motor_fit(policies[policies.region != level], C, **options)
    assert results.converged
    diverging = [name for name in results.on_boundary if name.startswith("freq")]
    assert len(diverging) == (1 if level == "zzz" else 4)
    shared = [name for name in expected.params.index if name not in diverging]
    assert_allclose(results.params[shared], expected.params[shared], atol=1e-4)
    assert_allclose(results.bse[shared], expected.bse[shared], rtol=1e-3)
    assert results.predict(which="count")[policies.region == level].max() < 1e-9


def test_a_base_level_without_claims_is_named():
    policies, claims = paper_book(size=1000)
    policies["zone"] = np.where(
        (policies.n == 0) & (policies.index < 100), 0, 1 + policies.index % 20
    )
    with ignoring():
        results = plain_model(policies, claims, formula="n ~ C(zone)", order=1).fit()
    assert "The base level 0 of C(zone) has no claims" in notes_of(results)
    assert "On a boundary" not in notes_of(results)


@pytest.mark.parametrize("severity", [stats.gamma(2), stats.lognorm(1)], ids=["gamma", "lognormal"])
def test_the_refit_under_independence_works_at_a_gb2s_limit(severity):
    with ignoring():
        results = plain_model(*paper_book(size=500, severity=severity), sev_family="gb2").fit()
        assert results.converged
        assert results.test_independence().statistic > 0
        assert results.risk_measures().naive["mean"] == pytest.approx(
            results.predict().sum(), rel=0.1
        )
