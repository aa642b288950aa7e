"""What a term remembers from the fit, against new rows and the caller's later edits."""

import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sarmcrm import DataError, DataWarning
from sarmcrm.tests.data.books import DATED_CLAIMS, DATED_POLICIES, awkward_model, dated_model
from sarmcrm.tests.helpers import reopened


def test_later_edits_by_the_caller_change_no_price():
    zones, setting = {"city": "urban", "town": "urban", "rural": "rural"}, {"cap": 50}

    def capped(age):
        return np.minimum(age, setting["cap"])

    mapped, with_function = dated_model("region.map(zones)").fit(), dated_model("capped(age)").fit()
    before = mapped.predict(DATED_POLICIES)
    zones["city"], setting["cap"] = "rural", 30
    assert_allclose(mapped.predict(DATED_POLICIES), before)
    with pytest.raises(DataError, match="no longer gives"):
        with_function.predict(DATED_POLICIES)


def test_a_comparison_does_not_price_a_missing_value():
    results = awkward_model("I(age < 25)").fit()
    with pytest.warns(DataWarning, match="'age' is missing"):
        assert results.predict({"age": [np.nan, 20]}).isna().tolist() == [True, False]


@pytest.mark.parametrize("term", ["grade.cat.codes", "I(grade >= 'town')"])
def test_a_new_category_has_no_rank(term):
    with pytest.raises(DataError, match=r"'suburb'.*never saw"):
        awkward_model(term).fit().predict({"grade": ["town", "suburb"]})


@pytest.mark.parametrize("unseen", ["raise", "base", "nan"])
@pytest.mark.parametrize("function", ["shrink", "C"])
def test_a_known_level_in_another_form_is_not_new(function, unseen):
    results = awkward_model(f"{function}(k) + {function}(town)").fit()
    towns = ["METZ", "Metz ", unicodedata.normalize("NFD", "Nîmes")]
    slips = [{"k": k} for k in ("1", "01", "1.0")] + [{"town": town} for town in towns]
    for slip in slips:
        with pytest.raises(DataError, match="only in type, case"):
            results.predict({"k": 1, "town": "Metz"} | slip, unseen=unseen)
    if function == "shrink":
        assert results.predict({"k": 11, "town": "Lyon"}, unseen=unseen).notna().all()


def test_a_splines_warning_names_its_formula():
    results = awkward_model("1", "bs(age, df=4)").fit()
    with pytest.warns(DataWarning, match=r"amount ~ bs.*policies with claims"):
        results.predict({"age": 150})


@pytest.mark.parametrize("function", ["center({})", "bs({}, df=3)"])
def test_dates_and_numbers_cannot_pass_for_each_other(function):
    of_dates = reopened(dated_model(function.format("day")).fit())
    for day in (2021, "2021-01-01"):
        with pytest.raises(DataError, match=f"fitted to dates, but here gets {day!r}.*to_datetime"):
            of_dates.predict({"day": day})
    of_numbers = dated_model(function.format("age")).fit()
    with pytest.raises(DataError, match="fitted to numbers"):
        of_numbers.predict({"age": DATED_POLICIES.day})


def test_a_response_remembers_its_summaries():
    results = dated_model("age", sev_formula="np.minimum(amount, amount.quantile(0.9)) ~ 1").fit()
    doubled = DATED_CLAIMS.assign(amount=2 * DATED_CLAIMS.amount)
    capped = doubled.amount.clip(upper=DATED_CLAIMS.amount.quantile(0.9))
    validation = reopened(results, remove_data=True).validate(DATED_POLICIES, doubled)
    assert_allclose(validation.by().actual.sum(), capped.sum())


def capped_at_a_quantile(amounts):
    return amounts.clip(upper=amounts.quantile(0.9))


@pytest.mark.parametrize(
    "response", ["capped_at_a_quantile(amount)", "amount.groupby(policy_id).transform('max')"]
)
@pytest.mark.filterwarnings("ignore::sarmcrm.SarmCRMWarning")
def test_a_response_that_depends_on_other_rows_is_not_computed_afresh(response):
    results = dated_model("age", sev_formula=f"{response} ~ 1").fit()
    for fit in (results, reopened(results)):
        assert np.isfinite(fit.predict(DATED_POLICIES)).all()
        with pytest.raises(DataError, match=r"left-hand side.*depends on the other rows"):
            fit.validate(DATED_POLICIES, DATED_CLAIMS)
