"""Figures of posterior draws and of the checks on them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from uqlib.calibration.diagnostics import as_dataset, thin
from uqlib.inference.series import Series
from uqlib.plots import style
from uqlib.plots.style import BLACK, BLUE, GREY, PALE, PALETTE, RED

_MOST_PANELS = 40
_MOST_TRACES = 16
_MOST_IN_PAIRS = 5


def _label(name: str, units: Mapping[str, str]) -> str:
    return style.words(name) + (f" [{units[name]}]" if units.get(name) else "")


def _on_log_scale(prior: Any) -> bool:
    family = getattr(getattr(prior, "dist", None), "name", "")
    return family in ("loguniform", "bounded_lognormal")


def _prior_curve(ax: Any, prior: Any, left: float, right: float, **line: Any) -> None:
    """The density for each unit of the axis, which on a log scale is the logarithm."""
    if _on_log_scale(prior):
        x = np.geomspace(left, right, 200)
        ax.plot(x, x * prior.pdf(x), label="prior", **line)
    else:
        x = np.linspace(left, right, 200)
        ax.plot(x, prior.pdf(x), label="prior", **line)
    ax.set(xlim=(left, right), yticks=[])
    if _on_log_scale(prior):
        style.factor_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=4)


def priors(
    distributions: Mapping[str, Any],
    units: Mapping[str, str],
    given: Mapping[str, float],
    axes: Any = None,
) -> Any:
    """Each prior's density, with the value in the model as `given` where there is one."""
    axes = style.panels(axes, min(len(distributions), _MOST_PANELS), 4, 1.1)
    for ax, (name, prior) in zip(axes, distributions.items(), strict=False):
        ends = np.where(np.isfinite(prior.support()), prior.support(), prior.ppf([0.002, 0.99]))
        _prior_curve(ax, prior, *ends, color=BLUE)
        if name in given:
            ax.axvline(given[name], color=GREY, linestyle="--", label="model as given")
        ax.set(xlabel=_label(name, units), ylim=(0, 1.1 * ax.get_ylim()[1]))
    return style.finish(axes, ylabel="probability density")


def prior_predictive(series: Series, ensemble: np.ndarray, axes: Any = None) -> Any:
    """The measurements among draws of what the priors and the error model expect."""

    def draw(ax: Any, part: Series, cut: Callable) -> None:
        ends = np.quantile(ensemble, [0.01, 0.99], axis=0)
        style.band(ax, part, *cut(ends), color=PALE, label="98% of what the priors expect")
        style.line(ax, part, cut(ensemble[0]), color=BLUE, linewidth=0.5, label="one such draw")
        style.measured(ax, part)

    return style.hydrograph(axes, series, draw)


def refinement(progress: pd.DataFrame, enough: float, axes: Any = None) -> Any:
    """The rounds of added runs against the engine runs spent."""
    axes = style.panels(axes, 2, 2, 2, sharex=True)
    errors = progress.drop(columns="best NSE").clip(1e-12, 1e3)
    axes[0].plot(errors.index, errors.to_numpy(), "o-", label=list(errors))
    axes[0].axhline(enough, color=RED, ls=":", label="enough")
    axes[0].set_ylabel("error at new runs [-]")
    style.logarithmic(axes[0])
    axes[1].plot(progress["best NSE"], "o-", color=BLACK)
    axes[1].set(ylabel="NSE of the best run [-]", xticks=progress.index)
    return style.finish(axes, xlabel="engine runs for each event")


def traces(draws: Any, units: Mapping[str, str], axes: Any = None) -> Any:
    """Four chains of each of the first 16 unknowns, after warm-up."""
    data = as_dataset(draws)
    data = data.isel(chain=slice(4), draw=slice(None, None, -(-data.sizes["draw"] // 250)))
    columns = 4 if len(data) > 9 else 3
    axes = style.panels(axes, min(len(data), _MOST_TRACES), columns, 1.1, sharex=True)
    for ax, name in zip(axes, map(str, data), strict=False):
        labels = [f"chain {number + 1}" for number in range(data.sizes["chain"])]
        ax.plot(data["draw"], data[name].values.T, linewidth=0.4, label=labels)
        ax.set_title(_label(name, units))
    return style.finish(axes, xlabel="draw")


def marginals(
    draws: Mapping[str, Any],
    priors: Mapping[str, Any],
    units: Mapping[str, str],
    truth: Mapping[str, float] | None = None,
    axes: Any = None,
) -> Any:
    """Each prior with the histograms of several sets of draws, by label; the first is filled.

    Histograms put no mass beyond a bound, as a smoothed density would.
    """
    sets = {label: as_dataset(one) for label, one in draws.items()}
    columns = 3 if len(priors) in (5, 6, 9) else 4
    axes = style.panels(axes, min(len(priors), _MOST_PANELS), columns, 1.4)
    for ax, (name, prior) in zip(axes, priors.items(), strict=False):
        forward, back = (np.log, np.exp) if _on_log_scale(prior) else (np.asarray, np.asarray)
        shown = []  # the ends of all that the panel must hold, on its scale
        for (label, data), color in zip(sets.items(), PALETTE, strict=False):
            if name in data:
                density, edges = _histogram(forward(data[name].values.ravel()))
                ax.stairs(density, back(edges), color=color, label=label, linewidth=1, zorder=3)
                if color == BLUE:
                    ax.stairs(density, back(edges), color=color, fill=True, alpha=0.25)
                shown += [edges[0], edges[-1]]
        if truth and name in truth:
            ax.axvline(truth[name], color=BLACK, linestyle="--", label="synthetic truth", zorder=4)
            shown.append(forward(truth[name]))
        left, right = forward(prior.support())
        span = max(shown) - min(shown)
        if not span > (right - left) / 5:  # zoom in on a narrow posterior
            left, right = max(left, min(shown) - span / 4), min(right, max(shown) + span / 4)
        _prior_curve(ax, prior, *back([left, right]), color=GREY)
        ax.set_xlabel(_label(name, units))
    return style.finish(axes, ylabel="probability density")


def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density and the edges of its bins, without the farthest thousandth of the values."""
    low, high = np.quantile(values, [0.0005, 0.9995])
    bins = 30 if len(values) > 5000 else 15
    edges = np.linspace(low, np.nextafter(high, np.inf), bins + 1)
    return np.histogram(values, edges)[0] / len(values) / (np.ptp(edges) / bins), edges


def pairs(draws: Any, priors: Mapping[str, Any], units: Mapping[str, str], axes: Any = None) -> Any:
    """Joint draws of each pair among the five of `priors` that trade off most against others."""
    points = pd.DataFrame(thin(draws, 1500), columns=list(as_dataset(draws)))
    names = list(priors)
    if len(names) > _MOST_IN_PAIRS:
        ties = points[names].corr("spearman").abs().fillna(0) - np.eye(len(names))
        closest = ties.max().nlargest(_MOST_IN_PAIRS).index
        names = [name for name in names if name in closest]
    if len(names) == 1:  # then it is shown against an error parameter, or else against itself
        names.append(next((name for name in points if name not in names), names[0]))
    size = len(names) - 1
    axes = style.panels(axes, size**2, size, min(5.6 / size, 3), sharex="col", sharey="row")
    for (row, column), ax in np.ndenumerate(axes.reshape(size, size)):
        if column > row:
            ax.remove()
            continue
        across, up = names[column], names[row + 1]
        ax.plot(points[across], points[up], ".", ms=1.5, mew=0, alpha=0.4)
        ax.locator_params(nbins=3)
        if row == size - 1:
            ax.set_xlabel(_label(across, units))
        if column == 0:
            ax.set_ylabel(_label(up, units).replace(" ", "\n", 1))
    axes[0].figure.align_labels()
    return axes[:1]


def residuals(series: Series, innovations: Mapping[str, np.ndarray], axes: Any = None) -> Any:
    """Standardized one-step errors under each error model: unit white noise if the model fits."""
    axes = style.panels(axes, 4, 2, 1.9)
    fewest = min(np.isfinite(errors).sum() for errors in innovations.values()) or 1
    for (label, errors), color in zip(innovations.items(), PALETTE, strict=False):
        dots = {"color": color, "s": 4, "linewidth": 0, "alpha": 0.7}
        seen = np.isfinite(series.observed) & np.isfinite(errors)
        few = slice(None, None, -(-int(seen.sum()) // 2000) or 1)
        z = errors[seen]
        axes[0].scatter(series.time[seen][few], z[few], **dots)
        axes[1].scatter(series.observed[seen][few], z[few], **dots)
        lags = np.arange(1, min(31, len(z)))
        correlation = [z[lag:] @ z[:-lag] / (z @ z or 1) for lag in lags]
        axes[2].plot(lags, correlation, "o-", color=color, ms=2.5, label=label)
        expected = stats.norm.ppf((np.arange(len(z)) + 0.5) / len(z))
        axes[3].scatter(expected[few], np.sort(z)[few], **dots)
    axes[2].axhspan(*np.array([-2, 2]) / np.sqrt(fewest), color=GREY, alpha=0.3, linewidth=0)
    axes[3].axline((0, 0), slope=1, color=BLACK, linewidth=0.6)
    axes[0].set(xlabel=style.time_axis(axes[0], series), ylabel="standardized error [-]")
    origin = "synthetic measured" if series.synthetic else "measured"
    axes[1].set(xlabel=f"{origin} {series.label}", ylabel="standardized error [-]")
    axes[2].set(xlabel="lag [measurements, or blocks of them]", ylabel="autocorrelation [-]")
    axes[3].set(xlabel="normal quantile [-]", ylabel="standardized error [-]")
    return style.finish(axes, series)


def storm_factors(factors: pd.DataFrame, fresh: np.ndarray, axes: Any = None) -> Any:
    """Draws of each storm's factor, (draws, storms), beside `fresh` ones for a storm to come."""
    axes = style.panels(axes, height=0.8 + 0.2 * factors.shape[1])
    ax, rows = axes[0], np.arange(factors.shape[1])
    low, median, high = factors.quantile([0.05, 0.5, 0.95]).to_numpy()
    ax.axvspan(*np.quantile(fresh, [0.05, 0.95]), color=PALE, label="90% of the storms to come")
    ax.axvline(1, color=GREY, linewidth=0.6)
    ax.hlines(rows, low, high, color=BLUE)
    ax.plot(median, rows, "o", color=BLUE, ms=3.5, label="fitted storm, with its 90% interval")
    ax.set_yticks(rows, factors.columns)
    ax.set(xlabel="the storm's factor [-]", ylim=(len(rows) - 0.5, -0.5))
    style.factor_axis(ax)
    return style.finish(axes)


def pulls(shifts: pd.DataFrame, axes: Any = None) -> Any:
    """How far each storm (the rows) moves each parameter, in posterior standard deviations.

    Of many storms or parameters, it shows the 16 of each with the largest shifts.
    """
    is_shown = shifts.abs().max(axis=1).rank(method="first", ascending=False) <= 16
    shifts = shifts.loc[is_shown, shifts.abs().max().nlargest(16).index]
    axes = style.panels(axes, height=1.4 + 0.22 * len(shifts))
    title = "how far the storm moves the parameter [posterior sd]"
    table = shifts.rename(columns=style.words)
    style.heatmap(axes[0], table, title, "{:+z.1f}", cmap="RdBu_r", vmin=-4, vmax=4)
    return style.finish(axes)
