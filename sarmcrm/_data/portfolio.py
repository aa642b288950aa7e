"""The checked arrays that estimation works on."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sarmcrm._arrays import at_rows, group_members, group_starts
from sarmcrm._data.design.matrix import Design
from sarmcrm._typing import Array, Numeric


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Policies and their claims.

    `policy` is each claim's row among the policies. Claims are sorted by it, and within a policy
    keep the user's order. A policy stands for `weights` identical ones. Offsets, weights and
    policy terms are scalars where they are not in use. Where `limit_is_amount_so_far`, a claim at
    its limit is still open, and that limit is no term of its policy. A claim row stands for
    `repeats` claims of its policy, which is more than 1 where it holds their average.
    """

    counts: Array
    count_design: Design
    count_offset: Numeric
    policy: Array
    amounts: Array
    severity_design: Design
    severity_offset: Numeric = 0.0
    deductible: Numeric = 0.0
    limit: Numeric = np.inf
    weights: Numeric = 1.0
    limit_is_amount_so_far: bool = False
    repeats: Numeric = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @cached_property
    def claim_rows(self) -> Array:
        """The number of claim rows of each policy, which can fall short of its count."""
        return np.bincount(self.policy, minlength=len(self.counts))

    @cached_property
    def known_claims(self) -> Array:
        """The number of claims that each policy's rows stand for."""
        if not np.ndim(self.repeats):
            return self.claim_rows
        return self.sum_by_policy(np.ones(len(self.policy))).astype(np.intp)

    def sum_by_policy(self, values: Array) -> Array:
        """The sum over each policy's claims, from one value per claim row."""
        return np.bincount(self.policy, values * self.repeats, len(self.counts))

    @cached_property
    def claimants(self) -> Array:
        """The policies that have claim rows."""
        return np.flatnonzero(self.claim_rows)

    @cached_property
    def claimant(self) -> Array:
        """Each claim's position in `claimants`."""
        return np.repeat(np.arange(len(self.claimants)), self.claim_rows[self.claimants])

    @cached_property
    def first_claims(self) -> Array:
        """Each claimant's first claim."""
        return group_starts(self.claim_rows[self.claimants])

    @cached_property
    def claim_weights(self) -> Array:
        return np.broadcast_to(at_rows(self.weights, self.policy) * self.repeats, self.policy.shape)

    @cached_property
    def policy_total(self) -> int:
        return int(np.sum(np.broadcast_to(self.weights, self.counts.shape)))

    @cached_property
    def claim_total(self) -> int:
        return int(np.sum(self.weights * self.known_claims))

    @cached_property
    def count_design_by_claim(self) -> Design:
        return self.count_design.take(self.policy)

    @cached_property
    def count_design_by_claimant(self) -> Design:
        return self.count_design.take(self.claimants)

    @cached_property
    def claim_level_columns(self) -> Array:
        """The columns of the severity design that vary within some policy."""
        of_first = self.severity_design.take(self.first_claims[self.claimant])
        return self.severity_design.differing_columns(of_first)

    @cached_property
    def severity_design_by_claimant(self) -> Design:
        """One row per claimant, with zeros in the `claim_level_columns`."""
        return self.severity_design.take(self.first_claims).without(self.claim_level_columns)

    @cached_property
    def log_amounts(self) -> Array:
        return np.log(self.amounts)

    @cached_property
    def censored(self) -> Array:
        return self.amounts >= self.limit

    @cached_property
    def is_open(self) -> Array:
        """Marks the claims whose amount so far is all that is known."""
        return self.censored & self.limit_is_amount_so_far

    def on_policy_terms(self) -> Portfolio:
        """The same claims with only their policies' limits, for the law of their ultimate size."""
        return replace(self, limit=np.inf) if self.limit_is_amount_so_far else self

    def fingerprint(self) -> str:
        """A digest of the responses that ignores row order, to tell if two fits share data."""
        weights = np.broadcast_to(self.weights, self.counts.shape)
        policies_by_count = np.bincount(self.counts, weights).astype(np.int64)
        digest = hashlib.sha256(policies_by_count.tobytes())
        limits_reached = np.where(self.censored, self.limit, 0.0)
        for values in (self.amounts, self.deductible, limits_reached):
            by_claim = np.broadcast_to(values, self.amounts.shape)
            digest.update(np.sort(by_claim).tobytes())
        return digest.hexdigest()[:16]

    def with_claims(self, claims: Array) -> Portfolio:
        """The same policies with only the given claims, whose positions must be increasing."""
        by_claim = ("policy", "amounts", "severity_offset", "deductible", "limit", "repeats")
        chosen = {name: at_rows(getattr(self, name), claims) for name in by_claim}
        return replace(self, severity_design=self.severity_design.take(claims), **chosen)

    def take(self, policies: Array) -> Portfolio:
        """The given policies, repeats allowed, each with all its claims."""
        claims, policy = group_members(self.claim_rows, policies)
        by_policy = ("counts", "count_offset", "weights")
        chosen = {name: at_rows(getattr(self, name), policies) for name in by_policy}
        design = self.count_design.take(policies)
        return replace(self.with_claims(claims), policy=policy, count_design=design, **chosen)
