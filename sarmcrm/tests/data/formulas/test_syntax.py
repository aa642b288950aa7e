"""A column's name never changes a result."""

import re
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.terms import constant_names
from sarmcrm._data.formulas.expansion import has_operator_on_the_left, most_terms
from sarmcrm._data.formulas.syntax import needs_floats

FRAGMENTS = [
    *("str", "nan", "const", "codes", "isna", "fillna", "smooth", "shrink", "format", "power"),
    *("C", "Q", "é", "मूल्य", " ", "%", "<", "*", "~", "&", "-", "'", '"', ".cat.codes"),
]
NAMES = st.lists(st.sampled_from(FRAGMENTS), min_size=1, max_size=3).map("".join)
FORMULA = "n ~ I({0}**3) + I({1} < 40) + I({2} == 'low') + C({3}) + {4}"


def can_stand_bare(name):
    """Before Python 3.12, the tokenizer that patsy uses stops at a combining mark."""
    return name.isidentifier() and (sys.version_info >= (3, 12) or re.fullmatch(r"\w+", name))


def outcome(names):
    """The figures of a fit whose columns have these names, and its warnings' categories."""
    rng = np.random.default_rng(0)
    size = 400
    columns = [
        rng.integers(100_000, 4_000_000, size),  # its cube overflows as an integer
        rng.uniform(0, 100, size),
        pd.Categorical(rng.choice(["low", "high"], size), ["low", "high"], ordered=True),
        rng.integers(1, 4, size),
        rng.normal(size=size),
    ]
    policies = pd.DataFrame(dict(zip(names, columns))).assign(
        n=rng.poisson(1, size), id=range(size)
    )
    claims = pd.DataFrame({"id": policies["id"].repeat(policies["n"]).to_numpy()})
    claims["amount"] = rng.gamma(2, 500, len(claims))
    new = policies[:4].copy()
    new[names[1]] = [np.nan, 10, 50, 90]  # a gap that the comparison would hide
    new[names[2]] = ["low", "unheard of", "high", "low"]
    written = [name if can_stand_bare(name) else f"Q({name!r})" for name in names]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = sarmcrm.StepwiseCRM.from_formula(
            FORMULA.format(*written), policies, sev_formula="amount ~ 1", claims=claims, on="id"
        ).fit()
        figures = np.r_[results.params, results.bse, results.predict(new)]
    fitted = results._fitted
    readings = [fitted.reader.count.takes_as_labels(name) for name in names]
    return figures, [w.category for w in caught], readings, constant_names(fitted.layout)


@cache
def plain_outcome():
    return outcome(["a", "b", "c", "d", "e"])


@settings(max_examples=12)
@example(["construction_value", "tenant_score", "x.cat.codes", "a b", "const"])
@example(["str", "nan", "codes", "shrink", "smooth"])
@example(["50%", "isna", "a<b", "मूल्य", "C"])
@given(st.lists(NAMES, min_size=5, max_size=5, unique=True))
def test_renamed_columns_give_the_same_fit(names):
    figures, *rest = outcome(names)
    expected, *expected_rest = plain_outcome()
    assert_allclose(figures, expected, rtol=1e-9)
    assert rest == expected_rest


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("np.square(x)", True),
        ("I(x * (y == 'street'))", True),
        ("I(x == '*')", False),
        ("C(x * y)", False),
        ("(x * y).astype('string')", False),
        ("(x * y).map(str)", False),
        ("I(x // 10 * 10)", False),
    ],
)
def test_only_arithmetic_needs_floats(expression, expected):
    assert needs_floats(expression, ["x", "y"]) == expected


@pytest.mark.parametrize("name", ["मूल्य", "e\u0301", r"Q('a\') - \"b')"])
def test_a_name_is_no_operator(name):
    assert most_terms(f"n ~ {name} * b") == 3
    assert not has_operator_on_the_left(f"{name} ~ b")
