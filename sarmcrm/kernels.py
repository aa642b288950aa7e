"""Sarmanov kernels, and the dependence parameters that they admit."""

from sarmcrm._probability.copulas.admissible import (
    admissible_interval,
    admissible_polygon,
    latent_pmf,
)
from sarmcrm._probability.copulas.sarmanov_kernels import FGM, CalibratedPair, HuangKotz, Kernel

__all__ = [
    "FGM",
    "CalibratedPair",
    "HuangKotz",
    "Kernel",
    "admissible_interval",
    "admissible_polygon",
    "latent_pmf",
]
