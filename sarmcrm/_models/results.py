"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle
from statsmodels.iolib.summary import Summary

from sarmcrm._analysis import bootstrap, contrasts, diagnostics, plots, totals
from sarmcrm._analysis.findings import Finding, findings
from sarmcrm._analysis.fitted import Fitted, coherent_params, is_coherent
from sarmcrm._analysis.natural import natural_params
from sarmcrm._analysis.parallel import Run
from sarmcrm._analysis.prediction import Prediction, Target, predict_with_errors
from sarmcrm._analysis.simulation import Simulator
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.report import DataReport
from sarmcrm._estimation.fit import IndependentFit, fit_independent
from sarmcrm._exceptions import warn
from sarmcrm._models import saving
from sarmcrm._models.inference import WaldResults
from sarmcrm._models.summary import build_summary
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.law import SarmanovCRM
from sarmcrm._typing import Seed


class CRMResults(WaldResults):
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
        Whether the thetas extend to any number of claims.
    data_report : DataReport
        What was dropped or recounted, and why.
    """

    def __init__(
        self, model: Any, fitted: Fitted, independent: IndependentFit | None = None
    ) -> None:
        super().__init__(model, fitted)
        self._known_independent = independent
        self.n_claims: int = model.n_claims
        self.llf_steps = self._fit.objectives
        self.converged = not self._fit.failures
        self.on_boundary = list(self._fit.boundary)
        self.is_coherent = is_coherent(self._fit)
        self.data_report: DataReport = model.data_report

    def _findings(self) -> list[Finding]:
        about = self.model._description
        return list(findings(self._fit, about.requested_order, about.claimants, self.cov_type))

    def _give_warnings(self) -> None:
        for text, category in self._findings():
            if category is not None:
                warn(text, category)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The estimates, what was fitted, and every warning of the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Other labels for the responses, the parameters and the whole.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return build_summary(self, self._findings(), yname, xname, title, alpha)

    def natural_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """The extras on their own scale and the thetas, with delta-method errors.

        An equation without covariates adds the paper's `lambda` (per unit of exposure), or
        `alpha` and `beta` (the gamma shape and rate), or else `sev_scale`.

        Returns
        -------
        DataFrame
            Columns estimate, std_err, ci_lower and ci_upper. The intervals, at the level
            ``1 - alpha``, are mapped from the unbounded scale.
        """
        return natural_params(self._fit, alpha)

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, the same as `aic`. Lower is better."""
        return self.aic

    def _target(
        self, exog: Any, which: str, payment: bool, inputs: Mapping[str, Any], strict: bool = True
    ) -> tuple[Target, pd.Index]:
        new = read_new_rows(self._fitted.recipe, self._fitted.rows, exog, inputs)
        return Target.read(self._fit.layout, new, which, payment, strict), new.rows.frame.index

    def predict(
        self, exog: Any = None, which: str = "mean", *, payment: bool = False, **inputs: Any
    ) -> pd.Series:
        """Predict for each policy.

        Parameters
        ----------
        exog : DataFrame, optional
            New policies; by default the fitted ones. For a model built from arrays, the count
            design.
        which : {"mean", "var", "count", "severity", "observed"}
            E[S], Var(S), E[N], E[X] or E[Y]. Claims are losses above the deductible, capped at
            the limit.
        payment : bool
            Take the deductible off each claim.
        **inputs
            `exposure`, `offset`, `sev_offset`, `deductible` and `limit` for these rows, each a
            number, a column or an array. One that the fit took from a column is read from the
            same column of `exog`; fitted values are never reused. For a model built from
            arrays, also `exog_sev`, with one row a policy.

        Returns
        -------
        Series
            Indexed like `exog`. An infinite moment is ``inf``. A row with a missing value is
            NaN, with a `DataWarning`.
        """
        target, index = self._target(exog, which, payment, inputs, strict=False)
        return target.labelled(target.values(target.at(self._fitted.usable_params())), index)

    @property
    def fittedvalues(self) -> pd.Series:
        """E[S] for each fitted policy, the same as ``predict()``."""
        return self.predict()

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        average: bool = False,
        payment: bool = False,
        **inputs: Any,
    ) -> Prediction:
        """Predict with delta-method errors and intervals.

        Parameters
        ----------
        exog, which, payment, **inputs
            As in `predict`.
        average : bool
            Give the average over the rows, with its error.

        Returns
        -------
        Prediction
        """
        target, index = self._target(exog, which, payment, inputs, strict=average)
        return predict_with_errors(self._fit, self._fitted.usable_params(), target, index, average)

    def get_distribution(
        self, row: Any = None, *, payment: bool = False, **inputs: Any
    ) -> SarmanovCRM:
        """One policy's probability law.

        Parameters
        ----------
        row : DataFrame of one row, Series, dict or int
            The policy, or its position among the fitted ones. A model that reads no column
            needs none.
        payment, **inputs
            As in `predict`.

        Returns
        -------
        SarmanovCRM
            With the nearest coherent thetas, and a `CoherenceWarning` if those differ.
        """
        recipe = self._fitted.recipe
        if isinstance(row, int | np.integer):
            new = read_new_rows(recipe, self._fitted.book, None, {}).one(int(row), inputs)
        elif row is None and not recipe.freq.columns + recipe.sev.columns:
            new = read_new_rows(replace(recipe, from_arrays=False), None, {}, inputs)
        else:
            new = read_new_rows(recipe, self._fitted.rows, row, inputs)
        target = Target.read(self._fit.layout, new, "mean", payment, strict=True)
        return totals.policy_law(target, self._fitted.usable_params())

    def aggregate(self, exog: Any = None, *, payment: bool = False, **inputs: Any) -> Aggregate:
        """The law of a book's total, with independent policies and known parameters.

        Parameters
        ----------
        exog, payment, **inputs
            As in `predict`.

        Returns
        -------
        Aggregate
        """
        target, _ = self._target(exog, "mean", payment, inputs)
        return totals.total_law(target, self._fitted.usable_params())

    def risk_measures(
        self,
        exog: Any = None,
        levels: Sequence[float] = (0.99, 0.995),
        *,
        payment: bool = False,
        **inputs: Any,
    ) -> pd.DataFrame:
        """The mean, variance, VaR and TVaR of a book's total, with and without dependence.

        Parameters
        ----------
        exog, payment, **inputs
            As in `predict`.
        levels : sequence of float
            Of the VaR and TVaR.

        Returns
        -------
        DataFrame
            The column ``fitted`` is this model. ``independent`` has the same margins with all
            thetas zero. ``naive`` refits the margins under independence, as two separate
            regressions would.
        """
        target, _ = self._target(exog, "mean", payment, inputs)
        naive = contrasts.usable(self._independent()).params
        return totals.risk_table(target, self._fitted.usable_params(), naive, levels)

    def simulate(self, rng: Seed = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw new counts and claims for the fitted policies.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        policies, claims : DataFrame
            Under the fitted column names. Claim-level columns are drawn from the fitted claims.
        """
        fitted, layout = self._fitted, self._fit.layout
        params = coherent_params(layout, fitted.usable_params())
        return Simulator(layout, params, fitted.recipe, fitted.book).tables(
            np.random.default_rng(rng)
        )

    def _independent(self) -> IndependentFit:
        if self._known_independent is None:
            data, clustering = self._fitted.book.portfolio, self._fitted.clustering
            self._known_independent = fit_independent(self._fit.layout, data, clustering)
        return self._known_independent

    def test_independence(self) -> contrasts.HypothesisTest:
        r"""Test whether sizes depend on the count, even if the severity family is wrong.

        The statistic is the z score of :math:`\sum (A(N_i) - \kappa_i)(g'(u_{ij}) - \bar g')`,
        with both margins refitted under independence. It is positive where policies with more
        claims have larger ones.

        Returns
        -------
        HypothesisTest
        """
        return contrasts.independence_test(self._independent())

    def boundary_test(
        self, name: str, value: float = 0.0, alternative: str = "larger"
    ) -> contrasts.HypothesisTest:
        """A one-sided Wald test for a null on the edge of a theta's range.

        Under coherence ``theta12 = 0`` is such a null. The reference is an even mixture of zero
        and chi-squared(1). At a corner of the set it is approximate: prefer `bootstrap_test`.

        Parameters
        ----------
        name : str
            The theta.
        value : float
            Its value under the null.
        alternative : {"larger", "smaller"}

        Returns
        -------
        HypothesisTest
        """
        return contrasts.boundary_test(self._fit, name, value, alternative)

    def bootstrap(
        self, nrep: int = 100, rng: Seed = None, n_jobs: int | None = None, *, progress: bool = True
    ) -> bootstrap.BootstrapResult:
        """Refit on resampled whole policies, or whole clusters under ``cov_type="cluster"``.

        Parameters
        ----------
        nrep : int
            The number of replications.
        rng : int or numpy.random.Generator, optional
            A seed gives the same numbers whatever `n_jobs` is.
        n_jobs : int, optional
            As in joblib, whose active backend is used.
        progress : bool
            Show a progress bar.

        Returns
        -------
        BootstrapResult
            The tuple ``(mean, std, draws)``. Failed replications are left out, counted in
            its `n_failed`, and reported in a warning.
        """
        return bootstrap.bootstrap(self._fitted, Run(nrep, rng, n_jobs, progress))

    def bootstrap_test(
        self,
        null: Mapping[str, float],
        nrep: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> contrasts.HypothesisTest:
        """Refer a Wald statistic to books simulated from the fit under a null.

        The null is fitted within the coherent set, so ``theta12 = 0`` also makes `theta01` and
        `theta012` zero. Policies are simulated independently, even under ``cov_type="cluster"``.

        Parameters
        ----------
        null : dict
            Such as ``{"theta012": 0}``.
        nrep, rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        HypothesisTest
        """
        return bootstrap.bootstrap_test(self._fitted, null, Run(nrep, rng, n_jobs, progress))

    def quantile_residuals(self, kind: str = "observed", rng: Seed = None) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        kind : {"count", "observed", "conditional", "pair"}
            Of each count; of each claim under :math:`F_Y`; of each claim given N; or of one
            random claim of each policy given N and another.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Series
            Indexed like the policies or the claims.
        """
        return diagnostics.labelled_residuals(self._fitted, kind, np.random.default_rng(rng))

    def diagnose(
        self, nrep: int = 99, rng: Seed = None, n_jobs: int | None = None, *, progress: bool = True
    ) -> diagnostics.Diagnostics:
        """Envelopes and p-values for the residuals, from simulating and refitting whole books.

        Parameters
        ----------
        nrep, rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        Diagnostics
        """
        return diagnostics.diagnose(self._fitted, Run(nrep, rng, n_jobs, progress))

    def profile_theta01(self, values: Any = None) -> pd.Series:
        """The objective of the step that estimates `theta01`, maximised over its other parameters.

        Parameters
        ----------
        values : array_like, optional
            Of `theta01`; by default a grid over its admissible interval.

        Returns
        -------
        Series
            Indexed by `theta01`. Differences in it are not chi-squared.
        """
        return diagnostics.profile_theta01(self._fitted, values)

    def plot_diagnostics(
        self,
        diagnostics: diagnostics.Diagnostics | None = None,
        *,
        rng: Seed = None,
        fig: Any = None,
    ) -> Any:
        """Normal quantile plots of the four kinds of residual.

        Parameters
        ----------
        diagnostics : Diagnostics, optional
            From `diagnose`, to add its envelopes and p-values.
        rng : int or numpy.random.Generator, optional
        fig : matplotlib.figure.Figure, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.diagnostics_panel(self._fitted, diagnostics, np.random.default_rng(rng), fig)

    def plot_densities(self, ax: Any = None) -> Any:
        """Draw :math:`f_X` and :math:`f_Y` over the claims on `ax`, and return the figure."""
        return plots.densities(self._fitted, ax)

    def plot_severity_by_count(self, ax: Any = None) -> Any:
        """Draw observed and fitted claim sizes by count on `ax`, and return the figure."""
        return plots.severity_by_count(self._fitted, ax)

    def plot_profile(self, ax: Any = None) -> Any:
        """Draw `profile_theta01` on `ax`, and return the figure."""
        return plots.profile(self._fitted, ax)

    def _without_data(self) -> CRMResults:
        description = self.model._description
        description = replace(description, report=description.report._without_examples())
        clustering = replace(self._fitted.clustering, codes=None)
        fitted = replace(self._fitted, rows=None, clustering=clustering)
        stripped = CRMResults(
            self.model._from_parts(description, None), fitted, self._independent()
        )
        stripped.use_t = self.use_t
        return stripped

    def remove_data(self) -> None:
        """Forget every fitted row. The summary, tests and predictions for new rows still work."""
        self.__dict__.update(self._without_data().__dict__)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results as a pickle, which ``statsmodels.api.load`` opens in any later version.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Leave every fitted row out of the file. These results keep theirs.

        Notes
        -----
        Opening a pickle can run any code, so open only files that you trust.
        """
        save_pickle(self._without_data() if remove_data else self, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        saved = saving.Saved(
            self.model._description, self._fitted, self._known_independent, self.use_t
        )
        return saving.reduce(saved)

    def __copy__(self) -> CRMResults:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        return copy

    def __repr__(self) -> str:
        model = type(self.model).__name__
        return f"<{model} results: {self.nobs:,} policies, {self.n_claims:,} claims>"
