"""The summary's readings of a fit, against a book's own means and a planted alias."""

from numpy.testing import assert_allclose

from sarmcrm.tests.helpers import notes_of, paper_book, plain_model, reopened


def test_a_long_name_keeps_its_line_and_aliases_are_named(aliased_fit):
    name = "freq_the_age_at_which_the_licence_was_issued"
    (line,) = [
        line for line in aliased_fit.summary().as_text().splitlines() if line.startswith(name)
    ]
    assert_allclose(float(line.split()[1]), aliased_fit.params[name], atol=1e-4)
    assert notes_of(aliased_fit).count("nearly aliased") == 1
    assert f"freq_age and {name} are nearly aliased" in notes_of(aliased_fit)


def test_the_dependence_is_put_as_a_change_in_the_mean_claim():
    policies, claims = paper_book(1, (0.6, 0.4, 0), size=60_000)
    results = plain_model(policies, claims, order=1).fit()
    means = claims.amount.groupby(claims.policy_id.map(policies.n)).mean()
    text = notes_of(reopened(results, remove_data=True))
    stated = float(text.partition("two claims are ")[2].partition("% larger")[0]) / 100
    assert abs(stated - (means[2] / means[1] - 1)) < 0.025  # about three errors of the sample's
