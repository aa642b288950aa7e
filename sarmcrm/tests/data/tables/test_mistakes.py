"""The warnings of likely mistakes, against tables in which each is planted."""

import numpy as np
import pytest

import sarmcrm
from sarmcrm import DataWarning
from sarmcrm.tests.data.books import (
    AWKWARD_CLAIMS,
    DATED_CLAIMS,
    DATED_POLICIES,
    DATED_TOTALS,
    C,
    P,
    awkward_model,
    dated_model,
)
from sarmcrm.tests.helpers import motor_model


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


CAUSES = DATED_CLAIMS.assign(cause=np.where(DATED_CLAIMS.index == 1, "glass.", "glass"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": DATED_POLICIES[DATED_POLICIES.n > 0]}, "claimants only"),
        ({"sev_terms": "n"}, "the count 'n' is a severity covariate"),
        ({"sev_formula": "np.log(amount) ~ 1"}, "looks logged"),
        ({"offset": DATED_POLICIES.years * 30}, "log scale.*exposure="),
        ({"claims": CAUSES, "sev_terms": "cause"}, r"'glass\.'.*one or two claims"),
        ({"claims": DATED_TOTALS, "mismatch": "keep"}, "totals by policy"),
        ({"sev_terms": "I(region == 'City')"}, "no effect to estimate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_likely_mistake_warns(changes, message):
    with pytest.warns(sarmcrm.DataWarning, match=message):
        dated_model("age", **changes)


@pytest.mark.parametrize("word", ["average", "totals"])
def test_amounts_by_policy_are_in_the_report(word):
    by_policy = AWKWARD_CLAIMS.groupby("policy_id", as_index=False).amount
    claims = AWKWARD_CLAIMS.assign(amount=by_policy.transform("mean"))
    with pytest.warns(DataWarning, match=word):
        model = awkward_model(
            "1", claims=by_policy.sum() if word == "totals" else claims, mismatch="keep"
        )
    assert model.data_report.to_frame().reason.str.contains(word).any()
