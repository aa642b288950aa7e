"""From the raw tables of the Wisconsin property fund to the tail of one year's total.

The data come with the open textbook Loss Data Analytics:
https://github.com/OpenActTexts/Loss-Data-Analytics, folder Data.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sarmcrm

LIMIT = 1_000_000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds PropertyFundInsample.csv and CLAIMLEVEL.csv")
parser.add_argument("--figures", type=Path, help="a folder to draw the figures in")
options = parser.parse_args()
warnings.simplefilter("ignore", sarmcrm.SarmCRMWarning)  # the summaries repeat those of the fits

policies = pd.read_csv(options.folder / "PropertyFundInsample.csv")
claims = pd.read_csv(options.folder / "CLAIMLEVEL.csv")


def model(estimator=sarmcrm.StepwiseCRM, sev_family="lognormal"):
    # No deductible=: 45% of the amounts are below it, so they are not truncated losses.
    return estimator.from_formula(
        "Freq ~ LnCoverage + lnDeduct",
        policies,
        sev_formula="Claim ~ LnCoverage + lnDeduct",
        claims=claims,
        on=["PolicyNum", "Year"],
        freq_family="negbin",
        sev_family=sev_family,
        orphans="drop",
        mismatch="recount",
    )


print("## Both estimators, with errors by policy-year")
for estimator in (sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM):
    start = time.perf_counter()
    results = model(estimator).fit()
    print(results.summary())
    objectives = ", ".join(f"{objective:.3f}" for objective in results.llf_steps)
    print(f"Objectives: {objectives}. Fitted in {time.perf_counter() - start:.1f} s.\n")

print("## Errors by policyholder")
by_holder = {"cov_type": "cluster", "cov_kwds": {"groups": "PolicyNum"}}
fits = {
    name: model(sev_family=name).fit(**by_holder) for name in ("gamma", "lognormal", "burr", "gb2")
}
lognormal = fits["lognormal"]
errors = {
    "estimate": lognormal.params,
    "by policy-year": lognormal.bsejhj,
    "by policyholder": lognormal.bse,
}
print(pd.DataFrame(errors).round(3).to_string(na_rep="boundary"))
print(f"\n{lognormal.test_independence()}\n")

print("## Severity families")
ranking = sarmcrm.rank_fits(fits)
ranking["expected total"] = pd.Series(
    {name: fit.predict().sum() / 1e6 for name, fit in fits.items()}
)
print(ranking[["delta", "theta01", "expected total"]].round(2))
print(f"Totals in millions. The five years' claims came to {claims['Claim'].sum() / 1e6:.1f}.\n")

print("## The total of the 2010 book, in millions")
book = policies[policies["Year"] == 2010]
# The best-ranked family has an infinite mean, so it can only price claims up to a limit.
for name, limit in (("lognormal", np.inf), ("lognormal", LIMIT), ("gb2", LIMIT)):
    table = fits[name].risk_measures(book, levels=[0.995], limit=limit).drop("var") / 1e6
    print(f"{name}, each claim limited to {limit:,.0f}\n{table.round(1)}\n")
amounts = pd.DataFrame({"in full": claims["Claim"], "limited": claims["Claim"].clip(upper=LIMIT)})
by_year = amounts.groupby(claims["Year"]).sum() / 1e6
print(f"What happened\n{by_year.T.round(1)}")

if options.figures:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    lognormal.plot_severity_by_count(axes[0, 0])
    lognormal.plot_densities(axes[0, 1])
    lognormal.plot_profile(axes[1, 0])
    ax, totals = axes[1, 1], np.linspace(5, 40, 300)
    for name in ("lognormal", "gb2"):
        ax.semilogy(totals, fits[name].aggregate(book, limit=LIMIT).sf(1e6 * totals), label=name)
    ax.vlines(by_year["limited"], 1e-4, 1, color="k", ls=":", lw=1, label="the five years")
    ax.set(xlabel="total of limited claims, in millions", ylabel="chance of more", ylim=(1e-4, 1.5))
    ax.legend(frameon=False)
    figure.savefig(options.figures / "wisconsin.png", dpi=90)
    panel = lognormal.plot_diagnostics(lognormal.diagnose(rng=0))
    panel.savefig(options.figures / "wisconsin-residuals.png", dpi=90)
