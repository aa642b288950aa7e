"""The sum of several fitted covers."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from sarmcrm._analysis.covers import for_each_cover
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.pricing.prediction import Prediction
from sarmcrm._analysis.pricing.risk_table import risk_table
from sarmcrm._analysis.rating.combined import CombinedRatingTable
from sarmcrm._analysis.shock import shock_from
from sarmcrm._analysis.validating.covers import CombinedValidation, added
from sarmcrm._analysis.validating.hold_out import HoldOut
from sarmcrm._analysis.validating.rivals import RivalTerms, with_rivals
from sarmcrm._data.columns import as_dict, plain
from sarmcrm._data.inputs import refuse_annual_terms
from sarmcrm._data.rows import listed
from sarmcrm._exceptions import DataError, NoExposureError
from sarmcrm._files import replacing
from sarmcrm._flags import as_flag, checks_flags
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._models.saving.schema import Reduced
from sarmcrm._probability.aggregate.aggregate import Aggregate
from sarmcrm._probability.aggregate.sums import CombinedAggregate
from sarmcrm._progress import slow_progress
from sarmcrm._references import Reference
from sarmcrm._typing import Array, ColumnName

_ADDITIVE = ("mean", "var", "count")
_OPENER = Reference("sarmcrm._saved", "open_combination")
_INDEPENDENT_COVERS = (
    "The covers are taken as independent, given the rating variables and any shock. validate() "
    "tests that."
)


def combine(covers: Mapping[str, CRMResults], *, same_policies: bool = True) -> CombinedResults:
    """Add up several covers, each fitted by itself with any estimator, family and formulas.

    The covers are taken as independent given the rating variables, which
    `CombinedResults.validate` tests.

    Parameters
    ----------
    covers : dict
        Maps each cover's name to its results.
    same_policies : bool
        Check that the covers were fitted on the same table of policies. Pass False if they differ
        on purpose, as when injury is fitted on more years. Every call then needs its own rows.

    Returns
    -------
    CombinedResults

    Examples
    --------
    >>> import sarmcrm
    >>> policies, claims = sarmcrm.datasets.simulated_motor(5000, rng=0)
    >>> claims["peril"] = claims.index.map(lambda row: "glass" if row % 3 else "theft")
    >>> book = sarmcrm.combine({
    ...     peril: sarmcrm.StepwiseCRM.from_formula(
    ...         "~ age", policies, sev_formula="amount ~ 1", claims=own, on="policy_id",
    ...         exposure="years", among="claims", order=1,
    ...     ).fit()
    ...     for peril, own in claims.groupby("peril")
    ... })
    >>> list(book.predict({"age": 30, "years": 1.0}, by_cover=True))
    ['glass', 'theft']
    """
    if not isinstance(covers, Mapping) or not covers:
        raise TypeError("combine takes a dict of covers, such as {'damage': one, 'injury': other}.")
    for name, results in covers.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"A cover's name must be text, not {name!r}.")
        if not isinstance(results, CRMResults):
            raise TypeError(
                f"Cover {name!r} must be the results of a model's fit(), not a "
                f"{type(results).__name__}."
            )
    book = CombinedResults(covers)
    if as_flag(same_policies, "same_policies"):
        remedy = "Fit all covers on one table, or pass same_policies=False and price new rows."
        _require_one_table(book._fits, remedy, allows_dropped_rows=True)
    return book


def _difference(one: FittedModel, other: FittedModel, allows_dropped_rows: bool) -> str:
    """How the policies of the other fit differ from those of the one, if they do."""
    ours, theirs = one.tables, other.tables
    sizes = f"it has {len(theirs.policies):,} of them, against {len(ours.policies):,}"
    rows: list[Any] = [slice(None), slice(None)]
    if len(ours.policies) != len(theirs.policies) or not np.array_equal(ours.kept, theirs.kept):
        is_one_table = len(ours.kept) == len(theirs.kept)
        if is_one_table and allows_dropped_rows:
            both = ours.kept & theirs.kept
            rows = [both[ours.kept], both[theirs.kept]]
            if both.sum() < min(ours.kept.sum(), theirs.kept.sum()) / 2:
                return "they have few of them in common"
        elif len(ours.policies) != len(theirs.policies):
            return sizes
    left, right = ours.policies.frame.iloc[rows[0]], theirs.policies.frame.iloc[rows[1]]
    names = [*one.reader.keys, *one.reader.count.columns, *other.reader.count.columns]
    shared = [name for name in dict.fromkeys(names) if name in left and name in right]
    for name in shared:
        a, b = (plain(frame[name]).reset_index(drop=True) for frame in (left, right))
        if not ((a == b) | (a.isna() & b.isna())).all():
            return f"they differ in {name!r}, or are in another order"
    return "" if left.index.equals(right.index) or shared else "their index differs"


def _require_one_table(
    fits: Mapping[str, FittedModel], remedy: str, allows_dropped_rows: bool
) -> None:
    with_rows = {name: fitted for name, fitted in fits.items() if fitted.kept_tables is not None}
    for name, fitted in list(with_rows.items())[1:]:
        first = next(iter(with_rows))
        if how := _difference(with_rows[first], fitted, allows_dropped_rows):
            raise DataError(
                f"Cover {name!r} was fitted on other policies than {first!r}: {how}. {remedy}"
            )


@checks_flags
class CombinedResults:
    """The sum of several covers, from `combine`.

    Each method takes the keywords of its namesake in `CRMResults`. A keyword has one value for all
    covers, or is a dict by cover, such as ``limit={"injury": 5e6}``.

    Attributes
    ----------
    covers : dict
        Maps each cover's name to its results.
    """

    def __init__(self, covers: Mapping[str, CRMResults]) -> None:
        self.covers = {name: copy.copy(results) for name, results in covers.items()}

    @property
    def _fits(self) -> dict[str, FittedModel]:
        return {name: results._fitted for name, results in self.covers.items()}

    def _each(self, method: str, exog: Any, /, **keywords: Any) -> dict[str, Any]:
        _refuse_a_shared_layer(keywords)
        if exog is None:
            _require_one_table(self._fits, "Pass the policies to price.", allows_dropped_rows=False)

        def call(results: CRMResults, **own: Any) -> Any:
            with suppress(NoExposureError):  # nobody bought this cover, so it adds nothing
                return getattr(results, method)(exog, **own)

        found = for_each_cover(self.covers, call, **keywords)
        if all(value is None for value in found.values()):
            raise DataError("No row has a positive exposure, so there is no claim to describe.")
        return found

    def predict(
        self, exog: Any = None, which: str = "mean", *, by_cover: bool = False, **keywords: Any
    ) -> pd.Series | pd.DataFrame:
        """Predict for each policy, in total or by cover.

        Parameters
        ----------
        exog, which, **keywords
            As in `CRMResults.predict`. Only "mean", "var" and "count" add up over covers. For a
            cover that a policy did not buy, pass an `exposure` of 0.
        by_cover : bool
            Give a column for each cover, in place of their sum.

        Returns
        -------
        Series or DataFrame
        """
        _require_additive(which, by_cover)
        table = _side_by_side(self._each("predict", exog, which=which, **keywords))
        return table if by_cover else table.sum(axis=1, skipna=False).rename(which)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, by_cover: bool = False, **keywords: Any
    ) -> Prediction | dict[str, Prediction]:
        """Predict with standard errors, taking the covers' errors as independent.

        Parameters
        ----------
        exog, which, **keywords
            As in `CRMResults.get_prediction`.
        by_cover : bool
            Give a dict with each cover's prediction, in place of their sum.

        Returns
        -------
        Prediction or dict
        """
        _require_additive(which, by_cover)
        parts = self._each("get_prediction", exog, which=which, **keywords)
        if by_cover:
            return parts
        values = _side_by_side({name: part.predicted for name, part in parts.items()})
        variances = _side_by_side({name: part.se**2 for name, part in parts.items()})
        widest = max((part._reference for part in parts.values()), key=lambda law: law.isf(0.025))
        total, variance = (t.sum(axis=1, skipna=False).rename(which) for t in (values, variances))
        return Prediction(total, np.sqrt(variance), widest)

    def aggregate(
        self, exog: Any = None, *, shock: float | str | None = None, **keywords: Any
    ) -> CombinedAggregate:
        """The law of the whole book's total.

        Parameters
        ----------
        exog, shock, **keywords
            As in `CRMResults.aggregate`. All covers share one shock.

        Returns
        -------
        CombinedAggregate
        """
        with slow_progress("the aggregate"):
            size, _ = shock_from(shock, self._fits, exog)
            return CombinedAggregate(self._each("aggregate", exog, **keywords), size)

    def risk_measures(
        self,
        exog: Any = None,
        levels: Sequence[float] = (0.99, 0.995),
        *,
        parameter_risk: bool = False,
        shock: float | str | None = None,
        **keywords: Any,
    ) -> pd.DataFrame:
        """The table of `CRMResults.risk_measures`, with each cover's share of each TVaR.

        Parameters
        ----------
        exog, levels, parameter_risk, shock, **keywords
            As in `CRMResults.risk_measures`. All covers share one shock.

        Returns
        -------
        DataFrame
        """
        with slow_progress("the risk measures"):
            size, note = shock_from(shock, self._fits, exog)
            parts = self._each("_totals", exog, parameter_risk=parameter_risk, **keywords)
            totals: dict[str, Aggregate] = {}
            for model in next(filter(None, parts.values())):
                laws = {name: own and own[model] for name, own in parts.items()}
                totals[model] = CombinedAggregate(laws, size if model == "fitted" else 0.0)
            notes = [note, _INDEPENDENT_COVERS]
            return risk_table(self._fits.values(), totals, levels, parameter_risk, notes)

    def validate(
        self,
        policies: Any,
        claims: Mapping[str, Any] | None = None,
        limit: float | Mapping[str, float] | None = None,
        *,
        against: Mapping[str, Any] | None = None,
        rescale: bool = False,
        **options: Any,
    ) -> CombinedValidation:
        """Judge the sum and each cover on other policies, and test that they are independent.

        Parameters
        ----------
        policies : DataFrame
        claims : dict, optional
            Maps each cover's name to its table of claims. A cover of `TotalsCRM` has none.
        limit, against, rescale, **options
            As in `CRMResults.validate`. The tariffs in `against` are for the sum of the covers.

        Returns
        -------
        CombinedValidation
        """
        _refuse_a_shared_layer(options)
        if claims is not None and not isinstance(claims, Mapping):
            raise TypeError(
                "claims must be a dict with each cover's own claims, such as "
                "dict(list(claims.groupby('peril')))."
            )

        def read(results: CRMResults, claims: Any = None, limit: Any = None, **own: Any) -> HoldOut:
            return HoldOut(
                results._fitted, policies, claims, limit, own.pop("unseen", "raise"), own
            )

        with slow_progress("validating"):
            hold_outs = for_each_cover(self.covers, read, claims=claims, limit=limit, **options)
            parts = {name: hold_out.scores() for name, hold_out in hold_outs.items()}
            total, first = added(parts), next(iter(hold_outs.values())).rival_terms
            exposure = None if first.exposure is None else total.outcomes.exposure
            layer = next(filter(None, (own.priced.annual for own in hold_outs.values())), None)
            if layer and any(
                hasattr(type(rival), "_as_rival") for rival in (against or {}).values()
            ):
                raise ValueError("With annual terms by cover, against= takes only premiums.")
            terms = RivalTerms(limit, first.unseen, {}, exposure)
            return CombinedValidation(with_rivals(total, against, rescale, terms), parts)

    def _as_rival(self, rows: pd.DataFrame, terms: RivalTerms) -> Array:
        return terms.total_of(self.covers, rows)

    def rating_table(
        self,
        base: Mapping[ColumnName, object] | None = None,
        bands: Mapping[ColumnName, Sequence[float]] | None = None,
        **keywords: Any,
    ) -> CombinedRatingTable:
        """Each cover's rating table, which ``to_excel`` writes into one workbook.

        Parameters
        ----------
        base, bands, **keywords
            As in `CRMResults.rating_table`. `base` and `bands` are by variable, and apply to every
            cover that has it.

        Returns
        -------
        CombinedRatingTable
        """
        read = {
            name: {*fitted.reader.count_columns, *fitted.reader.severity_columns}
            for name, fitted in self._fits.items()
        }
        for keyword, given in {"base": base, "bands": bands}.items():
            values = as_dict(given, keyword, "{'age': ...}")
            if unknown := values.keys() - set().union(*read.values()):
                raise ValueError(f"{keyword} names {listed(unknown)}, which no cover reads.")
            keywords[keyword] = {
                name: {key: value for key, value in values.items() if key in columns}
                for name, columns in read.items()
            }
        return CombinedRatingTable(for_each_cover(self.covers, CRMResults.rating_table, **keywords))

    def remove_data(self) -> None:
        """Forget every cover's fitted rows. The results that were combined keep theirs."""
        for results in self.covers.values():
            results.remove_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write all covers to one file, as `CRMResults.save` does."""
        covers = {name: results._to_save(remove_data) for name, results in self.covers.items()}
        with replacing(fname) as file:
            save_pickle(Reduced((_OPENER.resolve(), (covers,))), file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _OPENER.resolve(), (self.covers,)

    def __repr__(self) -> str:
        lines = [f"  {name}: {results!r}" for name, results in self.covers.items()]
        return "\n".join(["The sum of independent covers:", *lines])


def _refuse_a_shared_layer(keywords: Mapping[str, Any]) -> None:
    refuse_annual_terms(
        {key: value for key, value in keywords.items() if not isinstance(value, Mapping)},
        "A layer of the sum of several covers is not the sum of their layers. For terms that each "
        "cover has to itself, pass a dict by cover. For a shared one, fit the covers' claims "
        "together, or use aggregate(row).stop_loss() for one policy.",
    )


def _require_additive(which: str, by_cover: bool) -> None:
    if not by_cover and which not in _ADDITIVE:
        raise ValueError(
            f"which={which!r} does not add up over covers, as {list(_ADDITIVE)} do. For one of "
            "the others, pass by_cover=True."
        )


def _side_by_side(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """By position, as an index may repeat its labels."""
    index = next(iter(columns.values())).index
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, index)
