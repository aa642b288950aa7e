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
    mode_advice, warns_of_modes = "Use test_independence()", False

    @property
    def support(self) -> Support:
        return SUPPORT[self.key]
