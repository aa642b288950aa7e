"""What the three model classes share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import GenericLikelihoodModel
from tqdm import tqdm

from sarmcrm._analysis.fitted import Fitted, require_book
from sarmcrm._analysis.prediction import Target
from sarmcrm._data.arrays import request_from_arrays
from sarmcrm._data.book import Book
from sarmcrm._data.cleaning import Treatments
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.tables import Request, prepare, request_from_formulas
from sarmcrm._estimation.fit import fit
from sarmcrm._estimation.parameters import Specification
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.search import Options
from sarmcrm._estimation.steps import Equations
from sarmcrm._models.description import Description
from sarmcrm._models.results import CRMResults
from sarmcrm._probability.count_families import COUNT_FAMILIES, CountFamily
from sarmcrm._probability.family import choose
from sarmcrm._probability.kernels import Kernel, as_kernel
from sarmcrm._probability.severity_families import SEVERITY_FAMILIES, SeverityFamily
from sarmcrm._typing import Array

PARAMETERS = """
    Parameters
    ----------
    endog : array_like
        Each policy's number of claims. To work from tables, use `from_formula`.
    exog : array_like, optional
        The count design, one row a policy. The default is an intercept.
    amounts : array_like
        Each claim's loss: not the payment, so before any deductible.
    policy_index : array_like of int
        Each claim's row in `endog`, from 0.
    exog_sev : array_like, optional
        The severity design, one row a claim. The default is an intercept.
    freq_family : str or CountFamily
        "poisson", "negbin", "zip" or "zinb".
    sev_family : str or SeverityFamily
        "exponential", "gamma", "lognormal", "weibull", "lomax", "burr" or "gb2".
    freq_kernel, sev_kernel : "fgm" or Kernel
    exposure, offset : str, float or array_like, optional
        The count predictor gains ``log(exposure) + offset``. A string names a column.
    sev_offset : str, float or array_like, optional
        Added to the severity predictor. One value a policy, or one a claim.
    deductible, limit : str, float or array_like, optional
        Only losses above the deductible are seen and counted, and an amount at the limit is
        right-censored. Both are on the scale of the loss. Use 0 and ``inf`` for none.
    orphans : {"raise", "drop"}
        For claims with no policy.
    mismatch : {"raise", "recount", "keep"}
        For a count that differs from its number of claim rows. With "keep" the count stands, and
        absent amounts are missing at random.
    nonpositive : {"raise", "drop"}
        For an amount of zero or less. With "drop" it is no claim, and the count falls with it.
    missing : {"drop", "raise"}
        For NaN in a column in use. A dropped policy takes its claims along; a dropped claim
        leaves the count as it is.
"""


class CRMModel(GenericLikelihoodModel):
    """Base of the estimators."""

    _estimator: ClassVar[str]
    _later_steps: Mapping[str, Any] = {}

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        amounts: Any = None,
        policy_index: Any = None,
        exog_sev: Any = None,
        freq_family: str | CountFamily = "poisson",
        sev_family: str | SeverityFamily = "gamma",
        freq_kernel: str | Kernel = "fgm",
        sev_kernel: str | Kernel = "fgm",
        exposure: Any = None,
        offset: Any = None,
        sev_offset: Any = None,
        deductible: Any = None,
        limit: Any = None,
        orphans: str = "raise",
        mismatch: str = "raise",
        nonpositive: str = "raise",
        missing: str = "drop",
    ) -> None:
        spec = Specification(
            self._estimator,
            choose(freq_family, COUNT_FAMILIES, CountFamily, "freq_family"),
            choose(sev_family, SEVERITY_FAMILIES, SeverityFamily, "sev_family"),
            as_kernel(freq_kernel, "freq_kernel"),
            as_kernel(sev_kernel, "sev_kernel"),
            **self._later_steps,
        )
        treatments = Treatments(orphans, mismatch, nonpositive, missing)
        if not isinstance(request := endog, Request):
            if amounts is None or policy_index is None:
                raise TypeError("Pass amounts= and policy_index=, or use from_formula.")
            request = request_from_arrays(endog, exog, amounts, policy_index, exog_sev)
        given = {"exposure": exposure, "offset": offset, "sev_offset": sev_offset}
        given |= {"deductible": deductible, "limit": limit}
        recipe, book, report = prepare(request, given, treatments)
        data = book.portfolio
        description = Description(
            replace(spec, order=min(spec.order, int(data.sizes.max()))),
            recipe,
            report,
            spec.order,
            len(data.counts),
            len(data.amounts),
            (len(data.claimants), int(np.sum(data.counts[data.claimants] > 1))),
            data.fingerprint(),
        )
        self._attach(description, book)

    @classmethod
    def _from_parts(cls, description: Description, book: Book | None) -> Any:
        model = cls.__new__(cls)
        model._attach(description, book)
        return model

    def _attach(self, description: Description, book: Book | None) -> None:
        self._description, self._book = description, book
        self._layout = layout = description.layout
        counts = np.zeros(2) if book is None else book.portfolio.counts
        super().__init__(counts)
        del self.exog  # the property below builds it on demand
        if book is None:
            self.endog = None
        recipe, spec = description.recipe, layout.spec
        self.data.xnames, self.data.ynames = list(layout.names), recipe.count or "n"
        self.nobs, self.n_claims = description.policies, description.claims
        self.data_report = description.report
        self.freq_family, self.sev_family = spec.count_family, spec.severity_family
        self.freq_kernel, self.sev_kernel = spec.count_kernel, spec.claim_kernel
        if not recipe.from_arrays:
            self.formula, self.sev_formula = recipe.freq.text, recipe.sev.text
        self.nparams = len(layout.names)
        self.k_extra = len(layout.extras) + len(layout.thetas)
        self.k_constant = len(description.constants)
        self.df_model = self.nparams - self.k_extra - self.k_constant
        self.df_resid = self.nobs - self.nparams

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        sev_formula: str,
        claims: pd.DataFrame,
        on: str | Sequence[str],
        eval_env: Any = 0,
        **options: Any,
    ) -> Any:
        """Build the model from a table of policies and a table of claims.

        Parameters
        ----------
        formula : str
            The count equation, such as ``"n ~ age + C(region)"``. Without a left-hand side the
            claim rows are counted.
        data : DataFrame
            One row a policy.
        sev_formula : str
            The severity equation, such as ``"amount ~ age"``. It sees both tables' columns.
        claims : DataFrame
            One row a claim.
        on : str or list of str
            The key column or columns, in both tables.
        eval_env : int or patsy.EvalEnvironment
            Where the formulas find functions and constants. The default is the caller.
        **options
            Any keyword of the class from `freq_family` onwards.

        Returns
        -------
        model

        Raises
        ------
        DataError
            If the tables are defective and no keyword says how to treat them.
        """
        if refused := {"subset", "drop_cols", "exog", "amounts", "policy_index", "exog_sev"} & {
            *options
        }:
            raise TypeError(
                f"from_formula does not take {sorted(refused)}. Select the rows of both tables, "
                "and name the columns in the formulas."
            )
        caller = patsy.EvalEnvironment.capture(eval_env, reference=1).namespace
        return cls(request_from_formulas(formula, data, sev_formula, claims, on, caller), **options)

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = 200,
        disp: bool = False,
        cov_type: str = "policy",
        cov_kwds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> CRMResults:
        """Estimate the parameters and their sandwich covariance.

        Parameters
        ----------
        start_params : array_like, optional
            One value a parameter. They are rarely needed, and other modes in `theta01` are
            searched all the same.
        method : {"newton", "bfgs"}
            Newton's method on exact Hessians, or SciPy's constrained BFGS method followed by it.
        maxiter : int
            The most iterations of each maximisation.
        disp : bool
            Show progress on standard error.
        cov_type : {"policy", "cluster", "claim"}
            The unit taken as independent. "claim" is invalid, and for comparison only.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column of the policies or one value a policy, and
            ``use_correction``, statsmodels' small-sample factor (True by default).
        fixed : dict, optional
            Parameters to hold, such as ``{"theta01": 0}``.

        Returns
        -------
        CRMResults

        Warns
        -----
        BoundaryWarning, IdentificationWarning, ConvergenceWarning
            Each is repeated in the summary.
        """
        if method not in ("newton", "bfgs"):
            raise ValueError(
                f"method must be 'newton' or 'bfgs', not {method!r}: other optimisers cannot keep "
                "the thetas in their admissible set."
            )
        if maxiter < 0:
            raise ValueError(f"maxiter cannot be negative, but is {maxiter}.")
        layout, book = self._layout, require_book(self._book)
        clustering = _clustering(book, cov_type, dict(cov_kwds or {}))
        options = Options(
            layout.checked({} if fixed is None else fixed, "fixed"), None, method, maxiter
        )
        start = None if start_params is None else self._working(start_params)
        with tqdm(disable=not disp, bar_format="{elapsed}, {n} evaluations: {desc}") as bar:

            def progress(stage: str) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update()

            outcome = fit(
                layout, book.portfolio, replace(options, start=start), clustering, progress
            )
        results = CRMResults(
            self, Fitted(outcome, self._description.recipe, book, clustering, options)
        )
        results._give_warnings()
        return results

    @cached_property
    def exog(self) -> Array | None:
        """The count design, one row a fitted policy."""
        if self._book is None:
            return None
        return replace(self._description.recipe.freq, basis=None).matrix(self._book.policies)

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self._layout, require_book(self._book).portfolio)

    def _working(self, params: Any) -> Array:
        names = self._layout.names
        if isinstance(params, pd.Series) and set(names) <= set(params.index):
            params = params[names]
        params = np.asarray(params, dtype=float)
        if params.shape != (len(names),) or not np.isfinite(params).all():
            raise ValueError(f"Give one finite value for each of the parameters {names}.")
        return self._layout.to_working(params)

    def loglike(self, params: Any) -> float:
        """The composite log-likelihood: the sum of the steps' objectives."""
        return sum(self._equations.objectives(self._working(params)))

    def loglikeobs(self, params: Any) -> Array:
        """Each policy's share of `loglike`."""
        return self._equations.objective_by_policy(self._working(params))

    def score(self, params: Any) -> Array:
        """The estimating function: each step's gradient in its own parameters, stacked."""
        return self._equations.stacked(self._working(params))[0] @ self._from_user

    def score_obs(self, params: Any) -> Array:
        """Each policy's share of `score`, one row a policy."""
        return self._equations.scores(self._working(params), np.arange(self.nobs)) @ self._from_user

    def hessian(self, params: Any) -> Array:
        """The Jacobian of `score`. With several steps it is block lower triangular."""
        return (
            self._from_user.T @ self._equations.stacked(self._working(params))[1] @ self._from_user
        )

    def information(self, params: Any) -> Array:
        """Minus `hessian`. Its inverse is not the covariance, which needs the sandwich."""
        return -self.hessian(params)

    @cached_property
    def _from_user(self) -> Array:
        return self._layout.to_working(np.eye(self.nparams))

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        *,
        payment: bool = False,
        **inputs: Any,
    ) -> Array:
        """Predictions at any `params`, as an array. See `CRMResults.predict`."""
        new = read_new_rows(self._description.recipe, self._book, exog, inputs)
        target = Target.read(self._layout, new, which, payment, strict=False)
        values = target.values(target.at(self._working(params)))
        return target.labelled(values, new.rows.frame.index).to_numpy()

    def initialize(self) -> None:
        """Do nothing: a model is complete when it is built, and cannot be changed."""

    def hessian_factor(self, *args: Any, **kwargs: Any) -> Array:
        """Not available."""
        raise NotImplementedError(
            "With two designs the Hessian has no single factor. Use hessian()."
        )

    def expandparams(self, params: Any) -> Array:
        """Not available."""
        raise NotImplementedError("Parameter vectors are always whole here. Use fit(fixed=...).")

    reduceparams = expandparams


def _clustering(book: Book, cov_type: str, keywords: dict[str, Any]) -> Clustering:
    if cov_type not in ("policy", "cluster", "claim"):
        raise ValueError(
            f"cov_type must be 'policy', 'cluster' or 'claim', not {cov_type!r}. The inverse "
            "Hessian is not valid for a composite likelihood."
        )
    known = {"groups", "use_correction"} if cov_type == "cluster" else set()
    if unknown := sorted(set(keywords) - known):
        raise ValueError(f"cov_type={cov_type!r} does not take the cov_kwds {unknown}.")
    if cov_type != "cluster":
        return Clustering(cov_type)
    if keywords.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
    codes = book.cluster_codes(keywords["groups"])
    return Clustering(
        cov_type, codes, bool(keywords.get("use_correction", True)), int(codes.max()) + 1
    )
