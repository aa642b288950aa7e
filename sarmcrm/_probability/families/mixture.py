"""The formulas of a finite mixture of severity families."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sarmcrm._probability.calculus import jet
from sarmcrm._probability.calculus.jet import Jet
from sarmcrm._probability.families.family import ShapeParameter
from sarmcrm._probability.families.severity_forms import LognormalForm, SeverityForm
from sarmcrm._typing import Array, Numeric

LEAST_ODDS = 1e-6
NARROWEST = "the least spread that a part may have, as it would else collapse onto a heap"
WIDEST = "the most spread that the larger claims support, so that a part cannot invent a tail"


class Part(NamedTuple):
    """One part's values, as numbers or jets. The first part has zeros for odds and scale."""

    log_odds: Numeric
    log_scale: Numeric
    shapes: Sequence[Numeric]


class MixtureForm(SeverityForm):
    """f(t) = (sum of odds_k f_k(t - log scale_k)) / (sum of odds_k), and likewise the tail."""

    def __init__(self, forms: Sequence[SeverityForm], widest: float = np.inf) -> None:
        """`widest` bounds the sigma of lognormal parts."""
        self.forms, self.widest = tuple(forms), widest
        parameters = []
        for number, form in enumerate(forms, 1):
            if number > 1:
                empty = f"a mixture without part {number}", "a mixture without part 1"
                parameters += [
                    ShapeParameter(f"odds_{number}", LEAST_ODDS, 1 / LEAST_ODDS, *empty),
                    ShapeParameter(f"scale_{number}", 1e-10, 1e10),
                ]
            for shape in form.parameters:
                shape = _as_part(shape, form)
                if shape.name == "sigma" and widest < shape.upper:
                    shape = replace(shape, upper=widest, at_upper=WIDEST)
                parameters.append(replace(shape, name=f"{shape.name}_{number}"))
        self.parameters = tuple(parameters)

    def split(self, shapes: Sequence[Numeric], zero: Numeric = 0.0) -> list[Part]:
        remaining = [zero, zero, *shapes]
        parts = []
        for form in self.forms:
            end = 2 + len(form.parameters)
            parts.append(Part(remaining[0], remaining[1], remaining[2:end]))
            remaining = remaining[end:]
        return parts

    @staticmethod
    def join(parts: Sequence[Part]) -> tuple[float, Array]:
        """The first part's log scale, which belongs in the predictor, and the shapes."""
        first, shapes = parts[0], []
        for part in parts:
            shapes += [part.log_odds - first.log_odds, part.log_scale - first.log_scale]
            shapes += part.shapes
        return first.log_scale, np.array(shapes[2:])

    def _of_parts(
        self, formulas: Sequence[Callable[..., Jet]], t: Jet, shapes: Sequence[Jet]
    ) -> tuple[list[Jet], list[Jet]]:
        """Each part's own formula at t, and its log odds."""
        parts = self.split(shapes, zero=Jet(0.0))
        logs = [formula(t - part.log_scale, part.shapes) for formula, part in zip(formulas, parts)]
        return logs, [part.log_odds for part in parts]

    def log_density(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        return _log_mean(*self._of_parts([form.log_density for form in self.forms], t, shapes))

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        are_plain = not t.first and not any(shape.first for shape in shapes)
        if are_plain and all(isinstance(form, LognormalForm) for form in self.forms):
            return Jet(_lognormal_log_survival(t.value, [shape.value for shape in shapes]))
        tails, log_odds = self._of_parts([form.log_survival for form in self.forms], t, shapes)
        mixed = _log_mean(tails, log_odds)
        # Near 1 a sum of tails loses the digits of the small rank, which a sum of cdfs keeps.
        odds = np.exp([part.value for part in log_odds])
        below = sum(-o * np.expm1(tail.value) for o, tail in zip(odds / odds.sum(), tails))
        accurate = np.log1p(-np.minimum(below, 0.5))
        return mixed.with_value(np.where(below < 0.5, accurate, mixed.value))

    def start(self, z: Array) -> Sequence[float]:
        """Equal parts on equal shares of the sorted amounts. A fit refines this by EM."""
        parts = []
        for form, logs in zip(self.forms, np.array_split(np.sort(np.log(z)), len(self.forms))):
            shapes = form.unbounded(form.start(np.exp(logs - logs.mean())))
            parts.append(Part(0.0, logs.mean(), shapes))
        return self.natural(list(self.join(parts)[1]))


def _lognormal_log_survival(t: Numeric, shapes: Sequence[float]) -> Array:
    """The same for lognormal parts, all at once. A book's total asks for it thousands of times."""
    log_odds, log_scales, log_sigmas = np.reshape([0.0, 0.0, *shapes], (-1, 3)).T
    weights = np.exp(log_odds) / np.exp(log_odds).sum()
    z = (np.reshape(t, (-1, 1)) - log_scales) / np.exp(log_sigmas)
    above = special.ndtr(-z) @ weights
    logs = np.log(above + 1e-300)
    low = above > 0.99
    if low.any():  # the cdf keeps the digits of a small rank
        logs[low] = np.log1p(-special.ndtr(z[low]) @ weights)
    far = above < 1e-280
    if far.any():  # the plain sum is about to underflow
        logs[far] = np.logaddexp.reduce(special.log_ndtr(-z[far]) + np.log(weights), axis=1)
    return logs.reshape(np.shape(t))


def _log_mean(logs: Sequence[Jet], log_odds: Sequence[Jet]) -> Jet:
    terms = [_without_underflow(log + odds) for log, odds in zip(logs, log_odds)]
    return jet.staged(jet.log_sum(terms) - jet.log_sum(log_odds))


def _without_underflow(term: Jet) -> Jet:
    """Far in a light part's tail its share is zero, but its derivatives overflow."""
    lost = ~(term.value > -1e5)
    if not np.any(lost) or not term.first:
        return term
    return jet.where(lost, Jet(np.full(np.shape(lost), -1e5)), term)


def _as_part(shape: ShapeParameter, form: SeverityForm) -> ShapeParameter:
    for name, lower, upper in form.limits_as_part:
        if name == shape.name and lower > shape.lower and upper == shape.upper:
            return replace(shape, lower=lower, at_lower=NARROWEST)
        if name == shape.name:
            return replace(shape, lower=lower, upper=upper, at_upper=NARROWEST)
    return shape
