"""Setting several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sarmcrm._models.results import CRMResults

Fits = Mapping[str, CRMResults] | Sequence[CRMResults]
_AVERAGES = {"count": "E[N]", "severity": "E[X]", "observed": "E[Y]", "mean": "E[S]"}


def _labelled(fits: Fits) -> dict[str, CRMResults]:
    """Unnamed fits are labelled by whatever tells them apart."""
    if not len(fits):
        raise ValueError("Give at least one fit.")
    if isinstance(fits, Mapping):
        return dict(fits)
    traits = [
        [
            type(m).__name__,
            m.freq_family.name,
            m.sev_family.name,
            repr(m.freq_kernel),
            repr(m.sev_kernel),
        ]
        for m in (results.model for results in fits)
    ]
    varying = [j for j, values in enumerate(zip(*traits)) if len(set(values)) > 1] or [0]
    labels = [" ".join(trait[j] for j in varying) for trait in traits]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({i})" for i, label in enumerate(labels, 1)]
    return dict(zip(labels, fits))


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
        come E[N], E[X], E[Y] and E[S], averaged over the fitted policies, for fits that have
        their data and use no claim-level column. A cell that does not apply is NaN.
    """
    tables = {}
    for label, results in _labelled(fits).items():
        table = pd.DataFrame({"estimate": results.params, "std_err": results.bse})
        if results._fitted.rows is not None and not results._fitted.recipe.claim_columns:
            for which, name in _AVERAGES.items():
                table.loc[name] = [results.predict(which=which).mean(), np.nan]
        tables[label] = table
    combined = pd.concat(tables, axis=1, sort=False)
    parts = ("freq", "sev", "theta", "E[")
    return combined.loc[
        [name for part in parts for name in combined.index if name.startswith(part)]
    ]


def rank_fits(fits: Fits) -> pd.DataFrame:
    """Rank fits by the composite likelihood information criterion, the best first.

    Parameters
    ----------
    fits : list or dict of CRMResults
        They may differ in families, kernels, formulas and fixed parameters.

    Returns
    -------
    DataFrame
        Columns clic, delta (the gap to the best), llf, penalty and theta01.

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
            rows[label] = [results.clic, results.llf, results.df_modelwc, results.params["theta01"]]
        except NotImplementedError as error:
            raise ValueError(f"{label!r} cannot be ranked. {error}") from None
    table = pd.DataFrame(rows, ["clic", "llf", "penalty", "theta01"]).T.sort_values("clic")
    table.insert(1, "delta", table["clic"] - table["clic"].min())
    return table


def _objective(results: CRMResults) -> dict[str, object]:
    description = results.model._description
    spec = description.spec
    return {
        "the estimator": spec.estimator,
        "the counts, amounts or policy terms": description.fingerprint,
        "the order": spec.order,
        "the choice of pairs": spec.pairs if spec.order > 1 else "",
        "the clustering": results.cov_kwds["description"],
    }
