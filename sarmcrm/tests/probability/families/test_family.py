"""Families looked up by name or written by a user, against the built-in ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm.families import Gamma, SeverityFamily
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


def test_unknown_family_lists_the_known_ones():
    with pytest.raises(ValueError, match="'lognormal'"):
        plain_model(*paper_book(size=50), sev_family="lognorm")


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
