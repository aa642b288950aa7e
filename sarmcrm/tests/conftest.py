import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

import sarmcrm
from sarmcrm.tests.helpers import motor_model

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
