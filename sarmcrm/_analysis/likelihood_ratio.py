"""The likelihood ratio test between two full-likelihood fits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._data.columns import column
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.optimisation.start import least_squares
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import BoundaryWarning, warn
from sarmcrm._typing import Array

# Pairs of a family and a wider one, and whether the first is on the edge of the second.
_NESTED = {
    ("poisson", "negbin"): True,
    ("poisson", "zip"): True,
    ("poisson", "zinb"): True,
    ("negbin", "zinb"): True,
    ("zip", "zinb"): True,
    ("exponential", "gamma"): False,
    ("exponential", "weibull"): False,
    ("lomax", "burr"): False,
    ("lomax", "gb2"): False,
    ("burr", "gb2"): False,
}
_INSTEAD = "Use bootstrap_test(), or rank_fits()."
_NOT_NESTED = f"The restricted fit is not nested in this one. {_INSTEAD}"
_OFFSETS = {COUNT: "exposure or offset", SEVERITY: "sev_offset"}


def likelihood_ratio_test(full: FittedModel, restricted: FittedModel) -> tuple[float, float, int]:
    _require_comparable(full, restricted)
    wide, narrow = full.estimates, restricted.estimates
    df = (len(wide.params) - len(wide.fixed)) - (len(narrow.params) - len(narrow.fixed))
    statistic = 2 * (sum(wide.objectives) - sum(narrow.objectives))
    if df <= 0 or statistic < -1e-3:  # equal maxima can differ a little, as each is approximate
        raise ValueError(
            "The restricted fit must have fewer free parameters and a lower likelihood. Call this "
            "on the larger fit, and pass the smaller."
        )
    statistic = max(statistic, 0.0)
    on_edge = _null_is_on_an_edge(wide, narrow)
    if on_edge and df > 1:
        raise ValueError(
            "The null is on a boundary of the larger model, where the statistic is not "
            f"chi-squared. {_INSTEAD} For independence, there is test_independence()."
        )
    if shared := [name for name in narrow.boundary if name in wide.layout.names]:
        warn(
            f"{', '.join(shared)} is on a boundary under the null, so the reference is "
            "approximate.",
            BoundaryWarning,
        )
    pvalue = float(stats.chi2.sf(statistic, df))
    if on_edge:  # an even mixture of zero and chi-squared(1)
        pvalue = pvalue / 2 if statistic > 1e-6 else 1.0
    return float(statistic), pvalue, df


def _require_comparable(full: FittedModel, restricted: FittedModel) -> None:
    for fitted in (full, restricted):
        fitted.layout.spec.estimator.support.require(Feature.RATIO_TEST, NotImplementedError)
        if 0 < fitted.clustering.groups < fitted.summary.policies:
            raise ValueError(
                "The likelihood takes the policies as independent, so with cov_type='cluster' the "
                "ratio is not chi-squared. Use wald_test() on the larger fit, which allows for "
                "the clusters."
            )
        if fitted.estimates.failures or fitted.layout.penalised_terms:
            raise ValueError(
                f"Both fits must have converged, and have no shrink() or smooth(). {_INSTEAD}"
            )
    ours, theirs = full.layout.spec, restricted.layout.spec
    if (
        full.summary.fingerprint != restricted.summary.fingerprint
        or ours.fixed_amounts != theirs.fixed_amounts
    ):
        raise ValueError(
            "The two fits differ in their data or fixed amounts, so their likelihoods are not "
            "comparable."
        )
    if not _has_nested_laws(full.estimates, restricted.estimates):
        raise ValueError(_NOT_NESTED)
    if full.kept_tables is None or restricted.kept_tables is None:
        _require_same_keywords(full, restricted)
    else:
        _require_nested_predictors(full, restricted)


def _has_nested_laws(wide: Estimates, narrow: Estimates) -> bool:
    """Whether the copula, the families and the fixed values of the larger fit allow the smaller."""
    ours, theirs = wide.layout.spec, narrow.layout.spec
    has_same_copula = ours.copula.facts == theirs.copula.facts and ours.among == theirs.among
    if narrow.dependence_values.any() and not has_same_copula:  # independence is in every copula
        return False
    for own, wider in _family_pairs(wide, narrow):
        if own != wider and (own, wider) not in _NESTED:
            return False
    for name, value in wide.fixed.items():
        if name in narrow.layout.names and narrow.fixed.get(name) != value:
            return False
    return True


def _family_pairs(wide: Estimates, narrow: Estimates) -> list[tuple[str, str]]:
    ours, theirs = wide.layout.spec, narrow.layout.spec
    return [
        (theirs.count_family.name, ours.count_family.name),
        (theirs.severity_family.name, ours.severity_family.name),
    ]


def _has_all_columns(full: FittedModel, restricted: FittedModel, side: str) -> bool:
    return set(restricted.layout.formulas[side].names) <= set(full.layout.formulas[side].names)


def _require_same_keywords(full: FittedModel, restricted: FittedModel) -> None:
    """Without the rows only names can be compared. The fingerprint covers the policy terms."""
    if not all(_has_all_columns(full, restricted, side) for side in _OFFSETS):
        raise ValueError(_NOT_NESTED)
    ours, theirs = full.reader.inputs, restricted.reader.inputs
    for keyword in ("exposure", "offset", "sev_offset", "freq_weights"):
        has_same_column = ours.columns.get(keyword) == theirs.columns.get(keyword)
        if not has_same_column or ours.constants.get(keyword) != theirs.constants.get(keyword):
            raise ValueError(
                f"The two fits differ in {keyword}=, and without their data it cannot be checked "
                f"that one is nested in the other. Give both the same {keyword}=, or use results "
                "that have their data."
            )


class _Side(NamedTuple):
    """One formula's rows. `observed` holds their responses, weights and policy terms."""

    observed: Array
    offset: Array
    design: Design
    owner: Array  # each row's policy

    @classmethod
    def of(cls, fitted: FittedModel, side: str) -> _Side:
        data = fitted.tables.portfolio
        if side == COUNT:
            facts = [data.counts, data.weights]
            offset, design = data.count_offset, data.count_design
            owner = np.arange(len(data.counts))
        else:
            facts = [data.amounts, data.claim_weights, data.deductible, data.censored]
            offset, design = data.severity_offset, data.severity_design
            owner = data.policy
        observed = np.array(np.broadcast_arrays(*facts), dtype=float)
        return cls(observed, np.broadcast_to(offset, len(design)), design, owner)

    def sorted_by(self, first: Array) -> _Side:
        rows = np.lexsort([self.offset, *self.observed, first])
        return _Side(
            self.observed[:, rows], self.offset[rows], self.design.take(rows), self.owner[rows]
        )


def _key_ranks(fitted: FittedModel) -> Array:
    policies = fitted.tables.policies
    keys = [pd.factorize(column(policies, key), sort=True)[0] for key in fitted.reader.keys]
    return np.argsort(np.lexsort([np.arange(len(policies)), *keys]))


def _matched(full: FittedModel, restricted: FittedModel, side: str) -> tuple[_Side, _Side]:
    """Both fits' rows in one order: by key, by position, or else by their values alone."""
    ours, theirs = _Side.of(full, side), _Side.of(restricted, side)
    orderings = [
        (_key_ranks(full)[ours.owner], _key_ranks(restricted)[theirs.owner]),
        (ours.owner, theirs.owner),
        (np.zeros_like(ours.owner), np.zeros_like(theirs.owner)),
    ]
    for first, second in orderings:
        wide, narrow = ours.sorted_by(first), theirs.sorted_by(second)
        if np.array_equal(wide.observed, narrow.observed):
            return wide, narrow
    raise ValueError(
        "The two fits differ in their freq_weights, deductibles or limits, so their likelihoods "
        "are not comparable. Give both the same."
    )


def _coefficients(design: Design, target: Array) -> Array | None:
    """The coefficients that give the target to four digits, or None if there are none."""
    (coefficients,) = least_squares(design, np.arange(design.width), target)
    error = np.abs(design.times(coefficients) - target).max()
    return coefficients if error <= 1e-4 * np.abs(target).max() else None


def _require_nested_predictors(full: FittedModel, restricted: FittedModel) -> None:
    for side, keywords in _OFFSETS.items():
        wide, narrow = _matched(full, restricted, side)
        if not _has_all_columns(full, restricted, side):
            # If the span holds one arbitrary combination of the columns, it holds them all.
            generic = narrow.design.times(np.sqrt(np.arange(2.0, narrow.design.width + 2)))
            if _coefficients(wide.design, generic) is None:
                raise ValueError(_NOT_NESTED)
        gap = narrow.offset - wide.offset
        if np.abs(gap).max() < 1e-6:  # rounding, as in single precision
            continue
        coefficients = _coefficients(wide.design, gap)
        if coefficients is None or _moves_a_fixed_value(full, restricted, side, coefficients):
            raise ValueError(
                f"The restricted fit is not nested in this one: they differ in {keywords}, and no "
                "free term of the larger formula makes up for that. Give both the same, or use "
                "rank_fits()."
            )


def _moves_a_fixed_value(
    full: FittedModel, restricted: FittedModel, side: str, coefficients: Array
) -> bool:
    """Whether the coefficients that stand in for an offset conflict with those that are held."""
    layout, at = full.layout, full.layout.slices[side]
    working = np.zeros(len(layout.names))
    working[at] = coefficients
    needed = dict(zip(layout.names[at], (layout.basis @ working)[at]))
    for name, value in full.estimates.fixed.items():
        if name in needed:
            implied = restricted.estimates.fixed.get(name, 0.0) + needed[name]
            if abs(implied - value) > 1e-6:
                return True
    return False


def _null_is_on_an_edge(wide: Estimates, narrow: Estimates) -> bool:
    if any(_NESTED.get(pair, False) for pair in _family_pairs(wide, narrow)):
        return True
    names, copula = narrow.layout.dependence, narrow.layout.spec.copula
    if not any(name in narrow.fixed and name not in wide.fixed for name in names):
        return False
    values = narrow.dependence_values
    held = {i: narrow.fixed[name] for i, name in enumerate(names[1:]) if name in narrow.fixed}
    low, high = copula.first_interval(held, np.inf)
    if high - low < 1e-4 and names[0] not in wide.fixed:
        raise ValueError(
            "The null is on a corner of the boundary, where the statistic is not chi-squared. "
            f"{_INSTEAD} For independence, there is test_independence()."
        )
    if names[0] in narrow.fixed and min(values[0] - low, high - values[0]) < 1e-6:
        return True
    if not held or len(held) < len(names) - 1 or names[0] not in narrow.fixed:
        return False
    # The null fixes the whole dependence, so it is on an edge if any constraint has no slack.
    region = copula.coherent_set(values)
    position = region.rows @ values
    slack = np.minimum(position - region.lower, region.upper - position)
    return bool(slack.min() < 1e-9)
