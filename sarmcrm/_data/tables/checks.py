"""Checks on the rows that are kept: what would make a fit meaningless."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.rows import Rows, counted
from sarmcrm._exceptions import DataError, silenced
from sarmcrm._typing import Array, ColumnName, Numeric

_HALF_A_CENT = 0.00501
_FLOAT32 = 2e-7  # its relative rounding, twice over
_MOST_ROUNDING = 1e-4  # relative; in amounts that are given in millions, a cent is no rounding


def refuse_conflicts(
    policies: Rows, claims: Rows, policy: Array, names: Collection[ColumnName]
) -> None:
    """A column that both tables hold must agree, or the severity side could mean either."""
    for name in names:
        if name in policies.keys or name not in policies.frame or name not in claims.frame:
            continue
        ours, theirs = column(policies, name).iloc[policy], column(claims, name)
        ours_absent, theirs_absent = is_missing(ours), is_missing(theirs)
        differs = ours_absent != theirs_absent
        both = ~(ours_absent | theirs_absent)
        left, right = (plain(series[both], exact=True).to_numpy() for series in (ours, theirs))
        if left.dtype.kind in "bif" and right.dtype.kind in "bif":
            differs[both] = ~np.isclose(left, right, rtol=1e-12, atol=0)
        else:
            differs[both] = left.astype(object) != right.astype(object)
        claims.refuse(
            differs,
            f"Both tables have a column {name!r}, and its value differs from the policy's",
            "Drop or rename it in one of them, so that it is clear which is meant.",
        )


def severity_levels_by_policy(
    severity: Formula, policies: Rows, count: Formula, count_values: Mapping[str, Array]
) -> dict[str, Array]:
    """The severity formula has learnt its levels from the claims, and must cover every policy."""
    reason = (
        "but no claims there, so its severity cannot be estimated. Merge it with another level, "
        "use shrink(), or leave the factor out of sev_formula."
    )
    found = {}
    for code, factor in severity.factors.items():
        of_policies = set(factor.columns.values()) <= set(policies.frame)
        if factor.levels is None or not of_policies or not factor.by_row:
            continue
        twin = count.factors.get(code)
        if twin and twin.levels == factor.levels and not any(factor.learnt or ()):
            found[code] = count_values[code]
        else:
            with silenced():
                found[code] = factor.values(policies, reason)
    return found


def is_within_rounding(amounts: Numeric, of: Numeric) -> Array:
    rounding = np.minimum(_HALF_A_CENT + _FLOAT32 * amounts, _MOST_ROUNDING * amounts)
    return np.abs(amounts - of) <= rounding


def on_their_terms(amounts: Array, deductible: Numeric, limit: Numeric) -> Array:
    """An amount within rounding of its limit is censored, and none is just below its deductible."""
    just_below = (amounts < deductible) & is_within_rounding(amounts, deductible)
    amounts = np.where(just_below, deductible, amounts)
    return np.where(is_within_rounding(amounts, limit), limit, amounts)


def refuse_amounts_outside_terms(portfolio: Portfolio, claims: Rows, name: str) -> None:
    amounts = portfolio.amounts
    claims.refuse(
        amounts < portfolio.deductible,
        f"The amount {name!r} is below its deductible",
        "The amount must be the loss, not the payment: add the deductible to payments. If small "
        "losses were recorded anyway, leave deductible= out.",
    )
    claims.refuse(
        amounts > portfolio.limit,
        f"The amount {name!r} is above its limit",
        "Give the limit on the scale of the loss, and cap the amounts at it. If the losses were "
        "recorded in full, leave limit= out.",
    )


def refuse_equal_amounts(portfolio: Portfolio, name: str) -> None:
    amounts = portfolio.amounts
    exact = amounts[~portfolio.censored]
    if not len(exact) or np.ptp(exact) <= 1e-9 * exact[0]:
        raise DataError(
            f"The amounts {name!r} are all equal, or at their limit "
            f"({counted(len(amounts), 'claim')}), so there is no severity law to fit. Check the "
            "column, or fit the counts alone."
        )
