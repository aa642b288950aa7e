"""From a formula to a design matrix.

patsy parses the formula and chooses each term's coding and names. The result is kept as plain
data, which can be saved, and the matrix is filled column by column, with no loop over rows.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from sarmcrm._data.design import change_basis, conditioning_basis, refuse_oversize
from sarmcrm._data.factors import Factor, parse_factor
from sarmcrm._data.report import Rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array


@dataclass(frozen=True)
class Block:
    """Columns that are products of factors; `contrasts` is None for each numeric one."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[Array | None, ...]
    width: int


@dataclass(frozen=True)
class Formula:
    """A formula fitted to data.

    Matrices come in a well-conditioned working basis: the coefficients that the user sees are
    `basis @ working coefficients`. None stands for the identity.
    """

    text: str
    factors: dict[str, Factor]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    basis: Array | None = None

    @property
    def columns(self) -> list[Any]:
        return columns_of(self.factors.values())

    def term_columns(self) -> dict[str, list[int]]:
        terms = [block.term for block in self.blocks for _ in range(block.width)]
        return {
            term: [j for j, t in enumerate(terms) if t == term] for term in dict.fromkeys(terms)
        }

    def matrix(self, rows: Rows) -> Array:
        if not len(rows):
            return np.empty((0, len(self.names)))
        values = {code: factor.values(rows) for code, factor in self.factors.items()}
        return change_basis(self._fill(values, len(rows)), self.basis)

    def _fill(self, values: Mapping[str, Array], rows: int) -> Array:
        matrix = np.empty((rows, len(self.names)), order="F")
        targets = iter(matrix.T)
        for block in self.blocks:
            parts = [(values[code], c) for code, c in zip(block.factors, block.contrasts)]
            widths = [(value if c is None else c).shape[1] for value, c in parts]
            # As in patsy, the first factor varies fastest.
            for picks in product(*map(range, reversed(widths))):
                target = next(targets)
                target[:] = 1.0
                for (value, contrast), j in zip(parts, reversed(picks)):
                    target *= value[:, j] if contrast is None else contrast[:, j].take(value)
        return matrix


def columns_of(factors: Collection[Factor]) -> list[Any]:
    return list(dict.fromkeys(c for factor in factors for c in factor.columns.values()))


@dataclass(frozen=True)
class ParsedFormula:
    """A formula that has not seen any rows yet. `names` replaces patsy's column names."""

    text: str
    response: Factor | None
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    names: tuple[str, ...] | None = None

    @property
    def columns(self) -> list[Any]:
        return columns_of(self.factors.values())

    def learn(self, rows: Rows, part: str) -> tuple[Formula, Array, dict[str, Array]]:
        """The fitted formula, its matrix, and the values of its factors."""
        factors, values, contrasts = {}, {}, {}
        for code, factor in self.factors.items():
            factors[code], values[code], contrasts[code] = factor.learn(rows)
        widths = {
            code: values[code].shape[1] if factor.levels is None else len(factor.levels)
            for code, factor in factors.items()
        }
        term_widths = {":".join(term): prod(widths[code] for code in term) for term in self.terms}
        refuse_oversize(len(rows), term_widths, part)
        samples = {
            code: np.zeros((1, widths[code]))
            if factor.levels is None
            else patsy.builtins.C(factor.levels[:1], contrasts[code], factor.levels)
            for code, factor in factors.items()
        }
        formula = self._coded(factors, samples)
        if not formula.names:
            raise DataError(f"The formula {self.text!r} has no terms. Write '~ 1' for a constant.")
        matrix = formula._fill(values, len(rows))
        basis = conditioning_basis(matrix, formula.names, part)
        return replace(formula, basis=basis), change_basis(matrix, basis), values

    def _coded(self, factors: dict[str, Factor], samples: Mapping[str, Any]) -> Formula:
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([samples]), 0)
        except patsy.PatsyError as error:
            raise DataError(f"{self.text!r} cannot be coded: {error.message}.") from None
        blocks: list[Block] = []
        for term, subterms in info.term_codings.items():
            for sub in subterms:
                contrasts = [
                    getattr(sub.contrast_matrices.get(f), "matrix", None) for f in sub.factors
                ]
                codes = tuple(f.name() for f in sub.factors)
                name = self.names[len(blocks)] if self.names else term.name()
                blocks.append(Block(name, codes, tuple(contrasts), sub.num_columns))
        return Formula(self.text, factors, tuple(blocks), self.names or tuple(info.column_names))


def parse_formula(text: str, tables: Sequence[Rows], caller: Mapping[str, Any]) -> ParsedFormula:
    """Parse a formula whose response is in the first table, and whose terms may use any."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as 'n ~ age', not {text!r}.")
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DataError(
            f"The formula {text!r} cannot be read: {error.message}. Write a column name that has "
            'spaces or punctuation as Q("the name").'
        ) from None

    def parse(code: str, sources: Sequence[Rows]) -> Factor:
        available = [name for rows in sources for name in rows.frame.columns]
        where = f"the {' or the '.join(rows.noun for rows in sources)} table"
        return parse_factor(code, available, where, caller, {len(rows) for rows in tables})

    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise DataError(f"The formula {text!r} must have one response. Use I(...) for arithmetic.")
    terms = tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)
    factors = {code: parse(code, tables) for term in terms for code in term}
    return ParsedFormula(text, parse(left[0], tables[:1]) if left else None, terms, factors)
