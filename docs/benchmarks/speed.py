"""Time sarmcrm beside its rivals, each in a process of its own, from data frames to errors.

Each race names the work and what it is compared with, and then gives the job for each.
"""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pandas as pd
from books import COVARIATES, SMALL_FACTORS
from reporting import parser, write_table

NUMERIC = " + ".join([*COVARIATES, "C(region)"])
SMALL = " + ".join(["x", *SMALL_FACTORS])
FACTORS = f"{SMALL} + make"
RATING = "C(Area) + VehPower + VehAge + DrivAge + BonusMalus + C(VehBrand) + C(VehGas) + C(Region)"


def job(book, contender="ours", **options):
    return json.dumps([book, [contender, options]])


def beside_glum():
    for work, book, terms in (
        ("1M policies, a factor of 100 levels", ["factor_book", 1_000_000, 100], FACTORS),
        ("500,000 policies, a factor of 1,000 levels", ["factor_book", 500_000, 1000], FACTORS),
        ("1M policies, ten numeric variables", ["numeric_book", 1_000_000], NUMERIC),
    ):
        glum = job(book, "glum_glms", terms=terms)
        yield work, "glum", job(book, terms=terms, among="policies"), glum
        yield "the same among claims", "glum", job(book, terms=terms, among="claims"), glum
    book = ["factor_book", 1_000_000, 100]
    # On some machines glum is quicker on one thread than on all.
    one_thread = job(book, "glum_glms", terms=FACTORS, threads=1)
    ours = job(book, terms=FACTORS, among="policies")
    yield "1M policies, 100 levels", "glum on one thread", ours, one_thread
    busy = job(book, "glum_glms", terms=FACTORS, busy=True)
    work = "1M policies, 100 levels, one core kept busy"
    yield work, "glum", job(book, terms=FACTORS, among="policies", busy=True), busy
    yield "the same among claims", "glum", job(book, terms=FACTORS, among="claims", busy=True), busy


def fits():
    def factors(size=1_000_000, **options):
        return job(["factor_book", size, 100], terms=FACTORS, among="claims", **options)

    def shrunk(levels, **options):
        return job(
            ["factor_book", 500_000, levels],
            terms=f"{SMALL} + shrink(make)",
            among="claims",
            **options,
        )

    def fleet(size, **options):
        return job(["fleet_book", size], terms="1", **options)

    numeric, paper = ["numeric_book", 1_000_000], ["paper_book", 10_000]
    stepwise = job(numeric, terms=NUMERIC, among="policies")
    glms = job(numeric, "statsmodels_glms", terms=NUMERIC)
    full = {"estimator": "FullLikelihoodCRM"}
    heavy = job([*numeric, 0.8, True], terms=NUMERIC, freq_family="negbin", sev_family="gb2")
    composite = job(paper, terms="1", estimator="CompositeCRM", exposure=None)
    yield "1M policies, ten numeric variables", "statsmodels", stepwise, glms
    yield "500,000 policies, 100 shrunk levels", "", shrunk(100)
    yield "the same with 5,000 levels", "100 levels", shrunk(5000), shrunk(100)
    yield "the same with 50,000 levels", "100 levels", shrunk(50_000), shrunk(100)
    yield "the same, fitted to the mean", "jointly", shrunk(50_000), shrunk(50_000, sev_fit="joint")
    yield "10M policies, 100 levels", "1M policies", factors(10_000_000), factors()
    yield "1M policies, full likelihood", "stepwise", factors(**full), factors()
    yield (
        "the same with a Gaussian copula",
        "stepwise",
        factors(**full, copula="gaussian"),
        factors(),
    )
    totals = job(["factor_book", 1_000_000, 100], "from_totals", terms=FACTORS)
    yield "1M policies, from totals", "stepwise", totals, factors()
    yield "1M policies, a Pareto tail", "no tail", factors(tail="pareto"), factors()
    yield (
        "the same, fitted to the mean",
        "jointly",
        factors(tail="pareto"),
        factors(tail="pareto", sev_fit="joint"),
    )
    yield "1M policies, gamma, fitted to the mean", "jointly", factors(sev_fit="mean"), factors()
    yield "1M policies, negbin and GB2", "Poisson and gamma", heavy, stepwise
    yield "50,000 claims on one policy", "5,000 claims", fleet(50_000), fleet(5000)
    large, small = fleet(50_000, **full), fleet(5000, **full)
    yield "the same with the full likelihood", "5,000 claims", large, small
    yield (
        "the paper's design, composite",
        "the paper's recipe",
        composite,
        job(paper, "paper_recipe"),
    )


def after_the_fit():
    for among in ("policies", "claims"):
        book, options = ["factor_book", 1_000_000, 100], {"terms": FACTORS, "among": among}
        check = job(book, "balance_check", **options)
        yield (
            f"the check of the balance, 1M policies, among {among}",
            "the fit",
            check,
            job(book, **options),
        )
    for call in ("get_prediction", "risk_measures"):
        book, options = ["property_book", 100_000], {"call": call, "terms": SMALL}
        terms = job(book, "after_the_fit", deductible="deductible", limit="limit", **options)
        work = f"{call}, 100,000 policies with deductibles and limits"
        yield work, "without them", terms, job(book, "after_the_fit", **options)
    book, options = ["factor_book", 1_000_000, 100], {"terms": FACTORS, "among": "claims"}
    folds = job(book, "cross_validation", **options)
    yield "cross_validate, five folds of 1M policies", "the fit", folds, job(book, **options)
    table, model = (job(book, "pricing", by_table=by, **options) for by in (True, False))
    yield "a rating table's premiums for 1M policies", "the model's", table, model
    yield "annual terms on 1M policies", "", job(book, "annual_layers", **options)
    book, options = ["factor_book", 100_000, 12], {"terms": SMALL, "among": "claims"}
    singly = job(book, "annual_layers", one_at_a_time=200, **options)
    whole = job(book, "annual_layers", **options)
    yield "annual terms on 100,000 policies", "200, one at a time", whole, singly
    together, apart = (job(book, "capital_of_covers", together=t, **options) for t in (True, False))
    yield "risk_measures of two combined covers", "each by itself", together, apart
    options |= {"freq_family": "negbin"}
    gaussian = job(book, "capital_of_a_few", copula="gaussian", **options)
    work = "aggregate with parameter risk, 71 policies, Gaussian copula"
    yield work, "Sarmanov", gaussian, job(book, "capital_of_a_few", **options)
    book, options = ["renewal_book", 5_000_000], {"terms": FACTORS, "among": "claims"}
    rating = job(book, "renewals", **options)
    yield "5M policy-years, a rating and its renewals", "the fit", rating, job(book, **options)
    yield (
        "aggregate() of one policy with a mean count of 100,000",
        "",
        job(["paper_book", 10], "one_large_law", mean=1e5),
    )


def on_fremtpl2(folder):
    book = ["fremtpl2", folder]
    options = {"terms": RATING, "among": "claims", "orphans": "drop", "mismatch": "recount"}
    mixture = {"sev_family": "mixture", "fixed_amounts": "auto"}
    for label, severity in (("gamma", {}), ("mixture and fixed amounts", mixture)):
        fit = job(book, **options, **severity)
        with_tail = job(book, **options, **severity, tail="pareto")
        risk = job(book, "after_the_fit", call="risk_measures", **options, **severity)
        yield f"freMTPL2, {label}", "", fit
        yield "the same with a tail", "no tail", with_tail, fit
        yield (
            "the same, fitted to the mean",
            "jointly",
            with_tail,
            job(book, **options, **severity, tail="pareto", sev_fit="joint"),
        )
        yield "its risk_measures, without the tail", "the fit", risk, fit


@cache
def measure(job, repeats):
    command = [sys.executable, Path(__file__).with_name("contenders.py"), job]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return pd.DataFrame(runs).median()


def row(work, rival, jobs, repeats):
    ours, *theirs = (measure(job, repeats) for job in jobs)
    cells = {
        "work": work,
        "seconds": f"{ours.seconds:.2f}",
        "GiB": f"{ours.GiB:.2f}",
        "compared with": rival,
    }
    for other in theirs:
        cells["its seconds"], cells["its GiB"] = f"{other.seconds:.2f}", f"{other.GiB:.2f}"
        cells["time ratio"], cells["memory ratio"] = (f"{r:.2f}" for r in ours / other)
    print(*cells.values(), sep=" | ", flush=True)
    return cells


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--fremtpl2", help="the folder of freMTPL2, to time it too")
    arguments.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    arguments.add_argument("--only", default="", help="print just the rows that match this pattern")
    options = arguments.parse_args()
    races = [*beside_glum(), *fits(), *after_the_fit()]
    if options.fremtpl2:
        races += on_fremtpl2(options.fremtpl2)
    races = [race for race in races if re.search(options.only, race[0])]
    rows = [row(work, rival, jobs, options.repeats) for work, rival, *jobs in races]
    if not options.only:
        write_table(pd.DataFrame(rows).fillna(""), options.out / "speed.csv")
