"""Warnings about rows whose price does not mean what the user is likely to think."""

from __future__ import annotations

import numpy as np

from sarmcrm._analysis.pricing.priced_rows import PricedRows
from sarmcrm._data.formulas.smooths import SmoothBlock
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import DataWarning, ExtrapolationWarning, silenced, warn


def warn_of_doubtful_rows(new: NewRows, priced: PricedRows) -> None:
    if new.count_design is None and priced.complete.any():  # the rows are not the fitted ones
        _warn_of_named_perils(new, priced)
        _warn_of_gaps(new, priced)


def _warn_of_named_perils(new: NewRows, priced: PricedRows) -> None:
    reader = new.reader
    named = [name for name in reader.peril_columns if name in new.rows.frame]
    named = [name for name in named if reader.severity.takes_as_labels(name)]
    if named and priced.question.which in ("mean", "var"):
        warn(
            f"These rows give {listed(named)}, so all their claims are priced as of that kind, at "
            "the frequency of all kinds together. Drop the column for the policy's premium. For "
            "the premium of one peril, fit each peril by itself.",
            DataWarning,
        )


def _warn_of_gaps(new: NewRows, priced: PricedRows) -> None:
    for formula, is_used in (new.reader.count, priced.count), (new.reader.severity, priced.claims):
        for block in formula.blocks if is_used else ():
            if not isinstance(block, SmoothBlock) or not block.spline.gaps:
                continue
            factors = [formula.factors[code] for code in block.factors]
            if any(factor.reads_any_of(new.absent_claim_columns) for factor in factors):
                continue
            rows = new.rows.where(priced.complete)
            with silenced():
                values = {factor.code: factor.values(rows) for factor in factors}
            x, own = np.full(len(rows), np.nan), block.rows_of(values)
            x[own] = values[block.factors[0]][own, 0]
            for low, high in block.spline.gaps:
                margin = (high - low) / 20  # so near to the data, the curve still rests on them
                is_inside = (low + margin < x) & (x < high - margin)
                if is_inside.any():
                    warn(
                        f"{block.term!r} was fitted to no value between {low:.6g} and {high:.6g}. "
                        f"For {rows.describe(is_inside)} the curve is a guess, and its interval "
                        "is too narrow. Check those prices by other means.",
                        ExtrapolationWarning,
                    )
