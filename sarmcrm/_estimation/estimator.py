"""What every estimator tells the rest of the code about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from sarmcrm._data.tables.amounts import Amounts
from sarmcrm._estimation.support import SUPPORT, Support
from sarmcrm._probability.calculus.jet import Jet

if TYPE_CHECKING:
    from sarmcrm._estimation.equations import Equations, Step
    from sarmcrm._estimation.likelihood.margins import Margins
    from sarmcrm._estimation.parameters import Point, Specification


class Estimator(ABC):
    """A list of steps. `key` is part of the saved format."""

    key: str
    label: str
    # Whether the objective is the model's own log-likelihood, so that its Hessian is a precision.
    is_likelihood = False
    # Whether the severity is fitted together with the dependence, so that misfit can pose as it.
    rests_on_shape = True
    # The check of that: of a second tilt that is "constant" or the "contrast" between counts.
    misfit_check = ""
    # What the rows of its claim table hold.
    amounts = Amounts()
    # What the summary calls the sum of its objectives, if that is worth showing.
    objective_name = "Composite llf"
    # What a table of capital figures must say of them.
    capital_note = ""
    # What to do about a second mode, and whether that is always worth a warning.
    mode_advice = "Use test_independence()"
    warns_of_modes = False
    # What to try if the premiums do not add up to the claims.
    balance_advice = "layer_costs() shows where. Try another count or severity family"
    # What to try if the book's totals are implausible under the fitted law.
    tail_advice = "see layer_costs(), and try another family or copula"
    # What to check if all claimants have the same count.
    equal_counts_advice = "If the amounts are totals, use TotalsCRM."
    # What to check if the dependence is on its edge, in place of the copula's own advice.
    edge_advice = ""

    @property
    def support(self) -> Support:
        return SUPPORT[self.key]

    @abstractmethod
    def steps(self, equations: Equations) -> list[Step]: ...

    def warm_up(self, equations: Equations) -> list[Step]:
        """Steps whose rough maxima are the start values."""
        return []

    def steps_if_independent(self, equations: Equations) -> list[Step]:
        return [equations.counts, equations.pooled_claims, *equations.tail_steps]

    def prefers_the_mean(self, among: str, is_flexible: bool) -> bool:
        """Whether sev_fit is "mean" by default.

        A severity `is_flexible` with a chosen mixture, a tail or a shrunk factor.
        """
        return False

    def size_score(self, margins: Margins, point: Point) -> Jet:
        """For each claim, a score that falls with its size, and that independence leaves alone."""
        scores, _ = margins.claim_scores(point)
        (slope,) = scores.jets
        return slope

    def note(self, spec: Specification) -> str:
        """What each of its summaries says."""
        return ""
