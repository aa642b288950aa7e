"""Defective tables get an error that names the column, the rows and the remedy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError, DataWarning
from sarmcrm.tests.helpers import ignoring, motor_model

P, C = sarmcrm.datasets.simulated_motor(2500, rng=0)
CLAIMANT = int(P.policy_id[P.n == 2].iloc[0])
IDLE = int(P.policy_id[P.n == 0].iloc[0])


def changed(table, name, value, key=CLAIMANT):
    values = table[name].astype(object if isinstance(value, str) else float)
    return table.assign(**{name: values.mask(table.policy_id == key, value)})


def rekeyed(table, pattern):
    return table.assign(policy_id=table.policy_id.map(pattern.format))


def fit(policies, claims, **options):
    with ignoring(sarmcrm.BoundaryWarning):
        return motor_model(policies, claims, **options).fit()


ORPHANED = pd.concat([C, pd.DataFrame({"policy_id": [9001, 9002], "amount": 5.0})])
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


def test_each_treatment_equals_cleaning_by_hand():
    clean, fewer = fit(P, C), C[C.policy_id != CLAIMANT]
    for treated, expected, report in (
        (fit(P, ORPHANED, orphans="drop"), clean, "Dropped 2 claims: orphans"),
        (fit(changed(P, "n", 5), C, mismatch="recount"), clean, "Recounted 1 policy"),
        (
            fit(P, changed(C, "amount", -3), nonpositive="drop"),
            fit(changed(P, "n", 0), fewer),
            "nonpositive",
        ),
        (fit(changed(P, "years", 0, IDLE), C), fit(P[P.policy_id != IDLE], C), "zero exposure"),
    ):
        assert_allclose(treated.params, expected.params)
        assert report in str(treated.data_report) and report in str(treated.summary())
    assert not clean.data_report


def test_an_absent_amount_leaves_the_count():
    with pytest.warns(DataWarning, match="Dropped 2 claims"):
        dropped = fit(P, changed(C, "amount", np.nan))
    kept = fit(P, C[C.policy_id != CLAIMANT], mismatch="keep")
    assert_allclose(dropped.params, kept.params)
    assert kept.llf_steps[0] == pytest.approx(fit(P, C).llf_steps[0])
    assert kept.n_claims == len(C) - 2


@pytest.mark.parametrize("level", ["zzz", "aaa"], ids=["other", "reference"])
@pytest.mark.parametrize("estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM])
def test_a_claimless_count_level_warns_and_spoils_nothing_else(level, estimator):
    policies = P.assign(region=P.region.mask((P.n == 0) & (P.index % 20 == 0), level))
    options = {"sev_formula": "amount ~ age", "estimator": estimator}
    with (
        pytest.warns(DataWarning, match=f"'{level}'.*diverges"),
        ignoring(sarmcrm.IdentificationWarning),
    ):
        results = fit(policies, C, **options)
        expected = fit(policies[policies.region != level], C, **options)
    assert results.converged
    diverging = [name for name in results.on_boundary if name.startswith("freq")]
    assert len(diverging) == (1 if level == "zzz" else 4)
    shared = [name for name in expected.params.index if name not in diverging]
    assert_allclose(results.params[shared], expected.params[shared], atol=1e-4)
    assert_allclose(results.bse[shared], expected.bse[shared], rtol=1e-3)
    assert results.predict(which="count")[policies.region == level].max() < 1e-9


@pytest.mark.parametrize("slip", ["TOWN", " town", "\uff54own"])
@pytest.mark.parametrize("formula", ["n ~ age + C(region)", "n ~ age"])
def test_levels_that_look_alike_warn_once(slip, formula):
    slipped = P.region.mask((P.region == "town") & (P.index % 2 == 0), slip)
    with pytest.warns(DataWarning, match="'town'.*differ only in case") as caught:
        motor_model(P.assign(region=slipped), C, formula=formula)
    assert len(caught) == 1 and repr(slip) in str(caught[0].message)


def test_heaped_amounts_warn():
    with pytest.warns(DataWarning, match=r"heaped.*1204"):
        motor_model(P, C.assign(amount=C.amount.mask(C.index % 3 == 0, 1204.0)))


def test_a_cluster_needs_a_value_for_every_policy():
    model = motor_model(changed(P.assign(holder=P.age), "holder", np.nan), C)
    with pytest.raises(DataError, match="'holder' is missing for 1 policy"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "holder"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy_index": [0, 7, 2]}, "matches no policy"),
        ({"policy_index": [0, -1, 2]}, "matches no policy"),
        ({"policy_index": [0, 0.5, 2]}, "fractional"),
        ({"policy_index": [0, 2]}, "3 claims"),
        ({"exog_sev": np.ones((4, 1))}, "one row per claim"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(DataError, match=message):
        sarmcrm.StepwiseCRM(
            [1, 0, 2, 0], **{"amounts": [1.0, 2, 3], "policy_index": [0, 2, 2]} | changes
        )
