"""smooth(): how well its bands cover in simulation, and its fit of freMTPL2 beside superglm's."""

import json
import subprocess
import sys
import time
import warnings

import books
import numpy as np
import pandas as pd
from contenders import peak_gib
from reporting import parser, replicate, write_table
from scipy import special

CURVES = {
    "flat": lambda x: 0 * x,
    "straight": lambda x: x - 0.5,
    "young drivers": lambda x: np.exp(-8 * x) + 0.3 * x**2,
    "waves": lambda x: 0.3 * np.sin(12 * x),
}
RISING = {
    "flat": CURVES["flat"],
    "straight": CURVES["straight"],
    "flat, then rising": lambda x: 2 * np.maximum(x - 0.5, 0),
    "rising, then flat": lambda x: -np.exp(-8 * x),
    "a step": lambda x: 0.6 * special.expit(30 * (x - 0.4)),
    "two steps": lambda x: 0.4 * (special.expit(40 * (x - 0.25)) + special.expit(40 * (x - 0.65))),
}
SMOOTHS = ["DrivAge", "VehAge", "BonusMalus", "LogDensity"]
SHRUNK = ["VehBrand", "Region", "VehPower"]


def draw(rng, curve, size):
    """The same curve drives the frequency and the severity."""
    policies = pd.DataFrame({"id": np.arange(size), "x": rng.beta(1.5, 2, size)})
    effect = np.exp(curve(policies["x"].to_numpy()))
    owner = np.repeat(policies["id"].to_numpy(), rng.poisson(0.2 * effect))
    return policies, pd.DataFrame({"id": owner, "amount": rng.gamma(2, effect[owner] / 2)}), effect


def judged(term, policies, claims, effect):
    import sarmcrm

    results = sarmcrm.StepwiseCRM.from_formula(
        f"~ {term}",
        policies,
        sev_formula=f"amount ~ {term}",
        claims=claims,
        on="id",
        among="claims",
        order=1,
    ).fit()
    found, squares = {}, []
    for which, truth in (("count", 0.2 * effect[:500]), ("severity", effect[:500])):
        band = results.get_prediction(policies[:500], which=which).summary_frame()
        found[f"{which} covered"] = np.mean((band.ci_lower < truth) & (truth < band.ci_upper))
        squares.append(np.mean(np.log(band.predicted / truth) ** 2))
    found["test rejects"] = results.wald_test_terms().table.pvalue[f"freq_{term}"] < 0.05
    return found, np.sqrt(np.mean(squares))


def bands(rng, curve, size):
    return judged("smooth(x)", *draw(rng, CURVES[curve], size))[0]


def monotone(rng, curve, size):
    book = draw(rng, RISING[curve], size)
    found, error = judged("smooth(x, monotone='increasing')", *book)
    free, free_error = judged("smooth(x)", *book)
    of_the_free = {"free error": free_error, "free count covered": free["count covered"]}
    return {"error": error, **found, **of_the_free}


def ours(train, claims, monotone=False):
    import sarmcrm

    terms = [*(f"smooth({x})" for x in SMOOTHS), "VehGas", *(f"shrink({x})" for x in SHRUNK)]
    if monotone:
        terms[SMOOTHS.index("BonusMalus")] = "smooth(BonusMalus, monotone='increasing')"
    results = sarmcrm.StepwiseCRM.from_formula(
        "n ~ " + " + ".join(terms),
        train,
        sev_formula="amount ~ 1",
        claims=claims,
        on="policy_id",
        exposure="years",
        among="claims",
        orphans="drop",
    ).fit()
    return lambda rows: results.predict(rows, which="count")


def superglm_reml(train, claims, discrete=False, monotone=False):
    import superglm

    features = {x: superglm.Spline("ps", n_knots=18, knot_strategy="quantile") for x in SMOOTHS}
    if monotone:
        features["BonusMalus"] = superglm.Spline(
            "ps",
            n_knots=18,
            knot_strategy="quantile",
            constraint=superglm.Constraint.fit.increasing,
        )
    features |= {x: superglm.RandomEffect() for x in SHRUNK} | {"VehGas": superglm.Categorical()}
    model = superglm.SuperGLM(features=features, discrete=discrete, selection_penalty=0)
    model.fit_reml(train, train["n"].to_numpy(), offset=np.log(train["years"].to_numpy()))
    return lambda rows: model.predict(rows, offset=np.log(rows["years"].to_numpy()))


def time_one(folder, contender, options):
    """A first fit on a few rows loads the library and compiles its code, and is not timed."""
    warnings.simplefilter("ignore")
    policies, claims = books.fremtpl2_split(folder)
    train, test = policies[~policies["is_test"]], policies[policies["is_test"]]
    globals()[contender](train[::20], claims, **options)
    start = time.perf_counter()
    predict = globals()[contender](train, claims, **options)
    seconds, mean = time.perf_counter() - start, predict(test)
    deviance = 200 * np.mean(special.kl_div(test["n"], mean))
    print(json.dumps({"seconds": seconds, "GiB": peak_gib(), "test deviance": deviance}))


def race(folder, superglm_python):
    contenders = [("sarmcrm", sys.executable, "ours", {})]
    if superglm_python:
        contenders += [
            ("superglm", superglm_python, "superglm_reml", {}),
            ("superglm, discrete=True", superglm_python, "superglm_reml", {"discrete": True}),
        ]
    contenders += [
        (f"{label}, monotone", python, name, options | {"monotone": True})
        for label, python, name, options in contenders
    ]
    for label, python, *job in contenders:
        output = subprocess.check_output([python, __file__, "--one", json.dumps([folder, *job])])
        yield {"fit": label} | {name: round(x, 3) for name, x in json.loads(output).items()}


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--books", type=int, default=200, help="simulated books for each row")
    arguments.add_argument("--jobs", type=int, default=-1)
    arguments.add_argument("--fremtpl2", help="the folder of freMTPL2, with test-ids.csv.gz")
    arguments.add_argument("--superglm", help="a Python that has superglm and tqdm")
    arguments.add_argument("--one", help="used by the script itself")
    options = arguments.parse_args()
    if options.one:
        sys.exit(time_one(*json.loads(options.one)))
    if options.fremtpl2:
        write_table(race(options.fremtpl2, options.superglm), options.out / "smooths-fremtpl2.csv")
    if options.books:
        for function, curves, name in ((bands, CURVES, "coverage"), (monotone, RISING, "monotone")):
            cells = [{"curve": curve, "size": 10_000} for curve in curves]
            draws = replicate(function, cells, options.books, options).drop(columns="size")
            table = draws.groupby("curve", sort=False).mean().round(3).reset_index()
            write_table(table, options.out / f"smooths-{name}.csv")
