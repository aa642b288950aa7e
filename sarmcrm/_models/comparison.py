"""Setting several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from sarmcrm._models.results.crm import CRMResults

Fits = Mapping[str, CRMResults] | Sequence[CRMResults]
_AVERAGES = {"count": "E[N]", "severity": "E[X]", "observed": "E[Y]", "mean": "E[S]"}


def _traits(results: CRMResults) -> list[str]:
    model = results.model
    tail = "no tail" if results.tail is None else f"a tail of {results.tail['share']:.1%}"
    kernels = [repr(kernel) if kernel else "" for kernel in (model.freq_kernel, model.sev_kernel)]
    families = [model.freq_family.name, model.sev_family.name, tail]
    return [
        type(model).__name__,
        *families,
        model.copula,
        *kernels,
        f"among {model.among}",
        model.sev_fit,
    ]


def _labelled(fits: Fits) -> dict[str, CRMResults]:
    """Unnamed fits are labelled by whatever tells them apart."""
    if not len(fits):
        raise ValueError("Give at least one fit.")
    if isinstance(fits, Mapping):
        return dict(fits)
    traits = [_traits(results) for results in fits]
    varying = [j for j, values in enumerate(zip(*traits)) if len(set(values)) > 1]
    if not varying:
        varying = [0]  # the estimator
    labels = [" ".join(own[j] for j in varying if own[j]) for own in traits]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({i})" for i, label in enumerate(labels, 1)]
    return dict(zip(labels, fits))


def _average(results: CRMResults, which: str) -> float:
    fitted = results._fitted
    weights = fitted.tables.portfolio.weights
    values = results.predict(which=which, **fitted.reader.policy_terms)
    return float((values * weights).sum() / (values.notna() * weights).sum())


def _section(name: str) -> int:
    """The coefficients come first, then the dependence of any copula, and the averages last."""
    if name.startswith("freq_"):
        return 0
    if name.startswith("sev_"):
        return 1
    return 3 if name in _AVERAGES.values() else 2


def compare_fits(fits: Fits) -> pd.DataFrame:
    """Show several fits side by side.

    Parameters
    ----------
    fits : list or dict of CRMResults
        A dict's keys become the labels.

    Returns
    -------
    DataFrame
        An `estimate` and a `std_err` column for each fit, and a row for each parameter. Then
        come E[N], E[X], E[Y] and E[S], averaged over the fitted policies with their
        `freq_weights`, for fits that have their data. A cell that does not apply is NaN.
    """
    tables = {}
    for label, results in _labelled(fits).items():
        table = pd.DataFrame({"estimate": results.params, "std_err": results.bse})
        with suppress(ValueError):  # the rows are gone, or a policy has no price of its own
            for which, name in _AVERAGES.items():
                table.loc[name] = [_average(results, which), np.nan]
        tables[label] = table
    combined = pd.concat(tables, axis=1, sort=False)
    return combined.loc[sorted(combined.index, key=_section)]


def rank_fits(fits: Fits) -> pd.DataFrame:
    """Rank fits by their information criterion, the best first.

    It is the AIC for `FullLikelihoodCRM`, and its composite counterpart for the others.

    Parameters
    ----------
    fits : list or dict of CRMResults
        They may differ in families, copulas, kernels, `among`, formulas and fixed parameters.

    Returns
    -------
    DataFrame
        Columns clic, delta (the gap to the best), llf, penalty, theta01 or rho01, and balance.

    Raises
    ------
    ValueError
        If the objectives are not comparable, or a fit did not converge.
    """
    labelled = _labelled(fits)
    traits = pd.DataFrame([_objective(results) for results in labelled.values()], list(labelled))
    for trait, values in traits.items():
        if values.nunique() > 1:
            other = values.index[values != values.iloc[0]][0]
            raise ValueError(
                f"{values.index[0]!r} and {other!r} are not comparable: they differ in {trait}, so "
                "their objectives are sums of different terms."
            )
    rows = {}
    for label, results in labelled.items():
        if not results.converged:
            raise ValueError(f"{label!r} did not converge, so it cannot be ranked. Leave it out.")
        try:
            rows[label] = {"clic": results.clic, "llf": results.llf, "penalty": results.df_modelwc}
        except NotImplementedError as error:
            raise ValueError(f"{label!r} cannot be ranked. {error}") from None
        rows[label] |= results.params.filter([results._fitted.layout.first_dependence]).to_dict()
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["balance"] = [getattr(labelled[label], "balance", np.nan) for label in table.index]
    table = table.sort_values("clic")
    table.insert(1, "delta", table["clic"] - table["clic"].min())
    return table


def _objective(results: CRMResults) -> dict[str, object]:
    fitted = results._fitted
    spec = fitted.layout.spec
    is_composite = not spec.estimator.is_likelihood
    return {
        "the estimator": spec.estimator.key,
        "their fixed amounts": repr(spec.fixed_amounts),
        "the counts, amounts or policy terms": fitted.summary.fingerprint,
        "the order": spec.order,
        "the choice of pairs": spec.pairs if spec.order > 1 else "",
        "the clustering": fitted.clustering.description if is_composite else "",
    }
