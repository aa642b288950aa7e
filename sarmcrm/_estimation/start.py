"""Start values, and the count coefficients that no finite value can maximise."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.parameters import Layout
from sarmcrm._probability.jet import Jet
from sarmcrm._typing import Array, Numeric

_VANISHING = 30.0  # a rate of exp(-30) is zero to every printed digit


def _scaled_gram(design: Array) -> tuple[Array, Array]:
    gram = design.T @ design
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    return gram / np.outer(norms, norms), norms


def least_squares(design: Array, *targets: Numeric) -> Array:
    gram, norms = _scaled_gram(design)
    moments = np.array([np.broadcast_to(t, len(design)) @ design for t in targets]) / norms
    return linalg.lstsq(gram, moments.T, cond=1e-12)[0].T / norms


def start_values(layout: Layout, data: Portfolio) -> Array:
    """A constant claim rate, a regression on log amounts, and no dependence."""
    params, spec = np.zeros(len(layout.names)), layout.spec
    exposure = np.broadcast_to(np.exp(data.freq_offset), len(data.counts))
    rate = data.counts.sum() / exposure.sum()
    # Any rows of full rank give the constant; the claims' nearly always are, and are far fewer.
    (constant,) = least_squares(data.freq_design_by_claim, 1.0)
    if np.ptp(data.freq_design @ constant) > 1e-6:
        (constant,) = least_squares(data.freq_design, 1.0)
    count_extras = spec.count_family._unbounded(
        spec.count_family.start(data.counts, rate * exposure)
    )
    share = spec.count_family._mean(1.0, *spec.count_family._natural(count_extras))
    params[layout.indices(layout.count_side)] = [*(constant * np.log(rate / share)), *count_extras]

    target = data.log_amounts - data.sev_offset
    slopes, constant = least_squares(data.sev_design, target, 1.0)
    residuals = target - data.sev_design @ slopes
    family = spec.severity_family
    size_extras = family._unbounded(family.start(np.exp(residuals)))
    sample = np.sort(residuals)[:: -(len(residuals) // 2000 + 1)]

    def misfit(shift: float) -> float:
        with np.errstate(all="ignore"):
            density = family._log_density(Jet(sample - shift), [Jet(e) for e in size_extras])
            return float(np.nan_to_num(-density.value.sum(), nan=np.inf))

    # Families place their scale differently, so it is found by trial, from the mean downwards.
    mean = special.logsumexp(residuals) - np.log(len(residuals))
    shift = min(mean + np.std(residuals) * np.linspace(-3, 1, 17), key=misfit)
    params[layout.indices(layout.size_side)] = [*(slopes + shift * constant), *size_extras]
    return params


def diverging_counts(data: Portfolio) -> tuple[Array, Array]:
    """Directions in which the count coefficients run off, and a move far along them.

    They exist where some policies, such as those of one level, have no claims and share no
    coefficient with any that do: the likelihood then rises until their rate is zero.
    """
    design = data.freq_design
    nothing = np.empty((0, design.shape[1])), np.zeros(design.shape[1])
    if not _null_space(data.freq_design_by_claim).size:
        return nothing
    free = _null_space(design[data.counts > 0])
    if not free.size:
        return nothing
    effects = design @ free
    effects /= np.abs(effects).max() + 1e-300
    distinct, place = np.unique(np.round(effects, 7), axis=0, return_inverse=True)
    vanishing, move = _separable(distinct)
    if not vanishing.any():
        return nothing
    vanishing = vanishing[place.ravel()]
    move = free @ move
    move *= _VANISHING / -np.max(design[vanishing] @ move)
    return _null_space(design[~vanishing]).T, move


def _null_space(design: Array) -> Array:
    gram, norms = _scaled_gram(design)
    values, vectors = linalg.eigh(gram)
    vectors[np.abs(vectors) < 1e-9] = 0
    return vectors[:, values < 1e-12] / norms[:, None]


def _separable(effects: Array) -> tuple[Array, Array]:
    """The rows that one move can lower without raising any, and that move."""
    lowered, move = np.zeros(len(effects), dtype=bool), np.zeros(effects.shape[1])
    while True:
        cost = effects[~lowered].sum(axis=0)
        found = optimize.linprog(cost, effects, np.zeros(len(effects)), bounds=(-1, 1))
        if not found.success or not (new := ~lowered & (effects @ found.x < -1e-5)).any():
            return lowered, move
        lowered, move = lowered | new, move + found.x
