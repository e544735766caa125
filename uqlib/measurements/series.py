"""Reading one measured series from a logger's export, with the reader of its format."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from uqlib.files import fingerprint
from uqlib.measurements import flow_survey, formats
from uqlib.measurements.cells import count_data_rows
from uqlib.measurements.numerals import read_numbers, without_bad_status
from uqlib.measurements.sheets import Sheet, TextSheet, load, open_sheet
from uqlib.measurements.source import (
    Channel,
    LoggerFile,
    Options,
    Rank,
    find_names,
    with_unit,
)
from uqlib.measurements.tables import table_channels
from uqlib.measurements.units import dimension, spelling, unit_in
from uqlib.notices import Notice, emit


def read_series(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    start: str | date | float | None = None,
    step: str | timedelta | float | None = None,
    time: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    bad_status: str | int | Sequence[str | int] | None = None,
) -> pd.Series:
    """Read measurements from a text file or an xlsx workbook, of up to 1 GB and 10 million rows.

    Each argument is needed only where the file leaves a doubt, and the error then names it.

    Parameters
    ----------
    column, sheet, time : str or int
        The column of values, the worksheet and the column of times: a name, its unique beginning,
        or a position counted from 0. `column` also picks one of several sites or parameters.
    dayfirst : bool
        Whether 01/02/2024 is in February.
    start : str, date or float
        The date of a file of clock times, the origin of elapsed times, or the time of the first
        row of a bare column.
    step : str, timedelta or float
        The step of a bare column, such as ``"1min"``.
    decimal : {".", ","}
        The decimal mark, for numbers such as 1,234.
    missing : str, float or a list of them
        Further codes for a missing value. With ``[]``, codes such as -9999 are kept as values.
    encoding : str
        The text's encoding, should names come out garbled.
    bad_status : str, int or a list of them
        Further status codes that mark a reading as missing. With ``[]``, no status does.

    Returns
    -------
    pandas.Series
        Named after its column, NaN where missing, in order of time, with repeated stamps kept.
        Times are on the clock of the earliest reading, without a zone, or are numbers if nothing
        dates them. Its `attrs` hold what the file declares, of "unit", "zone", "site", "readings"
        and "stamp". The last two are as in `align`.

    Raises
    ------
    InputError
        Where one argument settles the matter, this is a `ChoiceError`, with the attributes
        `argument` and `choices`.
    """
    options = Options(
        column, sheet, dayfirst, start, step, time, decimal, missing, encoding, bad_status
    )
    content = fingerprint(load(LoggerFile(Path(path), options)))
    series, notices = _read(Path(path), options, content)
    for notice in notices:
        emit(notice)
    return series.copy().set_axis(series.index.copy(deep=True))


def read_tips(path: Path, **arguments: Any) -> pd.Series | None:
    """A 1 at each time of a file that holds times alone. None if it holds values too."""
    sheet = open_sheet(LoggerFile(path, Options(**arguments)))
    sample = [list(filter(None, cells)) for _, cells in sheet.sample()]
    if sum(count_data_rows(sample)) >= len(sample) / 10:
        return None
    rows = []
    for line, written in sheet.rows():
        cells = [cell for cell in re.split("[,;]", ",".join(written)) if cell.strip()]
        rows.append((line, [*cells, "1" if re.search(r"\d:\d", "".join(cells)) else "tips"]))
    tips = _chosen_series(Sheet(sheet.source, rows))
    if len(tips) > 3 and tips.index.diff().nunique() == 1:  # steps whose values are lost
        return None
    for notice in sheet.source.notices:
        emit(notice)
    tips.attrs["readings"] = "tips"
    return tips


@lru_cache(maxsize=32)
def _read(path: Path, options: Options, content: str) -> tuple[pd.Series, list[Notice]]:
    """Each storm of a study may ask for the same series. `content` is a hash, so edits are seen."""
    sheet = open_sheet(LoggerFile(path, options))
    return _chosen_series(sheet), sheet.source.notices


def channels_in(sheet: Sheet) -> list[Channel]:
    """Every series of a sheet, as its format lays them out."""
    if isinstance(sheet, TextSheet) and flow_survey.is_survey(sheet.head):
        blocks = flow_survey.read_survey(sheet)
    elif isinstance(sheet, TextSheet) and formats.is_zrxp(sheet.head):
        blocks = formats.read_zrxp(sheet)
    elif isinstance(sheet, TextSheet) and formats.is_uvf(sheet.head):
        blocks = formats.read_uvf(sheet)
    elif formats.is_infoworks(sheet):
        blocks = formats.read_infoworks(sheet)
    else:
        return table_channels(sheet)
    return formats.block_channels(sheet.source, blocks)


def matching(source: LoggerFile, channels: list[Channel]) -> list[Channel]:
    """The channels that the argument `column` fits; without it, those that may be meant."""
    column = source.options.column
    found = channels
    if column is not None:
        titles = [one.label if isinstance(one.label, str) else one.name for one in channels]
        named = find_names(column, titles, [one.aliases for one in channels])
        found = (
            [channels[k] for k in named]
            or [one for one in channels if str(one.position) == str(column)]
            or [one for one in channels if str(column) in one.aliases]  # a site that is a number
        )
        if not found:
            choices = [one.label for one in channels if one.rank < Rank.FLAG]
            raise source.no_match("column", column, choices)
    best = min(one.rank for one in found)
    return [one for one in found if one.rank == best]


def _chosen_series(sheet: Sheet) -> pd.Series:
    source = sheet.source
    channel, *others = found = matching(source, channels_in(sheet))
    if others:
        column = source.options.column
        problem = "the file holds" if column is None else f"{column!r} fits"
        raise source.choice(f"{problem} several series.", "column", [one.label for one in found])
    readings = channel.read()
    values, typed_unit = read_numbers(sheet, readings, channel.declared.missing)
    values = without_bad_status(source, values, readings.statuses, channel.declared.bad_status)
    if values.isna().all():
        source.warn(f"column {channel.name or channel.position!r} holds no value.")
    name = channel.name
    unit = typed_unit or channel.declared.unit
    headed = unit_in(name)
    if headed and not dimension(unit):
        unit = headed
    if headed and spelling(headed) != spelling(unit):
        raise source.error(f"'{name}' is headed {headed}, but its rows say {unit}. Mend one.")
    if typed_unit and not headed:
        name = with_unit(name, typed_unit)
    series = _in_order(source, values, readings.times.rename("time")).rename(name or None)
    series.attrs = replace(channel.declared, unit=unit, zone=readings.zone).attrs()
    if source.clock_changes:
        series.attrs["clock_changes"] = source.clock_changes
    return series


def _in_order(source: LoggerFile, by_line: pd.Series, times: pd.Index) -> pd.Series:
    """Sorted by time. A file may run backwards, but any other disorder deserves a look."""
    series = by_line.set_axis(times)
    steps_back = times[1:] < times[:-1]
    steps_forward = times[1:] > times[:-1]
    out_of_order = steps_back
    if steps_back.sum() > steps_forward.sum():
        series = series.iloc[::-1]
        out_of_order = steps_forward
    if out_of_order.any():
        line = by_line.index[1:][out_of_order][0]
        source.warn("the times are out of order here. The rows are sorted.", line)
    series = series.sort_index(kind="stable")
    distinct = times.nunique()
    mostly_repeated = len(series) > 5 and distinct < 0.6 * len(series)
    if mostly_repeated and (series.groupby(level=0).nunique() > 1).sum() > distinct / 2:
        raise source.error(
            "most times occur more than once, with different values. If the file holds several"
            " series, give it a column that names each row's; or else export the times in full."
        )
    return series
