"""The Pareto tail, against SciPy's laws, quadrature and simulation; and honest capital."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import sarmcrm
from sarmcrm._probability.families.severity_forms import GammaForm
from sarmcrm._probability.families.tail import SplicedForm
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm.families import Mixture, ParetoTail
from sarmcrm.tests.helpers import assert_mean, ignoring, notes_of, plain_model, reopened


def heavy_book(size=4000, xi=0.6, rng=0):
    """Generalised Pareto losses whose scale follows x."""
    rng = np.random.default_rng(rng)
    policies = pd.DataFrame({"policy_id": range(size), "x": rng.normal(size=size)})
    policies["n"] = rng.poisson(0.8, size)
    owner = np.repeat(policies.index, policies.n)
    unit = stats.genpareto.rvs(xi, size=len(owner), random_state=rng)
    amounts = 1000 * unit * np.exp(0.3 * policies.x.to_numpy()[owner])
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts})


def tail_model(policies, claims, **options):
    defaults = {"sev_formula": "amount ~ x", "among": "claims", "tail": "pareto", "order": 1}
    return plain_model(policies, claims, **defaults | options)


@pytest.fixture(scope="module")
def book():
    return heavy_book()


@pytest.fixture(scope="module")
def fit(book):
    return tail_model(*book).fit()


@given(st.floats(0.3, 5), st.floats(0.01, 0.4), st.floats(0.2, 3), st.floats(0.05, 0.95))
def test_the_spliced_law_is_a_truncated_body_and_a_pareto_tail(shape, share, scale, xi):
    body, pareto = stats.gamma(shape, scale=1 / shape), stats.genpareto(xi, 2, 2 * scale)
    shapes = [np.log(shape), special.logit(share), np.log(2), np.log(scale), special.logit(xi)]
    law, z = FamilySeverity(SplicedForm(GammaForm()), np.array(shapes)), np.geomspace(1e-3, 1e9, 50)
    factor = (1 - share) / body.cdf(2)
    survival = np.where(z > 2, share * pareto.sf(z), 1 - factor * body.cdf(z))
    density = np.where(z > 2, share * pareto.pdf(z), factor * body.pdf(z))
    assert_allclose(np.exp(-law.hazard(np.log(z))), survival, rtol=1e-8)
    assert_allclose(np.exp(law.logpdf(z)), density, rtol=1e-8)


def test_the_tail_maximises_scipys_density_with_the_prior(book, fit):
    policies, claims = book
    predictor = fit.params["sev_Intercept"] + fit.params["sev_x"] * policies.x[claims.policy_id]
    z = np.sort(claims.amount.to_numpy() / np.exp(predictor.to_numpy()))
    size, threshold = round(min(0.05 * len(z), 3 * len(z) ** 0.5)), fit.params.filter(like="thresh")
    excess = z[-size:] / np.exp(threshold.iloc[0]) - 1
    assert fit.tail["claims"] == size and excess[0] > 0

    def loss(x):
        prior = 4 * np.log(x[0]) + 5 * np.log1p(-x[0])
        return -stats.genpareto.logpdf(excess, x[0], scale=x[1]).sum() - prior

    found = optimize.minimize(loss, [0.5, 1], bounds=[(0.01, 0.99), (0.01, 9)], tol=1e-12).x
    assert_allclose([fit.tail["xi"], fit.tail["scale"] / fit.tail["threshold"]], found, rtol=1e-4)
    assert special.expit(fit.params["sev_logit_tail_share"]) == pytest.approx(size / len(z))


def test_the_errors_match_the_spread_over_books():
    fits = [tail_model(*heavy_book(1500, rng=seed)).fit() for seed in range(60)]
    quote = {"x": 0.0}
    layers = [r.get_prediction(quote, deductible=2e4, limit=2e5, payment=True) for r in fits]
    logs = [np.log(layer.predicted[0]) for layer in layers]
    errors = [layer.se[0] / layer.predicted[0] for layer in layers]
    assert np.std(logs) / np.mean(errors) == pytest.approx(1, abs=0.28)  # three standard errors
    thresholds = [(r.params.iloc[5], r.bse.iloc[5]) for r in fits]
    values, errors = np.transpose(thresholds)
    assert np.std(values) / np.mean(errors) == pytest.approx(1, abs=0.28)


def test_moments_simulation_and_residuals_follow_the_spliced_law(fit):
    law = fit.get_distribution({"x": 0.5}, limit=1e5)
    edges = np.geomspace(1e-3, 1e5, 30)
    pieces = (integrate.quad(law.observed.sf, a, b)[0] for a, b in pairwise(edges))
    assert law.observed.mean() == pytest.approx(sum(pieces), rel=1e-5)
    policies, claims = law.rvs(200_000, rng=0)
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert_mean(totals, law.mean())
    assert_mean(totals > 3e4, law.aggregate().sf(3e4))
    in_tail = fit.quantile_residuals(rng=0).nlargest(int(fit.tail["claims"]))
    assert stats.kstest(stats.norm.sf(in_tail) / fit.tail["share"], "uniform").pvalue > 0.001
    assert_mean(
        fit.simulate(rng=0)[1].amount.clip(upper=1e5),
        fit.predict(None, "observed", limit=1e5).mean(),
    )


@pytest.mark.parametrize("family", ["lognormal", "weibull", Mixture("gamma", "lognormal")])
def test_a_tail_is_recovered_under_deductibles_limits_and_fixed_amounts(family):
    policies, claims = heavy_book(8000)
    policies["floor"] = np.where(policies.index % 2, 200.0, 1500.0)
    claims.loc[::7, "amount"] = 30_000.0  # a fixed amount that lies within the tail
    claims = claims[claims.amount > policies.floor.to_numpy()[claims.policy_id]]
    claims = claims.assign(amount=claims.amount.clip(upper=1e5))
    options = {"deductible": "floor", "limit": 1e5, "fixed_amounts": [3e4], "mismatch": "recount"}
    with ignoring():
        results = tail_model(
            policies, claims, formula="n ~ C(floor) * x", sev_family=family, order=2, **options
        ).fit()
    assert results.converged
    assert abs(results.tail["xi"] - 0.6) < 3 * results.tail["xi_std_err"]
    layers = results.layer_costs([5000, 3e4])
    assert (abs(layers.expected - layers.actual) < 3 * layers.std_err).all()


def test_weights_are_repeated_rows(book):
    policies, claims = book[0].assign(w=1 + book[0].index % 3), book[1]
    weighted = tail_model(policies, claims, freq_weights="w").fit()
    rows = policies.loc[policies.index.repeat(policies.w)].reset_index(drop=True)
    repeated = claims.merge(rows[["policy_id"]].reset_index(), on="policy_id")
    plain = tail_model(
        rows.assign(policy_id=rows.index), repeated.assign(policy_id=repeated["index"])
    ).fit()
    assert_allclose(weighted.params, plain.params, atol=1e-4)
    assert_allclose(weighted.bse, plain.bse, rtol=1e-3)


def test_the_summary_a_file_and_the_plot_show_the_tail(book, fit):
    for xi, words in ((0.7, "an infinite variance"), (0.2, "a finite variance")):
        assert words in notes_of(fit.model.fit(fixed={"sev_logit_tail_xi": special.logit(xi)}))
    assert f"{fit.tail['xi']:.3f}" in str(fit.summary())
    loaded = reopened(fit, remove_data=True)
    assert loaded.tail.equals(fit.tail) and str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(book[0]), fit.predict())
    assert_allclose(
        reopened(fit).bootstrap(2, 0, progress=False)[2], fit.bootstrap(2, 0, progress=False)[2]
    )
    assert np.isfinite(fit.validate(*heavy_book(rng=1), limit=1e5).table).all(axis=None)
    thresholds, xis = fit.plot_tail().axes[0].lines[0].get_data()
    assert np.interp(fit.tail["threshold"], thresholds[::-1], xis[::-1]) == pytest.approx(
        fit.tail["xi"]
    )


def test_the_objective_is_the_spliced_log_likelihood(book):
    results = tail_model(*book, sev_formula="amount ~ 1").fit(fixed={"theta01": 0})
    density = results.get_distribution().observed.pdf(book[1].amount)
    assert sum(results.llf_steps[1:]) == pytest.approx(np.log(density).sum())


def test_what_cannot_have_a_tail_is_refused(book):
    with pytest.raises(ValueError, match="among='claims'"):
        tail_model(*book, among="policies")
    for estimator in (sarmcrm.FullLikelihoodCRM, sarmcrm.CompositeCRM):
        with pytest.raises(ValueError, match=r"cannot take.*StepwiseCRM"):
            plain_model(*book, estimator, among="claims", tail="pareto")
    with pytest.raises(sarmcrm.DataError, match="at least 100 claims"):
        tail_model(*heavy_book(80))
    with pytest.raises(sarmcrm.DataError, match="another share"):
        tail_model(*book, tail=ParetoTail(share=0.001))
    with pytest.raises(sarmcrm.DataError, match="pass limit="):
        tail_model(book[0], book[1].assign(amount=book[1].amount.clip(upper=20_000)))
    with pytest.raises(ValueError, match="cannot be fixed"):
        tail_model(*book).fit(fixed={"sev_log_tail_threshold": 1})


def test_capital_that_rests_on_unseen_losses_warns(book, fit):
    fit = fit.model.fit(fixed={"sev_logit_tail_xi": special.logit(0.6)})
    total = fit.aggregate(book[0])
    for figure, text in ((total.var, "infinite"), (lambda: total.tvar(0.995), "TVaR")):
        with pytest.warns(sarmcrm.ExtrapolationWarning, match=f"{text}.*limit="):
            figure()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="VaR"):
        total.ppf(0.999)
    assert np.isinf(fit.predict(which="var")).all()
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="variance"):
        fit.predict(which="var", limit=1e12)
    limited = fit.risk_measures(book[0], limit=1.01 * book[1].amount.max(), parameter_risk=True)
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


def test_a_tail_that_is_too_heavy_for_the_prior_warns():
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="xi above 1"):
        tail_model(*heavy_book(xi=1.5)).fit()
