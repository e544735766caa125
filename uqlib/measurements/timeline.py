"""Putting parsed stamps on the calendar, and keeping them on one clock.

A model's clock never changes. A logger's may: its stamps then name their zones, or else they skip
an hour in spring and repeat one in autumn.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from uqlib.measurements.source import LoggerFile
from uqlib.measurements.stamps import as_duration, as_number, as_time, settle_order
from uqlib.measurements.units import SECONDS, spelling

DAY = 86400
_HOUR = 3600
SPREADSHEET_1970 = 25569  # a spreadsheet's number for 1 January 1970
_CENTURIES = 1e10  # seconds
_EPOCH = datetime(1970, 1, 1)
_HOURS_AHEAD = {
    "": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2,
    "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AKST": -9, "AKDT": -8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13,
}  # fmt: skip
_RULES = {  # a place for each usual rule of summer time, and how a header names both its clocks
    "Europe/London": r"(?:GMT|WET) ?/ ?(?:BST|WEST)|BST ?/ ?GMT",
    "Europe/Berlin": r"CET ?/ ?CEST|MEZ ?/ ?MESZ|Mitteleurop\w+ Zeit ?/ ?Mitteleurop\w+ Sommerzeit",
    "Europe/Helsinki": r"EET ?/ ?EEST",
    "America/New_York": r"[AECMP]ST ?/ ?[AECMP]DT|Standard Time ?/ ?\w+ Daylight Time",
    "Australia/Sydney": r"A[EC]ST ?/ ?A[EC]DT",
    "Pacific/Auckland": r"NZST ?/ ?NZDT",
}
_PLACE = r"(?:Europe|America|Australia|Pacific|Atlantic|Asia|Africa|US|Canada)/[A-Z][\w/-]+"
LOCAL_ZONE = "|".join([_PLACE, *_RULES.values()])
FIXED_ZONE = (
    r"(?:UTC|GMT|[CEMPN][SD]T|A[KECW]?[SD]T|[HBIJ]ST|NZ[SD]T|[CEW]ES?T|MES?Z)"
    r"(?: ?[-+] ?\d\d?(?::?\d\d)?)?"
)


def as_dates(seconds: NDArray) -> pd.DatetimeIndex:
    """Seconds since 1970 as dates, to the millisecond."""
    milliseconds = np.round(seconds * 1000).astype(np.int64)
    return pd.DatetimeIndex(milliseconds.astype("M8[ms]")).as_unit("us")


def check_clocks(source: LoggerFile, stamps: NDArray, lines: NDArray) -> None:
    """Refuse a time such as 10:61."""
    impossible = np.abs(stamps["seconds"]) > _CENTURIES
    if impossible.any():
        raise source.error("there is no such time of day. Mend it.", lines[impossible][0])


def days_of(source: LoggerFile, stamps: NDArray, lines: NDArray, stated: str = "") -> NDArray:
    """The days since 1970. `stated` is the order of day and month, if a header gives it."""
    check_clocks(source, stamps, lines)
    options = source.options
    days = settle_order(stamps, options.dayfirst, stated)
    if days is None:
        example = "/".join(f"{stamps[part][0]:02}" for part in "abc")
        problem = f"dates such as {example} may have the day or the month first."
        raise source.choice(problem, "dayfirst", [True, False], lines[0])
    if np.isnan(days).any():
        remedy = "Mend it" if options.dayfirst is None else "Mend it, or change dayfirst"
        problem = f"this date does not exist, read in the same order as the others. {remedy}."
        raise source.error(problem, lines[np.isnan(days)][0])
    if options.start is not None or options.step is not None:
        source.warn("the rows have dates, so start and step are not used.")
    return days


def without_counted_days(
    source: LoggerFile, days: NDArray, seconds: NDArray, lines: NDArray
) -> NDArray:
    """The clock times, less the whole days that the dates beside them count too.

    A clock that was filled down a spreadsheet runs on to 30:00 while the date moves on as well.
    Elsewhere 24:00 and 30:00 belong to the date on which the count began, and stay.
    """
    order = slice(None, None, -1 if days[0] > days[-1] else 1)
    clock_steps = np.diff(seconds[order])
    passes_midnight = np.diff(seconds[order] // DAY) > 0
    date_moves_too = np.diff(days[order])[passes_midnight] > 0
    if not date_moves_too.any():
        return seconds
    if seconds.max() <= DAY:  # 24:00 after a gap, unless the clock has run evenly up to it
        filled_down = len(seconds) > 2 and np.ptp(clock_steps) < 1
        return seconds % DAY if filled_down else seconds
    if not date_moves_too.all():
        line = lines[order][1:][passes_midnight][0]
        problem = "the clock runs past 24:00, and the date moves on with it only at times."
        raise source.error(f"{problem} Write each row's own date and time of day.", line)
    return seconds % DAY


def from_clocks(source: LoggerFile, seconds: NDArray, elapsed: bool) -> pd.DatetimeIndex:
    """Times of day that wrap at midnight, or times that have `elapsed` since `start`."""
    if source.options.start is None:
        problem = 'the rows have times but no date. Pass start, such as "2007-10-13".'
        raise source.choice(problem, "start", [])
    origin = as_time(source.options.start, "start")
    if elapsed or seconds.max() > DAY:
        return as_dates(origin.timestamp() + seconds)

    steps_back = np.diff(seconds) % DAY > DAY / 2
    order = slice(None, None, -1 if steps_back.sum() > len(seconds) / 2 else 1)
    clocks = seconds[order]
    wraps = np.diff(clocks) < -2 * _HOUR  # a lesser step back is a clock being set
    from_one_to_twelve = clocks.min() // _HOUR == 1 and clocks.max() // _HOUR == 12
    if wraps.any() and from_one_to_twelve:
        raise source.error("the times run from 1 to 12 without AM or PM. Export a 24-hour clock.")
    if origin.timestamp() % DAY not in (0, clocks[0]):
        source.warn("the rows have clock times, so only the date of start is used.")
    days_passed = np.r_[0, np.cumsum(wraps)]
    return as_dates((origin.normalize().timestamp() + clocks + DAY * days_passed)[order])


def from_numbers(source: LoggerFile, name: str, numbers: NDArray) -> pd.Index:
    """The times in a column of plain numbers, whose heading is `name`."""
    words = [spelling(word) for word in re.findall(r"[^\W\d_]+", name)]
    unit = next((SECONDS[word] for word in words if word in SECONDS), None)
    if source.options.start is None:
        return _without_origin(source, name, numbers, has_unit=unit is not None)
    if unit:
        if np.abs(numbers).max() * unit > _CENTURIES:
            problem = f"'{name}' spans centuries, so it is no elapsed time. Leave out start."
            raise source.error(problem)
        return as_dates(as_time(source.options.start, "start").timestamp() + numbers * unit)
    steps = np.diff(numbers)
    if len(steps) > 1 and np.ptp(steps) > 0.01 * abs(steps[0]):
        raise source.error(f"'{name}' has uneven steps and no unit. Name it like 'time (min)'.")
    return from_row_count(source, len(numbers))


def _without_origin(source: LoggerFile, name: str, numbers: NDArray, has_unit: bool) -> pd.Index:
    """Dates if the numbers are one of the usual counts, and otherwise the numbers."""
    column = f"'{name}'" if name else "the column of times"
    low, high = numbers.min(), numbers.max()
    if not has_unit and 20_000 < low <= high < 70_000:
        source.warn(f"{column} is read as a spreadsheet's day numbers.")
        return as_dates(np.round((numbers - SPREADSHEET_1970) * DAY))
    may_be_packed = not has_unit and not re.search("(?i)unix|epoch", name)
    if may_be_packed and (packed := _as_short_packed_dates(numbers)) is not None:
        source.warn(f"{column} is read as YYMMDDhhmm. If it is Unix time, head it 'epoch'.")
        return packed
    for per_second in (1, 1000):
        if 3e8 < low / per_second <= high / per_second < 4e9:
            source.warn(f"{column} is read as Unix time, in UTC.")
            return as_dates(numbers / per_second)
    return pd.Index(numbers)


def _as_short_packed_dates(numbers: NDArray) -> pd.DatetimeIndex | None:
    """Numbers such as 1606010005 as dates, unless they could be Unix times of whole minutes."""
    ten_digits = (numbers > 1e8) & (numbers < 1e10) & (numbers % 1 == 0)
    if not ten_digits.all() or (numbers % 100 >= 60).any() or not (numbers % 60).any():
        return None
    texts = [f"{number:010.0f}" for number in numbers]
    dates = pd.to_datetime(texts, format="%y%m%d%H%M", errors="coerce")
    return None if dates.hasnans else dates.as_unit("us")


def from_row_count(source: LoggerFile, count: int) -> pd.Index:
    """The times of a bare column: `start`, and a `step` more for each row."""
    start, step = source.options.start, source.options.step
    if start is None or step is None:
        problem = (
            "no column holds times such as 2007-10-13 01:00. Pass start, the time of the first"
            ' row, and step, such as "5min", but only if each line holds the next reading.'
        )
        raise source.choice(problem, "start" if start is None else "step", [])
    dated = not isinstance(start, int | float)
    size = as_duration(step, "step").total_seconds() if dated else as_number(step, "step")
    if size <= 0:
        raise source.error(f"step must be positive, not {step!r}.")
    elapsed = size * np.arange(count)
    if dated:
        return as_dates(as_time(start, "start").timestamp() + elapsed)
    return pd.Index(start + elapsed)


def on_one_clock(
    source: LoggerFile, times: pd.DatetimeIndex, zones: NDArray, lines: NDArray, declared: str
) -> tuple[pd.DatetimeIndex, str]:
    """The times on the clock of the earliest, and that clock's name.

    `zones` has each row's own zone as bytes, which may be empty. `declared` is the header's.
    """
    named = np.flatnonzero(zones != b"")
    changes = named[np.r_[True, zones[named[1:]] != zones[named[:-1]]][: len(named)]]
    seconds = times.as_unit("ms").asi8 / 1000
    if len(changes) > 1:
        names = [zones[row].decode() for row in changes]
        offsets = [_ahead_of_utc(name) for name in names]
        if None in offsets:
            odd = offsets.index(None)
            problem = f"the time zone changes, and '{names[odd]}' is not known."
            remedy = "Write an offset such as +01:00, or export in UTC."
            raise source.error(f"{problem} {remedy}", lines[changes[odd]])
        latest = np.maximum(np.searchsorted(changes, np.arange(len(times)), "right") - 1, 0)
        ahead = np.array(offsets)[latest]
        clock = names[latest[np.argmin(seconds - ahead)]]
    else:
        ahead = _summer_time(seconds, declared)
        clock = "summer time" if ahead[np.argmin(seconds - ahead)] else "standard time"
    shifts = ahead - ahead[np.argmin(seconds - ahead)]
    if not shifts.any():
        return times, declared
    source.warn(
        "the time zone changes here, as for summer time. All times are put on the clock of the"
        f" earliest reading, {clock}. If the model keeps another, give clock_offset.",
        lines[1:][np.diff(shifts) != 0][0],
    )
    times = times - shifts.astype("m8[s]")
    in_order = pd.Series(shifts, times).sort_index(kind="stable")
    source.clock_changes = list(in_order[in_order.diff().fillna(0) != 0].items())
    return times, clock


def clock_offset(series: pd.Series, other: pd.Series) -> pd.Timedelta:
    """What puts a series that `read_series` gave on the clock of another, as far as they tell.

    If neither names its zone, they are taken to have agreed as they were written.
    """
    own, others = (_zone_of(one) for one in (series, other))
    if own is not None and others is not None:
        return pd.Timedelta(seconds=others - own)
    if own is not None or others is not None:
        return pd.Timedelta(0)
    both_begun = max(series.index[0], other.index[0])
    return pd.Timedelta(seconds=_taken_off(series, both_begun) - _taken_off(other, both_begun))


def _zone_of(series: pd.Series) -> int | None:
    """The seconds by which its clock is ahead of UTC, if it says."""
    zone = series.attrs.get("zone", "")
    if re.search(_PLACE, zone) and (place := _stated_rule(zone)):
        ahead = ZoneInfo(place).utcoffset(series.index[0].to_pydatetime())
        return round(ahead.total_seconds()) if ahead else 0
    return _ahead_of_utc(zone) if zone else None


def _taken_off(series: pd.Series, time: pd.Timestamp) -> int:
    earlier = [shift for since, shift in series.attrs.get("clock_changes", ()) if since <= time]
    return earlier[-1] if earlier else 0


def _ahead_of_utc(zone: str) -> int | None:
    """In seconds, for a zone such as EDT, +0100 or UTC-5. None if it is not known."""
    found = re.fullmatch(r"([A-Z]*)(?:([-+]?)(\d\d?):?(\d\d)?)?", zone.upper().replace(" ", ""))
    if not found or found[1] not in _HOURS_AHEAD or int(found[3] or 0) > 14:
        return None
    hours = int(found[3] or 0) + int(found[4] or 0) / 60
    return round(_HOUR * (_HOURS_AHEAD[found[1]] + (-hours if found[2] == "-" else hours)))


class _ClockChange(NamedTuple):
    """The hour that a clock skips or repeats."""

    start: float
    to_summer: bool


def _summer_time(seconds: NDArray, declared: str) -> NDArray:
    """How far each time is ahead of standard time, if the header or the stamps show a rule."""
    order = slice(None, None, -1 if seconds[0] > seconds[-1] else 1)
    stamps = _LocalStamps(seconds[order])
    stated = _stated_rule(declared)
    is_fixed = bool(re.fullmatch(rf"{FIXED_ZONE}|[-+][\d:]+", declared))
    for rule in [stated] if stated else _RULES:
        if stamps.step >= DAY or not (stated or stamps.has_odd_hour):
            break
        changes = list(_changes(ZoneInfo(rule), seconds.min(), seconds.max()))
        springs = [change.start for change in changes if change.to_summer]
        autumns = [change.start for change in changes if not change.to_summer]
        if not changes or any(map(stamps.passes_through, springs)):
            continue
        skips = not is_fixed and any(map(stamps.skips, springs))
        if stated or skips or any(map(stamps.repeats, autumns)):
            return _HOUR * stamps.in_summer(changes)[order]
    return np.zeros(len(seconds), int)


def _stated_rule(declared: str) -> str:
    if place := re.search(_PLACE, declared):
        try:
            return ZoneInfo(place[0]).key
        except (KeyError, ValueError, OSError):
            return ""
    return next((rule for rule, names in _RULES.items() if re.search(names, declared)), "")


def _changes(zone: ZoneInfo, first: float, last: float) -> Iterator[_ClockChange]:
    """Each change of a zone's clock by an hour, from the day of `first` to that of `last`."""
    day = timedelta(days=1)
    for number in range(int(first // DAY) - 1, int(last // DAY) + 1):
        noon = _EPOCH + number * day + day / 2
        if zone.utcoffset(noon) == zone.utcoffset(noon + day):
            continue
        for moment in (noon + timedelta(hours=hours) for hours in range(24)):
            before, after = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            if abs(before - after) == _HOUR:
                yield _ClockChange((moment - _EPOCH).total_seconds(), to_summer=after < before)


class _LocalStamps:
    """What stamps without zones, in the order of their logging, show of the hour from `start`.

    The stamp at the very change may be on either clock.
    """

    def __init__(self, seconds: NDArray) -> None:
        self._seconds = seconds
        self._steps = np.diff(seconds)
        forward = self._steps[self._steps > 0]
        self.step = np.quantile(forward, 0.5, method="lower") if len(forward) else np.inf
        self._hour_lost = np.abs(self._steps - _HOUR - self.step) < min(self.step, _HOUR) / 2
        self._not_forward = self._steps <= 0
        self.has_odd_hour = bool(self._hour_lost.any() or self._not_forward.any())

    def _within(self, start: float) -> NDArray:
        return (start <= self._seconds) & (self._seconds <= start + _HOUR)

    def _is_exceptional(self, odd_steps: NDArray, here: NDArray) -> bool:
        """Whether such steps are so rare elsewhere that chance would not put one here.

        The other years' changes are among them: one hour in 8,760.
        """
        elsewhere = np.count_nonzero(odd_steps & ~here)
        return bool(elsewhere <= len(odd_steps) / 1000)

    def passes_through(self, start: float) -> bool:
        inside = set(self._seconds[self._within(start)])
        return len(inside) > 1 or not inside <= {start, start + _HOUR}

    def skips(self, start: float) -> bool:
        across = (self._seconds[:-1] <= start) & (self._seconds[1:] >= start + _HOUR)
        is_lost = bool((self._hour_lost & across).any())
        return is_lost and self._is_exceptional(self._hour_lost, across)

    def repeats(self, start: float) -> bool:
        inside = self._within(start)
        here = inside[:-1] & inside[1:]
        steps = self._steps[here]
        goes_back = (steps < -_HOUR / 2 + 1).any()
        is_doubled = np.count_nonzero(steps == 0) > _HOUR / self.step / 2  # once sorted
        return bool(goes_back or (is_doubled and self._is_exceptional(self._not_forward, here)))

    def in_summer(self, changes: list[_ClockChange]) -> NDArray:
        summer = np.full(len(self._seconds), not changes[0].to_summer)
        for start, to_summer in changes:
            after = self._seconds >= start + _HOUR
            if not to_summer:
                inside = self._within(start)
                after[inside] = _second_pass(self._seconds[inside], start + _HOUR)
            summer[after] = to_summer
        return summer.astype(int)


def _second_pass(seconds: NDArray, end: float) -> NDArray:
    """Which stamps of an hour that comes twice are of the second time round."""
    goes_back = np.diff(seconds, prepend=-np.inf) < 0
    if goes_back.any():
        return np.cumsum(goes_back) > 0
    is_repeated = pd.Index(seconds).duplicated()
    return is_repeated | ((seconds == end) & (np.count_nonzero(seconds == end) == 1))
