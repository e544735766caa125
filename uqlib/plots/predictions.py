"""Figures of predictions and their scores, and of a sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlib.inference.series import Series
from uqlib.plots import style
from uqlib.plots.style import BLUE, GREY, PALE, RED, SKY

_MOST_HYDROGRAPHS = 12


def _side_by_side(
    axes: Any, series: Series, panels: Mapping[str, Any], draw: Callable[[Any, Any, slice], None]
) -> Any:
    """Call `draw` with axes and each of `panels`: on the whole series, and below on its peak."""
    count = len(panels)
    rows = 2 if len(series.time) >= 60 else 1
    axes = style.panels(axes, count * rows, count, 2.2, sharex="row", sharey="row")
    reach = min(len(series.time) // 16, 75)
    peak = style.peak(series)
    around = slice(max(peak - reach, 0), peak + reach + 1)
    for column, (title, content) in enumerate(panels.items()):
        for ax, shown in zip(axes[column::count], (style.in_detail(series), around), strict=False):
            draw(ax, content, shown)
            style.measured(ax, series.at(shown))
            ax.set_xlabel(style.time_axis(ax, series.at(shown)))
            ax.set_ylabel(series.label if column == 0 else "")
        axes[column].set_title(title)
    return style.finish(axes, series)


def ensembles(series: Series, runs: Mapping[str, Any], axes: Any = None) -> Any:
    """For each title, three sets of runs: at draws of the prior, of the posterior, at its mode."""

    def draw(ax: Any, runs: tuple[np.ndarray, ...], shown: slice) -> None:
        prior, posterior, modes = runs
        style.lines(ax, series.at(shown), prior[:, shown], GREY, "prior")
        style.lines(ax, series.at(shown), posterior[:, shown], SKY, "posterior")
        mode = modes[0, shown]
        style.line(ax, series.at(shown), mode, color=RED, linewidth=0.7, label="posterior mode")

    return _side_by_side(axes, series, runs, draw)


def discrepancy(
    series: Series, draws: np.ndarray, at_mode: np.ndarray, simulated: np.ndarray, axes: Any = None
) -> Any:
    """The discrepancy, among the differences between the measurements and the `simulated` mode.

    Each array is (points, times), and the mode is one point.
    """
    axes = style.panels(axes, height=2.6)
    ax = axes[0]
    steps = style.in_detail(series)
    part = series.at(steps)
    ends = np.quantile(draws[:, steps], [0.05, 0.95], axis=0)
    style.band(ax, part, *ends, color=PALE, label="90% of draws")
    style.line(ax, part, at_mode[0, steps], color=RED, label="discrepancy at the mode")
    style.measured(ax, part, minus=simulated[0, steps])
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.set(xlabel=style.time_axis(ax, part), ylabel=f"difference in {series.label}")
    return style.finish(axes, series)


def sigma_bands(series: Series, by_title: Mapping[str, np.ndarray], axes: Any = None) -> Any:
    """Corrected predictions at the mode, plus -3 to 3 standard deviations: each (7, times)."""

    def draw(ax: Any, whole: np.ndarray, shown: slice) -> None:
        part, bands = series.at(shown), whole[:, shown]
        for k, color in ((3, "#DCEBF5"), (2, PALE), (1, "#74B0D8")):
            style.band(ax, part, bands[3 - k], bands[3 + k], color=color, label=f"±{k}σ")
        style.line(ax, part, bands[3], color=RED, linewidth=0.7, label="corrected mode")

    return _side_by_side(axes, series, by_title, draw)


def predictive(series: Series, bands: Mapping[str, xr.Dataset], axes: Any = None) -> Any:
    """The posterior predictive band and median of each model, side by side."""

    def draw(ax: Any, band: xr.Dataset, shown: slice) -> None:
        lower, median, upper = (band[name].values[shown] for name in ("lower", "median", "upper"))
        style.band(ax, series.at(shown), lower, upper, color=PALE, label="90% band")
        style.line(ax, series.at(shown), median, color=BLUE, linewidth=0.7, label="median")

    titled = {f"{name}: holds {one.attrs['coverage_90']:.0%}": one for name, one in bands.items()}
    return _side_by_side(axes, series, titled, draw)


def calibrated(series: Series, prediction: xr.Dataset, axes: Any = None) -> Any:
    """The model before and after calibration, with the predictive band, under the rain."""

    def draw(ax: Any, part: Series, cut: Callable) -> None:
        ends = cut(prediction["lower"]), cut(prediction["upper"])
        style.band(ax, part, *ends, color=PALE, label="90% band")
        style.line(ax, part, cut(series.as_given), color=GREY, ls="--", label="model as given")
        style.line(ax, part, cut(prediction["calibrated"]), color=RED, label="calibrated model")
        style.measured(ax, part)

    return style.hydrograph(axes, series, draw)


def sweep(table: pd.DataFrame, axes: Any = None) -> Any:
    """A panel for each kind of result in a sweep's table, with a mark for each point."""
    good = table[table["error"] == ""]
    kinds: dict[str, list[str]] = {}
    for column in good.dropna(axis=1, how="all"):
        if ": " in column:
            kinds.setdefault(column.partition(": ")[0], []).append(column)
    kinds = kinds or {"new runs": ["new runs"]}
    heights = [2 + min(len(columns), 20) for columns in kinds.values()]
    axes = style.panels(
        axes, len(kinds), height=0.2 * np.mean(heights) + 0.2, height_ratios=heights
    )
    for ax, (kind, columns) in zip(axes, kinds.items(), strict=True):
        rows = np.arange(len(columns[:20]))
        for number, (label, point) in enumerate(good.iterrows()):
            marker = "osD^v<>P"[number // 6 % 8]
            shift = 0.5 * (number + 0.5) / len(good) - 0.25
            ax.plot(point[columns[:20]].astype(float), rows + shift, marker, ms=4, label=label)
        ax.set_yticks(rows, [style.words(column.partition(": ")[2]) for column in columns[:20]])
        ax.set(xlabel=kind, ylim=(len(rows) - 0.5, -0.5))
        if kind == "leave-one-out error":
            style.logarithmic(ax, "x")
        elif kind.startswith(("components", "emulator")):
            ax.set_xlim(0, 1.1 * ax.get_xlim()[1])
    return style.finish(axes)


def calibrated_overview(
    series: Mapping[str, Series], predictions: Mapping[str, xr.Dataset], axes: Any = None
) -> Any:
    """A small hydrograph with its band for 12 series: validation storms, and then the highest."""
    ranked = sorted(series.values(), key=lambda s: (s.use != "validation", -s.peak))
    names = {s.name for s in ranked[:_MOST_HYDROGRAPHS]}
    shown = [s for s in series.values() if s.name in names]
    axes = style.panels(axes, len(shown), 4, 1.25)
    for ax, whole in zip(axes, shown, strict=False):
        steps = style.in_detail(whole)
        part, prediction = whole.at(steps), predictions[whole.name].isel(time=steps)
        ends = prediction["lower"], prediction["upper"]
        style.band(ax, part, *ends, color=PALE, label="90% band")
        run = prediction["calibrated"].values
        style.line(ax, part, run, color=RED, linewidth=0.7, label="calibrated model")
        style.measured(ax, part, size=1.5)
        ax.set_title(f"{whole.name}\n{whole.use}", size=6.5)
        ax.set(xticks=[], xlabel=_duration(part), ylabel=f"[{part.unit}]" if part.unit else "")
    return style.finish(axes)


def _duration(series: Series) -> str:
    if isinstance(series.time, pd.DatetimeIndex):
        return f"time, {np.ptp(series.elapsed) / 60:.3g} h in all"
    length = f"{np.ptp(series.elapsed):.3g} {series.time_unit}".strip()
    return f"time, {length} in all"
