"""Whole designs against patsy's, and the treatment of levels that the fit never saw."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm.tests.data.books import awkward_model
from sarmcrm.tests.data.tidy_book import CLAIMS, POLICIES
from sarmcrm.tests.helpers import motor_model


@pytest.mark.parametrize(
    "terms",
    [
        "C(region, Sum) * np.log(age) + garaged",
        "0 + region + C(garaged):center(age) + standardize(years)",
        "bs(age, df=5) + C(region, Treatment('town')):garaged",
        "cr(age, df=4, constraints='center') + C(region, Poly, levels=['town', 'city', 'rural'])",
        "bs(age, df=4, degree=2):region + I(years**2)",
    ],
)
def test_designs_are_patsys(terms):
    model, expected = (
        motor_model(POLICIES, CLAIMS, formula=f"n ~ {terms}"),
        patsy.dmatrix(terms, POLICIES),
    )
    assert model.exog_names[: expected.shape[1]] == [
        f"freq_{c}" for c in expected.design_info.column_names
    ]
    assert_allclose(model.exog, expected, atol=1e-10)


def test_shrink_needs_a_constant():
    with pytest.raises(DataError, match="no intercept"):
        awkward_model("0 + age + shrink(town)")
    expected = awkward_model("region + shrink(town)").fit().predict()
    assert_allclose(awkward_model("0 + region + shrink(town)").fit().predict(), expected, rtol=1e-4)


QUOTES = pd.DataFrame({"age": [25, 60], "region": ["city", "moon"], "years": 1.0})


def test_unseen_levels(spline_fit):
    with pytest.raises(sarmcrm.DataError, match=r"'moon'.*unseen='base'"):
        spline_fit.predict(QUOTES)
    expected = spline_fit.predict(QUOTES.replace("moon", "town"))
    assert_allclose(spline_fit.predict(QUOTES, unseen="base"), expected)
    assert_allclose(spline_fit.predict(QUOTES, unseen="nan"), [expected[0], np.nan])
