"""The estimator for one table with a count and a total per policy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import patsy
from numpy.typing import ArrayLike

from sarmcrm._data.tables.raw import RawTables
from sarmcrm._data.tables.spreading import from_totals
from sarmcrm._estimation.estimators import Totals
from sarmcrm._models.keywords import caller_namespace
from sarmcrm._models.model import CRMModel


class TotalsCRM(CRMModel):
    """The estimator for a book with only a count and a total per policy. Use `from_formula`.

    It fits each policy's average claim by gamma quasi-likelihood, with the count as weight, and
    lets its mean depend on the count through `theta01`. By default the coefficients are those
    of a gamma GLM of the averages, and `theta01` is fitted afterwards. It ranks among claims.

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_motor(rng=0)
    >>> totals = claims.groupby("policy_id").amount.sum()
    >>> policies["total"] = policies.policy_id.map(totals).fillna(0)
    >>> results = sarmcrm.TotalsCRM.from_formula(
    ...     "n ~ age", policies, sev_formula="total ~ age", exposure="years", freq_family="negbin"
    ... ).fit()
    >>> bool(results.params["theta01"] < 0)
    True
    """

    _estimator = Totals()

    def __init__(
        self, endog: ArrayLike | RawTables | None, exog: ArrayLike | None = None, **options: Any
    ) -> None:
        if not isinstance(endog, RawTables):
            raise TypeError("TotalsCRM is built from a table. Use TotalsCRM.from_formula.")
        self._later_steps = {"order": 1}
        super().__init__(endog, exog, **{"among": "claims"} | options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        sev_formula: str,
        subset: ArrayLike | None = None,
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
        nonpositive: str = "raise",
        **options: Any,
    ) -> TotalsCRM:
        """Build the model from one table.

        Parameters
        ----------
        formula : str
            The frequency, such as ``"n ~ smooth(age) + region"``.
        data : DataFrame
            One row per policy. A policy without claims has a total of 0.
        sev_formula : str
            The mean claim, with the policy's *total* on the left, such as ``"total ~ age"``.
        subset : array_like, optional
            The policies to fit, as booleans or as labels of the index of `data`.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formulas find functions and constants. The default is the caller.
        nonpositive : {"raise", "drop"}
            For a policy with claims whose total is zero or negative, as when they closed unpaid.
            "drop" counts it as a policy without claims, and says so in the data report.
        **options
            `freq_family`, `sev_fit`, `exposure`, `offset`, `sev_offset`, `freq_weights` and
            `missing`, as in `StepwiseCRM`. `sev_offset` acts on the mean claim.

        Returns
        -------
        TotalsCRM

        Raises
        ------
        DataError
            If a total is missing, or disagrees with its count.
        """
        if refused := options.keys() & {"claims", "on", "amounts", "policy_index", "exog_sev"}:
            raise TypeError(
                f"TotalsCRM takes one table, and so not {sorted(refused)}. For one row per claim, "
                "use StepwiseCRM."
            )
        raw = from_totals(
            formula, data, sev_formula, nonpositive, subset, caller_namespace(eval_env)
        )
        return cls(raw, nonpositive=nonpositive, **options)
