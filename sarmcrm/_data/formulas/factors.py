"""One expression of a formula: the columns it reads, what it remembers, and its values."""

from __future__ import annotations

import ast
import re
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
from sarmcrm._data.formulas.column_types import ColumnType
from sarmcrm._data.formulas.evaluation import Learnt, evaluate, quoted_name
from sarmcrm._data.formulas.levels import Level, factorize, labelled, places_of
from sarmcrm._data.formulas.transforms import Categorical
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, silenced
from sarmcrm._references import Reference, resolved
from sarmcrm._typing import Array, ColumnName

_UNDEFINED = "Correct or remove those rows, or use a transformation that is defined for them."
_MOST_REPEATED_ROWS = 20_000_000
_ARITHMETIC = re.compile(r"\*|power|square|prod")
_ON_DIGITS = re.compile(r"str|format|//|%|&|<<|>>")


def needs_floats(code: str) -> bool:
    """Powers of integers would overflow without a word. As labels or digits they must stay."""
    return bool(_ARITHMETIC.search(code) and not _ON_DIGITS.search(code) and code[:2] != "C(")


class Sample(NamedTuple):
    """A few inputs and the values that they gave in the fit."""

    columns: dict[ColumnName, list[Any]]
    values: Array


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression such as ``np.log(age)``. `code` is as the user wrote it.

    `columns` maps the names in it to table columns, and `scope` holds what it takes from the
    caller. The other fields are learnt from the fitted rows:

    - `levels` is None if it is numeric, and `base` is the place of the level of most exposure.
    - `by_row` is False if a row's value depends on the other rows, in a way that cannot be kept.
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

    @property
    def bare_column(self) -> ColumnName:
        """The column that the expression is, if it does nothing to it."""
        node = ast.parse(self.expression, mode="eval").body
        bare = isinstance(node, ast.Name) or quoted_name(node) is not None
        return next(iter(self.columns.values()), None) if bare else None

    @property
    def is_plain(self) -> bool:
        """Whether it is a column, or a column taken as a factor."""
        return self.bare_column is not None or bool(re.fullmatch(r"(C|shrink)\(\w+\)", self.code))

    def learn(self, rows: Rows, weights: Array | None = None) -> tuple[Factor, Array, Any]:
        """The factor fitted to the rows, its values or level codes there, and its contrast."""
        factor = replace(self, learnt=None, types=self._types_of(rows))
        value, learnt = factor._run(rows)
        if weights is not None and any(learnt):
            repeats = np.ceil(weights / max(weights.sum() / _MOST_REPEATED_ROWS, 1)).astype(np.intp)
            needed = Rows(rows.frame[list(dict.fromkeys(self.columns.values()))], rows.noun)
            _, learnt = factor._run(needed.take(np.repeat(np.arange(len(rows)), repeats)))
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
        levels = tuple(found if value.levels is None else map(labelled, value.levels))
        factor = replace(factor, levels=levels, shrunk=value.shrunk)
        codes = factor._recoded(codes, found, rows)
        return factor._probed(rows, codes), codes, value.contrast

    def _types_of(self, rows: Rows) -> dict[Any, ColumnType]:
        types = {}
        for name, source in self.columns.items():
            types[name] = ColumnType.of(plain(column(rows, source)))
            if types[name].kind == "i" and needs_floats(self.code):
                types[name] = ColumnType("f")
        return {} if self.is_plain else types

    def _probed(self, rows: Rows, values: Array) -> Factor:
        """Try the term on a few rows alone, where it must give what it gave among all."""
        if self.is_plain:
            return self
        key = values.reshape(len(values), -1)[:, 0]
        some = np.unique([*np.linspace(0, len(key) - 1, 7).astype(int), key.argmin(), key.argmax()])
        for positions in (some[::-1], [key.argmin()], [key.argmax()]):
            if not self._gives(rows.take(np.array(positions)), values[positions]):
                return replace(self, by_row=False)
        if all(
            isinstance(value, Reference) or not callable(value) for value in self.scope.values()
        ):
            return self
        inputs = {c: plain(column(rows, c).iloc[some]).tolist() for c in self.columns.values()}
        sample = Sample(inputs, values[some])
        repeatable = self._gives(Rows(pd.DataFrame(inputs), "row"), sample.values)
        return replace(self, sample=sample) if repeatable else self

    def _gives(self, rows: Rows, expected: Array) -> bool:
        try:
            with silenced():
                values = self._values(rows, None)
        except DataError:
            return False
        tolerance = 1e-9 * np.abs(expected).max(axis=0)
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
        if self.sample and not self._gives(
            Rows(pd.DataFrame(self.sample.columns), "row"), self.sample.values
        ):
            raise DataError(
                f"{self.code!r} no longer gives the values that it gave in the fit: a function in "
                "it, or something that the function reads, has changed. Restore it, or refit."
            )
        return self._values(rows, unseen)

    def _values(self, rows: Rows, unseen: str | None) -> Array:
        value, _ = self._run(rows)
        if self.levels is not None:
            data = value.data if isinstance(value, Categorical) else value
            codes, found = factorize(self._series(data, rows), self.code)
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
        return factorize(self._series(self._run(rows)[0].data, rows), self.code)[1]

    def missing(self, rows: Rows) -> tuple[dict[ColumnName, Array], Array]:
        """The rows that each column leaves the term undefined on, and those that it fills in."""
        gaps = {source: is_missing(column(rows, source)) for source in self.columns.values()}
        holed = np.logical_or.reduce(list(gaps.values()))
        defined = np.zeros(len(rows), bool)
        if holed.any() and not self.is_plain:
            try:
                with silenced():
                    value, _ = self._run(rows)
                table = pd.DataFrame(value.data if isinstance(value, Categorical) else value)
                if len(table) == len(rows):
                    defined = holed & table.notna().all(axis=1).to_numpy()
            except DataError:
                pass  # the term cannot take missing values at all
        return {source: absent & ~defined for source, absent in gaps.items()}, defined

    def response(self, rows: Rows) -> pd.Series:
        """The values of a left-hand side, which may be missing."""
        if self.bare_column is not None:
            return column(rows, self.bare_column)
        absent = np.logical_or.reduce(list(self.missing(rows)[0].values()))
        values = np.full(len(rows), np.nan)
        values[~absent] = self._values(rows.where(~absent), None)[:, 0]
        return pd.Series(values)

    def _run(self, rows: Rows) -> tuple[Any, Learnt]:
        data = {name: self._read(rows, name) for name in self.columns}
        scope = {name: resolved(value) for name, value in self.scope.items()}
        try:
            return evaluate(self.expression, data, scope, self.learnt)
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
        series = plain(column(rows, self.columns[name]))
        if series.dtype.kind == "f":
            refuse_infinite(series.to_numpy(), rows, f"Column {self.columns[name]!r}")
        return self.types[name].conform(series) if name in self.types else series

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
        places = places_of(found, self.levels or ())
        codes = places[codes]
        if unseen is not None and not self.shrunk and (places < 0).any():
            new = [level for level, place in zip(found, places) if place < 0]
            raise DataError(
                f"{self.code!r} has the level {listed(new)} in {rows.describe(codes < 0)}, {unseen}"
            )
        return codes
