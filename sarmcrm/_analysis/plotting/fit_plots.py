"""Plots that show how well the model fits its own data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.diagnostics import Diagnostics, normal_grid
from sarmcrm._analysis.judging.findings import findings
from sarmcrm._analysis.judging.profile import profile
from sarmcrm._analysis.judging.residuals import KINDS, residuals
from sarmcrm._analysis.laws import laws_by_claim, sampled_laws
from sarmcrm._analysis.plotting import style
from sarmcrm._exceptions import IdentificationWarning
from sarmcrm._probability.copulas.copula import INDEPENDENT, LatentLevels
from sarmcrm._typing import Array

_TITLES = {
    "count": "Counts",
    "observed": "Pooled claims",
    "conditional": "A claim, given its policy's count",
    "pair": "A claim, given another too",
}
_FEW_POLICIES = 10  # a mean over fewer has no interval worth drawing


def diagnostics_panel(
    fitted: FittedModel, diagnostics: Diagnostics | None, rng: np.random.Generator, fig: Any
) -> Any:
    data = fitted.tables.portfolio
    fig = style.new_figure(8, 7) if fig is None else fig
    for kind, ax in zip(KINDS, fig.subplots(2, 2).flat):
        ax.set(title=_TITLES[kind], xlabel="expected if the model is right", ylabel="residual")
        if kind == "pair" and data.claim_rows.max() < 2:
            ax.text(0.5, 0.5, "no policy has two claims", ha="center", transform=ax.transAxes)
            continue
        if diagnostics is None:
            scores, _ = residuals(fitted.layout, fitted.estimates.params, data, kind, rng)
            grid = normal_grid(len(scores))
            quantiles = np.quantile(scores, special.ndtr(grid))
        else:
            band = diagnostics.envelopes[kind]
            grid, quantiles = band.index.to_numpy(), band["observed"].to_numpy()
            ax.fill_between(
                grid, band["lower"], band["upper"], color=style.BAND, label="95% envelope"
            )
            ax.legend(title=f"p = {diagnostics.table.loc[kind, 'pvalue']:.3f}", loc="upper left")
        ax.plot(grid, grid, color=style.MODEL, linewidth=1)
        ax.plot(grid, quantiles, ".", color=style.DATA, markersize=4)
    return fig


def _mixed(fitted: FittedModel, claim_weights: Array, of: str, basis: str, x: Array) -> Array:
    """The mean over the weighted claims of a density or a tail at the amounts `x`.

    It is `of` the "margin", of the pooled "claims", or of a claim of one of the "claimants".
    """
    data = fitted.tables.portfolio
    laws = sampled_laws(fitted.layout, fitted.estimates.params, data, claim_weights)
    dependence = laws.dependence
    if of == "margin":
        levels: LatentLevels = INDEPENDENT
        counted = "claims"
    elif of == "claims":
        levels, counted = dependence.pooled_levels(), "claims"
    else:
        levels, counted = dependence.levels(1), "claimants"
    weights = laws.count.expected(counted, levels, dependence.among)
    in_basis = getattr(laws.perils.laws[0], basis)(levels, x[:, None])
    values = levels.for_claims(in_basis)  # by latent level, amount and law
    return np.einsum("ki,kxi->x", weights / weights.sum(axis=0), values) / len(laws.count.mu)


def densities(fitted: FittedModel, ax: Any) -> Any:
    data = fitted.tables.portfolio
    ax = style.axes(ax)
    pooled = data.claim_weights
    by_claimant = pooled / data.claim_rows[data.policy]
    loose = ~np.isin(data.amounts, fitted.layout.spec.fixed_amounts) & ~data.censored
    low, high = np.quantile(data.amounts[loose], [0.001, 0.9995])
    edges = np.geomspace(low, high, 51)
    x = np.geomspace(edges[0], edges[-1], 300)

    def histogram(weights: Array) -> Array:
        counts = np.histogram(data.amounts[loose], edges, weights=weights[loose])[0]
        return counts / weights.sum() / np.diff(np.log10(edges))

    def curve(weights: Array, of: str) -> Array:
        density = _mixed(fitted, weights, of, "density_basis", x)
        return density * x * np.log(10)  # per factor of ten, as the histograms are

    ax.stairs(histogram(pooled), edges, fill=True, color=style.BARS, label="all claims")
    label = "claims, each claimant counted once"
    ax.stairs(histogram(by_claimant), edges, color=style.THIRD, alpha=0.6, label=label)
    if fitted.layout.spec.among == "policies":  # among claims, it is the next curve
        label = "fitted margin, before the tilt"
        ax.plot(x, curve(pooled, "margin"), "--", color=style.OTHER, label=label)
    ax.plot(x, curve(pooled, "claims"), color=style.MODEL, label="fitted, all claims")
    label = "fitted, a claimant's claim"
    ax.plot(x, curve(by_claimant, "claimants"), color=style.THIRD, label=label)
    label = style.as_text(fitted.reader.amount_name)
    if not loose.all():
        label += f" (not shown: {1 - loose.mean():.0%} on fixed amounts or limits)"
    ax.set(xscale="log", xlabel=label, ylabel="share of claims, per factor of ten")
    style.money_axis(ax.xaxis)
    style.legend_above(ax)
    return ax.figure


def survival(fitted: FittedModel, ax: Any) -> Any:
    data = fitted.tables.portfolio
    ax = style.axes(ax)
    weights = data.claim_weights
    amounts, which = np.unique(data.amounts, return_inverse=True)
    at_least = np.cumsum(np.bincount(which, weights)[::-1])[::-1] / weights.sum()
    # The largest claims one by one, and the body thinned.
    from_the_top = np.unique(np.geomspace(1, len(amounts), 400).astype(int))
    shown = len(amounts) - from_the_top
    shown = shown[at_least[shown] < 0.95]
    x = np.geomspace(amounts[shown].min(), 3 * amounts[-1], 200)
    tail = _mixed(fitted, weights, "claims", "tail_basis", x)
    ax.plot(amounts[shown], at_least[shown], ".", color=style.DATA, markersize=4, label="claims")
    ax.plot(x[tail > 0], tail[tail > 0], color=style.MODEL, label="fitted")
    ax.set(xscale="log", yscale="log", ylim=(at_least[-1] / 10, 1.3))
    ax.set_xlabel(style.as_text(fitted.reader.amount_name))
    ax.set_ylabel("share of claims that are as large")
    style.money_axis(ax.xaxis)
    style.legend_above(ax)
    return ax.figure


def layers(table: pd.DataFrame, ax: Any) -> Any:
    """It shows ratios, since the costs of the layers can be orders of magnitude apart."""
    ax, x = style.axes(ax), np.arange(len(table))
    expected = table["expected"].where(table["expected"] > 0)
    ratios = table["actual"] / expected
    errors = 2 * table["std_err"] / expected
    bars = [np.minimum(errors, ratios), errors]  # no cost is below 0
    label = "actual, with two sampling errors"
    ax.errorbar(x, ratios, bars, label=label, **style.OBSERVED)
    ax.axhline(1, color=style.MODEL, label="expected")
    label = "layer of each loss (claims that reach it)"
    if "independent" in table:
        without = table["independent"] / expected
        ax.plot(x, without, "s--", color=style.OTHER, label="expected without dependence")
        label = "layer of each policy's total (policies that reach it)"
    labels = []
    for (low, high), claims in table.iloc[:, 0].items():
        layer = f"to {style.money(high)}" if high < np.inf else f"over {style.money(low)}"
        labels.append(f"{layer}\n({claims:,})")
    ax.set_xticks(x, labels, fontsize="small")
    if np.isinf(expected).any():
        label += "; the last is expected to be infinite"
    ax.set(xlabel=label, ylabel="actual over expected cost")
    style.legend_above(ax)
    return ax.figure


def _expected_logs(fitted: FittedModel) -> tuple[Array, Array]:
    """Each claim's expected log amount given its policy's count, and under the margin alone."""
    data = fitted.tables.portfolio
    laws = laws_by_claim(fitted.layout, fitted.estimates.params, data)
    levels = laws.dependence.levels(1)
    (severity,) = laws.perils.laws
    weights = laws.count.levels_given(data.counts[data.policy], levels, laws.dependence.among)
    given, margin = np.zeros(len(data.policy)), np.zeros(len(data.policy))
    # The trapezoid rule over a claim's normal score is accurate enough for a plot.
    scores = np.linspace(-4.5, 4.5, 61)
    for score, chance in zip(scores, special.softmax(-(scores**2) / 2)):
        hazard = -special.log_ndtr(-score)
        losses = severity.loss_at(np.full(len(given), hazard))
        log_size = chance * np.log(severity.payment(losses))
        given += log_size * (levels.for_claims(levels.density_basis(hazard)) @ weights)
        margin += log_size
    return given, margin


def _logs_by_count(fitted: FittedModel) -> pd.DataFrame:
    """One row per group of counts, with the mean log amount as observed and as expected.

    The fair comparison is with the same family refitted under independence: the margin alone
    lies far from the data wherever the dependence has merely bent its shape.
    """
    data = fitted.tables.portfolio
    refitted = fitted.with_params(fitted.independent().params)
    logs = pd.DataFrame({"observed": data.log_amounts})
    logs["model"], _ = _expected_logs(fitted)
    _, logs["apart"] = _expected_logs(refitted)

    # Counts up to 4 stand alone. Then come 5 to 8, 9 to 16, and so on.
    n = data.counts[data.policy]
    group = np.where(n <= 4, n, np.ceil(np.log2(n)) + 2)
    claims = pd.DataFrame({"group": group, "n": n, "policy": data.policy})
    claims["weight"] = data.claim_weights
    groups = claims.groupby("group")
    sizes = groups["weight"].sum()
    table = logs.mul(data.claim_weights, axis=0).groupby(group).sum().div(sizes, axis=0)
    table["fewest"], table["most"] = groups["n"].min(), groups["n"].max()

    # The error of the observed mean is clustered by policy.
    claims["gap"] = logs["observed"] - claims["group"].map(table["observed"])
    by_policy = claims.groupby(["group", "policy"]).agg({"gap": "sum", "weight": "first"})
    squares = by_policy["weight"] * by_policy["gap"] ** 2
    table["error"] = np.sqrt(squares.groupby("group").sum()) / sizes
    table["policies"] = by_policy["weight"].groupby("group").sum()
    return table


def severity_by_count(fitted: FittedModel, ax: Any) -> Any:
    """It shows geometric means, since one large claim would swamp arithmetic ones."""
    table = _logs_by_count(fitted)
    ax = style.axes(ax)
    x = np.arange(len(table))
    centre = np.exp(table["observed"])
    reach = 1.96 * table["error"]
    bars = [centre * -np.expm1(-reach), centre * np.expm1(reach)]
    few = table["policies"] < _FEW_POLICIES
    ax.errorbar(x, centre.mask(few), bars, label="observed, with 95% interval", **style.OBSERVED)
    if few.any():
        label = f"fewer than {_FEW_POLICIES} policies"
        ax.plot(x[few], centre[few], "o", color=style.DATA, fillstyle="none", label=label)
    ax.plot(x, np.exp(table["model"]), ".-", color=style.MODEL, label="fitted")
    ax.plot(x, np.exp(table["apart"]), ".--", color=style.OTHER, label="refitted as independent")

    labels = []
    for fewest, most, number in zip(table["fewest"], table["most"], table["policies"]):
        span = f"{fewest}" if fewest == most else f"{fewest}-{most}"
        labels.append(f"{span}\n({number:,.0f})")
    ax.set_xticks(x, labels, fontsize="small")
    label = "claims on the policy (number of policies)"
    if any(finding.category is IdentificationWarning for finding in findings(fitted)):
        label += "\nThis fit's dependence is doubtful: see its summary."
    amount = style.as_text(fitted.reader.amount_name)
    ax.set(yscale="log", xlabel=label, ylabel=f"typical {amount} (geometric mean)")
    style.money_axis(ax.yaxis)
    style.legend_above(ax)
    return ax.figure


def profile_curve(fitted: FittedModel, ax: Any) -> Any:
    ax = style.axes(ax)
    heights = profile(fitted, None, near=fitted.layout.spec.among == "claims")
    heights = heights[np.isfinite(heights)] - heights.max()
    ax.plot(heights.index, heights.to_numpy(), color=style.MODEL)
    estimate = fitted.estimates.dependence_values[0]
    ax.axvline(estimate, color=style.DATA, linestyle=":", label="estimate")
    ax.set(
        xlabel=f"dependence of claim size on count ({heights.index.name})",
        ylabel="log-likelihood, less its maximum",
    )
    ax.legend(frameon=False)
    return ax.figure


def tail_by_threshold(table: pd.DataFrame, fig: Any) -> Any:
    fig = style.new_figure(10.4, 4.2) if fig is None else fig
    shape, cost = fig.subplots(1, 2)
    x, facts = table["threshold"], table.attrs
    low = special.expit(table["logit_xi"] - 1.96 * table["error"])
    high = special.expit(table["logit_xi"] + 1.96 * table["error"])
    shape.fill_between(x, low, high, color=style.BAND, label="95% interval")
    shape.plot(x, special.expit(table["logit_xi"]), color=style.MODEL, marker=".", label="xi")
    shape.axhline(0.5, color=style.OTHER, linewidth=0.8, label="infinite variance above")
    shape.set(ylim=(0, 1), ylabel="shape of the tail, xi")

    limited = f"limited to the largest claim, {style.money(facts['largest'])}"
    cost.plot(x, table["cost"], color=style.MODEL, marker=".", label="expected")
    cost.plot(x, table["limited_cost"], color=style.THIRD, marker=".", label=limited)
    cost.axhline(facts["actual"], color=style.DATA, linestyle="--", label="actual")
    cost.set(ylim=(0, None), ylabel=f"cost above {style.money(facts['threshold'])}, per claim")
    style.money_axis(cost.yaxis)

    most, fewest = table["claims"].max(), table["claims"].min()
    for ax in (shape, cost):
        ax.axvline(facts["threshold"], color=style.DATA, linestyle=":", label="fitted threshold")
        ax.set(xscale="log", xlabel=f"threshold, with {most:,.0f} to {fewest:,.0f} claims above it")
        style.money_axis(ax.xaxis)
        style.legend_above(ax)
    return fig
