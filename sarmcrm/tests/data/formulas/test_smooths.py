"""smooth() against a known curve and a penalised GLM, and how it is shown."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import make_lsq_spline

import sarmcrm
from sarmcrm._data.formulas.smooths import SmoothBlock
from sarmcrm.tests.helpers import ignoring, plain_model, reopened


def wave(x):
    return 0.5 * np.sin(x / 8)


def curved_book(curve=wave, size=20_000, seed=0):
    """The frequency follows the curve in age, and the severity a straight line."""
    rng = np.random.default_rng(seed)
    policies = pd.DataFrame({"policy_id": np.arange(size), "age": rng.uniform(18, 80, size)})
    policies["n"] = rng.poisson(0.5 * np.exp(curve(policies.age)))
    claims = policies.loc[policies.index.repeat(policies.n), ["policy_id", "age"]]
    amounts = rng.gamma(2, 300 * np.exp(claims.age / 100))
    return policies, pd.DataFrame({"policy_id": claims.policy_id, "amount": amounts})


def smooth_model(book, **changes):
    formulas = {"formula": "n ~ smooth(age)", "sev_formula": "amount ~ smooth(age)"}
    return plain_model(*book, among="claims", order=1, **formulas | changes)


@pytest.fixture(scope="module")
def wavy_book():
    return curved_book()


@pytest.fixture(scope="module")
def smooth_fit(wavy_book):
    return smooth_model(wavy_book).fit()


@given(st.integers(0, 10**6), st.integers(5, 300), st.floats(0.1, 3))
def test_the_columns_are_uncorrelated_on_any_data(seed, size, skew):
    rng = np.random.default_rng(seed)
    x, weights = rng.lognormal(0, skew, size), rng.integers(1, 5, size)
    block = SmoothBlock.learn("x", x, weights)
    line, bends = block.parts({"x": x[:, None]}, np.arange(block.width), size)
    columns = np.column_stack([np.ones(size), line.scale, bends.coding.toarray()[bends.codes]])
    gram = columns.T * weights @ columns / weights.sum()
    assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-7)


@pytest.mark.parametrize("size", [300, 5000])
def test_the_bends_are_splines_whose_changes_of_slope_are_penalised_alike(size):
    policies, claims = curved_book(size=size)
    x = np.sort(np.exp(policies.age.to_numpy() / 20))  # skewed, so that the knots are uneven
    design = smooth_model((policies.assign(age=x), claims)).exog
    assert_allclose(design[:, 1], (x - x.mean()) / x.std(), atol=1e-10)
    assert design.shape[1] == 22 and design[:, 2].std() == pytest.approx(3)

    knots = np.quantile(x, np.linspace(0, 1, 20))
    if size > 4096:  # so many values are rounded to 200 steps between each two knots
        grid = np.unique(np.linspace(knots[:-1], knots[1:], 201))
        x = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, x)]
    padded = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    distinct, first = np.unique(x, return_index=True)
    bends = make_lsq_spline(distinct, design[first, 2:], padded)
    assert_allclose(bends(x), design[:, 2:], atol=1e-8)
    slopes, spans = bends.derivative().c[:21], padded[4:-1] - padded[1:-4]
    changes = np.diff(slopes, axis=0)
    penalty = changes.T * (spans[1:] * spans[:-1]) @ changes
    assert_allclose(penalty / penalty[0, 0], np.eye(20), atol=1e-6)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_smoothness_its_errors_and_its_test_follow_from_the_penalised_hessian(copies):
    policies, claims = curved_book(size=3000)
    n = copies * policies.n.to_numpy()  # copies of each claim make the counts overdispersed
    book = policies.assign(n=n), pd.concat([claims] * copies)
    results = smooth_model(book, sev_formula="amount ~ 1").fit(fixed={"theta01": 0})
    design, found = results.model.exog, results.params.filter(like="freq_").to_numpy()
    mean, bends = np.exp(design @ found), found[2:]
    precision = bends @ design[:, 2:].T @ (n - mean) / (bends @ bends)  # as the score is p b
    hessian = design.T * mean @ design
    penalty = np.diag([0, 0] + [precision] * len(bends))
    effective = np.trace(np.linalg.solve(hessian + penalty, hessian)) - 2
    lengths = np.sum(design[:, 2:] ** 2, axis=1)
    dispersion = max(lengths @ (n - mean) ** 2 / (lengths @ mean), 1)
    # Fellner and Schall's update stands still.
    assert precision == pytest.approx(dispersion * effective / (bends @ bends), rel=5e-3)
    assert re.search(rf"freq_smooth\(age\) +{1 + effective:.1f} ", results.summary().as_text())

    # The prior's variance is the mean of its estimate's normal law, cut off at zero.
    estimate = dispersion / precision
    error = np.sqrt(2 / np.sum((estimate + dispersion / np.diag(hessian)[2:]) ** -2.0))
    variance = stats.truncnorm.mean(-estimate / error, np.inf, estimate, error)
    bread = np.linalg.inv(hessian + penalty)
    covariance = bread @ (design.T * (n - mean) ** 2 @ design + variance * penalty**2) @ bread
    assert_allclose(results.bse.filter(like="freq_"), np.sqrt(np.diag(covariance)), rtol=1e-3)

    at = slice(1, 2 + int(np.ceil(effective - 0.1)))  # the line, and the bends in use
    test = results.wald_test_terms().table.loc["freq_smooth(age)"]
    assert test.df_constraint == len(found[at])
    assert_allclose(
        test.statistic, found[at] @ np.linalg.solve(covariance[at, at], found[at]), 1e-3
    )


def test_the_curve_is_found_and_lies_in_its_band(smooth_fit):
    ages = pd.DataFrame({"age": np.linspace(19, 79, 40)})
    found = smooth_fit.get_prediction(ages, which="count").summary_frame()
    truth = 0.5 * np.exp(wave(ages.age))
    assert np.abs(np.log(found.predicted / truth)).mean() < 0.04
    assert ((found.predicted - truth).abs() < 4 * found.se).all()


def test_it_equals_a_poisson_glm_with_the_same_penalty(wavy_book, smooth_fit):
    design, at = smooth_fit.model.exog, slice(smooth_fit.model.exog.shape[1])
    precision = smooth_fit._estimates.shrinkage["freq_smooth(age)"].precision
    score = sm.GLM(wavy_book[0].n, design, sm.families.Poisson()).score(
        smooth_fit.params.iloc[at].values
    )
    assert_allclose(score, [0, 0, *(precision * smooth_fit.params.iloc[at][2:])], atol=1e-2)


def test_a_straight_truth_mostly_gives_a_straight_line():
    bends = []
    for seed in range(9):
        found = smooth_model(curved_book(lambda age: age / 100, 3000, seed)).fit()
        bends += [term.effective_levels for term in found._estimates.shrinkage.values()]
    assert np.median(bends) < 0.05


def test_it_is_flat_beyond_the_fitted_range(wavy_book, smooth_fit):
    ages = pd.DataFrame({"age": [0, wavy_book[0].age.min(), wavy_book[0].age.max(), 200]})
    premiums = reopened(smooth_fit, remove_data=True).predict(ages).to_numpy()
    assert_allclose(premiums[[0, 3]], premiums[[1, 2]])
    assert_allclose(premiums, smooth_fit.predict(ages))


def test_the_summary_and_the_tests_show_a_smooth_as_one_term(smooth_fit):
    text, tests = smooth_fit.summary().as_text(), smooth_fit.wald_test_terms().table
    assert "effective df" in text
    assert "smooth(age)[" not in text
    assert tests.pvalue["freq_smooth(age)"] < 1e-10
    assert tests.df_constraint["freq_smooth(age)"] > 5 > tests.df_constraint["sev_smooth(age)"]
    curve = smooth_fit.relativities().xs("age")
    assert np.corrcoef(np.log(curve["count"]), wave(curve.index.astype(float)))[0, 1] > 0.99


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("smooth(text)", "needs one column of numbers"),
        ("smooth(age // 25)", "at least 5 distinct"),
        ("smooth(age):text", "cannot be part of the interaction"),
        ("I(2 * smooth(age))", "must be the whole term"),
        ("smooth(age, df=4)", "must be the whole term"),
        ("age + smooth(age)", "collinear"),
        ("0 + smooth(age)", "no intercept"),
        ("smooth(age, monotone='up')", "must be 'increasing' or 'decreasing'"),
        ("smooth(age, monotone=increasing)", "in quotes"),
        ("smooth(age, by=policy_id)", "is numeric"),
        ("smooth(age, by=C(policy_id % 40))", "40 levels, and the limit is 30"),
        ("smooth(age, by=sex)", "no column 'sex'"),
    ],
)
def test_a_misused_smooth_is_refused(wavy_book, term, reason):
    policies = wavy_book[0].assign(text=np.where(wavy_book[0].index % 2, "a", "b"))
    with pytest.raises(sarmcrm.DataError, match=reason):
        smooth_model((policies, wavy_book[1]), formula=f"n ~ {term}")


def test_a_callers_own_function_named_smooth_comes_first(wavy_book):
    with ignoring():
        model = plain_model(*wavy_book, formula="n ~ smooth(age)", eval_env={"smooth": np.log})
    assert_allclose(model.exog[:, 1], np.log(wavy_book[0].age))


@pytest.fixture(scope="module")
def grouped():
    """Two large groups with their own curves, and a thin one."""
    books = {"a": curved_book(size=2500), "b": curved_book(lambda age: -wave(age), 2500, 1)}
    books["thin"] = curved_book(size=40, seed=2)
    policies, claims = (
        pd.concat([book[j].assign(group=name) for name, book in books.items()], ignore_index=True)
        for j in (0, 1)
    )
    formulas = {"formula": "n ~ smooth(age, by=group)", "on": ["group", "policy_id"]}
    return books, smooth_model((policies, claims), sev_formula="amount ~ 1", **formulas).fit()


def test_each_level_gets_the_curve_that_it_would_get_alone(grouped):
    books, results = grouped
    ages = pd.DataFrame({"age": np.linspace(15, 85, 30)})
    for name, formula in {"a": "smooth(age)", "b": "smooth(age)", "thin": "age"}.items():
        with ignoring():
            alone = smooth_model(
                books[name], formula=f"n ~ {formula}", sev_formula="amount ~ 1"
            ).fit()
        inside = ages.clip(books[name][0].age.min(), books[name][0].age.max())
        ours = reopened(results, remove_data=True).predict(ages.assign(group=name), "count")
        assert_allclose(ours, alone.predict(inside, "count"), rtol=1e-3)


def test_the_curves_reach_the_summary_the_tests_and_the_tariff(grouped):
    _, results = grouped
    term = "freq_smooth(age, by=group)"
    assert re.search(r"by=group\)\[thin\] +1\.0 ", results.summary().as_text())
    degrees = results.wald_test_terms().table.df_constraint
    assert degrees[term] == degrees[[f"{term}[{level}]" for level in ("a", "b", "thin")]].sum()
    tariff = results.relativities()
    curve = tariff.xs("age | group = b")
    quotes = pd.DataFrame({"age": curve.index.astype(float), "group": "b"})
    assert_allclose(curve.premium * tariff.attrs["base_premium"], results.predict(quotes))
    assert curve.exposure.sum() == 2500
    assert len(results.plot_relativities().axes[0].get_legend().get_texts()) == 3
    table = results.rating_table()
    assert list(table.tables) == [("age", "group")]
    assert_allclose(table.predict(quotes), results.predict(quotes), rtol=0.03)


def test_an_unseen_level_of_a_curve_follows_unseen(grouped):
    _, results = grouped
    quotes = pd.DataFrame({"age": 30, "group": ["a", "new"]})
    with pytest.raises(sarmcrm.DataError, match="never saw"):
        results.predict(quotes)
    assert results.predict(quotes, unseen="nan").isna().tolist() == [False, True]
    assert_allclose(*results.predict(quotes, unseen="base"))


@pytest.mark.parametrize("main", ["", "+ C(sex)", "+ C(sex, Sum)", "+ shrink(sex)"])
def test_the_levels_get_one_main_term(main):
    policies, claims = curved_book(size=400)
    policies["sex"] = np.resize(["f", "m"], 400)
    model = smooth_model((policies, claims), formula=f"n ~ smooth(age, by='sex') {main}")
    of_sex = [name for name in model.exog_names if "sex" in name and "smooth" not in name]
    assert len(of_sex) == (2 if "shrink" in main else 1)
