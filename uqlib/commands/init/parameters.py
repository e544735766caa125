"""The study's parameters: those of the whole model, and those of each gauge and its zone."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from uqlib.commands.init.plan import Plan, PlannedParameter
from uqlib.errors import InputError
from uqlib.screening.model import next_upstream
from uqlib.swmm.gauges import drainage
from uqlib.swmm.scales import Scale, acts
from uqlib.swmm.suggestions import (
    Suggestion,
    missing_processes,
    suggested_at_gauges,
    suggested_parameters,
)

_ZONE_RANGE = (0.5, 2.0)
_ZONE_PRIOR = {"median": 1.0, "factor": 1.2}
_SEASON_PRIOR = {"median": 1.0, "factor": 1.25}
_LEAST_ZONE = 0.02  # of the gauged area
_MOST_ZONE_PARAMETERS = 8  # beyond those of the first kind, which every zone gets
_BY_ZONE = (
    Scale("imperviousness"),
    Scale("rdii_share"),
    Scale("dry_weather_flow", section="DWF", field=2, where={1: "FLOW"}),
    Scale("width"),
)


def shared_parameters(plan: Plan) -> list[PlannedParameter]:
    model = plan.models[0]
    suggestions = suggested_parameters(model)
    if not suggestions:
        raise InputError(
            f"None of the usual parameters acts on {model.name}. Write the study by hand, with"
            " parameters by section and field: see docs/study-file.md."
        )
    if plan.is_measured:
        record = max(e.end for e in plan.events) - min(e.score_from for e in plan.events)
        suggestions += missing_processes(model, plan.storm_count, record)
    return [_planned(one) for one in suggestions]


def gauge_parameters(plan: Plan, low_flows: Mapping[str, float]) -> list[PlannedParameter]:
    """Base flows and datums. `low_flows` are what the flow gauges read before the storms."""
    model = plan.models[0]
    meters = [gauge for gauge in plan.places if gauge.quantity == "flow"]
    gained = {}
    for gauge in meters:
        nearest = next_upstream(model, meters, gauge.name)
        own = low_flows.get(gauge.name, 0.0)
        from_above = sum(low_flows.get(name, 0.0) for name in nearest)
        gained[gauge.name] = own - from_above if own > 1.1 * from_above else 0.0
    suggestions = suggested_at_gauges(model, plan.places, gained)
    return [replace(_planned(one), prior={}) for one in suggestions]


def zone_parameters(plan: Plan) -> list[PlannedParameter]:
    """Multipliers on top of the shared ones, which their prior holds near 1."""
    drains = drainage(plan.models[0], plan.places)
    zones: dict[tuple[str, ...], str] = {}  # gauges at one place share a zone
    for name, drain in drains.items():
        zones.setdefault((*drain.subcatchments, *drain.nodes), name)
    total = sum(drains[name].zone_area for name in zones.values())
    names = [name for name in zones.values() if drains[name].zone_area >= _LEAST_ZONE * total]
    planned: list[PlannedParameter] = []
    for quantity in _BY_ZONE:
        of_kind = list(_by_zone(plan, quantity, names))
        has_room = not planned or len(planned) + len(of_kind) <= _MOST_ZONE_PARAMETERS
        if len(of_kind) > 1 and has_room:
            planned += of_kind
    return planned


def _by_zone(plan: Plan, quantity: Scale, gauges: list[str]) -> Iterator[PlannedParameter]:
    for gauge in gauges:
        scale = replace(quantity, name=f"{quantity.name}_{gauge}", drains_to=gauge)
        if acts(plan.models[0], scale, plan.places):
            yield PlannedParameter(scale, *_ZONE_RANGE, log=True, remark="", prior=_ZONE_PRIOR)


def _planned(one: Suggestion) -> PlannedParameter:
    """The prior centres on the model's own value, unless that is a placeholder."""
    remark = one.reason
    unit = "" if one.unit in ("", "-") else f" {one.unit}"
    if one.scale.absolute and unit:
        remark += f" In{unit}."
    elif one.unit != "factor":
        remark += f" Multiplies {one.own_value:.3g}{unit}."
    prior = {}
    if one.scale.scales == "rdii_season":
        prior = _SEASON_PRIOR
    elif one.log and one.scale.absolute:
        prior["median"] = _rounded((one.low * one.high) ** 0.5)
    elif not one.log:
        own = one.own_value if one.scale.absolute else 1.0
        if one.low <= own <= one.high:
            prior = {"mean": own, "sd": _rounded((one.high - one.low) / 3)}
    return PlannedParameter(one.scale, one.low, one.high, one.log, remark, prior)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
