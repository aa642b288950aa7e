"""The statsmodels face of the model and its results, against statsmodels' conventions."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults

import sarmcrm
from sarmcrm.tests.helpers import motor_model, paper_book, plain_model, reopened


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


def test_use_t_holds_in_every_test_and_interval(clustered_fit, motor):
    law, name = stats.t(19), "sev_age"
    pvalue = 2 * law.sf(abs(clustered_fit.params[name] / clustered_fit.bse[name]))
    pvalues = [
        clustered_fit.pvalues[name],
        clustered_fit.t_test(name).pvalue,
        clustered_fit.wald_test(name).pvalue,
        clustered_fit.wald_test_terms().table["pvalue"][name],
        reopened(clustered_fit).pvalues[name],
    ]
    assert_allclose([float(value) for value in pvalues], pvalue)
    test = clustered_fit.test_independence()
    assert test.pvalue == pytest.approx(2 * law.sf(abs(test.statistic)))
    prediction = clustered_fit.get_prediction(motor[0][:1]).summary_frame().iloc[0]
    theta01 = clustered_fit.natural_params().loc["theta01"]
    widths = [
        (clustered_fit.conf_int()[1] - clustered_fit.params)[name] / clustered_fit.bse[name],
        np.log(prediction.ci_upper / prediction.predicted) * prediction.predicted / prediction.se,
        (theta01.ci_upper - theta01.estimate) / theta01.std_err,
    ]
    assert_allclose(widths, law.ppf(0.975))


def test_hasattr_never_raises(clustered_fit):
    bare = reopened(clustered_fit, remove_data=True)
    for thing in (clustered_fit, clustered_fit.model, bare, bare.model):
        assert all(isinstance(hasattr(thing, name), bool) for name in dir(thing))
    assert not hasattr(clustered_fit, "llnull") and not hasattr(bare, "resid")


def test_familiar_members_work_or_say_what_to_use(clustered_fit, motor):
    assert_allclose(clustered_fit.summary2().tables[1].iloc[:, 0], clustered_fit.params)
    claimed = motor[1].amount[motor[1].policy_id <= 3000].sum()
    assert clustered_fit.resid.sum() == pytest.approx(claimed - clustered_fit.predict().sum())
    with pytest.raises(NotImplementedError, match="relativities"):
        clustered_fit.get_margeff()
    with pytest.raises(ValueError, match="'gamma'"):
        motor_model(*motor, sev_family=sm.families.Gamma())
    with pytest.raises(TypeError, match="limit="):
        motor_model(*motor, censored="open")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"theta1": 0}}, "the parameters are"),
        ({"fixed": {"theta01": 1.5}}, r"\[-1, 1\]"),
        ({"fixed": {"theta12": 3}}, "admissible"),
        ({"cov_type": "nonrobust"}, "not valid"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_kwds": {"groups": "n"}}, "does not take"),
        ({"method": "nm"}, "admissible set"),
        ({"start_params": [1.0]}, "one finite value"),
    ],
)
def test_bad_fit_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plain_model(*paper_book(size=50)).fit(**options)


def test_an_argument_of_the_wrong_kind_is_explained(results, motor, spline_validation):
    prediction = results.get_prediction(motor[0][:1])
    takes_alpha = [results.conf_int, results.summary, results.natural_params, results.relativities]
    for method in (*takes_alpha, prediction.summary_frame):
        for alpha in (95, "5%"):
            with pytest.raises(ValueError, match="alpha must lie between 0 and 1"):
                method(alpha=alpha)
    with pytest.raises(TypeError, match="smaller model's fit"):
        results.compare_lr_test(results.model)
    with pytest.raises(TypeError, match="limit must be one amount"):
        results.validate(*motor, limit="years")
    with pytest.raises(ValueError, match="name of one column"):
        spline_validation.by(["region", "age"])
    with pytest.raises(ValueError, match="name of one column"):
        results.experience(["policy_id", "region"], "age")
    with pytest.raises(ValueError, match="positive amounts"):
        results.layer_costs("5000")
    with pytest.raises(TypeError, match="base must be a dict"):
        results.relativities("region")
    with pytest.raises(TypeError, match="one value for 'age'"):
        results.rating_table(base={"age": [40]})
    with pytest.raises(TypeError, match="cov_kwds must be a dict"):
        results.model.fit(cov_type="cluster", cov_kwds="region")
    with pytest.raises(TypeError, match="fixed must be a dict"):
        results.model.fit(fixed=["theta01"])
    with pytest.raises(ValueError, match="which must be one of"):
        results.predict(which=["mean", "count"])
    assert results.layer_costs(5000).equals(results.layer_costs([5000]))


def test_hc0_is_the_sandwich_by_policy_and_other_names_get_advice(paper_fit):
    assert paper_fit.model.fit(cov_type="HC0").bse.equals(paper_fit.bse)
    for name, advice in (("HC3", "Use 'HC0'"), ("HAC", "holder's column"), ("robust", "already")):
        with pytest.raises(ValueError, match=advice):
            paper_fit.model.fit(cov_type=name)


def test_a_prediction_has_the_names_of_a_glms(results, motor):
    prediction = results.get_prediction(motor[0][:3])
    assert prediction.predicted_mean.equals(results.predict(motor[0][:3]))
    assert prediction.se_mean.equals(prediction.summary_frame()["se"].rename("mean"))


def test_summary2_takes_the_keywords_of_a_glms(paper_fit):
    names = [f"p{j}" for j in range(len(paper_fit.params))]
    summary = paper_fit.summary2(title="Motor <1>", float_format="%.1f", xname=names)
    assert list(summary.tables[1].index) == names
    assert "Motor <1>" in str(summary) and "Motor &lt;1&gt;" in summary.as_html()
    row = next(line for line in str(summary).splitlines() if line.startswith("p0"))
    assert row.split()[1] == f"{paper_fit.params.iloc[0]:.1f}"


def test_only_a_true_likelihood_is_called_one(paper_fit, gaussian_fit):
    assert "Composite llf:" in str(paper_fit.summary())
    assert "Log-likelihood" not in str(paper_fit.summary())
    assert "Log-likelihood:" in str(gaussian_fit.summary())


def test_text_is_not_taken_for_true(paper_fit):
    calls = {
        "balanced": lambda: paper_fit.predict(balanced="False"),
        "average": lambda: paper_fit.get_prediction(average="no"),
        "remove_data": lambda: paper_fit.save(io.BytesIO(), "False"),
        "use_t": lambda: paper_fit.model.fit(use_t="False"),
        "coherent": lambda: plain_model(*paper_book(size=50), coherent="False"),
    }
    for keyword, call in calls.items():
        with pytest.raises(TypeError, match=f"{keyword} must be True or False"):
            call()


def test_what_needs_the_rows_raises_the_exported_error(paper_fit):
    bare = reopened(paper_fit, remove_data=True)
    for call in (bare.predict, bare.layer_costs, bare.simulate, lambda: bare.resid):
        with pytest.raises(sarmcrm.NoDataError):
            call()


def test_results_show_well_in_a_notebook(results, spline_validation, motor):
    text = spline_validation.summary()
    assert isinstance(text, str) and repr(text) == str(text) == repr(spline_validation)
    table = results.rating_table()
    shown = {
        f"{spline_validation.table.loc['gini', 'fitted']:.4f}": spline_validation,
        f"{table.base_premium:,.2f}": table,
        f"{results.predict(motor[0][:3]).sum():,.2f}": results.aggregate(motor[0][:3]),
        f"{results.test_independence().statistic:.4g}": results.test_independence(),
        "town-rural": results.t_test_pairwise("freq_C(region)"),
    }
    for figure, result in shown.items():
        assert "<table" in result._repr_html_() and figure in result._repr_html_()
