"""The statsmodels face of the model and its results, against statsmodels' conventions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults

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
