"""Going through all of a table's rows for one series, so that no line is lost unseen."""

import re
import sys
from collections.abc import Iterable
from itertools import compress, dropwhile, islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from uqlib.measurements.cells import BLANK, Row, cell_at, cell_kind, column_of, is_comment, tidy
from uqlib.measurements.table_columns import Table, is_location, read_stamps
from uqlib.measurements.table_header import statements_in

_CHUNK = 2000  # whole rows in memory at a time


def scan(table: Table, columns: Iterable[int]) -> tuple[pd.DataFrame, NDArray, list[Row]]:
    """Some columns of the rows with a time, by line; their stamps; and the rows without one."""
    first_line, first = table.sample.rows[0]
    rows = dropwhile(lambda row: row[0] < first_line, table.sheet.rows())
    cells: dict[int, list[str]] = {k: [] for k in columns}
    stamps = []
    lines: list[int] = []
    strays: list[Row] = []
    while chunk := list(islice(rows, _CHUNK)):
        own_stamps, is_timed = read_stamps(table, chunk)
        timed = list(compress(chunk, is_timed.tolist()))
        strays += compress(chunk, (~is_timed).tolist())
        check_widths(table, timed)
        stamps.append(own_stamps[is_timed])
        lines += [line for line, _ in timed]
        for k, texts in cells.items():
            texts += map(sys.intern, column_of(timed, k))
    if not lines:
        time = " ".join(cell_at(first, k) for k in table.times.values())
        problem = f"no row has a time: '{time}' is none. Check the column of times."
        raise table.source.error(problem, first_line)
    return pd.DataFrame(cells, np.array(lines), dtype=object), np.concatenate(stamps), strays


def check_widths(table: Table, rows: list[Row]) -> None:
    """Refuse rows whose numbers may have slipped into another column."""
    titled = [k for k, title in enumerate(table.headings.titles) if title]
    if table.sheet.separator == "," and titled:
        width = max(titled[-1] + 1, *(len(cells) for _, cells in table.sample.preamble[-4:]))
        for line, cells in rows:
            if len(cells) > width and _has_torn_number(cells, width):
                problem = "the row has more cells than the header has names."
                remedy = "Put numbers that hold a comma in quotes."
                raise table.source.error(f"{problem} {remedy}", line)
    if table.sheet.separator == " " and len(table.values) > 1 and table.times:
        for line, cells in rows:
            if table.values[0] < len(cells) <= table.values[-1]:
                problem = "a value is left out, and spaces cannot show which."
                raise table.source.error(f"{problem} Write NA in its place.", line)


def _has_torn_number(cells: list[str], width: int) -> bool:
    """Whether a number stands beyond the headings, and a comma as in 1,5 may have put it there."""
    has_comma_in_digits = re.search(r"(^|,)-?\d+,\d", ",".join(cells))
    return cell_kind(cells[width]) == "number" and bool(has_comma_in_digits)


def report_preamble(table: Table, column: int) -> None:
    """Name the rows above the data that could be measurements."""
    rows = [row for row in table.sample.preamble if _is_like_data(table, row, column)]
    texts = pd.Series({line: " ".join(cells) for line, cells in rows})
    table.source.warn_of(texts, "skipped the row above the data, {}.")


def _is_like_data(table: Table, row: Row, column: int) -> bool:
    line, cells = row
    value = cell_at(cells, column)
    is_usgs_width = re.fullmatch(r"\d+[snd]", value)
    if cell_kind(value) != "number" or is_usgs_width:
        return False
    times = {k: cell_at(cells, k) for k in table.times.values()}
    if line < table.headings.line:
        return all(cell_kind(cell) == table.sample.kinds[k] for k, cell in times.items())
    time_is_missing = all(map(BLANK.fullmatch, times.values()))
    if line == table.headings.line:
        return time_is_missing and not value.isdecimal()  # a whole number may name a node
    first_time = next(iter(times.values()))
    return time_is_missing or first_time[:1].isdigit()


def report_strays(table: Table, strays: list[Row], column: int, last_line: int) -> None:
    """Name the rows without a time, but for comments, repeated headers and closing words."""
    header = {tuple(cells) for _, cells in table.sample.preamble}
    time_column = next(iter(table.times.values()), 0)
    time_title = table.headings.titles[time_column]
    skipped = {}
    for line, written in strays:
        cells = tidy(written)
        if tuple(cells) in header or not any(cells) or (table.has_locations and is_location(cells)):
            continue
        time = cell_at(cells, time_column)
        value = cell_at(cells, column)
        is_among_data = line < last_line
        if is_among_data:
            _require_same_declarations(table, (line, cells))
        if is_comment(cells):
            is_lost = _is_commented_data(cells)
        elif is_among_data and time_title and time == time_title:
            if value != table.headings.titles[column]:
                problem = "a table with other columns begins here. Split the file."
                raise table.source.error(problem, line)
            is_lost = False
        else:
            is_lost = is_among_data or cell_kind(value) == "number" or time[:1].isdigit()
        if is_lost:
            skipped[line] = " ".join(cells)
    table.source.warn_of(pd.Series(skipped), "skipped the undated row {}.")


def _require_same_declarations(table: Table, row: Row) -> None:
    """Refuse exports that were joined end to end, if the next is of another site or unit."""
    for new in statements_in([row], table.sheet.separator):
        if new.topic in ("site", "unit", "quantity") and new.sole_value:
            header = statements_in(table.sample.preamble, table.sheet.separator)
            known = [old.sole_value.casefold() for old in header if old.topic == new.topic]
            if known and new.sole_value.casefold() not in known:
                problem = f"a table of another {new.topic}, '{new.sole_value}', begins here."
                raise table.source.error(f"{problem} Split the file.", row[0])


def _is_commented_data(cells: list[str]) -> bool:
    words = " ".join(cells).lstrip("#; ").split()
    return len(words) > 1 and all(cell_kind(word) != "text" for word in words)


def with_blank_lines(table: Table, rows: pd.DataFrame, column: int) -> pd.DataFrame:
    """Without times, a row's place is its time: blank lines are missing values, footers are not."""
    source, cells = table.source, rows[column].tolist()
    count = len(cells)
    while count > 1 and cell_kind(last := cells[count - 1]) == "text" and not BLANK.fullmatch(last):
        count -= 1
    footer = [(line, [cell]) for line, cell in rows[column].iloc[count:].items()]
    lines = rows.index[:count].to_numpy()
    report_strays(table, footer, column, lines[-1])

    spacing = int(np.diff(lines).min()) if count > 2 else 1
    if spacing > 1 and not table.sheet.doubles_line_ends:
        problem = "blank lines follow every value, and are not taken as missing values."
        source.warn(problem, lines[0] + 1)
    line_above, above = table.sample.preamble[-1] if table.sample.preamble else (0, [""])
    is_spoilt_number = re.match(r"[^#;]*\d[.,]\d|-?\d", above[0])
    if BLANK.fullmatch(cells[0]) or lines[0] - line_above > spacing or is_spoilt_number:
        source.warn(f"'{cells[0]}' is taken as the first row, the one at start.", lines[0])
    places = lines - (lines - lines[0]) % spacing
    all_places = pd.RangeIndex(places[0], places[-1] + 1, spacing)
    if len(all_places) > count:
        source.warn("blank lines count as missing values.", all_places.difference(places)[0])
    return rows.iloc[:count].set_axis(places).reindex(all_places, fill_value="")
