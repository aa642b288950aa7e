"""The Sarmanov collective risk model of one policy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._probability.admissible import describe, require_admissible, require_coherent
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.claim_sizes import ClaimSizes, FrozenShape, variance
from sarmcrm._probability.counts import Counts, FrozenCount
from sarmcrm._probability.kernels import Kernel, as_kernel
from sarmcrm._probability.latent import Latent
from sarmcrm._probability.lattice import Cell, ClaimLattice
from sarmcrm._probability.numerics import invert
from sarmcrm._probability.policies import Dependence, Policies
from sarmcrm._typing import Numeric, Seed


class ClaimLaw:
    r"""The law of one claim, with density :math:`f_X(x) (1 + w\, g'(F_X(x)))`.

    Get one from `SarmanovCRM.observed` or `SarmanovCRM.conditional`. The methods take numbers
    or arrays.
    """

    def __init__(self, policy: Policies, weight: float) -> None:
        self._policy, self._weight = policy, weight
        self._sizes, self._kernel = policy.sizes, policy.dependence.claim_kernel

    def pdf(self, x: Numeric) -> Numeric:
        """The density. With a policy limit, the rest of the mass is an atom at the limit."""
        return self._sizes.pdf(x) * (1 + self._weight * self._kernel.slope(self._sizes.cdf(x)))

    def _tilt(self, tail: Numeric) -> Numeric:
        return tail * (1 + self._weight * self._kernel._tail_slope(tail))

    def sf(self, x: Numeric) -> Numeric:
        """The survival function."""
        return self._tilt(self._sizes.sf(x))

    def cdf(self, x: Numeric) -> Numeric:
        """The distribution function."""
        return 1 - self.sf(x)

    def ppf(self, q: Numeric) -> Numeric:
        """The quantile function, for `q` in [0, 1]."""
        q = np.asarray(q, dtype=float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError("Levels must lie in [0, 1].")
        log_hazard = invert(lambda y: -self._tilt(np.exp(-np.exp(y))), q - 1, -46, 5)
        top = self._sizes.limit - self._sizes.retained
        return np.where(q == 1, top, self._sizes.at_hazard(np.exp(log_hazard)))[()]

    def mean(self) -> float:
        """The mean, or ``inf``."""
        return float(self._policy.first.at(self._weight))

    def var(self) -> float:
        """The variance, or ``inf``."""
        return float(variance(self._policy.second.at(self._weight), self.mean()))

    def moment(self, order: int) -> float:
        """The raw moment of a positive whole `order`, or ``inf``."""
        return float(self._sizes.moment(order, self._kernel).at(self._weight))


class SarmanovCRM:
    r"""The joint law of a policy's count N and its claims :math:`X_1, X_2, \dots`.

    Parameters
    ----------
    count : frozen scipy.stats law
        The law of N, on the whole numbers from 0.
    severity : frozen scipy.stats law
        The continuous margin :math:`F_X`, on the positive numbers.
    theta01 : float
        Dependence between the count and a claim.
    theta12, theta012 : float, optional
        Dependence between two claims, and how it changes with the count. The defaults make
        claims independent given the count's latent indicator.
    freq_kernel, sev_kernel : "fgm" or Kernel
    higher : sequence of float
        `theta123`, `theta0123` and so on, in pairs.

    Attributes
    ----------
    count, severity, theta01, theta12, theta012, freq_kernel, sev_kernel
        As given, with the defaults filled in.

    Raises
    ------
    ValueError
        If the thetas are not admissible.

    Notes
    -----
    The thetas fix only the first moments of the latent probability Q. `rvs` and `aggregate` take
    the rest from a Beta law, or its point-mass and two-point limits.

    Examples
    --------
    >>> from scipy import stats
    >>> from sarmcrm import SarmanovCRM
    >>> law = SarmanovCRM(stats.poisson(0.5), stats.expon(scale=100), theta01=0.72)
    >>> round(law.observed.mean(), 2)
    124.25
    """

    def __init__(
        self,
        count: Any,
        severity: Any,
        theta01: float = 0,
        theta12: float | None = None,
        theta012: float | None = None,
        freq_kernel: str | Kernel = "fgm",
        sev_kernel: str | Kernel = "fgm",
        *,
        higher: Sequence[float] = (),
    ) -> None:
        self.count, self.severity = count, severity
        self.freq_kernel = as_kernel(freq_kernel, "freq_kernel")
        self.sev_kernel = as_kernel(sev_kernel, "sev_kernel")
        latent = Latent(self.freq_kernel.pi, self.sev_kernel.pi)
        default = latent.default_pair(theta01)
        self.theta01 = float(theta01)
        self.theta12 = float(default[0] if theta12 is None else theta12)
        self.theta012 = float(default[1] if theta012 is None else theta012)
        thetas = np.array([self.theta01, self.theta12, self.theta012, *higher])
        require_admissible(latent, thetas)
        dependence = Dependence(self.freq_kernel, self.sev_kernel, thetas)
        self._policy = Policies(_as_counts(count), _as_sizes(severity), dependence)

    @property
    def kappa(self) -> float:
        r"""The size-biased frequency coefficient :math:`\kappa_N = E[N A(N)] / E[N]`."""
        return float(self._policy.kappa)

    @property
    def is_coherent(self) -> bool:
        """Whether the thetas extend to any number of claims."""
        dependence = self._policy.dependence
        return dependence.latent.holds(dependence.thetas, np.inf)

    @property
    def observed(self) -> ClaimLaw:
        """:math:`F_Y`, the law of a claim drawn from the pool of all policies' claims."""
        return ClaimLaw(self._policy, self.theta01 * self.kappa)

    def tilt(self, n: Numeric) -> Numeric:
        """:math:`A(n)`, the tilt that a count of `n` puts on its claims."""
        return self._policy.counts.tilt(self.freq_kernel, np.asarray(n))[()]

    def conditional(self, n: int) -> ClaimLaw:
        """The law of a claim given N = `n`."""
        counts = self._policy.counts
        if n < 0 or n != int(n) or np.isneginf(counts.family.logpmf(n, counts.mu, *counts.shapes)):
            raise ValueError(f"n={n!r} is not a count that this law can produce.")
        return ClaimLaw(self._policy, self.theta01 * float(self.tilt(n)))

    def h1(self, n: Numeric, x: Numeric) -> Numeric:
        """The joint mass and density of :math:`(N, X_1)`; the arguments broadcast."""
        sizes = self._policy.sizes
        bracket = 1 + self.theta01 * self.tilt(n) * self.sev_kernel.slope(sizes.cdf(x))
        return self._policy.counts.pmf(n) * sizes.pdf(x) * bracket

    def h2(self, n: Numeric, x1: Numeric, x2: Numeric) -> Numeric:
        """The joint mass and density of :math:`(N, X_1, X_2)`; the arguments broadcast."""
        sizes, tilt = self._policy.sizes, self.tilt(n)
        a, b = (self.sev_kernel.slope(sizes.cdf(x)) for x in (x1, x2))
        bracket = 1 + self.theta01 * tilt * (a + b) + (self.theta12 + self.theta012 * tilt) * a * b
        return self._policy.counts.pmf(n) * sizes.pdf(x1) * sizes.pdf(x2) * bracket

    def mean(self) -> float:
        """E[S], or ``inf``."""
        return float(self._policy.mean())

    def var(self) -> float:
        """Var(S), or ``inf``."""
        if not self.is_coherent and self._policy.var() == 0:
            self._coherent_dependence("give a positive variance")
        return float(self._policy.var())

    def correlations(self, method: str = "pearson") -> pd.Series:
        """The correlations that the thetas imply.

        Parameters
        ----------
        method : {"pearson", "spearman"}
            Spearman's is the correlation of ranks, with mid-ranks for the count. It refers to
            losses before any policy limit.

        Returns
        -------
        Series
            ``count_size`` for :math:`(N, X_1)` and ``size_size`` for :math:`(X_1, X_2)`.

        Raises
        ------
        ValueError
            For Pearson's correlation where a variance is infinite.
        """
        counts, sizes = self._policy.counts, self._policy.sizes
        if method == "pearson":
            count_var, size_var = counts.var(), sizes.var()
            if not np.isfinite(count_var + size_var):
                raise ValueError("A variance is infinite, so use method='spearman'.")
            count_part = counts.mean() * self.kappa
            size_part = self._policy.first.tilted / np.sqrt(size_var)
        elif method == "spearman":
            n = np.arange(counts.isf(1e-14) + 1)
            mass = counts.pmf(n)
            rank = counts.cdf(n) - mass / 2 - 0.5
            count_var, count_part = mass @ rank**2, mass @ (rank * self.tilt(n))
            nodes, weights = np.polynomial.legendre.leggauss(200)
            size_part = -np.sqrt(12) * weights @ self.sev_kernel.g((nodes + 1) / 2) / 2
        else:
            raise ValueError(f"method must be 'pearson' or 'spearman', not {method!r}.")
        count_size = self.theta01 * size_part * count_part / np.sqrt(count_var) if count_var else 0
        return pd.Series({"count_size": count_size, "size_size": self.theta12 * size_part**2})

    def rvs(self, size: int, rng: Seed = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Simulate policies.

        Parameters
        ----------
        size : int
            The number of policies.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        policies : DataFrame
            Columns ``policy_id`` and ``n``.
        claims : DataFrame
            Columns ``policy_id`` and ``amount``.

        Raises
        ------
        ValueError
            If the thetas are not coherent.
        """
        dependence = self._coherent_dependence("be simulated")
        n, hazards = dependence.draw(self._policy.counts, size, np.random.default_rng(rng))
        keys, amounts = np.arange(size), self._policy.sizes.at_hazard(hazards)
        return (
            pd.DataFrame({"policy_id": keys, "n": n}),
            pd.DataFrame({"policy_id": np.repeat(keys, n), "amount": amounts}),
        )

    def aggregate(self) -> Aggregate:
        """The law of the total S.

        Raises
        ------
        ValueError
            If the thetas are not coherent.
        """
        dependence = self._coherent_dependence("give the law of a total")
        claim = ClaimLattice(self._policy.sizes, self.sev_kernel)
        return Aggregate([Cell(self._policy.counts, claim, dependence)], self.mean(), self.var())

    def _coherent_dependence(self, purpose: str) -> Dependence:
        dependence = self._policy.dependence
        require_coherent(dependence.latent, dependence.thetas, purpose)
        return dependence

    def __repr__(self) -> str:
        return f"<SarmanovCRM: {describe(self._policy.dependence.thetas)}>"


def _require_frozen(law: Any, method: str, keyword: str, example: str) -> None:
    if callable(law) or not all(hasattr(law, name) for name in (method, "support", "isf")):
        raise TypeError(f"{keyword} must be a frozen scipy.stats law, such as {example}.")
    low = law.support()[0]
    if np.ndim(low) or not low >= 0:
        raise ValueError(f"{keyword} must be one law with valid parameters and no negative values.")


def _as_counts(count: Any) -> Counts:
    if isinstance(count, Counts):
        return count
    _require_frozen(count, "pmf", "count", "stats.poisson(0.5)")
    if not 0 < count.mean() < np.inf:
        raise ValueError("count must have a positive, finite mean.")
    return Counts(FrozenCount(count), float(count.mean()))


def _as_sizes(severity: Any) -> ClaimSizes:
    if isinstance(severity, ClaimSizes):
        return severity
    _require_frozen(severity, "pdf", "severity", "stats.gamma(2, scale=500)")
    return ClaimSizes(FrozenShape(severity))
