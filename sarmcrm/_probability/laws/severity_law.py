"""The size of a claim under a policy's terms, at each latent level."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows, slices
from sarmcrm._probability.calculus.interpolation import interpolated
from sarmcrm._probability.calculus.tails import tail_sums
from sarmcrm._probability.copulas.copula import LatentLevels
from sarmcrm._probability.laws.unit_severity import (
    PANEL_HAZARDS,
    PANEL_NODES,
    PANEL_WEIGHTS,
    UnitSeverity,
)
from sarmcrm._typing import Array, Numeric, Selection

_VALUES_AT_ONCE = 1_000_000  # bounds the memory of a direct integration


class FixedAmounts(NamedTuple):
    """Point masses that do not move with the predictor, in increasing order."""

    amounts: Array = np.empty(0)
    chances: Array = np.empty(0)

    @property
    def log_rest(self) -> float:
        """The log of the share that is left to the continuous family."""
        return float(np.log1p(-self.chances.sum()))

    def log_above(self, loss: Numeric, side: str = "right") -> Numeric:
        """The log of the mass above a loss, or with side="left" at or above it."""
        place = np.searchsorted(self.amounts, loss, side)  # type: ignore[call-overload]
        return _log(tail_sums(self.chances))[place]


def _log(values: Numeric) -> Numeric:
    """The log, which is minus infinity at and below zero, without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


def _log_ratio(length: Numeric, money: Numeric) -> Numeric:
    """log(length / money). It is a single number where all policies plainly share it."""
    if length is money:
        return 0.0
    if not np.any(length):
        return -np.inf
    if np.all(np.isinf(length)):
        return np.inf
    return _log(length / money)


@dataclass(frozen=True, eq=False)
class SeverityLaw:
    """A loss X with P(X > x) = (sum of p_k [a_k > x]) + (1 - sum of p_k) S(x / scale).

    Only losses above the `deductible` are counted and ranked. One of them pays
    min(X, `limit`), less the `attachment` if `net`, provided that it exceeds the `attachment`,
    which is never below the deductible. Each of the four numbers may have one entry per policy.
    """

    unit: UnitSeverity
    scale: Numeric = 1.0
    deductible: Numeric = 0.0
    attachment: Numeric = 0.0
    limit: Numeric = np.inf
    net: bool = False
    fixed: FixedAmounts = FixedAmounts()  # noqa: RUF009
    _moments: dict[Hashable, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def terms(self) -> dict[str, Numeric]:
        names = ("scale", "deductible", "attachment", "limit")
        return {name: getattr(self, name) for name in names}

    def take(self, rows: Selection | int) -> SeverityLaw:
        terms = {name: at_rows(term, rows) for name, term in self.terms.items()}
        return replace(self, **terms)

    @property
    def retained(self) -> Numeric:
        return self.attachment if self.net else 0.0

    @property
    def is_layer(self) -> bool:
        """Whether some counted losses fall short of the attachment."""
        return bool(np.any(self.attachment > self.deductible))

    def ground_up_hazard(self, loss: Numeric, side: str = "right") -> Numeric:
        """-log P(X > loss) before any deductible; with side="left", of P(X >= loss)."""
        hazard = self.unit.hazard(_log(loss) - np.log(self.scale))
        if not len(self.fixed.amounts):
            return hazard
        both = np.logaddexp(self.fixed.log_above(loss, side), self.fixed.log_rest - hazard)
        return np.maximum(-both, 0.0)

    @cached_property
    def _entry_hazard(self) -> Numeric:
        """The ground-up hazard at the deductible, from which a counted loss's hazard starts."""
        if not np.any(self.deductible):
            return 0.0
        return self.ground_up_hazard(self.deductible, "left")

    @property
    def chance_seen(self) -> Numeric:
        """The chance that a ground-up loss reaches the deductible. It is never quite zero."""
        return np.exp(-np.minimum(self._entry_hazard, 200)) * np.ones_like(self.scale)

    def hazard(self, loss: Numeric, side: str = "right") -> Numeric:
        """The cumulative hazard of a counted loss, which gives its rank."""
        return np.maximum(self.ground_up_hazard(loss, side) - self._entry_hazard, 0)

    @cached_property
    def _hazards_beyond_fixed(self) -> list[Numeric]:
        return [self.ground_up_hazard(amount) for amount in self.fixed.amounts]

    def loss_at(self, hazard: Numeric) -> Numeric:
        """The counted loss at a cumulative hazard: the inverse of `hazard`."""
        hazard = hazard + self._entry_hazard
        next_fixed = np.inf
        if len(self.fixed.amounts):
            # Count the fixed amounts that are passed, and take the rest of the tail off the family.
            passed = sum(beyond < hazard for beyond in self._hazards_beyond_fixed)
            next_fixed = np.append(self.fixed.amounts, np.inf)[passed]
            # The fixed amounts that are still ahead hold this share of the tail exp(-hazard).
            log_share = np.minimum(self.fixed.log_above(next_fixed, "left") + hazard, 0)
            log_family_share = _log(-np.expm1(log_share))
            # If they hold all of it, the cap keeps the hazard finite, and `next_fixed` is the loss.
            hazard = np.minimum(hazard - log_family_share + self.fixed.log_rest, 1e4)
        with np.errstate(over="ignore", invalid="ignore"):
            loss = self.scale * np.exp(self.unit.log_quantile(np.maximum(hazard, 0)))
        return np.maximum(np.minimum(loss, next_fixed), self.deductible)

    def payment(self, loss: Numeric) -> Numeric:
        return np.minimum(loss, self.limit) - self.retained

    def _reaching_hazard(self) -> Numeric:
        """Minus the log of the chance that a counted loss reaches the layer."""
        if not self.is_layer:
            return np.zeros(np.broadcast(self.scale, self.deductible, self.attachment).shape)
        return np.where(self.attachment > self.deductible, self.hazard(self.attachment), 0.0)

    def tail_basis(self, levels: LatentLevels, x: Numeric) -> Array:
        """P(the loss reaches the layer, and pays more than x), on the latent levels' basis."""
        loss = np.add(x, self.retained)
        hazard = np.maximum(self.hazard(loss), self._reaching_hazard())
        below_limit = np.less(x, self.limit - self.retained)
        return levels.tail_basis(hazard) * (np.exp(-hazard) * below_limit)

    def density_basis(self, levels: LatentLevels, x: Numeric) -> Array:
        """The density of a payment, apart from the masses at fixed amounts and at the limit."""
        loss = np.add(x, self.retained)
        outside = (loss < self.attachment) | (loss >= self.limit)
        log_density = self.unit.logpdf(np.where(outside, 1.0, loss / self.scale))
        log_density = log_density + self.fixed.log_rest + self._entry_hazard
        density = np.exp(np.where(outside, -np.inf, log_density)) / self.scale
        return levels.density_basis(self.hazard(loss)) * density

    def atom_basis(self, levels: LatentLevels) -> tuple[Array, Array]:
        """The payments of one policy that have mass, and that mass on the latent levels' basis."""

        def tails(hazard: Array) -> Array:
            return levels.tail_basis(hazard) * np.exp(-hazard)

        fixed = self.fixed.amounts
        # A loss equal to the deductible is counted, but one equal to a higher attachment is not.
        reaches = fixed > self.attachment if self.is_layer else fixed >= self.attachment
        fixed = fixed[reaches & (fixed < self.limit)]
        losses = np.append(fixed, self.limit) if np.isfinite(self.limit) else fixed
        # The limit holds all the mass from there on, so nothing lies beyond it.
        beyond = tails(self.hazard(losses)) * (losses < self.limit)
        return losses - self.retained, tails(self.hazard(losses, "left")) - beyond

    def is_finite(self, power: int) -> Numeric:
        """Whether a payment's moment exists: a power tail needs an index above `power`."""
        # The index is 1 / growth. It is found numerically, so the borderline case needs a margin.
        return np.isfinite(self.limit) | (power * self.unit.far_tail.growth < 1 - 1e-5)

    def moment(self, levels: LatentLevels, power: int) -> Array:
        """E[payment^power | latent level], with the latent levels on the first axis.

        The power 0 gives the chance of reaching the layer. An infinite moment comes out as some
        finite number, so check `is_finite`.
        """
        key = (levels.claim_key, power)
        if key not in self._moments:
            self._moments[key] = self._moment_basis(levels, power)
        return levels.for_claims(self._moments[key])

    def _moment_basis(self, levels: LatentLevels, power: int) -> Array:
        """The moment depends smoothly on a few ratios, so it is interpolated between policies."""
        shape = np.broadcast_shapes(*map(np.shape, self.terms.values()))
        if power == 0:
            hazard = np.broadcast_to(self._reaching_hazard(), shape)
            return levels.tail_basis(hazard) * np.exp(-hazard)
        # Only fixed amounts tie a moment to the scale itself.
        money = 1.0 if len(self.fixed.amounts) else self.scale
        excess = self.attachment - self.deductible
        width = self.limit - self.attachment
        lengths = self.scale, self.deductible, excess, width
        logs = [_log_ratio(length, money) for length in lengths]
        varying = [j for j, log in enumerate(logs) if np.ndim(log)]
        if not varying:  # the interpolation needs at least one argument
            varying = [0]

        def integrate(points: Array) -> Array:
            given = list(logs)
            for j, values in zip(varying, points):
                given[j] = values
            scale, deductible, excess, width = np.exp(np.broadcast_arrays(*given))
            attachment = deductible + excess
            law = replace(
                self,
                scale=scale,
                deductible=deductible,
                attachment=attachment,
                limit=attachment + width,
            )
            nodes = len(PANEL_NODES) * (len(self.unit.panel_edges) + len(PANEL_HAZARDS))
            block = _VALUES_AT_ONCE // (nodes * levels.claim_mix.shape[1]) + 1
            parts = [law.take(rows)._integrate(levels, power) for rows in slices(len(scale), block)]
            return np.hstack(parts)

        points = np.array([np.broadcast_to(logs[j], shape).ravel() for j in varying])
        return interpolated(integrate, points).reshape(-1, *shape) * money**power

    def _panel_edges(self) -> Array:
        """For each policy, a column of log losses between which its survival function is smooth."""
        log_scale = np.log(self.scale)
        edges = [self.unit.panel_edges[:, None] + log_scale]
        if np.any(self.attachment):
            # Ranks start afresh at the deductible, and payments at the attachment, so each gets its
            # own panels, up to a hazard of 70 beyond it.
            starts = [self.deductible, self.attachment] if self.is_layer else [self.attachment]
            for start in starts:
                entry = self.unit.hazard(_log(start) - log_scale)
                edges.append(self.unit.log_quantile(entry + PANEL_HAZARDS[1:-6, None]) + log_scale)
        edges.append(np.log(self.fixed.amounts)[:, None] + np.zeros_like(log_scale))
        joined = np.vstack(edges)
        # The integral runs from the attachment to the limit, or as far as the panels go.
        low = np.where(self.attachment > 0, _log(self.attachment), joined.min(axis=0))
        last = np.maximum(joined.max(axis=0), low)
        high = np.minimum(_log(self.limit), last)
        low = np.minimum(low, high)
        within = np.clip(np.vstack([low, joined, high]), low, high)
        return np.sort(within, axis=0)

    def _integrate(self, levels: LatentLevels, power: int) -> Array:
        """E[Y^r] = y_0^r P(X > x_0) + the integral from x_0 of r (x - retained)^(r - 1) P(X > x).

        It runs over t = log(x), in logs so that a heavy tail cannot overflow.
        """

        def term(t: Array, hazard: Array, paid_power: int) -> Array:
            """x^power P(X > x) times the paid share of x to the `paid_power`, on the basis."""
            log_retained_share = np.minimum(_log(self.retained) - t, 0)
            paid_share = np.maximum(-np.expm1(log_retained_share), 0)
            # The cap leaves room for the sums, so that even an infinite moment stays a number.
            size = np.exp(np.minimum(power * t - hazard, 600)) * paid_share**paid_power
            return levels.tail_basis(hazard) * size

        def hazard_at(t: Array) -> Array:
            # The exponential overflows just above 709.
            return self.hazard(np.exp(np.minimum(t, 709)))

        edges = self._panel_edges()
        has_width = np.diff(edges, axis=0).any(axis=1)  # for some policy
        edges = edges[np.append(True, has_width)]
        half = np.diff(edges, axis=0) / 2
        t = edges[:-1] + half * (PANEL_NODES[:, None, None] + 1)
        weights = PANEL_WEIGHTS[:, None, None] * half
        total = power * (term(t, hazard_at(t), power - 1) * weights).sum(axis=(1, 2))
        total += term(edges[0], self._reaching_hazard(), power)

        # What lies beyond the last edge is a power tail, up to the limit.
        growth, end = self.unit.far_tail.growth, edges[-1]
        if growth > 0:
            decay = 1 / growth - power
            room = np.where(self.is_finite(power), _log(self.limit) - end, 0.0)
            # The integral of exp(-decay s) from 0 to `room`, or its limit as the decay vanishes.
            length = room if abs(decay) < 1e-9 else -np.expm1(-decay * room) / decay
            total += power * term(end, hazard_at(end), power - 1) * length
        return total
