"""Summing the rows of any term into an objective with its gradient and Hessian.

A jet's Hessian in the parameters is, with g_a the gradient of its variable a,

    (sum over pairs of d_ab g_a g_b') + (sum over stages s of d_s times the Hessian of s's jet).

The second sum is unwound from the last stage to the first. A derivative in a linear predictor is
kept as one weight per row until the term ends, and only then meets the design.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sarmcrm._arrays import at_rows
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.bordered import Bordered
from sarmcrm._estimation.likelihood.policy_term import PolicySum
from sarmcrm._estimation.likelihood.terms import Chunk, Term
from sarmcrm._estimation.parameters import Point
from sarmcrm._probability.calculus.jet import Gradient, Jet, Variable, gradient_of, times
from sarmcrm._typing import Array, Numeric

ToRows = Callable[[Array], Array]  # sums values that have one entry per claim to the term's rows


class Objective(NamedTuple):
    """The derivatives are in a point's `active` parameters."""

    value: float
    gradient: Array
    hessian: Bordered


# An optimiser's trial step may overflow. It sees the non-finite value, and steps back.
@np.errstate(all="ignore")
def objective(terms: Iterable[Term], point: Point) -> Objective:
    value, gradient = 0.0, np.zeros(len(point.active))
    hessian = Bordered(point.layout.partition(point.slices))
    for term in terms:
        sums = _Sums(term, point)
        policy_weights = term.margins.portfolio.weights
        frequency = at_rows(policy_weights, term.policy) if np.ndim(policy_weights) else 1.0
        for chunk in term.chunks(point):
            weights = times(chunk.weights, at_rows(frequency, chunk.rows))
            value += np.sum(times(chunk.jet.value, weights))
            sums.add(chunk, weights)
        sums.finish(gradient, hessian)
    return Objective(float(value), gradient, hessian)


def has_design(variable: Variable, point: Point) -> bool:
    """Whether the variable is a whole linear predictor, and not a single parameter."""
    return variable.column < 0 and variable.name in point.layout.formulas


def _without_nodes(values: Array) -> Array:
    """Sum out the axis of quadrature nodes, if there is one."""
    return values.sum(axis=0) if values.ndim == 2 else values


def _same_rows(values: Array) -> Array:
    return values


class _Sums:
    """One term's sums. The Hessian is H + H', for the H that is accumulated here."""

    def __init__(self, term: Term, point: Point) -> None:
        self.term, self.point = term, point
        self.slopes: dict[int, float] = {}
        self.curvatures: dict[tuple[int, int], float] = {}
        # The key is a side and its partner. That is None for the gradient, and for the Hessian
        # either a single parameter's position or a side.
        self.row_weights: dict[tuple[str, str | int | None], Array] = {}

    def _position(self, variable: Variable) -> int:
        return self.point.slices[variable.name].start + max(variable.column, 0)

    def _add_rows(self, variable: Variable, partner: str | int | None, values: Array) -> None:
        key, chunk = (variable.name, partner), self.chunk
        if key not in self.row_weights:
            self.row_weights[key] = np.zeros(len(self.term.design(variable.name)))
        if chunk.members is None:
            self.row_weights[key][chunk.rows] += values
        else:
            np.add.at(self.row_weights[key], chunk.members[variable.slot], values)

    def add(self, chunk: Chunk, weights: Numeric) -> None:
        """Add one chunk's gradient, and then its Hessian, stage by stage."""
        self.chunk = chunk
        shape = np.shape(chunk.jet.value)
        for variable, d in chunk.jet.gradient().items():
            values = np.broadcast_to(times(d, weights), shape)
            if has_design(variable, self.point):
                self._add_rows(variable, None, values)
            else:
                at = self._position(variable)
                self.slopes[at] = self.slopes.get(at, 0.0) + values.sum()

        self._stacks: dict[tuple[Variable, tuple[int, ...]], Array] = {}
        # The stages still to be unwound. A stage's adjoint is the objective's derivative in it.
        waiting: dict[Variable, tuple[Array, ToRows]] = {}
        self._unwind(chunk.jet, weights, _same_rows, waiting)
        while waiting:
            variable = max(waiting, key=lambda stage: stage.slot)  # the latest stage
            adjoint, to_rows = waiting.pop(variable)
            stage = variable.stage
            assert stage is not None
            if isinstance(stage, PolicySum):  # inside it, there is one row per claim
                adjoint = stage.policies.repeat(adjoint)
                to_rows = stage.policies.add_up
            self._unwind(stage.jet, adjoint, to_rows, waiting)

    def _unwind(
        self,
        jet: Jet,
        weights: Numeric,
        to_rows: ToRows,
        waiting: dict[Variable, tuple[Array, ToRows]],
    ) -> None:
        """Add the jet's own second derivatives, and pass its slopes on to its waiting stages."""
        shape = np.shape(jet.value) or (1,)
        for (a, b), d in jet.second.items():
            values = times(d, weights)
            # A posterior variance has an axis of nodes that the jet's value has summed out.
            values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), shape))
            if a == b:
                values = values / 2  # H + H' counts the diagonal twice
            if a.stage or b.stage:
                self._add_outer(a, b, values, to_rows)
            else:
                self._add_pair(a, b, _without_nodes(values), to_rows)
        for variable, d in jet.first.items():
            if variable.stage and variable.estimated:
                adjoint = np.broadcast_to(times(d, weights), shape)
                for _ in range(len(shape) - np.ndim(variable.stage.jet.value)):
                    adjoint = adjoint.sum(axis=0)  # the stage is the same at every node, or row
                earlier = waiting[variable][0] if variable in waiting else 0.0
                waiting[variable] = adjoint + earlier, to_rows

    def _add_pair(self, a: Variable, b: Variable, values: Array, to_rows: ToRows) -> None:
        """Add a second derivative in two variables, neither of which is a stage."""
        # If only one of them has a design, it comes first.
        if not has_design(a, self.point):
            a, b = b, a
        if not has_design(a, self.point):
            key = self._position(a), self._position(b)
            self.curvatures[key] = self.curvatures.get(key, 0.0) + values.sum()
        elif has_design(b, self.point):
            self._add_rows(min(a, b), max(a, b).name, to_rows(values))
        else:
            self._add_rows(a, self._position(b), to_rows(values))

    def _stacked(self, variable: Variable, shape: tuple[int, ...]) -> Array:
        """The variable's gradient as one array, with the parameters on the first axis."""
        if (variable, shape) not in self._stacks:
            slopes = [np.broadcast_to(d, shape) for d in gradient_of(variable).values()]
            self._stacks[variable, shape] = np.array(slopes)
        return self._stacks[variable, shape]

    def _add_outer(self, a: Variable, b: Variable, weights: Array, to_rows: ToRows) -> None:
        """Add the weighted sum of g_a g_b', summing over the nodes as early as can be."""
        if _has_nodes(gradient_of(b)) and not _has_nodes(gradient_of(a)):
            a, b = b, a
        if not _has_nodes(gradient_of(a)):
            weights = _without_nodes(weights)
        left = self._stacked(a, weights.shape) * weights
        if left.ndim == 3 and not _has_nodes(gradient_of(b)):
            left = left.sum(axis=1)
        right = self._stacked(b, left.shape[1:])
        # One matrix product sums every pair over the rows. Pairs with a design need their rows.
        products = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        for i, one in enumerate(gradient_of(a)):
            for j, other in enumerate(gradient_of(b)):
                if not (one.estimated or other.estimated):
                    continue
                if has_design(one, self.point) or has_design(other, self.point):
                    values = _without_nodes(left[i] * right[j])
                else:
                    values = products[i, j]
                self._add_pair(one, other, values, to_rows)

    def finish(self, gradient: Array, hessian: Bordered) -> None:
        """Add the sums to the objective's derivatives. Here the row weights meet their designs."""
        at = self.point.slices
        place = hessian.partition.place
        for position, slope in self.slopes.items():
            gradient[position] += slope
        for (i, j), curvature in self.curvatures.items():
            hessian.corner[place[i], place[j]] += curvature
            hessian.corner[place[j], place[i]] += curvature
        for (side, partner), weights in self.row_weights.items():
            design = self.term.design(side)
            start = at[side].start
            if partner is None:
                gradient[at[side]] += design.sums(weights)
            elif partner == side:
                add_product(hessian, design, start, 2 * weights)
            elif isinstance(partner, str):
                other = self.term.design(partner)
                add_product(hessian, design, start, weights, other, at[partner].start)
            else:
                add_product(hessian, design, start, weights, other_start=partner)


def add_product(
    matrix: Bordered,
    design: Design,
    start: int,
    weights: Numeric,
    other: Design | None = None,
    other_start: int | None = None,
) -> None:
    """Add X' diag(w) X, or with an `other_start` add X' diag(w) Y and its transpose.

    The starts are the designs' first positions. Without an `other`, Y is a column of ones.
    """
    if other_start is None:
        for rows, columns, block, mirrored in design.cross_blocks(weights):
            matrix.add(start + rows, start + columns, block, mirrored)
    elif other is None:
        rows = start + np.arange(design.width)
        matrix.add(rows, np.array([other_start]), design.sums(weights)[:, None], mirrored=True)
    else:
        for rows, columns, block, is_half in design.cross_blocks(weights, other):
            matrix.add(start + rows, other_start + columns, block, mirrored=True)
            if is_half:  # the two sides share one design
                matrix.add(start + columns, other_start + rows, block.T, mirrored=True)


def _has_nodes(gradient: Gradient) -> bool:
    return any(np.ndim(d) == 2 for d in gradient.values())


@np.errstate(all="ignore")
def values_by_policy(terms: Iterable[Term], point: Point, policies: int) -> Array:
    """Each policy's own share of the objective, whatever its frequency weight."""
    values = np.zeros(policies)
    for term in terms:
        policy = term.policy
        for chunk in term.chunks(point):
            np.add.at(values, policy[chunk.rows], chunk.jet.value * chunk.weights)
    return values
