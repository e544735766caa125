"""``uqlib check``: a few runs that screen a survey, and show what would spoil the long one."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import cpu_count

from uqlib import plots
from uqlib.commands import probing
from uqlib.errors import InputError
from uqlib.files import replacing, scratch_folder
from uqlib.inference.series import Series, by_gauge, never_change
from uqlib.notices import Notice, merged
from uqlib.runs.runner import Batch, Request
from uqlib.runs.store import RunStore
from uqlib.study.calibrating import DRAWS_WHERE_FITTED
from uqlib.study.definition.options import simulator_of, simulators_of
from uqlib.study.definition.overflows import unused_monitors, watched_periods
from uqlib.study.event_series import untouched_point
from uqlib.study.records import Study
from uqlib.study.refusals import refuse_settings
from uqlib.study.running import Runner
from uqlib.study.settings import SETTINGS, resolve
from uqlib.study.storm_factors import with_storm_factors
from uqlib.study.survey import MOST_GAGES, Screening, screen
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import listed

_MOST_LEFT_OUT = 3  # for one reason
_MOST_ROWS = 400  # of the figure
_RUNS_OF_A_SEARCH = 5  # for each draw
_STEPS_OF_A_DESCENT = 6  # as a rule; each takes a run for each parameter, and three more
_MAKER = "uqlib check"  # stands in the figure's file, so that only its own is ever replaced
# Seconds that the notebooks take apart from the engine, on two cores, without and with calibration.
_FOR_ANY_STUDY = {False: 15, True: 35}
_FOR_EACH_FITTED_SERIES = {False: 1, True: 5}


def check_study(study: Study, out: Path) -> Iterator[str]:
    """Yield findings line by line; raise `InputError` if the study cannot run.

    The runs are not kept. The figure goes to the folder `out`.
    """
    settings = resolve({}, study.settings, study.defaults)
    refuse_settings(study, settings)
    with scratch_folder() as folder:
        run = Runner(study, SimpleNamespace(**settings | {"scheduler": None}), RunStore(folder))
        events = [name for name, event in study.events.items() if event.simulator]
        given = run.events(dict.fromkeys(events, untouched_point(study)), label="Model as given")
        screening = screen(study, given, settings["runs"])
        series = screening.series
        if not series:
            _refuse_failures(given)
        yield from _table_lines(screening)
        yield from _about_tables(study, series)
        yield from _gauge_lines(study, screening.table)
        yield from _left_out_lines(screening.left_out)
        notices = [
            notice
            for notice in screening.notices
            if notice.code != "data_left_out" and notice not in screening.misread
        ]
        notices += _about_simulators(study, given)
        _try_options(study, given, run)
        notices += [*probing.clipping(study), *unused_monitors(study)]
        trials = probing.probe(study, series, given, run, notices.append)
    yield from (notice.line for notice in merged(notices))
    yield _save_figure(screening.table, series, out)
    _refuse_failures(given)
    screening.refuse_misread()
    _refuse_dead_meters(series)
    if not study.has_measurements:
        yield "There are no measurements, so the study ends with the sensitivities."
    yield f"The study can run. {_expected_duration(study, settings, series, given, trials)}"


def _refuse_dead_meters(series: Sequence[Series]) -> None:
    fitted = [s for s in series if s.use == "calibration" and s.is_measured]
    if fitted and never_change(fitted):
        raise InputError(
            f"There is nothing to calibrate on: the measurements at {listed(by_gauge(fitted))}"
            " never change. Check the column and the events' times, or add another storm."
        )


def _try_options(study: Study, given: Mapping[str, Batch], run: Runner) -> None:
    """Refuse an option that fails in a design storm which the model itself gets through."""
    for event in study.events.values():
        if not study.options or event.use != "prediction" or not given[event.name].ok[0]:
            continue
        for option in study.options.values():
            if option.search:  # it must be built at the bottom of its range, and runs at the top
                simulator_of(study, event, replace(option, size=option.search.low))
        simulators = simulators_of(study, event)
        point = study.arguments(event.name, untouched_point(study))
        requests = [Request(simulators[name], point, stop_early=False) for name in study.options]
        for name, batch in zip(study.options, run.requests(requests, "Options"), strict=True):
            if not batch.ok[0]:
                raise InputError(f"The option '{name}' fails in '{event.name}': {batch.reasons[0]}")


def _refuse_failures(given: Mapping[str, Batch]) -> None:
    failed = [name for name, batch in given.items() if not batch.ok[0]]
    if not failed:
        return
    message = f"Event '{failed[0]}' fails with the model as given: {given[failed[0]].reasons[0]}"
    if len(failed) > 1:
        message += f"\nThese fail too: {'; '.join(failed[1:])}."
    if "continuity_limit" in message:
        message += "\nTo go on as it is, raise continuity_limit at the top of the study file."
    raise InputError(message)


def _about_tables(study: Study, series: Sequence[Series]) -> Iterator[str]:
    good = {s.event: len(s.y) for s in series if study.events[s.event].table}
    yield from (
        f"Event '{event}' has {count} good runs in its table." for event, count in good.items()
    )


def _about_simulators(study: Study, given: Mapping[str, Batch]) -> Iterator[Notice]:
    warnings = []
    for name, batch in given.items():
        if isinstance(simulator := study.events[name].simulator, SwmmSimulator):
            yield from simulator.notices
        if run := batch.results[0]:
            warnings += run.warnings
    yield from (Notice("model", line) for line in grouped(list(dict.fromkeys(warnings))))


def grouped(messages: list[str]) -> Iterator[str]:
    """The engine's warnings, with one line for each kind, and any others as they are."""
    kinds: dict[str, list[str]] = {}
    for message in messages:
        code = re.match(r"WARNING \d+", message)
        kinds.setdefault(code[0] if code else message, []).append(message)
    for first, *others in kinds.values():
        more = f" (and {len(others)} more of this kind)" if others else ""
        yield re.sub("^WARNING", "SWMM's warning", first) + more


def _table_lines(screening: Screening) -> Iterator[str]:
    columns = []
    for heading, cells in screening.readable.items():
        texts = [str(heading), *cells]
        align = str.ljust if heading in ("event", "gauge", "findings") else str.rjust
        width = max(map(len, texts))
        columns.append([align(text, width) for text in texts])
    yield from ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
    gages = [name[len("rain[") : -1] for name in screening.table.filter(regex=r"^rain\[")]
    by_gage = f" (by gage: {'/'.join(gages)})" if 1 < len(gages) <= MOST_GAGES else ""
    yield (
        f"Rain is in mm{by_gage}, followed by its peak intensity and its duration. Runoff is the"
        " share of it that was measured, and lag its delay in minutes. NSE, peak and volume are"
        " those of the model as given."
    )
    yield ""


def _gauge_lines(study: Study, table: pd.DataFrame) -> Iterator[str]:
    """How well the model as given does at each gauge, and what it is compared with."""
    scored = table.dropna(subset="nse").sort_values("use", kind="stable")
    for (gauge, use), rows in scored.groupby(["gauge", "use"], sort=False):
        median = rows[["nse", "kge", "peak_error", "volume_error"]].median()
        over = f" (medians of {len(rows)} events)" if len(rows) > 1 else ""
        known = median[["peak_error", "volume_error"]].dropna()
        errors = "".join(f", {k.removesuffix('_error')} {v:+z.0%}" for k, v in known.items())
        efficiencies = ", ".join(
            f"{name.upper()} {value:.3f}" for name, value in median[["nse", "kge"]].dropna().items()
        )
        yield f"{gauge}, {use}: as given, {efficiencies}{errors}{over}"
    means = {g: m.means for e in study.events.values() for g, m in e.measured.items()}
    if snapshots := [gauge for gauge, how in means.items() if not how]:
        yield (
            f"The readings at {', '.join(snapshots)} are taken as snapshots. If a logger stores the"
            ' mean over each interval, write readings = "means" for its gauge, or'
            " calibration takes the logger's smoothing for the catchment's."
        )
    for stamp in dict.fromkeys(how.stamp for how in means.values() if how):
        gauges = [gauge for gauge, how in means.items() if how and how.stamp == stamp]
        yield (
            f"The readings at {', '.join(gauges)} are taken as means, each stamped at the {stamp}"
            " of its interval, and are compared with the model's means over the same time."
        )
    for place in getattr(next(iter(study.events.values())).simulator, "gauges", ()):
        if place.reverse:
            yield (
                f"At {place.name}, the link {place.link} is drawn against the flow, and"
                " reverse = true turns its sign."
            )


def _left_out_lines(left_out: pd.DataFrame) -> Iterator[str]:
    for why, rows in left_out.groupby("why", sort=False):
        told = "; ".join(rows["what"][:_MOST_LEFT_OUT])
        if len(rows) > _MOST_LEFT_OUT:
            told += f"; and {len(rows) - _MOST_LEFT_OUT} more"
        yield f"Left out: {told}. {why}"


def _save_figure(table: pd.DataFrame, series: Sequence[Series], out: Path) -> str:
    """Draw the screening, and say where it is."""
    figure = plots.screening(table[:_MOST_ROWS], {s.name: s for s in series})[0].figure
    paths = (out / ("check.png" if n == 1 else f"check_{n}.png") for n in itertools.count(1))
    path = next(path for path in paths if not path.exists() or _is_ours(path))
    try:
        with replacing(path) as scratch:
            figure.savefig(scratch, format="png", dpi=130, metadata={"Software": _MAKER})
    except OSError as error:
        return f"Warning: the figure could not be saved as {path}: {error.strerror}. Use --out."
    finally:
        plt.close(figure)
    return f"Figure: {path}" + (
        f" (the first {_MOST_ROWS} rows)" if len(table) > _MOST_ROWS else ""
    )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Software\0{_MAKER}".encode() in file.read(200)


def _expected_duration(
    study: Study,
    settings: Mapping[str, Any],
    series: Sequence[Series],
    given: Mapping[str, Batch],
    trials: Mapping[str, list[float]],
) -> str:
    """`trials` has the seconds of further runs of some events, which need not start the engine."""
    workers = settings["workers"] or cpu_count()
    calibrates = study.has_measurements
    runs = {"calibration": settings["runs"] or SETTINGS["runs"].default}
    if calibrates:
        runs["calibration"] += settings["refine_runs"]
        runs["validation"] = runs["prediction"] = settings["draws"]
    if calibrates and settings["error_model"] == "storms":  # its bands are the engine's runs too
        descent = _STEPS_OF_A_DESCENT * (len(study.parameters) + 3)
        runs["calibration"] += descent + min(settings["draws"], DRAWS_WHERE_FITTED)
    seconds = {event: batch.seconds[0] for event, batch in given.items()}
    seconds |= {event: float(np.mean(more)) for event, more in trials.items() if more}
    networks = 1 + sum(_RUNS_OF_A_SEARCH if one.search else 1 for one in study.options.values())
    counts = {}
    for events in study.periods.values():  # its events of one use share their runs
        for use, name in {event.use: event.name for event in events}.items():
            if name in seconds:
                counts[name] = runs.get(use, 0) * (networks if use == "prediction" else 1)
    if any(event.use == "prediction" for event in study.events.values()):
        for name in watched_periods(study):  # run once more at each draw, for the monitor
            counts[name] = counts.get(name, 0) + runs.get("prediction", 0)
    engine = sum(seconds[event] * count for event, count in counts.items()) / workers
    emulated = (
        with_storm_factors(study) if settings["error_model"] == "storms" else study
    ).designed
    fitted = sum(s.event in emulated or bool(len(s.y)) for s in series)
    rest = _FOR_ANY_STUDY[calibrates] + _FOR_EACH_FITTED_SERIES[calibrates] * fitted
    text = f"Expect about {_spoken(engine + rest)}"
    if total := sum(counts.values()):
        each = engine * workers / total
        text += f", with {total:,} engine runs of {each:.2g} s on average, {workers} at a time"
    return f"{text}."


def _spoken(seconds: float) -> str:
    minutes = math.ceil(seconds / 60)
    if minutes >= 120:
        return f"{minutes / 60:.1f} hours"
    return "1 minute" if minutes <= 1 else f"{minutes} minutes"
