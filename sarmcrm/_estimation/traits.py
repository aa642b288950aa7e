"""What the layout and the analyses may know of an estimator, without its steps."""

from __future__ import annotations

from sarmcrm._estimation.support import SUPPORT, Support


class Traits:
    """`key` is part of the saved format."""

    key: str
    label: str
    # Whether the objective is the model's own log-likelihood, so that its Hessian is a precision.
    is_likelihood = False
    # Whether the severity is fitted together with the dependence, so that misfit can pose as it.
    rests_on_shape = True
    # The check of that: of a second tilt that is "constant" or the "contrast" between counts.
    misfit_check = ""
    # Whether each claim row holds its policy's average, and not a claim's own amount.
    takes_totals = False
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
