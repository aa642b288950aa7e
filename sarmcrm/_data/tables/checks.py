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

# Two amounts count as the same if rounding to cents, or to a float32, can explain the difference.
_HALF_A_CENT = 0.00501  # with a margin, so that exactly half a cent passes
_FLOAT32 = 2e-7  # relative; enough for both amounts to be off by a float32's 6e-8
_MOST_ROUNDING = 1e-4  # relative; if amounts are given in millions, 0.005 is real money


def refuse_conflicts(
    policies: Rows, claims: Rows, policy: Array, names: Collection[ColumnName]
) -> None:
    """A column that both tables hold must agree, or the severity side could mean either."""
    for name in names:
        if name in policies.keys or name not in policies.frame or name not in claims.frame:
            continue
        ours = column(policies, name).iloc[policy]
        theirs = column(claims, name)
        ours_absent = is_missing(ours)
        theirs_absent = is_missing(theirs)
        differs = ours_absent != theirs_absent
        both = ~(ours_absent | theirs_absent)
        left = plain(ours[both], exact=True).to_numpy()
        right = plain(theirs[both], exact=True).to_numpy()
        if left.dtype.kind in "bif" and right.dtype.kind in "bif":
            # The last digits may differ, as when one table has been through a text file.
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
    """Each policy's level in the severity's factors, where the policy table determines it.

    Those levels were learnt from the claims, so a policy in a level without claims is refused.
    """
    reason = (
        "but no claims there, so its severity cannot be estimated. Merge it with another level, "
        "use shrink() without any by= on it, or leave the factor out of sev_formula."
    )
    found = {}
    for code, factor in severity.factors.items():
        if factor.levels is None or not factor.reads_only_from(policies) or not factor.by_row:
            continue
        # The count formula's codes serve if it has the same factor, unless that depends on what
        # it learnt from its own rows.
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
    """Put amounts on their limit if within rounding of it, and on a deductible just above them."""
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
    if not len(exact) or np.ptp(exact) <= 1e-9 * exact[0]:  # equal but for rounding
        raise DataError(
            f"The amounts {name!r} are all equal, or at their limit "
            f"({counted(portfolio.known_claims.sum(), 'claim')}), so there is no severity law to "
            "fit. Check the column, or fit the counts alone."
        )
