"""What some tariffs made of some policies, before any measure is taken of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.report import DataReport, Entry
from sarmcrm._data.rows import Rows
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Scores:
    """`positions` gives each of the `policies` its place in the user's table.

    That table has `size` rows, and those at `unpriced` were dropped for a missing value.
    """

    policies: Rows
    positions: Array
    outcomes: Outcomes
    premiums: dict[str, Array]
    log_scores: dict[str, Array]
    entries: tuple[Entry, ...]
    notes: list[str]
    unpriced: Array
    size: int

    def only(self, positions: Array) -> Scores:
        """The policies at these places in the user's table."""
        rows = np.searchsorted(self.positions, positions)
        return replace(
            self,
            policies=self.policies.take(rows),
            positions=positions,
            outcomes=self.outcomes.take(rows),
            premiums={name: values[rows] for name, values in self.premiums.items()},
            log_scores={name: values[rows] for name, values in self.log_scores.items()},
        )

    def validation(self) -> Validation:
        report = DataReport(self.entries)
        return Validation(
            self.outcomes, self.premiums, self.log_scores, self.policies, report, self.notes
        )
