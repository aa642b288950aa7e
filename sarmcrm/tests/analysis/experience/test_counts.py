"""The likelihood of counts given the past, against SciPy's, and its maximum on a sample."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from sarmcrm._analysis.experience import counts
from sarmcrm._analysis.experience.estimation import read_panel
from sarmcrm.tests.books import renewal_tariff
from sarmcrm.tests.helpers import central_differences


def test_the_likelihood_is_scipys_negative_binomial(renewal_book):
    policies = renewal_book[0].sample(frac=0.7, random_state=0)  # which leaves gaps
    claims = renewal_book[1][renewal_book[1].policy_id.isin(policies.policy_id)]
    panel, x = (
        read_panel(renewal_tariff(policies, claims)._fitted, "client", "year"),
        np.array([0.6, 0.7, 0.2]),
    )

    def log_likelihood(x):
        past = panel.history.past(x[1])
        shape, rate = 1 / x[0] + past.claims[panel.cell], 1 / x[0] + past.expected[panel.cell]
        size = 1 / (1 / shape + x[2] * (1 + 1 / shape))
        return stats.nbinom.logpmf(
            panel.counts, size, size / (size + panel.expected * shape / rate)
        ).sum()

    assert_allclose(panel.evaluate(x).gradient, central_differences(log_likelihood, x), 1e-5)


def test_a_large_book_gets_the_same_answer_from_a_sample(experience_rating, monkeypatch):
    monkeypatch.setattr(counts, "_SAMPLED_ROWS", 8000)
    sampled = experience_rating.results.experience("client", "year")
    assert ((sampled.params - experience_rating.params).abs() < 0.1 * experience_rating.bse).all()
