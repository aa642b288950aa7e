"""Simulated portfolios, for examples and experiments. No real policy is in them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sarmcrm._models.classes import StepwiseCRM
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._probability.copulas.copula import Dependence
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import FGM
from sarmcrm._probability.families.count_forms import NegativeBinomialForm, PoissonForm
from sarmcrm._probability.families.severity_forms import GammaForm
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.policies import draw_hazards
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm._typing import Seed

__all__ = ["motor_fit", "simulated_fleets", "simulated_motor", "simulated_renewals"]

# Each region's share of the book, and its effects on the log count and the log severity.
_REGIONS = {"city": (0.35, 0.0, 0.0), "rural": (0.25, -0.4, 0.15), "town": (0.4, -0.2, 0.05)}


def simulated_motor(
    size: int = 30_000,
    rng: Seed = None,
    *,
    theta01: float = -0.4,
    theta12: float = 0.5,
    theta012: float = 0.0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a motor portfolio from a coherent Sarmanov model with FGM kernels.

    Counts are negative binomial and claims are gamma. The true model has
    ``age + C(region)`` in both formulas, and ``exposure="years"``.

    Parameters
    ----------
    size : int
        The number of policies.
    rng : int or numpy.random.Generator, optional
    theta01, theta12, theta012 : float
        The dependence, which must be coherent.

    Returns
    -------
    policies : DataFrame
        Columns policy_id, age, region, years and n. ``attrs["truth"]`` holds the true parameters
        under their fitted names, and ``attrs["source"]`` says that the data are simulated.
    claims : DataFrame
        Columns policy_id and amount.

    Examples
    --------
    >>> from sarmcrm.datasets import simulated_motor
    >>> policies, claims = simulated_motor(1000, rng=0)
    >>> bool(policies["n"].sum() == len(claims)), policies.attrs["truth"]["theta01"]
    (True, -0.4)
    """
    thetas = np.array([theta01, theta12, theta012], dtype=float)
    dependence = Dependence(Sarmanov(FGM(), FGM()), thetas)
    dependence.require_coherent("be simulated")
    rng = np.random.default_rng(rng)
    share, count_effect, size_effect = np.array(list(_REGIONS.values())).T
    region = rng.choice(len(share), size, p=share)
    age = np.round(18 + 67 * rng.beta(2, 3, size)).astype(int)
    years = np.round(np.clip(rng.uniform(0.1, 4, size), 0.1, 3), 2)

    truth = {}
    means = {}
    for part, intercept, slope, effect in (
        ("freq", -0.4, -0.012, count_effect),
        ("sev", 7.6, 0.004, size_effect),
    ):
        truth[f"{part}_Intercept"] = intercept
        for name, value in list(zip(_REGIONS, effect))[1:]:  # the first region is the base
            truth[f"{part}_C(region)[T.{name}]"] = float(value)
        truth[f"{part}_age"] = slope
        means[part] = np.exp(intercept + slope * age + effect[region])
    alpha, shape = 0.6, 1.5
    truth |= {"freq_log_alpha": float(np.log(alpha)), "sev_log_shape": float(np.log(shape))}
    truth |= {"theta01": theta01, "theta12": theta12, "theta012": theta012}

    count = CountLaw(NegativeBinomialForm(), years * means["freq"], (alpha,))
    n, hazards = draw_hazards(count, dependence, size, rng)
    unit_severity = FamilySeverity(GammaForm(), np.log([shape]))
    severity = SeverityLaw(unit_severity, np.repeat(means["sev"], n))
    keys = np.arange(1, size + 1)
    names = np.array(list(_REGIONS), dtype=object)
    policies = pd.DataFrame(
        {"policy_id": keys, "age": age, "region": names[region], "years": years, "n": n}
    )
    amounts = np.maximum(np.round(severity.loss_at(hazards), 2), 0.01)  # whole cents, never zero
    claims = pd.DataFrame({"policy_id": np.repeat(keys, n), "amount": amounts})
    policies.attrs = {"source": "simulated", "truth": truth}
    claims.attrs = {"source": "simulated"}
    return policies, claims


def simulated_fleets(size: int = 30_000, rng: Seed = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate small fleets, with enough claims per policy for ``among="policies"``.

    This is the design of the paper's second experiment, with covariates added: Poisson counts
    with a mean of about 2, gamma claims of shape 2, FGM kernels, and the thetas (0.36, 0.36, 0).
    The true model has ``vehicle + area`` in both formulas. The area has no effect on the severity.

    Parameters
    ----------
    size : int
        The number of policies.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    policies : DataFrame
        Columns policy_id, vehicle, area and n, with the ``attrs`` of `simulated_motor`.
    claims : DataFrame
        Columns policy_id and amount.
    """
    truth = {
        "freq_Intercept": 0.9,
        "freq_vehicle[T.van]": -0.2,
        "freq_area[T.rural]": -0.3,
        "sev_Intercept": 8.0,
        "sev_vehicle[T.van]": -0.4,
        "sev_area[T.rural]": 0.0,
        "sev_log_shape": float(np.log(2)),
        "theta01": 0.36,
        "theta12": 0.36,
        "theta012": 0.0,
    }
    freq, sev, log_shape, thetas = np.split(np.array(list(truth.values())), [3, 6, 7])
    rng = np.random.default_rng(rng)
    van, rural = rng.random((2, size)) < 0.5
    design = np.column_stack([np.ones(size), van, rural])
    count = CountLaw(PoissonForm(), np.exp(design @ freq), ())
    n, hazards = draw_hazards(count, Dependence(Sarmanov(FGM(), FGM()), thetas), size, rng)
    unit_severity = FamilySeverity(GammaForm(), log_shape)
    severity = SeverityLaw(unit_severity, np.repeat(np.exp(design @ sev), n))
    keys = np.arange(1, size + 1)
    policies = pd.DataFrame(
        {
            "policy_id": keys,
            "vehicle": np.where(van, "van", "truck"),
            "area": np.where(rural, "rural", "city"),
            "n": n,
        }
    )
    amounts = np.maximum(np.round(severity.loss_at(hazards), 2), 0.01)  # whole cents, never zero
    claims = pd.DataFrame({"policy_id": np.repeat(keys, n), "amount": amounts})
    policies.attrs = {"source": "simulated", "truth": truth}
    claims.attrs = {"source": "simulated"}
    return policies, claims


def simulated_renewals(
    holders: int = 5000,
    years: int = 5,
    rng: int | np.random.Generator | None = None,
    *,
    prior_claims: float = 1.5,
    decay: float = 0.8,
    elasticity: float = -0.4,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate holders who renew each year up to 2024, and differ in ways that the tariff misses.

    Each year, a holder's hidden effect is drawn from its gamma law given the holder's past claims.
    `ExperienceRating` assumes just that, so the parameters given here are its true ones.

    Parameters
    ----------
    holders, years : int
    rng : int or Generator, optional
    prior_claims, decay, elasticity : float
        As in `ExperienceRating`.

    Returns
    -------
    policies : DataFrame
        One row per holder and year, with the columns policy_id, client, year, age and n.
    claims : DataFrame
        One row per claim, with the columns policy_id and amount.
    """
    rng = np.random.default_rng(rng)
    age = rng.integers(20, 70, holders)
    frequency = 0.4 * np.exp((45 - age) / 100)
    past_claims, past_expected = np.zeros((2, holders))
    effects = np.empty((years, holders))
    counts = np.empty((years, holders), np.int64)
    for year in range(years):
        # The effect's mean is (prior + past claims) / (prior + past expected claims).
        effects[year] = rng.gamma(prior_claims + past_claims, 1 / (prior_claims + past_expected))
        counts[year] = rng.poisson(frequency * effects[year])
        past_claims = decay * past_claims + counts[year]
        past_expected = decay * past_expected + frequency
    policies = pd.DataFrame(
        {
            "policy_id": np.arange(holders * years),
            "client": np.tile(np.arange(holders), years),
            "year": np.repeat(np.arange(2025 - years, 2025), holders),
            "age": np.tile(age, years),
            "n": counts.ravel(),
        }
    )
    owner = np.repeat(policies["policy_id"].to_numpy(), counts.ravel())
    # A claim has the mean 2 * 500, times its holder's effect to the power of the elasticity.
    amounts = rng.gamma(2, 500 * effects.ravel()[owner] ** elasticity)
    return policies, pd.DataFrame({"policy_id": owner, "amount": amounts})


def motor_fit() -> CRMResults:
    """Fit the README's model to ``simulated_motor(rng=0)``, for the examples in the manual.

    Returns
    -------
    CRMResults
        A ``StepwiseCRM`` among claims, with negative binomial counts and gamma sizes, each by age
        and region.
    """
    policies, claims = simulated_motor(rng=0)
    return StepwiseCRM.from_formula(
        "n ~ age + C(region)",
        policies,
        sev_formula="amount ~ age + C(region)",
        claims=claims,
        on="policy_id",
        exposure="years",
        freq_family="negbin",
        among="claims",
    ).fit()
