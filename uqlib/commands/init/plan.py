"""What ``init`` is asked for, the study that it builds up step by step, and that study's text."""

import os
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
import tomlkit

from uqlib.measurements.timeline import clock_offset
from uqlib.screening.faults import Span, without
from uqlib.screening.rain import Outage
from uqlib.screening.storms import Storm
from uqlib.study.records import LIMITS
from uqlib.swmm import state
from uqlib.swmm.gauges import Gauge, inlet_heights, inlet_node
from uqlib.swmm.model import Model
from uqlib.swmm.overflows import Overflow, proposed
from uqlib.swmm.repairs import Repairs
from uqlib.swmm.scales import Scale
from uqlib.swmm.text import upper

_ZONES = (
    "Each zone drains to its gauge and to none above it. Its multiplier acts on top of the shared"
    " one, and the prior holds it near 1 unless the gauge's measurements say otherwise."
)
_STORMS = (
    "The model is simulated once, from start to end. Each storm is scored in its own window{}."
    ' All are fitted, and left out in turn to test the fit. To keep one aside, add "validation"'
    " after its times."
)
_PREDICTION = """
# [[events]]  # to count the overflows' spills; without start and end, over the model's period
# name = "whole period"
# use = "prediction"
"""
_FILLS = (
    "These gages are silent while the others pour, so they get the others' mean rain. If one was"
    " right, strike its line, but keep the brackets: without the key all are filled again."
)
_VALIDATION = """
# [[events]]  # a second storm, which plays no part in the fit
# name = "second event"
# use = "validation"
# model = "other.inp"  # only if it has its own; start, score_from and end are as above
# measured.{gauge} = {{ file = "other.csv", unit = "l/s" }}  # only if it has its own"""


@dataclass(frozen=True)
class Wishes:
    """The command line. Files and places are in the order in which they were given."""

    models: list[Path]
    files: list[tuple[str, Path]] = field(default_factory=list)  # "flow" or "depth", and a file
    places: list[tuple[str, str]] = field(default_factory=list)  # "link" or "node", and a name
    rain: list[tuple[Path, dict[str, Any]]] = field(default_factory=list)  # a file, and its keys
    units: list[str] = field(default_factory=list)
    area: float | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # arguments of `read_series`
    logger: dict[str, str] = field(default_factory=dict)  # readings, stamp and interval
    warm_up: timedelta | None = None


@dataclass(eq=False)
class FileSeries:
    """One series of a file, as the study will read it."""

    label: str
    path: Path
    entry: dict[str, Any]  # the keys of its ``measured`` table, but for the file
    values: pd.Series  # in the model's unit

    def exclude(self, span: Span) -> None:
        self.entry.setdefault("exclude", []).append(list(span))
        self.values = without(self.values, [span])


@dataclass
class PlannedGauge:
    place: Gauge
    records: list[FileSeries] = field(default_factory=list)  # for periods that do not overlap
    logger: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.place.name

    def record_for(self, start: datetime, end: datetime) -> FileSeries:
        return max(self.records, key=lambda record: record.values[start:end].count())


@dataclass(eq=False)
class PlannedEvent:
    model: Model
    start: datetime
    score_from: datetime
    end: datetime
    name: str = "event"
    storms: dict[str, Storm] = field(default_factory=dict)  # none if it is one storm itself
    warm_up: timedelta | None = None  # before each storm; None to route the network throughout
    leave_out: dict[str, str] = field(default_factory=dict)  # by gauge, the reason
    is_cold: bool = False  # one of several campaigns, with nothing on record between them

    @property
    def windows(self) -> dict[str, state.Stretch]:
        """Its storms by name, or else itself."""
        own = {
            name: (max(storm.start.to_pydatetime(), self.score_from), storm.end.to_pydatetime())
            for name, storm in self.storms.items()
        }
        return own or {self.name: (self.score_from, self.end)}

    @property
    def skipped(self) -> list[state.Stretch]:
        return state.skipped(self.start, self.windows.values(), self.warm_up)

    @property
    def effort(self) -> float:
        """Roughly the seconds that a run takes."""
        saved = sum((last - first for first, last in self.skipped), timedelta(0))
        return state.effort(self.model, self.end - self.start - saved)


@dataclass(frozen=True)
class PlannedParameter:
    scale: Scale
    low: float
    high: float
    log: bool
    remark: str
    prior: dict[str, float] = field(default_factory=dict)


@dataclass
class Plan:
    models: list[Model]
    gauges: list[PlannedGauge] = field(default_factory=list)
    events: list[PlannedEvent] = field(default_factory=list)
    parameters: list[PlannedParameter] = field(default_factory=list)
    rain: list[dict[str, Any]] = field(default_factory=list)  # the tables of the key ``rain``
    clock: pd.Series | None = None  # a series of rain, whose clock the study keeps
    fills: list[Outage] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # what, and why
    why_cold: str = ""  # the reason for ignoring a hot start
    repairs: Repairs = field(default_factory=Repairs)
    why_repaired: dict[str, str] = field(default_factory=dict)  # by the key of each repair
    notes: list[str] = field(default_factory=list)  # for the terminal

    def on_own_clock(self, label: str, values: pd.Series, entry: dict[str, Any]) -> pd.Series:
        """A file's values on the rain's clock. Any offset goes into its `entry`."""
        if self.clock is None or not (offset := clock_offset(values, self.clock)):
            return values
        entry["clock_offset"] = f"{offset / timedelta(hours=1):g}h"
        self.notes.append(
            f"{label} is put on the clock of {Path(self.rain[0]['file']).name}, by a clock_offset"
            f" of {entry['clock_offset']}. That follows from their zones or summer time: check it."
        )
        return values.shift(freq=offset)

    @property
    def places(self) -> list[Gauge]:
        return [gauge.place for gauge in self.gauges]

    @property
    def storm_count(self) -> int:
        return sum(len(event.windows) for event in self.events)

    @property
    def is_measured(self) -> bool:
        return any(gauge.records for gauge in self.gauges)


def study_text(plan: Plan, out: Path) -> str:
    parts = [_head(plan, out)]
    if plan.why_repaired:
        parts.append(_repairs(plan))
    parts.append(_parameters(plan.parameters))
    parts += [_gauge(gauge, out) for gauge in plan.gauges]
    parts += [_overflow(plan, one, out) for one in proposed(plan.models[0])]
    parts += [_event(plan, event, out) for event in plan.events]
    if len(plan.events) == 1 and not plan.events[0].storms:
        parts.append(iter([_VALIDATION.format(gauge=_key(plan.gauges[0].name)).strip()]))
    if proposed(plan.models[0]):
        parts.append(iter([_PREDICTION.strip()]))
    if plan.left_out:
        parts.append(_table("[left_out]  # and why; the report lists these", plan.left_out))
    heading = "[limits]  # of the scorecard; errors are fractions, times minutes"
    parts.append(_table(heading, LIMITS))
    parts.append(_settings(plan))
    return "\n\n".join("\n".join(part) for part in parts) + "\n"


def relative(path: Path, study: Path) -> str:
    """`path` as seen from the study; in full if the two share no folder but the root."""
    path = path.resolve()
    folder = study.resolve().parent
    if path.parts[:2] != folder.parts[:2] and not path.is_relative_to(folder):
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _head(plan: Plan, out: Path) -> Iterator[str]:
    yield "# Paths are relative to this file. docs/study-file.md describes every key."
    yield "format = 1"
    if len(plan.models) == 1:
        yield _model(plan.models[0], out)
    rain = [table | {"file": relative(Path(table["file"]), out)} for table in plan.rain]
    yield from [_line("rain", rain[0])] if len(rain) == 1 else _list("rain", rain)
    if plan.fills:
        yield from _comment(_FILLS)
        yield from _list("fill_rain", [outage._asdict() for outage in plan.fills])
    if plan.why_cold:
        yield f'hotstart = "ignore"  # {plan.why_cold}'


def _repairs(plan: Plan) -> Iterator[str]:
    yield "[repairs]  # of every run and of the calibrated model; delete any that you do not want"
    for key, why in plan.why_repaired.items():
        yield from _comment(why)
        yield _line(key, getattr(plan.repairs, key))


def _model(model: Model, out: Path) -> str:
    return _line("model", relative(model.path or Path(model.name), out))


def _parameters(parameters: list[PlannedParameter]) -> Iterator[str]:
    yield "[parameters]  # multipliers on the model's own values, unless they are absolute or added"
    first_zone = next((p for p in parameters if p.scale.drains_to), None)
    for p in parameters:
        entry = {key: value for key, value in asdict(p.scale).items() if value and key != "name"}
        if p.scale.scales == p.scale.name:
            del entry["scales"]
        if p.scale.mode == "add":
            del entry["absolute"]
        entry["range"] = [p.low, p.high]
        if p.log:
            entry["log"] = True
        if p.prior:
            entry["prior"] = p.prior
        yield from _comment(_ZONES if p is first_zone else p.remark)
        yield _line(p.scale.name, entry)


def _gauge(gauge: PlannedGauge, out: Path) -> Iterator[str]:
    place = gauge.place
    yield "[[gauges]]"
    yield _line("name", place.name)
    for remark in gauge.remarks:
        yield from _comment(remark)
    if place.link:
        yield _line("link", place.link)
    elif place.quantity == "flow":
        yield _line("node", place.node) + "  # a node's flow is its total inflow"
    else:
        yield _line("node", place.node)
    if place.reverse:
        yield "reverse = true"
    yield _line("quantity", place.quantity)
    if len(gauge.records) == 1:
        yield _line("measured", _measured(gauge.records[0], out))
    elif not gauge.records:
        yield '# measured = { file = "flow.csv", unit = "l/s" }  # needed to calibrate'
    hints = {
        "means": '  # over each interval, as most loggers store; else "snapshots", without stamp',
        "end": '  # of the interval that a mean is for; or "start" or "middle"',
    }
    for key, value in gauge.logger.items():
        yield _line(key, value) + hints.get(value, "")


def _overflow(plan: Plan, overflow: Overflow, out: Path) -> Iterator[str]:
    """A level that is measured at its inlet shows when it ran."""
    model = plan.models[0]
    yield "[[overflows]]  # only high water leaves this way; strike it if that is no spill"
    yield _line("name", overflow.name)
    yield _line("link", overflow.link)
    inlet = inlet_node(model, Gauge(overflow.name, overflow.link))
    for gauge in plan.gauges:
        is_at_inlet = gauge.place.node and inlet_node(model, gauge.place) == inlet
        if is_at_inlet and gauge.place.quantity == "depth" and len(gauge.records) == 1:
            crest = inlet_heights(model)[upper(model.find(*overflow.place))]
            yield _line("measured", _measured(gauge.records[0], out))
            yield _line("crest", round(crest, 6)) + "  # the reading above which it spills"
            return


def _measured(record: FileSeries, out: Path) -> dict[str, Any]:
    return {"file": relative(record.path, out), **record.entry}


def _event(plan: Plan, event: PlannedEvent, out: Path) -> Iterator[str]:
    if event.storms and (event is plan.events[0] or not event.is_cold):
        yield from _comment(_STORMS.format("" if event.warm_up else ", as is what lies between"))
    yield "[[events]]"
    yield _line("name", event.name)
    yield _line("use", "calibration")
    if len(plan.models) > 1:
        yield _model(event.model, out)
    remark = "  # it starts cold, after a long gap in all records" if event.is_cold else ""
    yield _line("start", event.start) + remark
    yield _line("score_from", event.score_from)
    yield _line("end", event.end)
    if event.warm_up:
        hours = f"{event.warm_up / timedelta(hours=1):g}h"
        yield _line("warm_up", hours) + "  # the network is routed only from so long before a storm"
    for gauge in plan.gauges:
        if gauge.name in event.leave_out:
            yield "leave_out." + _line(gauge.name, event.leave_out[gauge.name])
        elif len(gauge.records) > 1 and event.storms:
            yield f"measured.{_key(gauge.name)} = ["
            yield from (f"    {_item(_measured(one, out)).as_string()}," for one in gauge.records)
            yield "]"
        elif len(gauge.records) > 1:
            record = gauge.record_for(event.score_from, event.end)
            yield "measured." + _line(gauge.name, _measured(record, out))
    if event.storms:
        yield "\n[events.storms]"
    for name, storm in event.storms.items():
        yield _line(name, list(event.windows[name])) + f"  # {storm.depth:.1f} mm"


def _settings(plan: Plan) -> Iterator[str]:
    yield "[settings]  # any notebook parameter"
    if len(plan.parameters) > 16:
        yield "# runs = 128  # so many parameters may need more than the 64 runs of the default"
    else:
        yield "# runs = 64"


def _table(heading: str, entries: dict[str, Any]) -> Iterator[str]:
    yield heading
    yield from (_line(key, value) for key, value in entries.items())


def _list(key: str, tables: list[dict[str, Any]]) -> list[str]:
    lines = [f"    {_item(table).as_string()}," for table in tables]
    return [f"{key} = [", *lines, "]"] if tables else []


def _comment(text: str) -> Iterator[str]:
    yield from (f"# {line}" for line in textwrap.wrap(text, 98))


def _line(key: str, value: Any) -> str:
    return f"{_key(key)} = {_item(value).as_string()}"


def _key(name: str) -> str:
    return tomlkit.key(name).as_string()


def _item(value: Any) -> Any:
    if not isinstance(value, dict):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update({str(key): _item(one) for key, one in value.items()})
    return table
