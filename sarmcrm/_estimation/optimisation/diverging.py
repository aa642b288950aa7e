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
    # A direction can run off only if it leaves the rate of every policy with claims alone.
    if not _null_space(data.count_design_by_claimant, free).size:
        return nothing
    unseen = _null_space(design.take(np.flatnonzero(data.counts)), free)
    if not unseen.size:
        return nothing
    # Policies that one generic direction moves alike are moved alike by all, so one of each kind
    # is enough. Irrational weights make a tie by coincidence unlikely.
    mix = np.sqrt(np.arange(2.0, unseen.shape[1] + 2) + np.pi)
    generic = design.times(unseen @ mix)
    _, first, place = np.unique(_rounded(generic, 9), return_index=True, return_inverse=True)
    effects = design.take(first).to_sparse() @ unseen
    vanishing, move = _separable(_rounded(effects, 7))
    if not vanishing.any():
        return nothing
    move = unseen @ move
    # The move is scaled so that even the least affected of those rates vanishes.
    changes = design.take(first[vanishing]).times(move)
    move *= _VANISHING / -np.max(changes)
    # Whatever the remaining policies leave undetermined diverges.
    remaining = design.take(np.flatnonzero(~vanishing[place]))
    return _null_space(remaining, free).T, move


def _rounded(values: Array, decimals: int) -> Array:
    """The values as shares of the largest, rounded so that ties and zeros become exact."""
    return np.round(values / (np.abs(values).max() + 1e-300), decimals)


def _null_space(design: Design, free: Array) -> Array:
    """As columns, the moves of the `free` coefficients that change no row's predictor."""
    gram = design.gram(free)
    scale = natural_scale(gram)
    flat = flat_directions(gram * scale * scale[:, None])
    directions = np.zeros((design.width, flat.shape[1]))
    directions[free] = flat * scale[:, None]
    return directions


def _separable(effects: Array) -> tuple[Array, Array]:
    """The rows that one move can lower without raising any, and that move."""
    lowered = np.zeros(len(effects), dtype=bool)
    move = np.zeros(effects.shape[1])
    # One linear program may leave some such rows at zero. A sum of its solutions still raises no
    # row, so it is repeated on the rest until it finds no more.
    while True:
        cost = effects[~lowered].sum(axis=0)
        found = optimize.linprog(cost, A_ub=effects, b_ub=np.zeros(len(effects)), bounds=(-1, 1))
        if not found.success:
            return lowered, move
        new = ~lowered & (effects @ found.x < -1e-5)
        if not new.any():
            return lowered, move
        lowered |= new
        move += found.x
