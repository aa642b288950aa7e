"""The rating table: against the model's premiums, and read back from its workbook."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model


@pytest.fixture(scope="module")
def book():
    policies, claims = sarmcrm.datasets.simulated_motor(6000, rng=0)
    rng = np.random.default_rng(1)
    policies["cover"] = rng.choice(["=1+1", "007", "P10", "P2"], len(policies))
    policies["make"] = rng.integers(30, size=len(policies))
    policies["value"] = rng.lognormal(9, 1, len(policies))
    return policies, claims


def fit(book, terms, **options):
    formulas = {"formula": f"n ~ {terms}", "sev_formula": "amount ~ region"}
    with ignoring():
        return motor_model(*book, among="claims", order=1, **formulas | options).fit()


@pytest.fixture(scope="module")
def curved(book):
    return fit(book, "smooth(age) + cover * np.log(value) + shrink(make)")


def test_a_tariff_of_factors_is_exact_even_for_a_new_level(book):
    results = fit(book, "cover * region + shrink(make) + pd.cut(age, [0, 30, 55, 120])")
    table, rows = results.rating_table(), book[0].assign(make=book[0].make + 5)
    assert set(table.tables) == {("cover", "region"), "make", "age"}
    assert table.largest_error < 1e-10
    assert_allclose(table.predict(rows), results.predict(rows))
    assert_allclose(table.base_premium, results.relativities().attrs["base_premium"])
    assert len(table.to_frame()) == 12 + 31 + 3
    assert_allclose(table.tables["make"].exposure.sum(), book[0].years.sum())


def test_bands_keep_the_total_and_state_their_error(book, curved):
    table = curved.rating_table(base={"age": 45}, bands={"age": [30, 50, 500]})
    banded, exact = table.predict(book[0]), curved.predict()
    assert_allclose(banded.sum(), exact.sum())
    assert_allclose(table.largest_error, (banded / exact - 1).abs().max())
    assert_allclose(table.tables["age"].loc[30, ["count", "severity", "premium"]], 1)
    assert np.isfinite(table.to_frame().premium).all()
    assert curved.rating_table().largest_error < table.largest_error


def test_the_workbook_prices_the_book_from_its_cells_alone(book, curved, tmp_path):
    table, rows = curved.rating_table(), book[0][:300].assign(make=lambda p: p.make + 5)
    table.to_excel(tmp_path / "tariff.xlsx")
    cover, *sheets = openpyxl.load_workbook(tmp_path / "tariff.xlsx").worksheets
    premiums = dict(cover.values)["Base premium"] * rows.years
    for sheet in sheets:
        assert not any(cell.data_type == "f" for row in sheet.iter_rows() for cell in row)
        headings, *cells = sheet.values
        cells = pd.DataFrame(cells, columns=headings)
        for label, policy in rows.iterrows():
            fits = np.ones(len(cells), bool)
            for heading in headings[:-4]:
                name, _, end = heading.partition(" ")
                if end:
                    fits &= ~(
                        cells[heading] > policy[name]
                        if end == "from"
                        else cells[heading] <= policy[name]
                    )
                else:
                    is_known = (cells[name] == policy[name]).any()
                    fits &= cells[name] == (policy[name] if is_known else "(new level)")
            premiums[label] *= cells.loc[fits, "pure premium"].item()
    assert_allclose(premiums, table.predict(rows))


def test_any_name_gives_a_valid_and_distinct_sheet(book, tmp_path):
    names = ["a/b", "A?B", "history", "x" * 40 + "1", "x" * 40 + "2"]
    rng = np.random.default_rng(0)
    policies = book[0].assign(**{name: rng.choice(["u", "v"], 6000) for name in names})
    results = fit((policies, book[1]), " + ".join(f"Q({name!r})" for name in names))
    results.rating_table().to_excel(tmp_path / "tariff.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "tariff.xlsx").sheetnames
    assert len({name.lower() for name in sheets}) == 7


def test_bad_requests_are_refused(book, curved, monkeypatch):
    table = curved.rating_table()
    for changes, reason in (
        ({"cover": "P3"}, "which the table lacks"),
        ({"make": "7"}, "not priced as new"),
        ({"age": np.nan}, "is missing"),
    ):
        with pytest.raises(sarmcrm.DataError, match=reason):
            table.predict(book[0].assign(**changes))
    with pytest.raises(ValueError, match="rising order"):
        curved.rating_table(bands={"age": [50, 30]})
    with pytest.raises(ValueError, match="the numeric variables are"):
        curved.rating_table(bands={"make": [5]})
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(ImportError, match=r"sarmcrm\[excel\]"):
        table.to_excel("unwritten.xlsx")


def test_listed_limits_are_levels_and_a_sorted_table_prices_the_same(book):
    policies = book[0].assign(cap=np.resize([3000, 10_000, np.inf], 6000))
    amounts = np.minimum(book[1].amount, book[1].policy_id.map(policies.set_index("policy_id").cap))
    results = fit(
        (policies, book[1].assign(amount=amounts)), "region + I(value >= 8000)", limit="cap"
    )
    table = results.rating_table()
    premiums = table.predict(policies)
    assert_allclose(premiums.sum(), results.predict().sum())
    assert table.tables["value"].index[1].left == 8000
    table.tables["region"] = table.tables["region"].sort_values("premium")
    assert_allclose(table.predict(policies), premiums)
    with pytest.raises(sarmcrm.DataError, match="which the table lacks"):
        table.predict(policies.assign(cap=500.0))
    assert np.isfinite(results.rating_table(bands={"cap": [5000]}).predict(policies)).all()
