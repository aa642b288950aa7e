"""Measure bias, coverage, the size of tests, and how often IdentificationWarning fires."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from reporting import parser, replicate, write_table
from scipy import stats

import sarmcrm

SEVERITIES = {"gamma": stats.gamma(2), "lognormal": stats.lognorm(1.2)}  # both are fitted as gamma
# Mean counts, each with enough policies for about 250 or more to have two claims.
POLICIES = {0.05: 200_000, 0.14: 30_000, 0.3: 10_000, 2.0: 1500}


def fgm_book(rng, mean, size, theta01, among, covariates=False):
    """Poisson counts, and claims as ranks, drawn without sarmcrm's simulator."""
    x = rng.normal(size=size) * covariates
    mu = mean * np.exp(0.4 * x - 0.08 * covariates)
    policies = pd.DataFrame({"policy_id": np.arange(size), "x": x, "n": rng.poisson(mu)})
    claimants = policies[policies["n"] > 0]
    n, ranked = claimants["n"], stats.poisson(mu[claimants.index], loc=int(among == "claims"))
    rank = ranked.cdf(n) - rng.random(len(n)) * ranked.pmf(n)
    indicator = np.where(rng.random(len(n)) > rank, 1, -1)
    w = np.repeat(theta01 * indicator + rng.choice([-0.45, 0.45], len(n)), n)
    # The density 1 + w (1 - 2 u) mixes those of the smaller and the larger of two uniforms.
    smaller, larger = np.sort(rng.random((2, len(w))), axis=0)
    u = np.where(rng.random(len(w)) < (1 + w) / 2, smaller, larger)
    return policies, claimants.loc[claimants.index.repeat(n), ["policy_id", "x"]].assign(u=u)


def model_of(policies, claims, terms="1", estimator=sarmcrm.StepwiseCRM, **options):
    arguments = {"sev_formula": f"amount ~ {terms}", "claims": claims, "on": "policy_id"}
    return estimator.from_formula(f"n ~ {terms}", policies, **arguments, **options)


def covers(results, name, truth):
    """An estimate on a boundary has no interval, which counts as a miss."""
    return abs(results.params[name] - truth) < 1.96 * results.bse[name]


def one_setting(rng, among, mean, truth, theta01, covariates):
    policies, claims = fgm_book(rng, mean, POLICIES[mean], theta01, among, covariates)
    claims["amount"] = SEVERITIES[truth].ppf(claims["u"]) * np.exp(0.3 * claims["x"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model_of(policies, claims, "x" if covariates else "1", among=among, order=1).fit()
    return {
        "estimate": results.params["theta01"],
        "covers": covers(results, "theta01", theta01),
        "rejects": results.test_independence().pvalue < 0.05,
        "warns": any(w.category is sarmcrm.IdentificationWarning for w in caught),
        "failed": not results.converged,
    }


def settings(among, replications, options):
    designs = [(truth, theta01, False) for truth in SEVERITIES for theta01 in (0.0, 0.4)]
    designs += [("gamma", 0.4, True), ("lognormal", 0.0, True)]
    keys = ["among", "mean", "truth", "theta01", "covariates"]
    cells = [dict(zip(keys, (among, mean, *d))) for mean, d in product(POLICIES, designs)]
    draws = replicate(one_setting, cells, replications, options)
    for key, cell in draws.groupby(keys[1:], sort=False):
        row = dict(zip(keys[1:], key)) | {
            "mean estimate": f"{cell['estimate'].mean():.2f}",
            "interval covers": f"{cell['covers'].mean():.3f}",
            "independence rejected": f"{cell['rejects'].mean():.3f}",
        }
        if among == "policies":
            missed = cell["warns"][~cell["covers"]]
            row["warns"] = f"{cell['warns'].mean():.2f}"
            row["warns where it misses"] = f"{missed.sum()} of {len(missed)}"
        yield row | {"failed": cell["failed"].sum()}


MARGINS = stats.poisson(1.5), stats.gamma(2)
COPULAS = {
    "sarmanov": (sarmcrm.SarmanovCRM, {"theta01": 0.3, "theta12": 0.5, "theta012": 0.0}),
    "gaussian": (sarmcrm.GaussianCRM, {"rho01": 0.2, "rho12": 0.3}),
}


def one_copula(rng, truth, fitted):
    law_class, values = COPULAS[truth]
    law = law_class(*MARGINS, **values, among="claims")
    tables, options = law.rvs(1500, rng), {"copula": fitted, "among": "claims"}
    model = model_of(*tables, estimator=sarmcrm.FullLikelihoodCRM, **options)
    full, stepwise = model.fit(), model_of(*tables, **options).fit()
    row = {"failed": not full.converged, "premium": full.predict().iloc[0] / law.mean()}
    for name in COPULAS[fitted][1]:
        row |= {name: full.params[name], f"{name} error": full.bse[name]}
        row[f"{name} stepwise"] = stepwise.params[name]
        if truth == fitted:
            row[f"{name} covers"] = covers(full, name, values[name])
    if truth == fitted:
        null = model.fit(full.params, fixed=dict(list(values.items())[:1]))
        row["ratio test rejects"] = full.compare_lr_test(null)[1] < 0.05
    return row


def copulas(replications, options):
    cells = [{"truth": truth, "fitted": fitted} for truth, fitted in product(COPULAS, repeat=2)]
    draws = replicate(one_copula, cells, replications, options)
    for (truth, fitted), cell in draws.groupby(["truth", "fitted"], sort=False):
        for place, name in enumerate(COPULAS[fitted][1]):
            row = {
                "truth": truth,
                "parameter": name,
                "true value": COPULAS[truth][1].get(name, ""),
                "mean": f"{cell[name].mean():.3f}",
                "spread": f"{cell[name].std():.3f}",
                "mean error": f"{cell[f'{name} error'].mean():.3f}",
                "stepwise spread": f"{cell[f'{name} stepwise'].std():.3f}",
                "on a boundary": f"{cell[f'{name} error'].isna().mean():.3f}",
            }
            if truth == fitted:
                row["covers"] = f"{cell[f'{name} covers'].mean():.3f}"
            if place == 0:
                if truth == fitted:
                    row["LR test rejects"] = f"{cell['ratio test rejects'].mean():.3f}"
                row["premium / truth"] = f"{cell['premium'].mean():.3f}"
                row["failed"] = str(cell["failed"].sum())
            yield row


MIXTURE = {
    "sev_Intercept": np.log(300),
    "sev_log_sigma_1": np.log(0.4),
    "sev_log_odds_2": np.log(3 / 7),
    "sev_log_scale_2": np.log(10),
    "sev_log_sigma_2": np.log(0.8),
    "sev_log_odds[1000]": np.log(1 / 4),
    "theta01": 0.4,
}


def one_mixture(rng):
    policies, claims = fgm_book(rng, 1.5, 3000, 0.4, "claims")
    x = np.sort(np.append(np.geomspace(10, 1e6, 20_000), [1000 - 1e-9, 1000]))
    parts = 0.7 * stats.lognorm.cdf(x, 0.4, scale=300) + 0.3 * stats.lognorm.cdf(x, 0.8, scale=3000)
    claims["amount"] = np.interp(claims["u"], 0.8 * parts + 0.2 * (x >= 1000), x).round(2)
    options = {"sev_family": "mixture", "fixed_amounts": "auto", "among": "claims", "order": 1}
    results = model_of(policies, claims, **options).fit()
    row = {"two parts": len(results.model.sev_family.parts) == 2}
    for name, truth in MIXTURE.items():
        row |= {name: results.params[name], f"{name} error": results.bse[name]}
        row[f"{name} covers"] = covers(results, name, truth)
    return row


def mixtures(replications, options):
    draws = replicate(one_mixture, [{}], replications, options)
    for name, truth in MIXTURE.items():
        yield {
            "parameter": name,
            "true value": f"{truth:.3f}",
            "mean": f"{draws[name].mean():.3f}",
            "spread": f"{draws[name].std():.3f}",
            "mean error": f"{draws[f'{name} error'].mean():.3f}",
            "covers": f"{draws[f'{name} covers'].mean():.3f}",
        }
    yield {"parameter": "share with two parts chosen", "mean": f"{draws['two parts'].mean():.3f}"}


def one_shrinkage(rng, spread, policies_per_level):
    levels, size = 300, 300 * policies_per_level
    effects, make = rng.normal(0, spread, (2, levels)), np.arange(size) % levels
    n = rng.poisson(0.2 * np.exp(effects[0, make]))
    policies = pd.DataFrame({"policy_id": np.arange(size), "make": make, "n": n})
    owner = np.repeat(np.arange(size), n)
    amounts = rng.gamma(2, np.exp(effects[1, make[owner]]))
    claims = pd.DataFrame({"policy_id": owner, "amount": amounts})
    results = model_of(policies, claims, "shrink(make)", among="claims", order=1).fit()
    row = {}
    for side, prefix, truth in zip(("count", "severity"), ("freq", "sev"), effects):
        names = results.params.filter(like=f"{prefix}_shrink").index
        row[f"{side}: covers"] = covers(results, names, truth).mean()
        row[f"{side}: sd of levels"] = results.params[names].std()
    return row


def shrinkage(replications, options):
    keys = ["spread", "policies_per_level"]
    cells = [dict(zip(keys, values)) for values in product((0.3, 0.0), (10, 100))]
    draws = replicate(one_shrinkage, cells, replications, options)
    table = draws.groupby(keys, sort=False).mean().round(3).reset_index()
    return table.rename(columns={"spread": "true sd", "policies_per_level": "policies per level"})


DEDUCTIBLES = [0.0, 250.0, 500.0, 1000.0, 2000.0]


def one_truncation(rng, among, theta01):
    """All losses are dependent, and the fit sees only those above each policy's deductible."""
    policies, claims = fgm_book(rng, 0.8, 100_000, theta01, among)
    claims["amount"] = np.minimum(stats.lognorm.ppf(claims["u"], 1.2, scale=900), 20_000)
    true_premiums = [(claims["amount"] - d).clip(lower=0).sum() / 100_000 for d in DEDUCTIBLES]
    policies["own"] = rng.choice(DEDUCTIBLES, len(policies))
    seen = claims[claims["amount"] > policies["own"].to_numpy()[claims["policy_id"]]]
    results = sarmcrm.StepwiseCRM.from_formula(
        "~ C(own)",
        policies,
        sev_formula="amount ~ 1",
        claims=seen,
        on="policy_id",
        deductible="own",
        limit=20_000,
        sev_family="lognormal",
        among=among,
        order=1,
    ).fit()
    errors = results.predict({"own": DEDUCTIBLES}, limit=20_000, payment=True) / true_premiums - 1
    row = {f"premium error at {d:.0f}, %": 100 * error for d, error in zip(DEDUCTIBLES, errors)}
    return {"fitted": results.params["theta01"]} | row


def deductibles(replications, options):
    keys = ["among", "theta01"]
    cells = [dict(zip(keys, values)) for values in product(("policies", "claims"), (0.5, -0.5))]
    means = replicate(one_truncation, cells, replications, options).groupby(keys, sort=False).mean()
    return means.round(dict.fromkeys(means, 1) | {"fitted": 2}).reset_index()


def bootstrap(replications, options):
    policies, claims = sarmcrm.SarmanovCRM(stats.poisson(2), stats.gamma(2), 0.36, 0.36, 0).rvs(
        5000, 0
    )
    results = sarmcrm.StepwiseCRM(
        policies.n, amounts=claims.amount, policy_index=claims.policy_id
    ).fit()
    _, spread, _ = results.bootstrap(replications, rng=1, n_jobs=options.jobs)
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


# Each table's function, and its number of replications.
TABLES = {
    "among-claims": (partial(settings, "claims"), 1000),
    "among-policies": (partial(settings, "policies"), 200),
    "copulas": (copulas, 400),
    "mixture": (mixtures, 300),
    "shrinkage": (shrinkage, 100),
    "deductibles": (deductibles, 20),
    "bootstrap": (bootstrap, 1000),
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments.add_argument("--replications", type=int, help="in place of each table's own")
    arguments.add_argument("--jobs", type=int, default=-1)
    options = arguments.parse_args()
    for name in options.tables:
        function, replications = TABLES[name]
        rows = pd.DataFrame(function(options.replications or replications, options))
        write_table(rows.fillna(""), options.out / f"{name}.csv")
