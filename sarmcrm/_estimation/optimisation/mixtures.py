"""What a mixture needs beyond Newton's method: deterministic starts, and an order of its parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import optimize, special

from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm._typing import Array

_LEAST_SPREAD = 0.1  # as in the fit, where a narrower part could collapse onto a repeated amount
_BIN = 0.02  # of the log residuals; a fifth of the least spread
_SAME_PART = 0.3  # a gap in log medians or spreads; a rough climb leaves less
_EM_STEPS = 250  # a fixed budget is enough, as Newton's method finishes the climb
# The spreads and the shares that are tried for a small new part.
_RARE_SPREADS = (0.15, 0.4)
_RARE_SHARES = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.05])
# The median, and the two quantiles that are one standard deviation from it in a normal law.
_HAZARDS = -special.log_ndtr(np.array([0.0, 1.0, -1.0]))


def lognormal_parts(residuals: Array, weights: Array, number: int, widest: float) -> Array:
    """Normal mixtures, grown by one part at a time, with the likeliest first.

    The rows of each are shares, means and spreads.
    """
    # EM runs on bins of the residuals, so its cost does not grow with the number of claims.
    _, bins = np.unique(np.floor(residuals / _BIN), return_inverse=True)
    mass = np.bincount(bins, weights)
    x = np.bincount(bins, weights * residuals) / mass
    mass = mass / mass.sum()
    # A single part owns every claim, so one EM step gives its mean and spread.
    one_part = np.array([[[1.0], [mass @ x], [1.0]]])
    ends = _em(x, mass, one_part, widest, steps=1)
    for _ in range(1, number):
        parts = ends[0]
        starts = [*_split(parts), _even_slices(parts, x, mass), *_with_rare_part(parts, x, mass)]
        ends = _em(x, mass, np.array(starts), widest, _EM_STEPS)
    return ends


def are_alike(one: Array, other: Array) -> bool:
    """Whether two mixtures have the same parts. Their rows are shares, means and spreads."""

    def placed(parts: Array) -> Array:
        shares, means, spreads = parts[:, np.argsort(parts[1])]
        return np.array([means - shares @ means, spreads])

    return bool(np.abs(placed(one) - placed(other)).max() < _SAME_PART)


def _split(parts: Array) -> Iterator[Array]:
    """Starts with each part split side by side, or into a narrow and a wide one."""
    for k, (share, mean, spread) in enumerate(parts.T):
        others = np.delete(parts, k, axis=1)
        side_by_side = (
            [share / 2, share / 2],
            [mean - spread / 2, mean + spread / 2],
            [0.8 * spread, 0.8 * spread],
        )
        nested = (
            [0.8 * share, 0.2 * share],
            [mean, mean + spread],
            [0.6 * spread, 1.5 * spread],
        )
        yield np.hstack([others, side_by_side])
        yield np.hstack([others, nested])


def _even_slices(parts: Array, x: Array, mass: Array) -> Array:
    """A start that forgets the parts so far, and gives each an equal share of the claims."""
    number = parts.shape[1] + 1
    centres = np.interp((np.arange(number) + 0.5) / number, np.cumsum(mass), x)
    overall_spread = np.sqrt(mass @ (x - mass @ x) ** 2)
    spread = max(overall_spread / number, _LEAST_SPREAD)
    return np.array([np.full(number, 1 / number), centres, np.full(number, spread)])


def _with_rare_part(parts: Array, x: Array, mass: Array) -> Iterator[Array]:
    """Starts with a small new part where it raises the likelihood most, which splits would miss."""
    shares, means, spreads = parts[:, :, None]
    density = np.sum(shares * _bell(x, means, spreads), axis=0) + 1e-200
    _, one_in_each_step = np.unique(np.floor(x / _LEAST_SPREAD), return_index=True)
    centres = x[one_in_each_step]
    for spread in _RARE_SPREADS:
        change = _bell(x, centres[:, None], spread) - density
        # The log-likelihood for each share (rows) and each centre (columns).
        heights = np.array([np.log(density + share * change) @ mass for share in _RARE_SHARES])
        which, where = np.unravel_index(heights.argmax(), heights.shape)
        yield np.column_stack([parts, [_RARE_SHARES[which], centres[where], spread]])


def _bell(x: Array, mean: Array, spread: Array | float) -> Array:
    """The normal density, without its constant."""
    return np.exp(-0.5 * ((x - mean) / spread) ** 2) / spread


def _em(x: Array, mass: Array, starts: Array, widest: float, steps: int) -> Array:
    """Run EM from all starts at once, and return their ends, the likeliest first."""
    # The axes are the start, the part and the bin.
    shares, means, spreads = (starts[:, j, :, None] for j in range(3))
    for _ in range(steps):
        # The floor keeps the divisions below defined where a density underflows.
        densities = shares * _bell(x, means, spreads) + 1e-200
        total = densities.sum(axis=1, keepdims=True)
        owned = densities * (mass / total)
        shares = owned.sum(axis=2, keepdims=True)
        means = (owned @ x)[..., None] / shares
        variances = (owned @ x**2)[..., None] / shares - means**2
        spreads = np.sqrt(np.clip(variances, _LEAST_SPREAD**2, widest**2))
    order = np.argsort(-(np.log(total[:, 0]) @ mass), kind="stable")
    return np.stack([shares, means, spreads], axis=1)[order, :, :, 0]


def outlines(form: MixtureForm, shapes: Array) -> Array:
    """One row per part: its weight, its log median at scale 1, and the spread of its logs."""
    parts = form.split(list(shapes))
    weights = special.softmax([part.log_odds for part in parts])
    rows = []
    for own, part, weight in zip(form.forms, parts, weights):
        law = FamilySeverity(own, np.array(part.shapes))
        median, low, high = law.solve(_HAZARDS)
        rows.append([weight, part.log_scale + median, (high - low) / 2])
    return np.array(rows)


def _kinds(form: MixtureForm) -> Array:
    """A code for each part's family. Only parts of one family can change places."""
    # All users' families share one class of form, so the family behind it is compared too.
    kinds = [(type(own), type(getattr(own, "family", None))) for own in form.forms]
    return np.array([kinds.index(kind) for kind in kinds])


def by_rising_median(form: MixtureForm, shapes: Array) -> Sequence[int]:
    """The order that sorts the parts of each family by their medians."""
    kinds = _kinds(form)
    medians = outlines(form, shapes)[:, 1]
    order = np.arange(len(kinds))
    for kind in np.unique(kinds):
        places = np.flatnonzero(kinds == kind)
        order[places] = places[np.argsort(medians[places])]
    return order.tolist()


def matching(form: MixtureForm, wanted: Array, found: Array) -> Sequence[int]:
    """The order in which the `found` outlines are most like the `wanted` ones.

    Two weighted normal laws overlap by sqrt(w1 w2) times their Bhattacharyya coefficient.
    """
    weight, median, spread = wanted.T[:, :, None]
    other_weight, other_median, other_spread = found.T[:, None, :]
    squares = spread**2 + other_spread**2
    overlap = np.sqrt(2 * weight * other_weight * spread * other_spread / squares)
    overlap *= np.exp(-((median - other_median) ** 2) / (4 * squares))
    kinds = _kinds(form)
    cost = np.where(kinds[:, None] == kinds, -overlap, np.inf)
    _, order = optimize.linear_sum_assignment(cost)
    return order.tolist()
