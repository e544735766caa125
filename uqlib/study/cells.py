"""A text file or a worksheet as rows of cells, whatever its encoding and separator."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from uqlib.errors import InputError, suggest
from uqlib.study.stamps import MONTH, ZEROS, match_stamp

MAX_BYTES, MAX_ROWS = 1_000_000_000, 10_000_000
HEAD = 1000  # rows within which the data must begin
NUMBER = re.compile(
    r"(?P<sign>[-+])?(?P<digits>(?:\d+|[1-9]\d{0,2}(?:[.,' ’]\d{3})+|(?=[.,]\d))(?:[.,]\d*)?)"
    r"(?P<power>[eE][-+]?\d+)?(?P<after>-| ?(?:[^\W\d]|[*%°(\[])[^\s\d,;|]*(?:3/\w+)?)?"
)
_WORD = re.compile(
    rf'"[^"]*"|(?:\d\d?\.? {MONTH}|{MONTH} \d\d?,?) \d{{4}}|[\d:.]+ [ap]m\b|\S+(?: [(\[].*?[)\]])?',
    re.I,
)
Row = tuple[int, list[str]]  # the line's number, and its cells


class ChoiceError(InputError):
    """A file can be read only once `argument` is given. `choices` lists its values, if it can."""

    def __init__(self, message: str, argument: str = "", choices: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.argument, self.choices = argument, list(choices)


def cell_kind(text: str) -> str:
    """One of "date" (with or without a time), "clock", "number", "text" and "" for empty."""
    shape = text.translate(ZEROS)
    if not text or len(text) > 60:
        return "text" if text else ""
    found = None if re.fullmatch(r"[-+]?0*[.,]?0*", shape) else match_stamp(shape)
    if found and (found.groupdict().get("packed") is None or text[:2] in ("19", "20")):
        return "date" if "a" in found.groupdict() else "clock"
    return "number" if NUMBER.fullmatch(text) else "text"


def tidy(cells: Iterable[str]) -> list[str]:
    """Cells without the padding, line breaks and leftover quotes that programs add."""
    return [" ".join(cell.split()).strip("'\"=") for cell in cells]


class Table:
    """The rows of one file, which can be gone through more than once, and messages about them."""

    def __init__(
        self, path: Path, sheet: str | int | None, encoding: str | None, decimal: str | None
    ) -> None:
        self.path, self.separator = path, ""
        self.warnings: list[str] = []
        self._sheet: list[Row] | None = None
        try:
            self._limit(path.stat().st_size, MAX_BYTES, "bytes")
            self._data = path.read_bytes()
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror}). Check the path.") from None
        if self._data.startswith(b"PK\x03\x04"):
            self._sheet = self._read_workbook(sheet)
            self.length = len(self._sheet)
            return
        if sheet is not None:
            raise self.error("this is no xlsx workbook. Leave out sheet.")
        self.length = max(self._data.count(b"\n"), self._data.count(b"\r"))
        self._limit(self.length, MAX_ROWS, "rows")
        self._encoding = encoding or _encoding(self._data)
        try:
            self.head = list(islice(self._lines(), HEAD))
        except (LookupError, UnicodeError):
            raise self.error(f'"{encoding}" is not its encoding. Try "cp1252".') from None
        if len(re.findall("[\1-\10]", "".join(self.head))) > 10 or self._data[:2] == b"\xd0\xcf":
            raise self.error("this is neither text nor xlsx. Export it as CSV or xlsx.")
        spread = islice(self._lines(), 0, None, self.length // 150 + 1)
        self.separator = _separator(list(spread), decimal)

    def _place(self, message: str, line: int | None) -> str:
        return f"{self.path}{f', line {line}' if line else ''}: {message}"

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._place(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        self.warnings.append(self._place(message, line))

    def choice(
        self, problem: str, argument: str, choices: Sequence[Any], line: int | None = None
    ) -> ChoiceError:
        if choices:
            problem += f" Pass {argument}, one of: {', '.join(map(repr, choices[:60]))}."
        return ChoiceError(self._place(problem, line), argument, choices)

    def pick(
        self, argument: str, wanted: str | int, names: Sequence[str], likely: Sequence[int] = ()
    ) -> int:
        """The position of a name, of its unique beginning, or that position itself.

        The `likely` positions are preferred, and are those that an error offers.
        """
        key, keys = _key(str(wanted)), [_key(name) for name in names]
        found = [k for k, name in enumerate(names) if name == wanted]
        if isinstance(wanted, str):
            found = found or [k for k, name in enumerate(keys) if name == key]
            found = found or [k for k, name in enumerate(keys) if name.startswith(key)]
        if not found and re.fullmatch(r"-?\d+", key) and -len(names) <= int(key) < len(names):
            return int(key) % len(names)
        found = [k for k in found if k in likely] or found
        if len(found) == 1:
            return found[0]
        problem = f"{wanted!r} fits {'more than one' if found else 'no'} {argument}."
        if not found and any(names):
            hint = suggest(key, filter(None, names))
            problem += f" {hint}" if hint.endswith("?") else ""
        raise self.choice(problem, argument, labels(names, found or likely or range(len(names))))

    def rows(self) -> Iterator[Row]:
        """Each row that is not blank, not yet tidied. A date that is written once is repeated."""
        above: list[str] = []
        for line, cells in self._rows():
            if len(above) > 2 and (len(cells) == len(above) - 1 or not cells[0]):
                filled = [above[0], *(cells if cells[0] else cells[1:])]
                if [cell_kind(c) for c in tidy(filled[:2] + above[1:2])] == [
                    "date",
                    "clock",
                    "clock",
                ]:
                    cells = filled
            yield line, cells
            above = cells

    def _rows(self) -> Iterator[Row]:
        if self._sheet is not None:
            yield from self._sheet
        elif self.separator in " ":
            for number, line in enumerate(self._lines(), 1):
                if line.strip():
                    yield number, _split(line, self.separator)
        else:
            reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
            number = 0
            try:
                for cells in reader:
                    if reader.line_num > number + 1 and re.search(
                        r"\n.*\d[-:/.]\d\d?[-:/.,;\t]\d", "".join(cells)
                    ):
                        raise csv.Error  # the quote has swallowed rows of data
                    if any(cells):
                        yield number + 1, cells
                    number = reader.line_num
            except csv.Error:
                raise self.error("a quote is never closed. Remove it.", number + 1) from None

    def _lines(self) -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(self._data), self._encoding, errors="replace"):
            yield line if line.isascii() and "\0" not in line else _plain(line)

    def _limit(self, size: int, limit: int, unit: str) -> None:
        if size > limit:
            raise self.error(
                f"{size:,} {unit} exceed the limit of {limit:,}. Export a shorter period."
            )

    def _read_workbook(self, sheet: str | int | None) -> list[Row]:
        import openpyxl

        def rows(page: Any, limit: int | None = None) -> list[Row]:
            page.reset_dimensions()  # some programs store wrong ones
            cells = enumerate(islice(page.iter_rows(values_only=True), limit), 1)
            texts = ((number, [_text(cell) for cell in row]) for number, row in cells)
            return [(number, row) for number, row in texts if any(row)]

        try:
            with zipfile.ZipFile(io.BytesIO(self._data)) as archive, warnings.catch_warnings():
                self._limit(sum(part.file_size for part in archive.filelist), MAX_BYTES, "bytes")
                warnings.simplefilter("ignore")  # about styles and extensions
                book = openpyxl.load_workbook(
                    io.BytesIO(self._data), read_only=True, data_only=True
                )
                if sheet is not None:
                    titles = [page.title for page in book.worksheets]
                    return rows(book.worksheets[self.pick("sheet", sheet, titles)])
                counts = {p.title: _count([r for _, r in rows(p, HEAD)]) for p in book.worksheets}
                full = [title for title, (dated, _) in counts.items() if dated > 1]
                full = full or [title for title, (_, numeric) in counts.items() if numeric]
                if len(full) > 1:
                    raise self.choice("several sheets hold data.", "sheet", full)
                return rows(book[full[0]]) if full else []
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
            raise self.error(
                f"no readable xlsx workbook ({error}). Save it as xlsx or CSV."
            ) from None


def labels(names: Sequence[str], positions: Sequence[int]) -> list[str | int]:
    """What to pass for each of these positions: its name, if that is its own."""
    return [names[k] if names[k] and names.count(names[k]) == 1 else k for k in positions]


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _plain(line: str) -> str:
    """The line with ordinary digits, spaces and minus signs."""
    line = re.sub("[\0\ufeff\u200b\u200e\u200f]", "", line).replace("−", "-")
    return re.sub(
        "[\xa0\u2000-\u202f\uff01-\uff5e]", lambda c: unicodedata.normalize("NFKC", c[0]), line
    )


def _text(cell: Any) -> str:
    """A worksheet's cell as text that can be read in only one way."""
    if isinstance(cell, datetime) and cell < datetime(1900, 1, 2):
        cell = cell - datetime(1899, 12, 31 if cell.year == 1900 else 30)  # a clock time
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 1), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"
    if isinstance(cell, datetime):  # filled-down times drift by milliseconds
        return (cell + timedelta(milliseconds=50)).isoformat(" ", "milliseconds")[:-2]
    if isinstance(cell, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    return "" if cell is None else _plain(str(cell))


def _encoding(data: bytes) -> str:
    for mark, name in [
        (codecs.BOM_UTF32_LE, "utf-32"),
        (b"\xff\xfe", "utf-16"),
        (b"\xfe\xff", "utf-16"),
    ]:
        if data.startswith(mark):
            return name
    head = data[:1_000_000]
    for offset, name in enumerate(["utf-16-be", "utf-16-le"]):
        if head[offset:2000:2].count(0) > len(head[:2000]) / 3:
            return name
    # Western text has lone accented letters; other scripts have runs of high bytes.
    names = ["utf-8"]
    if re.search(rb"([\x81-\x9f][\x40-\xfc]){2}", head):
        names += ["cp932", "gb18030"]
    elif re.search(rb"[\xe0-\xff]{4}", head):
        names += ["cp1251"]
    elif re.search(rb"[\x80-\xff]{4}", head):
        names += ["gb18030"]
    for name in names:
        try:
            codecs.getincrementaldecoder(name)().decode(head)
        except UnicodeDecodeError:
            continue
        return name
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else "cp1252"


def _split(line: str, separator: str) -> list[str]:
    if not separator:
        return [line.strip().strip('"')]
    if separator != " ":
        return next(csv.reader([line[:50_000]], delimiter=separator, skipinitialspace=True), [])
    if re.search(r'["(\[a-zA-Z]', line):
        return [word.strip('"') for word in _WORD.findall(line)]
    return line.split()


def _count(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows have a stamp and a number, and how many have numbers and little else."""
    kinds = [[cell_kind(cell) for cell in tidy(row[:100])] for row in rows]
    dated = sum("number" in row and ("date" in row or "clock" in row) for row in kinds)
    return dated, sum(row.count("number") >= max(1, row.count("text") / 3) for row in kinds)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The first separator that makes data of about as many lines as any does. "" for none."""
    scores = {}
    for separator in "\t;|, ":
        rows = [row for line in lines if len(row := _split(line, separator)) > 1]
        dated, numeric = _count(rows)
        scores[separator] = 3 * dated + numeric
    scores[""] = _count([_split(line, "") for line in lines])[1]
    telling = decimal == "," or any(re.search(r",0\d|^[^,]+$", t) for t in lines if t.strip())
    if telling and scores[""] >= max(scores.values()) > 0:
        return ""  # one column with decimal commas, not two of whole numbers
    return next(key for key, score in scores.items() if score >= 0.7 * max(scores.values()))
