"""Deciding which rows to fit: the treatments of orphans, mismatches, and missing values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sarmcrm._data.columns import column, is_missing
from sarmcrm._data.report import Entry, Rows, listed
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array, Numeric

_CHOICES = {
    "orphans": ("raise", "drop"),
    "mismatch": ("raise", "recount", "keep"),
    "nonpositive": ("raise", "drop"),
    "missing": ("drop", "raise"),
}
_MAX_COUNT = 10_000_000


@dataclass(frozen=True)
class Treatments:
    orphans: str
    mismatch: str
    nonpositive: str
    missing: str

    def __post_init__(self) -> None:
        for keyword, choices in _CHOICES.items():
            if (value := getattr(self, keyword)) not in choices:
                raise ValueError(f"{keyword} must be one of {listed(choices)}, not {value!r}.")


class Cleaning:
    """Masks of the rows still in, with a record of each one taken out."""

    def __init__(self, policies: Rows, claims: Rows, policy: Array, treatments: Treatments) -> None:
        self.policies, self.claims, self.policy = policies, claims, policy
        self.treatments = treatments
        self.keep_policy = np.ones(len(policies), dtype=bool)
        self.keep_claim = np.ones(len(claims), dtype=bool)
        self.entries: list[Entry] = []

    def record(self, action: str, rows: Rows, mask: Array, reason: str) -> None:
        if mask.any():
            self.entries.append(
                Entry(action, rows.noun, int(mask.sum()), reason, rows.examples(mask))
            )

    def _drop_claims(self, mask: Array, reason: str) -> None:
        self.record("dropped", self.claims, mask & self.keep_claim, reason)
        self.keep_claim &= ~mask

    def _drop_policies(self, mask: Array, reason: str) -> None:
        self.record("dropped", self.policies, mask & self.keep_policy, reason)
        self.keep_policy &= ~mask
        self._drop_claims(mask[self.policy], "their policy was dropped")

    def _claims_per_policy(self, mask: Array) -> Array:
        return np.bincount(self.policy[mask], minlength=len(self.policies))

    def orphans(self) -> None:
        orphan = self.policy < 0
        if self.treatments.orphans == "raise":
            self.claims.refuse(
                orphan,
                f"The key {listed(self.claims.keys)} matches no policy",
                "Add the policies, or pass orphans='drop'.",
            )
        self._drop_claims(orphan, "orphans, with no policy row")

    def missing(self, rows: Rows, names: Collection[Any], responses: Mapping[str, Array]) -> None:
        of_policies = rows is self.policies
        gaps = {name: np.isnan(values) for name, values in responses.items()}
        gaps |= {name: is_missing(column(rows, name)) for name in names}
        for name, absent in gaps.items():
            absent = absent & (self.keep_policy if of_policies else self.keep_claim)
            if not absent.any():
                continue
            if self.treatments.missing == "raise":
                remedy = "Fill the values in, or pass missing='drop'."
                rows.refuse(absent, f"Column {name!r} is missing", remedy)
            (self._drop_policies if of_policies else self._drop_claims)(
                absent, f"{name!r} is missing"
            )
            warn(
                f"Dropped {rows.describe(absent)}, where {name!r} is missing. See data_report, or "
                "pass missing='raise' to refuse such rows.",
                DataWarning,
            )

    def counts(self, stated: Array | None, name: str) -> Array:
        """The counts to fit, once they are squared with the claim rows."""
        rows = self._claims_per_policy(self.keep_claim)
        if stated is None:
            return rows
        stated = np.where(self.keep_policy, stated, 0)
        label, remedy = f"The count {name!r}", "It must be the whole number of a policy's claims."
        self.policies.refuse(stated < 0, f"{label} is negative", remedy)
        self.policies.refuse(stated != np.floor(stated), f"{label} is fractional", remedy)
        self.policies.refuse(stated > _MAX_COUNT, f"{label} is above {_MAX_COUNT:,}", remedy)
        differs, reason = stated != rows, f"{name!r} differs from the number of claim rows"
        if self.treatments.mismatch == "recount":
            self.record("recounted", self.policies, differs, reason)
            return rows
        if self.treatments.mismatch == "raise":
            self.policies.refuse(
                differs,
                f"The count {reason}",
                "Pass mismatch='recount' to count the rows, or mismatch='keep' to keep the counts "
                "and treat absent amounts as missing at random.",
            )
        self.policies.refuse(
            stated < rows,
            f"{label} is below the number of claim rows",
            "mismatch='keep' only allows for absent amounts: pass mismatch='recount'.",
        )
        self.record("kept", self.policies, differs, f"{reason}; absent amounts count as missing")
        return stated.astype(np.int64)

    def nonpositive(self, amounts: Array, counts: Array, name: str) -> Array:
        """The counts, less the amounts that are no claims."""
        empty = (amounts <= 0) & self.keep_claim
        if self.treatments.nonpositive == "raise":
            self.claims.refuse(
                empty,
                f"The amount {name!r} is zero or negative",
                "Pass nonpositive='drop' to treat those as no claims, and lower their counts.",
            )
        self._drop_claims(empty, f"{name!r} is nonpositive, so the count was lowered too")
        return counts - self._claims_per_policy(empty)

    def zero_exposure(self, exposure: Numeric, counts: Array, name: Any) -> None:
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
