"""SWMM's text, split and read as the engine does it.

Files are held as Latin-1 strings, one character a byte, whatever their real encoding. Only names
that are shown to the user, or typed by the user, are ever decoded.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from uqlib.errors import InputError, suggest
from uqlib.files import decode_text

# The engine knows a section by its beginning, which is the part before the "|".
_SECTIONS = """
    TITLE| OPTION|S FILE|S RAINGAGE|S TEMPERATURE| EVAP|ORATION SUBCATCHMENT|S SUBAREA|S
    INFIL|TRATION AQUIFER|S GROUNDWATER| SNOWPACK|S JUNC|TIONS OUTFALL|S STORAGE| DIVIDER|S
    CONDUIT|S PUMP|S ORIFICE|S WEIR|S OUTLET|S XSECT|IONS TRANSECT|S LOSS|ES CONTROL|S POLLUT|ANTS
    LANDUSE|S BUILDUP| WASHOFF| COVERAGE|S INFLOW|S DWF| PATTERN|S RDII| HYDROGRAPH|S LOADING|S
    TREATMENT| CURVE|S TIMESERIES| REPORT| MAP| COORDINATE|S VERTICES| POLYGON|S SYMBOL|S LABEL|S
    BACKDROP| TAG|S PROFILE|S LID_CONTROL|S LID_USAGE| GWF| ADJUST|MENTS EVENT|S STREET|S
    INLET_USAGE| INLET|S
"""
SECTIONS = {word.partition("|")[0]: word.replace("|", "") for word in _SECTIONS.split()}
# Sections that only describe or draw the model.
DESCRIPTIVE = (
    *("TITLE", "TAGS", "MAP", "COORDINATES", "VERTICES", "POLYGONS"),
    *("SYMBOLS", "LABELS", "BACKDROP", "PROFILES"),
)
_CODE_PAGES = ("utf-8", "cp1252", "gb18030", "cp1250", "cp1251", "cp932", "cp949", "cp950")
EPOCH = datetime(1899, 12, 30)  # the engine's binary files count days from it
_TOKEN = re.compile(r'"[^"\r\n]*"?|[^ \t\r\n]+')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class Row(NamedTuple):
    """One line of data: its offset in the file, its text up to any comment, and its tokens."""

    start: int
    text: str
    tokens: list[str]

    def token(self, position: int) -> str:
        """A token as written, or "" if the row is shorter."""
        return self.tokens[position] if position < len(self.tokens) else ""

    def word(self, position: int) -> str:
        """A token as the engine compares it."""
        return upper(self.token(position))

    def number(self, position: int) -> float | None:
        """A token's value, or None if it is absent or not a number."""
        return parse_number(self.token(position))

    def as_written(self) -> list[str]:
        """The tokens with their quotes, in a new list."""
        return _TOKEN.findall(self.text) if '"' in self.text else self.tokens.copy()

    def span(self, position: int) -> tuple[int, int]:
        """Where a token lies in the file, with its quotes."""
        start, end = list(_TOKEN.finditer(self.text))[position].span()
        return self.start + start, self.start + end


def upper(token: str) -> str:
    """Upper case of the ASCII letters alone, since other bytes may be parts of a character."""
    return token.upper() if token.isascii() else token.encode("latin-1").upper().decode("latin-1")


def section_named(header: str) -> str | None:
    """The full name of the section that a header opens."""
    word = header.strip("[] ").upper()
    return next((name for start, name in SECTIONS.items() if word.startswith(start)), None)


def known_section(typed: str) -> str:
    """The same for a name that a user has typed, which must be one."""
    if section := section_named(typed):
        return section
    raise InputError(f"SWMM has no section '{typed}'. {suggest(typed, SECTIONS.values())}")


def by_position(where: object) -> dict[int, str]:
    """The words by which a user picks some rows of a section."""
    if not (isinstance(where, dict) and all(str(position).isdecimal() for position in where)):
        raise InputError('where must give words by position, such as where = { 1 = "SOIL" }.')
    return dict(sorted((int(position), str(word)) for position, word in where.items()))


def split_rows(text: str, start: int = 0, end: int | None = None) -> Iterator[Row]:
    """The lines of ``text[start:end]`` that hold data. A comment starts even inside quotes."""
    for line in text[start:end].split("\n"):
        data = line.partition(";")[0].rstrip(" \t\r")
        if data:
            is_plain = data.isascii() and '"' not in data  # as nearly all are, and far quicker
            tokens = data.split() if is_plain else [t.strip('"') for t in _TOKEN.findall(data)]
            if tokens:
                yield Row(start, data, tokens)
        start += len(line) + 1


def row_at(text: str, start: int) -> Row:
    """The line of data that begins at an offset."""
    end = text.find("\n", start)
    return next(split_rows(text, start, end if end >= 0 else None))


def readable(content: bytes) -> tuple[str, list[str]]:
    """A text file in a form that the engine can read, and what had to be done to it."""
    done = []
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode_text(content).encode("utf-8")
        done.append("converted from UTF-16 to UTF-8")
    if content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
        done.append("byte-order mark removed")
    if content.count(b"\r") > 2 * content.count(b"\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
        done.append("line endings converted")
    if content.rstrip().endswith(b"\x1a"):
        content = content.rstrip().rstrip(b"\x1a")
        done.append("end-of-file character removed")
    return content.decode("latin-1"), done


def readings(token: str) -> list[str]:
    """All that a token may say, to match typed names: a file does not tell its code page."""
    if token.isascii():
        return [token]
    return [token.encode("latin-1").decode(page, "replace") for page in _CODE_PAGES]


def folded(name: str) -> str:
    """A name without regard to case or to how its accents are composed."""
    return unicodedata.normalize("NFC", name).casefold()


def meaning(token: str) -> object:
    """What a token says, however it is spelt: a number, a time in seconds, a date or a word."""
    if (number := parse_number(token)) is not None:
        return number
    time = parse_time(token)
    return time.total_seconds() if time is not None else parse_date(token) or upper(token)


def parse_number(token: str) -> float | None:
    """A token's value, or None if it is no plain number."""
    return float(token) if _NUMBER.fullmatch(token) else None


def number_token(value: float) -> str:
    """A number in a form that the engine reads, which NumPy's own is not."""
    return f"{value:.12g}"


def curve_points(rows: list[Row]) -> list[tuple[float, float]]:
    """The points in a curve's rows, the first of which also names its kind."""
    words = (token for row in rows for token in row.tokens[1:])
    numbers = [number for number in map(parse_number, words) if number is not None]
    return list(zip(numbers[::2], numbers[1::2], strict=False))


def parse_date(token: str) -> datetime | None:
    """A date as SWMM writes it: month, day, year, with the month as a number or three letters."""
    if not (found := re.match(r"(\w{1,3})[-/](\d+)[-/](\d+)", token.upper())):
        return None
    month, day, year = found.groups()
    try:
        number = MONTHS.index(month) + 1 if month in MONTHS else int(month)
        return datetime(int(year), number, int(day))
    except (ValueError, OverflowError):
        return None


def parse_time(token: str) -> timedelta | None:
    """Decimal hours, or hours:minutes[:seconds]; the hours may exceed 24."""
    if _NUMBER.fullmatch(token) and abs(float(token)) < 1e7:
        return timedelta(hours=float(token))
    if not (found := re.match(r"(\d{1,7}):(\d{1,7})(?::(\d{1,7}))?", token)):
        return None
    hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)
