"""Rows to predict for, against the fitted rows, and the reasons for refusing them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.books import NEW_POLICIES
from sarmcrm.tests.data.books import AWKWARD_POLICIES, awkward_model
from sarmcrm.tests.helpers import motor_model


def test_new_rows_bring_their_own_exposure(motor, results):
    with pytest.raises(DataError, match="add a column 'years', or pass exposure="):
        results.predict(NEW_POLICIES.drop(columns="years"))
    assert_allclose(
        results.predict(NEW_POLICIES, "count", exposure=1) * NEW_POLICIES.years,
        results.predict(NEW_POLICIES, "count"),
    )
    assert results.predict(NEW_POLICIES, exposure=0).eq(0).all()
    assert results.predict(NEW_POLICIES[["age", "region"]], "severity").notna().all()
    from_array = motor_model(*motor, exposure=motor[0].years.to_numpy()).fit()
    with pytest.raises(DataError, match="pass exposure="):
        from_array.predict(motor[0])
    assert_allclose(
        from_array.predict(NEW_POLICIES, exposure="years"), results.predict(NEW_POLICIES)
    )


def test_bad_new_rows_get_a_reason(results):
    with pytest.raises(DataError, match=r"C\(region\).*'moon'.*never saw"):
        results.predict(NEW_POLICIES.assign(region=["town", "moon"]))
    with pytest.raises(DataError, match="no column 'age'"):
        results.predict(NEW_POLICIES.drop(columns="age"))
    with pytest.raises(DataError, match="numeric in the fit"):
        results.predict(NEW_POLICIES.assign(age=["25", "60"]))
    with pytest.raises(DataError, match="infinite"):
        results.predict(NEW_POLICIES.assign(age=[np.inf, 60]))
    with pytest.warns(sarmcrm.DataWarning, match="'age' is missing for 1 row"):
        assert list(results.predict(NEW_POLICIES.assign(age=[np.nan, 60])).isna()) == [True, False]
    with pytest.raises(TypeError, match="exposre"):
        results.predict(NEW_POLICIES, exposre=1)
    assert results.predict(NEW_POLICIES[:0]).empty


def test_one_number_applies_to_new_rows():
    results = awkward_model("age", exposure=0.5, limit=1e6, freq_weights=2).fit()
    assert_allclose(results.predict(AWKWARD_POLICIES), results.predict())
    assert_allclose(results.predict(AWKWARD_POLICIES, exposure=0.5), results.predict())
    assert_allclose(
        results.predict(AWKWARD_POLICIES, which="count", exposure=1),
        2 * results.predict(which="count"),
    )
