"""A text file or a worksheet as numbered rows of cells, whatever its encoding and separator."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from uqlib.files import decode_text
from uqlib.measurements.cells import (
    Row,
    cell_kind,
    count_data_rows,
    find_separator,
    split_line,
    tidy,
)
from uqlib.measurements.source import LoggerFile

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
HEAD = 1000  # rows within which the data must begin
_SPREAD = 500  # rows, from all over the file, that are sampled besides
_SIGNATURES = {  # of formats that are not read
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"%PDF": "a PDF file",
    b"\x1f\x8b": "a packed file",
    b"\x89HDF": "a NetCDF or HDF file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"ZDSS": "a HEC-DSS file",
    b"DHI_": "a MIKE file",
    b"SQLite format": "a database",
    b'"TOB': "a logger's binary table",
}
_BEGINNINGS = {  # likewise; some of these have lines that would pass for a table
    r'\s*(\{\s*"|\[\s*[\[{])': "JSON",
    r"\s*<[?!A-Za-z][^<>]*>\s*<": "XML or a web page",
    r"(?s).*^\[(OPTIONS|JUNCTIONS|SUBCATCHMENTS)\]": "a SWMM model",
    r"\s*EPA STORM WATER MANAGEMENT MODEL": "a SWMM report",
    r"(?:[^\x01-\x08]*[\x01-\x08]){11}": "a binary file",
}
_EXPORT = "Export the series as CSV or xlsx, with one row for each time."


def open_sheet(source: LoggerFile) -> "Sheet":
    """A text file, or the worksheet that is meant. Exports have all manner of endings."""
    data = load(source)
    if data.startswith(b"PK\x03\x04"):
        return _worksheet(source, data)
    for signature, name in _SIGNATURES.items():
        if data.startswith(signature):
            raise source.error(f"this is {name}, which is not read. {_EXPORT}")
    if source.options.sheet is not None:
        raise source.error("this is no xlsx workbook. Leave out sheet.")
    return TextSheet(source, data)


def load(source: LoggerFile) -> bytes:
    """A file's bytes, unless it is absent or too large."""
    try:
        _require_within(source, source.path.stat().st_size, MAX_BYTES, "bytes")
        return source.path.read_bytes()
    except OSError as error:
        raise source.error(f"cannot be read ({error.strerror}). Check the path.") from None


def _require_within(source: LoggerFile, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise source.error(
            f"{size:,} {unit} exceed the limit of {limit:,}. Export a shorter period."
        )


def _plain_text(text: str) -> str:
    """The text with ordinary digits, spaces and minus signs, and nothing invisible."""
    if text.isascii():
        return text.replace("\0", "")
    text = re.sub("[\0\ufeff\u200b\u200e\u200f]", "", text).replace("−", "-")
    fancy = "[\xa0\u2000-\u202f\uff01-\uff5e]"
    return re.sub(fancy, lambda found: unicodedata.normalize("NFKC", found[0]), text)


class Sheet:
    """Rows of cells that can be gone through more than once: those of a worksheet, as text."""

    separator = ""  # also for a bare column
    head: Sequence[str] = ()  # the first lines of a text, uncut
    doubles_line_ends = False  # as some programs on Windows do by mistake

    def __init__(self, source: LoggerFile, rows: list[Row]) -> None:
        self.source = source
        self._rows = rows

    def _written_rows(self) -> Iterator[Row]:
        return iter(self._rows)

    def _spread_rows(self) -> list[Row]:
        return self._rows[HEAD :: len(self._rows) // _SPREAD + 1]

    def rows(self) -> Iterator[Row]:
        """Each row that is not blank, not yet tidied. A date that is written once is repeated."""
        above: list[str] = []
        for line, cells in self._written_rows():
            if len(above) > 2 and (len(cells) == len(above) - 1 or not cells[0]):
                cells = _with_date_of(above, cells)
            yield line, cells
            above = cells

    def sample(self) -> list[Row]:
        """The first `HEAD` rows and some hundreds spread over the rest, tidied."""
        rows = list(islice(self.rows(), HEAD))
        if len(rows) == HEAD:
            last_line = rows[-1][0]
            rows += [(line, cells) for line, cells in self._spread_rows() if line > last_line]
        return [(line, tidy(cells)) for line, cells in rows]


def _with_date_of(above: list[str], cells: list[str]) -> list[str]:
    """A row that has only a clock time, with the date of the row above. Any other, unchanged."""
    filled = [above[0], *(cells if cells[0] else cells[1:])]
    kinds = [cell_kind(cell) for cell in tidy([*filled[:2], above[1]])]
    return filled if kinds == ["date", "clock", "clock"] else cells


class TextSheet(Sheet):
    """A text file. It is held as UTF-8, which takes less memory than its lines would."""

    def __init__(self, source: LoggerFile, data: bytes) -> None:
        self.source = source
        length = max(data.count(b"\n"), data.count(b"\r"))
        _require_within(source, length, MAX_ROWS, "rows")
        encoding = source.options.encoding
        try:
            text = data.decode(encoding, "replace") if encoding else decode_text(data)
        except (LookupError, UnicodeError):
            raise source.error(f'"{encoding}" is not its encoding. Try "cp1252".') from None
        self._data = _plain_text(text).encode("utf-8", "replace")
        self.head = list(islice(self.lines(), HEAD))
        for pattern, name in _BEGINNINGS.items():
            if re.match(pattern, "".join(self.head[:200])[:20_000], re.MULTILINE):
                raise source.error(f"this is {name}, which is not read. {_EXPORT}")
        self.doubles_line_ends = b"\r\r\n" in self._data[:10_000]
        self._spread = list(islice(enumerate(self.lines(), 1), 0, None, length // _SPREAD + 1))
        some = self._spread[:: len(self._spread) // 150 + 1]
        self.separator = find_separator([text for _, text in some], source.options.decimal)

    def lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._data), "utf-8")

    def _spread_rows(self) -> list[Row]:
        return [(line, split_line(text, self.separator)) for line, text in self._spread]

    def _written_rows(self) -> Iterator[Row]:
        if self.separator not in ("", " "):
            return self._csv_rows()
        lines = enumerate(self.lines(), 1)
        return ((line, split_line(text, self.separator)) for line, text in lines if text.strip())

    def _csv_rows(self) -> Iterator[Row]:
        reader = csv.reader(self.lines(), delimiter=self.separator, skipinitialspace=True)
        swallowed_row = re.compile(rf"\n.*\d ?[{self.separator}]")
        problem = "a quote is never closed. Remove it."
        lines_read = 0
        try:
            for cells in reader:
                line = lines_read + 1
                lines_read = reader.line_num
                if lines_read > line and swallowed_row.search("".join(cells)):
                    raise self.source.error(problem, line)
                if any(cells):
                    yield line, cells
        except csv.Error:
            raise self.source.error(problem, lines_read + 1) from None


def _worksheet(source: LoggerFile, data: bytes) -> Sheet:
    """The sheet that is wanted; else the only one with dated rows or, if none has, with numbers."""
    import openpyxl

    with _reading(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(part.file_size for part in archive.filelist)
    _require_within(source, unpacked, MAX_BYTES, "bytes")
    with _reading(source):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    if source.options.sheet is not None:
        titles = [titles[source.pick("sheet", source.options.sheet, titles)]]
    else:
        tops = {title: _rows_of(source, book[title], HEAD) for title in titles}
        counts = {title: count_data_rows([row for _, row in top]) for title, top in tops.items()}
        dated = [title for title in titles if counts[title].dated > 1]
        titles = dated or [title for title in titles if counts[title].numeric]
    if len(titles) > 1:
        raise source.choice("several sheets hold data.", "sheet", titles)
    if not titles:
        return Sheet(source, [])
    return Sheet(replace(source, sheet=titles[0]), _rows_of(source, book[titles[0]]))


def _rows_of(source: LoggerFile, page: Any, limit: int | None = None) -> list[Row]:
    rows = []
    clock_columns: set[int] = set()
    with _reading(source):
        page.reset_dimensions()  # some programs store wrong ones
        for number, cells in enumerate(islice(page.iter_rows(values_only=True), limit), 1):
            texts = []
            for k, cell in enumerate(cells):
                clock = _as_clock(cell, below_clocks=k in clock_columns)
                if clock is not None:
                    clock_columns.add(k)
                texts.append(_text(cell if clock is None else clock))
            if any(texts):
                rows.append((number, texts))
    return rows


@contextmanager
def _reading(source: LoggerFile) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise source.error(f"no readable xlsx workbook ({error}). {_EXPORT}") from None


def _as_clock(cell: Any, below_clocks: bool) -> timedelta | None:
    """A cell's clock time, if it is one. Filled down past 24 hours, it comes as a date in 1900."""
    if isinstance(cell, timedelta):
        return cell
    if isinstance(cell, time):
        return datetime.combine(datetime.min, cell) - datetime.min
    if not isinstance(cell, datetime):
        return None
    if cell < datetime(1900, 1, 2) or (below_clocks and cell.year == 1900):
        # Spreadsheets count a 29 February 1900 that never was.
        before_leap_day = cell.year == 1900 and cell.month < 3
        return cell - datetime(1899, 12, 31 if before_leap_day else 30)
    return None


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 1), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"
    if isinstance(cell, datetime):  # filled-down times drift by milliseconds
        return (cell + timedelta(milliseconds=50)).isoformat(" ", "milliseconds")[:-2]
    if isinstance(cell, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))  # 1.234 could be thousands
    return _plain_text(str(cell))
