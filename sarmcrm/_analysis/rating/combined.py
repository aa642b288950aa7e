"""The rating tables of several covers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sarmcrm._analysis.covers import for_each_cover
from sarmcrm._analysis.rating import workbook
from sarmcrm._analysis.rating.table import RatingTable
from sarmcrm._analysis.validating.rivals import RivalTerms
from sarmcrm._typing import Array


class CombinedRatingTable:
    """A rating table for each cover. A policy's premium is the sum of theirs.

    Get one from `CombinedResults.rating_table`.

    Parameters
    ----------
    covers : dict
        Maps each cover's name to its `RatingTable`. It is kept as the attribute `covers`.
    """

    def __init__(self, covers: Mapping[str, RatingTable]) -> None:
        self.covers = dict(covers)

    def predict(self, rows: Any, **inputs: Any) -> pd.Series:
        """The sum of each cover's `RatingTable.predict`. A keyword may be a dict by cover."""
        premiums = for_each_cover(self.covers, lambda own, **k: own.predict(rows, **k), **inputs)
        first, *others = premiums.values()
        return first + sum(other.to_numpy() for other in others)

    def _as_rival(self, rows: pd.DataFrame, terms: RivalTerms) -> Array:
        return terms.total_of(self.covers, rows)

    def to_frame(self, flat: bool = False) -> pd.DataFrame:
        """Each cover's `RatingTable.to_frame` below the last, with its name in the column cover.

        To read a flat one back, give each cover's rows to `RatingTable.from_frame`.
        """
        frames = {name: table.to_frame(flat) for name, table in self.covers.items()}
        columns = max((frame.columns for frame in frames.values()), key=len)
        records = [
            {"cover": name, **row} for name, own in frames.items() for row in own.to_dict("records")
        ]
        frame = pd.DataFrame(records)
        return frame[list(dict.fromkeys(["cover", *columns, *frame.columns]))]

    def to_excel(self, path: Any) -> None:
        """Write one workbook with the sheets of every cover. See `RatingTable.to_excel`."""
        tariffs = {}
        for name, table in self.covers.items():
            facts, tables = table._sheets()
            place = {"Cover": name, "Policy premium": " + ".join(self.covers)}
            tariffs[name] = workbook.Sheets(place | dict(facts), tables)
        workbook.write(path, tariffs)

    def __repr__(self) -> str:
        return "\n\n".join(f"Cover {name!r}\n{table!r}" for name, table in self.covers.items())
