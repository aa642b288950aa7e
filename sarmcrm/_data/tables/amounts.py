"""What the rows of a claim table hold: each claim's own amount, or its policy's average."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.inputs import given_column
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.report import Entry
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables import mistakes
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._data.tables.raw import keyed_rows
from sarmcrm._data.tables.spreading import spread_totals
from sarmcrm._typing import ColumnName

TwoTables = tuple[pd.DataFrame, pd.DataFrame]


class Amounts:
    """Each claim has its own amount."""

    def doubts(
        self, reader: RowReader, tables: FittedTables, fixed: Sequence[float]
    ) -> Iterator[Entry]:
        """Signs that the amounts are not what they should be, given the `fixed` ones."""
        yield from mistakes.repeated_averages(reader, tables)
        yield from mistakes.heaped_amounts(tables.portfolio, reader.amount_name, np.array(fixed))

    def two_tables(
        self, reader: RowReader, policies: Any, claims: Any, options: Mapping[str, Any]
    ) -> TwoTables:
        """A user's other book as a table of policies and one of claims."""
        if claims is None:
            raise TypeError("validate needs the table of claims too, as the fit did.")
        return policies, claims

    def as_the_users(self, claims: Rows) -> pd.DataFrame | None:
        """The table of claims that `two_tables` would take."""
        return claims.frame

    def as_recorded(self, drawn: Portfolio) -> Portfolio:
        """What would be known of a simulated book."""
        return drawn

    def simulated_tables(
        self, reader: RowReader, policies: pd.DataFrame, drawn: Portfolio, rows: Rows
    ) -> TwoTables:
        """A simulated book as the user's tables. `rows` hold the columns of its claims."""
        claims = rows.frame[[*reader.keys, *reader.claim_columns]].copy()
        claims[reader.amount_name] = drawn.amounts.copy()
        names: dict[ColumnName, ColumnName] = {given_column(k): k for k in reader.inputs.columns}
        names.update(zip(reader.keys, reader.claim_keys))
        return policies, claims.rename(columns=names)


class Averages(Amounts):
    """Only each policy's total is known, so one row holds the average of its claims."""

    def doubts(
        self, reader: RowReader, tables: FittedTables, fixed: Sequence[float]
    ) -> Iterator[Entry]:
        """None, as equal averages are no mistake and no heap."""
        yield from ()

    def two_tables(
        self, reader: RowReader, policies: Any, claims: Any, options: Mapping[str, Any]
    ) -> TwoTables:
        if claims is not None:
            raise TypeError("These results were fitted to totals, so validate takes one table.")
        assert reader.count_response is not None
        rows = keyed_rows(policies, "policies", "policy", ())
        nonpositive = options.get("nonpositive", reader.treatments.nonpositive)
        rows, spread = spread_totals(
            rows, reader.count_response, reader.amount_response, nonpositive
        )
        return rows.frame, spread.frame

    def as_the_users(self, claims: Rows) -> None:
        return None

    def as_recorded(self, drawn: Portfolio) -> Portfolio:
        totals = drawn.sum_by_policy(drawn.amounts)[drawn.claimants]
        counts = drawn.counts[drawn.claimants]
        return replace(
            drawn.with_claims(drawn.first_claims), amounts=totals / counts, repeats=counts
        )

    def simulated_tables(
        self, reader: RowReader, policies: pd.DataFrame, drawn: Portfolio, rows: Rows
    ) -> TwoTables:
        policies[reader.amount_name] = np.bincount(drawn.policy, drawn.amounts, len(policies))
        claims = pd.DataFrame({"policy": policies.index[drawn.policy], "amount": drawn.amounts})
        return policies.drop(columns=list(reader.keys)), claims
