"""How the severity's coefficients are fitted, with the answers for the joint fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._estimation.priors import Prior
from sarmcrm._estimation.support import Feature
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._typing import Array

if TYPE_CHECKING:
    from sarmcrm._estimation.equations import Equations, Step
    from sarmcrm._estimation.parameters import ParameterLayout, Specification


class SeverityFit:
    """The likelihood fits them together with the shapes. `MeanFit` is the other case."""

    name = "joint"  # the user's word for it, which is part of the saved format
    # The parameters that shift the likelihood's law, and not the one that prices; and their names.
    parameters: tuple[ShapeParameter, ...] = ()
    shifts: tuple[str, ...] = ()

    def check(self, spec: Specification) -> None:
        """Refuse a model that cannot be fitted in this way."""

    def prior_for(self, block: Block) -> Prior:
        """The prior of a penalised term of the severity formula."""
        return Prior()

    def completed(self, equations: Equations, steps: list[Step]) -> list[Step]:
        """An estimator's steps, with any that the coefficients need."""
        return steps

    def for_choosing_a_family(
        self, layout: ParameterLayout, data: Portfolio, params: Array | None = None
    ) -> tuple[ParameterLayout, Portfolio]:
        """The joint model and the claims on which to compare families, near any `params`."""
        return layout, data

    def balance_advice(self, spec: Specification) -> str:
        """What to try first if the premiums miss the claims."""
        if not spec.estimator.support.has(Feature.MEAN_FIT):
            return "Try StepwiseCRM with among='claims' and sev_fit='mean'"
        among = "" if spec.among == "claims" else "among='claims' and "
        return f"Refit with {among}sev_fit='mean', which fits the coefficients to the mean claim"
