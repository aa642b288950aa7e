"""From two raw tables to a checked portfolio, for a fit or for judging one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sarmcrm._arrays import at_rows
from sarmcrm._data.columns import column, numbers
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import Formula, columns_of
from sarmcrm._data.inputs import ALL_INPUTS, SEVERITY_INPUTS, Inputs, given_column
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader, response_name
from sarmcrm._data.report import Entry
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables import checks, mistakes
from sarmcrm._data.tables.cleaning import Cleaning, Treatments
from sarmcrm._data.tables.fitted_tables import Dropped, FittedTables, join_columns
from sarmcrm._data.tables.keys import match_claims
from sarmcrm._data.tables.raw import RawTables, attach_inputs, keyed_rows
from sarmcrm._exceptions import DataError, DataWarning, warn
from sarmcrm._typing import Array, ColumnName


@dataclass(frozen=True, eq=False)
class _CleanTables:
    """The rows that are kept. `joined` has one row per claim, with all that the severity reads."""

    policies: Rows
    claims: Rows
    joined: Rows
    counts: Array
    policy: Array
    amounts: Array
    inputs: Inputs
    claim_columns: tuple[ColumnName, ...]
    kept: Array
    claim_positions: Array
    entries: list[Entry]
    dropped: Dropped | None

    def with_designs(self, count: Design, severity: Design, amount_name: str) -> FittedTables:
        offset, deductible, limit = self.inputs.severity_terms(self.joined)
        amounts = checks.on_their_terms(self.amounts, deductible, limit)
        moved = int(np.sum(amounts != self.amounts))
        if moved:
            reason = f"{amount_name!r} is within rounding of its limit or deductible, and put on it"
            self.entries.append(Entry("rounded", "claim", moved, reason))
        portfolio = Portfolio(
            counts=self.counts,
            count_design=count,
            count_offset=self.inputs.count_offset(self.policies),
            policy=self.policy,
            amounts=amounts,
            severity_design=severity,
            severity_offset=offset,
            deductible=deductible,
            limit=limit,
            weights=self.inputs.read("freq_weights", self.policies),
            limit_is_amount_so_far=self.inputs.columns.get("limit") in self.claim_columns,
            repeats=self.claims.repeats,
        )
        checks.refuse_amounts_outside_terms(portfolio, self.claims, amount_name)
        return FittedTables(
            portfolio, self.policies, self.claims, self.kept, self.claim_positions, self.dropped
        )


def _clean(
    policies: Rows,
    claims: Rows,
    responses: tuple[Factor | None, Factor],
    factors: tuple[Collection[Factor], Collection[Factor]],
    inputs: Inputs,
    treatments: Treatments,
    needs_claims: bool = True,
) -> _CleanTables:
    """Match claims to policies, and apply the treatments.

    `responses` and `factors` each hold the count side first, and then the severity side.
    """
    for rows in (policies, claims) if needs_claims else (policies,):
        if not len(rows):
            raise DataError(f"The {rows.noun} table is empty: there are no claims to fit.")
    count_response, amount_response = responses
    count_factors, severity_factors = factors
    severity_inputs = inputs.columns_of(SEVERITY_INPUTS)
    severity_columns = list(dict.fromkeys(columns_of(severity_factors) + severity_inputs))
    claim_columns = tuple(name for name in severity_columns if name not in policies.frame)
    # A gap in a factor drops a claim if the factor reads the claim table, and else a policy.
    by_claim = [factor for factor in severity_factors if factor.reads_any_of(claim_columns)]
    by_policy = {f.code: f for f in (*count_factors, *severity_factors) if f not in by_claim}
    count_name, amount_name = map(response_name, responses)

    policy = match_claims(policies, claims)
    cleaning = Cleaning(policies, claims, policy, treatments)
    cleaning.orphans()
    owned = cleaning.keep_claim
    checks.refuse_conflicts(policies, claims.where(owned), policy[owned], severity_columns)
    amounts = numbers(amount_response.response(claims), claims, f"The amount {amount_name!r}")

    stated = None
    gaps: dict[ColumnName, Array] = {}
    if count_response is not None:
        stated = numbers(count_response.response(policies), policies, f"The count {count_name!r}")
        gaps[count_name] = np.isnan(stated)
    names = [name for name in inputs.columns.values() if name not in claim_columns]
    # A term on columns of both tables is judged by claim, but needs its policy's values in full.
    names += [name for name in columns_of(by_claim) if name not in claim_columns]
    cleaning.missing(policies, gaps, names, by_policy.values(), policies)
    dropped = None
    if (is_dropped := ~cleaning.keep_policy).any():  # their claims stay in their holders' records
        own_counts = cleaning.counts_before_dropping(stated, amounts)
        dropped = Dropped(
            policies.frame[is_dropped], own_counts[is_dropped], np.flatnonzero(is_dropped)
        )
    counts = cleaning.counts(stated, count_name)
    counts = cleaning.nonpositive(amounts, counts, amount_name)
    cleaning.weightless(inputs.read("freq_weights", policies), inputs.label("freq_weights"))
    exposure = inputs.read("exposure", policies)
    cleaning.zero_exposure(exposure, counts, inputs.columns.get("exposure"))

    # Claims with gaps go last. They still happened, so they stay in their policies' counts.
    keyless = replace(policies, keys=())
    seen = join_columns(keyless, claims, policy, columns_of(by_claim), claim_columns)
    names = [name for name in severity_inputs if name in claim_columns]
    cleaning.missing(claims, {amount_name: np.isnan(amounts)}, names, by_claim, seen)
    if needs_claims or len(claims):  # a rare peril may have had no claim in a hold-out
        cleaning.refuse_if_empty()

    kept = cleaning.keep_policy
    positions = np.flatnonzero(cleaning.keep_claim)
    positions = positions[np.argsort(policy[positions], kind="stable")]
    # Each claim's policy is numbered afresh, among the policies that are kept.
    policy = (np.cumsum(kept) - 1)[policy[positions]]
    policies = policies.where(kept)
    claims = claims.take(positions)
    return _CleanTables(
        policies=policies,
        claims=claims,
        joined=join_columns(policies, claims, policy, severity_columns, claim_columns),
        counts=counts[kept],
        policy=policy,
        amounts=amounts[positions],
        inputs=inputs,
        claim_columns=claim_columns,
        kept=kept,
        claim_positions=positions,
        entries=cleaning.entries,
        dropped=dropped,
    )


def prepare(
    raw: RawTables, given: Mapping[str, Any], treatments: Treatments
) -> tuple[RowReader, FittedTables, list[Entry]]:
    """Check and clean the tables, and learn the formulas. `given` holds the input keywords."""
    assert raw.severity.response is not None
    if raw.subset:
        given = raw.subset.of_keywords(given)
    inputs = attach_inputs(given, raw.policies, raw.claims)
    responses = raw.count.response, raw.severity.response
    factors = raw.count.factors.values(), raw.severity.factors.values()
    clean = _clean(raw.policies, raw.claims, responses, factors, inputs, treatments)

    policies = clean.policies
    weights = inputs.read("freq_weights", policies) if "freq_weights" in inputs.columns else None
    count, count_design, count_values = raw.count.learn(
        policies, "count", weights, policies, counts=clean.counts
    )
    claim_weights = at_rows(weights, clean.policy)
    if np.ndim(repeats := clean.claims.repeats):
        claim_weights = repeats * (1.0 if weights is None else claim_weights)
    severity, severity_design, severity_values = raw.severity.learn(
        clean.joined, "severity", claim_weights, policies, len(count.free_columns)
    )
    by_policy = checks.severity_levels_by_policy(severity, policies, count, count_values)
    exposure = inputs.read("exposure", policies) * inputs.read("freq_weights", policies)
    # A base level is the one with the most exposure. Where the policy table does not determine a
    # severity factor's level, it is the one with the most claim rows.
    count = _with_bases(count, count_values, exposure)
    severity = _with_bases(severity, severity_values, repeats)
    severity = _with_bases(severity, by_policy, exposure)
    reader = RowReader(
        count=count,
        severity=severity,
        count_response=raw.count.response and raw.count.response.learn_response(raw.policies),
        amount_response=raw.severity.response.learn_response(raw.claims),
        keys=tuple(policies.keys),
        claim_keys=tuple(clean.claims.keys),
        inputs=inputs,
        claim_columns=clean.claim_columns,
        treatments=treatments,
        from_arrays=raw.from_arrays,
    )
    tables = clean.with_designs(count_design, severity_design, reader.amount_name)
    if raw.subset:  # an array of clusters may have a value for every row of the user's table
        kept = raw.subset.policies.copy()
        kept[raw.subset.policies] = tables.kept
        tables = replace(tables, kept=kept)
    checks.refuse_equal_amounts(tables.portfolio, reader.amount_name)
    found = list(mistakes.likely_mistakes(reader, tables, count_values, severity_values))
    for entry in found:
        warn(str(entry), DataWarning)
    return reader, tables, clean.entries + found


def _with_bases(formula: Formula, codes: Mapping[str, Array], exposure: Any) -> Formula:
    """The formula in which each factor of `codes` has its level of most `exposure` as its base."""
    factors = dict(formula.factors)
    for code, values in codes.items():
        if factors[code].levels is not None:
            totals = np.bincount(values, exposure if np.ndim(exposure) else None)
            factors[code] = replace(factors[code], base=int(totals.argmax()))
    return replace(formula, factors=factors)


def read_as_fitted(
    reader: RowReader, policies: Any, claims: Any, options: Mapping[str, Any], unseen: str
) -> tuple[RowReader, FittedTables, list[Entry]]:
    """Other tables, read and cleaned as the fit's were. `options` replace the fit's keywords."""
    policies = keyed_rows(policies, "policies", "policy", reader.keys)
    claims = keyed_rows(claims, "claims", "claim", reader.claim_keys)
    changed = {name: value for name, value in options.items() if name in vars(reader.treatments)}
    given = {**reader.inputs.columns, **reader.inputs.constants}
    given |= {name: value for name, value in options.items() if name not in changed}
    for keyword, value in given.items():
        if keyword not in ALL_INPUTS:
            raise TypeError(f"Unknown keyword {keyword!r}.")
        is_absent = isinstance(value, str) and value not in (*policies.frame, *claims.frame)
        if is_absent and value == given_column(keyword):
            remedy = f"pass {keyword}= with a column or an array"
            if keyword == "limit":
                remedy = "refit with a column"
            raise DataError(
                f"The model was fitted with an array for {keyword}=, so these tables need their "
                f"own: {remedy}."
            )
    inputs = attach_inputs(given, policies, claims)
    for name in reader.count.columns:
        column(policies, name)  # refuses an absent column
    responses = reader.count_response, reader.amount_response
    factors = reader.count.factors.values(), reader.severity.factors.values()
    treatments = replace(reader.treatments, **changed)
    clean = _clean(policies, claims, responses, factors, inputs, treatments, needs_claims=False)
    count_design = reader.count.design(clean.policies, unseen)
    severity_design = reader.severity.design(clean.joined, unseen)
    tables = clean.with_designs(count_design, severity_design, reader.amount_name)
    return replace(reader, inputs=inputs), tables, clean.entries
