"""Judging a fit on other policies, beside a Poisson and a gamma GLM."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._analysis.plotting import tariff_plots as plots
from sarmcrm._analysis.validating import measures
from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._data.columns import column, plain
from sarmcrm._data.report import DataReport
from sarmcrm._data.rows import Rows
from sarmcrm._display import Report, paragraphs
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
            A column of the policies. A number or a date with over 30 values is cut into ten bands.
            By default the policies are ordered by premium per unit of exposure, and cut into
            tenths of the exposure. Policies with the same premium are shared out in proportion.

        Returns
        -------
        DataFrame
            Columns exposure, actual, expected, glm (what the GLMs expect), std_err (the sampling
            error of actual) and actual_over_expected, which also has the name ratio.
        """
        outcomes = self._outcomes
        if column is None:
            return self._by_tenths(self._premiums["fitted"] / outcomes.exposure)
        values = _column_of(self._policies, column)
        if values.dtype.kind in "ifmM" and values.nunique() > _MOST_NUMERIC_LEVELS:
            values = _bands(values, outcomes.weights * outcomes.exposure)
        codes, labels = _groups(values)
        members = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        return self._grouped(members, labels.rename(column))

    def _by_tenths(self, order_by: Array) -> pd.DataFrame:
        deciles = pd.RangeIndex(1, 11, name="decile")
        return self._grouped(self._outcomes.tenths(order_by), deciles)

    def _grouped(self, members: sparse.csr_array, labels: pd.Index) -> pd.DataFrame:
        """`members` holds each policy's share in each group."""
        outcomes, expected = self._outcomes, self._premiums["fitted"]
        columns = {
            "exposure": outcomes.exposure,
            "actual": outcomes.actual,
            "expected": expected,
            **{name: premium for name, premium in self._premiums.items() if name != "fitted"},
        }
        totals = {name: (outcomes.weights * values) @ members for name, values in columns.items()}
        table = pd.DataFrame(totals, labels)
        table["ratio"] = table["actual"] / table["expected"]
        # A row of this matrix holds an independent unit's residual in each group.
        policies = np.arange(len(expected))
        if outcomes.clustering.codes is None:
            # A policy's copies are independent, so its weight multiplies its squared residual.
            units, weights = policies, np.sqrt(outcomes.weights)
        else:
            units, weights = outcomes.clustering.codes, outcomes.weights
        by_unit = sparse.csr_array((weights * (outcomes.actual - expected), (units, policies)))
        residuals = by_unit @ members
        table["std_err"] = np.sqrt(np.ravel(residuals.power(2).sum(axis=0)))
        table["actual_over_expected"] = table["ratio"]
        return table

    def summary(self) -> str:
        """The table, and what it says in words."""
        lines = [self._title(), self.table.to_string(float_format="{:.4f}".format, line_width=100)]
        lines += [textwrap.fill(note, 79, subsequent_indent="  ") for note in self._in_words()]
        if self.data_report:
            lines.append(repr(self.data_report))
        return Report("\n".join(lines))

    def _title(self) -> str:
        outcomes = self._outcomes
        return (
            f"Validation on {outcomes.weights.sum():,.0f} policies, with claims of "
            f"{outcomes.weights @ outcomes.actual:,.0f}"
        )

    def _in_words(self) -> list[str]:
        verdicts = measures.verdicts(self.table, self._outcomes, self._premiums["fitted"])
        return [*verdicts, *self._notes]

    def plot_lift(self, ax: Axes | None = None) -> Figure:
        """Draw actual and expected cost by decile of premium on `ax`, and return the figure."""
        return plots.lift(self.by(), ax)

    def plot_by(self, column: ColumnName, ax: Axes | None = None) -> Figure:
        """Draw actual against expected cost by any column of the policies, over exposure bars."""
        return plots.by_column(self.by(column), ax)

    def plot_double_lift(self, ax: Axes | None = None) -> Figure:
        """Draw both premiums over the actual cost, by decile of this premium over the GLMs'."""
        if np.isnan(self._premiums["glm"]).any():
            raise ValueError("There are no GLMs to compare with. See the summary's notes.")
        ratios = self._premiums["fitted"] / self._premiums["glm"]
        return plots.double_lift(self._by_tenths(ratios), ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4f}".format)
        report = [repr(self.data_report)] if self.data_report else []
        return paragraphs([self._title()]) + table + paragraphs(self._in_words() + report)


def _column_of(policies: Rows, name: ColumnName) -> pd.Series:
    return plain(column(policies, name))


def _bands(values: pd.Series, exposure: Array) -> pd.Series:
    """Up to ten intervals with about the same exposure."""
    totals = pd.Series(exposure).groupby(values).sum()
    ends = np.searchsorted(totals.cumsum() / totals.sum(), np.arange(1, 10) / 10 - 1e-12)
    edges = totals.index[np.unique([0, *ends, len(totals) - 1])]
    return pd.cut(values, edges, include_lowest=True)


def _groups(values: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's group, and the groups in order. Missing values are a group too."""
    try:
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    except TypeError:  # values that cannot be ordered or hashed are known by their text
        codes, labels = pd.factorize(values.map(str), sort=True)
    return codes, pd.Index(labels)
