"""Where in a model, or in the files that it reads, the numbers of each quantity lie."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from uqlib.errors import InputError
from uqlib.swmm import text as txt
from uqlib.swmm.model import Model
from uqlib.swmm.text import Row

_PERCENT, _FRACTION = (0.0, 100.0), (0.0, 1.0)
# (section, kind of row) -> field -> legal range. The engine caps few of these itself.
_LIMITS: dict[tuple[str, str], dict[int, tuple[float, float]]] = {
    ("SUBCATCHMENTS", ""): {4: _PERCENT},
    ("SUBAREAS", ""): {5: _PERCENT, 7: _PERCENT},
    ("INFILTRATION", "CURVE_NUMBER"): {1: (10.0, 99.0)},
    ("INFILTRATION", "GREEN_AMPT"): {3: _FRACTION},
    ("LID_CONTROLS", "SURFACE"): {3: (0.0, 0.99)},
    ("LID_CONTROLS", "SOIL"): dict.fromkeys((3, 4, 5), _FRACTION),
    ("LID_CONTROLS", "PAVEMENT"): {4: (0.0, 0.99)},
    ("LID_CONTROLS", "DRAINMAT"): {3: _FRACTION},
    ("LID_USAGE", ""): dict.fromkeys((5, 6, 10), _PERCENT),
    ("HYDROGRAPHS", ""): {3: _FRACTION},
    ("AQUIFERS", ""): dict.fromkeys((1, 2, 3, 7, 12), _FRACTION),
}
_RAIN_RECORD = re.compile(
    r"^[ \t]*([^\s;]+)(?:[ \t]+\d+){5}[ \t]+(\d*\.?\d+(?:[eE][-+]?\d+)?)", re.M | re.ASCII
)


class Cell(NamedTuple):
    """One number that a multiplier can act on."""

    file: Path | None  # None for the input file itself
    start: int
    end: int
    value: float
    section: str
    owner: str  # the token that names the object
    field: int
    low: float = -math.inf
    high: float = math.inf


def infiltration_method(model: Model, row: Row) -> str:
    """The family of a row's method, which its last token may set in place of the option."""
    words = (row.word(len(row.tokens) - 1), model.option("INFILTRATION"), "HORTON")
    methods = ("HORTON", "GREEN_AMPT", "CURVE_NUMBER")
    return next(m for w in words for m in methods if w.removeprefix("MODIFIED_").startswith(m))


def lid_shares(model: Model) -> dict[str, float]:
    """The fraction of each subcatchment that LID units cover."""
    unit = 10_000 if model.length_unit == "m" else 43_560
    areas = {row.word(0): (row.number(3) or 0) * unit for row in model.rows("SUBCATCHMENTS")}
    shares: dict[str, float] = {}
    for row in model.rows("LID_USAGE"):
        if area := areas.get(row.word(0)):
            covered = (row.number(2) or 0) * (row.number(3) or 0)
            shares[row.word(0)] = shares.get(row.word(0), 0) + covered / area
    return shares


def field_cells(model: Model, section: str, rows: list[Row], *fields: int) -> Iterator[Cell]:
    """The numbers at some positions of some rows, with their legal limits."""
    shares = lid_shares(model) if section == "LID_USAGE" else {}
    for row in rows:
        kind = row.word(1) if section == "LID_CONTROLS" else ""
        if section == "INFILTRATION":
            kind = infiltration_method(model, row)
        for field in fields:
            if (value := row.number(field)) is None:
                continue
            low, high = _LIMITS.get((section, kind), {}).get(field, (-math.inf, math.inf))
            if field == 3 and shares.get(row.word(0)):
                high = value / shares[row.word(0)]  # the units cannot outgrow their subcatchment
            limits = min(low, value), max(high, value)  # a multiplier of 1 changes nothing
            yield Cell(None, *row.span(field), value, section, row.tokens[0], field, *limits)


def infiltration_cells(model: Model, fields: dict[str, tuple[int, ...]]) -> Iterator[Cell]:
    """The fields that hold a quantity under each subcatchment's own infiltration method."""
    for row in model.rows("INFILTRATION"):
        wanted = fields.get(infiltration_method(model, row), ())
        yield from field_cells(model, "INFILTRATION", [row], *wanted)


def roughness_cells(model: Model) -> Iterator[tuple[str, list[Cell]]]:
    """Each conduit, and the Manning coefficients that the engine really uses for it."""
    shared: dict[tuple[str, str], list[Cell]] = {}
    in_force: dict[int, Cell] = {}  # left bank, right bank, channel; 0 keeps the one before
    for row in model.rows("TRANSECTS"):
        if row.word(0) == "NC":
            given = field_cells(model, "TRANSECTS", [row], 1, 2, 3)
            in_force |= {cell.field: cell for cell in given if cell.value > 0}
            if 3 in in_force:
                in_force = {1: in_force[3], 2: in_force[3]} | in_force
        elif row.word(0) == "X1" and row.word(1):
            cells = [cell._replace(owner=row.tokens[1]) for cell in in_force.values()]
            shared["IRREGULAR", row.word(1)] = cells
    for row in model.rows("STREETS"):
        shared["STREET", row.word(0)] = list(field_cells(model, "STREETS", [row], 4, 10))
    shapes = {row.word(0): (row.word(1), row.word(2)) for row in model.rows("XSECTIONS")}
    dynamic = model.option("FLOW_ROUTING", "DYNWAVE").startswith(("DYNWAVE", "DW"))
    for row in model.rows("CONDUITS"):
        shape = shapes.get(row.word(0), ("", ""))
        if shape in shared:
            yield row.tokens[0], shared[shape]
        elif shape[0] != "DUMMY" and not (dynamic and shape[0] == "FORCE_MAIN"):
            yield row.tokens[0], list(field_cells(model, "CONDUITS", [row], 4))


def series_entries(model: Model) -> Iterator[tuple[str, Path | None, Row, int, bool]]:
    """Every entry of every time series: (name, file, row, position of its time, has a date)."""
    files = {ref.row.start: ref.source for ref in model.references if ref.role == "series"}
    for head in model.rows("TIMESERIES"):
        file = files.get(head.start)
        for row in txt.split_rows(model.files[file]) if file else [head]:
            position = 0 if file else 1
            while position + 1 < len(row.tokens):
                dated = txt.parse_date(row.tokens[position]) is not None
                yield head.tokens[0], file, row, position + dated, dated
                position = len(row.tokens) if file else position + dated + 2


def series_cells(model: Model, wanted: set[str]) -> Iterator[Cell]:
    """The values other than zero of some time series, wherever in a line or a file they stand."""
    for name, file, row, time, _ in series_entries(model):
        if txt.upper(name) in wanted and (value := row.number(time + 1)):
            yield Cell(file, *row.span(time + 1), value, "TIMESERIES", name, time + 1)


def rain_cells(model: Model) -> Iterator[tuple[str, list[Cell] | InputError]]:
    """Each rain gage in use, and its records other than zero, or why they cannot be scaled."""
    used = {row.word(1) for row in model.rows("SUBCATCHMENTS", "HYDROGRAPHS")}
    gages = [row for row in model.rows("RAINGAGES") if row.word(0) in used]
    series: dict[str, list[Cell]] = {gage.word(5): [] for gage in gages}
    for cell in series_cells(model, set(series)):
        series[txt.upper(cell.owner)].append(cell)
    files = {ref.row.start: ref.source for ref in model.references}
    for gage in gages:
        if not gage.word(4).startswith("FILE"):
            yield gage.tokens[0], series[gage.word(5)]
            continue
        file = files.get(gage.start)
        records = list(_RAIN_RECORD.finditer(model.files[file])) if file else []
        cells = [
            Cell(file, *record.span(2), float(record[2]), "RAINGAGES", gage.tokens[0], 6)
            for record in records
            if float(record[2]) and txt.upper(record[1]) == gage.word(6)
        ]
        refusal = InputError(
            f"{model.place(gage.start)}: this gage's rain cannot be scaled, since it comes from an "
            "interface file (USE RAINFALL) or a weather service's format. Give it as a time "
            "series, or as a file with lines of 'station year month day hour minute value'."
        )
        yield gage.tokens[0], cells if records else refusal
