"""Untidy tables against the clean one, and the messages that refuse defective tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.data.books import CLAIMANT, IDLE, ORPHANED, C, P, changed
from sarmcrm.tests.data.tidy_book import CLAIMS, CLEAN, POLICIES, assert_same, fit, seeds
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model


def rekeyed(table, pattern):
    return table.assign(policy_id=table.policy_id.map(pattern.format))


EUROPEAN = C.amount.map("{:,.2f}".format).str.translate(str.maketrans(",.", ".,"))
DROP = {"orphans": "drop", "mismatch": "recount"}
CASES = {
    "orphans": (P, ORPHANED, {}, "'policy_id'.*2 claims.*9001, 9002.*orphans='drop'"),
    "orphans of one key": (
        P,
        pd.concat([C, pd.DataFrame({"policy_id": [9001] * 9 + [9002], "amount": 5.0})]),
        {},
        r"10 claims \(policy_id 9001, 9002\)",
    ),
    "mismatch": (changed(P, "n", 5), C, {}, f"'n'.*1 policy.*{CLAIMANT}.*mismatch='recount'"),
    "too many rows": (changed(P, "n", 1), C, {"mismatch": "keep"}, "below the number.*recount"),
    "nonpositive": (
        P,
        changed(C, "amount", 0),
        {},
        f"'amount'.*2 claims.*{CLAIMANT}.*nonpositive=",
    ),
    "missing": (changed(P, "age", np.nan), C, {"missing": "raise"}, f"'age'.*{CLAIMANT}.*missing="),
    "duplicates": (pd.concat([P, P[:1]]), C, {}, "'policy_id' is duplicated for 2 policies"),
    "text amounts": (
        P,
        C.assign(amount=C.amount.map("{:,.2f}".format)),
        {},
        "'amount'.*text.*thousands=",
    ),
    "european amounts": (P, C.assign(amount=EUROPEAN), {}, "'amount'.*text.*decimal="),
    "text covariate": (
        P.assign(age=P.age.map("{:,.2f}".format)),
        C,
        {},
        r"'age'.*as text.*C\(age\)",
    ),
    "one text value": (changed(P, "age", "n/a"), C, {}, "'age'.*as text.*n/a"),
    "text in a call": (P.astype({"age": str}), C, {"formula": "n ~ np.log(age)"}, "'age'.*as text"),
    "text exposure": (P.astype({"years": str}), C, {}, "'years' must be numeric"),
    "infinite amount": (P, changed(C, "amount", np.inf), {}, "'amount' is infinite for 2 claims"),
    "infinite covariate": (changed(P, "age", -np.inf), C, {}, "'age' is infinite"),
    "log of zero": (changed(P, "age", 0), C, {"formula": "n ~ np.log(age)"}, "log.*not finite"),
    "negative count": (changed(P, "n", -1), C, {}, "'n' is negative"),
    "fractional count": (changed(P, "n", 1.5), C, DROP, "'n' is fractional"),
    "missing key": (
        P,
        changed(C, "policy_id", np.nan),
        DROP,
        "'policy_id' is missing for 2 claims",
    ),
    "key type": (P, rekeyed(C, "{}"), DROP, "only through type"),
    "key case": (rekeyed(P, "a{}"), rekeyed(C, "A{}"), DROP, "only through case"),
    "key spaces": (rekeyed(P, "a{}"), rekeyed(C, "a{} "), DROP, "only through spaces"),
    "key zeros": (rekeyed(P, "a{:06}"), rekeyed(C, "a{}"), DROP, "only through leading zeros"),
    "key type and zeros": (rekeyed(P, "{:06}"), C, DROP, "only through type.*leading zeros"),
    "rounded key": (P, C.assign(policy_id=C.policy_id + 2.0**60), DROP, "float too large"),
    "zero exposure": (changed(P, "years", 0), C, {}, f"claims.*'years' is zero.*{CLAIMANT}"),
    "negative exposure": (changed(P, "years", -1), C, {}, "'years' is negative"),
    "collinear": (
        P.assign(b=1 - 2 * P.age),
        C,
        {"formula": "n ~ age + b"},
        "'b'.*'Intercept', 'age'",
    ),
    "claimless level": (
        changed(P, "region", "sea", IDLE),
        C,
        {},
        r"C\(region\).*'sea'.*no claims.*Merge",
    ),
    "no claims": (P.assign(n=0), C[:0], {}, "no claims"),
    "only orphans": (P, ORPHANED[-2:], DROP, "no claims.*orphans"),
    "equal amounts": (P, C.assign(amount=100.0), {}, "all equal"),
    "conflict": (P, C.assign(age=0), {}, "Both tables.*'age'.*rename"),
    "typo": (P, C, {"formula": "n ~ agee"}, "no column 'agee'.*'age'"),
    "no key": (P, C, {"on": "id"}, "no column 'id'"),
    "spaces": (P, C, {"formula": "n ~ the age"}, "Q\\("),
    "broken formula": (P, C, {"formula": "n ~ age +"}, "cannot be read"),
    "no response": (P, C, {"sev_formula": "~ age"}, "must name the amounts"),
    "dates": (P.assign(age=pd.Timestamp("2020-01-01")), C, {}, "dates"),
    "short array": (P, C, {"exposure": np.ones(3)}, "2,500 policies"),
    "foreign index": (P, C, {"exposure": P.years[::-1]}, "index differs"),
    "oversize": (
        P,
        C,
        {"formula": "n ~ C(policy_id)"},
        "2,501 columns.*fewer columns than its 2,500 rows",
    ),
}


@pytest.mark.parametrize(("policies", "claims", "options", "message"), CASES.values(), ids=CASES)
def test_refusal_names_the_cause(policies, claims, options, message):
    with pytest.raises(DataError, match=message):
        motor_model(policies, claims, **options)


def test_a_cluster_needs_a_value_for_every_policy():
    model = motor_model(changed(P.assign(holder=P.age), "holder", np.nan), C)
    with pytest.raises(DataError, match="'holder' is missing for 1 policy"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "holder"})


@settings(max_examples=8)
@given(seeds, st.sampled_from(["kept", "duplicated", "text", "key", "multi"]))
def test_any_row_order_and_index(seed, index):
    def disturbed(table):
        table = table.sample(frac=1, random_state=seed)
        labels = {
            "kept": table.index,
            "duplicated": np.zeros(len(table), dtype=int),
            "text": table.index.astype(str),
            "key": pd.Index(table.policy_id),
            "multi": pd.MultiIndex.from_arrays([table.index % 2, table.index % 5]),
        }
        return table.set_axis(labels[index])

    policies = disturbed(POLICIES)
    results = fit(policies, disturbed(CLAIMS))
    assert_same(results)
    predicted = results.get_prediction().summary_frame().predicted
    assert predicted.index.equals(policies.index)
    assert_allclose(predicted, CLEAN.predict(policies), rtol=1e-5)
    with ignoring(sarmcrm.CoherenceWarning):
        assert len(results.simulate(rng=0)[0]) == len(policies)


def test_later_edits_to_the_tables_do_not_reach_the_results():
    policies = POLICIES.copy()
    results = fit(policies)
    policies.loc[:, "age"] = 0
    assert_allclose(results.predict(), CLEAN.predict())


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x.round(2), lambda x: x.astype("float32"), lambda x: x - 250.2 + 250.2 + 1e-9],
    ids=["cents", "float32", "noise"],
)
def test_an_amount_within_rounding_of_its_terms_is_on_them(spoil):
    policies, claims = paper_book(size=800, severity=stats.gamma(2, loc=240, scale=1000))
    terms = {"deductible": 250.20401, "limit": 3627.54405}
    amounts = claims.amount.clip(*terms.values())
    with ignoring():
        exact, rounded = (
            plain_model(policies, claims.assign(amount=x), order=1, **terms).fit()
            for x in (amounts, spoil(amounts))
        )
    assert_allclose(rounded.params, exact.params, atol=1e-4)


def test_bad_fixed_amounts_are_refused(two_part_book):
    with pytest.raises(sarmcrm.DataError, match=r"No claim.*999"):
        plain_model(*two_part_book, fixed_amounts=[999.123])
    with pytest.raises(ValueError, match="'auto' or a list"):
        plain_model(*two_part_book, fixed_amounts="all")
