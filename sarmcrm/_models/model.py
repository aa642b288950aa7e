"""What the model classes share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from sarmcrm._analysis.fitted import DataSummary, FittedModel, Known, require_tables
from sarmcrm._analysis.judging.findings import findings, lacks_a_comparison
from sarmcrm._analysis.pricing.perils import PerilMix, fit_mix
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import Pricer
from sarmcrm._analysis.segment_balance import imbalance
from sarmcrm._analysis.terms import constant_names
from sarmcrm._analysis.validating.folds import Plan, out_of_fold
from sarmcrm._analysis.validating.hold_out import require_hold_out
from sarmcrm._analysis.validating.rivals import RivalTerms, with_rivals
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.columns import as_dict
from sarmcrm._data.design.conditioning import refuse_dense
from sarmcrm._data.inputs import annual_keywords
from sarmcrm._data.new_rows import attach_annual_terms, read_new_rows
from sarmcrm._data.reader import RowReader
from sarmcrm._data.report import DataReport
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.arrays import from_arrays
from sarmcrm._data.tables.cleaning import Treatments
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._data.tables.preparation import prepare
from sarmcrm._data.tables.raw import Keys, RawTables, from_formulas
from sarmcrm._estimation import support
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.estimator import Estimator
from sarmcrm._estimation.estimators import check_support
from sarmcrm._estimation.fit import fit
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.likelihood.scores import by_unit
from sarmcrm._estimation.optimisation.search import Options, Progress
from sarmcrm._estimation.parameters import ParameterLayout, Specification
from sarmcrm._estimation.recipe import Recipe
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.spliced_tail import tail_from
from sarmcrm._exceptions import NoDataError, warn
from sarmcrm._flags import checks_flags
from sarmcrm._models import keywords
from sarmcrm._models.results.attributes import UnavailableError
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._probability.aggregate.annual import AnnualLayer
from sarmcrm._probability.copulas.copula import checked_among
from sarmcrm._probability.copulas.registry import copula_from
from sarmcrm._probability.copulas.sarmanov_kernels import Kernel, as_kernel
from sarmcrm._probability.families.count import COUNT_FAMILIES, CountFamily
from sarmcrm._probability.families.family import choose
from sarmcrm._probability.families.severity import SEVERITY_FAMILIES, Mixture, SeverityFamily
from sarmcrm._probability.families.tail import ParetoTail
from sarmcrm._progress import no_progress, slow_progress
from sarmcrm._threads import OneBlasThread
from sarmcrm._typing import Array, Seed

# A column's name, one number for all rows, or one number per row.
RowValues: TypeAlias = "str | float | ArrayLike | None"
Model = TypeVar("Model", bound="CRMModel")
_WORTH_THREADS = 800  # parameters in dense matrices


def _refuse_sandwich(params: ArrayLike) -> Array:
    raise NotImplementedError(
        "statsmodels' sandwich tools cannot see the prior of a shrink() or smooth() term. Use "
        "cov_params(), and choose the clusters with fit(cov_type=...)."
    )


def _blas_for(layout: ParameterLayout) -> AbstractContextManager[None]:
    dense = len(layout.partition(layout.blocks).rest)
    return OneBlasThread.held() if dense < _WORTH_THREADS else nullcontext()


@checks_flags
class CRMModel(GenericLikelihoodModel):
    """Base of the estimators."""

    _estimator: ClassVar[Estimator]
    _later_steps: Mapping[str, Any] = {}
    _recipe: Recipe | None = None  # a model that was read from a file has made its choices
    _raw: RawTables | None = None

    def __init__(
        self,
        endog: ArrayLike | RawTables | None,
        exog: ArrayLike | None = None,
        *,
        amounts: ArrayLike | None = None,
        policy_index: ArrayLike | None = None,
        exog_sev: ArrayLike | None = None,
        freq_family: str | CountFamily = "poisson",
        sev_family: str | SeverityFamily = "gamma",
        fixed_amounts: str | Sequence[float] | None = None,
        tail: str | ParetoTail | None = None,
        sev_fit: str | None = None,
        among: str = "policies",
        copula: str = "sarmanov",
        freq_kernel: str | Kernel = "fgm",
        sev_kernel: str | Kernel = "fgm",
        exposure: RowValues = None,
        offset: RowValues = None,
        sev_offset: RowValues = None,
        deductible: RowValues = None,
        limit: RowValues = None,
        freq_weights: RowValues = None,
        orphans: str = "raise",
        mismatch: str = "raise",
        nonpositive: str = "raise",
        missing: str = "drop",
        **others: Any,
    ) -> None:
        reason = self._estimator.support.lacks.get(support.Feature.LATER_STEPS)
        for name in support.LATER_STEP_KEYWORDS:
            if reason and name in others:
                raise TypeError(
                    f"{type(self).__name__} does not take the keyword {name!r}. {reason}"
                )
        keywords.refuse_unknown(others, type(self).__name__)
        families = {**SEVERITY_FAMILIES, "mixture": lambda: Mixture("lognormal")}
        kernels = as_kernel(freq_kernel, "freq_kernel"), as_kernel(sev_kernel, "sev_kernel")
        if tail is not None:
            tail = choose(tail, {"pareto": ParetoTail}, ParetoTail, "tail")
        spec = Specification(
            estimator=self._estimator,
            count_family=choose(freq_family, COUNT_FAMILIES, CountFamily, "freq_family"),
            severity_family=choose(sev_family, families, SeverityFamily, "sev_family"),
            copula=copula_from(copula, kernels),
            among=checked_among(among),
            tail=tail_from(tail),
            sev_fit=keywords.severity_fit_from(sev_fit),
            **self._later_steps,
        )
        check_support(spec, any(term is not None for term in (deductible, limit, fixed_amounts)))
        if spec.order > spec.copula.max_order:
            raise ValueError(
                f"The {spec.copula.title} copula has no parameters beyond "
                f"order={spec.copula.max_order}."
            )
        treatments = Treatments(orphans, mismatch, nonpositive, missing)
        if isinstance(endog, RawTables):  # from_formula has read the tables already
            raw = endog
        elif amounts is None or policy_index is None:
            raise TypeError("Pass amounts= and policy_index=, or use from_formula.")
        else:
            raw = from_arrays(endog, exog, amounts, policy_index, exog_sev)
        given = {"exposure": exposure, "offset": offset, "sev_offset": sev_offset}
        given |= {"deductible": deductible, "limit": limit, "freq_weights": freq_weights}

        chooses_mixture = isinstance(sev_family, str) and sev_family.lower() == "mixture"
        recipe = Recipe(spec, fixed_amounts, chooses_mixture, sev_fit is None)
        self._build(recipe, raw, given, treatments)

    def _build(
        self, recipe: Recipe, raw: RawTables, given: Mapping[str, Any], treatments: Treatments
    ) -> None:
        self._recipe, self._raw = recipe, raw
        with OneBlasThread.held():
            reader, tables, report = prepare(raw, given, treatments)
            layout, tables, doubts = recipe.resolve(reader, tables)
        data, order = tables.portfolio, recipe.spec.order
        summary = DataSummary(
            data.policy_total, data.claim_total, data.fingerprint(), order, (*report, *doubts)
        )
        self._attach(layout, reader, summary, tables)

    @classmethod
    def _of_fit(cls: type[Model], fitted: FittedModel) -> Model:
        model = cls.__new__(cls)
        model._attach(fitted.layout, fitted.reader, fitted.summary, fitted.kept_tables)
        return model

    def _attach(
        self,
        layout: ParameterLayout,
        reader: RowReader,
        summary: DataSummary,
        tables: FittedTables | None,
    ) -> None:
        """Keep the model's parts, and set the attributes that statsmodels' users expect."""
        self._layout = layout
        self._reader = reader
        self._summary = summary
        self._tables = tables
        super().__init__(np.zeros(2))  # a stand-in, so that statsmodels copies none of the rows
        del self.exog  # the property below builds it on demand
        counts = weights = None
        if tables is not None:
            counts = tables.portfolio.counts
            weights = np.broadcast_to(tables.portfolio.weights, len(counts))
        self.endog = self.data.endog = counts
        # statsmodels' sandwich tools read these two, and prefer `jac` to `score_obs`.
        self.freq_weights = weights
        if layout.penalised_terms:
            self.jac = _refuse_sandwich
        spec = layout.spec
        self.data.xnames = list(layout.names)
        self.data.ynames = reader.count_name or "n"
        self.nobs, self.n_claims = summary.policies, summary.claims
        self.data_report = DataReport(summary.report)
        self.freq_family, self.sev_family = spec.count_family, spec.severity_family
        self.sev_fit = spec.sev_fit.name
        self.among, self.copula = spec.among, spec.copula.name
        self.freq_kernel = getattr(spec.copula, "count_kernel", None)
        self.sev_kernel = getattr(spec.copula, "claim_kernel", None)
        if not reader.from_arrays:
            self.formula, self.sev_formula = reader.count.text, reader.severity.text
        self.nparams = len(layout.names)
        self.k_extra = len(layout.blocks) - len(layout.formulas)
        self.k_constant = len(constant_names(layout))
        self.df_model = self.nparams - self.k_extra - self.k_constant
        self.df_resid = self.nobs - self.nparams

    @classmethod
    @keywords.with_model_keywords
    def from_formula(
        cls: type[Model],
        formula: str,
        data: pd.DataFrame,
        *,
        sev_formula: str,
        claims: pd.DataFrame,
        on: Keys,
        subset: ArrayLike | None = None,
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
        freq_family: str | CountFamily = "poisson",
        sev_family: str | SeverityFamily = "gamma",
        fixed_amounts: str | Sequence[float] | None = None,
        tail: str | ParetoTail | None = None,
        sev_fit: str | None = None,
        among: str = "policies",
        copula: str = "sarmanov",
        freq_kernel: str | Kernel = "fgm",
        sev_kernel: str | Kernel = "fgm",
        exposure: RowValues = None,
        offset: RowValues = None,
        sev_offset: RowValues = None,
        deductible: RowValues = None,
        limit: RowValues = None,
        freq_weights: RowValues = None,
        orphans: str = "raise",
        mismatch: str = "raise",
        nonpositive: str = "raise",
        missing: str = "drop",
        **options: Any,
    ) -> Model:
        """Build the model from a table of policies and a table of claims.

        The tables are checked here, and any fixed amounts and mixture are chosen.

        Parameters
        ----------
        formula : str
            The frequency formula, such as ``"n ~ smooth(age) + C(region) + shrink(make)"``. In
            either formula, a smooth also takes ``by=`` and ``monotone=``.
            If it has no left-hand side, each policy's count is its number of claim rows.
        data : DataFrame
            One row per policy, including those without claims. It may also be from polars or Arrow.
        sev_formula : str
            The severity formula, such as ``"amount ~ age"``. It can use the columns of both tables.
        claims : DataFrame
            One row per claim.
        on : str, list of str or dict
            The columns or index levels that join the two tables. If the tables name them
            differently, give a dict such as ``{"id": "policy_id"}``, with the policies' name first.
        subset : array_like, optional
            The policies to fit, as booleans or as labels of the index of `data`. The others are
            left out, together with their claims.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formulas find functions and constants. The default is the caller.
        {model_keywords}
        **options
            For `StepwiseCRM`, its own keywords `order`, `pairs` and `coherent`.

        Returns
        -------
        model
            An instance of this class.

        Raises
        ------
        DataError
            If the tables are defective and no keyword says how to treat them.

        Examples
        --------
        >>> import sarmcrm
        >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
        >>> results = sarmcrm.StepwiseCRM.from_formula(
        ...     "n ~ age + region", policies, sev_formula="amount ~ age", claims=claims,
        ...     on="policy_id", exposure="years", among="claims", order=1,
        ... ).fit()
        >>> results.params.index[-3:].tolist()
        ['sev_age', 'sev_log_shape', 'theta01']
        """
        if refused := {"exog", "amounts", "policy_index", "exog_sev"} & {*options}:
            raise TypeError(
                f"from_formula does not take {sorted(refused)}. Name the columns in the formulas."
            )
        # Only what the caller chose is passed on, so that a subclass keeps its own defaults.
        given = dict(locals())
        for name, parameter in inspect.signature(CRMModel.__init__).parameters.items():
            if name in given and given[name] is not parameter.default:
                options[name] = given[name]
        caller = keywords.caller_namespace(eval_env)
        raw = from_formulas(formula, data, sev_formula, claims, on, caller)
        return cls(raw.within(subset), **options)

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int = 200,
        disp: bool = False,
        cov_type: str = "policy",
        cov_kwds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        use_t: bool | None = None,
        full_output: bool = True,
        **others: Any,
    ) -> CRMResults:
        """Estimate the parameters and their sandwich covariance.

        Parameters
        ----------
        start_params : array_like, optional
            One value per parameter. They are rarely needed, and the fit still looks for other
            peaks of the likelihood in `theta01`.
        method : {"newton", "bfgs"}
            Both run Newton's method on exact Hessians.
        maxiter : int
            The largest number of iterations in each step.
        disp : bool
            Show progress on standard error at once, and not only after a few seconds.
        cov_type : {"policy", "HC0", "cluster", "claim", "nonrobust"}
            What the standard errors treat as independent: policies, or clusters of them. "HC0" is
            statsmodels' name for the first. "claim" gives invalid errors, and is only for
            comparison with the paper. "nonrobust" uses the inverse Hessian, which only
            `FullLikelihoodCRM` allows.
        cov_kwds : dict, optional
            With "cluster", ``groups`` names a column of the policies, or gives one value per
            policy. ``use_correction=False`` leaves out statsmodels' small-sample factor.
        fixed : dict, optional
            Parameters to hold, such as ``{"theta01": 0}``.
        use_t : bool, optional
            Base every test and interval on Student's t distribution, and not on the normal.
        full_output : bool
            Ignored: `mle_retvals` is always there.

        Returns
        -------
        CRMResults

        Warns
        -----
        BalanceWarning, BoundaryWarning, IdentificationWarning, DataWarning, ConvergenceWarning
            Each is repeated in the summary.
        """
        keywords.refuse_unknown(others, "fit")
        if method not in ("newton", "bfgs"):
            raise ValueError(
                f"method must be 'newton' or 'bfgs', not {method!r}: other optimisers cannot keep "
                "the dependence in its admissible set."
            )
        if maxiter < 0:
            raise ValueError(f"maxiter cannot be negative, but is {maxiter}.")
        layout, tables = self._layout, require_tables(self._tables)
        cov_kwds = as_dict(cov_kwds, "cov_kwds", "{'groups': 'holder'}")
        clustering = keywords.clustering_from(tables, self._estimator, cov_type, cov_kwds)
        held = layout.checked(as_dict(fixed, "fixed", "{'theta01': 0}"), "fixed")
        start = None if start_params is None else self._working(start_params)
        with slow_progress("fitting", at_once=bool(disp)) as progress, _blas_for(layout):
            options = Options(held, None, method, maxiter)
            model, fitted = self._estimated(options, start, clustering, progress)
        with OneBlasThread.held():
            imbalance(fitted)
        for text, category in findings(fitted):
            if category is not None:
                warn(text, category)
        return CRMResults(model, fitted, bool(use_t))

    def _estimated(
        self, options: Options, start: Array | None, clustering: Clustering, progress: Progress
    ) -> tuple[CRMModel, FittedModel]:
        """The model that was fitted in the end, and its fit."""
        layout, tables = self._layout, require_tables(self._tables)
        layout.spec.tail.check_fixed(options.fixed)
        known: dict[Known, Any] = {}
        if self._recipe and self._recipe.chooses_mixture:  # by BIC, so no part is spare
            known[Known.SPARE_PART] = ""
        first = layout.first_dependence
        if first not in options.fixed and lacks_a_comparison(layout, tables.portfolio):
            options = replace(options, fixed={**options.fixed, first: 0.0})
            known[Known.COUNTS_ARE_EQUAL] = True
        model, data = self, tables.portfolio
        estimates = fit(layout, data, replace(options, start=start), clustering, progress)
        if estimates.failures and (joint := self._joint_fallback(options)):
            second = fit(joint._layout, data, options, clustering, progress)
            if not second.failures:
                model, estimates, known[Known.MEAN_FAILED] = joint, second, True
        return model, FittedModel(
            estimates, self._reader, self._summary, tables, clustering, options, known
        )

    def cross_validate(
        self,
        folds: int = 5,
        groups: Any = None,
        rng: Seed = None,
        limit: float | None = None,
        *,
        against: Mapping[str, Any] | None = None,
        rescale: bool = False,
        annual_deductible: float | str | None = None,
        annual_limit: float | str | None = None,
        n_jobs: int | None = -1,
        progress: bool = True,
    ) -> Validation:
        """Judge the model on its own policies, pricing each fold by a fit to the others.

        Each fold learns everything afresh: knots, shrinkage, fixed amounts, the mixture, the tail
        and the two GLMs. A level that its fit never saw is priced at the base, and counted.

        Parameters
        ----------
        folds : int
        groups : str or array_like, optional
            Clusters of policies that must stay together, such as a holder's years. The errors are
            clustered by them too.
        rng : int or numpy.random.Generator, optional
            Deals the folds. The result does not depend on `n_jobs`.
        limit, against, rescale, annual_deductible, annual_limit
            As in `CRMResults.validate`. The tariffs in `against` are not refitted.
        n_jobs : int, optional
            As in joblib. The default uses all cores.
        progress : bool
            Show a progress bar on standard error.

        Returns
        -------
        Validation
        """
        if self._raw is None or self._recipe is None:
            raise NoDataError(
                "cross_validate learns the formulas afresh, and saved results keep only what they "
                "learnt. Build the model again with from_formula."
            )
        reader, tables = self._reader, require_tables(self._tables)
        require_hold_out(reader, limit)
        if limit is not None:
            self._estimator.support.require(support.Feature.SINGLE_CLAIM)
        given = {**reader.inputs.columns, **reader.inputs.constants}
        fit_fold = partial(type(self)._fit_afresh, self._recipe, given, reader.treatments)
        annual = annual_keywords(annual_deductible, annual_limit)
        rows = Rows(tables.policies.frame.copy(deep=False), "policy")
        layer = AnnualLayer(*attach_annual_terms(reader.inputs, rows, annual).annual_terms(rows))
        plan = Plan(folds, groups, rng, limit, n_jobs, progress, annual)
        scores = out_of_fold(fit_fold, self._raw, tables, self._summary.report, plan)
        exposure = scores.outcomes.exposure if "exposure" in given else None
        terms = RivalTerms(limit, "base", {}, exposure, annual=layer if annual else None)
        if against:
            scores.notes.append(
                "The other tariffs are not refitted. One that was fitted to these policies has "
                "seen their claims, and looks better than it is."
            )
        return with_rivals(scores, against, rescale, terms).validation()

    @classmethod
    def _fit_afresh(
        cls, recipe: Recipe, given: Mapping[str, Any], treatments: Treatments, raw: RawTables
    ) -> FittedModel:
        model = cls.__new__(cls)
        model._build(recipe, raw, given, treatments)
        return model._estimated(Options(errors=False), None, Clustering(), no_progress)[1]

    def _joint_fallback(self: Model, options: Options) -> Model | None:
        """The same model fitted jointly, if the mean was only the default."""
        shifts = self._layout.spec.sev_fit.shifts
        is_default = self._recipe is not None and self._recipe.chooses_sev_fit
        if not (shifts and is_default) or options.fixed.keys() & shifts:
            return None
        joint = copy.copy(self)
        joint.__dict__.pop("_equations", None)
        layout = self._layout.with_spec(sev_fit=SeverityFit())
        joint._attach(layout, self._reader, self._summary, self._tables)
        return joint

    @cached_property
    def exog(self) -> Array | None:
        """The count design as a dense array, one row per fitted policy."""
        if self._tables is None:
            return None
        formula = self._reader.count
        refuse_dense(
            len(self._tables.policies), len(formula.names), "exog", "Use the policy table."
        )
        if formula.rotation and all(factor.by_row for factor in formula.factors.values()):
            # Reading the rows again gives exact columns, where rotating back would round them.
            return replace(formula, rotation=None).design(self._tables.policies).to_array()
        at = slice(len(formula.names))
        return self._tables.portfolio.count_design.to_array() @ self._layout.from_user[at, at]

    @cached_property
    def _equations(self) -> Equations:
        try:
            return Equations(self._layout, require_tables(self._tables).portfolio)
        except ValueError as error:
            raise UnavailableError(str(error)) from None

    def _working(self, params: ArrayLike) -> Array:
        names, shifts = self._layout.names, self._layout.spec.sev_fit.shifts
        if np.ndim(params) == 1 and np.size(params) == len(names) - len(shifts) != len(names):
            # The values of a joint fit, which has no shift.
            own = [name for name in names if name not in shifts]
            given = pd.Series(params)
            if set(given.index) != set(own):
                given = given.set_axis(own)
            params = given.reindex(names, fill_value=0.0)
        if isinstance(params, pd.Series) and set(names) <= set(params.index):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(
                f"Give one finite value for each of the parameters {self._layout.described()}."
            )
        return self._layout.from_user @ values

    def loglike(self, params: ArrayLike) -> float:
        """The sum of the steps' objectives, without the priors of ``shrink()``.

        Under ``sev_fit="mean"`` it is that of the law that prices, which has no shift.
        """
        return sum(self._equations.objectives(self._working(params)))

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each policy's share of `loglike`."""
        weights = self._equations.portfolio.weights
        return weights * self._equations.objective_by_policy(self._working(params))

    def score(self, params: ArrayLike) -> Array:
        """The estimating function: each step's gradient in its own parameters, stacked."""
        return self._equations.stacked(self._working(params))[0] @ self._layout.from_user

    def score_obs(self, params: ArrayLike) -> Array:
        """Each policy's share of `score`, one row per policy."""
        data = self._equations.portfolio
        remedy = "For robust errors, pass cov_type= to fit()."
        refuse_dense(len(data.counts), self.nparams, "score_obs", remedy)
        parts = self._equations.score_parts(self._working(params))
        scores = by_unit(parts, np.arange(len(data.counts)), data.weights, self.nparams)
        return (scores @ self._layout.from_user).toarray()

    def hessian(self, params: ArrayLike) -> Array:
        """The Jacobian of `score`. With several steps it is block lower triangular."""
        refuse_dense(self.nparams, self.nparams, "The Hessian", "Use bse or wald_test().")
        _, jacobian = self._equations.stacked(self._working(params))
        return self._layout.from_user.T @ jacobian.to_array() @ self._layout.from_user

    def information(self, params: ArrayLike) -> Array:
        """Minus `hessian`. Its inverse is not the covariance, which needs the sandwich."""
        return -self.hessian(params)

    def predict(
        self,
        params: ArrayLike,
        exog: Any = None,
        which: str = "mean",
        *,
        payment: bool = False,
        unseen: str = "raise",
        **inputs: Any,
    ) -> Array:
        """Predictions at any `params`, as an array. See `CRMResults.predict`."""
        layout, reader, working = self._layout, self._reader, self._working(params)

        def mix() -> PerilMix:
            return fit_mix(layout, working, reader, require_tables(self._tables), Clustering())

        new = read_new_rows(reader, self._tables, exog, inputs)
        question = Question(which, payment, unseen, strict=False)
        priced = Pricer(layout, working, {}, mix).read(new, question)
        return priced.labelled(priced.values(priced.at(working))).to_numpy()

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

    def fit_regularized(self, *args: Any, **kwargs: Any) -> CRMResults:
        """Not available."""
        raise NotImplementedError("Write shrink(column) in a formula, and call fit().")

    def fit_constrained(self, *args: Any, **kwargs: Any) -> CRMResults:
        """Not available."""
        raise NotImplementedError("Use fit(fixed=...).")
