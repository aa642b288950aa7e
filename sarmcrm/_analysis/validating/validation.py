"""Judging a fit on other policies, beside a Poisson and a gamma GLM."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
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

_CHANGES = (-0.3, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, 0.3)


class Validation:
    """A fit's performance on other policies, from `CRMResults.validate`.

    Attributes
    ----------
    table : DataFrame
        The columns are ``fitted``, ``glm``, their ``difference``, and its ``std_err``. Each
        tariff in `against` adds its own column, and one for the error of its difference from
        ``fitted``. The rows:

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

    def by(self, column: ColumnName = None, which: str = "mean") -> pd.DataFrame:
        """Actual against expected cost, by the levels of a column or by decile of premium.

        Parameters
        ----------
        column : str, optional
            A column of the policies. A number or a date with over 30 values is cut into ten bands.
            By default the policies are ordered by premium per unit of exposure, and cut into
            tenths of the exposure. Policies with the same premium are shared out in proportion.
        which : {"mean", "count", "severity"}
            Compare the total cost, the number of claims, or the mean claim. The last two ratios
            multiply to the first.

        Returns
        -------
        DataFrame
            Columns exposure, actual, expected, glm (what the GLMs expect), std_err (the sampling
            error of actual, from the expected cost) and actual_over_expected, which also has the
            name ratio. For the cost, each other tariff has a column too.
        """
        if which not in ("mean", "count", "severity"):
            raise ValueError(f"which must be 'mean', 'count' or 'severity', not {which!r}.")
        outcomes = self._outcomes
        if column is None:
            return self._by_tenths(self._premiums["fitted"] / outcomes.exposure, which)
        values = plain(columns.column(self._policies, column))
        members, labels = Segments.of_values(values, outcomes.weights * outcomes.exposure)
        return self._grouped(members, labels.rename(column), which)

    def impact(
        self, name: str, edges: Sequence[float] = _CHANGES, *, proposed: str = "fitted"
    ) -> pd.DataFrame:
        """Who pays more or less than under another tariff, and whether their claims bear it out.

        Parameters
        ----------
        name : str
            A tariff of `against`, or "glm".
        edges : sequence of float
            Where the bands of change meet. 0.1 is a premium 10% above that tariff's.
        proposed : str
            The new premiums, if they are not the fit's but a tariff of `against`, such as the table
            that will be filed.

        Returns
        -------
        DataFrame
            One row per band that holds a policy. The columns are policies, exposure, actual, both
            premiums under their names, std_err (that of actual), and the claims over each premium,
            such as actual_over_fitted.
        """
        inner = np.asarray(edges, dtype=float)
        if inner.ndim != 1 or not (np.all(np.diff(inner) > 0) and np.all(inner > -1)):
            raise ValueError(
                f"edges must be rising changes, such as [-0.1, 0, 0.1], not {edges!r}."
            )
        if name == proposed:
            raise ValueError(f"impact compares two tariffs, but both are {name!r}.")
        changes = np.round(self._tariff(proposed) / self._tariff(name) - 1, 10)
        bands = pd.IntervalIndex.from_breaks([-1.0, *inner, np.inf], "left", name="change")
        members, _ = Segments.of_codes(np.searchsorted(inner, changes, "right"), bands)
        table = self._grouped(members, bands).rename(columns={"expected": "fitted"})
        table = table[["exposure", "actual", proposed, name, "std_err"]]
        table.insert(0, "policies", (self._outcomes.weights @ members).astype(int))
        ratios = {f"actual_over_{key}": table["actual"] / table[key] for key in (proposed, name)}
        return table.assign(**ratios)[table["policies"] > 0]

    def _tariff(self, name: str) -> Array:
        if name not in (known := list(self._premiums)):
            raise ValueError(f"There is no tariff {name!r} in this validation. It has {known}.")
        if np.isnan(self._premiums[name]).any():
            raise ValueError("There are no GLMs to compare with. See the summary's notes.")
        return self._premiums[name]

    def _noise_of(self, actual: Array, expected: Array) -> Noise:
        outcomes = self._outcomes
        return Noise(
            actual, expected, outcomes.expected_counts, outcomes.weights, outcomes.clustering
        )

    @cached_property
    def _noise(self) -> Noise:
        return self._noise_of(self._outcomes.actual, self._premiums["fitted"])

    def _by_tenths(self, order_by: Array, which: str = "mean") -> pd.DataFrame:
        deciles = pd.RangeIndex(1, 11, name="decile")
        return self._grouped(self._outcomes.tenths(order_by), deciles, which)

    def _grouped(
        self, members: sparse.csr_array, labels: pd.Index, which: str = "mean"
    ) -> pd.DataFrame:
        """`members` holds each policy's share in each group."""
        outcomes, premiums = self._outcomes, dict(self._premiums)

        def sums(by_policy: dict[str, Array]) -> pd.DataFrame:
            totals = {key: (outcomes.weights * x) @ members for key, x in by_policy.items()}
            return pd.DataFrame(totals, labels)

        costs = sums({"actual": outcomes.actual, "expected": premiums.pop("fitted"), **premiums})
        counts = sums(
            {
                "actual": outcomes.counts,
                "expected": outcomes.expected_counts,
                "glm": outcomes.glm_counts,
            }
        )
        if which == "mean":
            table, errors = costs, self._noise.errors(members)
        elif which == "count":
            noise = self._noise_of(outcomes.counts, outcomes.expected_counts)
            table, errors = counts, noise.errors(members)
        else:
            table = costs[list(counts)] / counts
            errors = self._errors_of_sizes(members) / counts["expected"]
        table.insert(0, "exposure", (outcomes.weights * outcomes.exposure) @ members)
        table["ratio"] = table["actual"] / table["expected"]
        table["std_err"] = errors
        table["actual_over_expected"] = table["ratio"]
        return table

    def _errors_of_sizes(self, members: sparse.csr_array) -> Array:
        """The error of a group's cost, less its number of claims times its mean claim."""
        outcomes, premiums = self._outcomes, self._premiums["fitted"]
        weights, counts = outcomes.weights, outcomes.expected_counts
        sizes = premiums / np.maximum(counts, 1e-300)
        given_counts = outcomes.counts * sizes
        balance = (weights @ outcomes.actual) / max(weights @ given_counts, 1e-300) or 1.0
        # With the counts' share taken out, the costs scatter only by the sizes of their claims.
        within = self._noise_of(premiums + outcomes.actual / balance - given_counts, premiums)
        # Which policies claim is chance too, and their mean claims differ.
        number, first, second = ((weights * counts * sizes**k) @ members for k in range(3))
        return np.sqrt(within.errors(members) ** 2 + np.maximum(second - first**2 / number, 0))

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

    def plot_double_lift(self, ax: Axes | None = None, against: str = "glm") -> Figure:
        """Draw two premiums over the actual cost, by decile of the fit's over that of `against`."""
        if isinstance(ax, str):  # the tariff's name came first
            ax, against = None, ax
        if against == "fitted":
            raise ValueError("against must name another tariff than the fit's.")
        table = self._by_tenths(self._premiums["fitted"] / self._tariff(against))
        return plots.double_lift(table, against, measures.title_of(against, self._premiums), ax)

    def plot_impact(
        self,
        name: str,
        edges: Sequence[float] = _CHANGES,
        ax: Axes | None = None,
        *,
        proposed: str = "fitted",
    ) -> Figure:
        """Draw `impact`: the claims over both premiums, above bars of each band's exposure."""
        titles = {key: measures.title_of(key, self._premiums) for key in (proposed, name)}
        return plots.impact(self.impact(name, edges, proposed=proposed), titles, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4f}".format)
        report = [repr(self.data_report)] if self.data_report else []
        return paragraphs([self._title()]) + table + paragraphs(self._in_words() + report)
