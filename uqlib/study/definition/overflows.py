"""The ``[[overflows]]`` of a study file. docs/decisions.md describes them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from uqlib.measurements import monitors
from uqlib.measurements.source import Options
from uqlib.measurements.stamps import as_duration
from uqlib.notices import Notice, collected
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.gauges import read_measured
from uqlib.study.records import Event, Study
from uqlib.swmm import text as txt
from uqlib.swmm.model import Model
from uqlib.swmm.overflows import Monitor, Overflow, in_hours, proposed
from uqlib.swmm.simulator import SwmmSimulator

_HOUR = timedelta(hours=1)
_OF_FILE = ("sheet", "dayfirst", "encoding")


def read_overflows(top: Entries, networks: Sequence[Model]) -> tuple[Overflow, ...] | None:
    """Each must lie in one of the `networks`. None if the study does not say what it has."""
    named = [_overflow(name, one, networks) for name, one in top.named("overflows").items()]
    return tuple(named) if "overflows" in top.data else None


def with_overflows(event: Event, entries: Entries, named: tuple[Overflow, ...] | None) -> Event:
    """A prediction with its overflows. Their monitors count only under the rain that fell."""
    overflows = tuple(proposed(event.simulator.model)) if named is None else named
    is_design_storm = "rain" in entries.data and event.to_run().has_series
    if is_design_storm or "rain_factor" in entries.data:
        overflows = tuple(replace(overflow, monitor=None) for overflow in overflows)
    return replace(event, overflows=overflows)


def watched_periods(study: Study) -> dict[str, SwmmSimulator]:
    """The periods in whose fitted windows a monitor worked, each by one of its events."""
    simulators = {}
    for period, events in study.periods.items():
        fitted = [event for event in events if event.use == "calibration"]
        if overflows := _watched_in(fitted):
            simulators[fitted[0].name] = period.simulator.for_prediction(None, overflows)
    return simulators


def unused_monitors(study: Study) -> Iterator[Notice]:
    """Those that are set beside no run."""
    events = [event for event in study.events.values() if event.use != "validation"]
    named = {one.name: None for event in events for one in event.overflows if one.monitor}
    predicts = any(event.use == "prediction" for event in events)
    used = {one.name for event in events if predicts for one in _watched_in([event])}
    for name in (name for name in named if name not in used):
        message = (
            f"The spills that were measured at '{name}' play no part. To set them beside the model,"
            ' add an event with use = "prediction" for their dates, under the measured rain.'
        )
        yield Notice("monitor_unused", message)


def _watched_in(events: Sequence[Event]) -> list[Overflow]:
    """The overflows that were watched in the windows of some events of one period, and only so."""
    if not events or not events[0].overflows:
        return []
    spans = np.sort(in_hours([event.scored for event in events]), axis=0)
    found = []
    for one in events[0].overflows:
        monitor = one.monitor and one.monitor.within(spans)
        if monitor and len(monitor.watched) and one.lies_in(events[0].simulator.model):
            found.append(replace(one, monitor=monitor))
    return found


def _overflow(name: str, entries: Entries, networks: Sequence[Model]) -> Overflow:
    entries.only(("name", "link", "node", "dry_gap", "threshold", "measured", "crest"))
    if len(entries.data.keys() & {"link", "node"}) != 1:
        raise entries.error("give it either a link, or for an outfall a node.")
    overflow = Overflow(name, entries.get("link", str), entries.get("node", str))
    model = next(filter(overflow.lies_in, networks), networks[0])
    with entries.blamed():
        model.find(*overflow.place)
    if overflow.node and txt.folded(overflow.node) not in map(txt.folded, model.names("outfall")):
        raise entries.error(f"'{overflow.node}' is no outfall. Name the link that spills from it.")
    threshold = entries.get("threshold", float)
    if threshold is not None and threshold <= 0:
        raise entries.error("'threshold' must be above 0.")
    monitor = _monitor(entries, model) if entries.data.keys() & {"measured", "crest"} else None
    return replace(overflow, dry_gap=_dry_gap(entries), threshold=threshold, monitor=monitor)


def _dry_gap(entries: Entries) -> float | None:
    if "dry_gap" not in entries.data:
        return None
    with entries.blamed():
        hours = as_duration(entries.data["dry_gap"], "dry_gap") / _HOUR
    if hours < 1:
        raise entries.error("'dry_gap' must be an hour or more, such as \"6h\".")
    return hours


def _monitor(overflow: Entries, model: Model) -> Monitor:
    data = overflow.data.get("measured", {})
    entries = overflow.child({"file": data} if isinstance(data, str) else data, "measured")
    if "crest" in overflow.data:
        with collected():  # the reader has its say where a gauge has this file
            levels = read_measured(entries, model.length_unit, strict=True).readings
        if not isinstance(levels.index, pd.DatetimeIndex) or len(levels) < 2:
            raise entries.error("the levels need dates, and more than one reading.")
        above = monitors.spells_above(levels, overflow.get("crest", float))
        return Monitor(in_hours(above), in_hours(monitors.spells_recorded(levels)))
    entries.only(("file", "period", *_OF_FILE))
    path = entries.path(entries.need("file", str))
    with entries.blamed():
        options = Options(**{key: entries.data[key] for key in _OF_FILE if key in entries.data})
        discharges = in_hours(monitors.read_discharges(path, options))
    if "period" not in entries.data:  # from the first day with a discharge to the last
        return Monitor(discharges, 24 * (discharges.ravel()[[0, -1]] // 24 + np.array([[0, 1]])))
    period = [entries.moment(str(end), "period") for end in entries.get("period", list)]
    if len(period) != 2 or period[0] >= period[1]:
        raise entries.error("'period' must be a start and an end: [2023-01-01, 2024-01-01].")
    return Monitor(discharges, in_hours([period])).within(in_hours([period]))
