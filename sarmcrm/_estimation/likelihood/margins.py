"""The quantities of single claims and policies from which terms are built."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from sarmcrm._arrays import at_rows, slices
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.parameters import COUNT, SEVERITY, TAIL, ParameterLayout, Point
from sarmcrm._estimation.tail import Tail
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.interpolation import tabulated
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.ranks import ClaimRanks, CountRanks, Scores
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._typing import Array, Numeric, Selection

CHUNK = 12_000  # rows at a time: bounds memory, and keeps the jets in the processor's cache
Value = TypeVar("Value")


class Margins:
    """The ranks and scores of a portfolio's counts and claims, at any point of a search.

    If `capped` is given, the severity is the family alone, without its tail. That array marks the
    claims that were censored in the `portfolio` to keep the tail out of the family's fit.
    """

    def __init__(
        self, layout: ParameterLayout, portfolio: Portfolio, capped: Array | None = None
    ) -> None:
        self.capped = capped
        self.layout, self.spec, self.portfolio = layout, layout.spec, portfolio
        self._memo: dict[str, tuple[bytes, dict[object, Any]]] = {}

    def _remembered(
        self, name: str, point: Point, sides: tuple[str, ...], compute: Callable[[], Value]
    ) -> Value:
        """Reuse a value while the parameters of its `sides` stand still, as in later steps."""
        values, roles = point.signature(*sides)
        if name not in self._memo or self._memo[name][0] != values:
            self._memo[name] = values, {}
        by_roles = self._memo[name][1]  # the errors ask for it with and without derivatives
        if roles not in by_roles:
            by_roles[roles] = compute()
        return by_roles[roles]

    # The count side, with one row per claimant

    def claimant_predictor(self, point: Point) -> Jet:
        data = self.portfolio
        linear = data.count_design_by_claimant.times(point.coefficients(COUNT))
        return point.seed(COUNT, linear + at_rows(data.count_offset, data.claimants))

    def count_scores(self, point: Point) -> Scores:
        """What the copula needs of each claimant's count: for the Sarmanov, the tilt A(N)."""
        spec, data = self.spec, self.portfolio

        def compute() -> Scores:
            eta = self.claimant_predictor(point)
            n = data.counts[data.claimants]
            shapes = point.scalars(self.layout.count_shapes)
            parts = []
            for rows in slices(len(n), CHUNK):
                ranks = CountRanks(spec.count_form, n[rows], eta.take(rows), shapes, spec.among)
                parts.append(spec.copula.count_scores(ranks))
            return _joined(parts)

        return self._remembered("count", point, (COUNT,), compute)

    def pooled_scores(self, point: Point) -> Scores:
        """kappa_N = E[N A(N)] / E[N], the tilt of a claim whose count is not used (section 4.3)."""
        spec = self.spec

        def kappa(eta: Array, *shapes: float) -> Array:
            natural = tuple(spec.count_form.natural(shapes))
            law = CountLaw(spec.count_form, np.exp(eta), natural)
            return law.kappa(spec.copula.count_score_tail, spec.among)

        def compute() -> Scores:
            eta = self.claimant_predictor(point)
            shapes = point.scalars(self.layout.count_shapes)
            at = [shape.value for shape in shapes]
            if spec.among == "claims":
                return Scores((Jet(np.zeros(len(eta.value))),))
            if not any(argument.first for argument in [eta, *shapes]):
                return Scores((Jet(kappa(eta.value, *at)),))
            # kappa is an infinite series with no formula on jets, so it is differenced.
            table = tabulated(lambda x: jet.differences(kappa, [x, *at]), eta.value, width=0.5)
            return Scores((jet.compose([eta, *shapes], table),))

        return self._remembered("pooled", point, (COUNT,), compute)

    # The severity side, with one row per claim

    def severity_predictor(self, point: Point) -> Jet:
        data = self.portfolio
        linear = data.severity_design.times(point.coefficients(SEVERITY))
        eta = point.seed(SEVERITY, linear + data.severity_offset)
        return sum(point.scalars(self.spec.sev_fit.shifts), start=eta)

    @cached_property
    def fixed_place(self) -> Array:
        """Which fixed amount each claim is on, or -1."""
        data = self.portfolio
        fixed = np.array(self.spec.fixed_amounts)
        on_one = np.isin(data.amounts, fixed) & ~data.censored
        return np.where(on_one, np.searchsorted(fixed, data.amounts), -1)

    @cached_property
    def holds_interval(self) -> Array:
        """The claims that hold an interval of ranks: the censored, and those on fixed amounts."""
        return self.portfolio.censored | (self.fixed_place >= 0)

    def claim_ranks(self, point: Point, eta: Jet, rows: Selection, tail: bool = True) -> ClaimRanks:
        """The densities and ranks of the claims in `rows`, whose predictor is `eta`.

        With odds o_k of the fixed amounts a_k, and U(x) = S(x) + (sum of o_k over a_k >= x),

            P(X >= x | X >= d) = U(x) / U(d).

        A claim's likelihood is f(x), or o_k on a fixed amount, or U(x) if it is censored, each
        divided by U(d). If `tail` is False, only that likelihood is sure to be computed.
        """
        data = self.portfolio
        form, shapes = self._loss_law(point, eta)
        log_odds = point.scalars(self.layout.fixed_odds)
        amounts, log_amounts = data.amounts[rows], data.log_amounts[rows]
        censored = data.censored[rows]
        deductible = at_rows(data.deductible, rows)

        t = log_amounts - eta
        log_density = form.log_density(t, shapes) - log_amounts
        log_from = Jet(0.0)
        if tail or censored.any():
            log_survival = form.log_survival(t, shapes)
            log_from = self._with_fixed(log_survival, amounts, log_odds)
        if censored.any():
            log_density = jet.where(censored, log_from, log_density)
            if log_odds and self.capped is not None:  # these are known to be on no fixed amount
                log_density = jet.where(self.capped[rows], log_survival, log_density)
        if log_odds:
            place = self.fixed_place[rows]
            chosen = Jet(0.0)  # the log odds of the fixed amount that each claim is on
            for k, odds in enumerate(log_odds):
                chosen += odds * (1.0 * (place == k))
            log_density = jet.where(place >= 0, jet.staged(chosen), log_density)

        log_entry = Jet(0.0)  # log U(d)
        truncated = deductible > 0
        if np.any(truncated):
            # Where there is no deductible, the amount keeps the log finite, and is then zeroed.
            entry = np.log(np.where(truncated, deductible, amounts)) - eta
            log_entry = form.log_survival(entry, shapes) * (1.0 * truncated)
        log_entry = self._with_fixed(log_entry, deductible, log_odds)
        if np.any(truncated) or log_odds:
            log_density = log_density - log_entry
            log_from = log_from - log_entry
            log_from = log_from.with_value(np.minimum(log_from.value, 0.0))  # despite rounding
        return ClaimRanks(log_density, log_from, self.holds_interval[rows], censored)

    def _loss_law(self, point: Point, eta: Jet) -> tuple[SeverityForm, list[Jet]]:
        """The severity's form and shapes, with the tail spliced on if these margins have one."""
        tail = self.spec.tail if self.capped is None else Tail()
        shapes = point.scalars(self.layout.severity_shapes + tail.names)
        return tail.spliced_in_a_fit(self.spec.severity_form, point, eta), shapes

    def _with_fixed(self, log_survival: Jet, x: Numeric, log_odds: list[Jet]) -> Jet:
        """log U(x), from log S(x)."""
        if not log_odds:
            return log_survival
        none_above = x > self.spec.fixed_amounts[-1]
        above = Jet(1.0 * none_above)  # keeps the log finite; its term is then made to vanish
        for amount, odds in zip(self.spec.fixed_amounts, log_odds):
            above += jet.exp(odds) * (1.0 * (x <= amount))
        log_above = jet.log(jet.staged(above)) - 1e9 * none_above
        return jet.log_sum([log_survival, log_above])

    def claim_scores(self, point: Point) -> tuple[Scores, Array]:
        """Each claim's scores with their first derivatives alone, and its log density."""

        def compute() -> tuple[Scores, Array]:
            eta = self.severity_predictor(point)
            scores, densities = [], []
            for rows in slices(len(self.portfolio.amounts), CHUNK):
                ranks = self.claim_ranks(point, eta.take(rows), rows)
                scores.append(self.spec.copula.claim_scores(ranks).map(Jet.flattened))
                densities.append(ranks.log_density.value)
            return _joined(scores), np.concatenate(densities)

        return self._remembered("claims", point, (SEVERITY, TAIL), compute)


def _joined(parts: list[Scores]) -> Scores:
    """Join the scores of consecutive chunks."""
    sizes = [len(part.jets[0].value) for part in parts]

    def stacked(values: list[Numeric]) -> Array:
        return np.concatenate([np.broadcast_to(value, size) for value, size in zip(values, sizes)])

    def derivatives(tables: list[dict]) -> dict:
        joined = {}
        for key in dict.fromkeys(chain(*tables)):
            # A chunk that lacks a derivative has zeros there.
            joined[key] = stacked([table.get(key, 0.0) for table in tables])
        return joined

    jets = []
    for pieces in zip(*(part.jets for part in parts)):
        value = stacked([piece.value for piece in pieces])
        first = derivatives([piece.first for piece in pieces])
        second = derivatives([piece.second for piece in pieces])
        jets.append(Jet(value, first, second))
    interval = stacked([part.interval for part in parts])
    return Scores(tuple(jets), interval)
