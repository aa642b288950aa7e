"""Measure the level and power of test_independence, and how often IdentificationWarning fires."""

import warnings

import numpy as np
from reporting import parser, rate, replicate, write_table
from scipy import stats

import sarmcrm

SEVERITIES = {"gamma": stats.gamma(2), "lognormal": stats.lognorm(1)}
# True severity (always fitted as gamma), mean count, policies, theta01, covariates.
DESIGNS = [
    ("lognormal", 0.3, 10_000, 0.0, False),
    ("lognormal", 0.3, 10_000, 0.0, True),
    ("lognormal", 0.3, 10_000, 0.36, False),
    ("lognormal", 2.0, 3_000, 0.36, False),
    ("gamma", 0.3, 10_000, 0.0, False),
    ("gamma", 0.3, 10_000, 0.36, False),
    ("gamma", 2.0, 3_000, 0.36, False),
    ("gamma", 0.3, 3_000, 0.36, False),
    ("gamma", 0.3, 3_000, 0.0, False),
    ("gamma", 0.05, 100_000, 0.0, False),
    ("gamma", 0.1, 3_000, 0.0, False),
]
KEYS = ("truth", "mean", "policies", "theta01", "covariates")


def book_with_covariates(rng, truth, mean, size):
    """Independent counts and sizes, with one covariate that raises both."""
    policies, _ = sarmcrm.SarmanovCRM(stats.poisson(mean), SEVERITIES[truth]).rvs(size, rng)
    policies["x"], policies["z"] = rng.normal(size=size), rng.integers(2, size=size)
    policies["n"] = rng.poisson(mean * np.exp(0.5 * policies.x - 0.3 * policies.z))
    claims = policies.loc[policies.index.repeat(policies.n)]
    amounts = SEVERITIES[truth].rvs(len(claims), rng) * np.exp(0.4 * claims.x + 0.2 * claims.z)
    return policies, claims[["policy_id"]].assign(amount=amounts.to_numpy())


def one_book(rng, truth, mean, policies, theta01, covariates):
    if covariates:
        tables, terms = book_with_covariates(rng, truth, mean, policies), "x + z"
    else:
        law = sarmcrm.SarmanovCRM(stats.poisson(mean), SEVERITIES[truth], theta01, theta01, 0)
        tables, terms = law.rvs(policies, rng), "1"
    arguments = {"sev_formula": f"amount ~ {terms}", "claims": tables[1], "on": "policy_id"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = sarmcrm.StepwiseCRM.from_formula(
            f"n ~ {terms}", tables[0], order=1, **arguments
        ).fit()
    return {
        "robust test rejects": results.test_independence().pvalue < 0.05,
        "Wald covers theta01": results.wald_test({"theta01": theta01}).statistic
        < stats.chi2.isf(0.05, 1),
        "warning fires": any(w.category is sarmcrm.IdentificationWarning for w in caught),
        "summary has a note": bool(results.summary().extra_txt),
        "failed": not results.converged,
    }


def bootstrap_beside_sandwich(replications, jobs):
    policies, claims = sarmcrm.SarmanovCRM(stats.poisson(2), stats.gamma(2), 0.36, 0.36, 0).rvs(
        5000, 0
    )
    results = sarmcrm.StepwiseCRM(
        policies.n, amounts=claims.amount, policy_index=claims.policy_id
    ).fit()
    _, spread, _ = results.bootstrap(replications, rng=1, n_jobs=jobs)
    error = 1 / np.sqrt(2 * (replications - 1))
    return [
        {
            "parameter": name,
            "sandwich": f"{results.bse[name]:.4f}",
            "bootstrap": f"{spread[name]:.4f}",
            "ratio": f"{spread[name] / results.bse[name]:.2f} ({error:.2f})",
        }
        for name in results.params.index
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--replications", type=int, default=1000)
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    draws = replicate(
        one_book, [dict(zip(KEYS, d)) for d in DESIGNS], options.replications, options
    )
    rows = [
        dict(zip(KEYS, key))
        | {
            name: "{:.3f} ({:.3f})".format(*rate(cell[name]))
            for name in draws.columns[len(KEYS) : -1]
        }
        | {"failed": cell["failed"].sum()}
        for key, cell in draws.groupby(list(KEYS), sort=False)
    ]
    write_table(rows, options.out / "inference.csv")
    write_table(
        bootstrap_beside_sandwich(options.replications, options.jobs), options.out / "bootstrap.csv"
    )
