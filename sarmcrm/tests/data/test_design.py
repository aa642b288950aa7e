"""Designs without dummies against patsy's dense ones, and the limits on their width."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm import DataError
from sarmcrm._data.design import conditioning
from sarmcrm.tests.books import thin_book
from sarmcrm.tests.data.books import awkward_model
from sarmcrm.tests.helpers import ignoring, plain_model


@pytest.mark.parametrize(
    "terms",
    ["x + C(make) + b", "C(b, Sum) * x + C(make):x", "0 + b:C(make, Helmert) + bs(x, df=4)"],
)
def test_a_designs_products_are_those_of_its_dummies(terms):
    policies, claims, _ = thin_book(30, 1500, 0.1)
    policies["b"] = np.resize(["p", "q", "r"], 1500)
    design = plain_model(policies, claims, formula=f"n ~ {terms}")._tables.portfolio.count_design
    dense, rng = np.asarray(patsy.dmatrix(terms, policies)), np.random.default_rng(0)
    weights, matrix = rng.normal(size=1500), rng.normal(size=(dense.shape[1],) * 2)
    assert_allclose(design.times(matrix[0]), dense @ matrix[0], atol=1e-10)
    assert_allclose(design.sums(weights), weights @ dense, atol=1e-9)
    assert_allclose(design.cross(weights), (dense.T * weights) @ dense, atol=1e-9)
    assert_allclose(design.to_sparse().toarray(), dense, atol=1e-12)


def test_a_second_factor_of_any_size_is_refused():
    policies, claims, _ = thin_book(8000, 30_000, 0.3)
    policies["postcode"] = policies.index % 7000
    with (
        pytest.raises(sarmcrm.DataError, match=r"'shrink\(postcode\)' alone gives 7,000"),
        ignoring(),
    ):
        plain_model(policies, claims, formula="n ~ shrink(make) + shrink(postcode)")


def test_both_formulas_share_the_memory(monkeypatch):
    monkeypatch.setattr(conditioning, "_memory", lambda: 1e8)
    awkward_model("shrink(holder)", "shrink(holder)")
    with pytest.raises(DataError, match="beside the 900 of its largest factor"):
        awkward_model("shrink(holder)", "shrink(holder.astype(str))")
