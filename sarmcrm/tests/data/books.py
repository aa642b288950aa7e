"""Small books with awkward columns or planted defects, and models on them."""

import datetime

import numpy as np
import pandas as pd

import sarmcrm
from sarmcrm.tests.helpers import ignoring, motor_model

# Sound policies and claims to plant defects in. CLAIMANT has two claims, and IDLE has none.
P, C = sarmcrm.datasets.simulated_motor(2500, rng=0)
CLAIMANT = int(P.policy_id[P.n == 2].iloc[0])
IDLE = int(P.policy_id[P.n == 0].iloc[0])


def changed(table, name, value, key=CLAIMANT):
    """The table with this value in the column `name`, on the rows of one policy."""
    values = table[name].astype(object if isinstance(value, str) else float)
    return table.assign(**{name: values.mask(table.policy_id == key, value)})


def quiet_motor_fit(policies, claims, **options):
    with ignoring(sarmcrm.BoundaryWarning):
        return motor_model(policies, claims, **options).fit()


ORPHANED = pd.concat([C, pd.DataFrame({"policy_id": [9001, 9002], "amount": 5.0})])


# Columns that terms often transform: postcodes, ordered grades, dates and a number with gaps.
DATED_POLICIES, DATED_CLAIMS = sarmcrm.datasets.simulated_motor(700, rng=0)
DATED_POLICIES = DATED_POLICIES.assign(
    zip=np.resize([1001, 10001, 75001], 700),
    grade=pd.Categorical(DATED_POLICIES.region, ["rural", "town", "city"], ordered=True),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(700), "D"),
    gappy=DATED_POLICIES.age.where(DATED_POLICIES.index % 5 > 0),
)


def dated_model(terms, policies=DATED_POLICIES, claims=DATED_CLAIMS, sev_terms="1", **options):
    """Its terms can read the names of the function that calls it."""
    arguments = {"sev_formula": f"amount ~ {sev_terms}", "claims": claims, "on": "policy_id"}
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {terms}", policies, among="claims", order=1, eval_env=1, **arguments | options
    )


DATED_TOTALS = DATED_CLAIMS.groupby("policy_id", as_index=False).amount.sum()


# Columns that are easy to misread: nullable, float32, accented, far in the future or with a zone.
AWKWARD_POLICIES, AWKWARD_CLAIMS = sarmcrm.datasets.simulated_motor(900, rng=0)
GAPS = AWKWARD_POLICIES.index % 50 == 7
# pandas 2.0 itself cannot read every system's zone files through dateutil.
PARIS = "Europe/Paris" if pd.__version__.startswith("2.0.") else "dateutil/Europe/Paris"
HOURS = pd.Series(pd.date_range("2020", periods=900, freq="h", tz="UTC"))
AWKWARD_POLICIES = AWKWARD_POLICIES.assign(
    x=np.random.default_rng(0).normal(size=900),
    k=AWKWARD_POLICIES.index % 4,
    size=AWKWARD_POLICIES.years.mask(GAPS),
    bonus=np.resize(np.float32([0.5, 0.7, 0.9, 1.1]), 900),
    zip=pd.Series(np.resize([1001, 10001, 75001], 900), dtype="Int64").mask(GAPS),
    flag=pd.Series(AWKWARD_POLICIES.index % 3 == 0, dtype="boolean").mask(GAPS),
    grade=pd.Categorical(AWKWARD_POLICIES.region, ["rural", "town", "city"], ordered=True),
    holder=pd.Categorical([f"{i % 2}-holder-{i}" for i in range(900)]),
    town=np.resize(["Orléans", "Nîmes", "Metz"], 900),
    end=np.resize(np.array(["9999-12-31", "2021-06-30"], "M8[s]"), 900),
    start=HOURS.dt.tz_localize(None).dt.as_unit("s"),
    paris=HOURS.dt.tz_convert(PARIS),
    fixed=HOURS.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=-5), "East")),
)
# A table of the caller's own, with other rows than the fitted ones, for formulas to name.
BOOK = pd.concat(
    [AWKWARD_POLICIES, AWKWARD_POLICIES.assign(policy_id=AWKWARD_POLICIES.policy_id + 9000, age=99)]
)


def awkward_model(
    terms, sev_terms="1", policies=AWKWARD_POLICIES, claims=AWKWARD_CLAIMS, **options
):
    """Its terms can read the names of the function that calls it."""
    options = {"claims": claims, "on": "policy_id", "among": "claims", "order": 1} | options
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {terms}", policies, sev_formula=f"amount ~ {sev_terms}", eval_env=1, **options
    )
