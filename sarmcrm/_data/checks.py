"""Checks on the rows that are kept: what would make a fit meaningless, or weaken it."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.columns import column, is_missing, plain
from sarmcrm._data.formula import Formula
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.report import Entry, Rows, counted, listed
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array


def refuse_conflicts(policies: Rows, claims: Rows, policy: Array, names: Collection[Any]) -> None:
    """A column that both tables hold must agree, or the severity side could mean either."""
    for name in names:
        if name in policies.keys or name not in policies.frame or name not in claims.frame:
            continue
        ours, theirs = column(policies, name).iloc[policy], column(claims, name)
        absent = is_missing(ours), is_missing(theirs)
        differs, both = absent[0] != absent[1], ~(absent[0] | absent[1])
        left, right = (plain(series[both]).to_numpy() for series in (ours, theirs))
        if left.dtype.kind in "bif" and right.dtype.kind in "bif":
            differs[both] = ~np.isclose(left, right, rtol=1e-12, atol=0)
        else:
            differs[both] = left.astype(object) != right.astype(object)
        claims.refuse(
            differs,
            f"Both tables have a column {name!r}, and its value differs from the policy's",
            "Drop or rename it in one of them, so that it is clear which is meant.",
        )


def refuse_claimless_levels(
    formula: Formula, policies: Rows, claim_columns: Collection[Any]
) -> None:
    """The severity formula has learnt its levels from the claims, and must cover every policy."""
    for factor in formula.factors.values():
        if factor.levels is not None and not {*factor.columns.values()} & {*claim_columns}:
            factor.values(
                policies,
                "but no claims there, so its severity cannot be estimated. Merge it with another "
                "level, or leave the factor out of sev_formula.",
            )


def refuse_impossible_amounts(portfolio: Portfolio, claims: Rows, name: str) -> None:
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
    exact = amounts[~portfolio.censored]
    if not len(exact) or np.ptp(exact) <= 1e-9 * exact[0]:
        raise DataError(
            f"The amounts {name!r} are all equal, or at their limit "
            f"({counted(len(amounts), 'claim')}), so there is no severity law to fit. Check the "
            "column, or fit the counts alone."
        )


def heaped_amounts(portfolio: Portfolio, name: str) -> Iterator[Entry]:
    exact = portfolio.amounts[~portfolio.censored]
    values, repeats = np.unique(exact, return_counts=True)
    heaps = np.flatnonzero(repeats >= max(5, 0.02 * len(exact)))
    heaps = heaps[np.argsort(-repeats[heaps], kind="stable")]
    if (total := int(repeats[heaps].sum())) >= 0.2 * len(exact):
        reason = (
            f"{name!r} is heaped, with {total / len(exact):.0%} of the amounts on "
            f"{counted(len(heaps), 'value')}. The model is continuous, so its misfit can pose as "
            "dependence; consider pricing fixed amounts apart"
        )
        yield Entry("found", "claim", total, reason, f"amounts {listed(values[heaps])}")


def lookalike_levels(
    formula: Formula, values: Mapping[str, Array], unit: str, checked: Collection[str] = ()
) -> Iterator[Entry]:
    """Only a warning, since codes such as 'a' and 'A' can truly differ."""
    for code, factor in formula.factors.items():
        if factor.levels is None or code in checked:
            continue
        texts = (unicodedata.normalize("NFKC", str(level)) for level in factor.levels)
        alike = pd.Index(["".join(text.casefold().split()) for text in texts]).duplicated(False)
        if alike.any():
            reason = (
                f"the levels {listed(pd.Index(factor.levels, dtype=object)[alike])} of {code!r} "
                "differ only in case, spaces or encoding, and are fitted apart. If they mean the "
                "same, write them the same way"
            )
            yield Entry("found", unit, int(alike[values[code]].sum()), reason)


def claimless_count_levels(
    formula: Formula, values: Mapping[str, Array], counts: Array
) -> Iterator[Entry]:
    for code, factor in formula.factors.items():
        if factor.levels is None:
            continue
        empty = np.bincount(values[code], counts, len(factor.levels)) == 0
        if empty.any():
            levels = pd.Index(factor.levels, dtype=object)[empty]
            reason = (
                f"the level {listed(levels)} of {code!r} has no claims, so its coefficient "
                "diverges and its premium is zero. Merge it with another level"
            )
            yield Entry("found", "policy", int(empty[values[code]].sum()), reason)
