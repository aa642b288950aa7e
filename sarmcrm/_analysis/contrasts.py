"""Wald inference on linear combinations, and the other tests that need no resampling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import LinearOperator, cg
from statsmodels.tools.sm_exceptions import ValueWarning

from sarmcrm._data.rows import listed
from sarmcrm._display import facts_table
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.independent import IndependentFit
from sarmcrm._estimation.inference.covariance import Covariance
from sarmcrm._exceptions import BoundaryWarning, warn
from sarmcrm._typing import Array, Numeric


def critical_value(reference: Any, alpha: float) -> float:
    """The half-width, in standard errors, of an interval at the level ``1 - alpha``."""
    if isinstance(alpha, str) or not 0 <= alpha <= 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval, not {alpha!r}."
        )
    return float(reference.isf(alpha / 2))


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
    null : str
        The hypothesis.
    reference : str
        The distribution from which the p-value comes.
    n_failed : int
        Replications that failed and were left out, for a bootstrap test.
    """

    statistic: float
    pvalue: float
    null: str
    reference: str
    n_failed: int = 0

    def __repr__(self) -> str:
        return (
            f"H0: {self.null}\nstatistic = {self.statistic:.4g}, p-value = {self.pvalue:.4g}\n"
            f"reference: {self.reference}"
        )

    def _repr_html_(self) -> str:
        facts = {"statistic": f"{self.statistic:.4g}", "p-value": f"{self.pvalue:.4g}"}
        return facts_table(f"H0: {self.null}", facts | {"reference": self.reference})


class UnreadableError(ValueError):
    """A hypothesis cannot be read in the names that were offered."""


def read_hypothesis(constraints: Any, names: Sequence[str], described: str) -> tuple[Array, Array]:
    """R and q of R x = q, for the x that have these `names`. `described` lists them for users."""
    if hasattr(constraints, "to_numpy"):
        constraints = constraints.to_numpy()
    # patsy makes one pattern of all the names, so it is given only those that occur.
    positions = list(range(len(names)))
    if text := _text_of(constraints):
        positions = [j for j, name in enumerate(names) if name in text] or [0]
    try:
        parsed = patsy.DesignInfo([names[j] for j in positions]).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        reason = getattr(error, "message", error)
        raise UnreadableError(
            f"The hypothesis {constraints!r} cannot be read: {reason}. "
            f"The parameters are {described}."
        ) from None
    rows = np.zeros((len(parsed.coefs), len(names)))
    rows[:, positions] = parsed.coefs
    return rows, parsed.constants.ravel()


@dataclass(frozen=True, eq=False)
class Contrast:
    """The hypothesis `rows @ params + shift == values`, in the user's parameters.

    Only a hypothesis that was made linear by the delta method has a `shift`.
    """

    estimates: Estimates
    rows: Array
    values: Array
    shift: Numeric = 0.0

    @classmethod
    def parse(cls, estimates: Estimates, constraints: Any) -> Contrast:
        layout = estimates.layout
        return cls(estimates, *read_hypothesis(constraints, layout.names, layout.described()))

    @property
    def effect(self) -> Array:
        return self.rows @ self.estimates.user_params + self.shift

    def touches(self, names: Any) -> Array:
        """For each row, whether it involves any of the named parameters."""
        named = self.estimates.layout.marks(names)
        return np.count_nonzero(self.rows[:, named], axis=1) > 0

    def invalid(self) -> Array:
        """The rows for which no normal reference holds, with a warning if there are any."""
        involved = [name for name in self.estimates.boundary if np.any(self.touches([name]))]
        if involved:
            warn(
                f"{listed(involved)}: on a boundary, where the Wald reference is invalid, so "
                "the p-value is NaN. For the dependence, use bootstrap_test().",
                BoundaryWarning,
            )
        return self.touches(involved)

    def _spread(self, cov: Array | None, released: bool) -> tuple[Array, Covariance]:
        """The rows and their covariance, in the basis where they are best conditioned."""
        if cov is not None:  # a NaN there spoils only the hypotheses that use its parameter
            used = np.logical_or.reduce(self.rows != 0)
            return self.rows[:, used], Covariance.dense(np.asarray(cov)[np.ix_(used, used)])
        estimates = self.estimates
        rows = self.rows * ~estimates.layout.marks(estimates.fixed)
        if not rows.any(axis=1).all():
            raise ValueError(
                f"A fixed parameter cannot be tested, and {list(estimates.fixed)} are fixed."
            )
        covariance = estimates.released_cov if released else estimates.cov
        return rows @ estimates.layout.basis, covariance

    def errors(self, cov: Array | None = None, released: bool = False) -> Array:
        rows, covariance = self._spread(cov, released)
        is_spoilt = np.abs(rows) @ np.isnan(covariance.diagonal) > 0
        known = replace(covariance, rest=np.nan_to_num(covariance.rest))
        variances = known.of_combinations(sparse.csr_array(rows))
        return np.where(is_spoilt, np.nan, np.sqrt(np.maximum(variances, 0)))

    def wald(self, cov: Array | None = None, released: bool = False) -> tuple[float, int]:
        """The statistic, or NaN if the covariance is singular, and its degrees of freedom."""
        rows, covariance = self._spread(cov, released)
        kept = self._independent_rows()
        if not covariance.is_finite:
            return np.nan, len(kept)
        # Orthonormal constraints on correlations: very unequal variances then lose nothing.
        scale = np.sqrt(np.abs(covariance.diagonal)) + 1e-150  # never 0, so it can divide
        axes, triangle = np.linalg.qr((rows[kept] * scale).T)
        is_used = np.logical_or.reduce(rows != 0)
        axes *= (is_used / scale)[:, None]
        spread = axes.T @ covariance.times(axes)
        has_no_variance = np.abs(np.diag(triangle)).min() < 1e-140  # only the 1e-150 above is left
        # The eigenvalues of correlations are of order 1, so one below 1e-13 is rounding.
        if has_no_variance or linalg.eigvalsh(spread)[0] < 1e-13:
            return np.nan, len(kept)
        gap = linalg.solve_triangular(triangle, (self.effect - self.values)[kept], trans="T")
        return float(gap @ np.linalg.solve(spread, gap)), len(kept)

    def _independent_rows(self) -> Array:
        unit = self.rows / np.abs(self.rows).max(axis=1, keepdims=True)
        rank = np.linalg.matrix_rank(unit)
        if rank < len(unit):
            if np.linalg.matrix_rank(np.column_stack([self.rows, self.values - self.shift])) > rank:
                raise ValueError("The constraints contradict each other.")
            warn(f"Only {rank} of the {len(unit)} constraints are independent.", ValueWarning)
        _, pivots = linalg.qr(unit.T, mode="r", pivoting=True)
        return np.sort(pivots[:rank])


def wald_of_many(estimates: Estimates, positions: Array) -> float:
    """b' V^-1 b for many parameters, by conjugate gradients, which need only products with V."""
    rows = estimates.layout.basis[positions]
    errors = estimates.user_errors[positions]
    if not np.all(errors > 0):
        return np.nan

    def times_correlations(vector: Array) -> Array:
        return rows @ estimates.cov.times(rows.T @ (vector / errors)) / errors

    z = estimates.user_params[positions] / errors
    correlations = LinearOperator((len(z), len(z)), times_correlations, dtype=float)
    solution, failed = cg(correlations, z, atol=0.0, maxiter=2000)
    return np.nan if failed else float(z @ solution)


def covariance_between(estimates: Estimates, left: Array, right: Array) -> Array:
    """The covariance of two sets of linear combinations of the user's parameters.

    It is NaN for a combination that uses a parameter on a boundary.
    """
    layout = estimates.layout
    is_free = ~layout.marks(estimates.fixed)
    product = estimates.cov.times(layout.basis.T @ (right * is_free).T)
    product = (left * is_free) @ layout.basis @ product
    on_boundary = layout.marks(estimates.boundary)
    product[left[:, on_boundary].any(axis=1)] = np.nan
    product[:, right[:, on_boundary].any(axis=1)] = np.nan
    return product


def _text_of(constraints: Any) -> str:
    """The text of hypotheses that name their parameters. It is empty for a matrix."""
    texts = [constraints] if isinstance(constraints, str) else constraints
    are_texts = isinstance(texts, list | dict) and all(isinstance(text, str) for text in texts)
    return " ".join(texts) if are_texts else ""


def boundary_test(
    estimates: Estimates, name: str, value: float, alternative: str, reference: Any
) -> HypothesisTest:
    if name not in estimates.layout.dependence:
        raise ValueError(f"name must be one of {estimates.layout.dependence}, not {name!r}.")
    if alternative not in ("larger", "smaller"):
        raise ValueError(f"alternative must be 'larger' or 'smaller', not {alternative!r}.")
    contrast = Contrast.parse(estimates, {name: value})
    error = contrast.errors(released=True)[0]
    if not error > 0:
        reason = estimates.boundary[name].reason if name in estimates.boundary else "the fit failed"
        raise ValueError(f"{name} has no standard error: {reason}.")
    z = (contrast.effect[0] - value) / error
    if alternative == "smaller":
        z = -z
    # An estimate on the null, up to the optimiser's accuracy, falls in the mixture's mass at zero.
    pvalue = float(reference.sf(z)) if z > 1e-6 else 1.0
    return HypothesisTest(
        float(max(z, 0) ** 2),
        pvalue,
        f"{name} = {value:g}, against {alternative} values",
        "an even mixture of zero and chi-squared(1)",
    )


def usable(independent: IndependentFit) -> IndependentFit:
    if independent.failure:
        raise ValueError(
            f"The margins could not be fitted under independence: {independent.failure}."
        )
    return independent


def independence_test(independent: IndependentFit, reference: Any) -> HypothesisTest:
    z = usable(independent).z
    if np.isnan(z):
        raise ValueError(
            "The test compares the claims of policies with different counts, but here all "
            "policies with claims have the same count."
        )
    null = "claim sizes are independent of the count"
    law = "standard normal" if reference is stats.norm else f"Student's t({reference.args[0]})"
    return HypothesisTest(z, float(2 * reference.sf(abs(z))), null, f"{law}, two-sided")
