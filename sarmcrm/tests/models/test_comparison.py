"""Ranked and compared fits against the true family and the book's own averages."""

import numpy as np
import pytest

import sarmcrm
from sarmcrm.tests.books import poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


def test_ranking_finds_the_true_family_and_refuses_unlike_objectives():
    book = paper_book()
    with ignoring():
        fits = [
            plain_model(*book, sev_family=name).fit() for name in ("lognormal", "gamma", "weibull")
        ]
        assert sarmcrm.rank_fits(fits).index[0] == "gamma"
        others = {
            "the estimator": plain_model(*book, sarmcrm.CompositeCRM),
            "the order": plain_model(*book, order=1),
            "pairs": plain_model(*book, pairs="first"),
            "amounts": plain_model(book[0], book[1].assign(amount=book[1].amount * 100)),
        }
        for reason, model in others.items():
            with pytest.raises(ValueError, match=f"not comparable.*{reason}"):
                sarmcrm.rank_fits([fits[0], model.fit()])
        with pytest.raises(ValueError, match="maximises no likelihood"):
            sarmcrm.rank_fits([plain_model(*book, sarmcrm.MarginFirstCRM).fit()])


def test_criteria_are_not_compared_across_fixed_amounts(two_part_book, mixture_fit):
    with ignoring():
        without = plain_model(*two_part_book, among="claims").fit()
        gamma = plain_model(*two_part_book, among="claims", fixed_amounts="auto").fit()
    with pytest.raises(ValueError, match="fixed amounts"):
        sarmcrm.rank_fits([mixture_fit, without])
    ranking = sarmcrm.rank_fits({"gamma": gamma, "mixture": mixture_fit})
    assert ranking.balance.to_dict() == {"mixture": mixture_fit.balance, "gamma": gamma.balance}
    assert ranking.index[0] == "mixture"


def test_fits_with_open_claims_have_averages():
    policies, claims = poisson_gamma_book()
    claims["so_far"] = claims.amount.where(claims.index % 10 == 0, np.inf)
    results = quiet_fit((policies, claims), limit="so_far", order=1)
    shown = sarmcrm.compare_fits([results]).iloc[:, 0]
    assert shown["E[X]"] == pytest.approx(np.exp(results.params["sev_Intercept"]))
