"""The prior of a penalised term: its density, its rule for tuning, and what it means for errors.

The levels b have the prior N(0, s^2), and the objective the penalty p |b|^2 / 2. The score of a
composite or misspecified likelihood has d times the variance that its Hessian H suggests, so the
right precision is p = d / s^2. With V the inverse of the penalised H, the Fellner-Schall update is

    s^2 = |b|^2 / (sum of e_j),    where e_j = 1 - p V_jj is level j's effective number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize, stats

from sarmcrm._data.formulas.formula import PenalisedTerm
from sarmcrm._typing import Array

if TYPE_CHECKING:
    from sarmcrm._estimation.optimisation.shrinkage import Round

LARGEST_PRECISION = 1e8  # levels within 0.01% of each other: no effect
LEAST_PRECISION = 0.04  # at a dispersion of 1, a prior sd of 5: next to no shrinkage


class Prior:
    """The normal prior. Another one overrides what differs."""

    def log_density(self, levels: Array, precision: float) -> tuple[Array, Array, Array]:
        """Each level's log density up to a constant, its slope, and minus its curvature."""
        return -precision * levels**2 / 2, -precision * levels, np.full(len(levels), precision)

    def retuned(self, term: Penalty, climbed: Round) -> tuple[float, float]:
        """The precision and the dispersion that a climb with the present ones points to."""
        dispersion = max(climbed.dispersion(term), 1.0)
        levels, old = climbed.params[term.columns], climbed.search.precisions[term.name]
        return _fixed_point(levels, climbed.variances(term), old, dispersion), dispersion

    def log_mean_factor(self, spread: float) -> float:
        """The log of a new level's expected factor, which is E[exp(b)] = exp(s^2 / 2)."""
        return spread**2 / 2


@dataclass(frozen=True, eq=False)
class Penalty(PenalisedTerm):
    """A penalised term under its full name, at its places among all the parameters."""

    prior: Prior


def _fixed_point(levels: Array, variances: Array, precision: float, dispersion: float) -> float:
    """Repeat the update as if the levels were independent, which needs no new fit.

    A level with the information h has the raw estimate b (h + p) / h, and e = h / (h + p).
    """
    known = variances > 0
    information = np.maximum(1 / variances[known] - precision, 0)
    pulls = levels[known] * (information + precision)

    def change(log_precision: float) -> float:
        """How far one update moves the log precision: to d (sum of e) / |b|^2."""
        inverse = 1 / (information + np.exp(log_precision))
        squares = max(np.sum((pulls * inverse) ** 2), 1e-300)
        updated = dispersion * (information @ inverse) / squares
        return np.log(max(updated, 1e-300)) - log_precision

    # The update can crawl for thousands of rounds. It ends at the nearest root in its direction,
    # which steps of a half in the log precision bracket.
    lowest, highest = np.log([LEAST_PRECISION, LARGEST_PRECISION])
    start = np.log(precision)
    direction = 1.0 if change(start) > 0 else -1.0
    while True:
        end = float(np.clip(start + direction / 2, lowest, highest))
        if direction * change(end) <= 0:
            return float(np.exp(optimize.brentq(change, start, end, xtol=1e-9)))
        if end in (lowest, highest):
            return LARGEST_PRECISION if end == highest else LEAST_PRECISION
        start = end


def expected_variance(information: Array, precision: float, dispersion: float) -> float:
    """The s^2 for standard errors: the mean of its estimate's normal law, cut off at zero.

    On thin levels the estimate is often near zero by chance, and intervals from it are too narrow.
    Raw levels have the variances v = s^2 + d / h, so that Var(estimate) = 2 / (sum of 1 / v^2).
    """
    estimate = dispersion / precision
    inverse_variances = information / (estimate * information + dispersion)
    error = np.sqrt(2 / max(np.sum(inverse_variances**2), 1.0))
    z = estimate / error
    return float(estimate + error * stats.norm.pdf(z) / stats.norm.cdf(z))
