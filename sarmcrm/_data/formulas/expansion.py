"""Counting a formula's terms without expanding it, which could take patsy hours."""

from __future__ import annotations

import ast
import re
from math import comb

_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_TOKEN = re.compile(r"[\w.]+|\*\*|\S")


def most_terms(formula: str) -> int:
    """An upper bound, or 0 for a formula that cannot be read, which patsy will report."""
    skeleton: list[str] = []
    depth = 0  # inside a call or a subscript, whose operators are Python's
    for token in _TOKEN.findall(_TEXT.sub("x", formula)):
        after_a_factor = skeleton[-1:] == ["x"]
        if depth or (token in "([" and after_a_factor):
            depth += (token in "([") - (token in ")]")
        elif token == "~":
            skeleton = []
        elif token[0].isalnum() or token[0] in "_.":
            if not after_a_factor:
                skeleton.append(token if token.isdigit() else "x")
        else:
            skeleton.append("@" if token == ":" else token)
    try:
        return _terms(ast.parse(" ".join(skeleton), mode="eval").body)
    except SyntaxError:
        return 0


def _terms(node: ast.expr) -> int:
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _terms(node.left), _terms(node.right)
    match node.op, node.right:
        case ast.Pow(), ast.Constant(value=int(power)):
            return sum(comb(left, k) for k in range(1, min(power, left, 20) + 1))
        case ast.Mult(), _:
            return left + right + left * right
        case ast.MatMult(), _:
            return left * right
        case ast.Sub(), _:
            return left
    return left + right
