"""Terms on awkward columns agree with patsy or are refused, and keep no rows."""

import datetime
import io
import pickle
import unicodedata
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError, DataWarning
from sarmcrm._data.design import conditioning

POLICIES, CLAIMS = sarmcrm.datasets.simulated_motor(900, rng=0)
GAPS = POLICIES.index % 50 == 7
# pandas 2.0 itself cannot read every system's zone files through dateutil.
PARIS = "Europe/Paris" if pd.__version__.startswith("2.0.") else "dateutil/Europe/Paris"
HOURS = pd.Series(pd.date_range("2020", periods=900, freq="h", tz="UTC"))
POLICIES = POLICIES.assign(
    x=np.random.default_rng(0).normal(size=900),
    k=POLICIES.index % 4,
    size=POLICIES.years.mask(GAPS),
    bonus=np.resize(np.float32([0.5, 0.7, 0.9, 1.1]), 900),
    zip=pd.Series(np.resize([1001, 10001, 75001], 900), dtype="Int64").mask(GAPS),
    flag=pd.Series(POLICIES.index % 3 == 0, dtype="boolean").mask(GAPS),
    grade=pd.Categorical(POLICIES.region, ["rural", "town", "city"], ordered=True),
    holder=pd.Categorical([f"{i % 2}-holder-{i}" for i in range(900)]),
    town=np.resize(["Orléans", "Nîmes", "Metz"], 900),
    end=np.resize(np.array(["9999-12-31", "2021-06-30"], "M8[s]"), 900),
    start=HOURS.dt.tz_localize(None).dt.as_unit("s"),
    paris=HOURS.dt.tz_convert(PARIS),
    fixed=HOURS.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=-5), "East")),
)
RATES = np.array([1, 2, 4, 3.0])
LOADINGS = pd.DataFrame({"region": ["city", "town", "rural"], "loading": [3.0, 2.0, 1.5]})
BOOK = pd.concat([POLICIES, POLICIES.assign(policy_id=POLICIES.policy_id + 9000, age=99)])


def model_of(terms, sev_terms="1", policies=POLICIES, claims=CLAIMS, **options):
    options = {"claims": claims, "on": "policy_id", "among": "claims", "order": 1} | options
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {terms}", policies, sev_formula=f"amount ~ {sev_terms}", eval_env=1, **options
    )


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
    results = model_of(term).fit()
    assert_allclose(results.model.exog, patsy.dmatrix(term, POLICIES), atol=1e-9)
    content, premiums = saved(results), results.predict()
    for rows in ([7], [1, 2], [7, 8, 899]):
        assert_allclose(pickle.loads(content).predict(POLICIES.iloc[rows]), premiums.iloc[rows])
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
    results = model_of(term).fit()
    assert not results.model._reader.count.factors[term].learnt.summaries
    with pytest.raises(DataError, match="computed as a column"):
        results.predict(POLICIES[:2])


@pytest.mark.parametrize("library", ["polars", "pyarrow", "dict", "attribute"])
def test_the_callers_column_follows_its_claims(library):
    claims = CLAIMS.assign(w=np.log(CLAIMS.amount) % 1).sample(frac=1, random_state=0)
    if library in ("dict", "attribute"):
        table = {name: claims[name].to_numpy() for name in claims}
    else:
        module = pytest.importorskip(library)
        table = getattr(module, "Table", module).from_pandas(claims.reset_index(drop=True))
    owner = SimpleNamespace(w=claims.w.to_numpy())  # noqa: F841
    term = "I(owner.w)" if library == "attribute" else "np.asarray(table['w'])"
    expected = model_of("1", "w", claims=claims).fit().params
    assert_allclose(model_of("1", term, claims=table).fit().params, expected)


@pytest.mark.parametrize(
    "term", ["I(age * listed)", "policy_id.map(BOOK.set_index('policy_id').x)", "I(age * d['v'])"]
)
def test_rows_from_outside_are_refused(term):
    listed = CLAIMS.amount.tolist()
    d = {"v": np.array(listed)}  # noqa: F841
    with pytest.raises(DataError, match="Compute the column first"):
        model_of("1", term)


def test_a_summary_of_the_callers_table_is_pythons():
    named = model_of("1", "np.maximum(age, POLICIES.age.mean())").fit()
    expected = model_of("1", f"np.maximum(age, {POLICIES.age.mean()})").fit()
    assert_allclose(named.predict(), expected.predict())


def test_a_float32_level_is_its_decimal():
    results = model_of("C(bonus)").fit()
    assert_allclose(results.predict({"bonus": 0.7}), results.predict()[1])


def test_a_comparison_does_not_price_a_missing_value():
    results = model_of("I(age < 25)").fit()
    with pytest.warns(DataWarning, match="'age' is missing"):
        assert results.predict({"age": [np.nan, 20]}).isna().tolist() == [True, False]


@pytest.mark.parametrize("term", ["grade.cat.codes", "I(grade >= 'town')"])
def test_a_new_category_has_no_rank(term):
    with pytest.raises(DataError, match=r"'suburb'.*never saw"):
        model_of(term).fit().predict({"grade": ["town", "suburb"]})


@pytest.mark.parametrize("unseen", ["raise", "base", "nan"])
@pytest.mark.parametrize("function", ["shrink", "C"])
def test_a_known_level_in_another_form_is_not_new(function, unseen):
    results = model_of(f"{function}(k) + {function}(town)").fit()
    towns = ["METZ", "Metz ", unicodedata.normalize("NFD", "Nîmes")]
    slips = [{"k": k} for k in ("1", "01", "1.0")] + [{"town": town} for town in towns]
    for slip in slips:
        with pytest.raises(DataError, match="only in type, case"):
            results.predict({"k": 1, "town": "Metz"} | slip, unseen=unseen)
    if function == "shrink":
        assert results.predict({"k": 11, "town": "Lyon"}, unseen=unseen).notna().all()


def test_shrink_needs_a_constant():
    with pytest.raises(DataError, match="no intercept"):
        model_of("0 + age + shrink(town)")
    expected = model_of("region + shrink(town)").fit().predict()
    assert_allclose(model_of("0 + region + shrink(town)").fit().predict(), expected, rtol=1e-4)


def test_polars_levels_are_sorted_and_wide_integers_are_read():
    pl = pytest.importorskip("polars")
    table = pl.from_pandas(POLICIES[["policy_id", "n", "age", "town", "zip"]])
    table = table.with_columns(pl.col("age").cast(pl.Int128), pl.col("town").cast(pl.Categorical))
    terms = "age + town + zip.fillna(0).astype(str).str.len()"
    assert_allclose(model_of(terms, policies=table).exog, patsy.dmatrix(terms, POLICIES))


@pytest.mark.filterwarnings("ignore::sarmcrm.IdentificationWarning")
def test_an_array_model_reads_other_tables_by_name():
    pl = pytest.importorskip("polars")
    exog = POLICIES[["age", "x"]].assign(const=1.0)
    index = pd.Index(POLICIES.policy_id).get_indexer(CLAIMS.policy_id)
    results = sarmcrm.StepwiseCRM(
        POLICIES.n, pl.from_pandas(exog), amounts=CLAIMS.amount, policy_index=index, order=1
    ).fit()
    new = pl.from_pandas(exog[["x", "const", "age"]])
    for table in (new, new.to_arrow()):
        assert_allclose(results.predict(table), results.predict())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("+".join(f"I(x > {i})" for i in range(2000)), "too long"),
        (f"({'+'.join(f'np.sin({i} * x)' for i in range(22))})**8", "expands to"),
        ("*".join(f"I(x > {i})" for i in range(30)), "expands to"),
        ("bs(x, df=7000)", "7,000 columns"),
        ("te(bs(x, df=20), bs(x, df=20), bs(x, df=20))", "8,000 columns"),
    ],
    ids=["sum", "power", "product", "spline", "tensor"],
)
def test_a_huge_formula_is_refused(terms, message):
    with pytest.raises(DataError, match=message):
        model_of(terms)


def test_both_formulas_share_the_memory(monkeypatch):
    monkeypatch.setattr(conditioning, "_memory", lambda: 1e8)
    model_of("shrink(holder)", "shrink(holder)")
    with pytest.raises(DataError, match="beside the 900 of its largest factor"):
        model_of("shrink(holder)", "shrink(holder.astype(str))")


@pytest.mark.parametrize("word", ["average", "totals"])
def test_amounts_by_policy_are_in_the_report(word):
    by_policy = CLAIMS.groupby("policy_id", as_index=False).amount
    claims = CLAIMS.assign(amount=by_policy.transform("mean"))
    with pytest.warns(DataWarning, match=word):
        model = model_of(
            "1", claims=by_policy.sum() if word == "totals" else claims, mismatch="keep"
        )
    assert model.data_report.to_frame().reason.str.contains(word).any()


def test_row_numbers_are_no_key():
    with pytest.raises(DataError, match="only numbers its rows"):
        model_of("1", claims=CLAIMS[["amount"]], on=None, mismatch="recount")


def test_a_splines_warning_names_its_formula():
    results = model_of("1", "bs(age, df=4)").fit()
    with pytest.warns(DataWarning, match=r"amount ~ bs.*policies with claims"):
        results.predict({"age": 150})


def test_one_number_applies_to_new_rows():
    results = model_of("age", exposure=0.5, limit=1e6, freq_weights=2).fit()
    assert_allclose(results.predict(POLICIES), results.predict())
    assert_allclose(results.predict(POLICIES, exposure=0.5), results.predict())
    assert_allclose(
        results.predict(POLICIES, which="count", exposure=1), 2 * results.predict(which="count")
    )
