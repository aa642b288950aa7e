"""What is being estimated, and where each parameter sits in the vector."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from sarmcrm._data.design.conditioning import refuse_oversize_factors
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.rows import listed
from sarmcrm._estimation.bordered import Partition
from sarmcrm._estimation.estimator import Estimator
from sarmcrm._estimation.priors import Penalty, Prior
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.tail import Tail
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm._probability.copulas.copula import Copula
from sarmcrm._probability.families.count import CountFamily, count_form
from sarmcrm._probability.families.count_forms import CountForm
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import SeverityFamily, severity_form
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._typing import Array, ColumnName, Numeric

# The two sides, which are also the names of their blocks of coefficients.
COUNT, SEVERITY, DEPENDENCE = "count", "severity", "dependence"
TAIL = "tail"  # the side of a spliced tail's parameters, which have a step of their own
LARGE_FACTOR = 200  # levels; with fewer, dense algebra is quicker than eliminating them
PREFIXES = {COUNT: "freq_", SEVERITY: "sev_"}


@dataclass(frozen=True, eq=False)
class Specification:
    """The model and the estimator. `order` is the most claims that a parameter ties together."""

    estimator: Estimator
    count_family: CountFamily
    severity_family: SeverityFamily
    copula: Copula
    among: str = "policies"
    fixed_amounts: tuple[float, ...] = ()
    order: int = 1
    pairs: str = "all"
    coherent: bool = False
    tail: Tail = field(default_factory=Tail)
    sev_fit: SeverityFit = field(default_factory=SeverityFit)

    @cached_property
    def count_form(self) -> CountForm:
        return count_form(self.count_family)

    @cached_property
    def severity_form(self) -> SeverityForm:
        return severity_form(self.severity_family)

    @cached_property
    def loss_form(self) -> SeverityForm:
        """The severity family with its tail, if it has one."""
        return self.tail.spliced(self.severity_form)

    @property
    def has_large_losses(self) -> bool:
        """Whether the law has a mixture or a tail, which is fitted to a few large claims."""
        return isinstance(self.severity_form, MixtureForm) or self.tail.replaces_large_losses

    @property
    def claims_allowed(self) -> float:
        """The number of claims for which the dependence must describe a law."""
        return np.inf if self.coherent else self.order


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """Parameters that act through one predictor.

    A `formula` gives it a design, a rotation and priors. Without one it is a single parameter,
    which a `shape` gives a link and bounds. The copula bounds its own.
    """

    name: str
    side: str
    labels: tuple[str, ...]
    formula: Formula | None = None
    shape: ShapeParameter | None = None


def _side_blocks(
    side: str, formula: Formula, shapes: Sequence[ShapeParameter]
) -> Iterator[ParameterBlock]:
    prefix = PREFIXES[side]
    shape_labels = {shape.label for shape in shapes}
    labels = []
    for name in formula.names:
        if name in shape_labels:  # a column called log_shape must not share that parameter's name
            name = f'Q("{name}")'
        labels.append(prefix + name)
    yield ParameterBlock(side, side, tuple(labels), formula)
    yield from _shape_blocks(side, prefix, shapes)


def _names_of(side: str, shapes: Sequence[ShapeParameter]) -> tuple[str, ...]:
    return tuple(PREFIXES[side] + shape.label for shape in shapes)


def _shape_blocks(
    side: str, prefix: str, shapes: Sequence[ShapeParameter]
) -> Iterator[ParameterBlock]:
    for shape in shapes:
        yield ParameterBlock(prefix + shape.label, side, (prefix + shape.label,), shape=shape)


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """The parameter vector. Estimation runs in the designs' working columns; `basis` maps back."""

    spec: Specification
    count: Formula
    severity: Formula
    claim_columns: tuple[ColumnName, ...] = ()

    def with_spec(self, **changes: object) -> ParameterLayout:
        return replace(self, spec=replace(self.spec, **changes))  # type: ignore[arg-type]

    @cached_property
    def _odds(self) -> list[ShapeParameter]:
        """A fixed amount's odds are against the continuous family."""
        ends = "a law without that fixed amount", "a law with fixed amounts alone"
        amounts = self.spec.fixed_amounts
        return [ShapeParameter(f"odds[{amount:.15g}]", 1e-10, 1e10, *ends) for amount in amounts]

    @cached_property
    def blocks(self) -> dict[str, ParameterBlock]:
        spec = self.spec
        of_severity = [*spec.severity_form.parameters, *self._odds, *spec.sev_fit.parameters]
        blocks = [
            *_side_blocks(COUNT, self.count, spec.count_form.parameters),
            *_side_blocks(SEVERITY, self.severity, of_severity),
            *_shape_blocks(TAIL, PREFIXES[SEVERITY], spec.tail.parameters),
        ]
        for name in spec.copula.names(spec.order):
            blocks.append(ParameterBlock(name, DEPENDENCE, (name,)))
        return {block.name: block for block in blocks}

    def in_order(self, blocks: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self.blocks if name in blocks)

    def side(self, side: str) -> tuple[str, ...]:
        return tuple(name for name, block in self.blocks.items() if block.side == side)

    @cached_property
    def count_shapes(self) -> tuple[str, ...]:
        return _names_of(COUNT, self.spec.count_form.parameters)

    @cached_property
    def severity_shapes(self) -> tuple[str, ...]:
        return _names_of(SEVERITY, self.spec.severity_form.parameters)

    @cached_property
    def fixed_odds(self) -> tuple[str, ...]:
        return _names_of(SEVERITY, self._odds)

    @property
    def location(self) -> tuple[str, ...]:
        """The blocks by which a likelihood of the claims places their law."""
        return self.spec.sev_fit.shifts or (SEVERITY,)

    def as_priced(self, params: Array) -> Array:
        """The parameters of the law that prices, which has none of the likelihood's shifts."""
        return params * ~self.marks(self.spec.sev_fit.shifts)

    @cached_property
    def loss_parameters(self) -> tuple[str, ...]:
        """Those that the law of a loss depends on, apart from its scale and any that are held."""
        tail = self.spec.tail
        of_tail = tuple(name for name in tail.names if name not in tail.held)
        return self.severity_shapes + self.fixed_odds + of_tail

    @cached_property
    def dependence(self) -> tuple[str, ...]:
        return self.side(DEPENDENCE)

    @cached_property
    def first_dependence(self) -> str:
        """The dependence between the count and a claim: theta01, or its like."""
        (name,) = self.spec.copula.step_names(1)
        return name

    @cached_property
    def later_dependence(self) -> tuple[str, ...]:
        """The dependence between the claims of a policy."""
        return tuple(name for name in self.dependence if name != self.first_dependence)

    @cached_property
    def shapes(self) -> dict[str, ShapeParameter]:
        return {name: block.shape for name, block in self.blocks.items() if block.shape}

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return {name: block.formula for name, block in self.blocks.items() if block.formula}

    @cached_property
    def names(self) -> list[str]:
        return [label for block in self.blocks.values() for label in block.labels]

    @cached_property
    def slices(self) -> dict[str, slice]:
        return _consecutive(self.blocks.values())

    def indices(self, blocks: Collection[str]) -> Array:
        runs = [np.arange(self.slices[name].start, self.slices[name].stop) for name in blocks]
        return np.concatenate([np.empty(0, np.intp), *runs])

    def marks(self, names: Iterable[str]) -> Array:
        """Which of the parameters are among the named ones."""
        marked = np.zeros(len(self.names), bool)
        marked[[self._positions[name] for name in names]] = True
        return marked

    def unit_rows(self, positions: Sequence[int] | Array) -> Array:
        """The rows of the identity matrix at those positions."""
        rows = np.zeros((len(positions), len(self.names)))
        rows[np.arange(len(positions)), positions] = 1.0
        return rows

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def position(self, scalar: str) -> int:
        return self.slices[scalar].start

    @cached_property
    def penalties(self) -> dict[str, Penalty]:
        """The terms that have a prior, by name."""
        found = {}
        for side, formula in self.formulas.items():
            start = self.slices[side].start
            for term in formula.penalised_terms:
                name = PREFIXES[side] + term.name
                columns, block_columns = start + term.columns, start + term.block_columns
                prior = self.spec.sev_fit.prior_for(term.block) if side == SEVERITY else Prior()
                found[name] = Penalty(name, columns, term.block, block_columns, prior)
        return found

    @cached_property
    def penalised_terms(self) -> list[Penalty]:
        return list(self.penalties.values())

    @cached_property
    def penalised(self) -> Array:
        """The positions of the coefficients that have a prior."""
        runs = [term.columns for term in self.penalised_terms]
        return np.concatenate([np.empty(0, np.intp), *runs])

    @cached_property
    def _is_level(self) -> Array:
        """Marks the levels of the largest factor, in each formula that has it.

        Another factor's levels would be tied to many of these, and so stay with the rest.
        """
        by_factor: dict[object, list[Array]] = {}
        for side, formula in self.formulas.items():
            for block, columns in formula.placed_blocks():
                if block.width <= LARGE_FACTOR or not block.has_one_column_per_level:
                    continue
                factor = formula.factors[block.factors[0]]
                if not set(factor.columns.values()) & set(self.claim_columns):
                    # shrink(make) and C(make) divide the policies alike.
                    key = tuple(factor.columns.values()) if factor.is_plain else factor.code
                    by_factor.setdefault(key, []).append(self.slices[side].start + columns)
        is_level = np.zeros(len(self.names), bool)
        if by_factor:
            candidates = [np.concatenate(runs) for runs in by_factor.values()]
            is_level[max(candidates, key=len)] = True
        return is_level

    def require_room(self) -> None:
        others = {}
        for side, formula in self.formulas.items():
            is_level = self._is_level[self.slices[side]]
            terms = formula.term_columns().items()
            others[side] = {term: int(np.sum(~is_level[columns])) for term, columns in terms}
        refuse_oversize_factors(int(self._is_level.sum()), others)

    def partition(self, blocks: Collection[str]) -> Partition:
        """Which of those blocks' parameters are levels of the large factor, and which are not."""
        key = tuple(blocks)
        if key not in self._partitions:
            self._partitions[key] = Partition(self._is_level[self.indices(key)])
        return self._partitions[key]

    @cached_property
    def _partitions(self) -> dict[tuple[str, ...], Partition]:
        return {}

    def log_prior(self, params: Array, by_term: Mapping[str, float]) -> tuple[Array, Array, Array]:
        """Each parameter's log prior density up to a constant, its slope, and its precision."""
        value, slope, precision = np.zeros((3, len(params)))
        for term in self.penalised_terms:
            own = term.columns
            found = term.prior.log_density(params[own], by_term[term.name])
            value[own], slope[own], precision[own] = found
        for name, shape in self.shapes.items():
            if shape.beta_prior:
                # A Beta(a, b) law gives the logit of x the density x^a (1 - x)^b.
                a, b = shape.beta_prior
                at = self.position(name)
                x = special.expit(params[at])
                value[at] = a * special.log_expit(params[at]) + b * special.log_expit(-params[at])
                slope[at] = a - (a + b) * x
                precision[at] = (a + b) * x * (1 - x)
        return value, slope, precision

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The matrix that maps working parameters to the user's."""
        return self._rotations(inverse=False)

    @cached_property
    def from_user(self) -> sparse.csr_array:
        """The inverse of `basis`."""
        return self._rotations(inverse=True)

    def _rotations(self, inverse: bool) -> sparse.csr_array:
        parts = []
        for block in self.blocks.values():
            rotation = block.formula and block.formula.rotation
            if not rotation:
                parts.append(sparse.identity(len(block.labels)))
            elif inverse:
                parts.append(rotation.inverse().basis())
            else:
                parts.append(rotation.basis())
        return sparse.csr_array(sparse.block_diag(parts))

    def rows_of(self, names: Collection[str]) -> Array:
        """The user's parameters as linear functions of the working ones."""
        positions = np.array([self.names.index(name) for name in names], dtype=np.intp)
        return self.basis[positions].toarray()

    def described(self) -> str:
        """The names for a message: all of them, unless they would fill a screen."""
        return str(self.names) if len(self.names) <= 60 else f"[{listed(self.names)}]"

    def checked(self, values: Mapping[str, float], keyword: str) -> dict[str, float]:
        """Named parameter values from the user, refused if a name or a value is unusable."""
        for name, value in dict(values).items():
            if name not in self.names:
                raise ValueError(
                    f"{keyword} names {name!r}, but the parameters are {self.described()}."
                )
            if not np.isfinite(value):
                raise ValueError(
                    f"{keyword} gives {name!r} the value {value}, which is not finite."
                )
        return {name: float(value) for name, value in dict(values).items()}

    def carried_over(self, other: ParameterLayout, params: Array) -> Array:
        """Another layout's parameters in this one. Blocks that it lacks are zero."""
        carried = np.zeros(len(self.names))
        for name, block in self.blocks.items():
            if name in other.blocks and other.blocks[name].labels == block.labels:
                carried[self.slices[name]] = params[other.slices[name]]
        return carried


def _consecutive(blocks: Collection[ParameterBlock]) -> dict[str, slice]:
    slices = {}
    start = 0
    for block in blocks:
        slices[block.name] = slice(start, start + len(block.labels))
        start += len(block.labels)
    return slices


@dataclass(frozen=True, eq=False)
class Point:
    """Parameter values, and the blocks that terms should differentiate in.

    The `estimated` ones get a score and rows of the Jacobian; the `plugged` ones only columns.
    Derivatives come in those blocks alone, at the positions `active`.
    """

    layout: ParameterLayout
    params: Array
    estimated: Collection[str] = ()
    plugged: Collection[str] = ()

    @cached_property
    def slices(self) -> dict[str, slice]:
        names = {*self.estimated, *self.plugged}
        return _consecutive([block for name, block in self.layout.blocks.items() if name in names])

    @cached_property
    def active(self) -> Array:
        return self.layout.indices(self.slices)

    def seed(self, name: str, value: Numeric) -> Jet:
        if name in self.slices:
            return Jet(value, {Variable(name, name in self.estimated): 1.0})
        return Jet(value)

    def scalars(self, names: Sequence[str]) -> list[Jet]:
        return [self.seed(name, float(self.params[self.layout.position(name)])) for name in names]

    def coefficients(self, name: str) -> Array:
        return self.params[self.layout.slices[name]]

    def signature(self, *sides: str) -> tuple[bytes, object]:
        """Equal for two points at which those sides' jets are the same."""
        names = [name for side in sides for name in self.layout.side(side)]
        roles = [(name in self.estimated, name in self.plugged) for name in names]
        return self.params[self.layout.indices(names)].tobytes(), tuple(roles)
