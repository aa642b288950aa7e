"""What a fit says of itself, against books that do and do not call for it."""

import numpy as np
import pytest
from scipy import stats

import sarmcrm
from sarmcrm.tests.books import heavy_book, poisson_gamma_book, quiet_fit, tail_model
from sarmcrm.tests.data.books import dated_model
from sarmcrm.tests.helpers import ignoring, notes_of, paper_book, plain_model


def test_a_thin_contrast_between_counts_is_noted():
    def notes(fixed=None, **design):
        with ignoring():
            return notes_of(plain_model(*paper_book(**design), order=1).fit(fixed=fixed))

    assert "rests on the shape" in notes(mu=0.1, size=5000)
    assert "rests on the shape" not in notes({"theta01": 0}, mu=0.1, size=5000)
    assert "rests on the shape" not in notes(mu=2, size=1000)


def test_a_wrong_family_fools_only_the_papers_setting_which_says_so():
    book = paper_book(0.14, (0, 0, 0), 15_000, severity=stats.lognorm(1.2))
    with pytest.warns(sarmcrm.SarmCRMWarning) as caught:
        paper = plain_model(*book, order=1).fit()
    assert any("among='claims'" in str(warning.message) for warning in caught)
    assert paper.params["theta01"] < -0.8
    assert abs(plain_model(*book, order=1, among="claims").fit().tvalues["theta01"]) < 3


@pytest.mark.parametrize("mu", [2, 10])
def test_the_papers_designs_are_free_of_the_warning(mu):
    notes = notes_of(plain_model(*paper_book(mu, size=1000), order=1).fit())
    assert notes.startswith("[1] theta01 means")
    assert "[2]" not in notes


def test_a_boundary_between_claims_is_a_note_until_a_figure_uses_it():
    policies, claims = paper_book(thetas=(0, 0, 0), size=1000)
    claims["amount"] = claims.groupby("policy_id").amount.transform("first")
    claims["amount"] *= np.random.default_rng(0).uniform(0.9, 1.1, len(claims))
    results = plain_model(policies, claims, among="claims").fit()
    assert "theta12" in results.on_boundary
    assert "copula='gaussian'" in notes_of(results)
    results.get_prediction()
    for uses_it in (lambda: results.predict(which="var"), results.aggregate):
        with ignoring(), pytest.warns(sarmcrm.SarmCRMWarning) as caught:
            uses_it()
        assert sarmcrm.BoundaryWarning in {warning.category for warning in caught}


def test_independent_claims_are_not_called_too_dependent():
    notes = " ".join(
        notes_of(quiet_fit(poisson_gamma_book(3000, 0.1, seed=seed))) for seed in range(8)
    )
    assert "too few policies have two claims" in notes
    assert "copula='gaussian'" not in notes


def test_fewer_clusters_than_parameters_warn():
    with pytest.warns(sarmcrm.DataWarning, match="only 3 clusters for 5 parameters"):
        dated_model("age").fit(cov_type="cluster", cov_kwds={"groups": "region"})


def test_a_tail_that_is_too_heavy_for_the_prior_warns():
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="xi above 1"):
        tail_model(*heavy_book(xi=1.5)).fit()
