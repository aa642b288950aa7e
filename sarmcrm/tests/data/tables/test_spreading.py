"""Tables of totals with planted defects, against their messages and cleaning by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import totals_model
from sarmcrm.tests.helpers import notes_of, reopened


@pytest.mark.parametrize(
    ("n", "total", "reason"),
    [
        (0, 50.0, "is not zero, but the count"),
        (2, 0.0, "closed unpaid"),
        (1, -5.0, "is negative"),
        (1, np.nan, "is missing"),
    ],
)
def test_a_bad_row_is_named(totals_table, n, total, reason):
    totals_table = totals_table.copy()
    totals_table.loc[7, ["n", "total"]] = n, total
    with pytest.raises(sarmcrm.DataError, match=rf"{reason}.* 1 policy \(index 7\)"):
        totals_model(totals_table)


def test_claims_closed_at_zero_can_count_as_none(totals_table):
    unpaid = totals_table.assign(total=totals_table.total.where(totals_table.index % 10 > 0, 0))
    found = totals_model(unpaid, nonpositive="drop").fit()
    recounted = totals_model(unpaid.assign(n=unpaid.n * (unpaid.total > 0))).fit()
    assert_allclose(found.params, recounted.params)
    assert "nonpositive" in notes_of(found)


def test_later_messages_name_rows_by_their_labels(totals_table):
    totals_table = totals_table.assign(
        years=totals_table.years.where(totals_table.index != totals_table.n.idxmax(), 0.0)
    )
    with pytest.raises(sarmcrm.DataError, match=f"index {totals_table.n.idxmax() + 100_000}"):
        totals_model(totals_table.set_axis(totals_table.index + 100_000))


def test_an_infinite_total_gets_advice_that_works(totals_table):
    table = totals_table.assign(total=totals_table.total.mask(totals_table.n > 1, np.inf))
    with pytest.raises(sarmcrm.DataError, match=r"is infinite .* leave out those rows"):
        totals_model(table)


def test_cells_take_one_row_each_and_give_their_own_averages():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"g": np.arange(200) % 2, "n": rng.poisson(5000, 200)})
    cells["total"] = rng.gamma(0.7 * cells.n, 1500)
    offset = 0.1 * cells.g.to_numpy()  # as long as both tables, and absorbed by g
    model = sarmcrm.TotalsCRM.from_formula(
        "n ~ g", cells, sev_formula="total ~ g", sev_offset=offset
    )
    results = reopened(model.fit(fixed={"theta01": 0}))
    assert len(results._fitted.tables.portfolio.amounts) == len(cells)
    assert results.n_claims == cells.n.sum()
    assert_allclose(results.predict(), cells.groupby("g").total.transform("mean"), 1e-6)


def test_a_book_without_claims_is_refused():
    with pytest.raises(sarmcrm.DataError, match="No policy has a claim"):
        sarmcrm.TotalsCRM.from_formula("n ~ 1", {"n": [0, 0], "t": [0, 0]}, sev_formula="t ~ 1")
