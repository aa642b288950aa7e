"""Choosing the amounts that get a mass of their own, and finding the claims on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.rows import listed
from sarmcrm._data.tables.checks import is_within_rounding
from sarmcrm._data.tables.mistakes import repeated_amounts
from sarmcrm._exceptions import DataError

# "auto" takes an amount only if it is common both in number and as a share of the claims. The
# number keeps out chance repeats in a small book, and the share those in a large one.
_LEAST_CLAIMS = 20
_LEAST_SHARE = 0.01
_MOST_AMOUNTS = 100  # "auto" stays below this too, as each of its amounts holds over 1% of claims


def on_fixed_amounts(data: Portfolio, fixed: Sequence[float]) -> Portfolio:
    """Move every amount that is within rounding of a fixed amount onto that amount."""
    amounts = data.amounts
    movable = ~data.censored & ~np.isin(amounts, fixed)
    for amount in fixed:
        near = movable & is_within_rounding(amounts, amount) & (amount >= data.deductible)
        amounts = np.where(near, amount, amounts)
    return data if np.array_equal(amounts, data.amounts) else replace(data, amounts=amounts)


def choose_fixed_amounts(given: str | Sequence[float] | None, data: Portfolio) -> tuple[float, ...]:
    if given is None:
        return ()
    if isinstance(given, str):
        if given != "auto":
            raise ValueError(f"fixed_amounts must be 'auto' or a list of amounts, not {given!r}.")
        common, _ = repeated_amounts(data, _LEAST_CLAIMS, _LEAST_SHARE)
        fixed = np.sort(common)
    else:
        fixed = np.unique(np.asarray(given, dtype=float))
        if not np.all((fixed > 0) & np.isfinite(fixed)) or len(fixed) > _MOST_AMOUNTS:
            raise ValueError(
                f"fixed_amounts must be up to {_MOST_AMOUNTS} positive, finite amounts."
            )
    amounts = on_fixed_amounts(data, fixed.tolist()).amounts[~data.censored]
    unheld = fixed[~np.isin(fixed, amounts)]
    if len(unheld):
        raise DataError(
            f"No claim below its limit has the fixed amount {listed(unheld)}. Correct it, or pass "
            "fixed_amounts='auto'."
        )
    for_the_family = amounts[~np.isin(amounts, fixed)]
    if len(np.unique(for_the_family)) < 2:
        raise DataError(
            "The fixed amounts leave no claims to fit the severity family to. List fewer."
        )
    return tuple(fixed.tolist())
