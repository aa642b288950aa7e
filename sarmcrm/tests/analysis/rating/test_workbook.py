"""The workbook as openpyxl reads it back, against the rating table."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sarmcrm._analysis.rating.workbook import _sheet_names
from sarmcrm.tests.books import fit_for_rating


def test_the_workbook_prices_the_book_from_its_cells_alone(rating_book, curved_fit, tmp_path):
    table, rows = curved_fit.rating_table(), rating_book[0][:300].assign(make=lambda p: p.make + 5)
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


def test_any_name_gives_a_valid_and_distinct_sheet(rating_book, tmp_path):
    names = ["a/b", "A?B", "history", "x" * 40 + "1", "x" * 40 + "2"]
    rng = np.random.default_rng(0)
    policies = rating_book[0].assign(**{name: rng.choice(["u", "v"], 6000) for name in names})
    results = fit_for_rating(
        (policies, rating_book[1]), " + ".join(f"Q({name!r})" for name in names)
    )
    results.rating_table().to_excel(tmp_path / "tariff.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "tariff.xlsx").sheetnames
    assert len({name.lower() for name in sheets}) == 7


def test_the_cover_names_the_band_of_the_base(curved_fit, tmp_path):
    table = curved_fit.rating_table(base={"age": 45, "cover": "P2"}, bands={"age": [30, 50]})
    table.to_excel(tmp_path / "tariff.xlsx")
    cover = dict(openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Cover"].values)
    assert cover["Base profile"].startswith("age in [30.0, 50.0), cover = P2")
    assert cover["Fitted ranges"].startswith("value from ")


def test_a_long_text_on_the_cover_gets_a_taller_row(curved_fit, tmp_path):
    curved_fit.rating_table().to_excel(tmp_path / "tariff.xlsx")
    cover = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Cover"]
    (row,) = [cell.row for cell in cover["A"] if cell.value == "Rule"]
    assert cover.row_dimensions[row].height >= 2 * cover.sheet_format.defaultRowHeight


def test_a_pandas_writer_gains_the_sheets_or_is_refused(curved_fit, tmp_path):
    table, shared, alone = curved_fit.rating_table(), tmp_path / "a.xlsx", tmp_path / "b.xlsx"
    notes = pd.DataFrame({"note": ["mine"]})
    table.to_excel(alone)
    with pd.ExcelWriter(shared, engine="xlsxwriter") as writer:
        notes.to_excel(writer, sheet_name="COVER", index=False)
        table.to_excel(writer)
    mine, _, *sheets = pd.read_excel(shared, sheet_name=None).values()
    _, *expected = pd.read_excel(alone, sheet_name=None).values()
    assert mine.equals(notes)
    assert all(a.equals(b) for a, b in zip(sheets, expected, strict=True))
    with pd.ExcelWriter(shared, engine="openpyxl") as writer:
        notes.to_excel(writer)
        with pytest.raises(ValueError, match="engine='xlsxwriter'"):
            table.to_excel(writer)


def test_sheet_names_are_counted_in_utf16_units():
    car = "\N{AUTOMOBILE}"  # two units
    assert _sheet_names([car * 20, car * 21], []) == [car * 15, car * 14 + "_2"]
