"""Columns of any dtype and from any library, against the plain pandas table."""

from decimal import Decimal

import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.data.books import (
    AWKWARD_POLICIES,
    DATED_CLAIMS,
    DATED_POLICIES,
    awkward_model,
    dated_model,
)
from sarmcrm.tests.data.tidy_book import CLAIMS, CLEAN, FORMULAS, POLICIES, TEXT, assert_same, fit
from sarmcrm.tests.helpers import ignoring, motor_model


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


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_tables(library):
    module = pytest.importorskip(library)
    convert = getattr(module, "Table", module).from_pandas
    results = dated_model("age + grade", convert(DATED_POLICIES), convert(DATED_CLAIMS)).fit()
    expected = dated_model("age + grade").fit()
    assert_allclose(results.predict(convert(DATED_POLICIES)), expected.predict(), rtol=1e-6)


def test_an_arrow_dictionary_keeps_its_order():
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.Table.from_pandas(DATED_POLICIES).to_pandas(types_mapper=pd.ArrowDtype)
    assert dated_model("grade", table).exog_names == dated_model("grade").exog_names


def test_decimals_beside_numbers_are_numbers():
    mixed = DATED_POLICIES.age.map(Decimal).mask(DATED_POLICIES.index < 5, 40)
    assert dated_model("x", DATED_POLICIES.assign(x=mixed)).exog.shape == (700, 2)


def test_polars_levels_are_sorted_and_wide_integers_are_read():
    pl = pytest.importorskip("polars")
    table = pl.from_pandas(AWKWARD_POLICIES[["policy_id", "n", "age", "town", "zip"]])
    table = table.with_columns(pl.col("age").cast(pl.Int128), pl.col("town").cast(pl.Categorical))
    terms = "age + town + zip.fillna(0).astype(str).str.len()"
    assert_allclose(
        awkward_model(terms, policies=table).exog, patsy.dmatrix(terms, AWKWARD_POLICIES)
    )


@pytest.mark.parametrize("kind", ["float16", "halffloat", "string_view"])
def test_types_that_pandas_holds_but_cannot_group_by(kind):
    pa = pytest.importorskip("pyarrow")
    if kind == "string_view":
        if not hasattr(pa, kind):
            pytest.skip("This Arrow has no string views.")
        name, values = "region", pa.array(POLICIES.region.tolist(), pa.string_view())
    else:
        name, values = "age", POLICIES.age.to_numpy("float16")
    if kind != "float16":
        values = pd.arrays.ArrowExtensionArray(pa.chunked_array([values]))
    policies = POLICIES.assign(**{name: values})
    with ignoring(sarmcrm.BoundaryWarning, sarmcrm.IdentificationWarning):
        results = motor_model(policies, CLAIMS, **FORMULAS).fit()
    assert_same(results)
    expected = CLEAN.rating_table().predict(POLICIES)
    assert_allclose(results.rating_table().predict(policies), expected, rtol=1e-6)
