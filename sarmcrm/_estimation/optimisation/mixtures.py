"""What a mixture needs beyond Newton's method: deterministic starts, and an order of its parts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.laws.unit_severity import FamilySeverity
from sarmcrm._typing import Array

_LEAST_SPREAD = 0.1
_BIN = 0.02  # of the log residuals; a fifth of the least spread
_EM_STEPS = 250


def lognormal_parts(residuals: Array, weights: Array, number: int) -> Array:
    """The shares, means and spreads of a normal mixture, grown by one part at a time."""
    _, bins = np.unique(np.floor(residuals / _BIN), return_inverse=True)
    mass = np.bincount(bins, weights)
    x, mass = np.bincount(bins, weights * residuals) / mass, mass / mass.sum()
    parts = _em(x, mass, np.array([[[1.0], [0.0], [1.0]]]), steps=1)
    for _ in range(1, number):
        parts = _em(x, mass, np.array(list(_with_one_more(parts, x, mass))), _EM_STEPS)
    return parts


def _with_one_more(parts: Array, x: Array, mass: Array) -> Iterator[Array]:
    """Starts: each part split side by side or into a narrow and a wide one, and even slices."""
    for k, (share, mean, spread) in enumerate(parts.T):
        others = np.delete(parts, k, axis=1)
        side_by_side = (
            [share / 2, share / 2],
            [mean - spread / 2, mean + spread / 2],
            [0.8 * spread] * 2,
        )
        nested = [0.8 * share, 0.2 * share], [mean, mean + spread], [0.6 * spread, 1.5 * spread]
        yield np.hstack([others, side_by_side])
        yield np.hstack([others, nested])
    number = parts.shape[1] + 1
    centres = np.interp((np.arange(number) + 0.5) / number, np.cumsum(mass), x)
    spread = np.sqrt(mass @ (x - mass @ x) ** 2) / number
    yield np.array(
        [np.full(number, 1 / number), centres, np.full(number, max(spread, _LEAST_SPREAD))]
    )


def _em(x: Array, mass: Array, starts: Array, steps: int) -> Array:
    """Run EM from all starts at once, and return the likeliest end."""
    shares, means, spreads = (starts[:, j, :, None] for j in range(3))
    for _ in range(steps):
        densities = shares / spreads * np.exp(-0.5 * ((x - means) / spreads) ** 2) + 1e-200
        total = densities.sum(axis=1, keepdims=True)
        owned = densities * (mass / total)
        shares = owned.sum(axis=2, keepdims=True)
        means = (owned @ x)[..., None] / shares
        variances = (owned @ x**2)[..., None] / shares - means**2
        spreads = np.sqrt(np.maximum(variances, _LEAST_SPREAD**2))
    best = np.argmax(np.log(total[:, 0]) @ mass)
    return np.array([shares[best, :, 0], means[best, :, 0], spreads[best, :, 0]])


def in_order(form: MixtureForm, shapes: Array) -> tuple[float, Array]:
    """The shift of the predictor and the shapes that number like parts by rising median."""
    parts = form.split(list(shapes))
    medians = [
        part.log_scale + FamilySeverity(own, np.array(part.shapes)).log_quantile(np.log(2))
        for own, part in zip(form.forms, parts)
    ]
    kinds = [(type(own), type(getattr(own, "family", None))) for own in form.forms]
    queues = {kind: iter([k for k in np.argsort(medians) if kinds[k] == kind]) for kind in kinds}
    return form.join([parts[next(queues[kind])] for kind in kinds])
