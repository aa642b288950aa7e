"""A Pareto tail as a part of a model: its parameters, its step, and what it refuses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation import threshold
from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.likelihood.terms import Chunk, Term, chunks_by_kind
from sarmcrm._estimation.optimisation.tail_search import claims_in_tail, solve_tail
from sarmcrm._estimation.parameters import ParameterLayout, Point, Specification
from sarmcrm._estimation.support import Feature
from sarmcrm._estimation.tail import Tail
from sarmcrm._estimation.threshold import SCALE, SHARE, THRESHOLD, XI
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._probability.families.tail import ParetoTail, SplicedForm, tail_parameters
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class TailTerm(Term):
    """The log density of a claim with the tail spliced on, one row per claim.

    The `body`'s step has counted each claim already, so its density is subtracted. That matters
    only for the reported value, and is skipped while parameters are being estimated.
    """

    body: Margins

    @property
    def policy(self) -> Array:
        return self.margins.portfolio.policy

    def chunks(self, point: Point) -> Iterator[Chunk]:
        eta = self.margins.severity_predictor(point)
        threshold = point.params[point.layout.position(THRESHOLD)]
        in_tail = self.margins.portfolio.log_amounts - eta.value > threshold
        # A chunk that lies wholly in the tail, or wholly in the body, needs only that formula.
        kinds = in_tail.astype(np.intp)
        for rows in chunks_by_kind(kinds, nodes=np.ones_like(kinds), claims=1):
            value = self.margins.claim_ranks(point, eta.take(rows), rows, tail=False).log_density
            if not point.slices:
                value -= self.body.claim_ranks(point, eta.take(rows), rows, tail=False).log_density
            yield Chunk(value, rows)


@dataclass(frozen=True)
class SplicedTail(Tail):
    settings: ParetoTail

    names = (SHARE, THRESHOLD, SCALE, XI)
    held = (SHARE,)  # it follows from the chosen number of claims
    measured_from_the_predictor = (THRESHOLD,)
    replaces_large_losses = True
    facts = MappingProxyType({"Tail": "Pareto"})

    @property
    def parameters(self) -> tuple[ShapeParameter, ...]:
        return tail_parameters(self.settings)

    @property
    def state(self) -> dict[str, Any]:
        return {"share": self.settings.share, "prior": tuple(self.settings.prior)}

    def check(self, spec: Specification) -> None:
        spec.estimator.support.require(Feature.TAIL)
        if spec.among == "policies":
            raise ValueError(
                "A tail needs among='claims'. It is fitted to the largest pooled claims, and among "
                "policies the severity family is not their law."
            )

    def check_claims(self, layout: ParameterLayout, data: Portfolio) -> None:
        threshold.require_enough_claims(layout, data, self.size(data))

    def check_chosen_amounts(self, data: Portfolio, amounts: Sequence[float]) -> None:
        threshold.refuse_caps(data, amounts, self.size(data))

    def check_fixed(self, names: Collection[str]) -> None:
        if SHARE in names or THRESHOLD in names:
            raise ValueError(
                "The tail's share and threshold follow from the number of claims in it, and cannot "
                "be fixed. Choose that number with tail=ParetoTail(share=...)."
            )

    def size(self, data: Portfolio) -> int:
        """The number of exact claims that it is to hold."""
        n, share = data.claim_total, self.settings.share
        if share is None:
            # A share of 5% gives way to 3 sqrt(n) from 3,600 claims on, so that a larger book has
            # both more claims in its tail and a higher threshold.
            return round(max(20, min(0.05 * n, 3 * np.sqrt(n))))
        return round(share * n)

    def spliced(self, body: SeverityForm) -> SeverityForm:
        return SplicedForm(body)

    def spliced_in_a_fit(self, body: SeverityForm, point: Point, eta: Jet) -> SeverityForm:
        cut = Jet(float(point.params[point.layout.position(THRESHOLD)]), (-eta).first)
        return SplicedForm(body, cut)  # the threshold, held fixed in money

    def body_margins(self, whole: Margins) -> Margins:
        return threshold.body_margins(whole.layout, whole.portfolio, self.size(whole.portfolio))

    def steps(self, equations: Equations) -> list[Step]:
        term = TailTerm(equations.whole_margins, equations.margins)
        solver = partial(solve_tail, size=self.size(equations.portfolio))
        return [Step((term,), self.names, solver=solver)]

    def claims(self, equations: Equations, params: Array) -> float:
        return claims_in_tail(equations, params)


def tail_from(settings: ParetoTail | None) -> Tail:
    return Tail() if settings is None else SplicedTail(settings)
