"""Count and severity families, and the base classes for your own."""

from sarmcrm._probability.count_families import (
    CountFamily,
    NegativeBinomial,
    Poisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from sarmcrm._probability.severity_families import (
    GB2,
    Burr,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    SeverityFamily,
    Weibull,
)

__all__ = [
    "GB2",
    "Burr",
    "CountFamily",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Lomax",
    "NegativeBinomial",
    "Poisson",
    "SeverityFamily",
    "Weibull",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
