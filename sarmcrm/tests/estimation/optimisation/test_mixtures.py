"""A mixture's parts keep their order, whatever the order or the sample of the rows."""

from numpy.testing import assert_allclose

from sarmcrm.tests.books import TWO_PARTS, lognormal_blend, pooled_fit
from sarmcrm.tests.helpers import plain_model


def test_the_fit_ignores_row_order(two_part_book, mixture_fit):
    shuffled = (table.sample(frac=1, random_state=0) for table in two_part_book)
    options = {"fixed_amounts": [1000], "among": "claims", "coherent": True, "sev_fit": "mean"}
    again = plain_model(*shuffled, sev_family=TWO_PARTS, **options).fit()
    assert_allclose(again.params, mixture_fit.params, atol=1e-5)


def test_bootstrap_draws_keep_the_parts_apart():
    results = pooled_fit(
        lognormal_blend(1500, [0.6, 0.4], [7, 7], [1.3, 0.3]), sev_family=TWO_PARTS
    )
    std = results.bootstrap(12, rng=0, progress=False)[1].filter(like="sigma")
    assert (std < 2 * results.bse.filter(like="sigma")).all()
