"""What is being estimated, and where each parameter sits in the vector."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from sarmcrm._probability.count_families import CountFamily
from sarmcrm._probability.family import Extra
from sarmcrm._probability.jet import Jet, Variable
from sarmcrm._probability.kernels import Kernel
from sarmcrm._probability.latent import Latent, theta_names
from sarmcrm._probability.severity_families import SeverityFamily
from sarmcrm._typing import Array, Numeric


@dataclass(frozen=True)
class Specification:
    """The model and the estimator. `order` is the largest number of claims that a step joins."""

    estimator: str
    count_family: CountFamily
    severity_family: SeverityFamily
    count_kernel: Kernel
    claim_kernel: Kernel
    order: int = 1
    pairs: str = "all"
    coherent: bool = False

    @property
    def latent(self) -> Latent:
        return Latent(self.count_kernel.pi, self.claim_kernel.pi)

    @property
    def claims_allowed(self) -> float:
        """The number of claims for which the thetas must describe a law."""
        return np.inf if self.coherent else self.order


@dataclass(frozen=True, eq=False)
class Layout:
    """The parameter vector, as blocks that each belong to one predictor.

    "freq" and "sev" have a coefficient for each design column; every other predictor is a single
    parameter. Estimation runs in the designs' working bases, and `basis` maps back.
    """

    spec: Specification
    freq_names: Sequence[str]
    sev_names: Sequence[str]
    freq_basis: Array | None = None
    sev_basis: Array | None = None

    @cached_property
    def extras(self) -> dict[str, Extra]:
        families = {"freq": self.spec.count_family, "sev": self.spec.severity_family}
        return {f"{part}_{e.label}": e for part, family in families.items() for e in family._extras}

    @cached_property
    def count_side(self) -> tuple[str, ...]:
        return ("freq", *(name for name in self.extras if name.startswith("freq")))

    @cached_property
    def size_side(self) -> tuple[str, ...]:
        return ("sev", *(name for name in self.extras if name.startswith("sev")))

    @cached_property
    def thetas(self) -> tuple[str, ...]:
        return tuple(theta_names(self.spec.order))

    @cached_property
    def _blocks(self) -> dict[str, list[str]]:
        designs = {"freq": self.freq_names, "sev": self.sev_names}
        return {
            name: [f"{name}_{column}" for column in designs[name]] if name in designs else [name]
            for name in (*self.count_side, *self.size_side, *self.thetas)
        }

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self._blocks.values() for name in block]

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([len(block) for block in self._blocks.values()])
        blocks = self._blocks.items()
        return {name: slice(end - len(block), end) for (name, block), end in zip(blocks, ends)}

    def indices(self, predictors: Collection[str]) -> Array:
        return np.r_[tuple(self.slices[name] for name in predictors)]

    @cached_property
    def basis(self) -> Array:
        """The upper triangular matrix that maps working parameters to the user's."""
        basis = np.eye(len(self.names))
        for name, block in (("freq", self.freq_basis), ("sev", self.sev_basis)):
            if block is not None:
                basis[self.slices[name], self.slices[name]] = block
        return basis

    def checked(self, values: Mapping[str, float], keyword: str) -> dict[str, float]:
        """Named parameter values from the user, refused if a name or a value is unusable."""
        for name, value in dict(values).items():
            if name not in self.names:
                raise ValueError(f"{keyword} names {name!r}, but the parameters are {self.names}.")
            if not np.isfinite(value):
                raise ValueError(
                    f"{keyword} gives {name!r} the value {value}, which is not finite."
                )
        return {name: float(value) for name, value in dict(values).items()}

    def to_working(self, params: Array) -> Array:
        return linalg.solve_triangular(self.basis, params)

    def shapes(self, params: Array, side: Sequence[str]) -> tuple[float, ...]:
        """One family's extras on their natural scale."""
        return tuple(self.extras[n].natural(params[self.slices[n].start]) for n in side[1:])


@dataclass(frozen=True, eq=False)
class Point:
    """Parameter values, and the predictors that terms should differentiate in.

    The `estimated` ones get a score and rows of the Jacobian; the `plugged` ones only columns.
    """

    layout: Layout
    params: Array
    estimated: Collection[str] = ()
    plugged: Collection[str] = ()

    def seed(self, name: str, value: Numeric) -> Jet:
        if name in self.estimated or name in self.plugged:
            return Jet(value, {Variable(name, name in self.estimated): 1.0})
        return Jet(value)

    def scalars(self, names: Sequence[str]) -> list[Jet]:
        return [self.seed(n, float(self.params[self.layout.slices[n].start])) for n in names]

    def coefficients(self, name: str) -> Array:
        return self.params[self.layout.slices[name]]

    def signature(self, side: Sequence[str]) -> tuple[object, ...]:
        """Equal for two points at which one side's jets are the same."""
        roles = [(name in self.estimated, name in self.plugged) for name in side]
        return self.params[self.layout.indices(side)].tobytes(), roles
