"""The role of each column of a table: times, values, flags, or keys that tell series apart.

The columns of times are a dict from a role to a column's position. The roles are:

- "date", with or without a time, and "clock", with "half" for a separate AM or PM;
- the parts "year", "month", "day", "yearday", "hour", "minute" and "second";
- "serial" for a spreadsheet's day numbers, and "elapsed" for days since the start;
- "number" for a lone column of plain numbers.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from uqlib.measurements.cells import PACKED_DATE, STAMP_KINDS, TIME_HEADING, Row, column_of
from uqlib.measurements.sheets import Sheet
from uqlib.measurements.source import folded, without_unit
from uqlib.measurements.stamps import FIELDS, split_stamps
from uqlib.measurements.table_layout import Headings, Sample, find_headings
from uqlib.measurements.timeline import DAY, FIXED_ZONE, LOCAL_ZONE, SPREADSHEET_1970
from uqlib.measurements.units import unit_in

TimeColumns = dict[str, int]

_PART_HEADINGS = {
    "year": "years?|yr|yy|yyyy|jahr|año|agno|ano|anno|année|annee|jaar|år|年",
    "month": "month|mon?|mm|monat|mes|mês|mese|mois|maand|月",
    "day": "day|dy|dd|da|tag|d[ií]a|giorno|jour|dag|日",
    "yearday": "doy|jday|julian.?day|day.?of.?year",
    "hour": "hours?|hr|hh|h|hh:?mm|hr?mn|hour.?minute|stunde|hora|ora|heure|uur|time|(uhr)?zeit|時",
    "minute": "minutes?|min?|mn|mm|minuto|分",
    "second": "seconds?|sec|ss|sekunde",
}
_SECONDS_IN = {"elapsed": DAY, "minute": 60, "second": 1, "number": 1}


def find_time_columns(
    sample: Sample, titles: list[str], chosen: int | None, swmm: bool
) -> TimeColumns:
    """The columns of times, which include the `chosen` one. Empty for a bare table of values."""
    numbers = sample.of_kind("number")
    dates = _date_columns(sample)
    clocks = sample.of_kind("clock")
    if chosen in clocks:
        clocks = [chosen]
        dates = [k for k in dates if k < chosen][-1:] or dates
    elif chosen in dates:
        dates = [chosen]
        clocks = sorted(clocks, key=lambda k: k < chosen)  # those on its right come first
    elif chosen is not None:
        return {"number": chosen}

    if dates:
        return _around_dates(sample, titles, dates, clocks)
    if times := _named_date_parts(sample, titles):
        return times | (_clock(sample, clocks) or _named_clock_parts(sample, titles, times))
    if times := _unnamed_parts(sample):  # or headed in a language that we do not know
        return times | _clock(sample, clocks)
    serials = [k for k in numbers if _is_serial_day(titles[k], sample.columns[k][0])]
    if clocks and serials:
        return {"serial": serials[0]} | _clock(sample, clocks)
    if swmm and clocks == [1] and numbers == [0, 2]:
        return {"elapsed": 0} | _clock(sample, clocks)
    if swmm and not any(titles) and numbers == [0, 1, 2] and sample.columns[0][0] == "0":
        return {"elapsed": 0, "hour": 1}
    if clocks:
        return _clock(sample, clocks)
    axes = [k for k in numbers if TIME_HEADING.match(titles[k])]
    return {"number": axes[0]} if axes and len(numbers) > 1 else {}


def _date_columns(sample: Sample) -> list[int]:
    """The columns of dates or, if there is none, those of numbers such as 20071013."""
    return sample.of_kind("date") or [
        k for k in sample.of_kind("number") if all(map(PACKED_DATE.fullmatch, sample.columns[k]))
    ]


def has_clock(cells: list[str]) -> bool:
    """Whether any of these stamps has a time of day other than midnight."""
    return bool((split_stamps(cells)["seconds"] > 0).any())


def _around_dates(
    sample: Sample, titles: list[str], dates: list[int], clocks: list[int]
) -> TimeColumns:
    numbers = sample.of_kind("number")
    first = dates[0]
    together = [k for k in dates if not any(first < j < k for j in numbers)]
    # A spreadsheet's clock times may be exported with its day 0 before them.
    on_day_zero = [k for k in together if _is_on_day_zero(sample.columns[k][0])]
    clocks = clocks + on_day_zero[: len(together) - 1]
    timed = [k for k in together if k not in clocks and has_clock(sample.columns[k])]
    if timed:
        return {"date": timed[0]}

    times = {"date": first}
    dotted = [k for k in dates[1:] if _is_headed("hour", titles[k])]  # 10.30.00 looks like a date
    if dotted or clocks:
        return times | _clock(sample, dotted or clocks)
    following = first + 1
    dates_repeat = _distinct(sample, [first]) < len(sample.rows)
    if dates_repeat and following in numbers[:-1] and not titles[following]:
        return times | {"hour": following}
    return times | _named_clock_parts(sample, titles, times)


def _is_on_day_zero(cell: str) -> bool:
    return cell.startswith(("1899-", "1900-")) or bool(re.match(r"\d\d?:\d\d(:[\d.]+)?$", cell))


def _clock(sample: Sample, clocks: list[int]) -> TimeColumns:
    if not clocks:
        return {}
    times = {"clock": clocks[0]}
    for k, cells in enumerate(sample.columns):
        if {cell.upper() for cell in cells} <= {"AM", "PM"}:
            return times | {"half": k}
    return times


def _is_headed(part: str, title: str) -> bool:
    return bool(re.fullmatch(rf"({_PART_HEADINGS[part]})( ?[(\[].*)?", title, re.I))


def _named_parts(sample: Sample, titles: list[str]) -> TimeColumns:
    """The first column that each part's heading fits. Of two headed mm, the month's is first."""
    parts: TimeColumns = {}
    for part in _PART_HEADINGS:
        for k, title in enumerate(titles):
            may_hold_it = sample.kinds[k] == "number" or part == "month"
            if may_hold_it and k not in parts.values() and _is_headed(part, title):
                parts.setdefault(part, k)
    return parts


def _named_date_parts(sample: Sample, titles: list[str]) -> TimeColumns:
    parts = _named_parts(sample, titles)
    if {"year", "month", "day"} <= set(parts):
        return {part: parts[part] for part in ("year", "month", "day")}
    yearday = parts.get("yearday", parts.get("day"))
    if "year" in parts and yearday is not None:
        return {"year": parts["year"], "yearday": yearday}
    return {}


def _named_clock_parts(sample: Sample, titles: list[str], date: TimeColumns) -> TimeColumns:
    """Columns of hours, minutes and seconds. H may be a level, Min a least value and mm rain."""
    parts = _named_parts(sample, titles)
    clock: TimeColumns = {}
    for part in ("hour", "minute", "second"):
        if part not in parts:
            continue
        k = parts[part]
        may_be_measured = re.fullmatch(r"(h|hours|min|mm)( ?[(\[].*)?", titles[k], re.I)
        is_constant = len(set(sample.columns[k])) == 1 and sample.columns[k][0].isdecimal()
        is_needed = _distinct(sample, (date | clock).values()) < len(sample.rows)
        if not may_be_measured or is_needed or is_constant:
            clock[part] = k
    return clock if "hour" in clock else {}


def _distinct(sample: Sample, columns: Iterable[int]) -> int:
    """How many of the rows these columns tell apart."""
    return len(set(zip(*(sample.columns[k] for k in columns), strict=True)))


def _is_serial_day(title: str, cell: str) -> bool:
    return bool(TIME_HEADING.match(title) and re.fullmatch(r"[2-6]\d{4}", cell))


def _unnamed_parts(sample: Sample) -> TimeColumns:
    """Year, month and day side by side, then as much of the clock as tells the rows apart."""
    width = len(sample.columns)

    def within(k: int, low: int, high: int) -> bool:
        leaves_a_value = k < width - 1
        return leaves_a_value and all(
            cell.isdecimal() and low <= int(cell) <= high for cell in sample.columns[k]
        )

    for year in range(width):
        if within(year, 1800, 2200) and within(year + 1, 1, 12) and within(year + 2, 1, 31):
            break
    else:
        return {}
    times = {"year": year, "month": year + 1, "day": year + 2}
    is_rain_file = sample.kinds[0] == "text" and width == 7  # SWMM's: station, five parts, value
    for k, (part, high) in enumerate([("hour", 24), ("minute", 59), ("second", 59)], year + 3):
        is_needed = _distinct(sample, times.values()) < 0.9 * len(sample.rows)
        is_zero = part != "hour" and within(k, 0, 0)
        if not (within(k, 0, high) and (is_needed or is_zero or is_rain_file)):
            break
        times[part] = k
    return times


def read_stamps(table: "Table", rows: list[Row]) -> tuple[NDArray, NDArray]:
    """The `FIELDS` of some rows, and which of them have a time."""
    cells = {role: column_of(rows, k) for role, k in table.times.items()}
    stamps = np.zeros(len(rows), FIELDS)
    dated = np.ones(len(rows), dtype=bool)
    if cells.keys() & {"date", "year", "serial"}:
        stamps = split_stamps(_date_texts(cells))
        dated = stamps["order"] != b""
        stamps["seconds"][np.isnan(stamps["seconds"])] = 0
    if "clock" in cells:
        texts = cells["clock"]
        if "half" in cells:
            texts = [f"{text} {half}" for text, half in zip(texts, cells["half"], strict=True)]
        if table.sample.kinds[table.times["clock"]] == "date":  # such as 10.30.00
            texts = [text if ":" in text else text.replace(".", ":") for text in texts]
        clocks = split_stamps(texts)
        stamps["seconds"] = clocks["seconds"]
        stamps["zone"] = clocks["zone"]
    if "hour" in cells:
        stamps["seconds"] = 3600 * _as_hours(table, _floats(cells["hour"]))
    if "yearday" in cells:
        stamps["seconds"] += (_floats(cells["yearday"]) - 1) * DAY
    for role, seconds in _SECONDS_IN.items():
        if role in cells:
            stamps["seconds"] += _floats(cells[role]) * seconds
    if table.zone_column is not None:
        zones = column_of(rows, table.zone_column)
        stamps["zone"] = [zone.encode("ascii", "replace") for zone in zones]
    return stamps, dated & ~np.isnan(stamps["seconds"])


def _date_texts(cells: dict[str, list[str]]) -> list[str]:
    if "date" in cells:
        return cells["date"]
    if "serial" in cells:
        numbers = _floats(cells["serial"])
        days = np.where((numbers > 0) & (numbers < 1e6), numbers - SPREADSHEET_1970, np.nan)
        return np.datetime_as_string(np.floor(days).astype("M8[D]")).tolist()
    years = [f"20{year}" if len(year) == 2 else year for year in cells["year"]]
    if "yearday" in cells:
        return [f"{year}-1-1" for year in years]
    return ["-".join(parts) for parts in zip(years, cells["month"], cells["day"], strict=True)]


def _floats(cells: list[str]) -> NDArray:
    try:
        numbers = np.array(cells, dtype=float)
    except ValueError:
        texts = np.array([cell.replace(",", ".") for cell in cells], dtype=object)
        numbers = pd.to_numeric(texts, errors="coerce")
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _as_hours(table: "Table", numbers: NDArray) -> NDArray:
    """A lone column of numbers writes half past two as 143000, 1430, 14.30, 14.5 or 0.604."""
    if table.times.keys() & {"minute", "elapsed"}:
        return numbers
    cells = table.sample.columns[table.times["hour"]]
    title = table.headings.titles[table.times["hour"]]
    highest = np.nan_to_num(_floats(cells)).max()
    if highest > 2400 or all(re.fullmatch(r"\d{6}", cell) for cell in cells):
        return numbers // 10000 + numbers // 100 % 100 / 60 + numbers % 100 / 3600
    if highest > 24 or all(re.fullmatch(r"\d{4}", cell) for cell in cells):
        return numbers // 100 + numbers % 100 / 60
    if not title or re.match("(?i)h(ou)?r|stunde", title):
        return numbers
    if all(re.fullmatch(r"\d\d?\.[0-5]\d", cell) for cell in cells):
        return numbers // 1 + np.round(numbers % 1 * 100) / 60
    return np.round(numbers * DAY) / 3600 if highest < 1 else numbers


_KEY_WORDS = (
    r"station|site|location|param(?:eter|ètre)?|variable|sensor|channel|tag.?name|messstelle"
    r"|measure$|node$|link$"
)
UNIT_HEADING = (
    r"(?:value |data |ts_)?units?(?:[ _]?(?:symbol|name|of[ _]measure\w*))?|uom"
    r"|(?:maß|mass)?einheit|unit[éeà]s?|unità di misura|unidade?s?|eenheid|enhe[dt]"
)
_STATUS_HEADING = re.compile(
    r"(?!signal|pump|valve|batt|gps)"  # which are not about the reading
    r"(.*(quality|qualit[äéà]|kwaliteit|flag|status|grade|validity|\d_cd$)"
    r"|(.*[_ ])?(qc|qf|qa)($|[_ ])|code$|qualifiers?$)",
    re.I,
)
_FLAG_HEADING = re.compile(
    rf"({_KEY_WORDS})s?(.?(id|no|nr|num\w*|code))?$"
    r"|(#|n[or°]\.?|id|index|row|rec(ord)?|scan|eor|code|ordinate)$"
    r"|.*(quality|qualit[äé]|flag|status|grade|approval|symbol|serial|interpolation)"
    r"|.*[_ ](cd|id|code|qc)$|(qc|qf|qn|qa)(_.*)?$"
    r"|(seconds|ms|duration)$|elapsed",
    re.I,
)


class Table:
    """What a sample shows of a table. `time` is the column of times, if the user has named it."""

    def __init__(self, sheet: Sheet, sample: Sample, time: str | int | None) -> None:
        self.sheet = sheet
        self.source = sheet.source
        self.sample = sample
        kinds, columns = sample.kinds, sample.columns
        is_spaced = sheet.separator in ("\t", " ")
        uncommented = [cells for _, cells in sample.preamble if not cells[0].startswith(";")]
        is_bare = sum(map(bool, kinds)) == 1
        under_one_word = bool(uncommented) and is_location(uncommented[-1])
        under_location = is_spaced and under_one_word and not is_bare
        # It has the location lines or the comments of SWMM's files.
        self.is_swmm = under_location or (is_spaced and len(uncommented) < len(sample.preamble))
        self.headings = (
            Headings.none(len(kinds)) if under_location else find_headings(sheet, sample)
        )
        titles, names = self.headings.titles, self.headings.names

        chosen = None if time is None else sheet.source.pick("time", time, names)
        self.times = times = find_time_columns(sample, titles, chosen, self.is_swmm)
        free = [k for k, kind in enumerate(kinds) if kind not in STAMP_KINDS]
        free = [k for k in free if k not in times.values()]
        self.zone_column = next((k for k in free if _holds_zones(titles[k], columns[k])), None)
        free = [k for k in free if k != self.zone_column]
        texts = [k for k in free if kinds[k] == "text"]
        units = [k for k in texts if _holds_units(titles[k], columns[k])]

        numbers = [k for k in free if kinds[k] == "number" or (not kinds[k] and unit_in(names[k]))]
        flags = [k for k in numbers if _is_flag(titles[k], columns[k])]
        if 0 in numbers and _first_column_labels_rows(sample, titles, times):
            flags.insert(0, 0)
        flags += [k for k in numbers[:-1] if k not in flags and _is_coded_key(sample, times, k)]
        self.values = [k for k in numbers if k not in flags] or numbers  # may be measurements
        flags = [k for k in flags if k not in self.values]
        # Keys tell several series apart, as a site does. Flags are any other numbers.
        self.keys = [k for k in sorted({*texts, *flags}) if _is_key(sample, times, k, titles[k])]
        self.flags = [k for k in flags if k not in self.keys]

        # For a column of values, that of their units, and that of their status codes.
        statuses = [k for k in free if k not in self.values and _STATUS_HEADING.match(titles[k])]
        self.unit_of = _belonging(units, self.values, titles)
        self.status_of = _belonging(statuses, self.values, titles)
        # In SWMM's calibration format, a location's name stands above its rows.
        is_one_series = len(self.values) == 1 and all(len({*columns[k]}) == 1 for k in self.keys)
        self.has_locations = under_location and bool(times) and is_one_series


def is_location(cells: list[str]) -> bool:
    """Whether a row holds just one word, as a location's line in a SWMM calibration file does."""
    begins_with_name = bool(cells[0]) and not cells[0].startswith("#")
    return begins_with_name and len(" ".join(cells).split()) == 1


def _holds_zones(title: str, cells: list[str]) -> bool:
    pattern = rf"{FIXED_ZONE}|{LOCAL_ZONE}|[-+]\d\d:\d\d"
    if re.search("(?i)tz|zone|utc|gmt", title):
        pattern += r"|[-+]\d{1,4}|Z|"
    if re.search("(?i)(tz|zone|utc|gmt).?offset", title):
        pattern += r"|\d\d?"
    return any(cells) and all(re.fullmatch(pattern, cell) for cell in set(cells))


def _holds_units(title: str, cells: list[str]) -> bool:
    """Whether a column is headed so, or holds nothing else. M and LS may be flags."""
    is_headed = re.fullmatch(rf"({UNIT_HEADING})(\W?\d)?", title, re.I)
    return bool(is_headed) or all(unit_in(f"Flow, {cell}") == cell for cell in set(cells))


def _belonging(extras: list[int], values: list[int], titles: list[str]) -> dict[int, int]:
    """For columns of values, the one among `extras` that is about each.

    That is one which repeats its heading, or else the next on its right. A sole one that stands
    before or after all the values is about them all.
    """
    if len(extras) == 1 and values and not values[0] < extras[0] < values[-1]:
        general = rf"{UNIT_HEADING}|status|quality( code)?|"
        if len(values) == 1 or re.fullmatch(general, titles[extras[0]], re.I):
            return dict.fromkeys(values, extras[0])
    found = {}
    for extra in reversed(extras):  # so that the first of several holds
        named = [k for k in values if _repeats_heading(titles[extra], titles[k])]
        on_the_left = [k for k in values if k < extra]
        if owners := [k for k in named if k < extra] or named or on_the_left:
            found[owners[-1]] = extra
    return found


def _repeats_heading(title: str, heading: str) -> bool:
    name = without_unit(heading)
    return bool(name and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", title, re.I))


def _is_flag(title: str, cells: list[str]) -> bool:
    has_fractions = re.search(r"[.,]0*[1-9]", " ".join(cells))
    return bool(_FLAG_HEADING.match(title)) and not has_fractions


def _first_column_labels_rows(sample: Sample, titles: list[str], times: TimeColumns) -> bool:
    """Whether unheaded numbers count the rows, or are the station of one of SWMM's rain files."""
    if titles[0] or not times:
        return False
    cells = sample.columns[0]
    is_rain_file = len(titles) == 7 and times.get("year") == 1 and not any(titles)
    if is_rain_file and all(map(str.isdecimal, cells)):
        return True
    top = cells[:20]
    return any(top == [str(origin + k) for k in range(len(top))] for origin in (0, 1))


def _is_coded_key(sample: Sample, times: TimeColumns, k: int) -> bool:
    """Whether a few whole numbers, whatever their heading, each come once at nearly every time."""
    codes = set(sample.columns[k])
    if not times or len(codes) < 2 or not all(code.isdecimal() for code in codes):
        return False
    if codes == {"0", "1"}:  # a pump's state, logged before and after each switch
        return False
    rows = len(sample.rows)
    distinct = _distinct(sample, times.values())
    is_unique = _distinct(sample, [*times.values(), k]) == rows
    return is_unique and rows > 1.3 * distinct and len(codes) <= min(rows / 2, 2 * rows / distinct)


def _is_key(sample: Sample, times: TimeColumns, k: int, title: str) -> bool:
    """Whether a column is headed like a site or a parameter, or tells repeated times apart."""
    distinct = len(set(map(folded, sample.columns[k])))
    is_remark = re.search("(?i)sensor|status|flag|qual|note|remark|comment", title)
    if re.match(_KEY_WORDS, title, re.I) and not is_remark:
        return distinct <= max(2, len(sample.rows) / 2)
    if not times or not 1 < distinct <= len(sample.rows) / 2:
        return False
    return _distinct(sample, [*times.values(), k]) > 1.3 * _distinct(sample, times.values())
