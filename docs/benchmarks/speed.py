"""Time sarmcrm beside its rivals, each in a process of its own, from data frames to errors."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import pandas as pd
from contenders import RATING
from reporting import parser, write_table

MILLION = ["large_book", 1_000_000]
STEPWISE, COMPOSITE = ["ours", {}], ["ours", {"estimator": "CompositeCRM"}]
GLMS, GLUM = ["statsmodels_glms", {}], ["glum_glms", {}]
PLAIN = ["ours", {"terms": "1"}]
# The work, what it is set beside, and the (book, contender) of each.
RACES = [
    ("1M policies, stepwise", "statsmodels' GLMs", (MILLION, STEPWISE), (MILLION, GLMS)),
    ("1M policies, composite", "statsmodels' GLMs", (MILLION, COMPOSITE), (MILLION, GLMS)),
    ("1M policies, stepwise", "glum's GLMs, no errors", (MILLION, STEPWISE), (MILLION, GLUM)),
    (
        "the paper's design, composite",
        "the paper's recipe",
        (
            ["paper_book", 10_000],
            ["ours", {"estimator": "CompositeCRM", "terms": "1", "exposure": None}],
        ),
        (["paper_book", 10_000], ["paper_recipe", {}]),
    ),
    ("1M policies", "100,000", (MILLION, STEPWISE), (["large_book", 100_000], STEPWISE)),
    ("10M policies", "1M", (["large_book", 10_000_000], STEPWISE), (MILLION, STEPWISE)),
    (
        "50,000 claims on a policy",
        "5,000",
        (["fleet_book", 50_000], PLAIN),
        (["fleet_book", 5000], PLAIN),
    ),
    (
        "1M policies, negbin and GB2",
        "Poisson and gamma",
        ([*MILLION, 0.8, True], ["ours", {"freq_family": "negbin", "sev_family": "gb2"}]),
        (MILLION, STEPWISE),
    ),
]


@cache
def measure(job, repeats):
    command = [sys.executable, Path(__file__).with_name("contenders.py"), job]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return pd.DataFrame(runs)[["seconds", "GiB"]].median()


def row(work, rival, jobs, repeats):
    ours, *theirs = (measure(json.dumps(job), repeats) for job in jobs)
    cells = {
        "work": work,
        "seconds": f"{ours.seconds:.2f}",
        "GiB": f"{ours.GiB:.2f}",
        "beside": rival,
    }
    for other in theirs:
        cells["its seconds"], cells["its GiB"] = f"{other.seconds:.2f}", f"{other.GiB:.2f}"
        cells["time ratio"], cells["memory ratio"] = (f"{r:.3g}" for r in ours / other)
    print(*cells.values(), sep=" | ", flush=True)
    return cells


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--fremtpl2", help="the folder of freMTPL2, to time it too")
    arguments.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    options = arguments.parse_args()
    races = list(RACES)
    if options.fremtpl2:
        treated = {
            "terms": RATING,
            "sev_family": "lognormal",
            "orphans": "drop",
            "mismatch": "recount",
        }
        races.append(
            ("freMTPL2, rating factors", "", (["fremtpl2", options.fremtpl2], ["ours", treated]))
        )
    rows = [row(work, rival, jobs, options.repeats) for work, rival, *jobs in races]
    write_table(pd.DataFrame(rows).fillna(""), options.out / "speed.csv")
