"""When an overflow ran: from a monitor's start and stop times, or from a level above its crest.

Each function gives spells, as rows of a start and a stop.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from uqlib.measurements import timeline
from uqlib.measurements.alignment import usual_step
from uqlib.measurements.cells import tidy
from uqlib.measurements.sheets import open_sheet
from uqlib.measurements.source import LoggerFile, Options
from uqlib.measurements.stamps import split_stamps

_LONGEST_GAP = pd.Timedelta(hours=3)  # in a record of levels that still counts as unbroken


def read_discharges(path: Path, options: Options) -> np.ndarray:
    """From a table with two dates and times in each row. Its other columns play no part."""
    sheet = open_sheet(LoggerFile(path, options))
    source = sheet.source
    found, numbers = [], []
    broken = 0  # the first line with other dates than those two
    for line, cells in sheet.rows():
        if sheet.separator:  # which is hard to tell in a table without numbers
            cells = re.split("[,;\t|]", sheet.separator.join(cells))
        stamps = _dated(cells)
        if len(stamps) == 2 and not np.isnan(stamps["seconds"]).any():
            found.append(stamps)
            numbers += [line, line]
        elif len(stamps):
            broken = broken or line
        elif not found:  # a header, so any dates above it were a title's
            broken = 0
    if not found:
        raise source.error(
            "no row has a start and a stop, each written as a date and a time, such as 2023-01-31"
            " 14:05. If it holds levels, give the overflow a 'crest'."
        )
    if broken:
        raise source.error("a row needs one start and one stop, each with date and time.", broken)
    stamps, lines = np.concatenate(found), np.array(numbers)
    days = timeline.days_of(source, stamps, lines)
    times = timeline.as_dates(days * timeline.DAY + stamps["seconds"])
    spells = times.to_numpy().reshape(-1, 2)
    if (spells[:, 0] >= spells[:, 1]).all() and len(spells) > 1:  # the stops' column comes first
        spells = spells[:, ::-1]
    order = np.argsort(spells[:, 0], kind="stable")
    goes_back = np.diff(spells[order].ravel()) < np.timedelta64(0)
    if goes_back.any():
        raise source.error(
            "this discharge stops before it starts, or starts within another. Keep one row for each"
            " discharge of this one overflow.",
            lines[2 * order[(goes_back.argmax() + 1) // 2]],
        )
    return spells[order]


def _dated(cells: list[str]) -> np.ndarray:
    """The stamps of a row that have a date. A time may have a column of its own, after its date."""
    stamps = split_stamps([*filter(None, tidy(cells)), ""])
    has_date = stamps["order"] != b""
    apart = np.flatnonzero(has_date[:-1] & ~has_date[1:] & np.isnan(stamps["seconds"][:-1]))
    stamps["seconds"][apart] = stamps["seconds"][apart + 1]
    return stamps[has_date]


def spells_above(levels: pd.Series, crest: float) -> np.ndarray:
    """Each reading stands for one step around its time."""
    step = usual_step(levels)
    return _spells(levels.index[levels > crest], step, 1.5 * step)


def spells_recorded(levels: pd.Series) -> np.ndarray:
    step = usual_step(levels)
    return _spells(levels.index, step, max(1.5 * step, _LONGEST_GAP))


def _spells(times: pd.Index, step: pd.Timedelta, longest_gap: pd.Timedelta) -> np.ndarray:
    is_first = ~(times.diff() <= longest_gap)
    return np.column_stack([times[is_first] - step / 2, times[np.roll(is_first, -1)] + step / 2])
