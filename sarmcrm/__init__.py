"""Dependent insurance claim counts and sizes: the Sarmanov collective risk model."""

from sarmcrm import families, kernels
from sarmcrm._exceptions import (
    AccuracyWarning,
    BoundaryWarning,
    CoherenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    SarmCRMWarning,
)
from sarmcrm._probability.aggregate import Aggregate
from sarmcrm._probability.law import ClaimLaw, SarmanovCRM
from sarmcrm._version import __version__ as __version__
