"""Misfit posing as dependence, on French motor third-party liability claims.

The data are freMTPL2freq and freMTPL2sev from the R package CASdatasets (C. Dutang and
A. Charpentier, GPL >= 2), https://github.com/dutangc/CASdatasets, written out as CSV.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import sarmcrm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds freMTPL2freq.csv.gz and freMTPL2sev.csv.gz")
parser.add_argument("--figures", type=Path, help="a folder to draw the figures in")
options = parser.parse_args()
warnings.simplefilter("ignore", sarmcrm.SarmCRMWarning)  # the summaries repeat those of the fits

policies = pd.read_csv(options.folder / "freMTPL2freq.csv.gz")
claims = pd.read_csv(options.folder / "freMTPL2sev.csv.gz")


def fit(sev_family, terms="1", freq_family="poisson"):
    return sarmcrm.StepwiseCRM.from_formula(
        f"ClaimNb ~ {terms}",
        policies,
        sev_formula=f"ClaimAmount ~ {terms}",
        claims=claims,
        on="IDpol",
        exposure="Exposure",
        freq_family=freq_family,
        sev_family=sev_family,
        order=1,
        orphans="drop",
        mismatch="recount",
    ).fit()


print("## A gamma fit")
fits = {name: fit(name) for name in ("gamma", "lognormal", "weibull", "lomax", "burr", "gb2")}
print(fits["gamma"].summary(), end="\n\n")

print("## Every family")
rows = {
    name: {
        "theta01": results.params["theta01"],
        "std err": results.bse["theta01"],
        "warned": "misfit may be posing" in str(results.summary()),
        "E[X]": results.predict(policies[:1], "severity").iloc[0],
        "independence z": results.test_independence().statistic,
    }
    for name, results in fits.items()
}
table = pd.DataFrame.from_dict(rows, "index").join(
    sarmcrm.rank_fits(fits)["delta"].rename("CLIC gap")
)
print(table.round(2).to_string(na_rep="boundary"), end="\n\n")

print("## With rating factors and negative binomial counts")
rating = "C(Area) + VehPower + VehAge + DrivAge + BonusMalus + C(VehBrand) + C(VehGas) + C(Region)"
for name in ("gamma", "lognormal"):
    results = fit(name, rating, "negbin")
    test = results.test_independence()
    print(
        f"{name}: theta01 = {results.params['theta01']:.2f}, "
        f"independence z = {test.statistic:.2f} (p = {test.pvalue:.3f})"
    )

if options.figures:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 3, figsize=(13, 7), layout="constrained")
    for row, name in zip(axes, ("gamma", "lognormal")):
        fits[name].plot_densities(row[0])
        fits[name].plot_severity_by_count(row[1])
        fits[name].plot_profile(row[2])
        row[0].set_title(name, loc="left", fontweight="bold")
    figure.savefig(options.figures / "fremtpl2.png", dpi=85)
    panel = fits["gamma"].plot_diagnostics(fits["gamma"].diagnose(39, rng=0))
    panel.savefig(options.figures / "fremtpl2-residuals.png", dpi=90)
