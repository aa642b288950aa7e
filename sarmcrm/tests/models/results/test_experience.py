"""An experience rating's file and validation, against the rating itself and the tariff."""

import io
import pickle

import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import renewal_tariff
from sarmcrm.tests.helpers import notes_of


def test_a_file_without_data_needs_a_history(renewal_book, experience_rating, renewals):
    file = io.BytesIO()
    experience_rating.save(file, remove_data=True)
    assert len(file.getvalue()) < 8000
    loaded = pickle.loads(file.getvalue())
    with pytest.raises(ValueError, match="Pass history="):
        loaded.predict(renewals)
    assert_allclose(
        loaded.predict(renewals, history=renewal_book[0]), experience_rating.predict(renewals)
    )
    assert notes_of(loaded) == notes_of(experience_rating)


def test_it_beats_the_tariff_on_the_next_year():
    policies, claims = sarmcrm.datasets.simulated_renewals(10_000, rng=1)
    past, last = (
        (rows, claims[claims.policy_id.isin(rows.policy_id)])
        for rows in (policies[policies.year < 2024], policies[policies.year == 2024])
    )
    rating = renewal_tariff(*past).experience("client", "year")
    validation = rating.validate(*last)
    deviance = validation.table.loc["deviance"]
    assert deviance.fitted < min(deviance.tariff, deviance.count_only)
    assert_allclose(deviance.tariff, rating.results.validate(*last).table.fitted.deviance)
    assert_allclose(validation.by("year").expected, rating.predict(last[0]).sum())
    assert "Better than the tariff alone" in validation.summary()
