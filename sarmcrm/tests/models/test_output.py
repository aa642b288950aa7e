"""What a user reads: the summary, warnings, progress and plots."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.families import Mixture
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, paper_book, plain_model, reopened


@pytest.fixture(scope="module")
def book():
    policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
    rng = np.random.default_rng(0)
    policies["year"] = rng.integers(2011, 2014, 5000)
    policies["power"] = rng.choice(["P1", "P2", "P10"], 5000)
    policies["the_age_at_which_the_licence_was_issued"] = policies.age + rng.normal(0, 0.5, 5000)
    return policies, claims


@pytest.fixture(scope="module")
def results(book):
    formula = "n ~ age + year + power + the_age_at_which_the_licence_was_issued"
    with ignoring():
        return motor_model(*book, formula=formula, among="claims", order=1).fit()


def test_a_long_name_keeps_its_line_and_aliases_are_named(results):
    name = "freq_the_age_at_which_the_licence_was_issued"
    (line,) = [line for line in results.summary().as_text().splitlines() if line.startswith(name)]
    assert_allclose(float(line.split()[1]), results.params[name], atol=1e-4)
    assert notes_of(results).count("nearly aliased") == 1
    assert f"freq_age and {name} are nearly aliased" in notes_of(results)


def test_the_dependence_is_put_as_a_change_in_the_mean_claim():
    policies, claims = paper_book(1, (0.6, 0.4, 0), size=60_000)
    results = plain_model(policies, claims, order=1).fit()
    means = claims.amount.groupby(claims.policy_id.map(policies.n)).mean()
    text = notes_of(reopened(results, remove_data=True))
    stated = float(text.partition("two claims are ")[2].partition("% larger")[0]) / 100
    assert abs(stated - (means[2] / means[1] - 1)) < 0.025  # about three errors of the sample's


def test_a_mixture_shows_its_parts_and_no_raw_parameters(book):
    with ignoring():
        results = motor_model(
            *book, sev_family=Mixture("lognormal", "gamma"), among="claims", order=1
        ).fit()
    text = results.summary().as_text()
    assert "log_odds" not in text
    (line,) = [line for line in text.splitlines() if line.startswith("2 gamma")]
    median = results.natural_params().loc["sev_part_2_median", ["estimate", "std_err"]]
    assert_allclose([float(x.replace(",", "")) for x in line.split()[4:6]], median, rtol=0.01)


def test_dropped_recoveries_are_added_up(book):
    claims = book[1].assign(amount=book[1].amount.where(book[1].index >= 3, -1000.0))
    with ignoring():
        report = motor_model(book[0], claims, nonpositive="drop").data_report
    assert "add up to -3,000" in " ".join(repr(report).split())


def test_each_ratio_has_a_name_that_tells(book, results):
    layers, groups = results.layer_costs([1000]), results.validate(*book).by("power")
    assert_allclose(layers.expected_over_actual, layers.expected / layers.actual)
    assert_allclose(groups.actual_over_expected, groups.actual / groups.expected)


def test_a_warning_points_at_the_callers_line(book):
    with ignoring(Warning):
        unfinished = motor_model(*book, formula="n ~ bs(age, df=4)").fit(maxiter=0)
    for call in (unfinished.relativities, lambda: unfinished.predict(book[0].assign(age=200))):
        with pytest.warns(Warning) as caught:
            call()
        assert {warning.filename for warning in caught} == {__file__}


def test_progress_is_never_redrawn_into_a_log(book, capsys, monkeypatch):
    monkeypatch.setattr("sarmcrm._progress._PATIENCE", 0.0)
    model = motor_model(*book, among="claims", order=1)
    model.fit().bootstrap(2, rng=0)
    assert capsys.readouterr().err == "bootstrap: 2/2\n"
    model.fit(disp=True)
    log = capsys.readouterr().err
    assert "fitting (standard errors)\n" in log
    assert "\r" not in log


def test_axes_show_years_levels_and_one(book, results):
    figure = results.plot_relativities(["year", "power"])
    figure.canvas.draw()
    year, _, power, _ = figure.axes
    assert [label.get_text() for label in year.get_xticklabels()].count("2012") == 1
    assert [label.get_text() for label in power.get_xticklabels()] == ["P1", "P2", "P10"]
    assert 1 in year.get_yticks()
    ax, bars = results.validate(*book).plot_by("power").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["P1", "P2", "P10"]
    assert_allclose(sum(bar.get_height() for bar in bars.patches), book[0].years.sum())
