"""Dependent insurance claim counts and sizes: the Sarmanov collective risk model."""

from sarmcrm import datasets, families, kernels
from sarmcrm._analysis.contrasts import HypothesisTest
from sarmcrm._analysis.judging.diagnostics import Diagnostics
from sarmcrm._analysis.pricing.prediction import Prediction
from sarmcrm._analysis.rating.combined import CombinedRatingTable
from sarmcrm._analysis.rating.table import RatingTable
from sarmcrm._analysis.resampling.bootstrap import BootstrapResult
from sarmcrm._analysis.validating.covers import CombinedValidation
from sarmcrm._analysis.validating.validation import Validation
from sarmcrm._data.report import DataReport
from sarmcrm._exceptions import (
    AccuracyWarning,
    BalanceWarning,
    BoundaryWarning,
    CoherenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    NoDataError,
    SarmCRMWarning,
)
from sarmcrm._models.classes import CompositeCRM, FullLikelihoodCRM, MarginFirstCRM, StepwiseCRM
from sarmcrm._models.combined import CombinedResults, combine
from sarmcrm._models.comparison import compare_fits, rank_fits
from sarmcrm._models.results.crm import CRMResults
from sarmcrm._models.results.experience import ExperienceRating
from sarmcrm._models.totals_model import TotalsCRM
from sarmcrm._probability.aggregate.aggregate import Aggregate
from sarmcrm._probability.aggregate.sums import CombinedAggregate
from sarmcrm._probability.collective import GaussianCRM, SarmanovCRM
from sarmcrm._probability.laws.claim import ClaimLaw
from sarmcrm._version import __version__ as __version__

__all__ = [
    "AccuracyWarning",
    "Aggregate",
    "BalanceWarning",
    "BootstrapResult",
    "BoundaryWarning",
    "CRMResults",
    "ClaimLaw",
    "CoherenceWarning",
    "CombinedAggregate",
    "CombinedRatingTable",
    "CombinedResults",
    "CombinedValidation",
    "CompositeCRM",
    "DataError",
    "DataReport",
    "DataWarning",
    "Diagnostics",
    "ExperienceRating",
    "ExtrapolationWarning",
    "FullLikelihoodCRM",
    "GaussianCRM",
    "HypothesisTest",
    "IdentificationWarning",
    "MarginFirstCRM",
    "NoDataError",
    "Prediction",
    "RatingTable",
    "SarmCRMWarning",
    "SarmanovCRM",
    "StepwiseCRM",
    "TotalsCRM",
    "Validation",
    "combine",
    "compare_fits",
    "datasets",
    "families",
    "kernels",
    "rank_fits",
]
