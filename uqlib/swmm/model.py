"""A SWMM input file, and the files that it reads, held in memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import wraps
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar, cast

from uqlib.errors import InputError, suggest
from uqlib.files import encoding_of
from uqlib.notices import Notice, emit
from uqlib.swmm import text as txt
from uqlib.swmm.text import Row

KINDS = {
    "link": ("CONDUITS", "PUMPS", "ORIFICES", "WEIRS", "OUTLETS"),
    "node": ("JUNCTIONS", "OUTFALLS", "STORAGE", "DIVIDERS"),
    "outfall": ("OUTFALLS",),
    "subcatchment": ("SUBCATCHMENTS",),
}
_FLOW_UNITS = {"CFS": "cfs", "GPM": "gpm", "MGD": "mgd", "CMS": "m3/s", "LPS": "l/s", "MLD": "mld"}
_NUMERIC = {  # the fields that scripts fill in
    "SUBCATCHMENTS": slice(3, 7),
    "SUBAREAS": slice(1, 6),
    "INFILTRATION": slice(1, 4),
    "CONDUITS": slice(3, 5),
}
_TEXT_ROLES = ("gage", "series", "climate", "INFLOWS")  # the others may be binary
_SERIES_IN_FILE = re.compile(r'^[ \t]*[^ \t\r\n;]+[ \t]+"?FILE', re.MULTILINE | re.IGNORECASE)
Point = tuple[float, float]


@dataclass(frozen=True)
class Geometry:
    """The model's map, by object name. Imperviousness is in percent."""

    nodes: dict[str, Point]
    links: dict[str, list[Point]]
    polygons: dict[str, list[Point]]
    imperviousness: dict[str, float]


class Reference(NamedTuple):
    """A token of the input file that names a file to read."""

    row: Row
    position: int
    role: str  # "gage", "series", "climate", or the kind of interface file, such as "HOTSTART"
    source: str | None  # its full path, or None for a hot start that was not found


class InputSection(NamedTuple):
    """One occurrence of a section: its header, and the offsets between which its lines lie."""

    name: str | None  # None if the engine does not know it
    header: str
    start: int
    end: int


def file_name(source: str) -> str:
    """The bare name of a file that a model reads."""
    return PurePosixPath(source).name


def _content(path: Path, what: str) -> bytes:
    try:
        if path.stat().st_size > 10**9:
            raise InputError(f"Cannot read {what} {path}: it is over 1 GB. Cut it to the events.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {what} {path}: {error.strerror}.") from None


class Model:
    """A SWMM model. Use `Model.read` or `Model.from_text`; nothing is ever written to its folder.

    A model is never changed once it is made, so simulators share it and all that follows from it.

    Attributes
    ----------
    name : str
    start, end : datetime
    report_step : timedelta
    flow_unit, length_unit, volume_unit, area_unit, depth_unit, rain_unit : str
        `depth_unit` is that of rain and of depression storage.
    missing_hotstart : str or None
        The path of a hot start that the model asks for and that does not exist.
    missing_rain : str or None
        What to say if a gage's file does not exist.
    rain_gaps : list of (datetime, datetime)
        When the rain is not known, in order. The engine takes those times as dry.
    rain_filled : list of (datetime, datetime)
        When a gage has the rain of the others.
    notices : list of Notice
        Files that were not where the model says, and what is read in their place.
    """

    def __init__(
        self, content: bytes, name: str, path: Path | None = None, encoding: str | None = None
    ) -> None:
        self.name = name
        self._path = str(path) if path else None  # a Path would not unpickle on another system
        self._derived: dict[Any, Any] = {}
        self.text, converted = txt.readable(content)
        self.conversions = [f"{name}: {step}." for step in converted]
        self.encoding = encoding or encoding_of(self.text.encode("latin-1"))
        self.notices: list[Notice] = []
        self.rain_gaps: list[tuple[datetime, datetime]] = []
        self.rain_filled: list[tuple[datetime, datetime]] = []
        self.sections = _sections(self.text)
        if not self.rows(*KINDS["node"]):
            raise InputError(
                f"{name} is not a SWMM input file with a network: it has no [JUNCTIONS] or "
                "[OUTFALLS]. Give the .inp file that SWMM saves."
            )
        self._read_period()
        self._read_units()
        self._read_files()
        self._refuse_nan()

    @classmethod
    def read(
        cls, path: str | Path, encoding: str | None = None, *, needs_rain: bool = True
    ) -> "Model":
        """Read an .inp file, and every file that it needs.

        `encoding` only says how to show names that are neither Unicode nor Western, such as "gbk".
        A model that will get other rain need not have the files of its gages.
        """
        path = Path(path)
        try:
            b"a".decode(encoding or "ascii")
        except (LookupError, ValueError):
            raise InputError(
                f'\'{encoding}\' is no encoding of a model. Write one like "cp1250" or "gbk".'
            ) from None
        model = cls(_content(path, "the model"), path.name, path.absolute(), encoding)
        if needs_rain and model.missing_rain:
            raise InputError(model.missing_rain)
        for notice in model.notices:
            emit(notice)
        return model

    @classmethod
    def from_text(cls, text: str, name: str) -> "Model":
        """A model from its text. Any files that it reads need absolute paths."""
        return cls(text.encode("utf-8"), name)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    @property
    def path(self) -> Path | None:
        """Where the input file lies, if it was read from one."""
        return Path(self._path) if self._path else None

    @property
    def files(self) -> list[Path]:
        """The other files that it reads. `texts` holds their content."""
        return [Path(source) for source in self.texts]

    def text_of(self, source: str | None) -> str:
        """The content of one of those files, or with None of the input file itself."""
        return self.text if source is None else self.texts[source]

    def rows(self, *sections: str) -> list[Row]:
        """The data lines of some sections, each of which may occur several times."""
        return [row for section in sections for row in _kept_rows(self, section)]

    def each_row(self, name: str) -> Iterator[Row]:
        """The same for a section that may be too long to keep, such as TIMESERIES."""
        for section in self.sections:
            if section.name == name:
                yield from txt.split_rows(self.text, section.start, section.end)

    def option_rows(self, keyword: str) -> list[Row]:
        """The lines of [OPTIONS] that set a keyword. The last one counts."""
        return [r for r in self.rows("OPTIONS") if r.word(0).startswith(keyword) and r.word(1)]

    def option(self, keyword: str, default: str = "") -> str:
        """An option's value in upper case."""
        rows = self.option_rows(keyword)
        return rows[-1].word(1) if rows else default

    def shown(self, token: str) -> str:
        """A token as the user would write it."""
        return token.encode("latin-1").decode(self.encoding, "replace")

    def place(self, offset: int, source: str | None = None) -> str:
        """The file and line of an offset, for messages."""
        line = self.text_of(source).count("\n", 0, offset) + 1
        return f"{file_name(source) if source else self.name}, line {line}"

    @property
    def is_dynamic(self) -> bool:
        """Whether flow is routed by the dynamic wave, the only method that lets it turn back."""
        return self.option("FLOW_ROUTING", "DYNWAVE").startswith(("DYNWAVE", "DW"))

    @property
    def routing_seconds(self) -> float:
        """The routing's longest step. A plain number means seconds here, and hours elsewhere."""
        written = self.option("ROUTING_STEP", "20")
        as_time = txt.parse_time(written) or timedelta(seconds=20)
        return txt.parse_number(written) or as_time.total_seconds()

    @property
    def wet_seconds(self) -> float:
        """The runoff's step in wet weather."""
        return (txt.parse_time(self.option("WET_STEP")) or timedelta(minutes=5)).total_seconds()

    def objects(self, kind: str) -> list[Row]:
        """The row of each "link", "node", "outfall" or "subcatchment", in the engine's order."""
        if kind not in KINDS:
            raise InputError(f"'{kind}' is not a kind of object. {suggest(kind, KINDS)}")
        return sorted(self.rows(*KINDS[kind]))

    def names(self, kind: str) -> list[str]:
        """The names of those objects."""
        return [self.shown(row.tokens[0]) for row in self.objects(kind)]

    def find(self, kind: str, name: str) -> str:
        """The token, in the model's own bytes, of the link or node that the user has named."""
        exact, whatever_the_case = _spellings(self, kind)
        if token := exact.get(name) or whatever_the_case.get(txt.folded(name)):
            return token
        other = "node" if kind == "link" else "link"
        hint = suggest(name, self.names(kind))
        if txt.folded(name) in map(txt.folded, self.names(other)):
            hint = f"There is a {other} of that name: write {other} in place of {kind}."
        raise InputError(f"{self.name} has no {kind} '{name}'. {hint}")

    def links_into(self, node: str) -> list[str]:
        """The links that end at a node."""
        end = txt.upper(self.find("node", node))
        return [self.shown(r.tokens[0]) for r in self.rows(*KINDS["link"]) if r.word(2) == end]

    def ends(self) -> list[str]:
        """The nodes where the network ends: its outfalls, or else those that no link leaves."""
        if outfalls := self.names("outfall"):
            return outfalls
        upstream = {row.word(1) for row in self.rows(*KINDS["link"])}
        nodes = self.objects("node")
        last = [row for row in nodes if row.word(0) not in upstream]
        return [self.shown(row.tokens[0]) for row in last or nodes]

    def uses(self, role: str) -> bool:
        """Whether the model reads an interface file of a kind, such as "HOTSTART"."""
        return any(reference.role == role for reference in self.references)

    def geometry(self) -> Geometry:
        """Coordinates for a map. Objects that have none are left out."""
        points: dict[tuple[str, str], list[Point]] = {}
        for section in ("COORDINATES", "VERTICES", "POLYGONS"):
            for row in self.rows(section):
                x, y = row.number(1), row.number(2)
                if x is not None and y is not None:
                    points.setdefault((section, row.word(0)), []).append((x, y))
        found = Geometry({}, {}, {}, {})
        for row in self.rows(*KINDS["node"]):
            if at := points.get(("COORDINATES", row.word(0))):
                found.nodes[self.shown(row.tokens[0])] = at[-1]
        for row in self.rows(*KINDS["link"]):
            first, last = (points.get(("COORDINATES", row.word(end))) for end in (1, 2))
            if first and last:
                bends = points.get(("VERTICES", row.word(0)), [])
                found.links[self.shown(row.tokens[0])] = [first[-1], *bends, last[-1]]
        for row in self.rows("SUBCATCHMENTS"):
            if outline := points.get(("POLYGONS", row.word(0))):
                found.polygons[self.shown(row.tokens[0])] = outline
                found.imperviousness[self.shown(row.tokens[0])] = min(row.number(4) or 0.0, 100.0)
        return found

    def _parsed_option(
        self, keyword: str, parse: Callable[[str], Any], default: Any, like: str
    ) -> Any:
        if not (rows := self.option_rows(keyword)):
            return default
        if (value := parse(rows[-1].word(1))) is None:
            raise InputError(
                f"{self.place(rows[-1].start)}: cannot read {keyword} "
                f"'{self.shown(rows[-1].tokens[1])}'. Write it like {like}."
            )
        return value

    def _moment(self, which: str) -> datetime:
        """The date and time of "START" or the like. The defaults are the engine's."""
        like = "12/31/2020 (month first)"
        day = self._parsed_option(f"{which}_DATE", txt.parse_date, datetime(2004, 1, 1), like)
        return day + self._parsed_option(f"{which}_TIME", txt.parse_time, timedelta(0), "14:30:00")

    def _read_period(self) -> None:
        self.start = self._moment("START")
        self.end = self._moment("END")
        self.report_start = self.start
        if self.option("REPORT_START_DATE") and self.option("REPORT_START_TIME"):  # it needs both
            self.report_start = max(self.start, self._moment("REPORT_START"))
        if self.end <= self.start:
            raise InputError(
                f"{self.name} ends ({self.end}) before it has begun ({self.start}). "
                "Correct START_DATE or END_DATE in [OPTIONS]; dates are month/day/year."
            )
        step = self._parsed_option("REPORT_STEP", txt.parse_time, timedelta(minutes=15), "00:05:00")
        self.report_step = timedelta(seconds=round(step.total_seconds()))

    def _read_units(self) -> None:
        like = "one of " + ", ".join(_FLOW_UNITS)
        self.flow_unit: str = self._parsed_option(
            "FLOW_UNITS", lambda word: _FLOW_UNITS.get(word[:3]), "cfs", like
        )
        self.is_metric = self.flow_unit in ("m3/s", "l/s", "mld")
        self.length_unit = "m" if self.is_metric else "ft"
        self.volume_unit = "m3" if self.is_metric else "ft3"
        self.area_unit = "ha" if self.is_metric else "ac"
        self.depth_unit = "mm" if self.is_metric else "in"
        self.rain_unit = f"{self.depth_unit}/h"

    def _refuse_nan(self) -> None:
        """Scripts write "nan" for a gap, and the engine may turn it into plausible flows."""
        for section, fields in _NUMERIC.items():
            for row in self.rows(section):
                if "nan" in map(str.lower, row.tokens[fields]):
                    raise InputError(f"{self.place(row.start)}: replace 'nan' with a number.")

    def _named_files(self) -> Iterator[tuple[Row, int, str]]:
        """Each token that names a file to read, as its row, its position and the file's role."""
        gages_are_replaced = False
        for row in self.rows("FILES"):
            if row.word(0).startswith("USE") and row.word(2):
                if row.word(1).startswith("RUNOFF"):
                    raise InputError(
                        f"{self.place(row.start)}: with USE RUNOFF the runoff comes from a file, "
                        "so no subcatchment parameter would act. Remove that line."
                    )
                gages_are_replaced |= row.word(1).startswith("RAINFALL")
                yield row, 2, "HOTSTART" if row.word(1).startswith("HOTSTART") else row.word(1)
        places = [(self._series_in_files(), 2, "series"), (self.rows("TEMPERATURE"), 1, "climate")]
        if not gages_are_replaced:
            places.append((self.rows("RAINGAGES"), 5, "gage"))
        for rows, position, role in places:
            for row in rows:
                if row.word(position - 1).startswith("FILE") and row.word(position):
                    yield row, position, role

    def _series_in_files(self) -> list[Row]:
        """Those few rows of TIMESERIES, found without splitting what may be years of others."""
        return [
            txt.row_at(self.text, found.start())
            for section in self.sections
            if section.name == "TIMESERIES"
            for found in _SERIES_IN_FILE.finditer(self.text, section.start, section.end)
        ]

    def _read_files(self) -> None:
        self.references: list[Reference] = []
        self.texts: dict[str, str] = {}
        self.missing_hotstart: str | None = None
        self.missing_rain: str | None = None
        for row, position, role in self._named_files():
            written = self.shown(row.tokens[position])
            source, is_substitute = self._locate(row.tokens[position])
            self.references.append(Reference(row, position, role, source))
            if source is None and role == "HOTSTART":
                self.missing_hotstart = written
                continue
            if source is None:
                problem = (
                    f"{self.place(row.start)}: cannot find the file '{written}'. Put it beside "
                    "the model or correct the path, in double quotes if it has spaces."
                )
                if role != "gage":
                    raise InputError(problem)
                self.missing_rain = problem
                continue
            if is_substitute:
                message = (
                    f"{self.place(row.start)}: '{written}' does not exist, so "
                    f"'{file_name(source)}' beside the model is read in its place."
                )
                self.notices.append(Notice("model", message))
            if source not in self.texts:
                self._read_file(source, role)

    def _read_file(self, source: str, role: str) -> None:
        content = _content(Path(source), "the model's file")
        if role in _TEXT_ROLES:
            self.texts[source], converted = txt.readable(content)
            self.conversions += [f"{file_name(source)}: {step}." for step in converted]
        else:
            self.texts[source] = content.decode("latin-1")

    def _locate(self, token: str) -> tuple[str | None, bool]:
        """The file that a token names, and whether it is only one of that name beside the model."""
        folder = self.path.parent if self.path else None
        paths = [Path(text.replace("\\", "/")) for text in txt.readings(token)]
        for path in paths:
            if found := _existing(folder, path):
                return found.as_posix(), False
        for path in paths:
            if found := _existing(folder, Path(path.name)):
                return found.as_posix(), True
        return None, False


Derivation = TypeVar("Derivation", bound=Callable[..., Any])


def once_per_model(derive: Derivation) -> Derivation:
    """Let a model keep what ``derive(model, *arguments)`` returns. Nobody may change that."""

    @wraps(derive)
    def kept(model: Model, *arguments: Any) -> Any:
        key = (derive, *arguments)
        if key not in model._derived:
            model._derived[key] = derive(model, *arguments)
        return model._derived[key]

    return cast(Derivation, kept)


@once_per_model
def _kept_rows(model: Model, section: str) -> list[Row]:
    return list(model.each_row(section))


@once_per_model
def _spellings(model: Model, kind: str) -> tuple[dict[str, str], dict[str, str]]:
    """The tokens of a kind of object by all that they may say: exactly, and in any case."""
    exact: dict[str, str] = {}
    whatever_the_case: dict[str, str] = {}
    for row in model.rows(*KINDS[kind]):
        for reading in txt.readings(row.tokens[0]):
            exact.setdefault(reading, row.tokens[0])
            whatever_the_case.setdefault(txt.folded(reading), row.tokens[0])
    return exact, whatever_the_case


def _sections(text: str) -> list[InputSection]:
    headers = list(re.finditer(r"^[ \t]*(\[[^\s;]*).*", text, re.MULTILINE))
    ends = [header.start() for header in headers[1:]] + [len(text)]
    return [
        InputSection(txt.section_named(header[1]), header[1], header.end(), end)
        for header, end in zip(headers, ends, strict=False)
    ]


def _existing(folder: Path | None, path: Path) -> Path | None:
    """The file at a path whose case may be wrong, as it may be in a model made on Windows."""
    if path.is_absolute():
        folder = Path(path.anchor)
        path = path.relative_to(path.anchor)
    if folder is None:
        return None
    try:
        for part in path.parts:
            if not (folder / part).exists():
                alike = [p for p in folder.iterdir() if txt.folded(p.name) == txt.folded(part)]
                if len(alike) != 1:
                    return None
                part = alike[0].name
            folder = folder / part
        return folder.resolve() if folder.is_file() else None
    except (OSError, ValueError):
        return None
