"""Records with dropped and repeated rows, against the record of the whole, tidy table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.books import renewal_tariff
from sarmcrm.tests.helpers import ignoring, plain_model, reopened


def test_a_dropped_row_stays_in_the_record():
    policies, claims = sarmcrm.datasets.simulated_renewals(1500, rng=0)
    policies["age"] = policies.groupby("client").age.transform("first")
    gappy = policies.assign(age=policies.age.mask((policies.year == 2022) & (policies.client < 99)))
    claims = claims.merge(policies[["policy_id", "client", "year"]])
    results = renewal_tariff(gappy, claims, on=["client", "year"])
    rating = results.experience("client", "year")
    whole = rating.factors(policies, history=policies)
    assert_allclose(rating.factors(policies), whole)
    assert_allclose(reopened(results).experience("client", "year").factors(policies), whole)
    with pytest.warns(sarmcrm.DataWarning, match="Their claims count"):
        assert_allclose(rating.factors(policies, history=gappy), whole)


def test_a_bad_history_names_its_remedy(renewal_book, experience_rating, renewals):
    policies = renewal_book[0]
    twice = pd.concat([policies, policies[:9]], ignore_index=True)
    with pytest.raises(sarmcrm.DataError, match="duplicated for 9 rows"):
        experience_rating.factors(renewals, twice)
    with pytest.warns(sarmcrm.DataWarning, match="9 rows .* repeat"):
        experience_rating.factors(renewals, twice.drop(columns="policy_id"))
    with pytest.raises(TypeError, match="pass history=policies"):
        experience_rating.factors(renewals, tuple(renewal_book))


def test_the_mix_of_perils_is_part_of_the_elasticity():
    rng = np.random.default_rng(0)
    client, year = np.divmod(np.arange(16_000), 4)
    glass = rng.poisson(0.3 * rng.exponential(size=4000)[client])
    crash = rng.poisson(0.1, len(client))
    ids = np.arange(len(client))
    policies = pd.DataFrame({"policy_id": ids, "client": client, "year": year, "n": glass + crash})
    claims = pd.DataFrame({"policy_id": np.append(ids.repeat(glass), ids.repeat(crash))})
    claims["peril"] = np.repeat(["glass", "crash"], [glass.sum(), crash.sum()])
    claims["amount"] = rng.gamma(4, np.where(claims.peril == "glass", 100, 1000))
    options = {"sev_formula": "amount ~ peril", "freq_family": "negbin", "among": "claims"}
    with ignoring():
        rating = (
            plain_model(policies, claims, order=1, **options).fit().experience("client", "year")
        )
    record = np.bincount(client, glass)
    worst = np.flatnonzero(record >= 4)
    # After k glass claims in four years, a holder's effect has the mean (1 + k) / (1 + 1.2).
    cost = 0.3 * 400 * (1 + record[worst]) / 2.2 + 0.1 * 4000
    charged = rating.predict(pd.DataFrame({"client": worst, "year": 4}))
    assert charged.sum() == pytest.approx(cost.sum(), rel=0.15)
