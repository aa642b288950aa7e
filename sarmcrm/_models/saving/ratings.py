"""The saved form of an experience rating. Its tariff is saved as any results are."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sarmcrm._analysis.experience.credibility import Credibility
from sarmcrm._analysis.experience.estimation import Rating
from sarmcrm._analysis.experience.history import History
from sarmcrm._models.saving.values import Encoder, decode
from sarmcrm._references import Reference
from sarmcrm._typing import ColumnName

_OPENER = Reference("sarmcrm._saved", "open_rating")


def reduce(
    results: Any, holder: ColumnName, period: ColumnName, rating: Rating, history: History | None
) -> tuple[Any, ...]:
    """What pickle is to store: the opening function, the tariff's results, and the state."""
    saved_history = None
    if history is not None:
        saved_history = [
            pd.DataFrame({"holder": history.holders}),
            history.holder,
            history.period,
            history.claims,
            history.expected,
        ]
    state = {
        "columns": [holder, period],
        "params": [float(value) for value in rating.credibility],
        "errors": rating.errors,
        "notes": rating.notes,
        "holders": rating.holders,
        "frequency": rating.frequency,
        "history": saved_history,
    }
    if rating.unit is not None:
        state["unit"] = rating.unit
    encode = Encoder(durable=True)
    return _OPENER.resolve(), (results, encode(state))


def read(encoded: Any) -> tuple[ColumnName, ColumnName, Rating, History | None]:
    state = decode(encoded)
    history = None
    if state["history"]:
        holders, *cells = state["history"]
        history = History(pd.Index(holders["holder"]), *cells)
    rating = Rating(
        Credibility(*state["params"]),
        state["errors"],
        state["notes"],
        state["holders"],
        state["frequency"],
        state.get("unit"),
    )
    holder, period = state["columns"]
    return holder, period, rating, history
