"""Measure the tail: the mean claim from samples of real claims, and a high layer's interval."""

from functools import partial, update_wrapper
from pathlib import Path

import numpy as np
import pandas as pd
from reporting import parser, rate, replicate, write_table
from scipy import integrate, stats

import sarmcrm

# Each set's file and column. The large losses are only those above a deductible.
SETS = {
    "danish": ("large-losses/danish.csv.gz", "amount"),
    "norfire": ("large-losses/norfire.csv.gz", "amount"),
    "soa": ("large-losses/soa.csv.gz", "amount"),
    "usprivauto": ("large-losses/usprivauto.csv.gz", "amount"),
    "fremtpl2": ("fremtpl2/freMTPL2sev.csv.gz", "ClaimAmount"),
    "fremotor3": ("fremotor3/fremotor3sev9907.csv.gz", "ClaimAmount"),
    "pg16": ("pg16/pg16trainclaim.csv.gz", "ClaimCharge"),
    "wisconsin": ("wisconsin/CLAIMLEVEL.csv", "Claim"),
    "ausprivauto": ("ausprivauto/ausprivauto0405.csv.gz", "ClaimAmount"),
}
DEDUCTIBLES = {"danish": 1.0, "norfire": 500.0, "soa": 25_000.0}
SETTINGS = [(name, 0.0) for name in SETS] + list(DEDUCTIBLES.items())
ESTIMATES = {
    "a chosen mixture": {"sev_family": "mixture", "fixed_amounts": "auto"},
    "the same with a tail": {"sev_family": "mixture", "fixed_amounts": "auto", "tail": "pareto"},
    "a gamma with a tail": {"sev_family": "gamma", "tail": "pareto"},
}


def real_claims(folder, name):
    file, column = SETS[name]
    table = pd.read_csv(Path(folder) / file)
    if name == "ausprivauto":  # a total is a claim only where there was one
        table = table[table["ClaimNb"] == 1]
    return table.loc[table[column] > 0, column].to_numpy()


def mean_claim(amounts, **options):
    counts = np.arange(2 * len(amounts)) < len(amounts)
    model = sarmcrm.StepwiseCRM(
        1 * counts, amounts=amounts, policy_index=np.arange(len(amounts)), among="claims", **options
    )
    results = model.fit(fixed={"theta01": 0})
    return results.predict(which="observed").iloc[0], results.converged


def real_samples(rng, folder, name, size, deductible):
    whole = real_claims(folder, name)
    amounts = rng.choice(whole, size, replace=False)
    found = {"a gamma GLM": amounts.mean() / whole.mean(), "failures": 0}
    for label, options in ESTIMATES.items():
        estimate, converged = mean_claim(amounts, deductible=deductible or None, **options)
        found[label] = estimate / whole.mean()
        found["failures"] += not converged
    return found


def errors_of_the_sample_mean(folder):
    """Its error comes from a few huge claims, which it takes far more samples to meet."""
    rng, row = np.random.default_rng(0), {"estimate": "a gamma GLM, on 2,000 samples of each"}
    for size in (500, 2000):
        ratios = []
        for name, _ in SETTINGS:
            whole = real_claims(folder, name)
            means = [rng.choice(whole, size, replace=False).mean() for _ in range(2000)]
            ratios += list(np.divide(means, whole.mean()))
        row |= summarised(np.array(ratios), size)
    return row | {"largest balance": "1.00"}


def summarised(ratios, size):
    return {
        f"error, {size:,}": f"{np.sqrt(np.mean(np.log(ratios) ** 2)):.3f}",
        f"largest, {size:,}": f"{ratios.max():.2f}",
    }


def mean_claim_table(options):
    cells = [
        {"name": name, "size": size, "deductible": deductible}
        for name, deductible in SETTINGS
        for size in (500, 2000)
    ]
    # The folder stays out of the cells, which seed the draws.
    sampler = update_wrapper(partial(real_samples, folder=options.data), real_samples)
    draws = replicate(sampler, cells, options.samples, options)
    print("Fits that did not converge:", draws["failures"].sum())
    rows = [errors_of_the_sample_mean(options.data)]
    for label in ("a gamma GLM", *ESTIMATES):
        row = {"estimate": label}
        for size, part in draws.groupby("size"):
            row |= summarised(part[label], size)
        rows.append(row | {"largest balance": f"{(draws[label] / draws['a gamma GLM']).max():.2f}"})
    write_table(rows, options.out / "tail-real.csv")


def layer_interval(rng, xi, claims, family):
    """Losses are generalised Pareto throughout, so the fitted family is wrong for the body."""
    size = 2 * claims
    policies = pd.DataFrame({"id": np.arange(size), "x": rng.normal(size=size)})
    policies["n"] = rng.poisson(0.5, size)
    owner = np.repeat(np.arange(size), policies["n"])
    law = stats.genpareto(xi, scale=1000)
    amounts = law.rvs(len(owner), random_state=rng) * np.exp(0.3 * policies["x"].to_numpy()[owner])
    results = sarmcrm.StepwiseCRM.from_formula(
        "n ~ 1",
        policies,
        sev_formula="amount ~ x",
        claims=pd.DataFrame({"id": owner, "amount": amounts}),
        on="id",
        among="claims",
        order=1,
        sev_family=family,
        tail="pareto",
    ).fit()
    low, high = law.isf([0.005, 0.0002])
    truth = 0.5 * integrate.quad(law.sf, low, high)[0]
    layer = results.get_prediction({"x": 0.0}, deductible=low, limit=high, payment=True)
    lower, upper = layer.conf_int().iloc[0]
    return {"covered": lower <= truth <= upper, "ratio": layer.predicted.iloc[0] / truth}


def coverage_table(options):
    cells = [
        {"xi": xi, "claims": claims, "family": family}
        for xi in (0.25, 0.5, 0.75)
        for claims, family in ((2000, "gamma"), (10_000, "lognormal"))
    ]
    draws = replicate(layer_interval, cells, options.books, options)
    rows = [
        {
            "xi": xi,
            "claims": f"{claims:,}",
            "family of the body": family,
            "coverage": "{:.3f} ({:.3f})".format(*rate(part["covered"])),
            "median over truth": f"{part['ratio'].median():.2f}",
        }
        for (xi, claims, family), part in draws.groupby(["xi", "claims", "family"])
    ]
    write_table(rows, options.out / "tail-coverage.csv")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--data", help="the folder that holds the real sets")
    arguments.add_argument("--samples", type=int, default=10, help="of each size from each set")
    arguments.add_argument("--books", type=int, default=250, help="for each row of the coverage")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    if options.books:
        coverage_table(options)
    if options.data:
        mean_claim_table(options)
