"""Evaluating costly smooth functions at many points, and inverting monotone ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from sarmcrm._arrays import slices
from sarmcrm._typing import Array, Numeric

Functions = Callable[[Array], Sequence[Array]]

_DEGREE = 7
_NODES = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2  # on [0, 1]
# The last Chebyshev coefficient of an accepted fit is at most this share of the function's size.
_LAST_COEFFICIENT = 3e-9


def _lagrange_polynomial(j: int) -> Array:
    """The polynomial that is 1 at node j and 0 at the others, in falling powers of x - 1/2."""
    others = np.delete(_NODES, j)
    return np.poly(others - 0.5) / np.prod(_NODES[j] - others)


# These map the values at the nodes to coefficients. They are in closed form, since LAPACK's
# inverses round differently in workers with fewer threads.
_TO_POWERS = np.transpose([_lagrange_polynomial(j) for j in range(len(_NODES))])
_TO_LAST_CHEBYSHEV = chebyshev.chebvander(2 * _NODES - 1, _DEGREE)[:, -1] * 2 / len(_NODES)


class Table:
    """Smooth, costly functions on [low, high], as polynomials on panels of a given width.

    A panel is *rough* if the first function would be off by more than about 1e-10 there. On such
    panels the table calls the functions themselves, or makes a finer table for many points.
    """

    def __init__(self, function: Functions, low: float, high: float, width: float) -> None:
        self.function, self.width = function, width
        self.first = np.floor(low / width)
        panels = np.arange(self.first, np.floor(high / width) + 1)
        nodes = (panels + _NODES[:, None]) * width
        # The axes are the function, the node and the panel.
        values = np.reshape(function(nodes.ravel()), (-1, *nodes.shape))
        finite = np.isfinite(values).all(axis=(0, 1))
        values = np.where(finite, values, 0.0)
        # The error is a few percent of the last Chebyshev coefficient. The floor on the size
        # makes the test an absolute one where the function passes through zero.
        size = np.abs(values[0]).max(axis=0) + 1e-2
        last_coefficient = np.abs(_TO_LAST_CHEBYSHEV @ values[0])
        self.rough = ~finite | (last_coefficient > _LAST_COEFFICIENT * size)
        self.coefficients = _TO_POWERS @ values

    def __call__(self, x: Numeric) -> list[Array]:
        shape = np.shape(x)
        x = np.ravel(x)
        position = x / self.width - self.first
        panel = np.minimum(position.astype(np.intp), len(self.rough) - 1)
        position -= panel + 0.5  # the polynomials are centred on the panel's middle
        results = [_horner(table, panel, position) for table in self.coefficients]
        if self.rough.any():
            rows = self.rough[panel]
            if rows.any():
                finer = tabulated(self.function, x[rows], self.width / 2)
                for result, exact in zip(results, finer):
                    result[rows] = exact
        return [result.reshape(shape) for result in results]


def tabulated(function: Functions, x: Numeric, width: float = 0.25) -> list[Array]:
    """Evaluate functions at many points, through a `Table` where that saves work."""
    low, high = 0.0, np.inf  # no table pays for this range, so an empty x goes to the function
    if np.size(x):
        low, high = np.min(x), np.max(x)
    if low == high:
        at_one_point = function(np.ravel(x)[:1])
        return [np.full(np.shape(x), column[0]) for column in at_one_point]
    table = None
    # A table pays only while it has fewer than half as many nodes as there are points.
    while ((high - low) / width + 2) * len(_NODES) < np.size(x) / 2:
        table = Table(function, low, high, width)
        if not table.rough.any():
            break
        width /= 2
    if table:
        return table(x)
    return [np.reshape(column, np.shape(x)) for column in function(np.ravel(x))]


def _horner(coefficients: Array, panel: Array, position: Array) -> Array:
    result = coefficients[0].take(panel)
    for row in coefficients[1:]:
        result *= position
        result += row.take(panel)
    return result


# Trial points around a secant's estimate, as shares of the bracket. The nearest pair that holds the
# root becomes the next bracket, so a smooth function gains digits as Newton's method would.
_AROUND_SECANT = np.array([-3e-2, -1e-3, -1e-6, 1e-6, 1e-3, 3e-2])[:, None]


# sinh(7.25) is about 704, so exp(sinh(y)) spans nearly every positive float as y runs between these
# bounds. A search on y therefore reaches any tail, and yet resolves the body finely.
ASINH_LOG_RANGE = (-7.25, 7.25)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def invert(increasing: Callable[[Array], Array], target: Numeric, low: float, high: float) -> Array:
    """The least x in [low, high] with increasing(x) >= target, for every target at once.

    Each round also halves the bracket, so jumps and flat stretches cost time and no accuracy.
    """

    def values_at(x: Array) -> Array:
        values = np.reshape(increasing(x.ravel()), x.shape)
        return np.where(np.isnan(values), np.inf, values)

    # One coarse grid gives every target its first bracket.
    targets = np.ravel(target)
    grid = np.linspace(low, high, 513)
    on_grid = np.maximum.accumulate(values_at(grid))
    above = np.clip(np.searchsorted(on_grid, targets), 1, len(grid) - 1)
    ends = grid[[above - 1, above]]
    at_ends = on_grid[[above - 1, above]]
    rows = np.arange(len(targets))  # the searches that are still open
    while len(rows):
        left, right = ends[:, rows]
        at_left, at_right = at_ends[:, rows]
        secant = np.nan_to_num((targets[rows] - at_left) / (at_right - at_left), nan=0.5)
        shares = np.vstack([np.clip(secant + _AROUND_SECANT, 0, 1), np.full(len(rows), 0.5)])
        trials = left + (right - left) * np.sort(shares, axis=0)
        points = np.vstack([left, trials, right])
        values = np.vstack([at_left, values_at(trials), at_right])
        # The new bracket ends at the first point that reaches the target, or else at `right`.
        reached = values[1:] >= targets[rows]
        reached[-1] = True
        new_ends = reached.argmax(axis=0) + np.array([[0], [1]])
        pair = new_ends, np.arange(len(rows))
        ends[:, rows] = points[pair]
        at_ends[:, rows] = values[pair]
        # A search ends once its two ends, or the values there, differ only by rounding.
        is_narrow = ends[1, rows] - ends[0, rows] <= 5e-16 * np.maximum(np.abs(right), 0.5)
        is_flat = at_ends[1, rows] - at_ends[0, rows] <= 1e-14 * np.abs(targets[rows])
        rows = rows[~is_narrow & ~is_flat]
    return ends[1].reshape(np.shape(target))


@dataclass(frozen=True)
class Mesh:
    """A Chebyshev grid with `size` points per argument.

    `tolerance` gives the largest last coefficient to accept, from the values on the grid. The first
    `cheap` arguments cost the function little to vary.
    """

    size: int
    tolerance: Callable[[Array], float]
    cheap: int = 0

    @cached_property
    def points(self) -> Array:
        return chebyshev.chebpts1(self.size)

    @cached_property
    def to_chebyshev(self) -> Array:
        matrix = chebyshev.chebvander(self.points, self.size - 1).T * 2 / self.size
        matrix[0] /= 2
        return matrix


# It is good to about 1e-9 of each value. Its size is the fastest on a book whose policies have
# their own limits.
_FINE = Mesh(16, lambda values: _LAST_COEFFICIENT * np.abs(values).max(axis=0).min())


def interpolated(function: Callable[[Array], Array], points: Array, mesh: Mesh = _FINE) -> Array:
    """`function(points)` to the accuracy of the `mesh`, with few calls where it is smooth.

    `points` has a row for each argument and a column for each point, and the result a row for each
    output. An argument may be infinite. The points' box is halved until a Chebyshev grid fits.
    """
    varying = np.flatnonzero(points.min(axis=1) < points.max(axis=1))
    if not len(varying):
        single = function(points[:, :1])
        return np.broadcast_to(single, (len(single), points.shape[1]))
    for argument in varying:
        infinite = np.isinf(points[argument])
        if infinite.any() and not infinite.all():
            return _in_two_parts(function, points, infinite, mesh)
    # A grid would save at most half of the function's work.
    if points.shape[1] <= 2 * mesh.size ** max(int(np.sum(varying >= mesh.cheap)), 1):
        return function(points)

    low = points[varying].min(axis=1)
    high = points[varying].max(axis=1)
    centre = (low + high)[:, None] / 2
    radius = (high - low)[:, None] / 2
    axes = [mesh.points] * len(varying)
    grid = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(varying), -1))
    nodes = np.repeat(points[:, :1], grid.shape[1], axis=1)
    nodes[varying] = centre + radius * grid
    values = function(nodes)
    if not np.isfinite(values).all():
        return function(points)
    coefficients = values.reshape(-1, *[mesh.size] * len(varying))
    for _ in varying:  # each pass transforms one argument's axis, and moves it to the end
        coefficients = np.tensordot(coefficients, mesh.to_chebyshev, (1, 1))
    # Two coefficients are judged, since an even or an odd function has only every other one.
    last = [np.abs(coefficients.take([-1, -2], axis + 1)).max() for axis in range(len(varying))]
    if max(last) > mesh.tolerance(values):
        worst = int(np.argmax(last))
        lower_half = points[varying[worst]] <= centre[worst]
        if lower_half.all():  # the box is one rounding error wide
            return function(points)
        return _in_two_parts(function, points, lower_half, mesh)
    return _chebyshev_sum(coefficients, (points[varying] - centre) / radius)


def _in_two_parts(
    function: Callable[[Array], Array], points: Array, first: Array, mesh: Mesh
) -> Array:
    """Interpolate the points that `first` marks, and the others, separately."""
    parts = [np.flatnonzero(first), np.flatnonzero(~first)]
    values = [interpolated(function, points.take(part, axis=1), mesh) for part in parts]
    joined = np.empty((len(values[0]), len(first)))
    for part, value in zip(parts, values):
        joined[:, part] = value
    return joined


def _chebyshev_sum(coefficients: Array, points: Array) -> Array:
    result = np.empty((len(coefficients), points.shape[1]))
    size = coefficients.shape[-1]
    block = max(200_000 * size // coefficients.size, 64)  # stays in the cache
    for rows in slices(points.shape[1], min(block, 8192)):
        bases = [chebyshev.chebvander(x, size - 1).T for x in points[:, rows]]
        partial = np.tensordot(coefficients, bases.pop(), 1)
        while bases:
            partial = np.einsum("...ki,ki->...i", partial, bases.pop())
        result[:, rows] = partial
    return result
