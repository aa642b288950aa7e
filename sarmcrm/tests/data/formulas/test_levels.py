"""A level written in another type, against the level that the fit saw."""

import pandas as pd
from numpy.testing import assert_allclose

from sarmcrm.tests.data.books import DATED_POLICIES, awkward_model, dated_model


def test_equal_intervals_match():
    results = dated_model(
        "band", DATED_POLICIES.assign(band=pd.cut(DATED_POLICIES.age, [17, 30, 100]))
    ).fit()
    floats = DATED_POLICIES.assign(band=pd.cut(DATED_POLICIES.age, [17.0, 30, 100]))
    assert_allclose(results.predict(floats), results.predict())


def test_a_float32_level_is_its_decimal():
    results = awkward_model("C(bonus)").fit()
    assert_allclose(results.predict({"bonus": 0.7}), results.predict()[1])
