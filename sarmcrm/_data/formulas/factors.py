"""One expression of a formula: the columns it reads, what it remembers, and its values."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._data.columns import (
    TEXT_REMEDY,
    column,
    is_missing,
    numbers_as_text,
    plain,
    refuse_infinite,
)
from sarmcrm._data.formulas import syntax
from sarmcrm._data.formulas.column_types import ColumnType
from sarmcrm._data.formulas.evaluation import Learnt, called_name, evaluate
from sarmcrm._data.formulas.levels import Level, factorize, labelled, near_misses, places_of
from sarmcrm._data.formulas.syntax import needs_floats
from sarmcrm._data.formulas.transforms import Categorical
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, silenced
from sarmcrm._references import Reference, resolved
from sarmcrm._typing import Array, ColumnName

_UNDEFINED = "Correct or remove those rows, or use a transformation that is defined for them."
# Rows are repeated by their weights to learn a summary. Beyond this total the weights are scaled
# down, which saves memory but makes the summary approximate.
_MOST_REPEATED_ROWS = 20_000_000
_PROBED_ROWS = 5000  # roughly the size of the largest trial of a term on part of the rows
_LONGEST_LIST = 100  # a summary without labels, such as quantiles, may always be this long


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple | dict) else int(np.size(value))


def _unmarked(value: Any) -> Any:
    """A term's data, without the mark that C() or shrink() may have put on it."""
    return value.data if isinstance(value, Categorical) else value


class Sample(NamedTuple):
    """A few inputs and the values that they gave in the fit."""

    columns: dict[ColumnName, list[Any]]
    values: Array

    def rows(self) -> Rows:
        return Rows(pd.DataFrame(self.columns), "row")


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression such as ``np.log(age)``. `code` is as the user wrote it.

    `columns` maps the names in it to table columns, and `scope` holds what it takes from the
    caller. The other fields are learnt from the fitted rows:

    - `levels` is None if it is numeric, and `base` is the place of the level of most exposure.
    - `by_row` is False if a row's value depends on the other rows, in a way that cannot be kept.
    - `saw_gaps` is False if no column had a missing value.
    - `sample` shows whether the caller's functions still do what they did.
    """

    code: str
    expression: str
    columns: dict[Any, ColumnName]
    scope: dict[str, Any]
    learnt: Learnt | None = None
    types: dict[Any, ColumnType] = field(default_factory=dict)
    levels: tuple[Level, ...] | None = None
    base: int = 0
    shrunk: bool = False
    by_row: bool = True
    sample: Sample | None = None
    saw_gaps: bool = True

    def reads_any_of(self, names: Collection[ColumnName]) -> bool:
        return not set(self.columns.values()).isdisjoint(names)

    def reads_only_from(self, rows: Rows) -> bool:
        return set(self.columns.values()) <= set(rows.frame)

    @property
    def bare_column(self) -> ColumnName:
        """The column's name if the expression is nothing but that column, and otherwise None."""
        bare = syntax.is_column(syntax.root(self.expression))
        return next(iter(self.columns.values()), None) if bare else None

    @property
    def is_plain(self) -> bool:
        """Whether it is a column, or a column taken as a factor."""
        return self.bare_column is not None or syntax.is_marked_column(syntax.root(self.expression))

    @property
    def is_smooth(self) -> bool:
        """Whether it is our smooth() of something. A caller's function of that name comes first."""
        node = syntax.root(self.expression)
        return called_name(node) == "smooth" and "smooth" not in self.scope

    @property
    def _operations(self) -> syntax.Operations:
        return syntax.operations(self.expression, tuple(self.columns))

    @property
    def handles_gaps(self) -> bool:
        """Whether it says what a missing value stands for."""
        return bool(self._operations & syntax.HANDLES_GAPS)

    @property
    def hides_new_gaps(self) -> bool:
        """Whether it would silently compare a missing value as False, though the fit saw none."""
        compares = bool(self._operations & syntax.COMPARES)
        return compares and not self.saw_gaps and "nan" not in self._operations

    @property
    def _calls_own_function(self) -> bool:
        return any(callable(v) and not isinstance(v, Reference) for v in self.scope.values())

    def learn(self, rows: Rows, weights: Array | None = None) -> tuple[Factor, Array, Any]:
        """The factor fitted to the rows, its values or level codes there, and its contrast."""
        sources = list(dict.fromkeys(self.columns.values()))
        needed = Rows(rows.frame[sources], rows.noun)
        saw_gaps = any(is_missing(column(rows, source)).any() for source in sources)
        factor = replace(self, learnt=None, types=self._types_of(rows), saw_gaps=saw_gaps)
        try:
            value, learnt = factor._run(rows)
        except DataError:  # the integers may be needed as they are, as an index is
            factor = replace(factor, types=self._types_of(rows, widen=False))
            value, learnt = factor._run(rows)
        if factor._would_keep_rows(needed, learnt):
            factor = replace(factor, by_row=False)
            learnt = Learnt(learnt.transforms, {})
        elif weights is not None and any(learnt):
            # Summaries must honour the weights, so they are learnt again from repeated rows.
            thinning = max(weights.sum() / _MOST_REPEATED_ROWS, 1)
            repeats = np.ceil(weights / thinning).astype(np.intp)
            repeated = needed.take(np.repeat(np.arange(len(rows)), repeats))
            _, learnt = factor._run(repeated)
            value, _ = replace(factor, learnt=learnt)._run(rows)
        factor = replace(factor, learnt=learnt)
        if not isinstance(value, Categorical):
            value = self._tidy(value, rows)
            if isinstance(value, np.ndarray):
                return factor._probed(rows, value), value, None
            if samples := numbers_as_text(value):
                raise DataError(
                    f"{self.code!r} holds numbers as text, such as {listed(samples)}. "
                    f"{TEXT_REMEDY} If they are labels, write C({self.code})."
                )
            value = Categorical(value)
        codes, found = factorize(self._series(value.data, rows), self.code)
        levels = found if value.levels is None else map(labelled, value.levels)
        factor = replace(factor, levels=tuple(levels), shrunk=value.shrunk)
        codes = factor._recoded(codes, found, rows)
        return factor._probed(rows, codes), codes, value.contrast

    def _types_of(self, rows: Rows, widen: bool = True) -> dict[Any, ColumnType]:
        """The types to give the columns of new rows. With `widen`, integers may become floats."""
        if self.is_plain:
            return {}
        types = {}
        for name, source in self.columns.items():
            types[name] = ColumnType.of(column(rows, source))
            if types[name].kind == "i" and widen and needs_floats(self.expression, self.columns):
                types[name] = ColumnType("f")
        return types

    def _would_keep_rows(self, rows: Rows, learnt: Learnt) -> bool:
        """Whether a summary is really some of the rows, as ``x[age > 30]`` is."""
        several = {}
        for source, value in learnt.summaries.items():
            if not isinstance(value, str) and _length(value) > 1:
                several[source] = value
        if not several:
            return False
        for value in several.values():
            if isinstance(value, pd.Series):
                # A summary by a column whose values are all distinct has one entry per row.
                if value.index.name in rows.frame and rows.frame[value.index.name].is_unique:
                    return True
            elif not isinstance(value, dict) and _length(value) > max(_LONGEST_LIST, len(rows) / 4):
                return True
        # A true summary does not grow when every row comes twice.
        twice = np.tile(np.arange(len(rows)), 2)
        try:
            with silenced():
                _, again = self._run(rows.take(twice))
        except DataError:
            return True
        for source, value in several.items():
            if _length(again.summaries.get(source)) > _length(value):
                return True
        return False

    def _ranks(self, kind: ColumnType) -> bool:
        """Whether the term may depend on the places of a column's categories."""
        if kind.kind != "c":
            return False
        if {"cat", "codes"} <= self._operations:
            return True
        return kind.ordered and bool(self._operations & syntax.RANKS or self._calls_own_function)

    def _probed(self, rows: Rows, values: Array) -> Factor:
        """Try the term on some rows alone. Unless they keep their values, it is not `by_row`."""
        if self.is_plain:
            return self
        # The trials are the two extremes, each alone; those and seven evenly spaced rows, in
        # reverse order; and a large part of the table, but never all of it.
        key = values.reshape(len(values), -1)[:, 0]
        lowest = key.argmin()
        highest = key.argmax()
        spaced = np.linspace(0, len(key) - 1, 7).astype(int)
        some = np.unique([*spaced, lowest, highest])
        many = np.arange(0, len(key), max(2, len(key) // _PROBED_ROWS))
        trials = [some[::-1], np.array([lowest]), np.array([highest]), many]
        for source in self.columns.values():  # what fills a gap may come from the other rows
            gaps = np.flatnonzero(is_missing(column(rows, source)))
            if len(gaps):
                trials += [gaps[:1], gaps[-1:]]

        # Categories can be names or keys, so they are kept only if the term needs them.
        lean = self._without_categories(rows)
        candidates = [self] if lean is self else [lean, self]
        if self.by_row:
            for factor in candidates:
                if all(factor._gives(rows.take(trial), values[trial]) for trial in trials):
                    return factor._with_sample(rows, values, some)
        return replace(lean, by_row=False)

    def _without_categories(self, rows: Rows) -> Factor:
        """The factor that reads categorical columns as plain values, unless it ranks them."""
        bare = {}
        for name, kind in self.types.items():
            if kind.kind == "c" and not self._ranks(kind):
                bare[name] = ColumnType.of(column(rows, self.columns[name]).astype(object))
        return replace(self, types=self.types | bare) if bare else self

    def _with_sample(self, rows: Rows, values: Array, some: Array) -> Factor:
        """Keep the rows `some` as a sample, if the term calls a function that could change."""
        if not self._calls_own_function:
            return self
        inputs = {}
        for source in self.columns.values():
            inputs[source] = plain(column(rows, source).iloc[some]).tolist()
        sample = Sample(inputs, values[some])
        repeatable = self._gives(sample.rows(), sample.values)
        return replace(self, sample=sample) if repeatable else self

    def _gives(self, rows: Rows, expected: Array) -> bool:
        try:
            with silenced():
                values = self._values(rows, None)
        except DataError:
            return False
        tolerance = 1e-9 * np.abs(expected).max(axis=0)  # for rounding, on each column's scale
        return values.shape == expected.shape and bool(np.all(abs(values - expected) <= tolerance))

    def values(self, rows: Rows, unseen: str | None = None) -> Array:
        """Level codes, or a matrix of numbers.

        A level that the fit never saw is refused, with `unseen` as the reason. If that is None,
        or the factor is shrunk, it gets the code -1.
        """
        if not self.by_row:
            raise DataError(
                f"{self.code!r} gives a row a value that depends on the other rows, so other rows "
                "have no price of their own. Refit with center() or standardize(), with fixed bins "
                "as in pd.cut(x, [0, 25, 60, 120]), or with the term computed as a column."
            )
        if self.sample and not self._gives(self.sample.rows(), self.sample.values):
            raise DataError(
                f"{self.code!r} no longer gives the values that it gave in the fit: a function in "
                "it, or something that the function reads, has changed. Restore it, or refit."
            )
        return self._values(rows, unseen)

    def _values(self, rows: Rows, unseen: str | None) -> Array:
        value, _ = self._run(rows)
        if self.levels is not None:
            codes, found = factorize(self._series(_unmarked(value), rows), self.code)
            return self._recoded(codes, found, rows, unseen)
        if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
            value = value.astype(object)
        value = self._tidy(value, rows)
        if isinstance(value, pd.Series) and value.dtype != bool:
            raise DataError(
                f"{self.code!r} was numeric in the fit, but here holds {listed(value.unique())}. "
                + TEXT_REMEDY
            )
        return np.asarray(value, dtype=float).reshape(len(rows), -1)

    def found_levels(self, rows: Rows) -> list[Level]:
        """The levels that a shrunk factor has on these rows."""
        value, _ = self._run(rows)
        _, levels = factorize(self._series(value.data, rows), self.code)
        return levels

    def missing(self, rows: Rows) -> tuple[dict[ColumnName, Array], Array]:
        """The rows where each column's gaps leave the term undefined, and those that it fills."""
        gaps = {source: is_missing(column(rows, source)) for source in self.columns.values()}
        holed = np.logical_or.reduce(list(gaps.values()))
        defined = np.zeros(len(rows), bool)
        if holed.any() and not self.is_plain:
            typed = self if self.learnt else replace(self, types=self._types_of(rows, widen=False))
            try:
                with silenced():
                    value, _ = typed._run(rows)
                table = pd.DataFrame(_unmarked(value))
                if len(table) == len(rows):
                    defined = holed & table.notna().all(axis=1).to_numpy()
            except DataError:
                pass  # the term cannot take missing values at all
        return {source: absent & ~defined for source, absent in gaps.items()}, defined

    def response(self, rows: Rows) -> pd.Series:
        """The values of a left-hand side, which may be missing."""
        if self.bare_column is not None:
            return column(rows, self.bare_column)
        if not self.by_row:
            raise DataError(
                f"The left-hand side {self.code!r} gives a row a value that depends on the other "
                "rows, so another table would not be measured as the fitted one was. Compute it "
                "as a column, and refit."
            )
        is_defined = self._is_defined(rows)
        values = np.full(len(rows), np.nan)
        values[is_defined] = self._values(rows.where(is_defined), None)[:, 0]
        return pd.Series(values)

    def learn_response(self, rows: Rows) -> Factor:
        """A left-hand side that keeps its summaries, so that a hold-out is read alike."""
        if self.bare_column is not None:
            return self
        rows = rows.where(self._is_defined(rows))
        _, learnt = self._run(rows)
        if self._would_keep_rows(rows, learnt):
            return replace(self, by_row=False)
        factor = replace(self, learnt=learnt)
        # The probe's sample is left out, since it would put real amounts in a file without data.
        probed = factor._probed(rows, factor._values(rows, None))
        return replace(factor, by_row=probed.by_row)

    def _is_defined(self, rows: Rows) -> Array:
        undefined, _ = self.missing(rows)
        return ~np.logical_or.reduce(list(undefined.values()))

    def _run(self, rows: Rows) -> tuple[Any, Learnt]:
        """The expression's raw value on the rows, and what it has learnt."""
        data = {name: self._read(rows, name) for name in self.columns}
        scope = {name: resolved(value) for name, value in self.scope.items()}
        times = [name for name, series in data.items() if series.dtype.kind in "mM"]
        # If one column is too far off for nanoseconds, a difference in that unit would overflow.
        if any(data[name].dt.unit != "ns" for name in times):
            data |= {name: data[name].dt.as_unit("us") for name in times}
        try:
            return evaluate(self.expression, data, scope, self.learnt, self._retyped)
        except (ImportError, MemoryError, Warning):
            raise
        except Exception as error:  # the expression is the user's code, and can raise anything
            hints = ""
            for name, series in data.items():
                if samples := numbers_as_text(series):
                    hints += f" {name!r} holds numbers as text, such as {listed(samples)}. "
                    hints += TEXT_REMEDY
            reason = str(getattr(error, "message", error)).rstrip(".")
            raise DataError(f"{self.code!r} cannot be evaluated: {reason}.{hints}") from None

    def _read(self, rows: Rows, name: Any) -> pd.Series:
        """The column behind a name in the expression, in the type that the fit saw."""
        label = f"Column {self.columns[name]!r}"
        series = plain(column(rows, self.columns[name]), exact=self.bare_column is not None)
        if series.dtype.kind == "f":
            refuse_infinite(series.to_numpy(), rows, label)
        if name not in self.types:
            return series
        kind = self.types[name]
        series = kind.conform(series)
        if self._ranks(kind):
            new = series.cat.categories[len(kind.categories) :].tolist()  # conform() puts them last
            if new:
                rows.refuse(
                    series.isin(new).to_numpy(),
                    f"{label} has the level {listed(new)}, which the fit never saw,",
                    f"{self.code!r} needs its rank: use one of {listed(kind.categories)}.",
                )
        # With gaps, an integer held as a float would print as 1.0, and an object has no logic.
        is_printed = kind.kind == "i" and {"astype", "str"} <= self._operations
        if is_printed or (kind.kind == "b" and self._operations & syntax.LOGIC):
            return kind.with_gaps(series)
        return series

    def _retyped(self, name: Any, filled: pd.Series) -> pd.Series:
        """Integers or booleans in their own type again, once their gaps are filled."""
        kind = self.types.get(name)
        if kind is None or kind.kind not in "ib" or filled.hasnans:
            return filled
        retyped = kind.conform(filled) if kind.kind == "i" else plain(filled)
        return retyped.set_axis(filled.index)

    def _series(self, value: Any, rows: Rows) -> pd.Series:
        series = pd.Series(value)
        if len(series) != len(rows):
            raise DataError(
                f"{self.code!r} gives {len(series):,} values for {len(rows):,} rows. "
                "A term must be computed from the tables' columns."
            )
        rows.refuse(is_missing(series), f"{self.code!r} is undefined", _UNDEFINED)
        return plain(series)

    def _tidy(self, value: Any, rows: Rows) -> Array | pd.Series:
        """A matrix of finite floats, or else a Series of labels."""
        if np.ndim(value) < 2:
            series = self._series(value, rows)
            if series.dtype.kind in "mM":
                raise DataError(
                    f"{self.code!r} holds dates or durations. Turn them into a number, such as "
                    f"a year, or write C({self.code}) to use them as labels."
                )
            if series.dtype.kind not in "if":
                return series
            value = series.to_numpy()[:, None]
        matrix = np.asarray(value, dtype=float)
        rows.refuse(~np.isfinite(matrix).all(axis=1), f"{self.code!r} is not finite", _UNDEFINED)
        return matrix

    def _recoded(
        self,
        codes: Array,
        found: list[Level],
        rows: Rows,
        unseen: str | None = "which levels= lacks.",
    ) -> Array:
        """Turn codes among the `found` levels into codes among the fitted levels."""
        places = places_of(found, self.levels or ())
        recoded = places[codes]
        new = [level for level, place in zip(found, places) if place < 0]
        near = near_misses(new, self.levels or ()) if new else {}
        if near:
            is_near = np.array([level in near for level in found])
            where = rows.describe(is_near[codes])
            raise DataError(
                f"{self.code!r} has the level {listed(near)} in {where}, which differs from the "
                f"known {listed(near.values())} only in type, case, spaces, leading zeros or "
                "encoding. Write it in the same way: it is not priced as a new level."
            )
        if new and unseen is not None and not self.shrunk:
            where = rows.describe(recoded < 0)
            raise DataError(f"{self.code!r} has the level {listed(new)} in {where}, {unseen}")
        return recoded
