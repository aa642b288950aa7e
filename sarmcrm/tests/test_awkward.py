"""On books that the model does not describe, premiums are as good as two GLMs', or we warn."""

import numpy as np
import pytest

import sarmcrm
from sarmcrm.tests import awkward

SIZE = 9000


def assert_as_good_as_glms(book, results):
    # A miss of 5% is the least that BalanceWarning speaks of.
    ours = awkward.worst_error(book, results.predict())
    assert ours < awkward.worst_error(book, awkward.glm_premiums(book)) + 0.05


@pytest.mark.parametrize("name", awkward.BOOKS)
def test_the_true_premiums_are_the_mean_totals(name):
    policies = awkward.BOOKS[name](np.random.default_rng(0), 100_000).policies
    # Not by segment, since those of thin_levels depend on the claims.
    misses = (policies["total"] - policies["premium"]).groupby(policies["cover"])
    assert (misses.mean().abs() < 4 * misses.sem()).all()


@pytest.mark.parametrize("name", [name for name in awkward.BOOKS if name != "rounded_and_capped"])
def test_the_recommended_fit_is_as_good_as_two_glms_or_warns(name):
    book = awkward.BOOKS[name](np.random.default_rng(0), SIZE)
    results, warned = awkward.fit_and_listen(awkward.recommended_model, book)
    assert results.converged
    if not warned:
        assert_as_good_as_glms(book, results)


def test_an_untold_cap_is_refused_and_the_remedy_works():
    book = awkward.rounded_and_capped(np.random.default_rng(0), SIZE)
    with pytest.raises(sarmcrm.DataError, match="pass limit="):
        awkward.fit_and_listen(awkward.recommended_model, book)
    results, _ = awkward.fit_and_listen(awkward.recommended_model, book, limit=10_000)
    assert_as_good_as_glms(book, results)


@pytest.mark.parametrize("name", ["overdispersed_counts", "thin_levels"])
def test_totals_are_as_good_as_two_glms(name):
    book = awkward.BOOKS[name](np.random.default_rng(0), SIZE)
    results, warned = awkward.fit_and_listen(awkward.totals_model, book)
    assert not warned
    assert_as_good_as_glms(book, results)


def test_the_joint_fit_of_different_shapes_is_wrong_and_warns():
    book = awkward.different_shapes(np.random.default_rng(0), SIZE)
    results, warned = awkward.fit_and_listen(awkward.recommended_model, book, sev_fit="joint")
    assert awkward.worst_error(book, results.predict()) > 0.2
    assert warned
