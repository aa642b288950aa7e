"""The members of the results that test linear hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from sarmcrm._analysis.contrasts import Contrast, wald_of_many
from sarmcrm._analysis.hypotheses import contrast_of
from sarmcrm._analysis.terms import effective_shares, term_positions, tested_terms
from sarmcrm._data.design.conditioning import refuse_dense
from sarmcrm._estimation.parameters import PREFIXES
from sarmcrm._exceptions import warn
from sarmcrm._flags import checks_flags
from sarmcrm._models.results.estimates import EstimateResults

# The contrasts of t_test_pairwise are a dense array, of pairs by parameters.
_MOST_PAIRS = 125_000  # 500 levels
_MOST_CELLS = 100_000_000
_MOST_DENSE_TEST = 300  # parameters; a test of more is solved without their covariance matrix
_SINGULAR = "The constraints' covariance is singular, as with too few clusters."


class _Comparisons(MultiCompResult):
    """statsmodels' own class shows only its address."""

    def __repr__(self) -> str:
        return repr(self.result_frame)

    def _repr_html_(self) -> str:
        return self.result_frame._repr_html_()

    def __reduce__(self) -> tuple[object, ...]:
        return MultiCompResult, (), vars(self)  # a pickle must name no private class of ours


@checks_flags
class WaldResults(EstimateResults):
    """statsmodels' tests, which here allow for boundaries and need no whole covariance matrix."""

    def _contrast(self, r_matrix: Any) -> Contrast:
        self._fitted.usable_params()
        return contrast_of(self._fitted, r_matrix)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"theta01 = -0.5"``, a matrix R, or a pair (R, q).
            Text may use the names of `natural_params`, which are tested by the delta method.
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
            Text may use the names of `natural_params`, which are tested by the delta method.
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

    def _test_of_term(self, name: str, positions: list[int]) -> ContrastResults:
        shrunk = self._estimates.shrinkage.get(name)
        if shrunk is None or np.isnan(shrunk.statistic):
            return self._test_that_all_are_zero(positions)
        self._fitted.usable_params()
        return self._referred(shrunk.statistic, int(shrunk.df))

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

        A shrunk factor gets a score test that the variance of its levels is 0. A smooth is tested
        on its effective degrees of freedom. That test, and one that combines shrunk terms, are
        approximate and err towards keeping the null.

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
        outcomes = []
        for name, at in terms.items():
            if len(at) > 1 or not skip_single:
                outcomes.append((name, self._test_of_term(name, at)))
        for part in combine_terms or ():
            combined: list[int] = []
            for name, at in terms.items():
                if part in name:
                    combined += sorted(set(at) - set(combined))
            if not combined:
                raise ValueError(f"No term holds {part!r}. The terms are {list(terms)}.")
            outcomes.append((part, self._test_that_all_are_zero(combined)))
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
        return _Comparisons(
            result_frame=frame,
            contrasts=rows,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
