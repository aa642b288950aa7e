"""What a fit to totals gives and suspects, against the table that it came from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import totals_model
from sarmcrm.tests.helpers import ignoring, reopened, replication_generators


def test_the_results_give_what_totals_can_support(totals_table, totals_fit):
    assert_allclose(totals_fit.balance, totals_fit.predict().sum() / totals_table.total.sum())
    assert totals_fit.relativities().attrs["exact"]
    assert "assume gamma claims" in repr(totals_fit.risk_measures(totals_table[:300])).replace(
        "\n  ", " "
    )
    size = len(totals_table)
    tables = [totals_table.iloc[rng.integers(size, size=size)] for rng in replication_generators(2)]
    fits = [totals_model(table, freq_family="negbin").fit() for table in tables]
    draws = totals_fit.bootstrap(2, rng=0, progress=False)[2]
    assert_allclose(draws, [fit.params for fit in fits], atol=1e-5)
    assert totals_fit.bootstrap_test({"theta01": 0}, 9, rng=0, progress=False).pvalue == 0.1
    loaded = reopened(totals_fit, remove_data=True)
    assert loaded.summary().as_text() == totals_fit.summary().as_text()
    assert_allclose(loaded.validate(totals_table).table, totals_fit.validate(totals_table).table)


def test_averages_in_place_of_totals_are_suspected(totals_table):
    with pytest.warns(sarmcrm.BoundaryWarning, match="holds totals and not averages"):
        totals_model(totals_table.assign(total=totals_table.total / totals_table.n.clip(1))).fit()


def test_a_tail_too_heavy_for_the_gamma_gets_advice_that_totals_can_follow(totals_table):
    is_large = (totals_table.n > 1) & (np.arange(len(totals_table)) % 20 == 0)
    heavy = totals_table.assign(total=totals_table.total * np.where(is_large, 30, 1))
    with ignoring():
        results = totals_model(heavy, freq_family="negbin").fit(fixed={"theta01": 0})
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="needs one row per claim"):
        results.aggregate()


def test_the_objectives_are_those_at_the_final_estimates(totals_fit):
    at_the_estimates = totals_fit.model.loglike(totals_fit.params)
    assert totals_fit.llf == pytest.approx(at_the_estimates, rel=1e-13)
