"""One expression of a formula: the columns it reads, what it remembers, and its values."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sarmcrm._data.columns import (
    TEXT_REMEDY,
    column,
    is_missing,
    no_such_column,
    numbers_as_text,
    plain,
    refuse_infinite,
)
from sarmcrm._data.report import Rows, listed
from sarmcrm._data.transforms import BUILTINS, Categorical
from sarmcrm._exceptions import DataError
from sarmcrm._references import Reference
from sarmcrm._typing import Array


@dataclass(frozen=True)
class Factor:
    """An expression such as ``np.log(age)``.

    `columns` maps the names in it to table columns, and `scope` holds what it takes from the
    caller. `memory` is the state of its stateful transforms; `levels` is None if it is numeric.
    """

    code: str
    columns: dict[str, Any]
    scope: dict[str, Any]
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None

    @property
    def bare_column(self) -> Any:
        """The column that the expression is, if it does nothing to it."""
        node = ast.parse(self.code, mode="eval").body
        bare = isinstance(node, ast.Name) or _quoted(node) is not None
        return next(iter(self.columns.values()), None) if bare else None

    def learn(self, rows: Rows) -> tuple[Factor, Array, Any]:
        """The factor fitted to the rows, its values or level codes there, and its contrast."""
        value, memory = self._run(rows, learning=True)
        learnt = replace(self, memory=memory)
        if not isinstance(value, Categorical):
            value = self._tidy(value, rows)
            if isinstance(value, np.ndarray):
                return learnt, value, None
            if samples := numbers_as_text(value):
                raise DataError(
                    f"{self.code!r} holds numbers as text, such as {listed(samples)}. "
                    f"{TEXT_REMEDY} If they are labels, write C({self.code})."
                )
            value = Categorical(value)
        codes, found = self._factorize(value.data, rows)
        learnt = replace(learnt, levels=tuple(found if value.levels is None else value.levels))
        return learnt, learnt._recode(codes, found, rows), value.contrast

    def values(self, rows: Rows, unseen: str = "") -> Array:
        """Level codes, or a matrix of numbers. `unseen` words the refusal of a new level."""
        value, _ = self._run(rows)
        if self.levels is not None:
            data = value.data if isinstance(value, Categorical) else value
            return self._recode(*self._factorize(data, rows), rows, unseen)
        value = self._tidy(value, rows)
        if isinstance(value, pd.Series) and value.dtype != bool:
            raise DataError(
                f"{self.code!r} was numeric in the fit, but here holds {listed(value.unique())}. "
                + TEXT_REMEDY
            )
        return np.asarray(value, dtype=float).reshape(len(rows), -1)

    def response(self, rows: Rows) -> pd.Series:
        """The values of a left-hand side, which may be missing."""
        if self.bare_column is not None:
            return column(rows, self.bare_column)
        absent = np.any([is_missing(column(rows, c)) for c in self.columns.values()], axis=0)
        values = np.full(len(rows), np.nan)
        values[~absent] = self.values(rows.where(~absent))[:, 0]
        return pd.Series(values)

    def _run(self, rows: Rows, learning: bool = False) -> tuple[Any, dict[str, dict[str, Any]]]:
        data = {name: self._read(rows, source) for name, source in self.columns.items()}
        scope = {k: v.resolve() if isinstance(v, Reference) else v for k, v in self.scope.items()}
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                environment = patsy.EvalEnvironment([scope, BUILTINS])
                passes = factor.memorize_passes_needed(state, environment)
                for which in range(passes if learning else 0):
                    factor.memorize_chunk(state, which, data)
                    factor.memorize_finish(state, which)
                for name, remembered in self.memory.items():
                    vars(state["transforms"][name]).update(remembered)
                value = factor.eval(state, data)
        except (patsy.PatsyError, ValueError) as error:
            cause = error.__cause__ or error
            text = {name: numbers_as_text(series) for name, series in data.items()}
            hints = (
                f" {name!r} holds numbers as text, such as {listed(samples)}. {TEXT_REMEDY}"
                for name, samples in text.items()
                if samples
            )
            raise DataError(
                f"{self.code!r} cannot be evaluated: {cause}.{''.join(hints)}"
            ) from None
        return value, {name: dict(vars(t)) for name, t in state["transforms"].items()}

    def _read(self, rows: Rows, source: Any) -> pd.Series:
        series = plain(column(rows, source))
        if series.dtype.kind == "f":
            refuse_infinite(series.to_numpy(), rows, f"Column {source!r}")
        # Powers of large integers would overflow without a word. As labels they must stay exact.
        elif series.dtype.kind == "i" and self.code[:2] != "C(" and series.abs().max() > 2**15:
            return series.astype(float)
        return series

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

    def _factorize(self, data: Any, rows: Rows) -> tuple[Array, list[Any]]:
        """Codes and the levels in use: sorted, or in a categorical's own order."""
        codes, found = pd.factorize(self._series(data, rows), sort=True)
        levels = found.tolist()
        return codes, [x if isinstance(x, str | int | float) else str(x) for x in levels]

    def _recode(self, codes: Array, found: list[Any], rows: Rows, unseen: str = "") -> Array:
        places = {level: i for i, level in enumerate(self.levels or ())}
        codes = np.array([places.get(level, -1) for level in found], dtype=np.intp)[codes]
        if new := [level for level in found if level not in places]:
            known = f"which the fit never saw. Use one of {listed(places)}, or refit."
            raise DataError(
                f"{self.code!r} has the level {listed(new)} in {rows.describe(codes < 0)}, "
                f"{unseen or known}"
            )
        return codes


_UNDEFINED = "Correct or remove those rows, or use a transformation that is defined for them."


def _quoted(node: ast.AST) -> Any:
    """The name inside Q("name"), if the node is such a call."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def parse_factor(
    code: str, available: Collection[Any], where: str, caller: Mapping[str, Any], sizes: set[int]
) -> Factor:
    """Sort the names in an expression into columns and the caller's objects.

    `sizes` are the tables' lengths, by which a stray column held in a variable is recognised.
    """
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise DataError(
            f"The term {code!r} cannot be read. Write a column name that has spaces or "
            'punctuation as Q("the name").'
        ) from None
    # Python normalises accents in names, so columns are looked up in that form too.
    table = {unicodedata.normalize("NFKC", c): c for c in available if isinstance(c, str)}
    table.update({c: c for c in available})
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    columns, scope = {}, {}
    for node in nodes:
        if (name := _quoted(node)) is not None:
            if name not in table:
                raise no_such_column(name, where, available)
            columns[name] = table[name]
        elif isinstance(node, ast.Name):
            name = node.id
            own = caller.get(name, np if name == "np" else None)
            from_patsy = str(getattr(own, "__module__", "")).startswith("patsy")
            if name in table and node not in called:
                columns[name] = table[name]
            elif name in BUILTINS and (from_patsy or not callable(own)) and node in called:
                continue
            elif own is not None and getattr(own, "shape", None) not in [(n,) for n in sizes]:
                scope[name] = Reference.to(own) if isinstance(own, type(np)) else own
            elif name not in BUILTINS and not hasattr(builtins, name):
                raise no_such_column(name, where, available)
    if not columns:
        raise no_such_column(code, where, available)
    return Factor(code, columns, scope)
