"""What the plots draw, against the figures that the results give."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sarmcrm.tests.helpers import QUIET


def test_plots_show_the_fit(paper_fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure, axes = pyplot.subplots(3)
    for plot, ax in zip(
        (paper_fit.plot_densities, paper_fit.plot_severity_by_count, paper_fit.plot_profile), axes
    ):
        assert plot(ax=ax) is figure
    x, y = axes[0].lines[1].get_data()
    assert_allclose(y, paper_fit.get_distribution().observed.pdf(x) * x * np.log(10))
    observed, fitted = (axes[1].lines[i].get_ydata()[:4] for i in (0, -2))
    assert_allclose(np.array(observed, float), fitted, rtol=0.12)
    x, y = axes[2].lines[0].get_data()
    assert x[np.argmax(y)] == paper_fit.params["theta01"]
    assert len(paper_fit.plot_diagnostics(paper_fit.diagnose(5, **QUIET)).axes) == 4
    own = pyplot.figure()
    assert paper_fit.plot_diagnostics(fig=own) is own
    pyplot.close("all")


def test_a_missing_extra_is_named(paper_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"sarmcrm\[plot\]"):
        paper_fit.plot_profile()


def test_plots_draw_the_tables_figures(spline_fit, spline_validation):
    age, _ = (ax for ax in spline_fit.plot_relativities().axes if ax.get_ylabel() == "relativity")
    assert_allclose(age.lines[2].get_ydata(), spline_fit.relativities()["premium"].xs("age"))
    deciles = spline_validation.by()
    drawn = {
        line.get_label(): line.get_ydata() for line in spline_validation.plot_lift().axes[0].lines
    }
    assert_allclose(drawn["this fit"], deciles["expected"] / deciles["exposure"])
    assert len(spline_validation.plot_double_lift().axes[0].get_xticks()) == 10
    ratios = spline_fit.plot_layers([1000, 3000]).axes[0].lines[0].get_ydata()
    assert_allclose(
        ratios.astype(float), 1 / spline_fit.layer_costs([1000, 3000])["expected_over_actual"]
    )
    observed, fitted = spline_fit.plot_survival().axes[0].lines
    body = observed.get_ydata() > 0.05
    at_claims = np.interp(observed.get_xdata(), *fitted.get_data())
    assert_allclose(at_claims[body], observed.get_ydata()[body], rtol=0.1)
    pyplot.close("all")


def test_axes_show_years_levels_and_one(aliased_book, aliased_fit):
    figure = aliased_fit.plot_relativities(["year", "power"])
    figure.canvas.draw()
    year, _, power, _ = figure.axes
    assert [label.get_text() for label in year.get_xticklabels()].count("2012") == 1
    assert [label.get_text() for label in power.get_xticklabels()] == ["P1", "P2", "P10"]
    assert 1 in year.get_yticks()
    ax, bars = aliased_fit.validate(*aliased_book).plot_by("power").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["P1", "P2", "P10"]
    assert_allclose(sum(bar.get_height() for bar in bars.patches), aliased_book[0].years.sum())


def test_bands_of_dates_are_named_by_their_last_day(spline_fit, hold_out):
    policies, claims = hold_out
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(policies.policy_id % 366, "D")
    figure = spline_fit.validate(policies.assign(start=start), claims).plot_by("start")
    assert figure.axes[0].get_xticklabels()[-1].get_text() == "to 2020-12-31"
    pyplot.close(figure)
