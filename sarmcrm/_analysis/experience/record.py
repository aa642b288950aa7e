"""The record that renewals are priced on: every row of a holder, even one that has no price."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.experience.history import History, read_holders
from sarmcrm._analysis.experience.periods import read_periods, refuse_codes
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._data.columns import column, is_missing
from sarmcrm._data.new_rows import NewRows, with_inputs
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataWarning, silenced, warn
from sarmcrm._typing import Array, ColumnName


def record_of(
    fitted: FittedModel,
    new: NewRows,
    counts: Array,
    names: tuple[ColumnName, ColumnName],
    unit: str | None,
    unseen: str,
) -> tuple[History, Array]:
    """The record of some rows, and a mask of those that the tariff could not price.

    Such a row expects claims at the rate of its holder's other rows, or else at the book's.
    """
    rows, (holder, period) = new.rows, names
    codes, holders = read_holders(rows, holder)
    periods = read_periods(rows, period, unit)
    refuse_codes(periods, period, unit)
    with silenced():  # a gap does not end in NaN here
        complete = new.complete(True, False, strict=False)
    rows.refuse(
        np.full(len(rows), not complete.any()),
        "A rating variable or the exposure is missing",
        "Fill it in, as the tariff can price no row of the record.",
    )
    priced = price(
        fitted, replace(new, rows=rows.where(complete)), Question("count", unseen=unseen)
    )
    expected = np.full(len(rows), np.nan)
    expected[complete] = priced.values(fitted.usable_params())
    copies = new.copies(rows) * np.ones(len(rows))
    is_unpriced = np.isnan(expected)
    if is_unpriced.any():

        def sums(values: Array) -> Array:
            return np.bincount(codes, np.where(is_unpriced, 0, copies * values))

        exposure = new.inputs.read("exposure", rows) * np.ones(len(rows))
        own, time = sums(expected), sums(exposure)
        exposure = np.where(np.isnan(exposure), time.sum() / copies[~is_unpriced].sum(), exposure)
        rates = np.divide(own, time, out=np.full(len(own), own.sum() / time.sum()), where=time > 0)
        expected[is_unpriced] = (rates[codes] * exposure)[is_unpriced]
    history, _ = History.from_rows(holders, codes, periods, copies * counts, copies * expected)
    return history, is_unpriced


def with_dropped_rows(
    fitted: FittedModel, history: History, holder: ColumnName, period: ColumnName, unit: str
) -> History:
    """The fitted rows' `history`, with the rows that the fit dropped for a missing value."""
    tables = fitted.tables
    if tables.dropped is None:
        entries = [e for e in fitted.summary.report if (e.action, e.unit) == ("dropped", "policy")]
        if any(entry.reason.endswith("is missing") for entry in entries):
            warn(
                "The fit dropped policies with a missing value, and these results do not hold "
                "them, so their claims are in no holder's record. Refit, or price with history=.",
                DataWarning,
            )
        return history
    frame, counts, _ = tables.dropped
    rows = replace(tables.policies, frame=frame)
    is_lost = is_missing(column(rows, holder)) | is_missing(column(rows, period)) | np.isnan(counts)
    if is_lost.any():
        warn(
            f"No holder's record has {rows.describe(is_lost)}, which the fit dropped, as the "
            "holder, the period or the count is missing. Fill those in, and refit.",
            DataWarning,
        )
    if is_lost.all():
        return history
    frame = pd.concat([tables.policies.frame, frame[~is_lost]])
    if weights := fitted.reader.inputs.columns.get("freq_weights"):
        frame[weights] = frame[weights].fillna(1)
    counts = np.append(tables.portfolio.counts, counts[~is_lost])
    with silenced():  # the fit has warned of these rows, and may have seen a level on no others
        new = with_inputs(fitted.reader, frame, {})
        return record_of(fitted, new, counts, (holder, period), unit, "nan")[0]


def refuse_repeats(rows: Rows, keys: Any, holder: ColumnName, period: ColumnName) -> None:
    """A policy that is listed twice for one period would count twice."""
    frame = rows.frame
    cells = [column(rows, holder).array, column(rows, period).array]
    remedy = "Remove the repeats, which would count twice."
    if all(key in frame or key in frame.index.names for key in keys):
        own = [frame[k].array if k in frame else frame.index.get_level_values(k) for k in keys]
        is_repeat = pd.MultiIndex.from_arrays([*own, *cells]).duplicated()
        rows.refuse(is_repeat, f"In history=, the key {listed(keys)} is duplicated", remedy)
        return
    # Without a key, only equal rows are suspect, and they may be the cars of one fleet.
    is_repeat = pd.MultiIndex.from_arrays(cells).duplicated(keep=False)
    is_repeat[is_repeat] = frame[is_repeat].astype(str).duplicated().to_numpy()
    if is_repeat.any():
        warn(
            f"In history=, {rows.describe(is_repeat)} repeat an earlier row in every column. "
            f"{remedy} If they are different policies, add a column that tells them apart.",
            DataWarning,
        )
