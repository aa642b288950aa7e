"""What is said of a mixture's parts, against amounts that do not support them."""

import numpy as np
import pytest
from scipy import stats

import sarmcrm
from sarmcrm.tests.books import TWO_PARTS, lognormal_blend, pooled_fit
from sarmcrm.tests.helpers import ignoring, notes_of, paper_book, plain_model


def test_a_part_that_the_data_do_not_support_is_reported():
    book = paper_book(size=800, severity=stats.lognorm(1))
    with ignoring():
        results = plain_model(*book, sev_family=TWO_PARTS, among="claims", order=1).fit()
    assert "do not support all 2 parts" in notes_of(results)
    assert plain_model(*book, sev_family="mixture").sev_family.name == "mixture(lognormal)"


def test_a_spelt_out_part_keeps_its_freedom_and_gets_a_warning():
    amounts = np.append(lognormal_blend(1500, [1], [7], [1]), [1, 5, 2e5])
    with pytest.warns(sarmcrm.ExtrapolationWarning, match="no data behind it"):
        results = pooled_fit(amounts, sev_family=TWO_PARTS)
    assert results.natural_params().estimate.filter(like="spread").max() > 2


@pytest.mark.parametrize(("medians", "has_two"), [([5, 7, 9], True), ([5, 7], False)])
def test_a_second_maximum_is_reported(medians, has_two):
    """Of three like clusters, two parts can join either the lower two or the upper two."""
    cluster = stats.norm(scale=0.3).ppf((np.arange(200) + 0.5) / 200)
    with ignoring():
        results = pooled_fit(np.exp(np.add.outer(medians, cluster)).ravel(), sev_family=TWO_PARTS)
    assert ("two maxima" in notes_of(results)) == has_two
