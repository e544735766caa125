"""The look that all figures share, and the strokes that they are made of."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import matplotlib.dates as dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from uqlib.inference.series import Series

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7")
BLUE, RED, _, ORANGE, SKY, _ = PALETTE
GREY, BLACK = "#8C8C8C", "#1A1A1A"
PALE = "#ACD0E8"  # of a band
WIDTH = 7.5  # inches
# Matplotlib's own font has no Chinese, Japanese or Korean. These come with Windows, macOS or Linux.
_EAST_ASIAN = (
    *("Microsoft YaHei", "SimHei", "Yu Gothic", "Malgun Gothic"),
    *("PingFang SC", "Hiragino Sans GB", "Arial Unicode MS"),
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "WenQuanYi Micro Hei"),
    "Droid Sans Fallback",
)
_LONG = 2400  # steps; a longer series would be a solid blot


def use_style() -> None:
    """Set matplotlib's defaults to the notebooks' look."""
    rc = {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.formatter.useoffset": False,
        "legend.frameon": False,
        "lines.linewidth": 1.1,
        "text.parse_math": False,  # a $ in a user's name is a $
    }
    sns.set_theme("paper", "ticks", list(PALETTE), font="DejaVu Sans", font_scale=0.9, rc=rc)
    installed = {font.name for font in font_manager.fontManager.ttflist}
    plt.rcParams["font.family"] = [
        "DejaVu Sans",
        *(name for name in _EAST_ASIAN if name in installed),
    ]


def panels(axes: Any, count: int = 1, columns: int = 1, height: float = 3, **options: Any) -> Any:
    """`count` axes as a flat array: the given ones, or else those of a new figure."""
    if axes is not None:
        return np.ravel(axes)
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (WIDTH, height * rows + 0.5)
    _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    axes = np.ravel(grid)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    return axes[:count]


def finish(axes: Any, series: Series | None = None, xlabel: str = "", ylabel: str = "") -> Any:
    """Give the figure its title, shared labels and one legend; return `axes`."""
    figure = axes[0].figure
    if series:
        use = "" if series.use == "calibration" else f" ({series.use})"
        figure.suptitle(f"{series.event}, {series.gauge}{use}", x=0.01, ha="left", size="medium")
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if xlabel:
        columns = axes[0].get_gridspec().ncols
        for ax in axes[-columns:]:
            ax.set_xlabel(xlabel)
    if ylabel:
        figure.supylabel(ylabel, size="medium")
    if entries:
        widths = [7 + len(label) for label in entries]  # in letters, with the mark
        columns = len(entries) if sum(widths) < 125 else max(1, 125 // max(widths))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return axes


def time_axis(ax: Any, series: Series) -> str:
    """Set up the x axis for a series' times, and return its label."""
    if len(series.time) > 1:
        ax.set_xlim(series.time[0], series.time[-1])
    if not isinstance(series.time, pd.DatetimeIndex):
        return f"time [{series.time_unit}]" if series.time_unit else "time"
    locator = dates.AutoDateLocator(minticks=2, maxticks=5 if ax.get_gridspec().ncols > 2 else 7)
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    at_zero = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, None, formats, zero_formats=at_zero, show_offset=False)
    )
    return f"time from {series.time[0].day} {series.time[0]:%b %Y}"


def logarithmic(ax: Any, which: str = "y") -> None:
    """Make an axis logarithmic over whole decades, labelled without mathematical text."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    low, high = np.log10(getattr(ax, f"get_{which}lim")())
    ax.set(**{f"{which}lim": (10 ** np.floor(low), 10 ** np.ceil(high))})


def factor_axis(ax: Any) -> None:
    """Make the x axis logarithmic, with plain numbers at round multiples."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    multiples: tuple[float, ...] = (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8) if high < 4 * low else (1, 2, 5)
    if high > 30 * low:
        multiples = (1,)
    locator = MaxNLocator(4) if high < 2 * low else LogLocator(subs=multiples)
    ax.xaxis.set(major_locator=locator, minor_locator=NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def heatmap(ax: Any, table: pd.DataFrame, title: str, form: str = "{:.2f}", **colors: Any) -> None:
    """A table as coloured cells with their numbers."""
    image = ax.imshow(table.to_numpy(float), aspect="auto", **colors)
    for (row, column), value in np.ndenumerate(table.to_numpy(float)):
        if np.isfinite(value):
            is_dark = sum(image.to_rgba(value)[:3]) < 1.4
            ink = "white" if is_dark else BLACK
            look = {"ha": "center", "va": "center", "size": 6.5, "color": ink}
            ax.text(column, row, form.format(value), in_layout=False, **look)
    ax.set_xticks(range(table.shape[1]), table.columns, rotation=35, ha="right")
    ax.set_yticks(range(len(table)), table.index)
    ax.set_title(title)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def in_detail(series: Series) -> slice:
    """The steps to draw one by one: all, or of a long series those around its highest peak."""
    if len(series.time) <= _LONG:
        return slice(None)
    first = int(np.clip(peak(series) - _LONG // 6, 0, len(series.time) - _LONG // 2))
    return slice(first, first + _LONG // 2)


def in_stretches(series: Series) -> np.ndarray:
    """Where each stretch of a long series starts, for an overview; of a short one, every step."""
    steps = len(series.time)
    return np.arange(0, steps, 1 if steps <= _LONG else math.ceil(steps / 120))


def peak(series: Series) -> int:
    """The step of the highest measurement, or without any of the highest run."""
    runs = series.y[0] if len(series.y) else series.as_given
    return int(np.nanargmax(series.observed if series.is_measured else runs))


def line(ax: Any, series: Series, values: np.ndarray, **style: Any) -> None:
    if np.isfinite(values).any():
        ax.plot(series.time, values, marker="o" if len(values) < 4 else "", **style)


def lines(ax: Any, series: Series, runs: np.ndarray, color: str, label: str) -> None:
    """Many faint curves."""
    time = series.time
    x = dates.date2num(time) if isinstance(time, pd.DatetimeIndex) else np.asarray(time, float)
    if len(x) == 1:
        x, runs = x + [-0.4, 0.4], runs.repeat(2, axis=1)
    curves = np.stack(np.broadcast_arrays(x, runs), axis=-1)
    ax.add_collection(LineCollection(list(curves), colors=color, linewidths=0.5, alpha=0.3))
    ax.plot(time[:0], [], color=color, label=label)
    ax.autoscale_view()


def band(ax: Any, series: Series, lower: Any, upper: Any, **style: Any) -> None:
    ax.fill_between(
        series.time, lower, upper, linewidth=20 if len(series.time) == 1 else 0, **style
    )


def measured(ax: Any, series: Series, minus: np.ndarray | None = None, size: float = 0) -> None:
    """The measurements as dots, or their differences from a simulation."""
    if series.is_measured:
        label = "synthetic measurements" if series.synthetic else "measurements"
        label += "" if minus is None else " − simulator"
        values = series.observed if minus is None else series.observed - minus
        size = size or float(np.clip(60 / np.sqrt(np.isfinite(values).sum()), 2.2, 6))
        ax.plot(series.time, values, ".", color=BLACK, ms=size, mew=0, label=label)


def hydrograph(axes: Any, series: Series, draw: Callable[[Any, Series, Callable], None]) -> Any:
    """A series under its rain; a long one in detail, below the highest value of each stretch.

    `draw` gets axes, the part of the series to show, and a function that cuts arrays to that part.
    """
    steps, starts = in_detail(series), in_stretches(series)
    part = series.at(steps)
    is_long = len(series.time) > _LONG
    has_rain = bool(np.nansum(part.rain) > 0)
    heights = [height for height, shown in ((3, is_long), (1, has_rain), (4, True)) if shown]
    inches = 5.4 if is_long else 3.4
    axes = panels(axes, len(heights), height=inches / len(heights), height_ratios=heights)
    if is_long:

        def highest(values: Any) -> np.ndarray:
            return np.fmax.reduceat(np.asarray(values), starts, axis=-1)

        coarse = replace(series, time=series.time[starts], observed=highest(series.observed))
        draw(axes[0], coarse, highest)
        axes[0].axvspan(part.time[0], part.time[-1], color=ORANGE, alpha=0.3, label="shown below")
        title = f"the highest of every {starts[1]:,} steps"
        axes[0].set(xlabel=time_axis(axes[0], series), ylabel=series.label, title=title)
    if has_rain and len(axes) >= len(heights):
        band(axes[-2], part, 0, part.rain, color=SKY, step="pre")
        axes[-2].set(ylabel=f"rain\n[{part.rain_unit}]", ylim=(1.05 * np.nanmax(part.rain), 0))
        axes[-2].sharex(axes[-1])
        axes[-2].tick_params(labelbottom=False)
    draw(axes[-1], part, lambda values: np.asarray(values)[..., steps])
    axes[-1].set(xlabel=time_axis(axes[-1], part), ylabel=series.label)
    return finish(axes, series)


def words(name: str) -> str:
    """A parameter's name as it reads in a figure."""
    return str(name).replace("_", " ")
