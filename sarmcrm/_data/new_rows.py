"""Reading the rows to predict for. Nothing is taken from the fitted rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.arrays import new_table
from sarmcrm._data.book import Book
from sarmcrm._data.columns import column, is_missing, one_value_a_row, private_copy
from sarmcrm._data.recipe import CLAIM_INPUTS, POLICY_INPUTS, Recipe, given_column
from sarmcrm._data.report import Rows, listed
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array

_KEYWORDS = (*POLICY_INPUTS, *CLAIM_INPUTS)


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for, and the recipe that reads them."""

    recipe: Recipe
    rows: Rows

    def one(self, position: int, given: Mapping[str, Any]) -> NewRows:
        return _with_inputs(self.recipe, self.rows.frame.iloc[[position]].copy(), given)

    def complete(self, count: bool, size: bool, *, strict: bool) -> Array:
        """Which rows hold all that the count side, the size side or both need."""
        names = self.recipe.count_columns * count + self.recipe.size_columns * size
        complete = np.ones(len(self.rows), dtype=bool)
        for name in dict.fromkeys(names):
            if name not in self.rows.frame:
                self._refuse_absent(name)
            absent = is_missing(column(self.rows, name))
            if strict:
                self.rows.refuse(
                    absent, f"Column {name!r} is missing", "Fill it in, or drop those."
                )
            elif absent.any():
                where = self.rows.describe(absent)
                warn(
                    f"Column {name!r} is missing for {where}: the result there is NaN.", DataWarning
                )
            complete &= ~absent
        return complete

    def _refuse_absent(self, name: Any) -> None:
        recipe = self.recipe
        for keyword, source in recipe.inputs.items():
            if source == name:
                place = "" if name == given_column(keyword) else f"add a column {name!r}, or "
                raise DataError(
                    f"The model was fitted with {keyword}=, so these rows need their own: "
                    f"{place}pass {keyword}= with a number, a column or an array."
                )
        if recipe.from_arrays:
            raise DataError("This needs both exog and exog_sev, each with one row a policy.")
        if name in recipe.claim_columns:
            raise DataError(
                f"The severity formula uses the claim-level column {name!r}, which a policy does "
                f"not have. Pass rows that hold {listed(recipe.claim_columns)}: the result is then "
                "for a policy whose claims all have those values. For a premium, average such "
                "results over the mix of claims that you expect."
            )


def read_new_rows(
    recipe: Recipe, book: Book | None, exog: Any, given: Mapping[str, Any]
) -> NewRows:
    """`exog`, or the fitted policies if it is None, with any keywords' values attached."""
    given = {keyword: value for keyword, value in given.items() if value is not None}
    exog_sev = given.pop("exog_sev", None)
    if exog_sev is not None and not recipe.from_arrays:
        raise TypeError("exog_sev is for models built from arrays. Put the columns in exog.")
    if exog is None:
        if book is None:
            raise ValueError("The fitted rows were removed from these results. Pass new rows.")
        frame = book.policies.frame.copy(deep=False)
        if exog_sev is not None:
            for name, series in new_table(recipe, None, exog_sev).items():
                frame[name] = one_value_a_row(series.to_numpy(), book.policies, "exog_sev").array
    elif recipe.from_arrays:
        frame = new_table(recipe, exog, exog_sev)
    elif isinstance(exog, pd.Series):
        frame = pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    elif isinstance(exog, dict) and all(np.ndim(value) == 0 for value in exog.values()):
        frame = pd.DataFrame([exog])
    else:
        frame = private_copy(exog, "exog")
    return _with_inputs(recipe, frame, given)


def _with_inputs(recipe: Recipe, frame: pd.DataFrame, given: Mapping[str, Any]) -> NewRows:
    if unknown := [keyword for keyword in given if keyword not in _KEYWORDS]:
        raise TypeError(f"Unknown keyword {listed(unknown)}. The known ones are {_KEYWORDS}.")
    rows, inputs = Rows(frame, "row"), dict(recipe.inputs)
    for keyword, value in given.items():
        inputs[keyword] = given_column(keyword)
        series = column(rows, value) if isinstance(value, str) else value
        frame[inputs[keyword]] = one_value_a_row(series, rows, keyword).array
    return NewRows(replace(recipe, inputs=inputs), rows)
