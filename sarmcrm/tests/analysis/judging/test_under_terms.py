"""Premiums and tables that are balanced under their own terms, against the claims by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import fit_for_rating
from sarmcrm.tests.helpers import ignoring, reopened

COSTS = {
    "a cap": ({"limit": 3000}, lambda y: y.clip(upper=3000)),
    "a layer": (
        {"deductible": 900, "limit": 3000, "payment": True},
        lambda y: (y - 900).clip(0, 2100),
    ),
    "large claims": ({"deductible": 900}, lambda y: y[y > 900]),
    "a column": ({"limit": "cap"}, lambda y: y.clip(upper=4000)),
}


@pytest.fixture(scope="module")
def tables(rating_book):
    policies, claims = rating_book
    return policies.assign(cap=4000.0), claims.assign(amount=claims.amount**1.1 / 2)


@pytest.fixture(scope="module")
def fit(tables):
    return fit_for_rating(tables, "region", sev_formula="amount ~ 1")


@pytest.mark.parametrize("name", COSTS)
def test_balanced_premiums_and_tables_add_up_to_the_claims_under_their_terms(fit, tables, name):
    (terms, cost), (policies, claims) = COSTS[name], tables
    assert abs(fit.predict(**terms).sum() / cost(claims.amount).sum() - 1) > 1e-3
    premiums = fit.predict(policies, balanced=True, **terms)
    assert premiums.sum() == pytest.approx(cost(claims.amount).sum())
    assert_allclose(fit.rating_table(balanced=True, **terms).predict(policies), premiums)
    assert_allclose(fit.rating_table(**terms).predict(policies), fit.predict(**terms))


def test_what_cannot_be_balanced_says_so(fit, tables):
    rows = tables[0][:2]
    with pytest.warns(sarmcrm.DataWarning, match="no longer have their claims"):
        reopened(fit, remove_data=True).predict(rows, limit=3000, balanced=True)
    with pytest.warns(sarmcrm.DataWarning, match="says nothing of the fitted"):
        fit.predict(rows, limit=[3000, 4000], balanced=True)
    with ignoring(), pytest.raises(ValueError, match="Nothing in the fitted claims reaches"):
        fit.predict(rows, deductible=tables[1].amount.max() + 1, limit=1e9, balanced=True)
    with pytest.raises(TypeError, match="one amount"):
        fit.rating_table(limit=np.ones(len(tables[0])))
