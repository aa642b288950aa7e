"""Evaluating an expression so that each row's value depends on that row alone.

What the expression takes from all rows at once is learnt in the fit and reused afterwards: the
state of a transform such as ``center``, and any summary such as ``age.mean()``.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from numbers import Number
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sarmcrm._data.formulas.transforms import BUILTINS, stand_in

# A value of one of these types is a summary, unless it has one entry per row.
_SCALARS = (Number, np.generic, str, pd.Timestamp, pd.Timedelta)
_COLLECTIONS = (list, tuple, dict, np.ndarray, pd.Series, pd.Index, ExtensionArray)
_ABOUT_THE_CALL = {"shape", "size", "index", "name"}  # these must follow the rows at hand
_FILLS = {"fillna", "combine_first", "where", "mask"}  # methods that can fill a column's gaps
# Inside these, one piece of source can give a different value each time, so none is kept.
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Learnt(NamedTuple):
    """The transforms' states and the summaries' values, each keyed by its source text."""

    transforms: dict[str, dict[str, Any]]
    summaries: dict[str, Any]


def called_name(node: ast.AST) -> str | None:
    """The f of f(...), if the node is a call to a plain name."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def quoted_name(node: ast.AST) -> Any:
    """The name inside Q("name"), if the node is such a call."""
    if isinstance(node, ast.Call) and called_name(node) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def _name_of(node: ast.AST) -> Any:
    """The name that a node stands for, whether it is written bare or inside Q()."""
    return node.id if isinstance(node, ast.Name) else quoted_name(node)


def follows_rows(value: Any, size: int) -> bool:
    """Whether a value has one entry per row, as a column has, or holds something that does."""
    if isinstance(value, dict):
        return any(follows_rows(part, size) for part in value.values())
    if isinstance(value, list | tuple | range):
        return len(value) == size or any(follows_rows(part, size) for part in value)
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple):
        if isinstance(value, np.ndarray):  # its rows may lie along any axis
            return size in shape
        return size in shape[:1]
    return hasattr(type(value), "to_pandas") and hasattr(value, "__len__") and len(value) == size


def _is_about_the_call(node: ast.AST) -> bool:
    """Whether it describes the rows at hand, as ``len(x)`` does, and not their values."""
    if isinstance(node, ast.Attribute):
        return node.attr in _ABOUT_THE_CALL
    return called_name(node) == "len"


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Instrument(ast.NodeTransformer):
    """Sends each column, function and possible summary through one of the hooks in `evaluate`.

    For instance, ``f(age)`` becomes
    ``__summary("f(age)", lambda: __function("f(age)", f)(__column("age")))``.
    """

    def __init__(self, columns: Collection[Any]) -> None:
        self.columns = columns
        self.depth = 0  # of the lambdas and comprehensions around the current node

    def _reads_a_column(self, node: ast.AST) -> bool:
        return any(_name_of(part) in self.columns for part in ast.walk(node))

    def visit(self, node: ast.AST) -> Any:
        name = _name_of(node)
        if name in self.columns:
            return _call("__column", ast.Constant(name))
        if isinstance(node, _OWN_SCOPE):
            self.depth += 1
            self.generic_visit(node)
            self.depth -= 1
            return node
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self.generic_visit(node)
        source = ast.Constant(ast.unparse(node))
        from_columns = self._reads_a_column(node)
        about_the_call = any(map(_is_about_the_call, ast.walk(node)))
        if isinstance(node, ast.Call):
            # The function is hidden from the visit, since a column may share its name, such as C.
            function = node.func
            node.func = ast.Constant(None)
            self.generic_visit(node)
            if isinstance(function, ast.Attribute):
                function.value = self.visit(function.value)
            node.func = _call("__function", source, function)
        else:
            self.generic_visit(node)
        if self.depth or not from_columns or about_the_call:
            return node
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        return _call("__summary", source, ast.Lambda(no_arguments, node))


@lru_cache(maxsize=256)
def _compiled(expression: str, columns: tuple[Any, ...]) -> CodeType:
    tree = _Instrument(columns).visit(ast.parse(expression, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def evaluate(
    expression: str,
    columns: Mapping[Any, pd.Series],
    scope: Mapping[str, Any],
    learnt: Learnt | None,
    retyped: Callable[[Any, pd.Series], pd.Series],
) -> tuple[Any, Learnt]:
    """The expression's value, and what it has learnt. If `learnt` is None, it learns here.

    `retyped` gives a column its own type back once its gaps are filled.
    """
    learning = learnt is None
    first_column = next(iter(columns.values()))
    size = len(first_column)
    learnt = learnt or Learnt({}, {})
    transforms, summaries = learnt

    def summary(source: str, compute: Callable[[], Any]) -> Any:
        if source in summaries:
            return summaries[source]
        before = len(summaries)
        value = compute()
        is_summary = isinstance(value, _SCALARS + _COLLECTIONS) and not follows_rows(value, size)
        if is_summary and learning:
            for step in list(summaries)[before:]:  # the steps on the way may hold rows
                del summaries[step]
            summaries[source] = value
        elif is_summary and isinstance(value, Number):
            # Format 1 kept no summaries, and one taken from the new rows would misprice them. This
            # cannot be refused when the file is opened, as only evaluation reveals a summary.
            raise ValueError(f"the fit did not keep {source}, so it must be refitted")
        return value

    def function(source: str, given: Callable[..., Any]) -> Callable[..., Any]:
        given = stand_in(given)
        if getattr(given, "__name__", "") in _FILLS:
            for name, series in columns.items():
                if series.hasnans and getattr(given, "__self__", None) is series:
                    return lambda *args, **kwargs: retyped(name, given(*args, **kwargs))
        # A transform learns its state from the first rows that it sees, and reuses it afterwards.
        make_transform = getattr(given, "__patsy_stateful_transform__", None)
        if make_transform is None:
            return given

        def stateful(*args: Any, **kwargs: Any) -> Any:
            transform = make_transform()
            if source in transforms:
                vars(transform).update(transforms[source])
            else:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
                transforms[source] = dict(vars(transform))
            return transform.transform(*args, **kwargs)

        return stateful

    hooks = {"__column": columns.__getitem__, "__function": function, "__summary": summary}
    code = _compiled(expression, tuple(columns))
    with np.errstate(all="ignore"):
        return eval(code, {**BUILTINS, **scope, **hooks}), learnt
