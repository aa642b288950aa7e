"""Fitting only some of the policies, as ``subset=`` asks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

_FORMS = "Give one boolean per policy, such as data.year == 2024, or labels of the table's index."


class Subset(NamedTuple):
    """Marks the chosen rows of the user's policy table and claim table."""

    policies: Array
    claims: Array

    def of_keywords(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords, with each array that has a value for every row cut down to the subset."""
        chosen = dict(given)
        for keyword, value in given.items():
            for marks in self:
                if np.ndim(value) == 1 and len(value) == len(marks):
                    values = value if isinstance(value, pd.Series) else np.asarray(value)
                    chosen[keyword] = values[marks]
                    break
        return chosen


def chosen_rows(policies: Rows, subset: Any) -> Array:
    """Marks the rows that ``data.loc[subset]`` has."""
    if isinstance(subset, pd.MultiIndex):
        subset = subset.to_flat_index()
    if not isinstance(subset, list) and np.ndim(subset) != 1:
        raise DataError(f"subset cannot be a {type(subset).__name__}. {_FORMS}")
    index = policies.frame.index
    given = pd.Series(subset)
    if given.hasnans:
        raise DataError("subset has missing values. Decide on those rows, as fillna(False) does.")
    if pd.api.types.infer_dtype(given) == "boolean":
        chosen = _marked(index, given.astype(bool), isinstance(subset, pd.Series))
    else:
        unknown = given[~given.isin(index.to_flat_index())]
        if len(unknown):
            raise DataError(f"subset holds {listed(unknown)}, which the index lacks. {_FORMS}")
        if not given.is_unique:
            raise DataError(f"subset repeats {listed(given[given.duplicated()])}. {_FORMS}")
        chosen = index.to_flat_index().isin(given)
    if not chosen.any():
        raise DataError("subset selects no policy.")
    return chosen


def _marked(index: pd.Index, marks: pd.Series, by_label: bool) -> Array:
    if len(marks) != len(index):
        raise DataError(f"subset has {len(marks):,} booleans for {len(index):,} policies. {_FORMS}")
    if by_label and not marks.index.equals(index):
        if not (marks.index.is_unique and index.isin(marks.index).all()):
            raise DataError(
                "subset is a Series whose index differs from the policy table's, so its rows are "
                "ambiguous. Pass .to_numpy() to match by position."
            )
        marks = marks.reindex(index)
    return marks.to_numpy()
