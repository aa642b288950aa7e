"""A row has one price, and a term's columns are patsy's wherever patsy gives them."""

import io
import pickle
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
from sarmcrm.tests.data.books import (
    AWKWARD_POLICIES,
    BOOK,  # noqa: F401  (a formula reads it)
    DATED_CLAIMS,
    awkward_model,
    dated_model,
)
from sarmcrm.tests.data.books import DATED_POLICIES as POLICIES
from sarmcrm.tests.helpers import ignoring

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


@cache
def fit_of(terms):
    with ignoring(sarmcrm.DataWarning):
        results = dated_model(terms, sev_terms=terms).fit()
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
    a, b = (dated_model("age", sev_terms=t).fit() for t in ("I(age - age.mean())", "age"))
    assert_allclose(a.predict(), b.predict(), rtol=1e-6)


@pytest.mark.parametrize("term", ["C(pd.qcut(age, 4, labels=False))", "age.rank()"])
def test_a_term_that_cannot_be_frozen_fits_but_prices_no_new_row(term):
    results = dated_model(term).fit()
    assert results.predict(which="count").sum() == pytest.approx(len(DATED_CLAIMS))
    with pytest.raises(DataError, match=r"center\(\).*fixed bins"):
        results.predict(POLICIES[:2])


RATES = np.array([1, 2, 4, 3.0])
LOADINGS = pd.DataFrame({"region": ["city", "town", "rural"], "loading": [3.0, 2.0, 1.5]})


def saved(results, remove_data=True):
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    return file.getvalue()


@pytest.mark.parametrize(
    "term",
    [
        "I(bonus >= 0.7)",
        "size.fillna(size.dropna().median())",
        "I(x - x[age > 30].mean())",
        "C(zip.fillna(0).astype(str).str.zfill(5).str[:2])",
        "C(zip.astype('string').fillna('0').str.zfill(5).str[:2].astype(object))",
        "I((~flag.fillna(False)).astype(float))",
        "I((~flag).fillna(False).astype(float))",
        "I(end.dt.year > 3000)",
        "np.log((end - start).dt.days)",
        "paris.dt.hour",
        "fixed.dt.hour",
        "np.vstack([x, k]).T",
        "np.array([x, k]).max(axis=0)",
        "np.divmod(age, 10)[0]",
        "I(RATES[k] * x)",
        "I(age / BOOK.age.max())",
        "region.map(LOADINGS.set_index('region').loading)",
        "region.map(x.groupby(region).mean())",
        "C(holder.str[0])",
    ],
)
@pytest.mark.filterwarnings("ignore::sarmcrm.DataWarning")
def test_a_term_is_patsys_and_its_file_holds_no_rows(term):
    results = awkward_model(term).fit()
    assert_allclose(results.model.exog, patsy.dmatrix(term, AWKWARD_POLICIES), atol=1e-9)
    content, premiums = saved(results), results.predict()
    for rows in ([7], [1, 2], [7, 8, 899]):
        assert_allclose(
            pickle.loads(content).predict(AWKWARD_POLICIES.iloc[rows]), premiums.iloc[rows]
        )
    assert_allclose(pickle.loads(saved(results, False)).predict(), premiums)
    (factor,) = results.model._reader.count.factors.values()
    kept = [*factor.learnt.summaries.values(), *factor.scope.values()]
    assert all(np.size(value) < 5 for value in kept)
    assert b"-holder-" not in content


@pytest.mark.parametrize(
    "term",
    ["policy_id.map(x[age > 30]).fillna(0)", "size.fillna(size.groupby(k).transform('median'))"],
)
def test_a_term_that_reads_other_rows_keeps_none_and_prices_none(term):
    results = awkward_model(term).fit()
    assert not results.model._reader.count.factors[term].learnt.summaries
    with pytest.raises(DataError, match="computed as a column"):
        results.predict(AWKWARD_POLICIES[:2])
