"""Count and severity families, and the base classes for your own."""

from sarmcrm._probability.families.count import (
    CountFamily,
    NegativeBinomial,
    Poisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from sarmcrm._probability.families.severity import (
    GB2,
    Burr,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    Mixture,
    SeverityFamily,
    Weibull,
)
from sarmcrm._probability.families.tail import ParetoTail

__all__ = [
    "GB2",
    "Burr",
    "CountFamily",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Lomax",
    "Mixture",
    "NegativeBinomial",
    "ParetoTail",
    "Poisson",
    "SeverityFamily",
    "Weibull",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
