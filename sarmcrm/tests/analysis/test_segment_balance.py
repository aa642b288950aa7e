"""The balance by segment against pandas' own grouping, and where it is reported."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import glm_book, glm_book_model, peril_book, quiet_fit, with_totals
from sarmcrm.tests.helpers import ignoring, notes_of, reopened


@pytest.mark.parametrize("limit", [None, 2000])
def test_the_table_equals_a_groupby(limit):
    policies, claims = glm_book(0, 2000)
    policies = policies.assign(copies=1 + policies.index % 3, years=0.5 + policies.index % 2)
    with ignoring():
        results = glm_book_model(policies, claims, freq_weights="copies", exposure="years").fit()
    rows = pd.DataFrame(
        {
            "exposure": policies.years,
            "claims": np.bincount(claims.policy_id, minlength=len(policies)),
            "actual": with_totals(
                policies, claims.assign(amount=claims.amount.clip(upper=limit))
            ).total,
            "expected": results.predict(policies, limit=limit or np.inf),
        }
    ).mul(policies.copies, axis=0)
    table = results.segment_balance(["x", "own"], limit)
    for name in ("x", "own"):
        expected = rows.groupby(policies[name]).sum()
        assert list(table.xs(name).index) == list(expected.index)
        assert_allclose(table.xs(name)[rows.columns], expected)
    assert_allclose(table.xs("(total)")[rows.columns], [rows.sum()])
    assert_allclose(table.actual_over_expected, table.actual / table.expected)
    assert list(results.segment_balance().index.unique("variable")) == ["(total)", "x"]


def test_the_errors_are_those_of_the_true_model():
    policies, claims = glm_book(0, 20_000)
    table = glm_book_model(policies, claims).fit().segment_balance().xs("x")
    variances = 0.6 * np.exp(0.2 * policies.x) * 6 * (500 * np.exp(0.3 * policies.x)) ** 2
    assert_allclose(table.std_err, np.sqrt(variances.groupby(policies.x).sum()), rtol=0.05)


def test_a_column_of_the_claims_compares_the_claims_that_occurred():
    book = peril_book([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]], [1, 3, 9], 1500)
    results = quiet_fit(book, formula="~ group", sev_formula="amount ~ peril", order=1)
    table, by_peril = results.segment_balance().xs("peril"), book[1].groupby("peril").amount
    assert_allclose(table[["claims", "actual"]], by_peril.agg(["size", "sum"]))
    assert_allclose(table.expected, by_peril.sum(), rtol=0.01)


def test_bad_arguments_are_refused(totals_fit, paper_fit):
    for limit in (0, -1, "cap", [1, 2], np.nan):
        with pytest.raises(ValueError, match="one positive amount"):
            paper_fit.segment_balance(limit=limit)
    with pytest.raises(ValueError, match="single claims"):
        totals_fit.segment_balance(limit=100)
    with pytest.raises((KeyError, ValueError), match="regoin"):
        totals_fit.segment_balance(["regoin"])
    with pytest.raises(ValueError, match="remove"):
        reopened(totals_fit, remove_data=True).segment_balance()


def two_shapes(**options):
    """Both covers have the same median claim, but the mean of one is 1.6 times the other's."""
    policies, claims = glm_book(0, 6000)
    policies["cover"] = np.where(policies.index % 2, "wide", "narrow")
    sigma = np.where(claims.policy_id % 2, 1.0, 0.25)
    claims["amount"] = np.random.default_rng(0).lognormal(7, sigma)
    options |= {"sev_formula": "amount ~ cover", "sev_family": "lognormal"}
    return glm_book_model(policies, claims, **options)


def cover_of(results, path):
    """The workbook comes from a saved table, which holds no data."""
    pickle.loads(pickle.dumps(results.rating_table())).to_excel(path)
    return dict(openpyxl.load_workbook(path).worksheets[0].values)["Balance"]


def test_a_mispriced_segment_is_named_in_the_warning_the_summary_and_the_workbook(tmp_path):
    with pytest.warns(sarmcrm.BalanceWarning, match="cover is .*sev_fit='mean'") as caught:
        results = two_shapes().fit()
    text = str(caught.pop(sarmcrm.BalanceWarning).message)
    limit = float(text.split("limited to ")[1].split(", the")[0].replace(",", ""))
    row = results.segment_balance(limit=limit).loc["cover", text.split("cover is ")[1].split()[0]]
    assert f"are {row.expected / row.actual:.2f} times the claims" in text
    for fit in (results, reopened(results), reopened(results, remove_data=True)):
        assert text in notes_of(fit)
    for fit in (results, reopened(results)):
        cover = cover_of(fit, tmp_path / "tariff.xlsx")
        assert text in cover and f"{results.balance:.1%} of their claims" in cover


def test_the_remedy_balances_every_segment(tmp_path):
    results = two_shapes(sev_fit="mean").fit()
    table = results.segment_balance().xs("cover")
    assert (abs(table.actual - table.expected) < 2 * table.std_err).all()
    assert "Two GLMs" not in notes_of(results) + cover_of(results, tmp_path / "tariff.xlsx")


def test_a_miss_that_two_glms_share_is_shown_but_gives_no_warning():
    policies, claims = glm_book(0)
    claims["amount"] *= np.where(policies.x.to_numpy()[claims.policy_id] == 1, 2, 1)
    row = glm_book_model(policies, claims).fit().segment_balance().loc["x", 1]
    assert row.actual > row.expected + 5 * row.std_err


def test_totals_with_a_wrong_count_family_balance_unless_fitted_jointly():
    rng = np.random.default_rng(0)
    n = rng.poisson(rng.gamma(0.5, 4, 4000))
    table = pd.DataFrame({"n": n, "total": rng.gamma(2 * n, 100 * (1 + n) ** 0.3)})

    def fit(**options):
        model = sarmcrm.TotalsCRM.from_formula("n ~ 1", table, sev_formula="total ~ 1", **options)
        with ignoring(sarmcrm.BoundaryWarning, sarmcrm.IdentificationWarning, sarmcrm.DataWarning):
            return model.fit()

    assert fit().predict().sum() == pytest.approx(table.total.sum(), rel=1e-5)
    with pytest.warns(sarmcrm.BalanceWarning, match="in total.*sev_fit='mean'"):
        fit(sev_fit="joint")
