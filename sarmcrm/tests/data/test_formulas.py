"""A row has one price, and a design is patsy's wherever patsy gives one."""

import datetime
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.helpers import ignoring, plain_model

POLICIES, CLAIMS = sarmcrm.datasets.simulated_motor(700, rng=0)
POLICIES = POLICIES.assign(
    zip=np.resize([1001, 10001, 75001], 700),
    grade=pd.Categorical(POLICIES.region, ["rural", "town", "city"], ordered=True),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(700), "D"),
    gappy=POLICIES.age.where(POLICIES.index % 5 > 0),
)
START, YEAR, ZONES = pd.Timestamp("2020-01-01"), pd.Timedelta(days=365), {"01": 1, "10": 2, "75": 4}
TERMS = [
    "age + region",
    "I(age - age.mean()) + I(age**2 / age.max())",
    "center(age).abs():C(region, Sum)",
    "bs(age, df=5) + C(C(zip, Helmert))",
    "cr(age, df=3, constraints='center') + standardize(np.log(years))",
    "C(pd.cut(age, [0, 30, 50, 100]), Treatment(pd.Interval(30, 50)))",
    "zip.astype(str).str.zfill(5).str[:2].map(ZONES)",
    "I(grade >= 'town') + I(age > np.median(age))",
    "grade.cat.codes + np.clip(age, None, 50)",
    "I((day - START) / YEAR) + C(day.dt.quarter)",
    "gappy.fillna(gappy.mean()) + gappy.isna()",
    "age.apply(lambda a: min(a, 60))",
    "standardize(day) + bs(day, df=3):age",
]
RETYPINGS = {
    "age": ["float64", "float32", "int8", "Int64", "category", "object", "int16[pyarrow]", Decimal],
    "zip": ["float64", "int32", "category", "object"],
    "region": ["category", "object", "string"],
    "grade": ["object", "string", lambda value: value],
    "day": ["datetime64[s]", "datetime64[us]", lambda value: value.date()],
}


def model_of(terms, policies=POLICIES, claims=CLAIMS, sev_terms="1", **options):
    arguments = {"sev_formula": f"amount ~ {sev_terms}", "claims": claims, "on": "policy_id"}
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {terms}", policies, among="claims", order=1, eval_env=1, **arguments | options
    )


@cache
def fit_of(terms):
    with ignoring(sarmcrm.DataWarning):
        results = model_of(terms, sev_terms=terms).fit()
        return results, results.predict()


@settings(max_examples=120)
@given(
    terms=st.sampled_from(TERMS),
    rows=st.lists(st.integers(0, 699), min_size=1, max_size=4),
    kinds=st.fixed_dictionaries(
        {name: st.sampled_from(kinds) for name, kinds in RETYPINGS.items()}
    ),
)
def test_a_row_has_one_price(terms, rows, kinds):
    results, premiums = fit_of(terms)
    new = POLICIES.iloc[rows].copy()
    for name, kind in kinds.items():
        values = new[name].astype(object)
        new[name] = values.map(kind) if callable(kind) else new[name].astype(kind)
    with ignoring(sarmcrm.DataWarning):
        assert_allclose(results.predict(new), premiums.iloc[rows], rtol=1e-9)


@pytest.mark.parametrize("terms", TERMS[:-2])  # patsy refuses a lambda, and dates
def test_the_design_is_patsys(terms):
    theirs, ours = patsy.dmatrix(terms, POLICIES), fit_of(terms)[0].model
    assert_allclose(ours.exog, theirs, atol=1e-9)
    names = [f"freq_{name}" for name in theirs.design_info.column_names]
    if "Interval" not in terms:  # such a level is named by its text here, and by its repr there
        assert ours.exog_names[: len(names)] == names


def test_a_summary_over_claims_is_the_one_that_prices_policies():
    a, b = (model_of("age", sev_terms=t).fit() for t in ("I(age - age.mean())", "age"))
    assert_allclose(a.predict(), b.predict(), rtol=1e-6)


@pytest.mark.parametrize("term", ["C(pd.qcut(age, 4, labels=False))", "age.rank()"])
def test_a_term_that_cannot_be_frozen_fits_but_prices_no_new_row(term):
    results = model_of(term).fit()
    assert results.predict(which="count").sum() == pytest.approx(len(CLAIMS))
    with pytest.raises(DataError, match=r"center\(\).*fixed bins"):
        results.predict(POLICIES[:2])


def test_later_edits_by_the_caller_change_no_price():
    zones, setting = {"city": "urban", "town": "urban", "rural": "rural"}, {"cap": 50}

    def capped(age):
        return np.minimum(age, setting["cap"])

    mapped, with_function = model_of("region.map(zones)").fit(), model_of("capped(age)").fit()
    before = mapped.predict(POLICIES)
    zones["city"], setting["cap"] = "rural", 30
    assert_allclose(mapped.predict(POLICIES), before)
    with pytest.raises(DataError, match="no longer gives"):
        with_function.predict(POLICIES)


def test_a_column_of_the_callers_own_table_follows_its_rows():
    shuffled = CLAIMS.assign(w=np.log(CLAIMS.amount) % 1).sample(frac=1, random_state=0)
    by_name = model_of("1", claims=shuffled, sev_terms="w").fit()
    by_table = model_of("1", claims=shuffled, sev_terms="I(shuffled['w'])").fit()
    assert_allclose(by_table.params, by_name.params)


def test_eval_env_chooses_the_namespace():
    environment = patsy.EvalEnvironment([{"half": lambda x: x / 2}])
    model = plain_model(POLICIES, CLAIMS, formula="n ~ half(age)", eval_env=environment)
    assert_allclose(model.exog[:, 1], POLICIES.age / 2)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_tables(library):
    module = pytest.importorskip(library)
    convert = getattr(module, "Table", module).from_pandas
    results = model_of("age + grade", convert(POLICIES), convert(CLAIMS)).fit()
    expected = model_of("age + grade").fit()
    assert_allclose(results.predict(convert(POLICIES)), expected.predict(), rtol=1e-6)


def test_an_arrow_dictionary_keeps_its_order():
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.Table.from_pandas(POLICIES).to_pandas(types_mapper=pd.ArrowDtype)
    assert model_of("grade", table).exog_names == model_of("grade").exog_names


def test_keys_in_the_index_under_other_names_and_as_dates():
    expected = model_of("age").fit().params
    renamed = CLAIMS.rename(columns={"policy_id": "pol"})
    indexed = model_of("age", POLICIES.set_index("policy_id"), renamed, on={"policy_id": "pol"})
    assert_allclose(indexed.fit().params, expected)
    dated = CLAIMS.merge(POLICIES[["policy_id", "day"]]).assign(day=lambda t: t.day.dt.date)
    assert_allclose(model_of("age", claims=dated, on="day").fit().params, expected)


def test_decimals_beside_numbers_are_numbers():
    mixed = POLICIES.age.map(Decimal).mask(POLICIES.index < 5, 40)
    assert model_of("x", POLICIES.assign(x=mixed)).exog.shape == (700, 2)


def test_equal_intervals_match():
    results = model_of("band", POLICIES.assign(band=pd.cut(POLICIES.age, [17, 30, 100]))).fit()
    floats = POLICIES.assign(band=pd.cut(POLICIES.age, [17.0, 30, 100]))
    assert_allclose(results.predict(floats), results.predict())


@pytest.mark.parametrize(
    ("terms", "column", "message"),
    [
        ("I(age^2)", 0, r"I\(age \*\* 2\)"),
        ("log(age)", 0, r"np\.log"),
        ("factor(region)", 0, r"C\(column\)"),
        ("offset(np.log(years))", 0, "exposure="),
        ("age + %urban", 0, r"Q\("),
        ("cr(age, df=4)", 0, "constraints='center'"),
        ("bs(age, df=7, knots=[30, 50])", 0, "needs 4 knots"),
        ("x", POLICIES.day.dt.date, "dates"),
        ("C(x)", [1, "1"] * 350, "different types"),
        ("C(x)", [1, datetime.datetime(2020, 1, 2)] * 350, "different types"),
        ("shrink(region):age", 0, "interaction"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistaken_term_is_named(terms, column, message):
    with pytest.raises(DataError, match=message):
        model_of(terms, POLICIES.assign(x=column))


TOTALS = CLAIMS.groupby("policy_id", as_index=False).amount.sum()
CAUSES = CLAIMS.assign(cause=np.where(CLAIMS.index == 1, "glass.", "glass"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": POLICIES[POLICIES.n > 0]}, "claimants only"),
        ({"sev_terms": "n"}, "the count 'n' is a severity covariate"),
        ({"sev_formula": "np.log(amount) ~ 1"}, "looks logged"),
        ({"offset": POLICIES.years * 30}, "log scale.*exposure="),
        ({"claims": CAUSES, "sev_terms": "cause"}, r"'glass\.'.*one or two claims"),
        ({"claims": TOTALS, "mismatch": "keep"}, "totals by policy"),
        ({"sev_terms": "I(region == 'City')"}, "no effect to estimate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_likely_mistake_warns(changes, message):
    with pytest.warns(sarmcrm.DataWarning, match=message):
        model_of("age", **changes)


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (TOTALS, "totals by policy"),
        (pd.concat([CLAIMS, CLAIMS]), "rows were payments"),
        (
            CLAIMS.assign(amount=CLAIMS.amount.astype(str).mask(CLAIMS.index == 70, "#DIV/0!")),
            rf"'#DIV/0!'.*1 claim \(policy_id {CLAIMS.policy_id[70]}\)",
        ),
    ],
    ids=["totals", "payments", "one bad cell"],
)
def test_a_mistaken_claims_table_is_named(claims, message):
    with pytest.raises(DataError, match=message):
        model_of("age", claims=claims)


def test_fewer_clusters_than_parameters_warn():
    with pytest.warns(sarmcrm.DataWarning, match="only 3 clusters for 5 parameters"):
        model_of("age").fit(cov_type="cluster", cov_kwds={"groups": "region"})
