"""Awkward names against plain ones, and the messages for mistaken or huge formulas."""

import datetime

import pytest

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.data.books import DATED_POLICIES, awkward_model, dated_model
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES, assert_same, fit
from sarmcrm.tests.helpers import ignoring


def test_names_with_spaces_and_accents():
    names = {
        "age": "a\u0302ge",
        "region": "région du risque",
        "years": "durée (ans)",
        "policy_id": "n° police",
    }
    results = fit(
        POLICIES.rename(columns=names),
        CLAIMS.rename(columns=names | {"amount": "montant payé"}),
        formula='n ~ âge + Q("région du risque") + garaged',
        sev_formula='Q("montant payé") ~ âge + C(Q("région du risque"))',
        on="n° police",
        exposure="durée (ans)",
    )
    assert_same(results)
    with ignoring(sarmcrm.CoherenceWarning):
        assert list(results.simulate(rng=0)[1]) == ["n° police", "montant payé"]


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
        ("x", DATED_POLICIES.day.dt.date, "dates"),
        ("C(x)", [1, "1"] * 350, "different types"),
        ("C(x)", [1, datetime.datetime(2020, 1, 2)] * 350, "different types"),
        ("shrink(region):age", 0, "interaction"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistaken_term_is_named(terms, column, message):
    with pytest.raises(DataError, match=message):
        dated_model(terms, DATED_POLICIES.assign(x=column))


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
        awkward_model(terms)


@pytest.mark.parametrize(
    "response", ["amount - recovery", "amount - 100", "amount + 1", "amount * 1.05", "amount / n"]
)
def test_arithmetic_on_the_left_is_not_read_as_terms(response):
    with pytest.raises(DataError, match=r"one response.*I\(paid - recovery\)"):
        dated_model("age", sev_formula=f"{response} ~ 1")
