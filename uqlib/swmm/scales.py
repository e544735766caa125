"""A parameter of a SWMM model: which numbers it selects, and whether it can change the flows."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from uqlib.errors import InputError, suggest
from uqlib.swmm import quantities
from uqlib.swmm import text as txt
from uqlib.swmm.gauges import Gauge, zones
from uqlib.swmm.model import KINDS, Model, once_per_model
from uqlib.swmm.quantities import NAMED, TRIANGLES, ModelCell, Quantity, Users, lid_shares
from uqlib.swmm.rain import drained_areas
from uqlib.swmm.series import records, series_names, series_source

# What a value does to a number, in the order in which the modes act.
ACTIONS = {"set": lambda _, value: value, "multiply": operator.mul, "add": operator.add}
_OF_LAND = ("SUBCATCHMENTS", "SUBAREAS", "INFILTRATION", "LID_USAGE", "GROUNDWATER")
# The kind of object that a section describes.
_KIND = {
    **dict.fromkeys(_OF_LAND, "subcatchment"),
    **dict.fromkeys((*KINDS["link"], "XSECTIONS", "LOSSES"), "link"),
    **dict.fromkeys((*KINDS["node"], "DWF", "INFLOWS", "RDII"), "node"),
    "RAINGAGES": "gage",
}
_TAGGED_AS = {"link": "LINK", "node": "NODE", "gage": "GAGE"}  # and all else as SUBCATCH
# The options under which the engine ignores a section.
_SWITCHES = {
    "HYDROGRAPHS": ("IGNORE_RDII", "IGNORE_RAINFALL"),
    "RDII": ("IGNORE_RDII", "IGNORE_RAINFALL"),
    "GROUNDWATER": ("IGNORE_GROUNDWATER",),
    "AQUIFERS": ("IGNORE_GROUNDWATER",),
    "SNOWPACKS": ("IGNORE_SNOWMELT",),
    "LID_CONTROLS": ("IGNORE_RAINFALL",),
}
_SURFACES = (
    *("impervious_storage", "impervious_roughness", "pervious_storage", "pervious_roughness"),
    *("infiltration_rate", "curve_number"),
)


@dataclass(frozen=True)
class Scale:
    """A parameter that acts on some of a model's numbers: by default, a multiplier.

    Parameters
    ----------
    name : str
        The name under which a simulator takes its value.
    scales : str, optional
        One of `NAMED`; by default the name itself, unless a section is given.
    tag, pattern : str, optional
        Only objects with this tag, or whose name fits this pattern (``*`` and ``?``).
    section : str, optional
    field : int or tuple of int, optional
        Any other numbers, by position in the rows of a section. The name is at position 0.
    where : dict of int to str, optional
        Only rows with these words at these positions, such as ``{1: "SOIL"}``.
    names : sequence of str, optional
        Only these objects. Those of "base_flow" are nodes, and those of "datum" are gauges.
    drains_to : str, optional
        Only objects that drain to this gauge of the simulator, and to none above it.
    triangle : {"short", "medium", "long"}, optional
        Only this triangle of the unit hydrographs.
    absolute : bool
        The value replaces the numbers, in the model's units; multipliers then act on top of it.
        "base_flow" and "datum" are always in the model's units, and are added; so is "delay", in
        minutes.
    """

    name: str
    scales: str | None = None
    tag: str | None = None
    pattern: str | None = None
    section: str | None = None
    field: Any = None
    where: Any = None
    names: Any = None
    drains_to: str | None = None
    triangle: str | None = None
    absolute: bool | None = False

    def __post_init__(self) -> None:
        """Check the fields, and store each in the one form in which it is compared."""
        for key in ("scales", "tag", "pattern", "section", "drains_to", "triangle"):
            if not isinstance(getattr(self, key), str | None):
                raise self.refusal(f"{key} must be text. Put it in quotes.")
        vars(self).update(_named_target(self) if self.section is None else _field_target(self))
        vars(self).update(names=_names(self), triangle=_triangle(self))
        if not isinstance(self.absolute, bool | None):
            raise self.refusal("absolute must be true or false.")
        if self.absolute and (self.scales == "rain" or self.section == "TIMESERIES"):
            raise self.refusal("a series can only be multiplied. Leave out absolute.")
        vars(self).update(absolute=bool(self.absolute) or self.quantity.is_added)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def quantity(self) -> Quantity:
        """What it acts on: one of `NAMED`, or a plain field."""
        if self.scales:
            return NAMED[self.scales]
        kind = (self.where or {}).get(1, "").upper()
        unit = quantities.FIELD_UNITS.get((str(self.section), kind, self.field), "")
        return Quantity(f"field {self.field}", unit, str(self.section), self.field)

    @property
    def mode(self) -> str:
        """What its value does to the numbers: "multiply", "set" or "add"."""
        if self.quantity.is_added:
            return "add"
        return "set" if self.absolute else "multiply"

    @property
    def neutral(self) -> float | None:
        """The value that leaves any model as given. An absolute value has none: leave it out."""
        return {"multiply": 1.0, "add": 0.0}.get(self.mode)

    @property
    def home(self) -> str:
        """The section of its numbers, or "" if they belong to the gauges."""
        return self.quantity.section

    @property
    def owner(self) -> str:
        """The kind of object that has them, such as "link", or "" for any other."""
        return _KIND.get(self.home, "")

    @property
    def description(self) -> str:
        """What it acts on, in words."""
        what = self.quantity.description
        names = self.names or ()
        picks = [self.section, *(self.where or {}).values(), self.triangle, self.tag, self.pattern]
        picks += names if len(names) <= 3 else [f"{len(names)} by name"]
        if self.drains_to:
            picks.append(f"above {self.drains_to}")
        picked = ", ".join(pick for pick in picks if pick)
        return f"{what} ({picked})" if picked else what

    def unit(self, model: Model) -> str:
        """The unit of the numbers that it acts on, or "" if uqlib does not know it."""
        units = {"length": model.length_unit, "depth": model.depth_unit, "flow": model.flow_unit}
        return self.quantity.unit.format(**units)

    def refusal(self, problem: str) -> InputError:
        return InputError(f"Parameter '{self.name}': {problem}")


def _named_target(scale: Scale) -> dict[str, Any]:
    if scale.field is not None or scale.where:
        raise scale.refusal('field and where need a section, such as section = "DWF".')
    named = scale.scales or scale.name
    if named not in NAMED:
        raise scale.refusal(f"'{named}' is nothing that can be scaled. {suggest(named, NAMED)}")
    return {"scales": named}


def _field_target(scale: Scale) -> dict[str, Any]:
    if scale.scales is not None:
        raise scale.refusal("give either scales, or section and field, not both.")
    fields = scale.field if isinstance(scale.field, list | tuple) else [scale.field]
    if not fields or not all(type(field) is int and field > 0 for field in fields):
        raise scale.refusal("field must be a position from 1 on (the name is 0), or several.")
    try:
        section, where = txt.known_section(str(scale.section)), txt.by_position(scale.where or {})
    except InputError as error:
        raise scale.refusal(str(error)) from None
    if section == "LID_CONTROLS" and 1 not in where:
        raise scale.refusal('each LID layer has its own fields. Name one: where = { 1 = "SOIL" }.')
    field = fields[0] if len(fields) == 1 else tuple(fields)
    return {"section": section, "field": field, "where": where or None}


def _names(scale: Scale) -> tuple[str, ...] | None:
    names = [scale.names] if isinstance(scale.names, str) else scale.names
    is_list = isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
    if names is not None and not is_list:
        raise scale.refusal('names must be a list of texts, such as names = ["S1", "2"].')
    is_placed = names or scale.tag or scale.pattern
    if scale.quantity.is_added and scale.owner == "node" and not is_placed:
        raise scale.refusal('say where it is added, such as names = ["J1"].')
    return tuple(names) if names else None


def _triangle(scale: Scale) -> str | None:
    if scale.triangle is None:
        return None
    if scale.home != "HYDROGRAPHS" or scale.quantity.find:
        raise scale.refusal("only RDII's R, T and K, and its fields, can go by a triangle.")
    if (triangle := scale.triangle.lower()) not in TRIANGLES:
        raise scale.refusal(f"there is no triangle '{triangle}'. {suggest(triangle, TRIANGLES)}")
    return triangle


def selected(model: Model, scale: Scale, gauges: Sequence[Gauge] = ()) -> list[ModelCell]:
    """The numbers that a scale acts on, each once. Only a zone or a datum needs the gauges."""
    needs_gauges = scale.drains_to is not None or not scale.home
    return _selected(model, scale, tuple(gauges) if needs_gauges else ())


def current_values(model: Model, scale: Scale, gauges: Sequence[Gauge] = ()) -> np.ndarray:
    """The numbers that a scale acts on, in the model's units; of a series, those other than 0."""
    values = []
    for cell in selected(model, scale, gauges):
        if cell.source:
            entries = records(model, cell.source)
            values += entries.values[entries.scalable()].tolist()
        elif scale.mode == "add":
            values.append(0.0)
        elif not (cell.is_ceiling and scale.mode == "set"):
            values.append(cell.value)
    return np.array(values)


def clipped(model: Model, scale: Scale, value: float, gauges: Sequence[Gauge] = ()) -> int:
    """How many numbers a value would push past a legal limit, where they are then held."""
    act = ACTIONS[scale.mode]
    return sum(not c.low <= act(c.value, value) <= c.high for c in selected(model, scale, gauges))


def why_empty(model: Model, scale: Scale) -> str:
    """Why a scale selects nothing in a model, offering the right spelling where there is one."""
    tags = [row.tokens[2] for row in _tags(model, scale)]
    if scale.tag is not None and not any(_fits(tag, scale.tag) for tag in tags):
        hint = suggest(scale.tag, map(model.shown, tags))
        return f"No object of that kind in {model.name} has the tag '{scale.tag}'. {hint}"
    for position, word in (scale.where or {}).items():
        words = [row.tokens[position] for row in model.each_row(scale.home) if row.word(position)]
        if not any(_fits(token, word) for token in words):
            hint = suggest(word, map(model.shown, words))
            return f"No row of [{scale.section}] in {model.name} has '{word}' at {position}. {hint}"
    if not scale.home:
        return "No gauge measures a depth."
    users = [user for user, _ in all_cells(model, scale)]
    if users and scale.pattern and not any(_fits(user, scale.pattern) for user in users):
        hint = suggest(scale.pattern, map(model.shown, users))
        return f"No such object in {model.name} has a name like '{scale.pattern}'. {hint}"
    what = scale.scales or f"number at position {scale.field} of [{scale.section}] (the name is 0)"
    if users and scale.drains_to:
        return f"{model.name} has no {what} between '{scale.drains_to}' and the gauges above it."
    if users:
        return f"{model.name} has no {what} on the objects selected."
    return f"{model.name} has no {what}."


@once_per_model
def _selected(model: Model, scale: Scale, gauges: tuple[Gauge, ...]) -> list[ModelCell]:
    if not scale.home:
        return _datums(model, scale, gauges)
    if scale.home in ("HYDROGRAPHS", "RDII") and model.uses("RDII"):
        raise scale.refusal(f"{model.name} reads its RDII from a file. Remove the line USE RDII.")
    candidates = list(all_cells(model, scale))
    objects = _objects(model, scale, gauges, [user for user, _ in candidates])
    chosen: dict[str, ModelCell] = {}
    user_not_chosen: dict[str, str] = {}
    for user, cells in candidates:
        if txt.upper(user) in objects:
            if isinstance(cells, InputError):
                raise cells
            chosen |= {cell.address: cell for cell in cells}
        elif not isinstance(cells, InputError):
            user_not_chosen |= {cell.address: user for cell in cells}
    if shared := [address for address in chosen if address in user_not_chosen]:
        raise _shared(model, scale, user_not_chosen[shared[0]], chosen[shared[0]].section)
    return list(chosen.values())


def _shared(model: Model, scale: Scale, other: str, section: str) -> InputError:
    return InputError(
        f"Parameter '{scale.name}' would also change '{model.shown(other)}' in {model.name}, which "
        f"shares numbers in [{section}] with the objects selected. Select it too, or give it a "
        "copy of its own."
    )


def all_cells(model: Model, scale: Scale) -> Users:
    """The numbers of the scale's quantity, with the object that uses them, before any selection."""
    if scale.quantity.find:
        return scale.quantity.find(model)
    fields = np.ravel(scale.quantity.field).tolist()
    words = dict(scale.where or {})
    if scale.triangle:
        words[2] = scale.triangle

    def is_wanted(row: txt.Row) -> bool:
        return all(_fits(row.token(position), word) for position, word in words.items())

    if scale.home == "HYDROGRAPHS":
        cells = quantities.hydrograph_cells(model, fields, is_wanted)
    elif scale.home == "TIMESERIES":  # dates come and go, so a position would miss some values
        names = {row.tokens[0] for row in model.each_row(scale.home) if words and is_wanted(row)}
        cells = [
            quantities.source_cell(series_source(model, txt.upper(name)), name)
            for name in sorted(names if words else series_names(model))
        ]
    else:
        rows = filter(is_wanted, model.rows(scale.home))
        cells = quantities.field_cells(model, scale.home, rows, *fields)
    return quantities.own_cells(cells)


def _objects(model: Model, scale: Scale, gauges: tuple[Gauge, ...], users: list[str]) -> set[str]:
    """Those of the users that a scale selects, in upper case."""
    objects = {txt.upper(u) for u in users if scale.pattern is None or _fits(u, scale.pattern)}
    if scale.tag is not None:
        objects &= {row.word(1) for row in _tags(model, scale) if _fits(row.token(2), scale.tag)}
    if scale.names is not None:
        objects &= _listed(model, scale, users)
    if scale.drains_to is not None:
        objects &= _in_zone(model, scale, gauges)
    return objects


def _listed(model: Model, scale: Scale, users: list[str]) -> set[str]:
    """The objects that a scale names. One may lack the quantity, but it must exist."""
    kind = scale.owner
    known = users + [row.tokens[0] for row in model.rows(*KINDS.get(kind, ()))]
    spellings: dict[str, set[str]] = {}
    for token in known:
        for reading in txt.readings(token):
            spellings.setdefault(txt.folded(reading), set()).add(txt.upper(token))
    if unknown := [name for name in scale.names if txt.folded(name) not in spellings]:
        hint = suggest(unknown[0], map(model.shown, known))
        raise scale.refusal(f"{model.name} has no {kind or 'such object'} '{unknown[0]}'. {hint}")
    return {token for name in scale.names for token in spellings[txt.folded(name)]}


def _in_zone(model: Model, scale: Scale, gauges: tuple[Gauge, ...]) -> set[str]:
    all_zones = zones(model, gauges)
    if scale.drains_to not in all_zones:
        hint = suggest(str(scale.drains_to), all_zones)
        raise scale.refusal(f"there is no gauge '{scale.drains_to}'. {hint}")
    zone = all_zones[scale.drains_to]
    if scale.home == "HYDROGRAPHS":  # they lie where the nodes that use them do
        rows = model.rows("RDII")
        inside = {row.word(1) for row in rows if ("node", row.word(0)) in zone}
        for row in rows:
            if row.word(1) in inside and ("node", row.word(0)) not in zone:
                raise _shared(model, scale, row.tokens[0], scale.home)
        return inside
    if scale.owner not in KINDS:
        raise scale.refusal("drains_to cannot select these objects. Select them by names.")
    return {name for kind, name in zone if kind == scale.owner}


def _datums(model: Model, scale: Scale, gauges: tuple[Gauge, ...]) -> list[ModelCell]:
    depths = [gauge.name for gauge in gauges if gauge.quantity == "depth"]
    if scale.tag or scale.pattern or scale.drains_to:
        raise scale.refusal("select the gauges of a datum by names.")
    if unknown := [name for name in scale.names or () if name not in depths]:
        hint = suggest(unknown[0], depths)
        raise scale.refusal(f"there is no depth gauge '{unknown[0]}'. {hint}")
    cells = quantities.datum_cells(model, gauges)
    return [cell for cell in cells if cell.gauge in (scale.names or depths)]


def _tags(model: Model, scale: Scale) -> list[txt.Row]:
    kind = _TAGGED_AS.get(scale.owner, "SUBCATCH")
    return [row for row in model.rows("TAGS") if row.word(0).startswith(kind) and row.word(2)]


def _fits(token: str, pattern: str) -> bool:
    wanted = txt.folded(pattern)
    names = map(txt.folded, txt.readings(token))
    return any(name == wanted or fnmatchcase(name, wanted) for name in names)


def switched_off_by(model: Model, scale: Scale) -> str | None:
    """The option, such as IGNORE_RDII, under which the engine ignores what a scale acts on."""
    switches = _SWITCHES.get(scale.home, ())
    return next((switch for switch in switches if model.option(switch) == "YES"), None)


def acts(model: Model, scale: Scale, gauges: Sequence[Gauge] = ()) -> bool:
    """Whether a scale can change this model's flows, as far as that shows without running it."""
    is_steady = model.option("FLOW_ROUTING").startswith(("STEADY", "NF"))
    if switched_off_by(model, scale) or (is_steady and scale.scales and scale.home == "CONDUITS"):
        return False
    owners = _changeable(model, scale, gauges)
    if scale.quantity.matters_on:
        return bool(owners & _kinds_of_land(model)[scale.quantity.matters_on])
    return bool(owners & _in_use(model).get(scale.home, owners))


def _changeable(model: Model, scale: Scale, gauges: Sequence[Gauge] = ()) -> set[str]:
    """The objects with a number that the scale can change. A multiplier cannot change a zero."""
    try:
        cells = selected(model, scale, gauges)
    except InputError:
        return set()
    cells = [c for c in cells if not c.source or len(records(model, c.source).scalable())]
    return {txt.upper(cell.owner) for cell in cells if cell.value or scale.absolute}


@once_per_model
def _kinds_of_land(model: Model) -> dict[str, set[str]]:
    """The subcatchments that each `Quantity.matters_on` stands for."""
    nonzero = {name: _changeable(model, Scale(name)) for name in ("imperviousness", *_SURFACES)}
    has_rain = bool(drained_areas(model))
    rows = [
        row
        for row in model.rows("SUBCATCHMENTS")
        if has_rain and row.number(3) and lid_shares(model).get(row.word(0), 0) < 0.999
    ]
    land = {row.word(0) for row in rows}
    paved = land & nonzero["imperviousness"]
    green = {row.word(0) for row in rows if (row.number(4) or 0) < 100}
    storing = {row.word(0) for row in model.rows("SUBAREAS") if (row.number(5) or 0) < 100}
    delaying = (paved & nonzero["impervious_roughness"]) | (green & nonzero["pervious_roughness"])
    return {
        "land with losses or delay": land & set().union(*(nonzero[name] for name in _SURFACES)),
        "rough land": delaying,
        "green land": green,
        "paved land": paved,
        "paved land that may store": paved & storing,
        "paved land with storage": paved & nonzero["impervious_storage"],
        "mixed land": paved & green,
    }


def _in_use(model: Model) -> dict[str, set[str]]:
    """By section, the objects that have an effect, where not all do."""
    in_use = {
        "LID_CONTROLS": {row.word(1) for row in model.rows("LID_USAGE")},
        "HYDROGRAPHS": {row.word(1) for row in model.rows("RDII")},
    }
    if not drained_areas(model):
        in_use["RAINGAGES"] = set()
    return in_use
