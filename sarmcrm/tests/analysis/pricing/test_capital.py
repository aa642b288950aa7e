"""Parameter risk against drawn parameters, and the warnings on a book's capital."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sarmcrm
from sarmcrm.families import Mixture
from sarmcrm.tests.books import heavy_book, tail_model
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


def test_parameter_risk_matches_drawing_the_parameters():
    results = plain_model(*paper_book(size=300), among="claims", order=1).fit(fixed={"theta01": 0})
    rng, draws = np.random.default_rng(0), 400_000
    drawn = rng.multivariate_normal(results.params[:3], results.cov_params().iloc[:3, :3], draws)
    mu, mean, shape = np.exp(drawn).T
    totals = rng.gamma(rng.poisson(1000 * mu) * shape, mean / shape)
    book = pd.DataFrame(index=range(1000))
    total = results.aggregate(book, parameter_risk=True)
    assert total.std() == pytest.approx(totals.std(), rel=0.01)
    assert total.std() > 1.8 * results.aggregate(book).std()
    assert_allclose(total.ppf([0.01, 0.995]), np.quantile(totals, [0.01, 0.995]), rtol=0.002)
    table = results.risk_measures(book, parameter_risk=True)
    assert table["fitted"]["TVaR 99.5%"] == pytest.approx(np.sort(totals)[-2000:].mean(), rel=0.002)
    assert "naive: both margins refitted" in repr(table)


@pytest.mark.parametrize(("family", "words"), [("lognormal", "own total"), ("gamma", "spread")])
def test_a_law_under_which_the_fitted_book_is_implausible_warns(family, words):
    policies, claims = paper_book(size=2000)
    claims.loc[0, "amount"] = claims.amount.sum() / 2
    results = plain_model(policies, claims, sev_family=family, among="claims", order=1).fit()
    with pytest.warns(sarmcrm.ExtrapolationWarning) as caught:
        results.aggregate()
    assert any(words in str(warning.message) for warning in caught)


def test_capital_allows_for_each_new_level_apart(shrunk_makes):
    results, risks = shrunk_makes[2], []
    for levels in ([999] * 16, range(1000, 1016)):
        rows = pd.DataFrame({"make": levels})
        known, risky = (
            results.aggregate(rows, freq_weights=200, parameter_risk=x) for x in (False, True)
        )
        assert risky.mean() == pytest.approx(known.mean(), rel=1e-3)
        risks.append(np.sqrt(risky.var() - known.var()) / known.mean())
    assert_allclose(risks, [np.sqrt(np.expm1(0.7**2)), 0.7 / 4], rtol=0.2)


def test_capital_that_rests_on_unseen_losses_warns(pareto_book, tail_fit):
    tail_fit = tail_fit.model.fit(fixed={"sev_logit_tail_xi": special.logit(0.6)})
    total = tail_fit.aggregate(pareto_book[0])
    for figure, text in ((total.var, "infinite"), (lambda: total.tvar(0.995), "TVaR")):
        with pytest.warns(sarmcrm.ExtrapolationWarning, match=f"{text}.*limit="):
            figure()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="VaR"):
        total.ppf(0.999)
    assert np.isinf(tail_fit.predict(which="var")).all()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="variance"):
        tail_fit.predict(which="var", limit=1e12)
    limited = tail_fit.risk_measures(
        pareto_book[0], limit=1.01 * pareto_book[1].amount.max(), parameter_risk=True
    )
    assert np.isfinite(limited).all(axis=None)


def test_parameter_risk_copes_with_a_barely_determined_part():
    policies, claims = heavy_book(2000)
    claims["amount"] = np.random.default_rng(1).lognormal(7, 1, len(claims))
    claims.loc[:2, "amount"] = [1.0, 2e5, 5.0]
    with ignoring():
        results = tail_model(
            policies, claims, sev_family=Mixture("lognormal", "lognormal"), tail=None
        ).fit()
        error = results.get_prediction(average=True)
        total = results.aggregate(parameter_risk=True)
        assert (error.se / error.predicted).iloc[0] > 0.5
        assert total.mean() == pytest.approx(results.predict().sum(), rel=1e-3)
        assert results.aggregate().std() < total.std() < np.inf
        assert total.mean() < total.ppf(0.995) < total.tvar(0.995) < 100 * total.mean()


def test_new_policies_hear_that_the_law_is_unfit_unless_a_limit_cures_it():
    policies, claims = paper_book(size=2000)
    usual = claims.amount.max()
    claims.loc[0, "amount"] = claims.amount.sum() / 20
    results = plain_model(policies, claims, among="claims", order=1).fit()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="capital"):
        results.aggregate(policies.head(100))
    results.aggregate(policies.head(100), limit=usual / 3)
    results.remove_data()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="capital"):
        results.aggregate(policies.head(100))


def test_a_refusal_of_parameter_risk_advises_only_what_is_untried():
    with ignoring():
        results = tail_model(*heavy_book(2000)).fit()
        with pytest.raises(ValueError, match="lower layer") as caught:
            results.aggregate(deductible=1e8, limit=1e9, payment=True, parameter_risk=True)
    assert "limit=" not in str(caught.value)
    assert "pareto" not in str(caught.value)
