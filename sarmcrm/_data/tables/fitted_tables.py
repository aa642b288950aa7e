"""The fitted rows: the portfolio of arrays beside the tables that it came from."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, one_value_per_row
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName


class Dropped(NamedTuple):
    """The policies that were dropped for a missing value. A count is NaN if it is unknown.

    `positions` are their places in the table that was cleaned, and are not saved.
    """

    frame: pd.DataFrame
    counts: Array
    positions: Array = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class FittedTables:
    """`policies` and `claims` hold the portfolio's rows in its order.

    `kept` marks those policies among the rows of the user's table, and `claim_positions` gives
    each claim's position in the user's claim table.
    """

    portfolio: Portfolio
    policies: Rows
    claims: Rows
    kept: Array
    claim_positions: Array
    dropped: Dropped | None = None

    def slim(self, reader: RowReader) -> FittedTables:
        """The same tables with only the columns that the model reads, to save or to send."""
        used = [*reader.keys, reader.count_name, *reader.count_columns, *reader.severity_columns]
        used += reader.inputs.columns.values()

        def only(rows: Rows, names: Collection[ColumnName]) -> Rows:
            present = [name for name in dict.fromkeys(names) if name in rows.frame]
            return replace(rows, frame=rows.frame[present])

        claims = only(self.claims, reader.claim_columns)
        policies, dropped = only(self.policies, used), self.dropped
        if dropped is not None:
            dropped = dropped._replace(frame=dropped.frame[policies.frame.columns])
        return replace(self, policies=policies, claims=claims, dropped=dropped)

    def cluster_codes(self, groups: Any) -> Array:
        """Each policy's cluster, from a column name, a list of names, or one value per policy."""
        codes = np.zeros(len(self.policies), dtype=np.intp)
        for part in self._cluster_columns(groups):
            name = "group" if part.name is None else repr(part.name)
            problem = f"The cluster {name} is missing"
            self.policies.refuse(is_missing(part), problem, "Give every policy a cluster.")
            labels, distinct = pd.factorize(part)
            codes, _ = pd.factorize(codes * len(distinct) + labels)  # one code per combination
        if codes.max() == 0:
            raise DataError("groups puts all policies in one cluster. It needs many.")
        return codes

    def _cluster_columns(self, groups: Any) -> list[pd.Series]:
        frame = self.policies.frame
        if np.ndim(groups) == 0:
            return [column(self.policies, groups)]
        # A list holds column names, unless it is as long as the fitted table or the user's.
        if isinstance(groups, list) and len(groups) not in (len(frame), len(self.kept)):
            if not all(isinstance(name, Hashable) and name in frame for name in groups[1:]):
                one_value_per_row(groups, self.policies, "groups")  # refuses the length
            return [column(self.policies, name) for name in groups]
        if len(groups) == len(self.kept) > len(frame):  # it still has the rows that were dropped
            if not isinstance(groups, pd.Series):
                groups = np.asarray(groups)
            groups = groups[self.kept]
        return [one_value_per_row(groups, self.policies, "groups")]


def join_columns(
    policies: Rows,
    claims: Rows,
    policy: Array,
    names: Collection[ColumnName],
    own: Collection[ColumnName],
) -> Rows:
    """One row per claim, with the columns `own` from the claims and the rest from its policy."""
    joined = {}
    for name in dict.fromkeys([*policies.keys, *names]):
        if name in own:
            joined[name] = column(claims, name).array
        else:
            joined[name] = column(policies, name).array.take(policy)
    frame = pd.DataFrame(joined, index=range(len(policy)), copy=False)
    return Rows(frame, "claim", policies.keys)
