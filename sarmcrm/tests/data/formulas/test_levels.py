"""A level written in another type, against the level that the fit saw."""

import pandas as pd
from numpy.testing import assert_allclose

from sarmcrm._data.formulas.levels import places_of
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


def test_a_band_of_dates_is_known_however_pandas_prints_it():
    old = ["(2019-12-01, 2020-05-01]", "(2020-05-01 00:00:00, 2020-12-01 06:00:00]"]
    new = [
        "(2020-05-01 00:00:00+02:00, 2020-12-01 06:00:00+01:00]",
        "(2019-12-01 00:00:00, 2020-05-01 00:00:00]",
        "(2019-12-01 00:00:00, 2020-05-01 06:00:00]",
    ]
    assert places_of(new, old).tolist() == [1, 0, -1]
    assert places_of(old, new).tolist() == [1, 0]
