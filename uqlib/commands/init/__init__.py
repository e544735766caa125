"""``uqlib init``: from models and measurements to a study file. These are its steps, in order."""

from pathlib import Path

import numpy as np

from uqlib.commands.init.events import plan_events
from uqlib.commands.init.gauges import plan_gauges
from uqlib.commands.init.parameters import gauge_parameters, shared_parameters, zone_parameters
from uqlib.commands.init.plan import Plan, PlannedEvent, Wishes, study_text
from uqlib.commands.init.rain import plan_rain
from uqlib.commands.init.repairs import find_repairs
from uqlib.commands.init.trials import find_snapshots, hydrographs, run_as_given
from uqlib.errors import InputError
from uqlib.files import scratch_folder, write_whole
from uqlib.notices import collected, merged
from uqlib.runs.runner import Batch
from uqlib.runs.store import RunStore
from uqlib.screening.faults import dead_readings
from uqlib.screening.findings import coarse_rain, mismatch, scale_findings
from uqlib.swmm.model import Model

_SLOW_RUN = 60.0  # of effort
_LEAST_BASE_FLOW = 0.002  # of the usual peak


def write_study(wishes: Wishes, out: Path) -> list[str]:
    """Write a study that runs as it is, and return what the user should know about it."""
    if out.exists():
        raise InputError(f"{out} exists, and is left as it is. Name another file with --out.")
    with collected() as notices, scratch_folder() as folder:
        store = RunStore(folder)
        plan = Plan(
            [Model.read(path, needs_rain=not wishes.rain) for path in dict.fromkeys(wishes.models)]
        )
        plan_rain(plan, wishes)
        plan_gauges(plan, wishes)
        plan_events(plan, wishes.warm_up)
        plan.parameters = shared_parameters(plan)
        as_given = find_repairs(plan, run_as_given(plan, store), store)
        _exclude_dead(plan, as_given)
        if not wishes.logger:
            find_snapshots(plan, as_given)
        low_flows = _compare_sizes(plan, as_given)
        plan.parameters += gauge_parameters(plan, low_flows) + zone_parameters(plan)
    write_whole(out, study_text(plan, out))
    return [*(notice.message for notice in merged(notices)), *plan.notes, *_summary(plan)]


def _exclude_dead(plan: Plan, as_given: dict[PlannedEvent, Batch]) -> None:
    """Those readings that only the model as given shows up. A run would leave them out anyway."""
    for gauge in plan.gauges:
        for record, storm in list(hydrographs(plan, gauge, as_given)):
            for span, why in dead_readings(storm, record.values.dropna()).items():
                record.exclude(span)
                plan.left_out[f"{gauge.name} {span}"] = why


def _compare_sizes(plan: Plan, as_given: dict[PlannedEvent, Batch]) -> dict[str, float]:
    """Note a doubtful unit or coarse rain. Return each gauge's base level, in the true unit."""
    low_flows = {}
    for gauge in plan.gauges:
        storms = [one for _, one in hydrographs(plan, gauge, as_given) if one.varies]
        if not storms:
            continue
        unit = gauge.records[0].entry["unit"]
        findings = *scale_findings(storms, unit), *coarse_rain(storms)
        plan.notes += [finding.notice.message for finding in findings]
        base = np.median([one.base(one.measured) for one in storms])
        peak = np.median([one.measured.max() for one in storms])
        noise = np.median([one.measured.dropna().diff().abs().median() for one in storms])
        if base > max(_LEAST_BASE_FLOW * peak, noise):
            low_flows[gauge.name] = float(base) / mismatch(storms, unit).factor
    return low_flows


def _summary(plan: Plan) -> list[str]:
    lines = []
    is_routed_throughout = any(event.storms and not event.warm_up for event in plan.events)
    if plan.storm_count > 1:
        between = ", and the weather between them" if is_routed_throughout else ""
        lines.append(f"The study fits {plan.storm_count} storms{between}.")
    if any(event.skipped for event in plan.events):
        lines.append(
            "To save time, the network is routed only around the storms. To route and fit the whole"
            " record, delete warm_up."
        )
    elif any(event.effort > _SLOW_RUN and event.storms for event in plan.events):
        lines.append(
            "The network is routed throughout, which is slow. If it always drains within some"
            ' hours, say so in the event, such as warm_up = "24h".'
        )
    count = len(plan.left_out) + sum(len(event.leave_out) for event in plan.events)
    if count:
        lines.append(f"Storms, periods or series that are left out: {count}. The study says why.")
    if any(gauge.logger.get("readings") == "means" for gauge in plan.gauges):
        lines.append(
            "The readings are taken as means over the logger's interval. If it stores snapshots,"
            " give --readings snapshots."
        )
    return lines
