"""Which parameters belong to each term of the formulas, and how much each of them counts."""

from __future__ import annotations

import numpy as np

from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import PREFIXES, ParameterLayout
from sarmcrm._typing import Array


def constant_names(layout: ParameterLayout) -> list[str]:
    """The intercepts. A design given as an array calls its own "const", as statsmodels does."""
    names = []
    for side, formula in layout.formulas.items():
        for name in ("Intercept", "const"):
            if name in formula.names and name not in formula.factors:  # or else it is a column
                names.append(PREFIXES[side] + name)
    return names


def term_positions(layout: ParameterLayout) -> dict[str, list[int]]:
    """The positions of the parameters of each formula term and of each other block, in order."""
    terms = {}
    for name, block in layout.blocks.items():
        start = layout.slices[name].start
        if block.formula is None:
            terms[name] = [start]
            continue
        for term, columns in block.formula.term_columns().items():
            label = PREFIXES[name] + term
            if label in layout.shapes:  # a column called log_shape goes by its quoted label
                label = block.labels[columns[0]]
            terms[label] = [start + j for j in columns]
    return terms


def tested_terms(estimates: Estimates) -> dict[str, list[int]]:
    """The free parameters of each term. A penalised one says which of them are in use.

    A smooth with a curve per level also has an entry for all its curves together.
    """
    layout = estimates.layout
    terms = term_positions(layout)
    for term in layout.penalised_terms:
        effective = estimates.shrinkage[term.name].effective_levels
        terms[term.name] = term.block.tested_columns(terms[term.name], effective)
    for side, formula in layout.formulas.items():
        for block in formula.blocks:
            if block.is_curve and block.term not in formula.factors:  # it is one level's curve
                whole = terms.setdefault(PREFIXES[side] + block.factors[0], [])
                whole += terms[PREFIXES[side] + block.term]
    is_fixed = layout.marks(estimates.fixed)
    free = {}
    for name, positions in terms.items():
        if not is_fixed[positions].all():
            free[name] = [j for j in positions if not is_fixed[j]]
    return free


def effective_shares(estimates: Estimates) -> Array:
    """What each parameter adds to the degrees of freedom.

    A fixed one adds nothing, and a shrunk level the part of it that the data determine.
    """
    layout = estimates.layout
    shares = np.where(layout.marks(estimates.fixed), 0.0, 1.0)
    for term in layout.penalised_terms:
        shares[term.columns] *= estimates.shrinkage[term.name].effective_levels / len(term.columns)
    return shares
