"""Figures of predictions, and of a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlib.plots import style
from uqlib.plots.style import BLUE, GREY, RED, SKY
from uqlib.study.records import Series


def _side_by_side(axes: Any, series: Series, titles: Any) -> Any:
    axes = style.panels(axes, len(titles), len(titles), 2.7, sharex=True, sharey=True)
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xlabel=style.time_axis(ax, series))
    axes[0].set_ylabel(series.label)
    return axes


def ensembles(series: Series, fits: Mapping[str, Any], axes: Any = None) -> Any:
    """The simulator at 100 draws of the prior and of each fit's posterior, and at its mode."""
    axes = _side_by_side(axes, series, fits)
    for ax, fit in zip(axes, fits.values(), strict=True):
        prior = fit.posterior.sample_prior(100, np.random.default_rng(0))
        for label, theta, color in (("prior", prior, GREY), ("posterior", fit.theta(100), SKY)):
            style.lines(ax, series, fit.posterior.simulate(theta, series.name), color, label)
        mode = fit.posterior.simulate(fit.mode, series.name)[0]
        style.line(ax, series, mode, color=RED, linewidth=0.7, label="posterior mode")
        style.measured(ax, series)
    return style.finish(axes, series)


def discrepancy(series: Series, fit: Any, axes: Any = None) -> Any:
    """A fit's discrepancy, among the differences between measurements and simulator."""
    axes = style.panels(axes, height=2.6)
    draws = fit.posterior.discrepancy(fit.theta(100), series.name)
    style.band(
        axes[0], series, *np.quantile(draws, [0.05, 0.95], axis=0), color=SKY, label="90% of draws"
    )
    mode = fit.posterior.discrepancy(fit.mode, series.name)[0]
    style.line(axes[0], series, mode, color=RED, label="discrepancy at the mode")
    style.measured(axes[0], series, minus=fit.posterior.simulate(fit.mode, series.name)[0])
    axes[0].axhline(0, color=GREY, linewidth=0.5)
    axes[0].set(xlabel=style.time_axis(axes[0], series), ylabel=f"difference in {series.label}")
    return style.finish(axes, series)


def sigma_bands(series: Series, fits: Mapping[str, Any], axes: Any = None) -> Any:
    """Each fit's corrected prediction at its mode, with one, two and three standard deviations."""
    axes = _side_by_side(axes, series, fits)
    for ax, fit in zip(axes, fits.values(), strict=True):
        bands = fit.sigma_bands(series)
        for k, color in ((3, "#DCEBF5"), (2, "#ACD0E8"), (1, "#74B0D8")):
            style.band(ax, series, bands[3 - k], bands[3 + k], color=color, label=f"±{k}σ")
        style.line(ax, series, bands[3], color=RED, linewidth=0.7, label="corrected prediction")
        style.measured(ax, series)
    return style.finish(axes, series)


def _predictive_band(ax: Any, series: Series, prediction: xr.Dataset) -> None:
    label = "90% band"
    style.band(
        ax,
        series,
        prediction["lower"].values,
        prediction["upper"].values,
        color="#ACD0E8",
        label=label,
    )
    style.measured(ax, series)


def predictive(series: Series, predictions: Mapping[str, xr.Dataset], axes: Any = None) -> Any:
    """The posterior predictive band and median of each model, side by side."""
    titles = [f"{name}: holds {one.attrs['coverage_90']:.0%}" for name, one in predictions.items()]
    axes = _side_by_side(axes, series, titles)
    for ax, prediction in zip(axes, predictions.values(), strict=True):
        _predictive_band(ax, series, prediction)
        style.line(
            ax, series, prediction["median"].values, color=BLUE, linewidth=0.7, label="median"
        )
    return style.finish(axes, series)


def calibrated(series: Series, prediction: xr.Dataset, axes: Any = None) -> Any:
    """The model before and after calibration, with the predictive band, under the rain."""
    axes = style.under_rain(axes, series)
    _predictive_band(axes[-1], series, prediction)
    style.line(
        axes[-1], series, series.as_given, color=GREY, linestyle="--", label="model as given"
    )
    style.line(
        axes[-1], series, prediction["calibrated"].values, color=RED, label="calibrated model"
    )
    return style.finish(axes, series)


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
    return style.finish(axes)
