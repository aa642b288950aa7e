"""Books with a known truth, and models on them, that the tests of several modules use."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sarmcrm
from sarmcrm import CompositeCRM, MarginFirstCRM, StepwiseCRM
from sarmcrm.families import Mixture
from sarmcrm.tests.helpers import ignoring, motor_model, plain_model

each_estimator = pytest.mark.parametrize("estimator", [StepwiseCRM, CompositeCRM, MarginFirstCRM])


def renewal_tariff(policies, claims, **changes):
    with ignoring():
        options = {"freq_family": "negbin", "among": "claims", "order": 1} | changes
        return plain_model(policies, claims, formula="n ~ age", **options).fit()


PERIL_GROUPS = pd.DataFrame({"group": ["a", "b"]})


def fit_with_terms(policies, claims, terms, sev_terms, **options):
    formulas = {"formula": f"~ {terms}", "sev_formula": f"amount ~ {sev_terms}"}
    return plain_model(policies, claims, among="claims", order=1, **formulas, **options).fit()


def peril_book(shares, means, size=6000, rng=0):
    """One loss a policy on average. Row g of `shares` is group g's mix of exponential perils."""
    rng = np.random.default_rng(rng)
    group = np.arange(size) % 2
    owner = np.repeat(np.arange(size), rng.poisson(1, size))
    peril = np.sum(rng.random((len(owner), 1)) > np.cumsum(shares, axis=1)[group[owner]], axis=1)
    policies = pd.DataFrame({"policy_id": range(size), "group": np.array(["a", "b"])[group]})
    claims = pd.DataFrame({"policy_id": owner, "peril": np.array(list("xyz"))[peril]})
    return policies, claims.assign(amount=rng.exponential(np.array(means)[peril]))


NEW_POLICIES = pd.DataFrame(
    {"age": [25, 60], "region": ["town", "town"], "years": [0.5, 4]}, ["b", "a"]
)


def fit_for_rating(book, terms, **options):
    formulas = {"formula": f"n ~ {terms}", "sev_formula": "amount ~ region"}
    with ignoring():
        return motor_model(*book, among="claims", order=1, **formulas | options).fit()


def glm_book(rng, size=5000):
    """Independent Poisson counts and gamma claims, for which the two GLMs are the true model."""
    rng = np.random.default_rng(rng)
    policies = pd.DataFrame({"policy_id": range(size), "x": rng.integers(4, size=size)})
    policies["own"] = rng.choice([0.0, 700.0], size)
    owner = np.repeat(np.arange(size), rng.poisson(0.6 * np.exp(0.2 * policies.x)))
    amounts = rng.gamma(2, 500 * np.exp(0.3 * policies.x.to_numpy()[owner]))
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts})


def glm_book_model(policies, claims, **options):
    defaults = {"formula": "~ x", "sev_formula": "amount ~ x", "among": "claims", "order": 1}
    return plain_model(policies, claims, **defaults | options)


# Each policy's claims, in a book that is small enough to integrate by brute force.
TINY_AMOUNTS = [
    [],
    [0.7],
    [1.5],
    [4.0],
    [0.4, 2.2],
    [1.5, 4.0],
    [0.3, 0.9, 3.1],
    [0.5, 1.5, 4.0, 4.0, 2.7],
]
TINY_POLICIES = pd.DataFrame({"policy_id": range(len(TINY_AMOUNTS)), "n": map(len, TINY_AMOUNTS)})
TINY_CLAIMS = pd.DataFrame(
    {
        "policy_id": TINY_POLICIES.policy_id.repeat(TINY_POLICIES.n),
        "amount": np.concatenate(TINY_AMOUNTS),
    }
)


def thin_book(levels, size, spread, rng=0):
    """Few policies for each make. The third item holds the makes' true effects on both sides."""
    rng = np.random.default_rng(rng)
    effects = rng.normal(0, spread, (2, levels))
    make = np.append(np.arange(levels), rng.integers(levels, size=size - levels))
    policies = pd.DataFrame({"policy_id": range(size), "make": make, "x": rng.normal(size=size)})
    policies["n"] = rng.poisson(0.5 * np.exp(effects[0, make] + 0.2 * policies.x))
    owner = policies.policy_id.repeat(policies.n).to_numpy()
    amounts = rng.gamma(2, 500 * np.exp(effects[1, make[owner]]))
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts}), effects


def shrunk_fit(policies, claims, **options):
    formulas = {"formula": "n ~ x + shrink(make)", "sev_formula": "amount ~ shrink(make)"}
    return plain_model(policies, claims, among="claims", order=1, **formulas | options).fit()


TWO_PARTS = Mixture("lognormal", "lognormal")


def mixture_book(size, rng=0):
    """Uniform claims are turned into amounts through a table of the true distribution."""
    law = sarmcrm.SarmanovCRM(stats.poisson(1.5), stats.uniform(), 0.4, 0.4, 0, among="claims")
    policies, claims = law.rvs(size, rng)
    x = np.sort(np.append(np.geomspace(10, 1e6, 20_000), [1000 - 1e-9, 1000]))
    parts = 0.7 * stats.lognorm.cdf(x, 0.4, scale=300) + 0.3 * stats.lognorm.cdf(x, 0.8, scale=3000)
    amounts = np.interp(claims.amount, 0.8 * parts + 0.2 * (x >= 1000), x)
    return policies, claims.assign(amount=amounts.round(2))


def independent_book(amounts):
    """One claim on each of these policies, and as many policies without."""
    policies = pd.DataFrame({"policy_id": range(2 * len(amounts))})
    policies["n"] = 1 * (policies.policy_id < len(amounts))
    return policies, pd.DataFrame({"policy_id": range(len(amounts)), "amount": amounts})


def pooled_fit(amounts, **options):
    """A fit of these amounts alone, with no dependence and no covariates."""
    model = plain_model(*independent_book(amounts), among="claims", order=1, **options)
    return model.fit(fixed={"theta01": 0})


def lognormal_blend(size, weights, log_medians, sigmas):
    rng = np.random.default_rng(0)
    part = rng.choice(len(weights), size, p=weights)
    return np.exp(rng.normal(np.array(log_medians)[part], np.array(sigmas)[part]))


def heavy_book(size=4000, xi=0.6, rng=0):
    """Generalised Pareto losses whose scale follows x."""
    rng = np.random.default_rng(rng)
    policies = pd.DataFrame({"policy_id": range(size), "x": rng.normal(size=size)})
    policies["n"] = rng.poisson(0.8, size)
    owner = np.repeat(policies.index, policies.n)
    unit = stats.genpareto.rvs(xi, size=len(owner), random_state=rng)
    amounts = 1000 * unit * np.exp(0.3 * policies.x.to_numpy()[owner])
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts})


def tail_model(policies, claims, **options):
    defaults = {"sev_formula": "amount ~ x", "among": "claims", "tail": "pareto", "order": 1}
    return plain_model(policies, claims, **defaults | options)


def with_totals(policies, claims):
    """The policies with the total of their claims, as TotalsCRM takes them."""
    totals = claims.groupby("policy_id").amount.sum()
    return policies.assign(total=policies.policy_id.map(totals).fillna(0))


def totals_model(table, terms="age + region", **options):
    options = {"exposure": "years", "sev_formula": f"total ~ {terms}"} | options
    return sarmcrm.TotalsCRM.from_formula(f"n ~ {terms}", table, **options)


INDEPENDENT = {"theta01": 0, "theta12": 0, "theta012": 0}


def poisson_gamma_book(size=2000, rate=0.6, levels=20, spread=0.0, seed=0):
    """Poisson counts and independent gamma amounts. `truth` is the premium for one year."""
    rng = np.random.default_rng(seed)
    level = rng.integers(levels, size=size)
    means = rate * np.exp(spread * rng.normal(size=levels))[level]
    policies = pd.DataFrame({"policy_id": range(size), "k": level.astype(str), "truth": 2 * means})
    policies = policies.assign(x=rng.normal(size=size), years=rng.uniform(0.5, 1.5, size))
    policies["n"] = rng.poisson(means * policies.years)
    owner = np.repeat(np.arange(size), policies.n)
    return policies, pd.DataFrame({"policy_id": owner, "amount": rng.gamma(2, 1, len(owner))})


def quiet_fit(tables, estimator=StepwiseCRM, fit=None, **options):
    """A fit among claims that ignores the package's warnings. `fit` holds the options of fit()."""
    with ignoring():
        return plain_model(*tables, estimator, **{"among": "claims"} | options).fit(**fit or {})


def redrawn(policies, claims, unit, rng):
    """As many units as the book has, drawn with replacement, each with its policies and claims."""
    units = policies[unit].unique()
    drawn = pd.DataFrame({unit: rng.choice(units, len(units))}).merge(policies).reset_index()
    claims = drawn[["index", "policy_id"]].merge(claims)
    return [table.assign(policy_id=table["index"]) for table in (drawn, claims)]
