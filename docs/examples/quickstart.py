"""Fit a simulated motor book, validate its tariff on another, and write it to a workbook."""

import sarmcrm

policies, claims = sarmcrm.datasets.simulated_motor(rng=0)
print(f"Simulated data: {len(policies):,} policies and {len(claims):,} claims.\n")

model = sarmcrm.StepwiseCRM.from_formula(
    "n ~ age + C(region)",
    policies,
    sev_formula="amount ~ age + C(region)",
    claims=claims,
    on="policy_id",
    exposure="years",
    freq_family="negbin",
    among="claims",
)
results = model.fit()
print(results.summary())

test = results.wald_test("theta12 = 0, theta012 = 0")
print(f"\nWald test of theta12 = theta012 = 0: chi2 = {test.statistic:.1f}, p = {test.pvalue:.2g}")

tariff = results.relativities()
print("", tariff.xs("region").round(3), *tariff.attrs["notes"], "", sep="\n")
print(results.validate(*sarmcrm.datasets.simulated_motor(rng=1)))

table = results.rating_table()
table.to_excel("tariff.xlsx")
print(f"\n{table}\nThe rating table is in tariff.xlsx.")
