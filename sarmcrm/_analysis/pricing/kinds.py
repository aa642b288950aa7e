"""The kinds of claim that claim-level columns, such as the peril, tell apart."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._data.columns import plain
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.fitted_tables import FittedTables, join_columns
from sarmcrm._exceptions import silenced
from sarmcrm._typing import Array, ColumnName

_MOST_KINDS = 64  # each is priced on every row; more are pooled on a grid of their log sizes
_GRID_POINTS = 40
_FINEST_GRID = 0.05  # of log sizes; spreading a claim over such a step adds 0.04% to its variance


class Kinds(NamedTuple):
    """`values` has a row for each kind, whose claims are exp(`offsets`) times what it predicts.

    `log_sizes` are the kinds' effects on the severity. Row i of `members` divides the fitted claim
    i among the kinds.
    """

    values: pd.DataFrame
    offsets: Array
    log_sizes: Array
    members: sparse.csr_array


def with_values(rows: Rows, values: pd.DataFrame, kind: int, names: list[ColumnName]) -> Rows:
    """The rows, with one kind's values in the named columns."""
    frame = rows.frame.copy(deep=False)
    for name in names:
        frame[name] = values[name].array.take(np.full(len(rows), kind))
    return replace(rows, frame=frame)


def find_kinds(reader: RowReader, tables: FittedTables, coefficients: Array) -> Kinds:
    """Each combination of values is a kind, or else claims of about one size share a kind."""
    names = reader.peril_columns
    frame = tables.claims.frame[names].reset_index(drop=True)
    kind = frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    values = frame.iloc[np.unique(kind, return_index=True)[1]].reset_index(drop=True)
    reference = _commonest_claimant(reader, tables)

    def log_sizes_of(values: pd.DataFrame) -> Array:
        policy = np.full(len(values), reference)
        claims = Rows(values, "claim")
        rows = join_columns(tables.policies, claims, policy, _read_by_predictor(reader), names)
        with silenced():
            predictor = reader.severity.design(rows).times(coefficients)
        return predictor + reader.inputs.read("sev_offset", rows)

    log_sizes = log_sizes_of(values)
    claims = np.arange(len(kind))
    # With fewer than five claims each, the kinds would be little more than single claims.
    if len(values) <= min(_MOST_KINDS, max(len(frame) / 5, 2)):
        members = sparse.csr_array((np.ones(len(kind)), (claims, kind)))
        return Kinds(values, np.zeros(len(values)), log_sizes, members)

    # Each claim is divided between its two neighbours on a grid of sizes, which keeps its mean.
    # The grid's ends are rounded outwards, so that they do not give a real claim away.
    step = max(np.ptp(log_sizes) / _GRID_POINTS, _FINEST_GRID)
    low = np.floor(10 * log_sizes.min()) / 10
    high = log_sizes.max()
    step = np.ceil(100 * step - 1e-6) / 100
    grid = low + step * np.arange((high - low) // step + 2)
    place = np.interp(np.exp(log_sizes - low), np.exp(grid - low), np.arange(len(grid)))[kind]
    below = np.minimum(place.astype(np.intp), len(grid) - 2)
    shares = np.append(1 - (place - below), place - below)
    members = sparse.csr_array((shares, (np.tile(claims, 2), np.append(below, below + 1))))
    used = np.flatnonzero(members.sum(axis=0) > 1e-9)
    nearest = [np.abs(log_sizes - point).argmin() for point in grid[used]]
    values = _blurred(values.iloc[nearest].reset_index(drop=True), frame, reader)
    return Kinds(values, grid[used] - log_sizes_of(values), grid[used], members[:, used])


def _read_by_predictor(reader: RowReader) -> list[ColumnName]:
    return reader.severity.columns + reader.inputs.columns_of(("sev_offset",))


def _commonest_claimant(reader: RowReader, tables: FittedTables) -> int:
    """The policy on which kinds are compared. The choice does not depend on the row order."""
    data, names = tables.portfolio, reader.severity.columns
    names = [name for name in names if name not in reader.claim_columns]
    if not names:
        return int(data.policy[0])
    profiles = tables.policies.frame[names].iloc[data.policy]
    codes, _ = pd.factorize(pd.util.hash_pandas_object(profiles, index=False), sort=True)
    commonest = np.bincount(codes, data.claim_weights).argmax()
    return int(data.policy[np.argmax(codes == commonest)])


def _blurred(values: pd.DataFrame, claims: pd.DataFrame, reader: RowReader) -> pd.DataFrame:
    """Numbers and dates are rounded, since a file that is saved without data keeps the kinds.

    Rounding towards the middle of a column stays in the range on which the formula is defined.
    """
    labels = set(filter(reader.severity.takes_as_labels, reader.severity.columns))
    labels.update(reader.inputs.columns_of(("deductible",)))
    for name in values.columns.difference(labels, sort=False):
        column, chosen = plain(claims[name]), plain(values[name])
        if column.dtype.kind in "if":
            size = np.abs(chosen).where(chosen != 0, 1.0)
            unit = 10.0 ** (np.floor(np.log10(size)) - 1)  # leaves two significant digits
            unit = np.maximum(unit, 1) if column.dtype.kind == "i" else unit
            down = np.floor(chosen / unit) * unit
            up = np.ceil(chosen / unit) * unit
            rounded = down.where(chosen > column.median(), up).astype(column.dtype)
        elif column.dtype.kind in "mM":
            down, up = chosen.dt.floor("30D"), chosen.dt.ceil("30D")
            rounded = down.where(chosen > column.median(), up)
        else:
            continue
        # A column with a narrow range, such as years, has no rounder value to offer.
        values[name] = rounded.where(rounded.between(column.min(), column.max()), chosen).array
    return values
