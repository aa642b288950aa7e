"""The members of the results that test and judge the fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sarmcrm._analysis import contrasts
from sarmcrm._analysis.judging import diagnostics
from sarmcrm._analysis.judging.profile import profile
from sarmcrm._analysis.judging.residuals import labelled_residuals
from sarmcrm._analysis.judging.tail_checks import by_threshold
from sarmcrm._analysis.laws import coherent_params, is_nearly_coherent
from sarmcrm._analysis.likelihood_ratio import likelihood_ratio_test
from sarmcrm._analysis.plotting import fit_plots as plots
from sarmcrm._analysis.resampling import bootstrap
from sarmcrm._analysis.resampling.parallel import ReplicationPlan
from sarmcrm._analysis.resampling.simulation import Simulator
from sarmcrm._analysis.validating.hold_out import HoldOut
from sarmcrm._analysis.validating.rivals import with_rivals
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.inputs import annual_keywords
from sarmcrm._flags import checks_flags
from sarmcrm._models.results.wald import WaldResults
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checks_flags
class CheckingResults(WaldResults):
    """Validation, tests of the dependence, resampling, residuals and their plots."""

    def validate(
        self,
        policies: pd.DataFrame,
        claims: pd.DataFrame | None = None,
        limit: float | None = None,
        *,
        unseen: str = "raise",
        against: Mapping[str, Any] | None = None,
        rescale: bool = False,
        annual_deductible: float | str | None = None,
        annual_limit: float | str | None = None,
        **options: Any,
    ) -> Validation:
        """Judge the fit on other years or a hold-out, beside a Poisson and a gamma GLM.

        The GLMs have the same formulas, and are fitted to the same rows as these results, with
        the same limit on each claim.

        Parameters
        ----------
        policies, claims : DataFrame
            They are read and cleaned as the fit's tables were. `TotalsCRM` takes no `claims`.
        limit : float, optional
            Cap each loss at this, in the premiums and in the claims, so that one huge claim does
            not decide the outcome.
        unseen : {"raise", "base"}
            As in `predict`.
        against : dict, optional
            Other tariffs to judge beside the fit, by name. Each is a column of the policies that
            holds their premiums, an array, a `RatingTable`, or other results.
        rescale : bool
            Scale each of those to the fit's total, to take out loadings.
        annual_deductible, annual_limit : float or str, optional
            Judge this layer of each policy's total, as in `predict`. The GLMs price it by their
            compound Poisson-gamma law.
        **options
            Other values of `orphans`, `mismatch`, `nonpositive` and `missing`, or of `exposure`,
            `offset`, `sev_offset`, `deductible` and `freq_weights`. `groups` names a column to
            cluster the errors by; the default is the fit's own.

        Returns
        -------
        Validation

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> next_year = sarmcrm.datasets.simulated_motor(5000, rng=1)
        >>> results.validate(*next_year).table.loc["gini", ["fitted", "glm"]].round(2).to_dict()
        {'fitted': 0.05, 'glm': 0.05}
        """
        options |= annual_keywords(annual_deductible, annual_limit)
        with slow_progress("validating"):
            hold_out = HoldOut(self._fitted, policies, claims, limit, unseen, options)
            scores = with_rivals(hold_out.scores(), against, rescale, hold_out.rival_terms)
            return scores.validation()

    def compare_lr_test(self, restricted: WaldResults) -> tuple[float, float, int]:
        """The likelihood ratio test of a smaller fit of `FullLikelihoodCRM` against this one.

        Where the null holds one parameter on the edge of its range, as Poisson within negative
        binomial does, the reference is an even mixture of zero and chi-squared(1). Any other
        null on a boundary is refused.

        Returns
        -------
        statistic, pvalue : float
        df : int
        """
        if not isinstance(restricted, WaldResults):
            raise TypeError(
                "compare_lr_test needs the results of the smaller model's fit(), not "
                f"{type(restricted).__name__}."
            )
        return likelihood_ratio_test(self._fitted, restricted._fitted)

    def simulate(self, rng: Seed = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw new counts and claims for the fitted policies.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        policies, claims : DataFrame
            Under the fitted column names. Claim-level columns follow each policy's mix of claims.
            A row gets one draw, whatever its `freq_weights`.
        """
        if isinstance(rng, pd.DataFrame | pd.Series | dict):
            raise TypeError(
                "simulate() draws for the fitted policies, and its one argument is a seed. For "
                "other rows, use get_distribution(row).rvs(), or aggregate(rows) for their total."
            )
        fitted = self._fitted
        quiet = is_nearly_coherent(fitted.estimates)
        params = coherent_params(fitted.layout, fitted.usable_params(), quiet)
        return Simulator.of(fitted, params).tables(np.random.default_rng(rng))

    def test_independence(self) -> contrasts.HypothesisTest:
        r"""Test whether sizes depend on the count, even if the severity family is wrong.

        The statistic is the z score of :math:`\sum (A(N_i) - \kappa_i)(g'(u_{ij}) - \bar g')`,
        with both margins refitted under independence. It is positive where policies with more
        claims have larger ones.

        Returns
        -------
        HypothesisTest
        """
        return contrasts.independence_test(self._fitted.independent(), self._reference)

    def boundary_test(
        self, name: str, value: float = 0.0, alternative: str = "larger"
    ) -> contrasts.HypothesisTest:
        """A one-sided Wald test for a null on the edge of a dependence parameter's range.

        Under coherence ``theta12 = 0`` is such a null. The reference is an even mixture of zero
        and chi-squared(1). At a corner of the set it is approximate: prefer `bootstrap_test`.

        Parameters
        ----------
        name : str
            The parameter.
        value : float
            Its value under the null.
        alternative : {"larger", "smaller"}

        Returns
        -------
        HypothesisTest
        """
        return contrasts.boundary_test(self._estimates, name, value, alternative, self._reference)

    def bootstrap(
        self, nrep: int = 100, rng: Seed = None, n_jobs: int | None = None, *, progress: bool = True
    ) -> bootstrap.BootstrapResult:
        """Refit on resampled whole policies, or whole clusters under ``cov_type="cluster"``.

        Parameters
        ----------
        nrep : int
            The number of replications, up to a million.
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
        return bootstrap.bootstrap(self._fitted, ReplicationPlan(nrep, rng, n_jobs, progress))

    def bootstrap_test(
        self,
        null: str | Mapping[str, float],
        nrep: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> contrasts.HypothesisTest:
        """Test a hypothesis by comparing its Wald statistic with those of simulated books.

        The null is fitted within the coherent set, so ``theta12 = 0`` also makes `theta01` and
        `theta012` zero. Policies are simulated independently, even under ``cov_type="cluster"``.

        Parameters
        ----------
        null : str or dict
            Such as ``"theta012 = 0"`` or ``{"theta012": 0}``. It must give each of its parameters
            one value.
        nrep, rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        HypothesisTest
        """
        plan = ReplicationPlan(nrep, rng, n_jobs, progress)
        return bootstrap.bootstrap_test(self._fitted, null, plan)

    def quantile_residuals(self, kind: str = "observed", rng: Seed = None) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        kind : {"count", "observed", "conditional", "pair"}
            The residual of each count; of each claim among the pooled claims; of each claim given
            its policy's count; or of one random claim per policy, given the count and one more.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Series
            Indexed like the policies or the claims.
        """
        fitted = self._fitted.with_single_claims()
        return labelled_residuals(fitted, kind, np.random.default_rng(rng))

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
        fitted = self._fitted.with_single_claims()
        return diagnostics.diagnose(fitted, ReplicationPlan(nrep, rng, n_jobs, progress))

    def profile_theta01(self, values: Any = None) -> pd.Series:
        """The objective of the step that estimates `theta01`, maximised over its other parameters.

        Parameters
        ----------
        values : array_like, optional
            The values of `theta01`, or of `rho01` under the Gaussian copula. The default is a grid
            over its admissible interval.

        Returns
        -------
        Series
            Indexed by `theta01`. Only for the full likelihood are its differences chi-squared.
        """
        return profile(self._fitted.with_single_claims(), values)

    def plot_diagnostics(
        self,
        diagnostics: diagnostics.Diagnostics | None = None,
        *,
        rng: Seed = None,
        fig: Figure | None = None,
    ) -> Figure:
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
        fitted = self._fitted.with_single_claims()
        return plots.diagnostics_panel(fitted, diagnostics, np.random.default_rng(rng), fig)

    def plot_densities(self, ax: Axes | None = None) -> Figure:
        """Draw the fitted laws of a pooled claim and of a claimant's claim over the data.

        The claimant's law is checked against the claims weighted by 1 / N, which need no model.
        """
        return plots.densities(self._fitted.with_single_claims(), ax)

    def plot_survival(self, ax: Axes | None = None) -> Figure:
        """Draw the share of claims above each amount, observed and fitted, on log-log axes."""
        return plots.survival(self._fitted.with_single_claims(), ax)

    def plot_tail(self, fig: Figure | None = None) -> Figure:
        """Draw how `xi` and the tail's cost move with the threshold.

        The tail is refitted at a dozen thresholds. One that can be trusted gives about the same
        `xi` on both sides of the fitted threshold, and a cost there that is close to the actual.
        """
        return plots.tail_by_threshold(by_threshold(self._fitted.with_single_claims()), fig)

    def plot_severity_by_count(self, ax: Axes | None = None) -> Figure:
        """Draw observed and fitted claim sizes by count, beside a refit under independence."""
        return plots.severity_by_count(self._fitted.with_single_claims(), ax)

    def plot_profile(self, ax: Axes | None = None) -> Figure:
        """Draw `profile_theta01` on `ax`, and return the figure."""
        return plots.profile_curve(self._fitted.with_single_claims(), ax)
