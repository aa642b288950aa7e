"""The work that speed.py times. Each call of this file runs one contender on one book.

A contender takes the tables and returns the function to time. Libraries are imported inside it, so
that a process's peak memory holds no rival's.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, nullcontext

import books
import numpy as np


def ours(policies, claims, terms, estimator="StepwiseCRM", exposure="years", **options):
    import sarmcrm

    def run():
        arguments = {"sev_formula": f"amount ~ {terms}", "claims": claims, "on": "policy_id"}
        model = getattr(sarmcrm, estimator).from_formula(
            f"n ~ {terms}", policies, exposure=exposure, **arguments, **options
        )
        results = model.fit()
        assert results.converged
        results.bse.sum()
        return results

    return run


def after_the_fit(policies, claims, call, **options):
    return getattr(ours(policies, claims, **options)(), call)


def capital_of_covers(policies, claims, together, **options):
    import sarmcrm

    covers = {}
    for name, own in claims.groupby(np.where(claims.index % 3, "small", "large")):
        counts = np.bincount(own["policy_id"], minlength=len(policies))
        covers[name] = ours(policies.assign(n=counts), own, **options)()
    books = [sarmcrm.combine(covers)] if together else covers.values()
    return lambda: [book.risk_measures(parameter_risk=True) for book in books]


def capital_of_a_few(policies, claims, **options):
    results = ours(policies, claims, **options)()
    return lambda: results.aggregate(policies[:71].assign(years=25.0), parameter_risk=True)


def cross_validation(policies, claims, **options):
    model = ours(policies, claims, **options)().model
    return lambda: model.cross_validate(rng=0, progress=False)


def pricing(policies, claims, by_table, **options):
    results = ours(policies, claims, **options)()
    tariff = results.rating_table() if by_table else results
    return lambda: tariff.predict(policies)


def annual_layers(policies, claims, one_at_a_time=0, **options):
    results = ours(policies, claims, **options)()
    policies["retention"] = np.resize([500.0, 1000.0, 2500.0, 5000.0], len(policies))
    if not one_at_a_time:
        return lambda: results.predict(policies, annual_deductible="retention", annual_limit=2e4)
    rows = [policies.iloc[[i]] for i in range(one_at_a_time)]
    return lambda: [results.get_distribution(row).aggregate().stop_loss(1000) for row in rows]


def balance_check(policies, claims, **options):
    from sarmcrm._analysis.segment_balance import imbalance

    fitted = ours(policies, claims, **options)()._fitted
    return lambda: imbalance(fitted.with_params(fitted.estimates.params))  # which forgets the first


def from_totals(policies, claims, terms):
    import sarmcrm

    policies["total"] = np.bincount(claims["policy_id"], claims["amount"], len(policies))
    options = {"sev_formula": f"total ~ {terms}", "exposure": "years"}
    return lambda: sarmcrm.TotalsCRM.from_formula(f"n ~ {terms}", policies, **options).fit().bse


def renewals(policies, claims, **options):
    results = ours(policies, claims, **options)()
    rows = policies[policies["year"] == 2024].assign(year=2025)
    return lambda: results.experience("client", "year").predict(rows)


def one_large_law(policies, claims, mean):
    from scipy import stats

    import sarmcrm

    return sarmcrm.SarmanovCRM(stats.poisson(mean), stats.lognorm(2), 0.36, 0.36, 0).aggregate


def statsmodels_glms(policies, claims, terms):
    import statsmodels.api as sm

    def run():
        family, exposure = sm.families.Poisson(), policies["years"]
        counts = sm.GLM.from_formula(f"n ~ {terms}", policies, family=family, exposure=exposure)
        counts.fit(cov_type="HC0").bse.sum()
        joined, family = claims.merge(policies), sm.families.Gamma(sm.families.links.Log())
        sizes = sm.GLM.from_formula(f"amount ~ {terms}", joined, family=family)
        sizes.fit(cov_type="cluster", cov_kwds={"groups": joined["policy_id"]}).bse.sum()

    return run


def glum_glms(policies, claims, terms, threads=None):
    from glum import GeneralizedLinearRegressor as Regressor
    from threadpoolctl import threadpool_limits

    threadpool_limits(threads)

    def run():
        options = {"alpha": 0, "drop_first": True}
        counts = Regressor(family="poisson", formula=f"n ~ {terms}", **options)
        counts.fit(policies, offset=np.log(policies["years"]))
        sizes = Regressor(family="gamma", formula=f"amount ~ {terms}", **options)
        sizes.fit(claims.merge(policies))

    return run


def paper_recipe(policies, claims):
    """L-BFGS-B with numerical gradients from three starts, and no standard errors."""
    from scipy import optimize, stats

    def run():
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


@contextmanager
def one_core_kept_busy():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            yield
        finally:
            other.kill()


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (book, *book_arguments), (contender, options) = json.loads(sys.argv[1])
    is_busy = options.pop("busy", False)
    run = globals()[contender](*getattr(books, book)(*book_arguments), **options)
    with one_core_kept_busy() if is_busy else nullcontext():
        start = time.perf_counter()
        run()
        seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "GiB": peak_gib()}))
