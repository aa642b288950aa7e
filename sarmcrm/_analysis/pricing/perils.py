"""The fitted mix of claim-level columns, over which a policy's price is averaged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._data.reader import RowReader
from sarmcrm._data.tables.fitted import FittedTables, join_columns
from sarmcrm._exceptions import silenced
from sarmcrm._typing import Array

_MOST_KINDS = 64


class PerilMix(NamedTuple):
    """One row of claim-level values for each kind of claim, and each kind's share."""

    kinds: pd.DataFrame
    shares: Array


def peril_mix(reader: RowReader, tables: FittedTables, coefficients: Array) -> PerilMix:
    needed = reader.severity.columns + reader.inputs.columns_of(("sev_offset",))
    names = reader.peril_columns
    frame = tables.claims.frame[names].reset_index(drop=True)
    weights = np.broadcast_to(tables.portfolio.claim_weights, len(frame))
    kind = frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    gap = np.zeros(len(frame))
    if kind.max() >= _MOST_KINDS:
        # Claims that would be about as large on one policy share a kind. Its member that is
        # nearest to their mean size stands for it.
        one_policy = np.full(len(frame), tables.portfolio.policy[0])
        rows = join_columns(tables.policies, tables.claims, one_policy, needed, names)
        with silenced():
            size = reader.severity.design(rows).times(coefficients)
        size = np.exp(size + reader.inputs.read("sev_offset", rows) - size.max())
        order = np.argsort(size)
        # Half by number and half by cost, so that the few large ones get kinds of their own.
        running = sum(np.cumsum(w[order]) / w.sum() for w in (weights, weights * size)) / 2
        kind = np.empty(len(frame), np.intp)
        kind[order] = np.unique(np.floor(running * (_MOST_KINDS - 1e-6)), return_inverse=True)[1]
        gap = np.abs(size - (np.bincount(kind, weights * size) / np.bincount(kind, weights))[kind])
    chosen = pd.Series(gap).groupby(kind).idxmin().to_numpy()
    return PerilMix(
        frame.iloc[chosen].reset_index(drop=True), np.bincount(kind, weights) / weights.sum()
    )
