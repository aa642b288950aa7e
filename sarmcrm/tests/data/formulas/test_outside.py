"""Terms that read the caller's own objects, against the same values as columns."""

from types import SimpleNamespace

import numpy as np
import pandas as pd  # noqa: F401  (a formula reads it)
import patsy
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.data.books import (
    AWKWARD_CLAIMS,
    AWKWARD_POLICIES,
    BOOK,  # noqa: F401  (a formula reads it)
    DATED_CLAIMS,
    DATED_POLICIES,
    awkward_model,
    dated_model,
)
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES
from sarmcrm.tests.helpers import plain_model


def test_a_column_of_the_callers_own_table_follows_its_rows():
    shuffled = DATED_CLAIMS.assign(w=np.log(DATED_CLAIMS.amount) % 1).sample(frac=1, random_state=0)
    by_name = dated_model("1", claims=shuffled, sev_terms="w").fit()
    by_table = dated_model("1", claims=shuffled, sev_terms="I(shuffled['w'])").fit()
    assert_allclose(by_table.params, by_name.params)


def test_eval_env_chooses_the_namespace():
    environment = patsy.EvalEnvironment([{"half": lambda x: x / 2}])
    model = plain_model(DATED_POLICIES, DATED_CLAIMS, formula="n ~ half(age)", eval_env=environment)
    assert_allclose(model.exog[:, 1], DATED_POLICIES.age / 2)


@pytest.mark.parametrize("library", ["polars", "pyarrow", "dict", "attribute"])
def test_the_callers_column_follows_its_claims(library):
    claims = AWKWARD_CLAIMS.assign(w=np.log(AWKWARD_CLAIMS.amount) % 1).sample(
        frac=1, random_state=0
    )
    if library in ("dict", "attribute"):
        table = {name: claims[name].to_numpy() for name in claims}
    else:
        module = pytest.importorskip(library)
        table = getattr(module, "Table", module).from_pandas(claims.reset_index(drop=True))
    owner = SimpleNamespace(w=claims.w.to_numpy())  # noqa: F841
    term = "I(owner.w)" if library == "attribute" else "np.asarray(table['w'])"
    expected = awkward_model("1", "w", claims=claims).fit().params
    assert_allclose(awkward_model("1", term, claims=table).fit().params, expected)


@pytest.mark.parametrize(
    "term", ["I(age * listed)", "policy_id.map(BOOK.set_index('policy_id').x)", "I(age * d['v'])"]
)
def test_rows_from_outside_are_refused(term):
    listed = AWKWARD_CLAIMS.amount.tolist()
    d = {"v": np.array(listed)}  # noqa: F841
    with pytest.raises(DataError, match="Compute the column first"):
        awkward_model("1", term)


def test_a_summary_of_the_callers_table_is_pythons():
    named = awkward_model("1", "np.maximum(age, AWKWARD_POLICIES.age.mean())").fit()
    expected = awkward_model("1", f"np.maximum(age, {AWKWARD_POLICIES.age.mean()})").fit()
    assert_allclose(named.predict(), expected.predict())


def test_formulas_see_the_callers_functions_and_constants():
    def halve(x):
        return x / 2

    cut = 40  # noqa: F841
    formula = "n ~ halve(age) + I(age > cut) + C(pd.cut(years, [0, 1, 5]))"
    model = sarmcrm.StepwiseCRM.from_formula(
        formula, POLICIES, sev_formula="amount ~ 1", claims=CLAIMS, on="policy_id"
    )
    assert_allclose(
        model.exog[:, 1:],
        np.column_stack([POLICIES.age > 40, POLICIES.years > 1, POLICIES.age / 2]),
    )
