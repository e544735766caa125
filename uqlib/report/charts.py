"""Where the lines and labels of the report's small figures go. parts.html writes them as SVG.

A survey may have a hundred series, and the dots link to their storms. docs/results.md has sizes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqlib.inference.series import Series
from uqlib.screening.storms import stretches

_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440)  # between the ticks of a date axis
_ALL_COLUMNS = 24_000  # that all hydrographs of a report share


@dataclass(frozen=True)
class Curves:
    """A series with the calibrated run and the band: NaN where unknown."""

    series: Series
    anchor: str  # the id of its figure in the page
    calibrated: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Total:
    """A peak or a volume, over the steps that were measured."""

    name: str
    unit: str
    curves: Curves = field(repr=False)
    is_missed: bool  # whether it misses its limit
    measured: float
    calibrated: float
    as_given: float


class Label(NamedTuple):
    x: float
    y: float
    text: str
    style: str = ""  # its CSS classes


class Dot(NamedTuple):
    x: float
    y: float
    title: str
    style: str
    link: str


@dataclass
class Chart:
    """A figure in whole units, about two to a pixel, with y running downwards."""

    title: str
    width: int
    height: int
    paths: dict[str, str] = field(default_factory=dict)  # by CSS class, in the order of drawing
    dots: list[Dot] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)


@dataclass(frozen=True)
class Ruler:
    """The values from `low` to `high`, laid out from `first` to `last`."""

    low: float
    high: float
    first: float
    last: float

    @classmethod
    def around(cls, values: np.ndarray, first: float, last: float) -> "Ruler":
        """An axis with a little room above the values, and with 0 unless they lie far from it."""
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        room = 0.05 * ((high - low) or abs(high) or 1.0)
        starts_at_zero = 0 <= low <= 0.8 * high
        return cls(0.0 if starts_at_zero else low - room, high + room, first, last)

    def at(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - self.low) / ((self.high - self.low) or 1.0)
        return np.round(self.first + share * (self.last - self.first))

    def within(self, values: np.ndarray) -> np.ndarray:
        """The same, but NaN for values beyond the axis."""
        return np.where((self.low <= values) & (values <= self.high), self.at(values), np.nan)

    def ticks(self) -> dict[float, str]:
        """Two to five round values, by their places."""
        step = _round_step((self.high - self.low) / 4.5)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return {float(self.at(value)): f"{value:z,.7g}" for value in values}


def _with_near(values: np.ndarray, as_given: np.ndarray) -> np.ndarray:
    """What an axis must hold. A calibrated model would vanish below one that was far too high."""
    known = values[np.isfinite(values)]
    ceiling = known.max() + 2 * np.abs(known).max() if len(known) and known.any() else np.inf
    return np.r_[known, np.minimum(as_given, ceiling)]


def _round_step(least: float) -> float:
    """The smallest of 1, 2, 5, 10, 20 and so on that is at least that."""
    power = 10.0 ** math.floor(math.log10(least or 1.0))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


def path(x: np.ndarray, y: np.ndarray) -> str:
    """A line through points, broken where y is NaN. Steps are shorter to write than places."""
    parts = []
    for first, stop in stretches(np.isfinite(y)):
        points = np.column_stack([x[first:stop], y[first:stop]]).astype(int)
        steps = np.diff(points, axis=0)
        moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())) or "0 0"
        parts.append(f"M{points[0, 0]} {points[0, 1]}l{moves}".replace(" -", "-"))
    return "".join(parts)


def hydrograph(curves: Curves, among: int) -> Chart:
    """One series under its rain. The more figures it is `among`, the fewer points it keeps."""
    s = curves.series
    columns = int(np.clip(_ALL_COLUMNS / among, 40, 250))
    chart = Chart(f"{s.label} at {s.gauge} in {s.event}", 640, 380)
    lines = {"given": s.as_given, "calibrated": curves.calibrated, "measured": s.observed}
    shown = np.concatenate([s.observed, curves.calibrated, curves.lower, curves.upper])
    elapsed = s.elapsed
    x = Ruler(elapsed[0], elapsed[-1], 96, 610)
    y = Ruler.around(_with_near(shown, s.as_given), 316, 84)
    _frame(chart, x, y, _time_ticks(s.time, x), y.ticks())
    chart.labels.append(Label(18, 200, s.label, "middle upright"))
    chart.labels.append(Label(353, 372, _time_label(s.time, s.time_unit), "middle"))

    places = x.at(elapsed)
    edges = np.linspace(0, len(places), min(columns, len(places)) + 1).astype(int)
    starts = edges[:-1]
    middles = places[(starts + edges[1:]) // 2]
    if np.isfinite(curves.lower + curves.upper).all():
        upper = np.maximum.reduceat(curves.upper, starts)
        lower = np.minimum.reduceat(curves.lower, starts)
        outline = y.at(np.r_[upper, lower[::-1]])
        chart.paths["band"] = path(np.r_[middles, middles[::-1]], outline) + "z"
    rain = np.nan_to_num(s.rain)
    if rain.max() > 0:
        depths = Ruler(0, rain.max(), 26, 78).at(np.r_[0, np.maximum.reduceat(rain, starts), 0])
        chart.paths["rain"] = path(np.r_[x.first, middles, x.last], depths) + "z"
        chart.labels.append(
            Label(x.last, 19, f"rain, from 0 to {rain.max():.3g} {s.rain_unit}", "end")
        )
    for style, values in lines.items():
        chart.paths[style] = _line(places, y.within(values), starts)
    return chart


def _line(x: np.ndarray, y: np.ndarray, starts: np.ndarray) -> str:
    """Each column's lowest and highest point, so that no peak is lost, with gaps left open."""
    known = np.flatnonzero(np.isfinite(y))
    if len(known) < 2:
        return path(x, y)
    column = np.searchsorted(starts, known, side="right")
    by_height = known[np.lexsort((y[known], column))]
    is_last = np.r_[np.diff(column) > 0, True]
    kept = np.sort(by_height[is_last | np.roll(is_last, 1)])
    # A logger that is coarser than the model leaves no gaps, and neither do those too short to see.
    spacing = np.diff(known)
    is_gap = spacing > max(1.75 * np.median(spacing), 2 * len(x) / len(starts) - 1)
    before, after = known[:-1][is_gap], known[1:][is_gap]
    kept = np.unique(np.r_[known[0], kept, before, before + 1, after, known[-1]])
    return path(x[kept], y[kept])


def _time_ticks(time: pd.Index, x: Ruler) -> dict[float, str]:
    if not isinstance(time, pd.DatetimeIndex):
        return x.ticks()
    least = (x.high - x.low) / 4.5
    step = next((step for step in _MINUTES if step >= least), 1440 * math.ceil(least / 1440))
    first = time[0].ceil(f"{min(step, 1440)}min")
    minutes = np.arange((first - time[0]).total_seconds() / 60, x.high + 1e-6, step)
    times = [first + timedelta(minutes=step * count) for count in range(len(minutes))]
    texts = [f"{one.day} {one:%b}" if one == one.normalize() else f"{one:%H:%M}" for one in times]
    return dict(zip(x.at(minutes).tolist(), texts, strict=True))


def _time_label(time: pd.Index, unit: str) -> str:
    if isinstance(time, pd.DatetimeIndex):
        return f"time, from {time[0]:%Y-%m-%d %H:%M}"
    return f"time [{unit}]" if unit else "time"


def one_to_one(totals: Sequence[Total], allowed: Sequence[np.ndarray]) -> Chart:
    """Modelled against measured peaks or volumes of one gauge.

    `allowed` has the slope and the intercept of the lines between which the limit is met.
    """
    name, unit = totals[0].name, f" [{totals[0].unit}]" if totals[0].unit else ""
    chart = Chart(f"modelled against measured {name}", 640, 560)
    values = np.array([(one.measured, one.calibrated, one.as_given) for one in totals])
    at_limits = [np.polyval(line, values[:, 0]) for line in allowed]
    shown = np.concatenate([values[:, 0], values[:, 1], *at_limits])
    x = Ruler.around(_with_near(shown, values[:, 2]), 130, 600)
    y = Ruler(x.low, x.high, 490, 20)
    _frame(chart, x, y, x.ticks(), y.ticks())
    source = "synthetic" if totals[0].curves.series.synthetic else "measured"
    chart.labels.append(Label(365, 550, f"{source} {name}{unit}", "middle"))
    chart.labels.append(Label(18, 255, f"modelled {name}{unit}", "middle upright"))
    along = np.linspace(x.low, x.high, 60)
    if allowed:
        low, high = (np.clip(np.polyval(line, along), x.low, x.high) for line in allowed)
        outline = y.at(np.r_[low, high[::-1]])
        chart.paths["allowed"] = path(x.at(np.r_[along, along[::-1]]), outline) + "z"
    chart.paths["equal"] = path(x.at(along[[0, -1]]), y.at(along[[0, -1]]))
    crosses = np.column_stack([x.at(values[:, 0]), y.within(values[:, 2])])
    crosses = crosses[np.isfinite(crosses[:, 1])].astype(int)
    chart.paths["given"] = "".join(f"M{a - 6} {b}h12m-6-6v12" for a, b in crosses)
    for one in totals:
        s = one.curves.series
        style = f"{s.use} missed" if one.is_missed else s.use
        place = float(x.at(one.measured)), float(y.at(one.calibrated))
        chart.dots.append(Dot(*place, s.event, style, one.curves.anchor))
    return chart


def size_curve(rows: Sequence[dict[str, Any]], answer: dict[str, Any]) -> Chart:
    """The probability of meeting the criteria against the sizes tried, and the one asked for."""
    chart = Chart(f"probability of meeting the criteria against the {answer['what']}", 640, 380)
    table = pd.DataFrame(rows)
    x, y = Ruler.around(table["size"].to_numpy(), 96, 600), Ruler(0, 1, 316, 20)
    _frame(chart, x, y, x.ticks(), {float(y.at(p)): f"{p:.0%}" for p in np.linspace(0, 1, 5)})
    unit = f" [{answer['unit']}]" if answer["unit"] else ""
    chart.labels.append(Label(348, 372, answer["what"] + unit, "middle"))
    chart.labels.append(Label(18, 170, "chance of meeting the criteria", "middle upright"))
    places = x.at(table["size"])
    outline = y.at(np.r_[table["p_met_high"], table["p_met_low"][::-1]])
    chart.paths["band"] = path(np.r_[places, places[::-1]], outline) + "z"
    chart.paths["given"] = f"M{x.first} {y.at(answer['probability']):g}H{x.last}"
    chart.paths["calibrated"] = path(places, y.at(table["p_met"]))
    for place, row in zip(places, rows, strict=True):
        style = "chosen" if row["chosen"] else "tried"
        chart.dots.append(Dot(place, float(y.at(row["p_met"])), f"{row['size']:g}", style, "sizes"))
    return chart


def _frame(
    chart: Chart, x: Ruler, y: Ruler, across: dict[float, str], up: dict[float, str]
) -> None:
    chart.paths["grid"] = "".join(f"M{x.first} {place:g}H{x.last}" for place in up)
    ticks = "".join(f"M{place:g} {y.first}v7" for place in across)
    chart.paths["axes"] = f"M{x.first} {y.last}V{y.first}H{x.last}{ticks}"
    chart.labels += [Label(place, y.first + 28, text, "middle") for place, text in across.items()]
    chart.labels += [Label(x.first - 8, place + 7, text, "end") for place, text in up.items()]
