"""The public model classes."""

from __future__ import annotations

from typing import Any

import numpy as np

from sarmcrm._models.base import PARAMETERS, CRMModel

_MAX_ORDER = 9  # beyond it the names of the thetas would be ambiguous


class StepwiseCRM(CRMModel):
    __doc__ = f"""The stepwise estimator, with the stacked sandwich. Use this one by default.

    Step 1 fits the counts, step 2 the severity and `theta01` from each claim given its count, and
    step 3 `theta12` and `theta012` from pairs of claims.
    {PARAMETERS.rstrip()}
    pairs : {{"all", "first"}}
        Step 3 uses every pair of a policy's claims, or, as in the paper, its first two rows.
    order : int
        The most claims that a step joins. 1 stops after step 2, and each order beyond 2 adds a
        step and two thetas.
    coherent : bool
        Keep the thetas in the set that extends to any number of claims.

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_motor(rng=0)
    >>> results = sarmcrm.StepwiseCRM.from_formula(
    ...     "n ~ age + C(region)", policies, sev_formula="amount ~ age + C(region)",
    ...     claims=claims, on="policy_id", exposure="years", freq_family="negbin",
    ... ).fit()
    >>> bool(results.wald_test("theta01 = 0").pvalue < 0.001)
    True
    """
    _estimator = "stepwise"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        pairs: str = "all",
        order: int = 2,
        coherent: bool = False,
        **options: Any,
    ) -> None:
        if pairs not in ("all", "first"):
            raise ValueError(f"pairs must be 'all' or 'first', not {pairs!r}.")
        if not isinstance(order, int | np.integer) or not 1 <= order <= _MAX_ORDER:
            raise ValueError(f"order must be a whole number from 1 to {_MAX_ORDER}, not {order!r}.")
        self._later_steps = {"pairs": pairs, "order": int(order), "coherent": bool(coherent)}
        super().__init__(endog, exog, **options)


class CompositeCRM(CRMModel):
    __doc__ = rf"""The joint composite likelihood, with the Godambe sandwich.

    .. math:: \sum_i \log p_N(N_i) + \sum_i \sum_j \log f_Y(X_{{ij}})

    It learns `theta01` from the shape of the pooled claims alone, so it is far less precise than
    `StepwiseCRM`, and more exposed to a wrong severity family.
    {PARAMETERS}"""
    _estimator = "composite"


class MarginFirstCRM(CRMModel):
    __doc__ = f"""The naive baseline: the severity from the pooled claims, then `theta01` alone.

    Under dependence it is biased. Use it to see what the correction changes. Its predictions of
    E[Y] and E[S] apply `theta01` to a margin that has already absorbed it; the usual naive
    premium is ``predict(which="count") * predict(which="severity")``.
    {PARAMETERS}"""
    _estimator = "margin-first"


MODELS = {model._estimator: model for model in (StepwiseCRM, CompositeCRM, MarginFirstCRM)}
