"""What the user must be told about a fit. The same words go into warnings and into the summary."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.judging.balance import balance
from sarmcrm._analysis.judging.parts import rival_maximum, spare_part, unsupported_part
from sarmcrm._analysis.judging.tail_checks import too_heavy_for_the_prior
from sarmcrm._analysis.judging.trend import lone_trend
from sarmcrm._analysis.laws import dependence
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.rows import listed
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.optimisation.boundaries import Cause
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._exceptions import (
    BalanceWarning,
    BoundaryWarning,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    NoDataError,
)

# docs/benchmarks/inference.py measures the false alarms and the misses behind these two.
_LEAST_CONTRAST_SHARE = 0.5
_MISFIT_Z = 3.2
_NEARLY_AS_HIGH = 2.0  # in log-likelihood: about the reach of a 95% interval
_MOST_NAMES = 8
_CLEARLY_SIGNIFICANT = 0.001  # a p-value; low, as only estimates that reached an edge are tested


class Finding(NamedTuple):
    """`category` is the warning to give, or None for a note in the summary alone."""

    text: str
    category: type[Warning] | None = None


def lacks_a_comparison(layout: ParameterLayout, data: Portfolio) -> bool:
    """Among claims, the first dependence parameter needs amounts at two different counts."""
    return layout.spec.among == "claims" and bool(np.ptp(data.counts[data.claimants]) == 0)


def findings(fitted: FittedModel) -> Iterator[Finding]:
    """The findings that cost nothing to compute, so that the fit itself can warn of them."""
    estimates, spec = fitted.estimates, fitted.layout.spec
    if estimates.failures:
        yield Finding(
            f"The fit did not converge ({'; '.join(estimates.failures)}), so its figures are not "
            "reliable. Try a larger maxiter, a simpler family, or fewer terms.",
            ConvergenceWarning,
        )
    if note := spec.estimator.note(spec):
        yield Finding(note)
    if Known.MEAN_FAILED in fitted.known:
        yield Finding(
            "The severity's coefficients could not be fitted to the mean, as can happen above high "
            "deductibles, so this fit has sev_fit='joint'. Check segment_balance().",
            IdentificationWarning,
        )
    if text := fitted.known.get(Known.IMBALANCE):
        yield Finding(text, BalanceWarning)
    yield from _covariance(fitted)
    if fitted.known.get(Known.COUNTS_ARE_EQUAL):
        text = (
            f"{fitted.layout.first_dependence} is held at 0: among claims it comes from comparing "
            "policies with few and many claims, and here all policies with amounts have the same "
            f"count. {spec.estimator.equal_counts_advice}"
        )
        yield Finding(text.rstrip(), DataWarning)
    if spec.order < fitted.summary.requested_order:
        needed = {1: "two", 2: "three"}.get(spec.order, spec.order + 1)
        absent = ", ".join(spec.copula.step_names(spec.order + 1))
        yield Finding(
            f"Step {spec.order + 2} is absent, and with it {absent}: no policy has {needed} "
            "claims with amounts, so their dependence cannot be estimated.",
            DataWarning,
        )
    yield from _boundaries(estimates)
    for name in estimates.opposed:
        yield Finding(
            f"The data clearly run the other way than {name} allows, so that monotone curve is "
            "flat, in all or in part. Check its direction, or leave out monotone=.",
            BoundaryWarning,
        )
    yield from _identification(estimates)
    if text := too_heavy_for_the_prior(estimates):
        yield Finding(text, ExtrapolationWarning)
    with suppress(NoDataError, ImportError):
        if text := unsupported_part(fitted):
            yield Finding(text, ExtrapolationWarning)
    with suppress(NoDataError):
        if text := lone_trend(fitted):
            yield Finding(text, DataWarning)
    if weak := _barely_determined(estimates):
        yield Finding(
            f"{listed(weak)} is barely determined, so its normal error is a poor guide. Parameter "
            "risk allows for it in the expected total, but hardly in the shape of the law."
        )
    if not dependence(fitted.layout, estimates.params).is_coherent:
        yield Finding(
            "The thetas are not coherent: they extend to no model for any number of claims. "
            "Variances, tails and simulations use the nearest coherent point. coherent=True "
            "estimates within that set."
        )


def notes_on_the_claims(fitted: FittedModel) -> Iterator[Finding]:
    """The findings that compare the fit with its data, which takes as long as a prediction."""
    try:
        ratio, error, tail_note = balance(fitted)
        spare = spare_part(fitted)
    except NoDataError:
        return
    if abs(ratio - 1) > 2 * error and not fitted.known.get(Known.IMBALANCE):
        advice = fitted.layout.spec.estimator.balance_advice
        yield Finding(
            f"The premiums add up to {ratio:.3g} times the claims, which is off by more than "
            f"chance (a sampling error of {error:.1%}). {advice}, or predict with balanced=True."
        )
    for note in (tail_note, spare, rival_maximum(fitted)):
        if note:
            yield Finding(note)


def _barely_determined(estimates: Estimates) -> list[str]:
    """The parameters whose error can change the law in a way that no straight line shows.

    These are the first dependence parameter, if its interval spans its range from -1 to 1, and a
    shape of the count that is uncertain by orders of magnitude.
    """
    layout, cov = estimates.layout, estimates.cov
    largest = {layout.first_dependence: 0.5} | dict.fromkeys(layout.count_shapes, 3.0)
    return [name for name, most in largest.items() if cov.variance(layout.position(name)) > most**2]


def _covariance(fitted: FittedModel) -> Iterator[Finding]:
    clustering, layout = fitted.clustering, fitted.layout
    if clustering.kind == "claim":
        yield Finding(
            "INVALID standard errors: cov_type='claim' treats a policy's claims as independent, "
            "and is for comparison only."
        )
    free = len(layout.names) - len(layout.penalised) - len(fitted.estimates.fixed)
    if 0 < clustering.groups <= free:  # the meat's rank is at most the number of clusters
        yield Finding(
            f"There are only {clustering.groups} clusters for {free} parameters, so the standard "
            "errors are unreliable, and some are far too small. Use finer clusters.",
            DataWarning,
        )


def _boundaries(estimates: Estimates) -> Iterator[Finding]:
    layout, copula = estimates.layout, estimates.layout.spec.copula
    for cause, reason in dict.fromkeys(estimates.boundary.values()):
        if cause is Cause.BASE_LEVEL:
            yield Finding(reason, BoundaryWarning)
            continue
        names = [name for name, why in estimates.boundary.items() if why.reason == reason]
        shown = ", ".join(names[:_MOST_NAMES])
        if len(names) > _MOST_NAMES:
            shown += f" and {len(names) - _MOST_NAMES} more"
        text = (
            f"On a boundary: {shown}; {reason}. There is no valid standard error or p-value "
            "there, and the other errors treat the value as known."
        )
        if cause is not Cause.EDGE:
            # A part of a mixture at either end of its spread is an ordinary way to fit claims.
            category = None if cause is Cause.PART_LIMIT else BoundaryWarning
            yield Finding(text, category)
            continue
        moves_premiums = layout.first_dependence in names
        if moves_premiums:
            text += " Test it with bootstrap_test()."
        else:
            text += " No premium depends on it."
        if layout.spec.estimator.edge_advice:
            text += f" {layout.spec.estimator.edge_advice}"
        elif copula.stronger_choice and copula.is_at_its_strongest(estimates.dependence_values):
            text += _advice_at_the_strongest(estimates, names)
        yield Finding(text, BoundaryWarning if moves_premiums else None)


def _advice_at_the_strongest(estimates: Estimates, names: list[str]) -> str:
    """An estimate reaches the edge if the dependence is strong, but also if it is barely known."""
    layout, spec = estimates.layout, estimates.layout.spec
    at = layout.indices([name for name in layout.dependence if name in names])
    values, released = estimates.params[at], estimates.released_cov
    places = released.partition.place[at]
    cov = released.rest[np.ix_(places, places)]
    if np.isfinite(cov).all():
        statistic = values @ np.linalg.pinv(cov) @ values
        if stats.chi2.sf(statistic, len(at)) < _CLEARLY_SIGNIFICANT:
            return (
                f" The dependence may be stronger than the {spec.copula.title} copula can express: "
                f"try {spec.copula.stronger_choice}."
            )
    if spec.among == "policies" and names == [layout.first_dependence]:
        return " That may be chance: these data say little about the dependence."
    return " That may be chance: too few policies have two claims to measure the dependence."


def _identification(estimates: Estimates) -> Iterator[Finding]:
    first, estimator = estimates.layout.first_dependence, estimates.layout.spec.estimator
    remedy = "Use among='claims', where it comes from that contrast alone"
    if estimates.contrast_share < _LEAST_CONTRAST_SHARE:
        yield Finding(
            f"About {1 - estimates.contrast_share:.0%} of the precision of {first} rests on the "
            "shape of the severity family, and not on the contrast between policies with few and "
            "many claims. So misfit can pose as dependence, and move the premiums. "
            f"{remedy}. test_independence() holds under a wrong family.",
            IdentificationWarning,
        )
    elif abs(estimates.misfit_z) > _MISFIT_Z:
        yield Finding(
            f"The severity's shape and the contrast between counts disagree on {first} "
            f"(z = {estimates.misfit_z:.1f}), so misfit may be posing as dependence. {remedy}, or "
            "try other severity families. test_independence() holds under a wrong family.",
            IdentificationWarning,
        )
    if len(estimates.modes) > 1:
        (_, height), (rival, rival_height) = estimates.modes[:2]
        if height - rival_height < _NEARLY_AS_HIGH:
            yield Finding(
                f"The objective has a second mode at {first} = {rival:.2f}, only "
                f"{height - rival_height:.2f} lower, so its interval is too narrow. "
                f"{estimator.mode_advice}, and look at plot_profile().",
                IdentificationWarning if estimator.warns_of_modes else None,
            )
