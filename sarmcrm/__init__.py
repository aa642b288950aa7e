"""Dependent insurance claim counts and sizes: the Sarmanov collective risk model."""

from sarmcrm import datasets, families, kernels
from sarmcrm._analysis.bootstrap import BootstrapResult
from sarmcrm._analysis.contrasts import HypothesisTest
from sarmcrm._analysis.diagnostics import Diagnostics
from sarmcrm._analysis.prediction import Prediction
from sarmcrm._data.report import DataReport
from sarmcrm._exceptions import (
    AccuracyWarning,
    BoundaryWarning,
    CoherenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    SarmCRMWarning,
)
from sarmcrm._models.comparison import compare_fits, rank_fits
from sarmcrm._models.estimators import CompositeCRM, MarginFirstCRM, StepwiseCRM
from sarmcrm._models.results import CRMResults
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.law import ClaimLaw, SarmanovCRM
from sarmcrm._version import __version__ as __version__

__all__ = [
    "AccuracyWarning",
    "Aggregate",
    "BootstrapResult",
    "BoundaryWarning",
    "CRMResults",
    "ClaimLaw",
    "CoherenceWarning",
    "CompositeCRM",
    "DataError",
    "DataReport",
    "DataWarning",
    "Diagnostics",
    "HypothesisTest",
    "IdentificationWarning",
    "MarginFirstCRM",
    "Prediction",
    "SarmCRMWarning",
    "SarmanovCRM",
    "StepwiseCRM",
    "compare_fits",
    "datasets",
    "families",
    "kernels",
    "rank_fits",
]
