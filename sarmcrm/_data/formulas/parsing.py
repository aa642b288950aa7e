"""Reading a formula's text: its terms, and which names in them are columns."""

from __future__ import annotations

import ast
import builtins
import copy
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sarmcrm._data.columns import no_such_column
from sarmcrm._data.design.conditioning import MAX_COLUMNS
from sarmcrm._data.formulas.evaluation import called_name, follows_rows, quoted_name
from sarmcrm._data.formulas.expansion import has_operator_on_the_left, most_terms
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import ParsedFormula
from sarmcrm._data.formulas.outside import OutsideData
from sarmcrm._data.formulas.smooths import DIRECTIONS, Curve
from sarmcrm._data.formulas.syntax import root
from sarmcrm._data.formulas.transforms import BUILTINS
from sarmcrm._data.rows import Rows, table_names
from sarmcrm._exceptions import DataError
from sarmcrm._references import Reference
from sarmcrm._typing import ColumnName

_QUOTE = 'Write a column name that has spaces or punctuation as Q("the name").'
_MODULES = {"np": np, "pd": pd}  # a formula can use these without the caller importing them
_FROM_R = {
    "factor": "Write C(column) for a factor.",
    "offset": "Pass exposure=, or offset= on the log scale, beside the formula.",
    "poly": "Write I(x**2), or a spline such as bs(x, df=4).",
    "ns": "Write cr(x, df=4, constraints='center').",
    "s": "Write smooth(x).",
    "ifelse": "Write np.where.",
    "pmin": "Write np.minimum.",
    "pmax": "Write np.maximum.",
}


def parse_formula(text: str, tables: Sequence[Rows], caller: Mapping[str, Any]) -> ParsedFormula:
    """Parse a formula whose response is in the first table, and whose terms may use any."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as 'n ~ age', not {text!r}.")
    if has_operator_on_the_left(text):
        raise DataError(
            f"The formula {text!r} must have one response. Put arithmetic inside I(...), as in "
            f"I(paid - recovery). {_QUOTE}"
        )
    try:
        # The count takes repeated terms for different ones, so it gets a wide margin.
        terms = most_terms(text)
        if terms > 4 * MAX_COLUMNS:
            raise DataError(
                f"The formula {text!r} expands to as many as {terms:,} terms. The limit is "
                f"{MAX_COLUMNS:,} columns. Use a lower power, or name the interactions."
            )
        return _parsed(text, tables, caller)
    except RecursionError:
        raise DataError(
            f"The formula that begins {text[:40]!r} is too long to be read. Compute long sums as "
            "columns first, or pass the designs to the class as arrays."
        ) from None


def _parsed(text: str, tables: Sequence[Rows], caller: Mapping[str, Any]) -> ParsedFormula:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError, AssertionError) as error:
        # patsy only asserts that a term does not begin with an operator, such as the % of %urban.
        reason = getattr(error, "message", str(error) or "a term begins with an operator")
        raise DataError(f"The formula {text!r} cannot be read: {reason}. {_QUOTE}") from None
    left = [code for term in description.lhs_termlist for code in _codes(term)]
    terms = tuple(_codes(term) for term in description.rhs_termlist)
    if ("Intercept",) in terms and () in terms:
        raise DataError("The column 'Intercept' has the constant's name. Write Q('Intercept').")
    factors, curves = {}, {}
    for code in dict.fromkeys(code for term in terms for code in term):
        factors[code], curve = _parse_term(code, tables, caller)
        if curve:
            curves[code] = curve
    for code, curve in curves.items():
        if curve.by:
            group = _parse_factor(curve.by, tables, caller)
            group = next((f for f in factors.values() if f.expression == group.expression), group)
            factors[group.code], curves[code] = group, curve._replace(by=group.code)
            # Each level's curve averages zero, so the levels need a term of their own.
            if not any(len(term) == 1 and _are_alike(factors[term[0]], group) for term in terms):
                terms = (*terms, (group.code,))
    response = _parse_factor(left[0], tables[:1], caller) if left else None
    return ParsedFormula(text, response, terms, factors, curves=curves)


def _are_alike(one: Factor, other: Factor) -> bool:
    """Whether they divide the rows alike, as x, C(x, Sum) and shrink(x) do."""

    def unmarked(factor: Factor) -> str:
        match root(factor.expression):
            case ast.Call(func=ast.Name(id="C" | "shrink"), args=[inner, *_]):
                return ast.unparse(inner)
        return factor.expression

    return unmarked(one) == unmarked(other)


def _parse_term(
    code: str, tables: Sequence[Rows], caller: Mapping[str, Any]
) -> tuple[Factor, Curve | None]:
    """The keywords of smooth() shape its columns, and are no part of the expression."""
    node = None
    with suppress(SyntaxError):  # it is reported below
        node = root(code)
    own = caller.get("smooth")
    is_ours = own is BUILTINS["smooth"] or not callable(own)
    if not (is_ours and isinstance(node, ast.Call) and called_name(node) == "smooth"):
        return _parse_factor(code, tables, caller), None
    keywords = {keyword.arg: keyword.value for keyword in node.keywords}
    curve = Curve(
        _group(keywords.pop("by", None)), _direction(keywords.pop("monotone", None), caller)
    )
    if keywords or len(node.args) != 1:
        raise _misplaced_smooth(code)
    node.keywords = []
    return replace(_parse_factor(ast.unparse(node), tables, caller), code=code), curve


def _group(node: ast.expr | None) -> str:
    if node is None or (isinstance(node, ast.Constant) and node.value is None):
        return ""
    if isinstance(node, ast.List | ast.Tuple):
        raise DataError("In smooth(), by= takes one factor. Join several in one column.")
    if isinstance(node, ast.Constant) and isinstance(node.value, str):  # a column's name in quotes
        return node.value if node.value.isidentifier() else f"Q({node.value!r})"
    return ast.unparse(node)


def _direction(node: ast.expr | None, caller: Mapping[str, Any]) -> int:
    if node is None:
        return 0
    value: object = node
    if isinstance(node, ast.Constant):
        value = node.value
    elif isinstance(node, ast.Name) and node.id in caller:
        value = caller[node.id]
    if not isinstance(value, str | None) or value not in DIRECTIONS:
        raise DataError(
            f"In smooth(), monotone must be 'increasing' or 'decreasing', in quotes, and not "
            f"{ast.unparse(node)}."
        )
    return DIRECTIONS[value]


def _codes(term: patsy.Term) -> tuple[str, ...]:
    return tuple(factor.code for factor in term.factors)


def _parse_factor(code: str, tables: Sequence[Rows], caller: Mapping[str, Any]) -> Factor:
    """Sort the names in an expression into columns and the caller's objects."""
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise DataError(f"The term {code!r} cannot be read. {_QUOTE}") from None
    nodes = list(ast.walk(tree))
    if any(_is_caret_as_power(node) for node in nodes):
        power = code.replace("^", "**")
        raise DataError(f"In {code!r}, ^ is Python's exclusive or, and no power. Write {power}.")
    available = [name for rows in tables for name in rows.frame.columns]
    where = table_names(tables)
    # Python normalises accents in names, so columns are looked up in that form too.
    table = {unicodedata.normalize("NFKC", c): c for c in available if isinstance(c, str)}
    table.update({c: c for c in available})
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    # The variables of the expression's own lambdas and comprehensions.
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    outside = OutsideData(code, tables, caller, {*table, *local})
    tree = outside.visit(tree)
    nodes = list(ast.walk(tree))
    called |= {node.func for node in nodes if isinstance(node, ast.Call)}
    columns: dict[str, ColumnName] = {}
    scope = {}
    for node in nodes:
        name = quoted_name(node)
        if name is not None:
            if name not in table:
                raise no_such_column(name, where, available)
            columns[name] = table[name]
        if not isinstance(node, ast.Name) or node.id in local:
            continue
        name = node.id
        defined = name in caller or name in _MODULES
        own = caller.get(name, _MODULES.get(name))
        # A column comes before the caller's object, unless the name is called. A function of the
        # caller's comes before ours or patsy's.
        if name in outside.computed:
            scope[name] = _kept(outside.computed[name])
        elif name in table and node not in called:
            columns[name] = table[name]
        elif name in BUILTINS and (own is BUILTINS[name] or not callable(own)) and node in called:
            continue
        elif defined and not _is_a_stray_column(own, tables):
            outside.refuse_rows(name, own)
            scope[name] = Reference.to(own) if isinstance(own, ModuleType) else _kept(own)
        elif name not in BUILTINS and not hasattr(builtins, name):
            if node in called:
                hint = f"Write np.{name}." if hasattr(np, name) else "Define it before the call."
                raise DataError(f"There is no function {name!r}. {_FROM_R.get(name, hint)}")
            raise no_such_column(name, where, available)
    if not columns:
        raise no_such_column(code, where, available)
    if "smooth" not in scope:
        _refuse_misplaced_smooth(code, tree)
    return Factor(code, ast.unparse(tree), columns, scope)


def _refuse_misplaced_smooth(code: str, tree: ast.Expression) -> None:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Call) or called_name(node) != "smooth":
            continue
        if node is not tree.body or len(node.args) != 1 or node.keywords:
            raise _misplaced_smooth(code)


def _misplaced_smooth(code: str) -> DataError:
    return DataError(
        f"In {code!r}, smooth() must be the whole term, and takes one expression, as in "
        "smooth(np.log(x)), with the keywords by= and monotone=. It chooses its own knots; to set "
        "them, use bs()."
    )


def _is_caret_as_power(node: ast.AST) -> bool:
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    return isinstance(node.right, ast.Constant) and type(node.right.value) in (int, float)


def _is_a_stray_column(value: object, tables: Sequence[Rows]) -> bool:
    """Whether it is an array with one value per row, which could not follow the rows anywhere."""
    is_array = isinstance(value, np.ndarray | pd.Series)
    return is_array and any(follows_rows(value, len(rows)) for rows in tables)


def _kept(value: Any) -> Any:
    """A copy that the caller's later edits cannot reach, where one can be made."""
    try:
        if callable(value) and hasattr(value, "__name__"):  # a function or a class
            return value
        return copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value
