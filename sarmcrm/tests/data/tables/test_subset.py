"""subset=, against a fit to tables that were cut by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import totals_model, with_totals
from sarmcrm.tests.helpers import motor_model

POLICIES, CLAIMS = sarmcrm.datasets.simulated_motor(2000, rng=0)
POLICIES.index += 5000
CHOSEN = POLICIES.age >= 35
OPTIONS = {"among": "claims", "order": 1}


@pytest.fixture(scope="module")
def by_hand():
    own = CLAIMS[CLAIMS.policy_id.isin(POLICIES.policy_id[CHOSEN])]
    return motor_model(POLICIES[CHOSEN], own, **OPTIONS).fit()


@pytest.mark.parametrize(
    "subset", [CHOSEN, CHOSEN[::-1], CHOSEN.tolist(), POLICIES.index[CHOSEN].to_numpy()]
)
def test_a_subset_takes_its_claims_with_it(by_hand, subset):
    results = motor_model(POLICIES, CLAIMS, subset=subset, **OPTIONS).fit()
    assert results.params.equals(by_hand.params)
    assert results.predict().index.equals(by_hand.predict().index)
    assert not results.data_report


def test_arrays_may_cover_the_whole_table_and_bad_rows_outside_do_not_matter(by_hand):
    years = POLICIES.years.where(CHOSEN, -1.0).to_numpy()
    model = motor_model(POLICIES, CLAIMS, subset=CHOSEN, exposure=years, **OPTIONS)
    groups = {"groups": np.arange(len(POLICIES)), "use_correction": False}
    assert_allclose(model.fit(cov_type="cluster", cov_kwds=groups).bse, by_hand.bse)


def test_a_true_orphan_is_still_refused():
    claims = pd.concat([CLAIMS, pd.DataFrame({"policy_id": [-7], "amount": [5.0]})])
    with pytest.raises(sarmcrm.DataError, match=r"matches no policy for 1 claim .*-7"):
        motor_model(POLICIES, claims, subset=CHOSEN)


def test_a_subset_of_totals():
    table = with_totals(POLICIES, CLAIMS)
    ours = totals_model(table, subset=CHOSEN).fit()
    assert ours.params.equals(totals_model(table[CHOSEN]).fit().params)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("age > 30", "cannot be a str"),
        (CHOSEN[:10].to_numpy(), "10 booleans for 2,000"),
        ([0, 1], "which the index lacks"),
        ([5000, 5000], "repeats 5000"),
        (CHOSEN.astype("boolean").mask(CHOSEN), "missing values"),
        (POLICIES.age < 0, "selects no policy"),
    ],
)
def test_an_unusable_subset_is_explained(subset, message):
    with pytest.raises(sarmcrm.DataError, match=message):
        motor_model(POLICIES, CLAIMS, subset=subset)


def test_labels_of_an_index_with_two_levels(by_hand):
    table = POLICIES.assign(part=POLICIES.age // 10).set_index(["policy_id", "part"])
    labels = table.index[CHOSEN.to_numpy()]
    for subset in (labels, list(labels)):
        results = motor_model(table, CLAIMS, subset=subset, **OPTIONS).fit()
        assert results.params.equals(by_hand.params)
