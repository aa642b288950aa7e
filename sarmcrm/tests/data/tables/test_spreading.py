"""Tables of totals with planted defects, against their messages and cleaning by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import totals_model
from sarmcrm.tests.helpers import notes_of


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
    with pytest.raises(sarmcrm.DataError, match=f"<row> {totals_table.n.idxmax() + 100_000}"):
        totals_model(totals_table.set_axis(totals_table.index + 100_000))
