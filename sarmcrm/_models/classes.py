"""The public model classes."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._data.tables.raw import RawTables
from sarmcrm._estimation.estimators import Composite, FullLikelihood, MarginFirst, Stepwise
from sarmcrm._flags import checks_flags
from sarmcrm._models.keywords import PARAMETERS
from sarmcrm._models.model import CRMModel
from sarmcrm._models.totals_model import TotalsCRM
from sarmcrm._probability.copulas.sarmanov import Sarmanov


@checks_flags
class StepwiseCRM(CRMModel):
    __doc__ = f"""Fits the counts, the claims and their dependence in steps. Use this by default.

    Step 1 fits the counts. Step 2 fits the severity and `theta01`, from each claim given its count.
    Step 3 fits `theta12` and `theta012`, from pairs of claims. The standard errors allow for all
    the steps. Most users build the model with `from_formula`, and not from arrays.
    {PARAMETERS.rstrip()}
    pairs : {{"all", "first"}}
        Step 3 uses every pair of a policy's claims, or, as in the paper, its first two rows.
    order : int
        The largest number of a policy's claims to tie together. 1 stops after step 2, which is
        enough for pure premiums. Each order beyond 2 adds a step and two thetas.
    coherent : bool
        Restrict the thetas to values that describe a probability law for any number of claims.

    References
    ----------
    Christopher Blier-Wong, *Severity estimation in dependent collective risk models*, section 3.4.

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
    _estimator = Stepwise()

    def __init__(
        self,
        endog: ArrayLike | RawTables | None,
        exog: ArrayLike | None = None,
        *,
        pairs: str = "all",
        order: int = 2,
        coherent: bool = False,
        **options: Any,
    ) -> None:
        if pairs not in ("all", "first"):
            raise ValueError(f"pairs must be 'all' or 'first', not {pairs!r}.")
        if not isinstance(order, int | np.integer) or not 1 <= order <= Sarmanov.max_order:
            raise ValueError(
                f"order must be a whole number from 1 to {Sarmanov.max_order}, not {order!r}."
            )
        self._later_steps = {"pairs": pairs, "order": int(order), "coherent": bool(coherent)}
        super().__init__(endog, exog, **options)


class CompositeCRM(CRMModel):
    r"""The paper's composite likelihood of the counts and the pooled claims.

    It maximises, in one step,

    .. math:: \sum_i \log p_N(N_i) + \sum_i \sum_j \log f_Y(X_{ij})

    It learns `theta01` from the shape of the pooled claims alone, so it is far less precise than
    `StepwiseCRM`, and more exposed to a wrong severity family.

    Build it with `from_formula`, which documents the keywords. Its constructor takes arrays, as
    that of `StepwiseCRM` does.
    """

    _estimator = Composite()


class MarginFirstCRM(CRMModel):
    """The naive baseline: the severity from the pooled claims, then `theta01` alone.

    With ``among="claims"`` it is consistent, and its premiums are those of two separate
    regressions. With ``among="policies"`` it is biased under dependence, and serves to show what
    the paper's correction changes. Its severity then describes the pooled claims already, so
    ``predict()`` applies the size bias a second time. For the usual naive premium, take
    ``predict(which="count") * predict(which="severity")``.

    Build it with `from_formula`, which documents the keywords. Its constructor takes arrays, as
    that of `StepwiseCRM` does.
    """

    _estimator = MarginFirst()


class FullLikelihoodCRM(CRMModel):
    """Maximum likelihood in all parameters at once, from each policy's count and claims.

    Its `llf`, `aic` and `bic` are the real ones, so fits can be ranked across copulas and compared
    by `CRMResults.compare_lr_test`. The dependence is always coherent. It is the most precise
    estimator if the whole model is right, but a wrong copula can move every coefficient.

    Build it with `from_formula`, which documents the keywords. Its constructor takes arrays, as
    that of `StepwiseCRM` does.
    """

    _estimator = FullLikelihood()
    _later_steps: ClassVar[dict[str, Any]] = {"order": 2, "coherent": True}  # type: ignore[misc]


def model_of(fitted: FittedModel) -> CRMModel:
    """The model behind results that were read from a file."""
    classes = (StepwiseCRM, CompositeCRM, MarginFirstCRM, FullLikelihoodCRM, TotalsCRM)
    by_key = {model._estimator.key: model for model in classes}
    return by_key[fitted.layout.spec.estimator.key]._of_fit(fitted)
