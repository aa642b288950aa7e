"""What a copula must give: the joint density of claims, and the latent levels.

Every copula here has one shape: *given a latent level, a policy's claims are independent*.
Moments, layers, residuals and the aggregate are mixtures over those latent levels, and so never
name a copula's parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.copulas.ranks import ClaimGroups, ClaimRanks, CountRanks, Scores
from sarmcrm._typing import Array, Numeric

AMONG = ("policies", "claims")


class LatentLevels:
    """K latent levels, and the ranks of the count and of a claim at each.

    On either side, each latent level is a linear mix of a few basis functions, so that costly sums
    and integrals run over the basis alone. `for_counts` and `for_claims` do the mixing. Two
    instances with the same `count_key`, or the same `claim_key`, share that side's basis.

    This base class describes independence, which has a single latent level.
    """

    count_mix: Array = np.ones((1, 1))
    claim_mix: Array = np.ones((1, 1))
    count_key: Hashable = "independent"
    claim_key: Hashable = "independent"

    def count_basis(self, tail: Numeric) -> Array:
        """The basis for P(latent level, and the count's rank is in the top `tail`)."""
        return np.asarray(tail)[None]

    def given_count(self, tail: Numeric, mass: Numeric) -> Array:
        """P(latent level | count), for a count with `tail` above its ranks and `mass` on them."""
        return np.ones((1, *np.shape(tail)))

    def tail_basis(self, hazard: Numeric) -> Array:
        """The basis for P(X > x | latent level) / P(X > x), where x has this cumulative hazard."""
        return np.ones((1, *np.shape(hazard)))

    def density_basis(self, hazard: Numeric) -> Array:
        """The basis for f(x | latent level) / f(x), where x has this cumulative hazard."""
        return np.ones((1, *np.shape(hazard)))

    def for_counts(self, basis: Array) -> Array:
        return np.tensordot(self.count_mix, basis, 1)

    def for_claims(self, basis: Array) -> Array:
        return np.tensordot(self.claim_mix, basis, 1)


INDEPENDENT = LatentLevels()


class LinearSet(NamedTuple):
    """The parameters with `lower <= rows @ parameters <= upper`."""

    rows: Array
    lower: Array
    upper: Array


class Copula(ABC):
    """A family of dependence structures, without values.

    Its parameters come in steps: the first ties a claim to the count, and those of order k tie k
    claims. `claims` is the number of claims for which they must describe a law; with infinity
    they are *coherent*. `held` maps positions within a step to values that the user has fixed.
    """

    name: str
    title: str
    max_order: int
    # What to try where the data hold more dependence than the copula can express.
    stronger_choice: str = ""

    @abstractmethod
    def step_names(self, order: int) -> tuple[str, ...]:
        """The parameters that a step on `order` claims adds."""

    def names(self, order: int) -> tuple[str, ...]:
        return tuple(name for k in range(1, order + 1) for name in self.step_names(k))

    @property
    def facts(self) -> dict[str, str]:
        """Lines for the summary."""
        return {"Copula": self.title}

    # The parameters' range

    @abstractmethod
    def first_interval(self, held: Mapping[int, float], claims: float) -> tuple[float, float]:
        """The first parameter's range that leaves room for `held` values in the second step."""

    @abstractmethod
    def step_set(
        self, earlier: Array, held: Mapping[int, float], claims: float
    ) -> tuple[Array, LinearSet]:
        """A point of the next step's set, given the earlier parameters, and that set."""

    @abstractmethod
    def coherent_set(self, values: Array) -> LinearSet:
        """The coherent set of order 2, its curved sides replaced by their tangents at `values`."""

    @abstractmethod
    def into_coherent_set(self, values: Array, held: Mapping[int, float]) -> Array:
        """Undo the small exit from a curved side that a move along its tangent makes."""

    @abstractmethod
    def nearest_coherent(self, values: Array) -> Array:
        """The nearest coherent values with the same first parameter, and so the same means."""

    def is_coherent(self, values: Array) -> bool:
        distance = np.abs(self.nearest_coherent(values) - values).max()
        return bool(distance <= 1e-7)  # an estimate on the edge may be outside by rounding

    def is_at_its_strongest(self, values: Array) -> bool:
        """Whether the values are on a side of their range that more dependence would cross."""
        return False

    @abstractmethod
    def completed(self, values: Array) -> Array:
        """The values, extended to order 2 if need be with the least dependence between claims."""

    # The likelihood

    @abstractmethod
    def count_scores(self, ranks: CountRanks) -> Scores:
        """What `log_ratio` needs of the counts."""

    @abstractmethod
    def claim_scores(self, ranks: ClaimRanks) -> Scores:
        """What `log_ratio` needs of the claims."""

    @abstractmethod
    def log_ratio(self, count: Scores, claims: ClaimGroups, values: Sequence[Jet]) -> Jet:
        """log f(x_1, ..., x_k | N = n) - sum of log f_X(x_j), for groups with equal `nodes`."""

    @abstractmethod
    def nodes(self, number: Array, has_interval: Array, whole_policies: bool) -> Array:
        """About how many quadrature nodes `log_ratio` takes for groups of `number` claims."""

    @abstractmethod
    def count_score_tail(self, tail: Numeric) -> Numeric:
        """The integral over the top `tail` of ranks of the count's score, whose mean is A(n)."""

    def tilt(self, tail: Numeric, mass: Numeric) -> Numeric:
        """A(n), for a count with `tail` above its ranks and `mass` on them."""
        tail = np.clip(tail, 1e-300, 1 - 1e-12)
        # A vanishing interval is widened, as its difference quotient would be lost in rounding.
        top = np.minimum(tail + np.maximum(mass, 1e-7 * tail), 1.0)
        return (self.count_score_tail(top) - self.count_score_tail(tail)) / (top - tail)

    @property
    @abstractmethod
    def claim_score_variance(self) -> float:
        """The variance of a claim's score under independence."""

    # After the fit

    @abstractmethod
    def levels(self, values: Array, claims: int) -> LatentLevels:
        """Latent levels that are accurate for products over about `claims` claims.

        Up to 2 claims some chances may be negative, and the values need not be coherent.
        """

    @abstractmethod
    def draw_hazards(
        self, values: Array, ranks: Array, n: Array, rng: np.random.Generator
    ) -> Array:
        """Draw each claim's cumulative hazard, for policies whose counts `n` have these `ranks`."""


@dataclass(frozen=True, eq=False)
class Dependence:
    """A copula at given values, and the population in which it ranks a count."""

    copula: Copula
    values: Array
    among: str = "policies"

    def levels(self, claims: int) -> LatentLevels:
        if not self.values.any():
            return INDEPENDENT
        return self.copula.levels(self.copula.completed(self.values), claims)

    def pooled_levels(self) -> LatentLevels:
        """The latent levels for a claim from the pool. Among claims, the pool is the margin."""
        return INDEPENDENT if self.among == "claims" else self.levels(1)

    @property
    def is_coherent(self) -> bool:
        return self.copula.is_coherent(self.values)

    def nearest_coherent(self) -> Dependence:
        return replace(self, values=self.copula.nearest_coherent(self.values))

    def describe(self, digits: int = 8) -> str:
        return describe_values(self.copula.names(self.copula.max_order), self.values, digits)

    def require_coherent(self, purpose: str) -> None:
        if not self.is_coherent:
            raise ValueError(
                f"{self.describe()} is not coherent: no model for any number of claims has these "
                f"values, so they cannot {purpose}. "
                f"The nearest coherent point is {self.nearest_coherent().describe()}."
            )


def describe_values(names: Sequence[str], values: Array, digits: int = 8) -> str:
    """Text such as "theta01=0.5, theta12=0.25"."""
    pairs = []
    for name, value in zip(names, values):
        rounded = round(value, digits) + 0  # adding zero turns -0.0 into 0.0
        pairs.append(f"{name}={rounded:.{digits}g}")
    return ", ".join(pairs)


def checked_among(among: str) -> str:
    if among not in AMONG:
        raise ValueError(f"among must be 'policies' or 'claims', not {among!r}.")
    return among
