"""Are the premiums right in every segment? Awkward books, intervals, and real claims."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reporting import parser, rate, replicate, write_table
from scipy import stats

import sarmcrm
from sarmcrm.tests import awkward

POLICIES = 9000
# Each way to fit: what builds the model, and its keywords.
FITS = {
    "recommended": (awkward.recommended_model, {}),
    "fixed amounts": (awkward.recommended_model, {"fixed_amounts": "auto"}),
    "limit given": (awkward.recommended_model, {"limit": 10_000}),
    "totals": (awkward.totals_model, {}),
}
OTHER_FITS = {
    "fixed_in_one_segment": ["fixed amounts"],
    "thin_levels": ["totals"],
    "overdispersed_counts": ["totals"],
    "rounded_and_capped": ["fixed amounts", "limit given"],
}


def awkward_book(rng, name, fit):
    book = awkward.BOOKS[name](rng, POLICIES)
    build, keywords = FITS[fit]
    found = {"glms": awkward.worst_error(book, awkward.glm_premiums(book))}
    for way in ("mean", "joint"):
        try:
            results, warned = awkward.fit_and_listen(build, book, sev_fit=way, **keywords)
        except sarmcrm.DataError:
            error, warned, failed = np.nan, False, True
        else:
            failed = not results.converged
            error = np.nan if failed else awkward.worst_error(book, results.predict())
        found |= {way: error, f"{way} warned": warned, f"{way} failed": failed}
    return found


def percent(share):
    return "none" if np.isnan(share) else f"{share:.1%}"


def sweep_table(options):
    cells = [
        {"name": name, "fit": fit}
        for name in awkward.BOOKS
        for fit in ["recommended", *OTHER_FITS.get(name, [])]
    ]
    draws = replicate(awkward_book, cells, min(options.books, options.sweep), options)
    rows = []
    for (name, fit), part in draws.groupby(["name", "fit"], sort=False):
        row = {"book": name.replace("_", " "), "fit": fit}
        for way, label in (("mean", "mean"), ("joint", "joint"), ("glms", "two GLMs")):
            row[label] = percent(part[way].mean())
        for event in ("warned", "failed"):
            row[event] = "{} / {}".format(*part[[f"mean {event}", f"joint {event}"]].sum())
        is_silent = (part["mean"] > part["glms"] + 0.05) & ~part["mean warned"]
        rows.append(row | {"silent": is_silent.sum()})
    write_table(rows, options.out / "segments-sweep.csv")


def sound_book(rng, theta01):
    """Each cover has its own count and scale. Among claims, the dependence keeps the mean claim."""
    severity, tables, size = stats.lognorm(0.9), [], POLICIES // 3
    for i, (frequency, scale) in enumerate([(0.2, 1000), (0.3, 1500), (0.5, 700)]):
        count = stats.nbinom(1, 1 / (1 + frequency))
        law = sarmcrm.SarmanovCRM(count, severity, theta01, 1.5 * theta01**2, 0, among="claims")
        policies, claims = law.rvs(size, rng=rng)
        columns = {"id": i * size + np.arange(size), "cover": "abc"[i], "n": policies["n"]}
        columns["premium"] = frequency * scale * severity.mean()
        amounts = {"id": i * size + claims["policy_id"], "amount": scale * claims["amount"]}
        tables.append((pd.DataFrame(columns), pd.DataFrame(amounts)))
    return awkward.Book(*(pd.concat(parts, ignore_index=True) for parts in zip(*tables)))


def intervals(rng, name):
    is_sound = name == "from the model"
    book = sound_book(rng, 0.4) if is_sound else awkward.BOOKS[name](rng, POLICIES)
    results, warned = awkward.fit_and_listen(awkward.recommended_model, book)
    found = {"warned": warned, "failed": not results.converged}
    if results.converged:
        quotes = book.policies.drop_duplicates("cover")
        low, high = results.get_prediction(quotes).conf_int().to_numpy().T
        is_covered = (low < quotes["premium"]) & (quotes["premium"] < high)
        found |= dict(zip("premium " + quotes["cover"], 1.0 * is_covered))
        if is_sound:
            low, high = results.conf_int().loc["theta01"]
            found["theta01"] = float(low < 0.4 < high)
    return found


def coverage_table(options):
    cells = [{"name": "from the model"}, {"name": "different_shapes"}]
    draws = replicate(intervals, cells, options.books, options)
    rows = []
    for name, part in draws.groupby("name", sort=False):
        row = {"book": name.replace("_", " ")}
        for label in ("premium a", "premium b", "premium c", "theta01", "warned", "failed"):
            outcomes = part[label].dropna()
            row[label] = "{:.3f} ({:.3f})".format(*rate(outcomes)) if len(outcomes) else "none"
        rows.append(row)
    write_table(rows, options.out / "segments-coverage.csv")


def real_books(folder):
    """Each book's name, policies, claims, and the severity's terms. `holder` decides the folds."""

    def joined(policies, claims, keys, amount, holder):
        policies = policies.drop_duplicates(keys)
        policies = policies.assign(id=np.arange(len(policies)), holder=policies[holder])
        claims = claims[claims[amount] > 0].assign(amount=claims[amount])
        return policies, claims[[*keys, "amount"]].merge(policies[[*keys, "id"]])[["id", "amount"]]

    def read(*files):
        return [pd.read_csv(folder / file) for file in files]

    policies, claims = read("fremtpl2/freMTPL2freq.csv.gz", "fremtpl2/freMTPL2sev.csv.gz")
    tables = joined(policies.astype({"IDpol": int}), claims, ["IDpol"], "ClaimAmount", "IDpol")
    yield "freMTPL2", *tables, "DrivAge + np.log(BonusMalus) + VehAge + VehGas + np.log(Density)"
    tables = read("pg16/pg16trainpol.csv.gz", "pg16/pg16trainclaim.csv.gz")
    keys = ["PolicyID", "LicNb", "Year", "BeginDate", "EndDate"]
    terms = "VehiclAge + FleetMgt + PayFreq + Area"
    yield "pg16", *joined(*tables, keys, "ClaimCharge", "PolicyID"), terms
    tables = read("wisconsin/PropertyFundInsample.csv", "wisconsin/CLAIMLEVEL.csv")
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeSchool"
    yield "Wisconsin", *joined(*tables, ["PolicyNum", "Year"], "Claim", "PolicyNum"), terms


def deviances(amounts, means):
    return 2 * (amounts / means - 1 - np.log(amounts / means))


def held_out(policies, claims, terms, **keywords):
    """Five folds of holders. Both fits predict a claim capped at the training claims' 99.5%."""
    holders, names = pd.factorize(policies["holder"])
    policies = policies.assign(fold=np.random.default_rng(0).integers(5, size=len(names))[holders])
    # Policies without claims say next to nothing of a mean claim, so a large book keeps a sample.
    is_kept = policies["id"].isin(claims["id"]) | (
        policies["id"] % (1 + len(policies) // 10**5) == 0
    )
    policies, rows = policies[is_kept], claims.merge(policies, on="id")
    for fold in range(5):
        past, new = rows[rows["fold"] != fold], rows[rows["fold"] == fold]
        cap = past["amount"].quantile(0.995)
        glm = smf.glm(f"np.minimum(amount, {cap}) ~ {terms}", past, family=awkward.GAMMA).fit()
        results = sarmcrm.StepwiseCRM.from_formula(
            "~ 1",
            policies[policies["fold"] != fold],
            sev_formula=f"amount ~ {terms}",
            claims=past[["id", "amount"]],
            on="id",
            **awkward.RECOMMENDED | keywords,
        ).fit()
        capped = np.minimum(new["amount"], cap)
        ours = results.predict(new, which="observed", limit=cap)
        columns = {"ours": deviances(capped, ours), "glm": deviances(capped, glm.predict(new))}
        yield pd.DataFrame(columns | {"holder": new["holder"]})


def deviance_table(options):
    rows = []
    for name, *book in real_books(options.data):
        row = {"book": name}
        for label in ("recommended", "fixed amounts"):
            sums = pd.concat(held_out(*book, **FITS[label][1])).groupby("holder").sum()
            excess = (sums["ours"] - sums["glm"]) / sums["glm"].mean()
            row[label] = f"{excess.mean():+.2%} ({excess.sem():.2%})"
        rows.append(row)
    write_table(rows, options.out / "segments-deviance.csv")


def real_totals(folder):
    """Each book's name, table, terms, and the factors whose levels are its segments."""
    table = pd.read_csv(folder / "pg15/pg15training.csv.gz").eval("years = Exppdays / 365")
    factors = ["Gender", "Type", "Occupation", "Group2"]
    for cover, code in (("damage", "tppd"), ("injury", "tpbi")):
        book = table.assign(n=table[f"Num{code}"], total=table[f"Ind{code}"])
        yield f"pg15, {cover}", book, ["Age", "Bonus", "Density", *factors], factors
    table = pd.read_csv(folder / "health/euhealthinsurance.csv.gz").eval("years = policy_years")
    factors = ["gender", "relation"]
    for cover in ("analysis", "dentistry", "visits"):
        book = table.assign(n=table[f"num_{cover}"], total=table[f"amt_{cover}"])
        yield f"health, {cover}", book, ["age_at_inception", *factors], factors


def totals_table(options):
    rows = []
    for name, table, columns, factors in real_totals(options.data):
        table = table[(table["years"] > 0) & ((table["n"] > 0) == (table["total"] > 0))]
        table, terms = table.dropna(subset=columns), " + ".join(columns)
        design, has = patsy.dmatrix(terms, table), (table["n"] > 0).to_numpy()
        n, total, years = table[["n", "total", "years"]].to_numpy().T
        counts = sm.GLM(n, design, sm.families.Poisson(), exposure=years).fit()
        sizes = sm.GLM(total[has] / n[has], design[has], awkward.GAMMA, var_weights=n[has]).fit()
        premiums = {"two GLMs": counts.fittedvalues * sizes.predict(design)}
        for way in ("mean", "joint"):
            model = sarmcrm.TotalsCRM.from_formula(
                f"n ~ {terms}", table, sev_formula=f"total ~ {terms}", exposure="years", sev_fit=way
            )
            premiums[way] = model.fit().predict()
        row = {"book": name}
        for label in ("mean", "joint", "two GLMs"):
            priced = table.assign(charged=premiums[label])
            sums = pd.concat(priced.groupby(f)[["charged", "total", "n"]].sum() for f in factors)
            worst = sums.query("n >= 100").eval("charged / total - 1").abs().max()
            row[label] = f"{priced['charged'].sum() / total.sum():.3f} ({worst:.1%})"
        rows.append(row)
    write_table(rows, options.out / "segments-totals.csv")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="the folder that holds the real sets")
    arguments.add_argument("--books", type=int, default=100, help="for each row of the coverage")
    arguments.add_argument("--sweep", type=int, default=8, help="the most for a row of the sweep")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    if options.books:
        sweep_table(options)
        coverage_table(options)
    if options.data:
        warnings.simplefilter("ignore", sarmcrm.SarmCRMWarning)
        deviance_table(options)
        totals_table(options)
