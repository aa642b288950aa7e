"""The estimators. Each owns its steps, its label and its notes; nothing else knows their names."""

from __future__ import annotations

from dataclasses import replace

from sarmcrm._data.tables.amounts import Averages
from sarmcrm._estimation.equations import Equations, Step
from sarmcrm._estimation.estimator import Estimator
from sarmcrm._estimation.likelihood.averages import MeanTerm, ShapeTerm
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.likelihood.policy_term import PolicyTerm
from sarmcrm._estimation.likelihood.terms import ClaimTerm, TupleTerm
from sarmcrm._estimation.optimisation import solvers
from sarmcrm._estimation.parameters import Point, Specification
from sarmcrm._estimation.support import Feature
from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.sarmanov_kernels import FGM
from sarmcrm._probability.families.severity import Gamma, Mixture


def _first_dependence(equations: Equations) -> tuple[str, ...]:
    return equations.layout.spec.copula.step_names(1)


class Stepwise(Estimator):
    """The counts, then each claim given its count, then pairs and so on (section 3.4)."""

    key = label = "stepwise"
    misfit_check = "constant"

    def prefers_the_mean(self, among: str, is_flexible: bool) -> bool:
        return among == "claims" and is_flexible

    def steps(self, equations: Equations) -> list[Step]:
        margins, spec = equations.margins, equations.layout.spec
        claims = Step(
            (ClaimTerm(margins, Margins.count_scores),),
            equations.pooled_claims.estimated + _first_dependence(equations),
            order=1,
            # Among policies the shape and the dependence can stand in for each other.
            solver=solvers.highest_mode if spec.among == "policies" else solvers.from_pooled_fit,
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
        return [Step(terms, tuple(equations.layout.blocks), order=1, solver=solvers.highest_mode)]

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
    objective_name = "Log-likelihood"

    def steps(self, equations: Equations) -> list[Step]:
        terms = (*equations.counts.terms, PolicyTerm(equations.whole_margins))
        return [Step(terms, tuple(equations.layout.blocks), equations.layout.spec.order)]

    def warm_up(self, equations: Equations) -> list[Step]:
        return Stepwise().steps(equations)


class Totals(Estimator):
    """The counts, the gamma's shape, and then the mean claim given the count."""

    key = label = "totals"
    amounts = Averages()
    objective_name = ""
    capital_note = (
        "The size of theta01, variances, tails and simulations assume gamma claims, with no "
        "more dependence between them than theta01 implies. Totals cannot check that."
    )
    balance_advice = "Try sev_fit='mean', or another count family"
    tail_advice = "it assumes gamma claims, and a heavier tail needs one row per claim"
    equal_counts_advice = ""
    edge_advice = (
        "Check that the column holds totals and not averages, and check the balance. "
        "fit(fixed={'theta01': 0}) gives the two GLMs."
    )

    def prefers_the_mean(self, among: str, is_flexible: bool) -> bool:
        return True

    def _shape(self, equations: Equations) -> Step:
        later = (*equations.layout.location, *_first_dependence(equations))
        return Step((ShapeTerm(equations.margins),), equations.layout.severity_shapes, later=later)

    def _mean(self, equations: Equations) -> Step:
        return Step(
            (MeanTerm(equations.margins),),
            (*equations.layout.location, *_first_dependence(equations)),
            1,
        )

    def steps(self, equations: Equations) -> list[Step]:
        shape = replace(self._shape(equations), solver=solvers.in_turns_with_the_last)
        return [equations.counts, shape, self._mean(equations)]

    def steps_if_independent(self, equations: Equations) -> list[Step]:
        shapes = equations.layout.severity_shapes
        mean = Step((MeanTerm(equations.margins),), equations.layout.location, later=shapes)
        return [equations.counts, mean, self._shape(equations)]

    def size_score(self, margins: Margins, point: Point) -> Jet:
        """An average's rank depends on its count even under independence, but its mean does not."""
        return -jet.exp(margins.portfolio.log_amounts - margins.severity_predictor(point))

    def note(self, spec: Specification) -> str:
        return self.capital_note


ESTIMATORS = {
    estimator.key: estimator
    for estimator in (Stepwise(), Composite(), MarginFirst(), FullLikelihood(), Totals())
}


def check_support(spec: Specification, has_terms: bool) -> None:
    """Refuse a model that its estimator cannot fit.

    `has_terms` says whether it has a deductible, a limit or fixed amounts.
    """
    kernels = [getattr(spec.copula, name, None) for name in ("count_kernel", "claim_kernel")]
    are_fgm = all(type(kernel) is FGM for kernel in kernels)
    are_plain = are_fgm and type(spec.severity_family) is Gamma
    spec.tail.check(spec)
    spec.sev_fit.check(spec)
    used = {
        Feature.SINGLE_CLAIM: has_terms or isinstance(spec.severity_family, Mixture),
        Feature.AMONG_CLAIMS: spec.among == "claims",
        Feature.AMONG_POLICIES: spec.among == "policies",
        Feature.GAUSSIAN: spec.copula.name == "gaussian",
        Feature.OTHER_LAWS: not are_plain,
    }
    for feature, is_used in used.items():
        if is_used:
            spec.estimator.support.require(feature)
