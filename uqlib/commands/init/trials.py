"""The few engine runs that ``init`` makes, and their storms beside the measurements."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from uqlib.commands.init.plan import FileSeries, Plan, PlannedEvent, PlannedGauge
from uqlib.measurements.alignment import align, usual_step
from uqlib.runs.runner import Batch, Request, run_batches
from uqlib.runs.store import RunStore
from uqlib.screening.hydrograph import Hydrograph
from uqlib.screening.model import drains, in_steps, rain_above, square_metres
from uqlib.study.display import ProgressLine
from uqlib.swmm.simulator import SwmmSimulator

_BUDGET_AS_GIVEN = 120.0  # of effort
_LAGS = np.arange(0.5, -3.5, -0.5)  # of readings behind the model, in the logger's steps
_CLEARLY = 0.03  # of a squared correlation


def run_as_given(plan: Plan, store: RunStore) -> dict[PlannedEvent, Batch]:
    spent = np.cumsum([event.effort for event in plan.events])
    events = plan.events[: max(int(np.sum(spent <= _BUDGET_AS_GIVEN)), int(plan.is_measured))]
    if len(events) < len(plan.events):
        plan.notes.append("The runs are too slow to try every event here. `uqlib check` does.")
    batches = dict(zip(events, run_planned(plan, events, store, "Model as given"), strict=True))
    if failed := [event for event in events if not batches[event].ok[0]]:
        reason = batches[failed[0]].reasons[0]
        plan.notes.append(f"Event '{failed[0].name}' fails with the model as given: {reason}")
    for model in plan.models:
        if model.is_dynamic and not model.names("outfall"):
            plan.notes.append(
                f"{model.name} has no outfall, but the dynamic wave needs one. Add it."
            )
    return batches


def run_planned(
    plan: Plan,
    events: Sequence[PlannedEvent],
    store: RunStore,
    label: str,
    *,
    with_statistics: bool = False,
) -> list[Batch]:
    """One run of each event, which counts whatever its water balance."""
    requests = []
    for event in events:
        simulator = SwmmSimulator(
            event.model,
            [],
            plan.places,
            start=event.start,
            end=event.end,
            skipped=event.skipped,
            hotstart="ignore" if plan.why_cold else "use",
            continuity_limit=1e9,
        )
        simulator = simulator.with_statistics() if with_statistics else simulator
        requests.append(Request(simulator, pd.DataFrame(index=[0]), stop_early=False))
    with ProgressLine(label) as progress:
        return run_batches(requests, store, progress=progress)


def hydrographs(
    plan: Plan, gauge: PlannedGauge, as_given: dict[PlannedEvent, Batch]
) -> Iterator[tuple[FileSeries, Hydrograph]]:
    """Each storm at a gauge, with the record that has it."""
    for event, batch in as_given.items():
        if not gauge.records or not batch.ok[0] or gauge.name in event.leave_out:
            continue
        model = event.model
        run = batch.matrix(gauge.name).iloc[0]
        drain = drains(model, tuple(plan.places))[gauge.name]
        quantity = gauge.place.quantity
        unit = model.flow_unit if quantity == "flow" else model.length_unit
        area = square_metres(model, drain)
        for name, window in event.windows.items():
            modelled = run.loc[slice(*window)]
            record = gauge.record_for(*window)
            measured = pd.Series(align(record.values, modelled.index), modelled.index)
            rain = in_steps(rain_above(model, drain, *window), modelled.index)
            curves = measured, modelled, rain
            yield record, Hydrograph(name, gauge.name, quantity, unit, *curves, area)


def find_snapshots(plan: Plan, as_given: dict[PlannedEvent, Batch]) -> None:
    """Take readings as snapshots where a coarse logger keeps time with the model only as such.

    A mean lags the flow by half a step. If that lag is not in the readings, the fit would speed the
    catchment up to match, and so raise its peaks. A model that is over a step and a half late says
    nothing of the logger.
    """
    for gauge in plan.gauges:
        storms = [pair for pair in hydrographs(plan, gauge, as_given) if pair[1].varies]
        if not storms or gauge.records[0].values.attrs.keys() & {"readings", "stamp"}:
            continue
        centred = np.hstack([_at_lags(one, usual_step(record.values)) for record, one in storms])
        match = pd.DataFrame(centred[1:].T, columns=_LAGS).corrwith(pd.Series(centred[0]))
        match = match.fillna(0).clip(lower=0) ** 2
        if match[0] > match[0.5] + _CLEARLY and match.idxmax() >= -1.5:
            gauge.logger = {"readings": "snapshots"}
            plan.notes.append(
                f"The readings at {gauge.name} are taken as snapshots, since as means they would"
                " run ahead of the model. If the logger stores means, give --readings means, and"
                " --stamp start if that is where its stamps lie."
            )


def _at_lags(storm: Hydrograph, step: pd.Timedelta) -> np.ndarray:
    """A row of readings, and a row of the model for each lag. All have a mean of 0."""
    steps = np.arange(len(storm.modelled))
    lagged = [np.interp(steps - lag * (step / storm.step), steps, storm.modelled) for lag in _LAGS]
    rows = np.array([storm.measured, *lagged])[:, storm.seen]
    return rows - rows.mean(axis=1, keepdims=True)
