"""The spliced Pareto tail against SciPy's laws, quadrature and simulation."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sarmcrm._probability.families.severity_forms import GammaForm
from sarmcrm._probability.families.tail import SplicedForm
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm.tests.books import tail_model
from sarmcrm.tests.helpers import assert_mean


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


def test_moments_simulation_and_residuals_follow_the_spliced_law(tail_fit):
    law = tail_fit.get_distribution({"x": 0.5}, limit=1e5)
    edges = np.geomspace(1e-3, 1e5, 30)
    pieces = (integrate.quad(law.observed.sf, a, b)[0] for a, b in pairwise(edges))
    assert law.observed.mean() == pytest.approx(sum(pieces), rel=1e-5)
    policies, claims = law.rvs(200_000, rng=0)
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    assert_mean(totals, law.mean())
    assert_mean(totals > 3e4, law.aggregate().sf(3e4))
    in_tail = tail_fit.quantile_residuals(rng=0).nlargest(int(tail_fit.tail["claims"]))
    assert stats.kstest(stats.norm.sf(in_tail) / tail_fit.tail["share"], "uniform").pvalue > 0.001
    assert_mean(
        tail_fit.simulate(rng=0)[1].amount.clip(upper=1e5),
        tail_fit.predict(None, "observed", limit=1e5).mean(),
    )


def test_the_objective_is_the_spliced_log_likelihood(pareto_book):
    results = tail_model(*pareto_book, sev_formula="amount ~ 1").fit(fixed={"theta01": 0})
    density = results.get_distribution().observed.pdf(pareto_book[1].amount)
    assert sum(results.llf_steps[1:]) == pytest.approx(np.log(density).sum())
