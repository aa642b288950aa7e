"""The checked arrays that estimation works on."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sarmcrm._typing import Array, Numeric


def at_rows(values: Numeric, rows: Array | slice) -> Numeric:
    """Rows of an array; a scalar stands for all rows."""
    if np.ndim(values) == 2 and not isinstance(rows, slice):
        return values.T.take(rows, axis=1).T  # designs are stored by column
    return values[rows] if np.ndim(values) else values


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Policies and their claims.

    `policy` is each claim's row among the policies. Claims are sorted by it, and within a policy
    keep the user's order. Offsets and policy terms are scalars where they are not in use.
    """

    counts: Array
    freq_design: Array
    freq_offset: Numeric
    policy: Array
    amounts: Array
    sev_design: Array
    sev_offset: Numeric = 0.0
    deductible: Numeric = 0.0
    limit: Numeric = np.inf

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.flags.writeable = False

    @cached_property
    def sizes(self) -> Array:
        """The number of claim rows of each policy, which can fall short of its count."""
        return np.bincount(self.policy, minlength=len(self.counts))

    @cached_property
    def claimants(self) -> Array:
        """The policies that have claim rows."""
        return np.flatnonzero(self.sizes)

    @cached_property
    def claimant(self) -> Array:
        """Each claim's position in `claimants`."""
        return np.repeat(np.arange(len(self.claimants)), self.sizes[self.claimants])

    @cached_property
    def freq_design_by_claim(self) -> Array:
        return at_rows(self.freq_design, self.policy)

    @cached_property
    def log_amounts(self) -> Array:
        return np.log(self.amounts)

    @cached_property
    def censored(self) -> Array:
        return self.amounts >= self.limit

    def fingerprint(self) -> str:
        """A digest of the responses that ignores row order, to tell if two fits share data."""
        digest = hashlib.sha256(np.bincount(self.counts).tobytes())
        for values in (self.amounts, self.deductible, np.where(self.censored, self.limit, 0.0)):
            digest.update(np.sort(np.broadcast_to(values, self.amounts.shape)).tobytes())
        return digest.hexdigest()[:16]

    def with_claims(self, claims: Array) -> Portfolio:
        """The same policies with only the given claims, in increasing order."""
        by_claim = ("policy", "amounts", "sev_design", "sev_offset", "deductible", "limit")
        return replace(self, **{name: at_rows(getattr(self, name), claims) for name in by_claim})

    def take(self, policies: Array) -> Portfolio:
        """The given policies, repeats allowed, each with all its claims."""
        claims, policy = members(self.sizes, policies)
        by_policy = ("counts", "freq_design", "freq_offset")
        chosen = {name: at_rows(getattr(self, name), policies) for name in by_policy}
        return replace(self.with_claims(claims), policy=policy, **chosen)


def members(sizes: Array, chosen: Array) -> tuple[Array, Array]:
    """The chosen groups' rows in a table sorted by group, and each row's place in `chosen`."""
    owner = np.repeat(np.arange(len(chosen)), sizes[chosen])
    jump = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
    return np.arange(len(owner)) + jump[owner], owner
