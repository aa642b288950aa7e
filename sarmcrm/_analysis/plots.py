"""Plots of a fit. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.diagnostics import (
    KINDS,
    Diagnostics,
    normal_grid,
    profile_theta01,
    residuals,
)
from sarmcrm._analysis.fitted import Fitted, claim_laws

_DATA, _MODEL, _MARGIN, _BAND = "#333333", "#0072B2", "#D55E00", "#BBD7EA"
_TITLES = {
    "count": "Counts",
    "observed": "Pooled claims, under $F_Y$",
    "conditional": "A claim given $N$",
    "pair": "A claim given $N$ and another",
}


def _figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or sarmcrm with its 'plot' extra: sarmcrm[plot]."
        ) from None
    return pyplot.figure(figsize=size, layout="constrained")


def _axes(ax: Any) -> Any:
    return _figure((6.4, 4)).add_subplot() if ax is None else ax


def _legend_above(ax: Any) -> None:
    """Makes room for the legend, as heaps and error bars can reach any corner."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(scale.inverted().transform(np.array([low, high + 0.3 * (high - low)])))
    ax.legend(frameon=False, loc="upper right", fontsize="small")


def diagnostics_panel(
    fitted: Fitted, diagnostics: Diagnostics | None, rng: np.random.Generator, fig: Any
) -> Any:
    fit, data = fitted.fit, fitted.book.portfolio
    fig = _figure((8, 7)) if fig is None else fig
    for kind, ax in zip(KINDS, fig.subplots(2, 2).flat):
        ax.set(title=_TITLES[kind], xlabel="normal quantile", ylabel="residual")
        if kind == "pair" and data.sizes.max() < 2:
            ax.text(0.5, 0.5, "no policy has two claims", ha="center", transform=ax.transAxes)
            continue
        if diagnostics is None:
            scores, _ = residuals(fit.layout, fit.params, data, kind, rng)
            grid = normal_grid(len(scores))
            quantiles = np.quantile(scores, special.ndtr(grid))
        else:
            band = diagnostics.envelopes[kind]
            grid, quantiles = band.index.to_numpy(), band["observed"].to_numpy()
            ax.fill_between(grid, band["lower"], band["upper"], color=_BAND, label="95% envelope")
            ax.legend(title=f"p = {diagnostics.table.loc[kind, 'pvalue']:.3f}", loc="upper left")
        ax.plot(grid, grid, color=_MODEL, linewidth=1)
        ax.plot(grid, quantiles, ".", color=_DATA, markersize=4)
    return fig


def densities(fitted: Fitted, ax: Any) -> Any:
    fit, data, ax = fitted.fit, fitted.book.portfolio, _axes(ax)
    edges = np.geomspace(data.amounts.min(), data.amounts.max(), 61)
    heights = np.histogram(np.log10(data.amounts), 60, density=True)[0]
    ax.stairs(heights, edges, fill=True, color="#D5D5D5", label="claims")
    law = claim_laws(fit.layout, fit.params, data)
    some = np.linspace(0, len(data.policy) - 1, min(len(data.policy), 2000)).astype(int)
    law, x = law.take(some), np.geomspace(edges[0], edges[-1], 300)[:, None]
    margin = law.sizes.pdf(x) * x * np.log(10)
    tilt = fit.thetas[0] * law.kappa * law.dependence.claim_kernel.slope(law.sizes.cdf(x))
    ax.plot(x, margin.mean(axis=1), "--", color=_MARGIN, label="$f_X$, the severity margin")
    ax.plot(x, (margin * (1 + tilt)).mean(axis=1), color=_MODEL, label="$f_Y$, the pooled claims")
    ax.set(xscale="log", xlabel=fitted.recipe.amount, ylabel="density per decade")
    _legend_above(ax)
    return ax.figure


def severity_by_count(fitted: Fitted, ax: Any) -> Any:
    """Geometric means, since one large claim would swamp arithmetic ones."""
    fit, data, ax = fitted.fit, fitted.book.portfolio, _axes(ax)
    law, n = claim_laws(fit.layout, fit.params, data), data.counts[data.policy]
    nodes, weights = np.polynomial.legendre.leggauss(48)
    margin = tilted = np.zeros(len(n))
    for u, weight in zip((nodes + 1) / 2, weights / 2):
        log_size = weight * np.log(law.sizes.ppf(u))
        margin, tilted = margin + log_size, tilted + log_size * law.dependence.claim_kernel.slope(u)
    model = margin + fit.thetas[0] * law.counts.tilt(law.dependence.count_kernel, n) * tilted
    columns = {"observed": data.log_amounts, "model": model, "margin": margin}
    claims = pd.DataFrame({**columns, "n": n, "policy": data.policy})
    claims["group"] = np.where(n <= 4, n, np.ceil(np.log2(n)) + 2)
    groups = claims.groupby("group")
    means = groups[list(columns)].mean()
    claims["gap"] = claims["observed"] - groups["observed"].transform("mean")
    by_policy = claims.groupby(["group", "policy"])["gap"].sum()
    error = np.sqrt((by_policy**2).groupby("group").sum()) / groups.size()
    error[groups["policy"].nunique() < 3] = np.nan

    x, centre = np.arange(len(means)), np.exp(means["observed"])
    bars = [centre * -np.expm1(-1.96 * error), centre * np.expm1(1.96 * error)]
    ax.errorbar(
        x, centre, bars, fmt="o", color=_DATA, capsize=3, label="observed, with 95% interval"
    )
    ax.plot(x, np.exp(means["model"]), color=_MODEL, marker=".", label="fitted")
    ax.plot(x, np.exp(means["margin"]), "--", color=_MARGIN, marker=".", label="$F_X$ alone")
    spans = zip(groups["n"].min(), groups["n"].max())
    ax.set_xticks(x, [str(low) if low == high else f"{low}-{high}" for low, high in spans])
    ax.set(
        yscale="log",
        xlabel="claims on the policy",
        ylabel=f"geometric mean of {fitted.recipe.amount}",
    )
    ax.tick_params(axis="x", labelsize="small", labelrotation=45 if len(x) > 7 else 0)
    _legend_above(ax)
    return ax.figure


def profile(fitted: Fitted, ax: Any) -> Any:
    ax, heights = _axes(ax), profile_theta01(fitted, None)
    heights = heights[np.isfinite(heights)] - heights.max()
    ax.plot(heights.index, heights.to_numpy(), color=_MODEL)
    ax.axvline(fitted.fit.thetas[0], color=_DATA, linestyle=":", label="estimate")
    ax.set(xlabel=r"$\theta_{01}$", ylabel="profile objective, less its maximum")
    ax.legend(frameon=False)
    return ax.figure
