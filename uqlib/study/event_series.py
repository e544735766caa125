"""Lining an event's runs up with its measurements."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from uqlib.errors import InputError, suggest
from uqlib.inference.series import Series
from uqlib.notices import Warn, collected
from uqlib.runs.runner import Batch
from uqlib.screening.faults import Originals, Span, dead_readings, without
from uqlib.screening.hydrograph import Hydrograph
from uqlib.screening.model import drains, in_steps, rain_above, rain_in_mm, square_metres
from uqlib.screening.rain import NO_RAIN, under_gaps
from uqlib.study.records import Event, LeftOut, Measured, Study, StudyGauge
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import listed


@dataclass(frozen=True)
class EventRuns:
    """Some runs of one event, from a simulator or from a table. Outputs are (good runs, times)."""

    points: pd.DataFrame  # of all runs
    reasons: list[str]  # for each, why it failed; empty if it did not
    outputs: dict[str, pd.DataFrame]  # by gauge
    rain: pd.DataFrame | None = None

    @classmethod
    def of(cls, points: pd.DataFrame, batch: Batch) -> "EventRuns":
        outputs = {gauge: batch.matrix(gauge) for gauge in batch.gauges}
        return cls(points, batch.reasons, outputs, batch.rain)

    @property
    def ok(self) -> np.ndarray:
        return np.array([not reason for reason in self.reasons], bool)


NO_RUNS = EventRuns(pd.DataFrame(), [], {})


def by_event(batches: Mapping[str, Any], read: Callable[[Any], EventRuns]) -> dict[str, EventRuns]:
    """Each event's runs. Those that several events share are read once."""
    distinct = {id(batch): batch for batch in batches.values()}
    runs = {key: read(batch) for key, batch in distinct.items()}
    return {name: runs[id(batch)] for name, batch in batches.items()}


def given_point(study: Study) -> pd.DataFrame:
    """The model as given, as a table of one point."""
    return pd.DataFrame([{p.name: p.given for p in study.parameters.values()}])


def untouched_point(study: Study) -> pd.DataFrame:
    """The point that runs the model exactly as given. It lacks any parameter that cannot."""
    return given_point(study)[[p.name for p in study.parameters.values() if p.keeps_model]]


def load_table(study: Study, event: Event, runs: int | None) -> EventRuns:
    """The first runs of an event's table."""
    if event.table is None or not event.table.files[0].is_file():
        raise InputError(
            f"Event '{event.name}': its table of runs does not exist yet. Export a design with"
            " `uqlib design`, run it, and save the table where the study file says."
        )
    x, outputs = event.table.read()
    x = x.iloc[:runs].rename(columns=study.parameter_names(event.name))
    x = x[list(study.inputs(event.name))]
    for name, values in x.items():
        p = study.parameters[str(name)]
        slack = 1e-6 * (p.high - p.low)  # for the rounding of a text file
        if not values.between(p.low - slack, p.high + slack).all():
            raise InputError(
                f"{event.table.files[0]}: {name} runs from {values.min():g} to {values.max():g},"
                f" outside its range [{p.low:g}, {p.high:g}]. Widen the range in the study file."
            )
        x[name] = values.clip(p.low, p.high)
    ok = np.all([np.isfinite(y.iloc[:runs]).all(axis=1) for y in outputs.values()], axis=0)
    reasons = ["" if fine else "its row of the table has missing values" for fine in ok]
    good = {name: y.iloc[:runs][ok] for name, y in outputs.items()}
    return EventRuns(x, reasons, good, event.table.rain)


def study_series(
    study: Study, designs: Mapping[str, EventRuns], given: Mapping[str, EventRuns], warn: Warn
) -> tuple[list[Series], list[LeftOut]]:
    """The series of each event that has runs, and the readings that are left out of them.

    Those are the dead ones, and in a validation event any that a calibration event fits.
    """
    series = []
    left_out: list[LeftOut] = []
    for name, event in study.events.items():
        design, as_given = designs.get(name, NO_RUNS), given.get(name, NO_RUNS)
        if design.outputs or as_given.outputs:
            for s in _unmeasured_series(study, event, design, as_given):
                with collected() as notices:
                    series.append(_with_measurements(event, s, left_out))
                for notice in notices:
                    warn(notice)
    scored = {name for name, event in study.events.items() if event.use != "prediction"}
    if scored <= {s.event for s in series}:
        _require_measurements(study, series, left_out)
    series = [s for s in series if study.events[s.event].window.is_storm or s.is_measured]
    if any(s.use == "validation" for s in series):
        fitted = _Fitted(study, series)
        series = [fitted.unseen_part(s, left_out) if s.use == "validation" else s for s in series]
    return series, left_out


def _unmeasured_series(
    study: Study, event: Event, design: EventRuns, given: EventRuns
) -> list[Series]:
    outputs = given.outputs | design.outputs
    needed = (*study.fitted.gauges, *event.measured)
    if missing := [name for name in needed if name not in outputs]:
        advice = suggest(missing[0], outputs)
        raise InputError(f"Event '{event.name}': the runs have no series '{missing[0]}'. {advice}")
    units = getattr(event.simulator, "units", {})
    rain = design.rain if given.rain is None else given.rain
    model = getattr(event.simulator, "model", None)
    series = []
    for gauge in study.gauges.values() or map(StudyGauge, outputs):
        if gauge.name not in outputs:  # only the run as given would have read it, and that failed
            continue
        own = design if gauge.name in design.outputs else NO_RUNS
        time = _scored(event, outputs[gauge.name].columns)
        series.append(
            Series(
                event=event.name,
                gauge=gauge.name,
                use=event.use,
                quantity=gauge.quantity,
                unit=units.get(gauge.name, gauge.unit),
                time=time,
                time_unit="min" if isinstance(time, pd.DatetimeIndex) else study.time_unit,
                x=own.points[own.ok].reset_index(drop=True),
                y=on_times(design.outputs.get(gauge.name, pd.DataFrame()), time),
                observed=np.full(len(time), np.nan),
                as_given=_first(given.outputs.get(gauge.name), time),
                rain=_first(rain, time),
                rain_unit=model.rain_unit if model else "mm/h",
                synthetic=study.synthetic,
                is_storm=event.window.is_storm,
            )
        )
    return series


def on_times(runs: pd.DataFrame, time: pd.Index) -> np.ndarray:
    """Runs as a (runs, times) array at some of their times."""
    return runs.reindex(columns=time).to_numpy(dtype=float)


def _first(runs: pd.DataFrame | None, time: pd.Index) -> np.ndarray:
    return np.full(len(time), np.nan) if runs is None else on_times(runs.iloc[:1], time)[0]


def _scored(event: Event, time: pd.Index) -> pd.Index:
    dated = isinstance(time, pd.DatetimeIndex)
    ends = [moment for moment in (event.window.first, event.window.last) if moment is not None]
    if any(isinstance(moment, datetime) != dated for moment in ends):
        kind = "dates" if dated else "numbers"
        raise InputError(f"Event '{event.name}': its times must be {kind}, as those of its runs.")
    first = time[0] if event.window.first is None else event.window.first
    last = time[-1] if event.window.last is None else event.window.last
    scored = time[(time >= first) & (time <= last)]
    if scored.empty:
        raise InputError(
            f"Event '{event.name}': nothing lies between score_from and end."
            f" Its runs go from {time[0]} to {time[-1]}."
        )
    return scored


def _with_measurements(event: Event, s: Series, left_out: list[LeftOut]) -> Series:
    if s.gauge not in event.measured:
        return s
    measured = event.measured[s.gauge]
    measured.read()  # an error in the file is no matter of one event's
    try:
        observed = measured.on(s.time)
    except InputError as error:
        raise InputError(f"Event '{event.name}', gauge '{s.gauge}': {error}") from None
    if not np.isfinite(observed).any() and not measured.of_gauge:
        raise _missed(event, s.gauge, s.time)
    dead = {} if measured.trusted else dead_readings(hydrograph(event, s), measured.readings)
    left_out += [LeftOut(f"{s.gauge} {span}", why, s.event, s.gauge) for span, why in dead.items()]
    values = pd.Series(measured.on(s.time, dead) if dead else observed, s.time)
    if isinstance(event.simulator, SwmmSimulator):
        spans = list(under_gaps(event.simulator.model, s.time[0], s.time[-1]))
        lost = [span for span in spans if values.loc[span.first : span.last].count()]
        left_out += [LeftOut(f"{s.gauge} {span}", NO_RAIN, s.event, s.gauge) for span in lost]
        values = without(values, lost)
    return replace(s, observed=values.to_numpy(copy=True))


def scored_span(event: Event) -> Span:
    """Of a SWMM event. It begins before the first report, unless the window says otherwise."""
    draft = event.simulator.draft
    first = max(event.window.first or draft.report_start, draft.report_start)
    return Span(first, min(event.window.last or draft.end, draft.end))


def hydrograph(event: Event, s: Series) -> Hydrograph:
    """A series as the screening sees it. Without a run as given, its most central run stands in."""
    area = 0.0
    if isinstance(event.simulator, SwmmSimulator):
        model = event.simulator.model
        drain = drains(model, event.simulator.gauges)[s.gauge]
        area = square_metres(model, drain)
        rain = in_steps(rain_above(model, drain, *scored_span(event)), s.time)
    else:
        hours = np.gradient(s.elapsed) / 60 if s.time_unit == "min" and len(s.time) > 1 else np.nan
        rain = pd.Series(s.rain * hours, s.time)
    modelled = s.as_given
    if len(s.y) and np.isnan(modelled).all():
        modelled = s.y[np.abs(s.y - s.y.mean(axis=0)).sum(axis=1).argmin()]
    curves = pd.Series(s.observed, s.time), pd.Series(modelled, s.time), rain
    return Hydrograph(s.event, s.gauge, s.quantity, s.unit, *curves, area)


class _Fitted:
    """The readings that a study fits, which never count as validation."""

    def __init__(self, study: Study, series: Sequence[Series]) -> None:
        self._study = study
        self._series = {s.name: s for s in series if s.use == "calibration" and s.is_measured}
        self._originals = Originals({name: self._readings(s) for name, s in self._series.items()})

    def unseen_part(self, s: Series, left_out: list[LeftOut]) -> Series:
        """A validation series without them. If they are most of it, or its peak, it is refused."""
        if not s.is_measured:
            return s
        is_seen = np.zeros(len(s.time), bool)
        told = []
        for other, is_shared in self._shared(s):
            is_shared &= np.isfinite(s.observed) & ~is_seen
            if is_shared.any():
                is_seen |= is_shared
                span = Span(*s.time[is_shared][[0, -1]])
                told.append(f"those {span} in '{other.event}' (gauge '{other.gauge}')")
                why = "A calibration event fits these readings, so they do not count as validation."
                left_out.append(LeftOut(f"{s.gauge} {span}", why, s.event, s.gauge))
        unseen = np.where(is_seen, np.nan, s.observed)
        is_mostly_seen = is_seen.sum() > np.isfinite(unseen).sum()
        is_edge = is_seen.sum() <= 2  # where two windows meet
        if is_mostly_seen or (np.nanmax(unseen) < s.peak and not is_edge):
            raise InputError(
                f"Event '{s.event}' is no validation, since its readings at '{s.gauge}' are fitted:"
                f" {listed(told)}. Give it a storm of its own, or set score_from and end so"
                " that the events do not overlap."
            )
        return replace(s, observed=unseen)

    def _shared(self, s: Series) -> Iterator[tuple[Series, np.ndarray]]:
        """Each fitted series that has readings of this one, and at which of its times."""
        elsewhere = []
        for name, other in self._series.items():
            is_same_record = self._measured(other).fingerprint == self._measured(s).fingerprint
            if is_same_record or self._is_same_water(s, other):
                yield other, _is_near(s, other)
            if not is_same_record:
                elsewhere.append(name)
        for name, span in self._originals.copies_in(self._readings(s), elsewhere).items():
            yield self._series[name], (s.time >= span.first) & (s.time <= span.last)

    def _is_same_water(self, s: Series, other: Series) -> bool:
        """One place under one rain. Models of different storms often bear the same dates."""
        if not all(isinstance(one.time, pd.DatetimeIndex) for one in (s, other)):
            return False
        first, last = max(s.time[0], other.time[0]), min(s.time[-1], other.time[-1])
        if first > last or self._place(s) != self._place(other):
            return False
        simulators = [self._study.events[one.event].simulator for one in (s, other)]
        if not isinstance(simulators[0], SwmmSimulator):
            return simulators[0].fingerprint == getattr(simulators[1], "fingerprint", None)
        ours, theirs = (rain_in_mm(one.model, first, last).sum().sum() for one in simulators)
        return bool(np.isclose(ours, theirs, rtol=0.02))

    def _place(self, s: Series) -> Any:
        place = getattr(self._study.events[s.event].simulator, "places", {}).get(s.gauge)
        return (place.kind, place.token, place.quantity) if place else s.gauge

    def _measured(self, s: Series) -> Measured:
        return self._study.events[s.event].measured[s.gauge]

    def _readings(self, s: Series) -> pd.Series:
        return self._measured(s).readings.loc[s.time[0] : s.time[-1]]


def _is_near(s: Series, other: Series) -> np.ndarray:
    """Which times of a series lie less than a step from a measurement of another."""
    ours, theirs = s.time.to_numpy(), other.time.to_numpy()[np.isfinite(other.observed)]
    steps = [np.median(np.diff(times)) for times in (ours, theirs) if len(times) > 1]
    if not steps:
        return np.isin(ours, theirs)
    reach = 0.99 * max(steps)
    return np.searchsorted(theirs, ours + reach) > np.searchsorted(theirs, ours - reach)


def _require_measurements(study: Study, series: Sequence[Series], left_out: list[LeftOut]) -> None:
    """A gauge's file may miss some events, but there must be something left to calibrate to."""
    expected = [
        s for s in series if s.use == "calibration" and s.gauge in study.events[s.event].measured
    ]
    if expected and not any(s.is_measured for s in expected):
        first = expected[0]
        if lost := [one.what for one in left_out if one.why == NO_RAIN]:
            raise InputError(
                f"Nothing is left to calibrate on: {listed(lost)}. {NO_RAIN} Add that rain, or"
                " choose other storms."
            )
        raise _missed(study.events[first.event], first.gauge, first.time)


def _missed(event: Event, gauge: str, time: pd.Index) -> InputError:
    measured = event.measured[gauge]
    stamps = measured.read().index
    return InputError(
        f"Event '{event.name}', gauge '{gauge}': no measurement falls in the scored window,"
        f" {time[0]} to {time[-1]}. {measured.source} goes from {stamps.min()} to {stamps.max()}."
        " Correct the event's times, or the file's start, dayfirst, clock_offset or exclude."
    )
