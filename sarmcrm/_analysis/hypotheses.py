"""Reading a hypothesis, in the names of the parameters or in those of `natural_params`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sarmcrm._analysis.contrasts import Contrast, UnreadableError, read_hypothesis
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.natural import Figure, linked_sums, natural_figures
from sarmcrm._typing import Array


def _read(fitted: FittedModel, hypothesis: Any) -> tuple[Array, Array, list[Figure]]:
    """R and q. R has a column for each parameter, and then for each of the figures."""
    layout = fitted.layout
    try:
        return *read_hypothesis(hypothesis, layout.names, layout.described()), []
    except UnreadableError:
        if not isinstance(hypothesis, str | list | dict):
            raise
    taken = set(layout.names)
    figures = [figure for figure in natural_figures(fitted) if figure.label not in taken]
    labels = [figure.label for figure in figures]
    described = layout.described()
    if labels:
        described += f", and on their natural scale {labels}"
    return *read_hypothesis(hypothesis, layout.names + labels, described), figures


def contrast_of(fitted: FittedModel, hypothesis: Any) -> Contrast:
    """By the delta method, a figure g(b) counts as g(estimate) + g'(estimate) (b - estimate)."""
    params = fitted.estimates.user_params
    weights, values, figures = _read(fitted, hypothesis)
    rows = weights[:, : len(params)].copy()
    shift = np.zeros(len(rows))
    for figure, weight in zip(figures, weights[:, len(params) :].T):
        if weight.any():
            slopes = figure.link.slope(figure.value) * figure.gradient
            rows += np.outer(weight, slopes)
            shift += weight * (figure.link.natural(figure.value) - slopes @ params)
    return Contrast(fitted.estimates, rows, values, shift)


def held_values(fitted: FittedModel, hypothesis: Any) -> dict[str, float]:
    """The value that a hypothesis gives each parameter in it, so that it can be fitted."""
    layout = fitted.layout
    if isinstance(hypothesis, Mapping) and set(hypothesis) <= set(layout.names):
        return layout.checked(hypothesis, "The null")
    weights, constants, figures = _read(fitted, hypothesis)
    names = layout.names + [figure.label for figure in figures]
    used = np.flatnonzero(weights.any(axis=0))
    values, _, rank, _ = np.linalg.lstsq(weights[:, used], constants, rcond=None)
    if rank < len(used) or not np.allclose(weights[:, used] @ values, constants):
        raise ValueError(
            f"The null {hypothesis!r} must give each of its parameters one value, as "
            "'theta12 = 0, theta012 = 0' does. For any other hypothesis, use wald_test()."
        )
    # A figure can be held only if it is a function of a single parameter.
    sums = {label: (terms, link) for label, terms, link in linked_sums(layout) if len(terms) == 1}
    held = {}
    for j, value in zip(used, values):
        if j < len(layout.names):
            held[names[j]] = value
        elif names[j] in sums:
            terms, link = sums[names[j]]
            ((name, sign),) = terms.items()
            with np.errstate(all="ignore"):
                held[name] = sign * link.unbounded(value)
            if not np.isfinite(held[name]):
                raise ValueError(
                    f"{names[j]} cannot be held at {value:g}, which is not inside its range. To "
                    "compare with a simpler family, fit that family and use rank_fits()."
                )
        else:
            raise ValueError(
                f"{names[j]} depends on several parameters, so it cannot be held. Use wald_test()."
            )
    return layout.checked(held, "The null")
