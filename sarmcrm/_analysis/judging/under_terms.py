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
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._exceptions import DataWarning, silenced, warn
from sarmcrm._typing import Array

TERMS = ("deductible", "limit")
_VAGUE = 0.25  # a sampling error at which a layer's balance is mostly chance


def under_terms(
    fitted: FittedModel, terms: Mapping[str, Any], payment: bool
) -> tuple[PricedRows, Array]:
    """The fitted policies as priced, and each one's actual cost.

    The terms are narrowed to each policy's own, as nothing is known of the losses outside those.
    """
    reader, tables, data = fitted.reader, fitted.tables, fitted.tables.portfolio
    with silenced():
        new = read_new_rows(reader, tables, None, reader.policy_terms | dict(terms))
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
    return replace(priced, claims=tuple(kinds)), data.sum_by_policy(paid)


def balance_under(fitted: FittedModel, terms: Mapping[str, Any], payment: bool) -> Balance:
    """Expected over claimed under these `TERMS`, each of which the fitted policies must have."""
    if not terms and not (payment and "deductible" in fitted.reader.inputs.columns):
        return balance(fitted)
    priced, paid = under_terms(fitted, terms, payment)
    costs = FittedCosts(fitted)
    premiums = priced.values(fitted.estimates.params)
    expected, actual, error = costs.compare(premiums, costs.gross_up * paid)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Balance(float(expected / actual), float(error / actual), "")


def divisor(
    fitted: FittedModel, inputs: Mapping[str, Any], payment: bool, is_fitted: bool
) -> float:
    """What ``balanced=True`` divides by. `is_fitted` says that the rows are the fitted policies."""
    terms = {key: inputs[key] for key in TERMS if inputs.get(key) is not None}
    obstacle = ""
    if fitted.kept_tables is None:
        if terms or (payment and "deductible" in fitted.reader.inputs.columns):
            obstacle = "these results no longer have their claims"
    elif not is_fitted:
        for key, value in terms.items():
            if isinstance(value, str):
                if value not in fitted.tables.policies.frame:
                    obstacle = f"the fitted policies have no column {value!r}"
            elif len(distinct := np.unique(value)) == 1:
                terms[key] = distinct[0]
            else:
                obstacle = f"the array in {key}= says nothing of the fitted policies"
    if obstacle:
        warn(
            f"The premiums cannot be balanced under their own limit or layer, as {obstacle}. They "
            "are divided by the balance of the whole claims, which one huge claim can decide.",
            DataWarning,
        )
        terms, payment = {}, False
    ratio, error, _ = balance_under(fitted, terms, payment)
    if not np.isfinite(ratio):
        why = "No fitted claim reaches this layer, or its" if terms else "The"
        raise ValueError(f"{why} expected total is infinite, so premiums cannot be balanced.")
    if terms and error > _VAGUE:
        warn(
            f"Few fitted claims reach this layer, so its balance of {ratio:.2f} has a sampling "
            f"error of {error:.0%}. The premiums may be better without balanced=True.",
            DataWarning,
        )
    return ratio
