"""Cross-validation against fits that are made by hand."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.validating.folds import deal
from sarmcrm.tests.books import totals_model, with_totals
from sarmcrm.tests.helpers import ignoring, motor_model, reopened

OPTIONS = {"formula": "n ~ smooth(age) + region + shrink(make)", "among": "claims", "order": 1}


@pytest.fixture(scope="module")
def book():
    policies, claims = sarmcrm.datasets.simulated_motor(1500, rng=0)
    policies = policies.assign(make=policies.policy_id % 40, half=policies.policy_id % 7 % 2)
    policies["region"] = policies.region.astype(str).mask(policies.index == 9, "island")
    policies["age"] = policies.age.mask(policies.index == 3)
    return policies.set_axis(policies.index // 2), claims


def test_each_fold_is_priced_by_a_fit_to_the_others(book):
    policies, claims = book
    options = OPTIONS | {"exposure": policies.years.to_numpy(), "sev_formula": "amount ~ age"}
    with ignoring():
        model = motor_model(*book, **options)
        validation = model.cross_validate(
            2, "half", 0, 6000, against={"age": "age"}, progress=False
        )
        by_hand = []
        for half in (0, 1):
            results = motor_model(*book, subset=(policies.half != half).to_numpy(), **options).fit()
            rows = policies[policies.half == half].dropna()
            by_hand.append(results.predict(rows, limit=6000, exposure="years", unseen="base").sum())
    table = validation.by("half")
    assert_allclose(table.expected, by_hand, rtol=1e-6)
    assert_allclose(table.age, policies.groupby("half").age.sum())
    paid = claims.merge(policies.dropna())
    assert_allclose(table.actual, paid.amount.clip(upper=6000).groupby(paid.half).sum())
    assert "1 policy had a level" in validation.summary()


def test_the_workers_do_not_change_the_answer(book):
    with ignoring():
        model = totals_model(with_totals(*book), "age")
    tables = [model.cross_validate(3, rng=1, n_jobs=n, progress=False).table for n in (1, 2)]
    with joblib.parallel_config("loky"):
        tables.append(model.cross_validate(3, rng=1, n_jobs=2, progress=False).table)
    assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])
    with pytest.raises(sarmcrm.NoDataError, match="from_formula"):
        reopened(model.fit(fixed={"theta01": 0})).model.cross_validate()
    with pytest.raises(ValueError, match="folds must be"):
        model.cross_validate(1)


def test_clusters_stay_together_and_claims_are_spread_evenly():
    rng = np.random.default_rng(0)
    codes = np.arange(3000) // 3
    claims = np.isin(np.arange(3000), np.arange(0, 300, 15))
    fold = deal(codes, claims, 5, rng)
    assert (fold.reshape(-1, 3) == fold[::3, None]).all()
    assert np.bincount(fold).tolist() == [600] * 5 and np.bincount(fold, claims).tolist() == [4] * 5
