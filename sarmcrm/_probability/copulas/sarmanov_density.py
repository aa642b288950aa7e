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
# That shift fades out over this many times its size. A plain clip would leave the likelihood flat
# just before the edge, and a search that is climbing towards it would stall there.
_FADING = 100
# The step for a Gauss rule's differences, in the logits of its mean and spread. Near that edge the
# chain rule magnifies their rounding by 1 / spread^2, so the step is long, and the result is then
# extrapolated to a step of zero.
_RULE_STEP = 0.02
_SCREENED_FROM = 40  # a larger rule first drops the points that no policy's posterior reaches
_SLOPE_BINS = 200  # for that screening; more bins make it more exact, and slower
_LEAST_DENSITY = 1e-100  # keeps the log finite where 1 + W g' reaches zero


def rule_size(number: Array) -> Array:
    """Points for Q: n / 2 + 1 are exact, and 3 sqrt(n) resolve a large policy's posterior.

    Sizes are rounded up to a few classes, so that policies can be evaluated together.
    """
    needed = np.minimum(number // 2 + 1, 16 + 3 * np.sqrt(number))
    # The classes are the powers of 1.5. The 1e-9 keeps rounding from lifting a size by a class.
    exponent = np.ceil(np.log(needed) / np.log(1.5) - 1e-9)
    classes = np.ceil(1.5**exponent)
    sizes = np.where(needed <= 4, needed, classes)
    # Up to two claims have a closed form, which needs no rule.
    return np.where(number <= 2, 1, sizes).astype(np.intp)


def log_ratio(latent: Latent, tilt: Jet, claims: ClaimGroups, thetas: Sequence[Jet]) -> Jet:
    slopes = [member.jets[0] for member in claims.members]
    if not claims.whole_policies:
        return _log_bracket(_symmetric_polynomials(slopes), tilt, thetas)
    (slope,) = slopes
    if claims.number.max() <= 2:
        # e_1 is the sum of the slopes, and e_2 is half of its square less the sum of squares.
        total = claims.total([slope])
        pairs = (total * total - claims.total([slope * slope])) * 0.5
        return _log_bracket([total, pairs], tilt, thetas)
    return _log_mixture(latent, tilt, jet.staged(slope), claims, thetas)


def _symmetric_polynomials(slopes: Sequence[Jet]) -> list[Jet]:
    """e_1, ..., e_k: the sums of all products of 1, ..., k different slopes."""
    polynomials = [slopes[0]]
    for slope in slopes[1:]:
        # One more slope turns e_r into e_r + slope e_{r - 1}, and adds a new highest order.
        raised = [slope] + [e * slope for e in polynomials]
        polynomials = [old + new for old, new in zip(polynomials, raised)]
        polynomials.append(raised[-1])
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
    chance_of_one = tilt * (1 - latent.pi_n) + latent.pi_n
    # The margin keeps a count far in its tail from resting on the rounding of 1 + A.
    chance_of_one = chance_of_one * (1 - 2e-12) + 1e-12
    branches = []
    for loading, chance in zip(latent.loadings[:, 1], (1 - chance_of_one, chance_of_one)):
        # E[Q] and E[Q^2] given I_0, from Q = pi_x (1 + W) and (1 + W)^2 = 2 W + W^2 + 1.
        mean = (thetas[0] * loading + 1.0) * latent.pi_x
        square = thetas[0] * (2 * loading) + thetas[1] + thetas[2] * loading + 1.0
        square = square * latent.pi_x**2
        points, log_weights = _beta_rule(mean, square, size)
        w = points * (1 / latent.pi_x) - 1.0
        if size >= _SCREENED_FROM:
            kept = _within_reach(w.value, log_weights.value, slope.value, claims)
            w, log_weights = w.take(kept), log_weights.take(kept)
        density = w * slope + 1.0
        density = density.with_value(np.maximum(density.value, _LEAST_DENSITY))
        log_density = jet.log(density)
        given_indicator = jet.log_sum_over_nodes(claims.total([log_density]) + log_weights)
        branches.append(given_indicator + jet.log(chance))
    return jet.log_sum(branches)


def _beta_rule(mean: Jet, square: Jet, size: int) -> tuple[Jet, Jet]:
    """The Gauss points and log weights, as columns, of the Beta law with two given moments."""
    inside = _INSIDE_FOR_DERIVATIVES if square.first else _INSIDE

    def proper(share: Jet) -> Jet:
        """The share, moved just inside (0, 1)."""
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
        fine = np.array(jet.differences(rule, at, _RULE_STEP))
        coarse = np.array(jet.differences(rule, at, 2 * _RULE_STEP))
        # Richardson's extrapolation cancels the error in the square of the step.
        both = jet.compose(logits, list((4 * fine - coarse) / 3))
    else:
        both = Jet(rule(*at))
    points_less_mean = both.linear(lambda a: a[0][:, None])
    log_weights = both.linear(lambda a: a[1][:, None])
    return mean + points_less_mean, log_weights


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
    # `numbers[i, b]` counts the claims of policy i in bin b.
    cells = claims.repeat(np.arange(policies)) * _SLOPE_BINS + bins
    numbers = np.bincount(cells, minlength=policies * _SLOPE_BINS).reshape(policies, -1)
    log_densities = np.log(np.maximum(1 + w * centres, _LEAST_DENSITY))
    log_posterior = log_densities @ numbers.T + log_weights
    is_near_peak = log_posterior > log_posterior.max(axis=0) - 40
    return np.flatnonzero(is_near_peak.any(axis=1))
