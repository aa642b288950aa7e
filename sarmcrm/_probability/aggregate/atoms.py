"""The totals that have mass, because every claim is on a limit or on a fixed amount."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarmcrm._probability.aggregate.lattice import Cell
from sarmcrm._typing import Array

_MOST_ATOMS = 200  # the heaviest are kept; the rest stay spread over a lattice step
_LEAST_MASS = 1e-9  # lighter atoms also stay spread
_MOST_CLAIMS = 200  # of one policy; it bounds the work, as each claim costs a convolution
_CLAIMS_OF_A_SMOOTH_TOTAL = 5000  # with more, atoms lie too close together to move a quantile


class Atoms(NamedTuple):
    """`masses` has one row per latent level, and one column for each of the `places`."""

    places: Array
    masses: Array

    def merged(self) -> Atoms:
        """Add up the atoms that share a place, and keep the heaviest, in rising order of place."""
        # Sums that differ only by the order of their terms must fall together.
        mantissa, exponent = np.frexp(self.places)
        rounded = np.ldexp(np.round(mantissa, 11), exponent)
        _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
        masses = np.array([np.bincount(which, row, len(first)) for row in self.masses])
        size = np.abs(masses).max(axis=0)
        number = min(np.sum(size > _LEAST_MASS), _MOST_ATOMS)
        kept = np.sort(np.argsort(-size)[:number])
        return Atoms(self.places[first[kept]], masses[:, kept])

    def plus(self, other: Atoms) -> Atoms:
        """The atoms of the sum of two independent amounts."""
        masses = self.masses[:, :, None] * other.masses[:, None, :]
        places = np.add.outer(self.places, other.places).ravel()
        masses = masses.reshape(len(masses), -1)
        # This cut is lower than the final one, since light atoms may add up when they are merged.
        heavy = np.abs(masses).max(axis=0) > _LEAST_MASS / 100
        return Atoms(places[heavy], masses[:, heavy]).merged()


def _of_one_policy(cell: Cell, claim: Atoms) -> Atoms:
    """The atoms of one policy's total, summed over its counts and latent levels."""
    places = [np.zeros(1)]
    masses = [np.array([1 - cell.joint.sum()])]  # of having no claim
    sum_of_n = claim
    last = min(cell.least + cell.joint.shape[1], _MOST_CLAIMS)
    for n in range(1, last + 1):
        if n > cell.least:
            column = n - cell.least - 1
            places.append(sum_of_n.places)
            masses.append(cell.joint[:, column] @ sum_of_n.masses)
            # This bounds the mass that all larger counts could still add.
            if cell.tails[:, column] @ sum_of_n.masses.sum(axis=1) < _LEAST_MASS:
                break
        sum_of_n = sum_of_n.plus(claim)
    return Atoms(np.concatenate(places), np.concatenate(masses)[None]).merged()


def atoms_of(cells: Sequence[Cell]) -> tuple[Array, Array]:
    """The positive totals that have mass, in rising order, and their masses."""
    expected = sum(cell.copies * cell.mean_count * cell.claim.reach.min() for cell in cells)
    if expected > _CLAIMS_OF_A_SMOOTH_TOTAL:
        return np.empty(0), np.empty(0)
    claims = {}
    for claim in dict.fromkeys(cell.claim for cell in cells):
        places, masses = claim.atoms()
        short_of_the_layer = 1 - claim.reach[:, None]
        claims[claim] = Atoms(np.append(0.0, places), np.hstack([short_of_the_layer, masses]))
    # With q a claim's chance of being on an atom, E[q^N] is the chance that all of them are.
    all_on_atoms, none = 1.0, 1.0
    for cell in cells:
        chance = 1 + cell.at_real_point(claims[cell.claim].masses.sum(axis=1) - 1)
        all_on_atoms *= np.clip(chance, 0, 1) ** cell.copies
        none *= (1 - cell.any_claim) ** cell.copies
    # Atoms that hold under a millionth of the positive totals' mass are not worth finding.
    if all_on_atoms - none < 1e-6 * (1 - none):
        return np.empty(0), np.empty(0)

    total = Atoms(np.zeros(1), np.ones((1, 1)))
    for cell in cells:
        # The copies are added up by repeated doubling, in about log2(copies) rounds.
        doubled = _of_one_policy(cell, claims[cell.claim].merged())
        copies = cell.copies
        while copies:
            if copies % 2:
                total = total.plus(doubled)
            copies //= 2
            if copies:
                doubled = doubled.plus(doubled)
    positive = total.places > 0
    return total.places[positive], total.masses[0, positive]
