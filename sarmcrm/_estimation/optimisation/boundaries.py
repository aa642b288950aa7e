"""Judging where a search ended: at a maximum, on a boundary, or nowhere in particular."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from sarmcrm._estimation.bordered import Eliminated
from sarmcrm._estimation.equations import Step
from sarmcrm._estimation.optimisation.constraints import TOUCH
from sarmcrm._estimation.optimisation.linear import FreeSpace, flat_directions, natural_scale
from sarmcrm._estimation.optimisation.newton import Solution
from sarmcrm._estimation.optimisation.search import Search
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._probability.families.mixture import NARROWEST, WIDEST, MixtureForm
from sarmcrm._typing import Array

_DIVERGES = "some policies behind it have no claims, so it diverges"
_DRIFTS = "the likelihood keeps rising as it runs off, so the data do not determine it"
_CONFOUNDED = "too few policies have enough claims to tell these dependence parameters apart"
_SPARE_PART = "the data do not support so many parts, and cannot tell some of them apart"
_FLAT = "the objective is flat there, so the data do not determine its parameters"
_LONG_STEP = 0.05  # in the log scale of a claim; at a true maximum the next step is negligible


class Cause(Enum):
    """What kind of boundary a parameter is on. The values are part of the saved format."""

    EDGE = "edge"  # of the set that the dependence may take
    PART_LIMIT = "part limit"  # of a part's spread, which is an ordinary way to fit a mixture
    BASE_LEVEL = "base level"  # a factor's base level has no claims; the reason is a whole message
    OTHER = "other"


class Boundary(NamedTuple):
    cause: Cause
    reason: str


@dataclass(frozen=True, eq=False)
class Ending:
    """`boundary` gives a reason for each parameter on one, and `failures` for each failed step.

    The estimate cannot move along the rows of `held` or of `dependence_edges`.
    """

    boundary: dict[str, Boundary]
    failures: tuple[str, ...]
    held: Array
    dependence_edges: Array


def judge(search: Search, allow_flat: bool = False) -> Ending:
    """With `allow_flat`, a flat direction is held instead of failing its step."""
    layout = search.layout
    constraints = search.constraints.at(search.params)
    at_lower, at_upper = constraints.sides(search.params)
    on_edge = at_lower | at_upper
    edges = constraints.rows[on_edge]
    reasons = _reasons_at_edges(search, edges, at_lower[on_edge])

    # Where a monotone curve binds, the objective need not be concave across its constraints.
    binding = [
        c.rows[np.flatnonzero(c.room(search.params) < TOUCH)].toarray() for c in constraints.curves
    ]
    faces = np.vstack([edges, *binding])
    failures, undetermined = [], []
    for number, (step, solution) in enumerate(search.outcomes, 1):
        failure = solution.failure
        if not failure or allow_flat:
            for direction, rising in _loose_directions(search, step, solution, faces):
                reason = _why_loose(search, step, direction, rising)
                if reason or allow_flat:
                    undetermined.append((direction, reason))
                else:
                    failure = _FLAT
        if failure:
            prefix = f"step {number}: " if len(search.outcomes) > 1 else ""
            failures.append(prefix + failure)
    for direction, reason in undetermined:
        for name in _moved_by(search, direction[None]):
            reasons[name] = Boundary(Cause.OTHER, reason)
    if len(search.diverging):
        reasons |= _diverging(search)

    of_dependence = edges[:, layout.indices(layout.dependence)].any(axis=1)
    on_boundary = [n for n in layout.names if n in reasons and n not in search.options.fixed]
    loose = [direction for direction, _ in undetermined]
    return Ending(
        boundary={name: reasons[name] for name in on_boundary},
        failures=tuple(failures),
        held=np.vstack([constraints.held, edges[~of_dependence], *loose]),
        dependence_edges=edges[of_dependence],
    )


def _reasons_at_edges(search: Search, edges: Array, at_lower: Array) -> dict[str, Boundary]:
    """A reason for each parameter that is involved in one of the constraints `edges`."""
    layout = search.layout
    first = layout.first_dependence
    is_joint = search.constraints.curved is not None  # all the dependence moves in one step
    reasons = {}
    for row, low in zip(edges, at_lower):
        names = [layout.names[j] for j in np.flatnonzero(np.abs(row) > 1e-12)]
        others = [name for name in names if name != first]
        # Beside a free partner, the first parameter can still move along the edge.
        if is_joint and any(name not in search.options.fixed for name in others):
            names = others
        for name in names:
            if name in layout.shapes:
                shape = layout.shapes[name]
                limit = shape.at_lower if low else shape.at_upper
                cause = Cause.PART_LIMIT if limit in (NARROWEST, WIDEST) else Cause.OTHER
                reason = f"the fit stopped at the family's limit, which is {limit}"
                reasons[name] = Boundary(cause, reason)
            else:
                kind = "coherent" if layout.spec.coherent and name != first else "admissible"
                reason = f"the estimate is on the edge of the {kind} set"
                reasons[name] = Boundary(Cause.EDGE, reason)
    return reasons


def _loose_directions(
    search: Search, step: Step, solution: Solution, edges: Array
) -> list[tuple[Array, bool]]:
    """Directions that the objective does not pin down, and whether it still rises along each."""
    layout = search.layout
    own = layout.indices(step.estimated)
    at = layout.slices[SEVERITY]
    drift = np.zeros(len(search.params))
    drift[own] = solution.step
    # Only the severity coefficients that have no prior are judged for a drift.
    drift[: at.start] = drift[at.stop :] = drift[layout.penalised] = 0
    if drift.any():
        shifts = search.equations.portfolio.severity_design.times(drift[at])
        if np.abs(shifts).max() > _LONG_STEP:
            return [(drift, True)]

    # Otherwise, look for moves without curvature among those that stay on the edges.
    held = search.constraints.holding(edges).on(own).held
    hessian = solution.objective.hessian.ready_to_eliminate(held)
    reduced = Eliminated(hessian)
    space = FreeSpace(held[:, hessian.partition.rest], natural_scale(hessian.corner))
    curvature = -space.reduced(reduced.complement)
    flat = (space.basis @ flat_directions(curvature)).T
    directions = np.zeros((len(flat), len(search.params)))
    for direction, move in zip(directions, flat):
        direction[own] = reduced.whole_move(move)
    directions[:, layout.penalised] = 0  # a prior pins these down, whatever rounding says
    return [(direction, False) for direction in directions]


def _why_loose(search: Search, step: Step, direction: Array, rising: bool) -> str:
    """A reason that spoils only the parameters involved, or nothing if the fit has failed."""
    layout = search.layout
    if rising:
        return _DRIFTS
    moved = set(_moved_by(search, direction[None], share=1e-2))
    if step.order > 1 and moved <= set(layout.later_dependence):
        return _CONFOUNDED
    is_mixture = isinstance(layout.spec.severity_form, MixtureForm)
    if is_mixture and moved & set(layout.severity_shapes):
        return _SPARE_PART
    return ""


def _diverging(search: Search) -> dict[str, Boundary]:
    """Where a factor's base level has no claims, all its other levels diverge against it."""
    formula = search.layout.count
    labels = search.layout.blocks[COUNT].labels
    intercept = labels[0]
    reasons = dict.fromkeys(_moved_by(search, search.diverging), Boundary(Cause.OTHER, _DIVERGES))
    for block, columns in formula.placed_blocks():
        contrast = block.contrasts[0] if len(block.contrasts) == 1 else None
        if contrast is None:  # the block is not a single factor
            continue
        names = [intercept] + [labels[j] for j in columns]
        if not all(name in reasons for name in names):
            continue
        levels = formula.factors[block.factors[0]].levels or ()
        # The base level is the one whose row of the contrast is empty.
        for base in np.flatnonzero(np.diff(contrast.indptr) == 0):
            reason = (
                f"The base level {levels[base]!r} of {block.term} has no claims, so the intercept "
                "and the other levels, which are measured against it, diverge and have no "
                "standard errors. Their premiums are sound. Choose another base with Treatment(), "
                "or merge that level."
            )
            reasons |= dict.fromkeys(names, Boundary(Cause.BASE_LEVEL, reason))
    return reasons


def _moved_by(search: Search, directions: Array, share: float = 1e-6) -> list[str]:
    """The user's parameters that change along some directions, by over `share` of the most.

    Changes are weighted by their columns' size, so that a covariate's unit does not matter.
    """
    layout, data = search.layout, search.equations.portfolio
    sizes = np.ones(directions.shape[1])  # for a coefficient, its column's mean square
    for side, design in ((COUNT, data.count_design), (SEVERITY, data.severity_design)):
        sizes[layout.slices[side]] = np.maximum(design.squares(), 1e-300) / len(design)
    # `basis` maps the working parameters to the user's.
    changes = np.abs(layout.basis @ directions.T).T
    units = np.sqrt(layout.basis.power(2) @ (1 / sizes))
    effects = changes / units
    moved = (effects > share * effects.max(axis=1, keepdims=True)).any(axis=0)
    return [layout.names[j] for j in np.flatnonzero(moved)]
