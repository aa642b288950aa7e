"""Plots of a tariff and of its validation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.plotting import style
from sarmcrm._typing import ColumnName

_MOST_LEVELS = 30


def lift(table: pd.DataFrame, label: str, ax: Any) -> Any:
    ax = style.axes(ax)
    rates = table[["actual", "expected", "glm", "std_err"]].div(table["exposure"], axis=0)
    bars = [np.minimum(2 * rates["std_err"], rates["actual"]), 2 * rates["std_err"]]
    ax.errorbar(
        table.index,
        rates["actual"],
        bars,
        fmt="o",
        color=style.DATA,
        capsize=3,
        label="actual, with two sampling errors",
    )
    ax.plot(table.index, rates["expected"], color=style.MODEL, marker=".", label="this fit")
    ax.plot(
        table.index,
        rates["glm"],
        "--",
        color=style.OTHER,
        marker=".",
        label="Poisson and gamma GLMs",
    )
    ax.set(xticks=table.index, xlabel=label, ylabel="cost a unit of exposure")
    if rates["expected"].max() > 30 * rates["expected"].min():
        ax.set(yscale="log", ylim=(rates["expected"].min() / 4, None))
    style.money_axis(ax.yaxis)
    style.legend_above(ax, 3)
    return ax.figure


def relativities(table: pd.DataFrame, variables: Sequence[ColumnName] | None, fig: Any) -> Any:
    known = list(table.index.get_level_values("variable").unique())
    names = (
        known
        if variables is None
        else [variables]
        if isinstance(variables, str)
        else list(variables)
    )
    if not names or not set(names) <= set(known):
        raise ValueError(f"There is nothing to plot for {names}. The rating variables are {known}.")
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    fig = style.new_figure(5.2 * columns, 3.3 * rows + 0.4) if fig is None else fig
    for i, name in enumerate(names, 1):
        ax = fig.add_subplot(rows, columns, i)
        part = table[table.index.get_level_values("variable") == name].droplevel("variable")
        _one_variable(ax, part, name, name in table.attrs["curves"])
    fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return fig


def _one_variable(ax: Any, part: pd.DataFrame, name: ColumnName, is_curve: bool) -> None:
    label, volume = style.as_text(name), "claims" if part["exposure"].isna().all() else "exposure"
    if not is_curve and len(part) > _MOST_LEVELS:
        label += f" (the largest {_MOST_LEVELS} of {len(part):,} levels)"
        part = part.nlargest(_MOST_LEVELS, volume).sort_values("premium")
    x, width, line = np.arange(len(part), dtype=float), 0.7, "none"
    if (
        is_curve
        and pd.Series(part.index.tolist()).dtype.kind in "if"
        and np.isfinite(part.index.tolist()).all()
    ):
        x, line = np.array(part.index, dtype=float), "-"
        logarithmic = x[0] > 0 and x[-1] > 100 * x[0]
        gaps = np.diff(np.log(x) if logarithmic else x)
        width = (
            0.8
            * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
            * (x if logarithmic else 1)
        )
        ax.set_xscale("log" if logarithmic else "linear")
        style.money_axis(ax.xaxis)
        ax.fill_between(x, part["ci_lower"], part["ci_upper"], color=style.BAND)
    else:
        texts = [style.as_text(level) for level in part.index]
        ax.set_xticks(x, texts, fontsize="small", rotation=90 if sum(map(len, texts)) > 36 else 0)
        ax.vlines(x, part["ci_lower"], part["ci_upper"], color=style.BAND, linewidth=5)
    marker = "" if line == "-" else "o"
    for column, colour, size in (
        ("count", style.OTHER, 4),
        ("severity", style.THIRD, 4),
        ("premium", style.MODEL, 6),
    ):
        text = "premium, with its interval" if column == "premium" else column
        ax.plot(
            x,
            part[column],
            color=colour,
            linestyle=line,
            marker=marker,
            markersize=size,
            linewidth=size / 3,
            label=text,
        )
    ax.axhline(1, color=style.DATA, linewidth=0.6)
    shown = part[["count", "severity", "premium"]].to_numpy()
    low, high = np.nanmin(shown[shown > 1e-6]), np.nanmax(shown[shown < 1e6])
    ends = (
        max(np.nanmin([low, part["ci_lower"].min()]), low / 2),
        min(np.nanmax([high, part["ci_upper"].max()]), 2 * high),
    )
    ax.set(
        xlabel=label,
        ylabel="relativity",
        yscale="log",
        ylim=(ends[0] * (ends[0] / ends[1]) ** 0.35, ends[1] * 1.05),
    )
    style.money_axis(ax.yaxis)

    bars = ax.twinx()
    bars.bar(x, part[volume], width, color=style.BARS)
    bars.set(ylim=(0, 4 * part[volume].max()), yticks=[0, part[volume].max()])
    bars.set_ylabel(volume, loc="bottom")
    style.money_axis(bars.yaxis)
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)
