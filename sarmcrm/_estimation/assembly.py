"""Turning the rows of any term into gradients, Hessians and scores by policy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sarmcrm._estimation.parameters import Point
from sarmcrm._estimation.terms import Chunk, Term
from sarmcrm._typing import Array, Numeric


class Total(NamedTuple):
    """An objective with its derivatives, which are zero in predictors that were not asked for."""

    value: float
    gradient: Array
    hessian: Array


def chunks(terms: Iterable[Term], point: Point) -> Iterator[Chunk]:
    for term in terms:
        yield from term.chunks(point)


def _weighted_product(
    left: Array | None, weights: Numeric, right: Array | None, rows: int
) -> Array:
    """left' diag(weights) right, where None is a column of ones."""
    weights = np.broadcast_to(weights, rows)
    if left is None:
        return np.atleast_2d(weights.sum() if right is None else weights @ right)
    if right is None:
        return (weights @ left)[:, None]
    return (left.T * weights) @ right


# An optimiser's trial step may overflow. It sees the non-finite value, and steps back.
@np.errstate(all="ignore")
def total(terms: Iterable[Term], point: Point) -> Total:
    at, size = point.layout.slices, len(point.params)
    value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
    for chunk in chunks(terms, point):
        rows = len(chunk.policy)
        designs = {variable: chunk.design(variable) for variable in chunk.jet.first}
        value += np.sum(chunk.jet.value)
        for variable, d in chunk.jet.first.items():
            gradient[at[variable.name]] += _weighted_product(None, d, designs[variable], rows)[0]
        for (a, b), d in chunk.jet.second.items():
            block = _weighted_product(designs[a], d, designs[b], rows)
            hessian[at[a.name], at[b.name]] += block
            if a != b:
                hessian[at[b.name], at[a.name]] += block.T
    return Total(float(value), gradient, hessian)


def row_scores(chunk: Chunk, point: Point) -> tuple[Array, slice]:
    """Each row's score in the run of parameters that the term estimates, and that run."""
    blocks = {v: point.layout.slices[v.name] for v in chunk.jet.first if v.estimated}
    run = slice(min(at.start for at in blocks.values()), max(at.stop for at in blocks.values()))
    scores = np.zeros((len(chunk.policy), run.stop - run.start), order="F")
    for variable, at in blocks.items():
        design, d = chunk.design(variable), np.reshape(chunk.jet.first[variable], (-1, 1))
        target = scores[:, at.start - run.start : at.stop - run.start]
        np.multiply(1.0 if design is None else design, d, out=target)
    return scores, run


def add_by_unit(into: Array, unit: Array, scores: Array, run: slice) -> None:
    """Add each row of scores to the row `unit` of a matrix."""
    present, place = np.unique(unit, return_inverse=True)
    rows = len(unit)
    adder = sparse.csc_array((np.ones(rows), place, np.arange(rows + 1)), (len(present), rows))
    into[present, run] += adder @ scores


@np.errstate(all="ignore")
def values_by_policy(terms: Iterable[Term], point: Point, policies: int) -> Array:
    values = np.zeros(policies)
    for chunk in chunks(terms, point):
        np.add.at(values, chunk.policy, chunk.jet.value)
    return values


def projected_scores(terms: Iterable[Term], point: Point, direction: Array, policies: int) -> Array:
    """Each policy's score times a vector, without the matrix of scores."""
    values = np.zeros(policies)
    for chunk in chunks(terms, point):
        for variable, d in chunk.jet.first.items():
            design, part = chunk.design(variable), direction[point.layout.slices[variable.name]]
            np.add.at(values, chunk.policy, d * (part[0] if design is None else design @ part))
    return values
