"""The public view of the latent law: its admissible sets and pmf (the paper's section 4.2)."""

from __future__ import annotations

import numpy as np

from sarmcrm._probability.copulas.copula import describe_values
from sarmcrm._probability.copulas.latent import Latent, order_of, theta_names
from sarmcrm._probability.copulas.sarmanov_kernels import Kernel, as_kernel
from sarmcrm._typing import Array


def _latent(freq_kernel: str | Kernel, sev_kernel: str | Kernel) -> Latent:
    pi_n = as_kernel(freq_kernel, "freq_kernel").pi
    pi_x = as_kernel(sev_kernel, "sev_kernel").pi
    return Latent(pi_n, pi_x)


def _describe(thetas: Array) -> str:
    return describe_values(theta_names(order_of(thetas)), thetas)


def require_admissible(latent: Latent, thetas: Array) -> None:
    low, high = latent.interval()
    if len(thetas) % 2 == 0 or not np.isfinite(thetas).all():
        raise ValueError("Give finite thetas: theta01, then two more for each further claim.")
    if not low - 1e-12 <= thetas[0] <= high + 1e-12:
        raise ValueError(
            f"theta01={thetas[0]:g} is not admissible: these kernels allow [{low:g}, {high:g}]."
        )
    if not latent.holds(thetas, order_of(thetas)):
        raise ValueError(
            f"{_describe(thetas)} is not admissible: some latent probability would be negative. "
            f"The nearest coherent point is {_describe(latent.nearest(thetas))}."
        )


def admissible_interval(
    freq_kernel: str | Kernel = "fgm", sev_kernel: str | Kernel = "fgm"
) -> tuple[float, float]:
    """The range of `theta01` for two kernels.

    Parameters
    ----------
    freq_kernel, sev_kernel : "fgm" or Kernel

    Returns
    -------
    lower, upper : float

    Examples
    --------
    >>> from sarmcrm.kernels import admissible_interval
    >>> admissible_interval()
    (-1.0, 1.0)
    """
    return _latent(freq_kernel, sev_kernel).interval()


def admissible_polygon(
    theta01: float,
    freq_kernel: str | Kernel = "fgm",
    sev_kernel: str | Kernel = "fgm",
    *,
    coherent: bool = False,
) -> Array:
    """The set of ``(theta12, theta012)`` that can go with a `theta01`.

    Parameters
    ----------
    theta01 : float
    freq_kernel, sev_kernel : "fgm" or Kernel
    coherent : bool
        Give the smaller set that extends to any number of claims.

    Returns
    -------
    ndarray of shape (4, 2)
        The corners, in order around the polygon. They coincide where it degenerates.
    """
    latent = _latent(freq_kernel, sev_kernel)
    require_admissible(latent, np.array([theta01]))
    claims = np.inf if coherent else 2
    return latent.polygon([theta01], claims)


def latent_pmf(
    *thetas: float, freq_kernel: str | Kernel = "fgm", sev_kernel: str | Kernel = "fgm"
) -> Array:
    """The joint pmf of the latent Bernoulli indicators.

    Parameters
    ----------
    *thetas : float
        `theta01`, then optionally `theta12` and `theta012`, and so on.
    freq_kernel, sev_kernel : "fgm" or Kernel

    Returns
    -------
    ndarray of shape (2, 2, ...)
        Indexed by :math:`I_0, I_1, ...`

    Examples
    --------
    >>> from sarmcrm.kernels import latent_pmf
    >>> latent_pmf(0.6)
    array([[0.4, 0.1],
           [0.1, 0.4]])
    """
    latent = _latent(freq_kernel, sev_kernel)
    require_admissible(latent, np.array(thetas))
    # The claims are exchangeable, so a pattern's chance depends only on its number of ones.
    ones = np.indices((2,) * order_of(thetas)).sum(axis=0)
    return np.maximum(latent.pmf(thetas), 0)[:, ones]
