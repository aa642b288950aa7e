"""The table of risk measures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from sarmcrm._analysis.annotated import annotated
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._probability.aggregate.aggregate import Aggregate


def risk_table(
    fits: Iterable[FittedModel],
    totals: Mapping[str, Aggregate],
    probabilities: Sequence[float],
    parameter_risk: bool,
    notes_on_the_book: Sequence[str],
) -> pd.DataFrame:
    probabilities = np.atleast_1d(probabilities).tolist()
    columns = {label: total._measures(probabilities) for label, total in totals.items()}
    specs = [fitted.layout.spec for fitted in fits]
    risk = "with its estimates taken as known"
    if parameter_risk:
        risk = "with the error of its estimates"
    switched_off = "the same margins with no dependence, and known parameters."
    if any(spec.among == "policies" for spec in specs):
        switched_off += (
            " Its severity is the margin among policies, and not the law of the claims that occur, "
            "so its gap to fitted is no saving or cost of capital. Compare with naive."
        )
    notes = [
        f"fitted: this model, {risk}.",
        f"independent: {switched_off}",
        "naive: both margins refitted as if independent, with known parameters.",
        *notes_on_the_book,
        *dict.fromkeys(spec.estimator.capital_note for spec in specs),
    ]
    notes = [note for note in notes if note]
    return annotated(pd.DataFrame(columns), notes, shock=totals["fitted"].shock)
