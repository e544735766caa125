"""The engine's statistics of every node, link and outfall, with their names and units.

The engine takes them at every routing step, so they do not depend on the report step. Where it
counts water more than once, `engine` keeps a net figure beside its own, and that one is used.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from uqlib.measurements import units
from uqlib.runs.results import Statistic, Trace, means_between
from uqlib.swmm.gauges import Gauge, Place
from uqlib.swmm.model import Model, once_per_model

# The attribute of the model that gives each one's unit, or "h".
_UNITS = {
    "node peak_depth": "length_unit",
    "node full_depth": "length_unit",
    "node surcharge_time": "h",
    "node flood_volume": "volume_unit",
    "node flood_time": "h",
    "node ponded_volume": "volume_unit",
    "node peak_inflow": "flow_unit",
    "node inflow_volume": "volume_unit",
    "link peak_flow": "flow_unit",
    "link full_flow": "flow_unit",
    "link peak_depth": "length_unit",
    "link full_depth": "length_unit",
    "link surcharge_time": "h",
    "outfall peak_flow": "flow_unit",
    "outfall volume": "volume_unit",
}
DIVIDER_DEPTH = {"OVERFLOW": 4, "CUTOFF": 5, "TABULAR": 5, "WEIR": 7}  # its field, by the kind


@once_per_model
def outfall_numbers(model: Model) -> list[int]:
    """The outfalls' places among the engine's nodes."""
    outfalls = {row.start for row in model.rows("OUTFALLS")}
    return [i for i, row in enumerate(model.objects("node")) if row.start in outfalls]


@once_per_model
def question(model: Model) -> dict[str, Any]:
    """What `engine` must know for the statistics. Objects are given by their numbers there."""
    nodes = {row.word(0): number for number, row in enumerate(model.objects("node"))}
    links = {row.word(0): number for number, row in enumerate(model.objects("link"))}
    inlets = {row.word(0): row.word(2) for row in model.rows("INLET_USAGE")}
    with_level = {
        row.word(0)
        for row in model.rows("OUTFALLS")
        if model.is_dynamic and not row.word(2).startswith(("FREE", "NORMAL"))
    }
    return {
        "outfalls": outfall_numbers(model),
        "ponding": model.option("ALLOW_PONDING") == "YES",
        "tanks": [nodes[row.word(0)] for row in model.rows("STORAGE")],
        "inlets": [(links.get(link), nodes.get(node)) for link, node in inlets.items()],
        "seas": [
            (nodes[end], links[row.word(0)])
            for row in model.objects("link")
            for end in with_level.intersection((row.word(1), row.word(2)))
        ],
        "to_volume": float(_in_volume_unit(model, 1.0)),
    }


def labels(model: Model, places: Iterable[Place]) -> set[str]:
    """What a stored run must hold. One from before the net figures serves where none is needed."""
    wanted = question(model)
    found = {*_UNITS, *map(gauge_label, places)}
    if wanted["ponding"] or wanted["inlets"]:
        found.add("network flood_volume")
    if wanted["seas"]:
        found.add("outfall volume, net")
    return found


def gauge_label(place: Place) -> str:
    """The name in the run store of a place's highest and lowest value, and their integral."""
    return f"{place._replace(mean_seconds=0.0).label}, statistics"


def gauge_trace(seconds: np.ndarray, values: np.ndarray, warm_up: float) -> Trace:
    """From a place's values at the start and after each routing step. `warm_up` is in seconds.

    The engine keeps no volume for a link, and its peak for a link has no sign.
    """
    counted = values[(seconds > 0) & (seconds >= warm_up)]
    (mean,) = means_between(seconds, values, np.array([warm_up]), seconds[-1:])
    integral = mean * (seconds[-1] - warm_up)
    return Trace.numbered(np.array([counted.max(), counted.min(), integral], np.float32))


def to_traces(answer: Mapping[str, list[float]]) -> dict[str, Trace]:
    """The engine's statistics as they are stored. Single precision is more than they have."""
    return {label: Trace.numbered(np.array(one, np.float32)) for label, one in answer.items()}


def from_traces(
    model: Model, gauges: Sequence[Gauge], datums: Mapping[str, float], traces: Mapping[str, Trace]
) -> dict[tuple[str, str], Statistic]:
    """The stored statistics by kind and name, with those that follow from them and the model."""
    values = {label: traces.get(f"{label}, net", traces[label]).values for label in _UNITS}
    values["link full_flow"] = values["link full_flow"] * _barrels(model)
    # A node that floods is surcharged. The engine says so only under the dynamic wave, and there
    # it also takes a node without any pipe for surcharged, even if it is dry.
    above_a_pipe = np.where(_has_pipe(model), values["node surcharge_time"], 0)
    values["node surcharge_time"] = np.maximum(above_a_pipe, values["node flood_time"])
    found = {}
    for label, unit in _UNITS.items():
        kind, name = label.split()
        unit = unit if unit == "h" else getattr(model, unit)
        found[kind, name] = Statistic(_names(model, kind), values[label], unit)
    total = values["node flood_volume"].sum(keepdims=True)
    if "network flood_volume" in traces:
        total = traces["network flood_volume"].values
    found["network", "flood_volume"] = Statistic(("all nodes",), total, model.volume_unit)
    stated = Statistic(_names(model, "node"), stated_depths(model), model.length_unit)
    return found | {("node", "stated_depth"): stated} | _at_gauges(model, gauges, datums, traces)


def _at_gauges(
    model: Model, gauges: Sequence[Gauge], datums: Mapping[str, float], traces: Mapping[str, Trace]
) -> dict[tuple[str, str], Statistic]:
    """Peaks are in each gauge's own unit. A depth has no volume."""
    outfalls = [row.tokens[0] for row in model.objects("outfall")]
    peaks = []
    volumes = []
    for gauge in gauges:
        place = Place.of(gauge, model)
        highest, lowest, integral = traces[gauge_label(place)].values.tolist()
        volume = float(_in_volume_unit(model, integral)) if gauge.quantity == "flow" else np.nan
        is_outflow = place.kind == "node" and place.token in outfalls and gauge.quantity == "flow"
        if is_outflow and "outfall volume, net" in traces:
            highest = traces["outfall peak_flow, net"].values[outfalls.index(place.token)]
            volume = traces["outfall volume, net"].values[outfalls.index(place.token)]
        if gauge.reverse:
            highest, volume = -lowest, -volume
        if place.sensor_height:
            highest = max(highest - place.sensor_height, 0.0)
        peaks.append(highest + datums.get(gauge.name, 0.0))
        volumes.append(volume)
    names = tuple(gauge.name for gauge in gauges)
    return {
        ("gauge", "peak"): Statistic(names, np.array(peaks), ""),
        ("gauge", "volume"): Statistic(names, np.array(volumes), model.volume_unit),
    }


def _in_volume_unit(model: Model, flow_times_seconds: float) -> np.ndarray:
    return units.convert(flow_times_seconds, model.flow_unit, f"{model.volume_unit}/s")


@once_per_model
def _has_pipe(model: Model) -> np.ndarray:
    """For each node, whether a link with a height meets it, unlike a pump or a dummy."""
    sized = {row.word(0) for row in model.rows("XSECTIONS") if row.word(1) != "DUMMY"}
    links = [row for row in model.objects("link") if row.word(0) in sized]
    ends = {row.word(end) for row in links for end in (1, 2)}
    return np.array([row.word(0) in ends for row in model.objects("node")])


@once_per_model
def _names(model: Model, kind: str) -> tuple[str, ...]:
    return tuple(model.names(kind))


@once_per_model
def _barrels(model: Model) -> np.ndarray:
    """The engine gives one barrel's capacity. NaN for a link that has none to be compared with."""
    sections = {row.word(0): row for row in model.rows("XSECTIONS")}
    barrels = {}
    for conduit in model.rows("CONDUITS"):
        section = sections.get(conduit.word(0))
        if section is None or section.word(1) == "DUMMY":
            continue
        has_count = section.word(1) not in ("IRREGULAR", "STREET")
        barrels[conduit.start] = (has_count and section.number(6)) or 1
    return np.array([barrels.get(row.start, np.nan) for row in model.objects("link")], np.float32)


@once_per_model
def stated_depths(model: Model) -> np.ndarray:
    """As in the model, where 0 leaves it to the engine. NaN for an outfall."""
    depths = {row.start: row.number(2) or 0.0 for row in model.rows("JUNCTIONS", "STORAGE")}
    for row in model.rows("DIVIDERS"):
        depths[row.start] = row.number(DIVIDER_DEPTH.get(row.word(3), 4)) or 0.0
    return np.array([depths.get(row.start, np.nan) for row in model.objects("node")], np.float32)
