"""The public collective risk models of one policy."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._exceptions import BoundaryWarning, warn
from sarmcrm._flags import checks_flags
from sarmcrm._probability.aggregate.aggregate import Aggregate
from sarmcrm._probability.aggregate.pooling import total_of
from sarmcrm._probability.aggregate.unseen import UnseenLosses
from sarmcrm._probability.copulas.admissible import require_admissible
from sarmcrm._probability.copulas.copula import INDEPENDENT, Dependence, LatentLevels, checked_among
from sarmcrm._probability.copulas.gaussian import Gaussian
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import Kernel, as_kernel
from sarmcrm._probability.laws import correlations
from sarmcrm._probability.laws.claim import ClaimLaw, perils_of
from sarmcrm._probability.laws.policies import Perils, PolicyLaws
from sarmcrm._probability.laws.scipy_laws import Frozen, as_count_law, as_severity_law
from sarmcrm._typing import Array, Numeric, Seed

_MOST_THINNED = 20_000  # counts in a layer's table, whose cost grows with their square


@checks_flags
class CollectiveLaw:
    """What the laws of all copulas share. Each member is a mixture over the latent levels.

    Under a raised deductible only some losses are claims. The count is then thinned given the
    latent level, and every member refers to the claims that reach the layer.
    """

    _caveat = ""  # a warning for the members that rest on the dependence between claims
    _unseen: UnseenLosses | None = None

    def __init__(self, count: Frozen, severity: Frozen, dependence: Dependence) -> None:
        self.count, self.severity = count, severity
        self.among = checked_among(dependence.among)
        if isinstance(severity, ClaimLaw):
            perils = perils_of(severity)
        else:
            perils = Perils.single(as_severity_law(severity))
        self._policy = PolicyLaws(as_count_law(count), perils, dependence)
        if perils.is_layer:
            # The public count is then that of the claims in the layer, and not of all losses.
            masses = self._joint.sum(axis=0).clip(0)
            masses[0] = max(1 - masses[1:].sum(), 0)
            self.count = stats.rv_discrete(values=(np.arange(len(masses)), masses))()

    @cached_property
    def _levels(self) -> LatentLevels:
        policy = self._policy
        if not policy.perils.is_layer:
            return policy.dependence.levels(2)  # no member involves more than two claims
        # Thinning involves all of a policy's losses as well.
        return policy.dependence.levels(len(policy.count.support_range()) + 2)

    @cached_property
    def _reach(self) -> Array:
        """The chance at each latent level that a loss is a claim."""
        return np.clip(self._policy.perils.moment(self._levels, 0), 1e-100, 1)

    @cached_property
    def _joint(self) -> Array:
        """P(latent level, n claims) for n = 0, 1, ...; column 0 omits policies with no loss."""
        n, joint = self._policy.count.table(self._levels, self.among)
        if not self._policy.perils.is_layer:
            return joint
        if len(n) > _MOST_THINNED:
            raise ValueError(
                f"A layer's law is limited to policies of up to {_MOST_THINNED:,} claims. "
                "Use predict() and aggregate(), which have no such limit."
            )
        # Horner's rule for the sum over n of P(latent level, n) (1 - reach + reach z)^n, whose
        # coefficients in z are the thinned masses.
        thinned = np.zeros_like(joint)
        reach = self._reach[:, None]
        for masses in joint.T[::-1]:
            thinned[:, 1:] = thinned[:, 1:] * (1 - reach) + thinned[:, :-1] * reach
            thinned[:, 0] = thinned[:, 0] * (1 - self._reach) + masses
        return thinned

    def _levels_given(self, n: Numeric) -> Array:
        if not self._policy.perils.is_layer:
            return self._policy.count.levels_given(n, self._levels, self.among)
        columns = np.clip(n, 0, self._joint.shape[1] - 1).astype(np.intp)
        joint = self._joint[:, columns]
        return joint / np.maximum(joint.sum(axis=0), 1e-300)

    def _claim_law(self, level_weights: Array) -> ClaimLaw:
        return ClaimLaw(self._policy.perils, self._levels, level_weights / self._reach)

    @property
    def kappa(self) -> float:
        r"""The tilt of the pooled losses, :math:`\kappa_N = E[N A(N)] / E[N]`; 0 among claims."""
        score_tail = self._policy.dependence.copula.count_score_tail
        return float(self._policy.count.kappa(score_tail, self.among))

    @property
    def is_coherent(self) -> bool:
        """Whether the dependence extends to any number of claims."""
        return self._policy.dependence.is_coherent

    @property
    def observed(self) -> ClaimLaw:
        """:math:`F_Y`, the law of a claim drawn from the pool of all policies' claims."""
        levels = self._policy.dependence.pooled_levels()
        weights = self._policy.count.expected("claims", levels, self.among)
        return ClaimLaw(self._policy.perils, levels, weights)

    @property
    def claimant(self) -> ClaimLaw:
        """The law of a claim of a random policy that has one: X given N > 0.

        Claims weighted by 1 / N are a sample from it.
        """
        if self._policy.perils.is_layer:
            return self._claim_law(self._joint[:, 1:].sum(axis=1))
        return self._claim_law(self._policy.count.expected("claimants", self._levels, self.among))

    def tilt(self, n: Numeric) -> Numeric:
        """:math:`A(n)`, the mean score of the ranks that a count of `n` losses holds."""
        n = np.asarray(n)
        tail = self._policy.count.rank_tail(n, self.among)
        mass = self._policy.count.rank_mass(n, self.among)
        return self._policy.dependence.copula.tilt(tail, mass)[()]

    def conditional(self, n: int) -> ClaimLaw:
        """The law of a claim given N = `n`."""
        if not self._can_produce(n):
            raise ValueError(f"n={n!r} is not a count that this law can produce.")
        return self._claim_law(self._levels_given(np.array(int(n))))

    def _can_produce(self, n: int) -> bool:
        if not (n >= 0 and n == int(n)):
            return False
        if self._policy.perils.is_layer:
            return 0 < n < self._joint.shape[1]
        # The log tells an impossible count from one whose chance only underflows.
        count = self._policy.count
        return not np.isneginf(count.form.plain_log_mass(int(n), count.mu, *count.shapes))

    def _joint_density(self, n: Numeric, *amounts: Numeric) -> Numeric:
        """P(N = n) times the mean, over the latent level given n, of the product of densities."""
        levels, perils = self._levels, self._policy.perils
        # The latent levels go on the last axis, so that the arguments broadcast against each other.
        product = np.moveaxis(self._levels_given(np.asarray(n)), 0, -1)
        for x in amounts:
            basis = perils.average(lambda law, x=x: law.density_basis(levels, x))  # type: ignore[misc]
            product = product * np.moveaxis(levels.for_claims(basis), 0, -1) / self._reach
        return self.count.pmf(n) * product.sum(axis=-1)

    def h1(self, n: Numeric, x: Numeric) -> Numeric:
        """The joint mass and density of :math:`(N, X_1)`; the arguments broadcast."""
        return self._joint_density(n, x)

    def h2(self, n: Numeric, x1: Numeric, x2: Numeric) -> Numeric:
        """The joint mass and density of :math:`(N, X_1, X_2)`; the arguments broadcast."""
        return self._joint_density(n, x1, x2)

    def mean(self) -> float:
        """E[S], or ``inf``."""
        return float(self._policy.mean())

    def var(self) -> float:
        """Var(S), or ``inf``."""
        self._give_caveat()
        if self._unseen:
            self._unseen.check_variance()
        variance = float(self._policy.var())
        if variance == 0:
            self._policy.dependence.require_coherent("give a positive variance")
        return variance

    def correlations(self, method: str = "pearson", *, observed: bool = False) -> pd.Series:
        """The correlations that the dependence implies.

        Parameters
        ----------
        method : {"pearson", "spearman"}
            Spearman's is the correlation of ranks, with mid-ranks for the count. It refers to
            losses before any policy limit.
        observed : bool
            By default they are the copula's, in the population of `among`. Among policies that
            includes the claims which policies without any would have had, so no data show them.
            True gives those that a table of claims shows.

        Returns
        -------
        Series
            ``count_size`` for :math:`(N, X_1)` and ``size_size`` for :math:`(X_1, X_2)`. If
            `observed`, the first is over the pooled claims and the second over policies with two
            claims or more, and ``size_size_given_two`` is over those with exactly two.

        Raises
        ------
        ValueError
            For Pearson's correlation where a variance is infinite.
        """
        if method not in ("pearson", "spearman"):
            raise ValueError(f"method must be 'pearson' or 'spearman', not {method!r}.")
        count, perils = self._policy.count, self._policy.perils
        by_rank = method == "spearman"
        if not by_rank and not (np.isfinite(count.var()) and perils.is_finite(2)):
            raise ValueError("A variance is infinite, so use method='spearman'.")
        moments = correlations.rank_moments if by_rank else correlations.amount_moments
        scores = moments(perils, self._levels)
        joint = self._joint.copy()
        n = np.arange(joint.shape[1])
        if observed:
            pairs = {"size_size": joint[:, 2:], "size_size_given_two": joint[:, 2:3]}
            joint = joint * n  # the pool holds each count once per claim
        elif self.among == "claims":
            joint *= n
            pairs = {"size_size": joint}
        else:  # among policies, those with no loss count too
            joint[:, 0] += count.pmf(0) * count.levels_given(0, self._levels, self.among)
            pairs = {"size_size": joint}
        found = {"count_size": correlations.with_count(joint, scores, by_rank)}
        for name, weights in pairs.items():
            found[name] = correlations.between_claims(weights.sum(axis=1), scores)
        return pd.Series(found)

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
            If the dependence is not coherent.
        """
        self._policy.dependence.require_coherent("be simulated")
        drawn = self._policy.draw(size, np.random.default_rng(rng))
        policies = pd.DataFrame({"policy_id": np.arange(size), "n": drawn.n})
        claims = pd.DataFrame({"policy_id": drawn.policy, "amount": drawn.amounts})
        return policies, claims

    def aggregate(self) -> Aggregate:
        """The law of the total S.

        Raises
        ------
        ValueError
            If the dependence is not coherent.
        """
        self._policy.dependence.require_coherent("give the law of a total")
        self._give_caveat()
        total = total_of(self._policy)
        total._unseen = self._unseen
        return total

    def _give_caveat(self) -> None:
        if self._caveat:
            warn(self._caveat, BoundaryWarning)

    def __repr__(self) -> str:
        among = ", among claims" if self.among == "claims" else ""
        return f"<{type(self).__name__}: {self._policy.dependence.describe()}{among}>"


class SarmanovCRM(CollectiveLaw):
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
    among : {"policies", "claims"}
        The population in which a count is ranked, and of which `severity` is the margin. With
        "claims" it is the law of the pooled claims.

    Attributes
    ----------
    count, severity, theta01, theta12, theta012, freq_kernel, sev_kernel, among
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
        count: Frozen,
        severity: Frozen,
        theta01: float = 0,
        theta12: float | None = None,
        theta012: float | None = None,
        freq_kernel: str | Kernel = "fgm",
        sev_kernel: str | Kernel = "fgm",
        *,
        higher: Sequence[float] = (),
        among: str = "policies",
    ) -> None:
        self.freq_kernel = as_kernel(freq_kernel, "freq_kernel")
        self.sev_kernel = as_kernel(sev_kernel, "sev_kernel")
        copula = Sarmanov(self.freq_kernel, self.sev_kernel)
        default12, default012 = copula.latent.default_pair(theta01)
        self.theta01 = float(theta01)
        self.theta12 = float(default12 if theta12 is None else theta12)
        self.theta012 = float(default012 if theta012 is None else theta012)
        thetas = np.array([self.theta01, self.theta12, self.theta012, *higher])
        require_admissible(copula.latent, thetas)
        super().__init__(count, severity, Dependence(copula, thetas, among))


class GaussianCRM(CollectiveLaw):
    r"""The joint law of a policy's count and claims under a Gaussian copula.

    It can express far stronger dependence than `SarmanovCRM`, and has the same members.

    Parameters
    ----------
    count, severity : frozen scipy.stats law
        As for `SarmanovCRM`.
    rho01 : float
        The correlation of the normal scores of the count and of a claim.
    rho12 : float, optional
        That of two claims' scores, with ``rho01**2 <= rho12 < 1``. The default is the least.
    among : {"policies", "claims"}
        As for `SarmanovCRM`.

    Attributes
    ----------
    count, severity, rho01, rho12, among
        As given, with the default filled in.

    Notes
    -----
    The model is due to Oh, Ahn and Lee (2021), whom the paper cites.

    Examples
    --------
    >>> from scipy import stats
    >>> from sarmcrm import GaussianCRM
    >>> law = GaussianCRM(stats.poisson(2), stats.expon(scale=100), -0.4, 0.5, among="claims")
    >>> round(law.observed.mean()), round(law.claimant.mean())
    (100, 119)
    """

    def __init__(
        self,
        count: Frozen,
        severity: Frozen,
        rho01: float = 0,
        rho12: float | None = None,
        among: str = "policies",
    ) -> None:
        self.rho01 = float(rho01)
        self.rho12 = self.rho01**2 if rho12 is None else float(rho12)
        if not self.rho01**2 - 1e-12 <= self.rho12 < 1:
            raise ValueError(
                f"rho01={self.rho01:g}, rho12={self.rho12:g} is not admissible: a law for any "
                "number of claims needs rho01**2 <= rho12 < 1."
            )
        dependence = Dependence(Gaussian(), np.array([self.rho01, self.rho12]), among)
        super().__init__(count, severity, dependence)


def public_law(policy: PolicyLaws, caveat: str, unseen: UnseenLosses | None) -> CollectiveLaw:
    """One fitted policy as the public law of its copula."""
    copula, among = policy.dependence.copula, policy.dependence.among
    values = copula.completed(policy.dependence.values)
    margins = policy.count, ClaimLaw(policy.perils, INDEPENDENT, np.ones(1))
    law: CollectiveLaw
    if isinstance(copula, Sarmanov):
        kernels = copula.count_kernel, copula.claim_kernel
        theta01, theta12, theta012, *higher = values
        law = SarmanovCRM(
            *margins, theta01, theta12, theta012, *kernels, higher=higher, among=among
        )
    elif type(copula) is Gaussian:
        law = GaussianCRM(*margins, values[0], values[1], among)
    else:  # a copula without a public class of its own still has every member
        law = CollectiveLaw(*margins, Dependence(copula, values, among))
    law._caveat, law._unseen = caveat, unseen
    return law
