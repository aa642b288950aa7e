"""Each policy's scores, kept as one factor per row times a design, and never as one matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sarmcrm._arrays import at_rows
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.likelihood.assembly import add_product, has_design
from sarmcrm._estimation.likelihood.terms import Term
from sarmcrm._estimation.parameters import Point
from sarmcrm._probability.calculus.jet import Variable
from sarmcrm._typing import Array, Numeric


class ScorePart(NamedTuple):
    """Row i of `term` has the score `values[i] * design[i]` in the parameters `at`."""

    term: Term
    block: str
    at: slice
    values: Array
    design: Design | None

    def total(self, weights: Numeric) -> Numeric:
        values = self.values * weights
        return values.sum() if self.design is None else self.design.sums(values)


@np.errstate(all="ignore")
def score_parts(term: Term, point: Point) -> list[ScorePart]:
    """The term's scores, in one part for each of its variables."""
    found: dict[Variable, Array] = {}
    size = len(term.policy)
    for chunk in term.chunks(point):
        for variable, d in chunk.jet.gradient().items():
            if variable not in found:
                found[variable] = np.zeros(size)
            found[variable][chunk.rows] = d * chunk.weights
    parts = []
    for variable, values in found.items():
        at = point.layout.slices[variable.name]
        design = None
        if has_design(variable, point):
            design = term.design(variable.name)
        elif variable.column >= 0:
            at = slice(at.start + variable.column, at.start + variable.column + 1)
        parts.append(ScorePart(term, variable.name, at, values, design))
    return parts


def projected(parts: Sequence[ScorePart], direction: Array, policies: int) -> Array:
    """Each policy's score times a vector."""
    total = np.zeros(policies)
    for part in parts:
        own = direction[part.at]
        along = own[0] if part.design is None else part.design.times(own)
        total += np.bincount(part.term.policy, part.values * along, policies)
    return total


def by_unit(
    parts: Sequence[ScorePart], unit: Array, weights: Numeric, size: int
) -> sparse.csr_array:
    """The scores summed within units. `unit` and `weights` have one entry per policy."""
    total = sparse.csr_array((unit.max() + 1, size))
    for part in parts:
        policy = part.term.policy
        # `adder` sums the term's rows within units, each times its factor and its weight.
        factors = part.values * at_rows(weights, policy)
        places = unit[policy], np.arange(len(policy))
        adder = sparse.csr_array((factors, places), (total.shape[0], len(policy)))
        if part.design is None:
            rows = sparse.csr_array(np.ones((len(policy), 1)))
        else:
            rows = part.design.to_sparse()
        # `placer` moves the part's columns to their positions among all the parameters.
        width = part.at.stop - part.at.start
        placer = sparse.csr_array(sparse.eye(width, size, part.at.start))
        total = total + adder @ rows @ placer
    return total


def add_outer_product(into: Bordered, a: ScorePart, b: ScorePart, weights: Numeric) -> None:
    """Add the weighted sum over rows of a b', and its transpose unless they are the same part."""
    if a.design is None:  # if only one of them has a design, it comes first
        a, b = b, a
    products = a.values * b.values * weights
    if a.design is None:
        positions = np.array([a.at.start]), np.array([b.at.start])
        into.add(*positions, np.reshape(products.sum(), (1, 1)), mirrored=a is not b)
    elif a is b:
        add_product(into, a.design, a.at.start, products)
    else:
        add_product(into, a.design, a.at.start, products, b.design, b.at.start)
