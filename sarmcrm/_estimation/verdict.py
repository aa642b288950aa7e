"""Judging where a search ended: at a maximum, on a boundary, or nowhere in particular."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sarmcrm._estimation.newton import Solution, free_directions, natural_scale
from sarmcrm._estimation.search import Search
from sarmcrm._estimation.steps import Step
from sarmcrm._typing import Array

_DIVERGES = "some policies behind it have no claims, so it diverges"
_DRIFTS = "the likelihood keeps rising as it runs off, so the data do not determine it"
_CONFOUNDED = "too few policies have enough claims to tell this step's two thetas apart"


@dataclass(frozen=True, eq=False)
class Verdict:
    """`boundary` gives a reason for each parameter on one, and `failures` for each failed step.

    The estimate cannot move along the rows of `held` or of `theta_edges`.
    """

    boundary: dict[str, str]
    failures: tuple[str, ...]
    held: Array
    theta_edges: Array


def judge(search: Search) -> Verdict:
    layout, constraints, data = search.layout, search.constraints, search.equations.portfolio
    reasons: dict[str, str] = {}
    at_lower, at_upper = constraints.sides(search.params)
    for row, low, high in zip(constraints.rows, at_lower, at_upper):
        for name in (layout.names[j] for j in np.flatnonzero(row) if low or high):
            if name in layout.extras:
                limit = layout.extras[name].at_lower if low else layout.extras[name].at_upper
                reasons[name] = f"the fit stopped at the family's limit, which is {limit}"
            else:
                edge = "coherent" if layout.spec.coherent and name != "theta01" else "admissible"
                reasons[name] = f"the estimate is on the edge of the {edge} set"
    edges = constraints.rows[at_lower | at_upper]

    failures, undetermined = [], [(direction, _DIVERGES) for direction in search.diverging]
    for number, (step, solution) in enumerate(search.outcomes, 1):
        failure, own = solution.failure, layout.indices(step.estimated)
        embed = np.eye(len(search.params))[own]
        if not failure:
            drift = (
                solution.step @ embed * np.isin(range(len(search.params)), layout.indices(["sev"]))
            )
            flat = _flat_directions(search, step, solution, edges) @ embed
            # At a true maximum the next step is negligible. On a ridge it stays long.
            if np.abs(data.sev_design @ drift[layout.slices["sev"]]).max() > 0.05:
                undetermined.append((drift, _DRIFTS))
            elif step in search.equations.tuples:
                undetermined += [(direction, _CONFOUNDED) for direction in flat]
            elif len(flat):
                failure = "the objective is flat there, so the data do not determine its parameters"
        if failure:
            failures.append(f"step {number}: {failure}" if len(search.outcomes) > 1 else failure)
    for direction, reason in undetermined:
        reasons |= dict.fromkeys(_moved_by(search, direction), reason)

    of_thetas = edges[:, layout.indices(layout.thetas)].any(axis=1)
    stuck = (direction for direction, reason in undetermined if reason != _DIVERGES)
    free = (name for name in layout.names if name in reasons and name not in search.options.fixed)
    return Verdict(
        {name: reasons[name] for name in free},
        tuple(failures),
        np.vstack([constraints.held, edges[~of_thetas], *stuck]),
        edges[of_thetas],
    )


def _flat_directions(search: Search, step: Step, solution: Solution, edges: Array) -> Array:
    held = search.constraints.holding(edges).on(search.layout.indices(step.estimated)).held
    hessian = solution.total.hessian
    basis = free_directions(held, natural_scale(hessian))
    curvature, axes = np.linalg.eigh(-basis.T @ hessian @ basis)
    return (basis @ axes[:, curvature < 1e-12]).T


def _moved_by(search: Search, direction: Array) -> list[str]:
    """The user's parameters that change along a direction, each weighed by its column's size."""
    layout, data = search.layout, search.equations.portfolio
    sizes = np.ones(len(direction))
    for name, design in (("freq", data.freq_design), ("sev", data.sev_design)):
        sizes[layout.slices[name]] = np.sqrt(np.einsum("ij,ij->j", design, design) / len(design))
    effect = np.abs(layout.basis @ direction) / np.linalg.norm(layout.basis / sizes, axis=1)
    return [layout.names[j] for j in np.flatnonzero(effect > 1e-6 * effect.max())]
