"""Each holder's actual and expected claims by period, and their weighted sums over the past."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._analysis.experience.periods import YEARS, read_periods, refuse_distant
from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.formulas.levels import labelled, near_misses
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array, ColumnName


def read_holders(rows: Rows, name: ColumnName) -> tuple[Array, pd.Index]:
    """Each row's code, and the holders that the codes stand for."""
    values = column(rows, name)
    remedy = "Give every row its holder, and a new holder a key of its own."
    rows.refuse(is_missing(values), f"The holder {name!r} is missing", remedy)
    codes, holders = pd.factorize(values)
    holders = pd.Index(plain(pd.Series(holders), exact=True))
    if holders.dtype.kind == "f":
        is_inexact = np.abs(holders.to_numpy()) >= 2.0**53
        problem = f"The holder {name!r} is too large to be exact as a float"
        rows.refuse(is_inexact[codes], problem, "Read the column as integers, or as text.")
    if holders.dtype.kind == "O":
        is_blank = np.array([isinstance(key, str) and not key.strip() for key in holders], bool)
        rows.refuse(is_blank[codes], f"The holder {name!r} is blank", remedy)
    return codes, holders


class Past(NamedTuple):
    """Weighted sums of earlier claims and expected claims, and their slopes in the decay."""

    claims: Array
    expected: Array
    claims_slope: Array
    expected_slope: Array


@dataclass(frozen=True, eq=False)
class History:
    """A *cell* is one holder in one period. Cells are sorted by holder, and then by period."""

    holders: pd.Index
    holder: Array
    period: Array
    claims: Array
    expected: Array

    @classmethod
    def from_rows(
        cls, holders: pd.Index, holder: Array, period: Array, claims: Array, expected: Array
    ) -> tuple[History, Array]:
        """The history, and each row's cell in it."""
        rank, periods = pd.factorize(period, sort=True)
        keys, cell = np.unique(holder * len(periods) + rank, return_inverse=True)
        own_holder, own_rank = np.divmod(keys, max(len(periods), 1))
        sums = np.bincount(cell, claims), np.bincount(cell, expected)
        return cls(holders, own_holder, periods[own_rank], *sums), cell

    @cached_property
    def renewals(self) -> list[tuple[Array, Array]]:
        """The cells that are a holder's second, third and so on, with the periods skipped."""
        is_renewed = np.append(self.holder[1:] == self.holder[:-1], False)
        is_renewal = np.append(False, is_renewed[:-1])
        cells = np.flatnonzero(is_renewed & ~is_renewal) + 1
        found = []
        while len(cells):
            found.append((cells, self.period[cells] - self.period[cells - 1] - 1))
            cells = cells[is_renewed[cells]] + 1
        return found

    @property
    def shows_decay(self) -> bool:
        """Whether any row's past reaches further back than the period before it."""
        return len(self.renewals) > 1 or any(skipped.any() for _, skipped in self.renewals)

    def past(self, decay: float) -> Past:
        """For a cell in period t, one in an earlier period s weighs decay ** (t - s - 1)."""
        past = Past(*np.zeros((4, len(self.holder))))
        for cells, skipped in self.renewals:
            before = cells - 1
            fading = decay**skipped if skipped.any() else 1.0
            for own, sums, slopes in (
                (self.claims, past.claims, past.claims_slope),
                (self.expected, past.expected, past.expected_slope),
            ):
                # S_t = decay ** skipped * (x_s + decay * S_s), where s is the holder's last period.
                older = sums[before]
                total = own[before] + decay * older
                sums[cells] = fading * total
                slopes[cells] = fading * (older + decay * slopes[before] + skipped / decay * total)
        return past

    def past_of(
        self,
        rows: Rows,
        holder: ColumnName,
        period: ColumnName,
        decay: float,
        unit: str | None = YEARS,
    ) -> tuple[Array, Array]:
        """The weighted claims and expected claims before each of some other rows."""
        codes, holders = read_holders(rows, holder)
        periods = read_periods(rows, period, unit)
        places = self.holders.get_indexer(holders)
        self._refuse_near_misses(rows, holder, codes, holders, places < 0)
        own_holder = places[codes]

        # Keys in the cells' own order find each row's last earlier cell.
        known = np.sort(pd.unique(self.period))
        if unit == YEARS:
            refuse_distant(rows, period, periods, known)
        cell_keys = self.holder * (len(known) + 1) + np.searchsorted(known, self.period)
        row_keys = own_holder * (len(known) + 1) + np.searchsorted(known, periods)
        last = np.searchsorted(cell_keys, row_keys) - 1
        has_past = np.flatnonzero((last >= 0) & (self.holder[last] == own_holder))
        last = last[has_past]
        past = self.past(decay)
        fading = decay ** (periods[has_past] - self.period[last] - 1)
        claims, expected = np.zeros((2, len(rows)))
        claims[has_past] = fading * (self.claims[last] + decay * past.claims[last])
        expected[has_past] = fading * (self.expected[last] + decay * past.expected[last])
        return claims, expected

    def _refuse_near_misses(
        self, rows: Rows, name: ColumnName, codes: Array, holders: pd.Index, is_new: Array
    ) -> None:
        are_numbers = holders.dtype.kind in "iuf" and self.holders.dtype.kind in "iuf"
        if are_numbers or not is_new.any():
            return
        keys = [labelled(key) for key in holders]
        new = [key for key, unknown in zip(keys, is_new) if unknown]
        if near := near_misses(new, [labelled(key) for key in self.holders]):
            where = rows.describe(np.array([key in near for key in keys])[codes])
            raise DataError(
                f"The holder {name!r} is {listed(near)} in {where}, which differs from the known "
                f"{listed(near.values())} only in type, case, spaces, leading zeros or encoding. "
                "Write it in the same way: it is not priced as a new holder."
            )
