"""Mixtures and fixed amounts, against SciPy's densities and books simulated by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm.families import Mixture
from sarmcrm.tests.helpers import assert_mean, ignoring, notes_of, paper_book, plain_model

TWO_PARTS = Mixture("lognormal", "lognormal")
# 70% around 300 with the spread 0.4, 30% around 3,000 with 0.8, and a fifth of all on 1,000.
TRUTH = [np.log(1.5), *np.log([300, 0.4, 3 / 7, 10, 0.8, 1 / 4]), 0.4]


def mixture_book(size, rng=0):
    """Uniform claims are turned into amounts through a table of the true distribution."""
    law = sarmcrm.SarmanovCRM(stats.poisson(1.5), stats.uniform(), 0.4, 0.4, 0, among="claims")
    policies, claims = law.rvs(size, rng)
    x = np.sort(np.append(np.geomspace(10, 1e6, 20_000), [1000 - 1e-9, 1000]))
    parts = 0.7 * stats.lognorm.cdf(x, 0.4, scale=300) + 0.3 * stats.lognorm.cdf(x, 0.8, scale=3000)
    amounts = np.interp(claims.amount, 0.8 * parts + 0.2 * (x >= 1000), x)
    return policies, claims.assign(amount=amounts.round(2))


@pytest.fixture(scope="module")
def book():
    return mixture_book(3000)


@pytest.fixture(scope="module")
def fit(book):
    return plain_model(
        *book, sev_family="mixture", fixed_amounts="auto", among="claims", coherent=True
    ).fit()


def test_a_mixture_is_the_weighted_sum_of_its_parts():
    family, z = Mixture("gamma", "lomax"), np.geomspace(1e-6, 1e6, 40)
    first, second = stats.gamma(2, scale=0.5), stats.lomax(1.5, scale=7)
    shapes = 2, 0.25, 7, 1.5
    for ours, method in ((family.cdf, "cdf"), (lambda *a: np.exp(family.logpdf(*a)), "pdf")):
        expected = 0.8 * getattr(first, method)(z) + 0.2 * getattr(second, method)(z)
        assert_allclose(ours(z, *shapes), expected, rtol=1e-9)


def test_parts_fixed_amounts_and_dependence_are_recovered(fit):
    assert fit.model.sev_family.name == "mixture(2 lognormal)"
    assert np.abs((fit.params[:8] - TRUTH) / fit.bse[:8]).max() < 3.5
    assert list(fit.fixed_amounts.index) == [1000]
    natural = fit.natural_params()
    truth = {"sev_part_2_weight": 0.3, "sev_part_2_median": 3000, "sev_part_1_spread": 0.4}
    for name, value in (truth | {"sev_probability[1000]": 0.2}).items():
        assert abs(natural.estimate[name] - value) < 3.5 * natural.std_err[name]
    assert "Part of the mixture" in str(fit.summary())


def test_the_fit_ignores_row_order(book, fit):
    shuffled = (table.sample(frac=1, random_state=0) for table in book)
    again = plain_model(
        *shuffled, sev_family=TWO_PARTS, fixed_amounts=[1000], among="claims", coherent=True
    ).fit()
    assert_allclose(again.params, fit.params, atol=1e-5)


@pytest.mark.filterwarnings("ignore::sarmcrm.BoundaryWarning")
def test_moments_atoms_and_simulation_agree(fit):
    law = fit.get_distribution(limit=8000)
    natural, share = fit.natural_params().estimate, fit.fixed_amounts[1000]
    parts = [[natural[f"sev_part_{k}_{n}"] for n in ("weight", "median", "spread")] for k in (1, 2)]

    def survival(x):
        return sum(w * stats.lognorm.sf(x, spread, scale=median) for w, median, spread in parts)

    limited = share * 1000 + (1 - share) * integrate.quad(survival, 0, 8000, points=[300])[0]
    assert law.observed.mean() == pytest.approx(limited, rel=1e-8)
    policies, claims = law.rvs(100_000, rng=0)
    totals, total = np.bincount(claims.policy_id, claims.amount, len(policies)), law.aggregate()
    assert_mean((totals - law.mean()) ** 2, law.var())
    for atom in (1000, 2000, 8000):
        assert_mean(totals == atom, total.cdf(atom) - total.cdf(atom - 1e-3))
    assert stats.kstest(fit.quantile_residuals("pair", rng=0), "norm").pvalue > 0.001


def test_a_fixed_amount_does_not_move_with_the_predictor(book):
    results = plain_model(
        *book, sev_offset=0.0, fixed_amounts=[1000], among="claims", order=1
    ).fit()
    one, two = (results.predict(which="severity", sev_offset=np.log(k)).iloc[0] for k in (1, 2))
    assert 2 * one - two == pytest.approx(1000 * np.mean(book[1].amount == 1000), rel=0.02)


@pytest.mark.parametrize(
    "estimator", [sarmcrm.CompositeCRM, sarmcrm.MarginFirstCRM, sarmcrm.FullLikelihoodCRM]
)
def test_every_estimator_takes_them_with_policy_terms(estimator):
    policies, claims = mixture_book(800)
    claims = claims[claims.amount > 100].assign(amount=lambda c: c.amount.clip(upper=9000))
    options = {"deductible": 100, "limit": 9000, "fixed_amounts": [1000], "mismatch": "recount"}
    with ignoring():
        results = plain_model(policies, claims, estimator, sev_family=TWO_PARTS, **options).fit()
    assert results.converged
    assert results.balance == pytest.approx(1, abs=0.15)


def test_no_part_collapses_onto_a_heap_and_the_warning_names_the_remedy():
    policies, claims = mixture_book(800)
    claims.loc[::10, "amount"] = 1000.0
    with pytest.warns(sarmcrm.DataWarning, match="fixed_amounts='auto'"):
        model = plain_model(policies, claims, sev_family="mixture", among="claims", order=1)
    spreads = model.fit().natural_params().estimate.filter(like="spread")
    assert spreads.min() == pytest.approx(0.1)


def test_a_part_that_the_data_do_not_support_is_reported():
    book = paper_book(size=800, severity=stats.lognorm(1))
    with ignoring():
        results = plain_model(*book, sev_family=TWO_PARTS, among="claims", order=1).fit()
    assert "do not support all 2 parts" in notes_of(results)
    assert plain_model(*book, sev_family="mixture").sev_family.name == "mixture(lognormal)"


def test_criteria_are_not_compared_across_fixed_amounts(book, fit):
    with ignoring():
        without = plain_model(*book, among="claims").fit()
        gamma = plain_model(*book, among="claims", fixed_amounts="auto").fit()
    with pytest.raises(ValueError, match="fixed amounts"):
        sarmcrm.rank_fits([fit, without])
    ranking = sarmcrm.rank_fits({"gamma": gamma, "mixture": fit})
    assert ranking.balance.to_dict() == {"mixture": fit.balance, "gamma": gamma.balance}
    assert ranking.index[0] == "mixture"


def test_bad_fixed_amounts_are_refused(book):
    with pytest.raises(sarmcrm.DataError, match=r"No claim.*999"):
        plain_model(*book, fixed_amounts=[999.123])
    with pytest.raises(ValueError, match="'auto' or a list"):
        plain_model(*book, fixed_amounts="all")


def test_layer_costs_match_sums_by_hand(book, fit):
    policies, claims = book
    row = fit.layer_costs([500, 5000]).loc[(500, 5000)]
    in_layer = np.bincount(claims.policy_id, claims.amount.clip(500, 5000) - 500, len(policies))
    assert row["actual"] == pytest.approx(in_layer.sum())
    assert row["claims"] == np.sum(claims.amount > 500)
    assert row["expected"] == pytest.approx(
        (fit.predict(limit=5000) - fit.predict(limit=500)).sum()
    )
    assert row["std_err"] == pytest.approx(np.sqrt(len(policies)) * in_layer.std())


def test_a_premium_that_rests_on_unseen_losses_warns():
    book = paper_book(severity=stats.lomax(1.05), size=200)
    model = plain_model(*book, sev_family="lomax", among="claims", order=1)
    results = model.fit(fixed={"sev_log_shape": np.log(1.05)})
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="beyond"):
        results.predict()
    results.predict(limit=100)


def independent_book(amounts):
    """One claim on each of these policies, and as many policies without."""
    policies = pd.DataFrame({"policy_id": range(2 * len(amounts))})
    policies["n"] = 1 * (policies.policy_id < len(amounts))
    return policies, pd.DataFrame({"policy_id": range(len(amounts)), "amount": amounts})


def pooled_fit(amounts, **options):
    model = plain_model(*independent_book(amounts), among="claims", order=1, **options)
    return model.fit(fixed={"theta01": 0})


def blend(size, weights, log_medians, sigmas):
    rng = np.random.default_rng(0)
    part = rng.choice(len(weights), size, p=weights)
    return np.exp(rng.normal(np.array(log_medians)[part], np.array(sigmas)[part]))


def test_a_claim_of_a_cent_does_not_thicken_a_chosen_tail():
    amounts = np.random.default_rng(1).gamma(1.3, 1200, 2000)
    for first in (amounts[0], 0.01):
        amounts[0] = first
        law = pooled_fit(amounts, sev_family="mixture").get_distribution().observed
        assert law.moment(2) == pytest.approx(np.mean(amounts**2), rel=0.1)


@pytest.mark.parametrize(("deductible", "limit"), [(0, np.inf), (3000, np.inf), (0, 2500)])
def test_the_bound_leaves_a_lognormal_alone_under_policy_terms(deductible, limit):
    losses = blend(20_000, [1], [7], [1.5])
    amounts = losses[losses > deductible].clip(max=limit)
    results = pooled_fit(amounts, sev_family="mixture", deductible=deductible, limit=limit)
    assert results.model.sev_family.name == "mixture(lognormal)" and not results.on_boundary
    assert abs(results.params["sev_log_sigma_1"] - np.log(1.5)) < 3 * results.bse["sev_log_sigma_1"]


def test_a_spelt_out_part_keeps_its_freedom_and_gets_a_warning():
    amounts = np.append(blend(1500, [1], [7], [1]), [1, 5, 2e5])
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="no data behind it"):
        results = pooled_fit(amounts, sev_family=TWO_PARTS)
    assert results.natural_params().estimate.filter(like="spread").max() > 2


def test_a_rare_part_is_found():
    amounts = blend(3000, [0.02, 0.68, 0.3], [2, 7, 8], [0.3, 0.5, 1.2])
    natural = pooled_fit(amounts, sev_family="mixture").natural_params().estimate
    assert_allclose(np.log(natural.filter(like="median")), [2, 7, 8], atol=0.25)


def test_bootstrap_draws_keep_the_parts_apart():
    results = pooled_fit(blend(1500, [0.6, 0.4], [7, 7], [1.3, 0.3]), sev_family=TWO_PARTS)
    std = results.bootstrap(12, rng=0, progress=False)[1].filter(like="sigma")
    assert (std < 2 * results.bse.filter(like="sigma")).all()
