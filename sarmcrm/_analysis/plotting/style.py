"""What all plots share: figures, colours, and text that stays text."""

from __future__ import annotations

from typing import Any

DATA, MODEL, OTHER, THIRD = "#333333", "#0072B2", "#D55E00", "#009E73"
BAND, BARS = "#BBD7EA", "#D5D5D5"
OBSERVED = {"fmt": "o", "color": DATA, "capsize": 3}  # the look of data with error bars


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or sarmcrm with its 'plot' extra: sarmcrm[plot]."
        ) from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Any) -> Any:
    return new_figure(6.8, 4.2).add_subplot() if ax is None else ax


def as_text(label: object) -> str:
    """matplotlib would read what stands between two dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def money(value: float, _position: object = None) -> str:
    # Thousands are spelt out up to 9,999, which is no longer than 9.999k.
    for least, unit, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if abs(value) >= least:
            return f"{value / unit:,.4g}{suffix}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def money_axis(axis: Any) -> None:
    from matplotlib import ticker

    axis.set_major_formatter(ticker.FuncFormatter(money))
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        # Over a short range, powers of ten would give one tick or none.
        if high < 4 * low:
            axis.set_major_locator(ticker.MaxNLocator(6))
        elif high < 300 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(ticker.NullFormatter())


def relativity_axis(axis: Any) -> None:
    """Round ticks on a log scale, one of which is always 1."""
    from matplotlib import ticker

    money_axis(axis)
    low, high = axis.get_view_interval()
    if high < 4 * low:
        # Multiples of these steps always pass through 1.
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    visible = {tick for tick in axis.get_majorticklocs() if low <= tick <= high}
    axis.set_ticks(sorted(visible | {1.0}))
    axis.set_minor_locator(ticker.NullLocator())


def number_axis(axis: Any, values: Any) -> None:
    """Whole numbers get whole ticks, and years no separator."""
    from matplotlib import ticker

    money_axis(axis)
    if axis.get_scale() == "linear" and all(value == int(value) for value in values):
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if max(map(abs, values)) < 10_000:
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def legend_above(ax: Any, columns: int = 2) -> None:
    """Outside the axes, as heaps and error bars can reach any corner."""
    ax.legend(
        frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize="small"
    )
