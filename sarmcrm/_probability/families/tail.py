"""A generalised Pareto tail, spliced onto any severity family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import LINKS, ShapeParameter
from sarmcrm._probability.families.severity_forms import SeverityForm


@dataclass(frozen=True)
class ParetoTail:
    r"""A generalised Pareto law for the largest losses; ``tail="pareto"``.

    Each loss is divided by its policy's scale, so the tail follows the severity formula. With
    :math:`u` the threshold and :math:`p` the share of losses above it,

    .. math:: P(Z > z) = p \, (1 + \xi (z - u) / \sigma)^{-1 / \xi} \quad (z > u).

    The severity family describes the losses below the threshold.

    Parameters
    ----------
    share : float, optional
        The share of the claims that form the tail, up to a half. By default the tail holds
        ``max(20, min(0.05 n, 3 sqrt(n)))`` of `n` claims. Claims at their limit that lie above
        the threshold join it too.
    prior : pair of float
        The two parameters of a Beta prior for `xi`. It keeps `xi` below 1, and so the mean finite,
        and it fades as claims accumulate. The default has a mean of 0.44.

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
    >>> results = sarmcrm.StepwiseCRM.from_formula(
    ...     "n ~ age", policies, sev_formula="amount ~ age", claims=claims, on="policy_id",
    ...     exposure="years", among="claims", tail=sarmcrm.families.ParetoTail(share=0.1),
    ... ).fit()
    >>> print(results.tail["share"].round(2))
    0.1
    """

    share: float | None = None
    prior: tuple[float, float] = (4, 5)

    def __post_init__(self) -> None:
        if self.share is not None and not 0 < self.share <= 0.5:
            raise ValueError(
                f"share must be above 0 and at most 0.5, not {self.share!r}. Write 0.05 for 5%."
            )
        if np.shape(self.prior) != (2,) or not all(0 < value < np.inf for value in self.prior):
            raise ValueError(f"prior must be two positive numbers, not {self.prior!r}.")


def tail_parameters(tail: ParetoTail) -> tuple[ShapeParameter, ...]:
    """The tail's share, threshold, scale and xi.

    The share is of ground-up losses, so it is minute where a deductible hides most of them.
    """
    logit = LINKS["logit"]
    return (
        ShapeParameter("tail_share", 1e-250, 1 - 1e-6, link=logit),
        ShapeParameter("tail_threshold", 1e-100, 1e100),
        ShapeParameter("tail_scale", 1e-5, 1e3),
        ShapeParameter(
            "tail_xi",
            lower=1e-4,
            upper=0.999,
            at_lower="an exponential tail",
            at_upper="a tail whose mean is all but infinite",
            link=logit,
            beta_prior=tail.prior,
        ),
    )


# Where the tail's parameters stand among a spliced form's shapes.
_BODY, _TAIL, _THRESHOLD = slice(-4), slice(-4, None), -3


class SplicedForm(SeverityForm):
    """The `body` below the threshold, rescaled to leave the tail its share.

    The shapes are the body's, followed by the four of `tail_parameters`. The tail's scale is a
    multiple of the threshold, so a change of the predictor's intercept moves the threshold alone.

    The two laws meet at the threshold. A fit passes that point as a `cut` whose derivatives keep
    it fixed in money, as no claim may change sides when a parameter moves. With P the tail's
    chance of exceeding the cut c, the law below the cut has F(t) = (1 - P) F_body(t) / F_body(c).
    """

    def __init__(self, body: SeverityForm, cut: Jet | None = None) -> None:
        self.body, self.cut = body, cut

    def kinks(self, shapes: Sequence[float]) -> list[float]:
        return [shapes[_THRESHOLD]]

    def _cut(self, shapes: Sequence[Jet]) -> Jet:
        return shapes[_THRESHOLD] if self.cut is None else self.cut

    def _pareto(self, t: Jet, shapes: Sequence[Jet]) -> tuple[Jet, Jet]:
        """The tail's log survival function and log density of t, at or above the cut."""
        logit_share, threshold, log_scale, logit_xi = shapes[_TAIL]
        t = t.with_value(np.maximum(t.value, threshold.value))
        above = t - threshold
        log_xi = -jet.softplus(-logit_xi)
        # With a = `above` and r = xi / scale, the Pareto law's base is 1 + r (e^a - 1). Its log is
        # taken as a + log(r + (1 - r) e^-a), which cannot overflow.
        ratio = jet.exp(log_xi - log_scale)
        log_base = above + jet.log(ratio + (1 - ratio) * jet.exp(-above))
        log_survival = -jet.softplus(-logit_share) - log_base * jet.exp(-log_xi)
        return log_survival, log_survival + above - log_scale - log_base

    def _at_cut(self, shapes: Sequence[Jet]) -> tuple[Jet, Jet, Jet]:
        """log P, log S_body(c), and the log of the factor (1 - P) / F_body(c) on the body."""
        cut = self._cut(shapes)
        log_share, _ = self._pareto(cut, shapes)
        log_beyond = self.body.log_survival(cut, shapes[_BODY])
        log_factor = jet.log_one_minus_exp(log_share) - jet.log_one_minus_exp(log_beyond)
        return log_share, log_beyond, log_factor

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        in_tail, in_body = self._sides(t, shapes)
        if np.all(in_tail):
            return self._pareto(t, shapes)[1]
        log_body = self.body.log_density(in_body, shapes[_BODY])
        _, _, log_factor = self._at_cut(shapes)
        below = log_body + log_factor
        if not np.any(in_tail):
            return below
        return jet.where(in_tail, self._pareto(t, shapes)[1], below)

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        in_tail, in_body = self._sides(t, shapes)
        if np.all(in_tail):
            return self._pareto(t, shapes)[0]
        log_share, log_beyond, log_factor = self._at_cut(shapes)
        own = self.body.log_survival(in_body, shapes[_BODY])
        # S = P + factor (S_body(t) - S_body(c)), in units of S_body(t) so that it cannot underflow.
        rest = jet.exp(log_factor) * (1 - jet.exp(log_beyond - own))
        below = own + jet.log(jet.exp(log_share - own) + rest)
        # Near 1 that sum loses the digits of a small rank, which the cdf keeps.
        rank = -np.expm1(own.value) * np.exp(log_factor.value)
        accurate = np.log1p(-np.minimum(rank, 0.5))
        below = below.with_value(np.where(rank < 0.5, accurate, below.value))
        if not np.any(in_tail):
            return below
        return jet.where(in_tail, self._pareto(t, shapes)[0], below)

    def _sides(self, t: Jet, shapes: Sequence[Jet]) -> tuple[np.ndarray, Jet]:
        """Which values are in the tail, and the values at which the body's formula is safe."""
        cut = self._cut(shapes).value
        return np.greater(t.value, cut), t.with_value(np.minimum(t.value, cut))
