"""The likelihood ratio test between two full-likelihood fits."""

from __future__ import annotations

import numpy as np
from scipy import stats

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._data.design.matrix import Design
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.optimisation.start import least_squares
from sarmcrm._exceptions import BoundaryWarning, warn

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


def likelihood_ratio_test(full: FittedModel, restricted: FittedModel) -> tuple[float, float, int]:
    _require_comparable(full, restricted)
    wide, narrow = full.estimates, restricted.estimates
    df = (len(wide.params) - len(wide.fixed)) - (len(narrow.params) - len(narrow.fixed))
    statistic = 2 * (sum(wide.objectives) - sum(narrow.objectives))
    if df <= 0 or statistic < -1e-3:
        raise ValueError(
            "The restricted fit must have fewer free parameters and a lower likelihood. Call this "
            "on the larger fit, and pass the smaller."
        )
    statistic, on_edge = max(statistic, 0.0), _null_is_on_an_edge(wide, narrow)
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
        if not fitted.layout.spec.estimator.is_likelihood:
            raise NotImplementedError(
                "A composite likelihood ratio is not chi-squared. Use wald_test(), or fit both "
                "models with FullLikelihoodCRM."
            )
        if fitted.estimates.failures or fitted.layout.shrunk_terms:
            raise ValueError(
                f"Both fits must have converged, and have no shrink() term. {_INSTEAD}"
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
    is_independent = not restricted.estimates.dependence_values.any()
    nested = is_independent or (ours.copula.facts, ours.among) == (
        theirs.copula.facts,
        theirs.among,
    )
    for narrow, wide in _family_pairs(full.estimates, restricted.estimates):
        nested &= narrow == wide or (narrow, wide) in _NESTED
    held = restricted.estimates.fixed
    nested &= all(
        held.get(n) == v for n, v in full.estimates.fixed.items() if n in restricted.layout.names
    )
    if not nested or not _designs_are_nested(full, restricted):
        raise ValueError(f"The restricted fit is not nested in this one. {_INSTEAD}")


def _family_pairs(wide: Estimates, narrow: Estimates) -> list[tuple[str, str]]:
    ours, theirs = wide.layout.spec, narrow.layout.spec
    return [
        (theirs.count_family.name, ours.count_family.name),
        (theirs.severity_family.name, ours.severity_family.name),
    ]


def _designs_are_nested(full: FittedModel, restricted: FittedModel) -> bool:
    if all(
        set(f.names) <= set(full.layout.formulas[side].names)
        for side, f in restricted.layout.formulas.items()
    ):
        return True
    if full.rows is None or restricted.rows is None:
        return False

    def spans(wide: Design, narrow: Design) -> bool:
        generic = narrow.times(np.sqrt(np.arange(2.0, narrow.width + 2)))
        (coefficients,) = least_squares(wide, np.arange(wide.width), generic)
        return bool(np.abs(wide.times(coefficients) - generic).max() < 1e-4 * np.abs(generic).max())

    ours, theirs = full.rows.portfolio, restricted.rows.portfolio
    return spans(ours.count_design, theirs.count_design) and spans(
        ours.severity_design, theirs.severity_design
    )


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
    if held and len(held) == len(names) - 1:
        region = copula.coherent_set(values)
        position = region.rows @ values
        return names[0] in narrow.fixed and bool(
            np.minimum(position - region.lower, region.upper - position).min() < 1e-9
        )
    return False
