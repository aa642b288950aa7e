"""The fitted policies under other terms: what they would expect, and what their claims cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.balance import Balance, FittedCosts, balance
from sarmcrm._analysis.laws import ultimate_amounts
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._arrays import at_rows
from sarmcrm._data.inputs import ANNUAL_INPUTS
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._exceptions import DataWarning, silenced, warn
from sarmcrm._probability.laws.policies import limited_mean
from sarmcrm._typing import Array

TERMS = ("deductible", "limit", *ANNUAL_INPUTS)
_MANY_UNKNOWN = 0.02  # of the claims
_VAGUE = 0.25  # a sampling error at which a layer's balance is mostly chance


def terms_in(inputs: Mapping[str, Any], keywords: tuple[str, ...] = TERMS) -> dict[str, Any]:
    """Those of a call's keywords that set a term."""
    return {key: inputs[key] for key in keywords if inputs.get(key) is not None}


def under_terms(
    fitted: FittedModel, terms: Mapping[str, Any], payment: bool
) -> tuple[PricedRows, Array]:
    """The fitted policies as priced, and each one's actual cost.

    The terms are narrowed to each policy's own, as nothing is known of the losses outside those.
    """
    reader, tables, data = fitted.reader, fitted.tables, fitted.tables.portfolio
    with silenced():
        annual = {key: value for key, value in terms.items() if key in ANNUAL_INPUTS}
        per_claim = {key: value for key, value in terms.items() if key not in annual}
        new = read_new_rows(reader, tables, None, reader.policy_terms | per_claim)
        new = new.with_annual_terms(annual)
        priced = price(fitted, new, Question(payment=payment))
    limit = new.inputs.read("limit", new.rows)
    if not reader.policy_terms:
        limit = np.minimum(limit, reader.inputs.read("limit", new.rows))
    kinds = []
    for kind in priced.claims:
        lower = np.maximum(kind.deductible, kind.own_deductible)
        kinds.append(kind._replace(deductible=lower, limit=np.maximum(limit, lower * (1 + 1e-12))))

    lower = data.deductible
    if "deductible" in terms:
        lower = np.maximum(lower, at_rows(new.inputs.read("deductible", new.rows), data.policy))
    upper = np.maximum(at_rows(limit, data.policy), lower)
    layout, params = fitted.layout, fitted.estimates.params
    paid = ultimate_amounts(layout, params, data, upper)
    paid -= ultimate_amounts(layout, params, data, lower)
    if not payment:
        paid += lower * ((data.amounts > lower) | (lower == data.deductible))
    priced, totals = replace(priced, claims=tuple(kinds)), data.sum_by_policy(paid)
    if (absent := data.counts - data.known_claims).any():
        # Each is an average claim of its policy, at the overall size of the known ones.
        capped = limited_mean(priced.policies(params), data.amounts.max())
        sizes = capped / np.maximum(priced.count_law(params).mean(), 1e-300)
        known = np.sum(data.weights * data.known_claims * sizes)
        totals = totals + absent * sizes * np.sum(data.weights * totals) / known
    return priced, priced.annual.paid(totals) if priced.annual else totals


def smoothed_totals(data: Portfolio) -> str:
    """The text of a warning, if so many amounts are filled in that annual layers are distorted."""
    known = np.sum(data.claim_weights * ~data.is_open)
    share = 1 - known / max(np.sum(data.weights * data.counts), 1)
    if share <= _MANY_UNKNOWN or not data.counts.any():
        return ""
    return (
        f"{share:.0%} of the claims are open or have no amount, and count at their expected size. "
        "That evens out the policies' totals, so the actual cost of a high annual layer is too "
        "low. Judge it on years whose claims are settled and complete."
    )


def balance_under(fitted: FittedModel, terms: Mapping[str, Any], payment: bool) -> Balance:
    """Expected over claimed under these `TERMS`, each of which the fitted policies must have."""
    if not terms and not (payment and "deductible" in fitted.reader.inputs.columns):
        return balance(fitted)
    priced, paid = under_terms(fitted, terms, payment)
    costs = FittedCosts(fitted)
    if priced.annual and (text := smoothed_totals(costs.data)):
        warn(text, DataWarning)
    with silenced():
        premiums = priced.values(priced.at(fitted.estimates.params))
    expected, actual, error = costs.compare(premiums, paid)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Balance(float(expected / actual), float(error / actual), "")


def obstacle_to(fitted: FittedModel, terms: dict[str, Any]) -> str:
    """Why other rows' terms cannot be those of the fitted policies. Equal values become one."""
    for key, value in terms.items():
        if isinstance(value, str):
            if value not in fitted.tables.policies.frame:
                return f"the fitted policies have no column {value!r}"
        elif len(distinct := np.unique(value)) == 1:
            terms[key] = distinct[0]
        else:
            return f"the array in {key}= says nothing of the fitted policies"
    return ""


def divisor(
    fitted: FittedModel, inputs: Mapping[str, Any], payment: bool, is_fitted: bool
) -> float:
    """What ``balanced=True`` divides by. `is_fitted` says that the rows are the fitted policies."""
    terms = terms_in(inputs)
    obstacle = ""
    if fitted.kept_tables is None:
        if terms or (payment and "deductible" in fitted.reader.inputs.columns):
            obstacle = "these results no longer have their claims"
    elif not is_fitted:
        obstacle = obstacle_to(fitted, terms)
    if obstacle:
        warn(
            f"The premiums cannot be balanced under their own limit or layer, as {obstacle}. They "
            "are divided by the balance of the whole claims, which one huge claim can decide.",
            DataWarning,
        )
        terms, payment = {}, False
    ratio, error, _ = balance_under(fitted, terms, payment)
    if not np.isfinite(ratio):
        why = "Nothing in the fitted claims reaches this layer, or its" if terms else "The"
        raise ValueError(f"{why} expected total is infinite, so premiums cannot be balanced.")
    if terms and error > _VAGUE:
        warn(
            f"Few fitted claims reach this layer, so its balance of {ratio:.2f} has a sampling "
            f"error of {error:.0%}. The premiums may be better without balanced=True.",
            DataWarning,
        )
    return ratio
