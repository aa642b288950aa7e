"""Mixtures against SciPy's densities, quadrature and a book simulated by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sarmcrm
from sarmcrm.families import Mixture
from sarmcrm.tests.books import TWO_PARTS, mixture_book
from sarmcrm.tests.helpers import assert_mean, ignoring, plain_model

# 70% around 300 with the spread 0.4, 30% around 3,000 with 0.8, and a fifth of all on 1,000.
TRUTH = [np.log(1.5), *np.log([300, 0.4, 3 / 7, 10, 0.8, 1 / 4]), 0.4]


def test_a_mixture_is_the_weighted_sum_of_its_parts():
    family, z = Mixture("gamma", "lomax"), np.geomspace(1e-6, 1e6, 40)
    first, second = stats.gamma(2, scale=0.5), stats.lomax(1.5, scale=7)
    shapes = 2, 0.25, 7, 1.5
    for ours, method in ((family.cdf, "cdf"), (lambda *a: np.exp(family.logpdf(*a)), "pdf")):
        expected = 0.8 * getattr(first, method)(z) + 0.2 * getattr(second, method)(z)
        assert_allclose(ours(z, *shapes), expected, rtol=1e-9)


def test_parts_fixed_amounts_and_dependence_are_recovered(mixture_fit):
    assert mixture_fit.model.sev_family.name == "mixture(2 lognormal)"
    truth = np.insert(TRUTH, 7, 0.0)  # the family is right, so it needs no shift
    assert np.abs((mixture_fit.params[:9] - truth) / mixture_fit.bse[:9]).max() < 3.5
    assert list(mixture_fit.fixed_amounts.index) == [1000]
    natural = mixture_fit.natural_params()
    truth = {"sev_part_2_weight": 0.3, "sev_part_2_median": 3000, "sev_part_1_spread": 0.4}
    for name, value in (truth | {"sev_probability[1000]": 0.2}).items():
        assert abs(natural.estimate[name] - value) < 3.5 * natural.std_err[name]
    assert "Part of the mixture" in str(mixture_fit.summary())


@pytest.mark.filterwarnings("ignore::sarmcrm.BoundaryWarning")
def test_moments_atoms_and_simulation_agree(mixture_fit):
    law = mixture_fit.get_distribution(limit=8000)
    natural, share = mixture_fit.natural_params().estimate, mixture_fit.fixed_amounts[1000]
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
    assert stats.kstest(mixture_fit.quantile_residuals("pair", rng=0), "norm").pvalue > 0.001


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
