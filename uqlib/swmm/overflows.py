"""Overflows: where a network has them, and how their discharges are counted as spills."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from uqlib.measurements.units import convert
from uqlib.runs.results import Statistic, Trace
from uqlib.swmm.draft import Draft
from uqlib.swmm.gauges import Gauge, inlet_heights, signed_gauge
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.text import EPOCH, Row, folded, upper

_LEAST_FLOW = 0.001  # in cfs. Below it the engine's own report takes an outfall for dry.
_RAISED = 0.01  # in m or ft, above a node's lowest way out
_SECOND = 1 / 3600
_WEEK = 7 * 24
WATCHED = ("spills", "hours")  # what a monitor measures


def in_hours(moments: Any) -> Any:
    """The clock on which spills are counted."""
    return (np.asarray(moments, "M8[us]") - np.datetime64(EPOCH, "us")) / np.timedelta64(1, "h")


class Monitor(NamedTuple):
    """What was measured at an overflow. Each has a row for each start and stop, `in_hours`."""

    discharges: np.ndarray
    watched: np.ndarray  # when the monitor worked

    def within(self, spans: np.ndarray) -> "Monitor":
        """As if it had worked only in some spans, which are starts and stops in order."""
        parts = (np.vstack([own.clip(*span) for span in spans]) for own in self)
        return Monitor(*(rows[rows[:, 1] > rows[:, 0]] for rows in parts))

    def amounts(self, dry_gap: float | None, edges: np.ndarray) -> dict[str, np.ndarray]:
        """Between each edge and the next: the "days" watched, the "spills" and the "hours"."""
        spans = list(pairwise(edges))
        discharges, watched = self.within(edges[None, [0, -1]])
        return {
            "days": np.array([np.diff(watched.clip(*span)).sum() / 24 for span in spans]),
            "spills": np.histogram(spill_starts(discharges, dry_gap), edges - _SECOND)[0],
            "hours": np.array([np.diff(discharges.clip(*span)).sum() for span in spans]),
        }


@dataclass(frozen=True)
class Overflow:
    """A link, or an outfall, whose flow is a spill."""

    name: str
    link: str | None = None
    node: str | None = None
    dry_gap: float | None = None  # the hours that part two spills; None for the 12/24 rule
    threshold: float | None = None  # the flow that a discharge must exceed
    monitor: Monitor | None = None

    @property
    def place(self) -> tuple[str, str]:
        return ("link", self.link) if self.link else ("node", str(self.node))

    @property
    def rule(self) -> str:
        return f"dry gap of {self.dry_gap:g} h" if self.dry_gap else "12/24"

    def lies_in(self, model: Model) -> bool:
        kind, name = self.place
        return folded(name) in map(folded, model.names(kind))

    def question(self, model: Model) -> tuple[str, int, int, float]:
        """What `engine` must know."""
        gauge = signed_gauge(model, Gauge("overflow", self.link, self.node))
        kind, token = gauge.part(model)
        index = [row.tokens[0] for row in model.objects(kind)].index(token)
        least = self.threshold or float(convert(_LEAST_FLOW, "cfs", model.flow_unit))
        return kind, index, -1 if gauge.reverse else 1, least

    def label(self, model: Model) -> str:
        """The name of its discharges in the run store. They serve every rule."""
        kind, name = self.place
        return f"{kind} {upper(model.find(kind, name))}, discharges above {self.threshold or 0:g}"


def spill_starts(discharges: np.ndarray, dry_gap: float | None) -> np.ndarray:
    """When each spill begins, from the starts and stops of discharges, in order and in hours.

    By the 12/24 rule, discharge in the first 12 hours is one spill, and each later block of 24
    hours with any discharge is one more. After a block without any, the next discharge starts anew.
    """
    starts, stops = discharges[:, 0], discharges[:, 1]
    if dry_gap:
        return starts[starts - np.append(-np.inf, stops[:-1]) > dry_gap - _SECOND]
    spills = []
    block_end = -np.inf
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        if start > block_end + 24 - _SECOND:
            spills.append(start)
            block_end = start + 12
        while stop > block_end + _SECOND:
            spills.append(max(start, block_end))
            block_end += 24
    return np.array(spills)


def calendar_years(first: datetime, last: datetime) -> dict[int, np.ndarray]:
    """When each year of a period begins and ends within it, `in_hours`."""
    years = [year for year in range(first.year, last.year + 1) if datetime(year, 1, 1) < last]
    bounds = {year: [datetime(year, 1, 1), datetime(year + 1, 1, 1)] for year in years}
    return {year: in_hours(ends).clip(*in_hours([first, last])) for year, ends in bounds.items()}


def length_in_years(first: datetime, last: datetime) -> float:
    """A calendar year is exactly 1, whether it is a leap year or not."""
    return sum(
        np.ptp(ends) / np.ptp(in_hours([datetime(year, 1, 1), datetime(year + 1, 1, 1)]))
        for year, ends in calendar_years(first, last).items()
    )


def weeks(first: datetime, last: datetime) -> np.ndarray:
    """The edges of a period's weeks, `in_hours`. Each year begins a new one."""
    years = calendar_years(first, last).values()
    return np.append(np.concatenate([np.arange(a, b, _WEEK) for a, b in years]), in_hours(last))


def spill_statistics(
    draft: Draft, overflows: Sequence[Overflow], traces: Mapping[str, Trace]
) -> dict[tuple[str, str], Statistic]:
    """The "spills", "hours" and "volume" of each overflow.

    Beside the total stand such as "spills in 2023", and the "spills_per_year" are their mean. For
    the time in which its monitor worked, each also has "weekly spills" and "weekly hours".
    """
    model, first = draft.model, draft.report_start
    years = calendar_years(first, draft.end)
    to_volume = float(convert(86400.0, model.flow_unit, f"{model.volume_unit}/s"))

    def between(edges: np.ndarray, rows: np.ndarray, dry_gap: float | None) -> list[np.ndarray]:
        starts = rows[:, 0].clip(min=in_hours(first))
        spills = spill_starts(np.column_stack([starts, rows[:, 1]]), dry_gap)
        amounts = [(spills, None), (starts, 24 * rows[:, 2]), (starts, to_volume * rows[:, 3])]
        return [np.histogram(at, edges - _SECOND, weights=weights)[0] for at, weights in amounts]

    found = {}
    yearly = np.zeros((len(overflows), 3, len(years)))
    for number, overflow in enumerate(overflows):
        rows = traces[overflow.label(model)].values.astype(float).reshape(-1, 4)
        rows[:, :2] = in_hours(draft.start) + 24 * rows[:, :2]
        yearly[number] = between(np.unique([*years.values()]), rows, overflow.dry_gap)
        if overflow.monitor:
            middles = rows[:, :2].mean(axis=1)
            is_watched = np.searchsorted(overflow.monitor.watched.ravel(), middles) % 2 == 1
            labels = tuple(str(y) for y, (a, b) in years.items() for _ in np.arange(a, b, _WEEK))
            weekly = between(weeks(first, draft.end), rows[is_watched], overflow.dry_gap)
            for quantity, values in zip(WATCHED, weekly, strict=False):
                found[f"weekly {quantity}", overflow.name] = Statistic(labels, values, "")

    names = tuple(overflow.name for overflow in overflows)
    per_year = yearly[:, 0].sum(axis=1) / length_in_years(first, draft.end)
    found["overflow", "spills_per_year"] = Statistic(names, per_year, "")
    units = {"spills": "", "hours": "h", "volume": model.volume_unit}
    for row, (quantity, unit) in enumerate(units.items()):
        found["overflow", quantity] = Statistic(names, yearly[:, row].sum(axis=1), unit)
        for year, values in zip(years, yearly[:, row].T, strict=True):
            found["overflow", f"{quantity} in {year}"] = Statistic(names, values, unit)
    return found


def in_network(overflows: Sequence[Overflow], as_is: Model, model: Model) -> tuple[Overflow, ...]:
    """Those of a study that a network has, and any that it adds to the network `as_is`."""
    kept = [overflow for overflow in overflows if overflow.lies_in(model)]
    known = {(kind, folded(name)) for kind, name in (o.place for o in (*kept, *proposed(as_is)))}
    added = [
        replace(overflow, dry_gap=overflows[0].dry_gap if overflows else None)
        for overflow, outfall in proposed(model).items()
        if known.isdisjoint([("link", folded(str(overflow.link))), ("node", folded(outfall))])
    ]
    return (*kept, *added)


@once_per_model
def proposed(model: Model) -> dict[Overflow, str]:
    """The links by which only high water leaves, each with the outfall that it leads to.

    Low water takes the lowest way out of each node. An overflow is any other way, if it leads to an
    outfall that no low water from the sewage reaches, or in a model without any, from the land.
    """
    low_ways: dict[str, list[str]] = {}
    reliefs = []
    for link, is_relief in _ways_out(model):
        if is_relief:
            reliefs.append(link)
        else:
            low_ways.setdefault(link.word(1), []).append(link.word(2))
    outfalls = {row.word(0): model.shown(row.tokens[0]) for row in model.rows("OUTFALLS")}
    sources = [row.word(0) for row in model.rows("DWF")]
    sources = sources or [
        *(row.word(2) for row in model.rows("SUBCATCHMENTS")),
        *(row.word(0) for row in model.rows("INFLOWS", "RDII")),
    ]
    ordinary = _reached(sources, low_ways)
    leads_to = {}
    for link in reliefs:
        ends = _reached([link.word(2)], low_ways) & outfalls.keys()
        otherwise = _reached([link.word(1)], low_ways) & outfalls.keys()
        if ends and otherwise and not ends & (ordinary | otherwise):
            leads_to[model.shown(link.tokens[0])] = outfalls[min(ends)]
    sharing = Counter(leads_to.values())
    return {
        Overflow(outfall if sharing[outfall] == 1 else link, link): outfall
        for link, outfall in leads_to.items()
    }


def _ways_out(model: Model) -> Iterator[tuple[Row, bool]]:
    """Each link, and whether water must rise before it takes that one."""
    diverted = {row.word(2) for row in model.rows("DIVIDERS")}
    by_node: dict[str, list[Row]] = {}
    for link in model.objects("link"):
        by_node.setdefault(link.word(1), []).append(link)
    for links in by_node.values():
        heights = [inlet_heights(model)[link.word(0)] for link in links]
        is_divided = any(link.word(0) in diverted for link in links)
        for link, height in zip(links, heights, strict=True):
            yield link, link.word(0) in diverted if is_divided else height > min(heights) + _RAISED


def _reached(nodes: Iterable[str], ways: Mapping[str, list[str]]) -> set[str]:
    reached: set[str] = set()
    waiting = list(nodes)
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached.add(node)
            waiting += ways.get(node, ())
    return reached
