"""The channels of any table that has a row for each time."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from uqlib.measurements import table_rows, timeline
from uqlib.measurements.cells import STAMP_KINDS, cell_kind
from uqlib.measurements.sheets import Sheet
from uqlib.measurements.source import Channel, ChoiceError, Rank, Readings, folded, labels
from uqlib.measurements.stamps import MONTH, split_stamps, stated_order
from uqlib.measurements.table_columns import Table, has_clock, is_location
from uqlib.measurements.table_header import Declarations
from uqlib.measurements.table_layout import ONE_ROW_EACH, take_sample
from uqlib.measurements.units import spelling

_Series = tuple[dict[int, str], pd.Index | None]  # its first row, and its lines unless it has all


def table_channels(sheet: Sheet) -> list[Channel]:
    """One for each column of numbers, and for each site or parameter that the rows name."""
    table = Table(sheet, take_sample(sheet), sheet.source.options.time)
    table_rows.check_widths(table, table.sample.rows)
    _refuse_other_layouts(table)
    header = Declarations(table)
    series = _series_in_rows(table)
    if table.has_locations and len(series) == 1:
        return _location_channels(table, header, series[0][0])

    names = table.headings.names
    ranks = {k: Rank.BLANK for k in table.sample.of_kind("") if k not in table.times.values()}
    ranks |= dict.fromkeys(table.flags, Rank.FLAG) | dict.fromkeys(table.values, Rank.MEASURED)
    varying = [k for k in table.keys if len({folded(row[k]) for row, _ in series}) > 1]
    channels = []
    for row, lines in series:
        key = [row[k] for k in table.keys]
        own = " ".join(row[k] for k in varying)
        for k in table.values if varying else sorted(ranks):
            declared = header.about(k, row)
            group = header.groups.get(k, "")
            label = names[k]
            if varying:
                label = f"{own}: {names[k] or k}"
            elif names.count(label) > 1:
                label = f"{group or declared.site}: {label}" if group or declared.site else ""
            in_full = [f"{where}: {names[k]}" for where in (declared.site, " ".join(key)) if where]
            aliases = [declared.site, group, *key, own, declared.quantity, names[k], *in_full]
            if ranks[k] > Rank.MEASURED:
                aliases = []
            read = partial(_read, table, k, declared.zone, lines)
            channels.append(Channel(label, names[k], k, declared, aliases, read, ranks[k]))
    counts = Counter(one.label for one in channels)
    return [
        one if one.label and counts[one.label] == 1 else replace(one, label=one.position)
        for one in channels
    ]


def _series_in_rows(table: Table) -> list[_Series]:
    """An empty key stands for the one above, as where a site is written only on its first row."""
    if not table.keys:
        return [(dict(enumerate(table.sample.rows[0][1])), None)]
    rows, _, _ = table_rows.scan(table, [*table.keys, *table.unit_of.values()])
    is_empty = rows[table.keys] == ""
    rows[table.keys] = rows[table.keys].mask(is_empty).ffill().fillna("")
    retyped = [rows[k].map(cache(folded)) for k in table.keys]
    series = [(own.iloc[0].to_dict(), own.index) for _, own in rows.groupby(retyped, sort=False)]
    named = [row for row, _ in series if any(row[k] for k in table.keys)]
    if len(named) < 2:
        return [(named[0] if named else series[0][0], None)]
    if len(unnamed := rows.index[is_empty.any(axis=1)]):
        problem = "a row that does not name its series is counted with the row above."
        table.source.warn(problem, unnamed[0])
    return series


def _location_channels(table: Table, header: Declarations, row: dict[int, str]) -> list[Channel]:
    """Of SWMM's calibration file, in which a location's name stands above its rows."""
    column = table.values[0]
    rows, _, strays = table_rows.scan(table, [])
    marks = {
        line: cells[0].strip()
        for line, cells in table.sample.preamble + strays
        if is_location(cells) and not cells[0].startswith(";")
    }
    locations = pd.Series(marks).reindex(rows.index, method="ffill")
    channels = []
    for name, own in locations.groupby(locations, sort=False):
        declared = replace(header.about(column, row), site=name)
        read = partial(_read, table, column, declared.zone, own.index)
        channels.append(Channel(name, name, column, declared, [name], read))
    return channels


def _read(table: Table, column: int, zone: str, lines: pd.Index | None) -> Readings:
    table = _with_own_times(table, column)
    unit, status = table.unit_of.get(column), table.status_of.get(column)
    wanted = [k for k in (column, unit, status) if k is not None]
    rows, stamps, strays = table_rows.scan(table, wanted)
    if lines is not None:
        is_own = rows.index.isin(lines)
        rows, stamps = rows[is_own], stamps[is_own]
    if unit is not None:
        units = rows[unit][rows[unit] != ""].drop_duplicates()
        if len(units := units[~units.map(spelling).duplicated()]) > 1:
            problem = f"the rows mix the units {' and '.join(units)}. Use one."
            raise table.source.error(problem, units.index[1])
    if table.times:
        table_rows.report_preamble(table, column)
        table_rows.report_strays(table, strays, column, rows.index[-1])
        times, zone = _times(table, stamps, rows.index.to_numpy(), zone)
    else:
        rows = table_rows.with_blank_lines(table, rows, column)
        times = timeline.from_row_count(table.source, len(rows))
    neighbours = [
        cell for k in table.values if k != column for cell in table.sample.columns[k][:200]
    ]
    return Readings(times, zone, rows[column], rows.get(status), neighbours)


def _times(table: Table, stamps: NDArray, lines: NDArray, zone: str) -> tuple[pd.Index, str]:
    """The rows' times, and the clock that they are on."""
    source, roles, seconds = table.source, table.times, stamps["seconds"]
    if "number" in roles:
        return timeline.from_numbers(source, table.headings.names[roles["number"]], seconds), zone
    if roles.keys() & {"date", "year", "serial"}:
        days = _days(table, stamps, lines)
        if "clock" in roles and "yearday" not in roles:
            seconds = timeline.without_counted_days(source, days, seconds, lines)
        times = timeline.as_dates(days * timeline.DAY + seconds)
    else:
        timeline.check_clocks(source, stamps, lines)
        times = timeline.from_clocks(source, seconds, "elapsed" in roles)
    if "elapsed" in roles:
        return times, zone
    return timeline.on_one_clock(source, times, stamps["zone"], lines, zone)


def _days(table: Table, stamps: NDArray, lines: NDArray) -> NDArray:
    """Day numbers. If the dates leave the order of day and month open, the header may not."""
    header = " ".join(cell for _, cells in table.sample.preamble for cell in cells).casefold()
    try:
        return timeline.days_of(table.source, stamps, lines, stated_order(header))
    except ChoiceError:
        if not (table.is_swmm and re.search("^;|swmm", header)):
            raise
    if not table.has_locations and "swmm" not in header:
        table.source.warn("dates are read month first, as in SWMM. Pass dayfirst otherwise.")
    return timeline.days_of(table.source, stamps, lines, "mdy")


def _with_own_times(table: Table, column: int) -> Table:
    """Where tables stand side by side, each with its dates, take those left of the values.

    Otherwise say which times are used, if the table has others too, such as UTC and local time.
    """
    used = table.times.get("clock", table.times.get("date"))
    if table.source.options.time is not None or used is None:
        return table
    dates = table.sample.of_kind("date")
    to_the_left = [k for k in table.values if any(k < date < column for date in dates)]
    if to_the_left and dates[0] < to_the_left[-1]:
        return Table(table.sheet, table.sample, next(k for k in dates if k > to_the_left[-1]))
    columns = table.sample.columns
    others = [k for k in dates + table.sample.of_kind("clock") if k not in table.times.values()]
    others = [k for k in others if not column < k < table.values[-1]]  # those are a later table's
    if rivals := [k for k in others if _is_other_clock(columns[used], columns[k], k < column)]:
        name, *choices = labels(table.headings.names, [used, *rivals])
        table.source.warn(
            f"several columns hold times, and {name!r} is used. Pass time for another:"
            f" {', '.join(map(repr, choices))}."
        )
    return table


def _is_other_clock(used: list[str], other: list[str], before_values: bool) -> bool:
    """Whether a column could be the rows' times as well, and would give other ones.

    Beyond the values it must keep step with the times in use: the time of a day's peak does not.
    """
    if other == used or (has_clock(used) and not has_clock(other)):
        return False
    shifts = (split_stamps(other)["seconds"] - split_stamps(used)["seconds"]) % timeline.DAY
    shifts = np.unique(shifts[np.isfinite(shifts)])
    if not len(shifts):  # dates alone
        return before_values
    keeps_step = len(shifts) <= 2 and len(used) > 2  # two shifts, for summer and winter
    return bool(shifts.any()) and (before_values or keeps_step)


def _refuse_other_layouts(table: Table) -> None:
    """Refuse a table that does not have one row for each time, or whose times are not found.

    Asking for a column or a start there would lead to a misread.
    """
    source, sample = table.source, table.sample
    if not table.values:
        raise source.error("no column holds numbers besides the times. Export the values too.")
    if period := _period_of_columns(table):
        raise source.error(f"a table with a column for each {period} is not read. {ONE_ROW_EACH}")
    lacks_times = not table.times and source.options.step is None
    for cells in (sample.columns[k] for k in sample.of_kind("text") if lacks_times):
        full_of_digits = all(len(re.findall(r"\d", cell)) >= 6 for cell in cells)
        if full_of_digits and len(set(cells)) > len(cells) / 2:
            problem = f"times such as '{cells[0]}' are not read. {ONE_ROW_EACH}"
            raise source.error(problem, sample.rows[0][0])
    if source.options.column is not None or len(table.values) == 1:
        return
    cells = sample.columns[table.values[0]]
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+(\.\d+)?", cell)]
    if lacks_times and len(numbers) == len(cells) > 2 and numbers == sorted(set(numbers)):
        problem = "no column is headed as times, but the first one rises throughout."
        raise source.choice(problem, "time", labels(table.headings.names, table.values[:1]))
    is_unheaded = 2 * sum(bool(table.headings.titles[k]) for k in table.values) < len(table.values)
    clock_for_each = all(sample.kinds[k - 1] in STAMP_KINDS for k in table.values)
    many_to_one_time = bool(table.times) and len(table.values) >= 12
    if is_unheaded and (lacks_times or clock_for_each or many_to_one_time):
        raise source.error(
            "its lines hold several numbers without headings, and may be successive readings, which"
            f" are not read. {ONE_ROW_EACH} If each column is a series, give each a heading."
        )


def _period_of_columns(table: Table) -> str:
    titles = [table.headings.titles[k] for k in table.values]
    times = table.times
    has_date_with_clock = "date" in times and has_clock(table.sample.columns[times["date"]])
    if has_date_with_clock or "clock" in times or "hour" in times:
        return ""
    header_rows = [titles] + [cells for _, cells in table.sample.preamble[-1:]]
    if any(sum(cell_kind(cell) == "clock" for cell in cells) >= 4 for cells in header_rows):
        return "time of day"
    if sum(bool(re.fullmatch(MONTH, title, re.I)) for title in titles) >= 10:
        return "month"
    numbered = [
        re.fullmatch(r"(?i)(?:h|hr|hour|d|day|value)? ?_?(\d\d?)h?", title) for title in titles
    ]
    numbers = [int(found[1]) for found in numbered if found]
    is_monthly = any(re.match("(?i)mon|mes|mois", title) for title in table.headings.titles)
    if numbers in (list(range(24)), list(range(1, 25))) and times.keys() & {"date", "year"}:
        return "hour"
    if numbers == list(range(1, 32)) and not times.keys() & {"date", "day"} and is_monthly:
        return "day"
    return ""
