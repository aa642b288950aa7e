"""The experience rating that users hold: its summary, its prices, its validation and its file."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle
from statsmodels.iolib.summary import Summary

from sarmcrm._analysis.annotated import annotated
from sarmcrm._analysis.experience.credibility import Credibility
from sarmcrm._analysis.experience.estimation import Rating
from sarmcrm._analysis.experience.history import History
from sarmcrm._analysis.experience.periods import YEARS
from sarmcrm._analysis.experience.record import record_of, refuse_repeats
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.plotting import tariff_plots as plots
from sarmcrm._analysis.validating.hold_out import HoldOut
from sarmcrm._analysis.validating.rivals import RivalTerms, with_rivals
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.columns import numbers
from sarmcrm._data.inputs import given_column, refuse_annual_terms
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.rows import Rows
from sarmcrm._exceptions import DataError, DataWarning, NoDataError, warn
from sarmcrm._files import replacing
from sarmcrm._flags import checks_flags
from sarmcrm._models.results.layouts import CRMSummary
from sarmcrm._models.saving import ratings
from sarmcrm._models.saving.schema import Reduced
from sarmcrm._typing import Array, ColumnName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOT_IN_PROPORTION = (
    "The price of an annual layer does not move in proportion to a holder's factor. Use the "
    "tariff's own predict(), with the logs of factors() as offset= and sev_offset=."
)
_FACTOR_OF = {"mean": "premium", "count": "count", "observed": "severity"}


@checks_flags
class ExperienceRating:
    """Renewal premiums that allow for each holder's own claims, from `CRMResults.experience`.

    Attributes
    ----------
    params, bse : Series
        The estimates, and their errors clustered by holder:

        - ``prior_claims``: the expected claims at which a holder's own record and the tariff weigh
          the same. It is infinite if the data show no persistence.
        - ``decay``: how much each period counts, relative to the period after it.
        - ``elasticity``: a holder with 1% more claims has claims that are this many percent larger.
    results : CRMResults
        The tariff.

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_renewals(rng=0)
    >>> results = sarmcrm.StepwiseCRM.from_formula(
    ...     "n ~ age", policies, sev_formula="amount ~ age", claims=claims, on="policy_id",
    ...     freq_family="negbin", among="claims", order=1,
    ... ).fit()
    >>> rating = results.experience(holder="client", period="year")
    >>> rating.factors({"client": -1, "year": 2025})
       count  severity  premium
    0    1.0       1.0      1.0
    """

    def __init__(
        self,
        results: Any,
        holder: ColumnName,
        period: ColumnName,
        rating: Rating,
        history: History | None,
    ) -> None:
        # A copy keeps its rows when the caller's results later lose theirs.
        self.results = copy.copy(results)
        self._holder = holder
        self._period = period
        self._rating = rating
        self._history = history
        self.params = pd.Series(rating.credibility._asdict(), dtype=float)
        self.bse = pd.Series(rating.errors, self.params.index, copy=True)

    @property
    def _fitted(self) -> FittedModel:
        return self.results._fitted

    def summary(self) -> Summary:
        """The estimates, and in words what a claim or a period without one does to the premium."""
        rating = self._rating
        facts = [
            ["Holder:", str(self._holder), "No. holders:", str(rating.holders)],
            ["Period:", str(self._period), "Covariance:", "by holder"],
        ]
        estimates = [["", "estimate", "std err"]]
        for name, value, error in zip(self.params.index, self.params, self.bse):
            shown = "" if np.isnan(error) else f"{error:.4f}"
            if error == 0:
                shown = "fixed"
            estimates.append([name, f"{value:.4f}", shown])
        notes = list(rating.notes)
        if np.isfinite(rating.credibility.prior_claims):
            after = rating.credibility.factors(np.array([0.0, 1.0]), np.full(2, rating.frequency))
            free, claim = after["premium"]
            counts = after["count"]
            notes.insert(
                0,
                f"The average holder expects {rating.frequency:.3g} claims in a period. A first "
                f"period without a claim changes the premium by {free - 1:+.1%}, and one with a "
                f"claim by {claim - 1:+.1%}. So that claim adds {claim / free - 1:.1%}, where "
                f"rating on counts alone would add {counts[1] / counts[0] - 1:.1%}.",
            )
        return CRMSummary("Experience rating", facts, [estimates], notes)

    def factors(self, rows: Any, history: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """What each row's past does to its tariff.

        Parameters
        ----------
        rows : DataFrame
            They need the holder and the period to be priced. Only earlier periods count.
        history : DataFrame, optional
            A policy table with its counts, which replaces the fitted one. It needs no amounts.
        unseen : {"raise", "base"}
            For a level in `history` that the fit never saw, as in `CRMResults.predict`.

        Returns
        -------
        DataFrame
            Indexed like `rows`, with the factors count, severity and premium. A new holder's are 1.
        """
        rows = pd.DataFrame() if rows is None else rows  # None must not mean the fitted rows
        table = read_new_rows(self._fitted.reader, None, rows, {}).rows
        factors = self._rating.credibility.factors(*self._past(table, history, unseen))
        return pd.DataFrame(factors, table.frame.index)

    def _past(self, rows: Rows, history: Any, unseen: str) -> tuple[Array, Array]:
        known = self._history if history is None else self._read_history(history, unseen)
        if known is None:
            raise NoDataError(
                "This rating was saved without data, so it knows no holder. Pass history= with "
                "the policy table and its counts."
            )
        decay, unit = self._rating.credibility.decay, self._rating.unit
        return known.past_of(rows, self._holder, self._period, decay, unit)

    def _read_history(self, table: Any, unseen: str) -> History:
        reader = self._fitted.reader
        if isinstance(table, tuple | list) and any(np.ndim(part) == 2 for part in table):
            raise TypeError(
                "history= takes one table: the policies, with their counts. It needs no claims, "
                "so pass history=policies. Join several years with pd.concat."
            )
        if reader.count_response is None:
            raise DataError(
                "history= needs a column of counts, but the count formula names none. Refit with "
                "that column on its left-hand side."
            )
        new = read_new_rows(reader, None, table, {})
        rows, label = new.rows, f"The count {reader.count_name!r} in history="
        for keyword in ("exposure", "offset", "freq_weights"):
            name = reader.inputs.columns.get(keyword)
            if name is not None and name not in rows.frame:
                is_array = name == given_column(keyword)
                remedy = "Refit with it as a column." if is_array else f"Add the column {name!r}."
                raise DataError(
                    f"The model was fitted with {keyword}=, which history= lacks. {remedy}"
                )
        if not len(rows):
            raise DataError("history= has no rows. Pass the policy table with its counts.")
        was_recounted = any(entry.action == "recounted" for entry in self._fitted.summary.report)
        if was_recounted and reader.count_response.bare_column is None:
            warn(
                f"The fit replaced {reader.count_name!r} by the number of claim rows, but history= "
                "has no claims, so it is read through that expression. If the expression caps the "
                "counts, the factors are wrong: refit with a plain column of counts.",
                DataWarning,
            )
        counts = numbers(reader.count_response.response(rows), rows, label)
        rows.refuse(
            ~(counts >= 0) | (counts != np.floor(counts)),
            f"{label} is missing, negative or fractional",
            "Correct it, and leave out periods that have not ended.",
        )
        names = self._holder, self._period
        refuse_repeats(rows, reader.keys, *names)
        history, is_unpriced = record_of(
            self._fitted, new, counts, names, self._rating.unit, unseen
        )
        if is_unpriced.any():
            warn(
                f"The tariff cannot price {rows.describe(is_unpriced)} of history=, for a missing "
                "value or a new level. Their claims count, against the expected frequency of the "
                "holder's other rows, or else of the book.",
                DataWarning,
            )
        return history

    def predict(
        self, rows: Any, history: Any = None, which: str = "mean", **options: Any
    ) -> pd.Series:
        """The tariff's premium times the row's factor.

        Parameters
        ----------
        rows, history
            As in `factors`. The rows also need the tariff's columns.
        which : {"mean", "count", "observed"}
            The premium, the expected count, or the mean claim.
        **options
            As in `CRMResults.predict`. A layer gets the same factor as the whole premium.

        Returns
        -------
        Series
        """
        if which not in _FACTOR_OF:
            raise ValueError(f"which must be one of {list(_FACTOR_OF)} here, not {which!r}.")
        refuse_annual_terms(options, _NOT_IN_PROPORTION)
        factors = self.factors(rows, history, unseen=options.get("unseen", "raise"))
        return self.results.predict(rows, which, **options) * factors[_FACTOR_OF[which]].to_numpy()

    def table(
        self, years: int = 5, claims: int = 4, frequency: float | None = None
    ) -> pd.DataFrame:
        """A bonus-malus table: the premium's factor by years insured and number of claims.

        Parameters
        ----------
        years, claims : int
            The largest number of each to show. The claims are assumed to be spread evenly over
            the years.
        frequency : float, optional
            The tariff's expected claims per year. The default is the average holder's.

        Returns
        -------
        DataFrame
        """
        frequency = self._rating.frequency if frequency is None else frequency
        if not (isinstance(years, Integral) and isinstance(claims, Integral)):
            raise TypeError("years and claims must be whole numbers: the largest of each to show.")
        if not (years >= 1 and claims >= 0 and 0 < frequency < np.inf):
            raise ValueError("years and frequency must be positive, and claims at least 0.")
        credibility = self._rating.credibility
        insured = pd.RangeIndex(1, years + 1, name="years")
        counts = pd.RangeIndex(claims + 1, name="claims")
        weighted_years = np.cumsum(credibility.decay ** np.arange(years))
        weighted_claims = np.outer(weighted_years / insured.to_numpy(), counts)
        factors = credibility.factors(weighted_claims, frequency * weighted_years[:, None])
        note = f"For a holder who expects {frequency:.3g} claims per year under the tariff."
        if self._rating.unit not in (None, YEARS):
            note = f"{note} A year here is one period of frequency {self._rating.unit!r}."
        return annotated(pd.DataFrame(factors["premium"], insured, counts), [note])

    def plot_table(
        self,
        years: int = 5,
        claims: int = 4,
        frequency: float | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw `table` on `ax`, and return the figure."""
        return plots.bonus_malus(self.table(years, claims, frequency), ax)

    def validate(
        self,
        policies: Any,
        claims: Any = None,
        limit: float | None = None,
        *,
        history: Any = None,
        unseen: str = "raise",
        against: Mapping[str, Any] | None = None,
        rescale: bool = False,
        **options: Any,
    ) -> Validation:
        """Judge the rating beside the tariff alone, rating on counts alone, and the two GLMs.

        Parameters
        ----------
        policies, claims, limit, unseen, against, rescale, **options
            As in `CRMResults.validate`. The errors are clustered by holder.
        history : DataFrame, optional
            As in `factors`. To judge several years, pass a table that holds them too.

        Returns
        -------
        Validation
            Its table also has the columns ``tariff`` and ``count_only``, each with the error of
            its difference from ``fitted``.
        """
        refuse_annual_terms(options, _NOT_IN_PROPORTION)
        options = {"groups": self._holder} | options
        hold_out = HoldOut(self._fitted, policies, claims, limit, unseen, options)
        past = self._past(hold_out.tables.policies, history, unseen)
        credibility = self._rating.credibility
        count_only = Credibility(credibility.prior_claims, credibility.decay, 0.0)
        scores = hold_out.scores(
            {
                "fitted": credibility.factors(*past),
                "tariff": {"count": 1.0, "severity": 1.0},
                "count_only": count_only.factors(*past),
            }
        )
        return with_rivals(scores, against, rescale, hold_out.rival_terms).validation()

    def _as_rival(self, rows: pd.DataFrame, terms: RivalTerms) -> Array:
        terms.refuse_annual()
        factors = self.factors(rows, unseen=terms.unseen)["premium"].to_numpy()
        return self.results._as_rival(rows, terms) * factors

    def remove_data(self) -> None:
        """Forget every holder and fitted row. Prices then need ``history=``."""
        self.results, self._history = copy.copy(self.results), None
        self.results.remove_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the rating with its tariff, as `CRMResults.save` does.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Leave every holder and row out of the file. Its prices then need ``history=``.
        """
        results = self.results._to_save(remove_data)
        history = None if remove_data else self._history
        reduction = ratings.reduce(results, self._holder, self._period, self._rating, history)
        with replacing(fname) as file:
            save_pickle(Reduced(reduction), file)

    def __reduce__(self) -> tuple[Any, ...]:
        return ratings.reduce(self.results, self._holder, self._period, self._rating, self._history)

    def __repr__(self) -> str:
        return f"<ExperienceRating of {self._rating.holders:,} holders>"
