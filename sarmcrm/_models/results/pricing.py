"""The members of the results that give prices and capital."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.contrasts import critical_value
from sarmcrm._analysis.judging.annual_layers import annual_layer_costs, warn_if_contradicted
from sarmcrm._analysis.judging.balance import balance, edges_with_claims, layer_costs
from sarmcrm._analysis.judging.under_terms import divisor, obstacle_to, terms_in
from sarmcrm._analysis.plotting import fit_plots, tariff_plots
from sarmcrm._analysis.pricing import capital
from sarmcrm._analysis.pricing.doubts import warn_of_doubtful_rows
from sarmcrm._analysis.pricing.prediction import Prediction, checked_params, predict_with_errors
from sarmcrm._analysis.pricing.priced_rows import PricedRows, Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._analysis.pricing.relativities import checked_base, relativities
from sarmcrm._analysis.pricing.risk_table import risk_table
from sarmcrm._analysis.rating.building import rating_table
from sarmcrm._analysis.rating.table import RatingTable
from sarmcrm._analysis.segment_balance import segment_balance
from sarmcrm._analysis.shock import shock_from
from sarmcrm._analysis.validating.rivals import RivalTerms, judged_premiums
from sarmcrm._data.columns import as_dict
from sarmcrm._data.inputs import annual_keywords
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._estimation.support import Feature
from sarmcrm._flags import checks_flags
from sarmcrm._models.results.attributes import conditional
from sarmcrm._models.results.estimates import EstimateResults
from sarmcrm._probability.aggregate.aggregate import Aggregate
from sarmcrm._probability.aggregate.sums import shocked
from sarmcrm._probability.collective import CollectiveLaw
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array, ColumnName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checks_flags
class PricingResults(EstimateResults):
    """Predictions, the tariff, layers and totals."""

    @conditional
    def balance(self) -> float:
        """The expected total over the claimed total, on the fitted policies."""
        return balance(self._fitted).ratio

    def segment_balance(
        self, variables: Sequence[ColumnName] | None = None, limit: float | None = None
    ) -> pd.DataFrame:
        """Actual against expected cost on the fitted policies, by variable and level.

        Parameters
        ----------
        variables : list of str, optional
            Any columns of the policies. The default is the variables that the model reads. A
            number with over 30 values is cut into ten bands of equal exposure.
        limit : float, optional
            Cap each loss at this, so that one huge claim does not decide a segment.

        Returns
        -------
        DataFrame
            One row for the total, and one per variable and level. The columns are exposure, claims,
            actual, expected, std_err (the sampling error of actual) and actual_over_expected.

        Examples
        --------
        >>> import sarmcrm
        >>> results = sarmcrm.datasets.motor_fit()
        >>> results.segment_balance().xs("region")["actual_over_expected"].round(2).to_dict()
        {'city': 1.0, 'rural': 1.0, 'town': 1.0}
        """
        return segment_balance(self._fitted, variables, limit)

    def _priced(
        self,
        exog: Any,
        inputs: Mapping[str, Any],
        question: Question,
        annual: Mapping[str, Any] | None = None,
    ) -> PricedRows:
        new = read_new_rows(self._fitted.reader, self._fitted.kept_tables, exog, inputs)
        priced = price(self._fitted, new.with_annual_terms(annual or {}), question)
        warn_of_doubtful_rows(new, priced)
        return priced

    def _divisor(
        self, balanced: bool, exog: Any, inputs: Mapping[str, Any], priced: PricedRows
    ) -> float:
        """Premiums that are not balanced to their own layer are checked against it instead."""
        fitted, question = self._fitted, priced.question
        terms = terms_in(inputs)
        has_claims = balanced and fitted.kept_tables is not None
        if priced.annual and not (has_claims and (exog is None or not obstacle_to(fitted, terms))):
            warn_if_contradicted(fitted, priced.annual, inputs, question.payment)
        if not balanced:
            return 1.0
        if question.which != "mean":
            raise ValueError(
                f"balanced=True is for premiums, and not for which={question.which!r}."
            )
        return divisor(self._fitted, inputs, question.payment, exog is None)

    def _as_rival(self, rows: pd.DataFrame, terms: RivalTerms) -> Array:
        inputs = self._fitted.reader.policy_terms | terms.inputs_for(self._fitted.reader.inputs)
        priced = self._priced(rows, inputs, Question(unseen=terms.unseen))
        if isinstance(terms.limit, Mapping):
            raise ValueError("It has no covers for the limits by cover. Pass its premiums instead.")
        can_cap = self._fitted.support.has(Feature.SINGLE_CLAIM)
        cap = terms.limit if can_cap and terms.limit else np.inf
        if terms.limit and not can_cap:
            terms.notes.append(
                "was fitted to totals and cannot be capped, so it is judged at a disadvantage."
            )
        return judged_premiums(priced.policies(self._fitted.usable_params()), cap, terms.annual)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        payment: bool = False,
        balanced: bool = False,
        unseen: str = "raise",
        annual_deductible: Any = None,
        annual_limit: Any = None,
        **inputs: Any,
    ) -> pd.Series:
        """Predict for each policy.

        Parameters
        ----------
        exog : DataFrame, optional
            The policies to price, which by default are the fitted ones. If they lack a column that
            only the claims have, such as the peril, the price is an average over each policy's
            mix of claims. For a model built from arrays, give the frequency's design matrix.
        which : {"mean", "var", "count", "severity", "observed", "claimant"}
            What to predict. A claim is a loss above the deductible, capped at the limit.

            - "mean": the pure premium for the row's exposure, E[S].
            - "var": the variance of the policy's total, Var(S).
            - "count": the expected number of claims, E[N].
            - "observed": the mean of the claims that occur, E[Y]. The pure premium is this times
              the count.
            - "severity": the mean of the severity family, E[X], before the dependence.
            - "claimant": the mean claim of a random policy that has claims, E[X | N > 0].
        payment : bool
            Take the deductible off each claim.
        balanced : bool
            Scale the premiums so that on the fitted policies they add up to the claims, both under
            the same limit and layer.
        unseen : {"raise", "nan", "base"}
            What to do with a level that the fit never saw. "base" prices it as the level with the
            most exposure. In a ``shrink()`` term, a new level always gets its expected cost.
        annual_deductible, annual_limit : float or str, optional
            The bottom and the top of a layer of each row's total, after its terms per claim. Each
            is an amount, a column's name or an array. A layer that the fitted totals contradict
            gives a `BalanceWarning`.
        **inputs
            `exposure`, `offset`, `sev_offset`, `deductible` and `limit` for these rows. Each can
            be a number, a column's name or an array. If the fit took one of them from a column,
            the default is the same column of `exog`. A `deductible` above a row's own prices a
            layer, and one below it is an extrapolation. A model built from arrays also takes
            `exog_sev`, with one row per policy.

        Returns
        -------
        Series
            Indexed like `exog`. An infinite moment is ``inf``. A row with a missing value is
            NaN, with a `DataWarning`.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> quote = {"age": 30, "region": "city", "years": 1.0}
        >>> results.predict(quote).round(-1).tolist()
        [1070.0]
        >>> results.predict(quote, which="count").round(2).tolist()
        [0.49]
        """
        annual = annual_keywords(annual_deductible, annual_limit)
        priced = self._priced(exog, inputs, Question(which, payment, unseen, strict=False), annual)
        values = priced.values(checked_params(self._fitted, priced))
        return priced.labelled(values / self._divisor(balanced, exog, inputs | annual, priced))

    @conditional
    def fittedvalues(self) -> pd.Series:
        """E[S] for each fitted policy, the same as ``predict()``."""
        return self.predict()

    @conditional
    def resid(self) -> pd.Series:
        """Each fitted policy's total less its `fittedvalues`. See also `quantile_residuals`."""
        data = self._fitted.tables.portfolio
        totals = data.sum_by_policy(data.amounts)
        return (totals - self.predict()).rename("resid")

    resid_response = resid

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        average: bool = False,
        payment: bool = False,
        balanced: bool = False,
        unseen: str = "raise",
        annual_deductible: Any = None,
        annual_limit: Any = None,
        **inputs: Any,
    ) -> Prediction:
        """Predict with delta-method errors and intervals.

        Parameters
        ----------
        exog, which, payment, balanced, unseen, annual_deductible, annual_limit, **inputs
            As in `predict`. The errors take the balance as known.
        average : bool
            Give the average over the rows, with its error.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> quote = {"age": 30, "region": "city", "years": 1.0}
        >>> results.get_prediction(quote).summary_frame().round(-1)
           predicted    se  ci_lower  ci_upper
        0     1070.0  50.0     970.0    1170.0
        """
        annual = annual_keywords(annual_deductible, annual_limit)
        priced = self._priced(
            exog, inputs, Question(which, payment, unseen, strict=average), annual
        )
        ratio = self._divisor(balanced, exog, inputs | annual, priced)
        predicted, errors = predict_with_errors(self._fitted, priced, average)
        return Prediction(predicted / ratio, errors / ratio, self._reference)

    def relativities(
        self, base: Mapping[ColumnName, object] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The fit as a tariff: what each level of each rating variable does to the premium.

        Parameters
        ----------
        base : dict, optional
            The values at which a relativity is 1, such as ``{"age": 40}``. The defaults are the
            level with the most exposure for a factor, the median for a number, and the fitted mix
            for a column of the claims.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row per variable and level, with its exposure and claims. The columns count,
            severity and premium hold the relativities, and ci_lower and ci_upper the interval of
            the last. A number with over 100 distinct values is shown at 25 of them. A smooth with
            ``by=`` adds each level's curve, as a variable such as ``"age | sex = F"``.

            Its ``attrs`` hold ``base_premium``, for one unit of exposure and no offset, and the
            ``base`` profile. ``exact`` says whether the relativities multiply to the model's
            premiums, and ``largest_error`` how far off their product is at most, over the fitted
            policies. The table prints these below itself.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> results.relativities().xs("region")["premium"].round(2).to_dict()
        {'city': 1.25, 'rural': 0.8, 'town': 1.0}
        """
        return relativities(
            self._fitted, checked_base(base), critical_value(self._reference, alpha)
        )

    def rating_table(
        self,
        base: Mapping[ColumnName, object] | None = None,
        bands: Mapping[ColumnName, Sequence[float]] | None = None,
        *,
        limit: float | str | None = None,
        deductible: float | str | None = None,
        payment: bool = False,
        balanced: bool = False,
    ) -> RatingTable:
        """The tariff as a base premium and tables of factors, to hand over or to file.

        Parameters
        ----------
        base : dict, optional
            The profile whose factors are 1, as in `relativities`. A number beyond the fitted range,
            such as next year, gets a band of its own.
        bands : dict, optional
            For a numeric variable, the inner edges of its bands, each of which includes its lower
            edge. The others are cut at the formulas' own steps, and at round numbers until each
            band is within 3% of the model. Banding keeps the total premium of the fitted policies,
            and a band without any is priced at its middle.
        limit, deductible, payment, balanced
            As in `predict`, whose premiums the table then holds. A term is a number, or a column
            of the fitted policies, which gets a table of its own.

        Returns
        -------
        RatingTable
        """
        bands = as_dict(bands, "bands", "{'age': [25, 40, 65]}")
        given = {"deductible": deductible, "limit": limit}
        terms = {key: value for key, value in given.items() if value is not None}
        return rating_table(self._fitted, checked_base(base), bands, terms, payment, balanced)

    def plot_relativities(
        self,
        variables: Sequence[ColumnName] | None = None,
        base: Mapping[ColumnName, object] | None = None,
        *,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw `relativities` over exposure bars, in a panel for each of `variables`."""
        return tariff_plots.relativities(self.relativities(base), variables, fig)

    def layer_costs(
        self,
        limits: Sequence[float] | float | None = None,
        *,
        annual: bool = False,
        edges: Sequence[float] | float | None = None,
    ) -> pd.DataFrame:
        """Expected against actual cost on the fitted policies, by layer of each loss or total.

        Parameters
        ----------
        limits : float or sequence of float, optional
            Where the layers meet. By default, round amounts from the median claim upwards.
        annual : bool
            Take layers of each policy's total, as annual deductibles and limits do. The table then
            counts ``policies`` and not claims, and ``independent`` holds the cost that the same
            frequency and severity would have without dependence.
        edges : float or sequence of float, optional
            Another name for `limits`.

        Returns
        -------
        DataFrame
            One row per layer, indexed by its lower and upper end. ``claims`` is the number that
            reach it, ``expected`` and ``actual`` are its costs, and ``std_err`` is the sampling
            error of the latter. ``expected_over_actual`` also has the shorter name ``ratio``.
            ``limited_ratio`` is that ratio for whole claims, limited to the layer's upper end.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> results.layer_costs([1000, 3000])["expected_over_actual"].round(1).tolist()
        [1.0, 1.0, 1.0]
        """
        if edges is not None and limits is not None:
            raise TypeError("edges is another name for limits, so pass only one of them.")
        limits = edges if limits is None else limits
        if annual:
            return annual_layer_costs(self._fitted, limits)
        return layer_costs(self._fitted.with_single_claims(), limits)

    def plot_layers(
        self, limits: Sequence[float] | None = None, ax: Axes | None = None, *, annual: bool = False
    ) -> Figure:
        """Draw actual over expected cost in the layers of `layer_costs`, and return the figure.

        By default the layers meet at round quantiles, so that none is empty.
        """
        if limits is None and not annual:
            limits = edges_with_claims(self._fitted.tables.portfolio.amounts)
        return fit_plots.layers(self.layer_costs(limits, annual=annual), ax)

    def get_distribution(
        self, row: Any = None, *, payment: bool = False, unseen: str = "raise", **inputs: Any
    ) -> CollectiveLaw:
        """One policy's probability law.

        Parameters
        ----------
        row : DataFrame of one row, Series, dict or int
            The policy, or its position among the fitted ones. A model that reads no column
            needs none.
        payment, unseen, **inputs
            As in `predict`.

        Returns
        -------
        SarmanovCRM or GaussianCRM
            With the nearest coherent dependence, and a `CoherenceWarning` if the data reject it.
        """
        fitted, reader = self._fitted, self._fitted.reader
        columns = set(reader.count.columns + reader.severity.columns)
        if isinstance(row, int | np.integer):
            new = read_new_rows(reader, fitted.tables, None, {}).one(int(row), inputs)
        elif row is None and columns <= set(reader.claim_columns):  # all policies are alike
            new = read_new_rows(replace(reader, from_arrays=False), None, {}, inputs)
        else:
            new = read_new_rows(reader, fitted.kept_tables, row, inputs)
        return capital.policy_law(fitted, price(fitted, new, Question("mean", payment, unseen)))

    def aggregate(
        self,
        exog: Any = None,
        *,
        payment: bool = False,
        parameter_risk: bool = False,
        shock: float | str | None = None,
        unseen: str = "raise",
        **inputs: Any,
    ) -> Aggregate:
        """The law of a book's total.

        Parameters
        ----------
        exog, payment, unseen, **inputs
            As in `predict`. A row stands for its `freq_weights` of policies.
        parameter_risk : bool
            Add the uncertainty of the estimates, as far as it moves the expected total. By default
            they are treated as known.
        shock : float or str, optional
            A good or bad year that is common to all policies, which are otherwise independent. The
            total is multiplied by a lognormal factor with a mean of 1. Give the standard deviation
            of its log, or the name of the fitted policies' period column to estimate it from.

        Returns
        -------
        Aggregate

        Warns
        -----
        ExtrapolationWarning
            If the fitted policies' own claims are implausible under the model, whatever the rows.
        """
        size, _ = shock_from(shock, {"": self._fitted}, exog)
        priced = self._priced(exog, inputs, Question("mean", payment, unseen))
        total = capital.total_law(self._fitted, priced, parameter_risk, _as_fitted(exog, inputs))
        return shocked(total, size)

    def risk_measures(
        self,
        exog: Any = None,
        levels: Sequence[float] = (0.99, 0.995),
        *,
        payment: bool = False,
        parameter_risk: bool = False,
        shock: float | str | None = None,
        unseen: str = "raise",
        **inputs: Any,
    ) -> pd.DataFrame:
        """The mean, variance, VaR and TVaR of a book's total, with and without dependence.

        Parameters
        ----------
        exog, payment, parameter_risk, shock, unseen, **inputs
            As in `aggregate`.
        levels : sequence of float
            The confidence levels of the VaR and the TVaR.

        Returns
        -------
        DataFrame
            The column ``fitted`` is this model, and only it includes `parameter_risk` and the
            `shock`, whose size is in ``attrs["shock"]``.
            ``independent`` has the same frequency and severity with no dependence. ``naive``
            refits them as two separate regressions would, and is the column to compare with.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> capital = results.risk_measures(levels=[0.995], limit=5000)
        >>> (capital["fitted"].drop("var") / 1e6).round(1).to_dict()
        {'mean': 6.8, 'std': 0.1, 'VaR 99.5%': 7.2, 'TVaR 99.5%': 7.2}
        """
        with slow_progress("the risk measures"):
            size, note = shock_from(shock, {"": self._fitted}, exog)
            totals = self._totals(exog, payment, parameter_risk, unseen, **inputs)
            totals["fitted"] = shocked(totals["fitted"], size)
            return risk_table([self._fitted], totals, levels, parameter_risk, [note])

    def _totals(
        self,
        exog: Any,
        payment: bool = False,
        parameter_risk: bool = False,
        unseen: str = "raise",
        **inputs: Any,
    ) -> dict[str, Aggregate]:
        priced = self._priced(exog, inputs, Question("mean", payment, unseen))
        total = capital.total_law(self._fitted, priced, parameter_risk, _as_fitted(exog, inputs))
        return {"fitted": total, **capital.rival_laws(self._fitted, priced)}


def _as_fitted(exog: object, inputs: Mapping[str, object]) -> bool:
    return exog is None and inputs.keys() <= {"deductible", "limit"}
