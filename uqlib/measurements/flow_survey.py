"""The UK's flow-survey files: .fdv for flow, depth and velocity, and .r for rain.

Lines such as ``**FIELD:`` name the fields and give their fixed widths as a Fortran format. Between
``*CSTART`` and ``*CEND`` stand constants, which end with the start, the end and the interval. The
readings follow, several to a line and without stamps. After a break, the constants come again.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.measurements.formats import SeriesBlock, with_century
from uqlib.measurements.sheets import TextSheet
from uqlib.measurements.source import Declared, LoggerFile, Rank

_HEADER_LINE = re.compile(r"\*\*\s*(\w+)\s*:(.*)")
_EDIT = re.compile(r"(?P<count>\d{0,3})(?:X|[IFEG](?P<width>\d{1,2})(?:\.(?P<decimals>\d))?)")
_PERIOD = re.compile(
    r"(?<!\d)(?:(\d{12})\s*(\d{12})|(\d{10})\s*(\d{10}))\s*(\d{1,4}(?:\.\d*)?)\s*$"
)
_SECONDS = {"S": 1, "M": 60, "H": 3600}  # by the first letter of the interval's unit


@dataclass
class _Run:
    """Readings at even steps, with the header and the constants that stand above them."""

    header: dict[str, list[str]]
    line: int
    constants: list[str] = field(default_factory=list)
    lines: list[tuple[int, str]] = field(default_factory=list)


class _LineFormat(NamedTuple):
    fields: list[slice]  # where each number stands within one reading
    decimals: list[int]  # those that are implied in each if it has no point
    width: int  # of one reading
    readings: int  # on a full line


def is_survey(head: Sequence[str]) -> bool:
    keys = {found[1].upper() for line in head[:100] if (found := _HEADER_LINE.match(line.strip()))}
    has_constants = any(line.strip().upper().startswith("*CSTART") for line in head[:100])
    return has_constants or bool(keys & {"DATA_FORMAT", "C_FORMAT"})


def read_survey(sheet: TextSheet) -> list[SeriesBlock]:
    """A block for each field in each run of readings."""
    runs: list[_Run] = []
    header: dict[str, list[str]] = {}
    skipped = {}
    key = ""
    part = "header"
    for line, text in enumerate(sheet.lines(), 1):
        text = text.rstrip(" \t\n\x1a")
        mark = text.strip().upper()
        if found := _HEADER_LINE.match(text.strip()):
            if part != "header":
                header = {}
            part = "header"
            items = _items(found[2])
            if found[1].upper() == key and key in header:  # some writers repeat it in place of *+
                header[key] += items
            else:
                key = found[1].upper()
                header[key] = items[1:]  # after their count
        elif mark.startswith("*+") and key in header:
            header[key] += _items(text.strip()[2:])
        elif mark == "*CSTART":
            runs.append(_Run(header, line))
            part = "constants"
        elif mark == "*CEND" and part == "constants":
            part = "readings"
        elif mark in ("*END", "*$"):
            part = "end"
        elif part == "constants":
            runs[-1].constants.append(text)
        elif part == "readings":
            runs[-1].lines.append((line, text))
        elif mark and (part == "end" or not re.search("[A-Z]", mark)):
            skipped[line] = text
    sheet.source.warn_of(pd.Series(skipped), "skipped the line {}.")
    if not runs:
        raise _damaged(sheet.source, "*CSTART and the constants are missing")
    return [block for run in runs for block in _blocks(sheet.source, run)]


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip().removesuffix(",").split(",")]


def _damaged(source: LoggerFile, problem: str, line: int | None = None) -> InputError:
    return source.error(f"in this flow-survey file, {problem}. Export it again.", line)


def _blocks(source: LoggerFile, run: _Run) -> list[SeriesBlock]:
    names = run.header.get("FIELD", [])
    line_format = _line_format(source, run.header.get("FORMAT", []))
    if not names or len(names) != len(line_format.fields):
        raise _damaged(source, "**FIELD and **FORMAT do not list the same fields")
    start, step, expected = _period(source, run)
    lines, readings = _readings(source, run, line_format, expected)
    stamps = np.datetime_as_string(start + step * np.arange(len(readings)), unit="s").tolist()

    units = run.header.get("UNITS", []) + [""] * len(names)
    constant_units = run.header.get("C_UNITS", [])
    zone = constant_units[-3] if len(constant_units) >= 3 else ""
    site = "".join(run.header.get("IDENTIFIER", [])[:1])
    blocks = []
    for k, name in enumerate(names):
        cells = pd.Series([reading[k] for reading in readings], lines, dtype=object)
        if decimals := line_format.decimals[k]:  # not every program that writes such a file knows
            is_bare = cells.str.fullmatch(r"-?\d*[1-9]\d*")
            meaning = f"by **FORMAT its last {decimals} digits are decimals"
            source.warn_of(cells[is_bare], f"{{}} has no point, so {meaning}.")
            cells = cells.mask(is_bare, cells + f"e-{decimals}")
        declared = Declared(unit=units[k], zone=zone, site=site, quantity=name)
        rank = Rank.DEFAULT if name.upper() == "FLOW" else Rank.MEASURED
        blocks.append(SeriesBlock(declared, (_place(run),), k, rank=rank))
        blocks[-1].rows.extend(zip(lines, stamps, cells, repeat(None), strict=False))
    return blocks


def _line_format(source: LoggerFile, edits: list[str]) -> _LineFormat:
    """The format ``2I5,F5,[5]`` is two whole numbers and one decimal, five times on a line."""
    fields, decimals = [], []
    width = 0
    readings = 1
    for edit in edits:
        if per_line := re.fullmatch(r"\[([1-9]\d{0,2})\]", edit):
            readings = int(per_line[1])
        elif not (found := _EDIT.fullmatch(edit.upper())):
            raise _damaged(source, f"'{edit}' in **FORMAT is not understood")
        elif not found["width"]:
            width += int(found["count"] or 1)
        else:
            for _ in range(int(found["count"] or 1)):
                fields.append(slice(width, width + int(found["width"])))
                decimals.append(int(found["decimals"] or 0))
                width += int(found["width"])
    if not width:
        raise _damaged(source, "**FORMAT gives no widths")
    return _LineFormat(fields, decimals, width, readings)


def _period(source: LoggerFile, run: _Run) -> tuple[np.datetime64, np.timedelta64, int]:
    """The first reading's time, the interval, and how many readings reach to the end."""
    found = _PERIOD.search(" ".join(run.constants))
    units = run.header.get("C_UNITS") or ["MIN"]
    unit = units[-1][:1].upper()
    if found:
        *stamps, interval = filter(None, found.groups())
        start, end = (_as_time(with_century(stamp)) for stamp in stamps)
        step = pd.Timedelta(seconds=round(float(interval) * _SECONDS.get(unit, 60)))
        if step and start <= end:
            return start.to_datetime64(), step.to_timedelta64(), (end - start) // step + 1
    raise _damaged(
        source, "the constants do not end with a start, an end and an interval", run.line
    )


def _as_time(stamp: str) -> pd.Timestamp:
    """NaT for a date that does not exist. The hour may be 24."""
    day = pd.to_datetime(stamp[:8], format="%Y%m%d", errors="coerce")
    return day + pd.Timedelta(hours=int(stamp[8:10]), minutes=int(stamp[10:]))


def _readings(
    source: LoggerFile, run: _Run, line_format: _LineFormat, expected: int
) -> tuple[list[int], list[list[str]]]:
    """Each reading's line and cells. Only their count dates them, so that is checked."""
    written = [(line, text) for line, text in run.lines if text]
    full_lines = math.ceil(expected / line_format.readings)
    if len(written) < full_lines <= len(run.lines):  # a line of blank fields looks empty
        written = run.lines[:full_lines] + [row for row in run.lines[full_lines:] if row[1]]
    lines: list[int] = []
    readings: list[list[str]] = []
    first_short_line = None
    for line, text in written:
        own = _cut(source, line, text, line_format)
        if len(own) < line_format.readings and line != written[-1][0]:
            first_short_line = first_short_line or line
            own += [[""] * len(line_format.fields)] * (line_format.readings - len(own))
        readings += own
        lines += [line] * len(own)

    surplus = readings[expected:]
    is_padding = all(re.fullmatch(r"[0.]*", cell) for reading in surplus for cell in reading)
    if 0 < len(surplus) < line_format.readings and is_padding:
        return lines[:expected], readings[:expected]
    if len(readings) != expected:
        problem = (
            f"its start, end and interval call for {expected} readings, but {len(readings)} follow"
        )
        if first_short_line and len(written) != full_lines:
            raise _damaged(source, f"{problem}, and this line is short", first_short_line)
        if readings and abs(len(readings) - expected) > 1:
            raise source.error(
                f"{problem}. A lost or doubled line would shift all later times. Export it again,"
                " or mend its end if it was only cut short.",
                run.line,
            )
        source.warn(f"{problem}. They are dated from the start.", run.line)
    return lines, readings


def _cut(source: LoggerFile, line: int, text: str, line_format: _LineFormat) -> list[list[str]]:
    """The readings on a line, by their widths or, if an editor has spoilt those, by the spaces."""
    fields, _, width, per_line = line_format
    words = text.split()
    by_spaces = [words[k : k + len(fields)] for k in range(0, len(words), len(fields))]
    if len(words) == per_line * len(fields):
        return by_spaces
    pieces = [text[k : k + width] for k in range(0, len(text), width)]
    by_widths = [[piece[one] for one in fields] for piece in pieces]
    cells = [cell for reading in by_widths for cell in reading]
    ends_on_a_field = not text or len(pieces[-1]) in [one.stop for one in fields]
    right_aligned = all(re.fullmatch(r" *\S*", cell) for cell in cells)
    nothing_between = "".join(cells).replace(" ", "") == "".join(words)
    if ends_on_a_field and right_aligned and nothing_between and len(pieces) <= per_line:
        return [[cell.strip() for cell in reading] for reading in by_widths]
    if len(words) % len(fields) == 0 and len(by_spaces) < per_line:
        return by_spaces
    raise _damaged(source, "this line does not fit **FORMAT", line)


def _place(run: _Run) -> str:
    """The manhole or location among the constants: a text of 20 characters after some numbers."""
    for k, name in enumerate(run.header.get("CONSTANTS", [])):
        if name.upper() in ("MANHOLE_NO", "LOCATION") and len(run.constants) > 1:
            text = re.sub(rf"^(\s*-?[\d.]+(\s|$)){{0,{k}}}", "", run.constants[0])[:20].strip()
            return "" if text.upper() == "UNKNOWN" else text
    return ""
