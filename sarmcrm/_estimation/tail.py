"""What the rest of the code may ask of a model's tail, with the answers of a model without one."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._probability.families.severity_forms import SeverityForm
from sarmcrm._typing import Array

if TYPE_CHECKING:
    from sarmcrm._estimation.equations import Equations, Step
    from sarmcrm._estimation.likelihood.margins import Margins
    from sarmcrm._estimation.parameters import ParameterLayout, Point, Specification


class Tail:
    """The severity family describes all the losses. `SplicedTail` is the other case."""

    # The names of its parameters; of those that the errors hold; and of those on the predictor's
    # scale, which must move against a shift of it.
    names: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    measured_from_the_predictor: tuple[str, ...] = ()
    replaces_large_losses = False
    facts: Mapping[str, str] = MappingProxyType({})  # for the summary

    @property
    def parameters(self) -> tuple[ShapeParameter, ...]:
        return ()

    @property
    def state(self) -> dict[str, Any] | None:
        """Its settings as plain values, for a file."""
        return None

    def check(self, spec: Specification) -> None:
        """Refuse a model that cannot take it."""

    def check_claims(self, layout: ParameterLayout, data: Portfolio) -> None:
        """Refuse claims that it cannot be fitted to."""

    def check_chosen_amounts(self, data: Portfolio, amounts: Sequence[float]) -> None:
        """Refuse fixed amounts that were found in the data, and may be something else."""

    def check_fixed(self, names: Collection[str]) -> None:
        """Refuse to hold a parameter that cannot be held."""

    def spliced(self, body: SeverityForm) -> SeverityForm:
        """The form of a whole loss. Its shapes are the body's, and then those in `names`."""
        return body

    def spliced_in_a_fit(self, body: SeverityForm, point: Point, eta: Jet) -> SeverityForm:
        """The same, for derivatives in which no claim may cross the threshold."""
        return body

    def body_margins(self, whole: Margins) -> Margins:
        """The margins in which the severity family is fitted."""
        return whole

    def steps(self, equations: Equations) -> list[Step]:
        return []

    def claims(self, equations: Equations, params: Array) -> float:
        """The number of claims in it."""
        return 0.0
