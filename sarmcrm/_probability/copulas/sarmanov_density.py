"""The Sarmanov density of a policy's claims given its count, over the product of their f_X."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.canonical import beta_rule_in_logs
from sarmcrm._probability.copulas.latent import Latent
from sarmcrm._probability.copulas.ranks import ClaimGroups
from sarmcrm._typing import Array

# A Beta law degenerates on the edge of the coherent set. Its rule is taken this far inside, and
# further where it must be differentiated.
_INSIDE, _INSIDE_FOR_DERIVATIVES = 1e-12, 1e-5
# That shift fades out over this many times its size. A plain clip would leave the likelihood level
# just before the edge, and a search that is climbing towards it would stall there.
_FADING = 100
# Of the differences of a Gauss rule, in the logits of its mean and spread. Near that edge the chain
# rule magnifies their rounding by 1 / spread^2, so the step is long, and then extrapolated to zero.
_RULE_STEP = 0.02
_SCREENED_FROM = 40  # a larger rule first drops the points that no policy's posterior reaches
_SLOPE_BINS = 200


def rule_size(number: Array) -> Array:
    """Points for Q: n / 2 + 1 are exact, and 3 sqrt(n) resolve a large policy's posterior.

    Sizes are rounded up to a few classes, so that policies can be evaluated together.
    """
    needed = np.minimum(number // 2 + 1, 16 + 3 * np.sqrt(number))
    classes = np.ceil(1.5 ** np.ceil(np.log(needed) / np.log(1.5) - 1e-9))
    sizes = np.where(needed <= 4, needed, classes)
    # Up to two claims have a closed form, which needs no rule.
    return np.where(number <= 2, 1, sizes).astype(np.intp)


def log_ratio(latent: Latent, tilt: Jet, claims: ClaimGroups, thetas: Sequence[Jet]) -> Jet:
    slopes = [member.jets[0] for member in claims.members]
    if not claims.whole_policies:
        return _log_bracket(_symmetric_polynomials(slopes), tilt, thetas)
    (slope,) = slopes
    if claims.number.max() <= 2:
        total = claims.total([slope])
        pairs = (total * total - claims.total([slope * slope])) * 0.5
        return _log_bracket([total, pairs], tilt, thetas)
    return _log_mixture(latent, tilt, jet.staged(slope), claims, thetas)


def _symmetric_polynomials(slopes: Sequence[Jet]) -> list[Jet]:
    """e_1, ..., e_k: the sums of all products of 1, ..., k different slopes."""
    polynomials = [slopes[0]]
    for slope in slopes[1:]:
        raised = [slope, *(e * slope for e in polynomials)]
        polynomials = [old + new for old, new in zip(polynomials, raised)] + raised[-1:]
    return polynomials


def _log_bracket(symmetric: Sequence[Jet], tilt: Jet, thetas: Sequence[Jet]) -> Jet:
    """log(1 + theta01 A e_1 + sum over r >= 2 of (theta_{1..r} + theta_{01..r} A) e_r)

    These are the paper's h_1 and h_2 (sections 4.3 and 5.3), and their extension to any order.
    """
    total = thetas[0] * (tilt * symmetric[0]) + 1.0
    for e, alone, with_count in zip(symmetric[1:], thetas[1::2], thetas[2::2]):
        total += (alone + with_count * tilt) * e
    # On the admissible set's edge a bracket can round to below zero, where the log is -inf.
    return jet.log(total.with_value(np.maximum(total.value, 0.0)))


def _log_mixture(
    latent: Latent, tilt: Jet, slope: Jet, claims: ClaimGroups, thetas: Sequence[Jet]
) -> Jet:
    """log of the sum over I_0 of P(I_0 | n) E[product over claims of (1 + W g') | I_0]"""
    size = int(rule_size(claims.number).max())
    # The margin keeps a count far in its tail from resting on the rounding of 1 + A.
    chance_of_one = (tilt * (1 - latent.pi_n) + latent.pi_n) * (1 - 2e-12) + 1e-12
    branches = []
    for loading, chance in zip(latent.loadings[:, 1], (1 - chance_of_one, chance_of_one)):
        # E[Q] and E[Q^2] given I_0, from Q = pi_x (1 + W).
        mean = (thetas[0] * loading + 1.0) * latent.pi_x
        square = (
            thetas[0] * (2 * loading) + thetas[1] + thetas[2] * loading + 1.0
        ) * latent.pi_x**2
        points, log_weights = _beta_rule(mean, square, size)
        w = points * (1 / latent.pi_x) - 1.0
        if size >= _SCREENED_FROM:
            kept = _within_reach(w.value, log_weights.value, slope.value, claims)
            w, log_weights = w.take(kept), log_weights.take(kept)
        density = w * slope + 1.0
        log_density = jet.log(density.with_value(np.maximum(density.value, 1e-100)))
        given_indicator = jet.log_sum_over_nodes(claims.total([log_density]) + log_weights)
        branches.append(given_indicator + jet.log(chance))
    return jet.log_sum(branches)


def _beta_rule(mean: Jet, square: Jet, size: int) -> tuple[Jet, Jet]:
    """The Gauss points and log weights, as columns, of the Beta law with two given moments."""
    inside = _INSIDE_FOR_DERIVATIVES if square.first else _INSIDE

    def proper(share: Jet) -> Jet:
        value = float(np.clip(share.value, 0, 1))
        away_from_zero = max(inside - value / _FADING, 0)
        away_from_one = max(inside - (1 - value) / _FADING, 0)
        return share.with_value(value + away_from_zero - away_from_one)

    def rule(mean_logit: float, spread_logit: float) -> Array:
        return beta_rule_in_logs(special.expit(mean_logit), special.expit(spread_logit), size)

    variance = square - mean * mean
    mean = proper(mean)
    spread = proper(variance / (mean * (1 - mean)))
    logits = [jet.log(share) - jet.log(1 - share) for share in (mean, spread)]
    at = [logit.value for logit in logits]
    if square.first:
        fine, coarse = (np.array(jet.differences(rule, at, k * _RULE_STEP)) for k in (1, 2))
        # Richardson's extrapolation cancels the error in the square of the step.
        both = jet.compose(logits, list((4 * fine - coarse) / 3))
    else:
        both = Jet(rule(*at))
    return mean + both.linear(lambda a: a[0][:, None]), both.linear(lambda a: a[1][:, None])


def _within_reach(w: Array, log_weights: Array, slope: Array, claims: ClaimGroups) -> Array:
    """The points at which some policy's posterior is within exp(-40) of its peak.

    Slopes are binned for this, so that its cost does not grow with claims times points.
    """
    policies = len(claims.number)
    edges = np.quantile(slope, np.linspace(0, 1, _SLOPE_BINS + 1)[1:-1])
    bins = np.searchsorted(edges, slope)
    sums = np.bincount(bins, slope, _SLOPE_BINS)
    sizes = np.bincount(bins, minlength=_SLOPE_BINS)
    centres = sums / np.maximum(sizes, 1)
    cells = claims.repeat(np.arange(policies)) * _SLOPE_BINS + bins
    numbers = np.bincount(cells, minlength=policies * _SLOPE_BINS).reshape(policies, -1)
    posterior = np.log(np.maximum(1 + w * centres, 1e-100)) @ numbers.T + log_weights
    return np.flatnonzero((posterior > posterior.max(axis=0) - 40).any(axis=1))
