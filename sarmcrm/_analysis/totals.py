"""The law of one fitted policy, and of a book's total."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import coherent_params
from sarmcrm._analysis.prediction import Target
from sarmcrm._exceptions import DataError
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.book import book_total
from sarmcrm._probability.law import SarmanovCRM
from sarmcrm._probability.policies import Policies
from sarmcrm._typing import Array


def _exposed(target: Target, params: Array) -> Policies:
    policies = (
        target.policies(coherent_params(target.layout, params)) if target.complete.any() else None
    )
    if policies is None or not np.any(policies.counts.mu > 0):
        raise DataError("No row has a positive exposure, so there is no claim to describe.")
    return policies.take(policies.counts.mu > 0)


def policy_law(target: Target, params: Array) -> SarmanovCRM:
    if len(target.complete) != 1:
        raise ValueError(
            f"get_distribution describes one policy, but got {len(target.complete):,} rows. "
            "For their total, use aggregate()."
        )
    policy = _exposed(target, params).take(0)
    theta01, theta12, theta012, *higher = policy.dependence.thetas
    kernels = policy.dependence.count_kernel, policy.dependence.claim_kernel
    return SarmanovCRM(
        policy.counts, policy.sizes, theta01, theta12, theta012, *kernels, higher=higher
    )


def total_law(target: Target, params: Array) -> Aggregate:
    return book_total(_exposed(target, params))


def risk_table(
    target: Target, params: Array, naive: Array, levels: Sequence[float]
) -> pd.DataFrame:
    layout, levels = target.layout, np.atleast_1d(levels).tolist()
    independent = params * ~np.isin(layout.names, layout.thetas)
    columns = {}
    for label, values in {"fitted": params, "independent": independent, "naive": naive}.items():
        total = total_law(target, values)
        tails = np.column_stack([total.ppf(levels), total.tvar(levels)]).ravel()
        columns[label] = [total.mean(), total.var(), total.std(), *tails]
    rows = [f"{measure} {100 * level:g}%" for level in levels for measure in ("VaR", "TVaR")]
    return pd.DataFrame(columns, ["mean", "var", "std", *rows])
