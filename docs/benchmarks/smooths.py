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
SMOOTHS = ["DrivAge", "VehAge", "BonusMalus", "LogDensity"]
SHRUNK = ["VehBrand", "Region", "VehPower"]


def bands(rng, curve, size):
    """The same curve drives the frequency and the severity."""
    import sarmcrm

    policies = pd.DataFrame({"id": np.arange(size), "x": rng.beta(1.5, 2, size)})
    effect = np.exp(CURVES[curve](policies["x"].to_numpy()))
    owner = np.repeat(policies["id"].to_numpy(), rng.poisson(0.2 * effect))
    claims = pd.DataFrame({"id": owner, "amount": rng.gamma(2, effect[owner] / 2)})
    results = sarmcrm.StepwiseCRM.from_formula(
        "~ smooth(x)",
        policies,
        sev_formula="amount ~ smooth(x)",
        claims=claims,
        on="id",
        among="claims",
        order=1,
    ).fit()
    found = {}
    for which, truth in (("count", 0.2 * effect[:500]), ("severity", effect[:500])):
        band = results.get_prediction(policies[:500], which=which).summary_frame()
        found[f"{which} covered"] = np.mean((band.ci_lower < truth) & (truth < band.ci_upper))
    found["test rejects"] = results.wald_test_terms().table.pvalue["freq_smooth(x)"] < 0.05
    return found


def ours(train, claims):
    import sarmcrm

    terms = [*(f"smooth({x})" for x in SMOOTHS), "VehGas", *(f"shrink({x})" for x in SHRUNK)]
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


def superglm_reml(train, claims, discrete=False):
    import superglm

    features = {x: superglm.Spline("ps", n_knots=18, knot_strategy="quantile") for x in SMOOTHS}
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
        cells = [{"curve": curve, "size": 10_000} for curve in CURVES]
        draws = replicate(bands, cells, options.books, options).drop(columns="size")
        table = draws.groupby("curve", sort=False).mean().round(3).reset_index()
        write_table(table, options.out / "smooths-coverage.csv")
