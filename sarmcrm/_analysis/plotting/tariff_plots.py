"""Plots of a tariff and of its validation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.plotting import style
from sarmcrm._data.formulas.levels import natural_order
from sarmcrm._data.rows import counted
from sarmcrm._typing import Array, ColumnName

_MOST_LEVELS = 30
_SERIES = {
    "count": (style.OTHER, 4, "count"),
    "severity": (style.THIRD, 4, "severity"),
    "premium": (style.MODEL, 6, "premium, with its interval"),
}


def _actual_and_expected(ax: Any, x: Array, table: pd.DataFrame) -> None:
    rates = table[["actual", "expected", "glm", "std_err"]].div(table["exposure"], axis=0)
    bars = [np.minimum(2 * rates["std_err"], rates["actual"]), 2 * rates["std_err"]]
    label = "actual, with two sampling errors"
    ax.errorbar(x, rates["actual"], bars, label=label, **style.OBSERVED)
    ax.plot(x, rates["expected"], color=style.MODEL, marker=".", label="this fit")
    ax.plot(x, rates["glm"], color=style.OTHER, marker=".", linestyle="--", label="the two GLMs")
    ax.set_ylabel("cost per unit of exposure")
    if rates["expected"].max() > 30 * rates["expected"].min():  # the cheap groups would vanish
        ax.set(yscale="log", ylim=(rates["expected"].min() / 4, None))
    style.money_axis(ax.yaxis)
    style.legend_above(ax, 3)


def lift(table: pd.DataFrame, ax: Any) -> Any:
    ax = style.axes(ax)
    _actual_and_expected(ax, table.index.to_numpy(), table)
    ax.set(
        xticks=table.index, xlabel="tenths of the exposure, from the lowest premium to the highest"
    )
    return ax.figure


def double_lift(table: pd.DataFrame, rival: str, title: str, ax: Any) -> Any:
    """Over the actual cost, the better premium is the one that stays nearer to 1."""
    ax = style.axes(ax)
    actual = table["actual"].where(table["actual"] > 0)
    errors = 2 * table["std_err"] / actual
    label = "actual, with two sampling errors"
    lowest = np.maximum(1 - errors, 0)
    ax.fill_between(table.index, lowest, 1 + errors, color=style.BARS, alpha=0.6, label=label)
    ax.axhline(1, color=style.DATA, linewidth=0.8)
    premiums = (("expected", style.MODEL, "this fit"), (rival, style.OTHER, style.as_text(title)))
    for column, colour, name in premiums:
        miss = (table[column] - table["actual"]).abs().sum() / table["actual"].sum()
        label = f"{name}: off by {miss:.1%}"
        ax.plot(table.index, table[column] / actual, "o-", color=colour, label=label)
    ax.set(xticks=table.index, ylabel="premium over actual cost")
    ax.set_xlabel(f"tenths of the exposure, by this premium over that of {style.as_text(title)}")
    style.legend_above(ax, 3)
    return ax.figure


def impact(table: pd.DataFrame, titles: dict[str, str], ax: Any) -> Any:
    """`titles` has the new tariff and then the old. The better one is level across the bands."""
    ax, (proposed, rival) = style.axes(ax), titles
    own_title, title = map(style.as_text, titles.values())
    labels = []
    for band in table.index:
        low, high = f"{band.left:+.0%}", f"{band.right:+.0%}"
        is_first, is_last = band.left == -1, np.isinf(band.right)
        labels.append(
            f"below\n{high}" if is_first else f"{low}\n" + ("or more" if is_last else f"to {high}")
        )
    x = np.arange(len(table))
    ax.set_xticks(x, labels, fontsize="small")
    ax.axhline(1, color=style.DATA, linewidth=0.8)
    errors, ours = 2 * table["std_err"] / table[proposed], table[f"actual_over_{proposed}"]
    label = f"{own_title}, with two sampling errors"
    ax.errorbar(x, ours, errors, fmt="o-", capsize=3, color=style.MODEL, label=label)
    ax.plot(x, table[f"actual_over_{rival}"], "o--", color=style.OTHER, label=title)
    ax.set(xlabel=f"change of premium from {title}", ylabel="claims over premium")
    _make_room_below(ax)
    _volume_bars(ax, x, table["exposure"], 0.7)
    style.legend_above(ax)
    return ax.figure


def _make_room_below(ax: Any) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.35 * (high - low), high)
    ax.set_yticks([tick for tick in ax.get_yticks() if max(low, 0) <= tick <= high])


def by_column(table: pd.DataFrame, ax: Any) -> Any:
    ax, label = style.axes(ax), style.as_text(table.index.name)
    if len(table) > _MOST_LEVELS:
        label += f" (the largest {_MOST_LEVELS} of {len(table):,} levels)"
        table = table[table["exposure"].rank(method="first", ascending=False) <= _MOST_LEVELS]
    table = table.iloc[natural_order(table.index.tolist())]
    x = _name_the_levels(ax, table.index)
    _actual_and_expected(ax, x, table)
    ax.set_xlabel(label)
    if ax.get_yscale() == "linear":
        _make_room_below(ax)
    _volume_bars(ax, x, table["exposure"], 0.7)
    return ax.figure


def _volume_bars(ax: Any, x: Array, volumes: pd.Series, widths: Any) -> None:
    bars = ax.twinx()
    bars.bar(x, volumes, widths, color=style.BARS)
    bars.set(ylim=(0, 4 * volumes.max()), yticks=[0, volumes.max()])
    bars.set_ylabel(volumes.name, loc="bottom")
    style.money_axis(bars.yaxis)
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)


def _level_text(level: object) -> str:
    """A band of dates is named by its last day: two whole timestamps would crowd the plot out."""
    if isinstance(level, pd.Interval) and isinstance(level.right, pd.Timestamp):
        return f"to {level.right.date()}"
    return style.as_text(level)


def _name_the_levels(ax: Any, levels: pd.Index) -> Array:
    x = np.arange(len(levels))
    texts = [_level_text(level) for level in levels]
    would_overlap = sum(map(len, texts)) > 36
    ax.set_xticks(x, texts, fontsize="small", rotation=90 if would_overlap else 0)
    return x


def bonus_malus(table: pd.DataFrame, ax: Any) -> Any:
    ax = style.axes(ax)
    for claims, factors in table.items():
        colour = style.OTHER if claims else style.MODEL
        ax.plot(table.index, factors, marker="o", color=colour)
        end = table.index[-1], factors.iloc[-1]
        label = counted(claims, "claim")
        ax.annotate(label, end, xytext=(8, 0), textcoords="offset points", va="center")
    ax.axhline(1, color=style.DATA, linewidth=0.6)
    ax.set(xticks=table.index, xlabel="years insured", ylabel="factor on the premium")
    ax.set_xlim(right=table.index[-1] + 0.2 * len(table))
    return ax.figure


def relativities(table: pd.DataFrame, variables: Sequence[ColumnName] | None, fig: Any) -> Any:
    of_row = table.index.get_level_values("variable")
    by_level = table.attrs["by_level"]
    known = list(of_row.unique())
    names = [name for name in known if not any(name in own.values() for own in by_level.values())]
    if variables is not None:
        names = [variables] if isinstance(variables, str) else list(variables)
    if not names or not set(names) <= set(known):
        raise ValueError(f"There is nothing to plot for {names}. The rating variables are {known}.")
    columns = min(len(names), 2)
    rows = math.ceil(len(names) / columns)
    fig = style.new_figure(5.2 * columns, 3.3 * rows + 0.4) if fig is None else fig
    key = None
    for i, name in enumerate(names, 1):
        ax = fig.add_subplot(rows, columns, i)
        part = table[of_row == name].droplevel("variable")
        if name in by_level and all(isinstance(x, int | float) for x in part.index):
            curves = {key: table[of_row == own].droplevel(0) for key, own in by_level[name].items()}
            _curves_by_level(ax, part, curves, name)
        else:
            _one_variable(ax, part, name, name in table.attrs["curves"])
            key = ax.get_legend_handles_labels()
    if key:
        fig.legend(*key, loc="outside upper center", ncols=3, frameon=False)
    return fig


def _curves_by_level(
    ax: Any, whole: pd.DataFrame, curves: dict[str, pd.DataFrame], name: ColumnName
) -> None:
    """Each level's premium with its band, over the bars of all levels together."""
    whole = whole[whole.index.notna()]
    x, widths = _band(ax, whole.assign(ci_lower=np.nan, ci_upper=np.nan))
    for title, part in curves.items():
        own = np.array(part.index, dtype=float)
        (line,) = ax.plot(own, part["premium"], linewidth=2, label=style.as_text(title))
        ax.fill_between(own, part["ci_lower"], part["ci_upper"], color=line.get_color(), alpha=0.2)
    ax.axhline(1, color=style.DATA, linewidth=0.6)
    limits = _range(pd.concat(curves.values()))
    ax.set(xlabel=style.as_text(name), ylabel="premium relativity", yscale="log", ylim=limits)
    ax.legend(fontsize="small", frameon=False, ncols=len(curves) // 8 + 1)
    style.relativity_axis(ax.yaxis)
    _volume_bars(ax, x, whole["exposure"], widths)
    style.number_axis(ax.xaxis, x)


def _one_variable(ax: Any, part: pd.DataFrame, name: ColumnName, is_curve: bool) -> None:
    label = style.as_text(name)
    volume = "claims" if part["exposure"].isna().all() else "exposure"  # a peril has no exposure
    if not is_curve and len(part) > _MOST_LEVELS:
        label += f" (the largest {_MOST_LEVELS} of {len(part):,} levels)"
        part = part.nlargest(_MOST_LEVELS, volume).sort_values("premium")
    part = part.iloc[natural_order(part.index.tolist())]
    levels = pd.Series(part.index.tolist())
    is_curve = is_curve and levels.dtype.kind in "if" and bool(np.isfinite(levels).all())
    x, widths = _band(ax, part) if is_curve else _intervals(ax, part)
    for column, (colour, size, text) in _SERIES.items():
        look = {"linewidth": size / 3} if is_curve else {"linestyle": "none", "marker": "o"}
        ax.plot(x, part[column], color=colour, markersize=size, label=text, **look)
    ax.axhline(1, color=style.DATA, linewidth=0.6)
    ax.set(xlabel=label, ylabel="relativity", yscale="log", ylim=_range(part))
    style.relativity_axis(ax.yaxis)
    _volume_bars(ax, x, part[volume], widths)
    if is_curve:
        style.number_axis(ax.xaxis, x)


def _band(ax: Any, part: pd.DataFrame) -> tuple[Array, Array]:
    """Draw a curve's intervals, and give the places and widths of its bars."""
    x = np.array(part.index, dtype=float)
    is_logarithmic = x[0] > 0 and x[-1] > max(100 * x[0], 3 * np.median(x))
    ax.set_xscale("log" if is_logarithmic else "linear")
    ax.fill_between(x, part["ci_lower"], part["ci_upper"], color=style.BAND)
    gaps = np.diff(np.log(x) if is_logarithmic else x)
    room = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))  # to the nearer neighbour
    if is_logarithmic:
        room = np.minimum(room, 1) * x
    return x, 0.8 * room


def _intervals(ax: Any, part: pd.DataFrame) -> tuple[Array, Array]:
    """The same for separate levels."""
    x = _name_the_levels(ax, part.index)
    ax.vlines(x, part["ci_lower"], part["ci_upper"], color=style.BAND, linewidth=5)
    return x, np.full(len(x), 0.7)


def _range(part: pd.DataFrame) -> tuple[float, float]:
    """Wide intervals and levels without claims are cut off, and the bars get room below."""
    shown = part[list(_SERIES)].to_numpy()
    lowest, highest = np.nanmin(shown[shown > 1e-6]), np.nanmax(shown[shown < 1e6])
    # An interval may widen the range by a factor of two, and the line at 1 always shows.
    low = max(np.nanmin([lowest, part["ci_lower"].min()]), lowest / 2)
    high = min(np.nanmax([highest, part["ci_upper"].max()]), 2 * highest)
    low, high = min(low, 0.98), max(high, 1.02)
    return low * (low / high) ** 0.45, 1.05 * high
