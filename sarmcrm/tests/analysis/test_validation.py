"""Validation is fair to the GLMs, and every option of the fit reaches it and the balance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sarmcrm.tests.helpers import plain_model, reopened


def glm_book(rng, size=5000):
    """Independent Poisson counts and gamma claims, for which the two GLMs are the true model."""
    rng = np.random.default_rng(rng)
    policies = pd.DataFrame({"policy_id": range(size), "x": rng.integers(4, size=size)})
    policies["own"] = rng.choice([0.0, 700.0], size)
    owner = np.repeat(np.arange(size), rng.poisson(0.6 * np.exp(0.2 * policies.x)))
    amounts = rng.gamma(2, 500 * np.exp(0.3 * policies.x.to_numpy()[owner]))
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts})


def model(policies, claims, **options):
    defaults = {"formula": "~ x", "sev_formula": "amount ~ x", "among": "claims", "order": 1}
    return plain_model(policies, claims, **defaults | options)


def limited(policies, claims):
    return policies, claims.assign(amount=claims.amount.clip(upper=1500))


def heaped(policies, claims):
    return policies, claims.assign(amount=claims.amount.mask(claims.index % 3 == 0, 900.0))


def truncated(policies, claims):
    return policies, claims[claims.amount > policies.own.to_numpy()[claims.policy_id]]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (limited, {"limit": 1500}),
        (heaped, {"fixed_amounts": "auto"}),
        (truncated, {"deductible": "own", "formula": "~ x * own"}),
    ],
)
def test_data_from_the_glms_give_a_draw_under_any_terms(change, options):
    results = model(*change(*glm_book(0)), **options).fit()
    table = results.validate(*change(*glm_book(1)), limit=1200).table.loc[["deviance", "log_score"]]
    assert (table.difference.abs() < 3 * table.std_err).all()


def test_under_a_limit_the_glm_is_that_of_the_capped_amounts():
    policies, claims = glm_book(0)
    results, x = model(policies, claims, sev_family="lognormal").fit(), sm.add_constant(policies.x)
    counts = np.bincount(claims.policy_id, minlength=len(policies))
    frequency = sm.GLM(counts, x, sm.families.Poisson()).fit().predict(x)
    gamma = sm.families.Gamma(sm.families.links.Log())
    bare = reopened(results, remove_data=True)
    for limit, tolerance in ((2500, 1e-6), (2700, 5e-3)):
        capped = claims.amount.clip(upper=limit).to_numpy()
        severity = sm.GLM(capped, x.to_numpy()[claims.policy_id], gamma).fit().predict(x)
        expected = (frequency * severity).groupby(policies.x).sum()
        assert_allclose(results.validate(policies, claims, limit).by("x").glm, expected, rtol=1e-6)
        assert_allclose(
            bare.validate(policies, claims, limit).by("x").glm, expected, rtol=tolerance
        )


def test_deciles_ignore_row_order_and_by_takes_any_column():
    policies, claims = glm_book(0)
    results = model(policies, claims).fit()
    number = policies.policy_id
    policies = policies.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(number, "D"),
        mixed=number.mod(3).map({0: "a", 1: 2, 2: None}),
        gaps=number.where(number % 7 > 0) / 3,
        nullable=number.mod(2).astype("Int64"),
    )
    validation = results.validate(policies, claims)
    by_cost = policies.iloc[np.argsort(np.bincount(claims.policy_id, claims.amount, len(policies)))]
    assert_allclose(results.validate(by_cost, claims).by(), validation.by())
    assert_allclose(validation.by().exposure, len(policies) / 10)
    for name, groups in {"x": 4, "day": 10, "mixed": 3, "gaps": 11, "nullable": 2}.items():
        table = validation.by(name)
        assert len(table) == groups and table.actual.sum() == pytest.approx(claims.amount.sum())


def test_copies_within_a_cluster_add_no_precision():
    book = glm_book(0, 1500)
    errors = []
    for copies in (1, 3):
        tables = [
            pd.concat(
                t.assign(holder=t.policy_id, policy_id=t.policy_id + 5000 * k)
                for k in range(copies)
            )
            for t in book
        ]
        results = model(*tables).fit(cov_type="cluster", cov_kwds={"groups": "holder"})
        validation = results.validate(*tables)
        in_money = [*results.layer_costs([1000]).std_err, *validation.by("x").std_err]
        errors.append([*np.divide(in_money, copies), validation.table.std_err["deviance"]])
    assert_allclose(*errors, rtol=1e-4)


def test_open_claims_count_at_their_ultimate_size():
    policies, claims = glm_book(0)
    so_far = np.random.default_rng(1).exponential(3000, len(claims))
    seen = claims.assign(amount=np.minimum(claims.amount, so_far))
    seen["so_far"] = np.where(so_far < claims.amount, so_far, np.inf)
    results = model(policies, seen, limit="so_far").fit()
    assert results.layer_costs().actual.sum() == pytest.approx(claims.amount.sum(), rel=0.02)
    assert results.balance == pytest.approx(1, abs=0.01)
    assert_allclose(results.validate(policies, seen).table.loc["balance"][:2], 1, atol=0.01)


def test_absent_amounts_count_as_their_own_policys():
    policies, claims = glm_book(0)
    policies["n"] = np.bincount(claims.policy_id, minlength=len(policies))
    results = model(policies, claims[::2], formula="n ~ x", mismatch="keep").fit()
    table = results.validate(policies, claims[::2]).by("x")
    ultimate = claims.amount.groupby(policies.x.to_numpy()[claims.policy_id]).sum()
    assert_allclose(table.actual, ultimate, rtol=0.08)
