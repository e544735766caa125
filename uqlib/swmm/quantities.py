"""The kinds of parameter, each as one `Quantity`, and where in a model their numbers lie."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from uqlib.errors import InputError
from uqlib.swmm import text as txt
from uqlib.swmm.gauges import OPEN_SHAPES, Gauge, Place
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.rain import falls_at, gages_in_use
from uqlib.swmm.rewrites import Writing, delay_gage, is_old_hydrograph, vary_by_season
from uqlib.swmm.series import RecordSource, gage_source
from uqlib.swmm.text import Row

_PERCENT = (0.0, 100.0)
_FRACTION = (0.0, 1.0)
_CURVE_NUMBERS = (10.0, 99.0)
_UNLIMITED = (-math.inf, math.inf)
# The legal ranges of other fields, by section and kind of row. The engine caps few of them itself.
_LIMITS: dict[tuple[str, str], dict[int, tuple[float, float]]] = {
    ("INFILTRATION", "CURVE_NUMBER"): {1: _CURVE_NUMBERS},
    ("INFILTRATION", "GREEN_AMPT"): {3: _FRACTION},
    ("LID_CONTROLS", "SURFACE"): {3: (0.0, 0.99)},
    ("LID_CONTROLS", "SOIL"): dict.fromkeys((3, 4, 5), _FRACTION),
    ("LID_CONTROLS", "PAVEMENT"): {4: (0.0, 0.99)},
    ("LID_CONTROLS", "DRAINMAT"): {3: _FRACTION},
    ("LID_USAGE", ""): dict.fromkeys((5, 6, 10), _PERCENT),
    ("HYDROGRAPHS", "old"): dict.fromkeys((2, 5, 8), _FRACTION),
    ("AQUIFERS", ""): dict.fromkeys((1, 2, 3, 7, 12), _FRACTION),
}
_LID_AREA = 3  # its field in LID_USAGE
TRIANGLES = ("short", "medium", "long")  # of an RTK unit hydrograph
_ONE = "uqlib_one"  # a series that is 1 at all times
_RECOVERY = 2.0  # mm a day, of RDII's initial abstraction: about the rate of evaporation
NEW = -1  # the offset of a row that the model does not have


class ModelCell(NamedTuple):
    """One number that a parameter can act on.

    It lies in a `row`; or it is the factor on all the values of a `source`; or the datum of a
    `gauge`, which the engine never sees; or SWMM has no field for it, and `rewrite` expresses it.
    """

    address: str  # stays the same when comments, padding or the map are edited
    value: float
    section: str
    owner: str  # the token that names the object
    field: int
    row: Row | None = None
    source: RecordSource | None = None
    low: float = -math.inf
    high: float = math.inf
    gauge: str | None = None
    is_ceiling: bool = False  # an absolute value only raises it, as Horton's maximum rate
    other_tokens: tuple[tuple[int, str], ...] = ()  # of its row, written when it changes
    other_lines: tuple[tuple[str, str], ...] = ()  # and the same by section
    rewrite: Callable[[Writing, Row, float], None] | None = None


Users = Iterator[
    tuple[str, list[ModelCell] | InputError]
]  # objects' tokens, and the cells they use


def infiltration_method(model: Model, row: Row) -> str:
    """The family of a row's method, which its last token may set in place of the option."""
    for word in (row.word(len(row.tokens) - 1), model.option("INFILTRATION")):
        for method in ("HORTON", "GREEN_AMPT", "CURVE_NUMBER"):
            if word.removeprefix("MODIFIED_").startswith(method):
                return method
    return "HORTON"


@once_per_model
def lid_shares(model: Model) -> dict[str, float]:
    """The fraction of each subcatchment that LID units cover."""
    unit = 10_000 if model.is_metric else 43_560  # m2 in a hectare, ft2 in an acre
    areas = {row.word(0): (row.number(3) or 0) * unit for row in model.rows("SUBCATCHMENTS")}
    shares: dict[str, float] = {}
    for row in model.rows("LID_USAGE"):
        if area := areas.get(row.word(0)):
            covered = (row.number(2) or 0) * (row.number(_LID_AREA) or 0)
            shares[row.word(0)] = shares.get(row.word(0), 0) + covered / area
    return shares


def address_of(model: Model, section: str, row: Row, field: int) -> str:
    return f"{section} {_row_numbers(model, section)[row.start]} {field}"


@once_per_model
def _row_numbers(model: Model, section: str) -> dict[int, int]:
    return {row.start: number for number, row in enumerate(model.rows(section))}


def field_cells(model: Model, section: str, rows: Iterable[Row], *fields: int) -> list[ModelCell]:
    """The numbers at some positions of some rows, with their legal limits."""
    cells = []
    for row in rows:
        for field in fields:
            if (value := row.number(field)) is None:
                continue
            address = address_of(model, section, row, field)
            low, high = _limits(model, section, row, field, value)
            low = min(low, value)  # so that a multiplier of 1 changes nothing
            high = max(high, value)
            cells.append(
                ModelCell(address, value, section, row.tokens[0], field, row, None, low, high)
            )
    return cells


def _limits(model: Model, section: str, row: Row, field: int, value: float) -> tuple[float, float]:
    kind = ""
    if section == "LID_CONTROLS":
        kind = row.word(1)
    elif section == "INFILTRATION":
        kind = infiltration_method(model, row)
    elif section == "HYDROGRAPHS" and is_old_hydrograph(row):
        kind = "old"
    elif (section, field) == ("LID_USAGE", _LID_AREA) and lid_shares(model).get(row.word(0)):
        return -math.inf, value / lid_shares(model)[row.word(0)]  # they fill their subcatchment
    for quantity in NAMED.values():
        if (quantity.section, quantity.field) == (section, field) and not kind:
            return quantity.limits
    return _LIMITS.get((section, kind), {}).get(field, _UNLIMITED)


def own_cells(cells: Iterable[ModelCell]) -> Users:
    """Cells that only their own object uses."""
    return ((cell.owner, [cell]) for cell in cells)


def _infiltration_cells(fields: dict[str, tuple[int, ...]], model: Model) -> Users:
    """The fields that hold a quantity under each subcatchment's own infiltration method."""
    for row in model.rows("INFILTRATION"):
        method = infiltration_method(model, row)
        for cell in field_cells(model, "INFILTRATION", [row], *fields.get(method, ())):
            yield cell.owner, [cell._replace(is_ceiling=(method, cell.field) == ("HORTON", 1))]


def _roughness_cells(model: Model, is_open: bool | None = None) -> Users:
    """Each conduit, or each open or closed one, and the Manning's n that the engine uses for it."""
    shared = {("IRREGULAR", name): cells for name, cells in _transect_roughness(model).items()}
    for row in model.rows("STREETS"):
        shared["STREET", row.word(0)] = field_cells(model, "STREETS", [row], 4, 10)
    shapes = {row.word(0): (row.word(1), row.word(2)) for row in model.rows("XSECTIONS")}
    without_manning = ("DUMMY", "FORCE_MAIN") if model.is_dynamic else ("DUMMY",)
    for row in model.rows("CONDUITS"):
        shape = shapes.get(row.word(0), ("", ""))
        if is_open not in (None, shape[0].startswith((*OPEN_SHAPES, "STREET"))):
            continue
        if shape in shared:
            yield row.tokens[0], shared[shape]
        elif shape[0] not in without_manning:
            yield row.tokens[0], field_cells(model, "CONDUITS", [row], 4)


def _transect_roughness(model: Model) -> dict[str, list[ModelCell]]:
    """A 0 in an NC line keeps the value before, and a bank without any takes the channel's."""
    left_bank, right_bank, channel = 1, 2, 3
    in_force: dict[int, ModelCell] = {}
    by_transect = {}
    for row in model.rows("TRANSECTS"):
        if row.word(0) == "NC":
            given = field_cells(model, "TRANSECTS", [row], left_bank, right_bank, channel)
            in_force |= {cell.field: cell for cell in given if cell.value > 0}
            if channel in in_force:
                in_force = dict.fromkeys((left_bank, right_bank), in_force[channel]) | in_force
        elif row.word(0) == "X1" and row.word(1):
            by_transect[row.word(1)] = [c._replace(owner=row.tokens[1]) for c in in_force.values()]
    return by_transect


def source_cell(source: RecordSource, owner: str) -> ModelCell:
    """The factor on all the values of a series or a station."""
    return ModelCell(
        f"{source.section} {source.name} values", 1.0, source.section, owner, 0, None, source
    )


def _rain_cells(model: Model) -> Users:
    """Each rain gage in use, and its records, or why they cannot be scaled."""
    used = {row.word(1) for row in model.rows("SUBCATCHMENTS", "HYDROGRAPHS")}
    for gage in model.rows("RAINGAGES"):
        if gage.word(0) not in used:
            continue
        if source := gage_source(model, gage):
            owner = gage.token(5) if source.section == "TIMESERIES" else gage.tokens[0]
            yield gage.tokens[0], [source_cell(source, owner)]
            continue
        refusal = InputError(
            f"{model.place(gage.start)}: this gage's rain cannot be scaled, since it comes from an "
            "interface file (USE RAINFALL) or a weather service's format. Give it as a time "
            "series, or as a file with lines of 'station year month day hour minute value'."
        )
        yield gage.tokens[0], refusal


def _routed_cells(model: Model) -> Users:
    """The percentage of each subcatchment's impervious area that drains to its pervious area.

    A subcatchment that routes the other way round has no such number.
    """
    for row in model.rows("SUBAREAS"):
        written = row.number(7)
        percent = 100.0 if written is None else written
        if row.word(6).startswith("IMPERV") and percent > 0:
            continue
        address = address_of(model, "SUBAREAS", row, 7)
        cell = ModelCell(address, percent, "SUBAREAS", row.tokens[0], 7, row, None, *_PERCENT)
        if not row.word(6).startswith("PERV"):
            cell = cell._replace(
                address=f"{address} to pervious", value=0.0, other_tokens=((6, "PERVIOUS"),)
            )
        yield cell.owner, [cell]


def _base_flow_cells(model: Model) -> Users:
    """For each node, a number to which a constant inflow can be added."""
    inflows, sewage = (
        {row.word(0): row for row in model.rows(section) if row.word(1) == "FLOW"}
        for section in ("INFLOWS", "DWF")
    )
    for node in model.objects("node"):
        name = node.tokens[0]
        cell = _constant_inflow(model, name, inflows.get(node.word(0)), sewage.get(node.word(0)))
        refusal = InputError(
            f"{model.name} leaves no room for a base flow at the node {model.shown(name)}, which "
            "has an inflow series, a baseline with a pattern and a dry-weather flow with patterns. "
            "Add it at the next node."
        )
        yield name, [cell] if cell else refusal


def _constant_inflow(
    model: Model, node: str, inflow: Row | None, sewage: Row | None
) -> ModelCell | None:
    """A node has one inflow and one dry-weather flow at most, and a pattern acts on all of each."""
    if inflow is None:
        return _in_new_row("INFLOWS", f'{node} FLOW "" FLOW 1 1 0')
    if not inflow.token(7):
        defaults = ((3, "FLOW"), (4, "1"), (5, "1"))
        missing = tuple(pair for pair in defaults if pair[0] >= len(inflow.tokens))
        address = address_of(model, "INFLOWS", inflow, 6)
        baseline = inflow.number(6) or 0.0
        return ModelCell(address, baseline, "INFLOWS", node, 6, inflow, other_tokens=missing)
    if sewage is None:
        return _in_new_row("DWF", f"{node} FLOW 0")
    if not any(sewage.tokens[3:]):
        return next(iter(field_cells(model, "DWF", [sewage], 2)), None)
    if not inflow.token(2):  # the factor on a series that is always 1
        address = f"{address_of(model, 'INFLOWS', inflow, 5)} on {_ONE}"
        series = ("TIMESERIES", f"{_ONE} 01/01/1800 0:00 1 01/01/2400 0:00 1")
        cell = ModelCell(address, 0.0, "INFLOWS", node, 5, inflow)
        return cell._replace(other_tokens=((2, _ONE),), other_lines=(series,))
    return None


def _in_new_row(section: str, line: str) -> ModelCell:
    """The last number of a line that is added only if that number changes."""
    row = next(txt.split_rows(line))._replace(start=NEW)
    return ModelCell(
        f"{section} new {row.word(0)}", 0.0, section, row.tokens[0], len(row.tokens) - 1, row
    )


def _curve_cells(model: Model, name: str) -> list[ModelCell]:
    """The second number of each point. A row may name the curve's kind before its points."""
    return [
        cell
        for row in model.rows("CURVES")
        if row.word(0) == name
        for cell in field_cells(model, "CURVES", [row], *range(len(row.tokens) - 1, 1, -2))
    ]


def _storage_cells(model: Model) -> Users:
    for row in model.rows("STORAGE"):
        if row.word(4).startswith("TABULAR"):
            yield row.tokens[0], _curve_cells(model, row.word(5))
        else:  # a formula's factor and constant, or the length of a shape
            fields = (5, 7) if row.word(4).startswith("FUNCTIONAL") else (5,)
            yield row.tokens[0], field_cells(model, "STORAGE", [row], *fields)


def _outlet_cells(model: Model) -> Users:
    for section, curve in (("WEIRS", 0), ("ORIFICES", 0), ("OUTLETS", 5), ("PUMPS", 3)):
        for row in model.rows(section):
            has_curve = section == "PUMPS" or row.word(4).startswith("TABULAR")
            coefficient = [] if has_curve else field_cells(model, section, [row], 5)
            yield row.tokens[0], _curve_cells(model, row.word(curve)) if has_curve else coefficient


def _delay_cells(model: Model) -> Users:
    for name, gage in gages_in_use(model).items():
        seconds, depths, interval = falls_at(model, name)
        address = f"{address_of(model, 'RAINGAGES', gage, 0)} delay"
        cell = ModelCell(address, 0.0, "RAINGAGES", gage.tokens[0], 0, gage, rewrite=delay_gage)
        refusal = InputError(
            f"{model.place(gage.start)}: this gage's rain cannot be delayed, since its records are"
            " closer together than its interval. Correct the interval."
        )
        yield cell.owner, refusal if (np.diff(seconds[depths > 0]) < interval).any() else [cell]


def _season_cells(model: Model) -> Users:
    for row in model.rows("HYDROGRAPHS"):
        if len(row.tokens) == 2:
            address = f"{address_of(model, 'HYDROGRAPHS', row, 0)} season"
            cell = ModelCell(address, 1.0, "HYDROGRAPHS", row.tokens[0], 0, row, low=0.01)
            yield cell.owner, [cell._replace(rewrite=vary_by_season)]


def _abstraction_cells(model: Model) -> Users:
    """A store that never empties would only take the first rain of a run, so it gets a rate."""
    usual_rate = txt.number_token(_RECOVERY if model.is_metric else _RECOVERY / 25.4)
    for row in model.rows("HYDROGRAPHS"):
        field = 11 if is_old_hydrograph(row) else 6
        if len(row.tokens) >= field:
            address = address_of(model, "HYDROGRAPHS", row, field)
            depth = row.number(field) or 0.0
            cell = ModelCell(address, depth, "HYDROGRAPHS", row.tokens[0], field, row)
            if not depth and not row.number(field + 1):
                cell = cell._replace(
                    address=f"{address} recovering", other_tokens=((field + 1, usual_rate),)
                )
            yield cell.owner, [cell]


def hydrograph_cells(
    model: Model, fields: Sequence[int], is_wanted: Callable[[Row], bool]
) -> list[ModelCell]:
    """Fields of unit hydrographs, counted as in today's layout even where a row has the old one.

    Only positions that today's layout does not have are taken as they stand.
    """
    counted_as_today = all(3 <= field <= 8 for field in fields)
    cells = []
    for row in model.rows("HYDROGRAPHS"):
        if not (is_old_hydrograph(row) and counted_as_today):
            cells += field_cells(model, "HYDROGRAPHS", filter(is_wanted, [row]), *fields)
            continue
        for number, triangle in enumerate(TRIANGLES):
            r_t_k = range(2 + 3 * number, 5 + 3 * number)
            positions = [*r_t_k, 11, 12, 13]  # the initial abstraction is common to the three
            tokens = [*row.tokens[:2], triangle, *map(row.token, positions)]
            if is_wanted(row._replace(tokens=tokens)):
                cells += field_cells(
                    model, "HYDROGRAPHS", [row], *(positions[f - 3] for f in fields)
                )
    return cells


def unit_hydrographs(model: Model) -> list[list[float]]:
    """R, T and K of every triangle that is not switched off by a T of 0."""
    numbers = [
        cell.value for cell in hydrograph_cells(model, (3, 4, 5), lambda row: bool(row.word(5)))
    ]
    triangles = [numbers[first : first + 3] for first in range(0, len(numbers) - 2, 3)]
    return [triangle for triangle in triangles if triangle[1] > 0]


def datum_cells(model: Model, gauges: Sequence[Gauge]) -> list[ModelCell]:
    """One for each depth gauge, known by its place and not by its name."""
    labels = []
    cells = []
    for gauge in gauges:
        if gauge.quantity == "depth":
            place = Place.of(gauge, model)
            labels.append(place.label)
            address = f"datum {place.label} {labels.count(place.label)}"
            cells.append(ModelCell(address, 0.0, "", place.token, 0, gauge=gauge.name))
    return cells


@dataclass(frozen=True)
class Advice:
    """The range that `init` suggests for a quantity. docs/swmm.md gives the sources.

    Attributes
    ----------
    times
        The ends of its multiplier.
    plausible
        Values that the multiplier must also reach, from the model's median. Depths are in mm.
    placeholder
        A median of no more than this was never meant, so `plausible` values replace it.
    unless
        Another quantity that stands for this one wherever it acts.
    """

    reason: str
    times: tuple[float, float] = (0.5, 2.0)
    plausible: tuple[float, float] | None = None
    placeholder: float = 0.0
    unless: str = ""


@dataclass(frozen=True)
class Quantity:
    """All that uqlib knows of one kind of parameter. To add a kind, add one to `NAMED`.

    Attributes
    ----------
    unit
        "{length}", "{depth}" and "{flow}" stand for the model's units.
    section, field
        Where its numbers lie. The section also tells what kind of object has them. A quantity
        without one belongs to the gauges.
    find
        Yields its numbers, where they are not simply that field of each row.
    limits
        Those within which the numbers are held.
    is_added
        Whether a value is added to the numbers, in the model's units, and does not multiply them.
    matters_on
        The land on which it has an effect, as `scales` tells it; by default everywhere.
    slowest
        The end of a range at which the flow recedes last.
    absent
        Its value in a model that lacks the process, if a fit may well do without it too.
    advice
        How `init` suggests it. RDII's R and T, base flows and datums have rules of their own.
    """

    description: str
    unit: str
    section: str
    field: int = 0
    find: Callable[[Model], Users] | None = None
    limits: tuple[float, float] = _UNLIMITED
    is_added: bool = False
    matters_on: str = ""
    slowest: Literal["low", "high", ""] = ""
    absent: float | None = None
    advice: Advice | None = None


_MANNING = "s/m^(1/3)"
_EDITORS_N = 0.01  # the roughness that SWMM's editor gives a new object
# Within each process, the one that is most worth calibrating comes first.
NAMED = {
    "imperviousness": Quantity(
        "Impervious share of the area",
        "%",
        "SUBCATCHMENTS",
        4,
        limits=_PERCENT,
        matters_on="land with losses or delay",
        advice=Advice(
            "Often only a part of the mapped impervious area reaches the network.", (0.2, 2.0)
        ),
    ),
    "width": Quantity(
        "Width of the overland flow path",
        "{length}",
        "SUBCATCHMENTS",
        5,
        matters_on="rough land",
        slowest="low",
        advice=Advice(
            "It sets how fast the land responds, and stands for slope and paved roughness too.",
            (0.1, 4.0),
        ),
    ),
    "slope": Quantity(
        "Slope of the subcatchments",
        "%",
        "SUBCATCHMENTS",
        6,
        matters_on="rough land",
        slowest="low",
    ),
    "impervious_roughness": Quantity(
        "Impervious Manning's n",
        _MANNING,
        "SUBAREAS",
        1,
        matters_on="paved land",
        slowest="high",
        advice=Advice(
            "It sets how fast the paved area responds.", plausible=(0.01, 0.1), unless="width"
        ),
    ),
    "impervious_storage": Quantity(
        "Impervious depression storage",
        "{depth}",
        "SUBAREAS",
        3,
        matters_on="paved land that may store",
        advice=Advice(
            "It decides how much of a small storm runs off.", plausible=(0.2, 10), placeholder=0.05
        ),
    ),
    "zero_storage_share": Quantity(
        "Impervious area without storage",
        "%",
        "SUBAREAS",
        5,
        limits=_PERCENT,
        matters_on="paved land with storage",
    ),
    "routed_to_pervious": Quantity(
        "Impervious area that drains to pervious area",
        "%",
        "SUBAREAS",
        7,
        _routed_cells,
        limits=_PERCENT,
        matters_on="mixed land",
        advice=Advice(
            "Roofs and paths that drain to lawns lose small storms, and still add to large ones.",
            (0, math.inf),
        ),
    ),
    "infiltration_rate": Quantity(
        "Horton rates or Green-Ampt conductivity",
        "{depth}/h",
        "INFILTRATION",
        find=partial(_infiltration_cells, {"HORTON": (1, 2), "GREEN_AMPT": (2,)}),
        matters_on="green land",
        advice=Advice("Soils of one name differ several times over.", (0.25, 4.0), (1.5, 36)),
    ),
    "curve_number": Quantity(
        "Curve number",
        "-",
        "INFILTRATION",
        find=partial(_infiltration_cells, {"CURVE_NUMBER": (1,)}),
        limits=_CURVE_NUMBERS,
        matters_on="green land",
        advice=Advice("It sets the pervious losses.", (0.6, 1.3)),
    ),
    "pervious_storage": Quantity(
        "Pervious depression storage",
        "{depth}",
        "SUBAREAS",
        4,
        matters_on="green land",
        advice=Advice(
            "It decides when the pervious area begins to run off.",
            plausible=(1, 20),
            placeholder=0.05,
        ),
    ),
    "pervious_roughness": Quantity(
        "Pervious Manning's n",
        _MANNING,
        "SUBAREAS",
        2,
        matters_on="green land",
        slowest="high",
        advice=Advice(
            "It sets how much later the pervious area responds than the impervious.",
            plausible=(0.05, 0.8),
            placeholder=_EDITORS_N,
        ),
    ),
    "conduit_roughness": Quantity(
        "Manning's n of the conduits",
        _MANNING,
        "CONDUITS",
        find=_roughness_cells,
        slowest="high",
    ),
    "pipe_roughness": Quantity(
        "Manning's n of the closed conduits",
        _MANNING,
        "CONDUITS",
        find=partial(_roughness_cells, is_open=False),
        slowest="high",
        advice=Advice(
            "The pipes' capacity rests on it, so it stays near the model's.",
            (0.8, 1.3),
            (0.011, 0.017),
            _EDITORS_N,
        ),
    ),
    "channel_roughness": Quantity(
        "Manning's n of the open conduits",
        _MANNING,
        "CONDUITS",
        find=partial(_roughness_cells, is_open=True),
        slowest="high",
        advice=Advice(
            "It sets the depths in the channels, and their capacity.",
            plausible=(0.01, 0.14),
            placeholder=_EDITORS_N,
        ),
    ),
    "storage_area": Quantity("Area of a tank", "{length}2", "STORAGE", find=_storage_cells),
    "outlet_flow": Quantity(
        "Flow of a weir, orifice, outlet or pump", "factor", "OUTLETS", find=_outlet_cells
    ),
    "delay": Quantity(
        "Delay of the response to rain",
        "min",
        "RAINGAGES",
        find=_delay_cells,
        is_added=True,
        slowest="high",
    ),
    "rain": Quantity("Rainfall records", "as recorded", "RAINGAGES", find=_rain_cells),
    "rdii_share": Quantity(
        "Share of the rain that becomes RDII (R)", "-", "HYDROGRAPHS", 3, limits=_FRACTION
    ),
    "rdii_time_to_peak": Quantity("RDII's time to peak (T)", "h", "HYDROGRAPHS", 4, slowest="high"),
    "rdii_recession": Quantity(
        "RDII's recession over its rise (K)",
        "-",
        "HYDROGRAPHS",
        5,
        advice=Advice("The length of the recessions.", (0.33, 3.0)),
    ),
    "rdii_season": Quantity(
        "RDII's R at the end of February, over its yearly middle",
        "factor",
        "HYDROGRAPHS",
        find=_season_cells,
        absent=1.0,
    ),
    "rdii_abstraction": Quantity(
        "Rain that a dry spell holds back from RDII (Dmax)",
        "{depth}",
        "HYDROGRAPHS",
        find=_abstraction_cells,
        absent=0.0,
    ),
    "base_flow": Quantity(
        "Constant inflow added at a node", "{flow}", "INFLOWS", find=_base_flow_cells, is_added=True
    ),
    "datum": Quantity("Offset added to a depth gauge", "{length}", "", is_added=True),
}
# The units of some other numbers, by section, the word at position 1, and field.
FIELD_UNITS = {
    ("DWF", "FLOW", 2): "{flow}",
    ("LID_USAGE", "", 3): "{length}2",
    ("LID_CONTROLS", "SURFACE", 2): "{depth}",
    ("LID_CONTROLS", "SOIL", 2): "{depth}",
    ("LID_CONTROLS", "SOIL", 4): "-",
    ("LID_CONTROLS", "SOIL", 6): "{depth}/h",
    ("LID_CONTROLS", "SOIL", 7): "-",
    ("LID_CONTROLS", "STORAGE", 4): "{depth}/h",
    ("LID_CONTROLS", "DRAINMAT", 4): _MANNING,
}
