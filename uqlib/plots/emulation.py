"""Figures of the principal components, the emulator's accuracy and the Sobol' indices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator
from scipy import stats

from uqlib.emulation.components import Components
from uqlib.emulation.polynomials import Basis
from uqlib.inference.series import Series
from uqlib.plots import style
from uqlib.plots.style import BLACK, BLUE, GREY, ORANGE, PALETTE, RED

_SHOWN = 9  # components

_ORDERS = {"total_order": ("total order", BLUE), "first_order": ("first order", ORANGE)}


def variance_kept(series: Series, components: Components, axes: Any = None) -> Any:
    """The variance left out by each number of components, and the share kept at each time."""
    axes = style.panels(axes, 2, 2, 2.4, width_ratios=[2, 3])
    kept = len(components.vectors)
    left = np.maximum(1 - np.cumsum(components.variance_ratio[: 2 * kept + 4]), 1e-12)
    count = np.arange(1, len(left) + 1)
    axes[0].plot(count, left, "o-", color=GREY, ms=3)
    axes[0].plot(count[:kept], left[:kept], "o", color=BLUE, ms=4, label=f"the {kept} kept")
    axes[0].axhline(0.01, color=BLACK, linestyle=":", label="the paper's cut at 99%")
    axes[0].set(xlabel="number of components", ylabel="share of the variance left out [-]")
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    style.logarithmic(axes[0])
    starts = style.in_stretches(series)
    lowest = np.fmin.reduceat(components.share_kept, starts)
    style.line(axes[1], replace(series, time=series.time[starts]), lowest, color=BLUE)
    if len(starts) < len(series.time):
        axes[1].set_title(f"the lowest of every {starts[1]:,} steps")
    axes[1].set(xlabel=style.time_axis(axes[1], series), ylabel="share of the variance kept [-]")
    return style.finish(axes, series)


def component_shapes(series: Series, components: Components, axes: Any = None) -> Any:
    """What one standard deviation of each leading component adds to the mean run."""
    series = series.at(steps := style.in_detail(series))
    shapes = (components.vectors * components.scores.std(axis=0)[:, None])[:_SHOWN, steps]
    axes = style.panels(axes, max(len(shapes), 1), 3, 1.3, sharex=True)
    for number, (ax, shape) in enumerate(zip(axes, shapes, strict=False)):
        ax.axhline(0, color=GREY, linewidth=0.5)
        style.line(ax, series, shape, color=BLUE)
        ax.set_title(f"component {number + 1}: {components.variance_ratio[number]:.2%}")
    return style.finish(axes, series, style.time_axis(axes[0], series), series.label)


def component_scores(series: Series, components: Components, axes: Any = None) -> Any:
    """Parallel coordinates: a line for each of up to 500 runs, through its components."""
    axes = style.panels(axes, height=2.5)
    scores = components.scores[:500, :_SHOWN]
    numbers = np.arange(1, scores.shape[1] + 1)
    axes[0].plot(numbers, scores.T, ".-", color=BLUE, alpha=0.25, linewidth=0.5, ms=2)
    unit = f" [{series.unit}]" if series.unit else ""
    axes[0].set(xticks=numbers, xlabel="principal component", ylabel=f"score{unit}")
    return style.finish(axes, series)


def polynomials(axes: Any = None) -> Any:
    """The first orthonormal polynomials of the four classical families."""
    families = {
        "Legendre (uniform)": stats.uniform(-1, 2),
        "Hermite (normal)": stats.norm(),
        "Laguerre (gamma)": stats.gamma(2),
        "Jacobi (beta)": stats.beta(2, 3),
    }
    axes = style.panels(axes, 4, 4, 1.8, sharey=True)
    for ax, (name, distribution) in zip(axes, families.items(), strict=True):
        x = np.linspace(distribution.ppf(0.001), distribution.ppf(0.999), 200)
        values = Basis({"x": distribution}).univariate(x[:, None], 4)[:, 0]
        ax.plot(x, values, label=[f"degree {degree}" for degree in range(5)])
        ax.set(title=name, ylim=(-3.2, 3.2))
    axes[0].set_ylabel("polynomial [-]")
    return style.finish(axes, xlabel="input [-]")


def component_errors(series: Series, table: pd.DataFrame, half: int, axes: Any = None) -> Any:
    """Relative leave-one-out errors by component (the index).

    `table` has those from all runs as "loo_error", those from `half` of them as "half_design", and
    may have columns of the paper's.
    """
    axes = style.panels(axes, height=2.4)
    labels = {"half_design": f"{half} runs", "loo_error": f"{len(series.x)} runs"}
    labels |= {column: column for column in table if "paper" in column}
    for (column, label), color in zip(labels.items(), PALETTE, strict=False):
        axes[0].plot(table[column].clip(lower=1e-16), "o-", color=color, ms=4, label=label)
    axes[0].set(xlabel="principal component", ylabel="relative leave-one-out error [-]")
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    style.logarithmic(axes[0])
    return style.finish(axes, series)


def held_out(
    series: Series, runs: np.ndarray, predictions: Mapping[str, np.ndarray], axes: Any = None
) -> Any:
    """The held-out runs of lowest and highest peak, and emulators' errors over all of them."""
    axes = style.panels(axes, 2, height=2, sharex=True, height_ratios=[3, 2])
    series = series.at(steps := style.in_detail(series))
    runs = runs[:, steps]
    predictions = {label: predicted[:, steps] for label, predicted in predictions.items()}
    shown = runs.max(axis=1).argsort()[[0, -1]]
    for row in shown:
        style.line(
            axes[0], series, runs[row], color="#C8C8C8", linewidth=3.5, label="held-out runs"
        )
    for (label, predicted), color in zip(predictions.items(), (RED, BLUE), strict=False):
        for row in shown:
            style.line(axes[0], series, predicted[row], color=color, linewidth=0.7, label=label)
        error = np.sqrt(np.mean((predicted - runs) ** 2, axis=0))
        style.line(axes[1], series, error, color=color, linewidth=0.8)
    unit = f" [{series.unit}]" if series.unit else ""
    axes[0].set_ylabel(series.label)
    axes[1].set(ylabel=f"RMSE of {len(runs)} runs{unit}", ylim=(0, None))
    return style.finish(axes, series, style.time_axis(axes[1], series))


def _leading(indices: xr.Dataset, count: int) -> xr.Dataset:
    """The indices of the inputs that matter most, in that order."""
    order = np.argsort(-indices["generalized_total_order"].fillna(0).values, kind="stable")
    return indices.isel(input=order[:count], other=order[:count], missing_dims="ignore")


def _in_stretches(series: Series, indices: xr.Dataset, values: np.ndarray) -> tuple[Any, Any]:
    """Indices over each stretch of a long series: their mean, weighted by the variance."""
    starts = style.in_stretches(series)
    weights = indices["variance"].values * np.isfinite(values)
    sums = [np.add.reduceat(v, starts, axis=-1) for v in (np.nan_to_num(values) * weights, weights)]
    with np.errstate(invalid="ignore"):
        return series.time[starts], sums[0] / sums[1]


def generalized_indices(series: Series, indices: xr.Dataset, axes: Any = None) -> Any:
    """Each input's share of the variance of the whole series, with its interval."""
    indices = _leading(indices, 20)
    rows = np.arange(indices.sizes["input"])
    axes = style.panels(axes, height=0.7 + 0.28 * len(rows))
    for shift, (name, (label, color)) in zip((-0.19, 0.19), _ORDERS.items(), strict=True):
        axes[0].barh(rows + shift, indices[f"generalized_{name}"], 0.38, color=color, label=label)
        if (interval := indices.get(f"generalized_{name}_interval")) is not None:
            axes[0].hlines(rows + shift, *interval.values, color=BLACK, label="90% interval")
    axes[0].set_yticks(rows, map(style.words, indices["input"].values))
    axes[0].set(
        xlabel="share of the variance over the whole series [-]", ylim=(len(rows) - 0.4, -0.6)
    )
    axes[0].set_xlim(0, None)
    return style.finish(axes, series)


def component_indices(series: Series, indices: xr.Dataset, axes: Any = None) -> Any:
    """First-order and total indices of each leading principal component."""
    indices = _leading(indices, 12).isel(component=slice(9))
    axes = style.panels(axes, 2, 2, 0.7 + 0.27 * indices.sizes["input"], sharey=True)
    for ax, name in zip(axes, reversed(_ORDERS), strict=True):
        if (values := indices[f"component_{name}"].values).size:
            names = list(map(style.words, indices["input"].values))
            table = pd.DataFrame(values, names, range(1, values.shape[1] + 1))
            style.heatmap(ax, table, "", vmin=0, vmax=1, cmap="Blues")
            ax.set_xticks(ax.get_xticks(), table.columns, rotation=0, ha="center")
        ax.set_title(f"{_ORDERS[name][0]} [-]")
    return style.finish(axes, series, "principal component")


def indices_over_time(series: Series, indices: xr.Dataset, axes: Any = None) -> Any:
    """The output's spread, and the indices of up to eleven leading inputs, at every time."""
    indices = _leading(indices, 11)
    axes = style.panels(axes, indices.sizes["input"] + 1, 3, 1.5, sharex=True)
    starts = style.in_stretches(series)
    variance = np.add.reduceat(indices["variance"].values, starts)
    sd = np.sqrt(variance / np.diff(starts, append=len(series.time)))
    style.band(axes[0], replace(series, time=series.time[starts]), 0, sd, color=GREY)
    unit = f" [{series.unit}]" if series.unit else ""
    axes[0].set(title="spread of the output", ylabel=f"√variance{unit}", ylim=(0, None))
    for ax, name in zip(axes[1:], indices["input"].values, strict=True):
        for order, (label, color) in _ORDERS.items():
            own = indices.sel(input=name)
            time, values = _in_stretches(series, indices, own[order].values)
            ax.plot(time, values, "o" if len(time) < 4 else "-", color=color, lw=0.8, label=label)
            if f"{order}_interval" in own:
                _, ends = _in_stretches(series, indices, own[f"{order}_interval"].values)
                ax.fill_between(time, *ends, color=color, alpha=0.3, lw=0, label=f"{label}, 90%")
        ax.set(title=style.words(name), ylim=(-0.02, 1.02), ylabel="index [-]")
    return style.finish(axes, series, style.time_axis(axes[0], series))


def interactions(series: Series, indices: xr.Dataset, axes: Any = None) -> Any:
    """Second-order indices over time, of the four pairs that matter most over the whole series."""
    indices = _leading(indices, 12)
    axes = style.panels(axes, height=2.5)
    names = indices["input"].values
    pairs = np.transpose(np.triu_indices(len(names), 1))
    second, variance = indices["second_order"].values, indices["variance"].values
    weights = [-np.nansum(second[i, j] * variance) for i, j in pairs]
    for (i, j), color in zip(pairs[np.argsort(weights)[:4]], PALETTE, strict=False):
        time, values = _in_stretches(series, indices, second[i, j])
        label = f"{style.words(names[i])} × {style.words(names[j])}"
        axes[0].plot(time, values, "o" if len(time) < 4 else "-", color=color, label=label)
    axes[0].set(ylabel="second-order index [-]", ylim=(0, None))
    return style.finish(axes, series, style.time_axis(axes[0], series))


def indices_overview(series: Mapping[str, Series], total: pd.Series, axes: Any = None) -> Any:
    """Generalized total indices, by (series, input): for each storm, or else for each gauge."""
    table = total.unstack().reindex(index=list(series))
    gauges = [s.gauge for s in series.values()]
    several_gauges = len(set(gauges)) > 1 and len(series) > 20
    if several_gauges:
        table = table.groupby(gauges, sort=False).mean()
    table = table[table.mean().nlargest(16).index]
    axes = style.panels(axes, height=1.4 + 0.22 * len(table))
    title = "total index, mean over the storms [-]" if several_gauges else "total index [-]"
    style.heatmap(axes[0], table.rename(columns=style.words), title, cmap="Blues", vmin=0, vmax=1)
    return style.finish(axes)
