"""The round trip of a rating table through files, and tables that are typed in."""

import io
import sqlite3

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sarmcrm import CombinedRatingTable, DataError, DataWarning, RatingTable
from sarmcrm._analysis.rating.sheet_files import number
from sarmcrm.tests.books import fit_for_rating

TYPED = """variable,level,lower,upper,premium
(base premium),,,,500
age,,18,25,1.5
age,,25,,1
zone,01,,,0.9
zone,NA,,,1.2
"""


@pytest.fixture(scope="module")
def filed(rating_book):
    policies, claims = rating_book
    codes = np.resize(["01", "NA", "1,5", "=1+1", "Zürich", ""], len(policies))
    policies = policies.assign(code=codes, flag=policies.policy_id % 5 == 0)
    policies["cap"] = (6000.0 + policies.policy_id).where(policies.policy_id % 3 > 0, np.inf)
    amounts = np.minimum(claims.amount, claims.policy_id.map(policies.set_index("policy_id").cap))
    terms = "code + flag + shrink(make) + region * I(age > 30.5) + np.log(value)"
    results = fit_for_rating((policies, claims.assign(amount=amounts)), terms, limit="cap")
    return results.rating_table(), policies.assign(make=policies.make + 5)


def through_sql(frame, _):
    with sqlite3.connect(":memory:") as database:
        frame.to_sql("tariff", database)
        back = pd.read_sql("select * from tariff order by random()", database)
    database.close()
    return RatingTable.from_frame(back)


def through_parquet(frame, folder):
    frame.to_parquet(folder / "t.parquet")
    return RatingTable.from_frame(pd.read_parquet(folder / "t.parquet"))


def through_excel(frame, folder):
    with pd.ExcelWriter(
        folder / "t.xlsx",
        engine="xlsxwriter",
        engine_kwargs={"options": {"strings_to_formulas": False}},
    ) as writer:
        frame.to_excel(writer, index=False, startrow=2)
    return RatingTable.from_file(folder / "t.xlsx")


def through_csv(**options):
    def route(frame, folder):
        with_empty_rows = frame.reindex([0, -1, *frame.index[1:], -2]).rename(columns=str.title)
        with_empty_rows.to_csv(folder / "t.csv", index=False, **options)
        encoding = "cp1252" if options.get("encoding") == "cp1252" else None
        return RatingTable.from_file(folder / "t.csv", encoding)

    return route


@pytest.mark.parametrize(
    "route",
    [
        through_sql,
        through_parquet,
        through_excel,
        through_csv(),
        through_csv(sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n"),
        through_csv(sep="\t", encoding="utf-16"),
        through_csv(decimal=",", encoding="utf-8-sig"),
    ],
)
def test_a_table_comes_back_with_the_same_premiums(filed, route, tmp_path):
    table, rows = filed
    back = route(table.to_frame(flat=True), tmp_path)
    assert_allclose(back.predict(rows), table.predict(rows), rtol=1e-12)


def test_a_table_that_came_back_goes_out_again(filed):
    frame = filed[0].to_frame(flat=True)
    back = RatingTable.from_frame(frame)
    pd.testing.assert_frame_equal(back.to_frame(flat=True), frame)
    back.to_excel(file := io.BytesIO())
    sheets = pd.read_excel(file, None, keep_default_na=False)
    assert "=1+1" in sheets["code"]["code"].tolist()
    assert {"age above", "age up to"} <= set(sheets["region x age"])


def test_a_typed_table_prices_by_hand():
    table = RatingTable.from_file(io.StringIO(TYPED))
    assert_allclose(table.predict({"age": [24.9, 25], "zone": ["01", "NA"]}), [675, 600])
    assert_allclose(table.predict({"age": 30, "zone": 1}, exposure=0.5), 225)
    with pytest.raises(DataError, match="outside the table's bands"):
        table.predict({"age": 17, "zone": "01"})
    with pytest.raises(DataError, match=r"index 4.*from_file"):
        RatingTable.from_frame(pd.read_csv(io.StringIO(TYPED)))


def test_each_level_may_have_bands_of_its_own():
    text = """variable;level;variable_2;lower_2;upper_2;premium
    (base premium);;;;;1.000,0
    sex;f;age;;21;1,200\nsex;f;age;21;;1\nsex;m;age;;25;2\nsex;m;age;25;;1,1"""
    rows = {"sex": ["f", "f", "m", "m"], "age": [20, 23, 23, 25]}
    assert_allclose(
        RatingTable.from_file(io.StringIO(text)).predict(rows), [1200, 1000, 2000, 1100]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("25,,1", "24,,1", "row 4.*overlap.*row 3"),
        ("25,,1", "26,,1", "row 4.*gap"),
        ("18,25", "25,18", "row 3.*empty"),
        ("18,25", "x,25", "row 3.*lower is 'x'"),
        ("NA", "01", "row 6.*repeated.*row 5"),
        ("0.9", "0", "row 5.*positive"),
        ("0.9", "-1", "row 5.*positive"),
        ("0.9", "", "row 5.*positive"),
        ("0.9", "#REF!", "row 5.*positive"),
        ("0.9", "0,9", "Row 5 has more cells"),
        ("zone,01", ",01", "row 5.*variable is blank"),
        ("zone,01", "age,old", "row 5.*other rows are bands"),
        ("(base premium),,,,500", "", "no row whose variable"),
        (",premium", ",factor", "needs one column 'premium'"),
        ("variable", "name", "heading 'variable'"),
    ],
)
def test_a_fault_names_its_row(old, new, message):
    with pytest.raises(DataError, match=message):
        RatingTable.from_file(io.StringIO(TYPED.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "marks", "value"),
    [
        ("1,200", ",", 1.2),
        ("1,200", ".", 1200),
        ("1.200", ",", 1200),
        ("1.200", "", 1.2),
        ("1,200", "", np.nan),
        ("1.200", ".,", np.nan),
        ("1 200,5", ".", 1200.5),
        ("1,200,000.5", "", 1_200_000.5),
        ("1,5E-3", "", 0.0015),
    ],
)
def test_a_number_is_read_only_if_it_is_unambiguous(text, marks, value):
    assert_allclose(number(text, set(marks)), value)


def test_an_encoding_is_given_or_guessed_aloud():
    content = "variable;level;premium\n(base premium);;100\nz;Łódź;2\nz;(New Level);1".encode(
        "cp1250"
    )
    table = RatingTable.from_file(io.BytesIO(content), encoding="cp1250")
    assert table.predict({"z": ["Łódź", "Kraków"]}).tolist() == [200, 100]
    with pytest.warns(DataWarning, match="encoding="):
        RatingTable.from_file(io.BytesIO(content))


def test_several_covers_go_into_one_flat_frame():
    table = RatingTable.from_file(io.StringIO(TYPED))
    flat = CombinedRatingTable({"damage": table, "injury": table}).to_frame(flat=True)
    quote = {"age": 20, "zone": "NA"}
    premiums = [RatingTable.from_frame(own).predict(quote)[0] for _, own in flat.groupby("cover")]
    assert premiums == pytest.approx([900, 900])


def test_a_space_may_follow_each_separator():
    table = RatingTable.from_file(io.StringIO(TYPED.replace(",", ", ")))
    assert table.predict({"age": 20, "zone": "01"})[0] == pytest.approx(675)
