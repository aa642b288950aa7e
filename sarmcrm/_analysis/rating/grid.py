"""One table of a tariff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.rating.axes import Axis
from sarmcrm._data.rows import Rows
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """The table of one variable, or of several that interact. The last axis varies fastest.

    `factors` has a row for the count and one for the premium.
    """

    axes: list[Axis]
    factors: Array
    exposure: Array

    @property
    def has_bands(self) -> bool:
        return any(axis.edges is not None for axis in self.axes)

    @property
    def key(self) -> Any:
        names = tuple(axis.name for axis in self.axes)
        return names if len(names) > 1 else names[0]

    def places(self, rows: Rows) -> Array:
        shape = [len(axis.labels) for axis in self.axes]
        return np.ravel_multi_index(tuple(axis.places(rows) for axis in self.axes), shape)

    def to_frame(self) -> pd.DataFrame:
        labels = [pd.Index(axis.labels, name=axis.name) for axis in self.axes]
        index = labels[0]
        if len(labels) > 1:  # from codes, as labels of mixed types cannot be sorted
            codes = np.unravel_index(np.arange(len(self.exposure)), [len(side) for side in labels])
            index = pd.MultiIndex(labels, codes, names=self.key)
        count, premium = self.factors
        columns = {"count": count, "severity": premium / count, "premium": premium}
        return pd.DataFrame({"exposure": self.exposure, **columns}, index)
