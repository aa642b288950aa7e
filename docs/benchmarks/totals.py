"""TotalsCRM: how often its interval for theta01 covers the truth."""

import numpy as np
import pandas as pd
from reporting import parser, replicate, write_table
from scipy import stats

import sarmcrm

LAWS = {"gamma": stats.gamma(1.5), "lognormal": stats.lognorm(1)}


def interval(rng, mean, policies, claims, theta01):
    law = sarmcrm.SarmanovCRM(
        stats.poisson(mean), LAWS[claims], theta01, 1.5 * theta01**2, 0, among="claims"
    )
    table, rows = law.rvs(policies, rng=rng)
    table["total"] = np.bincount(rows["policy_id"], rows["amount"], policies)
    results = sarmcrm.TotalsCRM.from_formula("n ~ 1", table, sev_formula="total ~ 1").fit()
    low, high = results.conf_int().loc["theta01"]
    return {"estimate": results.params["theta01"], "covered": low < theta01 < high}


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--books", type=int, default=400, help="simulated books for each row")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    cells = [
        {"mean": mean, "policies": policies, "claims": claims, "theta01": theta01}
        for mean, policies in ((0.14, 50_000), (2, 3000))
        for claims, theta01 in (("gamma", 0.4), ("lognormal", 0.0))
    ]
    draws = replicate(interval, cells, options.books, options)
    table = draws.groupby(list(cells[0]), sort=False).mean().round(3).reset_index()
    write_table(pd.DataFrame(table), options.out / "totals.csv")
