"""The price of a layer of each policy's total, for a whole book at once.

Capping each payment at x leaves min(S, x) as it is. So with S' the total of the capped payments,

    E[min(S, x)] = r E[S'],

where E[S'] is finite and known exactly. The share r depends smoothly on the mean count and on a few
ratios of amounts to x, so its logit is interpolated between policies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from sarmcrm._arrays import at_rows
from sarmcrm._exceptions import silenced
from sarmcrm._probability.aggregate.limited import Counts
from sarmcrm._probability.aggregate.pooling import total_of
from sarmcrm._probability.calculus.interpolation import Mesh, interpolated
from sarmcrm._probability.laws.policies import Perils, PolicyLaws
from sarmcrm._probability.laws.severity_law import SeverityLaw
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, Numeric, Selection

ACCURACY = 1e-4  # of a policy's premium, unless 0.5% of the layer's price is more
_FLOOR = 1e-6  # is added to 1 - r, so that the logit never shows mere rounding
_LARGE_MEAN = 1000  # of a count, from where a policy is priced by itself
_FEW_TERMS = 100  # combinations, each of which is interpolated by itself
_SAMPLE = 2000  # rows, in which to look for arguments that follow from the others
_PER_PERIL = 5  # arguments: the scale, the share, and the three terms per claim


def _tolerance(logits: Array) -> float:
    """An error e in the logit moves r by e r (1 - r). A small layer should be roughly right too.

    The error is a small part of the last two coefficients, to which this applies.
    """
    shares = special.expit(logits)
    return min(2 * ACCURACY / np.max(shares * (1 - shares)), 0.1)


_MESH = Mesh(8, _tolerance, cheap=1)


class AnnualLayer(NamedTuple):
    """The part of a policy's total between two amounts, each of which may vary by policy."""

    lower: Numeric
    upper: Numeric

    def take(self, rows: Selection) -> AnnualLayer:
        return AnnualLayer(at_rows(self.lower, rows), at_rows(self.upper, rows))

    def paid(self, totals: Array) -> Array:
        return np.clip(totals, self.lower, self.upper) - self.lower

    def price(self, policies: PolicyLaws) -> Array:
        below_the_top = limited_total(policies, self.upper)
        return np.maximum(below_the_top - limited_total(policies, self.lower), 0)


def capped_at(perils: Perils, x: Numeric) -> Perils:
    """No payment is more than x, unless a deductible that is not taken off already is."""

    def capped(law: SeverityLaw) -> SeverityLaw:
        limit = np.minimum(law.limit, x + law.retained)
        return replace(law, limit=np.maximum(limit, law.attachment * (1 + 1e-12)))

    return perils.map(capped)


def limited_total(policies: PolicyLaws, x: Numeric) -> Array:
    """E[min(S, x)] for each policy."""
    mu = policies.count.mu
    if np.all(np.isinf(x)):
        return policies.mean()
    means = np.zeros(len(mu))
    rows = np.flatnonzero((mu > 0) & (x > 0))
    if not len(rows):
        return means
    policies, x = policies.take(rows), at_rows(x, rows)
    policies = replace(policies, dependence=policies.dependence.nearest_coherent())
    capped = replace(policies, perils=capped_at(policies.perils, x))
    means[rows] = capped.mean()

    is_large = policies.count.mu > _LARGE_MEAN
    with slow_progress("the annual terms") as progress:
        usual = np.flatnonzero(np.isfinite(x) & ~is_large)
        if len(usual):
            means[rows[usual]] *= _shares(policies.take(usual), at_rows(x, usual), progress)
        for row in np.flatnonzero(np.isfinite(x) & is_large).tolist():
            progress()
            with silenced():  # it warns of tails that are far below our accuracy
                means[rows[row]] -= total_of(capped.take(row)).stop_loss(at_rows(x, row))
    means[rows] = np.minimum(means[rows], x)
    return means


@np.errstate(divide="ignore")
def _arguments(policies: PolicyLaws, x: Numeric) -> tuple[list[Numeric], list[int]]:
    """The logs on which r depends, and which of them are terms, in which it may have kinks."""
    shares, laws = policies.perils
    # Only fixed amounts tie r to x itself.
    ratios = [np.maximum(policies.count.mu, 1e-100), x if len(laws[0].fixed.amounts) else 1.0]
    terms = [1]
    for share, law in zip(shares, laws):
        ratios += [law.scale / x, share / shares[0]]
        terms += range(len(ratios), len(ratios) + 3)
        cap = np.minimum((law.limit - law.retained) / x, 1)
        ratios += [law.deductible / x, (law.attachment - law.deductible) / x, cap]
    return [np.log(ratio) for ratio in ratios], terms


def _perils_at(like: Perils, arguments: Array) -> tuple[Perils, float]:
    """The perils and the x that have these arguments, which follow the mean count's."""
    x = float(np.exp(arguments[0]))
    shares, laws = [], []
    for law, own in zip(like.laws, np.exp(arguments[1:]).reshape(-1, _PER_PERIL)):
        # Rounding restores a deductible that equals a fixed amount.
        scale, _, deductible, excess, cap = (float(f"{ratio * x:.11g}") for ratio in own)
        attachment = float(f"{deductible + excess:.11g}")
        limit = cap + attachment * law.net
        shares.append(own[1])
        laws.append(
            replace(law, scale=scale, deductible=deductible, attachment=attachment, limit=limit)
        )
    return capped_at(Perils(tuple(np.divide(shares, sum(shares))), tuple(laws)), x), x


def _shares(policies: PolicyLaws, x: Numeric, progress: Callable[[], object]) -> Array:
    def logits(points: Array) -> Array:
        means, row = np.unique(points[0], return_inverse=True)
        counts = Counts(replace(policies.count, mu=np.exp(means)), policies.dependence)
        claims, claim = np.unique(points[1:], axis=1, return_inverse=True)
        shares = np.empty(len(row))
        for number, own in enumerate(claims.T):
            progress()
            at = np.flatnonzero(claim.ravel() == number)
            shares[at] = counts.shares_below(*_perils_at(policies.perils, own), row[at])
        shares = np.clip(shares, 1e-300, 1)
        return np.log(shares / (1 - shares + _FLOOR))[None]

    arguments, terms = _arguments(policies, x)
    found = np.empty(len(policies.count.mu))
    for rows in _with_like_terms(arguments, terms):
        free, whole = _free_arguments([at_rows(argument, rows) for argument in arguments])
        (found[rows],) = interpolated(lambda points: logits(whole(points)), free, _MESH)  # noqa: B023
    return np.minimum(special.expit(found) * (1 + _FLOOR), 1)


def _with_like_terms(arguments: list[Numeric], terms: list[int]) -> Iterator[Array]:
    """Groups of rows. Each shares the terms that take few values, and those that are absent."""
    group = np.zeros(len(arguments[0]), np.intp)
    for term in (arguments[j] for j in terms if np.ndim(arguments[j])):
        codes, distinct = pd.factorize(np.round(term, 13))
        finer, groups = pd.factorize(group * len(distinct) + codes)
        group = finer if len(groups) <= _FEW_TERMS else pd.factorize(2 * group + np.isinf(term))[0]
    order = np.argsort(group, kind="stable")
    yield from np.split(order, np.cumsum(np.bincount(group))[:-1])


def _free_arguments(arguments: list[Numeric]) -> tuple[Array, Callable[[Array], Array]]:
    """The mean count and the arguments that vary freely, and a function that restores the rest.

    The perils' scales and shares are many, but most are straight lines in one or two of them.
    """
    first = np.array([np.ravel(argument)[0] for argument in arguments])
    varying = [
        j for j in range(1, len(first)) if np.isfinite(first[j]) and np.ptp(arguments[j]) > 1e-12
    ]
    free, lines = [0], np.zeros((len(first), 1))
    if varying:
        # The sample holds each argument's extremes, so that no rare value is overlooked.
        extremes = [find(arguments[j]) for j in varying for find in (np.argmin, np.argmax)]
        rows = np.append(
            np.arange(0, len(arguments[0]), len(arguments[0]) // _SAMPLE + 1), extremes
        )
        moves = np.column_stack([arguments[j][rows] - first[j] for j in varying])
        triangle, order = linalg.qr(moves, mode="r", pivoting=True)
        chosen = order[: max(np.sum(np.abs(np.diag(triangle)) > ACCURACY / 10), 1)]
        free += [varying[j] for j in chosen]
        lines = np.zeros((len(first), len(free)))
        lines[varying, 1:] = linalg.lstsq(moves[:, chosen], moves)[0].T
    lines[free] = np.eye(len(free))

    def whole(points: Array) -> Array:
        return first[:, None] + lines @ (points - first[free, None])

    return np.array([arguments[j] for j in free]), whole
