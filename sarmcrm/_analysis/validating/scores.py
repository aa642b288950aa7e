"""What some tariffs made of some policies, before any measure is taken of it."""

from __future__ import annotations

from dataclasses import dataclass

from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.report import DataReport, Entry
from sarmcrm._data.rows import Rows
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Scores:
    """`positions` gives each of the `policies` its place in the user's table."""

    policies: Rows
    positions: Array
    outcomes: Outcomes
    premiums: dict[str, Array]
    log_scores: dict[str, Array]
    entries: tuple[Entry, ...]
    notes: list[str]

    def validation(self) -> Validation:
        report = DataReport(self.entries)
        return Validation(
            self.outcomes, self.premiums, self.log_scores, self.policies, report, self.notes
        )
