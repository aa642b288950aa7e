"""The law of one fitted policy, and of a book's total."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sarmcrm._analysis.contrasts import usable
from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import boundary_caveat
from sarmcrm._analysis.pricing.errors import errors_of
from sarmcrm._analysis.pricing.prediction import unseen_losses
from sarmcrm._analysis.pricing.priced_rows import PricedRows
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._arrays import at_rows
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import (
    BoundaryWarning,
    ExtrapolationWarning,
    NoExposureError,
    silenced,
    warn,
)
from sarmcrm._probability.aggregate.aggregate import (
    MIXING_NODES,
    Aggregate,
    mixed_over_normal,
    stretched,
)
from sarmcrm._probability.aggregate.pooling import total_of
from sarmcrm._probability.aggregate.unseen import UnseenLosses
from sarmcrm._probability.collective import CollectiveLaw, public_law
from sarmcrm._probability.laws.policies import PolicyLaws
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, Numeric

_SAMPLE_FOR_GRADIENT = 20_000  # rows, which give the direction of the parameters' error
_LARGEST_ERROR = 1.0  # of the expected total, as a share of it
_LONGEST_STEP = 1.5  # of a shape or a dependence parameter, on its unbounded scale
_UNLIKELY = 0.005  # a book's own total should not be a one-in-200 event


def _exposed(priced: PricedRows, params: Array) -> tuple[PolicyLaws, Numeric]:
    """The laws of the rows that can have a claim, and the number of policies behind each."""
    if priced.complete.any():
        policies = priced.policies(priced.coherent(params))
        exposed = (policies.count.mu > 0) & (priced.copies > 0)
        if exposed.all():
            return policies, priced.copies
        if exposed.any():
            return policies.take(exposed), at_rows(priced.copies, exposed)
    raise NoExposureError("No row has a positive exposure, so there is no claim to describe.")


def policy_law(fitted: FittedModel, priced: PricedRows) -> CollectiveLaw:
    if len(priced.complete) != 1:
        raise ValueError(
            f"get_distribution describes one policy, but got {len(priced.complete):,} rows. "
            "For their total, use aggregate()."
        )
    policies, _ = _exposed(priced, fitted.usable_params())
    unseen = _unseen(fitted, priced)
    return public_law(policies.take(0), boundary_caveat(fitted.estimates), unseen)


def _unseen(fitted: FittedModel, priced: PricedRows) -> UnseenLosses | None:
    with silenced():
        return unseen_losses(fitted, priced, priced.coherent(fitted.usable_params()))


@slow_progress("the aggregate")
def total_law(
    fitted: FittedModel, priced: PricedRows, parameter_risk: bool, as_fitted: bool
) -> Aggregate:
    """`as_fitted` says that these are the fitted policies, whose claims can then be compared."""
    params = fitted.usable_params()
    if caveat := boundary_caveat(fitted.estimates):
        warn(caveat, BoundaryWarning)
    policies, copies = _exposed(priced, params)
    total = total_of(policies, copies)
    if as_fitted:
        doubts = list(_compare_with_the_claims(fitted, policies, total))
    else:
        doubts = _doubts_on_the_fitted_book(fitted, priced)
    for text in doubts:
        warn(text, ExtrapolationWarning)
    if parameter_risk:
        total = _with_parameter_risk(fitted, priced, total)
    total._unseen = _unseen(fitted, priced)
    return total


def _with_parameter_risk(fitted: FittedModel, priced: PricedRows, total: Aggregate) -> Aggregate:
    """Mix the law over the error of its mean, which is lognormal with the delta method's variance.

    With g the gradient of the expected total and V the covariance, the parameters are V g / s
    higher when that total is one error s higher. Moving them changes the law's shape, and a change
    of scale makes up whatever else the mean should move by.
    """
    if np.isinf(total.mean()):
        raise ValueError("Parameter risk needs a finite expected total. Pass a limit=.")
    estimates, params = fitted.estimates, fitted.estimates.params
    # A sample gives the direction, unless the parameters are many and each has few rows.
    is_simple = len(params) < 100 and not priced.new_levels
    sample = priced.sample(_SAMPLE_FOR_GRADIENT) if is_simple else priced

    def log_mean(at: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(np.sum(sample.copies * sample.values(at))))

    centre = log_mean(params)
    errors = errors_of(estimates, sample, params)
    weights = sample.copies / np.exp(centre)
    gradient = errors.sources[0].total_gradient(weights)
    move = estimates.cov.times(gradient)
    if not np.isfinite(move).all():
        raise ValueError("Parameter risk needs standard errors, and this fit has none.")
    error = np.sqrt(max(float(gradient @ move), 1e-24))
    if error > _LARGEST_ERROR:
        raise ValueError(
            f"The expected total is barely determined: its standard error is {error:.3g} times "
            f"its size, so parameter risk has no meaningful figure. {_remedy(fitted, priced)}"
        )
    # A new level's effect is normal on the log scale already.
    of_estimates = sum(source.total_variance(weights) for source in errors.sources)
    spread = np.sqrt(np.log1p(of_estimates) + errors.variance_of_new_levels(weights))
    layout = fitted.layout
    scalars = layout.indices([name for name in layout.blocks if name not in layout.formulas])

    def at_node(z: float) -> Aggregate:
        # A parameter that is barely determined would take a long step, over which the mean is far
        # from linear. The step is then shortened.
        step = z * move / error
        longest = max(np.abs(step[scalars]).max(), 1e-300)
        length = min(1.0, _LONGEST_STEP / longest)
        for _ in range(12):
            change = log_mean(params + length * step) - centre
            if 0.5 < change / (length * z * error) < 1.5:  # within half of the linear change
                break
            length /= 2
        law = total_of(*_exposed(priced, params + length * step))
        wanted_mean = np.exp(z * spread - spread**2 / 2) * total.mean()
        return stretched(law, wanted_mean / law.mean())

    with silenced():
        low, _, high = MIXING_NODES
        middle = stretched(total, np.exp(-(spread**2) / 2))
        return mixed_over_normal([at_node(low), middle, at_node(high)])


def _remedy(fitted: FittedModel, priced: PricedRows) -> str:
    """The ways to a surer expected total that the model allows, and that are still untried."""
    spec, ways = fitted.layout.spec, []
    if fitted.support.has(Feature.SINGLE_CLAIM):
        if any(np.any(np.isinf(claim.limit)) for claim in priced.claims):
            ways.append("pass a limit=")
        elif any(np.any(claim.deductible > claim.own_deductible) for claim in priced.claims):
            ways.append("price a lower layer, which more claims reach")
        else:
            ways.append("lower the limit")
    takes_a_tail = fitted.support.has(Feature.TAIL) and spec.among == "claims"
    if takes_a_tail and not spec.tail.replaces_large_losses:
        ways.append("refit with tail='pareto'")
    ways.append("fit a simpler model or more claims")
    return f"You can {', or '.join(ways)}."


def _doubts_on_the_fitted_book(fitted: FittedModel, priced: PricedRows) -> list[str]:
    """New rows have no claims, so the fitted ones test the law, within the new rows' cover."""
    lowest = min(float(np.min(claim.deductible)) for claim in priced.claims)
    highest = max(float(np.max(claim.limit)) for claim in priced.claims)
    known = fitted.remembered(Known.CAPITAL_DOUBTS, dict[str, list[str]])
    cover = f"{lowest} to {highest}, payment={priced.question.payment}"
    if cover not in known and fitted.kept_tables is not None:
        with silenced():
            rows = read_new_rows(fitted.reader, fitted.tables, None, fitted.reader.policy_terms)
            own = price(fitted, rows, priced.question)
            claims = tuple(
                c._replace(
                    deductible=np.maximum(c.deductible, lowest), limit=np.minimum(c.limit, highest)
                )
                for c in own.claims
            )
            if all(np.all(claim.deductible < claim.limit) for claim in claims):
                own = replace(own, claims=claims)
            policies, copies = _exposed(own, fitted.estimates.params)
            total = total_of(policies, copies)
            known[cover] = list(_compare_with_the_claims(fitted, policies, total))
    return known.get(cover, [])


def _compare_with_the_claims(
    fitted: FittedModel, policies: PolicyLaws, total: Aggregate
) -> Iterator[str]:
    data = fitted.tables.portfolio
    if len(policies.count.mu) != len(data.counts):
        return  # some rows were left out of the law
    law = policies.perils.laws[0].take(data.policy)
    if np.any(data.known_claims != data.counts) or np.any(data.censored & (law.limit > data.limit)):
        return  # some amounts are unknown
    if fitted.reader.is_per_claim("deductible") or np.any(law.attachment < data.deductible):
        return  # the priced cover includes losses that were never seen
    paid = np.where(data.amounts >= law.attachment, law.payment(data.amounts), 0.0)
    by_policy = data.sum_by_policy(paid)
    actual = np.sum(by_policy * data.weights)
    advice = f"Do not use its tail for capital: {fitted.layout.spec.estimator.tail_advice}."
    with silenced():
        above = float(total.sf(actual))
        at_least = float(total.sf(actual * (1 - 1e-9))) if actual else 1.0  # it may be an atom
    if at_least <= _UNLIKELY or above >= 1 - _UNLIKELY:
        odds = max(min(above, 1 - above), 1e-6)
        direction = "large" if above < 0.5 else "small"
        chance = f"below {odds:.1g}" if odds == 1e-6 else f"of {odds:.1g}"
        yield (
            f"The fitted book's own total, {actual:,.0f}, is implausible under this law, whose "
            f"mean is {total.mean():,.0f}: one so {direction} has a chance {chance}. {advice}"
        )
    if np.isfinite(total.var()):
        means = policies.mean()
        ratio = np.sum(data.weights * (by_policy - means) ** 2) / total.var()
        matters = not 1 / 1.5 <= ratio <= 1.5  # in a large book, any misfit is significant
        if matters and _is_implausible(ratio, policies, means, data.weights, total):
            yield (
                f"The spread of the fitted policies' totals is implausible under this law: their "
                f"variance is {ratio:.3g} times the law's. {advice}"
            )


def _is_implausible(
    ratio: float, policies: PolicyLaws, means: Array, weights: Numeric, total: Aggregate
) -> bool:
    """A sum of squares has about the variance of the sum of the fourth moments.

    Single large claims give theirs exactly, and a simulated book shows those of several claims.
    """
    if ratio > 1 / _UNLIKELY:  # by Markov's inequality, whatever the tail
        return True
    drawn = policies.draw(len(means), np.random.default_rng(0))
    simulated = (np.bincount(drawn.policy, drawn.amounts, len(means)) - means) ** 4
    fourth = np.sum(weights * (simulated + policies.total_of_powers(4)))
    # Five errors, as a sum of squares is far too skewed for the usual two.
    return bool(abs(ratio - 1) * total.var() > 5 * np.sqrt(fourth))


def rival_laws(fitted: FittedModel, priced: PricedRows) -> dict[str, Aggregate]:
    """The laws without dependence that a table of risk measures sets beside the fitted one."""
    independent = fitted.estimates.params * ~fitted.layout.marks(fitted.layout.dependence)
    return {
        "independent": total_of(*_exposed(priced, independent)),
        "naive": total_of(*_exposed(priced, usable(fitted.independent()).params)),
    }
