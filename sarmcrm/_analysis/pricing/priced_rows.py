"""Rows that are read for one kind of prediction, and their laws at any parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._analysis import laws
from sarmcrm._analysis.laws import Predictor
from sarmcrm._arrays import at_rows
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._probability.aggregate.annual import AnnualLayer
from sarmcrm._probability.laws.count_law import CountLaw
from sarmcrm._probability.laws.policies import Perils, PolicyLaws
from sarmcrm._typing import Array, Numeric, Selection


@dataclass(frozen=True)
class Quantity:
    """Something to predict: the sides that it needs, and the order of the dependence it uses.

    `step` is that of its central differences. A smaller one would show the error of its integrals.
    """

    value: Callable[[PolicyLaws], Numeric]
    count: bool = True
    severity: bool = True
    order: int = 1
    step: float = 1e-4


QUANTITIES = {
    "mean": Quantity(PolicyLaws.mean),
    "var": Quantity(PolicyLaws.var, order=2),
    "count": Quantity(PolicyLaws.mean_count, severity=False),
    "severity": Quantity(lambda law: law.perils.margin_mean(), count=False, order=0),
    "observed": Quantity(PolicyLaws.observed_mean),
    "claimant": Quantity(PolicyLaws.claimant_mean),
}


class Question(NamedTuple):
    """A prediction's keywords. If `strict`, a row that cannot be priced is refused."""

    which: str = "mean"
    payment: bool = False
    unseen: str = "raise"
    strict: bool = True


class ClaimKind(NamedTuple):
    """One kind of claim on the rows, with its `share` of their claims.

    The fit's count is of losses above `own_deductible`. A higher `deductible` prices a layer that
    fewer of them reach. A lower one adds losses that the fit never saw.
    """

    predictor: Predictor
    share: Numeric
    own_deductible: Numeric
    deductible: Numeric
    limit: Numeric

    def take(self, rows: Selection) -> ClaimKind:
        return ClaimKind(self.predictor.take(rows), *(at_rows(value, rows) for value in self[1:]))


class MixOfRows(NamedTuple):
    """How the kinds' shares move with the predictor of the regression behind them."""

    regression: Estimates
    design: Design
    slopes: Array


class NewLevels(NamedTuple):
    """For a shrunk term, which level that the fit never saw each row has, or -1 if it has none."""

    side: str
    spread: float
    codes: Array
    log_mean_factor: float


@dataclass(frozen=True, eq=False)
class PricedRows:
    """The `complete` ones of some rows. A side that is not needed has no predictor."""

    layout: ParameterLayout
    question: Question
    index: pd.Index
    complete: Array
    copies: Numeric
    count: Predictor | None = None
    claims: tuple[ClaimKind, ...] = ()
    mix: MixOfRows | None = None
    new_levels: tuple[NewLevels, ...] = ()
    is_nearly_coherent: bool = False
    annual: AnnualLayer | None = None

    @property
    def quantity(self) -> Quantity:
        if self.annual:
            return Quantity(self.annual.price, order=max(self.layout.spec.order, 2), step=3e-3)
        return QUANTITIES[self.question.which]

    def count_law(self, params: Array) -> CountLaw:
        if self.count is None:
            return CountLaw(self.layout.spec.count_form, np.nan)
        return laws.count_law(self.layout, params, self.count)

    def perils(self, params: Array) -> Perils:
        coefficients, found = params[self.layout.slices[SEVERITY]], []
        for claim in self.claims:
            law = replace(
                laws.ground_up_law(self.layout, params),
                scale=claim.predictor.exponential(coefficients),
                deductible=np.minimum(claim.own_deductible, claim.deductible),
                attachment=claim.deductible,
                limit=claim.limit,
                net=self.question.payment,
            )
            found.append(law)
        return Perils(tuple(claim.share for claim in self.claims), tuple(found))

    @property
    def has_lower_deductible(self) -> Array:
        lower = np.zeros(int(self.complete.sum()), bool)
        for claim in self.claims:
            lower |= claim.deductible < claim.own_deductible
        return lower

    def policies(
        self, params: Array, count: CountLaw | None = None, perils: Perils | None = None
    ) -> PolicyLaws:
        """A side that is passed in is reused, with the integrals that it remembers."""
        count = count or self.count_law(params)
        perils = perils or self.perils(params)
        if self.has_lower_deductible.any():
            # Each claim that the fit would see stands for 1 / P(seen) losses of its kind.
            losses = []
            for claim, share, law in zip(self.claims, *perils):
                hazard = law.hazard(np.maximum(claim.own_deductible, claim.deductible), "left")
                losses.append(share * np.exp(hazard * (claim.deductible < claim.own_deductible)))
            count = replace(count, mu=count.mu * sum(losses))
            perils = Perils(tuple(part / sum(losses) for part in losses), perils.laws)
        return PolicyLaws(count, perils, laws.dependence(self.layout, params))

    def coherent(self, params: Array) -> Array:
        return laws.coherent_params(self.layout, params, quiet=self.is_nearly_coherent)

    def at(self, params: Array) -> Array:
        """The parameters to predict with: a variance needs a law for any number of claims."""
        return self.coherent(params) if self.quantity.order > 1 else params

    def values(self, params: Array, perils: Perils | None = None) -> Array:
        if not self.complete.any():
            return np.empty(0)
        return self.quantity.value(self.policies(params, perils=perils))

    def labelled(self, values: Array) -> pd.Series:
        full = np.full(len(self.index), np.nan)
        full[self.complete] = values
        return pd.Series(full, index=self.index, name=self.question.which)

    def sample(self, size: int) -> PricedRows:
        """At most `size` rows, whose copies make them stand for all."""
        copies = np.broadcast_to(self.copies, int(self.complete.sum()))
        rows = np.arange(len(copies))
        if len(rows) > size and copies.any():
            running = np.cumsum(copies)
            middles = (np.arange(size) + 0.5) * running[-1] / size
            rows, times = np.unique(np.searchsorted(running, middles), return_counts=True)
            copies = times * running[-1] / size

        count, mix = self.count, self.mix
        if count:
            count = count.take(rows)
        if mix:
            mix = MixOfRows(mix.regression, mix.design.take(rows), mix.slopes[:, rows])
        return replace(
            self,
            index=self.index[rows],
            complete=np.ones(len(rows), bool),
            copies=copies,
            count=count,
            claims=tuple(claim.take(rows) for claim in self.claims),
            mix=mix,
            annual=self.annual and self.annual.take(rows),
            new_levels=tuple(new._replace(codes=new.codes[rows]) for new in self.new_levels),
        )
