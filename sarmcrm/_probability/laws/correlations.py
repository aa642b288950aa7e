"""Correlations between a count and a claim, and between two claims, from the latent levels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._probability.laws.policies import Perils
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._typing import Array

# Maps weights on the latent levels to a claim's mean score at each, and to the score's variance.
ScoreMoments = Callable[[Array], tuple[Array, float]]


def amount_moments(perils: Perils, levels: LatentLevels) -> ScoreMoments:
    """Pearson's score is the amount itself."""
    reach = np.maximum(perils.moment(levels, 0), 1e-300)
    first = perils.moment(levels, 1) / reach
    second = perils.moment(levels, 2) / reach

    def moments(weights: Array) -> tuple[Array, float]:
        return first, float(weights @ second - (weights @ first) ** 2)

    return moments


def rank_moments(perils: Perils, levels: LatentLevels) -> ScoreMoments:
    """Spearman's score is a loss's rank, before any limit, among the claims in question."""
    # A grid of the margin's hazards, fine in both tails, that ends in one cell for the rest.
    hazards = np.append(0.0, np.geomspace(1e-7, 40, 20_000))
    if len(perils.laws) == 1:
        (only,) = perils.laws
        hazards += only.hazard(only.attachment, "left")
        tails = levels.for_claims(levels.tail_basis(hazards)) * np.exp(-hazards)
    else:
        # A hazard means another loss in each peril, so they share a grid of losses instead.
        ends = np.concatenate([law.loss_at(hazards[[1, -1]]) for law in perils.laws])
        losses = np.geomspace(max(ends.min(), 1e-100), min(ends.max(), 1e100), 20_000)

        def basis(law: SeverityLaw) -> Array:
            hazard = law.hazard(np.maximum(losses, law.attachment))
            return levels.tail_basis(hazard) * np.exp(-hazard)

        tails = levels.for_claims(perils.average(basis))
    # Each row holds the cells' chances at one latent level, given that a loss reaches the layer.
    masses = -np.diff(tails, axis=1, append=0.0) / np.maximum(tails[:, :1], 1e-300)

    def moments(weights: Array) -> tuple[Array, float]:
        mass = weights @ masses
        ranks = _mid_ranks(mass)
        # Mid-ranks have the mean 1/2, whose square is taken off.
        return masses @ ranks, mass @ ranks**2 - 0.25

    return moments


def _mid_ranks(mass: Array) -> Array:
    return np.cumsum(mass) - mass / 2


def between_claims(level_weights: Array, score_moments: ScoreMoments) -> float:
    """Claims are independent given the latent level, so they covary only through its mean score."""
    if not level_weights.sum() > 0:
        return np.nan
    weights = level_weights / level_weights.sum()
    means, variance = score_moments(weights)
    return float((weights @ means**2 - (weights @ means) ** 2) / variance)


def with_count(joint: Array, score_moments: ScoreMoments, by_rank: bool) -> float:
    """`joint[k, n]` is proportional to the chance of the latent level k and the count n."""
    joint = joint / joint.sum()
    mass = joint.sum(axis=0)
    count = _mid_ranks(mass) if by_rank else np.arange(len(mass))
    count = count - mass @ count
    count_variance = mass @ count**2
    if count_variance < 1e-14:  # the count is constant, up to rounding
        return 0.0
    means, variance = score_moments(joint.sum(axis=1))
    return float(means @ joint @ count / np.sqrt(variance * count_variance))
