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

from sarmcrm._data.formulas.transforms import BUILTINS, stand_in

_SUMMARIES = (Number, np.generic, str, list, tuple, dict, pd.Timestamp, pd.Timedelta)
_SUMMARIES_OR_COLUMNS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_ABOUT_THE_CALL = {"shape", "size", "index", "name"}  # these must follow the rows at hand
_FILLS = {"fillna", "combine_first", "where", "mask"}
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Learnt(NamedTuple):
    """Both are keyed by the source text of a part of the expression."""

    transforms: dict[str, dict[str, Any]]
    summaries: dict[str, Any]


def quoted_name(node: ast.AST) -> Any:
    """The name inside Q("name"), if the node is such a call."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def follows_rows(value: Any, size: int) -> bool:
    """Whether a value has one entry per row, as a column has, or holds something that does."""
    if isinstance(value, dict):
        return any(follows_rows(part, size) for part in value.values())
    if isinstance(value, list | tuple | range):
        return len(value) == size or any(follows_rows(part, size) for part in value)
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple):
        return size in (shape if isinstance(value, np.ndarray) else shape[:1])
    return hasattr(type(value), "to_pandas") and hasattr(value, "__len__") and len(value) == size


def _is_about_the_call(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") == "len"
    return isinstance(node, ast.Attribute) and node.attr in _ABOUT_THE_CALL


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Instrument(ast.NodeTransformer):
    """Sends each column, function and possible summary through a hook."""

    def __init__(self, columns: Collection[Any]) -> None:
        self.columns, self.depth = columns, 0

    def _reads_a_column(self, node: ast.AST) -> bool:
        return any(
            getattr(part, "id", quoted_name(part)) in self.columns for part in ast.walk(node)
        )

    def visit(self, node: ast.AST) -> Any:
        name = getattr(node, "id", quoted_name(node))
        if name in self.columns:
            return _call("__column", ast.Constant(name))
        if isinstance(node, _OWN_SCOPE):
            self.depth += 1
            self.generic_visit(node)
            self.depth -= 1
            return node
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self.generic_visit(node)
        source, from_columns = ast.Constant(ast.unparse(node)), self._reads_a_column(node)
        about_the_call = any(map(_is_about_the_call, ast.walk(node)))
        if isinstance(node, ast.Call):
            function = node.func  # a column may share its name with a function, such as C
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
    """The expression's value, and what it has learnt. With None it learns from these rows.

    `retyped` gives a column its own type back once its gaps are filled.
    """
    learning = learnt is None
    size = len(next(iter(columns.values())))
    learnt = learnt or Learnt({}, {})
    transforms, summaries = learnt

    def summary(source: str, compute: Callable[[], Any]) -> Any:
        if source in summaries:
            return summaries[source]
        before = len(summaries)
        value = compute()
        is_summary = isinstance(value, _SUMMARIES + _SUMMARIES_OR_COLUMNS)
        is_summary = is_summary and not follows_rows(value, size)
        if is_summary and learning:
            for step in list(summaries)[before:]:  # the steps on the way may hold rows
                del summaries[step]
            summaries[source] = value
        elif is_summary and isinstance(value, Number):  # only in results of the first format
            raise ValueError(f"the fit did not keep {source}, so it must be refitted")
        return value

    def function(source: str, given: Callable[..., Any]) -> Callable[..., Any]:
        given = stand_in(given)
        if getattr(given, "__name__", "") in _FILLS:
            for name, series in columns.items():
                if series.hasnans and getattr(given, "__self__", None) is series:
                    return lambda *args, **kwargs: retyped(name, given(*args, **kwargs))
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
    with np.errstate(all="ignore"):
        return eval(_compiled(expression, tuple(columns)), {**BUILTINS, **scope, **hooks}), learnt
