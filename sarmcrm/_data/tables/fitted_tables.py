"""The fitted rows: the portfolio of arrays beside the tables that it came from."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, one_value_a_row
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName


@dataclass(frozen=True, eq=False)
class FittedTables:
    """`policies` and `claims` hold the portfolio's rows in its order.

    `kept` marks those policies among the rows of the user's table, and `claim_positions` gives
    each claim's position in the user's.
    """

    portfolio: Portfolio
    policies: Rows
    claims: Rows
    kept: Array
    claim_positions: Array

    def slim(self, reader: RowReader) -> FittedTables:
        """The same tables with only the columns that the model reads, to save or to send."""
        used = [*reader.keys, reader.count_name, *reader.count_columns, *reader.severity_columns]
        used += reader.inputs.columns.values()

        def only(rows: Rows, names: Collection[ColumnName]) -> Rows:
            present = [name for name in dict.fromkeys(names) if name in rows.frame]
            return replace(rows, frame=rows.frame[present])

        claims = only(self.claims, reader.claim_columns)
        return replace(self, policies=only(self.policies, used), claims=claims)

    def cluster_codes(self, groups: Any) -> Array:
        """Each policy's cluster, from a column name, a list of names, or one value per policy."""
        frame = self.policies.frame
        if np.ndim(groups) == 0:
            parts = [column(self.policies, groups)]
        elif isinstance(groups, list) and len(groups) not in (len(frame), len(self.kept)):
            if not all(isinstance(name, Hashable) and name in frame for name in groups[1:]):
                one_value_a_row(groups, self.policies, "groups")  # refuses the length
            parts = [column(self.policies, name) for name in groups]
        else:
            if len(groups) == len(self.kept) > len(frame):
                groups = groups if isinstance(groups, pd.Series) else np.asarray(groups)
                groups = groups[self.kept]
            parts = [one_value_a_row(groups, self.policies, "groups")]
        codes = np.zeros(len(frame), dtype=np.intp)
        for part in parts:
            label = f"The cluster {'group' if part.name is None else repr(part.name)} is missing"
            self.policies.refuse(is_missing(part), label, "Give every policy a cluster.")
            labels, distinct = pd.factorize(part)
            codes, _ = pd.factorize(codes * len(distinct) + labels)
        if codes.max() == 0:
            raise DataError("groups puts all policies in one cluster. It needs many.")
        return codes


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
        values = column(claims if name in own else policies, name).array
        joined[name] = values if name in own else values.take(policy)
    return Rows(pd.DataFrame(joined, index=range(len(policy)), copy=False), "claim", policies.keys)
