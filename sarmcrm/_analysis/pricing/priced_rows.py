"""Rows that are read for one kind of prediction, and their laws at any parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._analysis import laws
from sarmcrm._analysis.laws import Predictor
from sarmcrm._analysis.pricing.perils import PerilMix
from sarmcrm._arrays import at_rows
from sarmcrm._data.formulas.formula import UNSEEN, Formula
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.rows import Rows
from sarmcrm._estimation.parameters import COUNT, PREFIXES, SEVERITY, ParameterLayout
from sarmcrm._exceptions import ExtrapolationWarning, warn
from sarmcrm._probability.laws.count import CountLaw
from sarmcrm._probability.laws.policies import Perils, PolicyLaws, limited_to
from sarmcrm._typing import Array, Numeric


@dataclass(frozen=True)
class Kind:
    """A kind of prediction: the sides that it needs, and how many dependence steps."""

    value: Callable[[PolicyLaws], Numeric]
    count: bool = True
    severity: bool = True
    order: int = 1


KINDS = {
    "mean": Kind(PolicyLaws.mean),
    "var": Kind(PolicyLaws.var, order=2),
    "count": Kind(PolicyLaws.mean_count, severity=False),
    "severity": Kind(lambda law: law.perils.margin_mean(), count=False, order=0),
    "observed": Kind(PolicyLaws.observed_mean),
    "claimant": Kind(PolicyLaws.claimant_mean),
}


class Question(NamedTuple):
    """A prediction's keywords. If `strict`, a row that cannot be priced is refused."""

    which: str = "mean"
    payment: bool = False
    unseen: str = "raise"
    strict: bool = True


@dataclass(frozen=True, eq=False)
class PricedRows:
    """The `complete` ones of some rows. A side that is not needed has no predictor.

    The fit's count is of losses above `own_deductible`. A higher `deductible` prices a layer that
    fewer of them reach. A lower one adds losses that the fit never saw. `new_levels` marks, for
    each shrunk term, the rows whose level the fit never saw.
    """

    layout: ParameterLayout
    question: Question
    index: pd.Index
    complete: Array
    copies: Numeric
    new_levels: dict[str, Array]
    count: Predictor | None = None
    severities: tuple[Predictor, ...] = ()
    shares: tuple[float, ...] = ()
    own_deductible: Numeric = 0.0
    deductible: Numeric = 0.0
    limit: Numeric = np.inf

    @property
    def kind(self) -> Kind:
        return KINDS[self.question.which]

    def count_law(self, params: Array) -> CountLaw:
        if self.count is None:
            return CountLaw(self.layout.spec.count_form, np.nan)
        return laws.count_law(self.layout, params, self.count)

    def perils(self, params: Array) -> Perils:
        if not self.severities:
            return Perils((), ())
        coefficients = params[self.layout.slices[SEVERITY]]
        law = replace(
            laws.ground_up_law(self.layout, params),
            deductible=np.minimum(self.own_deductible, self.deductible),
            attachment=self.deductible,
            limit=self.limit,
            net=self.question.payment,
        )
        scales = (predictor.exponential(coefficients) for predictor in self.severities)
        return Perils(self.shares, tuple(replace(law, scale=scale) for scale in scales))

    def policies(
        self, params: Array, count: CountLaw | None = None, perils: Perils | None = None
    ) -> PolicyLaws:
        """A side that is passed in is reused, with the integrals that it remembers."""
        count, perils = count or self.count_law(params), perils or self.perils(params)
        if perils.laws and np.any(self.deductible < self.own_deductible):
            entry = np.maximum(self.own_deductible, self.deductible)
            seen = perils.average(lambda law: np.exp(-law.hazard(entry, "left")))
            count = replace(count, mu=count.mu / np.where(entry > self.deductible, seen, 1.0))
        return PolicyLaws(count, perils, laws.dependence(self.layout, params))

    def at(self, params: Array) -> Array:
        """The parameters to predict with: a variance needs a law for any number of claims."""
        return laws.coherent_params(self.layout, params) if self.kind.order > 1 else params

    def values(self, params: Array, perils: Perils | None = None) -> Array:
        if not self.complete.any():
            return np.empty(0)
        return self.kind.value(self.policies(params, perils=perils))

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

        def part(predictor: Predictor) -> Predictor:
            return Predictor(predictor.design.take(rows), at_rows(predictor.offset, rows))

        terms = ("own_deductible", "deductible", "limit")
        return replace(
            self,
            index=self.index[rows],
            complete=np.ones(len(rows), bool),
            copies=copies,
            count=self.count and part(self.count),
            severities=tuple(map(part, self.severities)),
            **{name: at_rows(getattr(self, name), rows) for name in terms},
        )


def read_priced_rows(
    layout: ParameterLayout, new: NewRows, question: Question, mix: Callable[[], PerilMix]
) -> PricedRows:
    if question.which not in KINDS:
        raise ValueError(f"which must be one of {list(KINDS)}, not {question.which!r}.")
    if question.unseen not in UNSEEN:
        raise ValueError(f"unseen must be one of {list(UNSEEN)}, not {question.unseen!r}.")
    kind, reader, inputs = KINDS[question.which], new.reader, new.inputs
    severity = kind.severity
    if not severity and inputs.columns.get("deductible") != reader.inputs.columns.get("deductible"):
        # Another deductible changes the count by a share of the severity.
        severity = bool(np.any(inputs.read("deductible", new.rows) != new.own_deductible(new.rows)))
    complete = new.complete(kind.count, severity, strict=question.strict)
    rows = new.rows.where(complete)
    priced = PricedRows(layout, question, new.rows.frame.index, complete, new.copies(rows), {})
    if not len(rows):
        return priced

    unseen = np.zeros(len(rows), bool)

    def predictor(side: str, formula: Formula, rows: Rows, offset: Numeric) -> Predictor:
        values = formula.values(rows, question.unseen)
        for code, factor in formula.factors.items():
            if factor.shrunk:
                priced.new_levels[PREFIXES[side] + code] = values[code] < 0
            elif factor.levels is not None:
                unseen[values[code] < 0] = True
        return Predictor(formula.design_from(values, len(rows)), offset)

    if kind.count and new.count_design is not None:
        design = (
            new.count_design if complete.all() else new.count_design.take(np.flatnonzero(complete))
        )
        priced = replace(priced, count=Predictor(design, inputs.count_offset(rows)))
    elif kind.count:
        priced = replace(
            priced, count=predictor(COUNT, reader.count, rows, inputs.count_offset(rows))
        )
    if severity:
        shares, severities = [], []
        for share, claims in _with_each_kind(new, rows, mix):
            offset, deductible, limit = inputs.severity_terms(claims)
            severities.append(predictor(SEVERITY, reader.severity, claims, offset))
            shares.append(share)
        priced = replace(
            priced,
            severities=tuple(severities),
            shares=tuple(shares),
            own_deductible=new.own_deductible(rows),
            deductible=deductible,
            limit=limit,
        )
    if unseen.any():
        return _without_unseen(layout, new, question, mix, complete, unseen)
    lower = np.broadcast_to(priced.deductible < priced.own_deductible, len(rows))
    if lower.any():
        warn(
            f"The deductible is below the one that the fit's claims were seen above, for "
            f"{rows.describe(lower)}. The smaller losses are an extrapolation of the severity "
            "family.",
            ExtrapolationWarning,
        )
    return priced


def _without_unseen(
    layout: ParameterLayout,
    new: NewRows,
    question: Question,
    mix: Callable[[], PerilMix],
    complete: Array,
    unseen: Array,
) -> PricedRows:
    if question.strict:
        remedy = "A total or an average needs every row: pass unseen='base', or drop those."
        new.rows.where(complete).refuse(unseen, "A level is one that the fit never saw", remedy)
    complete[complete] = ~unseen
    rest = replace(new, rows=new.rows.where(complete), count_design=None)
    return replace(
        read_priced_rows(layout, rest, question, mix), index=new.rows.frame.index, complete=complete
    )


def _with_each_kind(
    new: NewRows, rows: Rows, mix: Callable[[], PerilMix]
) -> Iterator[tuple[float, Rows]]:
    """The rows as they are, or with each kind of claim's values in the columns that they lack."""
    absent = new.absent_claim_columns
    if not absent:
        yield 1.0, rows
        return
    kinds, shares = mix()
    label = kinds.groupby(absent, observed=True, dropna=False).ngroup().to_numpy()
    for first, share in zip(np.unique(label, return_index=True)[1], np.bincount(label, shares)):
        frame = rows.frame.copy(deep=False)
        for name in absent:
            frame[name] = kinds[name].array.take(np.full(len(rows), first))
        yield float(share), replace(rows, frame=frame)


def limited_mean(policies: PolicyLaws, limit: float) -> Array:
    """E[S] with each loss capped at `limit` too, which may lie below a deductible."""
    if np.isinf(limit):
        return policies.mean()
    attachment = policies.perils.laws[0].attachment
    mean = limited_to(policies, limit).mean()
    if policies.perils.laws[0].net or np.all(limit >= attachment):
        return mean
    return mean - np.maximum(attachment - limit, 0) * policies.mean_count()
