"""The copulas by name. The names are part of the saved format."""

from __future__ import annotations

from collections.abc import Sequence

from sarmcrm._probability.copulas.copula import Copula
from sarmcrm._probability.copulas.gaussian import Gaussian
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import FGM, Kernel

_WITHOUT_KERNELS = {"gaussian": Gaussian}


def copula_from(name: str, kernels: Sequence[Kernel]) -> Copula:
    if name == "sarmanov":
        return Sarmanov(*kernels)
    if name not in _WITHOUT_KERNELS:
        raise ValueError(f"copula must be one of {['sarmanov', *_WITHOUT_KERNELS]}, not {name!r}.")
    if not all(isinstance(kernel, FGM) for kernel in kernels):
        raise ValueError(f"Kernels belong to the Sarmanov copula, and not to copula={name!r}.")
    return _WITHOUT_KERNELS[name]()
