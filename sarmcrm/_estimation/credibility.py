"""Buehlmann and Straub's credibility, as the prior of a shrunk factor of the severity.

Let r be each claim over its mean without the factor. A level with n claims gets the factor

    exp(b) = 1 + n / (n + k) (mean of r - 1),

where k is the variance within levels over the variance between them. That is the maximum of the
gamma quasi-likelihood less k (exp(-b) + b). A normal prior would take skewed noise for signal.
"""

from __future__ import annotations

import numpy as np

from sarmcrm._estimation.likelihood.mean import RatioTerm
from sarmcrm._estimation.optimisation.shrinkage import Round
from sarmcrm._estimation.parameters import Point
from sarmcrm._estimation.priors import LARGEST_PRECISION, LEAST_PRECISION, Penalty, Prior
from sarmcrm._typing import Array, Numeric


class Credibility(Prior):
    def log_density(self, levels: Array, precision: float) -> tuple[Array, Array, Array]:
        falling = np.expm1(-levels)
        return -precision * (falling + levels), precision * falling, precision * (falling + 1)

    def retuned(self, term: Penalty, climbed: Round) -> tuple[float, float]:
        search, of_ratios = climbed.search, climbed.step.terms[0]
        assert isinstance(of_ratios, RatioTerm) and of_ratios.anchor
        data, anchor = search.equations.portfolio, of_ratios.anchor
        level = of_ratios.shared.levels[term.block.term]
        # A mean moves with the scale by its elasticity, which is below 1 under a deductible.
        elasticity = np.average(anchor.of_means, weights=data.claim_weights)
        effects = anchor.of_means * search.params[term.columns][level]
        ratios = of_ratios.ratios_at(Point(search.layout, search.params)) * np.exp(effects)
        within, between = variance_components(
            ratios, level, data.policy, data.claim_weights, data.repeats
        )
        between /= elasticity**2  # from the levels' means to their scales
        dispersion = anchor.weight * within / elasticity
        if not between * LARGEST_PRECISION > dispersion:
            return LARGEST_PRECISION, dispersion
        return max(dispersion / between, LEAST_PRECISION), dispersion

    def log_mean_factor(self, spread: float) -> float:
        """The factors themselves have the mean 1."""
        return 0.0


def variance_components(
    ratios: Array, level: Array, policy: Array, weights: Array, repeats: Numeric = 1
) -> tuple[float, float]:
    """The moment estimates of the variance within levels, per claim, and between them.

    A policy's claims may be alike, so the units are the policies' averages in each level. A weight
    is a number of such units, times the `repeats` of a row that holds an average.
    Their variances need not fall as one over their claims, so the
    variance between levels is taken from the products of different units in a level. For levels of
    equal size that is the classical estimate. Within one standard error of 0, it counts as 0.
    """
    _, first, unit = np.unique(policy * (level.max() + 1) + level, True, True)
    claims = np.bincount(unit, np.broadcast_to(repeats, unit.shape))
    averages = np.bincount(unit, ratios * repeats) / claims
    copies = (weights / repeats)[first]
    _, level = np.unique(level[first], return_inverse=True)
    sizes = np.bincount(level, copies * claims)
    means = np.bincount(level, copies * claims * averages) / sizes
    overall = np.average(means, weights=sizes)
    spare = copies.sum() - len(sizes)
    if not spare or len(sizes) == 1:  # the two variances cannot be told apart
        return float(np.average((ratios - overall) ** 2, weights=weights)), 0.0
    within = np.sum(copies * claims * (averages - means[level]) ** 2) / spare

    def of_pairs(values: Array) -> float:
        """The sum of the products of different units, with each level's divided by its size."""
        totals = np.bincount(level, copies * values)
        return float(np.sum((totals**2 - np.bincount(level, copies * values**2)) / sizes))

    pairs, total = of_pairs(claims), sizes.sum()
    # The overall mean is estimated, which takes its own variance off each product.
    between = of_pairs(claims * (averages - overall)) / pairs + within / total
    # Without an effect it would be positive half the time, by about this standard error.
    by_chance = within * np.sqrt(2 * of_pairs(claims / np.sqrt(sizes[level]))) / pairs
    if between < by_chance:
        return float(within), 0.0
    return float(within), float(between / (1 - sizes @ sizes / total**2))
