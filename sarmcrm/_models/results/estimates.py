"""The statsmodels members of the results: the estimates, their errors and the criteria."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults

from sarmcrm._analysis.contrasts import covariance_between, critical_value
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.terms import constant_names, effective_shares
from sarmcrm._data.design.conditioning import refuse_dense
from sarmcrm._estimation.fit import fit
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.support import Feature
from sarmcrm._models.results.attributes import UnavailableError, conditional, unavailable
from sarmcrm._typing import Array


class EstimateResults(GenericLikelihoodModelResults):
    """Replaces each inherited member that assumes one design or a true likelihood."""

    def __init__(self, model: Any, fitted: FittedModel, use_t: bool = False) -> None:
        self.model, self._fitted = model, fitted
        self._estimates = estimates = fitted.estimates
        layout, clustering = fitted.layout, fitted.clustering
        self._names = pd.Index(layout.names)
        self._cache: dict[str, Any] = {}
        self._use_t, self.scale = use_t, 1.0
        self.params = pd.Series(estimates.user_params, self._names, copy=True)
        self.nobs, self.k_constant = model.nobs, model.k_constant
        counted = effective_shares(estimates)
        slopes = counted * ~self._names.isin(constant_names(layout))
        self.df_model = round(slopes[layout.indices(layout.formulas)].sum())
        self.df_resid = self.nobs - round(counted.sum())
        self.cov_type, self.cov_kwds = clustering.kind, {"description": clustering.description}
        self.df_resid_inference = clustering.groups - 1 if clustering.groups else self.df_resid
        self.mle_retvals = {"converged": not estimates.failures, "iterations": estimates.iterations}
        self.mle_settings = {"optimizer": fitted.options.method, "maxiter": fitted.options.maxiter}

    def __getattribute__(self, name: str) -> Any:
        # statsmodels hides a method of this name behind the matrix, which we form only on demand.
        return super().__getattribute__("_covariance" if name == "normalized_cov_params" else name)

    @cached_property
    def _covariance(self) -> pd.DataFrame:
        estimates, basis = self._estimates, self._estimates.layout.basis
        remedy = "Use bse, wald_test(), or cov_params(column=...) for some of the parameters."
        refuse_dense(len(self._names), len(self._names), "The covariance", remedy)
        cov = basis @ (basis @ estimates.cov.to_array()).T
        is_fixed = estimates.layout.marks(estimates.fixed)
        on_boundary = estimates.layout.marks(estimates.boundary)
        cov[is_fixed] = cov[:, is_fixed] = 0.0
        cov[on_boundary] = cov[:, on_boundary] = np.nan
        return pd.DataFrame(cov, self._names, self._names, copy=False)

    @property
    def endog(self) -> Array | None:
        """The fitted counts."""
        return self.model.endog

    @conditional
    def exog(self) -> Array | None:
        """The count design."""
        return self.model.exog

    @property
    def bse(self) -> pd.Series:
        """Standard errors: 0 for a fixed parameter, and NaN for one on a boundary."""
        return pd.Series(self._estimates.user_errors, self._names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; NaN for a parameter that is fixed or on a boundary."""
        return pd.Series(2 * self._reference.sf(np.abs(self.tvalues)), self._names)

    @property
    def _reference(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at the level ``1 - alpha``, in the columns 0 and 1."""
        margin = critical_value(self._reference, alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The sandwich covariance, or a part or linear map of it, as in statsmodels.

        The row of a parameter on a boundary is NaN. It spoils no combination that leaves it out.
        """
        if column is not None and (r_matrix is not None or other is not None):
            raise ValueError("Give column alone, without r_matrix or other.")
        if r_matrix is None and other is not None:
            raise ValueError("other needs an r_matrix.")
        if r_matrix is not None:
            left = np.asarray(r_matrix)
            right = left if other is None else np.asarray(other)
            product = self._between(np.atleast_2d(left), np.atleast_2d(right), scale, cov_p)
            return product.reshape(left.shape[:-1] + right.shape[:-1])
        if column is None:
            cov = self.normalized_cov_params * (scale or 1.0) if cov_p is None else np.array(cov_p)
            return pd.DataFrame(cov, self._names, self._names)

        places = pd.Series(range(len(self._names)), self._names)
        by_position = np.asarray(column).dtype.kind in "iub"
        chosen = places.iloc[column] if by_position else places.loc[column]
        at = np.atleast_1d(chosen)
        refuse_dense(len(at), len(self._names), "The covariance's rows", "Ask for fewer.")
        rows = self._fitted.layout.unit_rows(at)
        cov = self._between(rows, rows, scale, cov_p)
        return pd.DataFrame(cov, self._names[at], self._names[at]) if np.ndim(chosen) else cov[0, 0]

    def _between(self, left: Array, right: Array, scale: float | None, cov: Any) -> Array:
        if cov is None:
            return covariance_between(self._estimates, left, right) * (scale or 1.0)
        spoilt = np.abs(left) @ np.isnan(np.asarray(cov)) @ np.abs(right.T) > 0
        return np.where(spoilt, np.nan, left @ np.nan_to_num(cov) @ right.T)

    @property
    def llf(self) -> float:
        """The sum of the steps' objectives: a composite log-likelihood, or the full one."""
        return float(sum(self._estimates.objectives))

    @property
    def df_modelwc(self) -> float:
        r"""The effective number of parameters.

        For a composite likelihood it is :math:`\mathrm{tr}(H^{-1} J)`. For the full likelihood
        it is their number, with each shrunk term's effective number of levels.
        """
        self._estimates.layout.spec.estimator.support.require(Feature.CRITERION, UnavailableError)
        if self.cov_type == "claim":
            raise UnavailableError("The trace penalty is invalid with cov_type='claim'.")
        return self._estimates.effective_parameters

    @property
    def aic(self) -> float:
        """The information criterion ``-2 llf + 2 df_modelwc``."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """``-2 llf + log(nobs) df_modelwc``."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_modelwc)

    @conditional
    def score_obsv(self) -> Array:
        """The model's `score_obs` at the estimate."""
        return self.model.score_obs(self.params)

    @conditional
    def hessv(self) -> Array:
        """The model's `hessian` at the estimate."""
        return self.model.hessian(self.params)

    @conditional
    def covjhj(self) -> pd.DataFrame:
        """The sandwich clustered by policy, whatever `cov_type` is."""
        if self.cov_type == "policy":
            return self.cov_params()
        fitted = self._fitted
        estimates = fit(fitted.layout, fitted.tables.portfolio, fitted.options, Clustering())
        return EstimateResults(self.model, replace(fitted, estimates=estimates)).cov_params()

    @property
    def bsejhj(self) -> pd.Series:
        """Standard errors from `covjhj`."""
        return pd.Series(np.sqrt(np.diag(self.covjhj)), self._names)

    covjac = bsejac = unavailable(
        "The outer product of the scores alone is no covariance for a composite likelihood. "
        "Use cov_params() or bse."
    )
    llr = llr_pvalue = llnull = unavailable(
        "No null model is fitted, and a composite likelihood ratio is not chi-squared. Use "
        "wald_test(), or compare_lr_test() on two fits of FullLikelihoodCRM."
    )
    prsquared = deviance = null_deviance = pearson_chi2 = unavailable(
        "Counts and amounts have no common deviance. Use validate(), or, for fits to individual "
        "claims, rank_fits()."
    )
    resid_pearson = resid_deviance = resid_anscombe = unavailable(
        "Use resid, or, for a fit to individual claims, quantile_residuals(), which are normal "
        "under any of the families."
    )

    def get_margeff(self, *args: Any, **kwargs: Any) -> None:
        """Not available."""
        raise NotImplementedError("Effects are multiplicative here. Use relativities().")

    def get_influence(self, *args: Any, **kwargs: Any) -> None:
        """Not available."""
        raise NotImplementedError("Use score_obsv for each policy's pull, or bootstrap().")

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> None:
        """Not available."""
        raise NotImplementedError(
            "The errors are robust already. For others, pass cov_type= to fit()."
        )

    def get_nlfun(self, fun: Any) -> None:
        """Not available."""
        raise NotImplementedError("Use natural_params(), get_prediction() or bootstrap().")

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available."""
        raise NotImplementedError("Results cannot take other parameters. Use fit(fixed=...).")
