"""The array interface against the formulas, and the arrays that it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.books import each_estimator
from sarmcrm.tests.data.books import AWKWARD_CLAIMS, AWKWARD_POLICIES
from sarmcrm.tests.helpers import ignoring, motor_model


@each_estimator
def test_arrays_give_the_formulas_answer(motor, estimator):
    policies, claims = motor
    rows = claims.policy_id.to_numpy() - 1
    design = sm.add_constant(policies.age.to_numpy())
    offsets = {"offset": np.log(policies.years.to_numpy()), "sev_offset": np.full(len(rows), 2.0)}
    with ignoring():
        expected = motor_model(*motor, estimator, formula="~ age", sev_formula="amount ~ age").fit()
        arrays = {"amounts": claims.amount, "policy_index": rows, "exog_sev": design[rows]}
        results = estimator(policies.n, design, **arrays, **offsets, freq_family="negbin").fit()
    assert list(results.params.index[:2]) == ["freq_const", "freq_x1"]
    assert_allclose(
        results.params + 2 * (results.params.index == "sev_const"), expected.params, atol=1e-5
    )
    assert_allclose(results.bse, expected.bse, rtol=1e-4)
    new = results.predict(
        design[:3], exog_sev=design[:3], offset=offsets["offset"][:3], sev_offset=2
    )
    assert_allclose(new, expected.predict()[:3], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::sarmcrm.IdentificationWarning")
def test_an_array_model_reads_other_tables_by_name():
    pl = pytest.importorskip("polars")
    exog = AWKWARD_POLICIES[["age", "x"]].assign(const=1.0)
    index = pd.Index(AWKWARD_POLICIES.policy_id).get_indexer(AWKWARD_CLAIMS.policy_id)
    results = sarmcrm.StepwiseCRM(
        AWKWARD_POLICIES.n,
        pl.from_pandas(exog),
        amounts=AWKWARD_CLAIMS.amount,
        policy_index=index,
        order=1,
    ).fit()
    new = pl.from_pandas(exog[["x", "const", "age"]])
    for table in (new, new.to_arrow()):
        assert_allclose(results.predict(table), results.predict())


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
