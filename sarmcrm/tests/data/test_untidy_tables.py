"""Untidy tables must give the clean table's answer."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model

POLICIES, CLAIMS = sarmcrm.datasets.simulated_motor(2500, rng=0)
POLICIES["garaged"] = POLICIES.policy_id % 3 == 0
FORMULAS = {"formula": "n ~ age + region + garaged", "sev_formula": "amount ~ age + region"}
seeds = st.integers(0, 2**32 - 1)


def fit(policies=POLICIES, claims=CLAIMS, fit_options=None, **changes):
    before = policies.copy(), claims.copy()
    with ignoring(sarmcrm.BoundaryWarning, sarmcrm.IdentificationWarning):
        results = motor_model(policies, claims, **FORMULAS | changes).fit(**fit_options or {})
    pd.testing.assert_frame_equal(policies, before[0])
    pd.testing.assert_frame_equal(claims, before[1])
    return results


CLEAN = fit()


def assert_same(results, expected=CLEAN):
    assert_allclose(results.params, expected.params, atol=1e-6)
    assert_allclose(results.bse, expected.bse, rtol=1e-5)


@settings(max_examples=8)
@given(seeds, st.sampled_from(["kept", "duplicated", "text", "key", "multi"]))
def test_any_row_order_and_index(seed, index):
    def disturbed(table):
        table = table.sample(frac=1, random_state=seed)
        labels = {
            "kept": table.index,
            "duplicated": np.zeros(len(table), dtype=int),
            "text": table.index.astype(str),
            "key": pd.Index(table.policy_id),
            "multi": pd.MultiIndex.from_arrays([table.index % 2, table.index % 5]),
        }
        return table.set_axis(labels[index])

    policies = disturbed(POLICIES)
    results = fit(policies, disturbed(CLAIMS))
    assert_same(results)
    predicted = results.get_prediction().summary_frame().predicted
    assert predicted.index.equals(policies.index)
    assert_allclose(predicted, CLEAN.predict(policies), rtol=1e-5)
    with ignoring(sarmcrm.CoherenceWarning):
        assert len(results.simulate(rng=0)[0]) == len(policies)


NUMERIC = [
    "int64",
    "int32",
    "uint64",
    "float64",
    "Int64",
    "Float64",
    "int64[pyarrow]",
    "object",
    "category",
]
TEXT = ["object", "string", "string[pyarrow]", "category"]


@given(st.sampled_from(NUMERIC), st.sampled_from(NUMERIC))
def test_numeric_keys_of_any_two_dtypes(left, right):
    assert_same(fit(POLICIES.astype({"policy_id": left}), CLAIMS.astype({"policy_id": right})))


@settings(max_examples=10)
@given(st.sampled_from(TEXT), st.sampled_from(TEXT))
def test_text_keys_of_any_two_dtypes(left, right):
    tables = zip((POLICIES, CLAIMS), (left, right))
    assert_same(
        fit(*(t.assign(policy_id=t.policy_id.map("P{}".format).astype(d)) for t, d in tables))
    )


@pytest.mark.parametrize(
    ("base", "left", "right"),
    [
        (2**53, "int64", "Int64"),
        (2**60, "uint64", "int64"),
        (2**63, "uint64", "object"),
        (2**70, "object", "object"),
    ],
)
def test_keys_above_the_precision_of_floats(base, left, right):
    def shifted(table, dtype):
        return table.assign(
            policy_id=pd.array([base + key for key in table.policy_id.tolist()], dtype)
        )

    assert_same(fit(shifted(POLICIES, left), shifted(CLAIMS, right)))


def test_keys_over_several_columns():
    def split(table, dtype):
        parts = {
            "holder": (table.policy_id // 4).astype(dtype),
            "year": (table.policy_id % 4).astype(str),
        }
        return table.assign(**parts).drop(columns="policy_id")

    assert_same(fit(split(POLICIES, int), split(CLAIMS, float), on=["holder", "year"]))


@given(
    st.fixed_dictionaries(
        {
            "n": st.sampled_from(
                ["float64", "int8", "UInt16", "Float32", "double[pyarrow]", "object"]
            ),
            "age": st.sampled_from(["uint8", "float32", "Int64", "int16[pyarrow]", "object"]),
            "region": st.sampled_from(TEXT),
            "garaged": st.sampled_from(["bool", "boolean", "bool[pyarrow]", "object"]),
            "years": st.sampled_from(["Float64", "double[pyarrow]", "object"]),
        }
    ),
    st.sampled_from(["Float64", "double[pyarrow]", "object"]),
)
def test_any_dtypes_in_fitting_and_prediction(dtypes, amount):
    policies = POLICIES.astype(dtypes)
    results = fit(policies, CLAIMS.astype({"amount": amount}))
    assert_same(results)
    assert list(results.params.index) == list(CLEAN.params.index)
    assert_allclose(CLEAN.predict(policies[:7]), CLEAN.predict()[:7])


def test_arrow_tables_decimals_and_unused_categories():
    policies = POLICIES.convert_dtypes(dtype_backend="pyarrow")
    assert_same(fit(policies, CLAIMS.assign(amount=[Decimal(str(x)) for x in CLAIMS.amount])))
    region = pd.Categorical(POLICIES.region, ["abroad", "city", "rural", "sea", "town"])
    assert_same(fit(POLICIES.assign(region=region)))
    towns = POLICIES[POLICIES.region == "town"].astype({"region": "category"})
    assert_allclose(CLEAN.predict(towns), CLEAN.predict()[towns.index])


def test_names_with_spaces_and_accents():
    names = {
        "age": "a\u0302ge",
        "region": "région du risque",
        "years": "durée (ans)",
        "policy_id": "n° police",
    }
    results = fit(
        POLICIES.rename(columns=names),
        CLAIMS.rename(columns=names | {"amount": "montant payé"}),
        formula='n ~ âge + Q("région du risque") + garaged',
        sev_formula='Q("montant payé") ~ âge + C(Q("région du risque"))',
        on="n° police",
        exposure="durée (ans)",
    )
    assert_same(results)
    with ignoring(sarmcrm.CoherenceWarning):
        assert list(results.simulate(rng=0)[1]) == ["n° police", "montant payé"]


@settings(max_examples=12)
@given(
    st.sampled_from([1e-6, 100.0]),
    st.sampled_from([(0, 2e7), (1e9, 1), (1e9, 1e5), (0, 1e-9)]),
    st.booleans(),
)
def test_units_change_neither_dependence_nor_tests(unit, affine, composite):
    estimator = sarmcrm.CompositeCRM if composite else sarmcrm.StepwiseCRM
    policies = POLICIES.assign(age=affine[0] + affine[1] * POLICIES.age)
    with ignoring():
        expected = fit(estimator=estimator)
        results = fit(policies, CLAIMS.assign(amount=CLAIMS.amount * unit), estimator=estimator)
    unitless = ~results.params.index.str.contains("Intercept|_age")
    assert_allclose(results.params[unitless], expected.params[unitless], atol=1e-4)
    assert_allclose(results.bse[unitless], expected.bse[unitless], rtol=1e-3)
    joint = "freq_age = 0, sev_age = 0, freq_region[T.town] = 0, sev_log_shape = 0"
    assert results.wald_test(joint).statistic == pytest.approx(
        expected.wald_test(joint).statistic, rel=1e-4
    )
    assert_allclose(
        results.predict(which="observed"), unit * expected.predict(which="observed"), rtol=1e-4
    )


@settings(max_examples=8)
@given(seeds, st.sampled_from(["age", "region", "garaged", "n", "years"]), st.booleans())
def test_dropped_policies_stay_aligned(seed, name, nullable):
    rng = np.random.default_rng(seed)
    policies = POLICIES.assign(
        shift=rng.normal(0, 0.1, len(POLICIES)), holder=rng.integers(200, size=len(POLICIES))
    )
    claims = CLAIMS.assign(trend=rng.normal(0, 0.1, len(CLAIMS))).sample(frac=1, random_state=seed)
    gone = rng.random(len(policies)) < 0.1

    def by_arrays(p, c):
        arrays = {
            "exposure": p.years,
            "offset": p["shift"].to_numpy(float),
            "sev_offset": c.trend.to_numpy(),
        }
        return fit(
            p, c, {"cov_type": "cluster", "cov_kwds": {"groups": p.holder.to_numpy()}}, **arrays
        )

    holed = policies.convert_dtypes() if nullable else policies.copy()
    holed[name] = holed[name].mask(gone)
    with pytest.warns(sarmcrm.DataWarning, match=f"Dropped {gone.sum()} policies"):
        results = by_arrays(holed, claims)
    assert_same(
        results,
        by_arrays(policies[~gone], claims[claims.policy_id.isin(policies.policy_id[~gone])]),
    )
    assert results.data_report.to_frame().rows.tolist() == [gone.sum(), policies.n[gone].sum()]


@pytest.mark.parametrize(
    "terms",
    [
        "C(region, Sum) * np.log(age) + garaged",
        "0 + region + C(garaged):center(age) + standardize(years)",
        "bs(age, df=5) + C(region, Treatment('town')):garaged",
        "cr(age, df=4, constraints='center') + C(region, Poly, levels=['town', 'city', 'rural'])",
        "bs(age, df=4, degree=2):region + I(years**2)",
    ],
)
def test_designs_are_patsys(terms):
    model, expected = (
        motor_model(POLICIES, CLAIMS, formula=f"n ~ {terms}"),
        patsy.dmatrix(terms, POLICIES),
    )
    assert model.exog_names[: expected.shape[1]] == [
        f"freq_{c}" for c in expected.design_info.column_names
    ]
    assert_allclose(model.exog, expected, atol=1e-10)


def test_formulas_see_the_callers_functions_and_constants():
    def halve(x):
        return x / 2

    cut = 40  # noqa: F841
    formula = "n ~ halve(age) + I(age > cut) + C(pd.cut(years, [0, 1, 5]))"
    model = sarmcrm.StepwiseCRM.from_formula(
        formula, POLICIES, sev_formula="amount ~ 1", claims=CLAIMS, on="policy_id"
    )
    assert_allclose(
        model.exog[:, 1:],
        np.column_stack([POLICIES.age > 40, POLICIES.years > 1, POLICIES.age / 2]),
    )


def test_later_edits_to_the_tables_do_not_reach_the_results():
    policies = POLICIES.copy()
    results = fit(policies)
    policies.loc[:, "age"] = 0
    assert_allclose(results.predict(), CLEAN.predict())
