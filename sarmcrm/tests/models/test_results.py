"""The statsmodels face of the results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ValueWarning

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model


def test_parameters_are_labelled_in_the_designed_order(results):
    columns = ["Intercept", "C(region)[T.rural]", "C(region)[T.town]", "age"]
    names = [f"freq_{c}" for c in [*columns, "log_alpha"]] + [
        f"sev_{c}" for c in [*columns, "log_shape"]
    ]
    for table in (
        results.params,
        results.bse,
        results.pvalues,
        results.conf_int(),
        results.cov_params(),
    ):
        assert list(table.index) == [*names, "theta01", "theta12", "theta012"]
    assert (results.nobs, results.n_claims) == (30_000, results.model.endog.sum())
    assert (results.df_model, results.df_resid) == (6, 30_000 - 13)
    assert results.score_obsv.shape == (30_000, 13)
    assert results.exog.shape == (30_000, 4)
    assert_allclose(results.conf_int(0.1)[1], results.params + stats.norm.ppf(0.95) * results.bse)


def test_no_inherited_member_is_left_unchecked(results):
    """These are the only ones that are right as statsmodels wrote them."""
    for ours, theirs, safe in (
        (type(results), GenericLikelihoodModelResults, {"f_test", "load", "use_t"}),
        (type(results.model), GenericLikelihoodModel, {"endog_names", "exog_names", "nloglike"}),
    ):
        own = {
            name
            for cls in ours.__mro__
            if cls.__module__.startswith("sarmcrm")
            for name in vars(cls)
        }
        public = {name for name in dir(theirs) if not name.startswith("_")}
        assert public - own - {"normalized_cov_params"} == safe


@pytest.mark.parametrize("name", ["covjac", "bsejac", "llr", "llr_pvalue"])
def test_invalid_members_raise_with_the_reason(results, name):
    with pytest.raises(NotImplementedError, match="composite likelihood"):
        getattr(results, name)


def test_wald_and_t_tests_follow_their_formulas(results):
    pair = ["theta12", "theta012"]
    gap = results.params[pair] - [0.5, -0.1]
    expected = gap @ np.linalg.solve(results.cov_params(column=pair), gap)
    test = results.wald_test("theta12 = 0.5, theta012 = -0.1")
    assert isinstance(test.statistic, float)
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 2)))
    assert results.f_test((np.eye(13)[-2:], [0.5, -0.1])).fvalue == pytest.approx(expected / 2)
    assert results.wald_test("theta12 = theta012 = 0").df_denom == 2
    assert_allclose(results.t_test(np.eye(13)).pvalue, results.pvalues)
    assert "c0" in str(results.t_test("theta01 = -0.5"))
    with pytest.warns(ValueWarning, match="independent"):
        assert results.wald_test("theta12 = 0, 2 * theta12 = 0").df_denom == 1
    with pytest.raises(ValueError, match="The parameters are"):
        results.wald_test("age = 0")


def test_term_and_pairwise_tests_match_statsmodels(motor):
    theirs = smf.poisson("n ~ age + C(region)", motor[0], exposure=motor[0].years).fit(
        disp=0, cov_type="HC0"
    )
    with ignoring():
        ours = motor_model(*motor, freq_family="poisson", order=1).fit()
    table = ours.wald_test_terms(combine_terms=["region"]).table
    assert_allclose(
        table.statistic[:3], theirs.wald_test_terms(scalar=True).table.statistic, rtol=1e-5
    )
    assert list(table.df_constraint[["sev_C(region)", "theta01", "region"]]) == [2, 1, 4]
    frames = ours.t_test_pairwise("freq_C(region)"), theirs.t_test_pairwise("C(region)")
    pd.testing.assert_frame_equal(
        *(f.result_frame for f in frames), rtol=1e-4, check_index_type=False
    )
    severity = ours.t_test_pairwise("sev_C(region)").result_frame
    assert severity.coef["rural-city"] == ours.params["sev_C(region)[T.rural]"]


def test_natural_params_are_the_papers():
    policies, claims = paper_book()
    results = plain_model(policies, claims).fit()
    table = results.natural_params()
    assert_allclose(
        table.loc["lambda", ["estimate", "std_err"]],
        [policies.n.mean(), stats.sem(policies.n, ddof=0)],
        rtol=1e-5,
    )
    rate, row = (
        np.exp(results.params["sev_log_shape"] - results.params["sev_Intercept"]),
        [0, -1, 1, 0, 0, 0],
    )
    assert_allclose(table.loc["beta"][:2], [rate, rate * np.sqrt(results.cov_params(row))])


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


def test_boundary_gets_a_mark_and_spoils_no_other_test():
    with pytest.warns(sarmcrm.BoundaryWarning, match="theta12"):
        results = plain_model(*paper_book(thetas=(0.97, 1, 0), size=400)).fit()
    assert results.pvalues[results.on_boundary].isna().all()
    assert "boundary" in next(
        line for line in str(results.summary()).splitlines() if line.startswith("theta12")
    )
    assert results.wald_test("sev_log_shape = 0").statistic == pytest.approx(
        results.tvalues["sev_log_shape"] ** 2
    )
    assert results.cov_params(np.eye(6)[2]) == pytest.approx(results.bse["sev_log_shape"] ** 2)
    for test in (results.wald_test, results.t_test):
        with pytest.warns(sarmcrm.BoundaryWarning, match="bootstrap_test"):
            assert np.isnan(test("theta12 = 0").pvalue)


def test_one_sided_reference_halves_the_pvalue(results):
    assert results.boundary_test("theta12").pvalue == pytest.approx(results.pvalues["theta12"] / 2)
    assert results.boundary_test("theta01").pvalue == 1
    smaller = results.boundary_test("theta01", -0.4, alternative="smaller")
    assert smaller.pvalue == pytest.approx(results.t_test("theta01 = -0.4").pvalue / 2)


def test_penalty_counts_parameters_only_for_a_true_likelihood():
    independent, dependent = (
        plain_model(*paper_book(mu=8, thetas=(0, theta12, 0), size=5000), order=1).fit(
            fixed={"theta01": 0}
        )
        for theta12 in (0, 0.9)
    )
    assert independent.df_modelwc == pytest.approx(3, abs=0.15)
    assert dependent.df_modelwc > 4.5
    scores = dependent.model.score_obs(dependent.params)[:, :3]
    trace = np.trace(np.linalg.solve(-dependent.hessv[:3, :3], scores.T @ scores))
    height = dependent.model.loglike(dependent.params)
    criteria = [dependent.aic, dependent.clic, dependent.bic]
    assert_allclose(criteria, -2 * height + trace * np.array([2, 2, np.log(5000)]), rtol=1e-9)


def test_ranking_finds_the_true_family_and_refuses_unlike_objectives():
    book = paper_book()
    with ignoring():
        fits = [
            plain_model(*book, sev_family=name).fit() for name in ("lognormal", "gamma", "weibull")
        ]
        assert sarmcrm.rank_fits(fits).index[0] == "gamma"
        others = {
            "the estimator": plain_model(*book, sarmcrm.CompositeCRM),
            "the order": plain_model(*book, order=1),
            "pairs": plain_model(*book, pairs="first"),
            "amounts": plain_model(book[0], book[1].assign(amount=book[1].amount * 100)),
        }
        for reason, model in others.items():
            with pytest.raises(ValueError, match=f"not comparable.*{reason}"):
                sarmcrm.rank_fits([fits[0], model.fit()])
        with pytest.raises(ValueError, match="maximises no likelihood"):
            sarmcrm.rank_fits([plain_model(*book, sarmcrm.MarginFirstCRM).fit()])
