"""A short list of parameters for a model, with ranges that can reach its measurements.

docs/swmm.md gives the sources of the plausible values.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain, zip_longest

import numpy as np

from uqlib.measurements.units import convert
from uqlib.swmm.gauges import Gauge, drainage, inlet_node
from uqlib.swmm.model import Model
from uqlib.swmm.numbers import Numbers
from uqlib.swmm.quantities import NAMED, TRIANGLES, Advice, lid_shares
from uqlib.swmm.rain import drained_areas, falls_at, gages_in_use
from uqlib.swmm.scales import Scale, acts, current_values, selected
from uqlib.swmm.text import upper

Range = tuple[float, float]
_MM_PER_INCH = 25.4
_LOG_FROM = 4.0  # a range that spans this factor is on a log scale
_BASE_FLOW = 0.2  # l/s from a hectare, which is 630 mm a year
_LEAST_DELAY = 30.0  # minutes, as the end of its range
_LEAD = (10.0, 60.0)  # minutes by which its range may begin below 0
_LEEWAY = 1.1
_MANY_STORMS = 5
_SEASON = timedelta(days=90)
# name, layer, field, the multiplier's range, and what it governs
_LID = (
    ("lid_soil_conductivity", "SOIL", 6, (0.1, 10.0), "how fast the soil drains"),
    ("lid_field_capacity", "SOIL", 4, (0.5, 1.5), "how much water the soil keeps"),
    ("lid_drain_coefficient", "DRAIN", 2, (0.2, 5.0), "how fast the drain empties a unit"),
    ("lid_seepage_rate", "STORAGE", 4, (0.1, 10.0), "how much is lost to the ground"),
    ("lid_soil_thickness", "SOIL", 2, (0.5, 2.0), "how much water the soil can hold"),
    ("lid_conductivity_slope", "SOIL", 7, (0.33, 3.0), "how fast the soil's draining fades"),
    ("lid_mat_roughness", "DRAINMAT", 4, (0.2, 10.0), "how fast a roof's mat drains"),
)


@dataclass(frozen=True)
class Suggestion:
    """A parameter and its range."""

    scale: Scale
    low: float  # a multiplier, or a value in `unit` if the scale is absolute
    high: float
    log: bool  # whether the range is best spanned on a log scale
    own_value: float  # the median of the model's own numbers
    unit: str  # of those, if it is known
    reason: str


def suggested_parameters(model: Model, most: int = 10) -> list[Suggestion]:
    """The parameters that are worth calibrating first. No two of them act exactly alike.

    Each process of the model gets its most important one before any gets its second.
    """
    processes = [
        _advised(model, lambda scale: scale.owner == "subcatchment"),
        _advised(model, lambda scale: scale.owner != "subcatchment" and not _is_rdii(scale)),
        chain(_rdii(model), _advised(model, _is_rdii)),
        _lid(model),
        _dry_weather(model),
    ]
    in_turn = chain.from_iterable(zip_longest(*(filter(None, one) for one in processes)))
    return [suggestion for suggestion in in_turn if suggestion][:most]


def suggested_at_gauges(
    model: Model, gauges: Sequence[Gauge], low_flows: Mapping[str, float]
) -> list[Suggestion]:
    """For a depth gauge a datum, and the tank, weirs and throttles at its node.

    A flow gauge gets a base flow, if the model has no flow of its own in dry weather. Its range
    follows from the gauge's measured low flow, in the model's unit, or else from its area.
    """
    sensors = [gauge for gauge in gauges if gauge.quantity == "depth"]
    meters = [gauge for gauge in gauges if gauge.quantity == "flow"]
    base_flows = () if any(_dry_weather(model)) else _base_flows(model, meters, low_flows)
    return [*base_flows, *_datums(model, sensors), *_at_levels(model, sensors)]


Candidates = Iterator[Suggestion | None]  # the most important first; None for one that cannot act


def _advised(model: Model, is_wanted: Callable[[Scale], bool]) -> Candidates:
    """Some of the named quantities, each by its own advice."""
    for name, quantity in NAMED.items():
        advice = quantity.advice
        if advice is None or not is_wanted(Scale(name)):
            continue
        if advice.unless and acts(model, Scale(advice.unless)):
            continue
        yield _OWN_RULES.get(name, _as_advised)(model, Scale(name), advice)


def _as_advised(model: Model, scale: Scale, advice: Advice) -> Suggestion | None:
    """A multiplier that takes the model's values over all that is plausible for the quantity.

    If most of them are no more than a placeholder, an absolute value over that range.
    """
    if advice.plausible is None:
        return _multiplier(model, scale, advice.times, advice.reason)
    absolute = replace(scale, absolute=True)
    if not acts(model, absolute):
        return None
    mm = _millimetre(model, scale)
    low, high = (end * mm for end in advice.plausible)
    own = float(np.median(current_values(model, absolute)))
    if own <= advice.placeholder * mm:
        reason = f"{advice.reason} The model's {own:g} looks like a placeholder."
        return _suggestion(model, absolute, (_rounded(low), _rounded(high)), reason)
    ends = _rounded(min(advice.times[0], low / own)), _rounded(max(advice.times[1], high / own))
    return replace(_suggestion(model, scale, ends, advice.reason), own_value=own)


def _millimetre(model: Model, scale: Scale) -> float:
    return 1 / _MM_PER_INCH if "{depth}" in scale.quantity.unit and not model.is_metric else 1.0


def implausible(model: Model, numbers: Numbers, values: Mapping[str, float]) -> set[str]:
    """The parameters that take the median of a quantity clearly past what is plausible for it.

    The model's own median counts as plausible.
    """
    after = numbers.after(values)
    found = set()
    for name, quantity in NAMED.items():
        plausible = quantity.advice and quantity.advice.plausible
        if not plausible or not acts(model, Scale(name, absolute=True)):
            continue
        own = {cell.address for cell in selected(model, Scale(name)) if not cell.is_ceiling}
        members = [i for i, cell in enumerate(numbers.cells) if cell.address in own]
        if not members:
            continue
        ends = np.multiply(plausible, _millimetre(model, Scale(name)))
        ends = np.append(ends, np.median(numbers.before[members]))
        if not ends.min() / _LEEWAY <= np.median(after[members]) <= ends.max() * _LEEWAY:
            found |= {key for key, its in numbers.members.items() if np.isin(its, members).any()}
    return found


def _routed(model: Model, scale: Scale, advice: Advice) -> Suggestion | None:
    """Any one value on all rows was never surveyed."""
    absolute = replace(scale, absolute=True)
    if not acts(model, absolute):
        return None
    own = current_values(model, absolute)
    if np.median(own) == 0 or own.min() == own.max():
        return _suggestion(model, absolute, scale.quantity.limits, advice.reason)
    return _as_advised(model, scale, advice)


def _conduits(model: Model, scale: Scale, advice: Advice) -> Suggestion | None:
    """Where all conduits are of one kind, the parameter bears the name of them all."""
    own = current_values(model, scale)
    if len(own) and np.median(own) > advice.placeholder:
        advice = replace(advice, plausible=None)  # the modeller has seen them, and we have not
    if selected(model, scale) == selected(model, Scale("conduit_roughness")):
        scale = Scale("conduit_roughness")
    return _as_advised(model, scale, advice)


def _paved_share(model: Model, scale: Scale, advice: Advice) -> Suggestion | None:
    """On land without any losses it acts too, once other parameters replace those zeros."""
    if acts(model, scale) or acts(model, Scale("impervious_storage", absolute=True)):
        return _within_limit(model, scale, advice.times, advice.reason)
    return None


_OWN_RULES = {
    "imperviousness": _paved_share,
    "routed_to_pervious": _routed,
    "pipe_roughness": _conduits,
    "channel_roughness": _conduits,
}


def missing_processes(model: Model, storms: int, record: timedelta) -> list[Suggestion]:
    """Parameters for what many models lack, as far as a record of so many storms can tell.

    Each leaves the model as it is until the measurements say otherwise.
    """
    found: list[Suggestion | None] = []
    of_land = (Scale("width"), Scale("impervious_roughness", absolute=True))
    has_land = any(acts(model, scale) for scale in of_land)
    if storms > 1 and has_land and acts(model, Scale("delay")):  # a lone storm's may be its own
        found.append(_delay(model))
    if storms >= _MANY_STORMS and acts(model, Scale("rdii_share")):
        reason = "Dry ground holds back the first rain of a storm."
        advice = Advice(reason, plausible=(0, 10))
        found.append(_as_advised(model, Scale("rdii_abstraction"), advice))
        months = {row.word(1) for row in model.rows("HYDROGRAPHS") if row.word(3)}
        if record >= _SEASON and len(months) == 1:
            reason = "Above 1, more rain gets in at the end of February than in August."
            found.append(_multiplier(model, Scale("rdii_season"), (0.4, 2.5), reason))
    return [suggestion for suggestion in found if suggestion]


def _delay(model: Model) -> Suggestion:
    """It may be negative by one step of the rain, whose stamps may mark either end of a step."""
    hectares = sum(one.area for one in drained_areas(model)) * _hectares(model)
    travel = 2 * math.sqrt(1e4 * hectares) / 60  # twice across the catchment, at 1 m/s
    gages = [falls_at(model, name) for name in gages_in_use(model)]
    step = max(interval for _, _, interval in gages) / 60
    dry = min(seconds[depths > 0].min(initial=np.inf) for seconds, depths, _ in gages) / 60
    lead = min(np.clip(step, *_LEAD), dry if dry >= 0 else np.inf)
    reason = "The travel time in sewers that the model omits. Only the timing changes."
    if lead >= 1:
        reason += " Below 0, the rain is on record a little late."
    high = _rounded(max(travel, _LEAST_DELAY))
    return Suggestion(Scale("delay"), -int(lead), high, False, 0, "min", reason)


def _hectares(model: Model) -> float:
    return 1.0 if model.is_metric else 0.4047


def _rdii(model: Model) -> Candidates:
    shares = {name: Scale(f"{name}_rdii_share", "rdii_share", triangle=name) for name in TRIANGLES}
    times = {
        name: Scale(f"{name}_rdii_time", "rdii_time_to_peak", triangle=name) for name in TRIANGLES
    }
    in_use = [name for name in TRIANGLES if acts(model, times[name])]  # one without a T is off
    total = sum(current_values(model, shares[name]).max() for name in in_use)
    unused = [name for name in in_use if not acts(model, shares[name])]
    # The engine refuses shares that add up to more than 1.
    most_if_unused = min(0.05, (1 - total) / 3)
    most = min(4.0, (1 - most_if_unused * len(unused)) / total) if total else 1.0
    for name in in_use:
        reason = f"The volume of the {name} response to rain."
        if name not in unused:
            yield _multiplier(model, shares[name], (0.1, max(_round_down(most), 1.0)), reason)
        elif most_if_unused > 0:
            scale = replace(shares[name], absolute=True)
            yield _suggestion(model, scale, (0.0, _round_down(most_if_unused)), reason)
    for name in in_use:
        yield _multiplier(model, times[name], (0.33, 3.0), f"The delay of the {name} response.")


def _is_rdii(scale: Scale) -> bool:
    return scale.home == "HYDROGRAPHS"


def _lid(model: Model) -> Candidates:
    if _share_treated_by_lid(model) < 0.1:
        return
    area = Scale("lid_area", section="LID_USAGE", field=3)
    yield _multiplier(model, area, (0.5, 1.0), "Some of the rain may bypass the LID units.")
    for name, layer, field, (low, high), governs in _LID:
        scale = Scale(name, section="LID_CONTROLS", field=field, where={1: layer})
        if name == "lid_field_capacity":  # it must stay between the wilting point and the porosity
            for cell in selected(model, scale):
                if cell.row and cell.value:
                    low = max(low, min(1.0, 1.05 * (cell.row.number(5) or 0) / cell.value))
                    high = min(high, max(1.0, 0.95 * (cell.row.number(3) or 0) / cell.value))
        yield _multiplier(model, scale, (low, high), f"It sets {governs}.")


def _share_treated_by_lid(model: Model) -> float:
    """The share of the land that LID units cover, or whose paved runoff they take."""
    taken: dict[str, float] = {}
    for row in model.rows("LID_USAGE"):
        taken[row.word(0)] = taken.get(row.word(0), 0.0) + (row.number(6) or 0.0) / 100
    treated = 0.0
    total = 0.0
    for row in model.rows("SUBCATCHMENTS"):
        area = row.number(3) or 0.0
        share = max(lid_shares(model).get(row.word(0), 0.0), taken.get(row.word(0), 0.0))
        treated += area * share
        total += area
    return treated / total if total else 0.0


def _dry_weather(model: Model) -> Candidates:
    sewage = Scale("dry_weather_flow", section="DWF", field=2, where={1: "FLOW"})
    yield _multiplier(model, sewage, (0.5, 2.0), "It sets the flow between storms.")
    inflow = Scale("external_inflow", section="INFLOWS", field=(5, 6), where={1: "FLOW"})
    rows = [row for row in model.rows("INFLOWS") if row.word(1) == "FLOW"]
    if any((row.token(2) and row.number(5)) or row.number(6) for row in rows):
        reason = "Inflows from outside the model are seldom known exactly."
        suggestion = _suggestion(model, inflow, (0.5, 2.0), reason)
        yield replace(suggestion, own_value=1.0, unit="factor")  # of series and baselines alike
    seepage = Scale("groundwater_coefficient", section="GROUNDWATER", field=4)
    yield _multiplier(model, seepage, (0.1, 10.0), "It sets how fast the groundwater drains.")


def _base_flows(
    model: Model, meters: Sequence[Gauge], low_flows: Mapping[str, float]
) -> Iterator[Suggestion]:
    drains = drainage(model, meters)
    for gauge in meters:
        hectares = drains[gauge.name].zone_area * _hectares(model)
        high = float(convert(_BASE_FLOW * hectares, "l/s", model.flow_unit))
        if gauge.name in low_flows:
            high = 2 * low_flows[gauge.name]
        if high > 0:
            name = "base_flow" if len(meters) == 1 else f"base_flow_{gauge.name}"
            scale = Scale(name, "base_flow", names=[inlet_node(model, gauge)])
            reason = "The model has no flow in dry weather."
            yield Suggestion(scale, 0, _rounded(high), False, 0, model.flow_unit, reason)


def _datums(model: Model, sensors: Sequence[Gauge]) -> Iterator[Suggestion]:
    reach = 0.1 if model.is_metric else 0.33
    for gauge in sensors:
        name = "datum" if len(sensors) == 1 else f"datum_{gauge.name}"
        scale = Scale(name, "datum", names=[gauge.name])
        reason = "A sensor's zero is seldom exactly at the model's invert."
        yield Suggestion(scale, -reach, reach, False, 0, model.length_unit, reason)


def _at_levels(model: Model, sensors: Sequence[Gauge]) -> list[Suggestion]:
    """Without these, the runoff would have to make up for a wrong throttle or tank."""
    found = {}
    for gauge in sensors:
        node = inlet_node(model, gauge)
        word = upper(model.find("node", node))
        links = [model.shown(row.tokens[0]) for row in model.objects("link") if row.word(1) == word]
        scales = [Scale(f"area_{node}", "storage_area", names=[node])]
        scales += [Scale(f"flow_{link}", "outlet_flow", names=[link]) for link in links]
        for scale in scales:
            if one := _multiplier(model, scale, (0.5, 2.0), f"It sets the level at {node}."):
                found[scale.name] = one
    return list(found.values())


def _multiplier(model: Model, scale: Scale, ends: Range, reason: str) -> Suggestion | None:
    return _within_limit(model, scale, ends, reason) if acts(model, scale) else None


def _within_limit(model: Model, scale: Scale, ends: Range, reason: str) -> Suggestion | None:
    """A multiplier that stops where it would take most of the values past their limit."""
    own = current_values(model, scale)
    low, high = ends
    high = max(min(high, scale.quantity.limits[1] / np.median(own[own != 0])), 1.0)
    if low == high:
        return None
    return _suggestion(model, scale, (_rounded(low), _round_down(high)), reason)


def _suggestion(model: Model, scale: Scale, ends: Range, reason: str) -> Suggestion:
    low, high = ends
    is_log = low > 0 and high / low >= _LOG_FROM
    own = current_values(model, scale)
    if not scale.absolute:
        own = own[own != 0]
    return Suggestion(scale, low, high, is_log, float(np.median(own)), scale.unit(model), reason)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _round_down(value: float) -> float:
    """To two digits, so that a legal limit holds."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return _rounded(math.floor(value / digit + 1e-9) * digit)
