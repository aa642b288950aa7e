"""A fit with its context."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, TypeVar

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sarmcrm._data.reader import RowReader
from sarmcrm._data.report import Entry
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.independent import IndependentFit, fit_independent
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.optimisation.search import Options
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._estimation.support import Feature, Support
from sarmcrm._exceptions import NoDataError, warn
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array

Value = TypeVar("Value")


class Known(Enum):
    """What a fit can remember. Each value is a key in saved files, and must never change."""

    ANNUAL_LAYERS = "annual layers"
    AVERAGE_CLAIM = "average claim"
    BALANCE = "balance"
    BASELINE = "baseline"
    CAPITAL_DOUBTS = "capital doubts"
    IMBALANCE = "imbalance"
    INDEPENDENT_FIT = "independent"
    LARGEST_CLAIM = "largest"
    LONE_TREND = "lone trend"
    MEAN_FAILED = "mean failed"
    PERIL_MISFIT = "peril misfit"
    PERIL_MIX = "perils"
    PERIODS = "periods"
    RIVAL_MAXIMUM = "rival maximum"
    SECOND_CLAIM_EFFECT = "second claim"
    SPARE_PART = "spare part"
    UNSUPPORTED_PART = "unsupported part"
    # The last two are flags. The dependence was held at 0, as all claimants have the same count:
    COUNTS_ARE_EQUAL = "no comparison of counts"
    # The results come from a version that gave every policy the same mix of perils:
    ONE_MIX = "one mix"


def require_tables(tables: FittedTables | None) -> FittedTables:
    if tables is None:
        raise NoDataError(
            "This needs the fitted policies and claims, which remove_data took out. Refit the "
            "model, or use results that were saved with their data."
        )
    return tables


@dataclass(frozen=True)
class DataSummary:
    """What is kept of the fitted rows once they are removed.

    The model's order falls short of `requested_order` where no policy has that many claims.
    """

    policies: int
    claims: int
    fingerprint: str
    requested_order: int
    report: tuple[Entry, ...]

    def without_examples(self) -> DataSummary:
        return replace(self, report=tuple(replace(entry, examples="") for entry in self.report))


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`kept_tables` is None once the data are removed. `options` are those to refit with.

    `known` holds figures that need the rows and take time, so are computed when first asked for.
    """

    estimates: Estimates
    reader: RowReader
    summary: DataSummary
    kept_tables: FittedTables | None
    clustering: Clustering
    options: Options
    known: dict[Known, Any] = field(default_factory=dict)

    @property
    def layout(self) -> ParameterLayout:
        return self.estimates.layout

    @property
    def tables(self) -> FittedTables:
        return require_tables(self.kept_tables)

    @property
    def support(self) -> Support:
        return self.layout.spec.estimator.support

    @property
    def has_terms(self) -> bool:
        """Whether deductibles, limits or fixed amounts keep a price from scaling with the loss."""
        keywords = self.reader.inputs.columns.keys() & {"deductible", "limit"}
        return bool(keywords or self.layout.spec.fixed_amounts)

    def with_single_claims(self) -> FittedModel:
        """The same fit, for a check that needs each claim's own amount."""
        self.support.require(Feature.CLAIM_CHECKS)
        return self

    def usable_params(self) -> Array:
        """The working parameters, with a warning if they are no estimates."""
        if self.estimates.failures:
            warn("The fit did not converge, so these figures are not reliable.", ConvergenceWarning)
        return self.estimates.params

    def with_params(self, params: Array) -> FittedModel:
        return replace(self, estimates=replace(self.estimates, params=params), known={})

    def remembered(self, name: Known, compute: Callable[[], Value]) -> Value:
        if name not in self.known:
            self.known[name] = compute()
        return self.known[name]

    def independent(self) -> IndependentFit:
        def compute() -> IndependentFit:
            with slow_progress("the fit under independence") as progress:
                return fit_independent(
                    self.estimates, self.tables.portfolio, self.clustering, progress
                )

        return self.remembered(Known.INDEPENDENT_FIT, compute)
