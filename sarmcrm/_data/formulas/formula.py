"""From a formula to a design.

patsy chooses the order of the terms and which factors need all their levels. The result is kept as
plain data, which can be saved.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import sparse

from sarmcrm._data.design.conditioning import Rotation, conditioning, refuse_oversize
from sarmcrm._data.design.matrix import Coded, Design, merged
from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.levels import coding, places_of
from sarmcrm._data.formulas.smooths import Curve, SmoothBlock
from sarmcrm._data.formulas.transforms import FORMULA
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName, Numeric

UNSEEN = ("raise", "nan", "base")
# A number times a factor is stored densely up to this many columns. Dense columns can be rotated
# if they are ill-conditioned, but each costs a float per row.
_WIDEST_DENSE = 24


@dataclass(frozen=True, eq=False)
class PenalisedTerm:
    """The `columns` that share one prior, among all the `block_columns` of a `block`."""

    name: str
    columns: Array
    block: Block
    block_columns: Array


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula fitted to data. Its designs come in the working columns of its `rotation`."""

    text: str
    factors: dict[str, Factor]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    rotation: Rotation | None = None

    @property
    def columns(self) -> list[ColumnName]:
        return columns_of(self.factors.values())

    def columns_read_by(self, block: Block) -> set[ColumnName]:
        return set(columns_of([self.factors[code] for code in block.factors]))

    def takes_as_labels(self, name: ColumnName) -> bool:
        """Whether a term has a level for each value of that column, even if they are numbers."""
        plain = [f for f in self.factors.values() if f.levels is not None and f.is_plain]
        return name in columns_of(plain)

    def placed_blocks(self) -> Iterator[tuple[Block, Array]]:
        """Each block, with the positions of its columns in the design."""
        start = 0
        for block in self.blocks:
            yield block, np.arange(start, start + block.width)
            start += block.width

    def term_columns(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for block, columns in self.placed_blocks():
            if block.width:
                found.setdefault(block.term, []).extend(columns.tolist())
        return found

    @cached_property
    def penalised_terms(self) -> list[PenalisedTerm]:
        terms = []
        for block, columns in self.placed_blocks():
            penalised = block.penalised_columns(columns)
            if len(penalised):
                terms.append(PenalisedTerm(block.term, penalised, block, columns))
        return terms

    @cached_property
    def free_columns(self) -> Array:
        """The columns that have no prior."""
        is_free = np.ones(len(self.names), bool)
        for term in self.penalised_terms:
            is_free[term.columns] = False
        return np.flatnonzero(is_free)

    def values(self, rows: Rows, unseen: str = "raise") -> dict[str, Array]:
        """Each factor's values. An unseen level that is not refused or replaced is -1."""
        found = {}
        for code, factor in self.factors.items():
            reason = None
            if unseen == "raise":
                reason = (
                    f"which the fit never saw. Use one of {listed(factor.levels or ())}, pass "
                    "unseen='base' or unseen='nan', or refit."
                )
            token = FORMULA.set(self.text)
            try:
                found[code] = factor.values(rows, reason)
            finally:
                FORMULA.reset(token)
            if unseen == "base" and factor.levels is not None and not factor.shrunk:
                found[code] = np.where(found[code] < 0, factor.base, found[code])
        return found

    def design(self, rows: Rows, unseen: str = "raise") -> Design:
        return self.design_from(self.values(rows, unseen), len(rows))

    def design_from(self, values: Mapping[str, Array], size: int) -> Design:
        coded: list[Coded] = []
        dense: dict[int, Array] = {}
        last_curve = None
        for block, columns in self.placed_blocks():
            if not block.width:
                continue
            for part in block.parts(values, columns, size):
                if block.is_curve and part.scale is None:
                    # A smooth's levels follow each other and share no row, so they make one part.
                    if block.factors == last_curve:
                        part = coded.pop().beside(part)
                    last_curve = block.factors
                if part.scale is None or (part.levels > 1 and block.width > _WIDEST_DENSE):
                    coded.append(part)
                    continue
                for j, by_level in zip(part.columns, part.coding.toarray().T):
                    dense[j] = part.scale if part.levels == 1 else part.scale * by_level[part.codes]
        places = np.array(sorted(dense), dtype=np.intp)
        matrix = np.array([dense[j] for j in places]).reshape(len(places), size).T
        design = Design(len(self.names), matrix, places, merged(coded))
        return self.rotation.apply(design) if self.rotation else design


CONSTANT = Formula("", {}, (Block("Intercept", (), (), 1),), ("Intercept",))


def columns_of(factors: Collection[Factor]) -> list[ColumnName]:
    """The table columns that the factors read, each once, in order of appearance."""
    names = [name for factor in factors for name in factor.columns.values()]
    return list(dict.fromkeys(names))


@dataclass(frozen=True)
class ParsedFormula:
    """A formula that has not seen any rows yet. `names` replaces patsy's column names.

    `curves` holds the keywords of each smooth.
    """

    text: str
    response: Factor | None
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    names: tuple[str, ...] | None = None
    curves: Mapping[str, Curve] = field(default_factory=dict)

    @property
    def columns(self) -> list[ColumnName]:
        return columns_of(self.factors.values())

    def learn(
        self,
        rows: Rows,
        side: str,
        weights: Array | None,
        policies: Rows,
        beside: int = 0,
        counts: Numeric = 1,
    ) -> tuple[Formula, Design, dict[str, Array]]:
        """The fitted formula, its design, and its factors' values.

        A shrunk factor takes its levels from the `policies`, so that those without claims count.
        `beside` is the number of free columns that the other formula has. `counts` are the
        rows' numbers of claims.
        """
        factors, values, contrasts = {}, {}, {}
        for code, parsed in self.factors.items():
            factor, values[code], contrasts[code] = parsed.learn(rows, weights)
            if factor.shrunk and rows is not policies and factor.reads_only_from(policies):
                levels = factor.found_levels(policies)
                values[code] = places_of(factor.levels or (), levels)[values[code]]
                factor = replace(factor, levels=tuple(levels), sample=None)
            factors[code] = factor
        self._refuse_unusable(factors, values, len(rows), side, beside)
        try:
            claims = np.broadcast_to(counts if weights is None else counts * weights, len(rows))
            formula = self._coded(factors, values, contrasts, weights, claims)
        except patsy.PatsyError as error:
            raise DataError(f"{self.text!r} cannot be coded: {error.message}.") from None
        if not formula.names:
            raise DataError(f"The formula {self.text!r} has no terms. Write '~ 1' for a constant.")
        design = formula.design_from(values, len(rows))
        if formula.penalised_terms and not self._spans_a_constant(factors, values, design):
            raise DataError(
                f"{self.text!r} has no intercept, so {formula.penalised_terms[0].name} would "
                "be drawn towards 1 and not towards the average. Remove the '0 +' or '- 1'."
            )
        rotation = conditioning(design, formula.free_columns, formula.names, side)
        if rotation:
            design = rotation.apply(design)
        return replace(formula, rotation=rotation), design, values

    def _spans_a_constant(
        self, factors: dict[str, Factor], values: Mapping[str, Array], design: Design
    ) -> bool:
        """Whether the terms without a prior can carry the overall level."""

        def can_be_constant(code: str) -> bool:
            factor = factors[code]
            return _spans_ones(values[code]) if factor.levels is None else not factor.shrunk

        for term in sorted(self.terms, key=len):  # an intercept comes first, and settles it
            if all(can_be_constant(code) for code in term):
                return True
        return _spans_ones(design.dense)

    def _refuse_unusable(
        self,
        factors: dict[str, Factor],
        values: Mapping[str, Array],
        size: int,
        side: str,
        beside: int,
    ) -> None:
        """Refuse interactions that are not supported, and a design that would be too large."""
        widths = {"Intercept": 0}
        numeric = 0  # columns that are stored for every row
        for term in self.terms:
            is_shrunk = any(factors[code].shrunk for code in term)
            if len(term) > 1 and is_shrunk:
                raise DataError(
                    f"shrink() cannot be part of the interaction {':'.join(term)!r}. To shrink "
                    "combinations of levels, join them in one column."
                )
            if len(term) > 1 and any(factors[code].is_smooth for code in term):
                raise DataError(
                    f"smooth() cannot be part of the interaction {':'.join(term)!r}. For a curve "
                    "per level, write smooth(x, by=factor). Otherwise use bs() there."
                )
            if is_shrunk:
                continue  # its room depends on both formulas, and is checked with the layout
            numbers, levels = [], []
            for code in term:
                own_levels = factors[code].levels
                if own_levels is None:
                    numbers.append(values[code].shape[1])
                else:
                    levels.append(len(own_levels))
            widths[":".join(term) or "Intercept"] = prod(numbers + levels)
            if numbers:
                numeric += prod(numbers) * min(prod(levels), _WIDEST_DENSE)
        refuse_oversize(size, widths, numeric, side, beside)

    def _patsy_codings(self, factors: dict[str, Factor]) -> Mapping[patsy.Term, list[Any]]:
        """The terms in patsy's order, each with the subterms that patsy would code it by."""
        # Two levels are enough to show which factors patsy codes in full. A shrunk factor passes
        # as a number, since it must not stand in for the intercept.
        samples = {}
        for code, factor in factors.items():
            if factor.levels is None or factor.shrunk:
                samples[code] = np.zeros(1)
            else:
                samples[code] = patsy.builtins.C([0], levels=[0, 1])
        terms = [patsy.Term(map(patsy.LookupFactor, term)) for term in self.terms]
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([samples]), 0)
        return info.term_codings

    def _coded(
        self,
        factors: dict[str, Factor],
        values: Mapping[str, Array],
        contrasts: Mapping[str, Any],
        weights: Array | None,
        claims: Array,
    ) -> Formula:
        """The formula with its blocks and column names, but no rotation yet."""
        blocks: list[Block] = []
        names: list[str] = []
        for term, subterms in self._patsy_codings(factors).items():
            if (code := term.name()) in self.curves:
                curve = self.curves[code]
                if curve.by:
                    found = list(
                        SmoothBlock.learn_by_level(
                            code, curve, factors[curve.by], values, weights, claims
                        )
                    )
                else:
                    found = [SmoothBlock.learn(code, values[code][:, 0], weights, curve.direction)]
                blocks += found
                names += [f"{block.term}[{j}]" for block in found for j in range(block.width)]
                continue
            for subterm in subterms:
                matrices, labels = [], []
                for lookup in subterm.factors:
                    code = lookup.name()
                    on_sample = subterm.contrast_matrices.get(lookup)
                    # In full rank, each of the sample's two levels has a column.
                    full_rank = on_sample is None or on_sample.matrix.shape[1] == 2
                    matrix, suffixes = _coding(
                        factors[code], values[code], contrasts[code], full_rank
                    )
                    matrices.append(matrix)
                    labels.append([code + suffix for suffix in suffixes])
                own = reduce(_interacted, labels) if labels else ["Intercept"]
                name = self.names[len(blocks)] if self.names else term.name()
                codes = tuple(lookup.name() for lookup in subterm.factors)
                is_shrunk = any(factors[code].shrunk for code in codes)
                blocks.append(Block(name, codes, tuple(matrices), len(own), is_shrunk))
                names += own
        return Formula(self.text, factors, tuple(blocks), self.names or tuple(names))


def _spans_ones(matrix: Array) -> bool:
    """Whether some combination of the columns is 1 on every row, as for a full spline basis."""
    if not matrix.shape[1]:
        return False
    weights = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    return bool(np.allclose(matrix @ weights, 1, atol=1e-6))


def _interacted(first: list[str], second: list[str]) -> list[str]:
    """The column names of an interaction. As in patsy, the first factor varies fastest."""
    return [f"{a}:{b}" for b in second for a in first]


def _coding(
    factor: Factor, values: Array, contrast: Any, full_rank: bool
) -> tuple[sparse.csr_array | None, list[str]]:
    """A factor's contrast matrix, which is None for numbers, and its columns' suffixes."""
    if factor.levels is None:
        width = values.shape[1]
        suffixes = [f"[{j}]" for j in range(width)] if width > 1 else [""]
        return None, suffixes
    matrix, suffixes = coding(factor.levels, contrast, full_rank)
    if matrix.shape[0] != len(factor.levels):
        raise patsy.PatsyError(f"the contrast of {factor.code!r} needs one row per level")
    if factor.shrunk:  # a last row of zeros, for the code -1 of an unseen level
        zeros = sparse.csr_array((1, len(suffixes)))
        matrix = sparse.csr_array(sparse.vstack([matrix, zeros]))
    return matrix, suffixes
