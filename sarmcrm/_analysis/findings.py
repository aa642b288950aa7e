"""What the user must be told about a fit. The same words go into warnings and into the summary."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sarmcrm._analysis.fitted import is_coherent
from sarmcrm._estimation.fit import Fit
from sarmcrm._exceptions import BoundaryWarning, DataWarning, IdentificationWarning

# docs/benchmarks/inference.py measures the false alarms and the coverage behind these thresholds.
_MISFIT_Z = 3.2
_NEARLY_AS_HIGH = 2.0  # in log-likelihood
_MISLEADING_GAP, _MISLEADING_ERRORS = 1.0, 6.0
_FEW_REPEATS = 200  # policies with several claims
_RARE_REPEATS = 0.25  # their share of the claimants


class Finding(NamedTuple):
    """`category` is the warning to give, or None for a note in the summary alone."""

    text: str
    category: type[Warning] | None = None


def findings(
    fit: Fit, requested_order: int, claimants: tuple[int, int], cov_type: str
) -> Iterator[Finding]:
    spec = fit.layout.spec
    if fit.failures:
        yield Finding(
            f"The fit did not converge ({'; '.join(fit.failures)}), so its figures are not "
            "reliable. Try a larger maxiter, a simpler family, or fewer terms.",
            ConvergenceWarning,
        )
    if spec.estimator == "margin-first":
        yield Finding(
            "This is the naive baseline. Under dependence its severity and theta01 are biased, "
            "however large the book."
        )
    if cov_type == "claim":
        yield Finding(
            "INVALID standard errors: cov_type='claim' treats a policy's claims as independent, "
            "and is for comparison only."
        )
    if spec.order < requested_order:
        needed = {1: "two", 2: "three"}.get(spec.order, spec.order + 1)
        yield Finding(
            f"Step {spec.order + 2} is absent: no policy has {needed} "
            "claims with amounts, so their dependence cannot be estimated. "
            f"order={spec.order} asks for the earlier steps alone.",
            DataWarning,
        )
    for reason in dict.fromkeys(fit.boundary.values()):
        names = [name for name, why in fit.boundary.items() if why == reason]
        advice = " Test a theta with bootstrap_test()." if names[0].startswith("theta") else ""
        yield Finding(
            f"On a boundary: {', '.join(names)}; {reason}. There is no valid standard error or "
            f"p-value there, and the other errors treat the value as known.{advice}",
            BoundaryWarning,
        )
    yield from _identification(fit, claimants)
    if not is_coherent(fit):
        yield Finding(
            "The thetas are not coherent: they extend to no model for any number of claims. "
            "Variances, tails and simulations use the nearest coherent point. coherent=True "
            "estimates within that set."
        )


def _identification(fit: Fit, claimants: tuple[int, int]) -> Iterator[Finding]:
    if abs(fit.misfit_z) > _MISFIT_Z:
        yield Finding(
            "The severity's shape and the contrast between counts disagree on theta01 "
            f"(z = {fit.misfit_z:.1f}), so misfit may be posing as dependence. Try other severity "
            "families or kernels, look at plot_diagnostics(), and use test_independence(), which "
            "holds under a wrong family.",
            IdentificationWarning,
        )
    if len(fit.modes) > 1 and (gap := fit.modes[0][1] - fit.modes[1][1]) < _NEARLY_AS_HIGH:
        (estimate, _), (rival, _) = fit.modes[:2]
        composite = fit.layout.spec.estimator == "composite"
        at = fit.layout.names.index("theta01")
        # A stepwise rival that the standard error nearly reaches is worth a note, but no alarm.
        far = (estimate - rival) ** 2 > _MISLEADING_ERRORS**2 * fit.released_cov[at, at]
        advice = "Try StepwiseCRM" if composite else "Use test_independence()"
        yield Finding(
            f"The objective has a second mode at theta01 = {rival:.2f}, only {gap:.2f} lower, so "
            f"the interval for theta01 is too narrow. {advice}, and look at plot_profile().",
            IdentificationWarning if composite or (far and gap < _MISLEADING_GAP) else None,
        )
    everyone, repeats = claimants
    thin = repeats < min(_FEW_REPEATS, _RARE_REPEATS * everyone)
    if thin and fit.layout.spec.estimator == "stepwise" and "theta01" not in fit.fixed:
        yield Finding(
            f"Policies with more than one claim are few ({repeats} of {everyone:,} claimants), so "
            "theta01 rests on the severity's shape, and its interval is likely too narrow. "
            "Compare severity families, and look at plot_profile()."
        )
