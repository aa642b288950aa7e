"""Experience rating: its errors in simulation, and the next year's counts on two real books."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from reporting import parser, replicate, write_table
from scipy import special

import sarmcrm

TRUTH = {"prior_claims": 1.5, "decay": 0.8, "elasticity": -0.4}
OPTIONS = {"among": "claims", "freq_family": "negbin", "order": 1}


def panel(rng):
    policies, claims = sarmcrm.datasets.simulated_renewals(5000, 5, rng, **TRUTH)
    results = sarmcrm.StepwiseCRM.from_formula(
        "n ~ age", policies, sev_formula="amount ~ age", claims=claims, on="policy_id", **OPTIONS
    ).fit()
    rating = results.experience("client", "year")
    return {**rating.params, **rating.bse.add_suffix(" error")}


def recovery(draws):
    for name, truth in TRUTH.items():
        estimates, errors = draws[name], draws[f"{name} error"]
        figures = {"truth": truth, "mean": estimates.mean(), "spread": estimates.std()}
        figures |= {
            "mean error": errors.mean(),
            "covered": np.mean(abs(estimates - truth) < 1.96 * errors),
        }
        yield {"parameter": name} | {key: round(value, 3) for key, value in figures.items()}


def fremotor3(folder):
    """Its amounts have no key, so they are simulated, independently of the counts."""
    wide = pd.read_csv(folder / "fremotor3" / "fremotor3freq9907u.csv.gz")
    policies = pd.wide_to_long(
        wide.reset_index(), ["NbClaim", "Expo"], "index", "Year"
    ).reset_index()
    policies = policies[policies.Expo > 0].dropna(subset="NbClaim").reset_index(drop=True)
    policies["row"] = policies.index
    owner = policies["row"].repeat(policies.NbClaim.astype(int))
    claims = pd.DataFrame(
        {"row": owner, "amount": np.random.default_rng(0).gamma(2, 500, len(owner))}
    )
    formula = "NbClaim ~ shrink(Usage) + shrink(VehType) + shrink(VehPower) + Year"
    return (
        policies,
        claims,
        "IDpol",
        {"formula": formula, "sev_formula": "amount ~ 1", "on": "row", "exposure": "Expo"},
    )


def pg16(folder):
    policies, claims = (
        pd.read_csv(folder / "pg16" / f"pg16train{name}.csv.gz") for name in ("pol", "claim")
    )
    key = ["PolicyID", "LicNb", "Year", "BeginDate", "EndDate"]
    formulas = {
        "formula": "ClaimNb ~ VehiclAge + VehiclPower + Area",
        "sev_formula": "ClaimCharge ~ VehiclAge",
    }
    return (
        policies,
        claims,
        "PolicyID",
        {
            **formulas,
            "on": key,
            "exposure": "Exposure",
            "mismatch": "recount",
            "nonpositive": "drop",
        },
    )


def last_year(book, folder):
    policies, claims, holder, options = book(folder)
    is_last = policies.Year == policies.Year.max()
    model = sarmcrm.StepwiseCRM.from_formula(
        data=policies[~is_last], claims=claims, orphans="drop", **options, **OPTIONS
    )
    rating, rows = model.fit().experience(holder, "Year"), policies[is_last]
    check = rating.validate(rows, claims, unseen="base")
    paid = claims[claims[options["sev_formula"].split()[0]] > 0]
    keys = np.atleast_1d(options["on"]).tolist()
    counts = rows.join(paid.groupby(keys).size().rename("paid"), on=keys)["paid"].fillna(0)
    with_rating, without = (
        special.kl_div(counts, model.predict(rows, which="count", unseen="base")).sum()
        for model in (rating, rating.results)
    )
    deviance = check.table.loc["deviance"]
    return {
        "book": book.__name__,
        "change in the counts' Poisson deviance": f"{with_rating / without - 1:+.1%}",
        "change in the totals' deviance": f"{deviance['fitted'] / deviance['tariff'] - 1:+.1%}",
        "its error": f"{deviance['tariff_std_err'] / deviance['tariff']:.1%}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    arguments = parser(__doc__)
    arguments.add_argument("--books", type=int, default=300, help="simulated panels")
    arguments.add_argument("--jobs", type=int, default=-1)
    arguments.add_argument("--data", type=Path, help="the folder above fremotor3 and pg16")
    options = arguments.parse_args()
    write_table(
        recovery(replicate(panel, [{}], options.books, options)), options.out / "renewals.csv"
    )
    if options.data:
        rows = [last_year(book, options.data) for book in (fremotor3, pg16)]
        write_table(rows, options.out / "renewals-real.csv")
