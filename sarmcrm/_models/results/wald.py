"""The statsmodels members of the results: estimates, errors and Wald tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from sarmcrm._analysis.contrasts import Contrast, covariance_between, wald_of_many
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.terms import constant_names, effective_shares, term_positions, tested_terms
from sarmcrm._data.design.conditioning import refuse_dense
from sarmcrm._estimation.fit import fit
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.parameters import PREFIXES
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import warn
from sarmcrm._models.results.attributes import (
    UnavailableError,
    conditional,
    unavailable,
)
from sarmcrm._typing import Array

# The contrasts of t_test_pairwise are a dense array, of pairs by parameters.
_MOST_PAIRS = 125_000  # 500 levels
_MOST_CELLS = 100_000_000
_MOST_DENSE_TEST = 300  # parameters; a test of more is solved without their covariance matrix
_SINGULAR = "The constraints' covariance is singular, as with too few clusters."


class WaldResults(GenericLikelihoodModelResults):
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
        margin = self._reference.isf(alpha / 2) * self.bse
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
        return WaldResults(self.model, replace(fitted, estimates=estimates)).cov_params()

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
        "Counts and amounts have no common deviance. Use validate(), or rank_fits()."
    )
    resid_pearson = resid_deviance = resid_anscombe = unavailable(
        "Use quantile_residuals(), which are normal under any of the families."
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

    def _contrast(self, r_matrix: Any) -> Contrast:
        self._fitted.usable_params()
        return Contrast.parse(self._estimates, r_matrix)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"theta01 = -0.5"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance to use in place of the sandwich.
        use_t : bool, optional
            Use Student's t distribution, and not the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A row that involves a parameter on a boundary is NaN, with a `BoundaryWarning`.
        """
        contrast = self._contrast(r_matrix)
        errors = contrast.errors(cov_p)
        if cov_p is None:
            errors[contrast.invalid()] = np.nan
        z = (contrast.effect - contrast.values) / errors
        common = {"effect": contrast.effect, "sd": errors, "df_denom": self.df_resid_inference}
        if use_t is None:
            use_t = self.use_t
        if use_t:
            return ContrastResults(t=z, **common)
        return ContrastResults(statistic=z, distribution="norm", **common)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"theta12 = 0, theta012 = 0"``, a matrix R, or a pair (R, q).
        cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            If a parameter on a boundary is involved the p-value is NaN, with a `BoundaryWarning`.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> bool(results.wald_test("freq_age = 0, sev_age = 0").pvalue < 0.01)
        True
        """
        contrast = self._contrast(r_matrix)
        invalid = cov_p is None and invcov is None and contrast.invalid().any()
        statistic: Any
        if invcov is None:
            statistic, df = contrast.wald(cov_p, released=bool(invalid))
        else:
            gap = contrast.effect - contrast.values
            statistic, df = float(gap @ np.asarray(invcov) @ gap), len(gap)
        if np.isnan(statistic) and not invalid:
            warn(_SINGULAR, ValueWarning)
        if df_constraints is not None:
            df = df_constraints
        if not scalar:
            statistic = np.array([[statistic]])
        result = self._referred(statistic, df, use_f)
        result.pvalue = np.float64(np.nan if invalid else result.pvalue)
        return result

    def _referred(self, statistic: Any, df: int, use_f: bool | None = None) -> ContrastResults:
        if use_f is None:
            use_f = self.use_t
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def _test_that_all_are_zero(self, positions: list[int]) -> ContrastResults:
        is_regular = not self._fitted.layout.marks(self._estimates.boundary)[positions].any()
        if len(positions) > _MOST_DENSE_TEST and is_regular:
            self._fitted.usable_params()
            statistic = wald_of_many(self._estimates, np.array(positions))
            if np.isnan(statistic):
                warn(_SINGULAR, ValueWarning)
            # Without an effect, a shrunk level adds only its effective share to the statistic.
            df = np.ceil(effective_shares(self._estimates)[positions].sum())
            return self._referred(statistic, max(int(df), 1))
        refuse_dense(len(positions), len(self._names), "The test", "Use shrink() for the term.")
        return self.wald_test(self._fitted.layout.unit_rows(positions))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint Wald test of each term of both formulas, and of each other free parameter.

        A smooth, and a shrunk factor of over 300 levels, are tested on their effective degrees of
        freedom. Those tests are approximate, and err towards keeping the null.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one parameter.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each string, one test of all terms whose name holds it, across both formulas.
        scalar : bool
            Ignored: the table holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = tested_terms(self._estimates)
        groups = [(name, at) for name, at in terms.items() if len(at) > 1 or not skip_single]
        for part in combine_terms or ():
            combined = []
            for name, at in terms.items():
                if part in name:
                    combined += at
            if not combined:
                raise ValueError(f"No term holds {part!r}. The terms are {list(terms)}.")
            groups.append((part, combined))
        outcomes = [(name, self._test_that_all_are_zero(at)) for name, at in groups]
        for name, hypothesis in extra_constraints or ():
            outcomes.append((name, self.wald_test(hypothesis)))

        names, rows = [], []
        for name, outcome in outcomes:
            # statsmodels keeps a chi-squared test's degrees of freedom in df_denom.
            df = outcome.df_num if self.use_t else outcome.df_denom
            names.append(name)
            rows.append((outcome.statistic, float(outcome.pvalue), int(df)))
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of levels of a categorical term.

        Parameters
        ----------
        term_name : str
            With its equation's prefix, such as ``"freq_C(region)"``.
        method, alpha, factor_labels
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult

        Raises
        ------
        ValueError
            Beyond 125,000 pairs, which is 500 levels. A model with over 800 parameters allows
            fewer: 100 million divided by their number.
        """
        layout = self._fitted.layout
        found = {}
        for side, formula in layout.formulas.items():
            for block in formula.blocks:
                if block.factors == (block.term,) and block.contrasts[0] is not None:
                    known = formula.factors[block.term].levels or ()
                    found[PREFIXES[side] + block.term] = known, block.contrasts[0]
        if term_name not in found:
            raise ValueError(f"term_name must be a categorical main effect: one of {list(found)}.")
        levels, contrast = found[term_name]
        count = len(levels) * (len(levels) - 1) // 2
        most = min(_MOST_PAIRS, _MOST_CELLS // len(self._names))
        if count > most:
            raise ValueError(
                f"{term_name} has {len(levels):,} levels, and so {count:,} pairs. In this model at "
                f"most {most:,} can be held in memory. Use t_test() for chosen pairs, or "
                "relativities() for an interval for each level."
            )
        coding = contrast.toarray()
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} entries.")
        levels = levels if factor_labels is None else tuple(factor_labels)
        pairs = list(combinations(range(len(levels)), 2))
        rows = np.zeros((len(pairs), len(self._names)))
        rows[:, term_positions(layout)[term_name]] = [coding[j] - coding[i] for i, j in pairs]
        labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
        test = self.t_test(rows)
        frame = test.summary_frame(xname=labels, alpha=alpha)
        pvalues = np.atleast_1d(test.pvalue)
        methods = [method] if isinstance(method, str) else method
        for name in methods:
            with np.errstate(divide="ignore"):
                reject, adjusted, *_ = multipletests(np.nan_to_num(pvalues, nan=1), alpha, name)
            frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
            frame[f"reject-{name}"] = reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=rows,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
