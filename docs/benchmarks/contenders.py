"""The books and the fits that speed.py times. Each call of this file runs one contender.

It prints the seconds from data frames to standard errors, and the process's peak memory.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

COVARIATES = [f"x{j}" for j in range(10)]
TERMS = " + ".join([*COVARIATES, "C(region)"])
RATING = "C(Area) + VehPower + VehAge + DrivAge + BonusMalus + C(VehBrand) + C(VehGas) + C(Region)"


def large_book(size, alpha=0.0, heavy=False):
    """About 0.17 claims a policy with FGM dependence, drawn without sarmcrm's simulator."""
    from scipy import special

    rng = np.random.default_rng(0)
    policies = pd.DataFrame({name: rng.normal(size=size) for name in COVARIATES})
    region = rng.integers(21, size=size)
    policies["region"] = pd.Series([f"R{j:02}" for j in range(21)]).take(region).array
    policies["policy_id"], policies["years"] = np.arange(size), rng.uniform(0.2, 1, size)
    score = policies[COVARIATES].to_numpy() @ np.linspace(-0.15, 0.15, 10) + (region - 10) / 50
    # With FGM kernels an indicator picks the smaller or the larger of two independent draws.
    mean = 0.268 * policies["years"].to_numpy() * np.exp(score)
    frailty = rng.gamma(1 / alpha, alpha, (2, size)) if alpha else np.ones((2, 1))
    larger = rng.random(size) < 0.5
    policies["n"] = np.where(larger, *np.sort(rng.poisson(mean * frailty), axis=0)[::-1])
    owner = np.repeat(np.arange(size), policies["n"])
    chance = np.where(larger, 0.68, 0.32) + rng.choice([-0.2, 0.2], size)
    u = np.sort(rng.random((2, len(owner))), axis=0)
    u = np.where(rng.random(len(owner)) < chance[owner], u[1], u[0])
    if heavy:
        beta = special.betaincinv(1.2, 1.5, u)
        unit = np.sqrt(beta / (1 - beta))
    else:
        unit = special.gammaincinv(2, u) / 2
    return policies, pd.DataFrame(
        {"policy_id": owner, "amount": 1000 * np.exp(score[owner] / 2) * unit}
    )


def paper_book(size, mean=10):
    from scipy import stats

    import sarmcrm

    return sarmcrm.SarmanovCRM(stats.poisson(mean), stats.gamma(2), 0.36, 0.36, 0).rvs(size, rng=0)


def fleet_book(size):
    """A small book in which one fleet has `size` claims."""
    policies, claims = paper_book(1000, mean=1)
    amounts = np.random.default_rng(0).gamma(2, size=size)
    claims = pd.concat(
        [claims[claims.policy_id > 0], pd.DataFrame({"policy_id": 0, "amount": amounts})]
    )
    policies["years"] = np.where(policies.policy_id == 0, size, 1.0)
    policies.loc[0, "n"] = size
    return policies, claims


def fremtpl2(folder):
    policies, claims = (
        pd.read_csv(Path(folder) / f"freMTPL2{name}.csv.gz") for name in ("freq", "sev")
    )
    names = {"IDpol": "policy_id", "ClaimNb": "n", "Exposure": "years", "ClaimAmount": "amount"}
    return policies.rename(columns=names), claims.rename(columns=names)


def ours(estimator="StepwiseCRM", terms=TERMS, exposure="years", **options):
    import sarmcrm

    def run(policies, claims):
        arguments = {"sev_formula": f"amount ~ {terms}", "claims": claims, "on": "policy_id"}
        model = getattr(sarmcrm, estimator).from_formula(
            f"n ~ {terms}", policies, exposure=exposure, **arguments, **options
        )
        results = model.fit()
        assert results.converged
        return results.params["theta01"]

    return run


def statsmodels_glms():
    import statsmodels.api as sm

    def run(policies, claims):
        family, exposure = sm.families.Poisson(), policies["years"]
        counts = sm.GLM.from_formula(f"n ~ {TERMS}", policies, family=family, exposure=exposure)
        counts.fit(cov_type="HC0").bse.sum()
        joined, family = claims.merge(policies), sm.families.Gamma(sm.families.links.Log())
        sizes = sm.GLM.from_formula(f"amount ~ {TERMS}", joined, family=family)
        sizes.fit(cov_type="cluster", cov_kwds={"groups": joined["policy_id"]}).bse.sum()

    return run


def glum_glms():
    from glum import GeneralizedLinearRegressor as Regressor

    def run(policies, claims):
        options = {"alpha": 0, "drop_first": True}
        counts = Regressor(family="poisson", formula=f"n ~ {TERMS}", **options)
        counts.fit(policies, offset=np.log(policies["years"]))
        Regressor(family="gamma", formula=f"amount ~ {TERMS}", **options).fit(
            claims.merge(policies)
        )

    return run


def paper_recipe():
    """L-BFGS-B with numerical gradients from three starts, and no standard errors."""
    from scipy import optimize, stats

    def run(policies, claims):
        n, x = policies["n"].to_numpy(), claims["amount"].to_numpy()

        def loss(p):
            mean, shape, rate = np.exp(p[:3])
            support = np.arange(stats.poisson.isf(1e-10, mean) + 1)
            cdf = stats.poisson.cdf(support, mean)
            kappa = support @ np.diff(cdf * (1 - cdf), prepend=0) / mean
            law = stats.gamma(shape, scale=1 / rate)
            pooled = law.logpdf(x) + np.log1p(p[3] * kappa * (1 - 2 * law.cdf(x)))
            return -stats.poisson.logpmf(n, mean).sum() - pooled.sum()

        start = np.log([n.mean(), x.mean() ** 2 / x.var(), x.mean() / x.var()])
        bounds = [(-5, 5)] * 3 + [(-1, 1)]
        fits = [
            optimize.minimize(loss, [*start, t], method="L-BFGS-B", bounds=bounds)
            for t in (-0.5, 0, 0.5)
        ]
        return min(fits, key=lambda fit: fit.fun).x[3]

    return run


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (book, *book_arguments), (contender, options) = json.loads(sys.argv[1])
    run = globals()[contender](**options)
    tables = globals()[book](*book_arguments)
    start = time.perf_counter()
    theta01 = run(*tables)
    seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "GiB": peak_gib(), "theta01": theta01}))
