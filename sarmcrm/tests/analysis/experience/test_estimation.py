"""The estimates of an experience rating against the truth of simulated renewals."""

import numpy as np
import pandas as pd

import sarmcrm
from sarmcrm.tests.books import renewal_tariff, totals_model, with_totals
from sarmcrm.tests.helpers import notes_of

TRUTH = pd.Series({"prior_claims": 1.5, "decay": 0.8, "elasticity": -0.4})


def test_the_parameters_are_recovered(experience_rating):
    assert ((experience_rating.params - TRUTH).abs() < 3.5 * experience_rating.bse).all()
    assert (experience_rating.bse < 0.1).all()


def test_without_persistence_every_factor_is_one(renewal_book, renewals):
    shuffled = np.random.default_rng(0).permutation(renewal_book[0].client)
    rating = renewal_tariff(renewal_book[0].assign(client=shuffled), renewal_book[1]).experience(
        "client", "year"
    )
    assert (rating.factors(renewals) == 1).all(axis=None)
    assert "no persistence" in notes_of(rating)


def test_experience_rating_finds_the_elasticity_from_totals():
    table = with_totals(*sarmcrm.datasets.simulated_renewals(8000, rng=0))
    found = totals_model(table, "age", exposure=None, freq_family="negbin").fit()
    rating = found.experience("client", "year")
    assert abs(rating.params.elasticity + 0.4) < 3.5 * rating.bse.elasticity < 0.15
    assert "tariff" in rating.validate(table).table
