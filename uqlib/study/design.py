"""Running every event of a study as given, and over its design."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from uqlib.emulation.designs import latin_hypercube
from uqlib.emulation.inputs import MIN_RUNS, check_size
from uqlib.errors import InputError
from uqlib.inference import checks
from uqlib.inference.series import Series
from uqlib.notices import Notice, Warn
from uqlib.runs.runner import Batch, failure_cluster
from uqlib.runs.tables import write_design
from uqlib.study.event_series import (
    EventRuns,
    by_event,
    load_table,
    study_series,
    untouched_point,
)
from uqlib.study.folder import slug
from uqlib.study.records import Event, Study
from uqlib.study.settings import SETTINGS, resolve
from uqlib.study.survey import RunEvents, Screening, screen
from uqlib.study.unexplained import without_unexplained


def export_design(study: Study, path: Path) -> list[Path]:
    """Write the design as CSV: to `path`, or for several calibration events a file for each."""
    settings = resolve({}, study.settings, study.defaults)
    fitted = [event for event in study.events.values() if event.use == "calibration"]
    events = list({event.period.name or event.name: event.name for event in fitted}.values())
    paths = [path]
    if len(events) > 1:
        paths = [path.with_stem(f"{path.stem}_{slug(event)}") for event in events]
    if taken := [file for file in paths if file.exists()]:
        raise InputError(f"{taken[0]} exists, and is left as it is. Name another file with --out.")
    for event, file in zip(events, paths, strict=True):
        x = _usual_design(study, event, settings["runs"], settings["seed"])
        write_design(study.arguments(event, pd.DataFrame(x, columns=[*study.inputs(event)])), file)
    return paths


def size(runs: int | None) -> int:
    """Of a design. The setting is None in a study with a table, which is then used whole."""
    return runs or SETTINGS["runs"].default


def _usual_design(study: Study, event: str, runs: int | None, seed: int) -> np.ndarray:
    """It depends on the study alone, and never on the runs that a store happens to hold."""
    return latin_hypercube(study.inputs(event), size(runs), seed=seed, nested=True)


def screen_survey(study: Study, settings: Any, run: RunEvents, warn: Warn) -> Screening:
    """Run each event as given, and say what is suspect. What cannot be calibrated is refused.

    These single runs come first, so that a mistake shows before the long wait.
    """
    screening = screen(study, _run_as_given(study, run, warn), settings.runs)
    screening.refuse_misread()
    for one in screening.series:
        if one.event in study.designed:
            check_size(size(settings.runs), len(one.time))
    for notice in screening.notices:
        warn(notice)
    return screening


def run_design(
    study: Study,
    settings: Any,
    run: RunEvents,
    warn: Warn,
    designs: Mapping[str, np.ndarray] | None = None,
) -> tuple[dict[str, Series], pd.DataFrame]:
    """Every series of the study, and the table of the runs that failed.

    `designs` has the points of each of `study.designed`; by default those of ``uqlib design``.
    """
    runs = settings.runs
    if designs is None:
        designs = {name: _usual_design(study, name, runs, settings.seed) for name in study.designed}
    as_given = _run_as_given(study, run, warn)
    given = by_event(as_given, lambda batch: EventRuns.of(untouched_point(study), batch))
    points = {name: pd.DataFrame(x, columns=[*study.inputs(name)]) for name, x in designs.items()}
    batches = run(points, stop_early=True, label="Design", fitted_only=True)
    read = by_event(batches, lambda batch: EventRuns.of(pd.DataFrame(), batch))
    made = {}
    notices: list[Notice] = []
    for name, event in study.events.items():
        if name in batches:
            made[name] = replace(read[name], points=points[name])
        elif event.table:
            made[name] = load_table(study, event, runs)
            if (count := len(made[name].points)) < (runs or 0):
                message = f"its table has {count} runs, not the {runs} asked for."
                notices.append(Notice("table_short", message).about(name, f"Event '{name}'"))
    failures = []
    periods = {(study.events[name].period.name or name): own for name, own in made.items()}
    for name, own in periods.items():
        notices += _review(name, own)
        if not own.ok.all():
            failures.append(own.points.assign(event=name, reason=own.reasons)[~own.ok])
    series, _ = study_series(study, made, given, warn)
    series, *_ = without_unexplained(study, series)  # of which the screening has told
    for one in series:
        check_size(*one.y.shape)
        notices += _review_series(study, one)
    for notice in notices:
        warn(notice)
    failed = pd.concat(failures, ignore_index=True) if failures else pd.DataFrame()
    return {one.name: one for one in series}, failed


def _run_as_given(study: Study, run: RunEvents, warn: Warn) -> dict[str, Batch]:
    events = [event for event in study.events.values() if event.simulator]
    batches = run({event.name: untouched_point(study) for event in events}, label="Model as given")
    for event in {id(batches[event.name]): event for event in reversed(events)}.values():
        for notice in getattr(event.simulator, "notices", ()):
            is_filled = notice.code == "rain_filled"
            warn(notice.changed(events=_under_filled_rain(study, event)) if is_filled else notice)
        if reason := batches[event.name].reasons[0]:
            message = f"Event '{event.name}' fails with the model as given: {reason}"
            if event.use != "calibration":
                raise InputError(message)
            gist = "The model as given fails, so there are no scores from before the calibration."
            warn(Notice("model_fails_as_given", message, events=[event.name], gist=gist))
    return batches


def _under_filled_rain(study: Study, event: Event) -> list[str]:
    """The storms of an event's period in which a rain gage was out."""
    outages = event.simulator.model.rain_filled
    storms = {one.name: one.scored for one in study.periods[event.period] if one.window.is_storm}
    return [
        name
        for name, (first, last) in storms.items()
        if any(start < last and end > first for start, end in outages)
    ]


def _review_series(study: Study, one: Series) -> Iterator[Notice]:
    if len(one.y):
        yield from checks.reach(one)
    elif one.use != "calibration" and not study.has_measurements:
        gist = "No calibration event has measurements, so nothing is predicted"
        message = f"{gist} for '{one.event}'."
        yield Notice("measurements", message, events=[one.event], gist=f"{gist}.")


def _review(event: str, runs: EventRuns) -> Iterator[Notice]:
    good = runs.ok.sum()
    if good <= MIN_RUNS:
        raise InputError(
            f"Event '{event}' has {good} good runs, but an emulator needs"
            f" {MIN_RUNS}, and more to be tested on. Raise 'runs', or add to the table."
        )
    if reasons := list(filter(None, runs.reasons)):
        yield Notice(
            "runs_failed",
            f"{len(reasons)} of {len(runs.reasons)} runs of event '{event}' failed and are left"
            f" out. The first reason: {reasons[0]}",
            events=[event],
            gist="Some runs of the design failed and are left out. Notebook 01 lists the reasons.",
        )
    if cluster := failure_cluster(runs.points, runs.ok):
        gist = "Failed runs gather in one part of the ranges, where the emulator cannot be trusted."
        yield Notice("failures_cluster", f"Event '{event}': {cluster}", events=[event], gist=gist)
