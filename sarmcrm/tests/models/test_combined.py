"""Several covers: sums against their parts, and errors that name the cover."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, plain_model, reopened
from sarmcrm.tests.models.test_saving import SAVED

QUOTES = pd.DataFrame({"age": [30, 60], "zone": ["a", "b"], "bought": [1.0, 0.0]}, [7, 7])


def two_covers(rng, size=3000, shared=0.0):
    """Glass has single claims, and theft totals, on the policies that `bought` it."""
    policies = pd.DataFrame({"policy_id": range(size), "age": rng.integers(20, 70, size)})
    policies["zone"], policies["bought"] = rng.choice(["a", "b"], size), 1.0
    risk = rng.gamma(1 / shared, shared, size) if shared else 1
    owner = policies.policy_id.repeat(rng.poisson(risk * policies.age / 60))
    policies["thefts"] = rng.poisson(risk * np.where(policies.zone == "a", 0.2, 0.5))
    policies["stolen"] = rng.gamma(policies.thefts, 2000)
    return policies, pd.DataFrame({"policy_id": owner, "amount": rng.gamma(3, 100, len(owner))})


def fit_covers(policies, claims):
    with ignoring():
        glass = plain_model(policies, claims, formula="~ np.log(age)", among="claims", order=1)
        theft = sarmcrm.TotalsCRM.from_formula(
            "thefts ~ zone", policies, sev_formula="stolen ~ 1", exposure="bought"
        )
        return {"glass": glass.fit(), "theft": theft.fit()}


@pytest.fixture(scope="module")
def tables():
    return two_covers(np.random.default_rng(0))


@pytest.fixture(scope="module")
def book(tables):
    return sarmcrm.combine(fit_covers(*tables))


def test_premiums_and_their_variances_add_up(book):
    glass = book.covers["glass"].get_prediction(QUOTES, limit=400)
    theft = book.covers["theft"].get_prediction(QUOTES)
    total = book.get_prediction(QUOTES, limit={"glass": 400})
    assert_allclose(total.predicted, glass.predicted.values + theft.predicted.values)
    assert_allclose(total.se, np.hypot(glass.se.values, theft.se.values))
    assert book.predict(QUOTES, limit={"glass": 400}).equals(total.predicted)
    assert_allclose(book.predict(QUOTES, by_cover=True).theft, theft.predicted)
    with pytest.warns(sarmcrm.DataWarning, match="^Cover 'glass': Column 'age'"):
        assert book.predict(QUOTES.assign(age=[np.nan, 40])).isna().tolist() == [True, False]


def test_the_table_of_risk_measures_adds_the_covers(book):
    table = book.risk_measures(levels=[0.99], parameter_risk=True, shock=0.1)
    own = [cover.risk_measures(parameter_risk=True) for cover in book.covers.values()]
    sums = sum(part.loc[["mean", "var"]] for part in own)
    assert_allclose(table.loc[["mean", "var"], "naive"], sums.naive)
    mean, variance = sums.fitted
    assert table.fitted["var"] == pytest.approx(np.exp(0.01) * (variance + mean**2) - mean**2)
    assert_allclose(table.filter(like="share", axis=0).sum(), 1)
    total = book.aggregate(parameter_risk=True, shock=0.1)
    assert total.tvar(0.99) == table.fitted["TVaR 99%"]


def test_validation_adds_the_covers_on_the_policies_that_all_can_price(book):
    policies, claims = two_covers(np.random.default_rng(1))
    policies.loc[:99, ["bought", "thefts", "stolen"]] = 0
    policies["age"] = policies.age.mask(policies.index >= 2990)
    with ignoring(sarmcrm.DataWarning):
        validation = book.validate(policies, {"glass": claims})
    kept = policies[:2990]
    totals = validation.by("zone").sum()
    assert totals.expected == pytest.approx(book.predict(kept).sum())
    assert totals.actual == pytest.approx(kept.stolen.sum() + claims.amount.loc[:2989].sum())
    assert validation.covers["theft"].table.equals(book.covers["theft"].validate(policies).table)
    assert "leaves out 10 rows" in " ".join(validation.summary().split())
    assert "no dependence" in validation.summary()


def test_dependent_covers_are_found_and_measured(book):
    policies, claims = two_covers(np.random.default_rng(2), shared=0.5)
    validation = book.validate(policies, {"glass": claims})
    assert "not independent" in validation.summary()
    counts = np.column_stack([np.bincount(claims.policy_id, minlength=3000), policies.thefts])
    means = book.predict(policies, "count", by_cover=True).to_numpy()
    pearson = (counts - means) / np.sqrt(means + means**2 / 2)
    correlation = validation.independence.correlation["glass", "theft", "count"]
    assert correlation == pytest.approx(np.corrcoef(pearson.T)[0, 1], abs=0.005)


def test_one_workbook_holds_every_cover(book, tables):
    table, file = book.rating_table(base={"zone": "b"}, bands={"age": [40]}), io.BytesIO()
    table.to_excel(file)
    assert list(pd.read_excel(file, None)) == ["glass", "glass age", "theft", "theft zone"]
    assert table.predict(tables[0]).sum() == pytest.approx(book.predict().sum())


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_book_gives_the_same_figures(book, remove_data):
    loaded = reopened(book, remove_data=remove_data)
    assert loaded.risk_measures(QUOTES, shock=0.1).equals(book.risk_measures(QUOTES, shock=0.1))
    assert (loaded.covers["glass"].model.endog is None) == remove_data
    assert len(book.predict()) == 3000


def test_the_first_saved_book_still_opens():
    loaded = sm.load(SAVED / "format4-covers.pickle")
    stored = pd.read_json(SAVED / "format4-covers.json", precise_float=True)
    assert_allclose(loaded.predict(QUOTES, by_cover=True), stored)


def test_covers_of_different_policies_are_refused_by_name(book, tables):
    policies, claims = tables
    others = [two_covers(np.random.default_rng(1))[0], policies[:2000], policies[::-1]]
    for other in others:
        covers = {"glass": book.covers["glass"], "theft": fit_covers(other, claims[:999])["theft"]}
        with pytest.raises(sarmcrm.DataError, match=r"'theft' was fitted on other policies"):
            sarmcrm.combine(covers)
        apart = sarmcrm.combine(covers, same_policies=False)
        assert apart.predict(QUOTES).notna().all()
        with pytest.raises(sarmcrm.DataError, match="Pass the policies"):
            apart.predict()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda book: book.predict(QUOTES.drop(columns="zone")), "Cover 'theft'.*'zone'"),
        (lambda book: book.predict(QUOTES, limit=500), "Cover 'theft'"),
        (lambda book: book.predict(QUOTES, limit={"fire": 5}), "'fire', but the covers"),
        (lambda book: book.predict(QUOTES, "observed"), "does not add up"),
        (lambda book: book.validate(QUOTES, QUOTES), "must be a dict"),
        (lambda book: book.validate(QUOTES), "Cover 'glass'.*claims"),
        (lambda book: book.rating_table(bands={"aeg": [3]}), "no cover reads"),
        (lambda book: sarmcrm.combine({"all": book}), "'all' must be the results"),
        (lambda book: sarmcrm.combine(list(book.covers.values())), "takes a dict"),
    ],
)
def test_mistakes_name_the_cover(book, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(book)


def test_a_cover_that_nobody_bought_or_claimed_on_adds_nothing(book, tables):
    rows = tables[0].assign(bought=0.0)
    table = book.risk_measures(rows, [0.99])
    assert_allclose(table[:5], book.covers["glass"].risk_measures(rows, [0.99]))
    assert table.fitted["theft: share of TVaR 99%"] == 0
    for policies, claims in (
        (tables[0], tables[1][:0]),
        (tables[0].assign(thefts=0, stolen=0), tables[1]),
    ):
        validation = book.validate(policies, {"glass": claims})
        actual = policies.stolen.sum() + claims.amount.sum()
        assert validation.table.fitted["balance"] == pytest.approx(book.predict().sum() / actual)
        assert "no claims" in validation.summary()


def test_a_layer_that_no_claim_reached_is_not_implausible(book, tables):
    with ignoring(sarmcrm.AccuracyWarning):
        book.covers["glass"].aggregate(deductible=1.5 * tables[1].amount.max())
