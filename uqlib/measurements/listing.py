"""Listing every series that a file or workbook holds, to match them with a model's places."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from uqlib.errors import InputError
from uqlib.measurements.series import channels_in, matching
from uqlib.measurements.sheets import open_sheet
from uqlib.measurements.source import Channel, ChoiceError, LoggerFile, Options, Rank
from uqlib.measurements.units import likely_quantity, without_quantity
from uqlib.notices import Notice, emit


@dataclass(frozen=True)
class ListedSeries:
    """One series of a file.

    Attributes
    ----------
    arguments
        With these, ``read_series(path, **arguments)`` selects it. They hold `sheet` and `column`
        only where the file has several, and the other options that were given.
    names
        What its place may be called, the most particular first: the site in the rows or the
        header, the column's heading, the sheet's title and the file's stem. Each is also given
        without words of quantity and unit, as ``MH7`` for ``MH7 flow (l/s)``.
    unit
        As the file writes it, or None.
    quantity
        Its likely one: "flow", "depth", "velocity", "rain", "battery", "temperature", "flag",
        "other", or "unknown" if nothing tells.
    """

    arguments: dict[str, Any]
    names: tuple[str, ...]
    unit: str | None
    quantity: str


def list_series(path: str | os.PathLike[str], **options: Any) -> list[ListedSeries]:
    """Every series in a file: one for each sheet, column and site.

    `options` are those of `read_series`. `sheet` and `column` narrow the list, and `column` serves
    every sheet. Times and values are not read, so reading may still ask for `start` or `dayfirst`.
    A sheet with numbers that gives no series is named in a warning.
    """
    given = {key: value for key, value in options.items() if value is not None}
    try:
        return _in_sheet(Path(path), given)
    except ChoiceError as error:
        if error.argument != "sheet" or "sheet" in given:
            raise
        titles = error.choices

    listed = []
    refusals = []
    for title in titles:
        try:
            listed += _in_sheet(Path(path), given | {"sheet": title})
        except InputError as error:
            refusals.append(error)
    if not listed:
        raise refusals[0]
    for refusal in refusals:
        emit(Notice("measurements", f"{refusal} This sheet is left out."))
    return listed


def _in_sheet(path: Path, given: dict[str, Any]) -> list[ListedSeries]:
    sheet = open_sheet(LoggerFile(path, Options(**given)))
    channels = channels_in(sheet)
    measured = [one for one in channels if one.rank < Rank.FLAG]
    wanted = [one for one in channels if one.rank < Rank.BLANK]
    if "column" in given:
        wanted = matching(sheet.source, channels)
    return [
        _describe(sheet.source, one, given | ({} if measured == [one] else {"column": one.label}))
        for one in wanted
    ]


def _describe(source: LoggerFile, channel: Channel, arguments: dict[str, Any]) -> ListedSeries:
    declared = channel.declared
    titles = [channel.name, source.sheet, source.path.stem]
    names = []
    for text in [declared.site, *channel.aliases, *titles]:
        is_full_title = ": " in text and text.endswith(channel.name)
        if not is_full_title:
            names += [text, without_quantity(text)]
    quantity = likely_quantity(declared.unit, [declared.quantity, *titles])
    return ListedSeries(
        arguments,
        tuple(dict.fromkeys(filter(None, names))),
        declared.unit or None,
        "flag" if channel.rank == Rank.FLAG else quantity,
    )
