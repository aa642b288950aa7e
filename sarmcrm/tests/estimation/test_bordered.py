"""The elimination of a large factor's levels against the dense computation."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import thin_book
from sarmcrm.tests.helpers import ignoring, plain_model, reopened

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


def test_a_factor_of_any_size_needs_no_dense_matrix(monkeypatch):
    policies, claims, _ = thin_book(4000, 12_000, 0.3)
    formulas = {"formula": "n ~ x + shrink(make)", "sev_formula": "amount ~ x + shrink(make)"}
    monkeypatch.setattr("sarmcrm._data.design.conditioning.memory_budget", lambda: 5e7)
    tracemalloc.start()
    with ignoring():
        results = plain_model(policies, claims, among="claims", order=1, **formulas).fit()
        loaded = reopened(results, remove_data=True)
        names = ["freq_x", "sev_shrink(make)[7]"]
        assert_allclose(np.diag(loaded.cov_params(column=names)), results.bse[names] ** 2)
        assert results.wald_test_terms().table.pvalue.notna().all()
        assert len(results.relativities()) > 3500
        assert results.summary().as_text().count("\n") < 50
        results.validate(policies, claims)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3500**2 / 2
    with pytest.raises(ValueError, match="Use bse"):
        results.cov_params()


def test_a_test_of_many_levels_equals_the_dense_one():
    policies, claims, _ = thin_book(400, 8000, 0.3)
    with ignoring():
        results = plain_model(policies, claims, formula="n ~ x + shrink(make)", order=1).fit()
    levels = results.params.filter(like="shrink")
    dense = levels @ np.linalg.solve(results.cov_params().loc[levels.index, levels.index], levels)
    test = results.wald_test_terms(combine_terms=["make"]).table.loc["make"]
    assert_allclose(test.statistic, dense, 1e-6)
    assert test.pvalue < 0.05
