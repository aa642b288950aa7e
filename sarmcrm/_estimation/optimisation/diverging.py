"""The count coefficients that no finite value can maximise.

They exist where some policies, such as those of one level, have no claims and share no coefficient
with any that do: the likelihood then rises until their rate is zero.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from sarmcrm._data.design.matrix import Design
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.optimisation.linear import flat_directions, natural_scale
from sarmcrm._typing import Array

_VANISHING = 30.0  # a rate of exp(-30) is zero to every printed digit


def diverging_counts(data: Portfolio, free: Array) -> tuple[Array, Array]:
    """Directions in which the `free` count coefficients run off, and a move far along them."""
    design = data.count_design
    nothing = np.empty((0, design.width)), np.zeros(design.width)
    if not _null_space(data.count_design_by_claimant, free).size:
        return nothing
    unseen = _null_space(design.take(np.flatnonzero(data.counts)), free)
    if not unseen.size:
        return nothing
    # Policies that one generic direction moves alike are moved alike by all.
    mix = np.sqrt(np.arange(2.0, unseen.shape[1] + 2) + np.pi)
    generic = design.times(unseen @ mix)
    largest = np.abs(generic).max() + 1e-300
    _, first, place = np.unique(
        np.round(generic / largest, 9), return_index=True, return_inverse=True
    )
    effects = design.take(first).to_sparse() @ unseen
    vanishing, move = _separable(np.round(effects / (np.abs(effects).max() + 1e-300), 7))
    if not vanishing.any():
        return nothing
    move = unseen @ move
    # The move is scaled so that even the least affected of those rates vanishes.
    move *= _VANISHING / -np.max(design.take(first[vanishing]).times(move))
    return _null_space(design.take(np.flatnonzero(~vanishing[place])), free).T, move


def _null_space(design: Design, free: Array) -> Array:
    gram = design.gram(free)
    scale = natural_scale(gram)
    flat = flat_directions(gram * scale * scale[:, None])
    directions = np.zeros((design.width, flat.shape[1]))
    directions[free] = flat * scale[:, None]
    return directions


def _separable(effects: Array) -> tuple[Array, Array]:
    """The rows that one move can lower without raising any, and that move."""
    lowered, move = np.zeros(len(effects), dtype=bool), np.zeros(effects.shape[1])
    while True:
        cost = effects[~lowered].sum(axis=0)
        found = optimize.linprog(cost, effects, np.zeros(len(effects)), bounds=(-1, 1))
        if not found.success:
            return lowered, move
        new = ~lowered & (effects @ found.x < -1e-5)
        if not new.any():
            return lowered, move
        lowered, move = lowered | new, move + found.x
