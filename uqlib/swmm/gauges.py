"""Where and how a model is read, and what drains to each such place."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple

from uqlib.errors import InputError, suggest
from uqlib.notices import Notice
from uqlib.swmm import text as txt
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.rain import drained_areas
from uqlib.swmm.text import Row

OPEN_SHAPES = ("RECT_OPEN", "TRAPEZOIDAL", "TRIANGULAR", "PARABOLIC", "POWER", "IRREGULAR")
OFFSETS = {"CONDUITS": (5, 6), "ORIFICES": (4,), "WEIRS": (4,), "OUTLETS": (3,)}  # at each end
Part = tuple[str, str]  # "node", "link" or "subcatchment", and a name in upper case


@dataclass(frozen=True)
class Gauge:
    """A place where "flow" or "depth" is read. A node's flow is its total inflow.

    The depth in a link that can surcharge is the water level at its inlet, above its own invert.

    Parameters
    ----------
    mean_over : timedelta, optional
        For a logger that stores means. The value at each report time is then the mean over this
        much time before it, or over the report step if that is longer.
    reverse : bool
        For a link that is drawn against the flow: turn the sign of its flow.
    """

    name: str
    link: str | None = None
    node: str | None = None
    quantity: str = "flow"
    mean_over: timedelta | None = None
    reverse: bool = False

    def __post_init__(self) -> None:
        if (self.link is None) == (self.node is None):
            raise InputError(f"Gauge '{self.name}' needs either a link or a node, not both.")
        if self.quantity not in ("flow", "depth"):
            hint = suggest(self.quantity, ("flow", "depth"))
            raise InputError(f"Gauge '{self.name}' cannot measure '{self.quantity}'. {hint}")
        if not self.name or self.name.startswith("~"):
            raise InputError(f"Gauge '{self.name}' needs a name that does not start with '~'.")
        is_duration = isinstance(self.mean_over, timedelta) and self.mean_over >= timedelta(0)
        if self.mean_over is not None and not is_duration:
            raise InputError(
                f"Gauge '{self.name}' cannot take means over {self.mean_over!r}. Give a duration, "
                "such as five minutes."
            )
        if self.reverse and (self.link is None or self.quantity != "flow"):
            raise InputError(f"Gauge '{self.name}' cannot be reversed: only a link's flow can.")

    def part(self, model: Model) -> tuple[str, str]:
        """Where it is: "link" or "node", and that object's token."""
        if self.link is None:
            return "node", model.find("node", str(self.node))
        return "link", model.find("link", self.link)


class Place(NamedTuple):
    """What a gauge asks of the engine, in the model's terms."""

    kind: str  # "link" or "node"
    token: str
    quantity: str
    mean_seconds: float = 0.0  # 0 for the engine's own report
    sensor_height: float = 0.0  # above the node's invert

    @classmethod
    def of(cls, gauge: Gauge, model: Model) -> "Place":
        kind, token = gauge.part(model)
        seconds = 0.0
        if gauge.mean_over is not None:
            seconds = max(gauge.mean_over, model.report_step).total_seconds()
        if (kind, gauge.quantity) == ("link", "depth") and (inlet := _closed_inlet(model, token)):
            node, height = inlet
            return cls("node", node, "depth", seconds, height)
        return cls(kind, token, gauge.quantity, seconds)

    @property
    def label(self) -> str:
        """The name of its series in the run store."""
        label = f"{self.kind} {txt.upper(self.token)} {self.quantity}"
        return f"{label}, mean of {self.mean_seconds:.12g} s" if self.mean_seconds else label

    @property
    def report_line(self) -> str:
        """The line of REPORT that has the engine save its series."""
        return f"{self.kind.upper()}S {self.token}"

    def number(self, model: Model) -> int:
        """The object's number in the engine."""
        return [row.tokens[0] for row in model.objects(self.kind)].index(self.token)


@once_per_model
def _closed_inlet(model: Model, link: str) -> tuple[str, float] | None:
    """The inlet node of a link that can surcharge, and the link's height above that node's invert.

    The engine ends a link's own depth at its crown, where a sensor goes on rising.
    """
    name = txt.upper(link)
    shape = next((row.word(1) for row in model.rows("XSECTIONS") if row.word(0) == name), "")
    is_open = shape.startswith((*OPEN_SHAPES, "STREET"))
    links = model.rows("ORIFICES", "WEIRS") + ([] if is_open else model.rows("CONDUITS"))
    inlet = next((row.word(1) for row in links if row.word(0) == name), None)
    node = next((row.tokens[0] for row in model.objects("node") if row.word(0) == inlet), None)
    return (node, inlet_heights(model)[name]) if node and model.is_dynamic else None


@once_per_model
def inlet_heights(model: Model) -> dict[str, float]:
    """By link, the depth in its inlet node at which it begins to flow."""
    nodes = {row.word(0): row for row in model.objects("node")}
    heights = {row.word(0): row.number(5) or 0.0 for row in model.rows("PUMPS")}
    for section, fields in OFFSETS.items():
        for row in model.rows(section):
            heights[row.word(0)] = offset_of(model, row, fields[0], nodes.get(row.word(1)))
    return heights


def offset_of(model: Model, link: Row, position: int, node: Row | None) -> float:
    """The height of a link's end above a node's floor, from the link's field at `position`."""
    offset = link.number(position)  # None for "*", which is the floor
    if offset is not None and node and offsets_are_levels(model):
        offset -= node.number(1) or 0.0
    return max(offset or 0.0, 0.0)


@once_per_model
def offsets_are_levels(model: Model) -> bool:
    return model.option("LINK_OFFSETS").startswith("ELEV")


@dataclass(frozen=True)
class Drainage:
    """What lies above one gauge. Areas are in ``model.area_unit``.

    A gauge's zone is what drains to it and to no gauge above it. Where the flow divides, each
    object goes to the gauge that is the fewest links away, so that zones never overlap. Only
    gauges at the very same place share theirs.

    Attributes
    ----------
    upstream : list of str
        All the gauges whose water can reach this one.
    subcatchments, nodes : list of str
        Those of its zone.
    zone_area, area : float
        Of the subcatchments in its zone, and of all above it. Without any, that of the RDII.
    rain_shares : dict
        Each rain gage's share of `area`.
    """

    upstream: list[str]
    subcatchments: list[str]
    nodes: list[str]
    zone_area: float
    area: float
    rain_shares: dict[str, float]


def drainage(model: Model, gauges: Sequence[Gauge]) -> dict[str, Drainage]:
    """By gauge, what drains to it."""
    part_of = {gauge.name: _part(model, gauge) for gauge in gauges}
    found = {}
    for name, zone in zones(model, tuple(gauges)).items():
        above = set(_nearest_below(model, [part_of[name]]))
        by_gage = _areas(model, above)
        area = sum(by_gage.values())
        found[name] = Drainage(
            upstream=[other for other, part in part_of.items() if part in above - {part_of[name]}],
            subcatchments=_names(model, "subcatchment", zone),
            nodes=_names(model, "node", zone),
            zone_area=sum(_areas(model, zone).values()),
            area=area,
            rain_shares={gage: part / area for gage, part in by_gage.items() if part > 0},
        )
    return found


@once_per_model
def zones(model: Model, gauges: tuple[Gauge, ...]) -> dict[str, set[Part]]:
    """By gauge, the objects of its zone."""
    part_of = {gauge.name: _part(model, gauge) for gauge in gauges}
    members: dict[Part, set[Part]] = {}
    for part, outlet in _nearest_below(model, sorted(set(part_of.values()))).items():
        members.setdefault(outlet, set()).add(part)
    return {name: members[part] for name, part in part_of.items()}


def inlet_node(model: Model, gauge: Gauge) -> str:
    """The node at which water would have to enter to pass a gauge and no other node first."""
    kind, name = part = _part(model, gauge)
    if kind == "link":
        name = _above(model)[part][0][1]
    return _names(model, "node", {("node", name)})[0]


def signed_gauge(model: Model, gauge: Gauge) -> Gauge:
    """The gauge that a flow meter at this place should be compared with. Often it is the same.

    It is on the link in place of an outfall that can take in backflow, and is reversed on a link
    that is drawn against the flow.
    """
    if gauge.quantity != "flow":
        return gauge
    kind, name = _part(model, gauge)
    if kind == "node" and (link := _link_with_backflow(model, name)):
        gauge = replace(gauge, node=None, link=model.shown(link.tokens[0]))
    kind, name = _part(model, gauge)
    if kind == "link" and name in _drawn_backwards(model):
        return replace(gauge, reverse=True)
    return gauge


def without_backflow(model: Model, gauge: Gauge) -> Gauge:
    """The gauge, or one on the link of an outfall whose backflow the engine counts as outflow."""
    signed = signed_gauge(model, gauge)
    return signed if signed.link != gauge.link else gauge


def sign_notices(model: Model, gauges: Iterable[Gauge]) -> Iterator[Notice]:
    """One for each gauge on a link that is drawn against the flow, unless it is reversed."""
    for gauge in gauges:
        if signed_gauge(model, gauge).reverse != gauge.reverse:
            yield Notice(
                "model",
                f"Gauge '{gauge.name}': the link {gauge.link} is drawn against the flow, so its"
                " flow is negative. Write reverse = true for this gauge, unless the meter counts"
                " the same way.",
            )


def _part(model: Model, gauge: Gauge) -> Part:
    kind, token = gauge.part(model)
    return kind, txt.upper(token)


def _names(model: Model, kind: str, parts: set[Part]) -> list[str]:
    rows = model.objects(kind)
    return [model.shown(row.tokens[0]) for row in rows if (kind, row.word(0)) in parts]


def _areas(model: Model, parts: set[Part]) -> dict[str, float]:
    areas: dict[str, float] = {}
    for part, gage, area in drained_areas(model):
        if part in parts:
            areas[gage] = areas.get(gage, 0.0) + area
    return areas


def _nearest_below(model: Model, outlets: Sequence[Part]) -> dict[Part, Part]:
    """Every object that drains to some outlets, with the first of them that its water reaches.

    Land goes with its groundwater or its drains only if its runoff reaches none of the outlets.
    """
    nearest = {outlet: outlet for outlet in outlets}
    for underground in ({}, _above_underground(model)):
        waiting = deque(nearest)
        while waiting:
            part = waiting.popleft()
            for above in (*_above(model).get(part, ()), *underground.get(part, ())):
                if above not in nearest:
                    nearest[above] = nearest[part]
                    waiting.append(above)
    return nearest


@once_per_model
def _above(model: Model) -> dict[Part, list[Part]]:
    """For each object, those that pass their water straight to it."""
    above: dict[Part, list[Part]] = {}
    for link in model.objects("link"):
        top, bottom = link.word(1), link.word(2)
        if link.word(0) in _drawn_backwards(model):
            top, bottom = bottom, top
        above.setdefault(("node", bottom), []).append(("link", link.word(0)))
        above["link", link.word(0)] = [("node", top)]
    lower_end = {row.word(0): row.word(2) for row in model.rows("CONDUITS")}
    for row in model.rows("INLET_USAGE"):  # a street's inlet takes water to a node of the sewer
        street = [("link", row.word(0)), ("node", lower_end.get(row.word(0), ""))]
        above.setdefault(("node", row.word(2)), []).extend(street)
    nodes = {row.word(0) for row in model.objects("node")}
    for row in model.rows("SUBCATCHMENTS"):
        kind = "node" if row.word(2) in nodes else "subcatchment"
        above.setdefault((kind, row.word(2)), []).append(("subcatchment", row.word(0)))
    for row in model.rows("OUTFALLS"):  # one may pour onto land
        has_stage = not row.word(2).startswith(("FREE", "NORMAL"))
        if land := row.word(5 if has_stage else 4):
            above.setdefault(("subcatchment", land), []).append(("node", row.word(0)))
    return above


@once_per_model
def _above_underground(model: Model) -> dict[Part, list[Part]]:
    """For each object, the land that sends it groundwater or the water of its LID drains."""
    above: dict[Part, list[Part]] = {}
    land = {row.word(0) for row in model.rows("SUBCATCHMENTS")}
    for row in model.rows("LID_USAGE"):
        kind = "subcatchment" if row.word(9) in land else "node"
        above.setdefault((kind, row.word(9)), []).append(("subcatchment", row.word(0)))
    if model.option("IGNORE_GROUNDWATER") != "YES":
        for row in model.rows("GROUNDWATER"):
            above.setdefault(("node", row.word(2)), []).append(("subcatchment", row.word(0)))
    return above


@once_per_model
def _drawn_backwards(model: Model) -> set[str]:
    """The conduits that are drawn uphill, to a node whose water has no other way to an outfall."""
    backwards: set[str] = set()
    if not model.is_dynamic:
        return backwards
    level = {row.word(0): row.number(1) or 0.0 for row in model.objects("node")}
    drawn_from: dict[str, list[str]] = {}  # by the node that a link is drawn to
    for link in model.objects("link"):
        drawn_from.setdefault(link.word(2), []).append(link.word(1))
    uphill: dict[str, list[Row]] = {}  # by the node that a conduit is drawn from
    for conduit in model.rows("CONDUITS"):
        if level.get(conduit.word(2), 0.0) >= level.get(conduit.word(1), 0.0):
            uphill.setdefault(conduit.word(1), []).append(conduit)
    drained: set[str] = set()
    waiting = [row.word(0) for row in model.rows("OUTFALLS")]
    suspects: deque[Row] = deque()  # tried only once the links as drawn lead no further
    while waiting or suspects:
        if not waiting:
            conduit = suspects.popleft()
            if conduit.word(2) not in drained:
                backwards.add(conduit.word(0))
                waiting.append(conduit.word(2))
        elif (node := waiting.pop()) not in drained:
            drained.add(node)
            waiting += drawn_from.get(node, ())
            suspects += uphill.get(node, ())
    return backwards


def _link_with_backflow(model: Model, node: str) -> Row | None:
    """The only way into an outfall, if the water outside can rise into it and no gate stops it."""
    outfall = next((row for row in model.rows("OUTFALLS") if row.word(0) == node), None)
    if outfall is None or not model.is_dynamic or outfall.word(4) == "YES":
        return None
    invert, stage = outfall.number(1) or 0, outfall.number(3) or 0
    stands_above = outfall.word(2) == "FIXED" and stage > invert
    if not stands_above and not outfall.word(2).startswith(("TIDAL", "TIMESERIES")):
        return None
    links = [row for row in model.objects("link") if node in (row.word(1), row.word(2))]
    gated = {row.word(0) for row in model.rows("LOSSES") if row.word(4) == "YES"}
    gated |= {row.word(0) for row in model.rows("PUMPS")}
    has_own_runoff = any(row.word(2) == node for row in model.rows("SUBCATCHMENTS"))
    if len(links) != 1 or links[0].word(0) in gated or has_own_runoff:
        return None
    return links[0]


def nearest_gauges(model: Model, gauges: Sequence[Gauge]) -> dict[str, tuple[str, int]]:
    """By node, the gauge that is the fewest links away, upstream or downstream, and how many.

    Nodes that no links join to a gauge are left out.
    """
    ends = {link.word(0): (link.word(1), link.word(2)) for link in model.objects("link")}
    neighbours: dict[str, list[str]] = {}
    for one, other in ends.values():
        neighbours.setdefault(one, []).append(other)
        neighbours.setdefault(other, []).append(one)
    nearest: dict[str, tuple[str, int]] = {}
    for gauge in gauges:
        kind, token = gauge.part(model)
        name = txt.upper(token)
        for node in ends[name] if kind == "link" else [name]:
            nearest.setdefault(node, (gauge.name, 0))
    waiting = deque(nearest)
    while waiting:
        node = waiting.popleft()
        gauge_name, links = nearest[node]
        for neighbour in neighbours.get(node, ()):
            if neighbour not in nearest:
                nearest[neighbour] = (gauge_name, links + 1)
                waiting.append(neighbour)
    rows = (row for row in model.objects("node") if row.word(0) in nearest)
    return {model.shown(row.tokens[0]): nearest[row.word(0)] for row in rows}
