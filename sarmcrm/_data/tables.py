"""From two tables and two formulas to a checked book."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data import checks
from sarmcrm._data.book import Book, join_columns
from sarmcrm._data.cleaning import Cleaning, Treatments
from sarmcrm._data.columns import column, no_such_column, numbers, one_value_a_row, private_copy
from sarmcrm._data.factors import Factor
from sarmcrm._data.formula import ParsedFormula, parse_formula
from sarmcrm._data.keys import match_claims
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import (
    CLAIM_INPUTS,
    POLICY_INPUTS,
    Recipe,
    columns_in_use,
    count_offset,
    given_column,
    read_input,
    size_terms,
)
from sarmcrm._data.report import DataReport, Rows
from sarmcrm._exceptions import DataError, DataWarning, warn


@dataclass(frozen=True)
class Request:
    """Private copies of the user's tables, and the formulas to fit on them."""

    policies: Rows
    claims: Rows
    freq: ParsedFormula
    sev: ParsedFormula
    from_arrays: bool = False


def request_from_formulas(
    formula: str, data: Any, sev_formula: str, claims: Any, on: Any, caller: Mapping[str, Any]
) -> Request:
    keys = tuple(on) if isinstance(on, list | tuple) else (on,)
    policies = Rows(private_copy(data, "data"), "policy", keys)
    claims = Rows(private_copy(claims, "claims"), "claim", keys)
    freq = parse_formula(formula, [policies], caller)
    return Request(policies, claims, freq, parse_formula(sev_formula, [claims, policies], caller))


def prepare(
    request: Request, given: Mapping[str, Any], treatments: Treatments
) -> tuple[Recipe, Book, DataReport]:
    """Check and clean the tables. `given` holds exposure, the offsets and the policy terms."""
    policies, claims, freq, sev = request.policies, request.claims, request.freq, request.sev
    if sev.response is None:
        raise DataError(f"sev_formula must name the amounts, as in 'amount {sev.text.strip()}'.")
    for rows in (policies, claims):
        if not len(rows):
            raise DataError(f"The {rows.noun} table is empty: there are no claims to fit.")
    inputs = {
        k: _attach(k, value, policies, claims) for k, value in given.items() if value is not None
    }
    count_columns = columns_in_use(freq.columns, inputs, POLICY_INPUTS)
    size_columns = columns_in_use(sev.columns, inputs, CLAIM_INPUTS)
    claim_columns = tuple(name for name in size_columns if name not in policies.frame)
    count, amount = _name(freq.response), _name(sev.response)

    policy = match_claims(policies, claims)
    cleaning = Cleaning(policies, claims, policy, treatments)
    cleaning.orphans()
    owned = cleaning.keep_claim
    checks.refuse_conflicts(policies, claims.where(owned), policy[owned], size_columns)
    amounts = numbers(sev.response.response(claims), claims, f"The amount {amount!r}")
    stated = None
    if freq.response is not None:
        stated = numbers(freq.response.response(policies), policies, f"The count {count!r}")
    policy_columns = [name for name in count_columns + size_columns if name not in claim_columns]
    cleaning.missing(policies, policy_columns, {} if stated is None else {count: stated})
    counts = cleaning.nonpositive(amounts, cleaning.counts(stated, count), amount)
    cleaning.zero_exposure(read_input(inputs, "exposure", policies), counts, inputs.get("exposure"))
    cleaning.missing(claims, claim_columns, {amount: amounts})
    cleaning.refuse_if_empty()

    kept, claim_rows = cleaning.keep_policy, np.flatnonzero(cleaning.keep_claim)
    claim_rows = claim_rows[np.argsort(policy[claim_rows], kind="stable")]
    policy = (np.cumsum(kept) - 1)[policy[claim_rows]]
    policies, claims = policies.where(kept), replace(claims, frame=claims.frame.iloc[claim_rows])
    joined = join_columns(policies, claims, policy, size_columns, claim_columns)

    freq_formula, freq_design, freq_values = freq.learn(policies, "count")
    sev_formula, sev_design, sev_values = sev.learn(joined, "severity")
    checks.refuse_claimless_levels(sev_formula, policies, claim_columns)
    portfolio = Portfolio(
        counts[kept],
        freq_design,
        count_offset(inputs, policies),
        policy,
        amounts[claim_rows],
        sev_design,
        *size_terms(inputs, joined),
    )
    checks.refuse_impossible_amounts(portfolio, claims, amount)
    findings = [
        *checks.lookalike_levels(freq_formula, freq_values, "policy"),
        *checks.lookalike_levels(sev_formula, sev_values, "claim", checked=freq_values),
        *checks.claimless_count_levels(freq_formula, freq_values, portfolio.counts),
        *checks.heaped_amounts(portfolio, amount),
    ]
    for finding in findings:
        warn(str(finding), DataWarning)

    responses = (freq.response, sev.response)
    computed = tuple(r.code for r in responses if r is not None and r.bare_column is None)
    recipe = Recipe(
        freq_formula,
        sev_formula,
        tuple(policies.keys),
        count,
        amount,
        computed,
        inputs,
        claim_columns,
        request.from_arrays,
    )
    report = DataReport((*cleaning.entries, *findings))
    return recipe, Book(portfolio, policies, claims, kept, claim_rows), report


def _name(response: Factor | None) -> str:
    """A response's name; empty where the claim rows are to be counted."""
    return "" if response is None else response.bare_column or response.code


def _attach(keyword: str, value: Any, policies: Rows, claims: Rows) -> Any:
    """The column that holds a keyword's values, added to our copy of a table if need be."""
    tables = [policies] if keyword in POLICY_INPUTS else [policies, claims]
    if isinstance(value, str):
        if not any(value in rows.frame for rows in tables):
            where = f"the {' or the '.join(rows.noun for rows in tables)} table, for {keyword}="
            raise no_such_column(value, where, [c for rows in tables for c in rows.frame])
        return value
    fitting = [rows for rows in tables if np.ndim(value) == 1 and len(value) == len(rows)]
    if len(fitting) > 1 and len(pd.unique(np.asarray(value))) > 1:
        name = getattr(value, "name", None)
        fitting = [
            rows for rows in fitting if name in rows.frame and column(rows, name).equals(value)
        ]
        if not fitting:
            raise DataError(
                f"There are as many claims as policies, so it is unclear which {keyword} belongs "
                "to. Pass a column name."
            )
    rows = (fitting or tables)[0]
    rows.frame[given_column(keyword)] = one_value_a_row(value, rows, keyword).array
    return given_column(keyword)
