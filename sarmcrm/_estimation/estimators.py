"""The estimators. Each owns its steps, its label and its notes; nothing else knows their names."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.likelihood import assembly, scores
from sarmcrm._estimation.likelihood.averages import MeanTerm, ShapeTerm
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.likelihood.policy_term import PolicyTerm
from sarmcrm._estimation.likelihood.terms import ClaimTerm, CountTerm, TailTerm, Term, TupleTerm
from sarmcrm._estimation.parameters import COUNT, SEVERITY, ParameterLayout, Point, Specification
from sarmcrm._estimation.support import Feature
from sarmcrm._estimation.threshold import body_margins
from sarmcrm._estimation.traits import Traits
from sarmcrm._probability.copulas.sarmanov_kernels import FGM
from sarmcrm._probability.families.severity import Gamma, Mixture
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Step:
    """Maximise the sum of `terms` over the `estimated` blocks, with earlier steps plugged in.

    `order` is that of the last dependence parameters among them, or 0. A step `has_modes` if the
    severity's shape and the first of those can stand in for each other. Its terms also read the
    `later` blocks, whose step it takes turns with.
    """

    terms: tuple[Term, ...]
    estimated: tuple[str, ...]
    order: int = 0
    has_modes: bool = False
    later: tuple[str, ...] = ()


class Equations:
    """An estimator's stacked estimating equations on one portfolio, in working parameters."""

    def __init__(self, layout: ParameterLayout, portfolio: Portfolio) -> None:
        self.layout, self.portfolio = layout, portfolio
        self.estimator = estimator_of(layout.spec)
        self.whole_margins = Margins(layout, portfolio)
        self.counts = Step((CountTerm(self.whole_margins),), layout.side(COUNT))

    @cached_property
    def margins(self) -> Margins:
        """The margins in which the severity family is fitted. They leave out any Pareto tail."""
        if self.layout.tail:
            return body_margins(self.layout, self.portfolio)
        return self.whole_margins

    @cached_property
    def pooled_claims(self) -> Step:
        return Step((ClaimTerm(self.margins),), self.layout.side(SEVERITY))

    @cached_property
    def tail_steps(self) -> list[Step]:
        """The step that fits the tail to the largest claims, if there is one."""
        if not self.layout.tail:
            return []
        return [Step((TailTerm(self.whole_margins, self.margins),), self.layout.tail)]

    @cached_property
    def steps(self) -> list[Step]:
        return self.estimator.steps(self)

    def objective(self, step: Step, params: Array) -> float:
        return assembly.objective(step.terms, Point(self.layout, params)).value

    def objectives(self, params: Array) -> tuple[float, ...]:
        return tuple(self.objective(step, params) for step in self.steps)

    def objective_by_policy(self, params: Array) -> Array:
        terms = [term for step in self.steps for term in step.terms]
        point = Point(self.layout, params)
        return assembly.values_by_policy(terms, point, len(self.portfolio.counts))

    def stacked(
        self, params: Array, steps: list[Step] | None = None, earlier: tuple[str, ...] = ()
    ) -> tuple[Array, Bordered]:
        """The estimating function and its block-triangular Jacobian, in the steps' rows."""
        layout = self.layout
        if steps is None:
            steps = self.steps
        score = np.zeros(len(params))
        jacobian = Bordered(layout.partition(layout.blocks), symmetric=False)
        for step in steps:
            point = Point(layout, params, step.estimated, earlier + step.later)
            result = assembly.objective(step.terms, point)
            own = layout.indices(step.estimated)
            is_own = np.isin(point.active, own)
            score[own] = result.gradient[is_own]
            jacobian.add_rows_of(result.hessian, point.active, is_own)
            earlier += step.estimated
        return score, jacobian

    def score_parts(self, params: Array, steps: list[Step] | None = None) -> list[scores.ScorePart]:
        if steps is None:
            steps = self.steps
        parts = []
        for step in steps:
            for term in step.terms:
                parts += scores.score_parts(term, Point(self.layout, params, step.estimated))
        return parts


class Estimator(Traits, ABC):
    """A list of steps. An estimator's `note` goes into each of its summaries."""

    @abstractmethod
    def steps(self, equations: Equations) -> list[Step]: ...

    def warm_up(self, equations: Equations) -> list[Step]:
        """Steps whose rough maxima are the start values."""
        return []

    def steps_if_independent(self, equations: Equations) -> list[Step]:
        return [equations.counts, equations.pooled_claims, *equations.tail_steps]

    def note(self, spec: Specification) -> str:
        return ""


def _first_dependence(equations: Equations) -> tuple[str, ...]:
    return equations.layout.spec.copula.step_names(1)


class Stepwise(Estimator):
    """The counts, then each claim given its count, then pairs and so on (section 3.4)."""

    key = label = "stepwise"
    misfit_check = "constant"

    def steps(self, equations: Equations) -> list[Step]:
        margins, spec = equations.margins, equations.layout.spec
        claims = Step(
            (ClaimTerm(margins, Margins.count_scores),),
            equations.pooled_claims.estimated + _first_dependence(equations),
            order=1,
            has_modes=spec.among == "policies",
        )
        tuples = []
        for order in range(2, spec.order + 1):
            term = TupleTerm(equations.whole_margins, order)
            tuples.append(Step((term,), spec.copula.step_names(order), order))
        return [equations.counts, claims, *equations.tail_steps, *tuples]


class Composite(Estimator):
    """The counts and the pooled claims' density f_Y, in one step (section 3.2)."""

    key, label = "composite", "f_Y composite"
    misfit_check = "contrast"
    mode_advice = "Try StepwiseCRM"
    warns_of_modes = True

    def steps(self, equations: Equations) -> list[Step]:
        terms = (*equations.counts.terms, ClaimTerm(equations.margins, Margins.pooled_scores))
        return [Step(terms, tuple(equations.layout.blocks), order=1, has_modes=True)]

    def warm_up(self, equations: Equations) -> list[Step]:
        return [equations.counts]


class MarginFirst(Estimator):
    """The two margins as if independent, and then the dependence alone (section 5.1)."""

    key = label = "margin-first"
    rests_on_shape = False

    def steps(self, equations: Equations) -> list[Step]:
        ratio = ClaimTerm(equations.margins, Margins.count_scores, density=False)
        last = Step((ratio,), _first_dependence(equations), order=1)
        return [equations.counts, equations.pooled_claims, last, *equations.tail_steps]

    def note(self, spec: Specification) -> str:
        if spec.among == "claims":
            return ""  # the pooled claims are then a sample from the margin
        return (
            "This is the naive baseline. Under dependence its severity and "
            f"{spec.copula.names(1)[0]} are biased, however large the book."
        )


class FullLikelihood(Estimator):
    """Each policy's count and all its claims, in all parameters at once."""

    key, label = "full-likelihood", "full likelihood"
    is_likelihood = True

    def steps(self, equations: Equations) -> list[Step]:
        terms = (*equations.counts.terms, PolicyTerm(equations.whole_margins))
        return [Step(terms, tuple(equations.layout.blocks), equations.layout.spec.order)]

    def warm_up(self, equations: Equations) -> list[Step]:
        return Stepwise().steps(equations)


class Totals(Estimator):
    """The counts, the gamma's shape, and then the mean claim given the count."""

    key = label = "totals"
    takes_totals = True
    balance_advice = "Try another count family or fixed={'theta01': 0}"
    tail_advice = "it assumes gamma claims, and a heavier tail needs one row per claim"
    equal_counts_advice = ""
    edge_advice = (
        "Check that the column holds totals and not averages, and check the balance. "
        "fit(fixed={'theta01': 0}) gives the two GLMs."
    )

    def _shape(self, equations: Equations) -> Step:
        later = (SEVERITY, *_first_dependence(equations))
        return Step((ShapeTerm(equations.margins),), equations.layout.severity_shapes, later=later)

    def _mean(self, equations: Equations) -> Step:
        return Step((MeanTerm(equations.margins),), (SEVERITY, *_first_dependence(equations)), 1)

    def steps(self, equations: Equations) -> list[Step]:
        return [equations.counts, self._shape(equations), self._mean(equations)]

    def steps_if_independent(self, equations: Equations) -> list[Step]:
        shapes = equations.layout.severity_shapes
        mean = Step((MeanTerm(equations.margins),), (SEVERITY,), later=shapes)
        return [equations.counts, mean, self._shape(equations)]

    def note(self, spec: Specification) -> str:
        return (
            "The size of theta01, variances, tails and simulations assume gamma claims, with no "
            "more dependence between them than theta01 implies. Totals cannot check that."
        )


ESTIMATORS = {
    estimator.key: estimator
    for estimator in (Stepwise(), Composite(), MarginFirst(), FullLikelihood(), Totals())
}


def estimator_of(spec: Specification) -> Estimator:
    return ESTIMATORS[spec.estimator.key]


def check_support(spec: Specification, has_terms: bool) -> None:
    """Refuse a model that its estimator cannot fit.

    `has_terms` says whether it has a deductible, a limit or fixed amounts.
    """
    kernels = [getattr(spec.copula, name, None) for name in ("count_kernel", "claim_kernel")]
    are_fgm = all(type(kernel) is FGM for kernel in kernels)
    are_plain = are_fgm and type(spec.severity_family) is Gamma
    used = {
        Feature.TAIL: spec.tail is not None,
        Feature.SINGLE_CLAIM: has_terms or isinstance(spec.severity_family, Mixture),
        Feature.AMONG_CLAIMS: spec.among == "claims",
        Feature.AMONG_POLICIES: spec.among == "policies",
        Feature.GAUSSIAN: spec.copula.name == "gaussian",
        Feature.OTHER_LAWS: not are_plain,
    }
    for feature, is_used in used.items():
        if is_used:
            spec.estimator.support.require(feature)
    if spec.tail and spec.among == "policies":
        raise ValueError(
            "A tail needs among='claims'. It is fitted to the largest pooled claims, and among "
            "policies the severity family is not their law."
        )
