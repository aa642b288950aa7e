"""Does next year's interval hold? Simulated books with a yearly shock, and real book-years."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from renewals import fremotor3, pg16
from reporting import parser, rate, replicate, write_table

import sarmcrm

PAST_YEARS, POLICIES = 5, 4000


def simulated_year(rng, shock):
    """Whether the sixth year's total lies in its 90% interval. The shock acts on the frequency."""
    year = np.repeat(np.arange(PAST_YEARS + 1), POLICIES)
    policies = pd.DataFrame({"id": range(len(year)), "year": year, "x": rng.normal(size=len(year))})
    level = np.exp(shock * rng.normal(size=PAST_YEARS + 1) - shock**2 / 2)
    owner = policies.id.repeat(rng.poisson(0.5 * np.exp(0.3 * policies.x) * level[year]))
    claims = pd.DataFrame({"id": owner, "amount": rng.gamma(1.5, 700, len(owner))})
    results = sarmcrm.StepwiseCRM.from_formula(
        "~ x",
        policies,
        sev_formula="amount ~ x",
        claims=claims,
        on="id",
        subset=year < PAST_YEARS,
        among="claims",
        order=1,
    ).fit()
    actual = claims.amount[year[owner] == PAST_YEARS].sum()
    found = {}
    for label, given in (("without", None), ("with", "year")):
        total = results.aggregate(policies[year == PAST_YEARS], parameter_risk=True, shock=given)
        found[label] = 0.05 < total.cdf(actual) < 0.95
    return found | {"used": total.shock}


def simulated_table(options):
    cells = [{"shock": shock} for shock in (0.0, 0.05, 0.1, 0.15)]
    rows = []
    for shock, draws in replicate(simulated_year, cells, options.books, options).groupby("shock"):
        row = {"true shock": shock, "mean shock used": f"{draws['used'].mean():.3f}"}
        for label in ("without", "with"):
            row[f"coverage {label} it"] = "{:.3f} ({:.3f})".format(*rate(draws[label]))
        rows.append(row)
    write_table(rows, options.out / "shock.csv")


def from_two_tables(policies, claims, limit, **options):
    """A function from a year to the fit of those before it, that year's rows, and its total."""
    options = {"among": "claims", "freq_family": "negbin", "orphans": "drop"} | options
    amount, keys = options["sev_formula"].split()[0], np.atleast_1d(options["on"]).tolist()

    def at(year):
        model = sarmcrm.StepwiseCRM.from_formula(
            data=policies, claims=claims, subset=policies.Year < year, **options
        )
        rows = policies[policies.Year == year]
        own = claims.merge(rows[keys].drop_duplicates(), on=keys)
        return model.fit(), rows, own[amount].clip(0, limit).sum(), {"limit": limit}

    return at


def real_books(folder):
    policies, claims = (
        pd.read_csv(folder / "wisconsin" / f"{name}.csv")
        for name in ("PropertyFundInsample", "CLAIMLEVEL")
    )
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    options = {"formula": f"Freq ~ {terms}", "sev_formula": f"Claim ~ {terms}"}
    options |= {"on": ["PolicyNum", "Year"], "mismatch": "recount", "copula": "gaussian"}
    options |= {"sev_family": "mixture", "tail": "pareto"}
    yield "Wisconsin", range(2007, 2011), from_two_tables(policies, claims, 1e6, **options)

    policies, claims, _, options = pg16(folder)
    yield "pg16", (2012, 2013), from_two_tables(policies, claims, 1e4, **options)

    table = pd.read_csv(folder / "pg15/pg15training.csv.gz").eval("years = Exppdays / 365")
    table = table.rename(columns={"CalYear": "Year"})

    def pg15(year):
        terms, rows = "smooth(Age) + Bonus + Gender + Occupation + Density", table.Year == year
        covers = {
            code: sarmcrm.TotalsCRM.from_formula(
                f"Num{code} ~ {terms}",
                table[table.Year < year],
                sev_formula=f"Ind{code} ~ Age + Occupation + Density",
                exposure="years",
                freq_family="negbin",
                nonpositive="drop",
            ).fit()
            for code in ("tppd", "tpbi")
        }
        return sarmcrm.combine(covers), table[rows], table[rows].eval("Indtppd + Indtpbi").sum(), {}

    yield "pg15", (2010,), pg15

    # Every simulated amount is above the limit of 1, so the total is the count.
    policies, claims, _, options = fremotor3(folder)
    options["formula"] = options["formula"].removesuffix(" + Year")
    counts = from_two_tables(policies, claims.assign(amount=claims.amount + 1), 1, **options)
    yield "fremotor3's counts", range(2000, 2008), counts


def real_table(options):
    rows = []
    for name, years, fit_before in real_books(options.data):
        for year in years:
            results, policies, actual, terms = fit_before(year)
            # One past year shows no shock, so it gets the prior's, with a leverage of 1.
            shock = "Year" if year > years[0] else round(0.1 * np.sqrt(2), 3)
            row = {"book": name, "year": year}
            for label, given in (("without", None), ("with", shock)):
                total = results.aggregate(
                    policies, parameter_risk=True, shock=given, unseen="base", **terms
                )
                low, high = total.ppf([0.005, 0.995]) / total.mean()
                ratio = actual / total.mean()
                row["actual / expected"] = f"{ratio:.2f}"
                row[f"99% interval {label}"] = f"{low:.2f} to {high:.2f}"
                row[f"99% interval {label}"] += "" if low <= ratio <= high else ", missed"
            rows.append(row | {"shock": f"{total.shock:.2f}"})
    write_table(rows, options.out / "shock-real.csv")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="the folder that holds the real sets")
    arguments.add_argument("--books", type=int, default=150, help="for each size of shock")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    if options.books:
        simulated_table(options)
    if options.data:
        warnings.simplefilter("ignore", sarmcrm.SarmCRMWarning)
        real_table(options)
