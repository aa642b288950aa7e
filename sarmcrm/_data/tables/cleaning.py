"""Deciding which rows to fit: the treatments of orphans, mismatches, and missing values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from sarmcrm._data.columns import column, is_missing
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.report import Entry
from sarmcrm._data.rows import Rows, listed
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array, ColumnName, Numeric

_CHOICES = {
    "orphans": ("raise", "drop"),
    "mismatch": ("raise", "recount", "keep"),
    "nonpositive": ("raise", "drop"),
    "missing": ("drop", "raise"),
}
MAX_COUNT = 10_000_000  # on one policy; a larger count is taken for a mistake
# A mismatch is put down to a pattern only if it shows on this many policies. The pattern of
# payments also needs this share of the claimants. Fewer could be stray errors.
_FEWEST_FOR_A_PATTERN = 5
_LEAST_SHARE_WITH_PAYMENTS = 0.2


@dataclass(frozen=True)
class Treatments:
    """What to do about each kind of fault in the tables, as the user's keywords chose."""

    orphans: str = "raise"
    mismatch: str = "raise"
    nonpositive: str = "raise"
    missing: str = "drop"

    def __post_init__(self) -> None:
        for keyword, choices in _CHOICES.items():
            value = getattr(self, keyword)
            if value not in choices:
                raise ValueError(f"{keyword} must be one of {listed(choices)}, not {value!r}.")


class Cleaning:
    """Masks of the rows that are still kept, and a record of what was done to the others."""

    def __init__(self, policies: Rows, claims: Rows, policy: Array, treatments: Treatments) -> None:
        self.policies = policies
        self.claims = claims
        self.policy = policy
        self.treatments = treatments
        self.keep_policy = np.ones(len(policies), dtype=bool)
        self.keep_claim = np.ones(len(claims), dtype=bool)
        self.entries: list[Entry] = []

    def record(self, action: str, rows: Rows, mask: Array, reason: str) -> None:
        if mask.any():
            entry = Entry(action, rows.noun, rows.number(mask), reason, rows.examples(mask))
            self.entries.append(entry)

    def _drop_claims(self, mask: Array, reason: str) -> None:
        self.record("dropped", self.claims, mask & self.keep_claim, reason)
        self.keep_claim &= ~mask

    def _drop_policies(self, mask: Array, reason: str) -> None:
        self.record("dropped", self.policies, mask & self.keep_policy, reason)
        self.keep_policy &= ~mask
        self._drop_claims(mask[self.policy], "their policy was dropped")

    def _claims_per_policy(self, mask: Array) -> Array:
        repeats = np.broadcast_to(self.claims.repeats, mask.shape)[mask]
        return np.bincount(self.policy[mask], repeats, len(self.policies)).astype(np.intp)

    def orphans(self) -> None:
        orphan = self.policy < 0
        if self.treatments.orphans == "raise":
            self.claims.refuse(
                orphan,
                f"The key {listed(self.claims.keys)} matches no policy",
                "Add the policies, or pass orphans='drop'.",
            )
        self._drop_claims(orphan, "orphans, with no policy row")

    def missing(
        self,
        rows: Rows,
        responses: Mapping[ColumnName, Array],
        names: Collection[ColumnName],
        factors: Collection[Factor],
        seen: Rows,
    ) -> None:
        """Drop or refuse the `rows`, policies or claims, that lack a value.

        `responses` marks the gaps in the left-hand side. The columns `names` must be complete,
        and the `factors` must be defined on `seen`, which has the same rows with their columns.
        """
        if rows is self.policies:
            keep, drop = self.keep_policy, self._drop_policies
        else:
            keep, drop = self.keep_claim, self._drop_claims
        gaps = dict(responses)
        for factor in factors:
            undefined, filled = factor.missing(seen)
            for name, absent in undefined.items():
                gaps[name] = absent | gaps.get(name, False)
            if filled.any() and not factor.handles_gaps:
                reason = f"{factor.code!r} gives a value where its column is missing"
                self.record("kept", rows, filled, reason)
                warn(f"{self.entries[-1]} Use fillna() to choose that value.", DataWarning)
        gaps |= {name: is_missing(column(rows, name)) for name in names}
        for name, absent in gaps.items():
            absent = absent & keep  # `drop` updates this mask in place
            if not absent.any():
                continue
            if self.treatments.missing == "raise":
                remedy = "Fill the values in, or pass missing='drop'."
                rows.refuse(absent, f"Column {name!r} is missing", remedy)
            drop(absent, f"{name!r} is missing")
            warn(
                f"Dropped {rows.describe(absent)}, where {name!r} is missing. See data_report, or "
                "pass missing='raise' to refuse such rows.",
                DataWarning,
            )

    def counts(self, stated: Array | None, name: str) -> Array:
        """The counts to fit, once the `stated` ones are reconciled with the claim rows."""
        rows = self._claims_per_policy(self.keep_claim)
        if stated is None:
            return rows
        stated = np.where(self.keep_policy, stated, 0)
        label = f"The count {name!r}"
        remedy = "It must be the whole number of a policy's claims."
        self.policies.refuse(stated < 0, f"{label} is negative", remedy)
        self.policies.refuse(stated != np.floor(stated), f"{label} is fractional", remedy)
        self.policies.refuse(stated > MAX_COUNT, f"{label} is above {MAX_COUNT:,}", remedy)
        differs = stated != rows
        reason = f"{name!r} differs from the number of claim rows"
        hint = _likely_cause(stated, rows)
        if hint and self.treatments.mismatch != "raise":
            warn(f"The count {reason}. {hint}", DataWarning)
            as_a_clause = hint[0].lower() + hint[1:-1]  # without its capital and its full stop
            self.record("found", self.policies, differs, as_a_clause)
        if self.treatments.mismatch == "recount":
            self.record("recounted", self.policies, differs, reason)
            return rows
        if self.treatments.mismatch == "raise":
            remedy = hint or (
                "Pass mismatch='recount' to count the rows, or mismatch='keep' to keep the "
                "counts and treat absent amounts as missing at random."
            )
            self.policies.refuse(differs, f"The count {reason}", remedy)
        self.policies.refuse(
            stated < rows,
            f"{label} is below the number of claim rows",
            "mismatch='keep' only allows for absent amounts: pass mismatch='recount'.",
        )
        self.record("kept", self.policies, differs, f"{reason}; absent amounts count as missing")
        return stated.astype(np.int64)

    def counts_before_dropping(self, stated: Array | None, amounts: Array) -> Array:
        """Each policy's count as the fit would take it, or NaN if neither table gives one."""
        owned = self.policy >= 0
        unpaid = self._claims_per_policy(owned & (amounts <= 0))
        rows = self._claims_per_policy(owned).astype(float)
        if stated is not None and self.treatments.mismatch != "recount":
            rows = np.where(np.isnan(stated) & (rows == 0), np.nan, np.fmax(stated, rows))
        return rows - unpaid

    def nonpositive(self, amounts: Array, counts: Array, name: str) -> Array:
        """Drop or refuse amounts of zero or less, and return the counts without those claims."""
        empty = (amounts <= 0) & self.keep_claim
        if self.treatments.nonpositive == "raise":
            self.claims.refuse(
                empty,
                f"The amount {name!r} is zero or negative",
                "Pass nonpositive='drop' to treat those as no claims, and lower their counts.",
            )
        amounts = amounts * self.claims.repeats
        dropped = amounts[empty].sum()
        kept = np.nansum(amounts[self.keep_claim & ~empty])
        reason = (
            f"{name!r} is nonpositive, so the count was lowered too. They add up to {dropped:,.2f}"
        )
        if dropped < 0 < kept:
            reason += (
                f", or {-dropped / kept:.1%} of the rest, and the premium gives no credit for them"
            )
        self._drop_claims(empty, reason)
        return counts - self._claims_per_policy(empty)

    def weightless(self, weights: Numeric, label: str) -> None:
        """Refuse fractional weights, and drop the policies whose weight is zero."""
        weights = np.where(self.keep_policy, weights, 1)
        remedy = "A weight is the number of identical policies. For a duration, use exposure=."
        self.policies.refuse(weights != np.floor(weights), f"{label} is fractional", remedy)
        if not weights.all():
            self._drop_policies(weights == 0, "a weight of zero")

    def zero_exposure(self, exposure: Numeric, counts: Array, name: ColumnName) -> None:
        idle = (exposure == 0) & self.keep_policy
        self.policies.refuse(
            idle & (counts > 0),
            f"There are claims, but the exposure {name!r} is zero",
            "Correct the exposure, or remove those policies and their claims.",
        )
        self._drop_policies(idle, "zero exposure and no claims")

    def refuse_if_empty(self) -> None:
        if not self.keep_claim.any():
            history = "".join(f" {entry}" for entry in self.entries)
            raise DataError(f"There are no claims left to fit a severity to.{history}")


def _likely_cause(stated: Array, rows: Array) -> str:
    """A hint if the mismatch has one of two patterns that no treatment mends, or else ""."""
    if np.sum(stated > 1) >= _FEWEST_FOR_A_PATTERN and rows.max() == 1:
        return (
            "No policy has more than one row, as if the amounts were totals by policy. This model "
            "needs one row per claim, and totals would be priced as single claims. Use TotalsCRM."
        )
    claiming = stated > 0
    many = max(_FEWEST_FOR_A_PATTERN, _LEAST_SHARE_WITH_PAYMENTS * claiming.sum())
    if np.sum(rows > stated) >= many and not rows[~claiming].any():
        return (
            "Many policies have more rows than claims, as if the rows were payments. If so, add "
            "them up by claim first. If each row is a claim, use mismatch='recount'."
        )
    return ""
