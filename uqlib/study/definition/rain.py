"""The keys ``rain`` and ``fill_rain``: rain as it is delivered, and a model under it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.measurements import units
from uqlib.measurements.alignment import STAMPS, usual_step
from uqlib.measurements.series import read_series, read_tips
from uqlib.measurements.source import ChoiceError
from uqlib.measurements.stamps import as_duration
from uqlib.notices import collected, emit
from uqlib.screening.rain import FEW_RECORDS, Outage, filled, silent_gages
from uqlib.screening.storms import stretches
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.gauges import READER_KEYS
from uqlib.study.records import ONE_STORM
from uqlib.swmm.design_storm import gage_names, with_rain
from uqlib.swmm.edits import with_notices
from uqlib.swmm.model import Model
from uqlib.swmm.rain import MAX_STEPS, falls_at, gages_in_use, is_within, rain_period

_KEYS = (
    "file",
    "unit",
    "tip",
    "gages",
    "stamp",
    "interval",
    "cumulative",
    "clock_offset",
    *READER_KEYS,
)
_PER_HECTARE = re.compile(r"l/\(?s[/*·. ]?ha\)?", re.IGNORECASE)  # 1 of them is 0.36 mm/h
_JITTER = 0.01  # of a step: times in decimal hours are rounded
_STEP_OF_TIPS = timedelta(minutes=5)
_DRY_BESIDE = timedelta(days=2)  # on each side of a file that does not show how far it reaches
_EVER = timedelta(days=36_500)


@dataclass(frozen=True)
class RainFile:
    """Intensities that each begin at their date, and last for `interval`. NaN marks a gap."""

    name: str
    intensity: pd.Series
    interval: timedelta
    gages: tuple[str, ...]  # empty for all
    is_dated: bool  # by the file or by the user, and not by the event

    @property
    def first(self) -> datetime:
        return self.intensity.index[0].to_pydatetime()

    @property
    def last(self) -> datetime:
        return self.intensity.index[-1].to_pydatetime() + self.interval

    @property
    def wet(self) -> tuple[datetime, datetime]:
        """When its rain begins and ends."""
        times = self.intensity.index[self.intensity > 0]
        if times.empty:
            return self.first, self.last
        return times[0].to_pydatetime(), times[-1].to_pydatetime() + self.interval

    def moved(self, shift: timedelta) -> "RainFile":
        return replace(self, intensity=self.intensity.shift(freq=shift))

    @property
    def known(self) -> tuple[datetime, datetime]:
        """How far it tells of the rain."""
        shows_its_ends = self.last - self.first > ONE_STORM and _lists_dry(self.intensity == 0)
        beside = timedelta(0) if shows_its_ends else _DRY_BESIDE
        return self.first - beside, self.last + beside

    def gaps(self, first: datetime, last: datetime) -> list[tuple[datetime, datetime]]:
        """When its rain is not known, if only that between two times is taken."""
        times = self.intensity.index
        first, last = max(first, self.known[0]), min(last, self.known[1])
        missing = stretches(self.intensity.isna().to_numpy())
        inside = [(times[begin], times[stop - 1] + self.interval) for begin, stop in missing]
        return [(self.first - _EVER, first), *inside, (last, self.last + _EVER)]

    def steps(self, start: datetime, end: datetime, *, with_dry: bool) -> pd.Series:
        """Its rain in a period, which is cheap for years if only the first dry steps are kept."""
        times = self.intensity.index
        rain = self.intensity[(times > start - self.interval) & (times < end)].fillna(0)
        if rain.empty:
            return pd.Series([0.0], [start])
        is_kept = (rain > 0) | with_dry
        is_kept.iloc[:FEW_RECORDS] = is_kept.iloc[-1] = True
        return rain[is_kept]


def with_studys_rain(top: Entries, model: Model) -> Model:
    """The model under the whole of the study's rain, or else its own, with silent gages filled."""
    with top.blamed():
        if "rain" not in top.data:
            return filled(model, _outages(top, model, None))
        with collected() as notices:
            files = read_rain(top, model, model.report_start)
        return under_record(top, with_notices(model, notices), files)


def under_record(
    owner: Entries,
    model: Model,
    files: Sequence[RainFile],
    period: tuple[datetime, datetime] | None = None,
    *,
    with_dry: bool = False,
) -> Model:
    """The model under measured rain. It has a gap only where no file knows the rain."""
    start, end = period or (files[0].first - _EVER, files[0].last + _EVER)
    for file in files:
        model = with_rain(
            model, file.steps(start, end, with_dry=with_dry), file.interval, file.gages
        )
    if model.missing_rain:
        raise InputError(model.missing_rain)
    gaps = [file.gaps(start, end) for file in files]
    outages = _outages(owner, model, period)
    for file, spans in zip(files, gaps, strict=True) if len(files) > 1 else ():
        outages += [Outage(gage, *span) for gage in gage_names(model, file.gages) for span in spans]
    if not period:  # a gage without a file is out too, if its own records are of another time
        first, last = min(file.first for file in files), max(file.last for file in files)
        outages += [Outage(gage, first, last) for gage in _without_records(model, first, last)]
    model = filled(model, outages)
    edges = pd.DatetimeIndex(sorted({edge for spans in gaps for span in spans for edge in span}))
    is_gap = np.all([is_within(spans, edges) for spans in gaps], axis=0)
    moments = edges.to_pydatetime()
    model.rain_gaps = [(moments[first], moments[stop]) for first, stop in stretches(is_gap)]
    return model


def _without_records(model: Model, first: datetime, last: datetime) -> Iterator[str]:
    begin, end = ((moment - model.start).total_seconds() for moment in (first, last))
    for gage in gages_in_use(model):
        seconds = falls_at(model, gage).seconds
        if len(seconds) and (seconds[-1] < begin or seconds[0] > end):
            yield gage


def _outages(
    owner: Entries, model: Model, period: tuple[datetime, datetime] | None
) -> list[Outage]:
    if "fill_rain" not in owner.data:
        return silent_gages(model, period)
    outages = []
    first, last = rain_period(model) or (model.start, model.end)
    for data in owner.get("fill_rain", list):
        entries = owner.child(data, "fill_rain").only(Outage._fields)
        start, end = (entries.moment(data.get(key), key) for key in ("start", "end"))
        if not (isinstance(start, datetime) and isinstance(end, datetime) and start < end):
            raise entries.error("give a start and a later end, such as 2007-10-13T06:00:00.")
        if start < last and end > first:  # another storm's model may have other gages
            with entries.blamed():
                (gage,) = gage_names(model, [entries.need("gage", str)])
            outages.append(Outage(gage, start, end))
    return outages


def has_design_rain(event: Entries, measured: Iterable[Entries]) -> bool:
    """Whether an event's rain is not that of a gage which the study or a measured event reads."""

    def series(owner: Entries) -> set[tuple[object, ...]]:
        return {
            (one.path(one.need("file", str)), one.data.get("sheet"), one.data.get("column"))
            for one in _tables(owner)
        }

    return bool(series(event).difference(*map(series, measured)))


def _tables(owner: Entries) -> list[Entries]:
    """The tables of the study's or an event's ``rain``; none if it has no such key."""
    given = owner.data.get("rain", [])
    tables = given if isinstance(given, list) else [given]
    return [owner.child({"file": one} if isinstance(one, str) else one, "rain") for one in tables]


def read_rain(owner: Entries, model: Model, begins: datetime) -> list[RainFile]:
    """The study's or an event's ``rain``. Files for the same gages are joined."""
    by_gages: dict[frozenset[str], list[RainFile]] = {}
    for file in read_files(owner, model, begins):
        by_gages.setdefault(frozenset(map(str.casefold, file.gages)), []).append(file)
    gages = [gage for own in by_gages for gage in own]
    overlap = len(set(gages)) < len(gages) or not all(by_gages)
    if not by_gages or (len(by_gages) > 1 and overlap):
        raise owner.error("give one rain file, or several that each have 'gages' of their own.")
    with owner.blamed():
        return [reduce(_joined, sorted(own, key=lambda f: f.first)) for own in by_gages.values()]


def _joined(earlier: RainFile, later: RainFile) -> RainFile:
    """Two downloads of one gauge. The time between them is a gap, as it is beside any file."""
    names = f"{earlier.name} and {later.name}"
    shared = min(earlier.last, later.last) - later.first
    if shared > min(earlier.last - earlier.first, later.last - later.first) / 2:
        raise InputError(f"{names} hold rain of the same time. Give each 'gages' of its own.")
    step = earlier.interval
    if step != later.interval:
        raise InputError(
            f"{names} have steps of {step} and {later.interval}. Export them with one step, or for"
            " tips give both the same 'interval'."
        )
    times = later.intensity.index
    new = later.intensity[(times >= earlier.last) | times.isin(earlier.intensity.index)]
    (_, last), (first, _) = earlier.known, later.known
    gap = pd.Series(np.nan, [last, first - step] if last + step <= first else times[:0])
    intensity = pd.concat([earlier.intensity, gap, new]).groupby(level=0).max()
    return replace(earlier, name=names, intensity=intensity)


def read_files(owner: Entries, model: Model, begins: datetime) -> list[RainFile]:
    """One for each table of ``rain``. Those without dates start at `begins`."""
    files = [_read_file(entries, model.rain_unit, begins) for entries in _tables(owner)]
    first_undated = min((file.first for file in files if not file.is_dated), default=begins)
    return [file if file.is_dated else file.moved(begins - first_undated) for file in files]


def _read_file(entries: Entries, unit: str, begins: datetime) -> RainFile:
    """A rain file in `unit`. One without dates counts from the midnight before `begins`."""
    entries.only(_KEYS)
    path = entries.path(entries.need("file", str))
    options = {key: value for key, value in entries.data.items() if key in READER_KEYS}
    with entries.blamed():
        values, is_dated = _read(path, options, begins)
        declared = values.attrs
        stamp = declared.get("stamp", "start")
        if "stamp" in entries.data:
            stamp = entries.choice("stamp", tuple(STAMPS))
        if (values < 0).any():
            raise InputError(
                f"{path.name} has negative rain at {values.index[values < 0][0]}. Correct it, or"
                " name its code for a gap with the key missing."
            )
        own_unit = _unit(entries, path.name, values)
        is_depth = units.dimension(own_unit) == "depth"
        if is_cumulative := _is_cumulative(entries, path.name, values, is_depth):
            values, stamp = _gains(values, is_dated), "end"
        if "tip" in entries.data:
            values = values * _tip(entries, path.name, values, is_depth)
        values, interval = _in_steps(path.name, values, entries, stamp, is_depth)
        if is_cumulative:  # nobody knows when the gain over a gap fell
            values = values.mask(values.isna().shift(fill_value=False))
        intensity = _intensity(values, own_unit, interval, unit)
        _refuse_deluge(path.name, units.convert(intensity, unit, "mm/h"), interval)
        offset = as_duration(entries.data.get("clock_offset", "0s"), "clock_offset")
    intensity.attrs = declared
    intensity.index += offset
    return RainFile(path.name, intensity, interval, entries.texts("gages"), is_dated)


def _read(path: Path, options: dict, begins: datetime) -> tuple[pd.Series, bool]:
    """The values on dates, and whether those are their own."""
    try:
        with collected() as notices:
            values = _values_or_tips(path, options)
        if isinstance(values.index, pd.DatetimeIndex):
            for notice in notices:
                emit(notice)
            return values, True
    except ChoiceError as error:
        if error.argument != "start":
            raise
    options = options | {"start": datetime.combine(begins, time())}
    values = _values_or_tips(path, options)
    if not isinstance(values.index, pd.DatetimeIndex):
        raise InputError(f"{path.name}: head its times with their unit, such as 'time (min)'.")
    return values, False


def _values_or_tips(path: Path, options: dict) -> pd.Series:
    try:
        return read_series(path, **options)
    except InputError:
        if (tips := read_tips(path, **options)) is None:
            raise
        return tips


def _unit(entries: Entries, name: str, values: pd.Series) -> str:
    per_hectare = _PER_HECTARE.search(str(values.name))
    in_file = (
        per_hectare[0] if per_hectare else values.attrs.get("unit") or units.unit_in(values.name)
    )
    unit = entries.get("unit", str) or in_file
    of_tips = 'tip = 0.2 and unit = "mm", or whatever one tip of the bucket holds'
    if values.attrs.get("readings") == "tips" and not (unit and "tip" in entries.data):
        raise InputError(f"{name} holds the times of tips, but not their depth. Add {of_tips}.")
    if not unit:
        raise InputError(
            f'{name} names no unit. Add unit = "mm/h" for intensities, or unit = "mm" for depths.'
            f" If it counts tips, add {of_tips}."
        )
    if not _PER_HECTARE.fullmatch(unit) and units.dimension(unit) not in ("depth", "runoff"):
        raise InputError(f"rain cannot be in '{unit}'. Use mm/h, in/h, l/s/ha, mm or in.")
    return unit


def _tip(entries: Entries, name: str, counts: pd.Series, is_depth: bool) -> float:
    if entries.get("tip", float) <= 0 or not is_depth:
        raise InputError('tip is the depth of one tip, such as tip = 0.2 with unit = "mm".')
    if (counts % 1).any():
        raise InputError(f"{name} holds no counts of tips, but fractions. Leave out tip.")
    return entries.get("tip", float)


def _is_record(values: pd.Series) -> bool:
    return values.index[-1] - values.index[0] > ONE_STORM


def _is_cumulative(entries: Entries, name: str, values: pd.Series, is_depth: bool) -> bool:
    """A running total mostly rises, and by little beside its height. So may a design storm."""
    is_cumulative = entries.get("cumulative", bool)
    if is_cumulative and not (is_depth and values.count() > 1):
        raise InputError("a running total needs two rows or more, and a unit such as mm.")
    if is_cumulative is not None or not is_depth:
        return bool(is_cumulative)
    changes = values.dropna().diff()
    mostly_rises = (changes > 0).sum() > 2 * (changes < 0).sum() + 5
    if mostly_rises and (_is_record(values) or "tip" in entries.data):
        return bool(values.sum() > 3 * changes.abs().sum())
    if values.dropna().is_monotonic_increasing and values.nunique() > 2:
        raise InputError(
            f"the depths in {name} never fall. Add cumulative = true if they are a running total,"
            " or cumulative = false if each is the depth of one step."
        )
    return False


def _gains(totals: pd.Series, is_dated: bool) -> pd.Series:
    """What a running total has gained by each row. A fall to half is a reset, and less is noise.

    The first total, and that after a reset, is rain only if one step could have brought it.
    """
    known = totals.dropna()
    restarts = ~(known > known.shift() / 2) & (known != known.shift())
    gains = known.groupby(restarts.cumsum()).cummax().diff().mask(restarts)
    most = gains.max() if is_dated else np.inf
    in_rows = totals.copy()
    in_rows[totals.notna()] = np.where(restarts, known.where(known <= most, 0), gains)
    return in_rows if in_rows.iloc[0] else in_rows.iloc[1:]


def _lists_dry(is_dry: pd.Series) -> bool:
    """Whether a file has rows for its dry steps, and not only a 0 to end each shower."""
    return bool((is_dry & is_dry.shift(fill_value=False)).mean() > 0.1)


def _in_steps(
    name: str, values: pd.Series, entries: Entries, stamp: str, is_depth: bool
) -> tuple[pd.Series, timedelta]:
    """The values, each dated at the beginning of its step, and that step.

    Rows that are left out are gaps in a file that lists its dry steps, and dry in any other. But
    they may also be one long block of a design storm, which only the user can rule out.
    """
    steps = np.diff(values.index) / np.timedelta64(1, "s")
    shortest = np.min(steps, initial=np.inf)
    given = entries.data.get("interval")
    interval = timedelta(seconds=round(as_duration(given or "0s", "interval").total_seconds()))
    if given is not None and interval <= timedelta(0):
        raise InputError("'interval' must be above 0, such as \"5min\".")
    is_even = len(steps) and shortest and np.ptp(steps) <= 2 * _JITTER * shortest
    are_tips = "tip" in entries.data or values[values > 0].round(6).nunique() == 1
    usual = pd.Timedelta(usual_step(values)).total_seconds() if steps.any() else 0.0
    is_regular = usual and np.mean(np.abs(steps - usual) <= 0.1 * usual) > 0.5
    is_regular = is_regular and _lists_dry(values == 0) and not (given and "tip" in entries.data)
    if given and interval.total_seconds() <= shortest * (1 + _JITTER):
        values = values.set_axis(values.index.round("s"))
    elif is_depth and not (is_even or is_regular) and (are_tips or _is_record(values)):
        return _summed(values.dropna(), interval, stamp)
    elif shortest == 0:
        twice = values.index[1:][steps == 0][0]
        raise InputError(f"{name} has {twice} twice. Keep one row for each time.")
    elif given:
        raise InputError(f"'interval' must be no longer than the shortest step of {name}.")
    elif is_even or (is_regular and steps.sum() / usual < MAX_STEPS):
        interval = timedelta(seconds=max(1, round(steps.mean() if is_even else usual)))
        slots = np.arange(len(values)) if is_even else np.rint(np.r_[0, steps].cumsum() / usual)
        rows = values.groupby(slots.astype(int))
        times = pd.date_range(values.index[0].round("s"), periods=int(slots[-1]) + 1, freq=interval)
        in_slots = rows.sum(min_count=1) if is_depth else rows.mean()
        values = in_slots.reindex(range(len(times))).set_axis(times)
    else:
        raise InputError(
            f"{name} has no even step. If its dry times are left out, say how long each value"
            ' lasts, such as interval = "5min". Otherwise write it at one step throughout.'
        )
    return _from_stamps(values, interval, stamp), interval


def _summed(depths: pd.Series, interval: timedelta, stamp: str) -> tuple[pd.Series, timedelta]:
    """Depths at uneven times: the wet steps of a grid of whole minutes, or else tips."""
    seconds = (depths.index - depths.index[0].normalize()).total_seconds().to_numpy().round()
    grid = timedelta(seconds=int(np.gcd.reduce(np.diff(seconds).astype(int))))
    if not interval and grid and not (seconds % 60).any():
        return _from_stamps(depths.groupby(level=0).sum(), grid, stamp), grid
    interval = interval or _STEP_OF_TIPS
    begins = (
        depths.index.ceil(interval) - interval if stamp == "end" else depths.index.floor(interval)
    )
    return depths.groupby(begins).sum(), interval


def _from_stamps(values: pd.Series, interval: timedelta, stamp: str) -> pd.Series:
    seconds = round((STAMPS[stamp] - 1) * interval.total_seconds())
    return values.set_axis(values.index + timedelta(seconds=seconds))


def _intensity(values: pd.Series, unit: str, interval: timedelta, target: str) -> pd.Series:
    if _PER_HECTARE.fullmatch(unit):
        return units.convert(0.36 * values, "mm/h", target)
    if units.dimension(unit) == "depth":
        per_hour = units.convert(values, unit, "mm") * (timedelta(hours=1) / interval)
        return units.convert(per_hour, "mm/h", target)
    return units.convert(values, unit, target)


def _refuse_deluge(name: str, mm_per_hour: pd.Series, interval: timedelta) -> None:
    """The world's heaviest rains come to about 422 mm times the hours to the power 0.475."""
    depths = mm_per_hour * (interval / timedelta(hours=1))
    whole = depths.index[-1] - depths.index[0] + interval
    for depth, duration in ((depths.max(), interval), (depths.sum(), whole)):
        if depth > 422 * (duration / timedelta(hours=1)) ** 0.475:
            raise InputError(
                f"{name} has {depth:,.0f} mm in {duration}, more than has ever fallen; its most is"
                f" at {depths.idxmax()}. Check that value, and the keys unit, tip and cumulative."
            )
