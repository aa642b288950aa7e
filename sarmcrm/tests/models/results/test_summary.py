"""What the summary says, against the figures that the results give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sarmcrm
from sarmcrm.families import Mixture
from sarmcrm.tests.books import heavy_book
from sarmcrm.tests.helpers import ignoring, motor_model, notes_of, paper_book, plain_model, reopened


def test_summary_names_what_was_fitted_within_80_columns(motor):
    long_name = "a_covariate_with_a_very_long_name_indeed"
    policies = motor[0].assign(**{long_name: motor[0].age * 1e-9})
    summary = (
        motor_model(policies, motor[1], formula=f"n ~ {long_name} + I(age < 30)").fit().summary()
    )
    text = str(summary)
    assert max(map(len, text.splitlines())) < 80 + len(long_name)
    assert max(map(len, str(motor_model(*motor).fit().summary()).splitlines())) < 80
    for word in (
        "stepwise",
        "negbin",
        "gamma",
        "FGM",
        "policy sandwich",
        "30000",
        str(len(motor[1])),
        long_name,
    ):
        assert word in text
    assert "Maximum Likelihood" not in text
    assert "age &lt; 30" in summary._repr_html_()
    assert "theta012" in summary.as_latex() and "theta012" in summary.as_csv()


def test_the_summary_shows_the_setting_the_balance_and_the_test():
    policies, claims = paper_book(severity=stats.lomax(2.5))
    model = plain_model(policies, claims, among="claims", sev_family="lognormal", order=1)
    with pytest.warns(sarmcrm.BalanceWarning):
        results = model.fit()
    assert results.balance == pytest.approx(results.predict().sum() / claims.amount.sum())
    words = " ".join(str(results.summary()).split())
    assert "Ranked among: claims" in words
    assert f"Balance: {results.balance:.3f}" in words
    assert f"Independence p: {results.test_independence().pvalue:.3f}" in words
    assert "Severity fit: joint" in words
    assert "times the claims in total" in words


def test_the_summary_notes_a_miss_that_is_too_small_for_a_warning():
    book = paper_book(thetas=[0], size=15_000, severity=stats.gamma(3))
    results = plain_model(*book, among="claims", sev_family="lognormal", order=1).fit()
    assert 1.01 < results.balance < 1.05
    assert "off by more than chance" in notes_of(results)


def test_the_summary_gives_the_shrinkage_and_not_every_level(thin_fit):
    results = thin_fit[0]
    assert len(str(results.summary()).splitlines()) < 35
    assert "effective" in str(results.summary()) and "all_levels=True" in notes_of(results)
    assert "freq_shrink(make)[499]" in str(results.summary(all_levels=True))
    assert 200 < results.df_modelwc < 600


def test_a_mixture_shows_its_parts_and_no_raw_parameters(aliased_book):
    with ignoring():
        results = motor_model(
            *aliased_book, sev_family=Mixture("lognormal", "gamma"), among="claims", order=1
        ).fit()
    text = results.summary().as_text()
    assert "log_odds" not in text
    (line,) = [line for line in text.splitlines() if line.startswith("2 gamma")]
    median = results.natural_params().loc["sev_part_2_median", ["estimate", "std_err"]]
    assert_allclose([float(x.replace(",", "")) for x in line.split()[4:6]], median, rtol=0.01)


def test_the_summary_a_file_and_the_plot_show_the_tail(pareto_book, tail_fit):
    for xi, words in ((0.7, "an infinite variance"), (0.2, "a finite variance")):
        assert words in notes_of(tail_fit.model.fit(fixed={"sev_logit_tail_xi": special.logit(xi)}))
    assert f"{tail_fit.tail['xi']:.3f}" in str(tail_fit.summary())
    loaded = reopened(tail_fit, remove_data=True)
    assert loaded.tail.equals(tail_fit.tail) and str(loaded.summary()) == str(tail_fit.summary())
    assert_allclose(loaded.predict(pareto_book[0]), tail_fit.predict())
    assert_allclose(
        reopened(tail_fit).bootstrap(2, 0, progress=False)[2],
        tail_fit.bootstrap(2, 0, progress=False)[2],
    )
    assert np.isfinite(tail_fit.validate(*heavy_book(rng=1), limit=1e5).table).all(axis=None)
    thresholds, xis = tail_fit.plot_tail().axes[0].lines[0].get_data()
    assert np.interp(tail_fit.tail["threshold"], thresholds[::-1], xis[::-1]) == pytest.approx(
        tail_fit.tail["xi"]
    )
