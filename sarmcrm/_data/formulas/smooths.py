"""``smooth(x)``: a cubic spline, as a free straight line and bends that share one normal prior.

The penalty is on the second differences of the B-spline's coefficients. In the right basis it is a
plain sum of squares, so the update that tunes ``shrink()`` also finds the smoothness.

With ``by=``, each level of a factor gets such a curve of its own. With ``monotone=``, the
B-spline's coefficients must be in order, which makes the curve monotone everywhere.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

from sarmcrm._data.design.matrix import Coded
from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, Selection

_DEGREE = 3
_MOST_KNOTS = 20  # the prior sets the smoothness, so this only caps the detail and the cost
_FEWEST_VALUES = 5
# The bends are worked out once for each distinct value. A column with more values than this is
# rounded to some steps between each two knots, which moves a premium by far less than its error.
_MOST_VALUES = 4096
_STEPS = 200
# The standard deviation of the first bend. The precisions that are searched then run from a curve
# that is all but free to a straight line.
_FIRST_BEND = 3.0
_MOST_LEVELS = 30
_FOR_A_LINE, _FOR_BENDS = 10, 50  # the claims that a level needs
DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}


class Curve(NamedTuple):
    """The keywords of a smooth: the code of its `by` factor, if any, and its `direction`."""

    by: str = ""
    direction: int = 0


class Spline(NamedTuple):
    """The line is (x - `centre`) / `spread`. A column of `bends` holds B-spline coefficients.

    `gaps` are the ends of the long stretches without a fitted value.
    """

    knots: Array
    bends: Array
    centre: float
    spread: float
    is_stepped: bool
    gaps: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothBlock(Block):
    """Its first column is the line. The bends follow, from the smoothest to the roughest.

    The curve of one `level` has that level's factor as its second, and is zero on the other rows.
    """

    spline: Spline
    level: int | None = None
    direction: int = 0
    is_curve = True

    @classmethod
    def learn(cls, code: str, x: Array, weights: Array | None, direction: int = 0) -> SmoothBlock:
        if (distinct := len(pd.unique(x))) < _FEWEST_VALUES:
            raise DataError(
                f"{code!r} needs at least {_FEWEST_VALUES} distinct values, and the rows in use "
                f"have {distinct}. Use the column as a plain number, or in C() or shrink()."
            )
        spline = _spline(x, weights)
        width = 1 + spline.bends.shape[1]  # the line, and then the bends
        return cls(code, (code,), (None,), width, True, spline=spline, direction=direction)

    @classmethod
    def learn_by_level(
        cls,
        code: str,
        curve: Curve,
        group: Factor,
        values: Mapping[str, Array],
        weights: Array | None,
        claims: Array,
    ) -> Iterator[SmoothBlock]:
        """A thin level gets a line. One whose `claims` cannot even place that gets nothing."""
        if group.levels is None or group.shrunk:
            raise DataError(
                f"In {code!r}, by= needs an ordinary factor, and {curve.by!r} is numeric or "
                "shrunk. If its values are labels write by=C(column), and otherwise band it."
            )
        if len(group.levels) > _MOST_LEVELS:
            raise DataError(
                f"{code!r} would have a curve for each of {len(group.levels):,} levels, and the "
                f"limit is {_MOST_LEVELS}. Group them, or use one curve and shrink({curve.by})."
            )
        for level, label in enumerate(group.levels):
            rows = np.flatnonzero(values[curve.by] == level)
            x, own = values[code][rows, 0], claims[rows]
            if own.sum() < _FOR_A_LINE or len(pd.unique(x[own > 0])) < 2:
                continue
            has_bends = own.sum() >= _FOR_BENDS and len(pd.unique(x)) >= _FEWEST_VALUES
            spline = _spline(x, None if weights is None else weights[rows], has_bends)
            yield cls(
                term=f"{code}[{label}]",
                factors=(code, curve.by),
                contrasts=(None, None),
                width=1 + spline.bends.shape[1],
                is_penalised=True,
                spline=spline,
                level=level,
                direction=curve.direction,
            )

    def rows_of(self, values: Mapping[str, Array]) -> Selection:
        """The rows that the curve applies to."""
        if self.level is None:
            return slice(None)
        return np.flatnonzero(values[self.factors[1]] == self.level)

    def rising_rows(self) -> Array:
        """The slopes between the B-spline's coefficients, turned so that none may be negative."""
        if not self.direction:
            return super().rising_rows()
        knots, bends, _, spread, *_ = self.spline
        slopes = np.diff(bends, axis=0) / np.diff(_points(knots / spread))[:, None]
        return self.direction * np.column_stack([np.ones(len(slopes)), slopes])

    def unconstrained(self) -> SmoothBlock:
        return replace(self, direction=0)

    def penalised_columns(self, columns: Array) -> Array:
        return columns[1:]

    def tested_columns(self, columns: list[int], effective: float) -> list[int]:
        """The line, and the bends in use. The others are shrunk away, and would dilute the test."""
        return columns[: 1 + int(np.ceil(effective - 0.1))]

    def residual_share(self, effective: Array, units: Array) -> Array:
        """Next to nothing, as a bend rests on all the rows."""
        return np.zeros(len(units))

    def parts(self, values: Mapping[str, Array], columns: Array, size: int) -> Iterator[Coded]:
        knots, bends, centre, spread, is_stepped, _ = self.spline
        rows = self.rows_of(values)
        x = np.clip(values[self.factors[0]][rows, 0], knots[0], knots[-1])  # flat beyond the data
        codes, distinct = _on_steps(x, knots) if is_stepped else pd.factorize(x)
        if self.direction:  # a line beside bends in steps would be a saw where the curve is flat
            x = distinct[codes]
        line = np.zeros(size)
        line[rows] = (x - centre) / spread
        yield Coded(columns[:1], np.zeros(size, np.intp), sparse.csr_array([[1.0]]), line)
        if self.width == 1:
            return
        coding = BSpline(_padded(knots), bends, _DEGREE)(distinct) if len(x) else bends[:0]
        if self.level is not None:  # the other rows get the code 0, for a row of zeros
            own, codes = codes + 1, np.zeros(size, np.intp)
            codes[rows], coding = own, np.vstack([np.zeros(self.width - 1), coding])
        yield Coded(columns[1:], codes, sparse.csr_array(coding))


def _spline(x: Array, weights: Array | None, has_bends: bool = True) -> Spline:
    codes, distinct = pd.factorize(x)
    shares = np.bincount(codes, weights)
    shares = shares / shares.sum()
    centre = float(shares @ distinct)
    spread = float(np.sqrt(shares @ (distinct - centre) ** 2))
    if not has_bends:
        ends = np.array([distinct.min(), distinct.max()])
        return Spline(ends, np.empty((_DEGREE + 1, 0)), centre, spread, is_stepped=False)
    # Quantiles of the distinct values stay apart, however many rows are tied.
    knot_count = min(len(distinct), _MOST_KNOTS)
    knots = np.quantile(distinct, np.linspace(0, 1, knot_count))
    gaps = _gaps(np.sort(distinct))
    is_stepped = len(distinct) > _MOST_VALUES
    if is_stepped:
        steps, distinct = _on_steps(distinct, knots)
        shares = np.bincount(steps, shares, len(distinct))
    bends = _bends((knots - centre) / spread, (distinct - centre) / spread, shares)
    return Spline(knots, bends, centre, spread, is_stepped, gaps)


def _gaps(values: Array) -> tuple[tuple[float, float], ...]:
    """Stretches of over a seventh of the range, and of over five usual steps."""
    steps = np.diff(values)
    is_long = steps > max(np.ptp(values) / 7, 5 * np.median(steps))
    return tuple(zip(values[:-1][is_long].tolist(), values[1:][is_long].tolist()))


def _padded(knots: Array) -> Array:
    """The knots with each end repeated, as a B-spline basis needs them."""
    return np.pad(knots, _DEGREE, mode="edge")


def _points(knots: Array) -> Array:
    """A straight line's B-spline coefficients are its values at these points."""
    return np.convolve(_padded(knots)[1:-1], np.ones(_DEGREE) / _DEGREE, mode="valid")


def _on_steps(x: Array, knots: Array) -> tuple[Array, Array]:
    """Each value's nearest step, and the values of the steps in use."""
    places = np.arange(len(knots)) * _STEPS
    nearest = np.rint(np.interp(x, knots, places)).astype(np.intp)
    codes, used = pd.factorize(nearest)
    return codes, np.interp(used, places, knots)


def _bends(knots: Array, x: Array, shares: Array) -> Array:
    """Splines whose penalty is the sum of their squared weights, uncorrelated on the data."""
    padded = _padded(knots)
    # The penalty takes the changes in slope between the coefficients' points, which on evenly
    # spaced points are plain second differences.
    points = _points(knots)
    gaps = np.diff(points)
    slopes = np.diff(np.eye(len(points)), axis=0) / gaps[:, None]
    penalty_root = np.diff(slopes, axis=0) * np.sqrt(gaps[1:] * gaps[:-1])[:, None]
    bends = np.linalg.pinv(penalty_root)

    # Adding a line costs no penalty, so each bend can give up its own best line.
    root = np.sqrt(shares)[:, None]
    on_data = root * BSpline(padded, bends, _DEGREE)(x)
    line = root * np.vander(x, 2)
    best_lines = np.linalg.lstsq(line, on_data, rcond=None)[0]
    bends -= np.vander(points, 2) @ best_lines
    on_data -= line @ best_lines

    # A rotation does not change the penalty either, so choose the one that makes the bends
    # uncorrelated. Those that are zero on the data, but for rounding, are left out.
    _, sizes, rotation = np.linalg.svd(on_data, full_matrices=False)
    bends = bends @ rotation[sizes > 1e-7 * sizes[0]].T
    # An SVD leaves each sign open, so it is set by the bend's first coefficient.
    return bends * np.sign(bends[0]) * _FIRST_BEND / sizes[0]
