"""What an expression does, read from its syntax tree, where no column passes for an operation."""

from __future__ import annotations

import ast
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from sarmcrm._data.formulas.evaluation import called_name, quoted_name

# An operation is the class of an operator, or the name of a function or an attribute.
Operations = frozenset[type | str]

_ORDERINGS = {ast.Lt, ast.LtE, ast.Gt, ast.GtE, "lt", "le", "gt", "ge", "between"}
COMPARES = _ORDERINGS | {ast.Eq, ast.NotEq, "eq", "ne", "isin"}
RANKS = _ORDERINGS | {"codes", "clip", "min", "max"}
LOGIC = {ast.Invert, ast.BitAnd, ast.BitOr, ast.BitXor}
HANDLES_GAPS = {
    *("fillna", "combine_first", "nan_to_num", "notna", "notnull"),
    *("isna", "isnan", "isnat", "isnull", "is_na", "is_nan", "is_null"),
}
_ON_DIGITS = {ast.FloorDiv, ast.Mod, ast.BitAnd, ast.LShift, ast.RShift, "str", "str_", "format"}
_PRODUCTS = ("power", "square", "prod")  # parts of functions' names, as in np.cumprod


def root(expression: str) -> ast.expr:
    return ast.parse(expression, mode="eval").body


def is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or quoted_name(node) is not None


def is_marked_column(node: ast.AST) -> bool:
    """Whether it is C(column) or shrink(column), with no other argument."""
    match node:
        case ast.Call(func=ast.Name(id="C" | "shrink"), args=[argument], keywords=[]):
            return is_column(argument)
    return False


@lru_cache(maxsize=256)
def operations(expression: str, columns: tuple[Any, ...]) -> Operations:
    """The operators, functions and attributes in an expression that reads these `columns`."""
    found: set[type | str] = set()
    for node in ast.walk(root(expression)):
        match node:
            case ast.operator() | ast.unaryop() | ast.cmpop():
                found.add(type(node))
            case ast.Attribute(attr=name):
                found.add(name)
            case ast.Name(id=name) if name not in columns:  # such as the str of x.map(str)
                found.add(name)
            # Text counts in two places only, where it is a way to write str or np.nan.
            case ast.Call(func=ast.Attribute(attr="astype"), args=[ast.Constant(str(dtype)), *_]):
                if dtype.startswith("str"):
                    found.add("str")
            case ast.Call(func=ast.Name(id="float"), args=[ast.Constant("nan")]):
                found.add("nan")
            case ast.Call(func=ast.Name(id=name)):  # a column may share a function's name
                found.add(name)
    return frozenset(found)


def needs_floats(expression: str, columns: Collection[Any] = ()) -> bool:
    """Whether a term's integer columns must be read as floats.

    Products and powers of integers overflow silently. But integers that serve as labels, or whose
    digits or bits matter, must stay as they are.
    """
    found = operations(expression, tuple(columns))
    if called_name(root(expression)) == "C" or found & _ON_DIGITS:
        return False
    if found & {ast.Mult, ast.Pow}:
        return True
    return any(part in name for name in found if isinstance(name, str) for part in _PRODUCTS)
