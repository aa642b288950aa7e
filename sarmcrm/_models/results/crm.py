"""The public results class."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.smpickle import save_pickle
from statsmodels.iolib.summary import Summary

from sarmcrm._analysis.contrasts import critical_value
from sarmcrm._analysis.experience.estimation import estimate, read_panel
from sarmcrm._analysis.experience.periods import unit_of
from sarmcrm._analysis.experience.record import with_dropped_rows
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging import parts
from sarmcrm._analysis.judging.annual_layers import remembered_evidence
from sarmcrm._analysis.judging.balance import balance
from sarmcrm._analysis.judging.readings import second_claim_effect
from sarmcrm._analysis.judging.tail_checks import describe_tail
from sarmcrm._analysis.laws import dependence, fixed_amounts
from sarmcrm._analysis.natural import natural_params
from sarmcrm._analysis.pricing.prediction import largest_seen
from sarmcrm._analysis.pricing.reading import fitted_mix
from sarmcrm._analysis.validating.baseline import keep_round_limits
from sarmcrm._data.columns import as_dict
from sarmcrm._data.report import DataReport
from sarmcrm._files import replacing
from sarmcrm._flags import checks_flags
from sarmcrm._models.results.checking import CheckingResults
from sarmcrm._models.results.experience import ExperienceRating
from sarmcrm._models.results.layouts import FrameSummary
from sarmcrm._models.results.pricing import PricingResults
from sarmcrm._models.results.summary import build_summary
from sarmcrm._models.saving import schema
from sarmcrm._probability.families.severity import Mixture
from sarmcrm._progress import slow_progress
from sarmcrm._typing import ColumnName


@checks_flags
class CRMResults(PricingResults, CheckingResults):
    """A fitted collective risk model, from any estimator's `fit`.

    Attributes
    ----------
    params : Series
        The estimates.
    nobs, n_claims : int
        The numbers of policies and of claims fitted.
    llf_steps : tuple of float
        Each step's objective.
    converged : bool
    on_boundary : list of str
        The parameters on a boundary. They have no standard error or p-value.
    is_coherent : bool
        Whether the dependence extends to any number of claims.
    fixed_amounts : Series
        The probability of each fixed amount, before any deductible, indexed by amount.
    data_report : DataReport
        What was dropped or recounted, and why.
    """

    def __init__(self, model: Any, fitted: FittedModel, use_t: bool = False) -> None:
        super().__init__(model, fitted, use_t)
        estimates = fitted.estimates
        self.n_claims: int = model.n_claims
        self.llf_steps = estimates.objectives
        self.converged = not estimates.failures
        self.on_boundary = list(estimates.boundary)
        self.is_coherent = dependence(fitted.layout, estimates.params).is_coherent
        amounts, chances = fixed_amounts(fitted.layout, estimates.params)
        index = pd.Index(amounts, name="amount")
        self.fixed_amounts = pd.Series(chances, index, name="probability")
        self.data_report: DataReport = model.data_report

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        all_levels: bool = False,
    ) -> Summary:
        """The estimates, what was fitted, how well, and every warning of the fit.

        The first call also refits the margins under independence, for the test of it.

        Parameters
        ----------
        yname, xname, title : optional
            Other labels for the responses, the parameters and the whole.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.
        all_levels : bool
            List the levels of a ``shrink()`` term even if there are over 20.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return build_summary(self, self._fitted, yname, xname, title, alpha, all_levels)

    def summary2(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """The estimates in statsmodels' other layout, whose ``tables[1]`` is a DataFrame.

        Parameters
        ----------
        alpha, yname, xname, title
            As in `summary`.
        float_format : str
            How the table of estimates prints its numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        whole = self.summary(yname, xname, title, alpha)
        result = FrameSummary()
        rows = whole.tables[0].data  # each has two pairs of a name and a value, side by side
        facts = [row[:2] for row in rows] + [row[2:] for row in rows]
        result.add_dict({name: value for name, value in facts if name})
        result.settings[0]["float_format"] = float_format  # statsmodels' text reads only this one
        names = list(self._names if xname is None else xname)
        table = summary2.summary_params(self, alpha=alpha, use_t=self.use_t, xname=names)
        result.add_df(table, float_format=float_format)
        if title:
            result.add_title(title)
        result.add_text(whole.extra_txt or "")
        return result

    def natural_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shapes on their own scale and the dependence, with delta-method errors.

        An equation without covariates adds the paper's `lambda` (per unit of exposure), or
        `alpha` and `beta` (the gamma shape and rate), or else `sev_scale`. A mixture adds each
        part's weight, its median for the average claim, and the spread of its logs. Each fixed
        amount adds its probability.

        Returns
        -------
        DataFrame
            Columns estimate, std_err, ci_lower and ci_upper. The intervals, at the level
            ``1 - alpha``, are mapped from the unbounded scale.
        """
        return natural_params(self._fitted, critical_value(self._reference, alpha))

    @property
    def tail(self) -> pd.Series | None:
        """The Pareto tail, or None if the model has none.

        ``claims`` is the number of claims above the threshold, and ``share`` their share of all
        claims. ``threshold`` and ``scale`` are in money for the average claim, and move with the
        severity formula. The shape ``xi`` comes with ``xi_std_err``, and with a 95% interval from
        ``xi_lower`` to ``xi_upper``.
        """
        return describe_tail(self._fitted, self._reference.isf(0.025))

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, the same as `aic`. Lower is better."""
        return self.aic

    def experience(
        self, holder: ColumnName, period: ColumnName, fixed: Mapping[str, float] | None = None
    ) -> ExperienceRating:
        """Rate renewals on each holder's own claims, on top of this tariff.

        Parameters
        ----------
        holder : str
            The column of the policy table that stays the same when a policy is renewed.
        period : str
            Its column of years, running numbers or pandas Periods, such as quarters. A date stands
            for its calendar year.
        fixed : dict, optional
            Parameters to hold. ``{"elasticity": 0}`` gives classical credibility.

        Returns
        -------
        ExperienceRating
        """
        if self._fitted.reader.from_arrays:
            raise ValueError(
                "experience reads columns, so the model must be built by from_formula."
            )
        with slow_progress("the experience rating"):
            panel = read_panel(self._fitted, holder, period)
            rating = estimate(self._fitted, panel, as_dict(fixed, "fixed", "{'decay': 1}"))
            unit = unit_of(self._fitted.tables.policies, period)
            history = with_dropped_rows(self._fitted, panel.history, holder, period, unit)
        return ExperienceRating(self, holder, period, rating._replace(unit=unit), history)

    def remove_data(self) -> None:
        """Forget every fitted row. The summary, tests, validation and new prices still work."""
        fitted = _without_data(self._fitted)
        model = type(self.model)._of_fit(fitted)
        self.__dict__.update(vars(CRMResults(model, fitted, self.use_t)))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results as a pickle, which ``statsmodels.api.load`` opens in any later version.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Leave every fitted row out of the file. These results keep theirs.

        Warns
        -----
        SarmCRMWarning
            If the model uses a function or a class that a later process could not import.

        Notes
        -----
        Opening a pickle can run any code, so open only files that you trust.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> import pathlib, tempfile
        >>> import statsmodels.api as sm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "motor.pickle"
        ...     results.save(path, remove_data=True)
        ...     loaded = sm.load(path)
        >>> loaded.params.equals(results.params)
        True
        """
        with replacing(fname) as file:
            save_pickle(self._to_save(remove_data), file)

    def _to_save(self, remove_data: bool) -> schema.Reduced:
        _remember_for_the_summary(self._fitted)
        fitted = _without_data(self._fitted) if remove_data else self._fitted
        return schema.Reduced(schema.reduce(fitted, self.use_t, durable=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return schema.reduce(self._fitted, self.use_t, durable=False)

    def __copy__(self) -> CRMResults:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> CRMResults:
        memo[id(self)] = twin = self.__copy__()
        # The private parts never change, so they can be shared.
        public = {n: v for n, v in vars(self).items() if not n.startswith("_") and n != "model"}
        twin.__dict__.update(copy.deepcopy(public, memo), model=copy.copy(self.model))
        return twin

    def __repr__(self) -> str:
        model = type(self.model).__name__
        return f"<{model} results: {self.nobs:,} policies, {self.n_claims:,} claims>"


def _remember_for_the_summary(fitted: FittedModel) -> None:
    """These figures need the rows and the user's own functions, which a file may come to lack."""
    figures: list[Callable[[FittedModel], object]] = [
        FittedModel.independent,
        balance,
        largest_seen,
        parts.spare_part,
        parts.rival_maximum,
        second_claim_effect,
    ]
    spec = fitted.layout.spec
    if isinstance(spec.severity_family, Mixture) or spec.tail.replaces_large_losses:
        figures.append(parts.average_claim)
    for figure in figures:
        with suppress(ValueError, ImportError):
            figure(fitted)


def _without_data(fitted: FittedModel) -> FittedModel:
    """First computes each figure that needs the rows, and that should outlive them."""
    _remember_for_the_summary(fitted)
    with suppress(ValueError, ImportError):
        keep_round_limits(fitted)
    with suppress(ValueError, ImportError):
        remembered_evidence(fitted, {}, payment=False)
    if fitted.reader.peril_columns:
        with suppress(ValueError, ImportError):
            fitted_mix(fitted)
    return replace(
        fitted,
        kept_tables=None,
        summary=fitted.summary.without_examples(),
        clustering=replace(fitted.clustering, codes=None),
        known=dict(fitted.known),
    )
