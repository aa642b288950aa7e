"""Books that our model does not describe, each with every policy's true premium."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import sarmcrm

RECOMMENDED = {
    "among": "claims",
    "freq_family": "negbin",
    "sev_family": "mixture",
    "tail": "pareto",
    "order": 1,
}
GAMMA = sm.families.Gamma(sm.families.links.Log())


class Book(NamedTuple):
    """`policies` has the true `premium`, and the `segment` by which a tariff is judged."""

    policies: pd.DataFrame
    claims: pd.DataFrame
    count: str = "cover"
    size: str = "cover"
    options: tuple = ()  # pairs of a keyword and its value
    glm_size: str = ""  # where a GLM cannot take `size`


def _policies(rng, size):
    cover = rng.integers(3, size=size)
    columns = {"id": np.arange(size), "cover": np.array(list("abc"))[cover]}
    return pd.DataFrame(columns | {"segment": columns["cover"]}), cover


def _owners(rng, frequency, size):
    return np.repeat(np.arange(size), rng.poisson(frequency, size))


def _lognormal(rng, mean, sigma):
    return mean * rng.lognormal(-(sigma**2) / 2, sigma, np.shape(mean))


def _tables(policies, owner, amounts, premium):
    sums = {"n": None, "total": amounts}
    sums = {name: np.bincount(owner, values, len(policies)) for name, values in sums.items()}
    return policies.assign(premium=premium, **sums), pd.DataFrame({"id": owner, "amount": amounts})


def different_shapes(rng, size):
    """The covers have 15%, 40% and 70% of large claims."""
    policies, cover = _policies(rng, size)
    share = np.array([0.15, 0.4, 0.7])[cover]
    owner = _owners(rng, 0.3, size)
    is_large = rng.random(len(owner)) < share[owner]
    amounts = _lognormal(rng, np.where(is_large, 4000, 500), np.where(is_large, 0.8, 0.4))
    return Book(*_tables(policies, owner, amounts, 0.3 * (500 + 3500 * share)))


def flat_peril(rng, size):
    """Glass costs the same on every car, and other damage grows with the car's value."""
    policies, _ = _policies(rng, size)
    value = rng.lognormal(0, 0.6, size)
    policies = policies.assign(value=value, segment=pd.qcut(value, 5, labels=False))
    owner = _owners(rng, 0.3, size)
    is_glass = rng.random(len(owner)) < 0.4
    means = np.where(is_glass, 400, 3000 * value[owner])
    amounts = _lognormal(rng, means, np.where(is_glass, 0.25, 1.0))
    premium = 0.3 * (0.4 * 400 + 0.6 * 3000 * value)
    return Book(*_tables(policies, owner, amounts, premium), "1", "np.log(value)")


def fixed_in_one_segment(rng, size):
    """One cover settles 60% of its claims at 1,200, and the others settle none so."""
    policies, cover = _policies(rng, size)
    share, mean = np.array([0.6, 0, 0])[cover], np.array([3000, 600, 2000])[cover]
    owner = _owners(rng, 0.3, size)
    is_fixed = rng.random(len(owner)) < share[owner]
    amounts = np.where(is_fixed, 1200, _lognormal(rng, mean[owner], 1.0))
    return Book(*_tables(policies, owner, amounts, 0.3 * (1200 * share + mean * (1 - share))))


def thin_levels(rng, size):
    """Heavy tails on postcodes that have three claims each, and no effect.

    The segments are fifths by the postcode's own record, so a tariff that keeps noise misses them.
    """
    policies, cover = _policies(rng, size)
    postcode = rng.integers(size // 10, size=size)
    mean = np.array([1000, 1500, 2500])[cover]
    owner = _owners(rng, 0.3, size)
    ratios = 1.5 * rng.pareto(2.5, len(owner))  # Lomax, with a mean of 1
    record = pd.Series(ratios).groupby(postcode[owner]).mean().reindex(postcode, fill_value=1.0)
    segment = pd.qcut(record.rank(method="first").to_numpy(), 5, labels=False)
    policies = policies.assign(postcode=postcode, segment=segment)
    tables = _tables(policies, owner, ratios * mean[owner], 0.3 * mean)
    return Book(*tables, size="cover + shrink(postcode)", glm_size="cover")


def overdispersed_counts(rng, size):
    """Frequent claimants have small claims, and the counts are wrongly fitted as Poisson."""
    policies, cover = _policies(rng, size)
    frequency, mean = np.array([0.15, 0.3, 0.6])[cover], np.array([1000, 1500, 800])[cover]
    is_frequent = rng.random(size) < 0.05
    owner = _owners(rng, frequency * np.where(is_frequent, 10.5, 0.5), size)
    amounts = _lognormal(rng, (mean * np.where(is_frequent, 0.5, 1.5))[owner], 0.9)
    premium = frequency * mean * (0.05 * 10.5 * 0.5 + 0.95 * 0.5 * 1.5)
    return Book(*_tables(policies, owner, amounts, premium), options=(("freq_family", "poisson"),))


def rounded_and_capped(rng, size):
    """Losses are rounded up to a hundred and capped at 10,000, and the fit is told of neither."""
    policies, cover = _policies(rng, size)
    means = np.array([800, 2000, 5000])
    owner = _owners(rng, 0.3, size)
    amounts = np.minimum(100 * np.ceil(_lognormal(rng, means[cover][owner], 1.1) / 100), 10_000)
    # The mean of a whole number of hundreds is the sum of its survival function.
    laws = stats.lognorm(1.1, scale=means[:, None] * np.exp(-(1.1**2) / 2))
    paid = 100 * laws.sf(np.arange(0, 10_000, 100)).sum(axis=1)
    return Book(*_tables(policies, owner, amounts, 0.3 * paid[cover]))


def different_deductibles(rng, size):
    """Each cover has its own deductible, and losses of its own spread."""
    policies, cover = _policies(rng, size)
    deductible = np.array([100, 500, 1500])[cover]
    mean, sigma = np.array([1500, 2000, 3000])[cover], np.array([0.6, 1.2, 0.9])[cover]
    owner = _owners(rng, 0.4, size)
    losses = _lognormal(rng, mean[owner], sigma[owner])
    is_seen = losses > deductible[owner]
    # E[X; X > d] of a lognormal
    premium = 0.4 * mean * stats.norm.cdf(np.log(mean / deductible) / sigma + sigma / 2)
    tables = _tables(policies.assign(excess=deductible), owner[is_seen], losses[is_seen], premium)
    return Book(*tables, options=(("deductible", "excess"),))


BOOKS = {
    generator.__name__: generator
    for generator in (
        different_shapes,
        flat_peril,
        fixed_in_one_segment,
        thin_levels,
        overdispersed_counts,
        rounded_and_capped,
        different_deductibles,
    )
}


def recommended_model(book, **changes):
    return sarmcrm.StepwiseCRM.from_formula(
        f"n ~ {book.count}",
        book.policies,
        sev_formula=f"amount ~ {book.size}",
        claims=book.claims,
        on="id",
        **RECOMMENDED | dict(book.options) | changes,
    )


def totals_model(book, **changes):
    return sarmcrm.TotalsCRM.from_formula(
        f"n ~ {book.count}", book.policies, sev_formula=f"total ~ {book.size}", **changes
    )


def fit_and_listen(build, book, **changes):
    """The results, and whether the fit gave a BalanceWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sarmcrm.SarmCRMWarning)
        results = build(book, **changes).fit()
    return results, any(w.category is sarmcrm.BalanceWarning for w in caught)


def glm_premiums(book):
    policies = book.policies
    counts = smf.glm(f"n ~ {book.count}", policies, family=sm.families.Poisson()).fit()
    claims = book.claims.merge(policies, on="id")
    sizes = smf.glm(f"amount ~ {book.glm_size or book.size}", claims, family=GAMMA).fit()
    return counts.predict(policies) * sizes.predict(policies)


def worst_error(book, premiums):
    """The largest relative error of a segment's premiums, against the truth."""
    sums = book.policies.assign(charged=premiums).groupby("segment")[["charged", "premium"]].sum()
    return (sums["charged"] / sums["premium"] - 1).abs().max(skipna=False)
