"""The keys of an event that make another storm of it."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from uqlib.errors import InputError, suggest
from uqlib.notices import Notice, Severity, collected
from uqlib.screening.faults import Span
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.rain import ONE_STORM, RainFile, read_rain, under_record
from uqlib.study.records import Event, Parameter, Period
from uqlib.swmm import design_storm
from uqlib.swmm.edits import with_notices
from uqlib.swmm.model import Model
from uqlib.swmm.rain import rain_period
from uqlib.swmm.simulator import LONGEST_STORM
from uqlib.swmm.state import continuous_start
from uqlib.words import listed, percent

STORM_KEYS = ("rain", "rain_factor", "inflow_factor")
_BORROWED = ("model", "simulator", "start", "score_from", "end", "fill_rain", *STORM_KEYS)
_DRAINING = timedelta(hours=6)  # at least, after a rain file, if the event has no end
_MOST_FACTOR = 100.0


def with_borrowed(events: dict[str, Entries]) -> dict[str, Entries]:
    """The events, each with what it takes from the one that it is ``like``."""

    def whole(name: str, chain: tuple[str, ...]) -> Entries:
        event = events[name]
        other = event.get("like", str)
        if other is None:
            return event
        if other not in events:
            raise event.error(f"there is no event '{other}'. {suggest(other, events)}")
        if other in chain:
            raise event.error(f"'like' goes round in a circle: {', '.join([*chain, other])}.")
        lender = whole(other, (*chain, other))
        data = {key: lender.data[key] for key in _BORROWED if key in lender.data}
        if "rain" in event.data:
            data.pop("rain_factor", None)
        if event.data.keys() & STORM_KEYS:  # other rain needs its own say on the inflows
            data.pop("inflow_factor", None)
        data |= event.data
        if "rain" in lender.data and "like" not in lender.data:  # no measured rain comes before it
            del data["like"]
        if "rain_factor" in event.data and "rain" not in event.data:
            data["rain_factor"] = np.multiply(_rain_factor(event), _rain_factor(lender)).tolist()
        return replace(event, data=data)

    return {name: whole(name, (name,)) for name in events}


def has_storm_effects(event: Entries) -> bool:
    if "storm_effects" in event.data and event.data.get("use") != "prediction":
        raise event.error('storm_effects is a key of events with use = "prediction".')
    return event.get("storm_effects", bool, True)


def with_own_rain(
    name: str, event: Entries, model: Model, start: datetime | None, end: datetime | None
) -> tuple[Model, datetime | None, datetime | None]:
    """An event's model under the event's rain, and its start and end, which a rain file may set."""
    measured = model
    if "rain" in event.data:
        with collected() as notices:
            model, start, end, more = _with_rain_files(event, model, start, end)
        if notices or more:
            about = [notice.about(name, f"Event '{name}'") for notice in (*notices, *more)]
            model = with_notices(model, about)
    with event.blamed():
        if "rain_factor" in event.data:
            model = design_storm.with_rain_factor(model, _rain_factor(event))
        if _is_prediction(event) and model is not measured:
            model = _after_measured_rain(event, model, measured, start or model.start, end)
        _require_say_on_inflows(event, model)
        if "inflow_factor" in event.data:
            model = design_storm.with_inflow_factor(model, _factor(event, "inflow_factor"))
    if _is_prediction(event):
        model = _telling_gaps(name, model, start or model.start, end or model.end)
    return model, start, end


def _after_measured_rain(
    event: Entries, model: Model, measured: Model, start: datetime, end: datetime | None
) -> Model:
    """A design storm finds the state that the measured rain has left, if it has such a past."""
    since, end = start, end or model.end
    score_from = event.moment(event.data.get("score_from"), "score_from")
    if "like" in event.data and isinstance(score_from, datetime):
        since = score_from
    if "rain" in event.data:
        if "like" not in event.data or measured.missing_rain:
            return model
        since = min(since, max(start, (rain_period(model) or (start, end))[0]))
    origin = continuous_start(measured, start)
    if since <= origin or end - since > design_storm.LONGEST_STORM:
        return model
    return design_storm.with_earlier_rain(model, measured, origin, since, end)


def _telling_gaps(name: str, model: Model, start: datetime, end: datetime) -> Model:
    """The model, with a notice if a prediction lacks rain before its last hours."""
    end = max(end - _DRAINING, start)
    gaps = [Span(max(a, start), min(b, end)) for a, b in model.rain_gaps if a <= end and b > start]
    if not gaps:
        return model
    share = sum((last - first for first, last in gaps), timedelta()) / (end - start or _DRAINING)
    message = (
        f"For {percent(share)} of '{name}' the rain is not on record: {listed(gaps)}. That time"
        " counts as dry, so flows, floods and spills may be understated."
    )
    severity: Severity = "serious" if share > 0.05 else "warning"
    return with_notices(model, [Notice("rain_gaps", message, severity, "client", [name])])


def until_receded(event: Event, entries: Entries, parameters: Iterable[Parameter]) -> Event:
    """A design storm with an end by which its flow has receded, even at the slowest values.

    Any other event stays as it is. So does a window of the model's own rain, or a long period.
    """
    simulator = event.simulator
    if event.use != "prediction" or not isinstance(event.window.first, datetime | None):
        return event
    if "end" in entries.data and not entries.data.keys() & STORM_KEYS:
        return event
    event = replace(event, window=replace(event.window, last=None))
    if simulator.end - (event.window.first or simulator.start) > LONGEST_STORM:
        return event
    slowest = {scale.name: scale.quantity.slowest for scale in simulator.scales}
    values = {
        p.name: p.low if slowest[p.name] == "low" else p.high
        for p in parameters
        if slowest.get(p.name) and not p.event
    }
    with entries.blamed():
        longer, peak = design_storm.until_receded(simulator, values, event.window.first)
        if "rain" in entries.data or peak > simulator.end:
            model = longer.model
            _require_series(model, design_storm.series_that_fall_short(model, peak, peak))
    period = event.period if longer is simulator else Period(longer)
    return replace(event, period=period, slowest=values)


def baseline_of(event: Entries) -> str:
    """The event that this one is ``like`` in all but its factors, if any, as it was written."""
    only_factors = event.data.keys() <= {"name", "use", "like", "rain_factor", "inflow_factor"}
    return event.get("like", str, "") if only_factors else ""


def _rain_factor(event: Entries) -> float | tuple[float, ...]:
    months = event.data.get("rain_factor")
    if not isinstance(months, list):
        return _factor(event, "rain_factor")
    if len(months) != 12:
        raise event.error("rain_factor must be one number, or twelve: from January to December.")
    return tuple(
        _factor(replace(event, data={"rain_factor": one}), "rain_factor") for one in months
    )


def _factor(event: Entries, key: str) -> float:
    factor = event.get(key, float, 1.0)
    if not 0 <= factor <= _MOST_FACTOR:
        raise event.error(
            f"{key} must lie between 0 and {_MOST_FACTOR:g}, such as 1.2 for a fifth more."
        )
    return factor


def _is_prediction(event: Entries) -> bool:
    return event.data.get("use") == "prediction"


def _require_say_on_inflows(event: Entries, model: Model) -> None:
    has_other_rain = "rain" in event.data or _rain_factor(event) != 1
    if not _is_prediction(event) or not has_other_rain or "inflow_factor" in event.data:
        return
    if names := design_storm.varying_inflows(model):
        raise InputError(
            f"{model.name} has inflows that vary in time, and other rain does not change them:"
            f" {listed(names)}. If rain causes them, say by how much they grow, such as"
            " inflow_factor = 2, or give the event a model with this storm's inflows. To keep them"
            " as they are, write inflow_factor = 1."
        )


def _require_series(model: Model, lacking: list[str]) -> None:
    if lacking:
        raise InputError(
            f"these inflows or levels of {model.name} do not last through the storm:"
            f" {listed(list(dict.fromkeys(lacking)))}. Lengthen their series, or give the event a"
            " start from which they do, or borrow another event's with 'like'."
        )


def _with_rain_files(
    event: Entries, model: Model, start: datetime | None, end: datetime | None
) -> tuple[Model, datetime, datetime, list[Notice]]:
    score_from = event.moment(event.data.get("score_from"), "score_from")
    if not isinstance(score_from, datetime | None):
        raise event.error("'score_from' must be a date, such as 2007-10-13T06:00:00.")
    has_own_start = start is not None and start != model.start
    begins = score_from or (start if start and has_own_start else model.report_start)
    files = read_rain(event, model, begins)
    notices = []
    dated = [file for file in files if file.is_dated]
    if dated and (why := _why_elsewhere(event, model, dated, start, score_from, end)):
        if not _is_prediction(event):
            raise event.error(f"{_extent(dated[0])}, {why}. Correct its dates.")
        shift = begins - min(file.first for file in dated)
        files = [file.moved(shift) if file.is_dated else file for file in files]
        message = f"{_extent(dated[0])}, {why}. Its rain is moved to begin at {begins}."
        notices.append(Notice("rain_moved", message, "note"))
        dated = []
    if not start:
        start = min(file.first for file in files) if dated else min(model.start, begins)
        start = min(start, score_from or start)
    end = end or max(file.last for file in files) + _DRAINING

    first, last = _wet(files)
    is_one_storm = not dated or last - first <= ONE_STORM
    with event.blamed():
        if _is_prediction(event) and is_one_storm:
            end = max(end, last)
            return _under_design_storm(model, files, start, end), start, end, notices
        lacking = design_storm.series_that_miss(model, start, end)
        if _is_prediction(event):
            lacking += design_storm.series_that_fall_short(model, max(first, start), min(last, end))
            model = design_storm.without_monthly_factors(model, start, end)
        _require_series(model, lacking)
        model = under_record(event, model, files, (start, end), with_dry=not _is_prediction(event))
    return model, start, end, notices


def _under_design_storm(
    model: Model, files: list[RainFile], start: datetime, end: datetime
) -> Model:
    first, last = _wet(files)
    storm = max(first, start), last
    lacking = design_storm.series_that_miss(model, *storm)
    _require_series(model, lacking + design_storm.series_that_fall_short(model, *storm))
    model = design_storm.without_monthly_factors(model, start, end)
    model = design_storm.without_snowfall(model, *storm)
    for file in files:
        if len(missing := file.intensity.index[file.intensity.isna()]):
            raise InputError(f"{file.name} has no value at {missing[0]}. A design storm needs all.")
        rain = file.steps(start, end, with_dry=True)
        model = design_storm.with_rain(model, rain, file.interval, file.gages)
    model.rain_gaps = []
    return model


def _why_elsewhere(
    event: Entries,
    model: Model,
    dated: list[RainFile],
    start: datetime | None,
    score_from: datetime | None,
    end: datetime | None,
) -> str:
    """Why some files' rain cannot fall at its own dates, or "" if it can."""
    first, last = min(file.first for file in dated), max(file.last for file in dated)
    counts_from = score_from if score_from and _is_prediction(event) else start
    if (counts_from and last <= counts_from) or (end and first >= end):
        return "outside the event"
    if not _is_prediction(event):
        return ""
    first, last = _wet(dated)
    if start and first < start and last - first <= ONE_STORM:
        return "and begins before the event"
    if not counts_from and (names := design_storm.series_that_miss(model, first, last)):
        return f"when {model.name} has no values of {listed(names)}"
    return ""


def _wet(files: list[RainFile]) -> tuple[datetime, datetime]:
    return min(file.wet[0] for file in files), max(file.wet[1] for file in files)


def _extent(file: RainFile) -> str:
    return f"{file.name} goes from {file.first} to {file.last}"
