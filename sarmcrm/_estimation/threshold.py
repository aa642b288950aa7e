"""Which claims form the tail, and how they are kept out of the fit of the severity family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sarmcrm._arrays import log_threshold
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.likelihood.margins import Margins
from sarmcrm._estimation.optimisation.start import regression_on_logs
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._exceptions import DataError
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._typing import Array

# The tail's parameters. These names are public.
SHARE, THRESHOLD = "sev_logit_tail_share", "sev_log_tail_threshold"
SCALE, XI = "sev_log_tail_scale", "sev_logit_tail_xi"
LEAST_CLAIMS = 100
LEAST_IN_TAIL = 10
_LEAST_TIES = 5


def exact_weights(layout: ParameterLayout, data: Portfolio) -> Array:
    """Each claim's weight, or 0 if it is censored or on a fixed amount."""
    exact = ~data.censored & ~np.isin(data.amounts, layout.spec.fixed_amounts)
    return data.claim_weights * exact.astype(float)


def tail_threshold(residuals: Array, amounts: Array, weights: Array, size: int) -> float:
    """A log threshold with a weight of `size` above it, or less where it would split a heap.

    A weak severity term smears equal amounts into a narrow band of residuals. A threshold within
    that band would fill the tail with excesses of almost nothing.
    """
    threshold = log_threshold(residuals, weights, size)
    in_tail = weights * (residuals > threshold)
    values, codes = np.unique(amounts[in_tail > 0], return_inverse=True)
    repeats = np.bincount(codes, in_tail[in_tail > 0])
    for amount in values[repeats >= max(_LEAST_TIES, 0.1 * size)]:
        on_heap = (amounts == amount) & (weights > 0)
        beyond = weights[residuals > residuals[on_heap].max()].sum()
        # A heap that is spread among the tail's other claims does no harm, and stays.
        is_narrow = beyond >= in_tail[~on_heap].sum() / 2
        if is_narrow and residuals[on_heap].min() <= threshold:
            return log_threshold(residuals, weights, int(beyond))
    return threshold


def refuse_caps(data: Portfolio, chosen: Sequence[float], size: int) -> None:
    """A cap that was taken for a fixed amount would hide the largest losses from the tail."""
    for amount in sorted(chosen, reverse=True):
        on_it = data.claim_weights @ ((data.amounts == amount) & ~data.censored)
        above = data.claim_weights @ (data.amounts > amount)
        # Some claims can exceed a cap, as when it applies to only a part of the book.
        if above < min(size, 2 * on_it):
            raise DataError(
                f"{on_it:,.0f} claims have the same amount, {amount:,.10g}, and {above:,.0f} are "
                "larger, so it looks like a cap, which would make the tail far too light. If it is "
                "their limit, pass limit=. If they are rounded, leave fixed_amounts= out. If it is "
                "a fixed sum, list it in fixed_amounts= in place of 'auto'."
            )


def _pilot(layout: ParameterLayout, data: Portfolio, size: int) -> tuple[Array, float]:
    """Log residuals from a lognormal regression, and their threshold."""
    residuals = regression_on_logs(layout, data).residuals
    weights = exact_weights(layout, data)
    return residuals, tail_threshold(residuals, data.amounts, weights, size)


def require_enough_claims(layout: ParameterLayout, data: Portfolio, size: int) -> None:
    weights = exact_weights(layout, data)
    exact = int(weights.sum())
    if exact < LEAST_CLAIMS:
        raise DataError(
            f"A tail needs at least {LEAST_CLAIMS} claims that are neither at their limit nor on a "
            f"fixed amount, and there are only {exact}. Leave tail= out, and price with a limit=."
        )
    if not LEAST_IN_TAIL <= size <= 0.8 * exact:
        raise DataError(
            f"That share puts {size:,} claims in the tail, of the {exact:,} that are neither at "
            f"their limit nor on a fixed amount. The tail needs at least {LEAST_IN_TAIL} claims, "
            "and must leave a fifth to the severity family. Choose another share."
        )
    residuals, threshold = _pilot(layout, data, size)
    on_largest = (weights > 0) & (data.amounts == data.amounts[weights > 0].max())
    # One or two ties can be chance. Five that are also a twentieth of the tail suggest a limit.
    looks_capped = on_largest.sum() >= _LEAST_TIES and weights[on_largest].sum() >= 0.05 * size
    if looks_capped or np.sum(weights[residuals > threshold]) < LEAST_IN_TAIL:
        raise DataError(
            "Many of the largest claims have the same amount, which no Pareto tail can describe. "
            "If that is their limit, pass limit=. If they are rounded, put more claims in the tail "
            "with tail=ParetoTail(share=...). Otherwise pass it in fixed_amounts=."
        )


def body_margins(layout: ParameterLayout, data: Portfolio, size: int) -> Margins:
    """The margins in which the family is fitted, with the largest claims censored.

    A threshold that moved with the fit would make the likelihood jump, so each claim's comes from
    a pilot fit. A mixture sees the claims as they are: it has parts to spare for the large ones,
    and under censoring such a part would have no position.
    """
    if isinstance(layout.spec.severity_form, MixtureForm):
        return Margins(layout, data, capped=np.zeros(len(data.amounts), bool))
    residuals, threshold = _pilot(layout, data, size)
    capped = (residuals > threshold) & ~np.isin(data.amounts, layout.spec.fixed_amounts)
    # The threshold in money is the amount times exp(threshold - residual).
    caps = data.amounts * np.exp(np.minimum(threshold - residuals, 0))
    caps = np.maximum(caps, data.deductible)
    censored = replace(
        data, amounts=np.where(capped, caps, data.amounts), limit=np.where(capped, caps, data.limit)
    )
    return Margins(layout, censored, capped)
