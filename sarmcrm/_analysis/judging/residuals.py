"""Randomised quantile residuals: the normal scores of each observation's rank under the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.laws import Predictor, count_law, laws_by_claim
from sarmcrm._arrays import group_starts, slices
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._typing import Array

KINDS = ("count", "observed", "conditional", "pair")
_ENDLESS_HAZARD = 700.0  # exp(-700) is about the least that a float can hold
_CLAIMS_AT_ONCE = 20_000  # each needs a value at every latent level


def residuals(
    layout: ParameterLayout, params: Array, data: Portfolio, kind: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Normal scores, and the policy ("count") or claim of each.

    A claim's tail probability is the sum over latent levels of P(level | what is given) times
    P(X > x | level). An observation that holds an interval of ranks gets a random place in it.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    # A stream of its own, or data simulated from the same seed would be correlated with it.
    rng = np.random.default_rng(rng.integers(2**63))
    if kind == "count":
        count = count_law(layout, params, Predictor(data.count_design, data.count_offset))
        tail = count.sf(data.counts) + rng.random(len(data.counts)) * count.pmf(data.counts)
        return _normal_scores(tail), np.arange(len(tail))

    laws = laws_by_claim(layout, params, data)
    among = layout.spec.among
    (severity,) = laws.perils.laws
    # A claim's ranks run between two hazards, which differ if it is censored or on a fixed amount.
    low = severity.hazard(data.amounts, "left")
    high = np.where(data.censored, _ENDLESS_HAZARD, severity.hazard(data.amounts))
    levels = laws.dependence.pooled_levels() if kind == "observed" else laws.dependence.levels(2)
    claims = given = np.arange(len(data.policy))
    if kind == "pair":
        # A random pair of each policy: its first two rows could have been sorted by amount.
        shuffled = np.lexsort([rng.random(len(claims)), data.policy])
        starts = group_starts(data.claim_rows)[data.claim_rows >= 2]
        given, claims = shuffled[starts], shuffled[starts + 1]
    tail = np.empty(len(claims))
    for part in slices(len(claims), _CLAIMS_AT_ONCE):
        rows = claims[part]
        count = laws.count.take(rows)
        if kind == "observed":
            weights = count.expected("claims", levels, among)
        else:
            weights = count.levels_given(data.counts[data.policy[rows]], levels, among)
        if kind == "pair":
            weights = weights * _likelihood_ratios(levels, low[given[part]], high[given[part]])
        from_here = np.sum(weights * _tails(levels, low[rows]), axis=0)
        beyond = np.sum(weights * _tails(levels, high[rows]), axis=0)
        mixed = beyond + rng.random(len(rows)) * (from_here - beyond)
        tail[part] = mixed / np.maximum(weights.sum(axis=0), 1e-300)
    return _normal_scores(tail), claims


def _tails(levels: LatentLevels, hazard: Array) -> Array:
    return levels.for_claims(levels.tail_basis(hazard)) * np.exp(-hazard)


def _likelihood_ratios(levels: LatentLevels, low: Array, high: Array) -> Array:
    """Up to a factor, the chance at each level of a claim with ranks between two hazards."""
    at_point = levels.for_claims(levels.density_basis(low))
    return np.where(high > low, _tails(levels, low) - _tails(levels, high), at_point)


def _normal_scores(tail: Array) -> Array:
    return -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))


def labelled_residuals(fitted: FittedModel, kind: str, rng: np.random.Generator) -> pd.Series:
    tables = fitted.tables
    scores, rows = residuals(fitted.layout, fitted.estimates.params, tables.portfolio, kind, rng)
    if kind == "count":
        return pd.Series(scores, tables.policies.frame.index, name=kind)
    order = np.argsort(tables.claim_positions[rows])
    return pd.Series(scores[order], tables.claims.frame.index[rows[order]], name=kind)
