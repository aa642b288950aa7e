"""What a statsmodels user will try, and users' names in every kind of output."""

import csv
import io
import threading
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from sarmcrm.families import Gamma, SeverityFamily
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model, reopened


@pytest.fixture(scope="module")
def clustered(motor):
    policies, claims = (table[table.policy_id <= 3000] for table in motor)
    model = motor_model(
        policies.assign(broker=policies.index % 20), claims, among="claims", order=1
    )
    return model.fit(cov_type="cluster", cov_kwds={"groups": "broker"}, use_t=True, full_output=1)


def test_use_t_holds_in_every_test_and_interval(clustered, motor):
    law, name = stats.t(19), "sev_age"
    pvalue = 2 * law.sf(abs(clustered.params[name] / clustered.bse[name]))
    pvalues = [
        clustered.pvalues[name],
        clustered.t_test(name).pvalue,
        clustered.wald_test(name).pvalue,
        clustered.wald_test_terms().table["pvalue"][name],
        reopened(clustered).pvalues[name],
    ]
    assert_allclose([float(value) for value in pvalues], pvalue)
    test = clustered.test_independence()
    assert test.pvalue == pytest.approx(2 * law.sf(abs(test.statistic)))
    prediction = clustered.get_prediction(motor[0][:1]).summary_frame().iloc[0]
    theta01 = clustered.natural_params().loc["theta01"]
    widths = [
        (clustered.conf_int()[1] - clustered.params)[name] / clustered.bse[name],
        np.log(prediction.ci_upper / prediction.predicted) * prediction.predicted / prediction.se,
        (theta01.ci_upper - theta01.estimate) / theta01.std_err,
    ]
    assert_allclose(widths, law.ppf(0.975))


def test_cov_p_replaces_the_sandwich_even_with_a_boundary_in_it(clustered):
    cov = 4 * clustered.cov_params()
    cov["theta01"] = cov.loc["theta01"] = np.nan
    halved = clustered.tvalues["sev_age"] / 2
    assert clustered.t_test("sev_age", cov_p=cov).tvalue.item() == pytest.approx(halved)
    assert clustered.wald_test("sev_age", cov_p=cov).statistic == pytest.approx(halved**2)


def test_hasattr_never_raises(clustered):
    bare = reopened(clustered, remove_data=True)
    for thing in (clustered, clustered.model, bare, bare.model):
        assert all(isinstance(hasattr(thing, name), bool) for name in dir(thing))
    assert not hasattr(clustered, "llnull") and not hasattr(bare, "resid")


def test_familiar_members_work_or_say_what_to_use(clustered, motor):
    assert_allclose(clustered.summary2().tables[1].iloc[:, 0], clustered.params)
    claimed = motor[1].amount[motor[1].policy_id <= 3000].sum()
    assert clustered.resid.sum() == pytest.approx(claimed - clustered.predict().sum())
    with pytest.raises(NotImplementedError, match="relativities"):
        clustered.get_margeff()
    with pytest.raises(ValueError, match="'gamma'"):
        motor_model(*motor, sev_family=sm.families.Gamma())
    with pytest.raises(TypeError, match="limit="):
        motor_model(*motor, censored="open")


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


def test_calls_in_threads_leave_the_process_as_it_was(clustered):
    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    options = {"nrep": 4, "rng": 0, "progress": False}
    threads = [threading.Thread(target=clustered.bootstrap, kwargs=options) for _ in range(2)]
    with threadpool_limits(2):  # the tests' own limit of 1 would hide one that was left behind
        before = state()
        for action in ("start", "join"):
            for thread in threads:
                getattr(thread, action)()
        clustered.bootstrap(**options)  # some libraries keep the limit by thread
        assert state() == before


def test_a_covariate_may_share_a_shapes_name():
    policies, claims = paper_book(size=500)
    policies["log_shape"] = np.resize([0.0, 1.0], 500)
    results = plain_model(policies, claims, sev_formula="amount ~ log_shape", order=1).fit()
    assert results.params.index.is_unique
    shape = results.natural_params().estimate["sev_shape"]
    assert shape == pytest.approx(np.exp(results.params["sev_log_shape"]))


def test_a_subclass_of_a_built_in_family_has_its_own_law():
    class Weibull(Gamma):
        def logpdf(self, z, shape):
            return stats.weibull_min.logpdf(z, shape)

        def cdf(self, z, shape):
            return stats.weibull_min.cdf(z, shape)

    book = paper_book(size=500)
    ours, theirs = (
        plain_model(*book, sev_family=f, among="claims", order=1).fit()
        for f in (Weibull(), "weibull")
    )
    assert_allclose(ours.params, theirs.params, atol=1e-5)


def test_a_users_start_tail_and_link_are_used():
    class Shifted(SeverityFamily):
        shapes, links = ("log_sigma",), {"log_sigma": "identity"}

        def logpdf(self, z, log_sigma):
            return stats.lognorm.logpdf(z, np.exp(log_sigma))

        def cdf(self, z, log_sigma):
            return stats.lognorm.cdf(z, np.exp(log_sigma))

        def logsf(self, z, log_sigma):
            return stats.lognorm.logsf(z, np.exp(log_sigma))

        def start(self, z):
            return [-0.123]

    book, options = paper_book(size=300), {"among": "claims", "order": 1}
    model, built_in = (
        plain_model(*book, sev_family=f, **options) for f in (Shifted(), "lognormal")
    )
    with ignoring(UserWarning):
        assert model.fit(maxiter=0).params["sev_log_sigma"] == -0.123
    # At such a deductible 1 - cdf is zero, and only logsf can give the mean excess.
    means = [
        m.predict([0, 0, -0.5, 0], which="severity", deductible=1e4) for m in (model, built_in)
    ]
    assert_allclose(*means, rtol=1e-7)
