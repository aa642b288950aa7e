"""From freMTPL2's two raw tables to a validated tariff and a capital figure. Give their folder."""

import sys

import pandas as pd

import sarmcrm

policies, claims = (pd.read_csv(f"{sys.argv[1]}/freMTPL2{name}.csv.gz") for name in ("freq", "sev"))
results = sarmcrm.StepwiseCRM.from_formula(
    "ClaimNb ~ smooth(DrivAge) + smooth(np.log(BonusMalus)) + np.log(Density)"
    " + VehGas * C(VehPower > 6) + shrink(Region)",
    policies[policies.IDpol % 5 > 0], claims=claims[claims.IDpol % 5 > 0],
    sev_formula="ClaimAmount ~ np.log(BonusMalus)", on="IDpol", exposure="Exposure",
    orphans="drop", mismatch="recount", freq_family="negbin", sev_family="mixture",
    fixed_amounts="auto", tail="pareto", among="claims", coherent=True,
).fit()  # fmt: skip
print(results.relativities())
print(results.validate(policies[policies.IDpol % 5 == 0], claims[claims.IDpol % 5 == 0], 150_000))
print(results.risk_measures(policies, levels=[0.995], limit=5e6, parameter_risk=True))
results.rating_table(limit=150_000, balanced=True).to_excel("fremtpl2.xlsx")
