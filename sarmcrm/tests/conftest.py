"""Settings, and the books and fits that several files share. No test may change one of them."""

import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from scipy import stats
from threadpoolctl import threadpool_limits

import sarmcrm
from sarmcrm import FullLikelihoodCRM, GaussianCRM
from sarmcrm.tests.books import (
    fit_for_rating,
    fit_with_terms,
    heavy_book,
    mixture_book,
    renewal_tariff,
    shrunk_fit,
    tail_model,
    thin_book,
    totals_model,
    with_totals,
)
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model

# No shrinking: most examples are whole fits, and one failure would take minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # frequent collections would walk all the loaded modules
threadpool_limits(1)  # the tests run in parallel already
os.environ.setdefault("MPLBACKEND", "agg")

DATA = Path(os.environ.get("SARMCRM_DATA", Path(__file__).parents[3] / "shared" / "data"))


def _read(folder, *names):
    if not (DATA / folder).is_dir():
        pytest.skip(f"no {folder} data: set SARMCRM_DATA to the folder that holds {folder}/")
    return tuple(pd.read_csv(DATA / folder / name) for name in names)


@pytest.fixture(scope="session")
def wisconsin():
    return _read("wisconsin", "PropertyFundInsample.csv", "CLAIMLEVEL.csv")


@pytest.fixture(scope="session")
def fremtpl2():
    return _read("fremtpl2", "freMTPL2freq.csv.gz", "freMTPL2sev.csv.gz")


@pytest.fixture(scope="session")
def pg16():
    return _read("pg16", "pg16trainpol.csv.gz", "pg16trainclaim.csv.gz")


@pytest.fixture(scope="session")
def motor():
    return sarmcrm.datasets.simulated_motor(rng=0)


@pytest.fixture(scope="session")
def results(motor):
    """A well-specified fit whose estimates are interior and coherent."""
    return motor_model(*motor).fit()


@pytest.fixture(scope="session")
def renewal_book():
    return sarmcrm.datasets.simulated_renewals(8000, rng=0)


@pytest.fixture(scope="session")
def experience_rating(renewal_book):
    return renewal_tariff(*renewal_book).experience("client", "year")


@pytest.fixture(scope="session")
def renewals(renewal_book):
    """The first 50 rows of the renewal book, moved to the year after its last."""
    return renewal_book[0][:50].assign(year=2025)


@pytest.fixture(scope="session")
def paper_fit():
    return plain_model(*paper_book(size=1500)).fit()


@pytest.fixture(scope="session")
def wrong_family_fit():
    """A gamma fit to independent lognormal claims, which mistakes the misfit for dependence."""
    book = paper_book(mu=0.3, thetas=[0], size=20_000, severity=stats.lognorm(1))
    with pytest.warns(sarmcrm.IdentificationWarning, match="misfit"):
        return plain_model(*book, order=1).fit()


@pytest.fixture(scope="session")
def shrunk_makes():
    """Policies, claims and their fit. The effects of the 150 makes have a spread of 0.7."""
    rng = np.random.default_rng(0)
    make, effects = rng.integers(150, size=15_000), rng.normal(0, 0.7, 150)
    owner = np.repeat(np.arange(15_000), rng.poisson(0.5 * np.exp(effects[make])))
    policies = pd.DataFrame({"policy_id": range(15_000), "make": make})
    claims = pd.DataFrame({"policy_id": owner, "amount": rng.gamma(2, 500, len(owner))})
    return policies, claims, fit_with_terms(policies, claims, "shrink(make)", "1")


@pytest.fixture(scope="session")
def rating_book():
    """A motor book with a cover whose levels a spreadsheet could misread."""
    policies, claims = sarmcrm.datasets.simulated_motor(6000, rng=0)
    rng = np.random.default_rng(1)
    policies["cover"] = rng.choice(["=1+1", "007", "P10", "P2"], len(policies))
    policies["make"] = rng.integers(30, size=len(policies))
    policies["value"] = rng.lognormal(9, 1, len(policies))
    return policies, claims


@pytest.fixture(scope="session")
def curved_fit(rating_book):
    return fit_for_rating(rating_book, "smooth(age) + cover * np.log(value) + shrink(make)")


@pytest.fixture(scope="session")
def training_book(motor):
    return [table[table.policy_id <= 8000] for table in motor]


@pytest.fixture(scope="session")
def hold_out(motor):
    return [table[table.policy_id > 24_000] for table in motor]


@pytest.fixture(scope="session")
def spline_fit(training_book):
    formula = "n ~ bs(age, df=4, lower_bound=17, upper_bound=90) + C(region)"
    return motor_model(*training_book, formula=formula, among="claims", order=1).fit()


@pytest.fixture(scope="session")
def spline_validation(spline_fit, hold_out):
    return spline_fit.validate(*hold_out)


@pytest.fixture(scope="session")
def gaussian_book():
    return GaussianCRM(stats.poisson(2), stats.gamma(2), -0.3, 0.5).rvs(2000, rng=0)


@pytest.fixture(scope="session")
def gaussian_fit(gaussian_book):
    return plain_model(*gaussian_book, FullLikelihoodCRM, copula="gaussian").fit()


@pytest.fixture(scope="session")
def thin_fit():
    """The fit of 500 thin makes, its policies, and the makes' true effects."""
    policies, claims, effects = thin_book(500, 5000, 0.3)
    return shrunk_fit(policies, claims), policies, effects


@pytest.fixture(scope="session")
def two_part_book():
    return mixture_book(3000)


@pytest.fixture(scope="session")
def mixture_fit(two_part_book):
    return plain_model(
        *two_part_book, sev_family="mixture", fixed_amounts="auto", among="claims", coherent=True
    ).fit()


@pytest.fixture(scope="session")
def pareto_book():
    return heavy_book()


@pytest.fixture(scope="session")
def tail_fit(pareto_book):
    return tail_model(*pareto_book).fit()


@pytest.fixture(scope="session")
def totals_table():
    return with_totals(*sarmcrm.datasets.simulated_motor(6000, rng=0))


@pytest.fixture(scope="session")
def totals_fit(totals_table):
    return totals_model(totals_table, freq_family="negbin").fit()


@pytest.fixture(scope="session")
def clustered_fit(motor):
    """A fit with 20 clusters, whose tests use Student's t."""
    policies, claims = (table[table.policy_id <= 3000] for table in motor)
    model = motor_model(
        policies.assign(broker=policies.index % 20), claims, among="claims", order=1
    )
    return model.fit(cov_type="cluster", cov_kwds={"groups": "broker"}, use_t=True, full_output=1)


@pytest.fixture(scope="session")
def aliased_book():
    """A motor book with a column that has a long name and is nearly the age."""
    policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
    rng = np.random.default_rng(0)
    policies["year"] = rng.integers(2011, 2014, 5000)
    policies["power"] = rng.choice(["P1", "P2", "P10"], 5000)
    policies["the_age_at_which_the_licence_was_issued"] = policies.age + rng.normal(0, 0.5, 5000)
    return policies, claims


@pytest.fixture(scope="session")
def aliased_fit(aliased_book):
    formula = "n ~ age + year + power + the_age_at_which_the_licence_was_issued"
    with ignoring():
        return motor_model(*aliased_book, formula=formula, among="claims", order=1).fit()
