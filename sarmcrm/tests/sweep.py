"""Invariants that must hold for any combination of options, on a book drawn to suit them.

The tests check a few combinations. For a long run, give a seed and a number of combinations:

    python -m sarmcrm.tests.sweep 1 100

A new option joins by an entry in OPTIONS, and a new output by one in `figures`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm._analysis.shock import shock_from
from sarmcrm.families import Mixture
from sarmcrm.tests.helpers import reopened

SWITCH = (False, True)
OPTIONS = {
    "estimator": ("StepwiseCRM", "StepwiseCRM", "FullLikelihoodCRM", "MarginFirstCRM", "TotalsCRM"),
    "among": ("claims", "claims", "policies"),
    "copula": ("sarmanov", "sarmanov", "gaussian"),
    "freq_family": ("poisson", "negbin"),
    "sev_family": ("gamma", "lognormal", "weibull", "two parts"),
    "tail": SWITCH,
    "heap": SWITCH,
    "deductible": SWITCH,
    "limit": SWITCH,
    "weights": SWITCH,
    "clusters": SWITCH,
    "shrink": SWITCH,
    "smooth": SWITCH,
    "peril": SWITCH,
    "sev_offset": SWITCH,
    "sev_fit": (None, "mean", "joint"),
    "quarters": SWITCH,
    "gaps": SWITCH,
    "curve": ("", ", monotone='increasing'", ", by=zone", ", by=zone, monotone='decreasing'"),
}
# What is left to TotalsCRM of the options that need single claims.
FOR_TOTALS = {"among": "claims", "copula": "sarmanov", "sev_family": "gamma"}
FOR_TOTALS |= dict.fromkeys(["tail", "heap", "deductible", "limit", "peril"], False)
RATE = 7.5  # the other currency's units in one of the book's own


def draw_options(rng, **chosen):
    options = {name: values[rng.integers(len(values))] for name, values in OPTIONS.items()}
    options |= chosen
    if options["estimator"] == "TotalsCRM":
        return options | FOR_TOTALS
    if options["among"] == "claims" and options["estimator"] != "FullLikelihoodCRM":
        return options
    return options | {"tail": False, "sev_fit": None}


def draw_book(rng, options, size=1200):
    """A shared risk level makes the counts and the sizes depend on each other."""
    zone, make = rng.integers(3, size=size), rng.integers(8, size=size)
    policies = pd.DataFrame(
        {
            "id": np.arange(size),
            "age": rng.integers(20, 70, size),
            "zone": np.array(["north", "south", "west"])[zone],
            "make": make,
            "years": rng.choice([0.5, 1.0], size),
            "broker": rng.integers(size // 4, size=size),
            "year": np.arange(size) % 4,
            "copies": rng.integers(1, 4, size) if options["weights"] else 1,
            "floor": rng.choice([0.0, 150.0, 300.0], size) * options["deductible"],
            "cap": rng.choice([6000.0, 15_000.0], size) if options["limit"] else np.inf,
            "index": rng.choice([0.0, 0.2], size) * options["sev_offset"],
        }
    )
    risk = rng.gamma(3, 1 / 3, size)
    frequency = np.exp(0.3 * (zone == 1) + (policies.age - 45) ** 2 / 1500 + (make - 4) / 12)
    owner = np.repeat(np.arange(size), rng.poisson(policies.years * risk * frequency))
    is_fire = rng.random(len(owner)) < np.array([0.15, 0.2, 0.45])[zone[owner]]
    if options["sev_family"] in ("gamma", "weibull"):
        sizes = rng.gamma(1.5, 700, len(owner))
    else:
        sizes = rng.lognormal(6.5, 0.6, len(owner))
    if options["sev_family"] == "two parts":
        sizes *= rng.choice([1, 6], len(owner), p=[0.7, 0.3])
    log_scale = policies["index"] + 0.2 * (zone == 2) + 0.25 * np.log(risk) + (make - 4) / 20
    amounts = sizes * np.exp(log_scale.to_numpy()[owner] + is_fire * options["peril"])
    if options["heap"]:
        amounts[rng.random(len(owner)) < 0.15] = 1000.0
    claims = pd.DataFrame({"id": owner, "cause": np.where(is_fire, "fire", "leak")})
    claims["amount"] = np.minimum(amounts, policies.cap.to_numpy()[owner])
    claims = claims[amounts > policies.floor.to_numpy()[owner]]
    if options["quarters"]:
        policies["year"] = pd.period_range("2023Q3", periods=4, freq="Q")[policies.year]
    if options["gaps"]:
        policies["age"] = policies.age.mask(policies.id % 50 == 49)
    return policies.assign(n=np.bincount(claims.id, minlength=size)), claims


def with_their_totals(policies, claims):
    totals = claims.groupby("id").amount.sum()
    return policies.assign(amount=policies.id.map(totals).fillna(0))


def is_of_totals(results):
    return isinstance(results.model, sarmcrm.TotalsCRM)


def fit(options, policies, claims):
    terms = f"smooth(age{options['curve']})" if options["smooth"] else "age"
    terms += " + zone" + " + shrink(make)" * options["shrink"]
    columns = {"deductible": "floor", "limit": "cap", "sev_offset": "index"}
    keywords = {keyword: column for keyword, column in columns.items() if options[keyword]}
    if options["estimator"] == "TotalsCRM":
        policies = with_their_totals(policies, claims)
    else:
        family = options["sev_family"]
        keywords |= {
            "claims": claims,
            "on": "id",
            "among": options["among"],
            "copula": options["copula"],
            "sev_family": Mixture("lognormal", "lognormal") if family == "two parts" else family,
            "fixed_amounts": "auto" if options["heap"] else None,
            "tail": "pareto" if options["tail"] else None,
        }
    model = getattr(sarmcrm, options["estimator"]).from_formula(
        f"n ~ {terms}",
        policies,
        sev_formula=f"amount ~ {terms}" + " + cause" * options["peril"],
        exposure="years",
        freq_family=options["freq_family"],
        sev_fit=options["sev_fit"],
        freq_weights="copies" if options["weights"] else None,
        **keywords,
    )
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "broker"}}
    return model.fit(**clusters if options["clusters"] else {})


def in_other_money(policies):
    return policies.assign(floor=policies.floor * RATE, cap=policies.cap * RATE)


def rewritten(policies, claims, rng):
    """The same book with a row for each copy, in another currency and another order."""
    rows = policies.loc[policies.index.repeat(policies.copies)].assign(copies=1)
    rows = rows.assign(original=rows.id, id=np.arange(len(rows)))
    claims = claims.rename(columns={"id": "original"}).merge(rows[["original", "id"]])
    tables = in_other_money(rows), claims.assign(amount=claims.amount * RATE)
    return [table.iloc[rng.permutation(len(table))] for table in tables]


def figures(results, quotes, hold_out, money=1.0, with_data=True):
    """Outputs in the book's own currency."""
    if is_of_totals(results):
        validation = results.validate(with_their_totals(*hold_out))
    else:
        validation = results.validate(*hold_out, limit=4000 * money)
    found = {
        "dependence": 1 + results.params.filter(regex="^(theta|rho)01$"),
        "premiums": results.get_prediction(quotes).summary_frame() / money,
        "variances": results.predict(quotes, "var") / money**2,
        "balance": results.balance,
        "shrunk terms": 1 + results.wald_test_terms().table.pvalue.filter(like="shrink"),
        "validation": validation.table.loc[["balance", "gini"], ["fitted", "glm"]],
        "mean claims": validation.by("zone", "severity")[["actual", "expected", "std_err"]] / money,
        "by zone": validation.by("zone")[["actual", "expected", "glm", "std_err"]] / money,
    }
    annual = {"annual_deductible": 1500 * money, "annual_limit": 9000 * money}
    found["an annual layer"] = results.predict(quotes, **annual) / money
    twice = sarmcrm.combine({"one": results, "other": results})
    limit = {} if is_of_totals(results) else {"limit": 20_000 * money}
    found["two covers"] = (
        twice.aggregate(quotes.assign(copies=1), shock=0.1, **limit).tvar(0.99) / money
    )
    if not is_of_totals(results):
        found["a layer"] = results.predict(quotes, deductible=900 * money, payment=True) / money
        if with_data:
            layers = results.layer_costs([2000 * money])
            found["layers"] = layers[["expected", "actual", "std_err"]] / money
    if with_data:
        rating = results.experience("broker", "year", fixed={"prior_claims": 3, "decay": 0.8})
        found["shock"] = shock_from("year", {"": results._fitted}, None).size
        found["renewals"] = rating.predict(quotes) / money
        terms = {} if is_of_totals(results) else {"limit": 4000 * money}
        flat = results.rating_table(balanced=True, **terms).to_frame(flat=True)
        found["rating table"] = sarmcrm.RatingTable.from_frame(flat).predict(quotes) / money
        segments = results.segment_balance(["zone", "age"])
        found["segments"] = segments[["actual", "expected", "std_err"]] / money
        found["relativities"] = results.relativities()[["premium", "ci_upper"]]
    return found


def assert_same(found, expected, rtol, label):
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=rtol, err_msg=f"{label}: {name}")


def check_two_routes(results, policies, rng):
    premiums, weights = results.predict(), policies.copies
    if not is_of_totals(results):
        assert_allclose(results.layer_costs().expected.sum(), weights @ premiums, rtol=1e-6)
    pieces = results.predict(which="count") * results.predict(which="observed")
    assert_allclose(pieces, premiums, rtol=1e-6)
    assert_allclose(results.get_distribution(0).mean(), premiums[0], rtol=1e-6)
    table_with_amounts = 0 if is_of_totals(results) else 1
    simulated = [results.simulate(rng)[table_with_amounts].amount.sum() for _ in range(10)]
    error = np.sqrt(results.predict(which="var").sum() / len(simulated))
    assert abs(np.mean(simulated) - premiums.sum()) < 4.5 * error, "simulation"


def check(seed, **chosen):
    rng = np.random.default_rng(seed)
    options = draw_options(rng, **chosen)
    book, hold_out = draw_book(rng, options), draw_book(rng, options, size=400)
    quotes = book[0][:4]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sarmcrm.SarmCRMWarning)
        results = fit(options, *book)
        ours = figures(results, quotes, hold_out)
        check_two_routes(results, book[0].dropna(), rng)
        loaded = reopened(results, remove_data=True)
        assert_same(figures(loaded, quotes, hold_out, with_data=False), ours, 1e-9, "saved")
        twin = fit(options, *rewritten(*book, rng))
        theirs = figures(twin, in_other_money(quotes), rewritten(*hold_out, rng), RATE)
        assert_same(theirs, ours, 1e-3, "rewritten")


if __name__ == "__main__":
    seed, number = map(int, sys.argv[1:])
    failures = 0
    for k in range(number):
        try:
            check([seed, k])
        except Exception as error:
            failures += 1
            print(
                f"{k} fails with {draw_options(np.random.default_rng([seed, k]))}: {error!r:.400}"
            )
    print(f"{number - failures} of {number} combinations hold")
    sys.exit(failures > 0)
