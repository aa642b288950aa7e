"""The models' keywords: their documentation, and the checks that need no data."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy

from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._estimation.estimator import Estimator
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.mean_fit import SEVERITY_FITS
from sarmcrm._estimation.severity_fit import SeverityFit
from sarmcrm._estimation.support import COV_TYPES
from sarmcrm._flags import as_flag
from sarmcrm._typing import ColumnName

_ARRAYS = """
    Parameters
    ----------
    endog : array_like
        Each policy's number of claims. To work from tables, use `from_formula`.
    exog : array_like, optional
        The design matrix of the frequency, with one row per policy. The default is an intercept.
    amounts : array_like
        Each claim's loss, before any deductible is taken off.
    policy_index : array_like of int
        For each claim, the position of its policy in `endog`, counting from 0.
    exog_sev : array_like, optional
        The design matrix of the severity, with one row per claim. The default is an intercept.
"""
_MODEL_KEYWORDS = """\
    freq_family : str or CountFamily
        The distribution of the counts: "poisson", "negbin", or the zero-inflated "zip" or "zinb".
    sev_family : str or SeverityFamily
        The distribution of the claims: "exponential", "gamma", "lognormal", "weibull", "lomax",
        "burr", "gb2", or a `families.Mixture`. "mixture" fits one to six lognormal parts, and
        chooses their number by BIC.
    fixed_amounts : "auto" or sequence of float, optional
        Standard settlement amounts, each of which gets a probability of its own. "auto" takes
        every amount that is shared by over 1% of the claims, and by at least 20 of them.
    tail : "pareto" or families.ParetoTail, optional
        Describe the largest losses by a generalised Pareto law, and only the rest by the severity
        family. This needs ``among="claims"``, and either `StepwiseCRM` or `MarginFirstCRM`.
    sev_fit : {"mean", "joint"}, optional
        How the severity's coefficients are fitted. "mean" fits them to the mean claim, as a gamma
        GLM does, so premiums are right even where the claims' shape differs between segments. It
        needs ``among="claims"``. "joint" takes them from the likelihood, as the paper does. The
        default is "mean" in `TotalsCRM`, and in `StepwiseCRM` among claims with
        ``sev_family="mixture"``, a tail, or ``shrink()`` in the severity. Otherwise it is "joint".
    among : {"policies", "claims"}
        What the severity formula describes. With "policies", the paper's setting, it is the claim
        that a random policy would have. With "claims" it is the rows of the claims table, as in a
        GLM. Use "claims" wherever most claimants have one claim: in the other setting, a wrong
        severity family then looks like dependence.
    copula : {"sarmanov", "gaussian"}
        The Gaussian can express far stronger dependence. Its parameters are `rho01` and `rho12`.
    freq_kernel, sev_kernel : "fgm" or Kernel
        The shape of the Sarmanov copula in the count and in a claim. See `sarmcrm.kernels`.
    exposure, offset : str, float or array_like, optional
        The expected count is multiplied by ``exposure * exp(offset)``. Here and in the next
        keywords, a string names a column.
    sev_offset : str, float or array_like, optional
        The claims are scaled by ``exp(sev_offset)``. Give one value per policy, or one per claim.
    deductible, limit : str, float or array_like, optional
        Only losses above the deductible are seen and counted. An amount at the limit means a loss
        of at least that much. Both apply to the loss, not the payment. Use 0 and ``inf`` for a
        policy with neither. For open claims, let `limit` name a column of the claims that holds
        the amount so far, and ``inf`` for a closed claim.
    freq_weights : str or array_like, optional
        The number of identical policies that each row, with its claims, stands for.
    orphans : {"raise", "drop"}
        What to do with a claim that has no policy.
    mismatch : {"raise", "recount", "keep"}
        What to do if a policy's count differs from its number of claim rows. "recount" trusts the
        rows. "keep" trusts the count, and treats the absent amounts as missing at random.
    nonpositive : {"raise", "drop"}
        What to do with an amount of zero or less. "drop" treats it as no claim, and lowers the
        policy's count by one.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value in a column that the model uses. A dropped
        policy takes its claims with it. A dropped claim leaves the policy's count as it is.
"""
PARAMETERS = _ARRAYS + _MODEL_KEYWORDS
Function = TypeVar("Function", bound=Callable[..., Any])

_INSTEAD = {
    "subset": "It is a keyword of from_formula.",
    "drop_cols": "Leave the terms out of the formulas.",
    "family": "Use freq_family= and sev_family=.",
    "weights": "Use freq_weights= for identical policies, or exposure= for their duration.",
    "var_weights": "Use freq_weights= for identical policies, or exposure= for their duration.",
    "censored": "For open claims, pass limit= a column of the claims: the amount so far, or inf.",
    "tol": "Newton's method runs until no further digit changes.",
    "gtol": "Newton's method runs until no further digit changes.",
    "callback": "Pass disp=True to see progress.",
    "retall": "Pass disp=True to see progress.",
    "skip_hessian": "The errors cost little, and are always computed.",
}


def with_model_keywords(function: Function) -> Function:
    """Write the keywords' documentation into a docstring, where it has ``{model_keywords}``."""
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("{model_keywords}", textwrap.dedent(_MODEL_KEYWORDS).strip())
    return function


def refuse_unknown(keywords: Mapping[str, object], of: str) -> None:
    for name in keywords:
        instead = _INSTEAD.get(name, "")
        raise TypeError(f"{of} does not take the keyword {name!r}. {instead}".strip())


def severity_fit_from(name: str | None) -> SeverityFit:
    """Without a name this is only a stand-in, as the default depends on the formula."""
    if name not in (None, *SEVERITY_FITS):
        raise ValueError(f"sev_fit must be 'mean' or 'joint', not {name!r}.")
    return SEVERITY_FITS[name or "joint"]


def _own_name_of(cov_type: str) -> str:
    """statsmodels ignores the case of a cov_type, and its HC0 is our sandwich by policy."""
    name = str(cov_type).lower()
    if name == "hc0":
        return "policy"
    if name in ("policy", "cluster", *COV_TYPES):
        return name
    if name in ("hc1", "hc2", "hc3"):
        advice = (
            "Use 'HC0', from which it hardly differs on a large book. 'cluster' has a small-sample "
            "factor, and bootstrap() needs none."
        )
    elif name.startswith(("hac", "nw-")):
        advice = (
            "For a holder's successive periods, use 'cluster' with cov_kwds={'groups': the "
            "holder's column}."
        )
    else:
        advice = "The default is robust already, like statsmodels' 'HC0'."
    raise ValueError(f"cov_type must be 'policy' or 'cluster', not {cov_type!r}. {advice}")


def clustering_from(
    tables: FittedTables, estimator: Estimator, cov_type: str, keywords: Mapping[str, Any]
) -> Clustering:
    cov_type = _own_name_of(cov_type)
    if cov_type in COV_TYPES:
        estimator.support.require(COV_TYPES[cov_type])
    known = {"groups", "use_correction"} if cov_type == "cluster" else set()
    if unknown := sorted(set(keywords) - known):
        raise ValueError(f"cov_type={cov_type!r} does not take the cov_kwds {unknown}.")
    if cov_type != "cluster":
        return Clustering(cov_type)
    if keywords.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
    groups = keywords["groups"]
    codes = tables.cluster_codes(groups)
    use_correction = as_flag(keywords.get("use_correction", True), "use_correction")
    columns = _columns_behind(groups, tables.policies.frame)
    return Clustering(cov_type, codes, use_correction, int(codes.max()) + 1, columns)


def _columns_behind(groups: Any, policies: pd.DataFrame) -> tuple[ColumnName, ...]:
    """The columns that give the same clusters in another table, if there are any."""
    if isinstance(groups, pd.Series):
        name = groups.name
        if name not in policies or not groups.index.is_unique:
            return ()
        return (name,) if policies[name].equals(groups.reindex(policies.index)) else ()
    names = [groups] if np.ndim(groups) == 0 else groups
    # A list may also hold one group per policy, so only its first entries are looked up.
    are_names = isinstance(names, list) and all(name in policies for name in names[:10])
    return tuple(names) if are_names else ()


def caller_namespace(
    eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment,
) -> Mapping[str, Any]:
    """Where the formulas find names. A number counts frames from the caller of from_formula."""
    if isinstance(eval_env, Mapping):
        eval_env = patsy.EvalEnvironment([eval_env])
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
