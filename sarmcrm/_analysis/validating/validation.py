"""Judging a fit on other policies, beside a Poisson and a gamma GLM."""

from __future__ import annotations

import textwrap
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._analysis.plotting import tariff_plots as plots
from sarmcrm._analysis.segments import Noise, Segments
from sarmcrm._analysis.validating import measures
from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._data import columns
from sarmcrm._data.columns import plain
from sarmcrm._data.report import DataReport
from sarmcrm._data.rows import Rows
from sarmcrm._display import Report, paragraphs
from sarmcrm._typing import Array, ColumnName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
            error of actual, from the expected cost) and actual_over_expected, which also has the
            name ratio.
        """
        outcomes = self._outcomes
        if column is None:
            return self._by_tenths(self._premiums["fitted"] / outcomes.exposure)
        values = plain(columns.column(self._policies, column))
        members, labels = Segments.of_values(values, outcomes.weights * outcomes.exposure)
        return self._grouped(members, labels.rename(column))

    @cached_property
    def _noise(self) -> Noise:
        actual, _, weights, clustering, _, claims = self._outcomes
        return Noise(actual, self._premiums["fitted"], claims, weights, clustering)

    def _by_tenths(self, order_by: Array) -> pd.DataFrame:
        deciles = pd.RangeIndex(1, 11, name="decile")
        return self._grouped(self._outcomes.tenths(order_by), deciles)

    def _grouped(self, members: sparse.csr_array, labels: pd.Index) -> pd.DataFrame:
        """`members` holds each policy's share in each group."""
        outcomes, expected = self._outcomes, self._premiums["fitted"]
        by_policy = {
            "exposure": outcomes.exposure,
            "actual": outcomes.actual,
            "expected": expected,
            **{name: premium for name, premium in self._premiums.items() if name != "fitted"},
        }
        totals = {name: (outcomes.weights * values) @ members for name, values in by_policy.items()}
        table = pd.DataFrame(totals, labels)
        table["ratio"] = table["actual"] / table["expected"]
        table["std_err"] = self._noise.errors(members)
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

    def _verdicts(self) -> list[str]:
        return list(measures.verdicts(self.table, self._outcomes, self._premiums))

    def _in_words(self) -> list[str]:
        return [*self._verdicts(), *self._notes]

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
