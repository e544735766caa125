"""The ``[parameters]`` table of a study file: ranges, priors and what each one scales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from uqlib.calibration.priors import bounded_lognormal, bounded_normal
from uqlib.errors import suggest
from uqlib.study.definition.entries import Entries
from uqlib.study.records import RENAMED, Parameter, copy_name
from uqlib.swmm.scales import Scale, current_values, why_empty
from uqlib.swmm.simulator import SwmmSimulator

_COMMON = ("range", "log", "prior", "event", "per_event")
_SWMM = (
    *("scales", "section", "field", "where", "triangle", "absolute"),
    *("tag", "pattern", "names", "drains_to"),
)
_PRIORS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "factor"),
    "uniform": (),
    "loguniform": (),
    "triangular": ("mode",),
    "beta": ("a", "b"),
}
_RESERVED = (
    *("chain", "draw", "event", "reason"),  # dimensions of the draws, columns of the failed runs
    *("sigma", "tau", "discrepancy", *(f"b{k}" for k in range(31))),
)


def read_scales(table: Entries) -> list[Scale]:
    """What each parameter acts on in a SWMM model."""
    scales = []
    for name, entries in _listed(table, swmm=True).items():
        with table.blamed():
            scales.append(Scale(name, **{key: entries.data.get(key) for key in _SWMM}))
    return scales


def read_parameters(
    table: Entries, fitted_events: list[str], simulators: Sequence[SwmmSimulator] = ()
) -> dict[str, Parameter]:
    """The study's inputs. `simulators` are those of the fitted events, if they are SWMM's."""
    scales = {scale.name: scale for simulator in simulators for scale in simulator.scales}
    parameters: dict[str, Parameter] = {}
    for name, entries in _listed(table, swmm=bool(simulators)).items():
        parameter = _with_range(name, entries)
        if simulators:
            parameter = _in_model(parameter, entries, scales[name], simulators)
        parameter = replace(parameter, prior=_prior(entries, parameter))
        is_rain = name in scales and scales[name].scales == "rain"
        if event := entries.get("event", str):
            if event not in fitted_events:
                advice = suggest(event, fitted_events)
                raise entries.error(f"there is no calibration event '{event}'. {advice}")
            parameters[name] = replace(parameter, event=event)
        elif entries.get("per_event", bool, is_rain):
            for event in fitted_events:
                own = copy_name(name, event) if len(fitted_events) > 1 else name
                parameters[own] = replace(parameter, name=own, event=event, argument=name)
        else:
            parameters[name] = parameter
    return parameters


def _listed(table: Entries, *, swmm: bool) -> dict[str, Entries]:
    if not table.data:
        raise table.error("list at least one, such as  width = { range = [0.5, 1.5] }.")
    listed = {}
    for name, data in table.data.items():
        entries = table.child({"range": data} if isinstance(data, list) else data, f"'{name}'")
        entries.only((*_COMMON, *_SWMM) if swmm else (*_COMMON, "value"))
        taken = name.endswith(RENAMED) or (swmm and name in _RESERVED)
        if taken or not name.strip() or set(name) & set("/[]"):
            raise entries.error("rename it: the calibration uses that name, and / [ ] in names.")
        if name in _RESERVED:
            name += RENAMED  # a user's function or table keeps its own name
        listed[name] = entries
    return listed


def _with_range(name: str, entries: Entries) -> Parameter:
    low, high = entries.range("range")
    logarithmic = entries.get("log", bool, False)
    if logarithmic and low <= 0:
        raise entries.error("a range on a log scale must start above 0.")
    middle = (low * high) ** 0.5 if logarithmic else (low + high) / 2
    given = entries.get("value", float, middle)
    return Parameter(name, low, high, None, given, logarithmic=logarithmic)


def _in_model(
    parameter: Parameter, entries: Entries, scale: Scale, simulators: Sequence[SwmmSimulator]
) -> Parameter:
    """The parameter with what the models say of it."""
    may_be_negative = scale.mode == "add" or (scale.mode == "set" and scale.section)
    if parameter.low < 0 and not may_be_negative:
        what = "a multiplier's" if scale.mode == "multiply" else "this quantity's"
        raise entries.error(f"{what} range cannot start below 0.")
    first = simulators[0]
    models = dict.fromkeys(simulator.model for simulator in simulators)
    values = np.concatenate([current_values(model, scale, first.gauges) for model in models])
    if not len(values):
        raise entries.error(f"it selects nothing. {why_empty(first.model, scale)}")
    least, median, greatest = np.quantile(values, [0, 0.5, 1]).tolist()
    return replace(
        parameter,
        given=median if scale.neutral is None else scale.neutral,
        description=scale.description,
        mode=scale.mode,
        unit=scale.unit(first.model),
        own_values=(least, median, greatest),
        is_optional=least == greatest == scale.quantity.absent,
    )


def _prior(outer: Entries, parameter: Parameter) -> Any:
    low, high = parameter.low, parameter.high
    data = outer.data.get("prior", {})
    entries = outer.child({"distribution": data} if isinstance(data, str) else data, "prior")
    family = _family(entries, parameter.logarithmic)
    entries.only(("distribution", *_PRIORS[family]))
    values = {key: entries.get(key, float) for key in _PRIORS[family]}
    for key, value in values.items():
        if value is not None and key in ("mean", "median", "mode") and not low <= value <= high:
            raise entries.error(f"'{key}' must lie in the range, from {low:g} to {high:g}.")
        if value is not None and key in ("sd", "a", "b") and value <= 0:
            raise entries.error(f"'{key}' must be above 0.")
    if family.startswith("log") and low <= 0:
        raise entries.error(f"a {family} prior needs a range above 0.")
    width = high - low
    if family == "normal":
        return bounded_normal(low, high, **values)
    if family == "lognormal":
        if values["median"] is None and low <= parameter.given <= high:
            values["median"] = parameter.given
        with entries.blamed():
            return bounded_lognormal(low, high, **values)
    if family == "triangular":
        return stats.triang((entries.need("mode", float) - low) / width, low, width)
    if family == "beta":
        return stats.beta(entries.need("a", float), entries.need("b", float), low, width)
    return stats.loguniform(low, high) if family == "loguniform" else stats.uniform(low, width)


def _family(prior: Entries, logarithmic: bool) -> str:
    """The family that a prior names, or else the one that its keys or its scale call for."""
    if "distribution" in prior.data:
        return prior.choice("distribution", tuple(_PRIORS))
    for family in ("normal", "lognormal"):
        if prior.data.keys() & set(_PRIORS[family]):
            return family
    return "lognormal" if logarithmic else "normal"
