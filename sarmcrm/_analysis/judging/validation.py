"""Judging a fit on other policies, beside a Poisson and a gamma GLM."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel, NoDataError
from sarmcrm._analysis.judging import measures
from sarmcrm._analysis.judging.measures import Outcomes
from sarmcrm._analysis.laws import coherent_params
from sarmcrm._analysis.plotting import tariff as plots
from sarmcrm._analysis.pricing.prediction import price
from sarmcrm._analysis.pricing.priced_rows import Question, limited_mean
from sarmcrm._data.columns import column
from sarmcrm._data.fixed_amounts import on_fixed_amounts
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.report import DataReport
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.preparation import read_as_fitted
from sarmcrm._estimation.estimators import Equations, FullLikelihood
from sarmcrm._estimation.independent import fit_glms, glm_layout
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._exceptions import silenced
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NUMERIC_LEVELS = 30  # a number with more values is shown by tenths of the exposure


class Validation:
    """A fit's performance on other policies, from `CRMResults.validate`.

    Attributes
    ----------
    table : DataFrame
        The columns are ``fitted``, ``glm``, their ``difference``, and its ``std_err``. The rows:

        - ``balance``: the expected total over the actual.
        - ``gini``: twice the area between the diagonal and the curve of the share of claims
          against the share of exposure, in order of premium rate. Higher is better.
        - ``deviance``: the mean Tweedie deviance, with power 1.5, of each policy's total. Lower
          is better.
        - ``log_score``: the mean log density of each policy's count and amounts. Higher is better.
    data_report : DataReport
        What was dropped or recounted in these tables.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        premiums: dict[str, Array],
        log_scores: dict[str, Array],
        policies: Rows,
        report: DataReport,
        notes: list[str],
    ) -> None:
        self._outcomes, self._premiums, self._policies = outcomes, premiums, policies
        self.data_report, self._notes = report, notes
        self.table = measures.compare(outcomes, premiums, log_scores)

    def by(self, column: ColumnName = None) -> pd.DataFrame:
        """Actual against expected cost, by the levels of a column or by decile of premium.

        Parameters
        ----------
        column : str, optional
            Of the policy table. A number with over 30 values is cut into ten bands. By default
            the policies are ordered by premium a unit of exposure, and cut into tenths of it.

        Returns
        -------
        DataFrame
            Columns exposure, actual, expected, glm (what the GLMs expect), ratio (actual over
            expected) and std_err (the sampling error of actual).
        """
        outcomes = self._outcomes
        if column is None:
            return self._grouped(
                outcomes.tenths(self._premiums["fitted"] / outcomes.exposure), "decile"
            )
        values = _column_of(self._policies, column)
        if values.dtype.kind in "if" and values.nunique() > _MOST_NUMERIC_LEVELS:
            values = pd.qcut(values, 10, duplicates="drop")
        return self._grouped(values.array, column)

    def _grouped(self, labels: Any, name: ColumnName) -> pd.DataFrame:
        outcomes, expected = self._outcomes, self._premiums["fitted"]
        columns = {
            "exposure": outcomes.exposure,
            "actual": outcomes.actual,
            "expected": expected,
            "glm": self._premiums["glm"],
            "std_err": (outcomes.actual - expected) ** 2,
        }
        rows = pd.DataFrame(columns).mul(outcomes.weights, axis=0)
        table = rows.groupby(labels, observed=True, dropna=False).sum(min_count=1).rename_axis(name)
        table.insert(4, "ratio", table["actual"] / table["expected"])
        return table.assign(std_err=np.sqrt(table["std_err"]))

    def summary(self) -> str:
        """The table, and what it says in words."""
        outcomes = self._outcomes
        lines = [
            f"Validation on {outcomes.weights.sum():,.0f} policies, with claims of "
            f"{outcomes.weights @ outcomes.actual:,.0f}",
            self.table.to_string(float_format="{:.4f}".format),
        ]
        notes = [*measures.verdicts(self.table, outcomes, self._premiums["fitted"]), *self._notes]
        lines += [textwrap.fill(note, 79, subsequent_indent="  ") for note in notes]
        return "\n".join(lines + [repr(self.data_report)] * bool(self.data_report))

    def plot_lift(self, ax: Axes | None = None) -> Figure:
        """Draw actual and expected cost by decile of premium on `ax`, and return the figure."""
        return plots.lift(
            self.by(), "tenths of the exposure, from the lowest premium to the highest", ax
        )

    def plot_double_lift(self, ax: Axes | None = None) -> Figure:
        """The same by decile of this premium over the GLMs', where the two differ most."""
        if np.isnan(self._premiums["glm"]).any():
            raise ValueError("There are no GLMs to compare with. See the summary's notes.")
        table = self._grouped(
            self._outcomes.tenths(self._premiums["fitted"] / self._premiums["glm"]), "decile"
        )
        return plots.lift(table, "tenths of the exposure, by this premium over the GLMs'", ax)

    def __repr__(self) -> str:
        return self.summary()


def _column_of(policies: Rows, name: ColumnName) -> pd.Series:
    return column(policies, name).reset_index(drop=True)


def glm_params(fitted: FittedModel) -> Array:
    def compute() -> Array:
        with slow_progress("the two GLMs") as progress:
            return fit_glms(fitted.layout, fitted.tables.portfolio, progress)

    return fitted.remembered("glms", compute)


def _log_scores(layout: ParameterLayout, params: Array, data: Portfolio) -> Array:
    """Each policy's full log-likelihood, whatever estimator gave the parameters."""
    copula, at = layout.spec.copula, layout.indices(layout.dependence)
    full = layout.with_spec(estimator=FullLikelihood(), order=2)
    values = copula.nearest_coherent(copula.completed(params[at])[: len(full.dependence)])
    params = np.append(params[: at[0]], values)
    return Equations(full, data).objective_by_policy(params)


@slow_progress("validating")
def validate(
    fitted: FittedModel,
    policies: Any,
    claims: Any,
    limit: float | None,
    unseen: str,
    options: Mapping[str, Any],
) -> Validation:
    if fitted.reader.from_arrays:
        raise ValueError("validate reads two tables, so the model must be built by from_formula.")
    if limit is not None and not limit > 0:
        raise ValueError(f"limit must be a positive amount, not {limit!r}.")
    if unseen not in ("raise", "base"):
        raise ValueError(
            f"unseen must be 'raise' or 'base', not {unseen!r}: every row needs a price."
        )
    layout, params, cap = fitted.layout, fitted.usable_params(), limit or np.inf
    reader, tables, entries = read_as_fitted(fitted.reader, policies, claims, options, unseen)
    data = on_fixed_amounts(tables.portfolio, layout.spec.fixed_amounts)
    notes = [f"Claims are limited to {cap:,.0f}, except in the log score."] if limit else []
    columns = dict(reader.inputs.columns)
    if columns.get("limit") in reader.claim_columns:
        del columns["limit"]
        notes.append(
            "The claims' own limits are ignored in the premiums: open claims count as they stand."
        )
    new = NewRows(
        fitted.reader, tables.policies, replace(reader.inputs, columns=columns), data.count_design
    )
    with silenced():  # the tables have just been read, with their warnings
        priced = price(fitted, new, Question(unseen=unseen))
        coherent = coherent_params(layout, params)

    # A policy's absent amounts count as claims of the average size.
    capped = np.minimum(data.amounts, cap)
    absent = data.counts - data.claim_rows
    actual = np.bincount(data.policy, capped, len(data.counts)) + absent * capped.mean()
    if absent.any():
        notes.append(f"{absent.sum():,} absent amounts count as average claims.")
    exposure, weights = (
        np.broadcast_to(x, actual.shape)
        for x in (reader.inputs.read("exposure", tables.policies), data.weights)
    )
    premiums = {
        "fitted": limited_mean(priced.policies(params), cap),
        "glm": np.full(len(actual), np.nan),
    }
    log_scores = {"fitted": _log_scores(layout, coherent, data), "glm": premiums["glm"]}
    if np.isinf(premiums["fitted"]).any():
        raise ValueError(
            "The fitted severity has no finite mean, so there are no premiums. Pass limit=."
        )
    try:
        theirs = glm_params(fitted)
    except NoDataError:
        theirs = np.array(np.nan)
    if np.isnan(theirs).any():
        notes.append("The GLMs could not be fitted, or these results were saved without them.")
    else:
        glms = glm_layout(layout)
        plain = replace(priced, layout=glms, own_deductible=0.0, deductible=0.0, limit=np.inf)
        premiums["glm"] = limited_mean(plain.policies(theirs), cap)
        with_masses = glms.with_spec(fixed_amounts=layout.spec.fixed_amounts)
        theirs = with_masses.carried_over(glms, theirs)
        theirs[with_masses.indices(layout.fixed_odds)] = params[layout.indices(layout.fixed_odds)]
        log_scores["glm"] = _log_scores(with_masses, theirs, replace(data, deductible=0.0))
        if layout.fixed_odds:
            notes.append(
                "In the log score the gamma is given the same fixed amounts, as a mass and a "
                "density cannot be compared."
            )
    outcomes = Outcomes(actual, exposure, weights)
    return Validation(
        outcomes, premiums, log_scores, tables.policies, DataReport(tuple(entries)), notes
    )
