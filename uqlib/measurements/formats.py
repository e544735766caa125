"""Formats that describe themselves, and so need no guessing: InfoWorks, ZRXP, UVF and ZRE.

Each cuts its file into blocks, of which `block_channels` makes the channels.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from uqlib.measurements import timeline
from uqlib.measurements.cells import cell_at, tidy
from uqlib.measurements.sheets import HEAD, Sheet, TextSheet
from uqlib.measurements.source import Channel, Declared, LoggerFile, Rank, Readings, with_unit
from uqlib.measurements.stamps import split_stamps, stated_order
from uqlib.measurements.units import unit_in


@dataclass
class SeriesBlock:
    """A header and the readings of one series under it: each a line, a stamp, a cell, a status."""

    declared: Declared
    aliases: tuple[str, ...] = ()
    position: int = 1  # of the values, if the lines are taken as a table
    date_order: str = ""  # such as "dmy", if the header states it
    rank: Rank = Rank.MEASURED
    rows: list[tuple[int, str, str, str | None]] = field(default_factory=list)


def block_channels(source: LoggerFile, blocks: list[SeriesBlock]) -> list[Channel]:
    """Blocks that declare the same are parts of one series."""
    parts: dict[tuple[Declared, tuple[str, ...]], list[SeriesBlock]] = {}
    for block in blocks:
        if block.rows:
            parts.setdefault((block.declared, block.aliases), []).append(block)
    if not parts:
        raise source.error("no readings follow the header. Export it again.")
    several_sites = len({declared.site for declared, _ in parts}) > 1
    channels: dict[str, Channel] = {}
    for (declared, aliases), own in parts.items():
        name = with_unit(declared.quantity, declared.unit)
        in_full = f"{declared.site}: {name}".strip(": ")
        label = in_full if several_sites or not name else name
        if label in channels or not label:
            label = f"{label} #{len(channels) + 1}".strip()
        names = (declared.site, *aliases, declared.quantity, name, in_full)
        read = partial(_read, source, own)
        channels[label] = Channel(label, name, own[0].position, declared, names, read, own[0].rank)
    return list(channels.values())


def _read(source: LoggerFile, blocks: list[SeriesBlock]) -> Readings:
    written = [row for block in blocks for row in block.rows]
    rows = pd.DataFrame(written, columns=["line", "stamp", "cell", "status"], dtype=object)
    rows = rows.set_index("line")
    stamps = split_stamps(rows["stamp"].tolist())
    dated = stamps["order"] != b""
    if not dated.any():
        problem = f"times such as '{written[0][1]}' are not read. Export them with their dates."
        raise source.error(problem, rows.index[0])
    source.warn_of(rows["stamp"][~dated], "skipped the undated row {}.")
    stamps, rows = stamps[dated], rows[dated]
    stamps["seconds"][np.isnan(stamps["seconds"])] = 0
    lines = rows.index.to_numpy()
    days = timeline.days_of(source, stamps, lines, blocks[0].date_order)
    times = timeline.as_dates(days * timeline.DAY + stamps["seconds"])
    times, zone = timeline.on_one_clock(
        source, times, stamps["zone"], lines, blocks[0].declared.zone
    )
    return Readings(times, zone, rows["cell"], None if rows["status"].hasnans else rows["status"])


def with_century(stamp: str, first_year: int = 1969) -> str:
    """A stamp YYMMDDhhmm as YYYYMMDDhhmm, in the hundred years from `first_year` on."""
    if len(stamp) != 10:
        return stamp
    year = first_year + (int(stamp[:2]) - first_year) % 100
    return f"{year}{stamp[2:]}"


_INFOWORKS_KEY = re.compile(r"[GLP]_[A-Z_0-9]+|FILECONT|USERSETTINGS", re.I)
_NAME_KEYS = ("L_LINKID", "L_NODEID", "L_PTITLE")
_UNIT_KEYS = ("U_VALUES", "U_FLOW", "U_VELOCITY", "U_LEVEL")  # the first that a file has holds


def is_infoworks(sheet: Sheet) -> bool:
    firsts = {cells[0].strip().upper() for _, cells in islice(sheet.rows(), HEAD)}
    return {"G_START", "P_DATETIME"} <= firsts


def read_infoworks(sheet: Sheet) -> list[SeriesBlock]:
    """InfoWorks' event files as CSV: rows of keys such as ``G_START``, each above its values.

    The ``L_`` rows list the profiles, and ``P_DATETIME`` heads a column for each. A further
    sub-event repeats them.
    """
    blocks: list[SeriesBlock] = []
    columns: list[SeriesBlock] = []
    keys: list[str] = []  # of the latest row of keys
    below: dict[str, list[str]] = {}  # the cells under each key
    is_rain = False
    for line, written in sheet.rows():
        cells = tidy(written)
        first = cells[0].upper()
        if first.startswith("!"):
            is_rain = "TYPE=RED" in "".join(cells).upper()
        elif _INFOWORKS_KEY.fullmatch(first):
            keys = [cell.upper() for cell in cells]
            below = ({} if first == "USERSETTINGS" else below) | {key: [] for key in keys}
            if first == "P_DATETIME":
                titles = {k: title for k, title in enumerate(cells) if k and title}
                columns = [_infoworks_block(below, k, titles, is_rain) for k in titles]
                blocks += columns
        elif keys[:1] == ["P_DATETIME"]:
            if any(cells[columns[-1].position + 1 if columns else 1 :]):
                problem = "the row has more cells than P_DATETIME has profiles."
                raise sheet.source.error(problem, line)
            for block in columns:
                block.rows.append((line, cells[0], cell_at(cells, block.position), None))
        elif not first.startswith("#"):
            for k, key in enumerate(keys):
                below[key].append(cell_at(cells, k))
    return blocks


def _infoworks_block(
    below: dict[str, list[str]], position: int, titles: dict[int, str], is_rain: bool
) -> SeriesBlock:
    """An empty block for the profile in one column. Its title may be the profile's number."""
    title = titles[position]
    number = int(title) if set(titles.values()) == set(map(str, titles)) else position
    listed = [cell_at(below.get(key, []), number - 1) for key in _NAME_KEYS]
    names = tuple(filter(None, listed)) or (title,)
    unit_key = next((key for key in _UNIT_KEYS if below.get(key)), "")
    unit = below[unit_key][0].removesuffix(" AD") if unit_key else ""  # above datum
    declared = Declared(unit, site=names[0], quantity="rain" if is_rain else unit_key)
    return SeriesBlock(
        declared, names, position, stated_order("".join(below.get("U_DATETIME", "")))
    )


_ZRXP_FIELD_END = re.compile(r"\|\*\||;\*;")
_ZRXP_FIELD = re.compile(r"(SANR|SNAME|REXCHANGE|TSPATH|CNAME|CUNIT|RINVAL|RTYPE|TZ|LAYOUT)(.*)")
_ZRXP_READING = re.compile(r"\s*\d{8,14}(\s*$|\s+[^\s:]+(\s|$))")  # a stamp, and no clock after it
_USUAL_MISSING = -777.0
_USUAL_LAYOUT = "(timestamp,value,status)"
_NOWHERE = 1000  # a position beyond the end of any line


def is_zrxp(head: Sequence[str]) -> bool:
    has_fields = any(line.startswith("#") and _ZRXP_FIELD_END.search(line) for line in head[:50])
    first_data = next((line for line in head if line.strip() and not line.startswith("#")), "")
    return has_fields and bool(_ZRXP_READING.match(first_data))


def read_zrxp(sheet: TextSheet) -> list[SeriesBlock]:
    """ZRXP, the exchange format of WISKI: lines such as ``#CUNITl/s|*|`` above each series."""
    blocks: list[SeriesBlock] = []
    fields: dict[str, str] = {}
    block = None
    for line, text in enumerate(sheet.lines(), 1):
        if text.startswith("#"):
            own = _fields_in(text)
            if own and (block or own.keys() & fields.keys()):  # the next series' header
                block = None
                fields = {}
            fields |= own
        elif words := text.split():
            if block is None:
                layout = re.findall(r"\w+", fields.get("LAYOUT", _USUAL_LAYOUT).lower())
                status = next((k for k, name in enumerate(layout) if "status" in name), _NOWHERE)
                block = _zrxp_block(fields, layout)
                blocks.append(block)
            cell = cell_at(words, block.position)
            block.rows.append((line, words[0], cell, cell_at(words, status)))
    return blocks


def _fields_in(text: str) -> dict[str, str]:
    if text.startswith("##"):  # a comment
        return {}
    found = (_ZRXP_FIELD.fullmatch(part.strip("# \t\n")) for part in _ZRXP_FIELD_END.split(text))
    return {field[1]: field[2].strip() for field in found if field}


def _zrxp_block(fields: dict[str, str], layout: list[str]) -> SeriesBlock:
    names = [fields[key] for key in ("SNAME", "SANR", "REXCHANGE", "TSPATH") if fields.get(key)]
    code = fields.get("RINVAL", "").replace(",", ".")
    declared = Declared(
        unit=fields.get("CUNIT", ""),
        zone=fields.get("TZ", ""),
        site=names[0] if names else "",
        readings="means" if "mean" in fields.get("RTYPE", "").lower() else "",
        quantity=fields.get("CNAME", ""),
        missing=(float(code) if re.fullmatch(r"-?\d+(\.\d*)?", code) else _USUAL_MISSING,),
    )
    return SeriesBlock(declared, tuple(names), layout.index("value") if "value" in layout else 1)


_UVF_MARK = re.compile(r"\*Z(RE)?\s*")
_UVF_STAMP = r"\d{8} \d\d:\d\d|\d{12}(?=\s+\S)|\d{10}"
_UVF_READING = re.compile(rf"\s*({_UVF_STAMP})\s*(\S*)(.*)\s*")
_UVF_PERIOD = re.compile(
    r"\s*(\d{8} \d\d:\d\d|\d{10}|\d{12})\s*(\d{8} \d\d:\d\d|\d{10}|\d{12})(\s.*)?\s*"
)
_STAMP_OF_MEANS = {"blockanfang": "start", "blockende": "end"}


def is_uvf(head: Sequence[str]) -> bool:
    return any(_UVF_MARK.fullmatch(line) for line in head[:50]) and any(
        map(_UVF_READING.fullmatch, head)
    )


def read_uvf(sheet: TextSheet) -> list[SeriesBlock]:
    """The German formats UVF and ZRE, which differ in little but their stamps.

    Each series has four lines of header: ``*Z`` or ``*ZRE``; its title and unit, in 15 characters
    each, and for UVF its century; its place; and its period. UVF may have ``$`` lines before them.
    """
    blocks: list[SeriesBlock] = []
    skipped = {}
    remarks: list[str] = []
    header: list[str] | None = None  # the lines since a mark, until its readings begin
    first_year = 1969
    for line, text in enumerate(sheet.lines(), 1):
        if _UVF_MARK.fullmatch(text):
            header = []
            continue
        reading = _UVF_READING.fullmatch(text)
        if header is not None:
            if len(header) < 3 and not _is_only_a_reading(text):
                if text.strip():
                    header.append(text.rstrip())
                continue
            header = header or [""]
            blocks.append(_uvf_block(header, remarks))
            first_year = _first_year(header)
            header, remarks = None, []
        if reading and blocks:
            blocks[-1].rows.append((line, with_century(reading[1], first_year), reading[2], None))
        elif text.startswith("$") or not (blocks or reading):
            remarks.append(text)
        elif text.strip(" \t\n\x1a"):
            skipped[line] = text
    sheet.source.warn_of(pd.Series(skipped), "skipped the undated row {}.")
    return blocks


def _is_only_a_reading(text: str) -> bool:
    """Whether a line where the header is due is a stamp and one value: the header is short."""
    reading = _UVF_READING.fullmatch(text)
    if not reading or _UVF_PERIOD.fullmatch(text):
        return False
    _, value, rest = reading.groups()
    return bool(value) and not rest.strip()


def _first_year(header: list[str]) -> int:
    """The year in which the series begins, if the header gives its century."""
    century = re.search(r"\b(1[89]|20)00\b", header[0][15:])
    begins = re.match(r"\s*(\d\d)\d{8}\s*\d{10}\b", header[-1])
    if not century:
        return 1969
    return int(century[0]) + (int(begins[1]) if begins else 0)


def _uvf_block(header: list[str], remarks: list[str]) -> SeriesBlock:
    title, unit = header[0][:15].strip(), header[0][15:30].strip()
    if not unit_in(f"({unit})"):  # the columns may have slipped
        words = header[0].split()
        units = [word for word in words[1:] if unit_in(f"({word})")]
        if units:
            title, unit = " ".join(words[: words.index(units[0])]), units[0]
    place = re.sub(r"(\s+-?[\d.]+)+$", "", header[1][:15]).strip() if len(header) > 1 else ""
    said = " ".join(remarks).lower()
    stamp = next((end for word, end in _STAMP_OF_MEANS.items() if word in said), "")
    declared = Declared(
        unit=unit,
        site="" if re.fullmatch(r"\d\.?|\d{8}.*", place) else place,
        readings="means" if stamp else "",
        stamp=stamp,
        quantity=title,
        missing=(_USUAL_MISSING,),
    )
    is_zre = ":" in header[-1]
    return SeriesBlock(declared, position=2 if is_zre else 1)
