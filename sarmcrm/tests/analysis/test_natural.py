"""Parameters on their natural scale against computations by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm.tests.helpers import paper_book, plain_model


def test_natural_params_are_the_papers():
    policies, claims = paper_book()
    results = plain_model(policies, claims).fit()
    table = results.natural_params()
    assert_allclose(
        table.loc["lambda", ["estimate", "std_err"]],
        [policies.n.mean(), stats.sem(policies.n, ddof=0)],
        rtol=1e-5,
    )
    rate, row = (
        np.exp(results.params["sev_log_shape"] - results.params["sev_Intercept"]),
        [0, -1, 1, 0, 0, 0],
    )
    assert_allclose(table.loc["beta"][:2], [rate, rate * np.sqrt(results.cov_params(row))])


def test_a_covariate_may_share_a_shapes_name():
    policies, claims = paper_book(size=500)
    policies["log_shape"] = np.resize([0.0, 1.0], 500)
    results = plain_model(policies, claims, sev_formula="amount ~ log_shape", order=1).fit()
    assert results.params.index.is_unique
    shape = results.natural_params().estimate["sev_shape"]
    assert shape == pytest.approx(np.exp(results.params["sev_log_shape"]))
