"""What each estimator supports, and why it lacks the rest.

The refusals and the manual's table both come from `SUPPORT`. A new estimator needs one entry there.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple


class Feature(Enum):
    """A value is the feature's name in the manual."""

    AMONG_POLICIES = '``among="policies"``'
    AMONG_CLAIMS = '``among="claims"``'
    GAUSSIAN = '``copula="gaussian"``'
    TAIL = "``tail``, among claims"
    MEAN_FIT = '``sev_fit="mean"``, among claims'
    SINGLE_CLAIM = "Deductibles, limits, mixtures and fixed amounts"
    OTHER_LAWS = "Severity families other than the gamma, and kernels other than FGM"
    CLAIM_CHECKS = "Layers, residuals, diagnostics and plots of single claims"
    LATER_STEPS = "``order``, ``pairs`` and ``coherent``"
    NONROBUST = '``cov_type="nonrobust"``'
    BY_CLAIM = '``cov_type="claim"``'
    RATIO_TEST = "``compare_lr_test``"
    CRITERION = "``aic``, ``bic`` and ``rank_fits``"


class Support(NamedTuple):
    """An estimator's public class, and the reason for each feature that it lacks."""

    model: str
    lacks: Mapping[Feature, str]

    def has(self, feature: Feature) -> bool:
        return feature not in self.lacks

    def require(self, feature: Feature, error: type[Exception] = ValueError) -> None:
        if feature in self.lacks:
            raise error(self.lacks[feature])


COV_TYPES = {"nonrobust": Feature.NONROBUST, "claim": Feature.BY_CLAIM}
LATER_STEP_KEYWORDS = ("order", "pairs", "coherent")

_ROBUST = "The default is robust already, like statsmodels' 'HC0'."
_NO_LIKELIHOOD = {
    Feature.NONROBUST: (
        f"cov_type must be 'policy', 'cluster' or 'claim', not 'nonrobust'. {_ROBUST} The inverse "
        "Hessian is not valid for a composite likelihood."
    ),
    Feature.RATIO_TEST: (
        "A composite likelihood ratio is not chi-squared. Use wald_test(), or fit both models "
        "with FullLikelihoodCRM."
    ),
}
_NO_PAIRS = {
    Feature.LATER_STEPS: "This estimator fits no dependence between claims. Use StepwiseCRM."
}
_NEEDS_SINGLE_CLAIMS = (
    "A deductible, a limit, a mixture, fixed amounts or a tail acts on single claims, which totals "
    "do not show. Fit one row per claim with StepwiseCRM."
)
_NEEDS_CLOSED_FORM = (
    "TotalsCRM fits the mean claim given the count, in its closed form for gamma claims and FGM "
    "kernels. Another family, kernel or copula needs single claims: use StepwiseCRM."
)

SUPPORT = {
    "stepwise": Support("StepwiseCRM", _NO_LIKELIHOOD),
    "full-likelihood": Support(
        "FullLikelihoodCRM",
        {
            Feature.TAIL: (
                "FullLikelihoodCRM cannot take a tail: the likelihood jumps whenever a claim "
                "crosses the threshold, so the tail needs a step of its own. Use StepwiseCRM."
            ),
            Feature.MEAN_FIT: (
                "FullLikelihoodCRM cannot take sev_fit='mean', as its estimates would then not "
                "maximise the likelihood. Use StepwiseCRM."
            ),
            Feature.LATER_STEPS: (
                "The full likelihood joins all of a policy's claims, and is always coherent. Use "
                "StepwiseCRM to choose."
            ),
            Feature.BY_CLAIM: (
                f"cov_type must be 'policy', 'cluster' or 'nonrobust', not 'claim'. {_ROBUST} The "
                "full likelihood has one term per policy, and none for a single claim."
            ),
        },
    ),
    "composite": Support(
        "CompositeCRM",
        {
            Feature.TAIL: (
                "CompositeCRM cannot take a tail, which needs among='claims'. Use StepwiseCRM."
            ),
            Feature.MEAN_FIT: (
                "CompositeCRM cannot take sev_fit='mean', which needs among='claims'. Use "
                "StepwiseCRM."
            ),
            Feature.AMONG_CLAIMS: (
                "CompositeCRM cannot take among='claims'. It learns theta01 from the gap between "
                "the pooled claims and the severity family, and among claims there is none. Use "
                "StepwiseCRM."
            ),
            Feature.GAUSSIAN: (
                "CompositeCRM cannot take copula='gaussian': the pooled density has a closed form "
                "only for the Sarmanov. Use StepwiseCRM or FullLikelihoodCRM."
            ),
            **_NO_PAIRS,
            **_NO_LIKELIHOOD,
        },
    ),
    "margin-first": Support(
        "MarginFirstCRM",
        {
            Feature.CRITERION: (
                "MarginFirstCRM maximises no likelihood of the model, so it has no information "
                "criterion. For independence, fit StepwiseCRM with the dependence fixed at 0."
            ),
            **_NO_PAIRS,
            **_NO_LIKELIHOOD,
        },
    ),
    "totals": Support(
        "TotalsCRM",
        {
            Feature.AMONG_POLICIES: (
                "TotalsCRM ranks among claims only: among policies, totals cannot tell the "
                "dependence from the mean claim."
            ),
            Feature.GAUSSIAN: _NEEDS_CLOSED_FORM,
            Feature.OTHER_LAWS: _NEEDS_CLOSED_FORM,
            Feature.TAIL: _NEEDS_SINGLE_CLAIMS,
            Feature.SINGLE_CLAIM: _NEEDS_SINGLE_CLAIMS,
            Feature.CLAIM_CHECKS: (
                "This looks at single claims, which totals do not show. Use validate(), balance, "
                "test_independence() and layer_costs(annual=True), or fit one row per claim with "
                "StepwiseCRM."
            ),
            Feature.BY_CLAIM: "Totals have no single claims. Use cov_type='policy' or 'cluster'.",
            Feature.CRITERION: (
                "TotalsCRM maximises a quasi-likelihood, so it has no information criterion. Use "
                "wald_test() or validate()."
            ),
            Feature.NONROBUST: f"A quasi-likelihood needs sandwich errors. {_ROBUST}",
            Feature.RATIO_TEST: "A quasi-likelihood ratio is not chi-squared. Use wald_test().",
            **_NO_PAIRS,
        },
    ),
}


def as_rst() -> str:
    """The table for the manual. Each missing cell has its reason in a footnote."""
    footnotes: dict[str, int] = {}
    rows = [["Feature", *(f"``{support.model}``" for support in SUPPORT.values())]]
    for feature in Feature:
        row = [feature.value]
        for support in SUPPORT.values():
            if reason := support.lacks.get(feature):
                number = footnotes.setdefault(reason, len(footnotes))
                row.append(f"no [#lacks{number}]_")
            else:
                row.append("yes")
        rows.append(row)

    lines = [".. list-table::", "   :header-rows: 1", ""]
    for row in rows:
        lines.append("   * - " + "\n     - ".join(row))
    lines.append("")
    for reason, number in footnotes.items():
        lines.append(f".. [#lacks{number}] {reason}")
    return "\n".join(lines)
