"""The fitted rows: the portfolio of arrays beside the tables that it came from."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, one_value_a_row
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import Recipe
from sarmcrm._data.report import Rows
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Book:
    """`policies` and `claims` hold the portfolio's rows in its order.

    `kept` marks those policies among the rows of the user's table, and `claim_rows` gives each
    claim's position in the user's.
    """

    portfolio: Portfolio
    policies: Rows
    claims: Rows
    kept: Array
    claim_rows: Array

    def slim(self, recipe: Recipe) -> Book:
        """The same book with only the columns that the model reads, to save or to send."""
        used = [*recipe.keys, recipe.count, *recipe.count_columns, *recipe.size_columns]

        def only(rows: Rows, names: Collection[Any]) -> Rows:
            return replace(
                rows, frame=rows.frame[[n for n in dict.fromkeys(names) if n in rows.frame]]
            )

        claims = only(self.claims, recipe.claim_columns)
        return replace(self, policies=only(self.policies, used), claims=claims)

    def cluster_codes(self, groups: Any) -> Array:
        """Each policy's cluster, from a column name, a list of names, or one value a policy."""
        frame = self.policies.frame
        names = [groups] if np.ndim(groups) == 0 else groups
        if np.ndim(groups) == 0 or (isinstance(groups, list) and len(groups) < min(len(frame), 9)):
            parts = [column(self.policies, name) for name in names]
        else:
            if len(groups) == len(self.kept) > len(frame):
                groups = (groups if isinstance(groups, pd.Series) else np.asarray(groups))[
                    self.kept
                ]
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
    policies: Rows, claims: Rows, policy: Array, names: Collection[Any], own: Collection[Any]
) -> Rows:
    """One row a claim, with the columns `own` from the claims and the rest from its policy."""
    joined = {
        name: column(claims, name).array
        if name in own
        else column(policies, name).array.take(policy)
        for name in dict.fromkeys([*policies.keys, *names])
    }
    return Rows(pd.DataFrame(joined, index=range(len(policy)), copy=False), "claim", policies.keys)
