"""Hypotheses in the names of natural_params(), against the delta method by hand."""

import numpy as np
import pytest
from scipy import stats

from sarmcrm._analysis.hypotheses import held_values
from sarmcrm.tests.helpers import QUIET, central_differences


def test_the_papers_names_are_tested_by_the_delta_method(paper_fit):
    def gaps(params):
        named = dict(zip(paper_fit.params.index, params))
        alpha = np.exp(named["sev_log_shape"])
        beta = alpha / np.exp(named["sev_Intercept"])
        return np.array([alpha - 2, 2 * beta - np.exp(named["freq_Intercept"]) + named["theta01"]])

    slopes = central_differences(gaps, paper_fit.params)
    cov, gap = slopes @ paper_fit.cov_params().to_numpy() @ slopes.T, gaps(paper_fit.params)
    hypothesis = "alpha = 2, 2 * beta + theta01 = lambda"
    statistic = paper_fit.wald_test(hypothesis).statistic
    assert statistic == pytest.approx(gap @ np.linalg.solve(cov, gap), rel=1e-6)
    pvalues = 2 * stats.norm.sf(np.abs(gap) / np.sqrt(np.diag(cov)))
    assert paper_fit.t_test(hypothesis).pvalue == pytest.approx(pvalues, rel=1e-6)


def test_each_figure_of_a_mixture_is_tested_with_the_error_of_its_table(mixture_fit):
    for name, row in mixture_fit.natural_params().dropna().iterrows():
        test = mixture_fit.t_test(f"{name} = 1")
        assert [test.effect[0], test.sd[0]] == pytest.approx([row.estimate, row.std_err], rel=1e-5)


def test_an_unknown_name_gets_both_lists(paper_fit):
    with pytest.raises(ValueError, match=r"sev_log_shape.*natural scale \['lambda', 'alpha'"):
        paper_fit.wald_test("gamma = 2")


def test_a_null_in_words_is_the_values_that_it_implies(paper_fit):
    held = held_values(paper_fit._fitted, "theta12 = theta012 = 0.25, alpha = 2")
    assert held == pytest.approx({"theta12": 0.25, "theta012": 0.25, "sev_log_shape": np.log(2)})
    in_words = paper_fit.bootstrap_test("theta01 = 0", 2, **QUIET)
    assert in_words == paper_fit.bootstrap_test({"theta01": 0}, 2, **QUIET)


@pytest.mark.parametrize(
    ("null", "message"),
    [("theta01 = theta12", "one value"), ("beta = 1", "several"), ("alpha = -1", "alpha cannot")],
)
def test_a_null_that_cannot_be_fitted_is_refused(paper_fit, null, message):
    with pytest.raises(ValueError, match=message):
        paper_fit.bootstrap_test(null)
