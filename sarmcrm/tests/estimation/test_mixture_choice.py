"""The choice of a mixture's parts and their spreads, against amounts of known laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import lognormal_blend, mixture_book, pooled_fit
from sarmcrm.tests.helpers import plain_model


def test_no_part_collapses_onto_a_heap_and_the_warning_names_the_remedy():
    policies, claims = mixture_book(800)
    claims.loc[::10, "amount"] = 1000.0
    with pytest.warns(sarmcrm.DataWarning, match="fixed_amounts='auto'"):
        model = plain_model(policies, claims, sev_family="mixture", among="claims", order=1)
    spreads = model.fit().natural_params().estimate.filter(like="spread")
    assert spreads.min() == pytest.approx(0.1)


def test_a_claim_of_a_cent_does_not_thicken_a_chosen_tail():
    amounts = np.random.default_rng(1).gamma(1.3, 1200, 2000)
    for first in (amounts[0], 0.01):
        amounts[0] = first
        law = pooled_fit(amounts, sev_family="mixture").get_distribution().observed
        assert law.moment(2) == pytest.approx(np.mean(amounts**2), rel=0.1)


@pytest.mark.parametrize(("deductible", "limit"), [(0, np.inf), (3000, np.inf), (0, 2500)])
def test_the_bound_leaves_a_lognormal_alone_under_policy_terms(deductible, limit):
    losses = lognormal_blend(20_000, [1], [7], [1.5])
    amounts = losses[losses > deductible].clip(max=limit)
    results = pooled_fit(amounts, sev_family="mixture", deductible=deductible, limit=limit)
    assert results.model.sev_family.name == "mixture(lognormal)" and not results.on_boundary
    assert abs(results.params["sev_log_sigma_1"] - np.log(1.5)) < 3 * results.bse["sev_log_sigma_1"]


def test_a_rare_part_is_found():
    amounts = lognormal_blend(3000, [0.02, 0.68, 0.3], [2, 7, 8], [0.3, 0.5, 1.2])
    natural = pooled_fit(amounts, sev_family="mixture").natural_params().estimate
    assert_allclose(np.log(natural.filter(like="median")), [2, 7, 8], atol=0.25)
