"""What a term takes from the caller's own tables and arrays.

Rows held outside our two tables cannot follow them through cleaning, or to new policies, and must
not end up in a saved file. So a column of the user's own table is read as that column, a summary
such as ``policies.age.median()`` is computed once, and any other rows are refused.
"""

from __future__ import annotations

import ast
import datetime
from collections.abc import Collection, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import is_foreign_table, plain
from sarmcrm._data.formulas.evaluation import follows_rows
from sarmcrm._data.formulas.transforms import BUILTINS
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError

_SCALARS = (Number, np.generic, str, datetime.date, datetime.timedelta)
_COLLECTIONS = (np.ndarray, pd.Series, pd.Index, list, tuple, dict)
_SHORT = 100  # a list up to this long is taken for settings, such as knots, and not for data


class OutsideData(ast.NodeTransformer):
    """Rewrites an expression. `computed` holds the summaries, by the names that replace them."""

    def __init__(
        self, code: str, tables: Sequence[Rows], caller: Mapping[str, Any], inside: Collection[Any]
    ) -> None:
        """`inside` are the names that the caller does not supply: columns and local variables."""
        self.code = code
        self.tables = tables
        self.caller = caller
        self.inside = inside
        self.computed: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> Any:
        name = self._own_column(node)
        if name is not None:
            return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self.generic_visit(node)
        value = self._value(node)
        text = ast.unparse(node)
        if self._has_our_length(value):
            # One value per row is allowed only if it turns out to come from our own columns.
            self.generic_visit(node)
            if "Q" not in _names(node):
                raise self._refusal(text)
            return node
        sources = [self.caller.get(name) for name in _names(node)]
        if not isinstance(value, _SCALARS + _COLLECTIONS) or not any(map(_is_data, sources)):
            return self.generic_visit(node)
        if any(self._is_a_book(source) and _are_rows_of(value, source) for source in sources):
            raise self._refusal(text)
        # What remains is a summary of the caller's data. Its value is kept, and the data are not.
        name = f"_computed_{len(self.computed)}"
        self.computed[name] = value
        return ast.Name(name, ast.Load())

    def refuse_rows(self, name: str, value: Any) -> None:
        """Check an object that the term would keep whole."""
        if self._has_our_length(value) or self._is_a_book(value):
            raise self._refusal(name)

    def _refusal(self, text: str) -> DataError:
        return DataError(
            f"In {self.code!r}, {text!r} holds rows from outside the tables, which cannot be "
            "matched to policies or claims. Compute the column first, and add it to the table."
        )

    def _value(self, node: ast.expr) -> Any:
        """The value of a part that reads no column and calls no transform, or else None."""
        names = _names(node)
        scope = {"np": np, "pd": pd}
        for name in names:
            is_transform = name in BUILTINS and callable(self.caller.get(name, BUILTINS[name]))
            if name in self.inside or is_transform:
                return None
            if name in self.caller:
                scope[name] = self.caller[name]
        try:
            with np.errstate(all="ignore"):
                return eval(ast.unparse(node), scope)
        except Exception:  # the user's code: it is reported when the whole term is evaluated
            return None

    def _own_column(self, node: ast.AST) -> str | None:
        """The name in ``policies["age"]``, if that is a column of one of our tables."""
        name: Any
        if isinstance(node, ast.Attribute):
            name = node.attr
        elif isinstance(node, ast.Subscript):
            name = getattr(node.slice, "value", None)
        else:
            return None
        owners = [rows for rows in self.tables if isinstance(name, str) and name in rows.frame]
        if not owners:
            return None
        frame = self.caller.get(getattr(node.value, "id", ""))
        if isinstance(frame, pd.DataFrame) and name in frame:
            value = frame[name]
        else:
            value = self._value(node)
        is_ours = any(_is_same(value, rows.frame[name]) for rows in owners)
        return str(name) if is_ours else None

    def _has_our_length(self, value: Any) -> bool:
        return any(follows_rows(value, len(rows)) for rows in self.tables)

    def _is_a_book(self, value: Any) -> bool:
        """A table with our keys holds policies or claims. Any other may be a table of rates."""
        if isinstance(value, pd.DataFrame):
            names = {*value.columns, *filter(None, value.index.names)}
        elif is_foreign_table(value):
            names = set(getattr(value, "column_names", None) or value.columns)
        else:
            return False
        return any(rows.keys and set(rows.keys) <= names for rows in self.tables)


def _names(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_is_data, value.values()))
    if isinstance(value, np.ndarray):
        return value.size > _SHORT
    if isinstance(value, list | tuple):
        return len(value) > _SHORT
    return isinstance(value, pd.DataFrame | pd.Series) or hasattr(type(value), "to_pandas")


def _are_rows_of(value: Any, table: Any) -> bool:
    """Whether a value that was computed from a table is some of its rows, and not a summary."""
    if isinstance(value, _SCALARS) or getattr(value, "ndim", 1) == 0:
        return False
    if isinstance(value, pd.Series) and value.index.dtype.kind == "i" and value.index.name is None:
        return len(value) > 1  # still labelled by row
    return len(value) > max(_SHORT, len(table) / 2)  # too long to be a summary by group


def _is_same(value: Any, ours: pd.Series) -> bool:
    if isinstance(value, pd.Series):
        return bool(ours.equals(value))
    if not follows_rows(value, len(ours)) or np.ndim(value) != 1 or ours.ndim != 1:
        return False
    theirs = value.to_pandas() if hasattr(value, "to_pandas") else pd.Series(value)
    theirs = plain(theirs).astype(object)
    return bool(theirs.equals(plain(ours).astype(object)))
