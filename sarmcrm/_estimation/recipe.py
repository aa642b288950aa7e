"""A model as the user asked for it, and the stage that makes the choices left to the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sarmcrm._data.fixed_amounts import choose_fixed_amounts, on_fixed_amounts
from sarmcrm._data.reader import RowReader
from sarmcrm._data.report import Entry
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._estimation.mean_fit import MeanFit
from sarmcrm._estimation.mixture_choice import choose_mixture
from sarmcrm._estimation.parameters import ParameterLayout, Specification
from sarmcrm._exceptions import DataWarning, warn
from sarmcrm._progress import slow_progress


class Resolved(NamedTuple):
    """The model for one book; its tables, with amounts on their fixed ones; and any doubts."""

    layout: ParameterLayout
    tables: FittedTables
    doubts: list[Entry]


@dataclass(frozen=True, eq=False)
class Recipe:
    """`spec` has the order that was asked for, and no fixed amounts yet.

    `fixed_amounts` may be "auto". If it `chooses_mixture`, the severity family is a stand-in,
    and so is the way of fitting it if it `chooses_sev_fit`.
    """

    spec: Specification
    fixed_amounts: str | Sequence[float] | None = None
    chooses_mixture: bool = False
    chooses_sev_fit: bool = False

    def resolve(self, reader: RowReader, tables: FittedTables) -> Resolved:
        """Choose the fixed amounts, the order and the mixture on these rows alone."""
        fixed = choose_fixed_amounts(self.fixed_amounts, tables.portfolio)
        data = on_fixed_amounts(tables.portfolio, fixed)
        tables = replace(tables, portfolio=data)
        doubts = list(self.spec.estimator.amounts.doubts(reader, tables, fixed))
        for entry in doubts:
            warn(str(entry), DataWarning)
        order = min(self.spec.order, int(data.claim_rows.max()))
        spec = replace(self.spec, order=order, fixed_amounts=fixed)
        is_shrunk = any(factor.shrunk for factor in reader.severity.factors.values())
        is_flexible = self.chooses_mixture or spec.tail.replaces_large_losses or is_shrunk
        if self.chooses_sev_fit and spec.estimator.prefers_the_mean(spec.among, is_flexible):
            spec = replace(spec, sev_fit=MeanFit())
        layout = ParameterLayout(spec, reader.count, reader.severity, reader.claim_columns)
        layout.require_room()
        spec.tail.check_claims(layout, data)
        if isinstance(self.fixed_amounts, str):
            spec.tail.check_chosen_amounts(data, fixed)
        if self.chooses_mixture:
            with slow_progress("choosing the mixture's parts") as progress:
                layout = layout.with_spec(severity_family=choose_mixture(layout, data, progress))
        return Resolved(layout, tables, doubts)
