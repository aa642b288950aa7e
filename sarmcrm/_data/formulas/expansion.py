"""What a formula's operators do, seen without expanding it, which could take patsy hours."""

from __future__ import annotations

import ast
import re
from math import comb

_TEXT = re.compile(r"""(['"])(?:\\.|(?!\1)[^\\])*\1""")  # a backslash escapes a quote
# A name may hold accents and vowel signs, which \w does not match.
_TOKEN = re.compile(r"(?:[\w.]|[^\s\x00-\x7f])+|\*\*|\S")
# A power that takes the sum further already gives over a million terms, far beyond any limit.
_HIGHEST_POWER = 20


def most_terms(formula: str) -> int:
    """An upper bound, or 0 for a formula that cannot be read, which patsy will report."""
    _, _, right = _skeleton(formula).rpartition("~")
    try:
        return _terms(ast.parse(right.strip(), mode="eval").body)
    except SyntaxError:
        return 0


def has_operator_on_the_left(formula: str) -> bool:
    """patsy would read "paid - recovery" as "paid", as its minus only removes a term."""
    left, _, _ = _skeleton(formula).rpartition("~")
    return any(operator in left for operator in "+-*/@")


def _skeleton(formula: str) -> str:
    """Each side as Python can parse it: "n ~ a:log(b) + c" gives "x ~ x @ x + x"."""
    skeleton: list[str] = []
    depth = 0  # inside a call or a subscript, whose operators are Python's
    for token in _TOKEN.findall(_TEXT.sub("x", formula)):
        after_a_factor = skeleton[-1:] == ["x"]
        if token in "([" and (depth or after_a_factor):
            depth += 1
        elif depth:
            if token in ")]":
                depth -= 1
        elif token[0].isalnum() or token[0] in "_.":
            if not after_a_factor:
                skeleton.append(token if token.isdigit() else "x")
        elif token == ":":
            skeleton.append("@")
        else:
            skeleton.append(token)
    return " ".join(skeleton)


def _terms(node: ast.expr) -> int:
    if not isinstance(node, ast.BinOp):
        return 1
    left = _terms(node.left)
    right = _terms(node.right)
    match node.op, node.right:
        case ast.Pow(), ast.Constant(value=int(power)):  # every choice of up to `power` terms
            highest = min(power, left, _HIGHEST_POWER)
            return sum(comb(left, k) for k in range(1, highest + 1))
        case ast.Mult(), _:  # a * b is a + b + a:b
            return left + right + left * right
        case ast.MatMult(), _:  # a:b
            return left * right
        case ast.Sub(), _:
            return left
    return left + right
