"""The portfolios that speed.py fits. Each function gives a table of policies and one of claims."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

COVARIATES = [f"x{j}" for j in range(10)]
SMALL_FACTORS = [f"f{j}" for j in range(6)]


def numeric_book(size, alpha=0.0, heavy=False):
    """Ten numbers and a factor of 21 levels, with about 0.17 claims per policy."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({name: rng.normal(size=size) for name in COVARIATES})
    region = rng.integers(21, size=size)
    policies["region"] = pd.Series([f"R{j:02}" for j in range(21)]).take(region).array
    score = policies[COVARIATES].to_numpy() @ np.linspace(-0.15, 0.15, 10) + (region - 10) / 50
    return _with_claims(policies, score, 0.268, rng, alpha, heavy)


def factor_book(size, levels):
    """One number, six factors of 12 levels and one of `levels`, with 0.2 claims per policy."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"x": rng.normal(size=size)})
    score = 0.1 * policies["x"].to_numpy()
    for name, number in {**dict.fromkeys(SMALL_FACTORS, 12), "make": levels}.items():
        codes = rng.integers(number, size=size)
        policies[name] = pd.Categorical.from_codes(codes, [f"L{j:04}" for j in range(number)])
        score = score + rng.normal(0, 0.1, number)[codes]
    return _with_claims(policies, score, 0.32, rng)


def renewal_book(size):
    """The factor book as five years of holders, with a frailty each. One is a fleet of 10,000."""
    policies, _ = factor_book(size, 100)
    rng = np.random.default_rng(1)
    policies["client"] = np.maximum(np.arange(size) // 5, 9999)
    policies["year"] = 2020 + np.arange(size) % 5
    frailty = np.log(rng.gamma(2, 0.5, size // 5))[policies["client"]]
    return _with_claims(policies, 0.1 * policies["x"].to_numpy() + frailty, 0.32, rng)


def property_book(size):
    """Each policy has a deductible from a short list, and a limit of its own."""
    policies, claims = factor_book(size, 12)
    rng = np.random.default_rng(1)
    policies["deductible"] = rng.choice([50.0, 100.0, 250.0, 500.0], size)
    policies["limit"] = 1000 + rng.lognormal(8, 1, size)
    terms = policies.iloc[claims["policy_id"]]
    claims["amount"] = np.minimum(claims["amount"], terms["limit"].to_numpy())
    claims = claims[claims["amount"] > terms["deductible"].to_numpy()]
    policies["n"] = np.bincount(claims["policy_id"], minlength=size)
    return policies, claims


def _with_claims(policies, score, rate, rng, alpha=0.0, heavy=False):
    """Counts and claims with FGM dependence, drawn without sarmcrm's simulator."""
    size = len(policies)
    policies["policy_id"], policies["years"] = np.arange(size), rng.uniform(0.2, 1, size)
    # With FGM kernels an indicator picks the smaller or the larger of two independent draws.
    mean = rate * policies["years"].to_numpy() * np.exp(score)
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


def fremtpl2_split(folder):
    """Wüthrich and Merz's cleaning and split. The column ``is_test`` marks their test policies."""
    policies, claims = fremtpl2(folder)
    policies["n"] = policies["policy_id"].map(claims["policy_id"].value_counts()).fillna(0)
    policies = policies[policies["n"] <= 5].copy()
    for name, most in {"years": 1, "DrivAge": 90, "VehAge": 20, "BonusMalus": 150}.items():
        policies[name] = policies[name].clip(upper=most)
    policies["LogDensity"] = np.log(policies["Density"])
    test_ids = pd.read_csv(Path(folder) / "test-ids.csv.gz").iloc[:, 0]
    policies["is_test"] = policies["policy_id"].isin(test_ids)
    return policies, claims
