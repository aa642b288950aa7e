"""Users' names stay text in every layout, against names that look like markup."""

import csv
import io

import numpy as np
from matplotlib import pyplot

from sarmcrm.tests.books import poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


def test_names_stay_text_in_every_output():
    policies, claims = paper_book(size=300)
    policies["x_1%"] = np.resize(["<b>x</b>", "0, a", None], 300)
    with ignoring():
        results = plain_model(
            policies.rename(columns={"n": "=1+1"}),
            claims.rename(columns={"amount": "$_paid_$"}),
            formula='Q("=1+1") ~ Q("x_1%")',
            sev_formula='Q("$_paid_$") ~ 1',
        ).fit()
    summary = results.summary()
    summary.add_extra_txt(["<i>mine</i>"])
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert set(results.params.index) <= set(cells)
    assert not any(cell.startswith("=") for cell in cells)
    assert "<b>" not in summary.as_html() + summary.tables[1]._repr_html_()
    assert "&lt;i&gt;mine" in summary.as_html()
    latex = summary.as_latex()
    assert all(latex.count(mark) == latex.count("\\" + mark) > 0 for mark in "_%$")
    for figure in (results.plot_densities(), results.plot_survival(), results.plot_relativities()):
        figure.savefig(io.BytesIO(), dpi=20)
    pyplot.close("all")


def test_summary2_shows_names_as_text():
    policies, claims = poisson_gamma_book(levels=3)
    policies["k"] = policies.k.replace({"1": "<i>", "2": r"\input"})
    summary = quiet_fit((policies, claims), formula="n ~ k", order=1).summary2()
    assert "freq_k[T.<i>]" in summary.tables[1].index
    assert "&lt;i&gt;" in summary.as_html() and "<i>" not in summary.as_html()
    assert r"\textbackslash{}input" in summary.as_latex() and r"\input" not in summary.as_latex()


def test_many_clusters_keep_the_two_columns_of_facts():
    model = plain_model(*paper_book(size=12_000), order=1)
    summary = model.fit(cov_type="cluster", cov_kwds={"groups": "policy_id"}).summary()
    (line,) = [line for line in summary.as_text().splitlines() if "12000 groups" in line]
    assert line.startswith("Count family:")
