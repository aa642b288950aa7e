"""Other tariffs that a validation sets beside the fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.covers import for_each_cover
from sarmcrm._analysis.validating.scores import Scores
from sarmcrm._data.columns import column, numbers, one_value_per_row
from sarmcrm._data.inputs import Inputs, given_column
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError, about
from sarmcrm._probability.aggregate.annual import ACCURACY, AnnualLayer, capped_at
from sarmcrm._probability.laws.policies import PolicyLaws, limited_mean, limited_to
from sarmcrm._typing import Array, ColumnName

_RESERVED = {"fitted", "difference", "std_err", "exposure", "actual", "expected", "claims"}
_RESERVED |= {"ratio", "actual_over_expected", "policies"}
_LOADED = 0.05  # a gap between two totals from which rescaling is offered


@dataclass(frozen=True)
class RivalTerms:
    """How a validation prices its policies.

    `given` holds the inputs that the call changed, in place of the fit's `columns`. `exposure` is
    the policies' own, if any. A tariff adds to `notes` what the user must know of its price.
    """

    limit: Any
    unseen: str
    given: Mapping[str, Array]
    exposure: Array | None
    columns: Mapping[str, ColumnName] = field(default_factory=dict)
    annual: AnnualLayer | None = None
    notes: list[str] = field(default_factory=list)

    def inputs_for(self, own: Inputs) -> dict[str, Any]:
        """A tariff with a column of its own, such as months for years, goes on reading that."""
        return {
            key: value
            for key, value in self.given.items()
            if key in own.columns and own.columns[key] in (self.columns.get(key), given_column(key))
        }

    def refuse_annual(self) -> None:
        if self.annual:
            raise ValueError("It cannot be priced under annual terms. Pass its premiums instead.")

    def total_of(self, covers: Mapping[str, Any], rows: pd.DataFrame) -> Array:
        self.refuse_annual()

        def premiums(cover: Any, limit: float | None = None) -> Array:
            return cover._as_rival(rows, replace(self, limit=limit))

        return np.sum(list(for_each_cover(covers, premiums, limit=self.limit).values()), axis=0)


def judged_premiums(policies: PolicyLaws, limit: float, annual: AnnualLayer | None) -> Array:
    """A deviance needs positive premiums, so a layer costs at least the accuracy of its price."""
    if annual is None:
        return limited_mean(policies, limit)
    policies = limited_to(policies, limit)
    capped = replace(policies, perils=capped_at(policies.perils, annual.upper))
    least = ACCURACY * np.minimum(capped.mean(), annual.upper - annual.lower)
    return np.maximum(annual.price(policies), least)


def with_rivals(scores: Scores, against: Any, rescale: bool, terms: RivalTerms) -> Scores:
    if against is None:
        if rescale:
            raise ValueError("rescale=True scales the tariffs in against=, and there are none.")
        return scores
    if not isinstance(against, Mapping):
        raise TypeError("against must be a dict of tariffs, such as {'current': 'premium'}.")
    premiums, log_scores, notes = dict(scores.premiums), dict(scores.log_scores), list(scores.notes)
    weights = scores.outcomes.weights
    for name, tariff in against.items():
        if not isinstance(name, str) or name in {*_RESERVED, *premiums} or name.endswith("std_err"):
            raise ValueError(f"against= cannot call a tariff {name!r}. Give it another name.")
        with about(f"Tariff {name!r}"):
            own = replace(terms, notes=[])
            values = _premiums_of(tariff, scores, own)
            notes += [f"{name!r} {note}" for note in dict.fromkeys(own.notes)]
            remedy = "Correct it, or leave those policies out."
            is_bad = ~(np.isfinite(values) & (values > 0))
            scores.policies.refuse(is_bad, "The premium is not a positive number", remedy)
        ratio = (weights @ values) / (weights @ premiums["fitted"])
        if rescale:
            values = values / ratio
            notes.append(f"{name!r} is rescaled to the fit's total, from {ratio:.1%} of it.")
        elif abs(ratio - 1) > _LOADED:
            notes.append(
                f"{name!r} charges {ratio:.1%} of the fit's total, which decides much of its "
                "deviance and impact. If that is due to loadings or a limit, pass rescale=True."
            )
        premiums[name], log_scores[name] = values, np.full(len(values), np.nan)
    return replace(scores, premiums=premiums, log_scores=log_scores, notes=notes)


def _premiums_of(tariff: Any, scores: Scores, terms: RivalTerms) -> Array:
    rows = scores.policies
    if hasattr(type(tariff), "_as_rival"):
        return tariff._as_rival(rows.frame, terms)
    if isinstance(tariff, str):
        return numbers(column(rows, tariff), rows, f"Column {tariff!r}", allow_inf=True)
    if np.ndim(tariff) != 1:
        raise TypeError(
            "It must be a column's name, an array, a RatingTable or fitted results, and "
            f"its type is {type(tariff).__name__}."
        )
    values = tariff if isinstance(tariff, pd.Series) else np.asarray(tariff)
    if len(values) == scores.size:  # it still has the rows that were dropped
        values = values.take(scores.positions)
    elif len(values) != len(rows):
        raise DataError(f"It has {len(values):,} premiums for {scores.size:,} policies.")
    series = one_value_per_row(values, Rows(rows.frame, "policy"), "It")
    return numbers(series, rows, "The premium", allow_inf=True)
