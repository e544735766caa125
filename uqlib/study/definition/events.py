"""The ``[[events]]`` of a study file: the period that each simulates, and its scored window."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from uqlib.measurements.alignment import usual_step
from uqlib.measurements.stamps import as_duration
from uqlib.notices import collected
from uqlib.runs.results import preceding_means
from uqlib.runs.simulators import CommandSimulator, FunctionSimulator
from uqlib.runs.tables import read_runs
from uqlib.screening.model import CONTINUITY_LIMIT, at_loggers_step, reporting_throughout
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.gauges import Measurements, spans_of_means, swmm_gauges
from uqlib.study.definition.rain import with_studys_rain
from uqlib.study.definition.record import storms_of, windows_of
from uqlib.study.definition.repairs import read_repairs
from uqlib.study.definition.storms import STORM_KEYS, has_storm_effects, with_own_rain
from uqlib.study.records import (
    Event,
    LeftOut,
    Means,
    Measured,
    Period,
    RunTable,
    Study,
    Window,
)
from uqlib.swmm import state
from uqlib.swmm.model import Model
from uqlib.swmm.rain import has_rain, is_in_gap, rain_period
from uqlib.swmm.repairs import repaired
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import SwmmSimulator

USES = ("calibration", "validation", "prediction")
_KEYS = (
    *("name", "use", "like", "storm_effects", "score_from", "score_to", "end"),
    *("measured", "leave_out"),
)
_YEAR = timedelta(days=365.25)
_LONGEST = 100 * _YEAR


@dataclass
class _Wanted:
    """What one event of the study file needs simulated."""

    event: Event
    entries: Entries
    model: Model
    given: Model | None  # as the user has it, unless the event has other rain
    start: datetime
    end: datetime
    gauges: tuple[Any, ...]
    routed: list[state.Stretch]  # at the least
    warm_up: timedelta | None
    is_continued: bool  # whether it is simulated from earlier than it says
    is_apart: bool  # as in `Period`

    @property
    def sharing(self) -> tuple[Any, ...]:
        """Events that agree in this are scored from the same runs."""
        same = (self.model, self.start, self.gauges, self.warm_up)
        if self.is_continued and self.event.use != "prediction":
            return (*same, self.event.use)
        is_plain = not (self.warm_up or self.is_continued or "storms" in self.entries.data)
        return (*same, self.end) if is_plain else (*same, self.event.name)


class SwmmEvents:
    """Reads the events that run a SWMM model. Those that simulate the same share one `Period`."""

    def __init__(
        self, top: Entries, measurements: Measurements, scales: list[Scale], timeout: float
    ) -> None:
        self._top = top
        self._measurements = measurements
        self._scales = scales
        self._timeout = timeout
        self._hotstart = top.choice("hotstart", ("use", "ignore"))
        self._models: dict[tuple[Path, bool], tuple[Model, Model]] = {}  # as given, and as run
        self._measured: list[Entries] = []  # the events that are no predictions
        self._measured_models: set[Path] = set()
        self._times: dict[str, pd.Index] = {}  # of all readings, by their fingerprint
        self._campaigns: dict[Model, list[state.Stretch]] = {}

    def events(self, listed: Mapping[str, Entries]) -> dict[str, Event]:
        """In the file's order. One that lists its storms gives way to its windows."""
        self._measured = [one for one in listed.values() if one.data.get("use") != "prediction"]
        self._measured_models = set(map(self._path, self._measured))
        wanted = [self._wanted(name, entries) for name, entries in listed.items()]
        groups: dict[tuple[Any, ...], list[_Wanted]] = {}
        for one in wanted:
            groups.setdefault(one.sharing, []).append(one)
        periods = {key: self._period(group) for key, group in groups.items()}
        events = [
            event
            for one in wanted
            for event in windows_of(replace(one.event, period=periods[one.sharing]), one.entries)
        ]
        return {event.name: event for event in events}

    def _wanted(self, name: str, entries: Entries) -> _Wanted:
        entries.only((*_KEYS, *STORM_KEYS, "start", "model", "storms", "warm_up", "fill_rain"))
        start, end = _date(entries, "start"), _date(entries, "end")
        own, given = self._models_of(entries, start, end)
        model, start, end = with_own_rain(name, entries, given, start, end)
        is_own_run = model is given and given.end - given.start >= 2 * given.report_step
        start, end = start or model.start, end or model.end
        event = _without_period(name, entries, self._measurements, self._units(model))
        dated = _dated_readings(entries, event.measured)
        _refuse_stray_dates(entries, model, start, end, list(dated.values()))

        in_period = {gauge: values[start:end] for gauge, values in dated.items()}
        window = event.window
        first = window.first if isinstance(window.first, datetime) else start
        routed = [(a, b) for a, b, _ in storms_of(entries).values()] or [(first, end)]
        has_past = "like" in entries.data or "rain" not in entries.data
        cold_start = self._cold_start(given, start) if has_past else None
        origin = cold_start or state.continuous_start(model, start)
        is_continued = (
            origin < start
            and has_past
            and not self._top.get("cold_starts", bool)
            and not state.starts_right(model, origin, start, first, self._hotstart)
        )
        if is_continued:
            window = replace(window, first=window.first or start, last=window.last or end)
            routed[0] = (min(routed[0][0], start + state.WARM_UP), routed[0][1])
            start = origin
        elif "rain" not in entries.data and state.rdii_start(model, start) < start:
            window = replace(window, first=window.first or start)
            start = state.rdii_start(model, start)
        if is_continued or "storms" in entries.data:
            model = reporting_throughout(model)
        model = at_loggers_step(model, list(in_period.values()), end - start)
        measured = {
            gauge: _all_counting(one, in_period.get(gauge), model.report_step)
            for gauge, one in event.measured.items()
        }
        with entries.blamed():
            gauges = tuple(swmm_gauges(self._top, _spans(measured)))
        event = replace(event, window=window, measured=measured)
        misses_rain = is_in_gap(given, own.start, own.end)  # as a model with a design storm does
        handed_on = own if misses_rain and has_rain(own, own.start, own.end) else given
        return _Wanted(
            event,
            entries,
            model,
            handed_on if is_own_run else None,
            start,
            end,
            gauges,
            routed,
            warm_up=_warm_up(entries),
            is_continued=is_continued,
            is_apart=misses_rain or cold_start is not None,
        )

    def _units(self, model: Model) -> dict[str, str]:
        return {
            name: model.length_unit if gauge.data.get("quantity") == "depth" else model.flow_unit
            for name, gauge in self._top.named("gauges").items()
        }

    def _cold_start(self, model: Model, start: datetime) -> datetime | None:
        """Where the run up to `start` begins afresh, if that lies in a later campaign."""
        origin = state.continuous_start(model, start)
        if origin == start:
            return None
        if not self._campaigns:
            for event in self._measured:
                measured = self._measurements.of_event(event, self._units(model)).values()
                new = {m.fingerprint: m for m in measured if m.fingerprint not in self._times}
                self._times |= {key: one.index for key, one in _dated_readings(event, new).items()}
        if model not in self._campaigns:
            knows_gaps = "rain" in self._top.data
            self._campaigns[model] = state.campaigns(model, [*self._times.values()], knows_gaps)
        first = next((first for first, last in self._campaigns[model] if last >= start), origin)
        cold_start = state.campaign_start(model, origin, first)
        return min(cold_start, start) if cold_start > origin else None

    def _models_of(
        self, event: Entries, start: datetime | None, end: datetime | None
    ) -> tuple[Model, Model]:
        """Under its own rain, and under the study's. A prediction outside that keeps its own."""
        path = self._path(event)
        is_measured = path in self._measured_models
        needs_rain = "rain" not in event.data | self._top.data
        if (path, needs_rain) not in self._models:
            with warnings.catch_warnings(action="ignore"):  # the simulator's notes say the same
                model = own = Model.read(
                    path, self._top.get("encoding", str), needs_rain=needs_rain
                )
            if "rain" in self._top.data or (needs_rain and is_measured):
                model = with_studys_rain(self._top, own)
            repairs = read_repairs(self._top, None if self._models else own)
            self._models[path, needs_rain] = repaired(own, repairs), repaired(model, repairs)
        own, model = self._models[path, needs_rain]
        first, last = start or own.start, end or own.end
        is_outside = event.data.get("use") == "prediction" and is_in_gap(model, first, last)
        if is_outside and (not is_measured or has_rain(own, first, last)):
            model = own
        self._top.files.extend(file.resolve() for file in model.files)
        if "gauges" not in self._top.data:
            raise self._top.error(
                "add [[gauges]] with a name and a link or node."
                f" The network ends at: {', '.join(model.ends()[:20])}."
            )
        return own, model

    def _path(self, event: Entries) -> Path:
        owner = event if "model" in event.data else self._top
        return owner.path(owner.need("model", str))

    def _period(self, group: list[_Wanted]) -> Period:
        one = group[0]
        end = max(other.end for other in group)
        routed = [stretch for other in group for stretch in other.routed]
        has_storms = "storms" in one.entries.data
        warm_up = one.warm_up
        if one.is_continued and not has_storms and not warm_up:
            warm_up = state.usual_warm_up(one.model, (one.start, end), routed, self._hotstart)
        with one.entries.blamed():
            simulator = SwmmSimulator(
                one.model,
                self._scales,
                one.gauges,
                start=one.start,
                end=end,
                skipped=state.skipped(one.start, routed, warm_up),
                hotstart=self._hotstart,
                timeout=self._timeout,
                continuity_limit=self._top.get("continuity_limit", float, CONTINUITY_LIMIT),
            )
        name = one.event.name if has_storms else ""
        return Period(simulator, name=name, model=one.given, is_apart=one.is_apart)


def _date(event: Entries, key: str) -> datetime | None:
    moment = event.moment(event.data.get(key), key)
    if moment is None or isinstance(moment, datetime):
        return moment
    raise event.error(f"'{key}' must be a date, such as 2007-10-13T06:00:00.")


def _dated_readings(event: Entries, measured: Mapping[str, Measured]) -> dict[str, pd.Series]:
    with event.blamed(), collected():  # the readers' notices come again later
        readings = {key: one.on_models_clock().dropna() for key, one in measured.items()}
    return {
        key: values
        for key, values in readings.items()
        if isinstance(values.index, pd.DatetimeIndex) and len(values)
    }


def _warm_up(event: Entries) -> timedelta | None:
    if "warm_up" not in event.data:
        return None
    with event.blamed():
        warm_up = as_duration(event.need("warm_up", str), "warm_up")
    if warm_up <= timedelta(0):
        raise event.error('warm_up must be above 0, such as "12h".')
    return warm_up


def _refuse_stray_dates(
    event: Entries, model: Model, start: datetime, end: datetime, records: list[pd.Series]
) -> None:
    """A mistyped year would keep the engine busy for hours, on a time of which nothing is known."""
    if end - start < _YEAR / 2:
        return
    known = [(values.index[0], values.index[-1]) for values in records]
    last_measured = max((last for _, last in known), default=end)
    if rain := rain_period(model):
        known.append(rain)
    room = 5 * _YEAR  # a model may well run on beyond its records
    if event.data.keys() & {"start", "end"}:
        room = _YEAR / 2
        known.append((model.start, model.end))
    first = min((first for first, _ in known), default=start)
    last = max((last for _, last in known), default=end)
    is_scored_to_end = "end" in event.data and "score_to" not in event.data
    if is_scored_to_end and start < last_measured < end - room:
        problem = f"its measurements end on {last_measured:%Y-%m-%d}"
    elif first - start > room or end - last > room:
        problem = f"its records only go from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    elif end - start > _LONGEST:
        problem = f"the limit is {_LONGEST / _YEAR:.0f} years"
    else:
        return
    raise event.error(
        f"it lasts {(end - start) / _YEAR:.1f} years, from {start} to {end}, but {problem}."
        f" Check the years of its start and end, and of those in {model.name}."
    )


def _all_counting(measured: Measured, values: pd.Series | None, step: timedelta) -> Measured:
    """Snapshots that come faster than the model can report are averaged, and not picked from."""
    if measured.means or values is None or values.index.nunique() < 2:
        return measured
    if pd.Timedelta(usual_step(values)) < 0.9 * step:
        return replace(measured, means=Means("middle"))
    return measured


def other_event(
    name: str,
    event: Entries,
    top: Entries,
    measurements: Measurements,
    study: Study,
    timeout: float,
) -> Event:
    """An event that runs a function or a command, or has a table of runs."""
    source = _other_simulator(top, event, study, name, timeout)
    units = {key: gauge.unit for key, gauge in study.gauges.items()}
    record = _without_period(name, event, measurements, units)
    spans = _spans(record.measured)
    if not isinstance(source, RunTable):
        return replace(record, period=Period(source.with_means(spans) if spans else source))
    if record.use != "calibration":
        raise event.error(f"a table of runs cannot run a {record.use} event; name a simulator.")
    return replace(record, period=Period(table=_with_means(source, spans)))


def gauges_left_out(name: str, event: Entries) -> Iterator[LeftOut]:
    table = event.table("leave_out")
    for gauge, why in table.data.items():
        if not isinstance(why, str) or not why.strip():
            raise table.error(
                f'give the reason, such as leave_out.{gauge} = "the meter was fouled".'
            )
        yield LeftOut(f"{gauge} in {name}", why, name, gauge)


def _without_period(
    name: str, entries: Entries, measurements: Measurements, units: Mapping[str, str]
) -> Event:
    window = _window(entries)
    if window.use == "prediction" and entries.data.get("measured"):
        raise entries.error('a prediction has no measurements; did you mean use = "validation"?')
    measured = measurements.of_event(entries, units) if window.use != "prediction" else {}
    if window.use == "validation" and not measured:
        raise entries.error('a validation needs measurements; without, write use = "prediction".')
    return Event(name, Period(), window, measured, has_storm_effects(entries))


def _window(entries: Entries) -> Window:
    use = entries.choice("use", USES)
    if use == "prediction" and "score_to" in entries.data:
        raise entries.error("a prediction counts until its end. Write end in place of score_to.")
    keys = [key for key in ("score_from", "score_to", "end") if key in entries.data]
    times = {key: entries.moment(entries.data[key], key) for key in keys}
    for (key, time), (later_key, later) in pairwise(times.items()):
        are_dates = isinstance(time, datetime) and isinstance(later, datetime)
        if are_dates and (time > later or (time == later and key == "score_from")):
            raise entries.error(f"{key}, {time}, must come before {later_key}, {later}.")
    return Window(use, times.get("score_from"), times.get("score_to", times.get("end")))


def _spans(measured: Mapping[str, Measured]) -> dict[str, timedelta | float]:
    with collected():  # the readers' notices come again when the measurements are used
        return spans_of_means(measured)


def _with_means(table: RunTable, spans: Mapping[str, Any]) -> RunTable:
    def read() -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        points, outputs = table.read()
        for gauge in spans.keys() & outputs.keys():
            runs = outputs[gauge]
            means = preceding_means(runs.columns, runs, spans[gauge])
            outputs[gauge] = pd.DataFrame(means, runs.index, runs.columns)
        return points, outputs

    return replace(table, read=read)


def _other_simulator(top: Entries, event: Entries, study: Study, name: str, timeout: float) -> Any:
    """A function, a command or a table of runs: the event's own, or else the study's."""
    if for_swmm := [key for key in STORM_KEYS if key in event.data]:
        raise event.error(f"'{for_swmm[0]}' needs a SWMM model. Give the event its own simulator.")
    event.only((*_KEYS, "simulator"))
    owner = event if "simulator" in event.data else top
    entries = owner.table("simulator")
    entries.only(("function", "command", "table", "files", "templates", "output"))
    if len(entries.data.keys() & {"function", "command", "table"}) != 1:
        raise entries.error("give exactly one of 'function', 'command' and 'table'.")
    files = [entries.path(file, or_folder=True) for file in entries.get("files", list, [])]
    names = list(study.arguments(name, pd.DataFrame(columns=list(study.parameters))))
    with entries.blamed():
        if "table" in entries.data:
            path = entries.only(["table"]).path(entries.need("table", str), must_exist=False)
            return RunTable((path,), lambda: read_runs(path, names))
        if "function" in entries.data:
            entries.only(("function", "files"))
            file, _, function = entries.need("function", str).rpartition(":")
            if not file:
                raise entries.error('write function = "FILE.py:NAME".')
            return FunctionSimulator(entries.path(file), function, files=files, timeout=timeout)
        command = CommandSimulator(
            [str(argument) for argument in entries.need("command", list)],
            folder=entries.folder,
            templates=[entries.path(file) for file in entries.get("templates", list, [])],
            files=files,
            output=entries.need("output", str),
            timeout=timeout,
        )
        command.check(names)
        return command
