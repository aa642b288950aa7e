"""Reading rows for a prediction: their designs, their kinds of claim, and their new levels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.laws import Predictor, is_nearly_coherent, severity_law
from sarmcrm._analysis.pricing.kinds import with_values
from sarmcrm._analysis.pricing.perils import PerilMix, fit_mix, misfit_of_perils, tilted_shares
from sarmcrm._analysis.pricing.priced_rows import (
    QUANTITIES,
    ClaimKind,
    MixOfRows,
    NewLevels,
    PricedRows,
    Question,
)
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import UNSEEN
from sarmcrm._data.new_rows import NewRows
from sarmcrm._data.rows import Rows, listed
from sarmcrm._estimation.fit import Shrinkage
from sarmcrm._estimation.parameters import COUNT, PREFIXES, SEVERITY, ParameterLayout
from sarmcrm._estimation.support import Feature
from sarmcrm._exceptions import (
    BalanceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    silenced,
    warn,
)
from sarmcrm._probability.aggregate.annual import AnnualLayer
from sarmcrm._typing import Array, Numeric


def fitted_mix(fitted: FittedModel) -> PerilMix:
    def compute() -> PerilMix:
        return fit_mix(
            fitted.layout,
            fitted.estimates.params,
            fitted.reader,
            fitted.tables,
            fitted.clustering,
            follows_the_policy=Known.ONE_MIX not in fitted.known,
        )

    def misfit() -> str:
        if fitted.kept_tables is None:  # from a version that did not check
            return ""
        return misfit_of_perils(
            fitted.layout, fitted.estimates.params, fitted.reader, fitted.tables
        )

    if text := fitted.remembered(Known.PERIL_MISFIT, misfit):
        warn(text, BalanceWarning)
    if Known.ONE_MIX in fitted.known:
        warn(
            f"These results were saved by a version that gave every policy the same mix of "
            f"{listed(fitted.reader.peril_columns)}, and they still do. Refit the model, so that "
            "the mix follows the rating variables and the deductible.",
            DataWarning,
        )
    return fitted.remembered(Known.PERIL_MIX, compute)


def price(fitted: FittedModel, new: NewRows, question: Question) -> PricedRows:
    """Read rows for a prediction at the fit's own estimates."""
    estimates = fitted.estimates
    mix = partial(fitted_mix, fitted)
    priced = Pricer(fitted.layout, estimates.params, estimates.shrinkage, mix).read(new, question)
    return replace(priced, is_nearly_coherent=is_nearly_coherent(estimates))


@dataclass(frozen=True, eq=False)
class Pricer:
    """What pricing needs of a fit. The `mix` is asked for only if rows lack a claim's column."""

    layout: ParameterLayout
    params: Array
    shrinkage: Mapping[str, Shrinkage]
    mix: Callable[[], PerilMix]

    def read(self, new: NewRows, question: Question) -> PricedRows:
        if not isinstance(question.which, str) or question.which not in QUANTITIES:
            raise ValueError(f"which must be one of {list(QUANTITIES)}, not {question.which!r}.")
        if question.unseen not in UNSEEN:
            raise ValueError(f"unseen must be one of {list(UNSEEN)}, not {question.unseen!r}.")
        if new.inputs.columns.keys() & {"deductible", "limit"}:
            self.layout.spec.estimator.support.require(Feature.SINGLE_CLAIM)
        if new.inputs.has_annual_terms and question.which != "mean":
            raise ValueError(
                f"Annual terms change only the premium, and have no meaning for "
                f"which={question.which!r}. For the rest of one policy's law, see "
                "get_distribution().aggregate()."
            )
        quantity = QUANTITIES[question.which]
        needs_severity = quantity.severity or _changes_the_deductible(new)
        complete = new.complete(quantity.count, needs_severity, strict=question.strict)
        rows = new.rows.where(complete)
        priced = PricedRows(self.layout, question, new.rows.frame.index, complete, new.copies(rows))
        if not len(rows):
            return priced

        if new.inputs.has_annual_terms:
            priced = replace(priced, annual=AnnualLayer(*new.inputs.annual_terms(rows)))
        reading = _Reading(self, new, rows, question.unseen)
        if quantity.count:
            priced = replace(priced, count=reading.count(complete))
        if needs_severity:
            claims, mix = reading.claims(is_optional=not quantity.count)
            priced = replace(priced, claims=claims, mix=mix)
        if reading.has_unseen_level.any():
            return self._without_unseen(new, question, complete, reading.has_unseen_level)
        if priced.has_lower_deductible.any():
            warn(
                f"The deductible is below the one that the fit's claims were seen above, for "
                f"{rows.describe(priced.has_lower_deductible)}. The smaller losses are an "
                "extrapolation of the severity family.",
                ExtrapolationWarning,
            )
        return replace(priced, new_levels=tuple(reading.new_levels.values()))

    def _without_unseen(
        self, new: NewRows, question: Question, complete: Array, unseen: Array
    ) -> PricedRows:
        if question.strict:
            remedy = "A total or an average needs every row: pass unseen='base', or drop those."
            new.rows.where(complete).refuse(unseen, "A level is one that the fit never saw", remedy)
        complete[complete] = ~unseen
        rest = replace(new, rows=new.rows.where(complete), count_design=None)
        return replace(self.read(rest, question), index=new.rows.frame.index, complete=complete)


def _changes_the_deductible(new: NewRows) -> bool:
    """Another deductible changes the count too, by a share of the severity."""
    fitted_column = new.reader.inputs.columns.get("deductible")
    if new.inputs.columns.get("deductible") == fitted_column:
        return False
    if fitted_column in new.absent_claim_columns:
        return True
    return bool(np.any(new.inputs.read("deductible", new.rows) != new.own_deductible(new.rows)))


class _Reading:
    """The reading of some complete rows. It notes their unseen and new levels as it goes."""

    def __init__(self, pricer: Pricer, new: NewRows, rows: Rows, unseen: str) -> None:
        self.pricer, self.new, self.rows, self.unseen = pricer, new, rows, unseen
        self.has_unseen_level = np.zeros(len(rows), bool)
        self.new_levels: dict[str, NewLevels] = {}

    def _predictor(self, side: str, rows: Rows, offset: Numeric) -> Predictor:
        formula = self.pricer.layout.formulas[side]
        values = formula.values(rows, self.unseen)
        for code, factor in formula.factors.items():
            if factor.levels is None:
                continue
            is_new = values[code] < 0
            if not is_new.any():
                continue
            if factor.shrunk:
                offset = offset + is_new * self._note_new_levels(side, factor, rows, is_new)
            else:
                self.has_unseen_level |= is_new
        return Predictor(formula.design_from(values, len(rows)), offset)

    def _note_new_levels(self, side: str, factor: Factor, rows: Rows, is_new: Array) -> float:
        """A new level's effect is a draw from the prior. This gives its log mean factor."""
        name = PREFIXES[side] + factor.code
        if name not in self.pricer.shrinkage:
            warn(
                f"{factor.code!r} has new levels, which parameters alone price at the median, "
                "and so too low. The results' predict() gives their expected cost.",
                DataWarning,
            )
            return 0.0
        shrinkage, prior = self.pricer.shrinkage[name], self.pricer.layout.penalties[name].prior
        spread = shrinkage.spread
        log_mean = shrinkage.spread_left * prior.log_mean_factor(spread)
        on_own_levels = replace(factor, levels=tuple(factor.found_levels(rows)), sample=None)
        codes = np.where(is_new, on_own_levels.values(rows), -1)
        self.new_levels[name] = NewLevels(side, spread, codes, log_mean)
        return log_mean

    def count(self, complete: Array) -> Predictor:
        design, offset = self.new.count_design, self.new.inputs.count_offset(self.rows)
        if design is None:
            return self._predictor(COUNT, self.rows, offset)
        if not complete.all():
            design = design.take(np.flatnonzero(complete))
        return Predictor(design, offset)

    def _claim(self, rows: Rows, share: float, extra_offset: float) -> ClaimKind:
        offset, deductible, limit = self.new.inputs.severity_terms(rows)
        predictor = self._predictor(SEVERITY, rows, offset + extra_offset)
        return ClaimKind(predictor, share, self.new.own_deductible(rows), deductible, limit)

    def claims(self, is_optional: bool) -> tuple[tuple[ClaimKind, ...], MixOfRows | None]:
        """The rows as they are, or with each kind of claim's values in the columns they lack.

        If the count `is_optional`, the rows may lack the columns of the count formula.
        """
        absent = self.new.absent_claim_columns
        if not absent:
            return (self._claim(self.rows, 1.0, 0.0),), None
        mix = self.pricer.mix()
        if len(absent) < len(self.new.reader.peril_columns):
            mix = _over_some_columns(mix, absent)
        claims = []
        for kind, (share, offset) in enumerate(zip(mix.shares.tolist(), mix.offsets)):
            rows = with_values(self.rows, mix.kinds, kind, absent)
            claims.append(self._claim(rows, share, offset))
        if mix.regression is None:
            return tuple(claims), None

        formula, at = mix.regression.layout.severity, mix.regression.layout.slices[SEVERITY]
        try:
            with silenced():  # the same terms have given their warnings above
                values = formula.values(self.rows, "base")
        except DataError as error:
            if not is_optional:
                raise
            warn(f"The book's mix of {listed(absent)} is used for these rows. {error}", DataWarning)
            design, predictor = None, np.zeros(len(self.rows))
        else:
            design = formula.design_from(values, len(self.rows))
            predictor = design.times(mix.regression.params[at])
        layout, params = self.pricer.layout, self.pricer.params
        seen = []
        for claim in claims:
            law = severity_law(layout, params, claim.predictor, claim.own_deductible, np.inf)
            seen.append(law.chance_seen)
        shares = tilted_shares(mix, np.array(seen), predictor)
        claims = [claim._replace(share=share) for claim, share in zip(claims, shares.values)]
        if design is None:
            return tuple(claims), None
        return tuple(claims), MixOfRows(mix.regression, design, shares.slopes)


def _over_some_columns(mix: PerilMix, names: list[object]) -> PerilMix:
    """The book's mix of those columns alone, for rows that give the other claim-level ones."""
    label = mix.kinds.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    first = np.unique(label, return_index=True)[1]
    nothing = np.zeros(len(first))
    return PerilMix(mix.kinds.iloc[first], np.bincount(label, mix.shares), nothing, nothing)
