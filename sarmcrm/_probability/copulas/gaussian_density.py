"""The Gaussian copula's density of a policy's claims given its count, over the product of f_X."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sarmcrm._probability.calculus import jet, normal
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.ranks import ClaimGroups, Scores
from sarmcrm._typing import Array

_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(6)
# Panel edges, in posterior sds from the posterior mean and in a step's sds from that step. The
# outer ones reach the end of an exponential tail, which a sharp step can leave.
_AROUND_MEAN = np.array([-19, -11, -6.5, -3.8, -1.8, 0, 1.8, 3.8, 6.5, 11, 19])
_AROUND_STEP = np.array([-7, -3.6, -1.7, 0, 1.7, 3.6, 7])
# At rho12 = rho01^2 the count is a step function of the latent level. The quadrature stays this far
# from there, and further where it must be differentiated.
_GAP, _GAP_FOR_DERIVATIVES = 1e-12, 1e-4


def nodes(number: Array, has_interval: Array) -> Array:
    """The size of the quadrature rule. A closed form counts as 1 for one claim, and 2 for more."""
    panels = len(_AROUND_MEAN) + 2 * len(_AROUND_STEP) - 1
    quadrature = np.where(number == 1, len(_HERMITE_NODES), panels * len(_PANEL_NODES))
    return np.where(has_interval, quadrature, np.minimum(number, 2))


def log_ratio(count: Scores, claims: ClaimGroups, rhos: Sequence[Jet]) -> Jet:
    rho01 = rhos[0]
    alone = np.max(claims.number) == 1
    has_interval = any(np.any(member.interval) for member in claims.members)
    if not has_interval:
        rho12 = Jet(0.0) if alone else rhos[1]
        joint = _closed_form(count, claims, rho01, rho12)
    elif alone:
        # One claim's law is free of rho12, so take one that keeps the integrand smooth.
        rho12 = Jet(max(abs(rho01.value), 0.2))
        joint = _by_quadrature(count, claims, rho01, rho12)
    else:
        gap = _GAP_FOR_DERIVATIVES if rho01.first or rhos[1].first else _GAP
        rho12 = rhos[1].with_value(max(rhos[1].value, rho01.value**2 + gap))
        joint = _by_quadrature(count, claims, rho01, rho12)
    return joint - normal.log_mass(*count.jets)


def _log_mass_around(ends: Sequence[Jet], mean: Jet, variance: Jet) -> Jet:
    """The log of the chance that a normal with this mean and variance lies between two ends."""
    inverse_sd = jet.exp(jet.log(variance) * -0.5)
    low, high = (jet.staged((end - mean) * inverse_sd) for end in ends)
    return normal.log_mass(low, high)


def _closed_form(count: Scores, claims: ClaimGroups, rho01: Jet, rho12: Jet) -> Jet:
    """With k claims and d = 1 + (k - 1) rho12, their scores are equicorrelated normals:

        2 log c = -(k - 1) log(1 - rho12) - log d - rho12 (sum z^2 - (sum z)^2 / d) / (1 - rho12).

    Given them, Z_0 is normal with the mean rho01 (sum z) / d and the variance 1 - k rho01^2 / d.
    """
    scores = [member.jets[0] for member in claims.members]
    total = claims.total(scores)
    k = claims.number
    if np.max(k) == 1:
        return _log_mass_around(count.jets, rho01 * total, 1 - rho01 * rho01)
    squares = claims.total([z * z for z in scores])
    d = rho12 * (k - 1.0) + 1.0
    quadratic = rho12 / (1 - rho12) * (squares - total * total / d)
    log_density = (jet.log(1 - rho12) * (k - 1.0) + jet.log(d) + quadratic) * -0.5
    mean = rho01 * total / d
    variance = 1 - rho01 * rho01 * (k * 1.0) / d
    return log_density + _log_mass_around(count.jets, mean, variance)


def _by_quadrature(count: Scores, claims: ClaimGroups, rho01: Jet, rho12: Jet) -> Jet:
    """The log of the integral over w of phi(w) P(N = n | w) times each claim's f(x | w) / f(x)."""
    loading = jet.sqrt(rho12)
    a = rho01 / loading
    w, log_weights = _posterior_rule(count, claims, a.value, loading.value)
    mean = loading * claims.repeat(w)
    variance = 1 - rho12
    ratios = [_claim_log_ratio(member, mean, variance) for member in claims.members]
    given_level = _log_mass_around(count.map(jet.staged).jets, a * w, 1 - a * a)
    prior = log_weights + normal.log_pdf(w)
    return jet.log_sum_over_nodes(claims.total(ratios) + given_level + prior)


def _claim_log_ratio(claim: Scores, mean: Jet, variance: Jet) -> Jet:
    """log(f(x | w) / f(x)), where the claim's score has this mean and variance given w.

    For a claim that holds an interval of ranks, it is the ratio of that interval's chances.
    """
    low, high = claim.map(jet.staged).jets
    of_densities = Jet(0.0)
    if not np.all(claim.interval):
        gap = low - mean
        of_densities = (low * low - gap * gap / variance - jet.log(variance)) * 0.5
    if not np.any(claim.interval):
        return of_densities
    # The exact claims get a placeholder interval, which keeps their unused rows finite.
    high = high.with_value(np.where(claim.interval, high.value, low.value + 1))
    of_chances = _log_mass_around([low, high], mean, variance) - normal.log_mass(low, high)
    if np.all(claim.interval):
        return of_chances
    return jet.where(claim.interval, of_chances, of_densities)


def _posterior_rule(
    count: Scores, claims: ClaimGroups, a: float, loading: float
) -> tuple[Array, Array]:
    """Nodes and log weights for each group, placed where the posterior of its W lies."""
    mean, variance = _given_claims(claims, loading)

    # The count says that Z_0 = a W + noise lies in an interval, which updates those two moments.
    low, high = (end.value for end in count.jets)
    count_sd = np.sqrt(a * a * variance + 1 - a * a)
    shift, share = normal.truncated_moments(
        (low - a * mean) / count_sd, (high - a * mean) / count_sd
    )
    pull = a * variance / count_sd
    mean = mean + pull * shift
    sd = np.sqrt(variance - pull**2 * (1 - share))

    # P(N = n | w) steps up at w = low / a and down at high / a, over a width of about `step_sd`.
    step_sd = np.sqrt(1 - a * a) / max(abs(a), 1e-6)
    # Where those steps are gentle, the posterior is near enough to a normal for Hermite's rule.
    is_one_mild_claim = np.max(claims.number) == 1 and loading < 0.8
    if is_one_mild_claim or np.all(sd < 0.8 * step_sd):
        nodes = _HERMITE_NODES[:, None]
        # The rule's own factor exp(-node^2 / 2) is taken back out of its weights.
        log_weights = np.log(_HERMITE_WEIGHTS)[:, None] + nodes**2 / 2 + np.log(sd)
        return mean + sd * nodes, log_weights

    # Otherwise Legendre's rule runs on panels, which crowd around the mean and both steps.
    edges = mean + sd * _AROUND_MEAN[:, None]
    divisor = np.copysign(max(abs(a), 1e-6), a)  # a itself, kept away from zero
    steps = [end / divisor + step_sd * _AROUND_STEP[:, None] for end in (low, high)]
    edges = np.clip(np.vstack([edges, *steps]), edges[0], edges[-1])
    edges = np.sort(edges, axis=0)
    half = np.diff(edges, axis=0)[:, None] / 2
    nodes = edges[:-1, None] + half * (_PANEL_NODES[:, None] + 1)
    weights = np.maximum(half, 1e-300) * _PANEL_WEIGHTS[:, None]
    return nodes.reshape(-1, len(mean)), np.log(weights).reshape(-1, len(mean))


def _given_claims(claims: ClaimGroups, loading: float) -> tuple[Array, Array]:
    """The mode of W given the claims alone, and the inverse curvature there.

    The log posterior is concave and nearly quadratic, so a few Newton steps are enough.
    """
    noise = np.sqrt(1 - loading**2)
    scores = [Jet(member.jets[0].value) for member in claims.members]
    w = 0.0 * claims.total(scores).value  # one zero per group
    for _ in range(5):
        slopes, curvatures = [], []
        for member in claims.members:
            # Given w, a claim's own noise is either known, or known to lie in an interval.
            centre = loading * claims.repeat(w)
            low, high = ((end.value - centre) / noise for end in member.jets)
            high = np.where(member.interval, high, low + 1)
            mean, variance = normal.truncated_moments(low, high)
            slopes.append(Jet(np.where(member.interval, mean, low)))
            curvatures.append(Jet(1 - variance * member.interval))
        precision = 1 + (loading / noise) ** 2 * claims.total(curvatures).value
        w = w + (loading / noise * claims.total(slopes).value - w) / precision
    return w, 1 / precision
