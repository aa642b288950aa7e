"""A holder's factors against posterior means by quadrature."""

import pandas as pd
from numpy.testing import assert_allclose
from scipy import integrate, stats


def test_the_factors_are_the_posterior_means(renewal_book, experience_rating, renewals):
    experience_rating = experience_rating.results.experience("client", "year", fixed={"decay": 1})
    prior = stats.gamma(
        experience_rating.params.prior_claims, scale=1 / experience_rating.params.prior_claims
    )
    power = 1 + experience_rating.params.elasticity
    for client, factors in experience_rating.factors(renewals[:4]).iterrows():
        own = renewal_book[0][renewal_book[0].client == client]
        mu = experience_rating.results.predict(own, "count").to_numpy()

        def moment(k, own=own, mu=mu):
            return integrate.quad(
                lambda t: t**k * prior.pdf(t) * stats.poisson.pmf(own.n, mu * t).prod(),
                0,
                30,
                epsabs=0,
            )[0]

        assert_allclose(factors["count"], moment(1) / moment(0), 1e-6)
        assert_allclose(
            factors.premium, moment(power) / moment(0) / prior.expect(lambda t: t**power), 1e-6
        )


def test_the_table_gives_a_holders_factor(experience_rating):
    history = pd.DataFrame({"client": 1, "year": [2023, 2024], "age": 40, "n": 1})
    table = experience_rating.table(
        frequency=experience_rating.results.predict(history, "count")[0]
    )
    assert_allclose(
        experience_rating.factors({"client": 1, "year": 2025}, history).premium, table.loc[2, 2]
    )
    assert len(experience_rating.plot_table().axes[0].texts) == 5
