"""Screening a study's measurements and its model as given, for ``check`` and notebook 01."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.inference import checks
from uqlib.inference.scorecard import run_scores
from uqlib.inference.series import Series, by_gauge
from uqlib.notices import Notice, Warn, collected
from uqlib.runs.results import Batch, Result
from uqlib.screening import findings as rules
from uqlib.screening import model as of_model
from uqlib.screening.faults import Span
from uqlib.screening.hydrograph import Finding, Hydrograph, in_storms
from uqlib.screening.rain import NO_RAIN
from uqlib.study.event_series import (
    EventRuns,
    by_event,
    hydrograph,
    load_table,
    on_times,
    scored_span,
    study_series,
    untouched_point,
)
from uqlib.study.records import Event, LeftOut, Study
from uqlib.study.unexplained import without_unexplained
from uqlib.swmm.differences import model_differences
from uqlib.swmm.simulator import SwmmSimulator

# These are about a survey as a whole, and would only hide the findings on single storms.
_OF_SURVEY = ("rain_coarse", "seasonal_drift", "clock_suspect", "continuity")
# These depend on the parameters, so what the client is told is of the calibrated model.
OF_MODEL = (
    *("model_loses_water", "continuity", "seasonal_drift", "base_level", "clock_suspect"),
    *("size_mismatch", "model_dry", "window_cut"),
)
CALIBRATED = "After calibration: "  # before those, when they are of the calibrated model
RunEvents = Callable[..., dict[str, Batch]]  # at each event's points, as `Runner.events`
_IN_TABLE = {"measurements": "flat_line"}
_SCORES = ("nse", "kge", "peak_error", "volume_error")
_COLUMNS = (
    *("event", "gauge", "use", "rain", "intensity", "duration", "runoff_coefficient", "lag"),
    *("gaps", *_SCORES, "flooding_loss", "continuity", "findings"),
)
MOST_GAGES = 10  # whose rain the table shows one by one
_SHOWN = {  # the heading and the format
    "intensity": ("mm/h", ".0f"),
    "duration": ("hours", ".1f"),
    "runoff_coefficient": ("runoff", ".2f"),
    "lag": ("lag", ".0f"),
    "gaps": ("gaps", ".0%"),
    "nse": ("NSE", "z.2f"),
    "peak_error": ("peak", "+z.0%"),
    "volume_error": ("volume", "+z.0%"),
}


@dataclass(frozen=True)
class Screening:
    """What a survey holds, and what is suspect in it. docs/own-model.md describes the tables."""

    series: list[Series]  # with the runs as given, and no design
    table: pd.DataFrame  # a row for each storm and gauge
    notices: list[Notice]
    left_out: pd.DataFrame  # what, why, event and gauge
    misread: list[Notice]  # on gauges whose unit or direction is wrong

    def refuse_misread(self) -> None:
        """No fit to such a gauge means anything."""
        if self.misread:
            raise InputError(
                f"{' '.join(notice.message for notice in self.misread)} If the measurements are"
                " right as they are, add trusted = true to them."
            )

    @property
    def readable(self) -> pd.DataFrame:
        """The table as short texts, without the columns that say nothing."""

        def formatted(form: str) -> Callable[[float], str]:
            return lambda value: format(value, form) if np.isfinite(value) else ""

        table = self.table
        shown = table[["event", "gauge"]].copy()
        shown["use"] = table["use"].str[:3]
        shown["rain"] = table["rain"].map(formatted(".1f"))
        by_gage = table.filter(regex=r"^rain\[")
        if by_gage.shape[1] > 1:
            shown["by gage"] = [_by_gage(depths.dropna()) for _, depths in by_gage.iterrows()]
        for name, (heading, form) in _SHOWN.items():
            shown[heading] = table[name].map(formatted(form))
        shown["findings"] = table["findings"].str.replace("_", " ")
        return shown.loc[:, (shown != "").any()]


def _by_gage(depths: pd.Series) -> str:
    if len(depths) > MOST_GAGES:
        return f"{depths.min():.0f} to {depths.max():.0f}"
    return "/".join(f"{depth:.0f}" for depth in depths)


def screen(study: Study, batches: Mapping[str, Batch], table_runs: int | None = None) -> Screening:
    """`batches` has the run as given of each event with a simulator, even if it does not count.

    Of an event's table, the first `table_runs` serve.
    """
    given = {name: batch.results[0] for name, batch in batches.items() if batch.results[0]}
    tables = {name: load_table(study, e, table_runs) for name, e in study.events.items() if e.table}
    notices: list[Notice] = []
    as_runs = by_event(given, _as_runs)
    all_series, dropped = study_series(study, tables, as_runs, notices.append)
    series = [
        s for s in all_series if s.use != "prediction" and study.events[s.event].window.is_storm
    ]
    storms = {s.name: hydrograph(study.events[s.event], s) for s in series}
    counted, unexplained, findings = without_unexplained(study, all_series)
    of_swmm = [e for e in _swmm_events(study) if e.name in given]
    by_gage = {
        e.name: of_model.rain_in_mm(e.simulator.model, *scored_span(e)).sum() for e in of_swmm
    }

    with collected():  # the readers have had their say
        findings += _gap_findings(study, storms.values(), dropped)
        findings += _gauge_findings(study, _measured_storms(study, counted))
    is_dry = {
        (f.gauge, e) for f in findings if f.notice.code == "dry_event" for e in f.notice.events
    }
    for s in series:
        if (s.gauge, s.event) not in is_dry:
            findings += [Finding(s.gauge, notice) for notice in checks.dead_gauge(s)]
    findings += _water_findings(study, _by_period(study, given))
    if study.has_measurements:
        findings = [Finding(gauge, _for_modeller(notice)) for gauge, notice in findings]

    left_out = [*study.left_out, *_missing(study, series, dropped), *dropped, *unexplained]
    rows = [
        _row(study.events[s.event], s, storms[s.name], by_gage.get(s.event), given.get(s.event))
        | {"findings": _codes(s, findings)}
        for s in series
    ]
    notices += [finding.notice for finding in findings]
    return Screening(
        counted,
        pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(_COLUMNS)),
        [*notices, *_different_models(study), *_left_out_notices(left_out)],
        pd.DataFrame(map(asdict, left_out), columns=["what", "why", "event", "gauge"]),
        [finding.notice for finding in findings if _is_misread(study, finding)],
    )


def review_calibrated(
    study: Study, series: Iterable[Series], best: pd.Series, run: RunEvents, warn: Warn
) -> pd.DataFrame:
    """Screen the model at `best` as the one as given was, and return both their water balances."""

    def results(point: pd.DataFrame) -> dict[str, Result]:
        batches = run({event.name: point for event in _swmm_events(study)})
        return {name: batch.results[0] for name, batch in batches.items() if batch.results[0]}

    calibrated = results(best.to_frame().T)
    curves = by_event(calibrated, _as_runs)
    at_best = [
        replace(s, as_given=on_times(curves[s.event].outputs[s.gauge], s.time)[0])
        for s in series
        if s.event in curves
    ]
    before = _by_period(study, results(untouched_point(study)))
    after = _by_period(study, calibrated)
    with collected():
        findings = [*_gauge_findings(study, _measured_storms(study, at_best))]
    for _, notice in (*findings, *_water_findings(study, after)):
        if notice.code in OF_MODEL:
            message, gist = (CALIBRATED + text for text in (notice.message, notice.gist))
            warn(notice.changed(message=message, gist=gist))
    rows = [
        (name, *map(_flooding_loss, runs), *map(_continuity_error, runs))
        for name, runs in ((name, (before.get(name), one)) for name, one in after.items())
    ]
    columns = ["event", "lost_before", "lost", "continuity_before", "continuity"]
    return pd.DataFrame(rows, columns=columns)


def _for_modeller(notice: Notice) -> Notice:
    return notice.changed(audience="modeller") if notice.code in OF_MODEL else notice


def _by_period(study: Study, runs: Mapping[str, Result]) -> dict[str, Result]:
    events = [event for event in _swmm_events(study) if event.name in runs]
    return {event.period.name or event.name: runs[event.name] for event in events}


def _water_findings(study: Study, runs: Mapping[str, Result]) -> Iterator[Finding]:
    if not study.flooding_seen:
        yield from of_model.lost_water({name: _flooding_loss(run) for name, run in runs.items()})
    yield from of_model.poor_balance({name: _continuity_error(run) for name, run in runs.items()})


def _measured_storms(study: Study, series: Iterable[Series]) -> dict[str, list[Hydrograph]]:
    storms = by_gauge(s for s in series if s.is_measured and s.is_storm)
    return {
        gauge: [hydrograph(study.events[s.event], s) for s in its] for gauge, its in storms.items()
    }


def _as_runs(run: Result) -> EventRuns:
    outputs = {gauge: one.to_pandas().to_frame().T for gauge, one in run.series.items()}
    rain = run.rain.to_pandas().to_frame().T if run.rain else None
    return EventRuns(pd.DataFrame(), [""], outputs, rain)


def _swmm_events(study: Study) -> list[Event]:
    events = [e for e in study.events.values() if e.use != "prediction" and e.window.is_storm]
    return [event for event in events if isinstance(event.simulator, SwmmSimulator)]


def _is_misread(study: Study, finding: Finding) -> bool:
    """Only a SWMM model as given is a fair yardstick. Another simulator's is a guess."""
    gauge, notice = finding
    if not _swmm_events(study) or notice.severity != "serious":
        return False
    if notice.code == "size_mismatch":
        return study.gauges[gauge].quantity == "depth"
    return notice.code in ("unit_suspect", "flow_reversed")


def _gap_findings(
    study: Study, storms: Iterable[Hydrograph], dropped: Sequence[LeftOut]
) -> Iterator[Finding]:
    """Storms that lack most of their readings, or the rain for those."""
    lack_rain = {(one.event, one.gauge) for one in dropped if one.why == NO_RAIN}
    logged: dict[str, list[Hydrograph]] = {}
    rainless: dict[str, dict[str, str]] = {}
    for one in storms:
        if one.gaps > 0.5 and (entry := study.events[one.storm].measured.get(one.gauge)):
            readings = pd.Series(entry.on(one.measured.index), one.measured.index)
            logged.setdefault(one.gauge, []).append(replace(one, measured=readings))
            if (one.storm, one.gauge) in lack_rain:
                rainless.setdefault(one.gauge, {})[one.storm] = ""
    problem = "readings depend on rain that is not on record, so under half of the window counts"
    advice = "Fill the gap in the rain, as from a neighbouring gauge."
    for gauge, its in logged.items():
        yield from rules.meter_gaps(its)
        yield from in_storms("rain_gaps", gauge, problem, rainless.get(gauge, {}), advice)


def _gauge_findings(study: Study, measured: dict[str, list[Hydrograph]]) -> Iterator[Finding]:
    """A wrong unit is named once, and the other rules see the measurements with it mended."""
    mended: dict[str, list[Hydrograph]] = {}
    for gauge, storms in measured.items():
        by_unit: dict[str, list[Hydrograph]] = {}
        mended[gauge] = []
        for one in storms:
            entry = study.events[one.storm].measured[gauge]
            if entry.trusted:
                mended[gauge].append(one)
            else:
                unit = entry.unit or str(entry.read().attrs.get("unit"))
                by_unit.setdefault(unit, []).append(one)
        for unit, alike in by_unit.items():
            yield from rules.scale_findings(alike, unit)
            factor = rules.mismatch(alike, unit).factor
            mended[gauge] += [replace(one, measured=one.measured / factor) for one in alike]
    for gauge, storms in mended.items():
        yield from rules.meter_faults(storms)
        yield from rules.idle_storms(storms)
        yield from rules.coarse_rain(storms)
        alive = [one for one in storms if one.varies and one.modelled.abs().max() > 0]
        if not alive:
            continue
        event = study.events[alive[0].storm]
        if not event.measured[gauge].trusted:
            yield from rules.opposite_sign(alive)
        yield from rules.cut_short(alive)
        yield from rules.other_clock(alive)
        yield from rules.odd_base_levels(alive)
        yield from rules.changing_response(alive)
        if isinstance(event.simulator, SwmmSimulator):
            meters = [
                g for g in event.simulator.gauges if g.quantity == "flow" and g.name in mended
            ]
            above = of_model.next_upstream(event.simulator.model, meters, gauge)
            yield from rules.lost_downstream(alive, {name: mended[name] for name in above})


def _different_models(study: Study) -> Iterator[Notice]:
    """Events whose model is not that of the first fitted one. A prediction's may differ."""
    events = _swmm_events(study)
    fitted = [event for event in events if event.use == "calibration"]
    for event in events:
        one, other = fitted[0].simulator.model, event.simulator.model
        if other is not one and (differences := model_differences(one, other)):
            consequence = "so their fits are not of one and the same model"
            yield Notice(
                "models_differ",
                f"The models of '{fitted[0].name}' and '{event.name}' differ in more than rain and"
                f" dates, {consequence}. {' '.join(differences)}",
                audience="client",
                events=[event.name],
                gist=f"Some events' models differ from that of '{fitted[0].name}' in more than rain"
                f" and dates, {consequence}. {' '.join(differences)}",
            )


def _flooding_loss(run: Result | None) -> float:
    inflow = run.totals.get("inflow", 0.0) if run else 0.0
    return run.totals["flooding"] / inflow if run and inflow > 0 else np.nan


def _continuity_error(run: Result | None) -> float:
    """The larger error of the two water balances, in percent."""
    errors = [run.continuity.get(balance, 0.0) for balance in ("runoff", "routing")] if run else []
    return max(errors, key=abs) if run and run.continuity else np.nan


def _missing(
    study: Study, series: Sequence[Series], dropped: Sequence[LeftOut]
) -> Iterator[LeftOut]:
    had_readings = {(one.event, one.gauge) for one in dropped}
    for s in series:
        measured = study.events[s.event].measured.get(s.gauge)
        if measured and not s.is_measured and (s.event, s.gauge) not in had_readings:
            why = f"{measured.source} has no measurements in this event."
            yield LeftOut(f"{s.gauge} in {s.event}", why, s.event, s.gauge)
    excluded = {
        f"{gauge} {Span(*span)}": gauge
        for event in study.events.values()
        for gauge, measured in event.measured.items()
        for span in measured.exclude
    }
    explained = {one.what for one in study.left_out}
    for what, gauge in excluded.items():
        if what not in explained:
            yield LeftOut(what, "The study file excludes it.", gauge=gauge)


def _left_out_notices(left_out: Sequence[LeftOut]) -> Iterator[Notice]:
    if left_out:
        counts = pd.Series([one.why for one in left_out]).value_counts(sort=False)
        reasons = " ".join(f"{why} ({count})" for why, count in counts.items())
        gist = "Some storms, periods or series are left out."
        events = list(dict.fromkeys(one.event for one in left_out if one.event))
        yield Notice("data_left_out", f"{gist} {reasons}", "note", "client", events, gist)


def _row(
    event: Event, s: Series, storm: Hydrograph, by_gage: pd.Series | None, run: Result | None
) -> dict[str, object]:
    if by_gage is None:
        rain = storm.rain
        hours = float(np.median(np.diff(s.elapsed))) / 60 if rain.notna().any() else np.nan
    else:
        model = event.simulator.model
        drain = of_model.drains(model, event.simulator.gauges)[s.gauge]
        rain = of_model.rain_above(model, drain, *scored_span(event))
        hours = 1 / 60
    raining = np.flatnonzero(rain > 1e-9)
    scored = run_scores(s, s.as_given) if s.varies and np.isfinite(s.as_given).all() else {}
    return {
        "event": s.event,
        "gauge": s.gauge,
        "use": s.use,
        "rain": rain.sum(min_count=1),
        **({} if by_gage is None else by_gage.rename("rain[{}]".format).to_dict()),
        "intensity": rain.max() / hours,
        "duration": (np.ptp(raining) + 1) * hours if len(raining) else np.nan,
        "runoff_coefficient": storm.runoff_coefficient,
        "lag": storm.lag,
        "gaps": storm.gaps if s.gauge in event.measured else np.nan,
        **{name: scored.get(name, np.nan) for name in _SCORES},
        "flooding_loss": _flooding_loss(run),
        "continuity": _continuity_error(run),
    }


def _codes(s: Series, findings: Sequence[Finding]) -> str:
    codes = [
        _IN_TABLE.get(notice.code, notice.code)
        for gauge, notice in findings
        if gauge in ("", s.gauge) and s.event in notice.events and notice.code not in _OF_SURVEY
    ]
    return ", ".join(dict.fromkeys(codes))
