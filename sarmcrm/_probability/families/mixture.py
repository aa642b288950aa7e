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
NARROWEST = "the least spread that a part may have, which stops it collapsing onto one amount"
WIDEST = "the most spread that the larger claims support, so that a part cannot invent a tail"
_NO_SHARE = -1e5  # a log term that is zero in any sum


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
                odds = ShapeParameter(
                    f"odds_{number}",
                    lower=LEAST_ODDS,
                    upper=1 / LEAST_ODDS,
                    at_lower=f"a mixture without part {number}",
                    at_upper="a mixture without part 1",
                )
                parameters += [odds, ShapeParameter(f"scale_{number}", 1e-10, 1e10)]
            for shape in form.parameters:
                shape = _as_part(shape, form)
                if shape.name == "sigma" and widest < shape.upper:
                    shape = replace(shape, upper=widest, at_upper=WIDEST)
                parameters.append(replace(shape, name=f"{shape.name}_{number}"))
        self.parameters = tuple(parameters)

    def split(self, shapes: Sequence[Numeric], zero: Numeric = 0.0) -> list[Part]:
        """The shapes by part. `zero` stands for the first part's log odds and log scale."""
        remaining = [zero, zero, *shapes]
        parts = []
        for form in self.forms:
            end = 2 + len(form.parameters)
            parts.append(Part(remaining[0], remaining[1], remaining[2:end]))
            remaining = remaining[end:]
        return parts

    @staticmethod
    def join(parts: Sequence[Part]) -> tuple[float, Array]:
        """Undo `split`: the first part's log scale (a shift of the predictor), and the shapes."""
        first = parts[0]
        shapes = []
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
        formulas = [form.log_density for form in self.forms]
        densities, log_odds = self._of_parts(formulas, t, shapes)
        return _log_mean(densities, log_odds)

    def log_survival(self, t: Jet, shapes: Sequence[Jet]) -> Jet:
        are_plain = not t.first and not any(shape.first for shape in shapes)
        if are_plain and all(isinstance(form, LognormalForm) for form in self.forms):
            return Jet(_lognormal_log_survival(t.value, [shape.value for shape in shapes]))
        formulas = [form.log_survival for form in self.forms]
        tails, log_odds = self._of_parts(formulas, t, shapes)
        mixed = _log_mean(tails, log_odds)
        # Near 1 a sum of tails loses the digits of the small rank, which a sum of cdfs keeps.
        odds = np.exp([part.value for part in log_odds])
        weights = odds / odds.sum()
        below = sum(-weight * np.expm1(tail.value) for weight, tail in zip(weights, tails))
        accurate = np.log1p(-np.minimum(below, 0.5))
        return mixed.with_value(np.where(below < 0.5, accurate, mixed.value))

    def start(self, z: Array) -> Sequence[float]:
        """Equal parts on equal shares of the sorted amounts. A fit refines this by EM."""
        parts = []
        runs = np.array_split(np.sort(np.log(z)), len(self.forms))
        for form, logs in zip(self.forms, runs):
            centred = np.exp(logs - logs.mean())
            shapes = form.unbounded(form.start(centred))
            parts.append(Part(0.0, logs.mean(), shapes))
        _, joined = self.join(parts)
        return self.natural(list(joined))


def _lognormal_log_survival(t: Numeric, shapes: Sequence[float]) -> Array:
    """A fast `log_survival` for lognormal parts, as a book's total calls it thousands of times."""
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
    """The log of the mean of exp(logs), weighted by the odds."""
    terms = [_without_underflow(log + odds) for log, odds in zip(logs, log_odds)]
    return jet.staged(jet.log_sum(terms) - jet.log_sum(log_odds))


def _without_underflow(term: Jet) -> Jet:
    """Far in a light part's tail its share is zero, but its derivatives overflow."""
    lost = ~(term.value > _NO_SHARE)  # written so that NaN counts as lost
    if not np.any(lost) or not term.first:
        return term
    constant = Jet(np.full(np.shape(lost), _NO_SHARE))
    return jet.where(lost, constant, term)


def _as_part(shape: ShapeParameter, form: SeverityForm) -> ShapeParameter:
    """The shape with the limits that it has in a part of a mixture."""
    for name, lower, upper in form.limits_as_part:
        if name != shape.name:
            continue
        # A part narrows as its sigma falls, but as any of the other shapes rises.
        if lower > shape.lower and upper == shape.upper:
            return replace(shape, lower=lower, at_lower=NARROWEST)
        return replace(shape, lower=lower, upper=upper, at_upper=NARROWEST)
    return shape
