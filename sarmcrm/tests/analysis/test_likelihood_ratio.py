"""The likelihood ratio test against the Wald test and its reference laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sarmcrm
from sarmcrm import FullLikelihoodCRM
from sarmcrm.tests.books import INDEPENDENT, poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model, reopened


def test_the_likelihood_ratio_and_its_references():
    policies, claims = paper_book(size=600, thetas=(0.1, 0.4, 0))
    policies["x"] = np.random.default_rng(0).normal(size=600)
    options = {"estimator": FullLikelihoodCRM, "copula": "gaussian"}
    model = plain_model(policies, claims, **options)
    small, wide = model.fit(), plain_model(policies, claims, formula="n ~ x", **options).fit()
    statistic, pvalue, df = wide.compare_lr_test(small)
    assert statistic == pytest.approx(wide.tvalues["freq_x"] ** 2, rel=0.2, abs=0.01)
    assert (pvalue, df) == (pytest.approx(stats.chi2.sf(statistic, 1)), 1)
    with ignoring():
        negbin = plain_model(policies, claims, freq_family="negbin", **options).fit()
        independent = model.fit(fixed={"rho01": 0, "rho12": 0})
    assert negbin.compare_lr_test(small)[1] == 1  # it ends on the Poisson
    law = sarmcrm.GaussianCRM(stats.nbinom(8, 0.8), stats.gamma(2), 0.1, 0.2)
    spread = law.rvs(600, rng=0)
    negbin, poisson = (
        plain_model(*spread, freq_family=f, **options).fit() for f in ("negbin", "poisson")
    )
    statistic, pvalue, _ = negbin.compare_lr_test(poisson)
    assert statistic > 1
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="boundary"):
        small.compare_lr_test(independent)
    with pytest.raises(ValueError, match="not nested"):
        wide.compare_lr_test(plain_model(policies, claims, sev_family="weibull", **options).fit())
    with pytest.raises(NotImplementedError, match="composite"):
        wide.compare_lr_test(plain_model(policies, claims).fit())


def full_likelihood_fit(tables, formula="n ~ 1", fit=None, **options):
    fit = {"fixed": INDEPENDENT} | (fit or {})
    return quiet_fit(tables, sarmcrm.FullLikelihoodCRM, fit, formula=formula, **options)


def test_the_ratio_test_needs_nested_offsets():
    tables = poisson_gamma_book()
    large = full_likelihood_fit(tables, "n ~ x", exposure="years")
    for small in (
        full_likelihood_fit(tables),
        full_likelihood_fit(tables, exposure="years", sev_offset="x"),
    ):
        for rival in (small, reopened(small, remove_data=True)):
            with pytest.raises(ValueError, match=r"differ in (exposure|sev_offset)"):
                large.compare_lr_test(rival)

    # An exposure is a coefficient of 1, in whatever order the rows come.
    free = full_likelihood_fit(tables, "n ~ np.log(years)")
    held = full_likelihood_fit([table[::-1] for table in tables], exposure="years")
    statistic, _, df = free.compare_lr_test(held)
    wald = free.wald_test((np.eye(len(free.params))[[1]], [1])).statistic
    assert (statistic, df) == (pytest.approx(wald, rel=0.05), 1)


def test_the_ratio_test_is_refused_under_clusters():
    tables, clustered = poisson_gamma_book(), {"cov_type": "cluster", "cov_kwds": {"groups": "k"}}
    with pytest.raises(ValueError, match="wald_test"):
        full_likelihood_fit(tables, "n ~ x", clustered).compare_lr_test(
            full_likelihood_fit(tables, fit=clustered)
        )
