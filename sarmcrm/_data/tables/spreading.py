"""Taking in one table with a count and a total per policy.

Each total becomes one claim row, which holds the average and stands for all the policy's claims.
So the checks, the sums and the GLMs for two tables serve here too. Only what reads a claim's own
size must be refused.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import numbers
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.parsing import parse_formula
from sarmcrm._data.rows import REPEATS, ROW_KEY, Rows
from sarmcrm._data.tables.cleaning import MAX_COUNT
from sarmcrm._data.tables.raw import RawTables, keyed_rows
from sarmcrm._data.tables.subset import Subset, chosen_rows
from sarmcrm._exceptions import DataError


def from_totals(
    formula: str,
    data: Any,
    sev_formula: str,
    nonpositive: str,
    subset: Any,
    caller: Mapping[str, Any],
) -> RawTables:
    rows = keyed_rows(data, "data", "policy", ())
    count = parse_formula(formula, [rows], caller)
    severity = parse_formula(sev_formula, [rows], caller)
    if count.response is None or severity.response is None:
        raise DataError(
            "Both formulas need a left-hand side: the count, as in 'n ~ age', and the total, as "
            "in 'total ~ age'."
        )
    if severity.response.bare_column is None or severity.response.bare_column in severity.columns:
        raise DataError(
            f"The total {severity.response.code!r} must be a plain column, on the left-hand side "
            "only. Compute it first."
        )
    chosen = None
    if subset is not None:
        chosen = Subset(chosen_rows(rows, subset), np.empty(0, bool))
        rows = rows.own_copy(chosen.policies)
    policies, claims = spread_totals(rows, count.response, severity.response, nonpositive)
    if not len(claims) and not np.any(count.response.response(rows)):
        raise DataError("No policy has a claim, so there is no severity to fit.")
    return RawTables(policies, claims, count, severity, subset=chosen)


def spread_totals(rows: Rows, count: Factor, total: Factor, nonpositive: str) -> tuple[Rows, Rows]:
    """The policies with a key, and a row for each claimant that holds its average claim."""
    name = total.bare_column
    counts = numbers(count.response(rows), rows, f"The count {count.code!r}")
    totals = numbers(total.response(rows), rows, f"The total {name!r}", allow_inf=True)
    remedy = "Correct it, or leave out those rows."
    rows.refuse(np.isinf(totals), f"The total {name!r} is infinite", remedy)
    rows.refuse(
        np.isnan(totals),
        f"The total {name!r} is missing",
        "Write 0 for a policy without claims, as fillna(0) does, and leave out the others.",
    )
    rows.refuse(
        (counts == 0) & (totals != 0),
        f"The total {name!r} is not zero, but the count {count.code!r} is,",
        "Correct one of the two, or leave out those rows.",
    )
    if nonpositive != "drop":
        remedy = "Correct it, or pass nonpositive='drop' to count those as policies without claims."
        rows.refuse(totals < 0, f"The total {name!r} is negative", remedy)
        problem = f"There are claims, but the total {name!r} is zero, as when they closed unpaid,"
        rows.refuse((counts > 0) & (totals == 0), problem, remedy)

    # An invalid count gets no rows here. The later checks refuse it with a message of its own.
    is_count = (counts >= 0) & (counts <= MAX_COUNT) & (counts == np.floor(counts))
    policy = np.flatnonzero(is_count & (counts > 0))
    # Later messages name rows by this key, so it is the user's own label where that can serve.
    index = rows.frame.index
    can_serve = (
        index.nlevels == 1 and index.is_unique and index.inferred_type in ("integer", "string")
    )
    keys = index.to_numpy() if can_serve and not index.hasnans else np.arange(len(rows))
    rows.frame[ROW_KEY] = keys
    claims = pd.DataFrame({ROW_KEY: keys[policy], name: totals[policy] / counts[policy]})
    claims[REPEATS] = counts[policy].astype(np.intp)
    return replace(rows, keys=(ROW_KEY,)), Rows(claims, "claim", (ROW_KEY,))
